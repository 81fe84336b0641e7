//! The chip's clock, the lengths of time that are counted in it, and what a proof may take from timing.
//!
//! Invariant: a *tick* is a period of the clock that the user has named. A *cycle* is one of the core, which CLKPR can
//! make longer.

use super::registers::CLKPR;
use super::{Event, EventSet, Machine};

/// Entering a handler takes so many cycles, and as many again from sleep.
pub const ENTRY_CYCLES: u64 = 4;
pub const LONGEST_INSTRUCTION: u64 = 4;
pub const LONGEST_WAKE_UP: u64 = 16 * 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Clock {
    pub hertz: u64,
    /// The fewest ticks between two requests, for the outside events that the user vouches for.
    pub min_intervals: Vec<(Event, u64)>,
}

/// How long a peripheral takes, in cycles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub least: u64,
    /// What a simulated chip takes.
    pub usual: u64,
    pub most: u64,
}

/// How an event recurs while nothing starts its wait afresh, in cycles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cadence {
    /// In any time it comes at most once for each so many cycles, and `burst` times more.
    pub shortest: u64,
    pub burst: u64,
    /// If it is sure to come: the longest time between two, and until the first.
    pub longest: u64,
    pub first: u64,
}

/// Facts of timing that a proof takes for granted, and that have to be confirmed on that very proof.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hopes {
    /// The watchdog never resets the chip.
    pub is_fed: bool,
    /// The receiver never overruns.
    pub keeps_up: bool,
    /// The handlers that cut in on themselves one deep at most, and those of them that never do.
    pub shallow: EventSet,
    pub unnested: EventSet,
}

impl Clock {
    pub fn new(hertz: u64) -> Self {
        Self { hertz, min_intervals: Vec::new() }
    }

    pub fn min_interval(&self, event: Event) -> Option<u64> {
        self.min_intervals.iter().find(|&&(own, _)| own == event).map(|&(_, ticks)| ticks)
    }

    pub fn seconds(&self, ticks: u64) -> f64 {
        ticks as f64 / self.hertz as f64
    }

    /// A number of ticks in the unit that suits it, with up to four digits.
    pub fn in_words(&self, ticks: u64) -> String {
        let seconds = self.seconds(ticks);
        let (scale, unit) =
            [(1.0, "s"), (1e3, "ms")].into_iter().find(|(scale, _)| seconds * scale >= 1.0).unwrap_or((1e6, "us"));
        let decimals = [1000.0, 100.0, 10.0].into_iter().take_while(|&limit| seconds * scale < limit).count();
        let number = format!("{:.decimals$}", seconds * scale);
        format!("{} {unit}", if decimals == 0 { &number } else { number.trim_end_matches('0').trim_end_matches('.') })
    }

    /// The span of something that an oscillator of its own times, and that takes between two percentages of the usual.
    pub(super) fn span<M: Machine>(&self, m: &mut M, micros: u64, [least, most]: [u64; 2]) -> Span {
        let usual = (micros * self.hertz / 1_000_000) >> slowdown(m);
        Span { least: usual * least / 100, usual, most: (usual + 1) * most / 100 + 1 }
    }
}

/// A cycle takes two to this power ticks.
pub fn slowdown<M: Machine>(m: &mut M) -> u32 {
    u32::from(m.resolve(CLKPR, 0x0F)).min(8)
}

impl Span {
    pub(super) fn exactly(cycles: u64) -> Self {
        Self { least: cycles, usual: cycles, most: cycles }
    }
}

impl Cadence {
    /// A flag that is set already is one more than the periods account for, and so is the very first event.
    pub const USUAL_BURST: u64 = 2;

    /// What covers both.
    pub fn or(self, other: Self) -> Self {
        Self {
            shortest: self.shortest.min(other.shortest),
            burst: self.burst.max(other.burst),
            longest: self.longest.max(other.longest),
            first: self.first.max(other.first),
        }
    }
}

impl From<Span> for Cadence {
    fn from(Span { least, most, .. }: Span) -> Self {
        Self { shortest: least, burst: Self::USUAL_BURST, longest: most, first: most }
    }
}
