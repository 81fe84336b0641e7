//! Turns the engines' findings into the answers for checks and properties.
//!
//! Invariant: a verdict is given only if no engine has contradicted it, in any round, and its trace, if it has one,
//! has been replayed.

use super::audit::{self, Audit};
use super::goals::Subject;
use super::ledger::Ledger;
use super::portfolio::{Decision, Portfolio};
use super::shrink::shrink;
use super::strict::StrictSearch;
use super::{Answer, End, Recording, Settings, Story, Verdict, reason};
use crate::concrete::Watcher;
use crate::deadline::OutOfTime;
use crate::image::Image;
use crate::problem::{Ending, Evidence, GoalId, Problem, Script};
use crate::spec::{Property, Questions, Watch};
use std::time::Instant;

/// Once a check has failed, the other checks get so many more nanoseconds of work, and as much again as it took.
const GRACE_AFTER_FAULT: u64 = 100_000_000;
/// A search that has taken so many nanoseconds may use up the time, so the audit gets a first look in between.
const EARLY_AUDIT_AFTER: u64 = 200_000_000;
const EARLY_AUDIT_BUDGET: u64 = 50_000_000;

pub struct Session<'s> {
    image: &'s Image,
    questions: &'s Questions,
    problem: &'s Problem<'s>,
    settings: &'s Settings,
    subjects: Vec<Subject>,
    /// For each goal, the index of its subject and answer.
    owners: Vec<usize>,
    answers: Vec<Answer>,
    ledger: Ledger,
    started: Instant,
}

impl<'s> Session<'s> {
    pub fn new(
        image: &'s Image,
        questions: &'s Questions,
        problem: &'s Problem<'s>,
        settings: &'s Settings,
        subjects: Vec<Subject>,
        started: Instant,
    ) -> Self {
        let mut owners = vec![0; problem.goals.len()];
        for (index, subject) in subjects.iter().enumerate() {
            let vacuities = subject.vacuities.iter().map(|(goal, _)| goal);
            subject.goals.iter().chain(vacuities).for_each(|&goal| owners[goal] = index);
        }
        let answers = subjects.iter().map(|subject| subject.blank_answer(questions)).collect();
        let ledger = Ledger::new(problem.goals.len());
        Self { image, questions, problem, settings, subjects, owners, answers, ledger, started }
    }

    pub fn answer(mut self, mut strict: Option<&mut StrictSearch>) -> Vec<Answer> {
        let mut portfolio = Portfolio::new(self.problem, self.settings.strategy, false);
        let mut audit = Audit::new(self.image, self.problem.program, self.settings, &self.questions.checks);
        let end = self.run(&mut portfolio, &mut audit, strict.as_deref_mut());
        self.finish(&portfolio, end);
        let spent = portfolio.spent;
        if end == End::NothingLeft && portfolio.rules_out_stops() {
            audit.rule_out_stops();
        }
        // Its memory is the audit's now.
        drop(portfolio);
        self.raise_doubts(&mut audit, rests_on_whole_runs);
        audit.settle(audit::LEAST_BUDGET + spent / 4, self.settings.max_bytes);
        strict.into_iter().for_each(|strict| strict.finish(self.has_fault()));
        self.add_warnings(&audit);
        self.answers
    }

    fn run(&mut self, portfolio: &mut Portfolio, audit: &mut Audit, mut strict: Option<&mut StrictSearch>) -> End {
        let (mut first_fault, mut is_audited) = (None, false);
        while let Some(round) = portfolio.round(&self.ledger.open()) {
            let in_time =
                round.decisions.into_iter().fold(round.in_time, |in_time, decision| self.accept(decision).and(in_time));
            if in_time.is_err() {
                return End::at(&self.settings.deadline);
            }
            strict.iter_mut().for_each(|strict| strict.keep_up_with(portfolio.spent));
            if self.has_fault() || strict.as_ref().is_some_and(|strict| strict.has_fault()) {
                let mut of_properties =
                    self.subjects[self.questions.checks.len()..].iter().flat_map(|subject| &subject.goals);
                if portfolio.spent > 2 * *first_fault.get_or_insert(portfolio.spent) + GRACE_AFTER_FAULT
                    && !of_properties.any(|&goal| self.ledger.is_open(goal))
                {
                    return End::AfterFault;
                }
            }
            if portfolio.spent >= EARLY_AUDIT_AFTER && !std::mem::replace(&mut is_audited, true) {
                self.raise_doubts(audit, |_| true);
                audit.settle(EARLY_AUDIT_BUDGET, self.settings.max_bytes / 8);
            }
        }
        End::NothingLeft
    }

    fn has_fault(&self) -> bool {
        self.answers[..self.questions.checks.len()].iter().any(|answer| answer.verdict == Verdict::Fails)
    }

    fn accept(&mut self, decision: Decision) -> Result<(), OutOfTime> {
        let (goal, holds) = (decision.finding.goal, decision.finding.holds);
        let index = self.owners[goal];
        let is_news = self.ledger.is_open(goal) && self.subjects[index].goals.contains(&goal);
        let evidence = decision.finding.evidence.as_ref();
        let evidence = evidence.filter(|_| is_news && (!holds || self.answers[index].story.is_none()));
        let story = evidence.map(|evidence| self.tell(index, goal, evidence.clone())).transpose()?;
        self.ledger.record(&decision);
        if matches!(story, Some(None)) {
            self.ledger.dispute(goal);
        }
        let (subject, answer) = (&self.subjects[index], &mut self.answers[index]);
        if is_news {
            answer.seconds = self.started.elapsed().as_secs_f64();
            (answer.engine, answer.effort) = (Some(decision.engine), decision.effort);
            if !holds || answer.story.is_none() {
                answer.story = story.flatten();
            }
        }
        if self.ledger.is_disputed(goal) {
            (answer.verdict, answer.story, answer.reason) = (Verdict::Unknown, None, Some(reason::INTERNAL.to_owned()));
        } else if is_news && !holds {
            answer.verdict = Verdict::Fails;
        } else if is_news && subject.goals.iter().all(|&goal| self.ledger.is_proved(goal)) {
            answer.verdict = Verdict::Holds;
        }
        if answer.reason.is_some() || answer.verdict == Verdict::Fails {
            subject.goals.iter().for_each(|&goal| self.ledger.drop_if_open(goal));
        }
        Ok(())
    }

    fn property(&self, index: usize) -> Option<&'s Property> {
        self.subjects[index].property.map(|property| &self.questions.properties[property])
    }

    /// Replays evidence and tells it, or gives `None` if it does not show what it should.
    fn tell(&self, index: usize, goal: GoalId, evidence: Evidence) -> Result<Option<Story>, OutOfTime> {
        // A short replay never looks at the clock, and there may be thousands.
        self.settings.deadline.check()?;
        let property = self.property(index);
        let watches: Vec<Watch> = property.map(|property| property.watches.clone()).unwrap_or_default();
        let from = property.and_then(|property| property.from.as_ref()).map(|&(_, pc)| pc);
        let monitor = self.problem.goals[goal].is_monitored().then_some((self.problem, goal));
        let tell = |evidence| {
            let recording = Recording::new(self.image, self.problem.program, evidence, watches.clone(), from);
            Story::tell(self.image, recording, monitor, self.settings.detail, &self.settings.deadline)
        };
        // The evidence is judged as it came, so that a wrong one is never mended by chance.
        let Some(story) = tell(evidence.clone())? else { return Ok(None) };
        let is_refuted = self.problem.goals[goal].safety.as_ref().is_some_and(|safety| !safety.wants_violation);
        let can_shrink = is_refuted && evidence.ending == Ending::Reached;
        let fails_after = |script: &Script| Watcher::confirms::<u8>(self.problem, goal, script).ok()?;
        let shrunk = can_shrink.then(|| shrink(self.problem.program, evidence.script.clone(), 1, &fails_after));
        let plainer = shrunk.filter(|script| *script != evidence.script);
        Ok(plainer.and_then(|script| tell(Evidence { script, ..evidence }).ok()?).or(Some(story)))
    }

    fn finish(&mut self, portfolio: &Portfolio, end: End) {
        for (subject, answer) in self.subjects.iter().zip(&mut self.answers) {
            let is_proved = |&&(goal, _): &&_| self.ledger.is_proved(goal) && answer.verdict == Verdict::Holds;
            // If the starting point is never reached, which comes first, then neither is any premise.
            answer.warnings.extend(subject.vacuities.iter().find(is_proved).map(|(_, warning)| warning.clone()));
            if let Some(&goal) = subject.goals.iter().find(|&&goal| self.ledger.is_open(goal)) {
                answer.story = None;
                answer.seconds = self.started.elapsed().as_secs_f64();
                answer.effort = portfolio.effort(goal);
                answer.reason = Some(reason::explain(
                    self.image,
                    self.questions.clock.as_ref(),
                    self.settings,
                    end,
                    portfolio.obstacles(goal),
                    answer.effort,
                ));
            }
        }
    }

    fn raise_doubts(&self, audit: &mut Audit, depends_on_stops: fn(&Answer) -> bool) {
        if self.answers.iter().any(depends_on_stops) {
            audit.doubt_stops();
        }
        let pins = self.questions.properties.iter().flat_map(|property| &property.pins);
        pins.for_each(|&(_, latch)| audit.doubt_pin(latch));
    }

    fn add_warnings(&mut self, audit: &Audit) {
        let of_stops = audit.stop_warning();
        for index in 0..self.answers.len() {
            let pins = self.property(index).into_iter().flat_map(|property| &property.pins);
            let answer = &mut self.answers[index];
            let is_decided = answer.verdict != Verdict::Unknown;
            answer.warnings.extend(pins.filter_map(|(name, latch)| audit.pin_warning(name, *latch, is_decided)));
            answer.caveat = of_stops.clone().filter(|_| rests_on_whole_runs(answer));
        }
    }
}

/// Whether a verdict could be another if runs went on where they stop. A violation that a run has reached stands.
fn rests_on_whole_runs(answer: &Answer) -> bool {
    let is_reached = |story: &Story| story.recording.ending == Ending::Reached && story.stop.is_none();
    match answer.verdict {
        Verdict::Holds => true,
        Verdict::Fails => answer.check.is_none() && !answer.story.as_ref().is_some_and(is_reached),
        Verdict::Unknown => false,
    }
}

#[cfg(test)]
mod tests;
