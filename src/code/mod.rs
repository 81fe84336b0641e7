//! What can be guessed of a program without running it: its loops, what is dead in them, and where it changes stacks.
//!
//! Invariant: computed jumps are not resolved, so it only steers the engines, and says which code a user means. A
//! countdown alone is no guess.

mod carried;
mod countdown;
pub mod flow;
pub mod liveness;
mod moves;
mod stretch;
#[cfg(test)]
mod tests;

pub use carried::Carried;
pub use countdown::Countdown;
pub use moves::stack_moves;
pub use stretch::Stretch;
