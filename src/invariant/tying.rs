//! Which steps of the machine on sets are tied, and how its sets and its ties narrow one another.
//!
//! Invariant: a step makes variables only if it is tied, which is decided before it and handed to the checker.

use super::machine::SetMachine;
use super::relations::{Candidate, Joined, Manner};
use super::tracking::Tie;
use crate::chip::alu::AluOp;
use crate::chip::registers::C;
use crate::chip::{Cell, Instruction, Operand, PointerMode};
use crate::code::liveness::touches;
use crate::domain::ByteSet;
use crate::proof::{Node, State};
use crate::ties::{Byte, Effort, Span, Ties, Void, is_tieable};

/// How many instructions may lie between two bytes of one calculation.
const LONGEST_GAP: usize = 4;

impl SetMachine<'_> {
    pub fn members(&self, cell: Cell) -> ByteSet {
        self.sets.members(self.set_of(cell))
    }

    pub fn byte_in(&self, cell: Cell) -> Byte {
        Byte { cell: Some(cell), values: self.members(cell) }
    }

    fn is_related(&self, cell: Cell) -> bool {
        self.tracking.tie_of(self.tag(cell)) != Tie::No || self.memory.ties.holds(cell)
    }

    /// Whether the next instruction is to be tied.
    pub fn ties_step(&self) -> bool {
        if !self.tracking.has_ties() || !self.memory.ties.has_room() {
            return false;
        }
        let (instruction, is_own) = (self.program.at(self.pc), self.tracking.tie_of(self.pc.word()) != Tie::No);
        let is_related = |register: u8| self.is_related(Cell::r(register));
        // The fields of a structure are reached by moving its pointer to and fro.
        let is_held = |low: Cell| self.memory.ties.holds(low) && self.memory.ties.holds(low.next());
        match instruction {
            Instruction::Alu { op, rd, operand } if is_tieable(op) => {
                let has_related = is_related(rd) || matches!(operand, Operand::Register(rr) if is_related(rr));
                let is_test = matches!(op, AluOp::Cp | AluOp::Cpc | AluOp::Or | AluOp::Sub | AluOp::Sbc | AluOp::Dec);
                let goes_on = op.reads() & C.mask() != 0 && self.memory.ties.has_carry();
                is_own || goes_on || (is_test && has_related && self.tested_flags != 0)
            }
            Instruction::Adiw { rd, .. } => is_own || is_held(Cell::r(rd)),
            Instruction::Sbiw { rd, .. } => {
                is_own || is_held(Cell::r(rd)) || (is_related(rd) && self.tested_flags != 0)
            }
            Instruction::Cpse { rd, rr } => is_related(rd) || is_related(rr),
            _ if let Some(pointer) = instruction.moved_pointer() => is_own || is_held(pointer.low()),
            Instruction::Movw { rr, .. } => is_related(rr) || is_related(rr + 1),
            Instruction::Mov { rr, .. }
            | Instruction::Sts { rr, .. }
            | Instruction::St { rr, .. }
            | Instruction::Push { rr } => is_related(rr),
            Instruction::Lds { address, .. } => Cell(address).is_sram() && self.is_related(Cell(address)),
            Instruction::Ld { pointer, mode: PointerMode::Displaced(displacement), .. } => {
                let [low, high] = [pointer.low(), pointer.low().next()].map(|half| self.set_of(half).single());
                let address = low.zip(high).map(|(low, high)| u16::from_le_bytes([low, high]));
                address
                    .map(|address| Cell(address.wrapping_add(displacement.into())))
                    .is_some_and(|cell| cell.is_sram() && self.is_related(cell))
            }
            _ => false,
        }
    }

    /// Whether the flags of the next instruction serve only a further byte of the same calculation.
    pub fn is_continued(&self) -> bool {
        let following = std::iter::successors(Some(self.pc), |&pc| Some(self.program.after(pc))).skip(1);
        let mut following = following.take(LONGEST_GAP + 1).map(|pc| self.program.at(pc));
        let next = following.find(|&next| !next.is_sequential() || touches(next).tests | touches(next).sets != 0);
        matches!(next, Some(Instruction::Alu { op, .. }) if op.reads() & C.mask() != 0)
            && !self.tracking.rolling.breaks.contains(&self.pc)
    }

    /// Narrows the sets to what the ties allow.
    pub fn tighten(&mut self) -> Result<(), Void> {
        if self.memory.ties.is_empty() {
            return Ok(());
        }
        let mut ties = std::mem::take(&mut self.memory.ties);
        let narrowed = ties.tighten(|cell| self.members(cell), Effort::Search);
        self.memory.ties = ties;
        self.tied_work += 1;
        for (cell, values) in narrowed? {
            let set = self.sets.intern(values);
            self.narrow(cell, set);
        }
        Ok(())
    }

    pub fn span_of_word(&self, low: Cell) -> Span {
        self.memory.ties.span_of_word(low, |cell| self.members(cell), Effort::Search)
    }

    /// Makes the ties of a node cover another state's too. Its sets do so already, and were those of `before`. Cuts
    /// them back to what the ties allow, and returns whether the node has changed.
    pub fn join_ties(&mut self, node: &mut Node, before: &State, other: (&State, &Ties), manner: Manner) -> bool {
        let members = |state: &State, cell: Cell| self.sets.members(self.memory.stored(state, cell).set());
        let tie = |cell: Cell| self.tracking.tie_of(self.memory.stored(&node.state, cell).tag());
        let is_tied = |&cell: &Cell| (cell.is_general_purpose() || cell.is_sram()) && tie(cell) != Tie::No;
        let mut cells = Vec::from_iter(self.memory.changed_cells(before, &node.state).filter(is_tied));
        if cells.is_empty() && other.1.imply(&node.ties, |cell| members(other.0, cell), Effort::Search) {
            return node.state != *before;
        }
        cells.extend(self.memory.changed_cells(before, other.0).filter(is_tied));
        cells.extend((0..32).map(Cell).filter(|cell| manner.tries_pairs && tie(*cell) >= Tie::Count));
        cells.extend(node.ties.cells().chain(other.1.cells()));
        cells.sort_unstable();
        cells.dedup();
        let candidate = |cell: Cell| Candidate {
            cell,
            values: [before, other.0, &node.state].map(|state| members(state, cell)),
            limits: self.tracking.limits_of([other.0, before].map(|state| self.memory.stored(state, cell).tag())),
            is_high: [other.0, before, &node.state]
                .iter()
                .any(|state| self.tracking.is_high(self.memory.stored(state, cell).tag())),
            is_count: tie(cell) >= Tie::Count,
            is_rolled: tie(cell) == Tie::Rolled,
        };
        let candidates = Vec::from_iter(cells.into_iter().map(candidate).filter(|own| own.values[2].count() > 1));
        let Joined { whole, tidied } = self.joins.of([&node.ties, other.1], candidates, manner);
        for (cell, values) in whole.held() {
            let (slot, set) = (self.memory.stored(&node.state, cell), self.sets.intern(values));
            if !slot.set().is_symbol() && slot.set() != set {
                self.memory.patch(&mut node.state, cell, slot.with_set(set));
            }
        }
        let old = std::mem::replace(&mut node.ties, tidied);
        old != node.ties || node.state != *before
    }
}
