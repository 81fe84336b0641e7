//! Finds out whether a verdict is about less than it seems: runs may stop at a check that nobody is told of, and a
//! pin's name may stand for a latch that drives nothing.
//!
//! Invariant: it is a search of its own, so it changes no verdict. A doubt that it cannot settle is reported as one.

use super::ledger::Standing;
use super::portfolio::Portfolio;
use super::{Recording, Settings, Story, goals};
use crate::chip::{Bit, Cell, Check, Program, Stop};
use crate::image::Image;
use crate::problem::{Evidence, Goal};
use crate::spec::{Field, Questions, Term};
use indexmap::IndexMap;

/// In nanoseconds of each engine's work. It proves the checks of a typical sketch.
pub const LEAST_BUDGET: u64 = 250_000_000;

/// Something that a run may get to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Doubt {
    Stop,
    /// The pin with the latch at this PORT and bit is an output.
    Output(Cell, u8),
}

enum Settled {
    Never,
    Happens,
    Stops(Halt),
}

/// A run that stops at a failed check.
#[derive(Clone)]
pub struct Halt {
    pub check: Check,
    pub place: String,
    pub violation: String,
}

impl Halt {
    pub fn of(story: &Story) -> Option<Self> {
        let Some(Stop::Fault(check)) = story.stop else { return None };
        Some(Self { check, place: story.scene().to_string(), violation: story.violation.clone()? })
    }
}

/// Whether runs stop at the checks that were asked about.
#[derive(Clone, Default)]
pub enum Halting {
    #[default]
    Never,
    Undecided,
    At(Halt),
}

pub struct Audit<'a> {
    image: &'a Image,
    program: &'a Program,
    settings: &'a Settings,
    unreported: Vec<Check>,
    doubts: IndexMap<Doubt, Option<Settled>>,
}

impl<'a> Audit<'a> {
    pub fn new(image: &'a Image, program: &'a Program, settings: &'a Settings, reported: &[Check]) -> Self {
        let can_stop = |&check: &Check| check != Check::ReservedBits || program.rules.checks_reserved_bits;
        let unreported = Check::ALL.into_iter().filter(can_stop).filter(|check| !reported.contains(check)).collect();
        Self { image, program, settings, unreported, doubts: IndexMap::new() }
    }

    pub fn doubt_stops(&mut self) {
        if !self.unreported.is_empty() {
            self.doubts.entry(Doubt::Stop).or_default();
        }
    }

    pub fn rule_out_stops(&mut self) {
        self.doubts.entry(Doubt::Stop).or_default().get_or_insert(Settled::Never);
    }

    pub fn doubt_pin(&mut self, latch: Bit) {
        self.doubts.entry(Doubt::Output(latch.cell, latch.index)).or_default();
    }

    /// The goal that no run gets there.
    fn goal(&self, questions: &mut Questions, doubt: Doubt) -> Goal {
        let is_absent = match doubt {
            Doubt::Stop => Term::any(self.unreported.iter().copied().map(goals::stops_at)).equals(0),
            // A port's DDR comes just before its PORT.
            Doubt::Output(port, index) => Term::Field(Field::of_bit(Cell(port.0 - 1).bit(index))).equals(0),
        };
        goals::invariant(questions, is_absent)
    }

    /// Works on the doubts that are left, for about `budget` nanoseconds of each engine.
    pub fn settle(&mut self, budget: u64, max_bytes: usize) {
        let left: Vec<Doubt> =
            self.doubts.iter().filter(|(_, known)| known.is_none()).map(|(&doubt, _)| doubt).collect();
        if left.is_empty() {
            return;
        }
        let mut questions = Questions::default();
        let goals: Vec<Goal> = left.iter().map(|&doubt| self.goal(&mut questions, doubt)).collect();
        let mut problem = self.settings.problem(self.program, &questions, &goals);
        problem.max_bytes = max_bytes;
        for (doubt, (standing, evidence)) in left.into_iter().zip(Portfolio::new(&problem, None, false).settle(budget))
        {
            self.doubts[&doubt] = match (standing, doubt) {
                (Standing::Found { holds: true }, _) => Some(Settled::Never),
                (Standing::Found { .. }, Doubt::Output(..)) => Some(Settled::Happens),
                (Standing::Found { .. }, Doubt::Stop) => evidence.and_then(|run| self.replay(run)).map(Settled::Stops),
                _ => None,
            };
        }
    }

    fn replay(&self, evidence: Evidence) -> Option<Halt> {
        let recording = Recording::new(self.image, self.program, evidence, Vec::new(), None);
        Halt::of(&Story::tell(self.image, recording, None, Default::default(), &self.settings.deadline).ok()??)
    }

    pub fn halting(&self) -> Halting {
        match self.doubts.get(&Doubt::Stop) {
            Some(Some(Settled::Stops(halt))) => Halting::At(halt.clone()),
            Some(None) => Halting::Undecided,
            _ => Halting::Never,
        }
    }

    pub fn stop_warning(&self) -> Option<String> {
        let remedy = "Verify with all checks on, without `--no-checks`";
        match self.halting() {
            Halting::Never => None,
            Halting::Undecided => Some(format!(
                "runs stop at a failed check even if it is not reported, and such a failure could not be ruled out; \
                 the verdicts say nothing of what would follow it. {remedy}"
            )),
            Halting::At(Halt { check, place, violation }) => Some(format!(
                "a run stops {place}, where the unreported check `{}` fails: {violation}. The verdicts say nothing \
                 of what follows. {remedy}, and mend that fault",
                check.name()
            )),
        }
    }

    /// Where there is no verdict to mislead, only what has been proved is worth a warning.
    pub fn pin_warning(&self, name: &str, latch: Bit, has_verdict: bool) -> Option<String> {
        let finding = match self.doubts.get(&Doubt::Output(latch.cell, latch.index))? {
            Some(Settled::Never) => "is never an output",
            None if has_verdict => "was not seen to become an output",
            _ => return None,
        };
        let bit = format!("{}.{}", latch.cell.register()?.name, latch.index);
        Some(format!(
            "`{name}` {finding}, and its name means the PORT latch `{bit}`, which for an input only switches the \
             pull-up; for the level or voltage at the pin, write `input(..)` or `analog(..)` around its name"
        ))
    }
}
