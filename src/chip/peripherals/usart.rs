//! The USART.
//!
//! Invariant: a byte for the transmitter waits in the buffer while UDRE is clear, then in the shifter while
//! `USART_SENDING` is set, and both waits end. The receiver can get any byte, with any error, or none for ever.

use super::notice;
use super::timer::is_at_most;
use super::{Outlook, Write, held, reconfigure, renew};
use crate::chip::clock::Span;
use crate::chip::hidden::{FRAME_HELD, UDR_HELD, USART_SENDING};
use crate::chip::registers::*;
use crate::chip::{Event, EventSet, Machine, Program, Stop, Unmodelled};
use crate::domain::Value;

const ERRORS: u8 = FE0.mask() | DOR0.mask() | UPE0.mask();

pub fn outlook<M: Machine>(m: &mut M, event: Event) -> Outlook {
    if event == Event::USART_RX {
        return Outlook::Possible.when(m.test(RXEN0) && !m.test(RXC0));
    }
    // A byte in the buffer implies `USART_SENDING`, but an engine that merges states may have lost that.
    let is_buffered = !m.test(UDRE0);
    if (event == Event::USART_UDRE && !is_buffered) || !((is_buffered && m.test(TXEN0)) || m.test(USART_SENDING)) {
        return Outlook::Never;
    }
    let is_clocked_from_outside = m.test(UMSEL00) && !m.test(DDD4);
    if is_clocked_from_outside { Outlook::Possible } else { Outlook::Sure }
}

pub fn occur<M: Machine>(m: &mut M, event: Event) {
    if event == Event::USART_TX {
        m.put(UDRE0, true);
        if m.is_revised() && !m.test(TXEN0) {
            // That gives TXD back to its port.
            reconfigure(m, [Event::PCINT2], |m| m.put(USART_SENDING, false));
        } else {
            m.put(USART_SENDING, false);
        }
        m.has_come(Event::USART_UDRE);
    } else if event == Event::USART_UDRE {
        m.put(USART_SENDING, true);
    }
    m.put(event.vector().flag, true);
}

/// Whether the shortest frame takes at least so many cycles.
pub fn has_frames_of<M: Machine>(m: &mut M, cycles: u32) -> bool {
    // Six and a half bits, of eight samples each at double speed.
    const SAMPLES: u32 = 52;
    let (least, divisor) = ((cycles / SAMPLES) as u16, [UBRR0L, UBRR0H].map(|half| m.get(half)));
    !m.test(UMSEL00) && is_at_most(m, least.to_le_bytes().map(M::Byte::from), divisor)
}

/// The cycles of a bit, and the bits of a frame up to its first stop bit. `None` if the clock comes from outside.
fn format<M: Machine>(m: &mut M) -> Option<(u64, u64)> {
    let samples = match m.test(UMSEL00) {
        true => m.test(DDD4).then_some(2)?,
        false => 16 >> u8::from(m.test(U2X0)),
    };
    let size = m.resolve(UCSR0C, UCSZ01.mask() | UCSZ00.mask()) >> UCSZ00.index;
    let data = if m.test(UCSZ02) { 9 } else { 5 + u64::from(size) };
    Some((samples * (u64::from(m.resolve_word(UBRR0L)) + 1), 2 + data + u64::from(m.test(UPM01))))
}

/// A frame that is sent may have to wait for the next edge of the baud clock.
pub fn sent_frame<M: Machine>(m: &mut M) -> Option<Span> {
    let (bit, bits) = format(m)?;
    let frame = bit * (bits + u64::from(m.test(USBS0)));
    Some(Span { most: frame + bit, ..Span::exactly(frame) })
}

/// The receiver looks for the next frame from the middle of the first stop bit.
pub fn received_frame<M: Machine>(m: &mut M) -> Option<Span> {
    format(m).map(|(bit, bits)| Span { least: bit * bits - bit / 2, ..Span::exactly(bit * bits) })
}

pub fn notice_transmitter<M: Machine>(m: &mut M) {
    notice(m, Event::USART_UDRE);
    if m.test(UDRE0) {
        notice(m, Event::USART_TX);
    }
}

/// The error flags that the frame format allows.
fn possible_errors<M: Machine>(m: &mut M) -> u8 {
    let errors = if m.model().hopes.keeps_up { ERRORS & !DOR0.mask() } else { ERRORS };
    if m.test(UPM01) { errors } else { errors & !UPE0.mask() }
}

/// Settles the errors and the ninth bit of the frame that waits. Only an overrun can still come later.
fn look_at_frame<M: Machine>(m: &mut M) {
    // All ones unless the frame has been looked at. To branch on that would double the outcomes of each poll.
    let is_fresh = m.get(FRAME_HELD.cell).bit(FRAME_HELD.index).add(0xFF.into(), 0.into()).0;
    let errors = possible_errors(m);
    let flags = m.get(UCSR0A) | m.input(UCSR0A, errors) & (is_fresh | DOR0.mask().into());
    m.set(UCSR0A, flags);
    if m.test(UCSZ02) && !m.test(FRAME_HELD) {
        let ninth = m.input(UCSR0B, RXB80.mask());
        m.set_bits(UCSR0B, RXB80.mask(), ninth);
    }
    m.put(FRAME_HELD, true);
}

fn drop_frame<M: Machine>(m: &mut M) {
    m.set_bits(UCSR0A, RXC0.mask() | ERRORS, 0.into());
    m.put(FRAME_HELD, false);
}

pub fn look<M: Machine>(m: &mut M) {
    notice_transmitter(m);
    notice(m, Event::USART_RX);
    if m.is_revised() && m.test(RXC0) {
        look_at_frame(m);
    }
}

pub fn read<M: Machine>(m: &mut M, cell: Cell) -> M::Byte {
    match cell {
        UCSR0A => {
            look(m);
            if !m.is_revised() && m.test(RXC0) {
                let errors = possible_errors(m);
                return m.get(UCSR0A) | m.input(UCSR0A, errors);
            }
        }
        UCSR0B if m.test(UCSZ02) && m.is_revised() && m.test(RXC0) => look_at_frame(m),
        // It belongs to no frame that the program knows of.
        UCSR0B if m.test(UCSZ02) => return m.get(UCSR0B).masked(!RXB80.mask()) | m.input(UCSR0B, RXB80.mask()),
        UDR0 => {
            drop_frame(m);
            let bits = 0xFF >> (3 - (m.resolve(UCSR0C, UCSZ01.mask() | UCSZ00.mask()) >> UCSZ00.index));
            // While the receiver is on, another byte may have come since any read.
            return if m.test(RXEN0) || !m.is_revised() { m.input(UDR0, bits) } else { held(m, UDR0, UDR_HELD, bits) };
        }
        _ => {}
    }
    m.get(cell)
}

pub fn write<M: Machine>(m: &mut M, program: &Program, write: Write<M::Byte>) -> Result<(), Stop> {
    match write.cell() {
        UDR0 => {
            // The byte before may have left altogether, which shows only in TXC.
            if !m.test(TXC0) {
                notice(m, Event::USART_TX);
            }
            m.put(UDRE0, false);
            program.rules.texts.hand(m, write.value);
            m.progress(EventSet::of(&[Event::USART_UDRE, Event::USART_TX]));
        }
        UCSR0A if write.has(m, TXC0) => {
            notice(m, Event::USART_TX);
            write.store(m);
            write.clear_flag(m, Event::USART_TX);
        }
        UBRR0L => {
            // It reloads the counter that times the bits.
            write.store(m);
            m.progress(EventSet::of(&[Event::USART_UDRE, Event::USART_TX]));
        }
        _ => write.store(m),
    }
    if write.cell() == UCSR0B {
        if m.test(RXEN0) { renew(m, UDR0, UDR_HELD) } else { drop_frame(m) }
    }
    if matches!(write.cell(), UDR0 | UCSR0B) && m.test(TXEN0) && !m.test(UDRE0) {
        m.put(USART_SENDING, true);
    }
    if matches!(write.cell(), UCSR0B | UCSR0C) && m.test(UMSEL01) && (m.test(TXEN0) || m.test(RXEN0)) {
        return Err(Unmodelled::UsartAsSpi.into());
    }
    Ok(())
}
