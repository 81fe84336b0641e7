//! What bounds on time need to know of the peripherals: who times an event, and how often it can come.
//!
//! Invariant: each answer is taken from the peripheral's own file, as those of the clockwork are.

use super::timer::{TIMER1, TIMERS, Top};
use super::{Outlook, Owner, adc, eeprom, flash, outlook, spi, twi, usart, watchdog};
use crate::chip::clock::{Cadence, Clock, Span, slowdown};
use crate::chip::hidden::{EDGES_DUE, SPI_BUSY, USART_SENDING};
use crate::chip::registers::*;
use crate::chip::{Event, Machine, RequestKind};

/// The receiver can hold so many frames.
pub(super) const RECEIVER_FRAMES: u64 = 3;

/// A counter that goes through all its values, upwards.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Count {
    pub cycles_each: u64,
    /// The event whose wait starts afresh when the counting is disturbed.
    pub overflow: Event,
}

impl Count {
    /// How the counter with its low byte in a register counts, if it is such a one.
    pub fn of<M: Machine>(m: &mut M, register: Cell) -> Option<Self> {
        let timer = TIMERS.into_iter().find(|timer| timer.count == register)?;
        let is_plain = timer.mode(m).is_some_and(|mode| mode.top == Top::Max && !mode.is_dual_slope);
        let is_steady = timer.clock(m) == Outlook::Sure && !timer.has_crystal(m);
        let cycles_each = timer.prescaler(m).filter(|_| is_plain && is_steady)?.into();
        Some(Self { cycles_each, overflow: timer.events[2] })
    }
}

/// Whether the outside world says when an event comes, and not the chip's own timing.
pub fn is_from_outside<M: Machine>(m: &mut M, event: Event) -> bool {
    match Owner::of_event(event) {
        Owner::External | Owner::Comparator => true,
        Owner::Timer(_) => event == Event::TIMER1_CAPT && TIMER1.captures(m),
        Owner::Usart => event == Event::USART_RX,
        Owner::Spi => !m.test(SPI_BUSY),
        Owner::Twi => twi::action_cycles(m).is_none(),
        _ => false,
    }
}

/// How an event recurs, if anything limits that.
pub fn cadence<M: Machine>(m: &mut M, clock: &Clock, event: Event) -> Option<Cadence> {
    let at_rest = Cadence { shortest: u64::MAX, ..Span::exactly(0).into() };
    let is_at_rest = |m: &mut M| outlook(m, event) == Outlook::Never && event.vector().kind == RequestKind::Cleared;
    of_source(m, clock, event).or_else(|| (event.has_interrupt() && is_at_rest(m)).then_some(at_rest))
}

fn of_source<M: Machine>(m: &mut M, clock: &Clock, event: Event) -> Option<Cadence> {
    let never = |cadence| Cadence { longest: u64::MAX, first: u64::MAX, ..cadence };
    if Owner::of_event(event).is_gated(m) {
        return None;
    }
    // The program can drive a pin itself.
    let is_foreign =
        |m: &mut M| is_from_outside(m, event) && m.resolve(EDGES_DUE, 0xFF) == 0 && outlook(m, event) != Outlook::Sure;
    let vouched = clock.min_interval(event).filter(|_| is_foreign(m));
    if let Some(ticks) = vouched {
        let burst = if event == Event::USART_RX { RECEIVER_FRAMES + 1 } else { Cadence::USUAL_BURST };
        return Some(never(Cadence { burst, ..Span::exactly(ticks >> slowdown(m)).into() }));
    }
    match Owner::of_event(event) {
        Owner::Usart if event == Event::USART_RX => {
            usart::received_frame(m).map(|frame| never(Cadence { burst: RECEIVER_FRAMES + 1, ..frame.into() }))
        }
        _ if is_from_outside(m, event) => None,
        Owner::Timer(_) if event == Event::TIMER2_UPDATE => {
            Some(Span { least: 0, ..clock.span(m, super::timer_async::UPDATE_MICROS, [0, 150]) }.into())
        }
        Owner::Timer(timer) => timer.cadence(m, clock, event),
        // The buffer takes a byte while the shifter sends the one before.
        Owner::Usart => usart::sent_frame(m).map(|frame| {
            let most = if event == Event::USART_TX { 2 * frame.most } else { frame.most };
            Cadence { burst: Cadence::USUAL_BURST + 1, ..Span { most, ..frame }.into() }
        }),
        Owner::Adc if m.test(ADATE) && m.resolve(ADCSRB, 0x07) != 0 => Some(never(adc::conversion(m, true).into())),
        Owner::Adc => Some(adc::conversion(m, true).into()),
        Owner::Spi => Some(spi::transfer(m).into()),
        // These two request for as long as they are ready.
        Owner::Eeprom => Some(Span { least: 0, ..eeprom::write_time(m, clock) }.into()),
        Owner::Flash => Some(Span { least: 0, ..flash::write_time(m, clock) }.into()),
        Owner::Watchdog => Some(watchdog::time_out(m, clock).into()),
        _ => None,
    }
}

/// Whether anything is under way, or switched on, that a clock would hold to a pace.
pub fn has_timing<M: Machine>(m: &mut M) -> bool {
    [RXEN0, TXEN0, USART_SENDING, ADEN, EEPE, SPE, TWEN, AS2, SE, SELFPRGEN].into_iter().any(|bit| m.test(bit))
        || watchdog::is_running(m)
        || TIMERS
            .into_iter()
            .any(|timer| outlook(m, timer.events[2]) != Outlook::Never || timer.clock(m) != Outlook::Never)
        || m.test(ICIE1)
}
