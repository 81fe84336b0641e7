//! Lets the strict checks look on while runs are searched, and keeps the first runs to each of their alarms.
//!
//! Invariant: a sighting's script ends with the step that has raised its alarm.

use super::Simulator;
use crate::chip::{Instruction, Pc};
use crate::concrete::{Core, Policy};
use crate::problem::Script;
use crate::spec::Strict;
use crate::strict::{Alarm, Atlas, Patrol};
use rustc_hash::FxHashMap;

const NANOS_PER_STEP: u64 = 200;
/// Of a patrol with a few pages of its own.
pub(super) const BYTES: usize = size_of::<Patrol>() + 8000;

pub struct Sighting {
    pub alarm: Alarm,
    pub script: Script,
}

pub(super) struct Patrols<'p> {
    atlas: &'p Atlas<'p>,
    /// How often each alarm has been raised.
    counts: FxHashMap<(Strict, Pc, Option<u16>), u64>,
    sightings: Vec<Sighting>,
    pub nanos: u64,
}

impl<'p> Patrols<'p> {
    pub fn start(&self) -> Box<Patrol<'p>> {
        Box::new(Patrol::new(self.atlas))
    }

    /// Takes the step that makes a run so long.
    #[inline]
    pub fn step(&mut self, patrol: &mut Patrol, core: &mut Core<u8, Policy>, steps: u64) {
        self.nanos += NANOS_PER_STEP;
        for alarm in patrol.step(core) {
            let count = self.counts.entry((alarm.check, alarm.pc, alarm.subject)).or_default();
            *count += 1;
            // The first may be allowed, or a suspicion that comes to nothing, where one from another caller is not.
            if count.is_power_of_two() && count.ilog2().is_multiple_of(2) {
                self.sightings.push(Sighting { alarm, script: Script { steps, ..core.oracle.script.clone() } });
            }
        }
    }
}

impl<'p> Simulator<'p> {
    pub fn patrolling(self, atlas: &'p Atlas<'p>) -> Self {
        Self { patrols: Some(Patrols { atlas, counts: FxHashMap::default(), sightings: Vec::new(), nanos: 0 }), ..self }
    }

    /// Whether an interrupt at a place could make a copy stale that a sentinel follows.
    pub(super) fn follows_load(&self, pc: Pc) -> bool {
        let (program, before) = (self.problem.program, [-1, -2].map(|words| pc.offset(words)));
        let is_load =
            |at| matches!(program.at(at), Instruction::Lds { .. } | Instruction::Ld { .. } | Instruction::In { .. });
        self.patrols.is_some() && before.into_iter().any(|at| is_load(at) && program.after(at) == pc)
    }

    pub fn take_sightings(&mut self) -> Vec<Sighting> {
        self.patrols.as_mut().map(|patrols| std::mem::take(&mut patrols.sightings)).unwrap_or_default()
    }
}
