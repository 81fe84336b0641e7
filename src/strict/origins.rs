//! The instructions at which pointers come into being, as compilers write them.
//!
//! Invariant: a constant that is only a number may be taken for an address. That is harmless, since a number that
//! moves a pointer makes a new origin with it.

use crate::chip::Instruction::*;
use crate::chip::alu::AluOp;
use crate::chip::registers::{SPH, SPL};
use crate::chip::{Instruction, Operand, Pc, Pointer, Program, SRAM_START};

/// An offset that has been folded into an address may take it so far beyond static data.
const FOLD: u16 = 0xC0;
/// A scheduler may put a few instructions between the two halves of a word.
const BETWEEN_HALVES: usize = 3;
/// The low register of the frame pointer.
pub const FRAME_POINTER: u8 = 28;

#[derive(Clone, Copy)]
pub enum Making {
    /// The low half of an address is loaded or added.
    Address(u16),
    /// It is loaded negated, to be subtracted.
    Negated(u16),
    /// It is subtracted, as for the distance between two pointers.
    Distance(u16),
    /// SP becomes the frame pointer, after so many bytes have been reserved.
    Frame(u16),
}

pub fn is_near_static_data(program: &Program, word: u16) -> bool {
    (SRAM_START - FOLD..program.stack_limit + FOLD).contains(&word)
}

fn following(program: &Program, pc: Pc) -> impl Iterator<Item = Instruction> {
    std::iter::successors(Some(program.after(pc)), |&pc| Some(program.after(pc))).map(|pc| program.at(pc))
}

/// The bytes that an instruction would reserve if it stood before the making of a frame.
fn padding(program: &Program, pc: Pc) -> Option<u16> {
    match program.at(pc) {
        Push { rr: 0 | 1 } => Some(1),
        Call { target, long: false } if target == pc.offset(1) => Some(2),
        _ => None,
    }
}

pub fn reserves(program: &Program, pc: Pc) -> bool {
    let after_padding = (0..8).map(|words| pc.offset(words)).find(|&pc| padding(program, pc).is_none());
    padding(program, pc) == Some(2)
        || after_padding.is_some_and(|next| next != pc && program.at(next) == In { rd: FRAME_POINTER, port: SPL })
}

/// Whether it loads by the frame pointer, in a row of such loads after which the frame is given up.
pub fn restores(program: &Program, pc: Pc) -> bool {
    let is_load = |instruction: &Instruction| matches!(instruction, Ld { pointer: Pointer::Y, .. });
    let mut rest = following(program, pc).take(32).skip_while(is_load);
    is_load(&program.at(pc))
        && matches!(rest.next(), Some(Alu { op: AluOp::Add, rd: FRAME_POINTER, .. }))
        && rest.take(5).any(|next| matches!(next, Out { port: SPL | SPH, .. }))
}

pub fn making(program: &Program, pc: Pc) -> Option<Making> {
    let near = || following(program, pc).take(BETWEEN_HALVES).chain([program.at(pc.offset(-1))]);
    let address = |bytes| Some(u16::from_le_bytes(bytes)).filter(|&word| is_near_static_data(program, word));
    let negated = |bytes| address(u16::from_le_bytes(bytes).wrapping_neg().to_le_bytes());
    match program.at(pc) {
        In { rd: FRAME_POINTER, port: SPL } => {
            Some(Making::Frame((1..8).map_while(|words| padding(program, pc.offset(-words))).sum()))
        }
        Alu { op: AluOp::Sub, rd, operand: Operand::Constant(low) } => {
            let high = near().take(BETWEEN_HALVES).find_map(|next| match next {
                Alu { op: AluOp::Sbc, rd: own, operand: Operand::Constant(high) } if own == rd + 1 => Some(high),
                _ => None,
            })?;
            negated([low, high]).map(Making::Address).or(address([low, high]).map(Making::Distance))
        }
        Ldi { rd, k: low } => {
            let mut next = following(program, pc);
            // The lower registers take no constants, so both halves go through a scratch register.
            let by_way = match (next.next()?, next.next()?) {
                (Mov { rd: to, rr }, Ldi { k, .. }) if rr == rd && to % 2 == 0 => Some((AluOp::Add, k)),
                (Alu { op, operand, .. }, Ldi { k, .. }) if operand == Operand::Register(rd) => Some((op, k)),
                _ => None,
            };
            let paired = near().find_map(|other| match other {
                Ldi { rd: own, k } if own == rd + 1 && rd % 2 == 0 => Some((AluOp::Add, k)),
                _ => None,
            });
            match by_way.or(paired)? {
                (AluOp::Sub, high) => negated([low, high]).map(Making::Negated),
                (_, high) => address([low, high]).map(Making::Address),
            }
        }
        _ => None,
    }
}
