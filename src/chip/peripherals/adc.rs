//! The analog-to-digital converter.
//!
//! Invariant: ADSC is set while a conversion runs, and every conversion ends. A byte of the result is any byte until it
//! is first read, and then stays until the next result. While a flag triggers conversions, none of its rises is lost.

use super::notice;
use super::{Outlook, Write, held, multiplexer, readings};
use crate::chip::clock::Span;
use crate::chip::hidden::{ADC_HAS_RESULT, ADC_HELD, ADC_LOCKED};
use crate::chip::registers::*;
use crate::chip::{Event, EventSet, Machine, Program, Sensor};
use crate::domain::Value;

const TRIGGER_SOURCE: u8 = 0x07;
/// The events whose flags ADTS selects, after free-running mode.
const TRIGGERS: [Event; 7] = [
    Event::ANALOG_COMP,
    Event::INT0,
    Event::TIMER0_COMPA,
    Event::TIMER0_OVF,
    Event::TIMER1_COMPB,
    Event::TIMER1_OVF,
    Event::TIMER1_CAPT,
];

fn is_free_running<M: Machine>(m: &mut M) -> bool {
    m.test(ADATE) && m.resolve(ADCSRB, TRIGGER_SOURCE) == 0
}

fn selected(source: u8) -> Option<Event> {
    TRIGGERS.get(usize::from(source).checked_sub(1)?).copied()
}

/// The event whose flag starts a conversion when it rises.
fn trigger<M: Machine>(m: &mut M) -> Option<Event> {
    (m.test(ADATE) && m.test(ADEN) && !m.test(PRADC)).then(|| selected(m.resolve(ADCSRB, TRIGGER_SOURCE)))?
}

#[inline]
pub fn is_triggered_by<M: Machine>(m: &mut M, events: EventSet) -> bool {
    !(events & EventSet::of(&TRIGGERS)).is_empty()
        && m.is_revised()
        && trigger(m).is_some_and(|trigger| events.contains(trigger))
}

/// Whether an event's flag can rise.
fn rise<M: Machine>(m: &mut M, event: Event) -> Outlook {
    let has_flag = event != Event::INT0 || !super::external::level_sensing(m).contains(event);
    if has_flag && !m.test(event.vector().flag) { super::outlook(m, event) } else { Outlook::Never }
}

pub fn outlook<M: Machine>(m: &mut M) -> Outlook {
    if m.test(ADSC) {
        return Outlook::Sure;
    }
    match trigger(m) {
        None => Outlook::Never,
        Some(trigger) if m.is_revised() => rise(m, trigger),
        Some(_) => Outlook::Possible,
    }
}

/// The cycles of a clock of the ADC.
pub fn clock_cycles<M: Machine>(m: &mut M) -> u64 {
    1 << m.resolve(ADCSRA, 0x07).max(1)
}

/// A conversion takes 13 clocks, and the first after the ADC is switched on 25. It starts with the next clock.
pub fn conversion<M: Machine>(m: &mut M, is_first: bool) -> Span {
    let clock = clock_cycles(m);
    Span { least: 13 * clock, usual: if is_first { 25 } else { 13 } * clock, most: 26 * clock + 3 }
}

pub fn occur<M: Machine>(m: &mut M) {
    if let Some(trigger) = trigger(m).filter(|_| m.is_revised()) {
        // The rise has started this conversion, or has come during it and been ignored.
        if !m.test(ADSC) || (rise(m, trigger) != Outlook::Never && m.happens(trigger)) {
            super::occur(m, trigger);
            m.progress(trigger.into());
        }
    }
    finish(m);
}

fn finish<M: Machine>(m: &mut M) {
    let goes_on = is_free_running(m);
    m.put(ADSC, goes_on);
    m.put(ADIF, true);
    let has_result = !m.test(ADC_LOCKED);
    multiplexer::end_conversion(m, has_result);
    if has_result {
        m.put(ADC_HAS_RESULT, true);
        [ADCL, ADCH].into_iter().zip(ADC_HELD).for_each(|(cell, is_held)| super::renew(m, cell, is_held));
    }
}

/// Starts a conversion if the flag of an event that is about to be set is the trigger.
#[inline]
pub fn before_flag<M: Machine>(m: &mut M, event: Event) {
    if is_triggered_by(m, event.into()) && rise(m, event) != Outlook::Never {
        trigger_now(m);
    }
}

pub fn trigger_now<M: Machine>(m: &mut M) {
    if m.test(ADSC) && m.happens(Event::ADC) {
        finish(m);
        m.progress(Event::ADC.into());
    }
    start(m);
}

pub fn start<M: Machine>(m: &mut M) {
    if m.test(ADEN) {
        m.put(ADSC, true);
    }
}

/// Settles whether an event has set its flag by now.
pub fn notice_flag<M: Machine>(m: &mut M, event: Event) {
    if rise(m, event) != Outlook::Never {
        notice(m, event);
    }
}

pub fn look<M: Machine>(m: &mut M) {
    notice(m, Event::ADC);
    match trigger(m) {
        Some(trigger) if m.is_revised() => notice_flag(m, trigger),
        Some(_) if !m.test(ADSC) && m.happens(Event::ADC_START) => start(m),
        _ => {}
    }
}

/// The bits of ADCL and ADCH that the result takes.
fn result_bits<M: Machine>(m: &mut M) -> [u8; 2] {
    if m.test(ADLAR) { [0xC0, 0xFF] } else { [0xFF, 0x03] }
}

/// A result, low byte first, moved to the left or to the right.
fn moved<B: Value>([low, high]: [B; 2], to_left: bool) -> [B; 2] {
    if to_left { [low << 6, low >> 2 | high << 6] } else { [low >> 6 | high << 2, high >> 6] }
}

/// A result of a channel that the spec names arrives whole, since the spec speaks of all ten bits.
fn take_in<M: Machine>(m: &mut M, program: &Program, channel: Sensor) {
    let (bits, is_left) = (result_bits(m), m.test(ADLAR));
    let asked = [m.input(ADCL, bits[0]), m.input(ADCH, bits[1])];
    let result = readings::of_channel(m, program, channel, if is_left { moved(asked, false) } else { asked });
    let result = if is_left { moved(result, true) } else { result };
    for (half, cell) in [ADCL, ADCH].into_iter().enumerate() {
        m.amend(cell, bits[half], result[half]);
        m.set(cell, result[half]);
        m.put(ADC_HELD[half], true);
    }
}

fn result<M: Machine>(m: &mut M, program: &Program, cell: Cell) -> M::Byte {
    let half = usize::from(cell == ADCH);
    if !m.test(ADC_HAS_RESULT) || multiplexer::lacks_result(m) {
        return 0.into();
    }
    if let Some(channel) = multiplexer::named_channel(m).filter(|_| !m.test(ADC_HELD[half])) {
        take_in(m, program, channel);
    }
    let bits = result_bits(m)[half];
    held(m, cell, ADC_HELD[half], bits)
}

pub fn read<M: Machine>(m: &mut M, program: &Program, cell: Cell) -> M::Byte {
    match cell {
        ADCSRA => look(m),
        ADCL | ADCH if m.is_revised() => {
            notice(m, Event::ADC);
            m.put(ADC_LOCKED, cell == ADCL);
            return result(m, program, cell);
        }
        ADCL | ADCH if m.test(ADC_HAS_RESULT) || outlook(m) != Outlook::Never => {
            let bits = result_bits(m)[usize::from(cell == ADCH)];
            return m.input(cell, bits);
        }
        _ => {}
    }
    m.get(cell)
}

/// A change of ADLAR moves a result that has been read.
fn realign<M: Machine>(m: &mut M, program: &Program, write: Write<M::Byte>) {
    if ADC_HELD.into_iter().any(|is_held| m.test(is_held)) && write.has(m, ADLAR) != m.test(ADLAR) {
        let moved = moved([ADCL, ADCH].map(|cell| result(m, program, cell)), !m.test(ADLAR));
        [ADCL, ADCH].into_iter().zip(moved).for_each(|(cell, byte)| m.set(cell, byte));
    }
}

pub fn write<M: Machine>(m: &mut M, program: &Program, write: Write<M::Byte>) {
    if write.cell() == ADMUX {
        if multiplexer::is_followed(m) {
            look(m);
            multiplexer::before_selection(m);
        }
        realign(m, program, write);
        return write.store(m);
    }
    look(m);
    let (old, was_high) = trigger_level(m);
    write.store(m);
    if let Some(new) = trigger(m).filter(|&new| m.is_revised() && old != Some(new)) {
        // A flag that has risen before it was selected may count as a rise, as the datasheet says for ADTS.
        if rise(m, new) != Outlook::Never && m.happens(new) {
            super::occur(m, new);
            m.progress(new.into());
        }
        if !was_high && m.test(new.vector().flag) && (old.is_some() || m.happens(Event::ADC_START)) {
            start(m);
        }
    }
    if old.is_some() && trigger(m) != old && !m.test(ADSC) {
        m.progress(Event::ADC.into());
    }
    if write.cell() != ADCSRA {
        return;
    }
    write.clear_flag(m, Event::ADC);
    if !m.test(ADEN) {
        m.put(ADSC, false);
        multiplexer::end_conversion(m, false);
        m.progress(Event::ADC.into());
    } else if write.has(m, ADSC) {
        start(m);
    }
}

/// The trigger, and whether its flag is set.
fn trigger_level<M: Machine>(m: &mut M) -> (Option<Event>, bool) {
    let trigger = trigger(m);
    (trigger, trigger.is_some_and(|trigger| m.test(trigger.vector().flag)))
}
