//! Shares the expansion of a batch of states among threads.
//!
//! Invariant: where a batch and its chunks end depends only on counted steps, and the chunks are joined in order, so
//! nothing that can be seen from outside depends on how many threads there are.

use super::automaton::{Expansions, State};
use super::stepper::{Context, Stepper};
use super::workspace::Workspace;
use crate::deadline::OutOfTime;
use crate::domain::{Hash, NodeStore, Scratch};
use crate::problem::Problem;
use crate::threads::Crew;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Far more than it costs to hand a chunk out, and little enough for the threads to finish a small batch together.
const NANOS_PER_CHUNK: u64 = 24_000;
/// The other engines wait for a batch to end, so it takes no more than an early turn.
const NANOS_PER_BATCH: u64 = 8_000_000;
/// A chunk that costs so many times more than was expected ends its batch, since the next may do the same.
const SURPRISE: u64 = 16;
/// Until it has cost this much, a space is built sooner than threads would have paid for their start.
const PARALLEL_FROM_NANOS: u64 = 8_000_000;
/// The costs of a step, and of loading and saving around a run; see `Engine::advance`.
const NANOS_PER_STEP: u64 = 25;
const NANOS_PER_RUN: u64 = 400;
/// Several times the successors of an ordinary chunk. A larger buffer is not kept, since no limit counts its memory.
const LARGEST_SPARE: usize = 512;

#[derive(Default)]
pub struct Expander {
    crew: Crew<Desk>,
    /// What a state of the latest batch has cost on average.
    nanos_per_state: u64,
    spent: u64,
    /// Buffers to use again. A thread that frees what another has allocated makes both wait for the allocator's lock.
    spare: Vec<Expansions>,
}

/// What one thread works with. The desks of two threads share no cache line.
#[derive(Default)]
#[repr(align(128))]
struct Desk {
    workspace: Workspace,
    /// A chunk's own buffer was last read by another core. Written piecemeal, it would stall at every line.
    expansions: Expansions,
}

/// Consecutive states, of which it expands as many as its limit allows.
pub struct Chunk<'s> {
    index: usize,
    states: &'s [State],
    expansions: Expansions,
    /// The nodes that are new in them.
    scratch: Option<Box<Scratch>>,
    cost: u64,
}

impl Expander {
    /// Expands some of `states`, from the first on, while one thread does `meanwhile` before it joins in.
    pub fn expand<'s>(
        &mut self,
        context: Context,
        states: &'s [State],
        meanwhile: impl FnOnce() + Send,
    ) -> Result<Vec<Chunk<'s>>, OutOfTime> {
        let expected = NANOS_PER_CHUNK.max(self.nanos_per_state);
        let (size, count) = (expected / self.nanos_per_state.max(NANOS_PER_RUN), (NANOS_PER_BATCH / expected).max(2));
        let chunk = |(index, states)| Chunk {
            index,
            states,
            expansions: self.spare.pop().unwrap_or_default(),
            scratch: None,
            cost: 0,
        };
        let mut chunks: Vec<Chunk> = states.chunks(size as usize).take(count as usize).enumerate().map(chunk).collect();
        let (Problem { threads, deadline, .. }, kept) = (context.problem, AtomicUsize::new(chunks.len()));
        self.crew.share(threads, self.spent > PARALLEL_FROM_NANOS, meanwhile, &mut chunks, |desk, chunk| {
            if chunk.index < kept.load(Ordering::Relaxed) && deadline.check().is_ok() {
                chunk.expand(context, desk, SURPRISE * expected);
                if chunk.cost > SURPRISE * expected {
                    kept.fetch_min(chunk.index + 1, Ordering::Relaxed);
                }
            }
        });
        // Which of the later chunks have been expanded depends on the threads.
        self.recycle(chunks.drain(kept.into_inner()..).map(|chunk| chunk.expansions));
        // A deadline that has passed stays so.
        deadline.check().map(|()| chunks)
    }

    /// Gives the store the new nodes, and returns the expansions with their cost.
    pub fn gather(&mut self, store: &mut NodeStore, chunks: Vec<Chunk>) -> (Vec<Expansions>, u64) {
        let cost: u64 = chunks.iter().map(|chunk| chunk.cost).sum();
        let states: usize = chunks.iter().map(|chunk| chunk.expansions.states.len()).sum();
        self.nanos_per_state = cost.checked_div(states as u64).unwrap_or(self.nanos_per_state);
        self.spent += cost;
        (chunks.into_iter().map(|chunk| chunk.adopt(store)).collect(), cost)
    }

    pub fn recycle(&mut self, buffers: impl IntoIterator<Item = Expansions>) {
        self.spare.extend(buffers.into_iter().filter(|buffer| buffer.successors.capacity() <= LARGEST_SPARE));
    }
}

impl Chunk<'_> {
    fn expand(&mut self, context: Context, Desk { workspace, expansions }: &mut Desk, most_nanos: u64) {
        context.store.prefetch(self.states);
        expansions.successors.clear();
        expansions.states.clear();
        let (mut stepper, mut cost) = (Stepper::new(context, workspace), 0);
        for state in self.states {
            stepper.expand(state);
            let before = expansions.successors.len();
            stepper.successors(&mut expansions.successors);
            expansions.states.push(((expansions.successors.len() - before) as u32, stepper.footprint));
            cost = NANOS_PER_STEP * stepper.steps + NANOS_PER_RUN * expansions.successors.len() as u64;
            if cost > most_nanos {
                break;
            }
        }
        self.scratch = (!workspace.scratch.is_empty()).then(|| Box::new(std::mem::take(&mut workspace.scratch)));
        self.expansions.successors.clone_from(&expansions.successors);
        self.expansions.states.clone_from(&expansions.states);
        self.cost = cost;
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
