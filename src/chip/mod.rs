//! The ATmega328P: what one step does, written once for every engine.
//!
//! Invariant: nothing here knows which kind of value it computes with or who answers its questions. An engine
//! supplies both by implementing [`Machine`].

pub mod alu;
mod boot;
mod bus;
pub mod clock;
mod constraint;
mod decode;
mod disassemble;
mod event;
mod execute;
pub mod hidden;
mod instruction;
pub mod interrupts;
mod machine;
mod model;
pub mod pace;
mod peripherals;
mod program;
pub mod registers;
mod sensor;
mod stack;
mod step;
mod stop;
mod tasks;
#[cfg(test)]
mod tests;
mod texts;
mod world;

pub use boot::Boot;
pub use clock::{Cadence, Clock, Hopes};
pub use constraint::{Constraint, NodeId, Test};
pub use disassemble::disassemble;
pub use event::{Event, EventSet, RequestKind, Requests};
pub use execute::move_pointer;
pub use instruction::{Instruction, Operand, Pointer, PointerMode, io_bit};
pub use machine::{Access, Dropped, Machine, Question, Space};
pub use model::{Assumption, Model, Revision};
pub use peripherals::clockwork::Clockwork;
pub use peripherals::eeprom::{KEPT_BY_RESET as EECR_KEPT_BY_RESET, halt_cycles as eeprom_halt_cycles};
pub use peripherals::power::wake_up_cycles;
pub use peripherals::schedule::{Count, cadence, has_timing};
pub use peripherals::twi::shows_other_master;
pub use peripherals::watchdog::time_out;
pub use peripherals::{Outlook, bring};
pub use program::{Program, Rules};
pub use registers::{Bit, Cell};
pub use sensor::{Sensor, Sensors};
pub use stack::{stack_depth, whole_pointer};
pub use step::{
    Step, calm_options, calm_requests, calm_step, can_go_on, cycles, end_handler, enter_handler, expose, halt,
    power_on, run_instruction, step, watchdog_reset,
};
pub use stop::{Check, Stop, Unmodelled};
pub use tasks::{Destination, Move, Room, Tasks};
pub use texts::Texts;
pub use world::World;

use crate::image::ByteAddress;

pub const SRAM_START: u16 = 0x100;
pub const RAMEND: u16 = 0x8FF;
pub const EEPROM_BYTES: u16 = 0x400;
/// The registers, I/O space, SRAM and then the EEPROM.
pub const CELL_COUNT: usize = (RAMEND + 1 + EEPROM_BYTES) as usize;
pub const FLASH_WORDS: u16 = 0x4000;

/// The address of a word of flash, as the program counter holds it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Pc(u16);

impl Pc {
    pub const RESET: Self = Self(0);

    /// Wraps at the end of flash.
    #[inline(always)]
    pub const fn new(word: u16) -> Self {
        Self(word % FLASH_WORDS)
    }

    #[inline(always)]
    pub fn offset(self, words: i16) -> Self {
        Self::new(self.0.wrapping_add_signed(words))
    }

    #[inline(always)]
    pub fn word(self) -> u16 {
        self.0
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.into()
    }

    pub fn byte_address(self) -> ByteAddress {
        ByteAddress(u32::from(self.0) * 2)
    }
}

impl From<ByteAddress> for Pc {
    fn from(address: ByteAddress) -> Self {
        Self::new((address.0 / 2) as u16)
    }
}
