//! The worst-case stack depth, closed in on from both sides: proofs bring the bound down, and runs bring the floor up.
//!
//! Invariant: the bound is never below the true worst case, and a replayed run reaches the floor.

use super::audit::{self, Audit, Halt, Halting};
use super::heap::{HeapSize, measure_heap};
use super::ledger::{Ledger, Standing};
use super::locate::room_name;
use super::portfolio::Portfolio;
use super::{End, Recording, Settings, Story, goals, reason};
use crate::chip::hidden::TASK_FLOOR;
use crate::chip::{Check, Program, RAMEND, Room};
use crate::deadline::OutOfTime;
use crate::image::Image;
use crate::problem::{Ending, Evidence, Finding, Goal, GoalId, Script};
use crate::spec::{Field, Questions, Spec, Term, Watch};

/// In nanoseconds of each engine's work, for a question that can only improve on a bound.
const EXACTNESS_BUDGET: u64 = 1_000_000_000;
/// The same for finding one more task, or proving that there is none.
const TASKS_BUDGET: u64 = 4_000_000_000;
/// The goals of a question: that the stack does not overflow, and that it keeps to the limit.
const NO_OVERFLOW: GoalId = 0;
const WITHIN_LIMIT: GoalId = 1;

#[derive(Default)]
pub struct StackResult {
    pub bound: Option<u16>,
    pub floor: u16,
    /// The bytes between the end of static data and the end of RAM, or those of a task's variable or block.
    pub room: u16,
    /// The run that reaches the floor, or that overflows.
    pub story: Option<Story>,
    pub overflows: bool,
    /// Why there is no bound, unless the stack overflows.
    pub reason: Option<String>,
    /// Whether runs stop at another check, beyond which the bound says nothing.
    pub halting: Halting,
    /// The stacks of the tasks that runs have been found to start, each with the name of its room.
    pub tasks: Vec<(String, StackResult)>,
    pub may_have_more_tasks: bool,
    pub heap: HeapSize,
}

impl StackResult {
    pub fn is_exact(&self) -> bool {
        self.bound == Some(self.floor)
    }
}

struct Search<'s> {
    image: &'s Image,
    program: &'s Program,
    settings: &'s Settings,
    /// The task whose stack is measured, or `None` for the main stack.
    task: Option<Room>,
    /// There is no other stack, so the prover's bound is this one's.
    is_only_stack: bool,
    result: StackResult,
    /// The checks other than that of the stack have been proved.
    never_halts: bool,
    is_disputed: bool,
}

pub fn measure_stack(image: &Image, settings: &Settings) -> StackResult {
    let program = super::program(image);
    let (rooms, are_all) = if program.tasks.is_some() { find_tasks(image, &program, settings) } else { (vec![], true) };
    let measure = |task| Search::new(image, &program, settings, task, rooms.is_empty()).measure();
    let main = measure(None);
    let tasks = rooms.iter().map(|&room| (room_name(image, room), measure(Some(room)))).collect();
    let heap = if main.bound.is_some() { measure_heap(image, &program, settings) } else { HeapSize::Unseen };
    StackResult { tasks, may_have_more_tasks: !are_all, heap, ..main }
}

/// That the stack of a task is in use, or else the main one.
fn runs_on(task: Option<Room>) -> Term {
    let cells = task.map_or(0, |room| u32::from(room.top) << 16 | u32::from(room.floor));
    Term::Field(Field::of_bytes(TASK_FLOOR, 4)).equals(cells)
}

/// The rooms that runs move SP into, and whether it has been proved that there are no more.
fn find_tasks(image: &Image, program: &Program, settings: &Settings) -> (Vec<Room>, bool) {
    let mut rooms = Vec::new();
    loop {
        let mut questions = Questions::default();
        let known = rooms.iter().copied().map(Some).chain([None]).map(runs_on);
        let goals = [goals::invariant(&mut questions, Term::any(known))];
        let problem = settings.problem(program, &questions, &goals);
        let settled = Portfolio::new(&problem, settings.strategy, false).settle(TASKS_BUDGET).pop();
        let Some((Standing::Found { holds }, evidence)) = settled else { return (rooms, false) };
        let recording = evidence.map(|evidence| Recording::new(image, program, evidence, Vec::new(), None));
        let story =
            recording.and_then(|run| Story::tell(image, run, None, Default::default(), &settings.deadline).ok()?);
        match story.and_then(|story| story.task).filter(|room| !rooms.contains(room)) {
            Some(room) => rooms.push(room),
            None => return (rooms, holds),
        }
    }
}

impl<'s> Search<'s> {
    fn new(
        image: &'s Image,
        program: &'s Program,
        settings: &'s Settings,
        task: Option<Room>,
        is_only_stack: bool,
    ) -> Self {
        let room = task.map_or(RAMEND + 1 - program.stack_limit, Room::bytes);
        let result = StackResult { room, ..StackResult::default() };
        Self { image, program, settings, task, is_only_stack, result, never_halts: false, is_disputed: false }
    }

    fn measure(mut self) -> StackResult {
        if self.is_only_stack {
            self.ask(None);
        }
        // The floor is usually the answer. After that, halve the gap, or gallop if there is no bound yet.
        let mut stride = 0;
        loop {
            let StackResult { bound, floor, room, overflows, .. } = self.result;
            let guess =
                bound.filter(|_| stride > 0).map_or(floor.saturating_add(stride), |bound| floor.midpoint(bound));
            let is_over = overflows || self.is_disputed || bound.is_some_and(|bound| bound <= floor);
            if is_over || !self.ask(Some(guess.min(room))) {
                break;
            }
            // Runs that the simulator finds by itself say nothing against the floor.
            stride = if self.result.floor > guess + 1 && stride == 0 { 0 } else { stride.saturating_mul(2) | 1 };
        }
        self.conclude()
    }

    /// That a truth holds whenever this stack is in use.
    fn on_this_stack(&self, truth: Term) -> Term {
        if self.program.tasks.is_none() { truth } else { Term::any([runs_on(self.task).equals(0), truth].into_iter()) }
    }

    fn conclude(self) -> StackResult {
        let mut result = self.result;
        if self.is_disputed || result.bound.is_some_and(|bound| result.overflows || bound < result.floor) {
            (result.bound, result.overflows, result.reason) = (None, false, Some(reason::INTERNAL.to_owned()));
        }
        if result.bound.is_some()
            && self.task.is_none()
            && !self.never_halts
            && matches!(result.halting, Halting::Never)
        {
            // Where one stack overflows, the runs end for all.
            let reported: &[Check] = if self.is_only_stack { &[Check::StackOverflow] } else { &[] };
            let mut audit = Audit::new(self.image, self.program, self.settings, reported);
            audit.doubt_stops();
            audit.settle(audit::LEAST_BUDGET, self.settings.max_bytes);
            result.halting = audit.halting();
        }
        result
    }

    /// Asks whether the stack keeps to `limit`, or without one has a first look. Returns whether that has helped.
    fn ask(&mut self, limit: Option<u16>) -> bool {
        let mut questions = Questions::default();
        let mut goals: Vec<Goal> =
            vec![goals::invariant(&mut questions, self.on_this_stack(goals::stops_at(Check::StackOverflow).equals(0)))];
        match limit {
            Some(limit) => {
                goals.push(goals::invariant(&mut questions, self.on_this_stack(Term::StackDepth.at_most(limit))))
            }
            // The other checks keep the first proof from going on with garbage.
            None => {
                let others = Spec::default().checks.into_iter().filter(|&check| check != Check::StackOverflow);
                goals.extend(others.map(|check| goals::check(&mut questions, check)));
            }
        }
        let problem = self.settings.problem(self.program, &questions, &goals);
        let mut portfolio = Portfolio::new(&problem, self.settings.strategy, true);
        let (mut ledger, before) = (Ledger::new(goals.len()), (self.result.bound, self.result.floor));
        if self.result.bound.is_some() {
            if self.is_only_stack {
                // They would only find their own bound again.
                portfolio.dismiss_provers();
            }
            ledger.drop_if_open(NO_OVERFLOW);
        }
        let end = self
            .run(&mut portfolio, &mut ledger, limit)
            .map_or_else(|OutOfTime| End::at(&self.settings.deadline), |()| End::NothingLeft);
        self.is_disputed |= (0..goals.len()).any(|goal| ledger.is_disputed(goal));
        self.never_halts |= limit.is_none() && (NO_OVERFLOW + 1..goals.len()).all(|goal| ledger.is_proved(goal));
        if let (Some(&goal), None) = (ledger.open().first(), &self.result.reason) {
            let effort = portfolio.effort(goal);
            self.result.reason =
                Some(reason::explain(self.image, None, self.settings, end, portfolio.obstacles(goal), effort));
        }
        end == End::NothingLeft && before != (self.result.bound, self.result.floor)
    }

    fn run(&mut self, portfolio: &mut Portfolio, ledger: &mut Ledger, limit: Option<u16>) -> Result<(), OutOfTime> {
        let had_bound = self.result.bound.is_some();
        while let Some(round) = portfolio.round(&ledger.open()) {
            for decision in round.decisions {
                ledger.record(&decision);
                let Finding { goal, evidence, .. } = decision.finding;
                if evidence.map(|evidence| self.reach(evidence.script)).transpose()? == Some(false) {
                    ledger.dispute(goal);
                }
            }
            let by_limit =
                limit.filter(|_| (had_bound || ledger.is_proved(NO_OVERFLOW)) && ledger.is_proved(WITHIN_LIMIT));
            let by_prover = portfolio.stack_bound().filter(|_| self.is_only_stack);
            self.result.bound = [self.result.bound, by_limit, by_prover].into_iter().flatten().min();
            let deepest = portfolio.simulator.as_ref().map(|simulator| simulator.deepest());
            if let Some((_, script)) = deepest.filter(|(depth, _)| *depth > self.result.floor.into()) {
                self.reach(script.clone())?;
            }
            round.in_time?;
            let StackResult { bound, floor, overflows, .. } = self.result;
            let is_answered = match limit {
                Some(limit) => floor > limit || bound.is_some_and(|bound| bound <= limit || !had_bound),
                None => bound.is_some() || ledger.open().is_empty(),
            };
            if is_answered || overflows || (had_bound && portfolio.spent >= EXACTNESS_BUDGET) {
                break;
            }
        }
        Ok(())
    }

    /// Raises the floor to where a run ends. Returns whether the run replays.
    fn reach(&mut self, script: Script) -> Result<bool, OutOfTime> {
        let watch = Watch { name: "stack_depth".to_owned(), term: Term::StackDepth };
        let evidence = Evidence { script, ending: Ending::Reached };
        let recording = Recording::new(self.image, self.program, evidence, vec![watch], None);
        let Settings { detail, deadline, .. } = self.settings;
        let Some(story) = Story::tell(self.image, recording, None, *detail, deadline)? else { return Ok(false) };
        let depth = story.final_values[0].clamp(0, RAMEND.into()) as u16;
        let overflows = story.stop == Some(Check::StackOverflow.into());
        if let Some(halt) = Halt::of(&story).filter(|_| !overflows) {
            self.result.halting = Halting::At(halt);
        }
        if story.task == self.task && !self.result.overflows && (overflows || depth > self.result.floor) {
            (self.result.floor, self.result.overflows, self.result.story) = (depth, overflows, Some(story));
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests;
