//! Checks a proof by induction on runs: each start lies in a node, and each step from a node leads into one.
//!
//! Invariant: every step is judged by itself, before any join. The monitors skip only a step that writes nothing that
//! they can see, since they cannot tell the same look twice from once.

use super::handlers::Reliance;
use super::machine::Rerun;
use super::memory::Content;
use super::walk::Onlooker;
use super::{Body, Call, Hint, Node, Proof};
use crate::chip::hidden::{ASLEEP, SPARE, STOP};
use crate::chip::registers::{I, WDE};
use crate::chip::{self, CELL_COUNT, Cell, Check, Machine, Pc, RAMEND, Step, Stop};
use crate::deadline::OutOfTime;
use crate::domain::Ternary;
use crate::problem::{Observed, Problem};
use crate::sets::{Arithmetic, Sets};
use crate::ties::Ties;
use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

/// What is wrong with a proof.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// A state that a run can have lies in none of the nodes that are named for it.
    Uncovered,
    /// An edge has no steps, or forks before its last.
    MalformedEdge,
    MalformedTies,
    /// A monitor that is claimed to be safe may be violated.
    Violation,
    Unmodelled,
    UnknownStackPointer,
    /// An interrupt can come, and no summary is good for the state.
    Unsummarised,
    /// A handler does more than its summary says.
    Trespass,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    OutOfTime,
    Rejected(Rejection, Pc),
}

pub(super) type Checked<T = ()> = Result<T, Failure>;

pub(super) struct Checker<'c> {
    pub problem: &'c Problem<'c>,
    pub proof: &'c Proof,
    pub observed: Observed,
    pub m: Rerun<'c>,
    /// The summaries that have been relied on, by their addresses.
    pub relied_on: IndexMap<usize, Reliance<'c>, FxBuildHasher>,
    pub called: IndexMap<usize, &'c Call, FxBuildHasher>,
    pub lowest_sp: u16,
    /// A handler has been followed without a summary.
    pub has_cut_in: bool,
    pub may_overflow: bool,
    pub has_watchdog: bool,
    steps: usize,
}

impl<'c> Checker<'c> {
    pub fn new(problem: &'c Problem<'c>, proof: &'c Proof, sets: &'c mut Sets, arithmetic: &'c mut Arithmetic) -> Self {
        Self {
            problem,
            proof,
            observed: Observed::new(problem, proof.monitors.iter().map(|&(goal, _)| goal)),
            m: Rerun::new(problem.program, proof, sets, arithmetic),
            relied_on: IndexMap::default(),
            called: IndexMap::default(),
            lowest_sp: RAMEND,
            has_cut_in: false,
            may_overflow: false,
            has_watchdog: false,
            steps: 0,
        }
    }

    pub fn check_power_on(&mut self) -> Checked {
        self.require(self.proof.monitors.len() <= SPARE.len(), Rejection::Violation)?;
        let problem = self.problem;
        self.fill(|cell| problem.first_value(cell));
        self.m.pc = problem.first_pc();
        self.observe()?;
        self.lands_in(&self.proof.main.nodes, &self.proof.main.entries[..self.proof.main.entries.len().min(1)])
    }

    pub fn check_watchdog_reset(&mut self) -> Checked {
        self.m.licence = None;
        self.fill(|cell| Ternary::new(0, !cell.register().map_or(0, |register| register.reserved)));
        self.for_each_outcome(|this| {
            chip::watchdog_reset(&mut this.m, this.problem.program);
            this.arrive(&this.proof.main)
        })
    }

    pub fn rejection(&self, why: Rejection) -> Failure {
        Failure::Rejected(why, self.m.pc)
    }

    pub fn require(&self, condition: bool, otherwise: Rejection) -> Checked {
        if condition { Ok(()) } else { Err(self.rejection(otherwise)) }
    }

    pub fn sp(&self) -> Checked<u16> {
        self.m.sp().ok_or(self.rejection(Rejection::UnknownStackPointer))
    }

    /// If not, the proof is for `temporal`, which needs every step and every value that handlers write.
    pub fn is_about_monitors(&self) -> bool {
        !self.proof.monitors.is_empty()
    }

    fn fill(&mut self, value: impl Fn(Cell) -> Ternary) {
        self.m.memory.ties = Ties::default();
        for cell in (0..CELL_COUNT as u16).map(Cell) {
            self.m.memory.replace(cell, Content::unnamed(self.m.sets.cube(value(cell))), true);
        }
    }

    pub fn for_each_outcome(&mut self, mut run: impl FnMut(&mut Self) -> Checked) -> Checked {
        let (pc, kept, ties) = (self.m.pc, self.m.memory.journal.len(), self.m.memory.ties.clone());
        loop {
            run(self)?;
            self.require(!self.m.trespass, Rejection::Trespass)?;
            self.m.memory.undo(kept);
            (self.m.pc, self.m.memory.ties) = (pc, ties.clone());
            if !self.m.odometer.advance() {
                return Ok(());
            }
        }
    }

    /// Tests a state in which the main program or a handler starts.
    pub fn arrive(&mut self, body: &Body) -> Checked {
        self.observe()?;
        self.lands_in(&body.nodes, &body.entries)
    }

    pub fn lands_in(&mut self, nodes: &[Node], candidates: &[usize]) -> Checked {
        if self.m.tighten().is_err() {
            return Ok(());
        }
        let mut candidates = candidates.iter().filter_map(|&index| nodes.get(index));
        self.require(candidates.any(|node| self.m.lies_in(node)), Rejection::Uncovered)
    }

    pub fn check_body(&mut self, body: &'c Body) -> Checked {
        body.nodes.iter().try_for_each(|node| self.check_node(&body.nodes, node, None))
    }

    pub fn check_node(
        &mut self,
        nodes: &[Node],
        Node { pc, state, ties, edge }: &'c Node,
        mut onlooker: Option<Onlooker>,
    ) -> Checked {
        self.m.memory.load(state);
        (self.m.pc, self.m.memory.ties) = (*pc, ties.clone());
        self.require(!edge.steps.is_empty(), Rejection::MalformedEdge)?;
        let mut handlers = &[][..];
        for (number, hint) in (1..).zip(&edge.steps) {
            if (number == 1 || hint.is_tied) && !self.m.memory.ties.is_empty() {
                self.require(self.m.memory.ties.is_well_formed(), Rejection::MalformedTies)?;
                // The solver can take as long as thousands of plain steps.
                self.problem.deadline.check().map_err(|OutOfTime| Failure::OutOfTime)?;
            }
            handlers = hint.handlers.as_deref().map_or(handlers, Vec::as_slice);
            for event in self.admit(handlers)?.iter() {
                self.for_each_outcome(|this| this.cut_in(event, nodes, &edge.successors))?;
            }
            if let Some(onlooker) = onlooker.as_mut().filter(|_| self.m.hull(ASLEEP.cell).min() & ASLEEP.mask() == 0) {
                onlooker(&self.m, if self.is_interruptible() { handlers } else { &[] });
            }
            self.has_watchdog |= self.m.may_be_set(WDE) && !self.m.model().hopes.is_fed;
            self.m.memory.journal.clear();
            self.m.hint = Hint { handlers: None, ..*hint };
            if number < edge.steps.len() {
                let goes_on = self.step()?;
                self.require(goes_on && !self.m.odometer.has_forked(), Rejection::MalformedEdge)?;
            } else {
                self.for_each_outcome(|this| {
                    hint.split_bits().for_each(|(cell, mask)| _ = this.m.resolve(cell, mask));
                    let goes_on = if let Some(leap) = &edge.leap { this.leap(leap)? } else { this.step()? };
                    if goes_on { this.lands_in(nodes, &edge.successors) } else { Ok(()) }
                })?;
            }
        }
        Ok(())
    }

    /// Takes one outcome of one step, and returns whether the run goes on in this body.
    fn step(&mut self) -> Checked<bool> {
        self.steps += 1;
        self.problem.deadline.poll(self.steps).map_err(|OutOfTime| Failure::OutOfTime)?;
        let (program, from, sp_before) = (self.m.program, self.m.pc, self.sp()?);
        let outcome = if !self.m.test(ASLEEP) {
            if self.leaves_handler()? {
                return Ok(false);
            }
            self.m.uses_stack = program.at(from).uses_stack();
            chip::run_instruction(&mut self.m, program)
        } else if !program.rules.exposed.is_empty() && self.m.odometer.pick(2) == 1 {
            chip::expose(&mut self.m, program);
            Ok(())
        } else if self.m.test(I) {
            // What the handler that wakes the core has done is in the state already.
            self.m.put(ASLEEP, false);
            Ok(())
        } else if chip::step(&mut self.m, program) == Step::Stopped {
            Stop::from_code(self.m.hull(STOP).min()).map_or(Ok(()), Err)
        } else {
            // It sleeps on, or the watchdog resets it.
            return Ok(false);
        };
        let used_stack = std::mem::take(&mut self.m.uses_stack);
        let is_loose = self.m.odometer.has_forked() || (self.m.hint.is_tied && program.at(from).makes_word());
        if is_loose && self.m.tighten().is_err() {
            return Ok(false);
        }
        if let Err(stop) = outcome {
            return self.stop(stop).map(|()| false);
        }
        let sp = self.sp()?;
        self.lowest_sp = self.lowest_sp.min(sp);
        self.keep_to_frame(sp, if used_stack { sp } else { sp_before })?;
        if self.observed.class(from) != self.observed.class(self.m.pc) || self.has_written_observed() {
            self.observe()?;
        }
        Ok(!self.restarts_from_handler()?)
    }

    fn has_written_observed(&self) -> bool {
        let memory = &self.m.memory;
        let mut writes = memory.journal.iter().filter(|change| change.is_write && self.observed.mask(change.cell) != 0);
        writes.any(|change| change.old.set.single().is_none() || change.old.set != memory.at(change.cell).set)
    }

    pub fn stop(&mut self, stop: Stop) -> Checked {
        self.require(matches!(stop, Stop::Fault(_)), Rejection::Unmodelled)?;
        // With another SP there might be no fault, and more to check.
        self.require_pinned()?;
        self.may_overflow |= stop == Check::StackOverflow.into();
        chip::halt(&mut self.m, stop);
        self.observe_into(|_, _, _| {})
    }

    /// Runs the monitors on the present state.
    pub fn observe(&mut self) -> Checked {
        self.observe_into(|m, cell, memory| m.set(cell, memory.into()))
    }

    /// The same, with `remember` for each memory that may have changed.
    pub fn observe_into(&mut self, mut remember: impl FnMut(&mut Rerun, Cell, Ternary)) -> Checked {
        self.observed.cells.iter().for_each(|&cell| self.m.touch(cell, None));
        for (&(goal, is_claimed), cell) in self.proof.monitors.iter().zip(SPARE.map(Cell)) {
            let Some(safety) = &self.problem.goals[goal].safety else {
                return self.require(false, Rejection::Violation);
            };
            let (before, m) = (self.m.get(cell).hull, &self.m);
            let mut memory = before;
            let truth = |atom| self.problem.atoms[atom].truth_in(m.pc, |cell| m.hull(cell), |cell| m.members(cell));
            let is_safe = safety.monitor.observe(&mut memory, truth) == 0.into();
            self.require(is_safe || !is_claimed, Rejection::Violation)?;
            if memory != before || memory.unknown() != 0 {
                remember(&mut self.m, cell, memory);
            }
        }
        Ok(())
    }
}
