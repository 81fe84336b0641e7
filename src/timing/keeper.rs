//! The engine that proves with timing: it hopes for facts of time, has safety proved under them, and confirms them.
//!
//! Invariant: nothing is reported before all hopes of its proof have been confirmed. One that is not is given up, and the
//! proof is made again without it.

use super::hopes;
use super::measures::{Bounds, NANOS_PER_MOVE};
use crate::chip::{self, Hopes, Program};
use crate::deadline::OutOfTime;
use crate::domain::TermTable;
use crate::invariant::Prover;
use crate::logic::Node;
use crate::problem::{Blame, Effort, Engine, Finding, Goal, GoalId, Obstacle, Problem};
use crate::proof::Rerun;
use crate::sets::Arithmetic;
use rustc_hash::FxHashMap;

/// An attempt cannot be paused. The first may take so many nanoseconds, and each so many times more than the last.
const FIRST_BUDGET: u64 = 60_000_000;
const GROWTH: u64 = 4;
/// The prover is looked after in slices of so many nanoseconds.
const SLICE: u64 = 4_000_000;
/// The goal that the core never stops, whose proof the bounds are taken from.
const ANCHOR: GoalId = 0;

pub struct Timekeeper<'p> {
    problem: &'p Problem<'p>,
    max_bytes: usize,
    goals: Vec<GoalId>,
    hopes: Hopes,
    budget: u64,
    granted: u64,
    spent: u64,
    findings: Vec<Finding>,
    obstacles: FxHashMap<GoalId, Obstacle>,
    effort: Effort,
    /// It has been proved that the program uses nothing that a clock bears on.
    pub is_timeless: bool,
    /// And that no run fails a check.
    pub rules_out_stops: bool,
    /// Whether bounds will do that hold only until a check fails, and what has kept the last from holding for good.
    may_settle: bool,
    doubt: Option<Obstacle>,
}

enum Attempt<T> {
    /// With the goals that have been proved beside the anchor, and whether the prover might prove more.
    Done(T, Vec<GoalId>, bool),
    /// Some hopes have been given up.
    Dashed(Blame),
    Unfinished,
    Stuck(Obstacle),
}

impl<'p> Timekeeper<'p> {
    pub fn new(problem: &'p Problem<'p>, max_bytes: usize) -> Self {
        let hopes = hopes::of(problem.program);
        let is_own = |&goal: &GoalId| {
            let Goal { safety, is_passive, .. } = &problem.goals[goal];
            !is_passive && (safety.is_none() || hopes != Hopes::default())
        };
        let (goals, (findings, obstacles, effort)) =
            ((0..problem.goals.len()).filter(is_own).collect(), Default::default());
        let (budget, granted, spent, [is_timeless, rules_out_stops]) = (FIRST_BUDGET, 0, 0, [false; 2]);
        Self {
            problem,
            max_bytes,
            goals,
            hopes,
            budget,
            granted,
            spent,
            findings,
            obstacles,
            effort,
            is_timeless,
            rules_out_stops,
            may_settle: false,
            doubt: None,
        }
    }

    /// Proves what it can of its safety goals under its hopes, confirms those, and hands the bounds to some work.
    fn attempt<T>(&mut self, work: impl FnOnce(&mut Bounds) -> T) -> Result<Attempt<T>, OutOfTime> {
        let (outer, mut program) = (self.problem, Program::clone(self.problem.program));
        let (Some(clock), Some(is_running)) = (&outer.program.rules.clock, outer.is_running) else {
            return Ok(Attempt::Stuck(Obstacle::Internal));
        };
        program.rules.model.hopes = self.hopes;
        let (safe, timed): (Vec<GoalId>, Vec<GoalId>) =
            self.goals.iter().partition(|&&goal| outer.goals[goal].safety.is_some());
        let mut formulas = outer.formulas.clone();
        let (monitored, claimed) =
            (formulas.always(is_running), timed.into_iter().filter(|&goal| !outer.goals[goal].claims.is_empty()));
        let seen = claimed.fold(monitored, |all, goal| formulas.add(Node::And(all, outer.goals[goal].formula)));
        let goals: Vec<Goal> = [Goal::safe(&formulas, monitored, seen)]
            .into_iter()
            .chain(safe.iter().map(|&goal| outer.goals[goal].clone()))
            .collect();
        let problem = Problem { program: &program, formulas: &formulas, goals: &goals, ..*outer };
        let (mut prover, all) =
            (Prover::new(&problem, self.max_bytes / 2).keeping_proof(), Vec::from_iter(0..goals.len()));
        prover.may_settle = self.may_settle;
        for _ in 0..self.budget.div_ceil(SLICE) {
            if !prover.can_advance(&all) || (prover.kept.is_none() && !prover.can_advance(&[ANCHOR])) {
                break;
            }
            prover.advance(&all, SLICE)?;
            self.spent += SLICE;
        }
        self.effort = prover.effort(ANCHOR);
        let Some((proof, mut sets)) = prover.kept.take() else {
            let obstacle = prover.obstacle(ANCHOR).unwrap_or(Obstacle::Memory);
            return Ok(if prover.can_advance(&[ANCHOR]) { Attempt::Unfinished } else { Attempt::Stuck(obstacle) });
        };
        let has_faults = !proof.monitors.contains(&(ANCHOR, true));
        self.doubt = has_faults.then(|| prover.obstacle(ANCHOR).unwrap_or(Obstacle::Internal));
        let proved =
            prover.take_findings().into_iter().filter_map(|finding| Some(safe[finding.goal.checked_sub(1)?])).collect();
        let (has_more, mut arithmetic) = (prover.can_advance(&all), Arithmetic::default());
        drop(prover);
        let attempt = TermTable::default().lend(|| {
            let m = Rerun::new(&program, &proof, &mut sets, &mut arithmetic);
            let mut bounds = match Bounds::new(m, &proof, clock, self.max_bytes, outer.deadline) {
                Ok(bounds) => bounds,
                Err(blame) => return Attempt::Stuck(Obstacle::Unbounded(blame)),
            };
            let affordable = (self.budget / NANOS_PER_MOVE).saturating_mul(GROWTH) as usize;
            let can_grow = affordable < bounds.most_vertices;
            bounds.most_vertices = bounds.most_vertices.min(affordable);
            let (confirmed, blame) = bounds.confirm(self.hopes);
            let attempt = match blame {
                Some(_) if bounds.is_cut_short && can_grow => Attempt::Unfinished,
                Some(blame) => {
                    self.hopes = confirmed;
                    Attempt::Dashed(blame)
                }
                None => Attempt::Done(work(&mut bounds), proved, has_more || (bounds.is_cut_short && can_grow)),
            };
            self.spent += bounds.nanos();
            attempt
        });
        outer.deadline.check().map(|()| attempt)
    }

    fn report(&mut self, goal: GoalId) {
        let holds = self.problem.goals[goal].safety.as_ref().is_none_or(|safety| !safety.wants_violation);
        self.findings.push(Finding { goal, holds, evidence: None });
        self.goals.retain(|&other| other != goal);
    }

    fn take_turn(&mut self) -> Result<(), OutOfTime> {
        let (problem, is_fed) = (self.problem, self.hopes.is_fed);
        let claimed: Vec<GoalId> =
            self.goals.iter().copied().filter(|&goal| !problem.goals[goal].claims.is_empty()).collect();
        let prove_all = |bounds: &mut Bounds| {
            let outcomes: Vec<(GoalId, Result<(), Blame>)> =
                claimed.into_iter().map(|goal| (goal, bounds.prove(problem, goal, is_fed))).collect();
            let chart = &mut bounds.unroller.chart;
            (
                outcomes,
                (0..chart.settings.len())
                    .all(|setting| chart.ask(setting, |m| chip::has_timing(m)) == Some(vec![false])),
            )
        };
        match self.attempt(prove_all)? {
            Attempt::Done((outcomes, is_timeless), proved, has_more) => {
                self.rules_out_stops = true;
                self.is_timeless = is_timeless
                    && problem.program.rules.clock.as_ref().is_some_and(|clock| clock.min_intervals.is_empty());
                proved.into_iter().for_each(|goal| self.report(goal));
                for (goal, outcome) in outcomes {
                    match outcome {
                        Ok(()) => self.report(goal),
                        // What has kept the watchdog from being ruled out says more.
                        Err(Blame::Watchdog) if self.obstacles.contains_key(&goal) => {}
                        Err(blame) => _ = self.obstacles.insert(goal, Obstacle::Unbounded(blame)),
                    }
                }
                self.goals.retain(|_| has_more);
                self.budget = self.budget.saturating_mul(GROWTH);
            }
            Attempt::Dashed(blame) => {
                self.obstacles.extend(self.goals.iter().map(|&goal| (goal, Obstacle::Unbounded(blame))));
                let is_hopeless = self.hopes == Hopes::default();
                self.goals.retain(|&goal| !is_hopeless || problem.goals[goal].safety.is_none());
            }
            Attempt::Unfinished => self.budget = self.budget.saturating_mul(GROWTH),
            Attempt::Stuck(obstacle) => {
                let claimed = self.goals.drain(..).filter(|&goal| problem.goals[goal].is_timed);
                self.obstacles.extend(claimed.map(|goal| (goal, obstacle)));
            }
        }
        Ok(())
    }
}

/// Does some work with the bounds of a program, however long its proof takes. Returns what stands in the way of proving
/// the built-in checks, if anything does. The work may have been done even then, on the runs up to a failed check.
pub fn with_bounds(problem: &Problem, mut work: impl FnMut(&mut Bounds)) -> Option<Obstacle> {
    let keeper = Timekeeper::new(problem, problem.max_bytes);
    let mut keeper = Timekeeper { budget: u64::MAX / GROWTH, may_settle: true, ..keeper };
    // An overrun bears on no bound.
    (keeper.hopes.keeps_up, keeper.goals) = (false, Vec::new());
    loop {
        match keeper.attempt(&mut work) {
            Ok(Attempt::Done(..)) | Err(OutOfTime) => return keeper.doubt,
            Ok(Attempt::Stuck(obstacle)) => return keeper.doubt.or(Some(obstacle)),
            Ok(Attempt::Dashed(_) | Attempt::Unfinished) => {}
        }
    }
}

impl Engine for Timekeeper<'_> {
    fn name(&self) -> &'static str {
        "timing"
    }

    fn advance(&mut self, open: &[GoalId], budget: u64) -> Result<(), OutOfTime> {
        self.goals.retain(|goal| open.binary_search(goal).is_ok());
        self.granted += budget;
        while self.spent < self.granted && !self.goals.is_empty() {
            self.take_turn()?;
        }
        Ok(())
    }

    fn take_findings(&mut self) -> Vec<Finding> {
        std::mem::take(&mut self.findings)
    }

    fn can_advance(&self, open: &[GoalId]) -> bool {
        self.goals.iter().any(|goal| open.binary_search(goal).is_ok())
    }

    fn heeds_finite_loops(&self) -> bool {
        true
    }

    fn keeps_time(&self) -> bool {
        true
    }

    fn effort(&self, _: GoalId) -> Effort {
        self.effort
    }

    fn obstacle(&self, goal: GoalId) -> Option<Obstacle> {
        self.obstacles.get(&goal).copied()
    }
}
