//! Sleep, clock gating and the other registers that control the chip as a whole.
//!
//! Invariant: the core is sure to wake only for the sources that its sleep mode leaves clocked.

use super::notice;
use super::timer::{TIMER0, TIMER1, TIMER2};
use super::timer_registers::retime;
use super::{Write, adc, external, restart, timer_async, window};
use crate::chip::clock::LONGEST_WAKE_UP;
use crate::chip::hidden::{ASLEEP, FACTORY_CALIBRATION, RECALIBRATED};
use crate::chip::registers::*;
use crate::chip::{Dropped, Event, EventSet, Machine, Program, Question, Stop, Unmodelled};
use crate::domain::{Value, ones};

#[derive(Clone, Copy, PartialEq, Eq)]
enum SleepMode {
    Idle,
    AdcNoiseReduction,
    /// Standby too, which differs only in how fast it wakes.
    PowerDown,
    /// Extended standby too.
    PowerSave,
}

/// The events of the peripheral that each bit of PRR stops, timers aside.
const GATED_EVENTS: [&[Event]; 8] = [
    &[Event::ADC],
    &[Event::USART_RX, Event::USART_UDRE, Event::USART_TX],
    &[Event::SPI_STC],
    &[],
    &[],
    &[],
    &[],
    &[Event::TWI_STOP, Event::TWI],
];

fn sleep_mode<M: Machine>(m: &mut M) -> Option<SleepMode> {
    match m.resolve(SMCR, SM2.mask() | SM1.mask() | SM0.mask()) >> SM0.index {
        0 => Some(SleepMode::Idle),
        1 => Some(SleepMode::AdcNoiseReduction),
        2 | 6 => Some(SleepMode::PowerDown),
        3 | 7 => Some(SleepMode::PowerSave),
        _ => None,
    }
}

pub fn sleep<M: Machine>(m: &mut M) -> Result<(), Stop> {
    if !m.test(SE) {
        return Ok(());
    }
    let mode = sleep_mode(m).ok_or(Unmodelled::ReservedMode)?;
    if matches!(mode, SleepMode::Idle | SleepMode::AdcNoiseReduction) && m.test(ADEN) && !m.test(PRADC) {
        notice(m, Event::ADC);
        // The datasheet's chapters differ on whether idle mode starts a conversion, so it may.
        if mode == SleepMode::AdcNoiseReduction || m.happens(Event::ADC_START) {
            adc::start(m);
        }
    }
    if mode != SleepMode::Idle && m.is_revised() {
        notice(m, Event::TWI_STOP);
    }
    if mode != SleepMode::Idle && m.test(I) {
        // A request from just before the clocks stop may keep the core awake, whatever its source.
        let (requests, wakers) = (m.requests(), wakers(m));
        let unheard = (requests.pending | requests.possible) & !(wakers.sure | wakers.doubtful);
        if !unheard.is_empty() && m.happens(Event::EARLY_WAKE_UP) {
            if (requests.pending & unheard).is_empty() {
                let choice = m.choose(Question::Outcome(Event::EARLY_WAKE_UP), unheard.count() as u8);
                unheard.iter().skip(choice.into()).take(1).for_each(|event| super::bring(m, event));
            }
            return Ok(());
        }
    }
    if mode == SleepMode::PowerDown && m.test(AS2) {
        timer_async::upset(m);
    }
    if matches!(mode, SleepMode::PowerDown | SleepMode::PowerSave) {
        external::clamp_inputs(m);
    }
    m.put(ASLEEP, true);
    Ok(())
}

#[inline]
pub fn has_stopped_clocks<M: Machine>(m: &mut M) -> bool {
    m.test(ASLEEP) && sleep_mode(m) != Some(SleepMode::Idle)
}

/// Whether a peripheral goes on with a task in a sleep mode that stops the I/O clock.
pub fn keeps_working<M: Machine>(m: &mut M, task: Event) -> bool {
    match task {
        Event::ADC => sleep_mode(m) == Some(SleepMode::AdcNoiseReduction),
        Event::TIMER2_UPDATE => sleep_mode(m) != Some(SleepMode::PowerDown),
        _ => matches!(task, Event::EE_READY | Event::SPM_READY),
    }
}

/// The cycles that the clock needs to start again after the sleep mode, with the Uno's crystal and fuses.
pub fn wake_up_cycles<M: Machine>(m: &mut M) -> u64 {
    match sleep_mode(m) {
        Some(SleepMode::Idle | SleepMode::AdcNoiseReduction) => 0,
        _ if m.test(SM2) => 6,
        _ => LONGEST_WAKE_UP,
    }
}

/// The interrupts that wake the core from its sleep mode.
pub struct Wakers {
    pub sure: EventSet,
    /// Those on which the datasheet and real chips disagree, or the datasheet with itself.
    pub doubtful: EventSet,
}

pub fn wakers<M: Machine>(m: &mut M) -> Wakers {
    let (mode, mut doubtful) = (sleep_mode(m), EventSet::NONE);
    if mode == Some(SleepMode::Idle) {
        return Wakers { sure: EventSet::ALL, doubtful };
    }
    let mut sources = EventSet::of(&[Event::PCINT0, Event::PCINT1, Event::PCINT2, Event::WDT]);
    sources |= external::level_sensing(m);
    if m.test(TWIE) && super::twi::is_listening(m) {
        sources |= Event::TWI.into();
    }
    if m.is_revised() {
        doubtful = EventSet::of(&[Event::INT0, Event::INT1]) & !sources;
    }
    match mode {
        Some(SleepMode::PowerSave) if m.is_revised() && !m.test(AS2) => doubtful |= EventSet::of(&TIMER2.events),
        Some(SleepMode::PowerSave) => sources |= EventSet::of(&TIMER2.events),
        Some(SleepMode::AdcNoiseReduction) if m.test(AS2) => sources |= EventSet::of(&TIMER2.events),
        _ => {}
    }
    if mode == Some(SleepMode::AdcNoiseReduction) {
        sources |= EventSet::of(&[Event::ADC, Event::EE_READY, Event::SPM_READY]);
    }
    Wakers { sure: sources, doubtful }
}

pub fn write<M: Machine>(m: &mut M, program: &Program, write: Write<M::Byte>) -> Result<(), Stop> {
    match write.cell() {
        PRR => write_gates(m, write),
        GTCCR => write_prescaler_resets(m, write),
        CLKPR => write_clock_prescaler(m, write),
        OSCCAL => write_calibration(m, write),
        _ => return write_control(m, program, write),
    }
    Ok(())
}

fn write_calibration<M: Machine>(m: &mut M, write: Write<M::Byte>) {
    if m.is_revised() && !m.test(RECALIBRATED) {
        let factory = m.get(OSCCAL);
        m.set(FACTORY_CALIBRATION, factory);
        m.put(RECALIBRATED, true);
    }
    write.store(m);
}

/// What a reset does to OSCCAL.
pub fn restore_calibration<M: Machine>(m: &mut M) {
    if m.test(RECALIBRATED) {
        let factory = m.get(FACTORY_CALIBRATION);
        m.set(OSCCAL, factory);
    }
}

fn retime_all<M: Machine>(m: &mut M, change: impl FnOnce(&mut M)) {
    retime(m, &TIMER0, |m| retime(m, &TIMER1, |m| retime(m, &TIMER2, change)));
}

fn write_gates<M: Machine>(m: &mut M, write: Write<M::Byte>) {
    let stopping = m.decide(write.value, write.register.plain()) & !m.resolve(PRR, 0xFF);
    for &event in ones(stopping.into()).flat_map(|bit| GATED_EVENTS[bit]) {
        notice(m, event);
    }
    retime_all(m, |m| write.store(m));
}

/// The reset bits clear themselves at once unless TSM holds them.
fn write_prescaler_resets<M: Machine>(m: &mut M, write: Write<M::Byte>) {
    for (reset, timer) in [(PSRSYNC, &TIMER0), (PSRSYNC, &TIMER1), (PSRASY, &TIMER2)] {
        if write.has(m, reset) {
            restart(m, timer.restarted_events());
        }
    }
    let kept = if write.has(m, TSM) { write.register.plain() } else { 0 };
    retime_all(m, |m| m.set(GTCCR, write.value.masked(kept)));
    if m.is_revised() && m.test(AS2) && write.has(m, PSRASY) {
        // It stays set until the crystal has clocked the reset.
        m.put(PSRASY, true);
        m.progress(Event::TIMER2_UPDATE.into());
    }
}

pub fn look_at_prescaler_resets<M: Machine>(m: &mut M) {
    if timer_async::is_resetting(m) {
        notice(m, Event::TIMER2_UPDATE);
    }
}

fn write_clock_prescaler<M: Machine>(m: &mut M, write: Write<M::Byte>) {
    let (value, is_open) = (m.decide(write.value, write.register.plain()), m.test(CLKPCE));
    if value == CLKPCE.mask() && !is_open {
        window::open(m, CLKPCE);
    } else if value & CLKPCE.mask() == 0 && is_open {
        m.set(CLKPR, value.into());
        window::close(m, CLKPCE);
    } else if !is_open {
        let old = m.get(CLKPR);
        m.drops(Dropped::Sequence, old ^ value.into());
    }
}

fn write_control<M: Machine>(m: &mut M, program: &Program, write: Write<M::Byte>) -> Result<(), Stop> {
    m.set_bits(MCUCR, PUD.mask(), write.value);
    // Only a boot loader says where the vectors would go, and the sequence would hold interrupts off by itself.
    let has_boot_loader = program.boot().is_some();
    if write.has(m, IVCE) {
        window::open(m, IVCE);
        return if has_boot_loader && m.test(I) { Err(Unmodelled::MovedVectors.into()) } else { Ok(()) };
    }
    if m.test(IVCE) {
        let moves = write.has(m, IVSEL);
        if moves && !has_boot_loader {
            return Err(Unmodelled::MovedVectors.into());
        }
        m.put(IVSEL, moves);
    } else {
        let old = m.get(MCUCR);
        m.drops(Dropped::Sequence, (write.value & !old).masked(IVSEL.mask()));
    }
    window::close(m, IVCE);
    Ok(())
}
