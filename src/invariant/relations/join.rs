//! The ties that hold in both of two states: all equations that they share, and bounds on some likely forms.
//!
//! Invariant: each bound is the wider of those that the solver has found for the two, or wider still.

use super::basis::Basis;
use super::columns::{Candidate, Columns, Terms};
use super::projection::{eliminate, is_plausible, next_to_go, without_constants};
use crate::domain::ByteSet;
use crate::ties::{Effort, Form, Row, Solver, Span, Ties, Var, Void, Web};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Manner {
    /// Bounds on the sum and the difference of any two numbers are tried too.
    pub tries_pairs: bool,
    pub widens: bool,
}

pub(super) fn join(sides: [&Ties; 2], candidates: &[Candidate], manner: Manner) -> Result<Ties, Void> {
    let columns = Columns::new(sides, candidates);
    let mut equations = columns.equations();
    // Any two points lie on a line.
    let is_first = columns.webs.iter().flat_map(|web| &web.rows).all(|row| !row.span.is_point());
    equations.retain(|row| manner.tries_pairs || !is_first || is_plausible(&row.form));
    let basis = Basis::new(equations);
    let rows = Vec::from_iter(basis.rows().chain(columns.bounds(&basis, manner)?));
    let mut values = columns.values(&basis, manner);
    let has_changed = |row: &usize| rows[*row].form.vars().any(|var| columns.columns[usize::from(var)].has_changed);
    Solver::new(&values, &rows, Effort::Search)?.tighten(&mut values, (0..rows.len()).filter(has_changed))?;
    let holders =
        columns.columns.iter().zip(0..).flat_map(|(column, var)| column.cells.iter().map(move |own| (own.cell, var)));
    Ok(Web::new(values, holders.collect(), rows).into())
}

/// The ends of two spans that a program is likely to keep to: those that are the same in both, or that say which of two
/// numbers is the greater.
fn telling([a, b]: [Span; 2]) -> Span {
    let end = |a: i64, b: i64| Some(a.max(b)).filter(|end| a == b || end.abs() <= 1).unwrap_or(Span::ANY.high);
    Span { low: -end(-a.low, -b.low), high: end(a.high, b.high) }
}

/// Moves each end that has grown on to the next threshold: around zero, or around a limit.
fn widened(before: Span, both: Span, limit: Option<i64>) -> Span {
    let thresholds = [0].into_iter().chain(limit).flat_map(|middle| middle - 1..=middle + 1);
    let high = thresholds.clone().filter(|&threshold| threshold >= both.high).min().unwrap_or(Span::ANY.high);
    let low = thresholds.filter(|&threshold| threshold <= both.low).max().unwrap_or(Span::ANY.low);
    Span {
        low: if both.low < before.low { low } else { both.low },
        high: if both.high > before.high { high } else { both.high },
    }
}

impl Columns<'_> {
    /// Those of the affine hull. A point of that is a sum of two parts, each a share of a point of one state.
    fn equations(&self) -> Vec<Row> {
        let share = self.columns.len() as Var;
        let firsts = [share + 1, share + 1 + self.webs[0].values.len() as Var];
        let spans = self.webs.each_ref().map(|web| Vec::from_iter(web.values.iter().copied().map(Span::from)));
        // The first state has the share, and the second what is left of one.
        let shared = |side: usize, constant: i64| [(share, if side == 0 { -constant } else { constant })];
        let mut rows = Vec::new();
        for side in 0..2 {
            let equations = self.webs[side].rows.iter().filter(|row| row.span.is_point());
            for Row { form, span } in equations.filter_map(|row| without_constants(row, &spans[side])) {
                let terms = form.terms().map(|(var, factor)| (firsts[side] + var, factor));
                rows.extend(Row::new(terms.chain(shared(side, span.low)), span * side as i64));
            }
        }
        for (column, var) in self.columns.iter().zip(0..) {
            let (mut terms, mut sum) = (Terms::from_slice(&[(var, 1)]), 0);
            for (side, own) in column.sides.into_iter().enumerate() {
                match spans[side][usize::from(own)] {
                    span if span.is_point() => {
                        terms.extend(shared(side, span.low));
                        sum += span.low * side as i64;
                    }
                    _ => terms.push((firsts[side] + own, -1)),
                }
            }
            rows.extend(Row::new(terms, Span::point(sum)));
        }
        while let Some(var) = next_to_go(&rows, |var| var >= share) {
            eliminate(&mut rows, var, None);
        }
        rows.retain(|row| row.form.terms().len() > 1);
        rows
    }

    /// Rows for the templates and the pairs, but for those that the equations make the same as an earlier one.
    fn bounds(&self, basis: &Basis, manner: Manner) -> Result<Vec<Row>, Void> {
        let [mut old, mut new] = [self.webs[0].solver(Effort::Search)?, self.webs[1].solver(Effort::Search)?];
        let sides = |form: &Form| Some([Form::new(self.within(0, form))?, Form::new(self.within(1, form))?]);
        let (mut rows, mut bounded) = (Vec::new(), vec![Form::default()]);
        for (form, limit) in self.templates() {
            // Each limit is a threshold of its own.
            let is_new = |rest: &Form| !bounded.contains(rest) || (limit.is_some() && *rest != Form::default());
            let Some((rest, [in_old, in_new])) = basis.rest_of(&form).filter(is_new).zip(sides(&form)) else {
                continue;
            };
            let stored = self.webs[0].rows.iter().find(|row| row.form == in_old);
            let before = stored.map_or_else(|| old.span(&in_old), |row| row.span);
            let both = new.span_with(&in_new, before);
            rows.push(Row { form, span: if manner.widens { widened(before, both, limit) } else { both } });
            bounded.push(rest);
        }
        for form in self.pairs(manner) {
            let is_new = basis.rest_of(&form).is_some_and(|rest| !bounded.contains(&rest));
            let Some([in_old, in_new]) = sides(&form).filter(|_| is_new) else { continue };
            rows.push(Row { form, span: telling([old.span(&in_old), new.span(&in_new)]) });
        }
        rows.retain(|row| row.span != Span::ANY);
        Ok(rows)
    }

    /// The words of an equation are widened together, since each byte would otherwise hold the others back.
    fn values(&self, basis: &Basis, manner: Manner) -> Vec<ByteSet> {
        let mut values = Vec::from_iter(self.columns.iter().map(|column| column.values));
        let has_grown = |row: &Row| row.form.vars().any(|var| self.columns[usize::from(var)].has_grown);
        for row in basis.rows().filter(|row| manner.widens && has_grown(row)) {
            for var in row.form.vars().filter(|&var| self.is_in_word(var)).map(usize::from) {
                values[var] = values[var].stretched(0..=u8::MAX);
            }
        }
        values
    }
}
