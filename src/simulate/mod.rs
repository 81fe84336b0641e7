//! The `simulate` engine: the search for runs that violate a monitor or deepen the stack.
//!
//! Short runs in random styles branch off from the places where something new was seen. Marathons with steady inputs
//! and an extreme schedule get through long delays and make wide counters wrap. Where chance gets no further,
//! a solver steers, and voyages skip what would take weeks.
//!
//! Invariant: the search is a fixed sequence of runs, so what it finds first does not depend on how it is paused.

mod closings;
mod drift;
mod patrols;
mod steering;
mod voyage;

pub use patrols::Sighting;

use crate::chip::registers::{I, RXEN0, SPH, SPL};
use crate::chip::{Cell, Machine, Pc, Stop, World};
use crate::concrete::{Core, Dictionary, Pace, Policy, Stops, Watcher, is_between_halves};
use crate::deadline::OutOfTime;
use crate::domain::Ternary;
use crate::problem::{Effort, Ending, Engine, Evidence, Finding, GoalId, Observed, Obstacle, Problem, Script};
use crate::strict::Patrol;
use closings::Closings;
use fastrand::Rng;
use patrols::Patrols;
use rustc_hash::FxHashSet;
use std::collections::BTreeMap;
use std::sync::Arc;
use steering::Steering;
use voyage::Voyages;

/// The costs of a step, of starting a burst of them, and of running one monitor; see `Engine::advance`.
const NANOS_PER_STEP: u64 = 4;
const NANOS_PER_BURST: u64 = 30;
const NANOS_PER_MONITOR_STEP: u64 = 30;
/// A short run is cut off at this cost, which it reaches only if the monitors have to look at most of its steps.
const MOST_NANOS_PER_RUN: u64 = 16_000_000;
/// What it costs to copy a run and give it a style, in steps.
const START_COST: u64 = 500;
/// A few times the cost of starting one.
const SHORTEST_RUN: u64 = 2_000;
/// Each short run is twice as long as another with half the chance, up to this many doublings.
const MOST_DOUBLINGS: u32 = 10;
/// One in so many short runs is given only a few keywords, and the steps to take in a long message.
const RUNS_PER_BABBLE: u8 = 3;
const SHORTEST_BABBLE: u64 = 30_000;
/// Its bytes come about as fast as a main loop takes them.
const BABBLING_GAPS: &[u64] = &[30, 100, 300];
/// How many of the runs that were kept last count as recent.
const RECENT: usize = 3;
/// Short enough for a marathon to be paused within a fraction of the smallest budget.
const MARATHON_LEG: u64 = 50_000;
/// A marathon that is back in the same state within so many steps has nothing more to show.
const LONGEST_IDLE_CYCLE: u64 = 2_000;
/// Two marathons have all inputs at one level and a tick after every so many steps, for about a second of the chip's.
const CALM_GAP: u64 = 1000;
const CALM_DISTANCE: u64 = 1 << 24;
/// Two more talk to a program whose receiver is on, once so many nanoseconds have found nothing. At random, a button or
/// a limit switch would soon cut any command short.
const TALK_AFTER: u64 = 50_000_000;
const TALK_DISTANCE: u64 = 1 << 25;
/// Short runs find most of what they ever will early. With each so many of their steps, marathons get one more share.
const EARLY_STEPS: u64 = 1 << 23;
/// A parser has far more to show them.
const EARLY_PARSER_STEPS: u64 = 1 << 27;
/// With a clock nothing can hurry a tick, so marathons start with so many shares.
const CLOCKED_SHARE: u64 = 4;
/// The most chances between two events, from a storm of interrupts to hardly any.
const GAPS: [u64; 8] = [0, 1, 3, 10, 30, 100, 1000, 100_000];
/// What memory holds at power-on: the two extremes, and a mix of bits.
const FILLS: [u8; 3] = [0, 0xFF, 0xA5];
/// New values of what the goals see count as news only this often, or a counter would crowd out all else.
const MOST_SIGHTS: usize = 512;
/// How often a witness may turn out to rely on power-on contents before its goal is left to other engines.
const MOST_WEAK_WITNESSES: u32 = 4;
/// A run that has missed a deadline is followed for so many times as long again, but for no more steps than this.
const LATENESS: u64 = 50;
const MOST_LATE_STEPS: u64 = 1 << 23;

#[derive(Clone)]
struct Run<'p> {
    core: Core<u8, Policy>,
    patrol: Option<Box<Patrol<'p>>>,
    watcher: Watcher,
    /// The steps up to its latest branching point.
    seen_news_at: u64,
}

struct Marathon<'p> {
    run: Run<'p>,
    /// The steps after which it is given up.
    distance: u64,
    /// What it has cost. The cheapest runs next, so that a storm of interrupts does not hold up the others.
    nanos: u64,
}

pub struct Simulator<'p> {
    problem: &'p Problem<'p>,
    observed: Observed,
    /// The goals still watched, each with the number of its witnesses that were no proof. Those that another engine
    /// has closed stay, since a run that contradicts it has to be known.
    wanted: BTreeMap<GoalId, u32>,
    findings: Vec<Finding>,
    rng: Rng,
    visited: Vec<bool>,
    /// How many addresses have been visited.
    reached: usize,
    steering: Steering,
    voyages: Voyages<'p>,
    closings: Closings,
    patrols: Option<Patrols<'p>>,
    /// The addresses that are new, or that the goals can see.
    stops: Box<Stops>,
    /// The addresses at which an interrupt could tear a value, each with the newest run that was kept before it.
    races: Vec<(Pc, usize)>,
    ambush: Option<Pc>,
    /// A run ends on getting there.
    buoy: Option<Pc>,
    bursts: u64,
    monitor_steps: u64,
    sights: FxHashSet<u64>,
    /// The runs to branch off from; the first is at power-on.
    corpus: Vec<Run<'p>>,
    corpus_bytes: usize,
    marathons: Vec<Marathon<'p>>,
    has_talked: bool,
    short_steps: u64,
    marathon_steps: u64,
    /// Those of the last run that a clock has let it leap over, and that count for nothing.
    leapt_steps: u64,
    timing_nanos: u64,
    granted: u64,
    measures_stack: bool,
    deepest: (i32, Script),
    unmodelled: Option<Obstacle>,
}

impl<'p> Simulator<'p> {
    pub fn new(problem: &'p Problem<'p>, measures_stack: bool) -> Self {
        let has_monitor = |&goal: &GoalId| problem.goals[goal].is_monitored() && !problem.goals[goal].is_passive;
        let goals: Vec<GoalId> = (0..problem.goals.len()).filter(has_monitor).collect();
        Self {
            problem,
            observed: Observed::new(problem, goals.iter().copied()),
            wanted: goals.into_iter().map(|goal| (goal, 0)).collect(),
            findings: Vec::new(),
            rng: Rng::with_seed(0),
            visited: Vec::new(),
            reached: 0,
            steering: Steering::default(),
            voyages: Voyages::default(),
            closings: Closings::default(),
            patrols: None,
            stops: Box::new([true; _]),
            races: Vec::new(),
            ambush: None,
            buoy: None,
            bursts: 0,
            monitor_steps: 0,
            sights: FxHashSet::default(),
            corpus: Vec::new(),
            corpus_bytes: 0,
            marathons: Vec::new(),
            has_talked: false,
            short_steps: 0,
            marathon_steps: 0,
            leapt_steps: 0,
            timing_nanos: 0,
            granted: 0,
            measures_stack,
            deepest: (0, Script::default()),
            unmodelled: None,
        }
    }

    /// Lets it do more work in its next turn.
    pub fn grant(&mut self, nanos: u64) {
        self.granted += nanos;
    }

    /// The deepest stack seen so far, and the run that ends there.
    pub fn deepest(&self) -> &(i32, Script) {
        &self.deepest
    }

    /// The bits of a cell that were set in some state that was kept to branch off from.
    pub fn bits_seen(&self, cell: Cell) -> u8 {
        let marathons = self.marathons.iter().map(|marathon| &marathon.run);
        self.corpus.iter().chain(marathons).fold(0, |bits, run| bits | run.core.peek(cell).min())
    }

    /// The work done so far, in nanoseconds as estimated from counts.
    fn cost(&self) -> u64 {
        NANOS_PER_STEP * (self.short_steps + self.marathon_steps)
            + self.timing_nanos
            + NANOS_PER_BURST * self.bursts
            + NANOS_PER_MONITOR_STEP * self.monitor_steps
            + self.steering.nanos
            + self.voyages.nanos
            + self.patrols.as_ref().map_or(0, |patrols| patrols.nanos)
    }

    fn prepare(&mut self) {
        let dictionary = Arc::new(Dictionary::new(self.problem.program));
        let goals: Vec<GoalId> = self.wanted.keys().copied().collect();
        self.visited = vec![false; self.stops.len()];
        for fill in FILLS {
            let script = Script { fill, ..Script::default() };
            let mut core = Core::new(self.problem.program, &script, Policy::new(dictionary.clone(), script.clone()));
            let watcher = Watcher::new(self.problem, &goals, &self.observed, &mut core);
            [SPL, SPH].into_iter().filter(|_| self.measures_stack).for_each(|half| core.watch(half));
            self.corpus.push(Run { core, patrol: self.patrols.as_ref().map(Patrols::start), watcher, seen_news_at: 0 });
        }
        // With a clock, a run without events from outside is one of the calm ones.
        let steady = [u64::MAX, 0].into_iter().skip(self.is_clocked().into()).map(|gap| (Pace::Steady(gap), u64::MAX));
        let distance = if self.is_clocked() { u64::MAX } else { CALM_DISTANCE };
        let calm = World::CALM.map(|world| (Pace::Calm(CALM_GAP, world), distance));
        for (pace, distance) in steady.chain(calm) {
            let run = self.branch(0, pace);
            self.marathons.push(Marathon { run, distance, nanos: 0 });
        }
    }

    /// Starts the marathons that type commands, if it is time and the program listens.
    fn consider_talking(&mut self) {
        let is_due = !self.has_talked && self.cost() > TALK_AFTER && !self.is_clocked();
        if is_due && self.corpus.last().is_some_and(|run| run.core.peek(RXEN0.cell).min() & RXEN0.mask() != 0) {
            self.has_talked = true;
            for world in World::CALM {
                let run = self.branch(0, Pace::Talking(CALM_GAP, world));
                self.marathons.insert(0, Marathon { run, distance: TALK_DISTANCE, nanos: 0 });
            }
        }
    }

    fn is_clocked(&self) -> bool {
        self.problem.program.rules.clock.is_some()
    }

    fn branch(&mut self, from: usize, pace: Pace) -> Run<'p> {
        let mut run = self.corpus[from].clone();
        run.core.oracle.restyle(self.rng.u64(..), pace, &mut run.core.quiet);
        run
    }

    fn short_run(&mut self) -> Result<(), OutOfTime> {
        // A third of the runs lie in wait at a race, and half of the others start from the latest news.
        let ambush = self.rng.choice(&self.races).copied().filter(|_| self.rng.u8(..3) == 0);
        let newest = ambush.map_or(self.corpus.len() - 1, |(_, before)| before);
        // Some races need the very first interrupt.
        let is_silent = ambush.is_some() && self.patrols.is_some() && self.rng.bool();
        let oldest = if is_silent {
            0
        } else if ambush.is_some() || self.rng.bool() {
            newest.saturating_sub(RECENT)
        } else {
            0
        };
        let babbles = ambush.is_none() && self.steering.has_keywords() && self.rng.u8(..RUNS_PER_BABBLE) == 0;
        let gaps = if babbles { BABBLING_GAPS } else { &GAPS };
        let (from, pace) = (self.rng.usize(oldest..=newest), Pace::Random(gaps[self.rng.usize(..gaps.len())]));
        let (mut run, mut left) =
            (self.branch(from, pace), SHORTEST_RUN << self.rng.u32(..).trailing_zeros().min(MOST_DOUBLINGS));
        if is_silent {
            run.core.oracle.hold_back(&mut run.core.quiet, left);
        }
        if babbles {
            (run.core.oracle.alphabet, left) = (self.steering.alphabet(&mut self.rng), left.max(SHORTEST_BABBLE));
        }
        self.ambush = ambush.map(|(pc, _)| pc);
        self.ambush.into_iter().for_each(|pc| self.stops[pc.index()] = true);
        self.short_steps += START_COST + run.core.oracle.script.bytes() as u64 / 64;
        let most = self.cost() + MOST_NANOS_PER_RUN;
        while left > 0 && run.core.stop().is_none() && self.cost() < most {
            let taken = self.run(&mut run, left.min(MARATHON_LEG))?;
            self.short_steps += taken - self.leapt_steps;
            left -= taken;
        }
        self.ambush = None;
        Ok(())
    }

    fn marathon_leg(&mut self) -> Result<(), OutOfTime> {
        let (Marathon { mut run, distance, nanos }, before) = (self.marathons.remove(0), self.cost());
        let steps = self.run(&mut run, MARATHON_LEG)?;
        self.marathon_steps += steps - self.leapt_steps;
        let script = &run.core.oracle.script;
        let is_over = steps < MARATHON_LEG || script.steps > distance || script.bytes() > self.problem.max_bytes / 64;
        let is_checkpoint = (run.core.oracle.script.steps / MARATHON_LEG).is_power_of_two();
        // A program that waits for a command or for the clock has more to show.
        let may_idle = !run.core.oracle.is_talking() && !self.is_clocked();
        if !(is_over || (is_checkpoint && may_idle && self.is_idle(run.clone()))) {
            self.marathons.push(Marathon { run, distance, nanos: nanos + self.cost() - before });
            self.marathons.sort_by_key(|marathon| marathon.nanos);
        }
        Ok(())
    }

    fn is_idle(&self, mut run: Run) -> bool {
        let (pc, cells) = (run.core.pc(), *run.core.cells());
        (0..LONGEST_IDLE_CYCLE).any(|_| {
            run.core.step(self.problem.program);
            run.core.pc() == pc && *run.core.cells() == cells
        })
    }

    /// Runs for up to `steps` steps and returns how many it took.
    fn run(&mut self, run: &mut Run<'p>, steps: u64) -> Result<u64, OutOfTime> {
        let (program, before) = (self.problem.program, run.core.oracle.script.steps);
        self.problem.deadline.check()?;
        let mut taken = 0;
        loop {
            let pc = run.core.pc();
            if run.core.take_touched() || self.stops[pc.index()] || run.watcher.has_moved(&self.observed, pc) {
                run.core.oracle.script.steps = before + taken;
                self.inspect(run)?;
            }
            if taken == steps || run.core.stop().is_some() || (self.buoy == Some(pc) && taken > 0) {
                run.core.oracle.script.steps = before + taken;
                let (nanos, leapt) = run.core.timing.as_mut().map_or((0, 0), |timing| timing.take_work());
                (self.timing_nanos, self.leapt_steps) = (self.timing_nanos + nanos, leapt.min(taken));
                return Ok(taken);
            }
            if let (Some(patrols), Some(patrol)) = (&mut self.patrols, &mut run.patrol) {
                taken += 1;
                patrols.step(patrol, &mut run.core, before + taken);
                continue;
            }
            taken += run.core.burst(program, run.watcher.burst_limit(steps - taken), &self.stops).steps;
            self.bursts += 1;
        }
    }

    /// Notes the address that a run is at, and says whether it is new.
    fn visit(&mut self, run: &mut Run) -> bool {
        let (program, pc) = (self.problem.program, run.core.pc());
        let is_new = !std::mem::replace(&mut self.visited[pc.index()], true);
        self.reached += usize::from(is_new);
        self.stops[pc.index()] = self.observed.class(pc) != 0 || [self.ambush, self.buoy].contains(&Some(pc));
        if self.ambush == Some(pc) && self.rng.bool() {
            run.core.oracle.hurry(&mut run.core.quiet);
        }
        if is_new {
            self.closings.note(program.at(pc), &run.core);
        }
        if is_new && ((run.core.test(I) && is_between_halves(program, pc)) || self.follows_load(pc)) {
            self.races.push((pc, self.corpus.len() - 1));
        }
        is_new
    }

    #[inline(never)]
    fn inspect(&mut self, run: &mut Run<'p>) -> Result<(), OutOfTime> {
        let mut is_news = self.visit(run);
        let (mut violated, depth) = (Vec::new(), run.core.stack_depth());
        let is_deepest = self.measures_stack && depth > self.deepest.0;
        if is_deepest {
            self.deepest = (depth, run.core.oracle.script.clone());
        }
        if run.watcher.is_stale(&self.observed, &run.core) {
            self.problem.deadline.poll_span(self.monitor_steps, run.watcher.monitors())?;
            self.monitor_steps += run.watcher.monitors();
            run.watcher.observe(self.problem, &self.observed, &mut run.core, |goal| violated.push(goal));
            is_news |= self.sights.len() < MOST_SIGHTS && self.sights.insert(run.watcher.digest());
        }
        violated.into_iter().try_for_each(|goal| self.report(goal, run))?;
        match run.core.stop() {
            Some(Stop::Unmodelled(feature)) => self.unmodelled = Some(Obstacle::Unmodelled(feature, run.core.pc())),
            None if is_news || is_deepest => self.keep(run, is_deepest),
            _ => {}
        }
        Ok(())
    }

    /// Keeps a run to branch off from, unless it is in the middle of a stretch of new code or of the round after a skip.
    fn keep(&mut self, run: &mut Run<'p>, is_landmark: bool) {
        let steps = run.core.oracle.script.steps;
        let is_first_of_stretch = steps > std::mem::replace(&mut run.seen_news_at, steps) + 1;
        let has_room = self.corpus_bytes < self.problem.max_bytes / 8;
        if (is_first_of_stretch || is_landmark) && has_room && run.core.oracle.script.completes_its_skips() {
            self.corpus_bytes += size_of::<Run>()
                + run.patrol.as_ref().map_or(0, |_| patrols::BYTES)
                + run.watcher.bytes()
                + run.core.oracle.script.bytes();
            self.corpus.push(run.clone());
        }
    }

    /// The script of a run. One that is late goes on for a while, to show how long it really takes.
    fn run_out(&self, goal: GoalId, run: &Run) -> Result<Script, OutOfTime> {
        let Some(lapse) = run.watcher.lapse(goal) else { return Ok(run.core.oracle.script.clone()) };
        let (mut core, mut watcher) = (run.core.clone(), run.watcher.clone());
        let (stops, now) = (Watcher::stops(&self.observed), core.time().unwrap_or(0));
        let (before, end) = (core.oracle.script.steps, now + LATENESS * (now - lapse.since));
        while watcher.lapse(goal).is_some_and(|lapse| lapse.until.is_none())
            && core.stop().is_none()
            && core.time() < Some(end)
            && core.oracle.script.steps < before + MOST_LATE_STEPS
        {
            let most = watcher.burst_limit(end - core.time().unwrap_or(0));
            let steps = core.burst(self.problem.program, most, &stops).steps;
            self.problem.deadline.poll_span(core.oracle.script.steps, steps)?;
            core.oracle.script.steps += steps;
            if core.take_touched() || watcher.has_moved(&self.observed, core.pc()) {
                watcher.observe(self.problem, &self.observed, &mut core, drop);
            }
        }
        Ok(core.oracle.script)
    }

    fn report(&mut self, goal: GoalId, run: &Run) -> Result<(), OutOfTime> {
        let Some(&weak_witnesses) = self.wanted.get(&goal) else { return Ok(()) };
        self.problem.deadline.check()?;
        let holds = self.problem.goals[goal].safety.as_ref().is_some_and(|safety| safety.wants_violation);
        let script = self.run_out(goal, run)?;
        // One run refutes, but a witness has to be one for all power-on contents, and a skip is for one.
        if holds && !script.skips.is_empty() {
            return Ok(());
        }
        if !holds || Watcher::confirms::<Ternary>(self.problem, goal, &script)?.is_some() {
            self.findings.push(Finding { goal, holds, evidence: Some(Evidence { script, ending: Ending::Reached }) });
            self.wanted.remove(&goal);
        } else if weak_witnesses == MOST_WEAK_WITNESSES {
            self.wanted.remove(&goal);
        } else {
            self.wanted.insert(goal, weak_witnesses + 1);
        }
        Ok(())
    }
}

impl Engine for Simulator<'_> {
    fn name(&self) -> &'static str {
        "simulate"
    }

    fn advance(&mut self, open: &[GoalId], budget: u64) -> Result<(), OutOfTime> {
        if self.corpus.is_empty() {
            self.prepare();
        }
        self.grant(budget);
        while self.cost() < self.granted && self.can_advance(open) {
            self.consider_talking();
            let early_steps = if self.steering.has_keywords() { EARLY_PARSER_STEPS } else { EARLY_STEPS };
            let marathon_share =
                (self.short_steps / early_steps).max(if self.is_clocked() { CLOCKED_SHARE } else { 1 });
            if self.is_time_to_steer() {
                self.steer()?
            } else if self.is_time_to_sail() {
                self.sail()?
            } else if self.is_time_to_close() {
                self.close_in()?
            } else if self.marathons.is_empty() || self.marathon_steps / marathon_share >= self.short_steps {
                self.short_run()?
            } else {
                self.marathon_leg()?
            }
        }
        Ok(())
    }

    fn take_findings(&mut self) -> Vec<Finding> {
        std::mem::take(&mut self.findings)
    }

    fn can_advance(&self, open: &[GoalId]) -> bool {
        self.measures_stack || self.patrols.is_some() || open.iter().any(|goal| self.wanted.contains_key(goal))
    }

    fn keeps_time(&self) -> bool {
        true
    }

    fn effort(&self, _: GoalId) -> Effort {
        Effort { transitions: self.short_steps + self.marathon_steps, states: self.corpus.len() as u64, refinements: 0 }
    }

    fn obstacle(&self, _: GoalId) -> Option<Obstacle> {
        self.unmodelled
    }
}
