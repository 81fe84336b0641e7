//! The pins and ADC channels that a spec can name, and where what the program last read from each is kept.
//!
//! Invariant: no two sensors share a bit, and the bits of one lie side by side, lowest first.

use super::hidden::{LAST_FROM_OUTSIDE, LAST_LEVELS, LAST_RESULTS};
use super::registers::{PORTB, PORTC, PORTD};
use super::{Bit, Cell};
use crate::domain::ones;

const LATCHES: [Cell; 3] = [PORTB, PORTC, PORTD];
/// Sensors come in banks of eight: ports B, C and D, and then the channels.
const CHANNEL_BANK: u8 = 3;
const RESULT_BITS: u8 = 10;
/// PC6 is the reset pin, and there is no PC7.
const ALL: Sensors = Sensors(0xFFFF_3FFF);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sensor(u8);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sensors(u32);

impl Sensor {
    /// The pin that a bit of PORTB, PORTC or PORTD drives.
    pub fn pin(latch: Bit) -> Option<Self> {
        ALL.iter().find(|sensor| sensor.latch() == Some(latch))
    }

    /// The channel that ADMUX selects with this number, unless it is an internal one.
    pub fn channel(number: u8) -> Option<Self> {
        (number < 8).then(|| Self(8 * CHANNEL_BANK + number))
    }

    pub fn all() -> impl Iterator<Item = Self> {
        ALL.iter()
    }

    pub fn named(name: &str) -> Option<Self> {
        ALL.iter().find(|sensor| sensor.name() == name)
    }

    /// As in the datasheet.
    pub fn name(self) -> String {
        format!("{}{}", ["PB", "PC", "PD", "ADC"][self.bank()], self.0 % 8)
    }

    fn bank(self) -> usize {
        usize::from(self.0 / 8)
    }

    /// The PORT bit, if it is a pin.
    pub fn latch(self) -> Option<Bit> {
        LATCHES.get(self.bank()).map(|latch| latch.bit(self.0 % 8))
    }

    pub fn bits(self) -> u8 {
        if self.latch().is_some() { 1 } else { RESULT_BITS }
    }

    /// Where a bit of the last reading is kept.
    pub fn bit(self, index: u8) -> Bit {
        match LAST_LEVELS.get(self.bank()) {
            Some(levels) => levels.bit(self.0 % 8),
            None => Cell(LAST_RESULTS.0 + u16::from(2 * (self.0 % 8) + index / 8)).bit(index % 8),
        }
    }

    /// The place of a reading's bit in what the program reads: a port's byte, or a result adjusted to the right.
    pub(super) fn place(self, index: u8) -> u8 {
        if self.latch().is_some() { self.0 % 8 } else { index }
    }

    /// Set while the last reading is one that the outside world has given.
    pub fn is_from_outside(self) -> Bit {
        LAST_FROM_OUTSIDE[self.bank()].bit(self.0 % 8)
    }
}

impl Sensors {
    /// Some pins of the port with this index.
    pub(super) fn of_port(port: usize, pins: u8) -> Self {
        Self(u32::from(pins) << (8 * port))
    }

    #[inline(always)]
    pub(super) fn in_port(self, port: usize) -> u8 {
        self.0.to_le_bytes()[port]
    }

    #[inline(always)]
    pub(super) fn has_channel(self) -> bool {
        self.in_port(CHANNEL_BANK.into()) != 0
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, sensor: Sensor) -> bool {
        self.meets(sensor.into())
    }

    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn iter(self) -> impl Iterator<Item = Sensor> {
        ones(self.0.into()).map(|number| Sensor(number as u8))
    }
}

impl From<Sensor> for Sensors {
    fn from(sensor: Sensor) -> Self {
        Self(1 << sensor.0)
    }
}

impl FromIterator<Sensor> for Sensors {
    fn from_iter<I: IntoIterator<Item = Sensor>>(sensors: I) -> Self {
        sensors.into_iter().fold(Self::default(), |all, sensor| all | sensor.into())
    }
}

impl std::ops::BitOr for Sensors {
    type Output = Self;
    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
