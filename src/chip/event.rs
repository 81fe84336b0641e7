//! The things that hardware does by itself, and sets of them.
//!
//! Invariant: an event with an interrupt has the number of its vector, so a lower one is more urgent.

use super::registers::VECTORS;
use super::{Bit, Pc};
use crate::domain::ones;
use std::ops::{BitAnd, BitOr, BitOrAssign, Not};

/// Something that hardware does by itself. Those with an interrupt have the number of its vector.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Event(pub(super) u8);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct EventSet(pub u32);

pub struct Vector {
    pub name: &'static str,
    pub enable: Bit,
    pub flag: Bit,
    pub kind: RequestKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RequestKind {
    Cleared,
    Held,
    Ready,
}

/// The enabled interrupts, by how near they are.
#[derive(Clone, Copy, Default)]
pub struct Requests {
    pub pending: EventSet,
    pub possible: EventSet,
    /// Those of the possible ones that a fair path does not put off for ever.
    pub sure: EventSet,
}

const OTHER_EVENTS: [(Event, &str); 7] = [
    (Event::WATCHDOG_RESET, "WATCHDOG_RESET"),
    (Event::TIMER2_UPDATE, "TIMER2_UPDATE"),
    (Event::TWI_STOP, "TWI_STOP"),
    (Event::SPI_MODE_FAULT, "SPI_MODE_FAULT"),
    (Event::ADC_START, "ADC_START"),
    (Event::TIMER2_CORRUPTION, "TIMER2_CORRUPTION"),
    (Event::EARLY_WAKE_UP, "EARLY_WAKE_UP"),
];

impl Event {
    pub const WATCHDOG_RESET: Self = Self(0);
    pub const TIMER2_UPDATE: Self = Self(26);
    pub const TWI_STOP: Self = Self(27);
    pub const SPI_MODE_FAULT: Self = Self(28);
    pub const ADC_START: Self = Self(29);
    pub const TIMER2_CORRUPTION: Self = Self(30);
    pub const EARLY_WAKE_UP: Self = Self(31);

    pub fn interrupts() -> impl Iterator<Item = Self> {
        (1..=VECTORS.len() as u8).map(Self)
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::interrupts().chain(OTHER_EVENTS.map(|(event, _)| event)).find(|event| event.name() == name)
    }

    pub fn name(self) -> &'static str {
        OTHER_EVENTS.iter().find(|(event, _)| *event == self).map_or_else(|| self.vector().name, |(_, name)| name)
    }

    /// Whether it is something that the datasheet warns of, rather than part of a peripheral's work.
    pub fn is_accident(self) -> bool {
        matches!(self, Self::TIMER2_CORRUPTION | Self::EARLY_WAKE_UP)
    }

    /// Whether it comes again and again by itself.
    pub fn has_period(self) -> bool {
        (Self::WDT..=Self::TIMER0_OVF).contains(&self)
    }

    pub fn has_interrupt(self) -> bool {
        (1..=VECTORS.len()).contains(&self.index())
    }

    pub fn index(self) -> usize {
        self.0.into()
    }

    /// # Panics
    /// If the event has no interrupt.
    #[inline]
    pub fn vector(self) -> &'static Vector {
        &VECTORS[self.index() - 1]
    }

    pub fn vector_address(self) -> Pc {
        Pc::new(2 * u16::from(self.0))
    }

    /// The events that are served before this one.
    pub fn more_urgent(self) -> EventSet {
        EventSet((1 << self.0) - 1)
    }
}

impl EventSet {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u32::MAX);

    pub const fn of(events: &[Event]) -> Self {
        match events {
            [] => Self::NONE,
            [first, rest @ ..] => Self(1 << first.0 | Self::of(rest).0),
        }
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub fn contains(self, event: Event) -> bool {
        self.0 >> event.0 & 1 == 1
    }

    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    /// The most urgent first.
    #[inline(always)]
    pub fn iter(self) -> impl Iterator<Item = Event> {
        ones(self.0.into()).map(|number| Event(number as u8))
    }
}

impl From<Event> for EventSet {
    #[inline(always)]
    fn from(event: Event) -> Self {
        Self(1 << event.0)
    }
}

impl BitAnd for EventSet {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for EventSet {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for EventSet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl Not for EventSet {
    type Output = Self;
    fn not(self) -> Self {
        Self(!self.0)
    }
}

impl FromIterator<Event> for EventSet {
    #[inline]
    fn from_iter<I: IntoIterator<Item = Event>>(events: I) -> Self {
        events.into_iter().fold(Self::NONE, |all, event| all | event.into())
    }
}
