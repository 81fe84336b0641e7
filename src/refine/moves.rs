//! Groups the runs from one state into moves: what the outside world can pick, each with the outcomes that it cannot.
//!
//! Invariant: every run is an outcome of some move, and a move has a run for each way that its forks can go.

use super::automaton::{State, Successor};
use super::stepper::{Leaf, Stepper};
use crate::domain::Hash;
use crate::logic::Marks;
use std::ops::Range;

/// Up to so many runs are compared pair by pair, which is faster than grouping them.
const FEW_LEAVES: usize = 4;

impl Leaf {
    fn edge(&self) -> (State, Marks) {
        (self.target, self.marks)
    }
}

impl Stepper<'_> {
    /// The moves, each as the indices of its leaves.
    pub fn moves(&self) -> Vec<Vec<usize>> {
        let mut moves = if self.is_open { Vec::new() } else { self.group(0..self.leaves.len(), 0) };
        let mut seen = rustc_hash::FxHashSet::default();
        moves.retain(|leaves| self.outcomes(leaves).count() > 1 || seen.insert(self.leaves[leaves[0]].edge()));
        moves
    }

    /// The outcomes of a move, each as the leaves that lead to it.
    pub fn outcomes<'m>(&self, leaves: &'m [usize]) -> impl Iterator<Item = &'m [usize]> {
        leaves.chunk_by(|&a, &b| self.leaves[a].edge() == self.leaves[b].edge())
    }

    /// The moves among leaves that agree in their first `depth` turns.
    fn group(&self, leaves: Range<usize>, depth: usize) -> Vec<Vec<usize>> {
        let Some(turn) = self.turns(&self.leaves[leaves.start]).get(depth) else { return vec![vec![leaves.start]] };
        let mut start = leaves.start;
        let branches =
            self.leaves[leaves].chunk_by(|a, b| self.turns(a)[depth] == self.turns(b)[depth]).map(|branch| {
                start += branch.len();
                self.group(start - branch.len()..start, depth + 1)
            });
        if !turn.is_fork {
            return branches.flatten().collect();
        }
        // Any way of picking a move in each branch is a move. Those that pick alike cover all leaves between them.
        let branches: Vec<Vec<Vec<usize>>> = branches.collect();
        let pick =
            |index: usize| branches.iter().flat_map(|moves| &moves[index.min(moves.len() - 1)]).copied().collect();
        (0..branches.iter().map(Vec::len).max().unwrap_or(0)).map(pick).collect()
    }

    /// Appends the edges of the expanded state.
    #[inline]
    pub fn successors(&self, successors: &mut Vec<Successor>) {
        let successor = |leaf: &Leaf, ends_move| Successor {
            state: leaf.target,
            hash: Hash::of(&leaf.target),
            marks: leaf.marks,
            ends_move,
        };
        let is_plain =
            || self.leaves.len() == 1 || (self.leaves.len() <= FEW_LEAVES && self.are_distinct() && !self.has_forked());
        if !self.is_open && is_plain() {
            return successors.extend(self.leaves.iter().map(|leaf| successor(leaf, true)));
        }
        for leaves in self.moves() {
            successors.extend(
                self.outcomes(&leaves).map(|alike| successor(&self.leaves[alike[0]], alike.last() == leaves.last())),
            );
        }
    }

    fn are_distinct(&self) -> bool {
        self.leaves
            .iter()
            .enumerate()
            .all(|(index, leaf)| self.leaves[..index].iter().all(|other| other.target != leaf.target))
    }
}
