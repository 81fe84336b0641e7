//! Timers 0, 1 and 2: their modes, and which events each mode allows or promises.
//!
//! Invariant: a running counter is not state. It can read as anything up to TOP, or as anything at all while it is
//! astray, that is, from when software may have put it above TOP until it is sure to have come round. A stopped
//! counter keeps its value.

use super::{Outlook, reconfigure, timer_async};
use crate::chip::clock::{Cadence, Clock, slowdown};
use crate::chip::hidden::{CAPTURED, COUNTING, TIMER2_STILL_RUNNING};
use crate::chip::registers::*;
use crate::chip::{Event, EventSet, Machine};
use crate::domain::Value;

pub struct Timer {
    pub control: [Cell; 2],
    pub count: Cell,
    pub compare: [Cell; 2],
    /// Compare match A, compare match B and overflow.
    pub events: [Event; 3],
    pub gate: Bit,
    counting: Cell,
    prescaler_reset: Bit,
    pub is_wide: bool,
}

pub static TIMER0: Timer = Timer {
    control: [TCCR0A, TCCR0B],
    count: TCNT0,
    compare: [OCR0A, OCR0B],
    events: [Event::TIMER0_COMPA, Event::TIMER0_COMPB, Event::TIMER0_OVF],
    gate: PRTIM0,
    counting: COUNTING[0],
    prescaler_reset: PSRSYNC,
    is_wide: false,
};

pub static TIMER1: Timer = Timer {
    control: [TCCR1A, TCCR1B],
    count: TCNT1L,
    compare: [OCR1AL, OCR1BL],
    events: [Event::TIMER1_COMPA, Event::TIMER1_COMPB, Event::TIMER1_OVF],
    gate: PRTIM1,
    counting: COUNTING[1],
    prescaler_reset: PSRSYNC,
    is_wide: true,
};

pub static TIMER2: Timer = Timer {
    control: [TCCR2A, TCCR2B],
    count: TCNT2,
    compare: [OCR2A, OCR2B],
    events: [Event::TIMER2_COMPA, Event::TIMER2_COMPB, Event::TIMER2_OVF],
    gate: PRTIM2,
    counting: COUNTING[2],
    prescaler_reset: PSRASY,
    is_wide: false,
};

pub static TIMERS: [&Timer; 3] = [&TIMER0, &TIMER1, &TIMER2];

/// Of the crystal that timer 2 can have for itself.
pub const CRYSTAL_HERTZ: u64 = 32_768;

/// In a timer's hidden cell: how many more events that mark a round must be seen before it is back below TOP. The first
/// may be from before it went astray, and in PWM modes the second may be the last under the old TOP.
const ROUNDS_ASTRAY: u8 = 0x03;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Top {
    Max,
    Fixed(u16),
    Register(Cell),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Mode {
    pub top: Top,
    pub is_pwm: bool,
    /// It counts down as well as up.
    pub is_dual_slope: bool,
}

/// Whether one number, low byte first, is at most another.
pub fn is_at_most<M: Machine>(m: &mut M, a: [M::Byte; 2], b: [M::Byte; 2]) -> bool {
    let no_borrow = (0..2).fold(1.into(), |carry, half| b[half].add(!a[half], carry).1 >> 7);
    m.holds(no_borrow)
}

impl Timer {
    /// The waveform generation mode, or `None` for a reserved one.
    pub fn mode<M: Machine>(&self, m: &mut M) -> Option<Mode> {
        let number = m.resolve(self.control[0], 0x03) | m.resolve(self.control[1], 0x18) >> 1;
        let (top, is_pwm) = match (self.is_wide, number) {
            (_, 0) => (Top::Max, false),
            (false, 1 | 3) => (Top::Max, true),
            (false, 2) | (true, 4) => (Top::Register(self.compare[0]), false),
            (false, 5 | 7) | (true, 9 | 11 | 15) => (Top::Register(self.compare[0]), true),
            (true, 1..=3 | 5..=7) => (Top::Fixed((0x80 << (number & 3)) - 1), true),
            (true, 8 | 10 | 14) => (Top::Register(ICR1L), true),
            (true, 12) => (Top::Register(ICR1L), false),
            _ => return None,
        };
        let is_dual_slope = if self.is_wide { matches!(number, 1..=3 | 8..=11) } else { matches!(number, 1 | 5) };
        Some(Mode { top, is_pwm, is_dual_slope })
    }

    /// The counter has been written while it was stopped, which blocks the first compare match.
    pub fn count_written(&self) -> Bit {
        self.counting.bit(2)
    }

    /// OCRnA has been written in a PWM mode, so the value before may still be in force.
    pub fn old_top(&self) -> Bit {
        self.counting.bit(3)
    }

    /// That value may be the higher one.
    pub fn higher_old_top(&self) -> Bit {
        self.counting.bit(4)
    }

    /// It has been stopped, perhaps on its way down.
    pub fn has_paused(&self) -> Bit {
        self.counting.bit(5)
    }

    pub fn is_astray<M: Machine>(&self, m: &mut M) -> bool {
        let rounds = m.get(self.counting).masked(ROUNDS_ASTRAY);
        !m.holds(rounds.is_zero())
    }

    pub fn lead_astray<M: Machine>(&self, m: &mut M) {
        m.set_bits(self.counting, ROUNDS_ASTRAY, ROUNDS_ASTRAY.into());
    }

    pub fn bring_back<M: Machine>(&self, m: &mut M) {
        m.set_bits(self.counting, ROUNDS_ASTRAY, 0.into());
    }

    /// The mode, if the event is the one that marks its rounds and the counter is astray.
    fn round_marked_by<M: Machine>(&self, m: &mut M, event: Event) -> Option<Mode> {
        let mode = (m.is_revised() && self.is_astray(m)).then(|| self.mode(m))??;
        let marker = match mode.top {
            Top::Register(ICR1L) if !mode.is_pwm => Event::TIMER1_CAPT,
            _ => self.events[if mode.is_pwm { 2 } else { 0 }],
        };
        (marker == event && mode.top != Top::Max && !timer_async::is_updating(m, self)).then_some(mode)
    }

    /// Software has cleared an event's flag, so the next such event is a new one.
    pub fn forget_event<M: Machine>(&self, m: &mut M, event: Event) {
        if self.round_marked_by(m, event).is_some() && m.resolve(self.counting, ROUNDS_ASTRAY) == ROUNDS_ASTRAY {
            m.set_bits(self.counting, ROUNDS_ASTRAY, (ROUNDS_ASTRAY - 1).into());
        }
    }

    pub fn occur<M: Machine>(&self, m: &mut M, event: Event) {
        m.put(event.vector().flag, true);
        if event == Event::TIMER1_CAPT && self.captures(m) {
            m.put(CAPTURED, true);
        }
        let Some(mode) = self.round_marked_by(m, event) else { return };
        // An abstract machine need not remember that it has just found the count to be other than 0.
        let Some(left) = m.resolve(self.counting, ROUNDS_ASTRAY).checked_sub(1) else { return };
        match left {
            left if left > u8::from(!mode.is_pwm) => m.set_bits(self.counting, ROUNDS_ASTRAY, left.into()),
            _ => reconfigure(m, self.events, |m| m.set(self.counting, 0.into())),
        }
    }

    /// Whether ICR1 takes captures, as it does unless it is TOP.
    pub fn captures<M: Machine>(&self, m: &mut M) -> bool {
        self.is_wide && self.mode(m).is_none_or(|mode| mode.top != Top::Register(ICR1L))
    }

    pub fn word<M: Machine>(&self, m: &mut M, low: Cell) -> [M::Byte; 2] {
        [m.get(low), if self.is_wide { m.get(low.next()) } else { 0.into() }]
    }

    pub fn value_of<M: Machine>(&self, m: &mut M, top: Top) -> [M::Byte; 2] {
        match top {
            Top::Max => [0xFF, if self.is_wide { 0xFF } else { 0 }].map(M::Byte::from),
            Top::Fixed(top) => top.to_le_bytes().map(M::Byte::from),
            Top::Register(low) => self.word(m, low),
        }
    }

    /// Whether the counter can count, and whether it has to.
    pub fn clock<M: Machine>(&self, m: &mut M) -> Outlook {
        let is_timer2 = self.gate == PRTIM2;
        match m.resolve(self.control[1], 0x07) {
            0 => Outlook::Possible.when(is_timer2 && m.test(TIMER2_STILL_RUNNING)),
            _ if super::is_gate_shut(m, self.gate) => Outlook::Never,
            _ if is_timer2 && m.test(EXCLK) && m.test(AS2) => Outlook::Possible,
            6 | 7 if !is_timer2 => Outlook::Possible,
            // A prescaler that is held in reset gives no ticks. Whether that halts a timer that bypasses it is unclear.
            select if m.test(self.prescaler_reset) && m.test(TSM) => Outlook::Possible.when(select == 1),
            _ => Outlook::Sure,
        }
    }

    /// The periods of the core's clock, or of timer 2's crystal, in one count. `None` if it has no such clock.
    pub fn prescaler<M: Machine>(&self, m: &mut M) -> Option<u32> {
        let prescalers: &[u32] =
            if self.gate == PRTIM2 { &[1, 8, 32, 64, 128, 256, 1024] } else { &[1, 8, 64, 256, 1024] };
        prescalers.get(usize::from(m.resolve(self.control[1], 0x07)).wrapping_sub(1)).copied()
    }

    pub fn has_crystal<M: Machine>(&self, m: &mut M) -> bool {
        self.gate == PRTIM2 && m.test(AS2)
    }

    pub fn max(&self) -> u16 {
        if self.is_wide { u16::MAX } else { u8::MAX.into() }
    }

    pub fn number<M: Machine>(&self, m: &mut M, top: Top) -> u16 {
        u16::from_le_bytes(self.value_of(m, top).map(|half| m.decide(half, 0xFF)))
    }

    pub fn cadence<M: Machine>(&self, m: &mut M, clock: &Clock, event: Event) -> Option<Cadence> {
        let (mode, prescaler) = (self.mode(m)?, u64::from(self.prescaler(m)?));
        let round = |top: u16| if mode.is_dual_slope { 2 * u64::from(top) } else { u64::from(top) + 1 };
        let period = round(self.number(m, mode.top));
        // A counter that is astray, or still goes by another TOP, may first go all the way round.
        let is_unsure = mode.top != Top::Max && (self.is_astray(m) || m.test(self.old_top()));
        let first = period + if is_unsure { 2 * round(self.max()) } else { 0 };
        // A count that has been written misses a match, and a compare value may be on its way from the buffer.
        let is_compare = self.events[..2]
            .iter()
            .zip(self.compare)
            .any(|(&own, level)| own == event && mode.top != Top::Register(level));
        let first = first + if is_compare { period } else { 0 };
        let is_twice = mode.is_dual_slope && self.events[..2].contains(&event);
        // A value that is still in the buffer can bring the second event early.
        let is_buffered = mode.is_pwm && (is_compare || (mode.top != Top::Max && m.test(self.old_top())));
        let [fast, slow] = match self.has_crystal(m) {
            true if m.test(EXCLK) => return None,
            true => [0, 1].map(|more| (clock.hertz >> slowdown(m)) / CRYSTAL_HERTZ + more),
            false => [1, 1],
        };
        Some(Cadence {
            shortest: (period * prescaler * fast) >> u8::from(is_twice),
            burst: Cadence::USUAL_BURST + u64::from(is_twice) + u64::from(is_buffered),
            longest: period.max(1) * prescaler * slow,
            first: (first + 1) * prescaler * slow,
        })
    }

    /// Whether it takes at least so many of the core's cycles to count to TOP.
    pub fn has_period_of<M: Machine>(&self, m: &mut M, cycles: u32) -> bool {
        let prescaler = if self.has_crystal(m) { None } else { self.prescaler(m) };
        let least_top = prescaler.and_then(|prescaler| u16::try_from(cycles.div_ceil(prescaler)).ok());
        least_top.zip(self.mode(m)).is_some_and(|(least, mode)| {
            let top = self.value_of(m, mode.top);
            is_at_most(m, least.to_le_bytes().map(M::Byte::from), top)
        })
    }

    /// The events whose wait starts afresh when the counter or TOP is written.
    pub fn restarted_events(&self) -> EventSet {
        EventSet::of(&self.events) | if self.is_wide { Event::TIMER1_CAPT.into() } else { EventSet::NONE }
    }

    pub fn outlook<M: Machine>(&self, m: &mut M, event: Event) -> Outlook {
        let (mut clock, mode) = (self.clock(m), self.mode(m));
        // An event is lost if the core goes to sleep while a register that it depends on is being updated.
        let controls = TCN2UB.mask() | TCR2AUB.mask() | TCR2BUB.mask();
        let updates = match event {
            Event::TIMER2_COMPA => controls | OCR2AUB.mask(),
            Event::TIMER2_COMPB => controls | OCR2BUB.mask(),
            Event::TIMER2_OVF => controls,
            _ => 0,
        };
        if updates != 0 && m.resolve(ASSR, updates) != 0 && m.test(SE) && m.test(SM0) {
            clock = clock.min(Outlook::Possible);
        }
        if event == Event::TIMER1_CAPT {
            return if self.captures(m) { Outlook::Possible } else { clock };
        }
        let Some(mode) = mode.filter(|_| clock != Outlook::Never) else { return clock.min(Outlook::Possible) };
        let level = match self.events.iter().position(|&own| own == event) {
            Some(channel @ (0 | 1)) => Top::Register(self.compare[channel]),
            _ if mode.is_pwm => mode.top,
            _ => Top::Max,
        };
        if mode.top == Top::Max || mode.top == level {
            return clock;
        }
        let (level, top) = (self.value_of(m, level), self.value_of(m, mode.top));
        if is_at_most(m, level, top) {
            return clock;
        }
        // In PWM modes an older compare value may still be in force.
        Outlook::Possible.when(mode.is_pwm || self.is_astray(m) || timer_async::is_updating(m, self))
    }

    /// The most that the running counter can be, unless that is all its bits.
    pub fn limit<M: Machine>(&self, m: &mut M) -> Option<[M::Byte; 2]> {
        let mode = self.mode(m).filter(|mode| mode.top != Top::Max)?;
        (!self.is_astray(m) && !timer_async::is_updating(m, self)).then(|| self.value_of(m, mode.top))
    }

    /// Any value up to a limit, low byte first.
    pub fn any_count<M: Machine>(&self, m: &mut M, limit: Option<[M::Byte; 2]>) -> [M::Byte; 2] {
        let low = m.input(self.count, 0xFF);
        let high = if self.is_wide { m.input(self.count.next(), 0xFF) } else { 0.into() };
        let Some(top) = limit else { return [low, high] };
        let high = high.at_most(top[1]);
        // All ones unless the high byte is at its limit.
        let slack = (high ^ top[1]).is_zero().add(0xFF.into(), 0.into()).0;
        [low.at_most(top[0] | slack), high]
    }
}
