//! A byte of one round of a loop, with what is known of it in the rounds after, while counts go up or down evenly.
//!
//! Invariant: a bit that is said to last for n rounds is the same in the first n, and a byte that is said to be part of
//! a [`Line`] is that in all. A bit that may depend on a stale one in any round lasts for none.

use super::{Ternary, Value, bitwise_operators, ones};
use std::array::from_fn;
use std::ops::Range;

/// A number of rounds.
pub type Rounds = u32;
pub const FOR_EVER: Rounds = Rounds::MAX;
pub const MOST_WORD_BYTES: u8 = 4;

/// A number that changes by the same amount in each round, and wraps around.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Line {
    pub start: u32,
    pub by: u32,
}

/// An addition of two numbers of so many bytes, with a carry into the lowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Sum {
    terms: [Line; 2],
    carry: u8,
    bytes: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Origin {
    Unknown,
    /// It is the top byte of a line with so many below it. The lowest of them does change.
    Byte(Line, u8),
    /// The bit with this index is the carry out of a sum, or else its opposite.
    Carry(Sum, u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Drifting {
    /// In the first round.
    pub now: u8,
    lasts: [Rounds; 8],
    origin: Origin,
}

fn rounds_within(start: i64, step: i64, range: Range<i64>) -> Rounds {
    let room = if step > 0 { range.end - 1 - start } else { start - range.start };
    room.checked_div(step.abs()).map_or(FOR_EVER, |more| (more + 1).min((FOR_EVER - 1).into()) as Rounds)
}

/// For how long a number keeps all its bits from this one up.
fn rounds_keeping(bit: u8, start: i64, step: i64) -> Rounds {
    rounds_within(start % (1 << bit), step, 0..1 << bit)
}

impl Line {
    fn fixed(start: u32) -> Self {
        Self { start, by: 0 }
    }

    fn low(self, bytes: u8) -> Self {
        let mask = ((1u64 << (8 * bytes)) - 1) as u32;
        Self { start: self.start & mask, by: self.by & mask }
    }

    /// The number in so many low bits, and its step in the direction in which that is shorter.
    fn course(self, bits: u8) -> (i64, i64) {
        (i64::from(self.start) % (1 << bits), i64::from(self.by) << (64 - bits) >> (64 - bits))
    }

    pub fn after(self, rounds: Rounds) -> Self {
        Self { start: self.start.wrapping_add(self.by.wrapping_mul(rounds)), ..self }
    }

    /// The byte with `level` others below it.
    pub fn byte(self, level: u8) -> Drifting {
        let Self { start, by } = self.low(level + 1);
        let (now, still) = ((start >> (8 * level)) as u8, (by.trailing_zeros() / 8) as u8);
        if by == 0 {
            return now.into();
        }
        let lasts = from_fn(|bit| {
            let (start, step) = self.course(8 * level + bit as u8 + 1);
            rounds_keeping(8 * level + bit as u8, start, step)
        });
        let line = Self { start: start >> (8 * still), by: by >> (8 * still) };
        Drifting { now, lasts, origin: Origin::Byte(line, level - still) }
    }
}

impl Sum {
    /// One whose carry is always the same, and below which one of two bytes can lie.
    fn giving(carry: u8, operands: [Drifting; 2]) -> Option<Self> {
        let [a, b] = [operands[0].line()?, operands[1].line()?];
        let (bytes, filler) = (a.1.max(b.1), Line::fixed(u32::from(carry).wrapping_neg()));
        let terms = if a.1 == bytes { [a.0, filler] } else { [filler, b.0] };
        Some(Self { terms: terms.map(|term| term.low(bytes)), carry, bytes })
    }

    /// With one more byte of each term, if those do belong on top of it.
    fn extended(self, operands: [Drifting; 2]) -> Option<Self> {
        let extend = |index: usize| {
            let ((line, level), low) = (operands[index].line()?, self.terms[index]);
            let still = self.bytes.checked_sub(level).filter(|_| self.bytes < MOST_WORD_BYTES)?;
            let wide = Line { start: line.start << (8 * still) | low.low(still).start, by: line.by << (8 * still) };
            (wide.low(self.bytes) == low).then_some(wide)
        };
        Some(Self { terms: [extend(0)?, extend(1)?], bytes: self.bytes + 1, ..self })
    }

    fn total(self) -> Line {
        let [a, b] = self.terms;
        Line { start: a.start.wrapping_add(b.start).wrapping_add(self.carry.into()), by: a.by.wrapping_add(b.by) }
    }

    fn carry_out(self) -> u8 {
        let [a, b] = self.terms.map(|term| u64::from(term.start));
        ((a + b + u64::from(self.carry)) >> (8 * self.bytes)) as u8
    }

    /// For how long the carry out of so many low bits stays: until a term wraps, or their sum.
    fn carry_lasts(self, bits: u8) -> Rounds {
        let [a, b] = self.terms.map(|term| term.course(bits));
        let total = (a.0 + b.0 + i64::from(self.carry), a.1 + b.1);
        [a, b, total].into_iter().map(|(start, step)| rounds_keeping(bits, start, step)).fold(FOR_EVER, Rounds::min)
    }
}

impl Drifting {
    fn new(now: u8, lasts: impl FnMut(usize) -> Rounds) -> Self {
        Self { now, lasts: from_fn(lasts), origin: Origin::Unknown }
    }

    /// A byte of which the bits of `mask` may be anything after the first round.
    pub fn stale(now: u8, mask: u8) -> Self {
        Self::new(now, |bit| if mask >> bit & 1 == 1 { 0 } else { FOR_EVER })
    }

    /// For how many rounds the bits of `mask` are as in the first.
    #[inline]
    pub fn lasts(&self, mask: u8) -> Rounds {
        ones(mask.into()).map(|bit| self.lasts[bit]).fold(FOR_EVER, Rounds::min)
    }

    /// What it is in any of the first so many rounds.
    pub fn throughout(&self, rounds: Rounds) -> Ternary {
        Ternary::new(self.now, (0..8).map(|bit| u8::from(self.lasts[bit] < rounds) << bit).sum())
    }

    /// For how many rounds a bit is what it is in another byte. If that one is stale, it only must not be.
    pub fn follows(&self, other: &Self, bit: u8) -> Rounds {
        let [own, others] = [self, other].map(|byte| byte.lasts(1 << bit));
        match other.origin {
            Origin::Byte(..) if self.origin == other.origin => FOR_EVER,
            Origin::Unknown if others == 0 && own > 0 => FOR_EVER,
            Origin::Unknown if (self.now ^ other.now) >> bit & 1 == 0 => own.min(others),
            _ => 0,
        }
    }

    fn line(self) -> Option<(Line, u8)> {
        match self.origin {
            Origin::Byte(line, level) => Some((line, level)),
            _ => self.known().map(|byte| (Line::fixed(byte.into()), 0)),
        }
    }

    /// How long a result lasts that one of its operands settles for so many rounds, whatever the others are.
    fn settled(rounds: Rounds, least_of_all: Rounds) -> Rounds {
        if least_of_all == 0 && rounds < FOR_EVER { 0 } else { rounds }
    }

    /// The carry that a bitwise operation passes on, if the other operand's bit is fixed and `lets_through` it.
    fn passed_carry(a: Self, b: Self, lets_through: fn(u8) -> bool) -> Origin {
        let passed = |own: Self, other: Self| match own.origin {
            Origin::Carry(sum, bit) if other.lasts(1 << bit) == FOR_EVER && lets_through(other.now >> bit & 1) => {
                Some((sum, bit))
            }
            _ => None,
        };
        // The carry flag is the lowest in SREG.
        let lowest = passed(a, b).into_iter().chain(passed(b, a)).min_by_key(|&(_, bit)| bit);
        lowest.map_or(Origin::Unknown, |(sum, bit)| Origin::Carry(sum, bit))
    }

    #[inline]
    fn and(self, other: Self) -> Self {
        if self == other && matches!(self.origin, Origin::Byte(..)) {
            return self;
        }
        let result = Self::new(self.now & other.now, |bit| {
            let (least, zero) =
                (
                    self.lasts[bit].min(other.lasts[bit]),
                    |own: Self| {
                        if own.now >> bit & 1 == 0 { own.lasts[bit] } else { 0 }
                    },
                );
            Self::settled(least.max(zero(self)).max(zero(other)), least)
        });
        Self { origin: Self::passed_carry(self, other, |bit| bit == 1), ..result }
    }

    #[inline]
    fn inverted(self) -> Self {
        let origin = match self.origin {
            Origin::Byte(Line { start, by }, level) => {
                Origin::Byte(Line { start: !start, by: by.wrapping_neg() }.low(level + 1), level)
            }
            other => other,
        };
        Self { now: !self.now, origin, ..self }
    }

    #[inline]
    fn shifted(self, now: u8, by: i8) -> Self {
        let result = Self::new(now, |bit| *self.lasts.get(bit.wrapping_sub(by as usize)).unwrap_or(&FOR_EVER));
        match self.origin {
            Origin::Carry(sum, bit) if bit.wrapping_add_signed(by) < 8 => {
                Self { origin: Origin::Carry(sum, bit.wrapping_add_signed(by)), ..result }
            }
            _ => result,
        }
    }

    fn from_all_of(now: u8, [a, b]: [Self; 2]) -> Self {
        Self::new(now, |_| a.lasts(0xFF).min(b.lasts(0xFF)))
    }
}

impl From<u8> for Drifting {
    #[inline(always)]
    fn from(now: u8) -> Self {
        Self { now, lasts: [FOR_EVER; 8], origin: Origin::Unknown }
    }
}

bitwise_operators!(Drifting, |a, b|
    not: a.inverted(),
    and: a.and(b),
    or: a.inverted().and(b.inverted()).inverted(),
    xor: Self {
        origin: Self::passed_carry(a, b, |_| true),
        ..Self::new(a.now ^ b.now, |bit| a.lasts[bit].min(b.lasts[bit]))
    },
    shl: a.shifted(a.now << b, b as i8),
    shr: a.shifted(a.now >> b, -(b as i8)),
);

impl Value for Drifting {
    const IS_EXACT: bool = true;

    #[inline(always)]
    fn known(self) -> Option<u8> {
        (self.lasts == [FOR_EVER; 8]).then_some(self.now)
    }

    fn add(self, other: Self, carry: Self) -> (Self, Self) {
        let (operands, (total, carries)) = ([self, other], self.now.add(other.now, carry.now));
        let chained = match carry.origin {
            Origin::Carry(sum, 0) if sum.carry_out() == carry.now => sum.extended(operands),
            _ => None,
        };
        let Some(sum) = chained.or_else(|| Sum::giving(carry.known()?, operands)?.extended(operands)) else {
            let up_to = |bit: usize| self.lasts(0xFF >> (7 - bit)).min(other.lasts(0xFF >> (7 - bit)));
            let lasts = |bit| up_to(bit).min(carry.lasts(1));
            return (Self::new(total, lasts), Self::new(carries, lasts));
        };
        // Only the top two make flags that programs test.
        let lasts = |bit: usize| if bit < 6 { 1 } else { sum.carry_lasts(8 * sum.bytes - 7 + bit as u8) };
        (sum.total().byte(sum.bytes - 1), Self { origin: Origin::Carry(sum, 7), ..Self::new(carries, lasts) })
    }

    fn multiply(self, other: Self) -> [Self; 2] {
        self.now.multiply(other.now).map(|half| Self::from_all_of(half, [self, other]))
    }

    fn is_zero(self) -> Self {
        let least = self.lasts(0xFF);
        let by_one_bit = ones(self.now.into()).map(|bit| self.lasts[bit]).fold(least, Rounds::max);
        let by_course = match self.origin {
            Origin::Byte(line, level) if self.now != 0 => {
                let (start, step) = line.course(8 * level + 8);
                rounds_within(start, step, 1 << (8 * level)..256 << (8 * level))
            }
            _ => 0,
        };
        let lasts = Self::settled(by_one_bit.max(by_course), least);
        Self::new(self.now.is_zero(), |bit| if bit == 0 { lasts } else { FOR_EVER })
    }

    fn at_most(self, limit: Self) -> Self {
        Self::from_all_of(self.now.min(limit.now), [self, limit])
    }
}
