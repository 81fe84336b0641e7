//! Ports B, C and D.
//!
//! Invariant: a pin reads back its PORT bit only if it is an output that no peripheral has taken and the synchroniser
//! has caught up. Every other pin can read as anything, pull-up or not.

use super::{Write, external, readings};
use crate::chip::hidden::{PINS_SETTLING, UNSETTLED};
use crate::chip::instruction::io_bit;
use crate::chip::registers::*;
use crate::chip::{Event, Instruction, Machine, Program};
use crate::domain::Value;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Port {
    B,
    C,
    D,
}

impl Port {
    fn of(cell: Cell) -> Self {
        [Self::B, Self::C, Self::D][usize::from(cell.0 - PINB.0) / 3]
    }

    pub fn pin(self) -> Cell {
        [PINB, PINC, PIND][self as usize]
    }

    fn direction(self) -> Cell {
        self.pin().next()
    }

    pub fn latch(self) -> Cell {
        self.direction().next()
    }

    /// The pins whose level is their PORT bit.
    pub fn driven<M: Machine>(self, m: &mut M) -> M::Byte {
        m.get(self.direction()) & !self.taken(m)
    }

    /// The pins that a peripheral drives, makes an input, or cuts off from PINx.
    fn taken<M: Machine>(self, m: &mut M) -> M::Byte {
        let lent = self.lent(m);
        match self {
            Self::B => lent,
            // PC6 is the reset pin unless a fuse says otherwise.
            Self::C => lent | m.get(DIDR0) | 0x40.into(),
            Self::D => lent | m.get(DIDR1) << 6,
        }
    }

    /// The pins that the chip drives, or would if a peripheral did not make them inputs.
    fn outputs<M: Machine>(self, m: &mut M) -> M::Byte {
        // The crystal's, the TWI's and TXD take no notice of DDRx.
        m.get(self.direction()) | self.lent(m).masked([0xC0, 0x30, 0x02][self as usize])
    }

    /// The pins for which PINx gives what the outside world puts on them.
    pub fn left_to_the_outside<M: Machine>(self, m: &mut M) -> M::Byte {
        !(self.outputs(m) | self.muted(m))
    }

    /// The pins that a peripheral drives or makes an input.
    fn lent<M: Machine>(self, m: &mut M) -> M::Byte {
        let mut pins = M::Byte::from(0);
        let mut take = |m: &mut M, bits: &[Bit], taken: &[u8]| {
            let is_on = bits.iter().fold(M::Byte::from(0), |on, bit| on | m.get(bit.cell).bit(bit.index));
            pins = taken.iter().fold(pins, |pins, &pin| pins | is_on << pin);
        };
        match self {
            Self::B => {
                take(m, &[COM1A1, COM1A0], &[1]);
                take(m, &[COM1B1, COM1B0], &[2]);
                take(m, &[COM2A1, COM2A0], &[3]);
                take(m, &[SPE], &[3, 4, 5]);
                take(m, &[AS2], &[6, 7]);
                let is_slave = m.get(SPCR).bit(SPE.index) & m.get(SPCR).bit(MSTR.index).negated();
                pins | is_slave << 2
            }
            Self::C => {
                take(m, &[TWEN], &[4, 5]);
                pins
            }
            Self::D => {
                take(m, &[RXEN0], &[0]);
                take(m, &[TXEN0, crate::chip::hidden::USART_SENDING], &[1]);
                take(m, &[COM2B1, COM2B0], &[3]);
                take(m, &[UMSEL00], &[4]);
                take(m, &[COM0B1, COM0B0], &[5]);
                take(m, &[COM0A1, COM0A0], &[6]);
                pins
            }
        }
    }

    /// The pins whose digital input buffer is off, which read as zero.
    fn muted<M: Machine>(self, m: &mut M) -> M::Byte {
        match self {
            Self::B => 0.into(),
            Self::C => m.get(DIDR0) | 0x80.into(),
            Self::D => m.get(DIDR1) << 6,
        }
    }
}

/// Whether a register has a say in which pins a peripheral takes.
pub fn can_take_pins(cell: Cell) -> bool {
    matches!(cell, TCCR0A | TCCR1A | TCCR2A | ASSR | SPCR | UCSR0B | UCSR0C | TWCR | DIDR0 | DIDR1)
}

/// Whether DDRx and PORTx fail to tell how a pin in `high` or `low` is driven. Only a write can make that so.
pub fn is_probed_pin_overridden<M: Machine>(m: &mut M) -> bool {
    [Port::B, Port::C, Port::D].into_iter().any(|port| {
        let probed = m.model().probed.in_port(port as usize);
        probed != 0 && {
            let overridden = port.lent(m) & port.outputs(m);
            !m.holds(overridden.masked(probed).is_zero())
        }
    })
}

pub fn read<M: Machine>(m: &mut M, program: &Program, cell: Cell, mask: u8) -> M::Byte {
    let port = Port::of(cell);
    let value = if cell == port.pin() { read_pins(m, port, mask) } else { m.get(cell) };
    if !m.is_revised() {
        return value;
    }
    // The three bits of the reset pin, and of a crystal's pins, read as zero.
    let value = match port {
        Port::B if m.test(AS2) => value.masked(if m.test(EXCLK) { 0xBF } else { 0x3F }),
        Port::C if mask & PC6.mask() != 0 => value.masked(!PC6.mask()),
        _ => value,
    };
    if cell == port.pin() { readings::of_pins(m, program, port, mask, value) } else { value }
}

fn read_pins<M: Machine>(m: &mut M, port: Port, mask: u8) -> M::Byte {
    let steady = port.driven(m) & !m.get(UNSETTLED[port as usize]);
    (m.get(port.latch()) & steady | m.input(port.pin(), mask) & !steady) & !port.muted(m)
}

pub fn write<M: Machine>(m: &mut M, program: &Program, write: Write<M::Byte>) {
    let port = Port::of(write.cell());
    let (cell, value) = (write.cell(), write.value.masked(!write.register.reserved));
    let (cell, changed, value) = if cell == port.pin() {
        (port.latch(), value, m.get(port.latch()) ^ value)
    } else {
        (cell, m.get(cell) ^ value, value)
    };
    if cell == DDRB && m.test(SPE) && !m.test(DDB2) {
        // SS may have been pulled low while it was still an input.
        super::notice(m, Event::SPI_STC);
    }
    external::around_pin_change(m, port, cell == port.latch(), |m| m.set(cell, value));
    if may_read_pins(program.at(program.after(m.pc())), port) {
        m.set(UNSETTLED[port as usize], changed);
        m.put(PINS_SETTLING, true);
    }
}

/// Makes a change that may give pins back to their ports, which the next instruction does not see yet.
pub fn around_handover<M: Machine>(m: &mut M, program: &Program, change: impl FnOnce(&mut M)) {
    let next = program.at(program.after(m.pc()));
    let taken = [Port::B, Port::C, Port::D]
        .map(|port| (m.is_revised() && may_read_pins(next, port)).then(|| (port, port.taken(m))));
    change(m);
    for (port, pins) in taken.into_iter().flatten() {
        m.set(UNSETTLED[port as usize], pins);
        m.put(PINS_SETTLING, true);
    }
}

fn may_read_pins(instruction: Instruction, port: Port) -> bool {
    match instruction {
        Instruction::In { port: cell, .. } => cell == port.pin(),
        Instruction::Lds { address, .. } => Cell(address) == port.pin(),
        Instruction::SkipOnIoBit { port: address, index, .. } => io_bit(address, index).cell == port.pin(),
        Instruction::Ld { .. } => true,
        _ => false,
    }
}

pub fn settle<M: Machine>(m: &mut M) {
    UNSETTLED.into_iter().for_each(|cell| m.set(cell, 0.into()));
    m.put(PINS_SETTLING, false);
}
