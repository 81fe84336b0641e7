//! How code that is not optimised works out the address of a local: from the frame pointer, in one straight run.
//!
//! Invariant: an address counts as used at an offset only if every constant that has been added to it is known.

use super::origins::FRAME_POINTER;
use crate::chip::Instruction::*;
use crate::chip::alu::AluOp;
use crate::chip::{Operand, Pc, PointerMode, Program};
use crate::code::liveness::touches;

/// The registers from here on are not kept across a call.
const FIRST_SCRATCH: u8 = 18;
/// A constant that is added from a register has been loaded no longer before.
const LOOK_BACK: usize = 4;

pub struct Formation {
    pub pc: Pc,
    /// The offsets from the frame pointer that it may be the address of.
    pub passed: Vec<u16>,
    /// That at which it is first followed, stored or handed on, without any index, and the same with a displacement.
    pub used: Option<[u16; 2]>,
    pub is_indexed: bool,
}

/// A pair of registers with the frame pointer and a constant in it.
#[derive(Clone, Copy)]
struct Holder {
    low: u8,
    offset: u16,
}

/// The word that has been loaded into a pair of registers just before the end of some code.
fn loaded_into(program: &Program, before: &[Pc], low: u8) -> Option<u16> {
    let byte = |register: u8| {
        let mut recent = before.iter().rev().take(LOOK_BACK).map(|&pc| program.at(pc));
        let last = recent.find(|&instruction| touches(instruction).writes >> register & 1 == 1)?;
        if let Ldi { k, .. } = last { Some(k) } else { None }
    };
    Some(u16::from_le_bytes([byte(low)?, byte(low + 1)?]))
}

/// Follows the address that the instruction at a position starts. `None` if it is kept for later.
fn follow(program: &Program, code: &[Pc], start: usize, first: Holder, is_indexed: bool) -> Option<Formation> {
    let mut formation = Formation { pc: code[start], passed: vec![first.offset], used: None, is_indexed };
    // The one that has changed last comes last.
    let (mut holders, mut is_open) = (vec![first], true);
    for (position, &pc) in code.iter().enumerate().skip(start + 1) {
        let (instruction, held) =
            (program.at(pc), |low: u8| holders.iter().find(|own| own.low == low).map(|own| own.offset));
        let (mut changed, mut used) = (None, None);
        match (instruction, program.at(program.after(pc))) {
            (Movw { rd, rr }, _) => changed = held(rr).map(|offset| (rd, offset)),
            (Adiw { rd, k }, _) => changed = held(rd).map(|offset| (rd, offset.wrapping_add(k.into()))),
            (Sbiw { rd, k }, _) => changed = held(rd).map(|offset| (rd, offset.wrapping_sub(k.into()))),
            (
                Alu { op: AluOp::Sub, rd, operand: Operand::Constant(low) },
                Alu { op: AluOp::Sbc, operand: Operand::Constant(high), .. },
            ) => changed = held(rd).map(|offset| (rd, offset.wrapping_sub(u16::from_le_bytes([low, high])))),
            (Alu { op: AluOp::Add, rd, operand: Operand::Register(rr) }, _) => {
                if let Some((offset, other)) =
                    held(rd).map(|offset| (offset, rr)).or(held(rr).map(|offset| (offset, rd)))
                {
                    let constant = loaded_into(program, &code[..position], other & !1);
                    formation.is_indexed |= constant.is_none();
                    // gcc adds an index to the lowest address of the frame, and the array's own offset afterwards.
                    formation.passed.retain(|_| constant.is_some());
                    changed = Some((rd, offset.wrapping_add(constant.unwrap_or(0))));
                }
            }
            (St { rr, .. } | Sts { rr, .. } | Push { rr }, _) if held(rr).is_some() => {
                used = held(rr).map(|offset| [offset; 2])
            }
            (Ld { pointer, mode, .. } | St { pointer, mode, .. }, _) => {
                let displacement = if let PointerMode::Displaced(displacement) = mode { displacement } else { 0 };
                used = held(pointer.low().0 as u8).map(|offset| [offset, offset.wrapping_add(displacement.into())]);
            }
            _ if instruction.is_call() => used = holders.last().map(|last| [last.offset; 2]),
            _ => {}
        }
        // What steps back from an element says nothing of where the array is.
        is_open &=
            changed.is_none_or(|(_, offset)| holders.last().is_some_and(|last| offset as i16 >= last.offset as i16));
        formation.used = formation.used.or(used.filter(|_| is_open));
        is_open &= used.is_none();
        if instruction.is_call() || !program.successors(pc).eq([program.after(pc)]) {
            break;
        }
        holders.retain(|own| touches(instruction).writes >> own.low & 1 == 0);
        holders.extend(changed.map(|(low, offset)| Holder { low, offset }));
        formation.passed.extend(changed.filter(|_| !formation.is_indexed).map(|(_, offset)| offset));
        formation.passed.extend(used.into_iter().flatten());
    }
    formation.passed.extend(holders.last().filter(|_| is_open).map(|last| last.offset));
    holders.iter().all(|own| own.low >= FIRST_SCRATCH).then_some(formation)
}

/// Those of a function, unless it keeps an address across a call or a branch.
pub fn formations(program: &Program, code: &[Pc]) -> Option<Vec<Formation>> {
    let started = code.iter().enumerate().filter_map(|(position, &pc)| match program.at(pc) {
        Movw { rd, rr: FRAME_POINTER } => Some(follow(program, code, position, Holder { low: rd, offset: 0 }, false)),
        Alu { op: AluOp::Add, rd, operand: Operand::Register(FRAME_POINTER) } => {
            let constant = loaded_into(program, &code[..position], rd & !1);
            Some(follow(program, code, position, Holder { low: rd, offset: constant.unwrap_or(0) }, constant.is_none()))
        }
        Mov { rr: FRAME_POINTER, .. } => Some(None),
        _ => None,
    });
    started.collect()
}
