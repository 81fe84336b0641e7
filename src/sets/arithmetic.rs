//! The ALU on sets: tries every pair of operands, and groups the pairs by the flags that will be tested.
//!
//! Invariant: each concrete operation lies in one outcome, with its operands, its result and its flags.

use super::{SetId, Sets};
use crate::chip::alu::AluOp;
use crate::chip::registers::{C, Z};
use crate::domain::{ByteSet, Ternary, Value};
use rustc_hash::FxHashMap;
use std::ops::Range;

/// Operands with more pairs are rounded up to sets that recur, so that the work can be reused.
const MOST_EXACT_PAIRS: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Operation {
    pub op: AluOp,
    pub target: SetId,
    /// `None` if the operand is the same byte as the target.
    pub operand: Option<SetId>,
    pub flags: Ternary,
    /// The flags whose values are to be told apart.
    pub tested: u8,
    /// Ties keep the bytes of a word together, so the carry between them needs no outcomes of its own.
    pub is_tied: bool,
}

#[derive(Clone, Copy)]
pub struct Outcome {
    /// The tested flags are known.
    pub flags: Ternary,
    pub target: SetId,
    pub operand: SetId,
    pub result: SetId,
}

#[derive(Clone, Default)]
pub struct Arithmetic {
    known: FxHashMap<Operation, Range<usize>>,
    outcomes: Vec<Outcome>,
    /// The pairs of operands tried so far.
    pub pairs: u64,
}

/// The bytes with the same known bits, and with the same range of high nibbles. A bound that went up to the next power
/// of two with each addition would keep a quotient from shrinking.
fn rounded(id: SetId, sets: &mut Sets) -> SetId {
    let members = sets.members(id);
    sets.intern(ByteSet::from(sets.hull(id)).between((members.min() & 0xF0).into(), (members.max() | 0x0F).into()))
}

impl Arithmetic {
    pub fn outcomes(&mut self, operation: Operation, sets: &mut Sets) -> &[Outcome] {
        let Operation { op, flags, tested, is_tied, .. } = operation;
        let is_low_half = matches!(op, AluOp::AdiwLow | AluOp::SbiwLow);
        let tested = match (is_low_half, is_tied) {
            (true, true) => 0,
            (true, false) => tested | C.mask(),
            (false, _) => tested,
        } & op.writes();
        // The Z that an operation reads bears only on the Z that it writes.
        let flags = flags.masked(op.reads() & (C.mask() | tested & Z.mask()));
        let (target, operand) = (sets.plain(operation.target), operation.operand.map(|set| sets.plain(set)));
        let range = self.range(Operation { op, target, operand, flags, tested, is_tied }, sets);
        &self.outcomes[range]
    }

    fn range(&mut self, operation: Operation, sets: &mut Sets) -> Range<usize> {
        if let Some(range) = self.known.get(&operation) {
            return range.clone();
        }
        let count = |id| sets.members(id).count();
        let rough = match operation.operand {
            Some(operand) if count(operation.target) * count(operand) > MOST_EXACT_PAIRS => Operation {
                target: rounded(operation.target, sets),
                operand: Some(rounded(operand, sets)),
                ..operation
            },
            _ => operation,
        };
        let range = if rough == operation { self.enumerate(operation, sets) } else { self.range(rough, sets) };
        self.known.insert(operation, range.clone());
        range
    }

    fn enumerate(
        &mut self,
        Operation { op, target, operand, flags, tested, is_tied }: Operation,
        sets: &mut Sets,
    ) -> Range<usize> {
        let mut groups = [[ByteSet::EMPTY; 4]; 64];
        let operands: Vec<u8> = operand.map_or_else(Vec::new, |operand| sets.members(operand).bytes().collect());
        for sreg in flags.bytes() {
            for a in sets.members(target).bytes() {
                for &b in if operand.is_some() { &operands[..] } else { std::slice::from_ref(&a) } {
                    let (result, flags) = op.evaluate(a, b, sreg);
                    groups[usize::from(flags & tested & 63)]
                        .iter_mut()
                        .zip([a, b, result, flags & C.mask()])
                        .for_each(|(set, byte)| set.insert(byte));
                    self.pairs += 1;
                }
            }
        }
        let start = self.outcomes.len();
        for (group, flags) in groups.into_iter().zip(0..).filter(|(group, _)| group[0] != ByteSet::EMPTY) {
            let ([target, operand, result, _], mut flags) =
                (group.map(|set| sets.intern(set)), Ternary::new(flags, !tested));
            if is_tied {
                flags = flags.replacing(C.mask(), group[3].hull());
            }
            self.outcomes.push(Outcome { flags, target, operand, result });
        }
        start..self.outcomes.len()
    }

    pub fn bytes(&self) -> usize {
        self.known.len() * 64 + size_of_val(&self.outcomes[..])
    }
}
