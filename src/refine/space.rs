//! The abstract state space, built breadth first.
//!
//! Invariant: states are numbered in the order of that search, however many threads expand them. After a refinement
//! the search starts again and copies each expansion that is still valid, so what is no longer reachable is dropped.

use super::automaton::{Automaton, Expansions, Footprint, State};
use crate::deadline::OutOfTime;
use crate::domain::{Hash, Roots};
use crate::logic::{Graph, Labels, Settled, StateId};
use std::ops::Range;

/// Enough to keep a dozen threads busy, and few enough for two batches to stay in a core's own cache.
const LARGEST_BATCH: usize = 2048;
/// A frontier of fewer states is not worth dividing.
const SMALLEST_BATCH: usize = 256;
/// See `Engine::advance`.
const NANOS_PER_EDGE: u64 = 60;

#[derive(Default)]
struct Explored {
    states: Roots,
    graph: Graph,
    footprints: Vec<Footprint>,
}

/// The space before the latest refinement.
struct Previous {
    explored: Explored,
    changed: Footprint,
    /// The new id of each old state, and the old id of each new one.
    new_ids: Vec<Option<StateId>>,
    old_ids: Vec<Option<StateId>>,
    settled: Settled,
}

/// The expansions of consecutive states, before their successors are numbered.
#[derive(Default)]
struct Batch {
    states: Range<usize>,
    /// The expansions of those whose old ones do not stand.
    parts: Vec<Expansions>,
}

#[derive(Default)]
// One thread writes to it while the others read the automaton that lies beside it.
#[repr(align(128))]
pub struct Space {
    explored: Explored,
    unstored: Batch,
    previous: Option<Previous>,
    initial: usize,
    labels: Labels,
    labelled: usize,
}

impl Explored {
    #[inline]
    fn finish_state(&mut self, footprint: Footprint) {
        self.graph.finish_state();
        self.footprints.push(footprint);
    }

    #[inline(always)]
    fn add(&mut self, previous: Option<&mut Previous>, state: &State, hash: Hash) -> StateId {
        let id = self.states.intern(state, hash);
        if let Some(previous) = previous.filter(|previous| previous.old_ids.len() == id as usize) {
            previous.link(previous.explored.states.find(state, hash), id);
        }
        id
    }

    fn bytes(&self) -> usize {
        self.states.bytes() + self.graph.bytes() + size_of_val(&self.footprints[..])
    }
}

impl Previous {
    /// Notes the old id, if it had one, of the latest new state.
    fn link(&mut self, old: Option<StateId>, new: StateId) {
        self.old_ids.push(old);
        if let Some(old) = old {
            self.new_ids[old as usize] = Some(new);
        }
    }

    /// Gives the next state of `new` the expansion that the state `old` had here.
    fn copy(&mut self, old: usize, new: &mut Explored) {
        for index in self.explored.graph.edge_range(old) {
            let edge = self.explored.graph.all_edges()[index];
            let target = self.new_ids[edge.target as usize].unwrap_or_else(|| {
                let state = &self.explored.states.as_slice()[edge.target as usize];
                let id = new.states.intern(state, Hash::of(state));
                self.link(Some(edge.target), id);
                id
            });
            new.graph.add_edge(target, self.explored.graph.marks(edge), edge.ends_move());
        }
        new.finish_state(self.explored.footprints[old]);
    }

    /// The old id of a new state whose old expansion is still valid.
    fn reusable(&self, state: usize) -> Option<usize> {
        let old = self.old_ids[state]? as usize;
        self.explored.footprints.get(old).is_some_and(|footprint| footprint & self.changed == 0).then_some(old)
    }
}

impl Space {
    pub fn graph(&self) -> &Graph {
        &self.explored.graph
    }

    pub fn states(&self) -> &[State] {
        self.explored.states.as_slice()
    }

    pub fn labels(&self) -> &Labels {
        &self.labels
    }

    pub fn initial(&self) -> Range<usize> {
        0..self.initial
    }

    pub fn is_complete(&self) -> bool {
        self.graph().expanded() == self.graph().states()
    }

    pub fn bytes(&self) -> usize {
        let previous =
            self.previous.as_ref().map_or(0, |previous| previous.explored.bytes() + 16 * previous.new_ids.len());
        self.explored.bytes() + previous
    }

    /// Starts the search again, after the locations of `changed` have had their precision changed.
    pub fn restart(&mut self, automaton: &mut impl Automaton, changed: Footprint, settled: Settled) {
        let explored = std::mem::take(self).explored;
        let new_ids = vec![None; explored.graph.states()];
        self.previous =
            (!new_ids.is_empty()).then_some(Previous { explored, changed, new_ids, old_ids: Vec::new(), settled });
        for state in automaton.initial_states() {
            self.explored.add(self.previous.as_mut(), &state, Hash::of(&state));
        }
        self.initial = self.states().len();
        self.explored.graph.grow_to(self.initial);
    }

    /// Expands the next states, but none from `limit` on, while it stores the batch before them. Returns the cost.
    pub fn grow(&mut self, automaton: &mut impl Automaton, limit: usize) -> Result<u64, OutOfTime> {
        let (earlier, edges_before) = (std::mem::take(&mut self.unstored), self.graph().all_edges().len());
        let first = self.graph().expanded() + earlier.states.len();
        // Two batches share the frontier, so that there is always one to store and one to expand.
        let size = ((self.graph().states() - self.graph().expanded()) / 2).clamp(SMALLEST_BATCH, LARGEST_BATCH);
        let batch = first..self.graph().states().min(first + size).min(limit);
        let stale: Vec<State> = match self.previous {
            None => self.states()[batch.clone()].to_vec(),
            Some(_) => self.stale(batch.clone()).map(|state| self.states()[state]).collect(),
        };
        let (parts, cost) = automaton.expand(&stale, || self.store(&earlier))?;
        automaton.recycle(earlier.parts);
        let fresh = parts.iter().map(|part| part.states.len()).sum();
        let left_out = (fresh < stale.len()).then(|| self.stale(batch.clone()).nth(fresh)).flatten();
        self.unstored = Batch { states: first..left_out.unwrap_or(batch.end), parts };
        Ok(cost + NANOS_PER_EDGE * (self.graph().all_edges().len() - edges_before + 1) as u64)
    }

    /// Those of some states that have to be expanded afresh.
    fn stale(&self, states: Range<usize>) -> impl Iterator<Item = usize> {
        states.filter(|&state| self.previous.as_ref().is_none_or(|previous| previous.reusable(state).is_none()))
    }

    fn store(&mut self, Batch { states, parts }: &Batch) {
        let successors = parts.iter().flat_map(|part| &part.successors);
        self.explored.states.prefetch(successors.map(|successor| (&successor.state, successor.hash)));
        for part in parts {
            let mut rest = &part.successors[..];
            for &(count, footprint) in &part.states {
                self.copy_reusable(states.end);
                for successor in rest.split_off(..count as usize).unwrap_or_default() {
                    let target = self.explored.add(self.previous.as_mut(), &successor.state, successor.hash);
                    self.explored.graph.add_edge(target, successor.marks, successor.ends_move);
                }
                self.explored.finish_state(footprint);
            }
        }
        self.copy_reusable(states.end);
    }

    /// Copies the expansions of the next states for as long as they stand, but none from `end` on.
    #[inline]
    fn copy_reusable(&mut self, end: usize) {
        let Some(previous) = &mut self.previous else { return };
        while let Some(old) = (self.explored.graph.expanded()..end).next().and_then(|state| previous.reusable(state)) {
            previous.copy(old, &mut self.explored);
        }
    }

    /// Gets ready for a model check, and returns what the check before the latest refinement has settled.
    pub fn seal(&mut self, automaton: &impl Automaton) -> Result<Settled, OutOfTime> {
        self.unstored = Batch::default();
        let states = self.explored.states.as_slice();
        automaton.label(&states[self.labelled..], self.labelled, &mut self.labels)?;
        self.labelled = states.len();
        Ok(self.previous.take().map_or_else(Settled::default, |Previous { old_ids, mut settled, .. }| {
            settled.renumber(&old_ids);
            settled
        }))
    }

    /// For each state, the one from which the search first came to it.
    pub fn parents(&self) -> Vec<Option<StateId>> {
        let mut parents = vec![None; self.initial];
        for state in 0..self.graph().expanded() {
            for edge in self.graph().edges(state) {
                if edge.target as usize == parents.len() {
                    parents.push(Some(state as StateId));
                }
            }
        }
        parents
    }
}
