//! A run of the chip, as the answers that the outside world gives to it.
//!
//! Invariant: answers are kept for each place that asks, with repeats counted, so a run of any length with steady
//! inputs and a steady schedule stays small.

use crate::chip::{Cell, Event, Pc, Question};
use crate::domain::Rounds;
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Source {
    Input(Cell),
    Question(Question),
}

/// A place that asks: an instruction, and what it asks about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Site {
    pub pc: Pc,
    pub source: Source,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    pub value: u8,
    /// The bits that the run may rely on.
    pub matters: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Repeat<T> {
    pub item: T,
    pub times: u64,
}

/// An event that comes after so many chances for one have gone by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scheduled {
    pub after: u64,
    pub event: Event,
}

/// A number of up to four bytes that each round adds the same to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Count {
    pub first: Cell,
    pub bytes: u8,
    pub by: u32,
}

impl Count {
    pub fn cells(self) -> impl Iterator<Item = Cell> {
        (self.first.0..self.first.0 + u16::from(self.bytes)).map(Cell)
    }

    pub fn value(self, byte_at: impl Fn(Cell) -> u8) -> u32 {
        self.cells().enumerate().map(|(level, cell)| u32::from(byte_at(cell)) << (8 * level)).sum()
    }
}

/// How the state at the start of a round differs from that at the start of the one before.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Drift {
    pub counts: Vec<Count>,
    /// The bits that change in some other way, but that each round overwrites and none depends on.
    pub stale: BTreeMap<Cell, u8>,
}

/// After `at` steps, the next `period` come `times` times before the script goes on with them. The outside world does
/// the same each time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Skip {
    pub at: u64,
    pub period: u64,
    pub times: Rounds,
    pub drift: Drift,
}

impl Skip {
    pub fn steps(&self) -> u64 {
        self.period.saturating_mul(self.times.into())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Script {
    /// What the arbitrary bits hold at power-on, unless `power_on` says otherwise.
    pub fill: u8,
    pub power_on: BTreeMap<Cell, Answer>,
    pub answers: BTreeMap<Site, Vec<Repeat<Answer>>>,
    pub schedule: Vec<Repeat<Scheduled>>,
    /// In order, and only without a clock.
    pub skips: Vec<Skip>,
    /// With those that are skipped.
    pub steps: u64,
}

fn append<T: PartialEq>(list: &mut Vec<Repeat<T>>, item: T) {
    match list.last_mut() {
        Some(last) if last.item == item => last.times += 1,
        _ => list.push(Repeat { item, times: 1 }),
    }
}

impl Script {
    pub fn add_answer(&mut self, site: Site, answer: Answer) {
        append(self.answers.entry(site).or_default(), answer);
    }

    pub fn add_event(&mut self, scheduled: Scheduled) {
        append(&mut self.schedule, scheduled);
    }

    /// The skip that comes after so many steps, if one does.
    pub fn skip_at(&self, steps: u64) -> Option<&Skip> {
        self.skips.binary_search_by_key(&steps, |skip| skip.at).ok().map(|index| &self.skips[index])
    }

    /// How many steps there are from there to the next skip or the end.
    pub fn steps_ahead(&self, steps: u64) -> u64 {
        let next = self.skips.get(self.skips.partition_point(|skip| skip.at <= steps));
        next.map_or(u64::MAX, |skip| skip.at).min(self.steps) - steps
    }

    /// Whether the round after each skip is taken whole, which the stale bits need.
    pub fn completes_its_skips(&self) -> bool {
        let ends = self.skips.iter().skip(1).map(|skip| skip.at).chain([self.steps]);
        let is_whole = |(skip, end): (&Skip, u64)| {
            skip.steps() > 0
                && skip.at.saturating_add(skip.steps()).checked_add(skip.period).is_some_and(|own| own <= end)
        };
        self.skips.iter().zip(ends).all(is_whole)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.schedule[..])
            + self.answers.values().map(|answers| 64 + size_of_val(&answers[..])).sum::<usize>()
    }
}
