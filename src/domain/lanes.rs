//! Many plain bytes side by side, one for each lane, so that one instruction computes them all.
//!
//! Invariant: in each lane, an operation gives just what it gives on that lane's plain bytes.

use super::{Value, bitwise_operators, ones};
use std::ops::{BitAnd, BitOr, BitXor, Not};

const WORDS: usize = 4;
pub const LANES: usize = WORDS * u64::BITS as usize;

/// A bit for each lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LaneSet([u64; WORDS]);

/// For each bit, from the lowest, the lanes in which it is set.
#[derive(Clone, Copy, Debug)]
pub struct Lanes([LaneSet; 8]);

/// Unlike `array::from_fn` it is sure to be inlined, so that the work on bits which are masked out is dropped.
#[inline(always)]
fn tabulate<T: Copy, const N: usize>(entry: impl Fn(usize) -> T) -> [T; N] {
    let (mut table, mut index) = ([entry(0); N], 1);
    while index < N {
        (table[index], index) = (entry(index), index + 1);
    }
    table
}

impl LaneSet {
    pub const NONE: Self = Self([0; WORDS]);

    #[inline(always)]
    fn everywhere_if(is_set: bool) -> Self {
        Self([u64::from(is_set).wrapping_neg(); WORDS])
    }

    /// The lowest lane, or [`LANES`] if there is none.
    pub fn first(self) -> usize {
        let word = self.0.iter().position(|&word| word != 0);
        word.map_or(LANES, |word| 64 * word + self.0[word].trailing_zeros() as usize)
    }
}

macro_rules! lane_by_lane {
    ($($trait:ident $method:ident),*) => {$(
        impl $trait for LaneSet {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(tabulate(|word| self.0[word].$method(other.0[word])))
            }
        }
    )*};
}
lane_by_lane!(BitAnd bitand, BitOr bitor, BitXor bitxor);

impl Not for LaneSet {
    type Output = Self;
    #[inline(always)]
    fn not(self) -> Self {
        self ^ Self::everywhere_if(true)
    }
}

impl Lanes {
    #[inline]
    pub fn new(of_lane: impl Fn(usize) -> u8) -> Self {
        // The product gathers the lowest bits of eight bytes in the highest byte.
        let gather = |eight: u64| ((eight & 0x0101_0101_0101_0101).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8;
        let bytes: [u8; LANES] = tabulate(of_lane);
        let eights = bytes.as_chunks::<8>().0;
        let word =
            |bit: usize, word: usize| tabulate(|byte| gather(u64::from_le_bytes(eights[8 * word + byte]) >> bit));
        Self(tabulate(|bit| LaneSet(tabulate(|index| u64::from_le_bytes(word(bit, index))))))
    }

    #[inline(always)]
    pub fn at(&self, lane: usize) -> u8 {
        (0..8).fold(0, |byte, bit| byte | ((self.0[bit].0[lane / 64] >> (lane % 64) & 1) as u8) << bit)
    }

    /// The lanes in which it is not zero.
    #[inline(always)]
    pub fn nonzero(&self) -> LaneSet {
        let [a, b, c, d, e, f, g, h] = self.0;
        a | b | c | d | e | f | g | h
    }

    /// Some bits of the first lane, and the lanes in which those are otherwise.
    #[inline]
    pub fn first_and_others(&self, mask: u8) -> (u8, LaneSet) {
        ones(mask.into()).fold((0, LaneSet::NONE), |(first, others), bit| {
            let is_set = self.0[bit].0[0] & 1 == 1;
            (first | u8::from(is_set) << bit, others | self.0[bit] ^ LaneSet::everywhere_if(is_set))
        })
    }

    /// Each lane with the byte of the one before, and the first with a new one.
    #[inline]
    pub fn after(&self, first: u8) -> Self {
        Self(tabulate(|bit| {
            let words = self.0[bit].0;
            let carried =
                |word: usize| word.checked_sub(1).map_or((first >> bit & 1).into(), |below| words[below] >> 63);
            LaneSet(tabulate(|word| words[word] << 1 | carried(word)))
        }))
    }

    #[inline(always)]
    fn truth(lanes: LaneSet) -> Self {
        Self(tabulate(|bit| if bit == 0 { lanes } else { LaneSet::NONE }))
    }

    #[inline(always)]
    fn shifted(self, by: isize) -> Self {
        Self(tabulate(|bit| *self.0.get(bit.wrapping_add_signed(-by)).unwrap_or(&LaneSet::NONE)))
    }
}

impl From<u8> for Lanes {
    #[inline(always)]
    fn from(byte: u8) -> Self {
        Self(tabulate(|bit| LaneSet::everywhere_if(byte >> bit & 1 == 1)))
    }
}

bitwise_operators!(Lanes, |a, b|
    not: Self(tabulate(|bit| !a.0[bit])),
    and: Self(tabulate(|bit| a.0[bit] & b.0[bit])),
    or: Self(tabulate(|bit| a.0[bit] | b.0[bit])),
    xor: Self(tabulate(|bit| a.0[bit] ^ b.0[bit])),
    shl: a.shifted(b.into()),
    shr: a.shifted(-isize::from(b)),
);

impl Value for Lanes {
    const IS_EXACT: bool = true;

    #[inline(always)]
    fn add(self, other: Self, carry: Self) -> (Self, Self) {
        let (mut sum, mut carries, mut carry) = (self ^ other, self & other, carry.0[0]);
        for bit in 0..8 {
            carries.0[bit] = carries.0[bit] | sum.0[bit] & carry;
            (sum.0[bit], carry) = (sum.0[bit] ^ carry, carries.0[bit]);
        }
        (sum, carries)
    }

    fn multiply(self, other: Self) -> [Self; 2] {
        [0, 1].map(|half| Self::new(|lane| self.at(lane).multiply(other.at(lane))[half]))
    }

    #[inline(always)]
    fn is_zero(self) -> Self {
        Self::truth(!self.nonzero())
    }

    fn at_most(self, limit: Self) -> Self {
        let is_at_limit = Self([self.add(!limit, 1.into()).1.0[7]; 8]);
        self & !is_at_limit | limit & is_at_limit
    }
}
