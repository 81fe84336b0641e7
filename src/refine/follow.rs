//! Runs the concrete chip along a path of the abstract graph, and writes down the run.
//!
//! Invariant: the concrete state always lies in the abstract one. Where it would not, the path is given up.

use super::automaton::State;
use super::firmware::Firmware;
use super::runner::Cue;
use super::stepper::{Leaf, Stepper, pc_of};
use crate::chip::{CELL_COUNT, Cell, EventSet, Machine, Program};
use crate::concrete::{Core, Oracle, Plan};
use crate::logic::Follower;
use crate::problem::{Answer, Scheduled, Script, Site};
use std::collections::VecDeque;

/// Gives the answers that an abstract run got.
#[derive(Clone, Default)]
struct Prompter {
    cues: VecDeque<Cue>,
    is_confused: bool,
}

impl Oracle for Prompter {
    fn answer(&mut self, asked: Site, _: u8) -> u8 {
        match self.cues.pop_front() {
            Some(Cue::Answer(site, answer)) if site == asked => return answer.value,
            _ => self.is_confused = true,
        }
        0
    }

    fn schedule(&mut self, options: EventSet) -> Plan {
        match self.cues.pop_front() {
            Some(Cue::Schedule(event)) if event.is_none_or(|event| options.contains(event)) => {
                return Plan { event, quiet: 0 };
            }
            _ => self.is_confused = true,
        }
        Plan { event: None, quiet: 0 }
    }
}

pub struct Recorder<'r> {
    program: &'r Program,
    states: &'r [State],
    stepper: Stepper<'r>,
    core: Core<u8, Prompter>,
    pub script: Script,
    /// The steps before each move.
    pub steps_before: Vec<u64>,
    chances: u64,
}

impl<'r> Recorder<'r> {
    pub fn new(firmware: &'r Firmware, mut stepper: Stepper<'r>, states: &'r [State], start: usize) -> Self {
        stepper.collect_cues();
        let known = firmware.power_on_of(&states[start]).into_iter().flatten();
        let power_on =
            known.map(|(&cell, value)| (cell, Answer { value: value.min(), matters: !value.unknown() })).collect();
        let script = Script { power_on, ..Script::default() };
        let core = Core::untimed(firmware.context().problem.program, &script, Prompter::default());
        Self {
            program: firmware.context().problem.program,
            states,
            stepper,
            core,
            script,
            steps_before: Vec::new(),
            chances: 0,
        }
    }

    /// Runs a leaf on a copy of the concrete machine, and returns that if it has got the same questions.
    fn attempt(&self, leaf: &Leaf) -> Option<Core<u8, Prompter>> {
        let mut core = self.core.clone();
        core.oracle.cues.extend(&leaf.cues);
        (0..leaf.steps).for_each(|_| _ = core.step(self.program));
        (!core.oracle.is_confused && core.oracle.cues.is_empty() && core.pc() == pc_of(&leaf.target)).then_some(core)
    }

    fn record(&mut self, leaf: usize) {
        let leaf = &self.stepper.leaves[leaf];
        self.steps_before.push(self.script.steps);
        self.script.steps += u64::from(leaf.steps);
        for &cue in &leaf.cues {
            match cue {
                Cue::Answer(site, answer) => self.script.add_answer(site, answer),
                Cue::Schedule(Some(event)) => {
                    self.script.add_event(Scheduled { after: std::mem::take(&mut self.chances), event })
                }
                Cue::Schedule(None) => self.chances += 1,
            }
        }
    }
}

impl Follower for Recorder<'_> {
    fn follow(&mut self, state: usize, move_index: usize) -> Option<usize> {
        self.stepper.expand(&self.states[state]);
        let leaves = self.stepper.moves().into_iter().nth(move_index)?;
        let outcomes = self.stepper.outcomes(&leaves).enumerate();
        let candidates: Vec<(usize, usize)> =
            outcomes.flat_map(|(outcome, alike)| alike.iter().map(move |&leaf| (outcome, leaf))).collect();
        for (outcome, leaf) in candidates {
            let Some(core) = self.attempt(&self.stepper.leaves[leaf]) else { continue };
            let target = self.stepper.leaves[leaf].target;
            let covering = self.stepper.load(&target);
            let is_covered = |index: usize| covering.get(Cell(index as u16)).contains(core.cells()[index]);
            // Without an early exit the loop is vectorised.
            if (0..CELL_COUNT).fold(true, |all, index| all & is_covered(index)) {
                self.core = core;
                self.record(leaf);
                return Some(outcome);
            }
        }
        None
    }
}
