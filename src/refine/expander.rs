//! Shares the expansion of a batch of states among threads.
//!
//! Invariant: how a batch is cut into chunks depends only on the steps counted so far, and the chunks are joined in
//! order, so nothing that can be seen from outside depends on how many threads there are.

use super::automaton::{Expansions, State};
use super::stepper::{Context, Stepper};
use super::workspace::Workspace;
use crate::deadline::OutOfTime;
use crate::domain::{Hash, NodeStore, Scratch};
use crate::problem::Problem;
use crate::threads::Crew;

/// Far more than it costs to hand a chunk out, and little enough for the threads to finish a small batch together.
const NANOS_PER_CHUNK: u64 = 24_000;
/// Bounds the time of a batch of heavy states, each of which is a chunk.
const MOST_CHUNKS: usize = 256;
/// A chunk whose states prove far heavier than the last batch's stops here, which bounds a batch's time and memory.
const MOST_NANOS_PER_CHUNK: u64 = 1_000_000;
/// Until it has cost this much, a space is built sooner than threads would have paid for their start.
const PARALLEL_FROM_NANOS: u64 = 8_000_000;
/// The costs of a step, and of loading and saving around a run; see `Engine::advance`.
const NANOS_PER_STEP: u64 = 25;
const NANOS_PER_RUN: u64 = 400;

#[derive(Default)]
pub struct Expander {
    crew: Crew<Workspace>,
    /// How many states go into a chunk.
    chunk_size: usize,
    spent: u64,
    /// Buffers to use again. A thread that frees what another has allocated makes both wait for the allocator's lock.
    pub spare: Vec<Expansions>,
}

/// Consecutive states, with the expansions of the first of them, or of all.
pub struct Chunk<'s> {
    states: &'s [State],
    expansions: Expansions,
    /// The nodes that are new in them.
    scratch: Option<Box<Scratch>>,
    cost: u64,
}

impl Expander {
    /// Expands the first of `states`, while one thread does `meanwhile` before it joins in.
    pub fn expand<'s>(
        &mut self,
        context: Context,
        states: &'s [State],
        meanwhile: impl FnOnce() + Send,
    ) -> Result<Vec<Chunk<'s>>, OutOfTime> {
        let chunk = |states| Chunk { states, expansions: self.spare.pop().unwrap_or_default(), scratch: None, cost: 0 };
        let mut chunks: Vec<Chunk> = states.chunks(self.chunk_size.max(1)).take(MOST_CHUNKS).map(chunk).collect();
        let Problem { threads, deadline, .. } = context.problem;
        self.crew.share(threads, self.spent > PARALLEL_FROM_NANOS, meanwhile, &mut chunks, |workspace, chunk| {
            if deadline.check().is_ok() {
                chunk.expand(context, workspace);
            }
        });
        // A deadline that has passed stays so.
        deadline.check().map(|()| chunks)
    }

    /// Gives the store the new nodes. Returns the expansions up to the first state that has none, and the cost of all.
    pub fn gather(&mut self, store: &mut NodeStore, mut chunks: Vec<Chunk>) -> (Vec<Expansions>, u64) {
        let cost: u64 = chunks.iter().map(|chunk| chunk.cost).sum();
        let states: usize = chunks.iter().map(|chunk| chunk.expansions.states.len()).sum();
        if let Some(fitting) = (NANOS_PER_CHUNK * states as u64).checked_div(cost) {
            self.chunk_size = fitting as usize;
        }
        self.spent += cost;
        chunks.truncate(chunks.iter().position(|chunk| !chunk.is_whole()).map_or(chunks.len(), |last| last + 1));
        (chunks.into_iter().map(|chunk| chunk.adopt(store)).collect(), cost)
    }
}

impl Chunk<'_> {
    fn is_whole(&self) -> bool {
        self.expansions.states.len() == self.states.len()
    }

    fn expand(&mut self, context: Context, workspace: &mut Workspace) {
        context.store.prefetch(self.states);
        // Neighbouring chunks share a cache line, so the work is done on locals.
        let (mut stepper, mut expansions, mut cost) =
            (Stepper::new(context, workspace), std::mem::take(&mut self.expansions), 0);
        expansions.successors.clear();
        expansions.states.clear();
        for state in self.states {
            stepper.expand(state);
            let before = expansions.successors.len();
            stepper.successors(&mut expansions.successors);
            expansions.states.push(((expansions.successors.len() - before) as u32, stepper.footprint));
            cost = NANOS_PER_STEP * stepper.steps + NANOS_PER_RUN * expansions.successors.len() as u64;
            if cost > MOST_NANOS_PER_CHUNK {
                break;
            }
        }
        self.scratch = (!workspace.scratch.is_empty()).then(|| Box::new(std::mem::take(&mut workspace.scratch)));
        (self.expansions, self.cost) = (expansions, cost);
    }

    fn adopt(mut self, store: &mut NodeStore) -> Expansions {
        if let Some(scratch) = &mut self.scratch {
            store.adopt(scratch);
            for successor in self.expansions.successors.iter_mut().filter(|own| !Scratch::is_lasting(&own.state)) {
                successor.state = scratch.translate(&successor.state);
                successor.hash = Hash::of(&successor.state);
            }
        }
        self.expansions
    }
}
