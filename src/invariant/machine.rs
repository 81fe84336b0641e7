//! A machine on sets of bytes.
//!
//! Invariant: a fork narrows the cell that it asked about and all that are linked to it. Every write and narrowing is
//! noted, so that monitors and handlers are looked at again whenever something that they depend on has changed.

use super::contexts::Context;
use super::memory::Memory;
use super::relations::Joins;
use super::slot::{Slot, Tag};
use super::summary::{Footprints, Sharing};
use super::tracking::{Lineage, Tracking};
use crate::chip::alu::AluOp;
use crate::chip::registers::{I, SPH, SPL, SREG};
use crate::chip::{
    Bit, Cell, Dropped, Event, EventSet, Instruction, Machine, Model, Operand, Pc, Pointer, Program, Question, Space,
    World, hidden, interrupts,
};
use crate::domain::{ByteSet, Odometer, Ternary, Value};
use crate::problem::Observed;
use crate::proof::Footprint;
use crate::sets::{Abstract, Arithmetic, SetId, Sets, Symbol};
use std::ops::Range;

/// The pages of RAM.
const FEW_PAGES: usize = 8;

/// What an instruction has done that calls for more than going on.
#[derive(Clone, Copy, Default)]
pub struct Effects {
    pub changed_observed: bool,
    pub changed_shared: bool,
    /// It has moved SP, or written where a handler's stack may be.
    pub changed_stack: bool,
    /// It has moved SP to another task's stack.
    pub changed_task: bool,
    /// It has gone through a pointer that is too vague to follow.
    pub is_lost: bool,
}

pub struct SetMachine<'m> {
    pub program: &'m Program,
    pub observed: Observed,
    /// The goals have no monitors, so states are stored wherever an atom may change, and kept apart by the atoms.
    pub follows_atoms: bool,
    pub sets: Sets,
    pub arithmetic: Arithmetic,
    pub tracking: Tracking,
    pub memory: Memory,
    pub sharing: Sharing,
    /// What the handler that is being analysed has touched.
    pub footprints: Option<Footprints>,
    /// What the function that is being summarised has touched.
    pub touched: Box<Footprint>,
    pub odometer: Odometer,
    pub pc: Pc,
    pub context: Context,
    pub lineage: Lineage,
    /// The instruction ties what it makes to what that is made from.
    pub is_tied: bool,
    /// How often ties have been solved.
    pub tied_work: u64,
    pub joins: Joins,
    /// The flags that may be tested after this instruction.
    pub tested_flags: u8,
    /// The instruction has forked on the addresses of a pointer.
    pub has_split_pointer: bool,
    /// There has been just one way from reset to here, so nothing needs keeping apart yet.
    pub is_straight: bool,
    /// The function has been called from a loop that walks through memory.
    pub is_in_walk: bool,
    /// A push, a pop, a call or a return is under way.
    pub uses_stack: bool,
    pub effects: Effects,
    /// A digest of the registers, if the step has taken one value of a reading.
    pub reading: Option<u64>,
    /// The events that the instruction has found to be still to come.
    pub stalls: EventSet,
}

impl<'m> SetMachine<'m> {
    /// A machine at the reset vector that knows nothing of its memory.
    pub fn new(
        program: &'m Program,
        observed: Observed,
        sets: Sets,
        arithmetic: Arithmetic,
        tracking: Tracking,
    ) -> Self {
        Self {
            program,
            observed,
            follows_atoms: false,
            sets,
            arithmetic,
            tracking,
            memory: Memory::default(),
            sharing: Sharing::default(),
            footprints: None,
            touched: Box::default(),
            odometer: Odometer::default(),
            pc: Pc::RESET,
            context: Context::OUTERMOST,
            lineage: 0,
            is_tied: false,
            tied_work: 0,
            joins: Joins::default(),
            tested_flags: 0,
            has_split_pointer: false,
            is_straight: true,
            is_in_walk: false,
            uses_stack: false,
            effects: Effects::default(),
            reading: None,
            stalls: EventSet::NONE,
        }
    }

    pub fn bytes(&self) -> usize {
        self.memory.bytes() + self.sets.bytes() + self.arithmetic.bytes() + self.tracking.bytes()
    }

    #[inline(always)]
    pub fn set_of(&self, cell: Cell) -> SetId {
        self.memory.slot(cell).set()
    }

    #[inline(always)]
    pub fn hull(&self, cell: Cell) -> Ternary {
        self.sets.hull(self.set_of(cell))
    }

    #[inline(always)]
    pub fn sp(&self) -> u16 {
        u16::from_le_bytes([self.hull(SPL).min(), self.hull(SPH).min()])
    }

    /// SP as it was before the write of one half whose other is still to come, or `None` if it is not known.
    pub fn whole_sp(&self) -> Option<u16> {
        crate::chip::whole_pointer(|cell| self.hull(cell).known())
    }

    /// An interrupt now would make the two writes of SP's halves count one by one.
    pub fn is_sp_half_written(&self) -> bool {
        self.whole_sp().is_none()
            || self.hull(hidden::STATUS).max() & (hidden::SPL_WRITTEN.mask() | hidden::SPH_WRITTEN.mask()) != 0
    }

    pub fn enabled_interrupts(&self) -> EventSet {
        interrupts::enabled(|cell, mask| self.hull(cell).max() & mask)
    }

    #[inline(always)]
    pub fn note_read(&mut self, cell: Cell) {
        self.touched.note(cell, false);
        if self.footprints.is_some() && !cell.is_core() {
            self.note_access(cell, None);
        }
    }

    pub fn note_access(&mut self, cell: Cell, written: Option<SetId>) {
        let (sp, uses_stack) = (self.whole_sp().unwrap_or(u16::MAX), self.uses_stack);
        if let Some(footprints) = &mut self.footprints {
            footprints.note(cell, written, sp, uses_stack, &mut self.sets);
        }
    }

    #[inline(always)]
    fn note_change(&mut self, cell: Cell) {
        self.effects.changed_shared |= self.sharing.is_touched(cell);
        self.effects.changed_stack |= self.is_handlers_stack(cell);
    }

    /// Whether a cell is so little below SP that a handler's frame may take it.
    #[inline(always)]
    fn is_handlers_stack(&self, cell: Cell) -> bool {
        cell.is_sram() && cell.0 <= self.sp() && cell.0 + self.sharing.deepest > self.sp()
    }

    /// Gives a cell a new byte.
    #[inline]
    pub fn write(&mut self, cell: Cell, slot: Slot) {
        // Another byte of the same set may make a combination that no handler or monitor has seen.
        let has_changed = self.set_of(cell) != slot.set() || slot.set().single().is_none();
        self.touched.note(cell, true);
        if self.footprints.is_some() && !cell.is_core() {
            self.note_access(cell, Some(slot.set()));
        }
        self.memory.overwrite(cell, slot);
        // Even the same byte in one half of SP may complete a change of the other.
        self.effects.changed_stack |= cell == SPL || cell == SPH;
        if has_changed {
            self.effects.changed_observed |= self.is_monitored(cell);
            self.effects.changed_task |= cell.0 & !1 == hidden::TASK_TOP.0;
            self.note_change(cell);
        }
    }

    /// Rules out the bytes that are not in `set` for a cell and for all that equal it.
    pub fn narrow(&mut self, cell: Cell, set: SetId) {
        if self.sets.covers(set, self.set_of(cell)) {
            return;
        }
        let representative = self.memory.representative(cell);
        let (links, members) = (self.memory.links, self.sets.members(set));
        let copies = (0..32).filter(|&register| links[usize::from(register)] == representative).map(Cell::r);
        for equal in copies.chain([representative]) {
            let slot = self.memory.slot(equal);
            let narrowed = self.sets.members(slot.set()).intersection(members);
            // A symbol says more than any set.
            if narrowed != ByteSet::EMPTY && (!slot.set().is_symbol() || equal == SREG) {
                // The high byte of a length or an end has few values, and each bounds the low byte in its own way.
                let is_singled_out = narrowed.count() == 1
                    && equal.is_general_purpose()
                    && self.sets.members(slot.set()).count() <= FEW_PAGES
                    && self.tracking.tells_pages_apart(slot.tag());
                let narrowed = self.sets.intern(narrowed);
                self.memory.revise(equal, slot.with_set(narrowed).with_key(slot.is_key() || is_singled_out));
                self.note_change(equal);
            }
        }
    }

    /// Makes the symbols in some cells plain sets.
    pub fn forget_symbols(&mut self, cells: Range<u16>) {
        for cell in cells.map(Cell) {
            let slot = self.memory.slot(cell);
            self.memory.revise(cell, slot.with_set(self.sets.plain(slot.set())));
        }
    }

    /// Notes that a step has several outcomes because the set in a cell is what it is. No cycle is blamed on a handler.
    pub fn note_fork(&mut self, cell: Cell) {
        if !self.follows_atoms || self.footprints.is_none() {
            self.tracking.note_fork(self.pc, self.tag(cell));
        }
    }

    /// Notes that the handler which is being analysed, if any, may have gone wrong.
    pub fn suspect_handler(&mut self) {
        let event = self.footprints.as_ref().map(|footprints| footprints.event);
        self.tracking.progress.suspect = self.tracking.progress.suspect.or(event);
    }

    /// Whether the monitors read a cell.
    #[inline(always)]
    pub fn is_monitored(&self, cell: Cell) -> bool {
        self.observed.mask(cell) != 0 || hidden::SPARE.contains(&cell.0)
    }

    /// Whether it is a variable of the main program that handlers write, or run monitors on.
    pub fn is_shared_data(&self, cell: Cell) -> bool {
        let is_shared = self.sharing.is_written(cell) || (self.sharing.is_touched(cell) && self.is_monitored(cell));
        cell.is_sram() && is_shared && self.footprints.is_none()
    }

    pub fn moved_pointer(&self) -> Option<Cell> {
        self.program.at(self.pc).moved_pointer().map(Pointer::low)
    }

    pub fn tag(&self, cell: Cell) -> Tag {
        self.memory.slot(cell).tag()
    }

    fn link_copy(&mut self, to: Cell, from: Cell) {
        // Two reads of a data register agree, so a test on the first bears on the second.
        let is_data_register = to.is_general_purpose() && from.register().is_some_and(|register| register.input);
        let is_steady = |cell: Cell| cell.is_general_purpose() || cell.is_sram() || is_data_register;
        let is_exposed = |cell: Cell| self.sharing.is_written(cell) || self.is_handlers_stack(cell);
        let is_volatile = |cell: Cell| is_exposed(cell) && self.hull(SREG).max() & I.mask() != 0;
        let from_representative = self.memory.representative(from);
        let would_last = is_steady(to) && is_steady(from) && !is_volatile(to) && !is_volatile(from_representative);
        if to == from_representative || !would_last {
            return;
        }
        if to.is_general_purpose() {
            self.memory.links[to.index()] = from_representative
        } else {
            self.memory.link(from, to)
        }
    }
}

/// Whether a cell holds the state of a protocol. Widening it would make up states that the hardware never has.
pub fn is_protocol(cell: Cell) -> bool {
    cell.is_peripheral() && cell.register().is_none_or(|register| register.read_only != 0)
}

impl Machine for SetMachine<'_> {
    type Byte = Abstract;

    #[inline(always)]
    fn model(&self) -> Model {
        self.program.rules.model
    }

    fn pc(&self) -> Pc {
        self.pc
    }

    fn set_pc(&mut self, pc: Pc) {
        self.pc = pc;
    }

    #[inline]
    fn get(&mut self, cell: Cell) -> Abstract {
        self.note_read(cell);
        if let (SPL | SPH, Some(footprints)) = (cell, &mut self.footprints) {
            footprints.depends_on_sp = true;
        }
        let slot = self.memory.slot(cell);
        self.sets.load(slot.set(), (slot.0, cell))
    }

    fn set(&mut self, cell: Cell, value: Abstract) {
        let mut slot = self.slot_for(cell, &value);
        if self.observed.mask(cell) != 0
            && let Instruction::St { rr, .. } | Instruction::Sts { rr, .. } | Instruction::Out { rr, .. } =
                self.program.at(self.pc)
        {
            self.tracking.note_observed(self.tag(Cell::r(rr)));
        }
        if cell.is_general_purpose() && slot.set().single().is_none() {
            self.note_home(slot, &value);
        }
        // Each value of a cell that is shared with handlers would multiply the states.
        if self.is_shared_data(cell) {
            slot = slot.with_key(false);
        }
        if let Some(range) = self.ring_range(cell, slot) {
            return self.write(cell, slot.with_set(range));
        }
        if self.moved_pointer().is_some_and(|low| cell == low || cell == low.next()) {
            self.tracking.note_flow(slot.tag(), self.tag(cell));
        }
        let source = Slot::behind(&value)
            .filter(|&(copied, from)| self.memory.slot(from) == copied && copied.set().single().is_none());
        if source.is_some_and(|(_, from)| from == cell) {
            return self.touched.note(cell, true);
        }
        self.write(cell, slot);
        if let Some((_, from)) = source {
            self.link_copy(cell, from);
            if (self.is_tied && self.moved_pointer().is_none()) || self.memory.ties.holds(from) {
                self.memory.ties.equate(cell, from, self.members(from));
            }
        }
    }

    fn put(&mut self, bit: Bit, on: bool) {
        if bit == I && self.set_of(SREG).is_flags() {
            self.write(SREG, SetId::from(Symbol::Flags(on)).into());
        } else {
            self.set_bits(bit.cell, bit.mask(), (u8::from(on) << bit.index).into());
        }
    }

    #[inline]
    fn decide(&mut self, value: Abstract, mask: u8) -> u8 {
        value.hull.masked(mask).known().unwrap_or_else(|| {
            let answers = value.members().masked(mask);
            let answer = answers.bytes().nth(self.odometer.pick(answers.count())).unwrap_or_default();
            if let Some((_, cell)) = Slot::behind(&value).filter(|&(copied, cell)| self.memory.slot(cell) == copied) {
                self.note_fork(cell);
                let matching = self.sets.cube(Ternary::new(answer, !mask));
                self.narrow(cell, matching);
            }
            answer
        })
    }

    #[inline]
    fn resolve(&mut self, cell: Cell, mask: u8) -> u8 {
        self.note_read(cell);
        self.hull(cell).masked(mask).known().unwrap_or_else(|| {
            let slot = self.memory.slot(cell);
            let bits = self.decide(self.sets.load(slot.set(), (slot.0, cell)), mask);
            // A pointer or a protocol's state that has been split stays apart until it is overwritten.
            if mask == 0xFF && cell.is_general_purpose() && !self.reads_text() {
                self.tracking.note_stray(self.pc, slot.tag());
            }
            if (mask == 0xFF && cell.is_general_purpose())
                || (mask.count_ones() > 1 && cell.is_peripheral() && self.footprints.is_some())
            {
                self.memory.revise(cell, self.memory.slot(cell).with_key(true));
            }
            bits
        })
    }

    fn input(&mut self, source: Cell, mask: u8) -> Abstract {
        World::input(self, source, mask).into()
    }

    /// What is lost may be the high byte of a word whose low byte is being stored.
    fn drops(&mut self, _: Dropped, bits: Abstract) {
        if let Instruction::St { rr, .. } | Instruction::Sts { rr, .. } | Instruction::Out { rr, .. } =
            self.program.at(self.pc)
            && bits.hull.max() != 0
            && !self.follows_atoms
        {
            [rr, rr | 1].into_iter().for_each(|register| self.note_fork(Cell::r(register)));
        }
    }

    fn stall(&mut self, events: EventSet) {
        self.stalls |= events;
    }

    fn shuns(&mut self, _: Event) -> bool {
        World::of(self) != World::Free
    }

    fn choose(&mut self, _: Question, options: u8) -> u8 {
        self.odometer.pick(options.into()) as u8
    }

    fn schedule(&mut self, options: EventSet) -> Option<Event> {
        options.iter().nth(self.odometer.pick(options.count() + 1))
    }

    fn released(&mut self, cells: Range<u16>) {
        for cell in cells.map(Cell).filter(|cell| cell.is_sram()) {
            self.effects.changed_shared |= self.sharing.is_touched(cell);
            self.memory.overwrite(cell, Slot::UNKNOWN);
        }
    }

    fn single_out(&mut self, cell: Cell, value: u8) {
        let members = self.sets.members(self.set_of(cell));
        if !self.is_tied && members.count() > 1 && members.contains(value) {
            let set =
                if self.odometer.pick(2) == 0 { value.into() } else { self.sets.intern(members.without(value.into())) };
            self.narrow(cell, set);
        }
    }

    fn move_pointer(&mut self, low: Cell, by: i16) {
        if !self.is_tied {
            return crate::chip::move_pointer(self, low, by);
        }
        self.tracking.note_high(self.pc.word());
        let halves = |m: &Self| [low, low.next()].map(|half| m.members(half));
        let (mut ties, before) = (std::mem::take(&mut self.memory.ties), halves(self));
        crate::chip::move_pointer(self, low, by);
        ties.move_pointer(low, by, [before, halves(self)]);
        self.memory.ties = ties;
    }

    fn load_scattered(&mut self, space: Space, pointer: Cell) -> Option<Abstract> {
        self.load_from_any(space, pointer)
    }

    fn store_scattered(&mut self, space: Space, pointer: Cell, value: Abstract) -> bool {
        self.store_to_any(space, pointer, value)
    }

    fn compute(&mut self, op: AluOp, target: Cell, operand: Operand) {
        self.compute_on_sets(op, target, operand);
    }

    fn are_equal(&mut self, a: Cell, b: Cell) -> bool {
        self.fork_on_equality(a, b)
    }
}
