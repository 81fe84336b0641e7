//! The graph that a stretch of the program is unrolled into, and its cycles.
//!
//! Invariant: vertices are numbered from zero in the order in which they were found, and edges are sorted by source.

use super::chart::{PointId, Way};
use super::unroll::Vertex;
use crate::chip::Event;
use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Edge {
    pub source: usize,
    /// `None` if the stretch ends with it.
    pub target: Option<usize>,
    pub way: Way,
    /// How many instructions it stands for.
    pub steps: u64,
    /// The handler that it enters, in place of an instruction.
    pub entered: Option<Event>,
}

#[derive(Default)]
pub struct Graph {
    pub vertices: IndexSet<Vertex, FxBuildHasher>,
    /// The first so many vertices are where the stretch starts.
    pub starts: usize,
    pub edges: Vec<Edge>,
    /// The points of the loops that edges leap over.
    pub skipped: Vec<PointId>,
}

/// Some vertices in ascending order, and edges that start at them.
#[derive(Clone, Default)]
pub struct Part {
    pub vertices: Vec<usize>,
    pub edges: Vec<Edge>,
}

impl Graph {
    pub fn whole(&self) -> Part {
        Part { vertices: (0..self.vertices.len()).collect(), edges: self.edges.clone() }
    }

    pub fn point(&self, vertex: usize) -> PointId {
        self.vertices[vertex].point
    }

    pub fn points<'g>(&'g self, part: &'g Part) -> impl Iterator<Item = PointId> + Clone + 'g {
        let skipped = part.edges.iter().any(|edge| edge.steps > 1).then_some(&self.skipped);
        part.vertices.iter().map(|&vertex| self.point(vertex)).chain(skipped.into_iter().flatten().copied())
    }
}

impl Part {
    pub fn position(&self, vertex: usize) -> Option<usize> {
        match self.vertices.get(vertex) {
            Some(&own) if own == vertex => Some(vertex),
            _ => self.vertices.binary_search(&vertex).ok(),
        }
    }

    pub fn contains(&self, vertex: Option<usize>) -> bool {
        vertex.is_some_and(|vertex| self.position(vertex).is_some())
    }

    pub fn from(&self, vertex: usize) -> &[Edge] {
        let rest = &self.edges[self.edges.partition_point(|edge| edge.source < vertex)..];
        &rest[..rest.iter().take_while(|edge| edge.source == vertex).count()]
    }

    /// The same with some edges ending where they would arrive.
    pub fn cut(&self, is_cut: impl Fn(&Edge) -> bool) -> Self {
        let edges = self.edges.iter().map(|edge| Edge { target: edge.target.filter(|_| !is_cut(edge)), ..*edge });
        Self { vertices: self.vertices.clone(), edges: edges.collect() }
    }

    /// The ways along inner edges to a last one, which ends where it would arrive.
    pub fn ending_with(&self, is_inner: impl Fn(&Edge) -> bool, is_last: impl Fn(&Edge) -> bool) -> Self {
        let edges = self.edges.iter().copied().filter(|edge| is_last(edge) || is_inner(edge)).collect();
        let cut = Self { vertices: self.vertices.clone(), edges }.cut(is_last);
        let part = cut.leading_to(|vertex| cut.from(vertex).iter().any(|edge| edge.target.is_none()));
        let edges =
            part.edges.iter().copied().filter(|edge| edge.target.is_none() || part.contains(edge.target)).collect();
        Self { edges, ..part }
    }

    /// Some of its vertices with the edges between them.
    pub fn among(&self, vertices: Vec<usize>) -> Self {
        let mut part = Self { vertices, edges: Vec::new() };
        part.edges = part
            .vertices
            .iter()
            .flat_map(|&vertex| self.from(vertex))
            .filter(|edge| part.contains(edge.target))
            .copied()
            .collect();
        part
    }

    /// The vertices that can all reach one another, each group before those that it leads to.
    pub fn components(&self) -> Vec<Vec<usize>> {
        let mut graph = petgraph::Graph::<(), ()>::with_capacity(self.vertices.len(), self.edges.len());
        self.vertices.iter().for_each(|_| _ = graph.add_node(()));
        let ends = |edge: &Edge| Some((self.position(edge.source)? as u32, self.position(edge.target?)? as u32));
        graph.extend_with_edges(self.edges.iter().filter_map(ends));
        let sorted = |members: Vec<petgraph::graph::NodeIndex>| {
            let mut vertices: Vec<usize> = members.into_iter().map(|member| self.vertices[member.index()]).collect();
            vertices.sort_unstable();
            vertices
        };
        petgraph::algo::kosaraju_scc(&graph).into_iter().rev().map(sorted).collect()
    }

    /// A component with its edges, if a run can go round in it.
    pub fn cycle(&self, component: &[usize]) -> Option<Self> {
        let is_cycle =
            component.len() > 1 || self.from(component[0]).iter().any(|edge| edge.target == Some(component[0]));
        is_cycle.then(|| self.among(component.to_vec()))
    }

    /// For each vertex, the edges that lead to it.
    pub fn arrivals(&self) -> FxHashMap<usize, Vec<Edge>> {
        let mut arrivals: FxHashMap<usize, Vec<Edge>> = FxHashMap::default();
        self.edges.iter().for_each(|edge| {
            edge.target.into_iter().for_each(|target| arrivals.entry(target).or_default().push(*edge))
        });
        arrivals
    }

    /// The vertices from which one that is wanted can be reached, with all their edges.
    pub fn leading_to(&self, is_wanted: impl Fn(usize) -> bool) -> Self {
        let (arrivals, mut done) = (self.arrivals(), 0);
        let mut found: IndexSet<usize, FxBuildHasher> =
            self.vertices.iter().copied().filter(|&vertex| is_wanted(vertex)).collect();
        while let Some(vertex) = found.get_index(done) {
            found.extend(arrivals.get(vertex).into_iter().flatten().map(|edge| edge.source));
            done += 1;
        }
        found.sort_unstable();
        let edges = self.edges.iter().filter(|edge| found.contains(&edge.source)).copied().collect();
        Self { vertices: found.into_iter().collect(), edges }
    }
}
