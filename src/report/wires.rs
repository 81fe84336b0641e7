//! The waveform of a story as wires: the watches, and the pins of each port.
//!
//! Invariant: changes come in the order of time, and a pin that is an input has no value.

use crate::spec::Term;
use crate::verify::Story;

const PORTS: [(char, usize); 3] = [('B', 8), ('C', 7), ('D', 8)];

pub struct Wire {
    pub name: String,
    pub bits: u32,
    pub is_pin: bool,
}

pub struct Change {
    /// The step, or with a clock the tick.
    pub at: u64,
    pub wire: usize,
    pub value: Option<i128>,
}

fn pins() -> impl Iterator<Item = (usize, usize)> {
    PORTS.into_iter().enumerate().flat_map(|(port, (_, count))| (0..count).map(move |pin| (port, pin)))
}

pub fn wires(story: &Story) -> Vec<Wire> {
    let pins = pins().map(|(port, pin)| Wire { name: format!("P{}{pin}", PORTS[port].0), bits: 1, is_pin: true });
    let watches = story.recording.watches.iter().map(|watch| Wire {
        name: watch.name.clone(),
        bits: if let Term::Field(field) = watch.term { field.bits } else { 16 },
        is_pin: false,
    });
    pins.chain(watches).collect()
}

pub fn changes(story: &Story) -> Vec<Change> {
    let (watches, mut changes) = (story.recording.watches.len(), Vec::new());
    let (mut ports, mut levels) = ([[0; 2]; 3], vec![None; pins().count()]);
    for samples in story.waveform.samples.chunk_by(|a, b| a.0 == b.0) {
        let at = samples[0].0;
        for &(_, signal, value) in samples {
            match signal.checked_sub(watches) {
                Some(register) => ports[register / 2][register % 2] = value,
                None => changes.push(Change { at, wire: levels.len() + signal, value: Some(value) }),
            }
        }
        for (wire, (port, pin)) in pins().enumerate() {
            let [direction, latch] = ports[port];
            let value = (direction >> pin & 1 == 1).then_some(latch >> pin & 1);
            if levels[wire].replace(value) != Some(value) {
                changes.push(Change { at, wire, value });
            }
        }
    }
    changes
}

/// When the story ends.
pub fn end(story: &Story) -> u64 {
    story.time.unwrap_or(story.recording.script.steps)
}
