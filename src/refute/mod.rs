//! The `refute` engine: refutes recovery and response by a concrete run to a state, and a proof that there is no way on.
//!
//! `AG EF p` fails if `AG !p` can be proved from where a run has got to, and `AF p` fails if that can be proved in a calm
//! world. No counter has to come round for either.
//!
//! Invariant: a finding rests on a run that has been followed step by step, and on a proof that the checker has accepted.

mod lead;
mod plan;

use crate::chip::hidden::WORLD;
use crate::chip::{Machine, Pc, World};
use crate::concrete::{Dictionary, Pace};
use crate::deadline::OutOfTime;
use crate::logic::{Formula, Formulas, Node};
use crate::problem::{Effort, Ending, Engine, Evidence, Finding, Goal, GoalId, Obstacle, Origin, Problem};
use lead::{Run, Trap};
use plan::{Plan, Planner};
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// The cost of a step of a proof; see `Engine::advance`.
const NANOS_PER_PROVER_STEP: u64 = 500;
/// What the first proof from a place may take, and what the longest may.
const FIRST_PROOF: u64 = 10_000_000;
const LONGEST_PROOF: u64 = 320_000_000;
/// Before a proof, a run takes one more step for each so many nanoseconds that it may take.
const LOOK_AHEAD: u64 = 40;

/// Makes an engine that proves safety from any origin, within so many bytes.
pub type MakeProver = for<'a> fn(&'a Problem<'a>, usize) -> Box<dyn Engine + 'a>;

pub struct Refuter<'p> {
    prover: MakeProver,
    problem: &'p Problem<'p>,
    max_bytes: usize,
    goals: Vec<GoalId>,
    dictionary: Option<Arc<Dictionary>>,
    planner: Planner,
    /// How often each trap has seemed to close at a place.
    sightings: FxHashMap<(Formula, Pc, World), u64>,
    findings: Vec<Finding>,
    rejected: Vec<GoalId>,
    effort: Effort,
    cost: u64,
    granted: u64,
}

impl<'p> Refuter<'p> {
    pub fn new(problem: &'p Problem<'p>, prover: MakeProver, max_bytes: usize) -> Self {
        let has_trap = |goal: &Goal| {
            goal.safety.is_none() && !goal.is_passive && !goal.is_timed && lead::has_trap(problem, !goal.formula)
        };
        let goals = (0..problem.goals.len()).filter(|&goal| has_trap(&problem.goals[goal])).collect();
        let (dictionary, planner, sightings, findings, rejected, effort, [cost, granted]) = Default::default();
        Self {
            prover,
            problem,
            max_bytes,
            goals,
            dictionary,
            planner,
            sightings,
            findings,
            rejected,
            effort,
            cost,
            granted,
        }
    }

    /// Lets a run do anything for a while and then calm down, and tries the traps that it seems to be in.
    fn try_run(
        &mut self,
        goal: GoalId,
        Plan { lively, gap, world, steps, mut rng, .. }: Plan,
    ) -> Result<(), OutOfTime> {
        let dictionary = self.dictionary.get_or_insert_with(|| Arc::new(Dictionary::new(self.problem.program)));
        let mut run = Run::new(self.problem, goal, dictionary.clone());
        if let Some((pace, least)) = lively {
            run.restyle(rng.u64(..), pace);
            run.go(least, |_| false)?;
            run.go(2 * steps, |run| run.traps().next().is_some())?;
        }
        run.restyle(rng.u64(..), Pace::Calm(gap, world));
        let calm = run.clone();
        run.go(steps / 2, |_| false)?;
        let (middle, haunt) = (run.steps(), run.find_haunt(steps / 2)?);
        let traps: Vec<Trap> = run.traps().filter(|trap| trap.since <= middle).collect();
        if traps.iter().any(|trap| trap.is_for_all_runs) {
            // It is cheaper to find a way out than to fail at a proof.
            let other = if world == World::Low { World::High } else { World::Low };
            for pace in [Pace::Calm(gap, other), Pace::Random(gap)] {
                run.restyle(rng.u64(..), pace);
                run.go(steps / 4, |_| false)?;
            }
        }
        self.charge(run.steps(), run.cost);
        for trap in traps.into_iter().filter(|trap| !trap.is_for_all_runs || run.traps().any(|own| own == *trap)) {
            let Some(haunt) = haunt else { break };
            let world = if trap.is_for_all_runs { World::Free } else { world };
            let sightings = self.sightings.entry((trap.formula, haunt.0, world)).or_default();
            *sightings += 1;
            let is_due = sightings.is_power_of_two() && sightings.ilog2().is_multiple_of(2);
            if !is_due && !run.is_dead() {
                continue;
            }
            let (mut sprung, budget) = (calm.clone(), (FIRST_PROOF * *sightings).min(LONGEST_PROOF));
            if !run.is_dead() && self.gets_out(&run, trap, budget)? {
                continue;
            }
            sprung.go(trap.since.saturating_sub(calm.steps()), |_| false)?;
            let mut later = sprung.clone();
            later.go(steps, |run| run.place() == haunt)?;
            self.charge(later.steps() - calm.steps(), later.cost - calm.cost);
            let Some(caught) = [later, sprung].into_iter().find(|run| run.is_in(trap.formula)) else { continue };
            if caught.is_dead() || self.stays(goal, &caught, trap.hold, world, budget)? {
                return self.report(goal, caught, trap.is_for_all_runs);
            }
        }
        Ok(())
    }

    /// Whether a run leaves a trap if it goes on for a part of what a proof may cost.
    fn gets_out(&mut self, run: &Run, trap: Trap, budget: u64) -> Result<bool, OutOfTime> {
        let (mut ahead, is_out) = (run.clone(), |run: &Run| run.traps().all(|own| own != trap));
        ahead.go(budget / LOOK_AHEAD, is_out)?;
        self.charge(ahead.steps() - run.steps(), ahead.cost - run.cost);
        Ok(is_out(&ahead))
    }

    fn charge(&mut self, steps: u64, cost: u64) {
        self.effort.transitions += steps;
        self.cost += cost;
    }

    /// Whether a formula of one state is proved to stay true in a world, from where a run is.
    fn stays(&mut self, goal: GoalId, run: &Run, hold: Formula, world: World, budget: u64) -> Result<bool, OutOfTime> {
        if world != World::Free && run.core.timing.as_ref().is_some_and(|timing| timing.has_backlog()) {
            return Ok(false);
        }
        let (mut formulas, mut cells) = (Formulas::clone(self.problem.formulas), *run.core.cells());
        cells[WORLD.index()] = world as u8;
        // A calm world must not keep the run in a loop that is said to end.
        let elsewhere = self.problem.outside_finite_loops.filter(|_| world != World::Free);
        let hold = elsewhere.map_or(hold, |elsewhere| formulas.add(Node::And(hold, elsewhere)));
        let formula = formulas.always(hold);
        let goals = [Goal::safe(&formulas, formula, formula)];
        let origin = Origin::State(run.core.pc(), &cells);
        let problem = Problem { formulas: &formulas, goals: &goals, origin, ..*self.problem };
        let mut prover = (self.prover)(&problem, self.max_bytes);
        prover.advance(&[0], budget)?;
        let is_proved = !prover.take_findings().is_empty();
        self.rejected.extend((prover.obstacle(0) == Some(Obstacle::Internal)).then_some(goal));
        self.effort.states += prover.effort(0).states;
        self.cost += NANOS_PER_PROVER_STEP * prover.effort(0).transitions;
        Ok(is_proved)
    }

    fn report(&mut self, goal: GoalId, mut run: Run, is_for_all_runs: bool) -> Result<(), OutOfTime> {
        let (start, haunt) = (run.steps(), run.place());
        if !is_for_all_runs {
            run.go(1, |_| false)?;
            run.go(plan::LONGEST_CALM, |run| run.place() == haunt)?;
        }
        let ending = if is_for_all_runs { Ending::NoReturn } else { Ending::Loop(start) };
        let evidence = Some(Evidence { script: run.core.oracle.script, ending });
        self.findings.push(Finding { goal, holds: false, evidence });
        self.goals.retain(|&other| other != goal);
        Ok(())
    }
}

impl Engine for Refuter<'_> {
    fn name(&self) -> &'static str {
        "invariant"
    }

    fn advance(&mut self, open: &[GoalId], budget: u64) -> Result<(), OutOfTime> {
        self.goals.retain(|goal| open.binary_search(goal).is_ok());
        self.granted += budget;
        while self.cost < self.granted && !self.goals.is_empty() {
            let (plan, before) = (self.planner.next(self.goals.len()), self.cost);
            self.try_run(self.goals[plan.turn], plan)?;
            self.planner.charge(self.cost - before);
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
        self.rejected.contains(&goal).then_some(Obstacle::Internal)
    }
}
