//! What each instruction does.
//!
//! Invariant: an instruction that stops the core leaves PC on itself.

use super::Instruction::*;
use super::alu::{AluOp, Multiplication};
use super::hidden::SHIELDED;
use super::instruction::io_bit;
use super::peripherals::{flash, power, watchdog};
use super::registers::{C, I, SREG, T, Z};
use super::{Cell, Check, Machine, Operand, Pc, Pointer, PointerMode, Program, Space, Stop, Unmodelled, bus, stack};
use crate::domain::Value;

/// Executes the instruction at `pc`, which is the machine's, and returns the address of the next.
#[inline(always)]
pub fn execute<M: Machine>(m: &mut M, program: &Program, pc: Pc) -> Result<Pc, Stop> {
    let r = Cell::r;
    let next = pc.offset(1);
    let skip_if = |skips: bool| Ok(if skips { program.after(next) } else { next });
    match *program.fetch(pc) {
        Nop | Break => {}
        Alu { op, rd, operand } => m.compute(op, r(rd), operand),
        Adiw { rd, k } => compute_word(m, [AluOp::AdiwLow, AluOp::AdiwHigh], rd, k),
        Sbiw { rd, k } => compute_word(m, [AluOp::SbiwLow, AluOp::SbiwHigh], rd, k),
        Multiply { kind, rd, rr } => multiply(m, kind, rd, rr),
        Ldi { rd, k } => m.set(r(rd), k.into()),
        Mov { rd, rr } => copy(m, rd, rr),
        Movw { rd, rr } => [0, 1].into_iter().for_each(|half| copy(m, rd + half, rr + half)),
        Lds { rd, address } => return load(m, program, rd, Cell(address)).map(|()| next.offset(1)),
        Sts { rr, address } => return store(m, program, Cell(address), rr).map(|()| next.offset(1)),
        In { rd, port } => load(m, program, rd, port)?,
        Out { rr, port } => store(m, program, port, rr)?,
        Ld { rd, pointer, mode } => load_indirect(m, program, rd, pointer, mode)?,
        St { rr, pointer, mode } => store_indirect(m, program, rr, pointer, mode)?,
        Lpm { rd, increment } => load_program_memory(m, program, rd, increment),
        Push { rr } => stack::push_register(m, program, r(rr))?,
        Pop { rd } => stack::pop_register(m, program, r(rd))?,
        WriteIoBit { port, index, on } => bus::write_bit(m, program, io_bit(port, index), on)?,
        WriteFlag { index, on: true } if index == I.index => enable_interrupts(m),
        WriteFlag { index, on } => m.put(SREG.bit(index), on),
        Bst { rr, index } => copy_bit(m, (SREG, T.index), (r(rr), index)),
        Bld { rd, index } => copy_bit(m, (r(rd), index), (SREG, T.index)),
        Branch { flag, on, target } => return Ok(if m.test(SREG.bit(flag)) == on { target } else { next }),
        Cpse { rd, rr } => return skip_if(rd == rr || m.are_equal(r(rd), r(rr))),
        SkipOnBit { rr, index, on } => return skip_if(m.test(r(rr).bit(index)) == on),
        SkipOnIoBit { port, index, on } => return skip_if(bus::test_bit(m, program, io_bit(port, index)) == on),
        Jump { target, .. } => return Ok(target),
        Ijmp => return Ok(Pc::new(m.resolve_word(Pointer::Z.low()))),
        Call { target, long } => return stack::push_address(m, program, next.offset(long.into())).map(|()| target),
        Icall => return stack::push_address(m, program, next).map(|()| Pc::new(m.resolve_word(Pointer::Z.low()))),
        Ret => return stack::pop_address(m, program),
        Reti => return return_from_interrupt(m, program),
        Sleep => power::sleep(m)?,
        Wdr => watchdog::feed(m),
        Spm => flash::store(m, program, pc)?,
        ForeignStart => return Err(Unmodelled::Fuses.into()),
        Illegal => return Err(Check::IllegalInstruction.into()),
        Erased => return Err(Check::WildJump.into()),
    }
    Ok(next)
}

#[inline(always)]
fn compute_word<M: Machine>(m: &mut M, [low, high]: [AluOp; 2], rd: u8, k: u8) {
    m.compute(low, Cell::r(rd), Operand::Constant(k));
    m.compute(high, Cell::r(rd + 1), Operand::Constant(0));
}

#[inline(always)]
fn multiply<M: Machine>(m: &mut M, kind: Multiplication, rd: u8, rr: u8) {
    let ([low, high], flags) = kind.evaluate(m.get(Cell::r(rd)), m.get(Cell::r(rr)));
    m.set(Cell::r(0), low);
    m.set(Cell::r(1), high);
    m.set_bits(SREG, Z.mask() | C.mask(), flags);
}

#[inline(always)]
fn copy<M: Machine>(m: &mut M, rd: u8, rr: u8) {
    let value = m.get(Cell::r(rr));
    m.set(Cell::r(rd), value);
}

#[inline(always)]
fn copy_bit<M: Machine>(m: &mut M, (to, to_index): (Cell, u8), (from, from_index): (Cell, u8)) {
    let bit = m.get(from).bit(from_index);
    m.set_bits(to, 1 << to_index, bit << to_index);
}

#[inline(always)]
fn load<M: Machine>(m: &mut M, program: &Program, rd: u8, address: Cell) -> Result<(), Stop> {
    let value = bus::read(m, program, address)?;
    m.set(Cell::r(rd), value);
    Ok(())
}

#[inline(always)]
fn store<M: Machine>(m: &mut M, program: &Program, address: Cell, rr: u8) -> Result<(), Stop> {
    let value = m.get(Cell::r(rr));
    bus::write(m, program, address, value)
}

#[inline(always)]
fn load_indirect<M: Machine>(
    m: &mut M,
    program: &Program,
    rd: u8,
    pointer: Pointer,
    mode: PointerMode,
) -> Result<(), Stop> {
    through_pointer(m, pointer, mode, |m, displacement| {
        match m.load_scattered(Space::Data(displacement), pointer.low()) {
            Some(value) => m.set(Cell::r(rd), value),
            None => {
                let address = m.resolve_word(pointer.low()).wrapping_add(displacement.into());
                load(m, program, rd, Cell(address))?;
            }
        }
        Ok(())
    })
}

#[inline(always)]
fn store_indirect<M: Machine>(
    m: &mut M,
    program: &Program,
    rr: u8,
    pointer: Pointer,
    mode: PointerMode,
) -> Result<(), Stop> {
    through_pointer(m, pointer, mode, |m, displacement| {
        let value = m.get(Cell::r(rr));
        if m.store_scattered(Space::Data(displacement), pointer.low(), value) {
            return Ok(());
        }
        let address = m.resolve_word(pointer.low()).wrapping_add(displacement.into());
        bus::write(m, program, Cell(address), value)
    })
}

/// Makes an access, which is given the displacement, and moves the pointer before or after it.
#[inline(always)]
fn through_pointer<M: Machine>(
    m: &mut M,
    pointer: Pointer,
    mode: PointerMode,
    access: impl FnOnce(&mut M, u8) -> Result<(), Stop>,
) -> Result<(), Stop> {
    if mode == PointerMode::PreDecrement {
        m.move_pointer(pointer.low(), -1);
    }
    access(m, if let PointerMode::Displaced(displacement) = mode { displacement } else { 0 })?;
    if mode == PointerMode::PostIncrement {
        m.move_pointer(pointer.low(), 1);
    }
    Ok(())
}

/// Moves a pointer one byte up or down.
#[inline(always)]
pub fn move_pointer<M: Machine>(m: &mut M, low: Cell, by: i16) {
    let [by_low, by_high] = by.to_le_bytes();
    m.single_out(low, if by > 0 { 0xFF } else { 0 });
    let (new_low, carries) = m.get(low).add(by_low.into(), 0.into());
    let (new_high, _) = m.get(low.next()).add(by_high.into(), carries >> 7);
    m.set(low, new_low);
    m.set(low.next(), new_high);
}

#[inline(always)]
fn load_program_memory<M: Machine>(m: &mut M, program: &Program, rd: u8, increment: bool) {
    let z = Pointer::Z.low();
    let value = flash::load(m, program).or_else(|| m.load_scattered(Space::Flash, z));
    let value = value.unwrap_or_else(|| program.byte(m.resolve_word(z)).into());
    m.set(Cell::r(rd), value);
    if increment {
        m.move_pointer(z, 1);
    }
}

/// SEI holds interrupts off for one instruction only if they were disabled.
fn enable_interrupts<M: Machine>(m: &mut M) {
    if !m.test(I) {
        m.put(I, true);
        m.put(SHIELDED, true);
    }
}

#[inline(always)]
fn return_from_interrupt<M: Machine>(m: &mut M, program: &Program) -> Result<Pc, Stop> {
    let target = stack::pop_address(m, program)?;
    m.put(I, true);
    m.put(SHIELDED, true);
    Ok(target)
}
