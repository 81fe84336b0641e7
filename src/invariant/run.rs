//! One attempt at a proof: its machine, its monitors, and what follows from each instruction.
//!
//! Invariant: when an instruction is done, the monitors have seen its state and the handlers' effects are joined in,
//! unless it is marked as unsettled.

use super::calls::Calls;
use super::contexts::{Context, Contexts};
use super::machine::{Effects, SetMachine};
use super::restarts::Restarts;
use super::reuse::Reusable;
use super::slot::Slot;
use super::summary::{Exit, Summaries};
use super::tracking::{Alarm, Tracked};
use crate::chip::hidden::{ASLEEP, SHIELDED, SPARE, STATUS, STOP};
use crate::chip::registers::{C, I, SREG, WDE};
use crate::chip::{self, Cell, Check, EventSet, Instruction, Machine, Pc, Step, Stop};
use crate::code::flow::{self, Flow};
use crate::code::liveness::Liveness;
use crate::deadline::OutOfTime;
use crate::domain::{Ternary, Value, ones};
use crate::problem::{CallPath, GoalId, Obstacle, Problem};
use crate::proof::{Handler, Handlers};
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::hash::BuildHasher;
use std::sync::{Arc, Weak};

/// A step takes as long as so many iterations of the inner loops that the deadline's polling is tuned to.
const ITERATIONS_PER_STEP: usize = 16;

/// Why a run cannot go on.
pub enum Abort {
    OutOfTime,
    /// More is tracked now, so a new run will be more precise.
    Learnt,
    Stuck(Obstacle, Alarm),
}

impl From<OutOfTime> for Abort {
    fn from(_: OutOfTime) -> Self {
        Self::OutOfTime
    }
}

/// A goal whose monitor is being run, with its memory in the spare cell of the same index.
pub struct Watched {
    pub goal: GoalId,
    pub alarm: Option<Alarm>,
}

/// Everything that the analyses of one run share.
pub struct Run<'r> {
    pub problem: &'r Problem<'r>,
    pub flow: Arc<Flow>,
    pub liveness: Arc<Liveness>,
    pub m: SetMachine<'r>,
    pub contexts: Contexts,
    /// For PC and SP, the context in which code has been cut in on by a handler that is not summarised.
    pub resumptions: FxHashMap<(Pc, u16), Context>,
    pub calls: Calls,
    pub reusable: Reusable,
    pub summaries: Summaries,
    /// Those that can interrupt the machine's state, if it can be interrupted.
    pub in_force: Handlers,
    /// All that have been made. One is kept for as long as an edge relies on it.
    pub summarised: Vec<Weak<Handler>>,
    pub watched: Vec<Watched>,
    /// The lowest that SP has been in the analysis that is under way.
    pub lowest_sp: u16,
    pub may_overflow: bool,
    /// The last step of the main program may have changed an atom that is followed.
    pub has_changed_atom: bool,
    /// The last outcome has been left for the handlers to be admitted to when it is next run from.
    pub is_unsettled: bool,
    pub restarts: Restarts,
    /// The steps that had been taken when a fault first seemed possible.
    pub first_fault: Option<u64>,
    scouts_until: Option<u64>,
    pub steps: u64,
    pub states: u64,
    /// How often a state has been stored, or joined into one.
    pub arrivals: u64,
}

impl<'r> Run<'r> {
    pub fn new(
        problem: &'r Problem<'r>,
        flow: Arc<Flow>,
        liveness: Arc<Liveness>,
        m: SetMachine<'r>,
        goals: &[GoalId],
    ) -> Self {
        Self {
            problem,
            flow,
            liveness,
            m,
            contexts: Contexts::default(),
            resumptions: FxHashMap::default(),
            calls: Calls::default(),
            reusable: Reusable::default(),
            summaries: Summaries::default(),
            in_force: Handlers::default(),
            summarised: Vec::new(),
            watched: goals.iter().map(|&goal| Watched { goal, alarm: None }).collect(),
            lowest_sp: chip::RAMEND,
            may_overflow: false,
            has_changed_atom: false,
            is_unsettled: false,
            restarts: Restarts::default(),
            first_fault: None,
            scouts_until: None,
            steps: 0,
            states: 0,
            arrivals: 0,
        }
    }

    pub fn summary_bytes(&mut self) -> usize {
        self.summarised.retain(|handler| handler.strong_count() > 0);
        let nodes: usize =
            self.summarised.iter().filter_map(Weak::upgrade).map(|handler| handler.body.nodes.len()).sum();
        (nodes + self.calls.nodes()) * super::analysis::BYTES_PER_NODE
    }

    pub fn is_meeting_point(&self, from: Pc) -> bool {
        let is_computed = matches!(
            self.m.program.at(from),
            Instruction::Ret | Instruction::Reti | Instruction::Ijmp | Instruction::Icall
        );
        // A loop's rounds are counted from one of its tests to the same again.
        let next = self.m.program.at(self.m.pc);
        let is_test = self.m.follows_atoms && (next.is_skip() || matches!(next, Instruction::Branch { .. }));
        is_test || is_computed || self.m.pc <= from || self.flow.is_join(self.m.pc)
    }

    pub fn alarm(&self, pc: Pc) -> Alarm {
        [pc].into_iter().chain(self.contexts.sites(self.m.context)).collect()
    }

    /// Gives up at the machine's address.
    pub fn stuck(&self, obstacle: impl FnOnce(CallPath) -> Obstacle) -> Abort {
        let alarm = self.alarm(self.m.pc);
        Abort::Stuck(obstacle(CallPath::new(&alarm)), alarm)
    }

    /// Starts again if there is more to track, and gives up if not.
    pub fn learn_or(&mut self, obstacle: fn(CallPath) -> Obstacle) -> Abort {
        self.m.suspect_handler();
        if self.m.tracking.learn_from_fault() { Abort::Learnt } else { self.stuck(obstacle) }
    }

    /// Runs one outcome of one instruction with all that follows from it. Returns whether the run goes on.
    pub fn execute(&mut self, exit: &mut Option<Exit>) -> Result<bool, Abort> {
        self.steps += 1;
        self.problem.deadline.poll(self.steps as usize * ITERATIONS_PER_STEP)?;
        let (program, pc) = (self.m.program, self.m.pc);
        let (instruction, was_interruptible) = (program.at(pc), self.is_interruptible());
        (self.m.effects, self.m.stalls, self.has_changed_atom) = (Effects::default(), EventSet::NONE, false);
        if self.calls.depth > 0 || self.level() > 0 {
            self.reusable.note_step(pc, self.level() > 0);
        }
        self.m.is_in_walk = self.contexts.is_in_walk(self.m.context);
        self.m.tested_flags = self.contexts.live(self.m.context, program.after(pc), &self.liveness).tested_flags();
        (self.m.lineage, self.m.is_tied) = (self.contexts.lineage(self.m.context), self.m.ties_step());
        if self.m.is_tied {
            self.m.tested_flags = if self.m.is_continued() { 0 } else { self.m.tested_flags };
        } else if matches!(instruction, Instruction::Adiw { .. }) && self.m.tracking.at(pc) == Tracked::Address {
            // A fork on the carry between its halves keeps each page with its own low bytes.
            self.m.tested_flags |= C.mask();
        }
        if self.m.hull(STATUS).min() & ASLEEP.mask() != 0 {
            return self.wake();
        }
        if self.returns_from_handler(instruction)? {
            self.leave_handler(exit);
            return Ok(false);
        }
        self.m.bits_to_split().into_iter().for_each(|(register, mask)| _ = self.m.resolve(register, mask));
        let is_reading = self.m.tracking.counts_readings && self.m.odometer.has_forked() && self.level() == 0;
        self.m.reading = is_reading.then(|| self.m.memory.register_digest(1, 0..0));
        let sp_before = self.m.footprints.as_ref().and_then(|_| self.m.whole_sp()).unwrap_or(0);
        self.m.uses_stack = instruction.uses_stack();
        let outcome = chip::run_instruction(&mut self.m, program);
        self.m.uses_stack = false;
        // Unless the sets are narrowed after it, each tied step of a word would widen its high byte by one.
        let is_loose = self.m.odometer.has_forked() || (self.m.is_tied && instruction.makes_word());
        let is_void = is_loose && self.m.tighten().is_err();
        let is_astray = self.m.tracking.heed_strays(pc, matches!(instruction, Instruction::Ijmp | Instruction::Icall));
        if self.m.tracking.progress.is_scouting()
            && self.steps
                >= *self.scouts_until.get_or_insert(self.steps + self.m.tracking.progress.scouting_steps(self.steps))
        {
            return Err(Abort::Learnt);
        }
        if is_astray || is_void {
            return Ok(false);
        }
        if self.m.effects.is_lost {
            self.m.pc = pc;
            return Err(self.learn_or(Obstacle::Imprecise));
        }
        if let Err(stop) = outcome {
            return self.stop(stop).map(|()| false);
        }
        if self.m.effects.changed_stack {
            self.follow_stack(pc, instruction, sp_before)?;
        }
        self.m.effects.changed_observed |= self.m.observed.class(pc) != self.m.observed.class(self.m.pc);
        self.m.effects.changed_shared |= !was_interruptible;
        // The outcomes of a poll are many and mostly merge, so handlers are admitted to what they merge into.
        let Effects { changed_shared, changed_stack, changed_observed, .. } = self.m.effects;
        let is_poll = changed_shared && was_interruptible && !changed_stack && self.m.odometer.has_forked();
        if is_poll && !changed_observed && self.level() == 0 {
            self.is_unsettled = true;
            return Ok(true);
        }
        let stalls = self.m.stalls;
        self.settle(pc)?;
        self.m.stalls = stalls;
        Ok(!self.restarts_from_handler())
    }

    /// Lets the monitors and the handlers see what has changed.
    pub fn settle(&mut self, pc: Pc) -> Result<(), Abort> {
        self.restarts.has_watchdog |= self.m.hull(WDE.cell).max() & WDE.mask() != 0 && !self.m.model().hopes.is_fed;
        if self.m.effects.changed_observed {
            self.observe(pc);
        }
        if self.is_interruptible() { self.admit_handlers(pc) } else { Ok(()) }
    }

    pub fn is_interruptible(&self) -> bool {
        self.m.hull(SREG).max() & I.mask() != 0 && self.m.hull(STATUS).min() & SHIELDED.mask() == 0
    }

    fn follow_stack(&mut self, pc: Pc, instruction: Instruction, sp_before: u16) -> Result<(), Abort> {
        let sp = self.m.whole_sp().ok_or_else(|| self.learn_or(Obstacle::Imprecise))?;
        self.lowest_sp = self.lowest_sp.min(sp);
        self.m.context = self.contexts.unwind(self.m.context, sp);
        if !self.unsummarised().is_empty() {
            self.follow_switch(instruction, sp);
        }
        if flow::calls_function(self.m.program, pc) {
            let sites = [pc, self.m.program.after(pc)];
            let is_in_walk = self.m.tracking.walks_memory(pc) || self.m.tracking.splits_argument(self.m.pc);
            self.m.context = self.contexts.enter(self.m.context, sites, sp, &self.flow, &self.liveness, is_in_walk);
        }
        self.keep_frame_private(instruction, [sp_before, sp])
    }

    /// An interrupt that wakes the core has already been joined in, so what is left is to sleep on or to go on.
    fn wake(&mut self) -> Result<bool, Abort> {
        let program = self.problem.program;
        if !program.rules.exposed.is_empty() && self.m.odometer.pick(2) == 1 {
            chip::expose(&mut self.m, program);
            return self.settle(self.m.pc).map(|()| true);
        }
        if !self.m.test(I) {
            // The chip's own step says whether the model knows what a request would do now.
            let is_stopped = chip::step(&mut self.m, program) == Step::Stopped;
            let stop = Stop::from_code(self.m.hull(STOP).min()).filter(|_| is_stopped);
            return stop.map_or(Ok(()), |stop| self.stop(stop)).map(|()| false);
        }
        self.m.put(ASLEEP, false);
        self.settle(self.m.pc).map(|()| true)
    }

    pub fn stop(&mut self, stop: Stop) -> Result<(), Abort> {
        if let Instruction::Ld { pointer, .. } | Instruction::St { pointer, .. } = self.m.program.at(self.m.pc) {
            for half in [pointer.low(), pointer.low().next()] {
                self.m.tracking.note_stray(self.m.pc, self.m.tag(half));
            }
        }
        if self.m.tracking.learn_from_fault() {
            return Err(Abort::Learnt);
        }
        if let Stop::Unmodelled(feature) = stop {
            return Err(self.stuck(|path| Obstacle::Unmodelled(feature, path.pc())));
        }
        self.m.suspect_handler();
        self.may_overflow |= stop == Check::StackOverflow.into();
        self.first_fault.get_or_insert(self.steps);
        chip::halt(&mut self.m, stop);
        self.observe(self.m.pc);
        Ok(())
    }

    /// Runs the monitors on the machine's state, which the instruction at `from` has led to.
    pub fn observe(&mut self, from: Pc) {
        self.run_monitors(from, |_, after| after);
    }

    /// The same, but what the monitors remember only grows, so that a loop around this comes to an end.
    pub fn observe_again(&mut self, from: Pc) {
        self.run_monitors(from, Ternary::join);
    }

    fn run_monitors(&mut self, from: Pc, remember: fn(Ternary, Ternary) -> Ternary) {
        if self.m.follows_atoms {
            (self.m.effects.changed_observed, self.has_changed_atom) = (false, self.level() == 0);
            return;
        }
        for index in 0..self.m.observed.cells.len() {
            self.m.get(self.m.observed.cells[index]);
        }
        for (index, cell) in (0..self.watched.len()).zip(SPARE.map(Cell)) {
            let Some(safety) = &self.problem.goals[self.watched[index].goal].safety else { continue };
            let (m, before) = (&self.m, self.m.hull(cell));
            let members = |cell| m.sets.members(m.set_of(cell));
            let truth = |atom| self.problem.atoms[atom].truth_in(m.pc, |cell| m.hull(cell), members);
            let mut memory = before;
            if safety.monitor.observe(&mut memory, truth) != 0.into() && self.watched[index].alarm.is_none() {
                self.watched[index].alarm = Some(self.alarm(from));
                self.m.suspect_handler();
            }
            self.m.note_read(cell);
            let memory = remember(before, memory);
            let set = self.m.sets.cube(memory);
            if memory != before {
                self.m.write(cell, Slot::new(set, true, 0));
            } else if memory.unknown() != 0 {
                self.m.note_access(cell, Some(set));
            }
        }
        self.m.effects.changed_observed = false;
    }

    /// A digest of what the atoms are, and of the single bits that they name.
    pub fn look(&self) -> u64 {
        let m = &self.m;
        let truths = m.observed.atoms.iter().map(|&atom| {
            self.problem.atoms[atom].truth_in(m.pc, |cell| m.hull(cell), |cell| m.sets.members(m.set_of(cell)))
        });
        let bits = m.observed.cells.iter().filter(|&&cell| m.observed.mask(cell) != 0xFF);
        let looks = truths.chain(bits.map(|&cell| m.hull(cell).masked(m.observed.mask(cell))));
        looks.fold(0, |digest, look| FxBuildHasher.hash_one((digest, look)))
    }

    /// Forgets the registers and flags that are dead, and returns the flags that keep the state apart.
    pub fn forget_dead(&mut self) -> Ternary {
        let (live, m) = (self.contexts.live(self.m.context, self.m.pc, &self.liveness), &mut self.m);
        for register in ones(live.dead_registers().into()).map(|number| Cell::r(number as u8)) {
            if !m.set_of(register).is_symbol() && m.observed.mask(register) == 0 {
                m.memory.overwrite(register, Slot::UNKNOWN);
            }
        }
        // A handler that is followed step by step saves the flags of what it has cut in on, and gives them back.
        let may_be_borrowed = m.tracking.follows_handlers() && m.hull(SREG).max() & I.mask() == 0;
        let kept = if may_be_borrowed { 0xFF } else { live.tested_flags() | I.mask() };
        if !m.set_of(SREG).is_symbol() {
            let flags = m.sets.cube(m.hull(SREG).forgetting(!kept & !m.observed.mask(SREG)));
            m.memory.revise(SREG, flags.into());
        }
        m.hull(SREG).masked(kept)
    }
}
