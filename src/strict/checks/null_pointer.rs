//! `null-pointer`: a load, a store or a call goes through a pointer that is zero, or zero and a small offset.
//!
//! Invariant: an offset from zero that lands on a real register may be meant, so it gives neither a finding nor a proof.

use crate::chip::alu::AluOp;
use crate::chip::{Cell, Instruction, Operand, Pointer};
use crate::spec::Strict;
use crate::strict::shadow::{Sentinel, Shared};
use crate::strict::step::{Log, Step};

#[derive(Clone, Copy, Default, PartialEq)]
pub struct NullPointer {
    /// A bit for the low register of each word that may be a constant added to zero.
    offsets: u32,
    /// And for each pointer that has been loaded with a register's own address, as hand-written code may do.
    meant: u32,
}

impl NullPointer {
    fn has_offset(&self, low: u8) -> bool {
        self.offsets >> low & 1 == 1
    }

    fn follow(&mut self, step: &Step) {
        use Instruction::*;
        self.meant &= !step.atlas.site(step.pc).touches.writes;
        if let Ldi { rd: rd @ (26 | 30), k: 16..32 } = step.instruction {
            self.meant |= 1 << rd;
        }
        let (low, is_offset) = match step.instruction {
            Adiw { rd, .. } | Alu { op: AluOp::Sub, rd: rd @ ..31, operand: Operand::Constant(_) } if rd % 2 == 0 => {
                (rd, self.has_offset(rd) || step.may_be_zero(Cell::r(rd), 2))
            }
            Movw { rd, rr } => (rd, self.has_offset(rr)),
            Ld { rd, .. } => (rd, false),
            St { .. } | Sbiw { .. } => return,
            _ => return self.offsets &= !step.atlas.site(step.pc).touches.writes,
        };
        self.offsets = self.offsets & !(1 << low) | u32::from(is_offset) << low;
    }
}

impl Sentinel for NullPointer {
    #[inline]
    fn watch(&mut self, step: &Step, _: &Shared, log: &mut Log) {
        if matches!(step.instruction, Instruction::Icall | Instruction::Ijmp) && step.may_be_zero(Pointer::Z.low(), 2) {
            let text = || "a function is called through a null pointer, which starts the program again".to_owned();
            log.raise(Strict::NullPointer, step, text);
        }
        if step.pointer().is_none_or(|pointer| self.meant >> pointer.0 & 1 == 0) && !step.instruction.uses_stack() {
            // An optimiser that knows the pointer to be null writes the address out.
            let has_offset = step.pointer().is_some_and(|pointer| self.has_offset(pointer.0 as u8));
            let may_be_null = || step.pointer().is_some_and(|pointer| step.may_be_zero(pointer, 2));
            for &cell in step.addresses.iter().filter(|cell| !cell.is_sram()) {
                let is_null = cell.is_general_purpose() || (cell.0 < 64 && may_be_null());
                if is_null || (has_offset && cell.register().is_none()) {
                    let (verb, name) = (step.verb(), step.atlas.name(cell));
                    let text = || format!("it {verb} byte {} behind a null pointer, which is {name}", cell.0);
                    log.raise(Strict::NullPointer, step, text);
                    break;
                } else if has_offset {
                    log.doubt(Strict::NullPointer, step);
                }
            }
        }
        self.follow(step);
    }

    fn join(&mut self, other: &Self) -> bool {
        let joined = Self { offsets: self.offsets | other.offsets, meant: self.meant & other.meant };
        std::mem::replace(self, joined) != joined
    }
}
