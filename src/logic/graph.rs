//! The abstract state graph.
//!
//! A *move* is an input: every concrete state that the source stands for can take it. Its *outcomes* are its edges:
//! the concrete successor lies in one of them, but it is not known which. A move with several is a hyper-transition.
//!
//! Invariant: states are expanded in the order of their ids. One without edges is *open*: anything may follow it.

use crate::deadline::{Deadline, OutOfTime};
use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;
use std::ops::Range;

pub type StateId = u32;

/// Most graphs have no more kinds of marks, and looking through so many is faster than hashing.
const COMMON_MARKS: usize = 8;

/// What an edge does about each of 32 obligations. A path is fair if it makes progress infinitely often on every
/// obligation that it stalls infinitely often.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Marks {
    pub stalls: u32,
    pub progress: u32,
}

#[derive(Clone, Copy)]
pub struct Edge {
    pub target: StateId,
    /// The index of the marks, shifted left, and whether the edge is the last of its move.
    packed: u32,
}

pub struct Graph {
    states: usize,
    /// Where the edges of each expanded state start, and where the last ends.
    offsets: Vec<u32>,
    edges: Vec<Edge>,
    marks: IndexSet<Marks, FxBuildHasher>,
    /// Whether every expanded state has moves, and every move one outcome.
    is_exact: bool,
}

impl Marks {
    /// The obligations that the edge puts off.
    pub fn owed(self) -> u32 {
        self.stalls & !self.progress
    }
}

impl Edge {
    pub fn ends_move(self) -> bool {
        self.packed & 1 == 1
    }
}

impl Default for Graph {
    fn default() -> Self {
        Self {
            states: 0,
            offsets: vec![0],
            edges: Vec::new(),
            marks: IndexSet::from_iter([Marks::default()]),
            is_exact: true,
        }
    }
}

impl Graph {
    /// Makes sure that there are at least so many states.
    pub fn grow_to(&mut self, states: usize) {
        self.states = self.states.max(states);
    }

    /// Adds an edge from the first state that is not expanded yet.
    #[inline]
    pub fn add_edge(&mut self, target: StateId, marks: Marks, ends_move: bool) {
        let common = self.marks.iter().take(COMMON_MARKS).position(|&known| known == marks);
        let index = common.unwrap_or_else(|| self.marks.insert_full(marks).0);
        self.edges.push(Edge { target, packed: (index as u32) << 1 | u32::from(ends_move) });
        self.grow_to(target as usize + 1);
        self.is_exact &= ends_move;
    }

    #[inline]
    pub fn finish_state(&mut self) {
        self.is_exact &= self.offsets.last() != Some(&(self.edges.len() as u32));
        self.offsets.push(self.edges.len() as u32);
        self.grow_to(self.expanded());
    }

    /// The open states, in order.
    pub fn open_states(&self) -> impl Iterator<Item = usize> {
        (if self.is_exact { self.expanded() } else { 0 }..self.states).filter(|&state| self.is_open(state))
    }

    pub fn is_exact(&self) -> bool {
        self.is_exact
    }

    pub fn states(&self) -> usize {
        self.states
    }

    pub fn expanded(&self) -> usize {
        self.offsets.len() - 1
    }

    pub fn all_edges(&self) -> &[Edge] {
        &self.edges
    }

    #[inline]
    pub fn edge_range(&self, state: usize) -> Range<usize> {
        match self.offsets.get(state..state + 2) {
            Some(&[start, end]) => start as usize..end as usize,
            _ => 0..0,
        }
    }

    #[inline]
    pub fn edges(&self, state: usize) -> &[Edge] {
        &self.edges[self.edge_range(state)]
    }

    #[inline]
    pub fn moves(&self, state: usize) -> impl Iterator<Item = &[Edge]> {
        self.edges(state).split_inclusive(|edge| edge.ends_move())
    }

    #[inline]
    pub fn is_open(&self, state: usize) -> bool {
        self.edge_range(state).is_empty()
    }

    #[inline]
    pub fn marks(&self, edge: Edge) -> Marks {
        self.marks[(edge.packed >> 1) as usize]
    }

    /// The obligations that some edge puts off.
    pub fn obligations(&self) -> u32 {
        self.marks.iter().fold(0, |all, marks| all | marks.owed())
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.offsets[..]) + size_of_val(&self.edges[..])
    }
}

/// The sources of the edges into each vertex.
pub struct Predecessors {
    offsets: Vec<u32>,
    sources: Vec<u32>,
}

impl Predecessors {
    pub fn new<I: Iterator<Item = u32>>(
        count: usize,
        targets: impl Fn(usize) -> I,
        deadline: &Deadline,
    ) -> Result<Self, OutOfTime> {
        let mut offsets = vec![0_u32; count + 1];
        for source in 0..count {
            deadline.poll(source)?;
            targets(source).for_each(|target| offsets[target as usize] += 1);
        }
        (0..count).for_each(|vertex| offsets[vertex + 1] += offsets[vertex]);
        let mut sources = vec![0; offsets[count] as usize];
        for source in (0..count).rev() {
            deadline.poll(source)?;
            for target in targets(source) {
                offsets[target as usize] -= 1;
                sources[offsets[target as usize] as usize] = source as u32;
            }
        }
        Ok(Self { offsets, sources })
    }

    #[inline]
    pub fn of(&self, vertex: usize) -> impl Iterator<Item = usize> {
        self.sources[self.offsets[vertex] as usize..self.offsets[vertex + 1] as usize]
            .iter()
            .map(|&source| source as usize)
    }
}
