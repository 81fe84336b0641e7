//! `uninitialised`: bits that were never written decide a branch, an address or an output.
//!
//! Invariant: such bits may be copied and computed with freely. Static data and the registers count as written.

use crate::chip::alu::AluOp;
use crate::chip::registers::{C, SREG, T, Z};
use crate::chip::{Cell, Instruction, Operand, Pointer, RAMEND};
use crate::domain::{Ternary, ones};
use crate::spec::Strict;
use crate::strict::atlas::Entry;
use crate::strict::heap::{FIRST, Request};
use crate::strict::layer::{Layer, Shade};
use crate::strict::shadow::{Sentinel, Shared};
use crate::strict::step::{Log, Step};
use std::ops::Range;

/// The bits of a byte that have never been written.
type Unset = u8;

impl Shade for Unset {
    fn join(self, other: Self) -> Self {
        self | other
    }
}

#[derive(Clone, Default)]
pub struct Uninitialised(Layer<Unset>);

fn all_if(is_unset: bool) -> Unset {
    if is_unset { 0xFF } else { 0 }
}

/// The flags of a comparison that really depend on the unset bits. A compiler compares a whole byte to test its top field.
fn undecided(step: &Step, op: AluOp, operands: [(Ternary, Unset); 2], flags: Unset) -> Unset {
    let [a, b] = operands.map(|(value, unset)| value.forgetting(unset));
    let (sreg, unset) = ((step.values)(SREG).min(), flags & op.reads());
    let pairs = a.bytes().flat_map(|a| b.bytes().map(move |b| (a, b)));
    let outcomes = pairs
        .flat_map(|(a, b)| Ternary::from(sreg).forgetting(unset).bytes().map(move |sreg| op.evaluate(a, b, sreg).1));
    let is_few = a.count() * b.count() <= 256;
    outcomes.take_while(|_| is_few).map(Ternary::from).reduce(Ternary::join).map_or(0xFF, Ternary::unknown)
}

impl Uninitialised {
    /// What the step lets unset bits decide.
    fn decided(&self, step: &Step) -> Option<&'static str> {
        use Instruction::*;
        let register = |number| self.0.get(Cell::r(number));
        let word = |low: Cell| self.0.get(low) | self.0.get(low.next()) != 0;
        let is_output = || step.addresses.iter().any(|cell| cell.is_peripheral());
        match step.instruction {
            Branch { flag, .. } if self.0.get(SREG) >> flag & 1 == 1 => Some("a branch"),
            SkipOnBit { rr, index, .. } if register(rr) >> index & 1 == 1 => Some("a branch"),
            Cpse { rd, rr } if rd != rr && register(rd) | register(rr) != 0 => Some("a branch"),
            Icall | Ijmp | Lpm { .. } if word(Pointer::Z.low()) => Some("an address"),
            _ if step.pointer().is_some_and(word) => Some("an address"),
            _ => step.stored().filter(|&register| self.0.get(register) != 0 && is_output()).map(|_| "an output"),
        }
    }

    fn compute(&mut self, step: &Step, op: AluOp, target: Cell, operand: Operand) {
        use AluOp::*;
        let (flags, is_same) = (self.0.get(SREG), operand == Operand::Register(target.0 as u8));
        let other = if let Operand::Register(number) = operand { self.0.get(Cell::r(number)) } else { 0 };
        let (a, b) = if is_same && op.cancels() { (0, 0) } else { (self.0.get(target), other) };
        let carry = flags & op.reads() & C.mask();
        if a | b | flags == 0 {
            return self.0.set(target, if op.keeps_result() { 0 } else { self.0.get(target) });
        }
        let [left, right] = [(step.values)(target), step.operand(operand)].map(|values| values.hull());
        // A carry only goes up.
        let upwards = |bits: Unset| bits | bits.wrapping_neg();
        let (result, carried) = match op {
            And => ((a | b) & (a | left.max()) & (b | right.max()), 0),
            Or => ((a | b) & (a | !left.min()) & (b | !right.min()), 0),
            Eor | Com => (a | b, 0),
            Swap => (a.rotate_left(4), 0),
            Lsl | Rol => (a << 1 | carry, a >> 7),
            Lsr | Ror => (a >> 1 | carry << 7, a & 1),
            Asr => (a >> 1 | a & 0x80, a & 1),
            _ => (upwards(a | b | carry), u8::from(a | b | carry != 0)),
        };
        let zero = flags & op.reads() & Z.mask() | all_if(result != 0) & Z.mask();
        let new = all_if(result >> 7 != 0 || carried != 0) & !(C.mask() | Z.mask()) | zero | carried;
        let new = if step.is_exact && matches!(op, Cp | Cpc) {
            new & undecided(step, op, [(left, a), (right, b)], flags)
        } else {
            new
        };
        self.0.set(SREG, flags & !op.writes() | new & op.writes());
        if op.keeps_result() {
            self.0.set(target, result);
        }
    }

    fn copy_bit(&mut self, (to, to_index): (Cell, u8), (from, from_index): (Cell, u8)) {
        self.0.set(to, self.0.get(to) & !(1 << to_index) | (self.0.get(from) >> from_index & 1) << to_index);
    }

    fn follow(&mut self, step: &Step) {
        use Instruction::*;
        let site = step.atlas.site(step.pc);
        match (step.instruction, step.loaded(), step.stored()) {
            (Push { .. }, ..) if site.reserves => self.0.store(step.addresses, 0xFF),
            (Call { .. } | Icall, ..) => self.0.fill(step.sp.saturating_sub(1)..=step.sp, all_if(site.reserves)),
            (_, Some(register), _) => self.0.set(register, self.0.load(step.addresses)),
            (_, _, Some(register)) => self.0.store(step.addresses, self.0.get(register)),
            (Alu { op, rd, operand }, ..) => self.compute(step, op, Cell::r(rd), operand),
            (Mov { rd, rr }, ..) => self.0.set(Cell::r(rd), self.0.get(Cell::r(rr))),
            (Movw { rd, rr }, ..) => {
                (0..2).for_each(|half| self.0.set(Cell::r(rd + half), self.0.get(Cell::r(rr + half))))
            }
            (Adiw { rd, .. } | Sbiw { rd, .. }, ..) => {
                self.compute(step, AluOp::AdiwLow, Cell::r(rd), Operand::Constant(0));
                self.compute(step, AluOp::AdiwHigh, Cell::r(rd + 1), Operand::Constant(0));
            }
            (Bst { rr, index }, ..) => self.copy_bit((SREG, T.index), (Cell::r(rr), index)),
            (Bld { rd, index }, ..) => self.copy_bit((Cell::r(rd), index), (SREG, T.index)),
            _ => {
                let registers = |mask: u32| ones(mask.into()).map(|number| Cell(number as u16));
                let result = all_if(registers(site.touches.reads).any(|register| self.0.get(register) != 0));
                registers(site.touches.writes).for_each(|register| self.0.set(register, result));
                self.0.set(SREG, self.0.get(SREG) & !site.touches.sets | result & site.touches.sets);
            }
        }
    }

    fn allocate(&mut self, step: &Step, Request { entry, bytes, old_bytes, .. }: Request) {
        let [first, last] = step.span(FIRST);
        if entry != Entry::Free && last != 0 {
            let first = first.max(step.atlas.program.stack_limit.min(last));
            self.reserve(first.saturating_add(old_bytes)..last.saturating_add(bytes[1]).min(RAMEND));
        }
    }
}

impl Sentinel for Uninitialised {
    #[inline]
    fn watch(&mut self, step: &Step, Shared { heap, .. }: &Shared, log: &mut Log) {
        if let Some(what) = self.decided(step).filter(|_| !heap.is_busy()) {
            log.raise(Strict::Uninitialised, step, || format!("memory that has never been written decides {what}"));
        }
        // A handler's summary does not list the bytes of a new block.
        if heap.is_confused || (heap.is_busy() && step.is_in_handler) {
            log.doubt(Strict::Uninitialised, step);
        }
        self.follow(step);
        heap.ending(step).into_iter().for_each(|request| self.allocate(step, request));
    }

    fn reserve(&mut self, cells: Range<u16>) {
        self.0.fill(cells, 0xFF);
    }

    fn join(&mut self, other: &Self) -> bool {
        self.0.join(&other.0)
    }

    fn join_cells(&mut self, other: &Self, cells: &[Cell]) -> bool {
        self.0.join_cells(&other.0, cells)
    }

    fn enter_handler(&mut self) {
        self.0.clear_core();
    }

    fn resume(&mut self, before: Self) {
        self.0.take_core_of(&before.0);
    }
}
