//! The ties of stored states: what is kept of those that a run has made, and what two states have in common.
//!
//! Invariant: the result follows from what it is made from, so the checker can confirm it. Which rows are kept bears
//! only on precision.

mod join;
mod projection;

pub use join::{Candidate, Manner, join};
pub use projection::{project, tidy};
