//! Follows the calls of the allocator, and says what each has come to.
//!
//! Invariant: only the outermost call counts, so that what `realloc` does by way of `malloc` and `free` is its own affair.

use super::atlas::Entry;
use super::step::Step;
use crate::chip::{Cell, Instruction, RAMEND, SRAM_START};

/// The first argument and the result, and the second argument.
pub const FIRST: Cell = Cell::r(24);
const SECOND: Cell = Cell::r(22);
/// avr-libc puts its size before each block.
const HEADER: u16 = 2;

/// Each pair is a least and a greatest value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Request {
    sp: u16,
    pub entry: Entry,
    pub bytes: [u16; 2],
    /// The block that is given up or resized, and the least that it holds.
    pub old: [u16; 2],
    pub old_bytes: u16,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Heap {
    under_way: Option<Request>,
    /// States inside and outside the allocator have been merged.
    pub is_confused: bool,
}

impl Heap {
    pub fn is_busy(&self) -> bool {
        self.under_way.is_some()
    }

    /// The request that starts with a step.
    pub fn starting(&self, step: &Step) -> Option<Request> {
        let entry = step.atlas.site(step.pc).entry.filter(|_| !self.is_busy())?;
        let (bytes, old) = match entry {
            Entry::Malloc => (step.span(FIRST), [0; 2]),
            Entry::Realloc => (step.span(SECOND), step.span(FIRST)),
            Entry::Free => ([0; 2], step.span(FIRST)),
            _ => return None,
        };
        let is_block = old[0] == old[1] && (SRAM_START + HEADER..=RAMEND).contains(&old[0]);
        let old_bytes = if is_block { step.span(Cell(old[0] - HEADER))[0] } else { 0 };
        Some(Request { sp: step.sp, entry, bytes, old, old_bytes })
    }

    /// The request that a step returns from.
    #[inline]
    pub fn ending(&self, step: &Step) -> Option<Request> {
        self.under_way.filter(|request| step.instruction == Instruction::Ret && request.sp == step.sp)
    }

    #[inline]
    pub fn follow(&mut self, step: &Step) {
        self.under_way = self.under_way.filter(|_| self.ending(step).is_none()).or_else(|| self.starting(step));
    }

    /// Returns whether it has grown.
    pub fn join(&mut self, other: &Self) -> bool {
        let (before, span) = (*self, |a: [u16; 2], b: [u16; 2]| [a[0].min(b[0]), a[1].max(b[1])]);
        match (&mut self.under_way, other.under_way) {
            (Some(own), Some(other)) if (own.sp, own.entry) == (other.sp, other.entry) => {
                (own.bytes, own.old) = (span(own.bytes, other.bytes), span(own.old, other.old));
                own.old_bytes = own.old_bytes.min(other.old_bytes);
            }
            (None, None) => {}
            _ => self.is_confused = true,
        }
        self.is_confused |= other.is_confused;
        *self != before
    }
}
