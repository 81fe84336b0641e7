//! Runs the engines on one image within its limits, and turns what they find into results.
//!
//! Invariant: a verdict is given only if no engine contradicts it and its trace, if it has one, has been replayed.

mod audit;
mod clocked;
mod findings;
mod goals;
mod heap;
mod ledger;
mod locate;
mod meter;
mod outcome;
mod portfolio;
mod reason;
mod replay;
mod session;
mod shrink;
mod stack;
mod starter;
mod story;
mod strict;
#[cfg(test)]
mod tests;
mod worst_case;

pub use audit::Halting;
pub use heap::HeapSize;
pub use locate::Location;
pub use outcome::{Answer, ImageResult, Verdict};
pub use replay::{Recording, Served};
pub use stack::{StackResult, measure_stack};
pub use starter::starter_spec;
pub use story::{Detail, Line, Story, repetition};
#[cfg(test)]
pub use tests::with_problem;
pub use worst_case::{TimingResult, WorstCase, measure_timing};

use crate::chip::{Boot, Cell, Program, RAMEND, Room, SRAM_START, Tasks};
use crate::concrete::initialised_end;
use crate::deadline::Deadline;
use crate::image::Image;
use crate::problem::{Goal, Origin, Problem};
use crate::refine::Strategy;
use crate::spec::{Expectation, Questions};
use crate::strict::Atlas;
use crate::threads::Threads;
use session::Session;
use std::time::Instant;
use strict::StrictSearch;

/// An array within a variable is taken for a stack of its own from this size on.
const SMALLEST_STACK: u16 = 16;

/// How one image is to be worked on.
pub struct Settings {
    pub deadline: Deadline,
    pub threads: Threads,
    pub max_bytes: usize,
    /// `None` lets all engines work together.
    pub strategy: Option<Strategy>,
    pub detail: Detail,
}

pub fn program(image: &Image) -> Program {
    let mut program = Program::new(&image.flash);
    let end = image.symbols.end_of_data().unwrap_or_else(|| match program.boot() {
        // It is the application's start-up code that counts, or else the boot loader's after a plain power-on.
        Some(Boot { start, has_application }) => {
            let alone = (!has_application).then_some(Boot { start, has_application: true });
            initialised_end(&Program::starting(&image.flash, alone))
        }
        None => initialised_end(&program),
    });
    program.stack_limit = end.clamp(SRAM_START, RAMEND + 1);
    program.tasks = tasks(image, &program);
    program
}

fn tasks(image: &Image, program: &Program) -> Option<Tasks> {
    let static_data = Some(SRAM_START..program.stack_limit).filter(|data| !data.is_empty())?;
    let moves = crate::code::stack_moves(program)?;
    let is_static = |room: &Room| static_data.contains(&room.floor) && static_data.contains(&room.top);
    let members = image.debug.variables.iter().filter(|variable| !variable.is_transformed).flat_map(|variable| {
        let arrays = image.debug.arrays_in(variable.of, SMALLEST_STACK).into_iter();
        arrays.map(|(offset, bytes)| (variable.address.saturating_add(offset), bytes))
    });
    let places = members.chain(image.symbols.data.iter().map(|symbol| (symbol.address, symbol.size)));
    let rooms =
        places.filter_map(|(floor, bytes)| Some(Room { floor, top: floor.checked_add(bytes.checked_sub(1)?)? }));
    let heap = image.symbols.heap_bounds().filter(|words| words.iter().all(|word| static_data.contains(word)));
    let heap = heap.filter(|words| !words.contains(&RAMEND)).map(|words| words.map(Cell));
    Some(Tasks { moves, variables: rooms.filter(is_static).collect(), heap })
}

/// Answers the checks, the properties and the strict checks, in that order.
pub fn verify(image: &Image, mut questions: Questions, with_checks: bool, settings: &Settings) -> Vec<Answer> {
    let started = Instant::now();
    let mut program = program(image);
    program.rules = questions.rules();
    questions.checks.retain(|_| with_checks);
    let (goals, subjects) = goals::plan(&mut questions, &program);
    let problem = settings.problem(&program, &questions, &goals);
    let session = Session::new(image, &questions, &problem, settings, subjects, started);
    if !with_checks {
        return session.answer(None);
    }
    let (atlas, mut own) = (Atlas::new(image, &program), Questions::default());
    let goals = strict::plan(&mut own, &atlas);
    let problem = Problem { max_bytes: settings.max_bytes / 4, ..settings.problem(&program, &own, &goals) };
    let mut search = StrictSearch::new(&atlas, &problem, settings, &questions.strictness);
    let mut answers = session.answer(Some(&mut search));
    answers.extend(search.answers(&questions.assumptions, started));
    answers
}

impl Settings {
    fn problem<'p>(&'p self, program: &'p Program, questions: &'p Questions, goals: &'p [Goal]) -> Problem<'p> {
        let &Questions { ref formulas, ref atoms, ref finite_loops, outside_finite_loops, is_running, .. } = questions;
        let (&Self { ref deadline, ref threads, max_bytes, .. }, origin) = (self, Origin::PowerOn);
        Problem {
            program,
            formulas,
            atoms,
            goals,
            origin,
            finite_loops,
            outside_finite_loops,
            is_running,
            deadline,
            threads,
            max_bytes,
        }
    }
}

/// Why the engines have stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    NothingLeft,
    OutOfTime,
    Interrupted,
    AfterFault,
}

impl End {
    /// Why a deadline has passed.
    fn at(deadline: &Deadline) -> Self {
        if deadline.is_interrupted() { Self::Interrupted } else { Self::OutOfTime }
    }
}

impl From<Expectation> for Verdict {
    fn from(expectation: Expectation) -> Self {
        if expectation == Expectation::Holds { Self::Holds } else { Self::Fails }
    }
}
