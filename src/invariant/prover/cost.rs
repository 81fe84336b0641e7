//! What an attempt has cost so far, in the nanoseconds of `Engine::advance`.
//!
//! Invariant: it goes by counts alone, so it is the same on every machine.

use crate::invariant::run::Run;

/// The costs of an instruction, of one pair of operands in it, and of storing a state. Their ratios are a least-squares
/// fit. They are a third of what other engines would count, since a prover decides most.
pub const NANOS_PER_STEP: u64 = 50;
const NANOS_PER_PAIR: u64 = 2;
const NANOS_PER_ARRIVAL: u64 = 340;
/// The same for solving ties, and for each cell when they are joined.
const NANOS_PER_SOLUTION: u64 = 80;
const NANOS_PER_JOINED_CELL: u64 = 4000;
/// For temporal goals, far more of the steps end in a stored state.
const NANOS_PER_FOLLOWED_STEP: u64 = 700;

pub fn cost(run: &Run) -> u64 {
    let states = match run.m.follows_atoms {
        true => NANOS_PER_FOLLOWED_STEP * run.steps,
        false => NANOS_PER_STEP * run.steps + NANOS_PER_ARRIVAL * run.arrivals,
    };
    states
        + NANOS_PER_PAIR * run.m.arithmetic.pairs
        + NANOS_PER_SOLUTION * run.m.tied_work
        + NANOS_PER_JOINED_CELL * run.m.joins.work
}
