//! The interrupt requests that events make.
//!
//! Invariant: it only asks the peripherals, and they never ask back.

use super::event::{Event, EventSet, RequestKind, Requests};
use super::hidden::{ASLEEP, NESTING};
use super::peripherals::{self, Outlook};
use super::registers::VECTORS;
use super::{Cell, Machine};

pub(super) fn is_requested<M: Machine>(m: &mut M, event: Event) -> bool {
    let vector = event.vector();
    m.test(vector.flag) != (vector.kind == RequestKind::Ready) || peripherals::external::is_held_low(m, event)
}

/// Each register that has enable bits, with those bits, so that a survey can pass over the ones that are all clear.
const ENABLE_BITS: [(Cell, u8); 13] = {
    let (mut groups, mut count, mut index) = ([(Cell(0), 0); 13], 0, 0);
    while index < VECTORS.len() {
        let enable = VECTORS[index].enable;
        if count == 0 || groups[count - 1].0.0 != enable.cell.0 {
            count += 1;
        }
        groups[count - 1] = (enable.cell, groups[count - 1].1 | enable.mask());
        index += 1;
    }
    groups
};

/// The interrupts whose enable bits `read` gives as ones, when it is asked for some bits of a register.
#[inline(always)]
pub fn enabled(mut read: impl FnMut(Cell, u8) -> u8) -> EventSet {
    let (mut enabled, mut first) = (EventSet::NONE, 1);
    for (cell, mask) in ENABLE_BITS {
        let (bits, events) = (read(cell, mask), first..first + mask.count_ones() as u8);
        first = events.end;
        if bits != 0 {
            events
                .map(Event)
                .filter(|event| bits & event.vector().enable.mask() != 0)
                .for_each(|event| enabled |= event.into());
        }
    }
    enabled
}

pub fn survey<M: Machine>(m: &mut M) -> Requests {
    let mut requests = Requests::default();
    for event in enabled(|cell, mask| m.resolve(cell, mask)).iter() {
        if is_requested(m, event) {
            requests.pending |= event.into();
            continue;
        }
        let outlook = peripherals::outlook(m, event);
        if outlook != Outlook::Never {
            requests.possible |= event.into();
        }
        if outlook == Outlook::Sure {
            requests.sure |= event.into();
        }
    }
    requests
}

/// Whether an interrupt is enabled, and requested or sure to be, and the core is awake.
pub fn is_bound_to_come<M: Machine>(m: &mut M, event: Event) -> bool {
    !m.test(ASLEEP) && is_bound_to_call(m, event, false)
}

/// Whether a request stands until its handler is entered or a write takes it back, which counts as progress.
pub fn stays_requested(event: Event) -> bool {
    let flag = event.vector().flag;
    let is_strobed = flag.cell.register().is_some_and(|register| register.strobe & flag.mask() != 0);
    (is_strobed && event != Event::EE_READY) || event == Event::USART_UDRE
}

/// Whether an interrupt can wake the sleeping core, and whether one has to.
pub fn wake_outlook<M: Machine>(m: &mut M) -> Outlook {
    let (Requests { pending, possible, sure }, wakers) = (survey(m), peripherals::power::wakers(m));
    if !((pending | sure) & wakers.sure).is_empty() {
        return Outlook::Sure;
    }
    if ((pending | possible) & (wakers.sure | wakers.doubtful)).is_empty() { Outlook::Never } else { Outlook::Possible }
}

/// Makes an enabled interrupt pending if it is not already. Returns false if it cannot be.
pub fn raise<M: Machine>(m: &mut M, event: Event) -> bool {
    if !m.test(event.vector().enable) || !may_nest(m, event) {
        return false;
    }
    if is_requested(m, event) {
        return true;
    }
    let outlook = peripherals::outlook(m, event);
    let is_possible = outlook == Outlook::Sure || (outlook == Outlook::Possible && !peripherals::is_shunned(m, event));
    if is_possible {
        peripherals::bring(m, event);
    }
    is_possible
}

/// Counts one more run of a handler, unless it is hoped that there are never so many at once.
fn may_nest<M: Machine>(m: &mut M, event: Event) -> bool {
    let hopes = m.model().hopes;
    let Some((_, cell)) = hopes.shallow.iter().zip(NESTING).find(|&(own, _)| own == event) else { return true };
    let runs = m.resolve(cell, 0x03);
    let may_nest = runs < if hopes.unnested.contains(event) { 1 } else { 2 };
    if may_nest {
        m.set(cell, (runs + 1).into());
    }
    may_nest
}

/// Whether an interrupt is enabled, and requested or sure to be, in a way that the core notices even if it is asleep.
pub fn is_bound_to_call<M: Machine>(m: &mut M, event: Event, is_asleep: bool) -> bool {
    m.test(event.vector().enable)
        && (is_requested(m, event) || peripherals::outlook(m, event) == Outlook::Sure)
        && (!is_asleep || peripherals::power::wakers(m).sure.contains(event))
}

/// Whether an event has set its flag or can do so, enabled or not.
pub fn is_astir<M: Machine>(m: &mut M, event: Event) -> bool {
    is_requested(m, event) || peripherals::outlook(m, event) != Outlook::Never
}

/// What entering the handler does to the request.
pub(super) fn acknowledge<M: Machine>(m: &mut M, event: Event) {
    peripherals::acknowledge(m, event);
    if event.vector().kind == RequestKind::Cleared {
        m.put(event.vector().flag, false);
    }
}
