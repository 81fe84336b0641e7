//! The most that the heap can take.
//!
//! Invariant: a bound is read off a checked proof, and may be above what any run takes.

use super::{Settings, strict};
use crate::chip::{Program, RAMEND};
use crate::image::Image;
use crate::invariant::Prover;
use crate::problem::Engine;
use crate::spec::{Questions, Strict};
use crate::strict::Atlas;

/// In nanoseconds of the prover's work.
const BUDGET: u64 = 2_000_000_000;

#[derive(Clone, Copy, Default)]
pub enum HeapSize {
    /// The image has no allocator.
    Absent,
    /// It has no symbols that would tell.
    #[default]
    Unseen,
    Unbounded,
    AtMost(u16),
}

pub fn measure_heap(image: &Image, program: &Program, settings: &Settings) -> HeapSize {
    let (atlas, mut questions) = (Atlas::new(image, program), Questions::default());
    if !atlas.can_judge(Strict::HeapCollision) {
        return HeapSize::Unseen;
    } else if atlas.rules_out(Strict::HeapCollision) {
        return HeapSize::Absent;
    }
    let goals = strict::plan(&mut questions, &atlas);
    let problem = settings.problem(program, &questions, &goals);
    let mut prover = Prover::inspecting(&problem, &atlas, problem.max_bytes / 2);
    prover.inspector.iter_mut().for_each(|inspector| inspector.settled = Strict::ALL.into());
    // What has been proved before the time ran out stands.
    _ = prover.advance(&Vec::from_iter(0..goals.len()), BUDGET);
    let end = prover.inspector.and_then(|inspector| inspector.heap_end);
    let end = end.filter(|&end| end <= RAMEND && atlas.heap_end.is_some());
    end.map_or(HeapSize::Unbounded, |end| HeapSize::AtMost(end.saturating_sub(program.stack_limit)))
}
