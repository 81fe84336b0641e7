//! The dual simplex method in floating point, for a few variables that all have bounds.
//!
//! Invariant: it proposes a factor for each row, and nothing rests on those being right.

use super::row::{Row, Span};

/// What is smaller counts as zero.
const TINY: f64 = 1e-10;
/// A value may lie so far outside its bounds.
const LEEWAY: f64 = 1e-7;
const MOST_PIVOTS: usize = 100;

/// The *quantities* are the variables and then the values of the rows. Each basic one is a sum of the others.
pub struct Tableau {
    basic: Vec<usize>,
    free: Vec<usize>,
    /// A line for each basic quantity and then one for the objective, with a factor for each free quantity.
    factors: Vec<f64>,
    /// For each free quantity, whether it is at its upper bound.
    is_high: Vec<bool>,
    /// The value of each quantity.
    pub point: Vec<f64>,
    /// For each row, the factor with which it goes into the argument.
    pub multipliers: Vec<f64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Proposal {
    /// The multipliers bound the objective, and the point attains that.
    Optimum,
    /// They show that there is no solution.
    Contradiction,
}

impl Tableau {
    pub fn new(variables: usize, rows: &[Row]) -> Self {
        let mut factors = vec![0.0; (rows.len() + 1) * variables];
        for (line, row) in factors.chunks_exact_mut(variables).zip(rows) {
            row.form.terms().for_each(|(var, factor)| line[usize::from(var)] = factor as f64);
        }
        Self {
            basic: (variables..variables + rows.len()).collect(),
            free: (0..variables).collect(),
            factors,
            is_high: vec![false; variables],
            point: vec![0.0; variables + rows.len()],
            multipliers: vec![0.0; rows.len()],
        }
    }

    fn line(&self, index: usize) -> &[f64] {
        &self.factors[index * self.free.len()..][..self.free.len()]
    }

    /// Makes a sum with a factor for each variable the objective.
    pub fn aim_at(&mut self, objective: &[i64]) {
        let (width, weight) =
            (self.free.len(), |quantity: usize| objective.get(quantity).map_or(0.0, |&own| own as f64));
        let (lines, costs) = self.factors.split_at_mut(self.basic.len() * width);
        costs.iter_mut().zip(&self.free).for_each(|(cost, &quantity)| *cost = weight(quantity));
        for (line, weight) in lines.chunks_exact(width).zip(self.basic.iter().map(|&quantity| weight(quantity))) {
            if weight != 0.0 {
                costs.iter_mut().zip(line).for_each(|(cost, factor)| *cost += weight * factor);
            }
        }
    }

    /// Seeks the greatest value of the objective, given bounds for each quantity.
    pub fn maximise(&mut self, bounds: &[Span]) -> Proposal {
        let objective = self.basic.len();
        for (is_high, &cost) in self.is_high.iter_mut().zip(&self.factors[objective * self.free.len()..]) {
            *is_high = cost > TINY || (*is_high && cost > -TINY);
        }
        for _ in 0..MOST_PIVOTS {
            let Some((line, direction)) = self.worst_line(bounds) else { break };
            let Some(column) = self.cheapest_column(line, direction, bounds) else {
                self.propose(line, direction);
                return Proposal::Contradiction;
            };
            self.pivot(line, column);
            self.is_high[column] = direction < 0.0;
        }
        self.propose(objective, 1.0);
        Proposal::Optimum
    }

    /// Works out the point, and returns the line whose quantity is farthest out of bounds, with the way that it must go.
    fn worst_line(&mut self, bounds: &[Span]) -> Option<(usize, f64)> {
        for (&quantity, &is_high) in self.free.iter().zip(&self.is_high) {
            self.point[quantity] = if is_high { bounds[quantity].high } else { bounds[quantity].low } as f64;
        }
        let (mut worst, mut farthest) = (None, LEEWAY);
        for (line, &quantity) in self.basic.iter().enumerate() {
            let terms = self.line(line).iter().zip(&self.free);
            let value: f64 = terms.map(|(factor, &free)| factor * self.point[free]).sum();
            self.point[quantity] = value;
            let lack = value.clamp(bounds[quantity].low as f64, bounds[quantity].high as f64) - value;
            if lack.abs() > farthest {
                (worst, farthest) = (Some((line, lack.signum())), lack.abs());
            }
        }
        worst
    }

    /// The free quantity that can move a basic one in some direction at the least cost.
    fn cheapest_column(&self, line: usize, direction: f64, bounds: &[Span]) -> Option<usize> {
        let (mut cheapest, mut least) = (None, f64::INFINITY);
        for (column, (&factor, &cost)) in self.line(line).iter().zip(self.line(self.basic.len())).enumerate() {
            let effect = factor * if self.is_high[column] { -direction } else { direction };
            if effect > TINY && !bounds[self.free[column]].is_point() && (cost.abs() + TINY) < least * effect {
                (cheapest, least) = (Some(column), (cost.abs() + TINY) / effect);
            }
        }
        cheapest
    }

    /// Swaps a basic quantity with a free one.
    fn pivot(&mut self, line: usize, column: usize) {
        let width = self.free.len();
        let (before, rest) = self.factors.split_at_mut(line * width);
        let (own, after) = rest.split_at_mut(width);
        let inverse = 1.0 / std::mem::replace(&mut own[column], -1.0);
        own.iter_mut().for_each(|factor| *factor *= -inverse);
        for other in before.chunks_exact_mut(width).chain(after.chunks_exact_mut(width)) {
            let weight = std::mem::take(&mut other[column]);
            if weight != 0.0 {
                other.iter_mut().zip(&*own).for_each(|(factor, own)| *factor += weight * own);
            }
        }
        std::mem::swap(&mut self.basic[line], &mut self.free[column]);
    }

    /// Takes the multipliers from a line.
    fn propose(&mut self, line: usize, sign: f64) {
        let width = self.free.len();
        self.multipliers.fill(0.0);
        let terms = self.free.iter().zip(self.factors[line * width..].iter().copied());
        for (quantity, factor) in terms.chain(self.basic.get(line).map(|own| (own, -1.0))) {
            if let Some(row) = quantity.checked_sub(width) {
                self.multipliers[row] = sign * factor;
            }
        }
    }
}
