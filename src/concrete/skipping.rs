//! Skips the rounds of an untimed run that differ only in some counts, as the weeks until `millis()` wraps do.
//!
//! One round is run on bytes that know for how many rounds they stay as they are.
//!
//! Invariant: a round is skipped only if it goes the way of the first, writes the same to the peripherals, looks the
//! same to the monitors, and leaves the state that the next is taken to start in.

use super::Watcher;
use super::core::{Core, Oracle, RunValue};
use crate::chip::alu::{self, AluOp};
use crate::chip::{self, Bit, Cell, Event, EventSet, Machine, Model, Operand, Pc, Program, Question, Requests, Step};
use crate::deadline::{Deadline, OutOfTime};
use crate::domain::{CELLS, Drifting, FOR_EVER, Line, Rounds, Value};
use crate::problem::{Drift, GoalId, Observed, Problem, Skip};
use std::collections::BTreeSet;

/// What stays the same from one trial of a run's next round to another.
pub struct Skipper<'s> {
    pub program: &'s Program,
    /// They have seen the state that the round starts in.
    pub monitors: Option<(&'s Problem<'s>, &'s Observed, &'s Watcher)>,
    pub deadline: &'s Deadline,
}

#[derive(Default)]
pub struct Trial {
    /// So many rounds go the same way, as long as each starts as the drift says.
    pub horizon: Rounds,
    /// The bits for which that is so for fewer rounds, and for how many. Empty if the round has been broken off.
    pub misfits: Vec<(Bit, Rounds)>,
    /// The goals whose monitors the round violates.
    pub violated: BTreeSet<GoalId>,
    pub steps: u64,
}

impl Trial {
    /// How many rounds are alike.
    pub fn rounds(&self) -> Rounds {
        self.misfits.iter().map(|&(_, rounds)| rounds).fold(self.horizon, Rounds::min)
    }
}

/// The state after some rounds, as the first of those that are to come.
fn drifted<B: RunValue, O: Oracle>(core: &Core<B, O>, drift: &Drift, rounds: Rounds) -> Vec<Drifting> {
    let byte_at = |cell: Cell| core.peek(cell).min();
    let mut cells: Vec<Drifting> = (0..CELLS).map(|index| byte_at(Cell(index as u16)).into()).collect();
    for count in &drift.counts {
        let line = Line { start: count.value(byte_at), by: count.by }.after(rounds);
        count.cells().zip(0..).for_each(|(cell, level)| cells[cell.index()] = line.byte(level));
    }
    for (&cell, &mask) in &drift.stale {
        cells[cell.index()] = Drifting::stale(byte_at(cell), mask);
    }
    cells
}

impl Skipper<'_> {
    /// Runs the next `period` steps on a copy, unless it turns out that fewer than `least` rounds go that way.
    pub fn trial<B: RunValue, O: Oracle + Clone>(
        &self,
        core: &Core<B, O>,
        (drift, period): (&Drift, u64),
        least: Rounds,
        mut after_step: impl FnMut(&mut Core<B, O>, Step),
    ) -> Result<Trial, OutOfTime> {
        let can_drift = B::IS_EXACT && core.timing.is_none();
        let horizon = if can_drift { FOR_EVER } else { 0 };
        let mut round = Round { core: core.clone(), cells: vec![0.into(); CELLS], horizon };
        drifted(core, drift, 0).into_iter().zip(0..).for_each(|(byte, index)| round.set(Cell(index), byte));
        let mut monitors = self.monitors.map(|(problem, observed, watcher)| (problem, observed, watcher.clone()));
        monitors.iter().for_each(|(problem, observed, _)| round.keep_atoms(problem, observed));
        let mut violated = BTreeSet::new();
        for steps in 0..period {
            self.deadline.poll(steps as usize)?;
            if round.horizon < least || round.core.stop().is_some() {
                return Ok(Trial { steps, ..Trial::default() });
            }
            let step = chip::step(&mut round, self.program);
            after_step(&mut round.core, step);
            if let Some((problem, observed, watcher)) = &mut monitors
                && (round.core.take_touched() || watcher.has_moved(observed, round.core.pc()))
            {
                watcher.observe(problem, observed, &mut round.core, |goal| _ = violated.insert(goal));
                round.keep_atoms(problem, observed);
            }
        }
        let mut watchers = monitors.iter().zip(&self.monitors);
        let is_back = round.pc() == core.pc() && watchers.all(|(now, before)| now.2.remembers_as(before.2));
        let horizon = if is_back { round.horizon } else { 0 };
        let mut misfits = Vec::new();
        for ((left, due), cell) in round.cells.iter().zip(drifted(core, drift, 1)).zip((0..).map(Cell)) {
            let bits = (0..8).filter(|_| *left != due || due.known().is_none());
            let fits = bits.map(|bit| (cell.bit(bit), left.follows(&due, bit)));
            misfits.extend(fits.filter(|&(_, rounds)| rounds < horizon));
        }
        Ok(Trial { horizon, misfits, violated, steps: period })
    }

    /// Makes a skip if it can be confirmed, and says whether. `after_step` is shown one round.
    pub fn follow<B: RunValue, O: Oracle + Clone>(
        &self,
        core: &mut Core<B, O>,
        skip: &Skip,
        after_step: impl FnMut(&mut Core<B, O>, Step),
    ) -> Result<bool, OutOfTime> {
        let trial = self.trial(core, (&skip.drift, skip.period), skip.times, after_step)?;
        // The round after the skipped ones has to be like them too, so that it overwrites what is stale.
        let is_confirmed = trial.rounds() > skip.times;
        if is_confirmed {
            core.skip(skip);
        }
        Ok(is_confirmed)
    }
}

impl<B: RunValue, O: Oracle> Core<B, O> {
    /// Moves the counts on, which only a [`Trial`] can justify.
    pub fn skip(&mut self, skip: &Skip) {
        let cells = drifted(self, &skip.drift, skip.times);
        for cell in skip.drift.counts.iter().flat_map(|count| count.cells()) {
            self.set(cell, cells[cell.index()].now.into());
        }
    }
}

/// The first round, with what is known of the others beside it.
struct Round<B, O> {
    core: Core<B, O>,
    cells: Vec<Drifting>,
    horizon: Rounds,
}

impl<B: RunValue, O: Oracle> Round<B, O> {
    /// Draws the horizon in until each atom is the same in all rounds.
    fn keep_atoms(&mut self, problem: &Problem, observed: &Observed) {
        let is_settled = |atom, horizon| {
            problem.atoms[atom].truth(self.core.pc(), &|cell| self.cells[cell.index()].throughout(horizon)).is_some()
        };
        let mut horizon = self.horizon;
        while horizon > 0 && !observed.atoms.iter().all(|&atom| is_settled(atom, horizon)) {
            let bits =
                observed.cells.iter().flat_map(|cell| (0..8).map(|bit| self.cells[cell.index()].lasts(1 << bit)));
            horizon = bits.filter(|&rounds| rounds < horizon).max().unwrap_or(0);
        }
        self.horizon = horizon;
    }
}

impl<B: RunValue, O: Oracle> Machine for Round<B, O> {
    type Byte = Drifting;

    fn model(&self) -> Model {
        self.core.model()
    }

    fn pc(&self) -> Pc {
        self.core.pc()
    }

    fn set_pc(&mut self, pc: Pc) {
        self.core.set_pc(pc);
    }

    fn get(&mut self, cell: Cell) -> Drifting {
        self.cells[cell.index()]
    }

    fn set(&mut self, cell: Cell, value: Drifting) {
        self.core.set(cell, value.now.into());
        self.cells[cell.index()] = if cell.is_peripheral() { self.decide(value, 0xFF).into() } else { value };
    }

    #[inline]
    fn decide(&mut self, value: Drifting, mask: u8) -> u8 {
        self.horizon = self.horizon.min(value.lasts(mask));
        value.now & mask
    }

    #[inline]
    fn resolve(&mut self, cell: Cell, mask: u8) -> u8 {
        self.decide(self.cells[cell.index()], mask)
    }

    fn input(&mut self, source: Cell, mask: u8) -> Drifting {
        self.core.input(source, mask).ternary().min().into()
    }

    fn choose(&mut self, question: Question, options: u8) -> u8 {
        self.core.choose(question, options)
    }

    fn schedule(&mut self, options: EventSet) -> Option<Event> {
        self.core.schedule(options)
    }

    fn requests(&mut self) -> Requests {
        self.core.requests()
    }

    /// A shift to the left is a sum, and as such keeps a count one.
    #[inline(never)]
    fn compute(&mut self, op: AluOp, target: Cell, operand: Operand) {
        let (op, operand) = match op {
            AluOp::Lsl => (AluOp::Add, Operand::Register(target.0 as u8)),
            AluOp::Rol => (AluOp::Adc, Operand::Register(target.0 as u8)),
            _ => (op, operand),
        };
        alu::compute_specialised(self, op, target, operand);
    }
}
