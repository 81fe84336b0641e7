//! Shares the expansion of a batch of states among threads.
//!
//! Invariant: how a batch is cut into chunks depends only on the steps counted so far, and the chunks are joined in
//! order, so nothing that can be seen from outside depends on how many threads there are.

use super::automaton::{Expansions, State};
use super::stepper::{Context, Stepper};
use super::workspace::Workspace;
use crate::deadline::OutOfTime;
use crate::domain::{Hash, NodeStore, Scratch};
use crate::threads::Crew;

/// Far more than it costs to hand a chunk out, and little enough for the threads to finish a small batch together.
const NANOS_PER_CHUNK: u64 = 24_000;
/// Enough for dozens of threads.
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
}

/// The expansions of a chunk's first states, or of all.
pub struct Chunk {
    expansions: Expansions,
    /// The nodes that are new in them.
    scratch: Option<Box<Scratch>>,
    is_whole: bool,
    cost: u64,
}

impl Expander {
    /// Expands the first of `states`, while one thread does `meanwhile` before it joins in.
    pub fn expand(
        &mut self,
        context: Context,
        states: &[State],
        meanwhile: impl FnOnce() + Send,
    ) -> Result<Vec<Chunk>, OutOfTime> {
        let problem = context.problem;
        let chunks: Vec<&[State]> = states.chunks(self.chunk_size.max(1)).take(MOST_CHUNKS).collect();
        let expand = |workspace: &mut Workspace, states: &&[State]| {
            problem.deadline.check().map(|()| Chunk::expand(context, workspace, states))
        };
        self.crew
            .share(problem.threads, self.spent > PARALLEL_FROM_NANOS, meanwhile, &chunks, expand)
            .into_iter()
            .collect()
    }

    /// Gives the store the new nodes. Returns the expansions up to the first state that has none, and the cost of all.
    pub fn gather(&mut self, store: &mut NodeStore, mut chunks: Vec<Chunk>) -> (Vec<Expansions>, u64) {
        let cost: u64 = chunks.iter().map(|chunk| chunk.cost).sum();
        let states: usize = chunks.iter().map(|chunk| chunk.expansions.states.len()).sum();
        if let Some(fitting) = (NANOS_PER_CHUNK * states as u64).checked_div(cost) {
            self.chunk_size = fitting as usize;
        }
        self.spent += cost;
        chunks.truncate(chunks.iter().position(|chunk| !chunk.is_whole).map_or(chunks.len(), |last| last + 1));
        (chunks.into_iter().map(|chunk| chunk.adopt(store)).collect(), cost)
    }
}

impl Chunk {
    fn expand(context: Context, workspace: &mut Workspace, states: &[State]) -> Self {
        let (mut stepper, mut cost) = (Stepper::new(context, workspace), 0);
        let mut expansions =
            Expansions { successors: Vec::with_capacity(2 * states.len()), states: Vec::with_capacity(states.len()) };
        for state in states {
            stepper.expand(state);
            let before = expansions.successors.len();
            stepper.successors(&mut expansions.successors);
            expansions.states.push(((expansions.successors.len() - before) as u32, stepper.footprint));
            cost = NANOS_PER_STEP * stepper.steps + NANOS_PER_RUN * expansions.successors.len() as u64;
            if cost > MOST_NANOS_PER_CHUNK {
                break;
            }
        }
        let scratch = (!workspace.scratch.is_empty()).then(|| Box::new(std::mem::take(&mut workspace.scratch)));
        Self { is_whole: expansions.states.len() == states.len(), expansions, scratch, cost }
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
