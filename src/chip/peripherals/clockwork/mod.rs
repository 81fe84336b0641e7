//! The time of one run: when each peripheral's next event is due, and what its counter reads.
//!
//! It adds no behaviour. It answers the questions that the peripherals ask about time, and says when an event has come.
//!
//! Invariant: after [`Clockwork::take_due`] has given `None`, nothing happens for [`Clockwork::calm_cycles`], unless
//! the clockwork is stirred. An instruction sees the peripherals as they are when it starts.

mod counter;
mod serial;
mod task;
mod timers;

use super::ports::Port;
use super::schedule::is_from_outside;
use super::{Outlook, adc, eeprom, external, flash, outlook, power, spi, timer_async, twi, watchdog};
use crate::chip::clock::{Clock, slowdown};
use crate::chip::registers::*;
use crate::chip::{Access, Event, EventSet, Machine};
use serial::Serial;
use task::Task;
use timers::{Slope, Timers};

/// What a peripheral has been set to do, and ends after a while.
const TASKS: [Event; 7] =
    [Event::ADC, Event::EE_READY, Event::SPM_READY, Event::TIMER2_UPDATE, Event::SPI_STC, Event::TWI_STOP, Event::TWI];
const OUTSIDE: [Event; 10] = [
    Event::INT0,
    Event::INT1,
    Event::PCINT0,
    Event::PCINT1,
    Event::PCINT2,
    Event::TIMER1_CAPT,
    Event::SPI_STC,
    Event::USART_RX,
    Event::ANALOG_COMP,
    Event::TWI,
];
/// The fewest cycles between two events from outside: a pin is sampled once a cycle, and the buses need four and
/// sixteen for a bit.
const SPACINGS: [u64; 10] = [2, 2, 2, 2, 2, 2, 32, 0, 2, 144];
/// From a reset to the first instruction, with the Uno's fuses.
const START_UP_MICROS: u64 = 65_000;

#[derive(Clone, Copy)]
struct Time {
    hertz: u64,
    /// The cycles of the I/O clock, which deep sleep stops.
    cycles: u64,
    is_stopped: bool,
    /// The cycles and the ticks at some moment since which each cycle has taken two to the power `slowdown` ticks.
    epoch: (u64, u64),
    slowdown: u32,
}

#[derive(Clone)]
pub struct Clockwork {
    clock: Clock,
    time: Time,
    timers: Timers,
    serial: Serial,
    /// In ticks: the tasks, from when each event from outside can come, and the last feed.
    tasks: [Option<Task>; TASKS.len()],
    allowed: [u64; OUTSIDE.len()],
    fed: Option<u64>,
    is_watchdog_written: bool,
    has_converted: bool,
    /// The cycle of the next event, which deep sleep brings nearer, and whether it has to be worked out again.
    due: u64,
    pub is_stirred: bool,
    /// The cycles for which the instruction in hand halts the core.
    halt: u64,
    is_stale_byte: bool,
}

impl Time {
    #[inline]
    fn ticks(&self) -> u64 {
        self.epoch.1 + ((self.cycles - self.epoch.0) << self.slowdown)
    }

    fn cycles_to(&self, cycle: u64) -> Option<u64> {
        (!self.is_stopped).then(|| cycle.saturating_sub(self.cycles))
    }

    fn cycles_to_tick(&self, tick: u64) -> u64 {
        tick.saturating_sub(self.ticks()).div_ceil(1 << self.slowdown)
    }

    fn after(&self, cycles: u64) -> u64 {
        self.ticks() + (cycles << self.slowdown)
    }
}

impl Clockwork {
    pub fn new(clock: &Clock) -> Self {
        Self {
            clock: clock.clone(),
            time: Time { hertz: clock.hertz, cycles: 0, is_stopped: false, epoch: (0, 0), slowdown: 0 },
            timers: Timers::default(),
            serial: Serial::default(),
            tasks: Default::default(),
            allowed: Default::default(),
            fed: None,
            is_watchdog_written: false,
            has_converted: false,
            due: 0,
            is_stirred: true,
            halt: 0,
            is_stale_byte: false,
        }
    }

    /// Since power-on.
    #[inline]
    pub fn ticks(&self) -> u64 {
        self.time.ticks()
    }

    /// Those of the I/O clock since the last reset.
    #[inline]
    pub fn cycles(&self) -> u64 {
        self.time.cycles
    }

    pub fn cycles_to_tick(&self, tick: u64) -> u64 {
        self.time.cycles_to_tick(tick)
    }

    pub fn ticks_in(&self, cycles: u64) -> u64 {
        cycles << self.time.slowdown
    }

    #[inline]
    pub fn calm_cycles(&self) -> u64 {
        self.due.saturating_sub(self.time.cycles)
    }

    /// Whether frames have come in that the registers do not show yet.
    pub fn has_backlog(&self) -> bool {
        self.serial.waiting > 1
    }

    #[inline]
    pub fn pass(&mut self, cycles: u64) {
        if self.time.is_stopped {
            (self.time.epoch.1, self.due) =
                (self.time.epoch.1 + self.ticks_in(cycles), self.due.saturating_sub(cycles));
        } else {
            self.pass_awake(cycles);
        }
    }

    #[inline(always)]
    pub fn pass_awake(&mut self, cycles: u64) {
        self.time.cycles += cycles;
    }

    #[inline]
    pub fn take_halt(&mut self) -> u64 {
        std::mem::take(&mut self.halt)
    }

    /// Stops the peripherals and starts them afresh. The outside world and the time go on.
    pub fn reset(&mut self) {
        let ticks = self.ticks();
        *self = Self { allowed: self.allowed, ..Self::new(&self.clock) };
        self.time.epoch.1 = ticks;
    }

    /// The time between a reset and the first instruction passes.
    pub fn start_up(&mut self) {
        self.time.epoch.1 += START_UP_MICROS * self.clock.hertz / 1_000_000;
    }

    /// Lets the counters catch up with the flags that are set already, before those can be cleared.
    pub fn catch_up(&mut self) {
        self.timers.sync(&self.time);
        (self.timers.arrived, self.is_stirred) = (EventSet::NONE, true);
    }

    #[inline]
    pub fn before<M: Machine>(&mut self, m: &mut M, access: Access<u8>) {
        match access {
            Access::Read(UDR0) => (self.is_stale_byte, self.is_stirred) = (!self.serial.take_frame(m), true),
            Access::Read(_) | Access::Write(PINB | PORTB | PINC | PORTC | PIND | PORTD, _) => {}
            // That only puts the time-out off, so what has been planned comes early and does no harm.
            Access::Feed => self.fed = self.fed.map(|_| self.ticks()),
            Access::Write(cell, value) => {
                self.catch_up();
                self.timers.before_write(m, cell, value);
                self.is_watchdog_written |= cell == WDTCSR;
                self.halt += if cell == EECR { eeprom::halt_cycles(value) } else { 0 };
            }
        }
    }

    /// The bits of an input that the time decides, and their values.
    #[inline]
    pub fn decides<M: Machine>(&mut self, m: &mut M, source: Cell) -> (u8, u8) {
        match source {
            PINB | PIND => self.timers.driven(m, source, &self.time),
            UCSR0A => (DOR0.mask(), u8::from(self.serial.has_overrun()) << DOR0.index),
            UDR0 if self.is_stale_byte => (0xFF, self.serial.latest),
            // No flag comes unnoticed.
            TIFR0 | TIFR1 | TIFR2 | WDTCSR | EIFR | PCIFR => (0xFF, 0),
            ACSR => (ACI.mask(), 0),
            _ => self.timers.read(source, &self.time).map_or((0, 0), |value| (0xFF, value)),
        }
    }

    pub fn slope(&mut self, source: Cell) -> Option<(Slope, usize)> {
        self.timers.slope(source, &self.time)
    }

    pub fn note_received(&mut self, byte: u8) {
        self.serial.latest = byte;
    }

    /// Whether a timer drives a pin that an enabled interrupt watches, whose edges are not followed.
    pub fn is_out_of_depth<M: Machine>(&mut self, m: &mut M) -> bool {
        [Port::B, Port::D].into_iter().any(|port| {
            let watched = external::enabled_pins(m, port);
            watched != 0 && self.timers.driven(m, port.pin(), &self.time).0 & watched != 0
        })
    }

    /// An event that has come, which may be the watchdog's reset. If there is none, it plans for the next.
    pub fn take_due<M: Machine>(&mut self, m: &mut M) -> Option<Event> {
        self.timers.sync(&self.time);
        while let Some(event) = self.timers.arrived.iter().next() {
            self.timers.arrived = self.timers.arrived & !EventSet::from(event);
            if !m.test(event.vector().flag) {
                return Some(event);
            }
        }
        let (epoch, is_stopped) = ((self.time.cycles, self.ticks()), power::has_stopped_clocks(m));
        self.time = Time { epoch, is_stopped, slowdown: slowdown(m), ..self.time };
        self.timers.load(m, &self.time);
        let time_out = self.time_out(m);
        if time_out.is_some_and(|tick| tick <= self.ticks()) {
            self.fed = time_out;
            let resets = m.test(WDE) && (!m.test(WDIE) || m.test(WDIF));
            return Some(if resets { Event::WATCHDOG_RESET } else { Event::WDT });
        }
        let due = self.serial.take_due(m, &self.time).or_else(|| self.ended_task(m));
        if due.is_none() {
            let ticks = self
                .tasks
                .into_iter()
                .map(|task| task?.end())
                .chain([time_out])
                .flatten()
                .map(|tick| self.time.cycles_to_tick(tick));
            let next = ticks.chain(self.timers.next(m, &self.time)).chain(self.serial.next(&self.time)).min();
            (self.due, self.is_stirred) = (self.time.cycles.saturating_add(next.unwrap_or(u64::MAX)), false);
        }
        due
    }

    fn time_out<M: Machine>(&mut self, m: &mut M) -> Option<u64> {
        let (now, is_written) = (self.ticks(), std::mem::take(&mut self.is_watchdog_written));
        self.fed = watchdog::is_running(m).then(|| self.fed.unwrap_or(now));
        let (fed, period) = (self.fed?, self.ticks_in(watchdog::time_out(m, &self.clock).usual.max(1)));
        // A shorter time-out that has passed already comes when its bit of the counter next carries.
        self.fed = Some(if is_written { now - (now - fed) % period } else { fed });
        Some(self.fed? + period)
    }

    fn ended_task<M: Machine>(&mut self, m: &mut M) -> Option<Event> {
        self.has_converted &= m.test(ADEN);
        let now = self.ticks();
        for (index, event) in TASKS.into_iter().enumerate() {
            let Some(whole) = self.task_cycles(m, event).map(|cycles| self.ticks_in(cycles)) else {
                self.tasks[index] = None;
                continue;
            };
            let is_paused = self.time.is_stopped && !power::keeps_working(m, event);
            let task = self.tasks[index]
                .unwrap_or_else(|| Task::new(now, whole, self.ticks_in(self.wait_for_start(m, event))));
            self.tasks[index] = Some(task.paced(now, whole, is_paused));
            if self.tasks[index].take_if(|task| task.end() == Some(now)).is_some() {
                self.has_converted |= event == Event::ADC;
                return Some(event);
            }
        }
        None
    }

    /// A conversion starts with an edge of the ADC's clock, as one that follows another by itself does anyway.
    fn wait_for_start<M: Machine>(&self, m: &mut M, event: Event) -> u64 {
        let clock = adc::clock_cycles(m);
        if event != Event::ADC || (m.test(ADATE) && self.has_converted) { 0 } else { clock - self.time.cycles % clock }
    }

    /// What a task takes, if it is under way.
    fn task_cycles<M: Machine>(&self, m: &mut M, event: Event) -> Option<u64> {
        if outlook(m, event) == Outlook::Never || is_from_outside(m, event) {
            return None;
        }
        match event {
            Event::ADC if m.test(ADSC) => Some(adc::conversion(m, !self.has_converted).usual),
            Event::EE_READY => Some(eeprom::write_time(m, &self.clock).usual),
            Event::SPM_READY => Some(flash::write_time(m, &self.clock).usual),
            Event::TIMER2_UPDATE if !m.test(EXCLK) => {
                Some(self.clock.span(m, timer_async::UPDATE_MICROS, [0; 2]).usual)
            }
            Event::SPI_STC => Some(spi::transfer(m).usual),
            Event::TWI if outlook(m, Event::TWI_STOP) != Outlook::Never => None,
            Event::TWI | Event::TWI_STOP => twi::action_cycles(m),
            _ => None,
        }
    }

    /// Those of some events that the outside world can make happen now.
    pub fn open_to_outside<M: Machine>(&self, m: &mut M, wanted: EventSet) -> EventSet {
        let audible = if self.time.is_stopped { power::wakers(m).sure } else { EventSet::ALL };
        let is_open = |&(event, from): &(Event, u64)| {
            (wanted & audible).contains(event)
                && from <= self.ticks()
                && match event {
                    Event::USART_RX => self.serial.can_receive(&self.time),
                    _ => {
                        !m.test(event.vector().flag)
                            && outlook(m, event) == Outlook::Possible
                            && is_from_outside(m, event)
                    }
                }
        };
        OUTSIDE.into_iter().zip(self.allowed).filter(is_open).map(|(event, _)| event).collect()
    }

    /// Takes note of such an event, and returns whether it shows at once.
    pub fn admit<M: Machine>(&mut self, m: &mut M, event: Event) -> bool {
        for (index, _) in OUTSIDE.into_iter().enumerate().filter(|&(_, own)| own == event) {
            let vouched = self.ticks().saturating_add(self.clock.min_interval(event).unwrap_or(0));
            self.allowed[index] = self.time.after(SPACINGS[index]).max(vouched);
        }
        self.is_stirred = true;
        match event {
            Event::USART_RX => self.serial.receive(m, &self.time),
            Event::TIMER1_CAPT => self.timers.capture(m, &self.time),
            _ => {}
        }
        event != Event::USART_RX
    }
}
