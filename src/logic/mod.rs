//! Three-valued model checking of the µ-calculus on a graph with hyper-transitions and fairness.
//!
//! Invariant: only "sure" sets are computed, for a formula and for its negation, and a state in neither is unknown.
//! Nothing here knows of AVR.

mod check;
mod claim;
mod culprit;
mod explain;
mod formula;
mod graph;
mod parity;
mod paths;
pub mod plain;
mod safety;

pub use check::{Checker, Labels, Settled};
pub use claim::{Claim, Limit};
pub use culprit::{Cause, Culprit, Diagnosis};
pub use explain::{Ending, Follower};
pub use formula::{AtomId, Fixpoint, Formula, Formulas, Node, Quantifier};
pub use graph::{Edge, Graph, Marks, StateId};
pub use safety::Monitor;

pub type StateSet = fixedbitset::FixedBitSet;

#[cfg(test)]
mod tests;
