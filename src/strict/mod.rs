//! The strict checks: sentinels that keep a shadow of the state, and watch each instruction.
//!
//! A sentinel is written once. [`Patrol`] shows it the steps of one run, and [`Inspector`] those of a checked proof.
//!
//! Invariant: whatever a sentinel raises on some run, it also raises on every proof that covers the run.

mod agenda;
mod atlas;
mod checks;
mod derivations;
mod formations;
mod heap;
mod inspector;
mod layer;
mod locals;
mod origins;
mod patrol;
mod pointers;
mod shadow;
mod step;

pub use atlas::Atlas;
pub use inspector::Inspector;
pub use patrol::Patrol;
pub use step::Alarm;
