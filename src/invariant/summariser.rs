//! Analyses one interrupt handler apart from the code that it interrupts, and sums it up.
//!
//! Invariant: a handler starts with symbols in the registers and for its return address, so it counts as restoring one
//! only if the very symbol is back in its place. Afterwards the interrupted state is as it was.

use super::analysis::Analysis;
use super::contexts::Context;
use super::machine::{Effects, is_protocol};
use super::memory::{NO_LINK, Snapshot};
use super::run::{Abort, Run};
use super::summary::{Exit, Footprints, Summary};
use super::values::{DEEPEST_NESTING, RETURN_SYMBOL, SREG_SYMBOL, SetId, Slot};
use crate::chip::hidden::{STATUS, WINDOW_OPEN};
use crate::chip::registers::{I, SREG};
use crate::chip::{self, Cell, Event, Instruction, Machine, Pc, interrupts};
use crate::domain::{Odometer, Ternary};
use crate::problem::{GoalId, Obstacle, Problem};
use std::mem::{replace, take};

/// A handler's entry state is widened once it has had to be analysed so often.
const WIDEN_AFTER: usize = 3;
/// The analysis of one handler cannot be paused, so it has a limit.
const MOST_STEPS: u64 = 2_000_000;

/// What a run puts aside while a handler is analysed.
struct Interrupted {
    snapshot: Snapshot,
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
        let interrupted = self.suspend(Footprints::new(level, entry_sp));
        self.generalise(earlier);
        let entry = self.m.memory.save();
        let exit = self.explore(event)?;
        let m = &mut self.m;
        let footprints = m.footprints.take().expect("a handler is being analysed");
        m.memory.load(&entry);
        let reads = footprints.reads.into_iter().map(|cell| (cell, m.sets.plain(m.set_of(cell)))).collect();
        let writes = footprints.writes.into_iter().chain(exit.iter().flat_map(Exit::clobbered)).collect();
        let analyses = earlier.map_or(1, |earlier| earlier.analyses + 1);
        let mut summary = Summary { reads, writes, depth: entry_sp - self.lowest_sp, only_sp: None, analyses };
        // A fault may be one of the stack, and has cut the handler short in any case.
        if footprints.depends_on_sp || self.first_fault.is_some() || summary.overlaps_stack(entry_sp) {
            summary.only_sp = Some(entry_sp);
        }
        self.resume(interrupted);
        Ok(summary)
    }

    fn suspend(&mut self, footprints: Footprints) -> Interrupted {
        let m = &mut self.m;
        Interrupted {
            snapshot: m.memory.save(),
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
        m.memory.revise(STATUS, SetId::from(WINDOW_OPEN.mask()).into());
        let Some(earlier) = earlier else { return };
        for &(cell, old) in &earlier.reads {
            let joined = m.sets.join(old, m.set_of(cell));
            let set = if joined != old && earlier.analyses >= WIDEN_AFTER && !is_protocol(cell) {
                m.sets.widen(joined)
            } else {
                joined
            };
            m.memory.revise(cell, m.memory.slot(cell).with_set(set));
        }
    }

    /// Enters a handler in every way that its request can come about, and runs it to its returns.
    fn explore(&mut self, event: Event) -> Result<Option<Exit>, Abort> {
        let (mut analysis, last_step) = (Analysis::default(), self.steps + MOST_STEPS);
        let (pc, links) = (self.m.pc, self.m.memory.links);
        self.m.memory.journal.clear();
        loop {
            (self.m.pc, self.m.context) = (pc, Context::OUTERMOST);
            if self.enter(event)? {
                analysis.store(self, event.vector_address());
            }
            self.m.memory.undo(links);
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
        Ok(analysis.exit)
    }

    fn enter(&mut self, event: Event) -> Result<bool, Abort> {
        let (level, sp) = (self.level(), self.m.sp());
        (0..32).for_each(|number| self.m.memory.revise(Cell::r(number), SetId::symbol(level, number.into()).into()));
        self.m.memory.revise(SREG, SetId::symbol(level, SREG_SYMBOL + 1).into());
        if !interrupts::raise(&mut self.m, event) {
            return Ok(false);
        }
        self.m.uses_stack = true;
        let entered = chip::enter_handler(&mut self.m, self.problem.program, event);
        self.m.uses_stack = false;
        if let Err(stop) = entered {
            // The summary serves other addresses too, so nothing may be concluded from this one.
            let Problem { formulas, goals, atoms, .. } = self.problem;
            let uses_pc = |goal: GoalId| formulas.atoms(goals[goal].formula).any(|atom| atoms[atom].uses_pc);
            for watched in self.watched.iter_mut().filter(|watched| uses_pc(watched.goal)) {
                watched.alarm.get_or_insert_with(|| vec![event.vector_address()]);
            }
            return self.stop(stop).map(|()| false);
        }
        (0..2).for_each(|byte| {
            self.m.memory.revise(Cell(sp - byte), SetId::symbol(level, RETURN_SYMBOL + u32::from(byte)).into())
        });
        self.lowest_sp = self.lowest_sp.min(sp - 2);
        self.observe(event.vector_address());
        Ok(true)
    }

    /// Whether the instruction returns to the interrupted code.
    pub fn returns_from_handler(&mut self, instruction: Instruction) -> Result<bool, Abort> {
        let Some(&Footprints { level, entry_sp, .. }) = self.m.footprints.as_ref() else { return Ok(false) };
        if !matches!(instruction, Instruction::Ret | Instruction::Reti) || self.m.sp() + 2 != entry_sp {
            return Ok(false);
        }
        let is_intact = (0..2)
            .all(|byte| self.m.set_of(Cell(entry_sp - byte)) == SetId::symbol(level, RETURN_SYMBOL + u32::from(byte)));
        if is_intact && instruction == Instruction::Reti {
            return Ok(true);
        }
        Err(self.learn_or(Obstacle::Handler))
    }

    /// Notes which registers RETI leaves changed. What the monitors see after it, they see in the interrupted state.
    pub fn leave_handler(&mut self, exit: &mut Option<Exit>) {
        let level = self.level();
        let Exit(registers) = exit.get_or_insert(Exit([None; 33]));
        for (index, changed) in (0..).zip(registers) {
            let set = self.m.set_of(if index < 32 { Cell::r(index as u8) } else { SREG });
            let left = match index {
                32 if set.with_interrupts(false) == Some(SetId::symbol(level, SREG_SYMBOL)) => continue,
                32 => self.m.sets.cube(Ternary::new(I.mask(), !I.mask())),
                _ if set == SetId::symbol(level, index) => continue,
                _ => self.m.sets.plain(set),
            };
            *changed = Some(self.m.sets.join(changed.unwrap_or(left), left));
        }
    }

    /// Keeps a handler to its own frame, and makes the room that it takes by writing SP hold nothing in particular.
    pub fn keep_frame_private(&mut self, instruction: Instruction, sp_before: u16) -> Result<(), Abort> {
        let (Some(&Footprints { entry_sp, .. }), sp) = (self.m.footprints.as_ref(), self.m.sp()) else { return Ok(()) };
        if !matches!(instruction, Instruction::Push { .. }) && !instruction.is_call() {
            self.m.released(sp + 1..sp_before.min(entry_sp.saturating_sub(2)) + 1);
        }
        if self.m.whole_sp().is_none_or(|sp| sp + 2 > entry_sp) {
            return Err(self.stuck(Obstacle::Handler));
        }
        Ok(())
    }
}
