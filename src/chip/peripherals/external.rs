//! INT0, INT1 and the pin change interrupts.
//!
//! Invariant: a pin that its port does not drive can change at any time, but never has to. A driven pin changes only
//! when software says so, and then that change is due: it sets the flag, or makes or ends a low level's request,
//! within four cycles.

use super::ports::Port;
use super::{Outlook, Write, flagged_in, reconfigure, window};
use crate::chip::hidden::{EDGE_SYNCHRONISING, EDGES_DUE};
use crate::chip::registers::*;
use crate::chip::{Event, EventSet, Machine};
use crate::domain::Value;

pub const EVENTS: [Event; 5] = [Event::INT0, Event::INT1, Event::PCINT0, Event::PCINT1, Event::PCINT2];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sense {
    Low,
    Change,
    Falling,
    Rising,
}

/// The pins that an event watches, and for what.
struct Watch {
    port: Port,
    pins: u8,
    sense: Sense,
}

impl Watch {
    fn of<M: Machine>(m: &mut M, event: Event) -> Self {
        let mut dedicated = |pin: Bit, control: Bit| {
            let sense = m.resolve(EICRA, 3 << control.index) >> control.index;
            let sense = [Sense::Low, Sense::Change, Sense::Falling, Sense::Rising][usize::from(sense)];
            Self { port: Port::D, pins: pin.mask(), sense }
        };
        let (port, mask) = match event {
            Event::INT0 => return dedicated(PD2, ISC00),
            Event::INT1 => return dedicated(PD3, ISC10),
            Event::PCINT0 => (Port::B, PCMSK0),
            Event::PCINT1 => (Port::C, PCMSK1),
            _ => (Port::D, PCMSK2),
        };
        Self { port, pins: m.resolve(mask, 0xFF), sense: Sense::Change }
    }

    /// Whether what software does to the pins can make a difference to the event.
    fn is_alert<M: Machine>(&self, m: &mut M, event: Event) -> bool {
        self.pins != 0 && (self.sense != Sense::Low || (m.is_revised() && m.test(event.vector().enable)))
    }

    /// Whether it waits for a low level, and the port drives one.
    fn is_low<M: Machine>(&self, m: &mut M) -> bool {
        self.sense == Sense::Low && self.levels(m) == (self.pins, 0)
    }

    /// The watched pins that their port drives, and those of them that are high.
    fn levels<M: Machine>(&self, m: &mut M) -> (u8, u8) {
        let driven = self.port.driven(m);
        let driven = m.decide(driven, self.pins);
        (driven, m.resolve(self.port.latch(), driven))
    }
}

fn due(event: Event) -> Bit {
    EDGES_DUE.bit(event.index() as u8)
}

/// The interrupts that sense a low level, and so need no clock to wake the core.
pub fn level_sensing<M: Machine>(m: &mut M) -> EventSet {
    let levels = [Event::INT0, Event::INT1].into_iter().filter(|&event| Watch::of(m, event).sense == Sense::Low);
    levels.fold(EventSet::NONE, |set, event| set | event.into())
}

/// The pins of a port that an enabled interrupt watches.
pub fn enabled_pins<M: Machine>(m: &mut M, port: Port) -> u8 {
    EVENTS.into_iter().fold(0, |pins, event| {
        let watch = m.test(event.vector().enable).then(|| Watch::of(m, event));
        pins | watch.filter(|watch| watch.port == port).map_or(0, |watch| watch.pins)
    })
}

/// Whether the event is that of a low level, which the port has been driving for long enough to request it.
#[inline]
pub fn is_held_low<M: Machine>(m: &mut M, event: Event) -> bool {
    matches!(event, Event::INT0 | Event::INT1) && m.is_revised() && !m.test(due(event)) && Watch::of(m, event).is_low(m)
}

pub fn outlook<M: Machine>(m: &mut M, event: Event) -> Outlook {
    let watch = Watch::of(m, event);
    if m.test(due(event)) {
        return if watch.sense != Sense::Low || watch.is_low(m) { Outlook::Sure } else { Outlook::Possible };
    }
    if watch.pins == 0 {
        return Outlook::Never;
    }
    let driven = watch.port.driven(m);
    if !m.holds((!driven).masked(watch.pins).is_zero()) {
        return Outlook::Possible;
    }
    Outlook::Sure.when(watch.sense == Sense::Low && m.resolve(watch.port.latch(), watch.pins) == 0)
}

pub fn occur<M: Machine>(m: &mut M, event: Event) {
    if Watch::of(m, event).sense != Sense::Low {
        m.put(event.vector().flag, true);
    }
    if m.test(due(event)) {
        m.put(due(event), false);
    }
}

/// Deep sleep holds the inputs that cannot wake the core low, which is an edge on a pin that is high.
pub fn clamp_inputs<M: Machine>(m: &mut M) {
    for event in EVENTS {
        let watch = Watch::of(m, event);
        if !m.test(event.vector().enable) && watch.sense != Sense::Low && watch.levels(m).1 != 0 {
            super::flag_perhaps(m, event);
        }
    }
}

/// Sets the flags that are still due.
pub fn deliver_edges<M: Machine>(m: &mut M) {
    for event in EVENTS {
        if m.test(due(event)) {
            super::bring(m, event);
        }
    }
}

/// Writes a port's latch or direction, and marks the edges that this makes on watched pins.
pub fn around_pin_change<M: Machine>(m: &mut M, port: Port, is_latch: bool, change: impl FnOnce(&mut M)) {
    let events: &[Event] = match port {
        Port::B => &[Event::PCINT0],
        Port::C => &[Event::PCINT1],
        Port::D => &[Event::INT0, Event::INT1, Event::PCINT2],
    };
    let mut watched = [const { None }; 3];
    for (slot, &event) in watched.iter_mut().zip(events) {
        let watch = Watch::of(m, event);
        *slot = watch.is_alert(m, event).then(|| (event, watch.levels(m), watch));
    }
    change(m);
    for (event, (was_driven, was_high), watch) in watched.into_iter().flatten() {
        let (driven, high) = watch.levels(m);
        let edges = match watch.sense {
            Sense::Falling => was_high & !high,
            Sense::Rising => high & !was_high,
            _ => was_high ^ high,
        };
        if watch.sense == Sense::Low {
            if (driven, high) != (was_driven, was_high) {
                make_due(m, event);
            }
        } else if is_latch && edges != 0 {
            make_due(m, event);
        } else if was_driven != watch.pins && driven == watch.pins && m.happens(event) {
            if super::adc::is_triggered_by(m, event.into()) && !m.test(event.vector().flag) {
                super::adc::trigger_now(m);
            }
            m.put(event.vector().flag, true);
        }
    }
}

fn make_due<M: Machine>(m: &mut M, event: Event) {
    m.put(due(event), true);
    window::open(m, EDGE_SYNCHRONISING);
}

pub fn write<M: Machine>(m: &mut M, write: Write<M::Byte>) {
    if matches!(write.cell(), EIFR | PCIFR) {
        for event in flagged_in(write.cell(), 0xFF) {
            if m.test(due(event)) {
                super::notice(m, event);
            }
            write.clear_flag(m, event);
        }
        return;
    }
    let were_requesting =
        [Event::INT0, Event::INT1].map(|event| m.test(event.vector().enable) && is_held_low(m, event));
    if write.cell() == EIMSK {
        write.store(m);
    } else {
        reconfigure(m, EVENTS, |m| write.store(m));
        for event in level_sensing(m).iter() {
            m.put(event.vector().flag, false);
            m.put(due(event), false);
        }
    }
    for (event, was_requesting) in [Event::INT0, Event::INT1].into_iter().zip(were_requesting) {
        if !was_requesting && m.test(event.vector().enable) && is_held_low(m, event) {
            make_due(m, event);
        }
    }
}
