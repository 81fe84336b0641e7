//! A linear form over variables, and the span that its value lies in.
//!
//! Invariant: a form's terms are sorted by variable, and none has a factor of zero or one beyond [`LARGEST_FACTOR`].

use crate::domain::ByteSet;
use smallvec::SmallVec;
use std::ops::{Add, Mul};

/// That of the highest byte of a 32-bit number.
const LARGEST_FACTOR: i64 = 1 << 24;

/// An index into a list of the values that some bytes and carries can have.
pub type Var = u16;

/// The integers from `low` to `high`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span {
    pub low: i64,
    pub high: i64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Form(SmallVec<[(Var, i32); 6]>);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Row {
    pub form: Form,
    pub span: Span,
}

pub fn gcd(a: i64, b: i64) -> i64 {
    if b == 0 { a.abs() } else { gcd(b, a % b) }
}

impl Span {
    /// Wider than the value of any form.
    pub const ANY: Self = Self { low: -1 << 48, high: 1 << 48 };

    pub fn point(value: i64) -> Self {
        Self { low: value, high: value }
    }

    pub fn is_empty(self) -> bool {
        self.low > self.high
    }

    pub fn is_point(self) -> bool {
        self.low == self.high
    }

    pub fn contains(self, value: i64) -> bool {
        (self.low..=self.high).contains(&value)
    }

    pub fn covers(self, other: Self) -> bool {
        self.low <= other.low && other.high <= self.high
    }

    pub fn meet(self, other: Self) -> Self {
        Self { low: self.low.max(other.low), high: self.high.min(other.high) }
    }

    pub fn join(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high) }
    }
}

impl From<ByteSet> for Span {
    fn from(set: ByteSet) -> Self {
        Self { low: set.min().into(), high: set.max().into() }
    }
}

impl Add for Span {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { low: self.low.saturating_add(other.low), high: self.high.saturating_add(other.high) }
    }
}

impl Mul<i64> for Span {
    type Output = Self;

    fn mul(self, factor: i64) -> Self {
        let [a, b] = [self.low, self.high].map(|end| end.saturating_mul(factor));
        Self { low: a.min(b), high: a.max(b) }
    }
}

impl Form {
    /// The sum of some terms, unless a factor is too large.
    pub fn new(terms: impl IntoIterator<Item = (Var, i64)>) -> Option<Self> {
        Self::of_sorted(&sorted(terms))
    }

    fn of_sorted(terms: &[(Var, i64)]) -> Option<Self> {
        let fits = terms.iter().all(|(_, factor)| factor.abs() <= LARGEST_FACTOR);
        fits.then(|| Self(terms.iter().map(|&(var, factor)| (var, factor as i32)).collect()))
    }

    pub fn unit(var: Var) -> Self {
        Self(SmallVec::from_slice(&[(var, 1)]))
    }

    pub fn terms(&self) -> impl ExactSizeIterator<Item = (Var, i64)> + Clone + '_ {
        self.0.iter().map(|&(var, factor)| (var, factor.into()))
    }

    pub fn vars(&self) -> impl Iterator<Item = Var> + '_ {
        self.0.iter().map(|&(var, _)| var)
    }

    pub fn factor(&self, var: Var) -> i64 {
        self.terms().find(|&(own, _)| own == var).map_or(0, |(_, factor)| factor)
    }

    /// Its values if each variable can be anything in its span.
    pub fn span_in(&self, spans: impl Fn(Var) -> Span) -> Span {
        self.terms().fold(Span::point(0), |sum, (var, factor)| sum + spans(var) * factor)
    }
}

fn sorted(terms: impl IntoIterator<Item = (Var, i64)>) -> SmallVec<[(Var, i64); 12]> {
    let mut terms = SmallVec::<[(Var, i64); 12]>::from_iter(terms);
    terms.sort_unstable_by_key(|&(var, _)| var);
    terms.dedup_by(|next, first| {
        first.1 += if next.0 == first.0 { next.1 } else { 0 };
        next.0 == first.0
    });
    terms.retain(|&mut (_, factor)| factor != 0);
    terms
}

impl Row {
    /// That a sum lies in a span, in lowest terms and with a positive first factor. `None` if a factor is too large.
    pub fn new(terms: impl IntoIterator<Item = (Var, i64)>, span: Span) -> Option<Self> {
        let mut terms = sorted(terms);
        let divisor = terms.iter().fold(0, |divisor, &(_, factor)| gcd(factor, divisor)).max(1);
        let sign = terms.first().map_or(1, |(_, factor)| factor.signum());
        terms.iter_mut().for_each(|(_, factor)| *factor /= sign * divisor);
        let span = span.meet(Span::ANY);
        let [low, high] = if sign > 0 { [span.low, span.high] } else { [-span.high, -span.low] };
        let span = Span { low: -(-low).div_euclid(divisor), high: high.div_euclid(divisor) };
        Some(Self { form: Form::of_sorted(&terms)?, span })
    }
}
