//! The chip on plain bytes: one run at a time, with the outside world played in some style or from a script.
//!
//! Invariant: it only ever shows that a run exists, and can hand over the run.

mod core;
mod dictionary;
mod idle;
mod player;
mod policy;
mod rehearsal;
mod skipping;
mod solving;
mod startup;
mod stopwatch;
mod timed;
mod watcher;

pub use core::{Burst, Core, Oracle, Plan, Stops};
pub use dictionary::{Dictionary, is_between_halves};
pub use player::Player;
pub use policy::{Pace, Policy};
pub use skipping::Skipper;
pub use solving::{Route, Turning};
pub use startup::{initialised_end, runs_straight_to};
pub use stopwatch::Lapse;
pub use watcher::{LONGEST_BURST, Watcher};

#[cfg(test)]
mod tests;
