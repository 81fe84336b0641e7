//! The search for the strict checks' verdicts, beside that for the others.
//!
//! Invariant: a finding has been replayed under the sentinels, and a check that is both proved and refuted is unknown.

use super::findings::Findings;
use super::locate::locate;
use super::{Answer, Settings, Verdict, goals, reason};
use crate::chip::Check;
use crate::deadline::OutOfTime;
use crate::invariant::Prover;
use crate::problem::{Engine, Goal, GoalId, Problem};
use crate::simulate::Simulator;
use crate::spec::{Questions, Strict, Strictness};
use crate::strict::Atlas;
use std::time::Instant;

/// In nanoseconds of each engine's work: the first and the largest round, and all that checks get which only warn.
const FIRST_BUDGET: u64 = 1_000_000;
const LARGEST_BUDGET: u64 = 64_000_000;
const WARNING_BUDGET: u64 = 60_000_000;
const PARALLEL_BUDGET: u64 = 4_000_000;
/// For checks that only warn: what inspections may cost in all, and the largest proof whose cycles are looked into.
const WARNING_ALLOWANCE: u64 = 200_000_000;
const FEW_STATES: u64 = 1000;
/// Once a check that counts has failed, the others get so much more, and as much again as it took.
const GRACE_AFTER_FAULT: u64 = 250_000_000;
const HANG: GoalId = 0;

/// That there is always a way to where `hang` asks for none, and the built-in checks, which keep proofs precise.
pub fn plan(questions: &mut Questions, atlas: &Atlas) -> Vec<Goal> {
    let checks = Check::ALL.into_iter().filter(|&check| check != Check::ReservedBits);
    let recovery = goals::recovery(questions, atlas.is_free());
    [recovery].into_iter().chain(checks.map(|check| goals::check(questions, check))).collect()
}

pub struct StrictSearch<'s> {
    atlas: &'s Atlas<'s>,
    problem: &'s Problem<'s>,
    settings: &'s Settings,
    strictness: &'s Strictness,
    simulator: Simulator<'s>,
    prover: Prover<'s>,
    temporal: Prover<'s>,
    findings: Findings<'s>,
    never_hangs: bool,
    budget: u64,
    spent: u64,
    first_fault: Option<u64>,
    is_out_of_time: bool,
}

impl<'s> StrictSearch<'s> {
    pub fn new(
        atlas: &'s Atlas<'s>,
        problem: &'s Problem<'s>,
        settings: &'s Settings,
        strictness: &'s Strictness,
    ) -> Self {
        let mut prover = Prover::inspecting(problem, atlas, problem.max_bytes / 2);
        if !Strict::ALL.into_iter().any(|check| strictness.counts(check)) {
            prover.inspector.iter_mut().for_each(|inspector| inspector.allowance = WARNING_ALLOWANCE);
        }
        Self {
            atlas,
            problem,
            settings,
            strictness,
            simulator: Simulator::new(problem, false).patrolling(atlas),
            prover,
            temporal: Prover::temporal(problem, problem.max_bytes / 4),
            findings: Findings::new(atlas, settings, &strictness.allowed),
            never_hangs: false,
            budget: FIRST_BUDGET,
            spent: 0,
            first_fault: None,
            is_out_of_time: false,
        }
    }

    /// The places at which a proof has failed, or `None` if there has been none.
    fn doubts(&self, check: Strict) -> Option<impl Iterator<Item = &crate::strict::Alarm>> {
        let doubts = self.prover.inspector.as_ref()?.doubts.as_ref()?;
        Some(doubts.iter().filter(move |doubt| doubt.check == check))
    }

    fn is_proved(&self, check: Strict) -> bool {
        let is_allowed = |doubt| self.findings.allows(doubt);
        let is_clear = || self.doubts(check).is_some_and(|mut doubts| doubts.all(is_allowed));
        self.atlas.can_judge(check)
            && (self.atlas.rules_out(check) || is_clear() || (check == Strict::Hang && self.never_hangs))
    }

    fn is_open(&self, check: Strict) -> bool {
        self.atlas.can_judge(check) && !self.is_proved(check) && !self.findings.refutes(check)
    }

    fn has_open(&self, counts: bool) -> bool {
        Strict::ALL.into_iter().any(|check| self.is_open(check) && self.strictness.counts(check) == counts)
    }

    /// Whether a check that counts has failed.
    pub fn has_fault(&self) -> bool {
        Strict::ALL.into_iter().any(|check| self.strictness.counts(check) && self.findings.refutes(check))
    }

    /// Works for as long as is fair while the other goals have had so much, and are not done yet.
    pub fn keep_up_with(&mut self, others: u64) {
        self.work(others, (others / 64).min(WARNING_BUDGET));
    }

    /// Works for as long as is left.
    pub fn finish(&mut self, has_failed: bool) {
        self.first_fault = self.first_fault.or(has_failed.then_some(self.spent));
        self.work(u64::MAX, WARNING_BUDGET);
    }

    fn work(&mut self, if_counted: u64, if_warning: u64) {
        loop {
            let grace = self.first_fault.map_or(u64::MAX, |spent| 2 * spent + GRACE_AFTER_FAULT);
            let is_wanted = (self.spent < if_counted.min(grace) && self.has_open(true))
                || (self.spent < if_warning && self.has_open(false));
            if !is_wanted || self.is_out_of_time {
                return;
            }
            self.is_out_of_time = self.round().is_err();
        }
    }

    fn round(&mut self) -> Result<(), OutOfTime> {
        let (budget, all) = (self.budget, Vec::from_iter(0..self.problem.goals.len()));
        (self.spent, self.budget) = (self.spent + budget, (budget + budget / 2).min(LARGEST_BUDGET));
        let settled: Vec<Strict> = Strict::ALL.into_iter().filter(|&check| !self.is_open(check)).collect();
        // A cycle is for `temporal`, which is too slow to be tried before it is known that there is one.
        let has_cycle =
            self.is_open(Strict::Hang) && (self.doubts(Strict::Hang).is_some() || !self.prover.can_advance(&all));
        let needs_proof = settled.len() + usize::from(has_cycle) < Strict::ALL.len();
        let is_affordable = self.strictness.counts(Strict::Hang) || self.prover.effort(HANG).states <= FEW_STATES;
        let engines: [(&mut dyn Engine, bool); 3] = [
            (&mut self.prover, needs_proof),
            (&mut self.simulator, true),
            (&mut self.temporal, has_cycle && is_affordable),
        ];
        let mut engines: Vec<_> =
            engines.into_iter().filter(|(engine, is_needed)| *is_needed && engine.can_advance(&all)).collect();
        let outcomes = self
            .problem
            .threads
            .map(&mut engines, budget >= PARALLEL_BUDGET, |(engine, _)| engine.advance(&all, budget));
        self.never_hangs |= self.temporal.take_findings().iter().any(|finding| finding.goal == HANG && finding.holds);
        self.prover.inspector.iter_mut().for_each(|inspector| inspector.settled.clone_from(&settled));
        self.simulator
            .take_sightings()
            .into_iter()
            .try_for_each(|sighting| self.findings.consider(sighting, budget))?;
        if self.has_fault() {
            self.first_fault.get_or_insert(self.spent);
        }
        outcomes.into_iter().collect()
    }

    fn why_open(&self, check: Strict) -> String {
        let image = self.atlas.image;
        let doubt = self.doubts(check).and_then(|mut doubts| doubts.find(|doubt| !self.findings.allows(doubt)));
        match doubt {
            _ if !self.atlas.can_judge(check) => "it needs the symbols of an ELF file".to_owned(),
            _ if self.settings.deadline.is_interrupted() => "interrupted".to_owned(),
            _ if self.first_fault.is_some() && !self.is_out_of_time => reason::AFTER_FAULT.to_owned(),
            Some(doubt) => format!("a violation {} could be neither ruled out nor reproduced", locate(image, doubt.pc)),
            None if self.is_out_of_time => "the time ran out before a proof or a violation was found".to_owned(),
            None => "no proof and no violation was found in the time that warnings get. Try --strict".to_owned(),
        }
    }

    pub fn answers(mut self, assumptions: &[String], started: Instant) -> Vec<Answer> {
        let mut answer = |check: Strict| {
            let (is_proved, reason) = (self.is_proved(check), self.why_open(check));
            let mut stories = self.findings.take(check).into_iter();
            let (verdict, engine, reason, story) = match (is_proved, stories.next()) {
                (true, Some(_)) => (Verdict::Unknown, None, Some(reason::INTERNAL.to_owned()), None),
                (true, None) => (Verdict::Holds, Some(self.prover.name()), None, None),
                (false, None) => (Verdict::Unknown, None, Some(reason), None),
                (false, story) => (Verdict::Fails, Some(self.simulator.name()), None, story),
            };
            Answer {
                strict: Some(check),
                is_advisory: !self.strictness.counts(check),
                name: check.name().to_owned(),
                expected: Verdict::Holds,
                warnings: self.findings.idle_allowances(check, is_proved, self.doubts(check).into_iter().flatten()),
                assumptions: assumptions.to_vec(),
                further: stories.filter(|_| story.is_some()).collect(),
                effort: self.prover.effort(HANG),
                seconds: started.elapsed().as_secs_f64(),
                verdict,
                engine,
                reason,
                story,
                ..Answer::default()
            }
        };
        let mut answers = Vec::from(Strict::ALL.map(&mut answer));
        answers.sort_by_key(|answer| answer.is_advisory);
        answers
    }
}
