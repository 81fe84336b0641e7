//! Loads and stores of the timers' registers, with the TEMP byte of timer 1.
//!
//! Invariant: every change that can start or stop a counter goes through [`retime`].

use super::timer::{TIMER1, Timer, Top, is_at_most};
use super::{Outlook, Write, flagged_in, look_at_flags, reconfigure, restart, timer_async};
use crate::chip::hidden::{CAPTURED, TEMP, TIMER2_UNSOUND};
use crate::chip::registers::*;
use crate::chip::{Dropped, Event, Machine, Program, Stop, Unmodelled};
use crate::domain::Value;

/// How many instructions may lie between the two writes that set up a mode: enough to read and modify the second.
const BETWEEN_CONTROLS: usize = 6;
const CLOCK_SELECT: u8 = 0x07;

pub fn look<M: Machine>(m: &mut M, timer: &Timer, cell: Cell, mask: u8) {
    match cell {
        TIFR0 | TIFR1 | TIFR2 => look_at_flags(m, cell, mask),
        ASSR => super::notice(m, Event::TIMER2_UPDATE),
        ICR1L | ICR1H if timer.captures(m) => {
            if m.test(ICF1) {
                allow_capture(m)
            } else {
                super::notice(m, Event::TIMER1_CAPT)
            }
            if m.test(CAPTURED) {
                load_capture(m);
            }
        }
        _ => {}
    }
}

/// A capture may have come that its flag does not tell of.
pub fn allow_capture<M: Machine>(m: &mut M) {
    if TIMER1.captures(m) {
        m.put(CAPTURED, true);
    }
}

fn load_capture<M: Machine>(m: &mut M) {
    let captured = [ICR1L, ICR1H].map(|cell| m.input(cell, 0xFF));
    set_word(m, &TIMER1, ICR1L, captured);
    m.put(CAPTURED, false);
}

pub fn read<M: Machine>(m: &mut M, timer: &Timer, cell: Cell, mask: u8) -> M::Byte {
    let [low, high] = match cell {
        TCNT1H | ICR1H => return m.get(TEMP),
        ICR1L if !m.is_revised() && timer.captures(m) => [m.input(ICR1L, 0xFF), m.input(ICR1H, 0xFF)],
        _ if cell == timer.count && timer.clock(m) != Outlook::Never => {
            let limit = timer.limit(m);
            timer.any_count(m, limit)
        }
        // The count from before the write.
        TCNT2 if m.is_revised() && m.test(TCN2UB) => return m.input(TCNT2, 0xFF),
        _ => {
            look(m, timer, cell, mask);
            if matches!(cell, ICR1L | TCNT1L) { timer.word(m, cell) } else { return m.get(cell) }
        }
    };
    if timer.is_wide {
        m.set(TEMP, high);
    }
    low
}

pub fn write<M: Machine>(m: &mut M, program: &Program, timer: &Timer, write: Write<M::Byte>) -> Result<(), Stop> {
    let cell = write.cell();
    let write = Write { value: timer_async::begin_update(m, cell, write.value), ..write };
    match cell {
        TIFR0 | TIFR1 | TIFR2 => flagged_in(cell, 0xFF).for_each(|event| clear_flag(m, timer, write, event)),
        TCNT1H | ICR1H | OCR1AH | OCR1BH => m.set(TEMP, write.value),
        TCCR1C => {}
        ASSR => {
            let is_switch = write.has(m, AS2) != m.test(AS2);
            retime(m, timer, |m| write.store(m));
            if is_switch {
                timer_async::upset(m);
            }
        }
        _ if timer.control.contains(&cell) => return write_control(m, program, timer, write),
        _ => {
            let value = [write.value, if timer.is_wide { m.get(TEMP) } else { 0.into() }];
            if cell == timer.count { write_count(m, timer, value) } else { write_level(m, timer, cell, value) }
        }
    }
    Ok(())
}

fn clear_flag<M: Machine>(m: &mut M, timer: &Timer, write: Write<M::Byte>, event: Event) {
    write.clear_flag(m, event);
    if write.has(m, event.vector().flag) {
        timer.forget_event(m, event);
        if event == Event::TIMER1_CAPT {
            allow_capture(m);
        }
    }
}

fn write_control<M: Machine>(m: &mut M, program: &Program, timer: &Timer, write: Write<M::Byte>) -> Result<(), Stop> {
    let (captured, old_clock) = (timer.captures(m), m.resolve(timer.control[1], CLOCK_SELECT));
    retime(m, timer, |m| write.store(m));
    if captured && !timer.captures(m) && m.is_revised() {
        load_capture(m);
    }
    if old_clock != 0 && m.resolve(timer.control[1], CLOCK_SELECT) != old_clock {
        restart(m, timer.restarted_events());
    }
    let is_second = write.cell() == timer.control[1];
    // A mode is set up by two writes. Between them the timer may do anything, but it is not meant to stay so.
    let is_meant = if m.is_revised() {
        !(program.writes_next(m.pc(), timer.control[usize::from(!is_second)], BETWEEN_CONTROLS)
            || (timer.gate == PRTIM2 && m.test(TIMER2_UNSOUND)))
    } else {
        is_second
    };
    let is_reserved = timer.mode(m).is_none() && timer.clock(m) != Outlook::Never;
    if is_reserved && is_meant && m.resolve(timer.control[1], CLOCK_SELECT) != 0 {
        return Err(Unmodelled::ReservedMode.into());
    }
    Ok(())
}

fn set_word<M: Machine>(m: &mut M, timer: &Timer, low: Cell, value: [M::Byte; 2]) {
    m.set(low, value[0]);
    if timer.is_wide {
        m.set(low.next(), value[1]);
    }
}

fn write_count<M: Machine>(m: &mut M, timer: &Timer, value: [M::Byte; 2]) {
    if timer.clock(m) == Outlook::Never {
        m.put(timer.count_written(), true);
        if m.is_revised() && !m.test(timer.old_top()) {
            timer.bring_back(m);
        }
        return set_word(m, timer, timer.count, value);
    }
    reconfigure(m, timer.events, |m| {
        if !m.test(timer.old_top()) && !timer_async::is_updating(m, timer) {
            timer.bring_back(m);
        }
        start_from(m, timer, value, Start { is_written: true, may_count_down: true });
    });
    restart(m, timer.restarted_events());
}

struct Start {
    /// A count that has been written misses its first match.
    is_written: bool,
    may_count_down: bool,
}

/// Notes if a counter that goes on from `count` may get above TOP.
fn start_from<M: Machine>(m: &mut M, timer: &Timer, count: [M::Byte; 2], Start { is_written, may_count_down }: Start) {
    let Some(mode) = timer.mode(m).filter(|mode| mode.top != Top::Max) else { return };
    let (top, is_written) = (timer.value_of(m, mode.top), is_written && m.is_revised());
    let is_zero = |m: &mut M| m.holds((count[0] | count[1]).is_zero());
    let is_beyond = match mode.top {
        Top::Register(_) if is_written => is_at_most(m, top, count),
        _ => !is_at_most(m, count, top),
    };
    // A count of zero that is left alone meets a lower old TOP, and then takes the new one.
    let has_old_top = mode.top == Top::Register(timer.compare[0]) && m.test(timer.old_top());
    if is_beyond
        || (has_old_top && (is_written || m.test(timer.higher_old_top()) || !is_zero(m)))
        || (is_written && may_count_down && mode.is_dual_slope && is_zero(m))
    {
        timer.lead_astray(m);
    }
}

/// Writes a compare register or ICR1.
fn write_level<M: Machine>(m: &mut M, timer: &Timer, cell: Cell, mut value: [M::Byte; 2]) {
    let Some(mode) = timer.mode(m) else { return set_word(m, timer, cell, value) };
    match mode.top {
        top if cell == ICR1L && top != Top::Register(ICR1L) => return m.drops(Dropped::NotTop, value[0] | value[1]),
        Top::Fixed(top) => {
            m.drops(Dropped::Masked, value[1].masked(!(top >> 8) as u8));
            value[1] = value[1].masked((top >> 8) as u8);
        }
        _ => {}
    }
    if mode.is_pwm && cell == timer.compare[0] && m.is_revised() {
        let old = timer.word(m, cell);
        let is_higher =
            m.test(timer.higher_old_top()) || timer.clock(m) != Outlook::Never || !is_at_most(m, old, value);
        m.put(timer.old_top(), true);
        m.put(timer.higher_old_top(), is_higher);
    }
    if timer.clock(m) == Outlook::Never {
        // In PWM modes the old TOP stays in force until the counter has reached it.
        let old = timer.word(m, cell);
        if mode.is_pwm && mode.top == Top::Register(cell) && !is_at_most(m, old, value) {
            timer.lead_astray(m);
        }
        return set_word(m, timer, cell, value);
    }
    if mode.top == Top::Register(cell) {
        timer.lead_astray(m);
        set_word(m, timer, cell, value);
        return restart(m, timer.restarted_events());
    }
    let Some(channel) = timer.compare.iter().position(|&compare| compare == cell) else {
        return set_word(m, timer, cell, value);
    };
    if mode.is_pwm {
        set_word(m, timer, cell, value);
    } else {
        reconfigure(m, [timer.events[channel]], |m| set_word(m, timer, cell, value));
    }
    restart(m, timer.events[channel].into());
}

/// Makes a change to what clocks a timer or to its mode.
pub fn retime<M: Machine>(m: &mut M, timer: &Timer, change: impl FnOnce(&mut M)) {
    let (was_running, old_mode) = (timer.clock(m) != Outlook::Never, timer.mode(m));
    let old_limit = if was_running { timer.limit(m) } else { None };
    let apply = |m: &mut M| {
        change(m);
        if was_running && timer.mode(m) != old_mode {
            timer.lead_astray(m);
            restart(m, timer.restarted_events());
        }
        match (was_running, timer.clock(m) != Outlook::Never) {
            (false, true) => {
                let count = timer.word(m, timer.count);
                let start =
                    Start { is_written: m.test(timer.count_written()), may_count_down: m.test(timer.has_paused()) };
                start_from(m, timer, count, start);
                m.put(timer.count_written(), false);
                set_word(m, timer, timer.count, [0.into(); 2]);
            }
            (true, false) => {
                let limit = if m.is_revised() { old_limit } else { timer.limit(m) };
                let count = timer.any_count(m, limit);
                m.put(timer.has_paused(), true);
                set_word(m, timer, timer.count, count);
                if !m.test(timer.old_top()) {
                    timer.bring_back(m);
                }
            }
            _ => {}
        }
    };
    match timer.events {
        [a, b, overflow] if timer.is_wide => reconfigure(m, [a, b, overflow, Event::TIMER1_CAPT], apply),
        events => reconfigure(m, events, apply),
    }
}
