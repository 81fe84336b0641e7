//! What arithmetic and comparisons do to the machine on sets.
//!
//! Invariant: it forks only on the flags that are tested later, and each fork narrows the operands to its outcome.

use super::machine::SetMachine;
use super::tracking::Tracked;
use crate::chip::alu::AluOp;
use crate::chip::registers::SREG;
use crate::chip::{Cell, Instruction, Operand};
use crate::domain::{ByteSet, Ternary, Value};
use crate::sets::{Operation, SetId};
use crate::ties::{self, Byte};

/// An ALU instruction, with what is known of its operands being equal.
#[derive(Clone, Copy)]
struct Calculation {
    op: AluOp,
    target: Cell,
    source: Option<Cell>,
    /// Both operands hold the same byte.
    is_same: bool,
}

impl Calculation {
    fn ignores_operands(self) -> bool {
        self.is_same && self.op.cancels()
    }

    fn changes_target(self) -> bool {
        self.op.keeps_result() && !(self.is_same && matches!(self.op, AluOp::And | AluOp::Or))
    }
}

impl SetMachine<'_> {
    pub fn compute_on_sets(&mut self, op: AluOp, target: Cell, operand: Operand) {
        let source = if let Operand::Register(source) = operand { Some(Cell::r(source)) } else { None };
        let is_same =
            source.is_some_and(|source| self.memory.representative(source) == self.memory.representative(target));
        let (calculation, sreg) = (Calculation { op, target, source, is_same }, self.hull(SREG));
        let [a, b] = match operand {
            _ if calculation.ignores_operands() => [0.into(); 2],
            Operand::Register(source) => [self.set_of(target), self.set_of(Cell::r(source))],
            Operand::Constant(constant) => [self.set_of(target), constant.into()],
        };
        if let (AluOp::Cp, Some(limit)) = (op, b.single()) {
            self.tracking.note_limit(self.tag(target), limit);
        }
        if self.tracking.rolling.is_allowed && self.tested_flags | u8::from(self.is_tied) != 0 {
            self.note_comparison(calculation, [a, b]);
        }
        if self.tracking.rolling.is_allowed && op.reads() != 0 && op != AluOp::Ror {
            let tags = [self.pc.word(), self.tag(target), source.map_or(0, |source| self.tag(source))];
            tags.into_iter().for_each(|tag| self.tracking.note_high(tag));
        }
        let (read, mut tied) = (sreg.masked(op.reads()), None);
        let (result, flags) = if let (Some(a), Some(b), Some(read)) = (a.single(), b.single(), read.known()) {
            let (result, flags) = op.evaluate(a, b, read);
            (result.into(), flags.into())
        } else {
            let outcome = self.fork_on_flags(calculation, [a, b], read);
            tied = self.is_tied.then(|| (self.operands(calculation, [a, b]), std::mem::take(&mut self.memory.ties)));
            outcome
        };
        if calculation.changes_target() {
            let tracked = self.tracking_of_result(calculation, result);
            let slot = self.define(target, result, tracked);
            self.write(target, slot);
        }
        if op.writes() != 0 {
            let sreg = self.sets.cube(sreg.replacing(op.writes(), flags));
            self.write(SREG, sreg.into());
        }
        if let Some((operands, mut ties)) = tied {
            let result =
                Byte { cell: calculation.changes_target().then_some(target), values: self.sets.members(result) };
            ties.calculate(ties::Calculation { op, operands, result, flags: [sreg, self.hull(SREG)] });
            self.memory.ties = ties;
        }
    }

    fn operands(&self, calculation: Calculation, [a, b]: [SetId; 2]) -> [Byte; 2] {
        let Calculation { target, source, is_same, .. } = calculation;
        let byte = |cell: Option<Cell>, set| match cell.filter(|_| !calculation.ignores_operands()) {
            Some(cell) => self.byte_in(cell),
            None => Byte { cell: None, values: self.sets.members(set) },
        };
        [byte(Some(target), a), byte(if is_same { Some(target) } else { source }, b)]
    }

    /// Notes what is held against what. A count that is tested as it is made is held against nothing but zero.
    fn note_comparison(&mut self, calculation: Calculation, operands: [SetId; 2]) {
        let Calculation { op, target, source, .. } = calculation;
        let tags = [self.tag(target), source.map_or(0, |source| self.tag(source))];
        match op {
            AluOp::Cp | AluOp::Cpc | AluOp::SbiwLow => {
                self.tracking.note_comparison(self.pc, tags, operands.map(SetId::single), op == AluOp::Cpc);
            }
            AluOp::Sub | AluOp::Sbc | AluOp::Dec | AluOp::And | AluOp::Or if self.tested_flags != 0 => {
                self.tracking.note_comparison(self.pc, tags, [None; 2], false);
            }
            _ => {}
        }
    }

    /// Picks values for the flags that will be tested, and returns the results and the flags that go with them.
    fn fork_on_flags(&mut self, calculation: Calculation, [a, b]: [SetId; 2], flags: Ternary) -> (SetId, Ternary) {
        let Calculation { op, target, source, is_same } = calculation;
        let (operand, tested, is_tied) = ((!is_same).then_some(b), self.tested_flags, self.is_tied);
        let operation = Operation { op, target: a, operand, flags, tested, is_tied };
        let outcomes = self.arithmetic.outcomes(operation, &mut self.sets);
        let (outcome, forks) = (outcomes[self.odometer.pick(outcomes.len())], outcomes.len() > 1);
        [target].into_iter().chain(source).filter(|_| forks).for_each(|cell| self.note_fork(cell));
        if !calculation.ignores_operands() {
            self.narrow(target, outcome.target);
            source.into_iter().for_each(|source| self.narrow(source, outcome.operand));
        }
        (outcome.result, outcome.flags)
    }

    /// What is worked out from a tracked value, such as a length from two pointers, goes with it.
    /// A running total of such values, or a tally, would only multiply the states.
    fn tracking_of_result(&mut self, calculation: Calculation, result: SetId) -> Tracked {
        let Calculation { op, target, source, .. } = calculation;
        let mut tracked = self.tracking.at(self.pc);
        if self.follows_atoms && !is_linear(op) && !calculation.ignores_operands() {
            [target].into_iter().chain(source).for_each(|cell| self.tracking.note_flow(self.pc.word(), self.tag(cell)));
        }
        if !is_linear(op) || calculation.ignores_operands() {
            return tracked;
        }
        if self.is_page_of_vague_pointer(target, result) {
            tracked = tracked.max(Tracked::Pointer);
        }
        let is_total = matches!(op, AluOp::Add | AluOp::Adc) && source != Some(Cell::r(1));
        let is_running = is_total || self.tracking.is_tally(self.pc.word());
        let may_inherit = !is_running && result.single().is_some() && !self.tracking.is_in_split_routine(self.pc);
        for operand in [target].into_iter().chain(source) {
            self.tracking.note_flow(self.pc.word(), self.tag(operand));
            let is_counter = matches!(self.tracking.of(self.tag(operand)), Tracked::Steps | Tracked::Counter);
            if may_inherit && self.memory.slot(operand).is_key() && !is_counter {
                tracked = tracked.max(Tracked::Pointer);
            }
        }
        tracked
    }

    /// Whether the result is the high byte of a table's address plus an index. If the table spans two pages, merging
    /// them would pair each with the low bytes of the other.
    fn is_page_of_vague_pointer(&self, target: Cell, result: SetId) -> bool {
        let is_page = |page: u8| Cell(u16::from(page) << 8).is_sram();
        let Instruction::Alu { op: AluOp::Sbc, operand: Operand::Constant(negated), .. } = self.program.at(self.pc)
        else {
            return false;
        };
        target.0 % 2 == 1
            && is_page(!negated)
            && result.single().is_some_and(is_page)
            && self.set_of(Cell(target.0 - 1)).single().is_none()
    }

    pub fn fork_on_equality(&mut self, a: Cell, b: Cell) -> bool {
        let [first, second] = [a, b].map(|cell| self.sets.members(self.set_of(cell)));
        let common = first.intersection(second);
        if self.tracking.rolling.is_allowed {
            let values = [a, b].map(|cell| self.set_of(cell).single());
            self.tracking.note_comparison(self.pc, [a, b].map(|cell| self.tag(cell)), values, false);
        }
        if common == ByteSet::EMPTY || first.union(second).count() == 1 {
            return common != ByteSet::EMPTY;
        }
        [a, b].into_iter().for_each(|cell| self.note_fork(cell));
        let are_equal = self.odometer.pick(2) == 0;
        for (cell, own, other) in [(a, first, second), (b, second, first)] {
            if are_equal || other.count() == 1 {
                let set = self.sets.intern(if are_equal { common } else { own.without(other) });
                self.narrow(cell, set);
            }
        }
        if self.is_tied {
            self.memory.ties.compare([a, b].map(|cell| self.byte_in(cell)), are_equal);
        }
        are_equal
    }
}

/// Whether address arithmetic uses the operation.
fn is_linear(op: AluOp) -> bool {
    op.is_additive() || matches!(op, AluOp::Com | AluOp::Neg | AluOp::Lsl | AluOp::Rol)
}
