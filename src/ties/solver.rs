//! Bounds on a form, over the integer solutions of some rows: branch and bound on each group of connected variables.
//!
//! Invariant: a bound is a sum of multiples of rows that has been added up exactly, so it is true whatever the simplex
//! method has proposed. With too little effort it is only less tight.

use super::row::{Form, Row, Span, Var, gcd};
use super::simplex::{Proposal, Tableau};
use super::web::Void;
use crate::domain::ByteSet;

/// Multipliers are taken as fixed-point numbers with so many bits after the point, and up to such a size.
const FRACTION_BITS: u32 = 50;
const LARGEST_MULTIPLIER: f64 = (1 << 24) as f64;
/// The rows beyond are left out, so that no sum overflows.
const MOST_ROWS: usize = 256;
/// So near to an integer a value counts as one.
const ROUNDING: f64 = 1e-6;

/// How many cases one question may be split into.
#[derive(Clone, Copy)]
pub enum Effort {
    /// What follows from the rows for real numbers too.
    Least = 1,
    Search = 48,
    /// Enough to confirm what several searches have found, one from the other.
    Check = 8192,
}

/// Some variables that rows connect. In its rows they are numbered from zero.
struct Part {
    vars: Vec<Var>,
    rows: Vec<Row>,
    values: Vec<ByteSet>,
    /// For each variable, the lowest bit in which its values differ.
    strides: Vec<i64>,
    /// For the variables and then for the rows.
    bounds: Vec<Span>,
    /// For each variable, the values that it has had in solutions.
    attained: Vec<Span>,
    /// It is made with the first question.
    tableau: Option<Tableau>,
    objective: Vec<i64>,
    rests: Vec<i128>,
}

pub struct Solver {
    spans: Vec<Span>,
    /// For each variable that is in a row and has several values, its part and its number there.
    places: Vec<Option<(u16, Var)>>,
    /// The same for each row that has such a variable.
    row_places: Vec<Option<(u16, u16)>>,
    parts: Vec<Part>,
    effort: Effort,
}

impl Solver {
    pub fn new(values: &[ByteSet], rows: &[Row], effort: Effort) -> Result<Self, Void> {
        if values.contains(&ByteSet::EMPTY) {
            return Err(Void);
        }
        let (spans, rows) =
            (Vec::from_iter(values.iter().copied().map(Span::from)), &rows[..rows.len().min(MOST_ROWS)]);
        let groups = groups(&spans, rows);
        let (places, mut part_of_group) = (vec![None; values.len()], vec![None; values.len()]);
        let mut solver = Self { spans, places, row_places: Vec::with_capacity(rows.len()), parts: Vec::new(), effort };
        for row in rows {
            let first = row.form.vars().map(usize::from).find(|&var| !solver.spans[var].is_point());
            let part = first.map(|var| {
                *part_of_group[groups[var]].get_or_insert_with(|| {
                    solver.parts.push(Part::new());
                    solver.parts.len() - 1
                })
            });
            solver.add(row, part, values)?;
        }
        solver.parts.iter_mut().try_for_each(Part::complete)?;
        Ok(solver)
    }

    fn add(&mut self, row: &Row, part: Option<usize>, values: &[ByteSet]) -> Result<(), Void> {
        let (constant, Some(index)) = (self.constant_in(&row.form), part) else {
            self.row_places.push(None);
            return row.span.contains(self.constant_in(&row.form)).then_some(()).ok_or(Void);
        };
        let part = &mut self.parts[index];
        let terms =
            row.form.terms().filter(|&(var, _)| !self.spans[usize::from(var)].is_point()).map(|(var, factor)| {
                let (_, own) = *self.places[usize::from(var)].get_or_insert_with(|| {
                    part.vars.push(var);
                    part.values.push(values[usize::from(var)]);
                    (index as u16, part.vars.len() as Var - 1)
                });
                (own, factor)
            });
        let form = Form::new(terms).expect("the factors are those of a form");
        self.row_places.push(Some((index as u16, part.rows.len() as u16)));
        let Span { low, high } = row.span.meet(Span::ANY);
        part.rows.push(Row { form, span: Span { low: low - constant, high: high - constant } });
        Ok(())
    }

    /// The sum of the terms whose variables have one value.
    fn constant_in(&self, form: &Form) -> i64 {
        form.span_in(|var| Some(self.spans[usize::from(var)]).filter(|span| span.is_point()).unwrap_or(Span::point(0)))
            .low
    }

    /// The values of a form. They are empty if there is no solution.
    pub fn span(&mut self, form: &Form) -> Span {
        Span { low: -self.most(form, -1, Span::ANY.low), high: self.most(form, 1, Span::ANY.low) }
    }

    /// The values of a form together with a span, which spares the search within that.
    pub fn span_with(&mut self, form: &Form, span: Span) -> Span {
        let span = span.meet(Span::ANY);
        Span { low: -self.most(form, -1, -span.low), high: self.most(form, 1, span.high) }
    }

    /// A number that `sign` times a form never exceeds, and that is at least `floor`.
    fn most(&mut self, form: &Form, sign: i64, floor: i64) -> i64 {
        let rough = |spans: &[Span], (var, factor): (Var, i64)| (spans[usize::from(var)] * (sign * factor)).high;
        let mut most: i64 = form.terms().map(|term| rough(&self.spans, term)).sum();
        for (index, part) in self.parts.iter_mut().enumerate() {
            let place = |var: Var| self.places[usize::from(var)].filter(|&(own, _)| usize::from(own) == index);
            let terms = form.terms().filter_map(|(var, factor)| Some((place(var)?.1, var, factor)));
            if most > floor && terms.clone().next().is_some() {
                most -= terms.clone().map(|(_, var, factor)| rough(&self.spans, (var, factor))).sum::<i64>();
                most += part.most(terms.map(|(own, _, factor)| (own, sign * factor)), floor - most, self.effort);
            }
        }
        most.max(floor)
    }

    /// Drops a row if the others imply it, and says so.
    pub fn drops(&mut self, row: usize) -> bool {
        let Some(&Some((part, own))) = self.row_places.get(row) else { return row < self.row_places.len() };
        let (part, own) = (&mut self.parts[usize::from(part)], usize::from(own));
        let (form, at) = (part.rows[own].form.clone(), part.vars.len() + own);
        let (claimed, any) = (part.bounds[at], form.span_in(|var| part.bounds[usize::from(var)]));
        part.bounds[at] = any;
        let is_implied =
            [(1, claimed.high, any.high), (-1, -claimed.low, -any.low)].into_iter().all(|(sign, floor, any)| {
                any <= floor
                    || part.most(form.terms().map(|(var, factor)| (var, sign * factor)), floor, self.effort) <= floor
            });
        part.bounds[at] = if is_implied { any } else { claimed };
        is_implied
    }

    /// Cuts the values of the variables down to those between their least and their greatest in any solution, in the
    /// parts of the rows that are wanted.
    pub fn tighten(&mut self, values: &mut [ByteSet], rows: impl Iterator<Item = usize>) -> Result<(), Void> {
        let mut is_wanted = vec![false; self.parts.len()];
        rows.filter_map(|row| *self.row_places.get(row)?).for_each(|(part, _)| is_wanted[usize::from(part)] = true);
        for (part, _) in self.parts.iter_mut().zip(is_wanted).filter(|&(_, is_wanted)| is_wanted) {
            part.tighten(self.effort)?;
            for (&var, &left) in part.vars.iter().zip(&part.values) {
                (values[usize::from(var)], self.spans[usize::from(var)]) = (left, left.into());
            }
        }
        Ok(())
    }
}

/// For each variable, the least that rows connect it to. One with a single value connects nothing.
fn groups(spans: &[Span], rows: &[Row]) -> Vec<usize> {
    let mut groups = Vec::from_iter(0..spans.len());
    let root = |groups: &[usize], var: usize| {
        std::iter::successors(Some(var), |&var| Some(groups[var]).filter(|&next| next != var)).last().unwrap_or(var)
    };
    for row in rows {
        row.form.vars().map(usize::from).filter(|&var| !spans[var].is_point()).reduce(|a, b| {
            let [a, b] = [a, b].map(|var| root(&groups, var));
            groups[a.max(b)] = a.min(b);
            a.min(b)
        });
    }
    (0..spans.len()).for_each(|var| groups[var] = groups[groups[var]]);
    groups
}

impl Part {
    fn new() -> Self {
        let (vars, rows, values, strides, bounds, attained, tableau, objective, rests) = Default::default();
        Self { vars, rows, values, strides, bounds, attained, tableau, objective, rests }
    }

    /// Works out the bounds, once all rows are in.
    fn complete(&mut self) -> Result<(), Void> {
        self.strides.extend(self.values.iter().map(|values| 1 << values.hull().unknown().trailing_zeros()));
        self.bounds.extend(self.values.iter().copied().map(Span::from));
        for Row { form, span } in &self.rows {
            let span = span.meet(form.span_in(|var| self.bounds[usize::from(var)]));
            let low = -self.rounded(form.terms().map(|(var, factor)| (var, -factor)), -span.low);
            self.bounds.push(Span { low, high: self.rounded(form.terms(), span.high) });
        }
        self.attained.resize(self.vars.len(), Span { low: i64::MAX, high: i64::MIN });
        if self.bounds.iter().any(|span| span.is_empty()) { Err(Void) } else { Ok(()) }
    }

    /// The greatest value up to a limit that the strides leave to a sum.
    fn rounded(&self, terms: impl Iterator<Item = (Var, i64)>, limit: i64) -> i64 {
        let (some, stride) =
            terms.map(|(var, factor)| (usize::from(var), factor)).fold((0, 0), |(some, stride), (var, factor)| {
                (
                    some + factor * self.bounds[var].low,
                    if stride == 1 { 1 } else { gcd(factor * self.strides[var], stride) },
                )
            });
        if stride > 1 { limit - (limit - some).rem_euclid(stride) } else { limit }
    }

    fn tighten(&mut self, effort: Effort) -> Result<(), Void> {
        let mut order = Vec::from_iter(0..self.vars.len());
        // Once the carries are settled, the rest seldom needs cases.
        order.sort_by_key(|&var| self.bounds[var].high - self.bounds[var].low);
        for var in order {
            let (own, attained) = (self.bounds[var], self.attained[var]);
            let mut most = |sign: i64, known: i64, limit: i64| match known >= limit {
                true => limit,
                false => self.most([(var as Var, sign)].into_iter(), known.max(Span::ANY.low), effort),
            };
            let span = Span {
                low: -most(-1, attained.low.saturating_neg(), -own.low),
                high: most(1, attained.high, own.high),
            };
            self.restrict(var, span)?;
        }
        Ok(())
    }

    fn restrict(&mut self, var: usize, span: Span) -> Result<(), Void> {
        let left = self.values[var].between(span.low, span.high);
        (self.values[var], self.bounds[var]) = (left, left.into());
        if left == ByteSet::EMPTY { Err(Void) } else { Ok(()) }
    }

    /// A number that a sum never exceeds, and that is at least `floor`.
    fn most(&mut self, terms: impl Iterator<Item = (Var, i64)>, floor: i64, effort: Effort) -> i64 {
        self.objective.clear();
        self.objective.resize(self.vars.len(), 0);
        terms.for_each(|(var, factor)| self.objective[usize::from(var)] = factor);
        let mut tableau = self.tableau.take().unwrap_or_else(|| Tableau::new(self.vars.len(), &self.rows));
        tableau.aim_at(&self.objective);
        let rough = self.objective.iter().zip(&self.bounds).map(|(&factor, &span)| (span * factor).high).sum();
        let most = self.search(&mut tableau, Span { low: floor, high: rough }, &mut (effort as usize));
        self.tableau = Some(tableau);
        most
    }

    /// The same within the present bounds, for an objective that is known not to exceed the end of a span.
    fn search(&mut self, tableau: &mut Tableau, Span { low: floor, high }: Span, cases: &mut usize) -> i64 {
        if high <= floor || *cases == 0 {
            return high.max(floor);
        }
        *cases -= 1;
        if tableau.maximise(&self.bounds) == Proposal::Contradiction {
            return if self.implied(&tableau.multipliers, false) < 0 { floor } else { high };
        }
        let most = self.implied(&tableau.multipliers, true).min(high);
        let most = self.rounded((0..).zip(self.objective.iter().copied()), most);
        if most <= floor {
            return floor;
        }
        let Some((var, value)) = self.misfit(&tableau.point) else {
            let values = tableau.point.iter().map(|value| Span::point((value + 0.5) as i64));
            self.attained.iter_mut().zip(values).for_each(|(attained, value)| *attained = attained.join(value));
            return most;
        };
        let (own, values) = (self.bounds[var], self.values[var]);
        let split = (value as i64).clamp(own.low, own.high - 1);
        let mut halves = [Span { high: split, ..own }, Span { low: split + 1, ..own }];
        halves.rotate_left(usize::from(value - split as f64 > 0.5));
        let mut found = floor;
        for half in halves {
            if self.restrict(var, half).is_ok() {
                found = self.search(tableau, Span { low: found, high: most }, cases);
            }
            (self.values[var], self.bounds[var]) = (values, own);
        }
        found
    }

    /// Of the variables whose values in a point are none that they can have, the one with the fewest, with its value.
    fn misfit(&self, point: &[f64]) -> Option<(usize, f64)> {
        let misfits = point.iter().copied().zip(&self.values).enumerate().filter(|&(_, (value, values))| {
            let nearest = (value + 0.5) as u8;
            values.count() > 1 && ((value - f64::from(nearest)).abs() > ROUNDING || !values.contains(nearest))
        });
        let (var, (value, _)) = misfits.min_by_key(|&(var, _)| self.bounds[var].high - self.bounds[var].low)?;
        Some((var, value.clamp(0.0, 255.0)))
    }

    /// The bound on the objective, or on zero, that some multiples of the rows give, with the bounds of the variables
    /// making up for what is left of it.
    fn implied(&mut self, multipliers: &[f64], of_objective: bool) -> i64 {
        let greatest = |factor: i128, span: Span| factor * i128::from(if factor > 0 { span.high } else { span.low });
        self.rests.clear();
        self.rests
            .extend(self.objective.iter().map(|&factor| i128::from(factor * i64::from(of_objective)) << FRACTION_BITS));
        let mut most = 0;
        for ((row, &span), &multiplier) in self.rows.iter().zip(&self.bounds[self.vars.len()..]).zip(multipliers) {
            if multiplier != 0.0 && multiplier.abs() <= LARGEST_MULTIPLIER {
                let multiplier = (multiplier * (1_u64 << FRACTION_BITS) as f64) as i128;
                most += greatest(multiplier, span);
                row.form
                    .terms()
                    .for_each(|(var, factor)| self.rests[usize::from(var)] -= multiplier * i128::from(factor));
            }
        }
        most += self.rests.iter().zip(&self.bounds).map(|(&rest, &span)| greatest(rest, span)).sum::<i128>();
        (most >> FRACTION_BITS).clamp(Span::ANY.low.into(), Span::ANY.high.into()) as i64
    }
}
