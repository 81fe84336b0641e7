//! The `invariant` engine: proves monitors safe and bounds the stack by merging states whose bytes are sets.
//!
//! States are merged unless they differ in a value that is *tracked*, and a failed proof teaches what else to track.
//! Interrupt handlers are analysed apart, and what they may write is joined into the states that they can interrupt.
//!
//! Invariant: the stored states cover every reachable one however they are merged. The engine never refutes, and
//! reports nothing that `proof` has not checked.

mod analysis;
mod calls;
mod compute;
mod contexts;
mod flaw;
mod handlers;
mod machine;
mod memory;
mod pointers;
mod prover;
mod relations;
mod restarts;
mod reuse;
mod run;
mod slot;
mod summariser;
mod summary;
mod switches;
mod tagging;
mod tracking;
mod tying;

pub use prover::Prover;
