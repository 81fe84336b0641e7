//! Ties: linear relations between bytes, such as that a pointer and a count add up to the end of a buffer.
//!
//! A word is no special case. Each byte of a sum has an equation with its carry, and relations between words follow.
//!
//! Invariant: nothing here knows a state or a program. Floating point only proposes: whatever is concluded has been
//! worked out in integers.

mod alu;
mod row;
mod simplex;
mod solver;
#[cfg(test)]
mod tests;
mod web;

pub use alu::{Byte, Calculation, is_tieable};
pub use row::{Form, Row, Span, Var};
pub use solver::{Effort, Solver};
pub use web::{Ties, Void, Web};
