//! Sets of bytes as values of the chip: their ids, what operations make of them, and the ALU on them.
//!
//! Invariant: nothing here knows a state or a program. It is the meaning of a value, so a proof's checker
//! shares it with the prover.

mod abstract_byte;
mod arithmetic;
mod table;

pub use abstract_byte::Abstract;
pub use arithmetic::{Arithmetic, Operation};
pub use table::{SetId, Sets, Symbol};
