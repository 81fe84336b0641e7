//! Bounds on time, as longest and shortest paths through the states of a checked proof.
//!
//! A stretch of the program is unrolled by the few cells that decide its loops. The cycles that are left are waits, and
//! each is bounded by what it waits for. What handlers steal is added by response-time analysis.
//!
//! Invariant: it takes from the prover only states and summaries that `proof` has accepted. What is unrolled or followed
//! bears on how tight a bound is, and never on whether it is one.

mod cases;
mod chart;
mod claims;
mod clocks;
mod gauge;
mod graph;
mod hopes;
mod keeper;
mod legs;
mod longest;
mod measures;
mod queues;
mod rates;
mod shortest;
mod slice;
mod stamps;
mod symbolic;
mod unroll;
mod waits;

pub use keeper::{Timekeeper, with_bounds};
pub use longest::Bound;
pub use measures::{Bounds, Measure};

#[cfg(test)]
mod tests;
