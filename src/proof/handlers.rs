//! Checks that states are closed under interrupts, and that handlers keep to their summaries.
//!
//! Invariant: a state that summaries have been admitted to covers all that any number of handlers can make of it, at any
//! moment of theirs but for transient variables. After RETI only `STATUS` may differ, by bits that shield or tidy up.

use super::check::{Checked, Checker};
use super::machine::{Licence, Rerun};
use super::memory::Content;
use super::{CHUNK_CELLS, Handler, Node, Rejection};
use crate::chip::hidden::{self, SHIELDED, SPARE, SPH_WRITTEN, SPL_WRITTEN, STATUS};
use crate::chip::registers::{I, SPH, SPL, SREG};
use crate::chip::{
    self, CELL_COUNT, Cell, Event, EventSet, Instruction, Machine, Pc, Program, RAMEND, SRAM_START, interrupts,
};
use crate::domain::Ternary;
use crate::problem::{GoalId, Observed};
use crate::sets::{SetId, Symbol};
use fixedbitset::FixedBitSet;
use std::sync::Arc;

/// The cells of the stack that are so far below an SP.
pub fn below(sp: u16, depth: u16) -> std::ops::Range<u16> {
    (sp + 1).saturating_sub(depth)..sp + 1
}

/// A summary that the proof relies on. Its reads and its writes are cut up by chunk, and each piece has the last chunk
/// of the proof that has passed its test, since the same chunk would pass again.
pub struct Reliance<'c> {
    pub handler: &'c Handler,
    pieces: [Vec<Piece<'c>>; 2],
    written: FixedBitSet,
    /// It writes something that the monitors read.
    is_seen: bool,
    /// The highest address among its reads and writes.
    highest: u16,
}

type Piece<'c> = (&'c [(Cell, SetId)], Option<u32>);
const READS: usize = 0;
const WRITES: usize = 1;

impl<'c> Reliance<'c> {
    fn new(handler: &'c Handler, observed: &Observed) -> Self {
        let cut = |cells: &'c [(Cell, SetId)]| {
            cells
                .chunk_by(|a, b| a.0.index() / CHUNK_CELLS == b.0.index() / CHUNK_CELLS)
                .map(|piece| (piece, None))
                .collect()
        };
        let is_seen = handler.writes.iter().any(|&(cell, _)| observed.mask(cell) != 0 || SPARE.contains(&cell.0));
        let highest = handler.reads.iter().chain(&handler.writes).map(|(cell, _)| cell.0).max().unwrap_or(0);
        let written = handler.writes.iter().map(|(cell, _)| cell.index()).collect();
        Self { handler, pieces: [cut(&handler.reads), cut(&handler.writes)], written, is_seen, highest }
    }

    pub fn forget_tests(&mut self) {
        self.pieces.iter_mut().flatten().for_each(|(_, passed)| *passed = None);
    }

    fn for_each(&mut self, list: usize, m: &mut Rerun, mut test: impl FnMut(&mut Rerun, Cell, SetId)) {
        for (piece, passed) in &mut self.pieces[list] {
            // Within a handler, every access is also held against its licence.
            if passed.is_none() || *passed != m.memory.source(piece[0].0) || m.licence.is_some() {
                piece.iter().for_each(|&(cell, set)| test(m, cell, set));
                *passed = m.memory.source(piece[0].0);
            }
        }
    }

    /// Whether it is good for an SP. If it is not pinned to one, a handler does the same wherever the main stack has
    /// room and is clear of its data, since it gets at its frame by the stack's instructions alone.
    fn fits(&self, sp: u16, program: &Program) -> bool {
        let Handler { reads, writes, depth, only_sp, .. } = self.handler;
        let stack = below(sp, *depth);
        let is_clear =
            || self.highest < stack.start || reads.iter().chain(writes).all(|(cell, _)| !stack.contains(&cell.0));
        only_sp.map_or_else(|| sp <= RAMEND && !program.overflows(sp, *depth) && is_clear(), |only| only == sp)
    }
}

impl<'c> Checker<'c> {
    pub fn is_interruptible(&self) -> bool {
        self.m.may_be_set(I) && self.m.hull(STATUS).min() & SHIELDED.mask() == 0
    }

    /// Joins what the handlers write into the state, and returns the other interrupts that are enabled.
    pub fn admit(&mut self, handlers: &'c [Arc<Handler>]) -> Checked<EventSet> {
        if !self.is_interruptible() {
            return Ok(EventSet::NONE);
        }
        let (sp, mut is_seen, mut summarised) = (self.sp()?, false, EventSet::NONE);
        let depth = handlers.iter().map(|handler| handler.depth).max().unwrap_or(0);
        for handler in handlers {
            let reliance = self
                .relied_on
                .entry(Arc::as_ptr(handler).addr())
                .or_insert_with(|| Reliance::new(handler, &self.observed));
            self.m.memory.ties.forget_all(|cell| reliance.written.contains(cell.index()));
            reliance.for_each(WRITES, &mut self.m, |m, cell, set| {
                m.touch(cell, Some(set));
                let joined = m.sets.join(m.memory.at(cell).set, set);
                m.memory.assume(cell, Content::unnamed(joined));
            });
            is_seen |= reliance.is_seen;
        }
        for cell in below(sp, depth).map(Cell).filter(|cell| cell.is_sram()) {
            self.m.memory.assume(cell, Content::unnamed(SetId::ALL));
            self.m.footprint.note(cell, true);
            is_seen |= self.observed.mask(cell) != 0;
        }
        self.lowest_sp = self.lowest_sp.min(sp.saturating_sub(depth));
        if is_seen {
            self.observe_returns()?;
        }
        for handler in handlers {
            self.rely_on(handler, sp)?;
            summarised |= handler.event.into();
        }
        Ok(interrupts::enabled(|cell, mask| self.m.get(cell).hull.max() & mask) & !summarised)
    }

    /// Takes one outcome of an interrupt that has no summary, whose handler has to be among the same nodes.
    pub fn cut_in(&mut self, event: Event, nodes: &[Node], successors: &[usize]) -> Checked {
        if !interrupts::raise(&mut self.m, event) {
            return Ok(());
        }
        self.require(self.m.licence.is_none() && self.is_about_monitors(), Rejection::Unsummarised)?;
        // Even an entry that fails makes a half-written SP count.
        let entered = chip::enter_handler(&mut self.m, self.problem.program, event);
        self.lowest_sp = self.lowest_sp.min(self.sp()?);
        if let Err(stop) = entered {
            return self.stop(stop);
        }
        self.has_cut_in = true;
        self.observe()?;
        self.lands_in(nodes, successors).map_err(|_| self.rejection(Rejection::Unsummarised))
    }

    /// Runs the monitors on the states after RETI, which are all in the present one, as what they remember has to be.
    fn observe_returns(&mut self) -> Checked {
        self.observe_into(|m, cell, memory| {
            let grown = m.sets.cube(m.hull(cell).join(memory));
            m.write_maybe(cell, grown);
        })?;
        let mut is_stable = true;
        self.observe_into(|m, cell, memory| is_stable &= m.hull(cell).join(memory) == m.hull(cell))?;
        self.require(is_stable, Rejection::Uncovered)
    }

    fn rely_on(&mut self, handler: &Arc<Handler>, sp: u16) -> Checked {
        let (reliance, m) = (&mut self.relied_on[&Arc::as_ptr(handler).addr()], &mut self.m);
        let mut is_good = !m.may_be_set(SPL_WRITTEN) && !m.may_be_set(SPH_WRITTEN) && reliance.fits(sp, m.program);
        reliance.for_each(READS, m, |m, cell, set| {
            m.touch(cell, None);
            is_good &= m.sets.covers(set, m.memory.at(cell).set);
        });
        if handler.only_sp.is_some() {
            self.require_pinned()?;
        }
        self.require(is_good, Rejection::Unsummarised)
    }

    pub fn require_pinned(&self) -> Checked {
        self.require(self.m.licence.as_ref().is_none_or(|licence| licence.is_pinned), Rejection::Trespass)
    }

    pub fn check_handler(&mut self, handler: &'c Handler) -> Checked {
        self.m.load_entry(handler);
        let (sp, cells) = (self.sp()?, || handler.reads.iter().chain(&handler.writes));
        let is_moved = |cell| matches!(cell, SPL | SPH | STATUS | hidden::OLD_SP_HALF);
        self.require(cells().all(|&(cell, set)| !set.is_symbol() && !is_moved(cell)), Rejection::Trespass)?;
        let is_unseen = |&cell: &Cell| cell.is_sram() && self.observed.mask(cell) == 0 && self.is_about_monitors();
        self.require(handler.transient.iter().all(is_unseen), Rejection::Trespass)?;
        let has_room = handler.only_sp.is_some() || self.m.hull(hidden::TASK_TOP.next()).max() == 0;
        self.require(has_room && Reliance::new(handler, &self.observed).fits(sp, self.m.program), Rejection::Trespass)?;
        (self.m.licence, self.lowest_sp) = (Some(Licence::new(handler, sp)), sp);
        self.for_each_outcome(|this| this.enter(handler, sp))?;
        self.check_body(&handler.body)?;
        self.require(sp - self.lowest_sp <= handler.depth, Rejection::Trespass)
    }

    fn enter(&mut self, handler: &Handler, sp: u16) -> Checked {
        if !interrupts::raise(&mut self.m, handler.event) {
            return Ok(());
        }
        self.m.uses_stack = true;
        let entered = chip::enter_handler(&mut self.m, self.problem.program, handler.event);
        self.m.uses_stack = false;
        if let Err(stop) = entered {
            // The core stops at the interrupted address, which may be any.
            let is_blind = |&(goal, is_claimed): &(GoalId, bool)| !is_claimed || !self.problem.uses_pc(goal);
            self.require(self.proof.monitors.iter().all(is_blind), Rejection::Violation)?;
            return self.stop(stop);
        }
        (0..2).for_each(|byte| self.m.assume(Cell(sp - byte), Symbol::Return(byte).into()));
        self.lowest_sp = self.lowest_sp.min(self.sp()?);
        self.arrive(&handler.body)
    }

    /// Keeps a handler above its return address, and forgets what is in the room that it has made down from `top`.
    pub fn keep_to_frame(&mut self, sp: u16, top: u16) -> Checked {
        let Some(&Licence { entry_sp, .. }) = self.m.licence.as_ref() else { return Ok(()) };
        (sp + 1..=top).map(Cell).filter(|cell| cell.is_sram()).for_each(|cell| self.m.assume(cell, SetId::ALL));
        self.require(sp + 2 <= entry_sp, Rejection::Trespass)
    }

    /// If the next instruction is the handler's RETI, tests that all is as it was or as the summary says.
    pub fn leaves_handler(&mut self) -> Checked<bool> {
        let Some(&Licence { entry_sp, .. }) = self.m.licence.as_ref() else { return Ok(false) };
        if self.m.program.at(self.m.pc) != Instruction::Reti || self.sp()? + 2 != entry_sp {
            return Ok(false);
        }
        chip::end_handler(&mut self.m, self.problem.program);
        self.m.put(I, true);
        let m @ Rerun { licence: Some(Licence { writes, owed, .. }), .. } = &self.m else { return Ok(false) };
        let is_back = |cell, symbol: Symbol| m.memory.at(cell).name == SetId::from(symbol).0;
        let is_within = |cell, set: Option<SetId>| set.is_some_and(|set| m.sets.covers(set, m.memory.at(cell).set));
        let mut core =
            (0..32).map(Cell).map(|cell| (cell, Symbol::Register(cell))).chain([(SREG, Symbol::Flags(true))]);
        let is_kept = core.all(|(cell, symbol)| is_back(cell, symbol) || is_within(cell, writes[cell.index()]))
            && owed.iter().all(|&(cell, set)| is_within(cell, set))
            && (0..2).all(|byte| is_back(Cell(entry_sp - byte), Symbol::Return(byte)));
        self.require(is_kept, Rejection::Trespass).map(|()| true)
    }

    /// If a handler has come to the reset vector, tests that the main program can take over from there.
    pub fn restarts_from_handler(&mut self) -> Checked<bool> {
        if self.m.pc != Pc::RESET || self.m.licence.is_none() {
            return Ok(false);
        }
        self.require_pinned()?;
        for cell in (0..CELL_COUNT as u16).map(Cell) {
            // Of the other cells, the handler's states say nothing unless it has read them.
            let is_kept = (0x20..SRAM_START).contains(&cell.0);
            let set = if is_kept { self.m.get(cell) } else { Ternary::UNKNOWN.into() };
            let set = self.m.sets.id_of(&set);
            self.m.assume(cell, set);
        }
        let licence = self.m.licence.take();
        let arrived = self.arrive(&self.proof.main);
        self.m.licence = licence;
        arrived.map(|()| true)
    }
}
