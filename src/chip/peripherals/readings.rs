//! Reads of the pins and channels that a spec names: holds them to its assumptions, and keeps them for its formulas.
//!
//! Invariant: a read of nothing that is named asks no further question and writes no further cell.

use super::ports::Port;
use crate::chip::hidden::{COMPARED, LAST_FROM_OUTSIDE, LAST_LEVELS, RESULT_PAGE};
use crate::chip::{Machine, Program, Sensor, Sensors};
use crate::domain::Value;

/// Returns the bits that the assumptions have a say in.
fn confine<M: Machine>(m: &mut M, program: &Program, read: Sensors, word: &mut [M::Byte; 2]) -> u16 {
    let constraints = program.rules.constraints.iter().filter(|constraint| constraint.sensors().meets(read));
    constraints.fold(0, |fixed, constraint| fixed | constraint.confine(m, read, word))
}

/// What the program gets when it reads the pins of `mask`, which would give `levels` if nothing were assumed.
#[inline]
pub fn of_pins<M: Machine>(m: &mut M, program: &Program, port: Port, mask: u8, mut levels: M::Byte) -> M::Byte {
    let (model, index) = (m.model(), port as usize);
    let [kept, bound] = [model.kept, model.bound].map(|sensors| sensors.in_port(index) & mask);
    if bound != 0 {
        let outside = port.left_to_the_outside(m);
        let outside = m.decide(outside, bound);
        if kept & bound != 0 {
            m.set_bits(LAST_FROM_OUTSIDE[index], kept & bound, outside.into());
        }
        let mut word = [levels, 0.into()];
        let fixed = confine(m, program, Sensors::of_port(index, outside), &mut word);
        levels = word[0];
        m.amend(port.pin(), fixed as u8, levels);
    }
    if kept != 0 {
        // An engine that merges values would otherwise lose that the program's copy and this one agree.
        levels = levels.replacing(kept, m.decide(levels, kept).into());
        m.set_bits(LAST_LEVELS[index], kept, levels);
    }
    levels
}

/// The same for a channel's result, adjusted to the right and low byte first.
pub fn of_channel<M: Machine>(m: &mut M, program: &Program, channel: Sensor, mut result: [M::Byte; 2]) -> [M::Byte; 2] {
    confine(m, program, channel.into(), &mut result);
    result[1] = m.decide(result[1], 0xFF).into();
    m.set(RESULT_PAGE, result[1]);
    for (index, comparison) in (0..8).zip(&program.rules.comparisons) {
        if comparison.sensors().contains(channel) {
            let is_met = comparison.allows(m, &mut result);
            m.put(COMPARED.bit(index), is_met);
        }
    }
    if m.model().kept.contains(channel) {
        m.set(channel.bit(0).cell, result[0]);
        m.set(channel.bit(8).cell, result[1]);
        m.put(channel.is_from_outside(), true);
    }
    result
}
