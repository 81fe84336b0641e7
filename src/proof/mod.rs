//! Proofs over merged states, and the checker that every one has to pass.
//!
//! Invariant: the checker believes nothing that a [`Proof`] says. It runs every edge again and tests what comes out, so
//! a wrong hint or a wrong state can only get the proof rejected. It shares `chip`, `sets` and `ties` with the
//! prover, and no other code.

mod calls;
mod certificate;
mod check;
mod footprint;
mod handlers;
mod lanes;
mod machine;
mod memory;
mod walk;

pub use certificate::{
    Body, CHUNK_CELLS, CHUNKS, Call, Edge, Handler, Handlers, Hint, Leap, NO_LINK, Node, Proof, State,
};
pub use check::{Failure, Rejection};
pub use footprint::Footprint;
pub use lanes::check;
pub use machine::Rerun;
pub use walk::Walk;
