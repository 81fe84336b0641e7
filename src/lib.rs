//! avr-tvar proves or refutes temporal properties of ATmega328P firmware, for every input and every interrupt timing.
//!
//! Its interface is the command line, so the library offers only the program's entry point. `docs/architecture.md` is
//! the map of the modules, which are listed here in the order in which they may use one another.

mod deadline;
mod text;
mod threads;

mod image;

mod domain;

mod chip;
mod logic;

mod code;
mod sets;
mod spec;
mod ties;

mod problem;

mod concrete;
mod proof;

mod strict;
mod temporal;

mod invariant;
mod refine;
mod refute;
mod simulate;
mod timing;

mod verify;

mod report;

mod cli;

#[cfg(test)]
mod testing;

pub use cli::main;
