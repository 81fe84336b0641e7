//! A timer's counter, count by count in every mode, with its compare outputs.
//!
//! Invariant: a match takes effect with the count that leaves the value, and [`Counter::advance`] comes to the same as
//! so many single counts.

use crate::chip::Machine;
use crate::chip::peripherals::timer::{Mode, Timer, Top};
use crate::chip::registers::ICR1L;

/// A bit for each of a timer's events, and then one for TOP in ICR1.
pub type Flags = u8;
const OVERFLOW: Flags = 1 << 2;
const AT_ICR: Flags = 1 << 3;
/// A counter that has passed zero so often has got back below TOP and taken its new compare values.
const ROUNDS_TO_SETTLE: u32 = 3;
/// More than the counts that do something in those rounds.
const LOOK_AHEAD: usize = 32;

#[derive(Clone, Copy, Default)]
pub struct Counter {
    mode: Option<Mode>,
    max: u16,
    pub count: u16,
    is_falling: bool,
    /// A count that has been written misses its first match.
    is_blocked: bool,
    /// The compare values that are in force, and those that have been written.
    levels: [u16; 2],
    written: [u16; 2],
    updates_at_bottom: bool,
    pub icr: u16,
    /// The COM bits of each channel, and the level that it puts out.
    actions: [u8; 2],
    outputs: [bool; 2],
}

impl Counter {
    /// Takes on what the timer's registers say.
    pub fn load<M: Machine>(&mut self, m: &mut M, timer: &Timer) {
        let (first, second) = (m.resolve(timer.control[0], 0xFF), m.resolve(timer.control[1], 0xFF));
        (self.mode, self.max, self.actions) = (timer.mode(m), timer.max(), [first >> 6, first >> 4 & 3]);
        self.written = timer.compare.map(|cell| timer.number(m, Top::Register(cell)));
        self.updates_at_bottom = timer.is_wide && second & 0x18 == 0x10 && first & 0x02 == 0;
        let Some(mode) = self.mode else { return };
        if !mode.is_pwm {
            self.levels = self.written;
        }
        self.is_falling &= mode.is_dual_slope;
    }

    pub fn write(&mut self, count: u16) {
        (self.count, self.is_blocked) = (count, true);
    }

    /// FOCnA and FOCnB, as the top two bits.
    pub fn force(&mut self, strobes: u8) {
        for channel in (0..2).filter(|channel| strobes << channel & 0x80 != 0) {
            self.mode.filter(|mode| !mode.is_pwm).into_iter().for_each(|mode| self.put_out(mode, channel));
        }
    }

    /// The level of a channel, if it is connected to its pin.
    pub fn output(&self, channel: usize) -> Option<bool> {
        let is_connected =
            self.actions[channel] > 1 || (self.actions[channel] == 1 && self.toggles(self.mode?, channel));
        is_connected.then_some(self.outputs[channel])
    }

    fn toggles(&self, mode: Mode, channel: usize) -> bool {
        let is_adjustable = matches!(mode.top, Top::Register(cell) if cell != ICR1L || !mode.is_dual_slope);
        !mode.is_pwm || (channel == 0 && is_adjustable)
    }

    fn put_out(&mut self, mode: Mode, channel: usize) {
        self.outputs[channel] = match self.actions[channel] {
            0 => return,
            1 => self.outputs[channel] != self.toggles(mode, channel),
            action => (action == 3) != self.is_falling,
        };
    }

    fn top(&self, mode: Mode) -> u16 {
        match mode.top {
            Top::Max => self.max,
            Top::Fixed(top) => top,
            Top::Register(ICR1L) => self.icr,
            Top::Register(_) => self.levels[0],
        }
    }

    fn count_once(&mut self, mode: Mode) -> Flags {
        let (count, is_blocked) = (self.count, std::mem::take(&mut self.is_blocked));
        let is_top = count == self.top(mode) && !(is_blocked && matches!(mode.top, Top::Register(_)));
        let mut flags = if is_top && mode.top == Top::Register(ICR1L) { AT_ICR } else { 0 };
        if mode.is_dual_slope {
            self.is_falling = is_top || (self.is_falling && count != 0);
        }
        let levels = self.levels;
        for channel in (0..2).filter(|&channel| levels[channel] == count && !is_blocked) {
            flags |= 1 << channel;
            self.put_out(mode, channel);
        }
        self.count = match (self.is_falling, is_top) {
            (true, _) => count.saturating_sub(1),
            (_, true) => 0,
            _ => count.wrapping_add(1) & self.max,
        };
        let is_round = match (mode.is_dual_slope, mode.is_pwm) {
            (true, _) => self.is_falling && self.count == 0,
            (_, true) => is_top,
            _ => count == self.max,
        };
        if mode.is_pwm && if self.updates_at_bottom { is_round } else { is_top } {
            self.levels = self.written;
        }
        if is_round && mode.is_pwm && !mode.is_dual_slope {
            for channel in (0..2).filter(|&channel| self.actions[channel] > 1) {
                self.outputs[channel] = self.actions[channel] == 2;
            }
        }
        flags | if is_round { OVERFLOW } else { 0 }
    }

    /// Takes up to so many counts that do nothing else, and returns how many.
    fn glide(&mut self, mode: Mode, most: u64) -> u64 {
        let marks = [self.levels[0], self.levels[1], self.top(mode), self.max, 1, 0].into_iter();
        let distance =
            |mark: u16| if self.is_falling { self.count.checked_sub(mark) } else { mark.checked_sub(self.count) };
        let counts = marks.filter_map(distance).min().filter(|_| !self.is_blocked).map_or(0, u64::from).min(most);
        self.count = if self.is_falling { self.count - counts as u16 } else { self.count + counts as u16 };
        counts
    }

    /// How many counts it takes without turning or wrapping, and what each adds.
    pub fn slope(&self) -> (u16, i16) {
        let Some(mode) = self.mode else { return (u16::MAX, 0) };
        let end = Some(self.top(mode)).filter(|&top| top >= self.count).unwrap_or(self.max);
        if self.is_falling { (self.count, -1) } else { (end.min(self.max).saturating_sub(self.count), 1) }
    }

    pub fn advance(&mut self, mut counts: u64) -> Flags {
        let (Some(mode), mut flags, mut rounds) = (self.mode, 0, 0) else { return 0 };
        loop {
            counts -= self.glide(mode, counts);
            if counts == 0 {
                return flags;
            }
            (flags, counts) = (flags | self.count_once(mode), counts - 1);
            rounds += u32::from(self.count == 0);
            if rounds == ROUNDS_TO_SETTLE {
                let top = u64::from(self.top(mode));
                // An output that toggles is back after two rounds.
                counts %= 2 * if mode.is_dual_slope { (2 * top).max(1) } else { top + 1 };
            }
        }
    }

    /// The counts until one of some flags is set, if one ever is.
    pub fn counts_to(mut self, wanted: Flags) -> Option<u64> {
        let (mode, mut counts) = (self.mode.filter(|_| wanted != 0)?, 0);
        (0..LOOK_AHEAD).find_map(|_| {
            counts += self.glide(mode, u64::MAX) + 1;
            (self.count_once(mode) & wanted != 0).then_some(counts)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chip::registers::OCR1AL;

    #[test]
    fn a_leap_comes_to_the_same_as_single_counts() {
        let mut rng = fastrand::Rng::with_seed(0);
        for _ in 0..2000 {
            let top = [Top::Max, Top::Fixed(7), Top::Register(OCR1AL), Top::Register(ICR1L)][rng.usize(..4)];
            let is_pwm = rng.bool();
            let mode = Mode { top, is_pwm, is_dual_slope: is_pwm && rng.bool() };
            let [count, icr, a, b, c, d] = [(); 6].map(|()| rng.u16(..16));
            let start = Counter {
                mode: Some(mode),
                max: 15,
                count,
                is_blocked: rng.bool(),
                levels: [a, b],
                written: if is_pwm { [c, d] } else { [a, b] },
                updates_at_bottom: mode.is_dual_slope && rng.bool(),
                icr,
                actions: [rng.u8(..4), rng.u8(..4)],
                ..Counter::default()
            };
            let (mut leaping, mut stepping, counts) = (start, start, rng.u64(..400));
            let each: Vec<Flags> = (0..counts).map(|_| stepping.count_once(mode)).collect();
            assert_eq!(leaping.advance(counts), each.iter().fold(0, |all, flags| all | flags));
            assert_eq!((leaping.count, leaping.outputs), (stepping.count, stepping.outputs));
            let (mut along, (length, step)) = (stepping, stepping.slope());
            for counts in 1..=length {
                along.count_once(mode);
                assert_eq!(along.count, stepping.count.wrapping_add_signed(step * counts as i16));
            }
            let wanted = 1 << rng.u8(..4);
            let first = each.iter().position(|flags| flags & wanted != 0).map(|index| index as u64 + 1);
            assert_eq!(start.counts_to(wanted).filter(|&due| due <= counts), first);
        }
    }
}
