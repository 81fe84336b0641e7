//! Runs the analysis again and again, each time tracking more, until the monitors are safe or nothing is left to try.
//!
//! Invariant: a goal is decided only by a run that has reached its fixed point without an alarm for that goal,
//! and whose states the checker has accepted as a proof.

mod cost;
mod inspecting;
mod judging;

use super::analysis::Analysis;
use super::flaw::Flaw;
use super::machine::SetMachine;
use super::run::{Abort, Run, Watched};
use super::tracking::{Alarm, Tracking};
use crate::chip::RAMEND;
use crate::chip::hidden::SPARE;
use crate::code::flow::Flow;
use crate::code::liveness::Liveness;
use crate::deadline::OutOfTime;
use crate::problem::{CallPath, Effort, Engine, Finding, Goal, GoalId, Observed, Obstacle, Problem};
use crate::proof::{self, Failure, Proof};
use crate::sets::{Arithmetic, Sets};
use crate::strict::Inspector;
use cost::{NANOS_PER_STEP, cost};
use rustc_hash::FxHashMap;
use std::sync::Arc;

const MOST_MONITORS: usize = (SPARE.end - SPARE.start) as usize;
/// After a possible fault, a run gets so many steps, and as many again as it has had, to prove the other goals.
const GRACE_STEPS: u64 = 10_000;
/// What one attempt leaves to the next may take one part in so many of the memory.
const REUSED_SHARE: usize = 4;
/// With more states than this, readings are kept or combined, and not just scaled and printed.
const MOST_STATES_BY_READING: u64 = 30_000;

/// What a prover has beside sets and keys.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Method {
    Plain,
    /// It rolls loops and ties values.
    Ties,
    /// It follows each value of the ADC by itself, so that even arithmetic on floats is exact.
    Readings,
}

/// A run that is under way.
struct Attempt<'p> {
    run: Run<'p>,
    analysis: Analysis,
}

/// How far a turn has brought an attempt.
enum Pursuit {
    Paused,
    /// It needs the reserve of memory to go on.
    Cramped,
    /// It is not worth finishing, since it can prove no more.
    Abandoned,
    FixedPoint,
}

pub struct Prover<'p> {
    problem: &'p Problem<'p>,
    max_bytes: usize,
    /// What it may have beyond that, once others have made room. It pauses when it takes that.
    reserve: usize,
    goals: Vec<GoalId>,
    attempt: Option<Attempt<'p>>,
    findings: Vec<Finding>,
    obstacles: FxHashMap<GoalId, Obstacle>,
    /// What makes the work long, for the goals that it has not finished with.
    burden: Option<Obstacle>,
    /// It has met a loop that ties would make short work of.
    pub has_met_long_walk: bool,
    effort: Effort,
    efforts: FxHashMap<GoalId, Effort>,
    stack_bound: Option<u16>,
    overdraft: u64,
    /// In nanoseconds, for showing that the loops of one fixed point end.
    allowance: u64,
    /// Whether the last fixed point, if it was one for temporal goals, has shown what more to track.
    has_learnt: Option<bool>,
    /// Main loops are also followed in the calm worlds.
    tries_calm: bool,
    /// It is handed each fixed point, and the goals only serve to make those precise.
    pub inspector: Option<Inspector<'p>>,
    /// Whether it keeps the proof of the first goal, which then has every call spelt out.
    keeps_proof: bool,
    /// Whether a proof that does not rule out faults will do if no other is found, and whether it has come to that.
    pub may_settle: bool,
    has_settled: bool,
    pub kept: Option<(Proof, Sets)>,
    /// Whoever needs every step gets a proof without summaries of functions, once those have served to learn with.
    spells_out: bool,
    method: Method,
}

impl<'p> Prover<'p> {
    /// A prover for the goals that have a monitor.
    pub fn new(problem: &'p Problem<'p>, max_bytes: usize) -> Self {
        Self::of(problem, max_bytes, |goal| goal.safety.is_some())
    }

    pub fn boxed<'a>(problem: &'a Problem<'a>, max_bytes: usize) -> Box<dyn Engine + 'a> {
        Box::new(Prover::new(problem, max_bytes))
    }

    /// A prover for the other goals, which `temporal` decides.
    pub fn temporal(problem: &'p Problem<'p>, max_bytes: usize) -> Self {
        Self::of(problem, max_bytes, |goal| goal.safety.is_none() && !goal.is_timed)
    }

    fn of(problem: &'p Problem<'p>, max_bytes: usize, takes: impl Fn(&Goal) -> bool) -> Self {
        let goals = (0..problem.goals.len()).filter(|&goal| takes(&problem.goals[goal])).collect();
        let (findings, obstacles, efforts) = Default::default();
        Self {
            problem,
            max_bytes,
            reserve: 0,
            goals,
            attempt: None,
            findings,
            obstacles,
            burden: None,
            has_met_long_walk: false,
            effort: Effort::default(),
            efforts,
            stack_bound: None,
            overdraft: 0,
            allowance: judging::FIRST_ALLOWANCE,
            has_learnt: None,
            tries_calm: false,
            inspector: None,
            keeps_proof: false,
            may_settle: false,
            has_settled: false,
            kept: None,
            spells_out: false,
            method: Method::Plain,
        }
    }

    pub fn keeping_proof(self) -> Self {
        Self { keeps_proof: true, ..self }
    }

    /// Has it roll loops and tie values, once it has let turns of `delay` nanoseconds go by.
    pub fn tying(self, delay: u64) -> Self {
        Self { method: Method::Ties, overdraft: delay, ..self }
    }

    /// Has it take readings value by value, after the same kind of delay. `None` if the program makes none.
    pub fn reading(self, delay: u64) -> Option<Self> {
        super::tracking::readings(self.problem.program).next()?;
        Some(Self { method: Method::Readings, overdraft: delay, ..self })
    }

    /// Ends its delay, if it has not begun yet.
    pub fn hasten(&mut self) {
        if self.effort.transitions == 0 {
            self.overdraft = 0;
        }
    }

    pub fn with_reserve(self, reserve: usize) -> Self {
        Self { reserve, ..self }
    }

    pub fn has_reserve(&self) -> bool {
        self.reserve > 0
    }

    /// A depth that no run exceeds, if one has been proved.
    pub fn stack_bound(&self) -> Option<u16> {
        self.stack_bound
    }

    /// What has kept it from finishing with a goal, in the time or in the memory that it has had.
    pub fn burden(&self, goal: GoalId) -> Option<Obstacle> {
        self.burden.filter(|_| self.is_active(goal) || self.obstacle(goal) == Some(Obstacle::Memory))
    }

    /// A new run, with what an earlier one has learnt.
    fn attempt(&self, earlier: Option<Run<'p>>) -> Attempt<'p> {
        let (problem, program) = (self.problem, self.problem.program);
        let goals = &self.goals[..self.goals.len().min(MOST_MONITORS)];
        let observed = Observed::new(problem, goals.iter().copied());
        let mut run = match earlier {
            Some(earlier) => earlier.again(observed, goals, self.max_bytes / REUSED_SHARE),
            None => {
                let flow = Arc::new(Flow::new(program));
                let tracking = Tracking::new(program, &flow);
                let m = SetMachine::new(program, observed, Sets::default(), Arithmetic::default(), tracking);
                Run::new(problem, flow, Arc::new(Liveness::new(program)), m, goals)
            }
        };
        run.m.tracking.find_walks(program);
        run.m.tracking.rolling.is_allowed = self.method == Method::Ties;
        if self.method == Method::Readings {
            run.m.tracking.split_readings(program);
        }
        run.m.follows_atoms = goals.iter().any(|&goal| problem.goals[goal].safety.is_none());
        run.calls.are_barred =
            run.m.follows_atoms || self.method == Method::Readings || (self.spells_out && self.needs_every_step());
        Attempt { run, analysis: Analysis::default() }
    }

    fn needs_every_step(&self) -> bool {
        self.inspector.is_some() || (self.keeps_proof && self.kept.is_none())
    }

    fn is_active(&self, goal: GoalId) -> bool {
        !self.problem.goals[goal].is_passive && self.goals.binary_search(&goal).is_ok()
    }

    /// Works on a run for about `budget`.
    fn pursue(&self, attempt: &mut Attempt, budget: u64) -> Result<Pursuit, Abort> {
        let Attempt { run, analysis } = attempt;
        let (end, held_by_summaries) = (cost(run) + budget, run.summary_bytes());
        while cost(run) < end {
            let is_hopeless =
                run.watched.iter().all(|watched| watched.alarm.is_some() || !self.is_active(watched.goal));
            let is_overdue = run.first_fault.is_some_and(|steps| run.steps > 2 * steps + GRACE_STEPS);
            if (is_hopeless || is_overdue) && !self.has_settled {
                return Ok(Pursuit::Abandoned);
            }
            if analysis.bytes() + run.m.bytes() + held_by_summaries > self.max_bytes {
                return self
                    .has_reserve()
                    .then_some(Pursuit::Cramped)
                    .ok_or(Abort::Stuck(Obstacle::Memory, Alarm::new()));
            }
            if self.method == Method::Readings && run.states > MOST_STATES_BY_READING {
                return Err(Abort::Stuck(Obstacle::Memory, Alarm::new()));
            }
            if !analysis.is_finished() {
                analysis.advance(run)?;
            } else if run.load_next_start() {
                analysis.start(run)?;
            } else if !(self.tries_calm && analysis.calm_down(run)) {
                return Ok(Pursuit::FixedPoint);
            }
        }
        Ok(Pursuit::Paused)
    }

    /// Reports what a fixed point shows, if the checker agrees. If not, all its goals are given up.
    fn conclude(&mut self, run: &mut Run, mut analysis: Analysis) -> Result<(), OutOfTime> {
        let depth = (!run.may_overflow).then_some(RAMEND.saturating_sub(run.lowest_sp));
        let is_new_bound = depth.is_some_and(|depth| self.stack_bound.is_none_or(|bound| depth < bound));
        if !is_new_bound && !self.has_settled && run.watched.iter().all(|watched| watched.alarm.is_some()) {
            return Ok(());
        }
        let (calmed, proof) = (analysis.calmed.take().unwrap_or_default(), run.proof(analysis));
        match proof::check(self.problem, &proof, &mut run.m.sets, &mut run.m.arithmetic) {
            Ok(checked) => self.stack_bound = [self.stack_bound, checked].into_iter().flatten().min(),
            Err(Failure::OutOfTime) => return Err(OutOfTime),
            Err(Failure::Rejected(..)) if Flaw::Unchecked.is_planted() => {}
            Err(Failure::Rejected(..)) => {
                self.obstacles.extend(run.watched.iter().map(|watched| (watched.goal, Obstacle::Internal)));
                self.goals.retain(|&goal| run.watched.iter().all(|watched| watched.goal != goal));
                return Ok(());
            }
        }
        if self.inspector.is_some() {
            return self.inspect(run, &proof);
        }
        if run.m.follows_atoms {
            return self.decide_temporal(run, (&proof, &calmed));
        }
        for watched in run.watched.iter().filter(|watched| watched.alarm.is_none()) {
            let holds = self.problem.goals[watched.goal].safety.as_ref().is_some_and(|safety| !safety.wants_violation);
            self.report(watched.goal, holds);
        }
        if self.keeps_proof && (self.has_settled || proof.monitors.contains(&(0, true))) {
            self.kept = Some((proof, run.m.sets.clone()));
        }
        Ok(())
    }

    fn report(&mut self, goal: GoalId, holds: bool) {
        self.goals.retain(|&other| other != goal);
        self.efforts.insert(goal, self.effort);
        self.findings.push(Finding { goal, holds, evidence: None });
    }

    /// Prepares a more precise run after one that has left goals open, or gives them up.
    fn retry(&mut self, mut run: Run<'p>, stuck: Option<(Obstacle, Alarm)>) {
        // Whoever needs every step of a proof needs the handlers' summaries too.
        run.m.tracking.progress.suspect.take_if(|_| run.calls.are_barred || self.needs_every_step());
        let mut alarms = Vec::from_iter(stuck.iter().map(|(_, alarm)| alarm.clone()).filter(|alarm| !alarm.is_empty()));
        let open: Vec<&Watched> = run.watched.iter().filter(|watched| self.is_active(watched.goal)).collect();
        for watched in &open {
            alarms.extend(watched.alarm.clone());
            let own = watched.alarm.as_ref().map(|alarm| Obstacle::Imprecise(CallPath::new(alarm)));
            let obstacle = stuck.as_ref().map(|&(obstacle, _)| obstacle).or(own);
            let obstacle = obstacle.map(|obstacle| run.m.tracking.blame(obstacle, run.m.program));
            // Once a pointer is tracked, it no longer shows what it is made from.
            let is_known = matches!(
                (obstacle, self.obstacles.get(&watched.goal)),
                (Some(Obstacle::Imprecise(_)), Some(Obstacle::Vague(..)))
            );
            self.obstacles.extend(obstacle.filter(|_| !is_known).map(|obstacle| (watched.goal, obstacle)));
        }
        let is_beyond_help = matches!(stuck, Some((Obstacle::Memory | Obstacle::Explosion(..), _)));
        let (tracking, has_learnt) = (&mut run.m.tracking, self.has_learnt.take());
        let has_learnt = !(open.is_empty() || is_beyond_help || self.has_settled)
            && has_learnt.unwrap_or_else(|| tracking.learn_from_alarms(&alarms, run.m.program));
        let settles = !has_learnt && !open.is_empty() && stuck.is_none() && std::mem::take(&mut self.may_settle);
        self.has_settled |= settles;
        if !has_learnt && !settles {
            // Those beyond the number of monitors get their turn now.
            self.goals.retain(|&goal| run.watched.iter().all(|watched| watched.goal != goal));
            return;
        }
        self.attempt = Some(self.attempt(Some(run)));
        self.effort.refinements += 1;
    }
}

impl Run<'_> {
    fn proof(&self, analysis: Analysis) -> Proof {
        let monitors = self
            .watched
            .iter()
            .filter(|_| !self.m.follows_atoms)
            .map(|watched| (watched.goal, watched.alarm.is_none()))
            .collect();
        Proof { monitors, chunks: self.m.memory.chunks(), main: analysis.into_body() }
    }
}

impl Engine for Prover<'_> {
    fn name(&self) -> &'static str {
        "invariant"
    }

    fn advance(&mut self, open: &[GoalId], budget: u64) -> Result<(), OutOfTime> {
        self.goals.retain(|goal| open.binary_search(goal).is_ok());
        let mut spent = std::mem::take(&mut self.overdraft);
        while spent < budget && self.can_advance(open) {
            let mut attempt = self.attempt.take().unwrap_or_else(|| self.attempt(None));
            let before = (cost(&attempt.run), attempt.run.steps);
            let outcome = self.pursue(&mut attempt, budget - spent);
            spent += cost(&attempt.run) - before.0 + NANOS_PER_STEP;
            self.effort.transitions += attempt.run.steps - before.1;
            self.effort.states = attempt.run.states;
            let is_over = !matches!(outcome, Ok(Pursuit::Paused | Pursuit::Cramped) | Err(Abort::OutOfTime));
            self.has_met_long_walk |= attempt.run.m.tracking.has_long_walk();
            if !matches!(outcome, Ok(Pursuit::FixedPoint)) {
                self.burden = attempt.run.m.tracking.burden(self.problem.program);
            }
            // Nothing follows from how a scout has fared.
            match if is_over && attempt.run.m.tracking.progress.is_scouting() { Err(Abort::Learnt) } else { outcome } {
                Ok(Pursuit::Paused) => self.attempt = Some(attempt),
                Ok(Pursuit::Cramped) => {
                    (self.attempt, self.max_bytes) =
                        (Some(attempt), self.max_bytes + std::mem::take(&mut self.reserve));
                    break;
                }
                Ok(Pursuit::Abandoned) => self.retry(attempt.run, None),
                Ok(Pursuit::FixedPoint) if self.needs_every_step() && attempt.run.calls.has_summaries() => {
                    self.spells_out = true;
                    self.attempt = Some(self.attempt(Some(attempt.run)));
                }
                Ok(Pursuit::FixedPoint) => {
                    self.conclude(&mut attempt.run, attempt.analysis)?;
                    self.retry(attempt.run, None);
                    spent += std::mem::take(&mut self.overdraft);
                }
                Err(Abort::Learnt) => {
                    self.attempt = Some(self.attempt(Some(attempt.run)));
                    self.effort.refinements += 1;
                }
                Err(Abort::Stuck(obstacle, alarm)) => self.retry(attempt.run, Some((obstacle, alarm))),
                Err(Abort::OutOfTime) => return Err(OutOfTime),
            }
        }
        self.overdraft = spent.saturating_sub(budget);
        Ok(())
    }

    fn take_findings(&mut self) -> Vec<Finding> {
        std::mem::take(&mut self.findings)
    }

    fn can_advance(&self, open: &[GoalId]) -> bool {
        open.iter().any(|&goal| self.is_active(goal))
    }

    fn heeds_finite_loops(&self) -> bool {
        true
    }

    fn effort(&self, goal: GoalId) -> Effort {
        self.efforts.get(&goal).copied().unwrap_or(self.effort)
    }

    fn obstacle(&self, goal: GoalId) -> Option<Obstacle> {
        // With ties, the checker may lack the effort to confirm a sound proof, and the plain prover says more.
        self.obstacles.get(&goal).copied().filter(|_| self.method == Method::Plain)
    }
}

#[cfg(test)]
mod tests;
