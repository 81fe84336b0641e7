//! From the alarms that runs have raised to the findings that a user is shown.
//!
//! Invariant: each finding has been raised again by a replay, is not allowed, and is the only one of its check for its
//! variable, or else for its line of the user's code.

use super::locate::{Location, locate};
use super::shrink::shrink;
use super::{Recording, Settings, Story, goals};
use crate::chip::hidden::ASLEEP;
use crate::chip::{self, Machine};
use crate::concrete::{Core, Player};
use crate::deadline::OutOfTime;
use crate::invariant::Prover;
use crate::problem::{Ending, Engine, Evidence, Origin, Problem, Script};
use crate::simulate::Sighting;
use crate::spec::{Allowance, Questions, Strict};
use crate::strict::{Alarm, Atlas, Patrol};
use std::path::Path;

/// More of one check would only bury the first.
const MOST_FINDINGS: usize = 5;
/// A step under the patrol costs about so many plain ones.
const PATROL_SLOWNESS: u64 = 10;

pub struct Findings<'f> {
    atlas: &'f Atlas<'f>,
    settings: &'f Settings,
    /// Each with whether it has matched a finding.
    allowances: Vec<(&'f Allowance, bool)>,
    found: Vec<(Alarm, Story)>,
}

fn is_at(location: &Location, within: &str) -> bool {
    let line = within.rsplit_once(':').and_then(|(file, line)| Some((file, line.parse::<u32>().ok()?)));
    match (line, &location.source) {
        (Some((file, line)), Some((path, own, _))) => *own == line && Path::new(path).ends_with(file),
        _ => location.is_in(within),
    }
}

impl<'f> Findings<'f> {
    pub fn new(atlas: &'f Atlas<'f>, settings: &'f Settings, allowed: &'f [Allowance]) -> Self {
        Self {
            atlas,
            settings,
            allowances: allowed.iter().map(|allowance| (allowance, false)).collect(),
            found: Vec::new(),
        }
    }

    pub fn refutes(&self, check: Strict) -> bool {
        self.found.iter().any(|(alarm, _)| alarm.check == check)
    }

    pub fn take(&mut self, check: Strict) -> Vec<Story> {
        self.found.extract_if(.., |(alarm, _)| alarm.check == check).map(|(_, story)| story).collect()
    }

    fn matches(&self, Allowance { check, within, .. }: &Allowance, alarm: &Alarm) -> bool {
        let variable = alarm.subject.and_then(|address| self.atlas.image.symbols.data_at(address));
        *check == alarm.check
            && (variable.is_some_and(|variable| variable.name == *within)
                || is_at(&locate(self.atlas.image, alarm.pc), within))
    }

    pub fn allows(&self, alarm: &Alarm) -> bool {
        self.allowances.iter().any(|(allowance, _)| self.matches(allowance, alarm))
    }

    /// The warnings for a check's allowances that have matched neither a finding nor a doubt.
    pub fn idle_allowances<'a>(
        &self,
        check: Strict,
        is_proved: bool,
        doubts: impl Iterator<Item = &'a Alarm>,
    ) -> Vec<String> {
        let doubts: Vec<&Alarm> = doubts.collect();
        let is_idle = |&&(allowance, is_used): &&(&Allowance, bool)| {
            allowance.check == check && !is_used && !doubts.iter().any(|doubt| self.matches(allowance, doubt))
        };
        let warn = |(allowance, _): &(&Allowance, bool)| {
            let place = allowance.place.as_ref().map(|place| format!(" at {}:{}", place.file, place.line));
            let scope = if is_proved { "" } else { " that was found" };
            format!("the `[[allow]]` for `{}`{} matches nothing{scope}", allowance.within, place.unwrap_or_default())
        };
        self.allowances.iter().filter(is_idle).map(warn).collect()
    }

    /// A proof that it needs gets about `budget` nanoseconds.
    pub fn consider(&mut self, Sighting { alarm, script }: Sighting, budget: u64) -> Result<(), OutOfTime> {
        let (Atlas { image, program, .. }, Settings { detail, deadline, .. }) = (self.atlas, self.settings);
        let own = || self.found.iter().filter(|(known, _)| known.check == alarm.check);
        let is_known =
            own().any(|(known, _)| known.subject.map_or(known.pc == alarm.pc, |_| known.subject == alarm.subject));
        if is_known || own().count() == MOST_FINDINGS || !self.atlas.can_judge(alarm.check) {
            return Ok(());
        }
        let (mut core, mut patrol, mut alarms) =
            (Core::<u8, Player>::new(program, &script, Player::new(&script)), Patrol::new(self.atlas), Vec::new());
        for step in 0..script.steps {
            deadline.poll(step as usize)?;
            alarms = patrol.step(&mut core);
        }
        if !alarms.contains(&alarm)
            || (alarm.check == Strict::Hang && !self.is_caught(&alarm, &core, &patrol, budget)?)
        {
            return Ok(());
        }
        let ending = if alarm.check == Strict::Hang { Ending::NoReturn } else { Ending::Reached };
        let fails_after = |script: &Script| {
            let (mut core, mut patrol) =
                (Core::<u8, Player>::new(program, script, Player::new(script)), Patrol::new(self.atlas));
            deadline.check().ok()?;
            (1..=script.steps).find(|_| patrol.step(&mut core).contains(&alarm)).filter(|_| !core.oracle.has_diverged)
        };
        // That there is no way out has been proved of this very run.
        let script = if ending == Ending::Reached {
            shrink(program, script.clone(), PATROL_SLOWNESS, &fails_after)
        } else {
            script.clone()
        };
        let recording = Recording::new(image, program, Evidence { script, ending }, Vec::new(), None);
        let Some(mut story) = Story::tell(image, recording, None, *detail, deadline)? else { return Ok(()) };
        let is_meant = |allowance: &Allowance| {
            let in_stack = || story.stack.iter().any(|(frame, _)| is_at(frame, &allowance.within));
            let is_here = || in_stack() || is_at(story.scene(), &allowance.within);
            self.matches(allowance, &alarm) || (allowance.check == alarm.check && is_here())
        };
        if let Some(index) = self.allowances.iter().position(|(allowance, _)| is_meant(allowance)) {
            self.allowances[index].1 = true;
        } else if own().all(|(_, known)| known.scene().short() != story.scene().short()) {
            story.violation = Some(self.in_words(&alarm, &story));
            self.found.push((alarm, story));
        }
        Ok(())
    }

    fn in_words(&self, alarm: &Alarm, story: &Story) -> String {
        // The library function that the user's line has called is the one to name.
        let callee = story.stack.iter().position(|(frame, _)| frame.is_users()).unwrap_or(1).checked_sub(1);
        let callee = callee.map(|index| &story.stack[index].0).filter(|_| story.scene().is_users());
        let callee = callee.and_then(|frame| frame.function.as_ref());
        let text = match (alarm.text.strip_prefix("it "), callee) {
            (Some(rest), Some(callee)) => format!("`{callee}` {rest}"),
            _ => alarm.text.clone(),
        };
        let related = alarm.related.map(|(words, pc)| format!("{words} {}", locate(self.atlas.image, pc)));
        text + &related.unwrap_or_default()
    }

    /// Whether it can be proved that no way leads on from where a run has got to.
    fn is_caught(
        &self,
        alarm: &Alarm,
        core: &Core<u8, Player>,
        patrol: &Patrol,
        budget: u64,
    ) -> Result<bool, OutOfTime> {
        if core.peek(ASLEEP.cell).min() & ASLEEP.mask() != 0 {
            return Ok(!chip::can_go_on(&mut core.clone()));
        }
        let way_out = self.atlas.way_out(alarm.pc, patrol.is_in_handler());
        let mut questions = Questions::default();
        let goals = [goals::invariant(&mut questions, way_out.equals(0))];
        let problem = self.settings.problem(self.atlas.program, &questions, &goals);
        let problem = Problem { origin: Origin::State(core.pc(), core.cells()), ..problem };
        let mut prover = Prover::new(&problem, problem.max_bytes / 16);
        prover.advance(&[0], budget)?;
        Ok(!prover.take_findings().is_empty())
    }
}
