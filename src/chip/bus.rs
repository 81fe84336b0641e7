//! The data bus: sends each load and store to memory, to the core, or to the peripheral that owns the address.
//!
//! Invariant: reserved addresses and bits never reach the state.

use super::hidden::SHIELDED;
use super::peripherals::{self, Write};
use super::registers::{I, MCUSR, SPH, SPL, SREG, WDTCSR};
use super::{Bit, Cell, Check, Machine, Program, RAMEND, Stop, stack};
use crate::domain::Value;

#[inline(always)]
pub fn read<M: Machine>(m: &mut M, program: &Program, address: Cell) -> Result<M::Byte, Stop> {
    match address {
        _ if address.is_sram() || address.is_general_purpose() => Ok(m.get(address)),
        SREG | SPL | SPH => Ok(m.get(address)),
        Cell(..=RAMEND) => {
            before_access(m, program, address);
            Ok(peripherals::read(m, program, address, 0xFF))
        }
        _ => Err(Check::BadAccess.into()),
    }
}

#[inline(always)]
pub fn write<M: Machine>(m: &mut M, program: &Program, address: Cell, value: M::Byte) -> Result<(), Stop> {
    match address {
        _ if address.is_sram() || address.is_general_purpose() => m.set(address, value),
        SREG => write_status_register(m, value),
        Cell(..=RAMEND) => write_io(m, program, address, value)?,
        _ => return Err(Check::BadAccess.into()),
    }
    Ok(())
}

#[inline(always)]
fn write_status_register<M: Machine>(m: &mut M, value: M::Byte) {
    let was_enabled = m.test(I);
    m.set(SREG, value);
    if !was_enabled && m.test(I) {
        m.put(SHIELDED, true);
    }
}

#[inline(always)]
fn before_access<M: Machine>(m: &mut M, program: &Program, address: Cell) {
    if let (MCUSR | WDTCSR, Some(boot)) = (address, program.boot()) {
        boot.settle_causes(m);
    }
}

fn write_io<M: Machine>(m: &mut M, program: &Program, address: Cell, value: M::Byte) -> Result<(), Stop> {
    let register = address.register();
    if program.rules.checks_reserved_bits && register.is_none_or(|r| !m.holds(value.masked(r.reserved).is_zero())) {
        return Err(Check::ReservedBits.into());
    }
    before_access(m, program, address);
    match register {
        None => Ok(()),
        Some(_) if address == SPL || address == SPH => stack::write_half(m, program, address, value),
        Some(register) => peripherals::write(m, program, Write { register, value }),
    }
}

/// The test of SBIS and SBIC, which look at one bit alone.
pub fn test_bit<M: Machine>(m: &mut M, program: &Program, bit: Bit) -> bool {
    let value = peripherals::read(m, program, bit.cell, bit.mask());
    m.decide(value, bit.mask()) != 0
}

/// SBI and CBI, which leave the other bits alone even where writing a one is an action.
pub fn write_bit<M: Machine>(m: &mut M, program: &Program, bit: Bit, on: bool) -> Result<(), Stop> {
    let others = bit.cell.register().map_or(0.into(), |register| m.get(bit.cell).masked(register.plain()));
    write_io(m, program, bit.cell, others.replacing(bit.mask(), (u8::from(on) << bit.index).into()))
}
