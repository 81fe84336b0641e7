//! A trace as a value change dump, for GTKWave or PulseView.
//!
//! Invariant: with a clock its time is the chip's. Without one, a microsecond stands for a step.
//! A pin that is an input is `z`.

use crate::spec::{Term, Watch};
use crate::verify::Story;
use std::collections::HashSet;
use std::io;
use vcd::{IdCode, TimescaleUnit, Value, Writer};

const PORTS: [(char, u32); 3] = [('B', 8), ('C', 7), ('D', 8)];

fn width(term: &Term) -> u32 {
    if let Term::Field(field) = term { field.bits } else { 16 }
}

/// A name without the characters that mean something in VCD, and with a number if another wire has taken it.
fn identifier(name: &str, taken: &mut HashSet<String>) -> String {
    let plain: String = name.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '_' }).collect();
    let mut names = [plain.clone()].into_iter().chain((2..).map(|number| format!("{plain}_{number}")));
    names.find(|name| taken.insert(name.clone())).unwrap_or_default()
}

/// The wires of the pins of each port, and of the watches.
struct Wires {
    pins: [Vec<IdCode>; 3],
    watches: Vec<IdCode>,
}

fn declare(writer: &mut Writer<impl io::Write>, watches: &[Watch], is_clocked: bool) -> io::Result<Wires> {
    if !is_clocked {
        writer.comment("One microsecond stands for one step of the chip.")?;
    }
    writer.timescale(1, if is_clocked { TimescaleUnit::NS } else { TimescaleUnit::US })?;
    writer.add_module("atmega328p")?;
    let (mut pins, mut taken): ([Vec<IdCode>; 3], _) = Default::default();
    let mut add_wire = |width, name: &str| writer.add_wire(width, &identifier(name, &mut taken));
    for (codes, (port, count)) in pins.iter_mut().zip(PORTS) {
        *codes = (0..count).map(|pin| add_wire(1, &format!("P{port}{pin}"))).collect::<io::Result<_>>()?;
    }
    let watches = watches.iter().map(|watch| add_wire(width(&watch.term), &watch.name));
    let watches = watches.collect::<io::Result<_>>()?;
    writer.upscope()?;
    writer.enddefinitions()?;
    Ok(Wires { pins, watches })
}

fn change(writer: &mut Writer<impl io::Write>, wire: IdCode, width: u32, value: i128) -> io::Result<()> {
    match width {
        1 => writer.change_scalar(wire, value != 0),
        _ => writer.change_vector(wire, (0..width).rev().map(|bit| Value::from(value >> bit & 1 == 1))),
    }
}

pub fn render(story: &Story) -> io::Result<Vec<u8>> {
    let (mut bytes, watches) = (Vec::new(), &story.recording.watches);
    let mut writer = Writer::new(&mut bytes);
    let clock = story.recording.rules.clock.as_ref();
    let stamp = |at: u64| clock.map_or(at, |clock| (u128::from(at) * 1_000_000_000 / u128::from(clock.hertz)) as u64);
    let wires = declare(&mut writer, watches, clock.is_some())?;
    let (mut ports, mut levels) = ([[0; 2]; 3], [[Value::X; 8]; 3]);
    for samples in story.waveform.samples.chunk_by(|a, b| a.0 == b.0) {
        writer.timestamp(stamp(samples[0].0))?;
        for &(_, signal, value) in samples {
            match signal.checked_sub(watches.len()) {
                Some(register) => ports[register / 2][register % 2] = value,
                None => change(&mut writer, wires.watches[signal], width(&watches[signal].term), value)?,
            }
        }
        for ((codes, [direction, latch]), levels) in wires.pins.iter().zip(ports).zip(&mut levels) {
            for (pin, (&code, known)) in codes.iter().zip(levels).enumerate() {
                let level = if direction >> pin & 1 == 0 { Value::Z } else { Value::from(latch >> pin & 1 == 1) };
                if std::mem::replace(known, level) != level {
                    writer.change_scalar(code, level)?;
                }
            }
        }
    }
    writer.timestamp(stamp(story.time.unwrap_or(story.recording.script.steps) + 1))?;
    Ok(bytes)
}
