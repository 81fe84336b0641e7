//! The watchdog and MCUSR.
//!
//! Invariant: a running watchdog can time out between any two instructions, and does unless it is fed for ever.
//! WDE is set while WDRF is.

use super::{Outlook, Write, reconfigure, window};
use crate::chip::hidden::WATCHDOG_FRESH;
use crate::chip::registers::*;
use crate::chip::{Dropped, Event, EventSet, Machine};
use crate::domain::Value;

const EVENTS: EventSet = EventSet::of(&[Event::WDT, Event::WATCHDOG_RESET]);
const PRESCALER: u8 = WDP3.mask() | WDP2.mask() | WDP1.mask() | WDP0.mask();

pub fn outlook<M: Machine>(m: &mut M) -> Outlook {
    Outlook::Sure.when(m.test(WDIE))
}

/// With WDIE set the first time-out only interrupts, so the reset needs a second one before that is served. And a
/// watchdog that the timed sequence has only just started cannot time out within that sequence's four cycles.
pub fn can_reset<M: Machine>(m: &mut M, interruptible: bool) -> bool {
    !(interruptible && m.test(WDIE) || m.test(WDCE) && m.test(WATCHDOG_FRESH))
}

pub fn feed<M: Machine>(m: &mut M) {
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
    let was_stopped = !m.test(WDE) && !m.test(WDIE);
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
