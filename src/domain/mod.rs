//! The kinds of value that the chip computes with, and the memory that holds many states of them.
//!
//! Invariant: an operation on abstract values covers the result of the same operation on every byte that they
//! stand for, and is exact when they stand for one byte each.

mod byte_set;
mod circuit;
mod drifting;
mod interner;
mod lanes;
mod odometer;
mod roots;
mod solver;
mod store;
mod ternary;
mod traced;

pub use byte_set::ByteSet;
pub use circuit::{Term, TermTable, Terms};
pub use drifting::{Drifting, FOR_EVER, Line, MOST_WORD_BYTES, Rounds};
pub use interner::Hash;
pub use lanes::{LANES, LaneSet, Lanes};
pub use odometer::Odometer;
pub use roots::Roots;
pub use store::{CELLS, IoId, Memory, NodeStore, Root, Scratch};
pub use ternary::Ternary;
pub use traced::{Tape, Traced};

use std::ops::{BitAnd, BitOr, BitXor, Not, Shl, Shr};

/// A byte, or something that stands for several. A truth value is a byte that is 0 or 1.
pub trait Value:
    Copy
    + From<u8>
    + Not<Output = Self>
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + BitXor<Output = Self>
    + Shl<u8, Output = Self>
    + Shr<u8, Output = Self>
{
    /// Whether the type knows every bit, so that formulas need not be written for precision.
    const IS_EXACT: bool = false;

    /// The byte, if there is just one and the type can tell that cheaply.
    fn known(self) -> Option<u8> {
        None
    }

    /// The sum with a carry of 0 or 1, and the carry out of each of its bits.
    fn add(self, other: Self, carry: Self) -> (Self, Self);

    /// The unsigned product, low byte first.
    fn multiply(self, other: Self) -> [Self; 2];

    fn is_zero(self) -> Self;

    /// The lesser of the two.
    fn at_most(self, limit: Self) -> Self;

    /// The truth value of an unsigned comparison.
    fn is_below(self, limit: u8) -> Self {
        self.add((!limit).into(), 1.into()).1.bit(7).negated()
    }

    #[inline(always)]
    fn masked(self, mask: u8) -> Self {
        self & mask.into()
    }

    /// One bit, as a truth value.
    #[inline(always)]
    fn bit(self, index: u8) -> Self {
        (self >> index).masked(1)
    }

    /// The opposite truth value.
    #[inline(always)]
    fn negated(self) -> Self {
        self ^ 1.into()
    }

    /// This byte with the bits of `mask` taken from `other`.
    #[inline(always)]
    fn replacing(self, mask: u8, other: Self) -> Self {
        self.masked(!mask) | other.masked(mask)
    }
}

impl Value for u8 {
    const IS_EXACT: bool = true;

    #[inline(always)]
    fn known(self) -> Option<u8> {
        Some(self)
    }

    #[inline(always)]
    fn add(self, other: u8, carry: u8) -> (u8, u8) {
        let sum = u16::from(self) + u16::from(other) + u16::from(carry);
        (sum as u8, ((sum ^ u16::from(self ^ other)) >> 1) as u8)
    }

    #[inline(always)]
    fn multiply(self, other: u8) -> [u8; 2] {
        (u16::from(self) * u16::from(other)).to_le_bytes()
    }

    #[inline(always)]
    fn is_zero(self) -> u8 {
        u8::from(self == 0)
    }

    fn at_most(self, limit: u8) -> u8 {
        self.min(limit)
    }
}

/// Implements the bitwise operators of a [`Value`] from one expression each.
macro_rules! bitwise_operators {
    ($type:ty, |$a:ident, $b:ident|
     not: $not:expr, and: $and:expr, or: $or:expr, xor: $xor:expr, shl: $shl:expr, shr: $shr:expr $(,)?) => {
        impl std::ops::Not for $type {
            type Output = Self;
            #[inline(always)]
            fn not(self) -> Self {
                let $a = self;
                $not
            }
        }
        $crate::domain::bitwise_operators!(@binary $type, BitAnd, bitand, Self, $a, $b, $and);
        $crate::domain::bitwise_operators!(@binary $type, BitOr, bitor, Self, $a, $b, $or);
        $crate::domain::bitwise_operators!(@binary $type, BitXor, bitxor, Self, $a, $b, $xor);
        $crate::domain::bitwise_operators!(@binary $type, Shl, shl, u8, $a, $b, $shl);
        $crate::domain::bitwise_operators!(@binary $type, Shr, shr, u8, $a, $b, $shr);
    };
    (@binary $type:ty, $trait:ident, $method:ident, $right:ty, $a:ident, $b:ident, $body:expr) => {
        impl std::ops::$trait<$right> for $type {
            type Output = Self;
            #[inline(always)]
            fn $method(self, $b: $right) -> Self {
                let $a = self;
                $body
            }
        }
    };
}
pub(crate) use bitwise_operators;

/// The positions of the ones in `bits`, lowest first.
pub fn ones(mut bits: u64) -> impl Iterator<Item = usize> + Clone {
    std::iter::from_fn(move || {
        let position = (bits != 0).then(|| bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        position
    })
}

/// Spreads the low bits of `index` over the ones of `mask`.
pub fn deposit(index: usize, mask: u8) -> u8 {
    ones(mask.into()).enumerate().fold(0, |byte, (from, to)| byte | ((index >> from & 1) as u8) << to)
}

#[cfg(test)]
mod tests;
