//! Follows a run with the monitors of some goals.
//!
//! Invariant: a violation is reported only when it is certain, and only for a state that the model knows.

use super::core::{Core, Oracle, RunValue, Stops};
use super::stopwatch::{Lapse, Stopwatch};
use super::{Player, Skipper};
use crate::chip::{Machine, Pc, Stop, hidden};
use crate::deadline::OutOfTime;
use crate::domain::{Ternary, Value};
use crate::problem::{GoalId, Observed, Problem, Script};
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;

/// The deadline is looked at between bursts.
pub const LONGEST_BURST: u64 = 1 << 16;

#[derive(Clone)]
pub struct Watcher {
    /// Each goal with its monitor's memory.
    memories: Vec<(GoalId, Ternary)>,
    /// For each deadline, its goal and its number there.
    stopwatches: Vec<(GoalId, usize, Stopwatch)>,
    /// What was observed last: the class of the address, and the cells.
    class: u16,
    seen: Vec<Ternary>,
}

fn sight<B: RunValue, O: Oracle>(observed: &Observed, core: &Core<B, O>) -> impl Iterator<Item = Ternary> {
    observed.cells.iter().map(|&cell| core.peek(cell).masked(observed.mask(cell)))
}

impl Watcher {
    pub fn new<B: RunValue, O: Oracle>(
        problem: &Problem,
        goals: &[GoalId],
        observed: &Observed,
        core: &mut Core<B, O>,
    ) -> Self {
        observed.cells.iter().chain([&hidden::STOP]).for_each(|&cell| core.watch(cell));
        core.timing.iter_mut().for_each(|timing| timing.landmarks = Some(Self::stops(observed).into()));
        let deadlines = |&goal: &GoalId| {
            (0..problem.goals[goal].deadlines().len()).map(move |index| (goal, index, Stopwatch::default()))
        };
        let (memories, stopwatches) =
            (goals.iter().map(|&goal| (goal, 0.into())).collect(), goals.iter().flat_map(deadlines).collect());
        Self { memories, stopwatches, class: u16::MAX, seen: Vec::new() }
    }

    fn is_restless(&self) -> bool {
        self.stopwatches.iter().any(|(.., stopwatch)| stopwatch.is_restless)
    }

    /// When the deadline began that has been missed, or else the latest that is running, and how it has been missed.
    pub fn latest_deadline(&self) -> (Option<u64>, Option<Lapse>) {
        let lapse = self.stopwatches.iter().find_map(|(.., stopwatch)| stopwatch.lapse);
        (
            lapse.map(|lapse| lapse.since).or(self
                .stopwatches
                .iter()
                .filter_map(|(.., stopwatch)| stopwatch.since)
                .max()),
            lapse,
        )
    }

    /// How a goal's deadline has been missed, if it has.
    pub fn lapse(&self, goal: GoalId) -> Option<Lapse> {
        self.stopwatches.iter().filter(|(own, ..)| *own == goal).find_map(|(.., stopwatch)| stopwatch.lapse)
    }

    /// The addresses that a burst must not pass: all that the goals can tell apart from the reset vector.
    pub fn stops(observed: &Observed) -> Box<Stops> {
        Box::new(std::array::from_fn(|word| observed.class(Pc::new(word as u16)) != 0))
    }

    /// How many of the next `left` steps may be taken without a look.
    pub fn burst_limit(&self, left: u64) -> u64 {
        if self.class == 0 && !self.is_restless() { left.min(LONGEST_BURST) } else { 1 }
    }

    pub fn monitors(&self) -> u64 {
        self.memories.len() as u64
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.memories[..]) + size_of_val(&self.seen[..])
    }

    pub fn has_moved(&self, observed: &Observed, pc: Pc) -> bool {
        observed.class(pc) != self.class || self.is_restless()
    }

    /// Whether the state looks different from the one that was observed last.
    pub fn is_stale<B: RunValue, O: Oracle>(&self, observed: &Observed, core: &Core<B, O>) -> bool {
        let is_late = core.timing.as_ref().is_some_and(|timing| timing.clockwork.ticks() > timing.alarm);
        let has_stopped = core.stop().is_some() && !self.stopwatches.is_empty();
        self.has_moved(observed, core.pc())
            || is_late
            || has_stopped
            || !sight(observed, core).eq(self.seen.iter().copied())
    }

    /// A number that changes with what the monitors see and remember.
    pub fn digest(&self) -> u64 {
        FxBuildHasher.hash_one((&self.memories, &self.seen))
    }

    pub fn remembers_as(&self, other: &Self) -> bool {
        self.memories == other.memories
    }

    /// Looks at the present state and calls `violated` for each goal whose monitor it violates.
    pub fn observe<B: RunValue, O: Oracle>(
        &mut self,
        problem: &Problem,
        observed: &Observed,
        core: &mut Core<B, O>,
        mut violated: impl FnMut(GoalId),
    ) {
        core.watched_changes += u64::from(self.class != observed.class(core.pc()));
        self.class = observed.class(core.pc());
        self.seen.clear();
        self.seen.extend(sight(observed, core));
        if core.has_guessed || matches!(core.stop(), Some(Stop::Unmodelled(_))) {
            return;
        }
        let truth = |atom| {
            problem.atoms[atom]
                .truth(core.pc(), &|cell| core.peek(cell))
                .map_or(Ternary::new(0, 1), |truth| u8::from(truth).into())
        };
        for (goal, memory) in &mut self.memories {
            if problem.goals[*goal]
                .safety
                .as_ref()
                .is_some_and(|safety| safety.monitor.observe(memory, truth) == 1.into())
            {
                violated(*goal);
            }
        }
        let Some(timing) = core.timing.as_ref().filter(|_| !self.stopwatches.is_empty()) else { return };
        let (now, mut alarm) = (timing.clockwork.ticks(), u64::MAX);
        for (goal, index, stopwatch) in &mut self.stopwatches {
            let (claim, times) = (&problem.goals[*goal].claims[*index], [now - timing.last_step, now]);
            if stopwatch.observe(
                claim,
                |atom| truth(atom).known().map(|truth| truth == 1),
                times,
                core.stop().is_some(),
            ) {
                violated(*goal);
            }
            alarm = alarm.min(stopwatch.alarm(claim).unwrap_or(u64::MAX));
        }
        core.timing.iter_mut().for_each(|timing| timing.alarm = alarm);
    }

    /// The steps after which a script violates a goal's monitor, if it does: for its own power-on contents with `u8`, and
    /// for all with `Ternary`.
    pub fn confirms<B: RunValue>(problem: &Problem, goal: GoalId, script: &Script) -> Result<Option<u64>, OutOfTime> {
        let (observed, mut core) =
            (Observed::new(problem, [goal]), Core::<B, Player>::new(problem.program, script, Player::new(script)));
        let (mut watcher, mut is_violated) = (Self::new(problem, &[goal], &observed, &mut core), false);
        let (stops, mut taken) = (Self::stops(&observed), 0);
        loop {
            if core.take_touched() || watcher.has_moved(&observed, core.pc()) {
                watcher.observe(problem, &observed, &mut core, |_| is_violated = true);
            }
            if is_violated || core.has_guessed || taken >= script.steps {
                return Ok(is_violated.then_some(taken));
            }
            if let Some(skip) = script.skip_at(taken) {
                let (program, monitors) = (problem.program, Some((problem, &observed, &watcher)));
                if !(Skipper { program, monitors, deadline: problem.deadline }).follow(&mut core, skip, |_, _| {})? {
                    return Ok(None);
                }
                taken += skip.steps();
                continue;
            }
            let steps = core.burst(problem.program, watcher.burst_limit(script.steps_ahead(taken)), &stops).steps;
            problem.deadline.poll_span(taken, steps)?;
            taken += steps;
        }
    }
}
