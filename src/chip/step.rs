//! One step of the chip: an instruction, an interrupt entry, a tick of sleep or a watchdog reset.
//!
//! Invariant: every state has a next step, and a stopped core's is to stay as it is.

use super::execute::execute;
use super::hidden::{
    ASLEEP, PINS_SETTLING, SHIELDED, SPARE, SPH_WRITTEN, SPL_WRITTEN, STATUS, STOP, STOPPED, WINDOW_OPEN,
};
use super::peripherals::{self, eeprom, ports, power, watchdog, window};
use super::registers::{EEARH, EEARL, EECR, I, IVSEL, RXC0, SREG, WDE};
use super::{
    Cell, Check, Event, EventSet, Instruction, Machine, Pc, Program, SRAM_START, Stop, Unmodelled, interrupts, pace,
    stack,
};
use crate::domain::{Ternary, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Instruction,
    Interrupt(Event),
    Sleep,
    WatchdogReset,
    /// The core has stopped in this step or before it.
    Stopped,
}

/// What a cell holds at power-on if nothing is assumed. Its unknown bits are arbitrary but fixed.
pub fn power_on(cell: Cell) -> Ternary {
    match cell.register() {
        Some(register) => Ternary::new(register.reset, register.undefined),
        None if cell.is_general_purpose() || cell.0 >= SRAM_START => Ternary::UNKNOWN,
        None => 0.into(),
    }
}

#[inline(always)]
pub fn step<M: Machine>(m: &mut M, program: &Program) -> Step {
    let status = m.resolve(STATUS, 0xFF);
    if status & STOPPED.mask() != 0 {
        return Step::Stopped;
    }
    let interruptible = status & SHIELDED.mask() == 0 && m.test(I);
    let asleep = status & ASLEEP.mask() != 0;
    let outcome = match intervene(m, program, interruptible, asleep) {
        Ok(Some(Step::Sleep)) => {
            expose(m, program);
            Ok(Step::Sleep)
        }
        Ok(Some(step)) => Ok(step),
        Ok(None) => {
            let is_shielded = M::MARKS_FAIRNESS && status & SHIELDED.mask() != 0 && m.test(I);
            let outcome = run_instruction(m, program).map(|()| Step::Instruction);
            if is_shielded {
                pace::note_shielded(m);
            }
            outcome
        }
        Err(stop) => Err(stop),
    };
    outcome.unwrap_or_else(|stop| halt(m, stop))
}

/// If the next step is a plain instruction unless an event is scheduled, the events that could be. The answer stands
/// until the I flag, the hidden status or a peripheral's cell is written.
#[inline(always)]
pub fn calm_options<M: Machine>(m: &mut M, program: &Program) -> Option<EventSet> {
    if m.test(WDE) { None } else { calm_requests(m, program) }
}

/// The same, apart from the watchdog's reset.
#[inline(always)]
pub fn calm_requests<M: Machine>(m: &mut M, program: &Program) -> Option<EventSet> {
    if m.resolve(STATUS, 0xFF) != 0 || !program.rules.exposed.is_empty() {
        return None;
    }
    let requests = if m.test(I) { m.requests() } else { Default::default() };
    requests.pending.is_empty().then_some(requests.possible)
}

/// What [`step`] comes to while [`calm_options`] stands and nothing is scheduled. Returns the new PC.
#[inline(always)]
pub fn calm_step<M: Machine>(m: &mut M, program: &Program, pc: Pc) -> Pc {
    let next = execute(m, program, pc).unwrap_or_else(|stop| {
        halt(m, stop);
        pc
    });
    m.set_pc(next);
    next
}

/// The cycles that the instruction at `pc` has taken, which has just been run.
pub fn cycles<M: Machine>(m: &mut M, program: &Program, pc: Pc) -> u8 {
    let is_taken = match program.at(pc) {
        Instruction::Branch { flag, on, .. } => m.test(SREG.bit(flag)) == on,
        _ => m.pc() != pc.offset(1),
    };
    if is_taken { program.cycles_if_taken(pc) } else { program.at(pc).cycles() }
}

/// Brings the bits that formulas name up to date. It comes first in a step, so that what software does is seen too.
#[inline(always)]
pub fn expose<M: Machine>(m: &mut M, program: &Program) {
    program.rules.exposed.iter().for_each(|&(cell, mask)| peripherals::look(m, cell, mask));
}

/// Whether the core is awake, or anything can end its sleep.
pub fn can_go_on<M: Machine>(m: &mut M) -> bool {
    let (requests, wakers) = (m.requests(), power::wakers(m));
    !m.test(ASLEEP)
        || m.test(WDE)
        || !((requests.pending | requests.possible) & (wakers.sure | wakers.doubtful)).is_empty()
}

/// Stops the core for good.
#[cold]
pub fn halt<M: Machine>(m: &mut M, stop: Stop) -> Step {
    m.set(STOP, stop.code().into());
    m.put(STOPPED, true);
    Step::Stopped
}

/// Takes the step that hardware puts before the next instruction, if it does.
#[inline(always)]
fn intervene<M: Machine>(
    m: &mut M,
    program: &Program,
    interruptible: bool,
    asleep: bool,
) -> Result<Option<Step>, Stop> {
    let watched = m.test(WDE);
    if !(interruptible || asleep || watched) {
        return Ok(None);
    }
    let mut requests = if interruptible || asleep { m.requests() } else { Default::default() };
    let power::Wakers { sure: audible, doubtful } =
        if asleep { power::wakers(m) } else { power::Wakers { sure: EventSet::ALL, doubtful: EventSet::NONE } };
    if watched && watchdog::can_reset(m, interruptible) {
        requests.possible |= Event::WATCHDOG_RESET.into();
        requests.sure |= Event::WATCHDOG_RESET.into();
    }
    let pending = (requests.pending & audible).iter().next();
    let options = requests.possible & (audible | Event::WATCHDOG_RESET.into());
    let sure = requests.sure & options;
    let options = options | (requests.pending | requests.possible) & doubtful;
    let options = options & pending.map_or(EventSet::ALL, Event::more_urgent);
    let event = if options.is_empty() { None } else { m.schedule(options) };
    // An event that is less urgent than the chosen one may have happened too, and is merely not served yet.
    m.stall(sure & options & event.map_or(EventSet::ALL, Event::more_urgent));
    if asleep || (interruptible && event.is_none()) {
        m.progress(pace::BREATH);
    }
    if event.is_none() && pending.is_none() {
        return Ok(asleep.then_some(Step::Sleep));
    }
    if let Some(event) = event.filter(|&event| M::MARKS_FAIRNESS && event != Event::WATCHDOG_RESET) {
        let overtaken = (requests.pending | requests.sure) & !(event.more_urgent() | event.into());
        pace::note_entry(m, program, event, !overtaken.is_empty());
    }
    let heard = event.map_or(audible, |event| audible | event.into()) | Event::WATCHDOG_RESET.into();
    let unheard = (requests.pending | requests.possible) & !heard;
    respond(m, program, event.filter(|&event| !requests.pending.contains(event)), unheard, interruptible).map(Some)
}

/// Serves the most urgent request, after a scheduled event has made its own. `unheard` could not wake the core.
fn respond<M: Machine>(
    m: &mut M,
    program: &Program,
    event: Option<Event>,
    unheard: EventSet,
    interruptible: bool,
) -> Result<Step, Stop> {
    if event == Some(Event::WATCHDOG_RESET) {
        watchdog_reset(m, program);
        return Ok(Step::WatchdogReset);
    }
    if !interruptible {
        return Err(Unmodelled::WakeWithoutInterrupts.into());
    }
    let mut pending = EventSet::NONE;
    if let Some(event) = event {
        peripherals::bring(m, event);
        // A low level requests without a flag.
        pending |= event.into();
    }
    pending |= m.requests().pending;
    let Some(first) = (pending & !unheard).iter().next() else { return Ok(Step::Sleep) };
    if !(unheard & first.more_urgent()).is_empty() {
        // Once the clocks run, a request from before the sleep may be served first.
        m.put(ASLEEP, false);
        return Ok(Step::Sleep);
    }
    enter_handler(m, program, first).map(|()| Step::Interrupt(first))
}

/// What RETI does to the peripherals, for an engine that follows a handler no further.
pub fn end_handler<M: Machine>(m: &mut M, program: &Program) {
    outlast_windows(m);
    expose(m, program);
}

fn outlast_windows<M: Machine>(m: &mut M) {
    if m.test(WINDOW_OPEN) {
        window::pass(m, u8::MAX);
    }
}

pub fn enter_handler<M: Machine>(m: &mut M, program: &Program, event: Event) -> Result<(), Stop> {
    let status = m.resolve(STATUS, 0xFF);
    expose(m, program);
    interrupts::acknowledge(m, event);
    if status & ASLEEP.mask() != 0 {
        m.put(ASLEEP, false);
    }
    outlast_windows(m);
    if status & PINS_SETTLING.mask() != 0 {
        ports::settle(m);
    }
    if status & (SPL_WRITTEN.mask() | SPH_WRITTEN.mask()) != 0 {
        stack::make_whole(m, program)?;
    }
    let table = program.boot().filter(|_| m.test(IVSEL)).map_or(Pc::RESET, |boot| boot.start);
    if program.handler_in(table, event) == table && !program.rules.survived.contains(&Check::UnhandledInterrupt) {
        return Err(Check::UnhandledInterrupt.into());
    }
    stack::push_address(m, program, m.pc())?;
    m.put(I, false);
    m.set_pc(table.offset(event.vector_address().word() as i16));
    Ok(())
}

#[inline(always)]
pub fn run_instruction<M: Machine>(m: &mut M, program: &Program) -> Result<(), Stop> {
    let status = m.resolve(STATUS, SHIELDED.mask() | WINDOW_OPEN.mask() | PINS_SETTLING.mask());
    let pc = m.pc();
    if status & SHIELDED.mask() != 0 {
        m.put(SHIELDED, false);
    }
    if status & WINDOW_OPEN.mask() != 0 {
        // LPM has asked for its byte before its last cycle.
        window::pass(m, program.at(pc).cycles() - u8::from(matches!(program.at(pc), Instruction::Lpm { .. })));
    }
    expose(m, program);
    let next = execute(m, program, pc)?;
    if program.rules.exposed.iter().any(|&(cell, mask)| cell == RXC0.cell && mask & RXC0.mask() != 0) {
        // A second frame in the buffer keeps the flag set through a read.
        peripherals::notice(m, Event::USART_RX);
    }
    if status & (WINDOW_OPEN.mask() | PINS_SETTLING.mask()) != 0 {
        finish_timing(m, program, status, pc, next);
    }
    m.set_pc(next);
    Ok(())
}

#[cold]
fn finish_timing<M: Machine>(m: &mut M, program: &Program, status: u8, pc: Pc, next: Pc) {
    if status & PINS_SETTLING.mask() != 0 {
        ports::settle(m);
    }
    match program.at(pc) {
        Instruction::Lpm { .. } => window::pass(m, 1),
        _ if next == pc.offset(1) => {}
        instruction => match program.cycles_if_taken(pc) - instruction.cycles() {
            0 => {}
            more => window::pass(m, more),
        },
    }
}

/// Resets the I/O registers. Registers, SRAM and EEPROM keep what they hold.
pub fn watchdog_reset<M: Machine>(m: &mut M, program: &Program) {
    // A write to the EEPROM goes on through a reset.
    let (causes, writing) = (watchdog::reset_causes(m), eeprom::write_under_way(m));
    power::restore_calibration(m);
    for cell in (0x20..SPARE.start).map(Cell) {
        let initial = power_on(cell);
        let value = m.get(cell).replacing(!initial.unknown(), initial.min().into());
        m.set(cell, value);
    }
    watchdog::restart_after_reset(m, causes);
    m.set(EECR, writing);
    if m.is_revised() {
        for (cell, bits) in [EEARL, EEARH].map(|cell| (cell, power_on(cell).unknown())) {
            let undefined = m.input(cell, bits);
            m.set(cell, undefined);
        }
    }
    m.progress(EventSet::ALL);
    m.set_pc(program.reset());
}
