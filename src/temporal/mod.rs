//! Decides recovery and response on the merged states of a checked proof.
//!
//! A merged graph has cycles that no run goes round for ever. Such a cycle is ruled out by hardware fairness, or by a
//! reason that is found from the code: a number that only falls or only rises, a wait on a clock, or a wait for a
//! handler to drain a queue.
//!
//! Invariant: it takes from the prover only states and summaries that `proof` has accepted. Every edge, label and reason
//! is worked out here, by running the chip.

mod assumed;
mod clock;
mod drain;
mod ending;
mod evaluate;
mod flowchart;
mod judgement;
mod labels;
mod lanes;
mod lemma;
mod operators;
mod rank;
mod rounds;
mod served;
mod service;
mod shadow;
mod twin;
mod walker;

pub use ending::Allowance;
pub use judgement::{Conclusion, Judgement, decide};
pub use lemma::{Queue, nodes_with_lemma};
pub use shadow::{Place, Shadow, fresh};
pub use twin::{Notes, Stance, Twin};
pub use walker::{Address, Routine, Target, Visitor};

#[cfg(test)]
mod tests;
