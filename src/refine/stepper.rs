//! Expands one abstract state: runs its step once for each combination of answers.
//!
//! Invariant: a run goes on after its first step only through steps that have one successor and change no atom, and
//! only if no formula counts steps. Such a stretch can be left out without any formula noticing.

use super::automaton::{Footprint, State};
use super::precision::{Precision, footprint};
use super::runner::{Cue, Runner, Turn};
use super::workspace::Workspace;
use crate::chip::hidden::STOP;
use crate::chip::{Cell, Instruction, Pc, Step, Stop};
use crate::domain::{NodeStore, Value};
use crate::logic::Marks;
use crate::problem::{Observed, Problem};
use std::ops::Range;

/// A stretch ends after so many steps even in a counted loop, so that no one edge takes long.
const LONGEST_STRETCH: u32 = 1 << 16;
/// The longest body of a loop that is taken for a busy wait.
const LONGEST_WAIT_BODY: usize = 8;

/// What all steppers of an automaton share.
#[derive(Clone, Copy)]
pub struct Context<'c> {
    pub problem: &'c Problem<'c>,
    pub precision: &'c Precision,
    pub observed: &'c Observed,
    pub store: &'c NodeStore,
    pub stretches: bool,
}

/// One run from a state to a successor.
pub struct Leaf {
    pub target: State,
    pub marks: Marks,
    turns: Range<usize>,
    pub steps: u32,
    pub cues: Vec<Cue>,
}

pub struct Stepper<'s> {
    context: Context<'s>,
    runner: Runner<'s, &'s mut Workspace>,
    pub leaves: Vec<Leaf>,
    turns: Vec<Turn>,
    pub footprint: Footprint,
    /// Whether the state's successors could not be told. The last leaf then shows why.
    pub is_open: bool,
    /// The steps taken so far, for all states.
    pub steps: u64,
    /// The additions that have been made and their results, if the caller has asked for them by making it `Some`.
    pub sums: Option<Vec<(Pc, u8)>>,
}

pub fn pc_of(state: &State) -> Pc {
    Pc::new(state[0] as u16)
}

impl<'s> Stepper<'s> {
    pub fn new(context: Context<'s>, workspace: &'s mut Workspace) -> Self {
        let runner = Runner::new(workspace, context.problem.program, context.precision, context.observed);
        Self {
            context,
            runner,
            leaves: Vec::new(),
            turns: Vec::new(),
            footprint: 0,
            is_open: false,
            steps: 0,
            sums: None,
        }
    }

    pub fn collect_cues(&mut self) {
        self.runner.cues = Some(Vec::new());
    }

    pub fn turns(&self, leaf: &Leaf) -> &[Turn] {
        &self.turns[leaf.turns.clone()]
    }

    pub fn has_forked(&self) -> bool {
        self.turns.iter().any(|turn| turn.is_fork)
    }

    /// The cells of a stored state.
    pub fn load(&mut self, state: &State) -> &Workspace {
        self.runner.cells.load(self.context.store, state);
        self.runner.cells
    }

    /// Fills `leaves` with the runs from a state.
    pub fn expand(&mut self, state: &State) {
        self.leaves.clear();
        self.turns.clear();
        self.footprint = footprint(pc_of(state));
        self.is_open = matches!(Stop::from_code(self.load(state).get(STOP).min()), Some(Stop::Unmodelled(_)));
        while !self.is_open {
            self.run(state);
            if self.is_open || !self.runner.odometer.advance() {
                break;
            }
            self.load(state);
        }
        self.runner.odometer.clear();
    }

    fn run(&mut self, state: &State) {
        let runner = &mut self.runner;
        (runner.pc, runner.outcomes, runner.marks) = (pc_of(state), 1, Marks::default());
        runner.turns.clear();
        runner.is_first_step = true;
        let step = runner.step();
        runner.is_first_step = false;
        self.is_open = runner.is_too_vague();
        let turns = self.turns.len()..self.turns.len() + runner.turns.len();
        self.turns.extend(&runner.turns);
        self.note_sum(pc_of(state), step);
        let steps = if self.context.stretches && self.may_go_on(pc_of(state), step) { self.stretch() } else { 1 };
        self.steps += u64::from(steps);
        self.footprint |= footprint(self.runner.pc);
        self.runner.forget_dead();
        let target = self.runner.cells.save(self.context.store, self.runner.pc);
        let cues = self.runner.cues.as_mut().map(std::mem::take).unwrap_or_default();
        self.leaves.push(Leaf { target, marks: self.runner.marks, turns, steps, cues });
    }

    /// Takes further steps while they can be left out of the graph, and returns the steps in all.
    fn stretch(&mut self) -> u32 {
        for steps in 1..LONGEST_STRETCH {
            let runner = &mut self.runner;
            let (pc, marks, cues) = (runner.pc, runner.marks, runner.cues.as_ref().map_or(0, Vec::len));
            self.footprint |= footprint(pc);
            runner.has_branched = false;
            runner.cells.checkpoint();
            let step = runner.step();
            if runner.has_branched || step == Step::Stopped || self.was_visible(pc) {
                self.runner.cells.roll_back();
                (self.runner.pc, self.runner.marks) = (pc, marks);
                self.runner.cues.iter_mut().for_each(|all| all.truncate(cues));
                return steps;
            }
            if steps < LONGEST_STRETCH.isqrt() {
                self.note_sum(pc, step);
            }
            if !self.may_go_on(pc, step) {
                return steps + 1;
            }
        }
        LONGEST_STRETCH
    }

    #[inline(always)]
    fn was_visible(&self, from: Pc) -> bool {
        let observed = self.context.observed;
        observed.class(from) != observed.class(self.runner.pc) || self.runner.cells.looks_different(observed)
    }

    /// A stretch ends at a jump back, where runs meet again, unless the loop is a busy wait with nothing to meet.
    #[inline(always)]
    fn may_go_on(&self, from: Pc, step: Step) -> bool {
        let (program, to) = (self.context.problem.program, self.runner.pc);
        match (step, program.at(from)) {
            (Step::Interrupt(_), _) => true,
            (Step::Instruction, _) if to > from => true,
            (Step::Instruction, Instruction::Branch { .. }) => {
                let mut body = (to.word()..from.word()).map(|word| program.at(Pc::new(word)));
                (1..=LONGEST_WAIT_BODY).contains(&body.len()) && body.all(is_counting)
            }
            (Step::Instruction, instruction) => !matches!(instruction, Instruction::Jump { .. } | Instruction::Ijmp),
            _ => false,
        }
    }

    #[inline(always)]
    fn note_sum(&mut self, pc: Pc, step: Step) {
        let Some(sums) = self.sums.as_mut().filter(|_| step == Step::Instruction) else { return };
        let register = match self.context.problem.program.at(pc) {
            Instruction::Alu { op, rd, .. } if op.is_additive() => rd,
            Instruction::Adiw { rd, .. } | Instruction::Sbiw { rd, .. } => rd,
            _ => return,
        };
        sums.extend(self.runner.cells.get(Cell::r(register)).known().map(|sum| (pc, sum)));
    }
}

fn is_counting(instruction: Instruction) -> bool {
    match instruction {
        Instruction::Alu { op, .. } => op.is_additive(),
        other => matches!(other, Instruction::Adiw { .. } | Instruction::Sbiw { .. } | Instruction::Nop),
    }
}
