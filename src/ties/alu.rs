//! The rows that one outcome of a calculation, a comparison or the step of a pointer adds.
//!
//! Invariant: they hold for all operands, which the tests try against the chip's own ALU. The ties are told before the
//! machine has written anything, and see to the written cells themselves.

use super::row::{Span, Var};
use super::web::{Flags, Ties, Web};
use crate::chip::alu::AluOp::{self, *};
use crate::chip::registers::{C, S, Z};
use crate::chip::{Bit, Cell};
use crate::domain::{ByteSet, Ternary, Value};

/// An operand, with the cell that it is in.
#[derive(Clone, Copy)]
pub struct Byte {
    pub cell: Option<Cell>,
    pub values: ByteSet,
}

/// One outcome of an operation of the ALU.
pub struct Calculation {
    pub op: AluOp,
    pub operands: [Byte; 2],
    /// Where the result goes, if it is kept.
    pub result: Byte,
    /// SREG before and after.
    pub flags: [Ternary; 2],
}

/// The factors of the operands, the carry in, the result and the carry out, and what those add up to.
fn equation(op: AluOp) -> Option<([i64; 5], i64)> {
    Some(match op {
        Add | AdiwLow => ([1, 1, 0, -1, -256], 0),
        Adc => ([1, 1, 1, -1, -256], 0),
        AdiwHigh => ([1, 0, 1, -1, -256], 0),
        Inc => ([1, 0, 0, -1, -256], -1),
        Sub | Cp | SbiwLow => ([1, -1, 0, -1, 256], 0),
        Sbc | Cpc => ([1, -1, -1, -1, 256], 0),
        SbiwHigh => ([1, 0, -1, -1, 256], 0),
        Dec => ([1, 0, 0, -1, 256], 1),
        Neg => ([-1, 0, 0, -1, 256], 0),
        Com => ([1, 0, 0, 1, 0], 255),
        Lsl => ([2, 0, 0, -1, -256], 0),
        Rol => ([2, 0, 1, -1, -256], 0),
        Lsr => ([1, 0, 0, -2, -1], 0),
        Ror => ([1, 0, 256, -2, -1], 0),
        And | Or | Eor | Asr | Swap => return None,
    })
}

/// Whether the operation says anything that rows can. OR does, as the test of a word for zero.
pub fn is_tieable(op: AluOp) -> bool {
    op == Or || equation(op).is_some()
}

fn values_of(flag: Bit, sreg: Ternary) -> ByteSet {
    sreg.bit(flag.index).into()
}

impl Web {
    fn var_of(&mut self, Byte { cell, values }: Byte) -> Var {
        match cell {
            Some(cell) => self.var_for(cell, values),
            None => self.fresh(values),
        }
    }

    fn fresh_bit(&mut self) -> Var {
        self.fresh(Ternary::new(0, 1).into())
    }

    /// The terms of a byte as a signed number, times a factor.
    fn signed(&mut self, var: Var, factor: i64) -> [(Var, i64); 2] {
        let sign = self.fresh(self.values[usize::from(var)] >> 7);
        self.relate([(var, 1), (sign, -128)], Span { low: 0, high: 127 });
        [(var, factor), (sign, -256 * factor)]
    }

    fn calculate(&mut self, Calculation { op, operands, result, flags: [before, after] }: Calculation) {
        let ([a, b], made) = (operands.map(|operand| self.var_of(operand)), self.fresh(result.values));
        let Flags { carry, mut zeros } = std::mem::take(&mut self.flags);
        result.cell.into_iter().for_each(|cell| self.hold(cell, made));
        let Some((factors, sum)) = equation(op) else {
            let is_or = op == Or;
            if is_or {
                self.relate([(a, 1), (b, 1), (made, -1)], Span { low: 0, high: 255 });
            }
            return;
        };
        let (carry_in, carry_out) = (carry.unwrap_or_else(|| self.fresh_bit()), self.fresh_bit());
        self.restrict(carry_in, values_of(C, before));
        self.relate([a, b, carry_in, made, carry_out].into_iter().zip(factors), Span::point(sum));
        if op.writes() & C.mask() != 0 {
            self.restrict(carry_out, values_of(C, after));
            self.flags.carry = Some(carry_out);
        }
        if op.reads() & Z.mask() == 0 || values_of(Z, before) == 1.into() {
            zeros = vec![made];
        } else if !zeros.is_empty() {
            zeros.push(made);
        }
        match after.bit(Z.index).known() {
            Some(0) if !zeros.is_empty() => {
                let weights = std::iter::successors(Some(1), |weight| Some((weight << 8_i64).min(1 << 24)));
                self.relate(zeros.iter().copied().zip(weights), Span { low: 1, ..Span::ANY });
            }
            Some(_) => zeros.iter().for_each(|&zero| self.restrict(zero, 0.into())),
            None => {}
        }
        self.flags.zeros = zeros;
        if let (Sub | Sbc | Cp | Cpc | SbiwHigh, Some(is_less)) = (op, after.bit(S.index).known()) {
            let terms =
                [self.signed(a, 1), self.signed(b, factors[1])].concat().into_iter().chain([(carry_in, factors[2])]);
            self.relate(
                terms,
                if is_less == 1 { Span { high: -1, ..Span::ANY } } else { Span { low: 0, ..Span::ANY } },
            );
        }
    }
}

impl Ties {
    pub fn calculate(&mut self, calculation: Calculation) {
        self.edit().calculate(calculation);
    }

    /// Notes whether two bytes are equal.
    pub fn compare(&mut self, operands: [Byte; 2], are_equal: bool) {
        let web = self.edit();
        let [a, b] = operands.map(|operand| web.var_of(operand));
        let (borrow, span) = (web.fresh_bit(), if are_equal { Span::point(0) } else { Span { low: 1, high: 255 } });
        web.relate([(a, 1), (b, -1), (borrow, 256)], span);
    }

    /// Notes that the pointer which starts at a cell has gone one up or down, with the values of its halves before
    /// and after.
    pub fn move_pointer(&mut self, low: Cell, by: i16, [before, after]: [[ByteSet; 2]; 2]) {
        if before.iter().all(|half| half.count() == 1) {
            return self.forget_all(|cell| cell == low || cell == low.next());
        }
        let web = self.edit();
        let mut carry_in = web.fresh(1.into());
        for (half, (before, after)) in [low, low.next()].into_iter().zip(before.into_iter().zip(after)) {
            let (old, new, carry_out) = (web.var_for(half, before), web.fresh(after), web.fresh_bit());
            web.relate([(old, 1), (carry_in, by.into()), (new, -1), (carry_out, -256 * i64::from(by))], Span::point(0));
            web.hold(half, new);
            carry_in = carry_out;
        }
    }
}
