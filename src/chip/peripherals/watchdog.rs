//! The watchdog and MCUSR.
//!
//! Invariant: a running watchdog can time out between any two instructions, and does unless it is fed for ever.
//! WDE is set while WDRF is.

use super::{Outlook, Write, reconfigure, window};
use crate::chip::clock::{Clock, Span};
use crate::chip::hidden::WATCHDOG_FRESH;
use crate::chip::registers::*;
use crate::chip::{Access, Dropped, Event, EventSet, Machine};
use crate::domain::Value;

const EVENTS: EventSet = EventSet::of(&[Event::WDT, Event::WATCHDOG_RESET]);
const PRESCALER: u8 = WDP3.mask() | WDP2.mask() | WDP1.mask() | WDP0.mask();
/// 2,048 periods of its oscillator of 128 kHz, which runs slower with heat and with a higher supply.
const SHORTEST_MICROS: u64 = 16_000;
const TOLERANCE: [u64; 2] = [90, 125];
const LONGEST_SETTING: u8 = 9;

pub fn outlook<M: Machine>(m: &mut M) -> Outlook {
    Outlook::Sure.when(m.test(WDIE))
}

/// With WDIE set the first time-out only interrupts, so the reset needs a second one before that is served. And a
/// watchdog that the timed sequence has only just started cannot time out within that sequence's four cycles.
pub fn can_reset<M: Machine>(m: &mut M, interruptible: bool) -> bool {
    !(m.model().hopes.is_fed || interruptible && m.test(WDIE) || m.test(WDCE) && m.test(WATCHDOG_FRESH))
}

pub fn is_running<M: Machine>(m: &mut M) -> bool {
    m.test(WDE) || m.test(WDIE)
}

/// The time from a feed to the time-out. A reserved setting counts as anything that the others can be.
pub fn time_out<M: Machine>(m: &mut M, clock: &Clock) -> Span {
    let bits = m.resolve(WDTCSR, PRESCALER);
    let setting = bits & 0x07 | (bits & WDP3.mask()) >> 2;
    let mut of = |setting: u8| clock.span(m, SHORTEST_MICROS << setting, TOLERANCE);
    if setting <= LONGEST_SETTING { of(setting) } else { Span { most: of(LONGEST_SETTING).most, ..of(0) } }
}

pub fn feed<M: Machine>(m: &mut M) {
    m.accesses(Access::Feed);
    m.progress(EVENTS);
}

pub fn acknowledge<M: Machine>(m: &mut M) {
    if m.test(WDE) {
        m.put(WDIE, false);
    }
    m.progress(EVENTS);
}

pub fn write<M: Machine>(m: &mut M, write: Write<M::Byte>) {
    if write.cell() == MCUSR {
        // Its flags are cleared by writing a zero.
        let causes = m.get(MCUSR) & write.value;
        return m.set(MCUSR, causes);
    }
    let (is_open, asks_change, enables) = (m.test(WDCE), write.has(m, WDCE), write.has(m, WDE));
    let was_stopped = !is_running(m);
    if !(is_open || asks_change && enables) {
        let old = m.get(WDTCSR);
        // A plain write of WDIE alone is the usual way to set it again.
        let stays_on = old.bit(WDE.index) & !write.value.bit(WDE.index) & !write.value.bit(WDIE.index);
        m.drops(Dropped::Sequence, (write.value & !old).masked(PRESCALER) | stays_on);
    }
    m.put(WATCHDOG_FRESH, was_stopped && asks_change && enables);
    reconfigure(m, [Event::WDT], |m| m.set_bits(WDTCSR, WDIE.mask(), write.value));
    write.clear_flag(m, Event::WDT);
    if m.test(WDIE) && write.has(m, WDIF) {
        // The next time-out may then be a first one again.
        m.progress(Event::WATCHDOG_RESET.into());
    }
    if is_open {
        m.set_bits(WDTCSR, PRESCALER, write.value);
        window::close(m, WDCE);
    }
    if enables {
        m.put(WDE, true);
    } else if is_open && !m.test(WDRF) {
        m.put(WDE, false);
        m.progress(Event::WATCHDOG_RESET.into());
    } else if is_open {
        m.drops(Dropped::ResetFlag, WDE.mask().into());
    }
    if asks_change && enables {
        window::open(m, WDCE);
    }
}

pub fn reset_causes<M: Machine>(m: &mut M) -> M::Byte {
    m.get(MCUSR).replacing(WDRF.mask(), WDRF.mask().into())
}

pub fn restart_after_reset<M: Machine>(m: &mut M, causes: M::Byte) {
    m.set(MCUSR, causes);
    m.put(WDE, true);
}
