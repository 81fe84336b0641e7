//! How attempts have seen cells and values used, which says where keeping states apart would be wasted.
//!
//! Invariant: it outlives an attempt, and bears only on precision.

use super::{Tag, Tracking};
use crate::chip::{Cell, Pc, Program};
use crate::code::Carried;
use fixedbitset::FixedBitSet;

pub struct Uses {
    carried: Carried,
    /// The cells that have been loaded through a pointer.
    pointed_at: FixedBitSet,
    /// The tags that have been stored in a variable by its name, and those stored as a heap address.
    stored: FixedBitSet,
    heap_addresses: FixedBitSet,
}

impl Uses {
    pub fn new(program: &Program) -> Self {
        let (pointed_at, stored, heap_addresses) = Default::default();
        Self { carried: Carried::new(program), pointed_at, stored, heap_addresses }
    }

    pub fn note_pointed_at(&mut self, cell: Cell) {
        self.pointed_at.grow_and_insert(cell.index());
    }

    pub fn note_stored(&mut self, tag: Tag, is_heap_address: bool) {
        if is_heap_address { &mut self.heap_addresses } else { &mut self.stored }.grow_and_insert(tag.into());
    }

    /// Whether a register or a variable seems to be overwritten before a main loop looks at it again.
    pub fn is_stale(&mut self, program: &Program, head: Pc, cell: Cell) -> bool {
        let is_named = cell.is_general_purpose() || (cell.is_sram() && !self.pointed_at.contains(cell.index()));
        is_named && !self.carried.includes(program, head, cell)
    }
}

impl Tracking {
    /// Whether a value is a *tally*: a variable that is counted on outside all inner loops, such as a parser's index.
    /// Each of its values would have states of its own all over the main loop. The end of the heap is none, since
    /// blocks have to be exact.
    #[inline]
    pub fn is_tally(&self, tag: Tag) -> bool {
        let is_variable = self.uses.stored.contains(tag.into()) && !self.uses.heap_addresses.contains(tag.into());
        is_variable && self.is_counted(tag) && !self.is_in_inner_loop(Pc::new(tag))
    }
}
