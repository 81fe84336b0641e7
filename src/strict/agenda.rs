//! The order in which the nodes of a proof are visited: in sweeps, each after its predecessors but for loops.
//!
//! Invariant: a node that has been added is handed out again, after all that are due in the present sweep.

use crate::proof::Body;
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::DfsPostOrder;
use std::collections::BTreeMap;

/// A body by its number, and one of its nodes.
pub type Place = (usize, usize);

pub struct Agenda {
    /// For each place, its turn within a sweep. Later bodies are handlers, and come first.
    turns: Vec<Vec<usize>>,
    due: BTreeMap<usize, Place>,
    latest: usize,
}

impl Agenda {
    pub fn new<'b>(bodies: impl Iterator<Item = &'b Body>) -> Self {
        let mut next = usize::MAX;
        let rank = |body: &Body| {
            let edges = (0..)
                .zip(&body.nodes)
                .flat_map(|(from, node)| node.edge.successors.iter().map(move |&to| (from, to as u32)));
            let root = body.nodes.len() as u32;
            let graph =
                DiGraph::<(), ()>::from_edges(edges.chain(body.entries.iter().map(|&entry| (root, entry as u32))));
            let (mut turns, mut search) =
                (vec![0; body.nodes.len() + 1], DfsPostOrder::new(&graph, NodeIndex::from(root)));
            while let Some(node) = (!body.entries.is_empty()).then(|| search.next(&graph)).flatten() {
                next -= 1;
                turns[node.index()] = next;
            }
            turns
        };
        Self { turns: bodies.map(rank).collect(), due: BTreeMap::new(), latest: 0 }
    }

    pub fn add(&mut self, place: Place) {
        self.due.insert(self.turns[place.0][place.1], place);
    }

    pub fn next(&mut self) -> Option<Place> {
        self.latest = *self.due.range(self.latest + 1..).chain(&self.due).next()?.0;
        self.due.remove(&self.latest)
    }
}
