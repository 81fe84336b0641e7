//! Arbitrary sets of bytes.
//!
//! Invariant: an operation is exact unless both operands are large; then it falls back on their known bits.

use super::{Ternary, Value, bitwise_operators, ones};
use std::fmt;
use std::ops::RangeInclusive;

/// The most pairs of operands that an operation enumerates: a full set against a handful.
const ENUMERATED_PAIRS: usize = 1024;

/// For each of the six low bits of a byte, the places in a word of the bytes that have it set.
const COLUMNS: [u64; 6] = [
    0xAAAA_AAAA_AAAA_AAAA,
    0xCCCC_CCCC_CCCC_CCCC,
    0xF0F0_F0F0_F0F0_F0F0,
    0xFF00_FF00_FF00_FF00,
    0xFFFF_0000_FFFF_0000,
    0xFFFF_FFFF_0000_0000,
];

#[derive(Clone, Copy, PartialEq, Eq, Hash, Default)]
pub struct ByteSet([u64; 4]);

impl ByteSet {
    pub const EMPTY: Self = Self([0; 4]);
    pub const ALL: Self = Self([u64::MAX; 4]);

    #[inline]
    pub fn insert(&mut self, byte: u8) {
        self.0[usize::from(byte >> 6)] |= 1 << (byte & 63);
    }

    pub fn contains(self, byte: u8) -> bool {
        self.0[usize::from(byte >> 6)] >> (byte & 63) & 1 == 1
    }

    pub fn count(self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn bytes(self) -> impl Iterator<Item = u8> + Clone {
        (0..4).flat_map(move |word| ones(self.0[word]).map(move |bit| (word * 64 + bit) as u8))
    }

    pub fn min(self) -> u8 {
        (0..4)
            .find(|&word| self.0[word] != 0)
            .map_or(0, |word| (word as u32 * 64 + self.0[word].trailing_zeros()) as u8)
    }

    pub fn max(self) -> u8 {
        (0..4).rev().find_map(|word| Some((word as u32 * 64 + self.0[word].checked_ilog2()?) as u8)).unwrap_or(0)
    }

    pub fn union(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    pub fn intersection(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] & other.0[word]))
    }

    pub fn without(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] & !other.0[word]))
    }

    /// The members from `low` to `high`.
    pub fn between(self, low: i64, high: i64) -> Self {
        let below = |end: i64, word: usize| (1_u128 << end.saturating_sub(64 * word as i64).clamp(0, 64)) - 1;
        Self(std::array::from_fn(|word| {
            self.0[word] & (below(high.saturating_add(1), word) & !below(low, word)) as u64
        }))
    }

    /// The members, and the bytes of a range that lie on the same stride.
    pub fn stretched(self, range: RangeInclusive<u8>) -> Self {
        let gcd = |mut a: u8, mut b: u8| {
            while b != 0 {
                (a, b) = (b, a % b);
            }
            a
        };
        let first = self.min();
        let stride = self.bytes().map(|byte| byte - first).fold(0, gcd);
        self.union(range.filter(|byte| byte.abs_diff(first).is_multiple_of(stride)).collect())
    }

    /// The bits that all members share.
    pub fn hull(self) -> Ternary {
        let [a, b, c, d] = self.0;
        let with = |columns: u64, [sixth, seventh]: [u64; 2], is_set: bool| {
            let low = COLUMNS.map(|column| columns & if is_set { column } else { !column });
            low.into_iter()
                .chain([sixth, seventh])
                .zip(0..)
                .fold(0, |bits, (some, bit)| bits | u8::from(some != 0) << bit)
        };
        let [some_one, some_zero] =
            [with(a | b | c | d, [b | d, c | d], true), with(a | b | c | d, [a | c, a | b], false)];
        Ternary::new(some_one, some_one & some_zero)
    }

    fn map(self, operation: impl Fn(u8) -> u8) -> Self {
        self.bytes().map(operation).collect()
    }

    fn combine(self, other: Self, exact: impl Fn(u8, u8) -> u8, rough: impl Fn(Ternary, Ternary) -> Ternary) -> Self {
        if self.count() * other.count() > ENUMERATED_PAIRS {
            return rough(self.hull(), other.hull()).into();
        }
        let mut results = Self::EMPTY;
        other.bytes().for_each(|b| self.bytes().for_each(|a| results.insert(exact(a, b))));
        results
    }
}

impl From<u8> for ByteSet {
    fn from(byte: u8) -> Self {
        let mut set = Self::EMPTY;
        set.insert(byte);
        set
    }
}

impl From<Ternary> for ByteSet {
    fn from(value: Ternary) -> Self {
        let (may_be_one, may_be_zero) = (value.max(), !value.min());
        let places = |bits: u8, bit: usize, column: u64| if bits >> bit & 1 == 1 { column } else { 0 };
        let allowed = |(bit, column): (usize, u64)| places(may_be_one, bit, column) | places(may_be_zero, bit, !column);
        let word = COLUMNS.into_iter().enumerate().map(allowed).fold(u64::MAX, |word, allowed| word & allowed);
        Self([0, 0x40, 0x80, 0xC0].map(|top| if (top ^ value.min()) & 0xC0 & !value.unknown() == 0 { word } else { 0 }))
    }
}

impl FromIterator<u8> for ByteSet {
    fn from_iter<I: IntoIterator<Item = u8>>(bytes: I) -> Self {
        let mut set = Self::EMPTY;
        bytes.into_iter().for_each(|byte| set.insert(byte));
        set
    }
}

bitwise_operators!(ByteSet, |a, b|
    not: Self([3, 2, 1, 0].map(|word| a.0[word].reverse_bits())),
    and: a.combine(b, |a, b| a & b, |a, b| a & b),
    or: a.combine(b, |a, b| a | b, |a, b| a | b),
    xor: a.combine(b, |a, b| a ^ b, |a, b| a ^ b),
    shl: a.map(|a| a << b),
    shr: a.map(|a| a >> b),
);

impl Value for ByteSet {
    /// Each bit that is cleared folds the members that have it onto those that do not.
    fn masked(self, mask: u8) -> Self {
        let fold = |set: Self, bit: usize| match (bit, set.0) {
            (6, [a, b, c, d]) => Self([a | b, 0, c | d, 0]),
            (7, [a, b, c, d]) => Self([a | c, b | d, 0, 0]),
            (_, words) => Self(words.map(|word| (word | word >> (1 << bit)) & !COLUMNS[bit])),
        };
        ones((!mask).into()).fold(self, fold)
    }

    fn add(self, other: Self, carry: Self) -> (Self, Self) {
        carry.bytes().fold((Self::EMPTY, Self::EMPTY), |(sums, carries), carry| {
            let sum = self.combine(other, |a, b| a.add(b, carry).0, |a, b| a.add(b, carry.into()).0);
            let out = self.combine(other, |a, b| a.add(b, carry).1, |a, b| a.add(b, carry.into()).1);
            (sums.union(sum), carries.union(out))
        })
    }

    fn multiply(self, other: Self) -> [Self; 2] {
        [0, 1].map(|half| self.combine(other, |a, b| a.multiply(b)[half], |a, b| a.multiply(b)[half]))
    }

    fn is_zero(self) -> Self {
        [self.min().is_zero(), self.max().is_zero()].into_iter().collect()
    }

    fn at_most(self, limit: Self) -> Self {
        let highest = self.max().min(limit.max());
        self.union(limit).bytes().filter(|&byte| byte <= highest).collect()
    }
}

impl fmt::Debug for ByteSet {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.count() {
            0..=4 => write!(f, "{:02x?}", self.bytes().collect::<Vec<u8>>()),
            count => write!(f, "{count} of {:02x}..={:02x}", self.min(), self.max()),
        }
    }
}
