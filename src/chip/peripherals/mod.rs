//! The peripherals, one file each, and the tables that say which one owns an address or an event.
//!
//! Invariant: they keep no time, and only say how long things take. What software controls is exact; what time or the
//! outside world decides is a question to the machine. An event is `Sure` only if the real chip cannot put it off for
//! ever. It leaves no mark in the state until the program could see it: till then it has an [`Outlook`], and [`notice`]
//! asks whether it has come.

pub mod adc;
pub mod clockwork;
mod comparator;
pub mod eeprom;
pub mod external;
pub mod flash;
mod multiplexer;
pub mod ports;
pub mod power;
mod readings;
pub mod schedule;
mod spi;
mod timer;
mod timer_async;
mod timer_registers;
pub mod twi;
mod usart;
pub mod watchdog;
pub mod window;

use super::hidden::JUST_SENT;
use super::pace::BREATH;
use super::registers::*;
use super::{Access, Dropped, Event, EventSet, Machine, Program, Stop, Unmodelled};
use crate::domain::Value;
use timer::{TIMER0, TIMER1, TIMER2, Timer};

/// Whether an event can come, the state being what it is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outlook {
    Never,
    Possible,
    Sure,
}

impl Outlook {
    /// This outlook if `condition` holds, else none.
    fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::Never }
    }
}

/// A store to an I/O register.
#[derive(Clone, Copy)]
pub struct Write<B> {
    pub register: &'static Register,
    pub value: B,
}

impl<B: Value> Write<B> {
    fn cell(self) -> Cell {
        self.register.cell
    }

    /// Stores the bits that simply keep what is written.
    fn store<M: Machine<Byte = B>>(self, m: &mut M) {
        match self.register.plain() {
            0xFF => m.set(self.cell(), self.value),
            plain => m.set_bits(self.cell(), plain, self.value),
        }
    }

    fn has<M: Machine<Byte = B>>(self, m: &mut M, bit: Bit) -> bool {
        m.decide(self.value, bit.mask()) != 0
    }

    /// Clears an event's flag if a one is written to it. The event may have come unnoticed and be wiped out with it.
    fn clear_flag<M: Machine<Byte = B>>(self, m: &mut M, event: Event) {
        let flag = event.vector().flag;
        if self.has(m, flag) {
            if adc::is_triggered_by(m, event.into()) {
                adc::notice_flag(m, event);
            }
            m.put(flag, false);
            m.progress(event.into());
        }
    }
}

#[derive(Clone, Copy)]
enum Owner {
    Ports,
    External,
    Timer(&'static Timer),
    Usart,
    Spi,
    Twi,
    Adc,
    Comparator,
    Eeprom,
    Flash,
    Watchdog,
    Power,
    /// A register that only keeps what is written, of the peripheral that this bit of PRR stops.
    Setting(Bit),
    Nobody,
}

impl Owner {
    #[inline]
    fn of_register(cell: Cell) -> Self {
        match cell {
            PINB | DDRB | PORTB | PINC | DDRC | PORTC | PIND | DDRD | PORTD => Self::Ports,
            EIFR | EIMSK | PCIFR | EICRA | PCMSK0 | PCMSK1 | PCMSK2 => Self::External,
            TIFR0 | TCCR0A | TCCR0B | TCNT0 | OCR0A | OCR0B => Self::Timer(&TIMER0),
            TIFR1 | TCCR1A | TCCR1B | TCCR1C | TCNT1L | TCNT1H => Self::Timer(&TIMER1),
            ICR1L | ICR1H | OCR1AL | OCR1AH | OCR1BL | OCR1BH => Self::Timer(&TIMER1),
            TIFR2 | TCCR2A | TCCR2B | TCNT2 | OCR2A | OCR2B | ASSR => Self::Timer(&TIMER2),
            UCSR0A | UCSR0B | UCSR0C | UBRR0L | UDR0 => Self::Usart,
            SPCR | SPSR | SPDR => Self::Spi,
            TWCR | TWSR | TWDR | TWAR => Self::Twi,
            ADCSRA | ADCSRB | ADMUX | ADCL | ADCH => Self::Adc,
            ACSR => Self::Comparator,
            EECR | EEDR | EEARL | EEARH => Self::Eeprom,
            WDTCSR | MCUSR => Self::Watchdog,
            SPMCSR => Self::Flash,
            PRR | CLKPR | MCUCR | GTCCR | OSCCAL => Self::Power,
            UBRR0H => Self::Setting(PRUSART0),
            TWBR | TWAMR => Self::Setting(PRTWI),
            TIMSK0 => Self::Setting(PRTIM0),
            TIMSK1 => Self::Setting(PRTIM1),
            TIMSK2 => Self::Setting(PRTIM2),
            _ => Self::Nobody,
        }
    }

    #[inline]
    fn of_event(event: Event) -> Self {
        match event {
            Event::TIMER2_UPDATE => Self::Timer(&TIMER2),
            Event::TWI_STOP => Self::Twi,
            _ => Self::of_register(event.vector().flag.cell),
        }
    }

    /// The bit of PRR that stops the peripheral's clock.
    #[inline]
    fn gate(self) -> Option<Bit> {
        match self {
            Self::Timer(timer) => Some(timer.gate),
            Self::Usart => Some(PRUSART0),
            Self::Spi => Some(PRSPI),
            Self::Twi => Some(PRTWI),
            Self::Adc => Some(PRADC),
            Self::Setting(gate) => Some(gate),
            _ => None,
        }
    }

    #[inline]
    fn is_gated<M: Machine>(self, m: &mut M) -> bool {
        if matches!(self, Self::Setting(PRTIM0 | PRTIM1 | PRTIM2)) && !m.is_revised() {
            return false;
        }
        self.gate().is_some_and(|gate| is_gate_shut(m, gate))
    }
}

/// Whether a bit of PRR stops its peripheral. With its own crystal, timer 2 runs whatever PRR says.
#[inline]
fn is_gate_shut<M: Machine>(m: &mut M, gate: Bit) -> bool {
    m.test(gate) && !(gate == PRTIM2 && m.test(AS2))
}

/// Reads a register of which only the bits of `mask` will be looked at.
pub fn read<M: Machine>(m: &mut M, program: &Program, cell: Cell, mask: u8) -> M::Byte {
    let Some(register) = cell.register() else { return m.input(cell, mask) };
    m.accesses(Access::Read(cell));
    let owner = Owner::of_register(cell);
    if owner.is_gated(m) {
        return m.input(cell, mask & !register.reserved);
    }
    match owner {
        Owner::Ports => ports::read(m, program, cell, mask),
        Owner::Timer(timer) => timer_registers::read(m, timer, cell, mask),
        Owner::Usart => usart::read(m, cell),
        Owner::Spi => spi::read(m, cell),
        Owner::Twi => twi::read(m, cell),
        Owner::Adc => adc::read(m, program, cell),
        Owner::Comparator => comparator::read(m),
        _ => {
            look(m, cell, mask);
            m.get(cell)
        }
    }
}

/// Puts into some bits of a register what hardware may have done to them by now, without the side effects of a read.
pub fn look<M: Machine>(m: &mut M, cell: Cell, mask: u8) {
    match Owner::of_register(cell) {
        Owner::Nobody if JUST_SENT.contains(&cell) => m.set(cell, 0.into()),
        owner if owner.is_gated(m) => {}
        Owner::External | Owner::Watchdog => look_at_flags(m, cell, mask),
        Owner::Timer(timer) => timer_registers::look(m, timer, cell, mask),
        Owner::Usart => usart::look(m),
        Owner::Spi => notice(m, Event::SPI_STC),
        Owner::Twi => twi::look(m, cell),
        Owner::Adc => adc::look(m),
        Owner::Comparator => comparator::look(m),
        Owner::Eeprom => eeprom::look(m, cell, mask),
        Owner::Flash => notice(m, Event::SPM_READY),
        Owner::Power if cell == GTCCR => power::look_at_prescaler_resets(m),
        Owner::Ports | Owner::Power | Owner::Setting(_) | Owner::Nobody => {}
    }
}

pub fn write<M: Machine>(m: &mut M, program: &Program, write: Write<M::Byte>) -> Result<(), Stop> {
    let cell = write.cell();
    m.accesses(Access::Write(cell, write.value));
    if m.model().probed.is_empty() || !(ports::can_take_pins(cell) || matches!(cell, DDRB | DDRC | DDRD)) {
        return route(m, program, write);
    }
    let before = m.get(cell);
    route(m, program, write)?;
    if ports::is_probed_pin_overridden(m) {
        // No formula may see a state in which DDRx and PORTx do not tell the level.
        m.set(cell, before);
        return Err(Unmodelled::OverriddenPin.into());
    }
    Ok(())
}

fn route<M: Machine>(m: &mut M, program: &Program, write: Write<M::Byte>) -> Result<(), Stop> {
    if !matches!(Owner::of_register(write.cell()), Owner::Ports) {
        m.progress(BREATH);
    }
    if !ports::can_take_pins(write.cell()) {
        return deliver(m, program, write);
    }
    // A pin that is given back to its port may have changed until then.
    let mut outcome = Ok(());
    ports::around_handover(m, program, |m| reconfigure(m, external::EVENTS, |m| outcome = deliver(m, program, write)));
    outcome
}

fn deliver<M: Machine>(m: &mut M, program: &Program, write: Write<M::Byte>) -> Result<(), Stop> {
    match Owner::of_register(write.cell()) {
        owner if owner.is_gated(m) => m.drops(Dropped::Unpowered, 0xFF.into()),
        Owner::Ports => ports::write(m, program, write),
        Owner::External => external::write(m, write),
        Owner::Timer(timer) => timer_registers::write(m, program, timer, write)?,
        Owner::Usart => usart::write(m, program, write)?,
        Owner::Spi => spi::write(m, write),
        Owner::Twi => twi::write(m, write),
        Owner::Adc => adc::write(m, program, write),
        Owner::Comparator => comparator::write(m, write),
        Owner::Eeprom => eeprom::write(m, write)?,
        Owner::Watchdog => watchdog::write(m, write),
        Owner::Flash => flash::write(m, write),
        Owner::Power => power::write(m, program, write)?,
        Owner::Setting(_) | Owner::Nobody => write.store(m),
    }
    Ok(())
}

pub fn outlook<M: Machine>(m: &mut M, event: Event) -> Outlook {
    match Owner::of_event(event) {
        owner if owner.is_gated(m) => Outlook::Never,
        Owner::External => external::outlook(m, event),
        Owner::Timer(_) if event == Event::TIMER2_UPDATE => timer_async::outlook(m),
        Owner::Timer(timer) => timer.outlook(m, event),
        Owner::Usart => usart::outlook(m, event),
        Owner::Spi => spi::outlook(m),
        Owner::Twi => twi::outlook(m, event),
        Owner::Adc => adc::outlook(m),
        Owner::Comparator => comparator::outlook(m),
        Owner::Eeprom => eeprom::outlook(m),
        Owner::Flash => flash::outlook(m),
        Owner::Watchdog => watchdog::outlook(m),
        Owner::Ports | Owner::Power | Owner::Setting(_) | Owner::Nobody => Outlook::Never,
    }
}

/// Whether an event comes at most once in so many cycles on average, while no register is written.
pub fn has_period_of<M: Machine>(m: &mut M, event: Event, cycles: u32) -> bool {
    match Owner::of_event(event) {
        Owner::Timer(timer) => timer.events.contains(&event) && timer.has_period_of(m, cycles),
        Owner::Usart => event == Event::USART_RX && usart::has_frames_of(m, cycles),
        _ => false,
    }
}

/// Lets an event come, with all that follows from it.
pub fn bring<M: Machine>(m: &mut M, event: Event) {
    adc::before_flag(m, event);
    occur(m, event);
    m.has_come(event);
}

/// Whether an event that need not come is left out.
pub fn is_shunned<M: Machine>(m: &mut M, event: Event) -> bool {
    m.shuns(event) && (!m.model().is_clocked || schedule::is_from_outside(m, event))
}

/// Settles whether an event has happened by now, because the program is about to see the difference.
pub fn notice<M: Machine>(m: &mut M, event: Event) {
    match outlook(m, event) {
        Outlook::Never => {}
        Outlook::Possible if is_shunned(m, event) => {}
        _ if m.happens(event) => bring(m, event),
        Outlook::Sure if !power::has_stopped_clocks(m) => m.stall(event.into()),
        Outlook::Sure | Outlook::Possible => {}
    }
}

fn occur<M: Machine>(m: &mut M, event: Event) {
    match Owner::of_event(event) {
        Owner::External => external::occur(m, event),
        Owner::Timer(_) if event == Event::TIMER2_UPDATE => timer_async::occur(m),
        Owner::Timer(timer) => timer.occur(m, event),
        Owner::Usart => usart::occur(m, event),
        Owner::Spi => spi::occur(m),
        Owner::Twi => twi::occur(m, event),
        Owner::Adc => adc::occur(m),
        Owner::Eeprom => eeprom::occur(m),
        Owner::Flash => flash::finish(m),
        _ => m.put(event.vector().flag, true),
    }
}

/// What entering a handler does to its peripheral, beside clearing the flag.
pub fn acknowledge<M: Machine>(m: &mut M, event: Event) {
    match event {
        Event::WDT => watchdog::acknowledge(m),
        Event::USART_TX => usart::notice_transmitter(m),
        Event::ADC => notice(m, event),
        Event::SPI_STC => {
            notice(m, event);
            spi::allow_overwrite(m);
        }
        Event::TIMER1_CAPT => timer_registers::allow_capture(m),
        _ => {}
    }
}

/// For each I/O address, the events that have their flag there.
static FLAGGED: [EventSet; 0x100] = {
    let (mut table, mut index) = ([EventSet::NONE; _], 0);
    while index < VECTORS.len() {
        table[VECTORS[index].flag.cell.index()].0 |= 2 << index;
        index += 1;
    }
    table
};

/// The events whose flags are among the given bits of a register.
fn flagged_in(cell: Cell, mask: u8) -> impl Iterator<Item = Event> {
    FLAGGED[cell.index() % FLAGGED.len()].iter().filter(move |event| event.vector().flag.mask() & mask != 0)
}

/// Settles the flags among some bits of a register that are not set yet.
fn look_at_flags<M: Machine>(m: &mut M, cell: Cell, mask: u8) {
    for event in flagged_in(cell, mask) {
        if !m.test(event.vector().flag) {
            notice(m, event);
        }
    }
}

/// Reads a data register. What has arrived in it is an input when it is first read, and `is_held` from then on.
fn held<M: Machine>(m: &mut M, cell: Cell, is_held: Bit, bits: u8) -> M::Byte {
    if !m.test(is_held) {
        let value = m.input(cell, bits);
        m.set(cell, value);
        m.put(is_held, true);
    }
    m.get(cell)
}

/// Something new has arrived in a data register.
fn renew<M: Machine>(m: &mut M, cell: Cell, is_held: Bit) {
    m.put(is_held, false);
    m.set(cell, 0.into());
}

/// The wait for some events starts afresh, and with it the wait for a conversion that one of them would trigger.
fn restart<M: Machine>(m: &mut M, events: EventSet) {
    let delays_conversion = adc::is_triggered_by(m, events) && !m.test(ADSC);
    m.progress(if delays_conversion { events | Event::ADC.into() } else { events });
}

/// An event may have set its flag just now.
fn flag_perhaps<M: Machine>(m: &mut M, event: Event) {
    let flag = event.vector().flag;
    let comes = m.input(flag.cell, flag.mask());
    if adc::is_triggered_by(m, event.into()) && !m.test(flag) {
        if m.decide(comes, flag.mask()) != 0 {
            adc::trigger_now(m);
            m.put(flag, true);
        }
    } else {
        let flags = m.get(flag.cell) | comes;
        m.set(flag.cell, flags);
    }
}

/// Makes a change that may stop the sources of some events. Each that it stops may have set its flag just before.
fn reconfigure<M: Machine, const N: usize>(m: &mut M, events: [Event; N], change: impl FnOnce(&mut M)) {
    let before = events.map(|event| outlook(m, event));
    change(m);
    for (event, before) in events.into_iter().zip(before).filter(|&(_, before)| before != Outlook::Never) {
        let after = outlook(m, event);
        if after < before {
            restart(m, event.into());
        }
        if after == Outlook::Never {
            flag_perhaps(m, event);
        }
    }
}
