//! Times handlers, functions and gaps on simulated runs, which gives each worst case a floor.
//!
//! Invariant: a figure is that of a replayed run, and is measured between the same moments as its bound.

use crate::chip::hidden::SHIELDED;
use crate::chip::registers::{I, SPL, WDE, WDIE};
use crate::chip::{Instruction, Machine, Pc, Program, Step, World};
use crate::concrete::{Core, Dictionary, Oracle, Pace, Player, Policy};
use crate::deadline::{Deadline, OutOfTime};
use crate::problem::Script;
use crate::timing::Measure;
use std::collections::BTreeMap;
use std::sync::Arc;

/// So many runs of so many steps, with so many cycles at most between two events from outside.
const RUNS: [(u64, u64); 3] = [(2, 600_000), (10, 100_000), (100, 10_000)];
const GAPS: [u64; 4] = [30, 300, 3000, 100_000];

/// In ticks.
pub type Floors = BTreeMap<Measure, u64>;

#[derive(Default)]
struct Meter {
    floors: Floors,
    /// The handlers and the functions that have not returned, each with SP at its start and with its time then.
    open: Vec<(Measure, u16, u64)>,
    shut_since: Option<u64>,
    was_open: bool,
    fed_at: Option<u64>,
}

impl Meter {
    fn note(&mut self, measure: Measure, ticks: u64) {
        let floor = self.floors.entry(measure).or_default();
        *floor = ticks.max(*floor);
    }

    fn step<O: Oracle>(&mut self, core: &mut Core<u8, O>, program: &Program, functions: &[Pc]) {
        let (pc, sp, before) = (core.pc(), core.resolve_word(SPL), core.time().unwrap_or(0));
        let (step, now, instruction) = (core.step(program), core.time().unwrap_or(0), program.at(pc));
        let is_new = |open: &[(Measure, u16, u64)]| {
            open.last().is_none_or(|&(own, top, _)| (own, top) != (Measure::Function(pc), sp))
        };
        match step {
            Step::Instruction if functions.contains(&pc) && is_new(&self.open) => {
                self.open.push((Measure::Function(pc), sp, before))
            }
            Step::Interrupt(event) => {
                let entry = now - crate::chip::clock::ENTRY_CYCLES;
                self.open.push((Measure::Handler(event), core.resolve_word(SPL), entry));
                self.shut_since = Some(entry);
            }
            Step::WatchdogReset => *self = Self { floors: std::mem::take(&mut self.floors), ..Self::default() },
            _ => {}
        }
        if core.pc() == Pc::RESET {
            self.open.clear();
        }
        let has_run = |wanted| step == Step::Instruction && instruction == wanted;
        if has_run(Instruction::Ret) || has_run(Instruction::Reti) {
            while let Some((measure, top, since)) = self.open.pop_if(|&mut (_, top, _)| top <= sp) {
                (top == sp).then(|| self.note(measure, now - since));
            }
        }
        let is_open = core.test(I) && (!core.test(SHIELDED) || has_run(Instruction::Reti));
        match self.shut_since.take_if(|_| is_open) {
            Some(since) => self.note(Measure::InterruptsOff, now - since),
            None if self.was_open && !is_open => self.shut_since = self.shut_since.or(Some(now)),
            None => {}
        }
        self.was_open = is_open;
        let is_running = core.test(WDE) || core.test(WDIE);
        if let Some(since) = self.fed_at.take_if(|_| {
            !is_running
                || (has_run(Instruction::Wdr) && !self.open.iter().any(|(own, ..)| matches!(own, Measure::Handler(_))))
        }) {
            self.note(Measure::WatchdogGap, now - since);
        }
        self.fed_at = self.fed_at.or(is_running.then_some(now));
    }

    fn run<O: Oracle>(
        core: &mut Core<u8, O>,
        program: &Program,
        functions: &[Pc],
        steps: u64,
        deadline: &Deadline,
    ) -> Result<Floors, OutOfTime> {
        let mut meter = Self::default();
        for step in 0..steps {
            deadline.poll(step as usize)?;
            meter.step(core, program, functions);
        }
        Ok(meter.floors)
    }
}

/// The longest times in a fixed series of runs, or in as many of those as the deadline allows.
pub fn floors(program: &Program, functions: &[Pc], deadline: &Deadline) -> Floors {
    let (dictionary, mut floors) = (Arc::new(Dictionary::new(program)), Floors::new());
    let lengths = RUNS.into_iter().flat_map(|(runs, steps)| (0..runs).map(move |_| steps));
    for (seed, steps) in lengths.enumerate() {
        let mut core =
            Core::<u8, _>::new(program, &Script::default(), Policy::new(dictionary.clone(), Script::default()));
        let pace = World::CALM.get(seed).map_or(Pace::Random(GAPS[seed % GAPS.len()]), |&world| Pace::Calm(0, world));
        core.oracle.restyle(seed as u64, pace, &mut core.quiet);
        let Ok(found) = Meter::run(&mut core, program, functions, steps, deadline) else { break };
        if found.iter().any(|(measure, ticks)| floors.get(measure) < Some(ticks)) {
            let script = core.oracle.script;
            let replayed =
                Meter::run(&mut Core::new(program, &script, Player::new(&script)), program, functions, steps, deadline);
            replayed.into_iter().flatten().for_each(|(measure, ticks)| {
                _ = floors.insert(measure, ticks.max(floors.get(&measure).copied().unwrap_or(0)))
            });
        }
    }
    floors
}
