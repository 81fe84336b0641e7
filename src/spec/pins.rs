//! The functions of pins and ADC channels: `input`, `analog`, `high` and `low`.
//!
//! Invariant: they are names only before a bracket, and a pin's name has its meaning only within one, so they hide no
//! variable and no define.

use super::names;
use super::term::{Field, Term};
use crate::chip::registers::{PINB, PINC, PIND, Register};
use crate::chip::{Bit, Cell, Sensor};

pub const FUNCTIONS: [&str; 4] = ["input", "analog", "high", "low"];

/// The pin that the Uno or the datasheet calls so.
pub fn pin(name: &str) -> Option<Sensor> {
    let name = name.to_ascii_uppercase();
    names::arduino_pin(&name).map_or_else(|| Sensor::named(&name).filter(|pin| pin.latch().is_some()), Sensor::pin)
}

/// The channel that is called so, or that the pin of that name leads to.
pub fn channel(name: &str) -> Option<Sensor> {
    let name = pin(name).map_or_else(|| name.to_ascii_uppercase(), Sensor::name);
    let number = ["ADC", "A", "PC"].into_iter().find_map(|prefix| name.strip_prefix(prefix))?;
    Sensor::named(&format!("ADC{number}"))
}

/// The datasheet's name for the pin of a bit such as `PORTD.2` or `PIND.PIND2`.
pub fn name_of_bit(register: &str, bit: &str) -> Option<String> {
    let cell = Register::all().find(|own| own.name.eq_ignore_ascii_case(register))?.cell;
    let index = bit.parse().or_else(|_| names::register_bit(Field::of_bytes(cell, 1), bit)).ok()?;
    let latch = if matches!(cell, PINB | PINC | PIND) { cell.next().next() } else { cell };
    Sensor::pin(latch.bit(index.try_into().ok()?)).map(Sensor::name)
}

/// What a function takes, for when it has been given something else.
pub fn usage(function: &str) -> String {
    match function {
        "analog" => "`analog` takes a channel: `A0` to `A7`, or `ADC0` to `ADC7`".to_owned(),
        _ => format!("`{function}` takes a pin, such as `D2`, `A0` or `PD2`"),
    }
}

/// The last reading.
pub fn reading(sensor: Sensor) -> Field {
    Field { bits: sensor.bits().into(), ..Field::of_bit(sensor.bit(0)) }
}

/// Whether a field is a reading, or a part of one.
fn is_reading(field: Field) -> bool {
    Sensor::all().map(reading).any(|own| (own.first_bit..own.first_bit + own.bits).contains(&field.first_bit))
}

/// Whether a term speaks of nothing but readings and constants.
pub fn is_of_readings(term: &Term) -> bool {
    !term.contains(&|part| match *part {
        Term::Field(field) => !is_reading(field),
        Term::Pc | Term::StackDepth => true,
        Term::Constant(_) | Term::Binary(..) => false,
    })
}

/// The DDR bit beside a PORT bit.
pub fn direction(latch: Bit) -> Bit {
    Cell(latch.cell.0 - 1).bit(latch.index)
}

/// The Uno's name for a pin that the datasheet calls so.
pub fn arduino_name_of(name: &str) -> Option<String> {
    names::arduino_pin_name(pin(name)?.latch()?)
}
