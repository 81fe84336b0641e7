//! Lets the engines take turns, in rounds that grow.
//!
//! Invariant: budgets are counts of work, and findings are collected in a fixed order after a round, so nothing
//! depends on which thread is faster.

use super::clocked;
use super::ledger::{Ledger, Standing};
use crate::deadline::OutOfTime;
use crate::invariant::Prover;
use crate::logic::{Node, Quantifier};
use crate::problem::{Effort, Engine, Evidence, Finding, GoalId, Obstacle, Problem};
use crate::refine::{RefinementEngine, Strategy};
use crate::refute::Refuter;
use crate::simulate::Simulator;
use crate::timing::Timekeeper;
use indexmap::IndexMap;

/// In nanoseconds. Small programs are decided within the first turn.
const FIRST_BUDGET: u64 = 4_000_000;
/// From here on the engines take their turns at the same time: starting threads no longer shows.
const PARALLEL_BUDGET: u64 = 8_000_000;
/// How long a simulator may search a program of which a refiner has seen all that the model knows.
const LAST_SEARCH: u64 = 100_000_000;
/// How long a failure waits for a trace.
const PATIENCE: u64 = 500_000_000;
/// Ties and readings cost much, and most programs are proved without them in less.
const LATE_START: u64 = 60_000_000;
/// An engine that has decided everything waits no longer than this for the others.
const LARGEST_BUDGET: u64 = 32_000_000;
/// A search that has taken so long is one of a large program.
const LONG_SEARCH: u64 = 250_000_000;
/// Unmerged states seldom decide one, so the refiners get one part in so many of a turn while the prover has all goals.
const REFINERS_PART: u64 = 4;

pub struct Portfolio<'p> {
    problem: &'p Problem<'p>,
    refiners: Vec<RefinementEngine<'p>>,
    prover: Option<Prover<'p>>,
    tying: Option<Prover<'p>>,
    reading: Option<Prover<'p>>,
    temporal: Option<Prover<'p>>,
    pub simulator: Option<Simulator<'p>>,
    refuter: Option<Refuter<'p>>,
    timekeeper: Option<Timekeeper<'p>>,
    /// What has been found without time, and does not stand with a clock unless the program turns out to have no timing.
    untimed: Vec<Decision>,
    /// Failures without a trace that `refuter` may yet find one for, each with what will have been spent when it is due.
    withheld: Vec<(Decision, u64)>,
    budget: u64,
    /// The engine whose turn it is, while they take turns one by one.
    next: usize,
    /// The budgets that each engine has been offered.
    pub spent: u64,
}

pub struct Decision {
    pub finding: Finding,
    pub engine: &'static str,
    pub effort: Effort,
    /// Another engine has found the opposite.
    pub is_disputed: bool,
}

pub struct Round {
    pub decisions: Vec<Decision>,
    pub in_time: Result<(), OutOfTime>,
}

impl<'p> Portfolio<'p> {
    pub fn new(problem: &'p Problem<'p>, strategy: Option<Strategy>, measures_stack: bool) -> Self {
        let is_auto = strategy.is_none();
        let has_goal =
            |counts_steps| problem.goals.iter().any(|goal| problem.formulas.counts_steps(goal.formula) == counts_steps);
        let refiners = if has_goal(false) && has_goal(true) { 2 } else { 1 };
        // In eighths of the memory: the provers have two, the simulator keeps to one, and one is left for all else. The
        // graph of merged states takes its one from the refiners, and the readings half of one. A program that fills
        // the prover's share is far beyond the refiners, so it may have theirs if it can decide all goals.
        let has_temporal = problem.goals.iter().any(|goal| goal.safety.is_none());
        let sixteenth = problem.max_bytes / 16;
        let reading = Prover::new(problem, sixteenth).reading(LATE_START).filter(|_| is_auto);
        let taken = 2 * usize::from(has_temporal) + usize::from(reading.is_some());
        let share = sixteenth * if is_auto { 8 - taken } else { 14 } / refiners;
        // With a clock, the timekeeper takes most of theirs.
        let share = if is_auto && problem.is_running.is_some() { share / 8 } else { share };
        let reserve = if has_temporal { 0 } else { share };
        // The refuter needs its share only for temporal goals.
        let for_ties = if has_temporal { sixteenth } else { 2 * sixteenth };
        let refiner =
            |counts_steps| RefinementEngine::new(problem, strategy.unwrap_or(Strategy::Selective), counts_steps, share);
        Self {
            problem,
            refiners: vec![refiner(false), refiner(true)],
            prover: is_auto.then(|| Prover::new(problem, 3 * sixteenth).with_reserve(reserve)),
            tying: is_auto.then(|| Prover::new(problem, for_ties).tying(LATE_START)),
            reading,
            temporal: is_auto.then(|| Prover::temporal(problem, problem.max_bytes / 8)),
            simulator: is_auto.then(|| Simulator::new(problem, measures_stack)),
            refuter: is_auto.then(|| Refuter::new(problem, Prover::boxed, sixteenth)),
            timekeeper: problem.is_running.filter(|_| is_auto).map(|_| Timekeeper::new(problem, problem.max_bytes / 3)),
            untimed: Vec::new(),
            withheld: Vec::new(),
            budget: FIRST_BUDGET,
            next: 0,
            spent: 0,
        }
    }

    fn provers(&self) -> impl Iterator<Item = &Prover<'p>> {
        self.prover.iter().chain(&self.tying).chain(&self.reading)
    }

    pub fn dismiss_provers(&mut self) {
        (self.prover, self.tying, self.reading) = (None, None, None);
    }

    /// A depth that no run exceeds, if one has been proved.
    pub fn stack_bound(&self) -> Option<u16> {
        self.provers().filter_map(Prover::stack_bound).min()
    }

    fn engines(&self) -> impl Iterator<Item = &dyn Engine> {
        let refiners = self.refiners.iter().map(|engine| engine as &dyn Engine);
        refiners
            .chain(self.provers().map(|engine| engine as _))
            .chain(self.temporal.iter().map(|engine| engine as _))
            .chain(self.simulator.iter().map(|engine| engine as _))
            .chain(self.refuter.iter().map(|engine| engine as _))
            .chain(self.timekeeper.iter().map(|engine| engine as _))
    }

    fn engines_mut(&mut self) -> impl Iterator<Item = &mut dyn Engine> {
        let refiners = self.refiners.iter_mut().map(|engine| engine as &mut dyn Engine);
        refiners
            .chain(self.prover.iter_mut().chain(&mut self.tying).chain(&mut self.reading).map(|engine| engine as _))
            .chain(self.temporal.iter_mut().map(|engine| engine as _))
            .chain(self.simulator.iter_mut().map(|engine| engine as _))
            .chain(self.refuter.iter_mut().map(|engine| engine as _))
            .chain(self.timekeeper.iter_mut().map(|engine| engine as _))
    }

    /// Gives one engine or all of them a turn at the open goals, in ascending order. `None` if none can do any more.
    pub fn round(&mut self, open: &[GoalId]) -> Option<Round> {
        let (budget, next) = (self.budget, self.next);
        let is_plain = |goal: &GoalId| {
            !self.problem.goals[*goal].is_timed && self.untimed.iter().all(|known| known.finding.goal != *goal)
        };
        let plain: Vec<GoalId> = open.iter().copied().filter(is_plain).collect();
        let open_to = |engine: &dyn Engine| if engine.keeps_time() { open } else { &plain };
        self.engines().find(|engine| engine.can_advance(open_to(*engine)))?;
        if self.spent > LAST_SEARCH && self.is_beyond_the_model(open) {
            return None;
        }
        let count = self.engines().count();
        let is_parallel = budget >= PARALLEL_BUDGET;
        self.next = if is_parallel { 0 } else { (next + 1) % count };
        if self.next == 0 {
            (self.spent, self.budget) = (self.spent + budget, (2 * budget).min(LARGEST_BUDGET));
        }
        let is_proving = |prover: &Prover| prover.can_advance(&plain);
        // The provers' work counts for less, so the simulator would get little of the time beside them. Where all have
        // given up, the likeliest answer is a run.
        let is_outweighed = self.prover.as_ref().is_some_and(is_proving);
        if self.spent > LONG_SEARCH && (is_outweighed || !self.provers().any(is_proving)) {
            self.simulator.iter_mut().for_each(|simulator| simulator.grant(budget));
        }
        let has_all = |prover: &Prover| {
            plain.iter().all(|&goal| self.problem.goals[goal].is_passive || prover.can_advance(&[goal]))
        };
        let is_for_provers = self.spent > LONG_SEARCH && self.prover.as_ref().is_some_and(has_all);
        if self.prover.as_ref().is_some_and(|prover| prover.has_met_long_walk) {
            self.tying.iter_mut().for_each(Prover::hasten);
        }
        let (problem, had_reserve, first_prover) = (self.problem, self.has_reserve(), self.refiners.len());
        let turns = self
            .engines_mut()
            .enumerate()
            .filter(|(index, engine)| (is_parallel || *index == next) && engine.can_advance(open_to(&**engine)));
        let mut turns: Vec<(usize, &mut dyn Engine)> = turns.collect();
        // Its turn is the longest, and the likeliest to be the last.
        turns.sort_by_key(|&(index, _)| index != first_prover);
        // Even a lone engine moves into the pool, from where it hands out work without waking a thread and sleeping.
        let outcomes = problem.threads.map(&mut turns, is_parallel, |(index, engine)| {
            let is_sidelined = is_for_provers && *index < first_prover;
            engine.advance(open_to(&**engine), if is_sidelined { budget / REFINERS_PART } else { budget })
        });
        turns.sort_by_key(|&(index, _)| index);
        let mut engines: Vec<&mut dyn Engine> = turns.into_iter().map(|(_, engine)| engine).collect();
        let (in_time, mut untimed) = (outcomes.into_iter().collect(), Vec::new());
        let mut decisions = collect(problem, &mut engines, &mut untimed);
        self.untimed.append(&mut untimed);
        if self.timekeeper.as_ref().is_some_and(|keeper| keeper.is_timeless) {
            decisions.append(&mut self.untimed);
        }
        if had_reserve && !self.has_reserve() {
            (self.refiners, self.next) = (Vec::new(), 0);
        }
        Some(Round { decisions: self.prefer_traces(decisions, in_time), in_time })
    }

    fn has_reserve(&self) -> bool {
        self.prover.as_ref().is_some_and(Prover::has_reserve)
    }

    /// Works on all goals for about `budget` nanoseconds of each engine, and returns the standing of each, with the
    /// last run that was found for it.
    pub fn settle(mut self, budget: u64) -> Vec<(Standing, Option<Evidence>)> {
        let goals = self.problem.goals.len();
        let (mut ledger, mut runs) = (Ledger::new(goals), vec![None; goals]);
        while let Some(round) = self.round(&ledger.open()) {
            for decision in round.decisions {
                ledger.record(&decision);
                runs[decision.finding.goal] = decision.finding.evidence;
            }
            if round.in_time.is_err() || self.spent >= budget {
                break;
            }
        }
        (0..goals).map(|goal| ledger.standing(goal)).zip(runs).collect()
    }

    fn prefer_traces(&mut self, decisions: Vec<Decision>, in_time: Result<(), OutOfTime>) -> Vec<Decision> {
        let may_get_trace = |Decision { finding, .. }: &Decision| {
            let is_sought = |refuter: &Refuter| refuter.can_advance(&[finding.goal]);
            !finding.holds
                && finding.evidence.is_none()
                && in_time.is_ok()
                && self.refuter.as_ref().is_some_and(is_sought)
        };
        let (waiting, mut ready): (Vec<Decision>, Vec<Decision>) = decisions.into_iter().partition(may_get_trace);
        self.withheld.extend(waiting.into_iter().map(|decision| (decision, self.spent + PATIENCE)));
        let is_due = |(decision, due): &mut (Decision, u64)| {
            self.spent >= *due
                || !may_get_trace(decision)
                || ready.iter().any(|other| other.finding.goal == decision.finding.goal)
        };
        let due: Vec<(Decision, u64)> = self.withheld.extract_if(.., is_due).collect();
        ready.extend(due.into_iter().map(|(decision, _)| decision));
        ready
    }

    /// Whether each open goal has a complete space in which it hinges on something that is not modelled.
    fn is_beyond_the_model(&self, open: &[GoalId]) -> bool {
        let is_stuck = |&goal: &GoalId| self.refiners.iter().any(|refiner| refiner.has_met_unmodelled(goal));
        let mut active = open.iter().filter(|&&goal| !self.problem.goals[goal].is_passive).peekable();
        active.peek().is_some() && active.all(is_stuck)
    }

    pub fn rules_out_stops(&self) -> bool {
        self.refiners.iter().any(RefinementEngine::rules_out_stops)
            || self.timekeeper.as_ref().is_some_and(|keeper| keeper.rules_out_stops)
    }

    /// That of the engine with the most states.
    pub fn effort(&self, goal: GoalId) -> Effort {
        self.engines().map(|engine| engine.effort(goal)).max_by_key(|effort| effort.states).unwrap_or_default()
    }

    pub fn obstacles(&self, goal: GoalId) -> Vec<Obstacle> {
        let (own, untimed) = (&self.problem.goals[goal], self.untimed.iter().find(|known| known.finding.goal == goal));
        let of_time = [
            (own.is_timed && own.claims.is_empty()).then_some(Obstacle::Shape),
            untimed.map(|known| Obstacle::Untimed(known.finding.holds)),
        ];
        let heeded = self.engines().filter(|engine| engine.keeps_time() || (!own.is_timed && untimed.is_none()));
        let burden = self.prover.as_ref().filter(|_| untimed.is_none()).and_then(|prover| prover.burden(goal));
        of_time.into_iter().flatten().chain(heeded.filter_map(|engine| engine.obstacle(goal))).chain(burden).collect()
    }
}

/// One decision for each goal, from the first engine that has one, or that has a trace. Those that do not
/// stand with the clock go to `untimed`.
fn collect(problem: &Problem, engines: &mut [&mut dyn Engine], untimed: &mut Vec<Decision>) -> Vec<Decision> {
    let mut decisions: IndexMap<GoalId, Decision> = IndexMap::new();
    for engine in engines {
        let heeds_assumptions = engine.heeds_finite_loops() || problem.finite_loops.is_empty();
        let is_valid = |finding: &Finding| heeds_assumptions || !rests_on_endless_run(problem, finding);
        let lacks_time = problem.program.rules.clock.is_some() && !engine.keeps_time();
        for mut finding in engine.take_findings().into_iter().filter(is_valid) {
            let (goal, engine, effort) = (finding.goal, engine.name(), engine.effort(finding.goal));
            if lacks_time && clocked::carry_over(problem, &mut finding) != Ok(true) {
                untimed.push(Decision { finding, engine, effort, is_disputed: false });
                continue;
            }
            match decisions.get_mut(&goal) {
                Some(first) if first.finding.holds != finding.holds => first.is_disputed = true,
                Some(first) if first.finding.evidence.is_none() && finding.evidence.is_some() => {
                    *first = Decision { finding, engine, effort, is_disputed: first.is_disputed };
                }
                Some(_) => {}
                None => _ = decisions.insert(goal, Decision { finding, engine, effort, is_disputed: false }),
            }
        }
    }
    decisions.into_values().collect()
}

/// Whether a finding says that a fair run goes on for ever, which may be in a loop that the user has ruled out.
fn rests_on_endless_run(problem: &Problem, finding: &Finding) -> bool {
    let formula = problem.goals[finding.goal].formula;
    let is_endless = |node| matches!(node, Node::Release { quantifier: Quantifier::Exists, fair: true, .. });
    problem.formulas.rests_on(if finding.holds { formula } else { !formula }, is_endless)
}
