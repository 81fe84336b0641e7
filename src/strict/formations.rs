//! How code that is not optimised works out the address of a local: from the frame pointer, in one straight run, and
//! for one use.
//!
//! Invariant: a function that does anything else with such an address has no formations.

use super::origins::FRAME_POINTER;
use crate::chip::Instruction::*;
use crate::chip::alu::AluOp;
use crate::chip::{Operand, Pc, PointerMode, Program};
use crate::code::liveness::{Live, Liveness, touches};

/// The registers from here on are not kept across a call.
const FIRST_SCRATCH: u8 = 18;
/// A constant that is added from a register has been loaded no longer before.
const LOOK_BACK: usize = 4;

pub struct Formation {
    pub pc: Pc,
    /// The offsets from the frame pointer, without any index, at which it is used: as it is, and with displacements.
    pub uses: Vec<u16>,
    pub is_indexed: bool,
    /// It says nothing of where its array is: it steps back, as from an element, or has a part of its index folded in.
    pub is_displaced: bool,
}

/// A pair of registers with the frame pointer and a constant in it.
#[derive(Clone, Copy)]
struct Holder {
    low: u8,
    offset: u16,
}

pub struct Function<'f> {
    pub program: &'f Program,
    pub liveness: &'f Liveness,
    pub code: &'f [Pc],
}

impl Function<'_> {
    pub fn formations(&self) -> Option<Vec<Formation>> {
        let started = self.code.iter().enumerate().filter_map(|(position, &pc)| match self.program.at(pc) {
            Movw { rd, rr: FRAME_POINTER } => Some(self.follow(position, Holder { low: rd, offset: 0 }, false)),
            Alu { op: AluOp::Add, rd, operand: Operand::Register(FRAME_POINTER) } => {
                let constant = self.constant_in(rd, position);
                Some(self.follow(position, Holder { low: rd, offset: constant.unwrap_or(0) }, constant.is_none()))
            }
            Mov { rr: FRAME_POINTER, .. } => Some(None),
            _ => None,
        });
        started.collect()
    }

    /// The word that has been loaded into a pair of registers just before a position.
    fn constant_in(&self, low: u8, position: usize) -> Option<u16> {
        let byte = |register: u8| {
            let mut recent = self.code[..position].iter().rev().take(LOOK_BACK).map(|&pc| self.program.at(pc));
            let last = recent.find(|&instruction| touches(instruction).writes >> register & 1 == 1)?;
            if let Ldi { k, .. } = last { Some(k) } else { None }
        };
        Some(u16::from_le_bytes([byte(low & !1)?, byte(low | 1)?]))
    }

    /// If the instruction at a position adds to a pair that is held: the pair with the sum, that which is held, and the
    /// amount unless it is an index.
    fn addition(&self, position: usize, is_held: impl Fn(u8) -> bool) -> Option<(u8, u8, Option<u16>)> {
        let pc = self.code[position];
        let addition = match (self.program.at(pc), self.program.at(self.program.after(pc))) {
            (Adiw { rd, k }, _) => (rd, rd, Some(k.into())),
            (Sbiw { rd, k }, _) => (rd, rd, Some(u16::from(k).wrapping_neg())),
            (
                Alu { op: AluOp::Sub, rd, operand: Operand::Constant(low) },
                Alu { op: AluOp::Sbc, operand: Operand::Constant(high), .. },
            ) => (rd, rd, Some(u16::from_le_bytes([low, high]).wrapping_neg())),
            (Alu { op: AluOp::Add, rd, operand: Operand::Register(rr) }, _) => {
                let (held, other) = if is_held(rd) { (rd, rr) } else { (rr, rd) };
                (rd, held, self.constant_in(other, position))
            }
            _ => return None,
        };
        is_held(addition.1).then_some(addition)
    }

    /// Follows the address that the instruction at a position starts.
    fn follow(&self, start: usize, first: Holder, is_indexed: bool) -> Option<Formation> {
        let mut formation = Formation { pc: self.code[start], uses: Vec::new(), is_indexed, is_displaced: false };
        // The one that has changed last comes last.
        let mut holders = vec![first];
        let mut resumes_at = self.code[start];
        for (position, &pc) in self.code.iter().enumerate().skip(start + 1) {
            if pc < resumes_at {
                continue;
            }
            let held = |low: u8| holders.iter().find(|own| own.low == low).map(|own| own.offset);
            let (instruction, mut made) = (self.program.at(pc), None);
            match (instruction, self.addition(position, |low| held(low).is_some())) {
                (_, Some(_)) if !formation.uses.is_empty() => return None,
                (_, Some((low, from, amount))) => {
                    let is_second = !formation.is_indexed && held(from) != Some(0);
                    formation.is_displaced |= amount.is_some_and(|amount| is_second || amount.cast_signed() < 0);
                    formation.is_indexed |= amount.is_none();
                    made = held(from).map(|offset| Holder { low, offset: offset.wrapping_add(amount.unwrap_or(0)) });
                }
                (Movw { rd, rr }, _) => made = held(rr).map(|offset| Holder { low: rd, offset }),
                (St { rr, .. } | Sts { rr, .. } | Push { rr }, _) if held(rr).is_some() => {
                    formation.uses.extend(held(rr))
                }
                (Ld { pointer, mode, .. } | St { pointer, mode, .. }, _) => {
                    let displacement =
                        if let PointerMode::Displaced(displacement) = mode { displacement.into() } else { 0 };
                    let offset = held(pointer.low().0 as u8);
                    formation
                        .uses
                        .extend(offset.into_iter().flat_map(|offset| [offset, offset.wrapping_add(displacement)]));
                }
                // The first arm of `?:` goes on after the second.
                (Jump { target, .. }, _) if target > pc && formation.uses.is_empty() => {
                    resumes_at = target;
                    continue;
                }
                _ if instruction.is_call() => {
                    formation.uses.extend(holders.last().filter(|_| formation.uses.is_empty()).map(|last| last.offset));
                    return holders.iter().all(|own| own.low >= FIRST_SCRATCH).then_some(formation);
                }
                _ => {}
            }
            holders.retain(|own| touches(instruction).writes >> own.low & 1 == 0);
            holders.extend(made);
            if holders.is_empty() || !self.program.successors(pc).eq([self.program.after(pc)]) {
                // It may go round the loop of a block move that it is the pointer of.
                let mut onward = self.program.successors(pc).filter(|&next| next > pc || next < formation.pc);
                let is_dead = |next| {
                    let dead = self.liveness.within(next, Live::default()).dead_registers();
                    holders.iter().all(|own| dead >> own.low & 1 == 1)
                };
                return onward.all(is_dead).then_some(formation);
            }
        }
        None
    }
}
