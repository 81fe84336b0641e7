//! Frequencies and lengths of time, as users write them.
//!
//! Invariant: a length is kept exactly until the clock turns it into ticks.

use crate::chip::{Clock, Event};
use std::ops::RangeInclusive;

/// From the watchdog's oscillator divided by eight, to what people get out of the chip.
const HERTZ: RangeInclusive<u128> = 1_000..=40_000_000;
const BILLION: u128 = 1_000_000_000;
/// Over two centuries at any clock.
const MOST_TICKS: u128 = 1 << 58;
pub const NEEDS_CLOCK: &str = "needs a clock: give `--clock 16MHz`, or `clock = \"16MHz\"` under `[chip]`";

/// The events of which the user can say how far apart they are.
pub const PACED: [Event; 9] = [
    Event::INT0,
    Event::INT1,
    Event::PCINT0,
    Event::PCINT1,
    Event::PCINT2,
    Event::TIMER1_CAPT,
    Event::SPI_STC,
    Event::USART_RX,
    Event::ANALOG_COMP,
];

#[derive(Clone, Copy, Debug)]
pub enum Duration {
    Nanos(u128),
    Ticks(u128),
}

/// A decimal number in billionths, and what follows it.
fn quantity(text: &str) -> Option<(u128, &str)> {
    let text = text.trim();
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && !"._".contains(c)).unwrap_or(text.len()));
    let number = number.replace('_', "");
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    let digits = format!("{}{fraction:0<9}", whole.parse::<u64>().ok()?);
    Some((digits.parse().ok().filter(|_| fraction.len() <= 9)?, unit.trim_start()))
}

pub fn frequency(text: &str) -> Result<u64, String> {
    let hertz = quantity(text).and_then(|(billionths, unit)| match unit.to_lowercase().as_str() {
        "mhz" | "m" => Some(billionths / 1_000),
        "khz" | "k" => Some(billionths / 1_000_000),
        // As F_CPU is written.
        "hz" | "" | "l" | "ul" => Some(billionths / BILLION),
        _ => None,
    });
    let hertz = hertz.filter(|hertz| HERTZ.contains(hertz)).map(|hertz| hertz as u64);
    hertz.ok_or_else(|| "write a clock from 1kHz to 40MHz, such as 16MHz".to_owned())
}

pub fn frequency_in_words(hertz: u64) -> String {
    if hertz >= 1_000_000 { format!("{} MHz", hertz as f64 / 1e6) } else { format!("{} kHz", hertz as f64 / 1e3) }
}

impl Duration {
    pub fn parse(text: &str) -> Result<Self, String> {
        let duration = quantity(text).and_then(|(billionths, unit)| match unit {
            "s" => Some(Self::Nanos(billionths)),
            "ms" => Some(Self::Nanos(billionths / 1_000)),
            "us" | "µs" | "μs" => Some(Self::Nanos(billionths / 1_000_000)),
            "cycles" | "cycle" => billionths.is_multiple_of(BILLION).then_some(Self::Ticks(billionths / BILLION)),
            _ => None,
        });
        duration
            .ok_or_else(|| "write a time with one of the units `us`, `ms`, `s` and `cycles`, such as `10ms`".to_owned())
    }

    pub fn ticks(self, clock: &Clock, rounds_up: bool) -> u64 {
        let ticks = match self {
            Self::Ticks(ticks) => ticks,
            Self::Nanos(nanos) => (nanos * u128::from(clock.hertz) + if rounds_up { BILLION - 1 } else { 0 }) / BILLION,
        };
        ticks.min(MOST_TICKS) as u64
    }
}
