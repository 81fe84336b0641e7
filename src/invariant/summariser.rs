//! Analyses one interrupt handler apart from the code that it interrupts, and sums it up.
//!
//! Invariant: a handler starts with symbols in the registers and for its return address, so it counts as restoring one
//! only if the very symbol is back in its place. Afterwards the interrupted state is as it was.

use super::analysis::Analysis;
use super::contexts::Context;
use super::machine::{Effects, is_protocol};
use super::run::{Abort, Run};
use super::slot::Slot;
use super::summary::{Exit, Footprints, Summary};
use super::tracking::TOGGLE;
use crate::chip::hidden::{ANY_INTERRUPTED_STATUS, STATUS, TASK_TOP};
use crate::chip::registers::{I, SREG};
use crate::chip::{self, CELL_COUNT, Cell, Event, Instruction, Machine, Pc, interrupts};
use crate::domain::{Odometer, Ternary};
use crate::problem::Obstacle;
use crate::proof::{Handler, Handlers, NO_LINK, State};
use crate::sets::{SetId, Symbol};
use crate::ties::Ties;
use std::mem::{replace, take};
use std::sync::Arc;

/// How many handlers may interrupt one another.
const DEEPEST_NESTING: usize = 32;
const SUMMARIES_PER_WEIGHING: usize = 32;
/// A handler's entry state is widened once it has had to be analysed so often.
const WIDEN_AFTER: usize = 3;
/// What the main program has computed may be a pin or a length, and is not widened while it has so few values.
const FEW_CHOICES: usize = 16;
/// The analysis of one handler cannot be paused, so it has a limit.
const MOST_STEPS: u64 = 2_000_000;

/// What a run puts aside while a handler is analysed.
struct Interrupted {
    snapshot: State,
    ties: Ties,
    is_tied: bool,
    in_force: Handlers,
    has_split_pointer: bool,
    tested_flags: u8,
    journal: Vec<(Cell, Slot)>,
    odometer: Odometer,
    footprints: Option<Footprints>,
    pc: Pc,
    context: Context,
    effects: Effects,
    is_straight: bool,
    lowest_sp: u16,
    first_fault: Option<u64>,
}

impl Run<'_> {
    /// Analyses a handler from the present state joined with what an earlier summary covered, and restores the state.
    pub fn summarise(&mut self, event: Event, earlier: Option<&Summary>) -> Result<Summary, Abort> {
        let (level, entry_sp) = (self.level() + 1, self.m.sp());
        if level > DEEPEST_NESTING {
            return Err(self.stuck(Obstacle::Handler));
        }
        // A whole nest is analysed without a pause, and has a summary for each set of its handlers.
        let is_due = level > 1 && self.summarised.len() % SUMMARIES_PER_WEIGHING == SUMMARIES_PER_WEIGHING - 1;
        if is_due && self.summary_bytes() + self.m.bytes() > self.problem.max_bytes / 8 {
            return Err(Abort::Stuck(Obstacle::Memory, Vec::new()));
        }
        let interrupted = self.suspend(Footprints::new(event, level, self.nest(), entry_sp));
        self.generalise(earlier);
        let analyses = earlier.map_or(1, |earlier| earlier.analyses + 1);
        if let Some(inherited) = self.inherit_handler(event).filter(|_| level == 1) {
            self.resume(interrupted);
            return Ok(Summary { analyses, ..inherited });
        }
        let (entry, is_on_task) = (self.m.memory.save(), self.m.hull(TASK_TOP.next()).max() != 0);
        let analysis = self.explore(event)?;
        let mut footprints = self.m.footprints.take().expect("a handler is being analysed");
        let transient =
            analysis.exit.as_ref().map_or_else(Vec::new, |exit| self.drop_passing_values(&mut footprints, exit));
        let m = &mut self.m;
        m.memory.load(&entry);
        let reads = footprints.reads.into_iter().map(|cell| (cell, m.sets.plain(m.set_of(cell)))).collect();
        let writes = footprints.writes.into_iter().chain(analysis.exit.iter().flat_map(Exit::clobbered)).collect();
        let (depth, body) = (entry_sp - self.lowest_sp, analysis.into_body());
        let mut handler = Handler { event, reads, writes, transient, depth, only_sp: None, entry, body };
        [&mut handler.reads, &mut handler.writes].into_iter().for_each(|cells| cells.sort_by_key(|&(cell, _)| cell));
        // A fault may be one of the stack, and has cut the handler short in any case.
        if footprints.depends_on_sp || is_on_task || self.first_fault.is_some() || handler.overlaps_stack(entry_sp) {
            handler.only_sp = Some(entry_sp);
        }
        self.resume(interrupted);
        let handler = Arc::new(handler);
        self.summarised.push(Arc::downgrade(&handler));
        let summary = Summary { handler, analyses };
        self.bequeath_handler(&summary);
        Ok(summary)
    }

    /// Narrows the writes to what is left on return, where nobody can see the rest. An index that is advanced and then
    /// wrapped would otherwise creep past its end. Returns the variables that this concerns.
    fn drop_passing_values(&mut self, footprints: &mut Footprints, exit: &Exit) -> Vec<Cell> {
        let (m, mut transient) = (&mut self.m, Vec::new());
        m.memory.load(&exit.memory);
        for (&cell, written) in &mut footprints.writes {
            let (left, is_unseen) = (m.sets.plain(m.set_of(cell)), m.observed.mask(cell) == 0 && !m.follows_atoms);
            if cell.is_sram() && is_unseen && left != *written && m.sets.covers(*written, left) {
                *written = left;
                transient.push(cell);
            }
        }
        transient
    }

    fn suspend(&mut self, footprints: Footprints) -> Interrupted {
        let m = &mut self.m;
        Interrupted {
            snapshot: m.memory.save(),
            ties: take(&mut m.memory.ties),
            is_tied: take(&mut m.is_tied),
            in_force: self.in_force.clone(),
            has_split_pointer: m.has_split_pointer,
            tested_flags: m.tested_flags,
            journal: take(&mut m.memory.journal),
            odometer: take(&mut m.odometer),
            pc: m.pc,
            context: m.context,
            effects: m.effects,
            is_straight: take(&mut m.is_straight),
            lowest_sp: replace(&mut self.lowest_sp, footprints.entry_sp),
            first_fault: self.first_fault.take(),
            footprints: m.footprints.replace(footprints),
        }
    }

    fn resume(&mut self, interrupted: Interrupted) {
        let m = &mut self.m;
        m.memory.load(&interrupted.snapshot);
        Interrupted {
            ties: m.memory.ties,
            is_tied: m.is_tied,
            in_force: self.in_force,
            has_split_pointer: m.has_split_pointer,
            tested_flags: m.tested_flags,
            journal: m.memory.journal,
            odometer: m.odometer,
            footprints: m.footprints,
            pc: m.pc,
            context: m.context,
            effects: m.effects,
            is_straight: m.is_straight,
            lowest_sp: self.lowest_sp,
            ..
        } = interrupted;
        self.first_fault = interrupted.first_fault.or(self.first_fault);
    }

    /// Makes the state one that the handler can be analysed from for many interrupted states at once.
    fn generalise(&mut self, earlier: Option<&Summary>) {
        let m = &mut self.m;
        m.memory.links.fill(NO_LINK);
        m.memory.revise(STATUS, SetId::from(ANY_INTERRUPTED_STATUS).into());
        if self.calls.depth > 0 || m.footprints.as_ref().is_some_and(|footprints| footprints.level > 1) {
            // The symbols are about to stand for what this handler is entered with.
            m.forget_symbols(0..CELL_COUNT as u16);
        }
        let Some(earlier) = earlier else { return };
        for &(cell, old) in &earlier.handler.reads {
            let joined = m.sets.join(old, m.set_of(cell));
            let is_choice = m.sets.members(joined).count() <= if m.tag(cell) != 0 { FEW_CHOICES } else { TOGGLE };
            let set = if joined != old && earlier.analyses >= WIDEN_AFTER && !is_protocol(cell) && !is_choice {
                m.sets.widen(joined)
            } else {
                joined
            };
            m.memory.revise(cell, m.memory.slot(cell).with_set(set));
        }
    }

    /// Enters a handler in every way that its request can come about, and runs it to its returns.
    fn explore(&mut self, event: Event) -> Result<Analysis, Abort> {
        let (mut analysis, last_step) = (Analysis::default(), self.steps + MOST_STEPS);
        let (pc, mark) = (self.m.pc, self.m.memory.mark());
        self.m.memory.journal.clear();
        loop {
            (self.m.pc, self.m.context) = (pc, Context::OUTERMOST);
            if self.enter(event)? {
                analysis.store_entry(self);
            }
            self.m.memory.undo(&mark);
            if !self.m.odometer.advance() {
                break;
            }
        }
        while !analysis.is_finished() {
            analysis.advance(self)?;
            if self.steps > last_step || analysis.bytes() > self.problem.max_bytes / 8 {
                let handler = self.m.program.handler(event);
                return Err(Abort::Stuck(Obstacle::Explosion(handler, None), vec![handler]));
            }
        }
        Ok(analysis)
    }

    fn assume(&mut self, cell: Cell, symbol: Symbol) {
        self.m.memory.revise(cell, SetId::from(symbol).into());
    }

    fn enter(&mut self, event: Event) -> Result<bool, Abort> {
        let sp = self.m.sp();
        (0..32).map(Cell).for_each(|register| self.assume(register, Symbol::Register(register)));
        self.assume(SREG, Symbol::Flags(true));
        if !interrupts::raise(&mut self.m, event) {
            return Ok(false);
        }
        self.m.uses_stack = true;
        let entered = chip::enter_handler(&mut self.m, self.problem.program, event);
        self.m.uses_stack = false;
        if let Err(stop) = entered {
            // The summary serves other addresses too, so nothing may be concluded from this one.
            for watched in self.watched.iter_mut().filter(|watched| self.problem.uses_pc(watched.goal)) {
                watched.alarm.get_or_insert_with(|| vec![event.vector_address()]);
            }
            return self.stop(stop).map(|()| false);
        }
        (0..2).for_each(|byte| self.assume(Cell(sp - byte), Symbol::Return(byte)));
        self.lowest_sp = self.lowest_sp.min(sp - 2);
        self.observe(event.vector_address());
        Ok(true)
    }

    /// Whether the instruction returns to the interrupted code.
    pub fn returns_from_handler(&mut self, instruction: Instruction) -> Result<bool, Abort> {
        let Some(&Footprints { entry_sp, .. }) = self.m.footprints.as_ref() else { return Ok(false) };
        if !matches!(instruction, Instruction::Ret | Instruction::Reti) || self.m.sp() + 2 != entry_sp {
            return Ok(false);
        }
        let is_intact = (0..2).all(|byte| self.m.set_of(Cell(entry_sp - byte)) == Symbol::Return(byte).into());
        if is_intact && instruction == Instruction::Reti {
            return Ok(true);
        }
        Err(self.learn_or(Obstacle::Handler))
    }

    /// Notes which registers RETI leaves changed. What the monitors see after it, they see in the interrupted state.
    pub fn leave_handler(&mut self, exit: &mut Option<Exit>) {
        chip::end_handler(&mut self.m, self.problem.program);
        let (state, sets) = (self.m.memory.save(), &mut self.m.sets);
        let Exit { registers, memory } =
            exit.get_or_insert_with(|| Exit { registers: [None; 33], memory: state.clone() });
        self.m.memory.join(memory, &state, |_| None, |_, old, new| old.with_set(sets.join(old.set(), new.set())));
        for (cell, changed) in (0..32).map(Cell).chain([SREG]).zip(registers) {
            let left = match (cell, self.m.set_of(cell)) {
                (SREG, set) if set.is_flags() => continue,
                (SREG, _) => self.m.sets.cube(Ternary::new(I.mask(), !I.mask())),
                (_, set) if set == Symbol::Register(cell).into() => continue,
                (_, set) => self.m.sets.plain(set),
            };
            *changed = Some(self.m.sets.join(changed.unwrap_or(left), left));
        }
    }

    /// Keeps a handler to its own frame, and makes the room that it takes by writing SP hold nothing in particular.
    pub fn keep_frame_private(&mut self, instruction: Instruction, [before, sp]: [u16; 2]) -> Result<(), Abort> {
        let Some(&Footprints { entry_sp, .. }) = self.m.footprints.as_ref() else { return Ok(()) };
        if !instruction.uses_stack() {
            self.m.released(sp + 1..before + 1);
        }
        if sp + 2 > entry_sp || (self.m.effects.changed_task && !self.m.follows_atoms) {
            Err(self.stuck(Obstacle::Handler))
        } else {
            Ok(())
        }
    }
}
