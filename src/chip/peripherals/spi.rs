//! The SPI.
//!
//! Invariant: a master's transfer ends, and a slave's can end at any time. A master whose SS pin is an input can be
//! made a slave at any time.

use super::notice;
use super::{Outlook, Write, held, renew};
use crate::chip::clock::Span;
use crate::chip::hidden::{SPDR_HELD, SPI_BUSY, SPI_STATUS_SEEN};
use crate::chip::registers::*;
use crate::chip::{Event, Machine};

pub fn outlook<M: Machine>(m: &mut M) -> Outlook {
    if m.test(SPI_BUSY) {
        return Outlook::Sure;
    }
    Outlook::Possible.when(m.test(SPE) && if m.test(MSTR) { !m.test(DDB2) } else { !m.test(SPIF) })
}

/// A master's byte.
pub fn transfer<M: Machine>(m: &mut M) -> Span {
    let bit = [4, 16, 64, 128][usize::from(m.resolve(SPCR, 0x03))] >> u8::from(m.test(SPI2X));
    Span { least: 8 * bit, usual: 8 * bit + 1, most: 9 * bit + 2 }
}

pub fn occur<M: Machine>(m: &mut M) {
    if m.test(MSTR) && !m.test(DDB2) && (!m.test(SPI_BUSY) || m.happens(Event::SPI_MODE_FAULT)) {
        m.put(MSTR, false);
    }
    m.put(SPI_BUSY, false);
    m.put(SPIF, true);
    renew(m, SPDR, SPDR_HELD);
}

/// A slave takes further bytes while SPIF is set, which shows nowhere but in SPDR.
pub fn allow_overwrite<M: Machine>(m: &mut M) {
    if !m.is_revised() || (m.test(SPE) && !m.test(MSTR) && m.test(SPIF)) {
        renew(m, SPDR, SPDR_HELD);
    }
}

fn access_data<M: Machine>(m: &mut M) {
    if m.test(SPI_STATUS_SEEN) {
        m.put(SPI_STATUS_SEEN, false);
        m.set_bits(SPSR, SPIF.mask() | WCOL.mask(), 0.into());
    }
}

pub fn read<M: Machine>(m: &mut M, cell: Cell) -> M::Byte {
    notice(m, Event::SPI_STC);
    if cell == SPDR {
        allow_overwrite(m);
        access_data(m);
        return held(m, SPDR, SPDR_HELD, 0xFF);
    }
    if cell == SPSR && (m.test(SPIF) || m.test(WCOL)) {
        m.put(SPI_STATUS_SEEN, true);
    }
    m.get(cell)
}

pub fn write<M: Machine>(m: &mut M, write: Write<M::Byte>) {
    notice(m, Event::SPI_STC);
    allow_overwrite(m);
    if write.cell() != SPDR {
        write.store(m);
        if m.test(SPI_BUSY) && !(m.test(SPE) && m.test(MSTR)) {
            m.put(SPI_BUSY, false);
            m.progress(Event::SPI_STC.into());
        }
        return;
    }
    access_data(m);
    if !m.test(SPE) {
        return;
    }
    if !m.test(MSTR) {
        // The master outside may be in the middle of a transfer.
        let status = m.get(SPSR) | m.input(SPSR, WCOL.mask());
        m.set(SPSR, status);
    } else if m.test(SPI_BUSY) {
        m.put(WCOL, true);
    } else {
        m.put(SPI_BUSY, true);
    }
}
