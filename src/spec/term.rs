//! Integer terms over the chip's state. A truth value is a term that is 0 or 1.
//!
//! Invariant: the bounds of a term contain its value for every choice of the unknown bits. Where 128 bits would not
//! hold it, there are no bounds, and never wrong ones.

use crate::chip::hidden::{OLD_SP_HALF, SPH_WRITTEN, SPL_WRITTEN, STATUS, TASK_TOP};
use crate::chip::registers::{SPH, SPL};
use crate::chip::{self, Bit, Cell, Pc};
use crate::domain::{Ternary, Value};

/// Consecutive bits of memory, lowest first, read as a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Field {
    /// Eight times the cell's number plus the bit's.
    pub first_bit: u32,
    pub bits: u32,
    pub signed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    /// Towards zero, as in C.
    Divide,
    Remainder,
    And,
    Or,
    Xor,
    ShiftLeft,
    ShiftRight,
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Term {
    Constant(i128),
    Field(Field),
    Pc,
    StackDepth,
    Binary(Operator, Box<[Term; 2]>),
}

/// The least and the greatest value.
pub type Bounds = (i128, i128);

impl Field {
    pub fn of_bytes(cell: Cell, bytes: u16) -> Self {
        Self { first_bit: 8 * u32::from(cell.0), bits: 8 * u32::from(bytes), signed: false }
    }

    pub fn of_bit(bit: Bit) -> Self {
        Self::of_bytes(bit.cell, 1).bit(bit.index.into())
    }

    pub fn bit(self, index: u32) -> Self {
        Self { first_bit: self.first_bit + index, bits: 1, signed: false }
    }

    /// Each cell with the bits of it that hold the given bits of the number.
    fn cells(self, wanted: u128) -> impl Iterator<Item = (Cell, u8)> {
        let mask = (wanted & ((1 << self.bits) - 1)) << (self.first_bit % 8);
        let cells = (self.first_bit / 8..(self.first_bit + self.bits).div_ceil(8)).map(|cell| Cell(cell as u16));
        cells.zip(mask.to_le_bytes())
    }

    fn bounds(self, read: &impl Fn(Cell) -> Ternary) -> Bounds {
        let (mut min, mut max) = (0, 0);
        for (place, (cell, mask)) in self.cells(u128::MAX).enumerate() {
            let value = read(cell).masked(mask);
            (min, max) = (min | i128::from(value.min()) << (8 * place), max | i128::from(value.max()) << (8 * place));
        }
        let (min, max) = (min >> (self.first_bit % 8), max >> (self.first_bit % 8));
        let sign = i128::from(self.signed) << (self.bits - 1);
        ((min & !sign) - (max & sign), (max & !sign) - (min & sign))
    }
}

impl Operator {
    pub fn is_comparison(self) -> bool {
        use Operator::*;
        matches!(self, Equal | Unequal | Less | AtMost | Greater | AtLeast)
    }

    fn apply(self, a: Bounds, b: Bounds) -> Option<Bounds> {
        let truth = |surely: bool, possibly: bool| Some((surely.into(), possibly.into()));
        let (is_exact, overlap) = (a.0 == a.1 && b.0 == b.1, a.0 <= b.1 && b.0 <= a.1);
        let of_corners = |exact: &dyn Fn(i128, i128) -> Option<i128>| {
            let corners = [exact(a.0, b.0)?, exact(a.0, b.1)?, exact(a.1, b.0)?, exact(a.1, b.1)?];
            Some((corners.into_iter().min()?, corners.into_iter().max()?))
        };
        match self {
            Self::Add => Some((a.0.checked_add(b.0)?, a.1.checked_add(b.1)?)),
            Self::Subtract => Some((a.0.checked_sub(b.1)?, a.1.checked_sub(b.0)?)),
            Self::Equal => truth(is_exact && overlap, overlap),
            Self::Unequal => truth(!overlap, !(is_exact && overlap)),
            Self::Less => truth(a.1 < b.0, a.0 < b.1),
            Self::AtMost => truth(a.1 <= b.0, a.0 <= b.1),
            Self::Greater => Self::Less.apply(b, a),
            Self::AtLeast => Self::AtMost.apply(b, a),
            Self::ShiftLeft | Self::ShiftRight => of_corners(&|value, places| self.shift(value, places)),
            Self::Multiply => of_corners(&i128::checked_mul),
            Self::Divide | Self::Remainder if b.0 != b.1 => None,
            Self::Divide => of_corners(&i128::checked_div),
            Self::Remainder if a.0.checked_div(b.0)? == a.1.checked_div(b.0)? => of_corners(&i128::checked_rem),
            Self::Remainder => {
                let most = b.0.checked_abs()? - 1;
                Some((-most * i128::from(a.0 < 0), most * i128::from(a.1 > 0)))
            }
            Self::And if is_exact => Some((a.0 & b.0, a.0 & b.0)),
            Self::Or if is_exact => Some((a.0 | b.0, a.0 | b.0)),
            Self::Xor if is_exact => Some((a.0 ^ b.0, a.0 ^ b.0)),
            Self::And if a.0 >= 0 || b.0 >= 0 => Some((0, [a, b].into_iter().filter(|x| x.0 >= 0).map(|x| x.1).min()?)),
            Self::And | Self::Or | Self::Xor => {
                let widest = [a.0, a.1, b.0, b.1].into_iter().map(|x| x.max(!x)).max()?;
                let all_ones = i128::MAX >> (widest.leading_zeros() - 1);
                let least = if a.0 < 0 || b.0 < 0 {
                    !all_ones
                } else if self == Self::Or {
                    a.0.max(b.0)
                } else {
                    0
                };
                Some((least, all_ones))
            }
        }
    }

    fn shift(self, value: i128, places: i128) -> Option<i128> {
        let places = u32::try_from(places.min(127)).ok()?;
        if self == Self::ShiftRight {
            Some(value >> places)
        } else {
            Some(value << places).filter(|shifted| shifted >> places == value && (places < 127 || value == 0))
        }
    }
}

impl Term {
    pub fn binary(operator: Operator, a: Self, b: Self) -> Self {
        let folded = match (&a, &b) {
            (&Self::Constant(a), &Self::Constant(b)) => operator.apply((a, a), (b, b)),
            _ => None,
        };
        folded.map_or_else(|| Self::Binary(operator, Box::new([a, b])), |(value, _)| Self::Constant(value))
    }

    /// Whether one of some truth values is true.
    pub fn pc_within(ranges: Vec<std::ops::Range<u16>>) -> Self {
        Self::any(ranges.into_iter().map(|words| {
            let from_start = Self::binary(Operator::AtLeast, Self::Pc, Self::Constant(words.start.into()));
            Self::binary(Operator::And, from_start, Self::Pc.at_most(i128::from(words.end) - 1))
        }))
    }

    pub fn any(truths: impl Iterator<Item = Self>) -> Self {
        truths.fold(Self::Constant(0), |any, truth| Self::binary(Operator::Or, any, truth))
    }

    pub fn equals(self, value: impl Into<i128>) -> Self {
        Self::binary(Operator::Equal, self, Self::Constant(value.into()))
    }

    pub fn at_most(self, value: impl Into<i128>) -> Self {
        Self::binary(Operator::AtMost, self, Self::Constant(value.into()))
    }

    pub fn bounds(&self, pc: Pc, read: &impl Fn(Cell) -> Ternary) -> Option<Bounds> {
        match self {
            Self::Constant(value) => Some((*value, *value)),
            Self::Field(field) => Some(field.bounds(read)),
            Self::Pc => Some((pc.word().into(), pc.word().into())),
            Self::StackDepth => chip::stack_depth(|cell| read(cell).known()).map(|depth| (depth.into(), depth.into())),
            Self::Binary(operator, operands) => match (operands[0].bounds(pc, read), operands[1].bounds(pc, read)) {
                (Some(a), Some(b)) => operator.apply(a, b),
                _ => operator.is_comparison().then_some((0, 1)),
            },
        }
    }

    /// Calls `found` with the bits of cells that the wanted bits of the value may depend on.
    pub fn support(&self, wanted: u128, found: &mut impl FnMut(Cell, u8)) {
        match self {
            Self::Constant(_) | Self::Pc => {}
            Self::Field(field) => {
                let sign = u128::from(field.signed && wanted >> field.bits != 0) << (field.bits - 1);
                field.cells(wanted | sign).filter(|&(_, mask)| mask != 0).for_each(|(cell, mask)| found(cell, mask));
            }
            Self::StackDepth => {
                [SPL, SPH, OLD_SP_HALF, TASK_TOP, TASK_TOP.next()].into_iter().for_each(|cell| found(cell, 0xFF));
                found(STATUS, SPL_WRITTEN.mask() | SPH_WRITTEN.mask());
            }
            Self::Binary(operator, operands) => match (operator, &**operands) {
                (Operator::And, [Self::Constant(mask), other] | [other, Self::Constant(mask)]) => {
                    other.support(wanted & *mask as u128, found)
                }
                (Operator::And | Operator::Or | Operator::Xor, _) => {
                    operands.iter().for_each(|operand| operand.support(wanted, found))
                }
                _ => operands.iter().for_each(|operand| operand.support(u128::MAX, found)),
            },
        }
    }

    /// Whether the wanted bits of the value could change if an unsigned field were read as signed.
    pub fn reads_sign_of(&self, field: Field, wanted: u128) -> bool {
        let Self::Binary(operator, operands) = self else {
            return *self == Self::Field(field) && wanted >> field.bits != 0;
        };
        match (operator, &**operands) {
            (
                Operator::Equal | Operator::Unequal,
                [Self::Field(_), Self::Constant(value)] | [Self::Constant(value), Self::Field(_)],
            ) if (0..1 << (field.bits - 1)).contains(value) => false,
            (Operator::And, [Self::Constant(mask), other] | [other, Self::Constant(mask)]) => {
                other.reads_sign_of(field, wanted & *mask as u128)
            }
            (Operator::ShiftRight, [other, Self::Constant(places @ 0..64)]) if wanted >> 64 == 0 => {
                other.reads_sign_of(field, wanted << places)
            }
            (Operator::And | Operator::Or | Operator::Xor, _) => {
                operands.iter().any(|operand| operand.reads_sign_of(field, wanted))
            }
            _ => operands.iter().any(|operand| operand.reads_sign_of(field, u128::MAX)),
        }
    }

    pub fn contains(&self, test: &impl Fn(&Self) -> bool) -> bool {
        test(self) || matches!(self, Self::Binary(_, operands) if operands.iter().any(|operand| operand.contains(test)))
    }

    /// The largest parts that depend on PC and on nothing else.
    pub fn pc_parts(&self) -> Vec<&Self> {
        match self {
            _ if !self.contains(&|term| *term == Self::Pc) => Vec::new(),
            Self::Binary(_, operands) if self.contains(&|term| matches!(term, Self::Field(_) | Self::StackDepth)) => {
                operands.iter().flat_map(Self::pc_parts).collect()
            }
            _ => vec![self],
        }
    }
}
