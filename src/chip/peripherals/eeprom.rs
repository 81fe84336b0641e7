//! The EEPROM.
//!
//! Invariant: a write changes its byte at once and then keeps EEPE set for a while, which ends. Until then the address
//! and the mode cannot change and nothing can be read, so no program can tell when the byte changed.

use super::notice;
use super::{Outlook, Write, window};
use crate::chip::clock::{Clock, Span};
use crate::chip::registers::*;
use crate::chip::{Dropped, EEPROM_BYTES, Event, Machine, Space, Stop, Unmodelled};
use crate::domain::Value;

const MODE: u8 = EEPM1.mask() | EEPM0.mask();
/// The bits of EECR that a reset leaves while a write is under way.
pub const KEPT_BY_RESET: u8 = EEPE.mask() | MODE;

pub fn outlook<M: Machine>(m: &mut M) -> Outlook {
    Outlook::Sure.when(m.test(EEPE))
}

/// To erase and to write take 1.8 ms each, or 3.4 ms in one go, by the internal RC oscillator.
pub fn write_time<M: Machine>(m: &mut M, clock: &Clock) -> Span {
    let micros = if m.resolve(EECR, MODE) == 0 { 3400 } else { 1800 };
    clock.span(m, micros, [85, 115])
}

/// The cycles for which a write to EECR halts the core.
pub fn halt_cycles(value: u8) -> u64 {
    if value & EERE.mask() != 0 { 4 } else { 2 * u64::from(value & EEPE.mask() != 0) }
}

pub fn occur<M: Machine>(m: &mut M) {
    m.put(EEPE, false);
}

/// The bits of EECR that a reset leaves.
pub fn write_under_way<M: Machine>(m: &mut M) -> M::Byte {
    let kept = if m.test(EEPE) { KEPT_BY_RESET } else { 0 };
    m.get(EECR).masked(kept)
}

fn is_busy<M: Machine>(m: &mut M) -> bool {
    notice(m, Event::EE_READY);
    m.test(EEPE)
}

pub fn look<M: Machine>(m: &mut M, cell: Cell, mask: u8) {
    if cell == EECR && mask & EEPE.mask() != 0 {
        notice(m, Event::EE_READY);
    }
}

pub fn write<M: Machine>(m: &mut M, write: Write<M::Byte>) -> Result<(), Stop> {
    match write.cell() {
        EECR => return write_control(m, write),
        EEARL | EEARH if is_busy(m) => m.drops(Dropped::Busy, 0xFF.into()),
        _ => write.store(m),
    }
    Ok(())
}

fn write_control<M: Machine>(m: &mut M, write: Write<M::Byte>) -> Result<(), Stop> {
    let is_busy = is_busy(m);
    m.set_bits(EECR, if is_busy { EERIE.mask() } else { EERIE.mask() | MODE }, write.value);
    if is_busy {
        m.drops(Dropped::Busy, write.value.masked(EERE.mask()));
    } else {
        let closed = !m.get(EECR).bit(EEMPE.index);
        m.drops(Dropped::Sequence, write.value.bit(EEPE.index) & closed);
    }
    if !is_busy && write.has(m, EEPE) && m.test(EEMPE) {
        program(m)?;
    } else if !is_busy && write.has(m, EERE) {
        let byte = addressed_byte(m);
        m.set(EEDR, byte);
    }
    if write.has(m, EEMPE) && !m.test(EEMPE) {
        window::open(m, EEMPE);
    }
    Ok(())
}

fn addressed_cell<M: Machine>(m: &mut M) -> Cell {
    Cell::eeprom(m.resolve_word(EEARL) % EEPROM_BYTES)
}

fn addressed_byte<M: Machine>(m: &mut M) -> M::Byte {
    m.load_scattered(Space::Eeprom, EEARL).unwrap_or_else(|| {
        let cell = addressed_cell(m);
        m.get(cell)
    })
}

fn program<M: Machine>(m: &mut M) -> Result<(), Stop> {
    notice(m, Event::SPM_READY);
    if super::flash::outlook(m) != Outlook::Never {
        return Err(Unmodelled::SelfProgramming.into());
    }
    let byte = match m.resolve(EECR, MODE) >> EEPM0.index {
        0 => m.get(EEDR),
        1 => 0xFF.into(),
        // Without an erase, bits only go from one to zero.
        2 => addressed_byte(m) & m.get(EEDR),
        _ => return Err(Unmodelled::ReservedMode.into()),
    };
    if !m.store_scattered(Space::Eeprom, EEARL, byte) {
        let cell = addressed_cell(m);
        m.set(cell, byte);
    }
    m.put(EEPE, true);
    Ok(())
}
