//! The three counters with their prescalers, brought up to date only when somebody looks.
//!
//! Invariant: a counter has taken all its counts up to `synced`, and the flags that those have set are in `arrived`.

use super::Time;
use super::counter::{Counter, Flags};
use crate::chip::hidden::TEMP;
use crate::chip::peripherals::timer::{CRYSTAL_HERTZ, TIMER1, TIMERS, Timer};
use crate::chip::peripherals::{Outlook, timer_async};
use crate::chip::registers::*;
use crate::chip::{Event, EventSet, Machine};

/// The pins of the compare outputs, by timer and channel.
const OUTPUTS: [[Bit; 2]; 3] = [[PIND.bit(6), PIND.bit(5)], [PINB.bit(1), PINB.bit(2)], [PINB.bit(3), PIND.bit(3)]];

#[derive(Clone, Copy, Default)]
struct Prescaled {
    counter: Counter,
    /// The prescaler as a power of two, while it counts.
    shift: Option<u32>,
    has_crystal: bool,
    /// In periods of its source: when the prescaler was reset, and when the counter was last brought up to date.
    origin: u64,
    synced: u64,
    /// A count on its way to the crystal's side.
    buffered: Option<u16>,
}

#[derive(Clone, Default)]
pub struct Timers {
    all: [Prescaled; 3],
    pub arrived: EventSet,
}

/// How a counter goes on from now, for as long as it neither turns nor wraps.
#[derive(Clone, Copy)]
pub struct Slope {
    count: u16,
    step: i16,
    /// The prescaler as a power of two, and the cycles that it has had since the last count.
    shift: u32,
    phase: u64,
    /// It holds for so many cycles.
    pub cycles: u64,
}

impl Slope {
    #[inline(always)]
    pub fn count_after(&self, cycles: u64) -> u16 {
        self.count.wrapping_add_signed(self.step.wrapping_mul(((self.phase + cycles) >> self.shift) as i16))
    }
}

fn events(timer: &Timer) -> impl Iterator<Item = (Event, Flags)> {
    timer.events.into_iter().chain(timer.is_wide.then_some(Event::TIMER1_CAPT)).zip([1, 2, 4, 8])
}

impl Prescaled {
    fn source(&self, time: &Time) -> u64 {
        if self.has_crystal {
            (u128::from(time.ticks()) * u128::from(CRYSTAL_HERTZ) / u128::from(time.hertz)) as u64
        } else {
            time.cycles
        }
    }

    /// The cycles until it has taken so many counts.
    fn cycles_to(&self, counts: u64, time: &Time) -> Option<u64> {
        let due = self.origin + ((((self.synced - self.origin) >> self.shift?) + counts) << self.shift?);
        match self.has_crystal {
            true => Some(
                time.cycles_to_tick((u128::from(due) * u128::from(time.hertz)).div_ceil(CRYSTAL_HERTZ.into()) as u64),
            ),
            false => time.cycles_to(due),
        }
    }
}

impl Timers {
    fn sync_one(&mut self, index: usize, time: &Time) -> &mut Prescaled {
        let own = &mut self.all[index];
        let (now, origin) = (own.source(time), own.origin);
        let before = std::mem::replace(&mut own.synced, now);
        let flags =
            own.shift.map_or(0, |shift| own.counter.advance(((now - origin) >> shift) - ((before - origin) >> shift)));
        events(TIMERS[index]).filter(|(_, flag)| flags & flag != 0).for_each(|(event, _)| self.arrived |= event.into());
        own
    }

    pub fn sync(&mut self, time: &Time) {
        (0..TIMERS.len()).for_each(|index| _ = self.sync_one(index, time));
    }

    /// Takes on what the registers say, once all is up to date.
    pub fn load<M: Machine>(&mut self, m: &mut M, time: &Time) {
        for (own, timer) in self.all.iter_mut().zip(TIMERS) {
            if own.has_crystal != timer.has_crystal(m) {
                own.has_crystal ^= true;
                (own.origin, own.synced) = (own.source(time), own.source(time));
            }
            if !timer_async::is_updating(m, timer) {
                // Nothing ever comes to a pin that clocks a counter, which is one way for the outside world to behave.
                own.shift = timer.prescaler(m).filter(|_| timer.clock(m) == Outlook::Sure).map(u32::ilog2);
                own.counter.load(m, timer);
                own.buffered.take().into_iter().for_each(|count| own.counter.write(count));
            }
        }
    }

    /// Follows a write that the registers will not show, once all is up to date.
    pub fn before_write<M: Machine>(&mut self, m: &mut M, cell: Cell, value: u8) {
        for (own, timer) in self.all.iter_mut().zip(TIMERS) {
            let word = u16::from_le_bytes([value, if timer.is_wide { m.resolve(TEMP, 0xFF) } else { 0 }]);
            let reset = if timer.gate == PRTIM2 { PSRASY } else { PSRSYNC };
            match cell {
                GTCCR if value & reset.mask() != 0 || (m.test(TSM) && m.test(reset)) => own.origin = own.synced,
                _ if super::super::is_gate_shut(m, timer.gate) => {}
                _ if cell == timer.count && own.has_crystal => own.buffered = Some(word),
                _ if cell == timer.count => own.counter.write(word),
                ICR1L if timer.is_wide && !timer.captures(m) => own.counter.icr = word,
                _ if cell == if timer.is_wide { TCCR1C } else { timer.control[1] } => own.counter.force(value),
                _ => {}
            }
        }
    }

    /// The cycles until a flag is set that is clear now.
    pub fn next<M: Machine>(&self, m: &mut M, time: &Time) -> Option<u64> {
        let due = |(own, timer): (&Prescaled, &Timer)| {
            let clear = events(timer).filter(|(event, _)| !m.test(event.vector().flag));
            own.cycles_to(own.counter.counts_to(clear.fold(0, |all, (_, flag)| all | flag))?, time)
        };
        self.all.iter().zip(TIMERS).filter(|(own, _)| own.shift.is_some()).filter_map(due).min()
    }

    pub fn capture<M: Machine>(&mut self, m: &mut M, time: &Time) {
        if TIMER1.captures(m) {
            let counter = &mut self.sync_one(1, time).counter;
            counter.icr = counter.count;
        }
    }

    /// What a counter or ICR1 reads.
    pub fn read(&mut self, cell: Cell, time: &Time) -> Option<u8> {
        let (word, half) = match cell {
            TCNT0 => (self.sync_one(0, time).counter.count, 0),
            TCNT1L | TCNT1H => (self.sync_one(1, time).counter.count, cell.0 - TCNT1L.0),
            TCNT2 => (self.sync_one(2, time).counter.count, 0),
            ICR1L | ICR1H => (self.all[1].counter.icr, cell.0 - ICR1L.0),
            _ => return None,
        };
        Some(word.to_le_bytes()[usize::from(half)])
    }

    /// The slope of the counter that a cell is a byte of, if that runs on the core's clock, and which byte it is.
    pub fn slope(&mut self, cell: Cell, time: &Time) -> Option<(Slope, usize)> {
        let index = TIMERS.iter().position(|timer| cell == timer.count || (timer.is_wide && cell == TCNT1H))?;
        let own = self.sync_one(index, time);
        let (shift, (counts, step)) = (own.shift.filter(|_| !own.has_crystal)?, own.counter.slope());
        let phase = (own.synced - own.origin) % (1 << shift);
        let cycles = ((u64::from(counts) + 1) << shift) - phase;
        Some((Slope { count: own.counter.count, step, shift, phase, cycles }, (cell == TCNT1H).into()))
    }

    /// The pins of a port that compare outputs drive, and their levels.
    pub fn driven<M: Machine>(&mut self, m: &mut M, pins: Cell, time: &Time) -> (u8, u8) {
        let (mut driven, mut levels) = (0, 0);
        for (index, channel) in (0..TIMERS.len()).flat_map(|index| [(index, 0), (index, 1)]) {
            let pin = OUTPUTS[index][channel];
            if pin.cell == pins
                && self.all[index].counter.output(channel).is_some()
                && m.test(pins.next().bit(pin.index))
            {
                let is_high = self.sync_one(index, time).counter.output(channel) == Some(true);
                (driven, levels) = (driven | pin.mask(), levels | u8::from(is_high) << pin.index);
            }
        }
        (driven, levels)
    }
}
