//! What a stored value is tagged with, and whether it keeps states apart.
//!
//! Invariant: the set in a slot covers the value. All else in it bears only on precision.

use super::contexts::Context;
use super::machine::{SetMachine, is_protocol};
use super::slot::Slot;
use super::tracking::Tracked;
use crate::chip::alu::AluOp;
use crate::chip::registers::SREG;
use crate::chip::{Cell, Instruction, Operand, Pc, Pointer, PointerMode, RAMEND};
use crate::domain::{Ternary, Value};
use crate::proof::NO_LINK;
use crate::sets::{Abstract, SetId};

/// The mask of the smallest ring that is worth filling at once.
const SMALLEST_RING: u8 = 15;
/// So many values may a flag or a small field have.
const FEW_FIELDS: usize = 8;

impl SetMachine<'_> {
    fn is_starting_up(&self) -> bool {
        self.is_straight && self.context == Context::OUTERMOST
    }

    #[inline]
    fn admits_key(&mut self, cell: Cell, tracked: Tracked, value: u8) -> bool {
        let place = (self.pc, self.context, cell.index() % 2);
        if matches!(self.program.at(self.pc), Instruction::Lpm { .. })
            && self.tracking.is_far_in_flash(self.pc, self.context)
        {
            return false;
        }
        // The pages of its pointer tell the walks of a rolled loop apart.
        if self.tracking.is_rolled(self.pc, self.lineage) && self.moved_pointer().is_none_or(|low| cell != low.next()) {
            return false;
        }
        if self.tracking.rolling.is_allowed && !self.is_straight {
            self.tracking.consider_rolling(place, value, self.lineage, self.program);
        }
        self.is_straight || self.tracking.admits(place, tracked, value)
    }

    /// The slot for a value that this instruction has made.
    #[inline]
    pub fn define(&mut self, cell: Cell, set: SetId, tracked: Tracked) -> Slot {
        let is_zero_register = cell == Cell::r(1) && set == 0.into();
        let is_initialisation = self.is_starting_up() && !cell.is_general_purpose();
        if is_zero_register || is_initialisation || set.is_symbol() {
            return set.into();
        }
        let tracked = if self.observed.mask(cell) != 0 { tracked.max(Tracked::Counter) } else { tracked };
        let is_wanted = tracked > Tracked::Steps
            || (tracked == Tracked::Steps && self.tracking.counts_steps(self.pc, set.single(), self.is_in_walk));
        let is_key = is_wanted && set.single().is_some_and(|value| self.admits_key(cell, tracked, value));
        let is_page = cell.is_general_purpose() && cell.0 % 2 == 1 && self.program.at(self.pc).makes_word();
        match is_page.then(|| self.tracking.page_tag(self.pc)).flatten() {
            Some(tag) => Slot::new(set, true, tag),
            None => Slot::new(set, is_key, self.pc.word()),
        }
    }

    /// The slot for a value that this instruction has made or copied.
    pub fn slot_for(&mut self, cell: Cell, value: &Abstract) -> Slot {
        let (origin, is_observed) = (Slot::behind(value), self.observed.mask(cell) != 0);
        let set = origin.map_or_else(|| self.sets.id_of(value), |(slot, _)| slot.set());
        let is_plain = cell.is_general_purpose() || cell.is_sram();
        origin.into_iter().for_each(|(slot, from)| self.note_copy(slot, from, cell));
        match origin {
            // A handler that is followed acts on the phase of its peripheral, together with its own variables.
            _ if self.tracking.follows_handlers() && is_protocol(cell) && cell.register().is_none() => {
                Slot::new(set, true, 0)
            }
            _ if !is_plain && (cell.is_core() || !is_observed) => set.into(),
            // The flags of a task that is not running say which way it goes on.
            _ if self.tracking.follows_handlers() && self.saves_flags() => Slot::whole(set),
            _ if let Some(slot) = self.slot_in_text(cell, set, origin) => slot,
            Some((slot, from)) if slot.tag() != 0 && !is_observed && !self.is_starting_up() => {
                let is_shared_address =
                    self.sharing.is_touched(from) && self.tracking.of(slot.tag()) == Tracked::Address;
                slot.with_key(slot.is_key() || is_shared_address)
            }
            _ if self.ends_string_on_stack(cell) => self.define(cell, set, Tracked::Pointer),
            _ if self.moved_pointer().is_some_and(|low| cell != low && cell != low.next()) => {
                // What is loaded or stored must not share the tag of the pointer.
                let tag = self.tracking.data_tag(self.pc);
                let slot = self.define(cell, set, self.tracking.of(tag));
                Slot::new(set, slot.is_key(), if slot.tag() == 0 { 0 } else { tag })
            }
            _ => {
                if let Instruction::Multiply { rd, rr, .. } = self.program.at(self.pc) {
                    [rd, rr]
                        .into_iter()
                        .for_each(|factor| self.tracking.note_flow(self.pc.word(), self.tag(Cell::r(factor))));
                }
                self.define(cell, set, self.tracking.at(self.pc))
            }
        }
    }

    /// The slot for a byte that a scan reads, or for one that is stored where it may end a string.
    #[inline]
    fn slot_in_text(&mut self, cell: Cell, set: SetId, origin: Option<(Slot, Cell)>) -> Option<Slot> {
        let (copied, from) = origin?;
        let is_undecided = |m: &Self, set: SetId| set.single().is_none() && m.sets.members(set).contains(0);
        if from.is_sram() && self.tracking.texts.is_scan(self.pc) && !self.follows_atoms {
            if let Instruction::Ld { pointer, .. } = self.program.at(self.pc)
                && is_undecided(self, set)
            {
                let moved = self.moved_pointer().map_or(0, |_| self.pc.word());
                self.tracking.texts.note_scanned(from, [self.tag(pointer.low()), moved]);
            }
            let tag = self.tracking.data_tag(self.pc);
            return (!self.tracking.texts.is_open && !set.is_symbol()).then(|| Slot::new(set, false, tag));
        }
        let is_store = matches!(self.program.at(self.pc), Instruction::St { .. }) && !self.is_starting_up();
        let is_end = set == 0.into() || (is_undecided(self, set) && self.tracking.is_scanned(copied.tag()));
        if !(is_store && is_end && self.tracking.texts.may_end(cell, cell.0 > self.sp())) {
            return None;
        }
        // A zero in the midst of a string only cuts it short.
        let is_inside = self.set_of(cell).single().is_none() && !self.members(cell).contains(0);
        let is_step_back = matches!(self.program.at(self.pc), Instruction::St { mode: PointerMode::PreDecrement, .. });
        if set == 0.into() && (is_inside || (is_step_back && self.tracking.texts.is_position(self.pc.word()))) {
            return Some(set.into());
        }
        // The test that follows is to tell of the copy, and not of the original.
        from.is_general_purpose().then(|| self.memory.links[from.index()] = NO_LINK);
        let tag = self.tracking.end_tag(self.pc, self.lineage);
        let state = self.memory.save();
        for (earlier, slot) in self.memory.keys(&state).into_iter().filter(|(_, slot)| slot.tag() == tag) {
            self.memory.revise(earlier, slot.with_key(false));
        }
        Some(Slot::new(set, true, tag))
    }

    #[inline]
    fn note_copy(&mut self, slot: Slot, from: Cell, to: Cell) {
        match self.program.at(self.pc) {
            Instruction::Sts { rr, .. } if to.is_sram() => {
                let pair = [rr & !1, rr | 1].map(|register| self.hull(Cell::r(register)));
                let [least, most] = [pair.map(Ternary::min), pair.map(Ternary::max)].map(u16::from_le_bytes);
                self.tracking.uses.note_stored(slot.tag(), least >= self.program.stack_limit && most <= RAMEND);
            }
            Instruction::Ld { .. } => self.tracking.uses.note_pointed_at(from),
            _ => {}
        }
    }

    /// Stops keeping states apart by what the last round of a main loop has left behind for nobody.
    pub fn forget_stale_keys(&mut self) {
        let state = self.memory.save();
        for (cell, slot) in self.memory.keys(&state) {
            let is_private = !self.sharing.is_touched(cell) && !self.is_monitored(cell) && !self.follows_atoms;
            // What is on the heap and the stack is mostly stale.
            if (cell.is_sram() && cell.0 >= self.program.stack_limit)
                || self.tracking.is_end(slot.tag())
                || (is_private && self.tracking.uses.is_stale(self.program, self.pc, cell))
            {
                self.memory.revise(cell, slot.with_key(false));
            }
        }
    }

    /// The bits of a register that are taken value by value before the instruction. Those that it masks out for a
    /// tracked value are, if they have few, since the code may go on to test either the value or where it is from.
    #[inline]
    pub fn bits_to_split(&self) -> Option<(Cell, u8)> {
        let masked = match self.program.at(self.pc) {
            Instruction::Alu { op: AluOp::And, rd, operand: Operand::Constant(mask) } => Some((Cell::r(rd), mask)),
            _ => None,
        };
        let is_worth_it = |&(register, mask): &(Cell, u8)| {
            let is_wanted = self.tracking.at(self.pc) == Tracked::Address && !self.follows_atoms;
            is_wanted && mask != 0xFF && self.sets.members(self.set_of(register)).masked(mask).count() <= FEW_FIELDS
        };
        self.tracking.split_at(self.pc).map(|register| (register, 0xFF)).or_else(|| masked.filter(is_worth_it))
    }

    /// Notes the variable or the peripheral's register that a vague value is being loaded from.
    pub fn note_home(&mut self, slot: Slot, value: &Abstract) {
        let named = match self.program.at(self.pc) {
            Instruction::In { port, .. } => Some(port),
            Instruction::Lds { address, .. } => Some(Cell(address)),
            _ => Slot::behind(value).map(|(_, from)| from),
        };
        if let Some(home) = named.filter(|home| !home.is_core() && home.0 < self.program.stack_limit) {
            self.tracking.clues.homes.insert(slot.tag(), (home, self.pc));
        }
    }

    fn saves_flags(&self) -> bool {
        matches!(self.program.at(self.pc), Instruction::In { port: SREG, .. })
    }

    /// The zero that ends a string on the stack is all that says how long it is.
    fn ends_string_on_stack(&self, cell: Cell) -> bool {
        matches!(self.program.at(self.pc), Instruction::St { rr: 1, pointer: Pointer::X | Pointer::Z, .. })
            && cell.0 > self.sp()
    }

    /// All the values of a ring's index, if that is being stored. They come in the end, and it is far cheaper to have
    /// them at once than one more with each round of the main loop.
    pub fn ring_range(&mut self, cell: Cell, slot: Slot) -> Option<SetId> {
        let is_eligible = cell.is_sram() && self.sharing.is_touched(cell) && self.observed.mask(cell) == 0;
        let Instruction::Alu { op: AluOp::And, operand: Operand::Constant(mask @ SMALLEST_RING..), .. } =
            self.program.at(Pc::new(slot.tag()))
        else {
            return None;
        };
        let range = (is_eligible && mask.trailing_ones() == mask.count_ones())
            .then(|| self.sets.cube(Ternary::new(0, mask)))?;
        self.sets.covers(range, slot.set()).then_some(range)
    }
}
