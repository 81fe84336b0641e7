//! A trace as a value change dump, for GTKWave or PulseView.
//!
//! Invariant: with a clock its time is the chip's. Without one, a microsecond stands for a step.
//! A pin that is an input is `z`.

use super::wires::{self, Change, Wire};
use crate::verify::Story;
use std::collections::HashSet;
use std::io;
use vcd::{IdCode, TimescaleUnit, Value, Writer};

/// A name without the characters that mean something in VCD, and with a number if another wire has taken it.
fn identifier(name: &str, taken: &mut HashSet<String>) -> String {
    let plain: String = name.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '_' }).collect();
    let mut names = [plain.clone()].into_iter().chain((2..).map(|number| format!("{plain}_{number}")));
    names.find(|name| taken.insert(name.clone())).unwrap_or_default()
}

fn declare(writer: &mut Writer<impl io::Write>, wires: &[Wire], is_clocked: bool) -> io::Result<Vec<IdCode>> {
    if !is_clocked {
        writer.comment("One microsecond stands for one step of the chip.")?;
    }
    writer.timescale(1, if is_clocked { TimescaleUnit::NS } else { TimescaleUnit::US })?;
    writer.add_module("atmega328p")?;
    let mut taken = HashSet::new();
    let codes = wires.iter().map(|wire| writer.add_wire(wire.bits, &identifier(&wire.name, &mut taken)));
    let codes = codes.collect::<io::Result<_>>()?;
    writer.upscope()?;
    writer.enddefinitions()?;
    Ok(codes)
}

pub fn render(story: &Story) -> io::Result<Vec<u8>> {
    let (mut bytes, wires) = (Vec::new(), wires::wires(story));
    let mut writer = Writer::new(&mut bytes);
    let clock = story.recording.rules.clock.as_ref();
    let stamp = |at: u64| clock.map_or(at, |clock| (u128::from(at) * 1_000_000_000 / u128::from(clock.hertz)) as u64);
    let codes = declare(&mut writer, &wires, clock.is_some())?;
    for changes in wires::changes(story).chunk_by(|a, b| a.at == b.at) {
        writer.timestamp(stamp(changes[0].at))?;
        for &Change { wire, value, .. } in changes {
            let bit = |place: u32| value.map_or(Value::Z, |value| Value::from(value >> place & 1 == 1));
            match wires[wire].bits {
                1 => writer.change_scalar(codes[wire], bit(0))?,
                bits => writer.change_vector(codes[wire], (0..bits).rev().map(bit))?,
            }
        }
    }
    writer.timestamp(stamp(wires::end(story) + 1))?;
    Ok(bytes)
}
