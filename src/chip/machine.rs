//! What an engine lends to the chip: cells to keep the state in, and answers to its questions.
//!
//! Invariant: the chip branches only on answers, never on a value, so an engine sees every fork. There are two kinds.
//! [`Machine::decide`] asks for something that the state has already fixed but an abstract value may have lost;
//! `input`, `choose` and `schedule` ask the world outside, which is free.

use super::alu::{self, AluOp};
use super::event::{Event, EventSet, Requests};
use super::interrupts;
use super::{Bit, Cell, Model, Operand, Pc, Revision};
use crate::domain::Value;

/// A memory that a pointer can address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Space {
    /// Data space, at the pointer plus a displacement.
    Data(u8),
    Flash,
    Eeprom,
}

impl Space {
    /// The cell that a pointer leads to, if an access to it has no other effect.
    pub fn plain_cell(self, pointer: u16) -> Option<Cell> {
        match self {
            Self::Data(displacement) => {
                Some(Cell(pointer.wrapping_add(displacement.into()))).filter(|cell| cell.is_sram())
            }
            Self::Eeprom => Some(Cell::eeprom(pointer % super::EEPROM_BYTES)),
            Self::Flash => None,
        }
    }
}

/// A free choice among a few options.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Question {
    /// Whether the event has happened by now: 0 or 1.
    Happened(Event),
    /// Which way the event has turned out.
    Outcome(Event),
}

/// Why a write to a peripheral has no effect, or only a part of it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dropped {
    Unpowered,
    /// Its timed sequence has not been opened, or is over.
    Sequence,
    /// The timer's mode has fewer bits.
    Masked,
    NotTop,
    Busy,
    ResetFlag,
}

/// What a program does to a peripheral.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access<B = ()> {
    Read(Cell),
    Write(Cell, B),
    /// WDR.
    Feed,
}

impl<B> Access<B> {
    #[inline]
    pub fn map<T>(self, convert: impl FnOnce(B) -> T) -> Access<T> {
        match self {
            Self::Read(cell) => Access::Read(cell),
            Self::Write(cell, value) => Access::Write(cell, convert(value)),
            Self::Feed => Access::Feed,
        }
    }
}

pub trait Machine: Sized {
    type Byte: Value;

    /// Whether it heeds [`Machine::stall`]. If not, the chip spares itself the questions that only serve that.
    const MARKS_FAIRNESS: bool = false;

    fn model(&self) -> Model;
    fn pc(&self) -> Pc;
    fn set_pc(&mut self, pc: Pc);
    fn get(&mut self, cell: Cell) -> Self::Byte;
    fn set(&mut self, cell: Cell, value: Self::Byte);

    /// The bits of `mask` in `value`.
    fn decide(&mut self, value: Self::Byte, mask: u8) -> u8;

    /// The bits of `mask` in a cell, which keeps them for the rest of this outcome.
    fn resolve(&mut self, cell: Cell, mask: u8) -> u8;

    /// A byte from outside that arrives through `source` and is zero beyond `mask`.
    fn input(&mut self, source: Cell, mask: u8) -> Self::Byte;

    /// An assumption has had its say in these bits of the latest input through `source`, and a trace should show that.
    fn amend(&mut self, _source: Cell, _mask: u8, _value: Self::Byte) {}

    /// One of `options` answers, counted from 0.
    fn choose(&mut self, question: Question, options: u8) -> u8;

    /// The event, if any, that comes before the next instruction.
    fn schedule(&mut self, options: EventSet) -> Option<Event>;

    /// This step passes up events that are sure to come. A fair path does not do so for ever.
    fn stall(&mut self, _events: EventSet) {}

    /// The events' sources have been stopped or restarted, or their flags cleared.
    fn progress(&mut self, _events: EventSet) {}

    /// An event has come, which is progress too.
    fn has_come(&mut self, event: Event) {
        self.progress(event.into());
    }

    /// Whether the engine follows only the runs in which an event that need not come does not. See [`super::World`].
    fn shuns(&mut self, _event: Event) -> bool {
        false
    }

    /// An access is about to be made.
    fn accesses(&mut self, _access: Access<Self::Byte>) {}

    /// The write in hand loses these bits, if there are any.
    fn drops(&mut self, _why: Dropped, _bits: Self::Byte) {}

    /// The cells have left the stack.
    fn released(&mut self, _cells: std::ops::Range<u16>) {}

    /// A hint that what follows is more precise if the engine tells `value` apart from the cell's other values.
    fn single_out(&mut self, _cell: Cell, _value: u8) {}

    /// Moves the pointer that starts at a cell one byte up or down. An engine may take note, and then has to call
    /// [`super::move_pointer`].
    #[inline(always)]
    fn move_pointer(&mut self, low: Cell, by: i16) {
        super::move_pointer(self, low, by);
    }

    /// Reads through the pointer that starts at a cell without a fork for each address, if the engine can and all of
    /// them are plain memory.
    fn load_scattered(&mut self, _space: Space, _pointer: Cell) -> Option<Self::Byte> {
        None
    }

    /// The weak update that matches [`Machine::load_scattered`]. Returns whether it was made.
    fn store_scattered(&mut self, _space: Space, _pointer: Cell, _value: Self::Byte) -> bool {
        false
    }

    /// Runs the ALU. An engine may take over to relate operands and flags, by way of [`AluOp::evaluate`].
    #[inline(always)]
    fn compute(&mut self, op: AluOp, target: Cell, operand: Operand) {
        alu::compute_specialised(self, op, target, operand);
    }

    /// The test of CPSE. An engine may take over to narrow the operands.
    #[inline(always)]
    fn are_equal(&mut self, a: Cell, b: Cell) -> bool {
        let difference = self.get(a) ^ self.get(b);
        self.holds(difference.is_zero())
    }

    /// The interrupts that are or may be requested. It depends on peripheral cells alone, so an engine may cache it.
    fn requests(&mut self) -> Requests {
        interrupts::survey(self)
    }

    /// False only while a trace of the first revision is replayed.
    #[inline(always)]
    fn is_revised(&self) -> bool {
        self.model().revision > Revision::First
    }

    #[inline(always)]
    fn test(&mut self, bit: Bit) -> bool {
        self.resolve(bit.cell, bit.mask()) != 0
    }

    /// Whether a truth value is true.
    #[inline(always)]
    fn holds(&mut self, truth: Self::Byte) -> bool {
        self.decide(truth, 1) != 0
    }

    #[inline(always)]
    fn resolve_word(&mut self, low: Cell) -> u16 {
        u16::from_be_bytes([self.resolve(low.next(), 0xFF), self.resolve(low, 0xFF)])
    }

    #[inline(always)]
    fn set_bits(&mut self, cell: Cell, mask: u8, value: Self::Byte) {
        let merged = self.get(cell).replacing(mask, value);
        self.set(cell, merged);
    }

    #[inline(always)]
    fn put(&mut self, bit: Bit, on: bool) {
        self.set_bits(bit.cell, bit.mask(), (u8::from(on) << bit.index).into());
    }

    fn happens(&mut self, event: Event) -> bool {
        self.choose(Question::Happened(event), 2) == 1
    }
}
