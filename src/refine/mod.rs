//! The `refine` engine: the input-based three-valued abstraction refinement of Onderka and Ratschan.
//!
//! `automaton`, `space` and `refiner` are the method, for any generating automaton. The rest makes firmware one.
//!
//! Invariant: every abstract step covers the concrete ones whatever the precision is, so choosing what to refine or to
//! decay can cost time but never a verdict's truth.

mod automaton;
mod cone;
mod engine;
mod expander;
mod firmware;
mod follow;
mod labeller;
mod moves;
mod precision;
mod refiner;
mod runner;
mod space;
mod stepper;
mod survey;
mod workspace;

pub use engine::RefinementEngine;
pub use precision::Strategy;

#[cfg(test)]
mod tests;
