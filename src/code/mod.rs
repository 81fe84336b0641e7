//! What can be guessed of a program without running it: its loops, its dead registers, and where it changes stacks.
//!
//! Invariant: computed jumps are not followed, so it only steers the engines, and says which code a user means. A
//! countdown alone is no guess.

mod countdown;
pub mod flow;
pub mod liveness;
mod moves;
mod stretch;

pub use countdown::Countdown;
pub use moves::stack_moves;
pub use stretch::Stretch;
