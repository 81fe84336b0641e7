//! The strict checks, one to a file.
//!
//! Invariant: each is a `Sentinel` in the list of `Shadow`, but for the two that look at no single instruction's
//! operands: `hang` follows a whole run, and `ignored_write` listens to the chip.

pub mod assertion;
pub mod clobbered_register;
pub mod dangling_pointer;
pub mod division_by_zero;
pub mod hang;
pub mod heap_collision;
pub mod ignored_write;
pub mod lost_update;
pub mod null_pointer;
pub mod out_of_bounds;
pub mod out_of_memory;
pub mod torn_access;
pub mod uninitialised;
