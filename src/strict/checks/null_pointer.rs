//! `null-pointer`: a load, a store or a call goes through a pointer that is zero, or zero and a small offset.
//!
//! Invariant: an offset from zero that lands on a real register may be meant, so it gives neither a finding nor a proof.

use crate::chip::alu::AluOp;
use crate::chip::{Cell, Instruction, Operand, Pointer};
use crate::domain::ones;
use crate::spec::Strict;
use crate::strict::layer::{Layer, Shade};
use crate::strict::shadow::{Sentinel, Shared};
use crate::strict::step::{Log, Step};

impl Shade for bool {
    fn join(self, other: Self) -> Self {
        self || other
    }
}

#[derive(Clone, Default)]
pub struct NullPointer {
    /// Whether a byte may be the low one of something that has been added to zero.
    offsets: Layer<bool>,
    /// A bit for each pointer that has been loaded with a register's own address, as hand-written code may do.
    meant: u32,
}

impl NullPointer {
    fn follow(&mut self, step: &Step) {
        use Instruction::*;
        let (writes, offsets) = (step.atlas.site(step.pc).touches.writes, &mut self.offsets);
        self.meant &= !writes;
        if let Ldi { rd: rd @ (26 | 30), k: 16..32 } = step.instruction {
            self.meant |= 1 << rd;
        }
        let is_null =
            |low: u8| low.is_multiple_of(2) && (offsets.get(Cell::r(low)) || step.may_be_zero(Cell::r(low), 2));
        match (step.instruction, step.loaded(), step.stored()) {
            (_, Some(register), _) => offsets.set(register, offsets.load(step.addresses)),
            (_, _, Some(register)) => offsets.store(step.addresses, offsets.get(register)),
            (Adiw { rd, .. } | Alu { op: AluOp::Sub, rd, operand: Operand::Constant(_) }, ..) => {
                let is_offset = is_null(rd);
                offsets.set(Cell::r(rd), is_offset);
            }
            (Alu { op: AluOp::Add, rd, operand: Operand::Register(rr) }, ..) => {
                let is_offset = is_null(rd) || is_null(rr);
                offsets.set(Cell::r(rd), is_offset);
            }
            (Mov { rd, rr } | Movw { rd, rr }, ..) => offsets.set(Cell::r(rd), offsets.get(Cell::r(rr))),
            (Sbiw { .. }, ..) => {}
            _ => ones(writes.into()).for_each(|number| offsets.set(Cell(number as u16), false)),
        }
    }

    fn watch_access(&self, step: &Step, cell: Cell, log: &mut Log) {
        let is_from_zero = |pointer| self.offsets.get(pointer) || (cell.0 < 64 && step.may_be_zero(pointer, 2));
        // An optimiser that knows the pointer to be null writes the address out.
        let has_offset = step.pointer().is_some_and(is_from_zero);
        if cell.is_general_purpose() || (has_offset && cell.register().is_none()) {
            let text =
                || format!("it {} byte {} behind a null pointer, in {}", step.verb(), cell.0, step.atlas.name(cell));
            log.raise(Strict::NullPointer, step, text);
        } else if has_offset {
            log.doubt(Strict::NullPointer, step);
        }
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
            step.addresses.iter().filter(|cell| !cell.is_sram()).for_each(|&cell| self.watch_access(step, cell, log));
        }
        self.follow(step);
    }

    fn join(&mut self, other: &Self) -> bool {
        let meant = self.meant & other.meant;
        self.offsets.join(&other.offsets) | (std::mem::replace(&mut self.meant, meant) != meant)
    }

    fn join_cells(&mut self, other: &Self, cells: &[Cell]) -> bool {
        self.offsets.join_cells(&other.offsets, cells)
    }

    fn enter_handler(&mut self) {
        self.offsets.clear_core();
        self.meant = 0;
    }

    fn resume(&mut self, before: Self) {
        self.offsets.take_core_of(&before.offsets);
        self.meant = before.meant;
    }
}
