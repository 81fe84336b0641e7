//! Rids ties of the variables that no cell holds, and of the rows that say nothing.
//!
//! Invariant: in its result every variable is held and has several values, and the rows are sorted.

use super::basis::Basis;
use crate::ties::{Effort, Form, Row, Solver, Span, Ties, Var, Web};

/// A variable that is in more rows, none of them an equation, has each of them combined with its own bounds alone.
const FEW_ROWS: usize = 8;
/// The size of an element, in a row that is no equation.
const LARGEST_SCALE: i64 = 8;
const MOST_ROWS: usize = 48;

/// Ties that can be stored. Their values have to be tight, since a carry that is not settled takes its rows along.
pub fn project(ties: &Ties) -> Ties {
    let Some(web) = ties.web() else { return Ties::default() };
    let mut is_kept = vec![false; web.values.len()];
    web.holders.iter().for_each(|&(_, var)| is_kept[usize::from(var)] = web.values[usize::from(var)].count() > 1);
    if !is_kept.contains(&false) {
        return ties.clone();
    }
    let spans = Vec::from_iter(web.values.iter().copied().map(Span::from));
    let mut rows = Vec::from_iter(web.rows.iter().filter_map(|row| without_constants(row, &spans)));
    let span_of = |var: Var| spans[usize::from(var)];
    simplify(&mut rows, span_of);
    while let Some(var) = next_to_go(&rows, |var| !is_kept[usize::from(var)]) {
        eliminate(&mut rows, var, Some(span_of(var)));
        simplify(&mut rows, span_of);
    }
    tidy(Web::new(web.values.clone(), web.holders.clone(), rows))
}

/// The same for a web whose rows have only variables that are held.
pub fn tidy(Web { values, mut holders, rows, .. }: Web) -> Ties {
    let spans = Vec::from_iter(values.iter().copied().map(Span::from));
    let mut rows = Vec::from_iter(rows.iter().filter_map(|row| without_constants(row, &spans)));
    rows.retain(|row| row.form.terms().len() > 1 && (row.span.is_point() || is_plausible(&row.form)));
    let basis = Basis::new(rows.extract_if(.., |row| row.span.is_point()).collect());
    rows.retain(|row| !basis.fixes(&row.form));
    rows.extend(basis.rows());
    simplify(&mut rows, |var| spans[usize::from(var)]);
    rows.sort_by_key(|row| (!row.span.is_point(), row.form.terms().len()));
    rows.truncate(MOST_ROWS);
    if let Some(mut solver) = (rows.len() > 1).then(|| Solver::new(&values, &rows, Effort::Least).ok()).flatten() {
        for index in (0..rows.len()).rev() {
            if !rows[index].span.is_point() && solver.drops(index) {
                rows.remove(index);
            }
        }
    }
    let mut uses = vec![0; values.len()];
    let used = holders.iter().map(|&(_, var)| var).chain(rows.iter().flat_map(|row| row.form.vars()));
    used.for_each(|var| uses[usize::from(var)] += 1);
    holders.retain(|&(_, var)| uses[usize::from(var)] > 1 && !spans[usize::from(var)].is_point());
    holders.sort_unstable();
    let (mut numbers, mut kept) = (vec![None; values.len()], Vec::new());
    for (_, var) in &mut holders {
        *var = *numbers[usize::from(*var)].get_or_insert_with(|| {
            kept.push(values[usize::from(*var)]);
            kept.len() as Var - 1
        });
    }
    let renumbered = |row: &Row| {
        Row::new(row.form.terms().filter_map(|(var, factor)| Some((numbers[usize::from(var)]?, factor))), row.span)
    };
    let mut rows = Vec::from_iter(rows.iter().filter_map(renumbered));
    rows.sort_unstable();
    Web::new(kept, holders, rows).into()
}

/// Whether a form could be a sum of bytes and words that a program goes by, and is not just true by chance.
pub fn is_plausible(form: &Form) -> bool {
    form.terms().all(|(_, factor)| if factor % 256 == 0 { factor / 256 } else { factor }.abs() <= LARGEST_SCALE)
}

pub fn without_constants(row: &Row, spans: &[Span]) -> Option<Row> {
    let constant = |var: Var| Some(spans[usize::from(var)]).filter(|span| span.is_point());
    let sum = row.form.span_in(|var| constant(var).unwrap_or(Span::point(0)));
    Row::new(row.form.terms().filter(|&(var, _)| constant(var).is_none()), row.span + sum * -1)
}

/// Makes one of rows with the same form, and drops those that the bounds of their variables imply.
fn simplify(rows: &mut Vec<Row>, spans: impl Fn(Var) -> Span) {
    rows.retain_mut(|Row { form, span }| {
        let any = form.span_in(&spans);
        *span = span.meet(any);
        *span != any
    });
    rows.sort_unstable();
    rows.dedup_by(|next, first| {
        first.span = if next.form == first.form { first.span.meet(next.span) } else { first.span };
        next.form == first.form
    });
}

/// Of the variables that are to go, one that an equation gives with the least factor, or else that is in fewest rows.
pub fn next_to_go(rows: &[Row], is_to_go: impl Fn(Var) -> bool) -> Option<Var> {
    let terms = |wants_equation| {
        let rows = rows.iter().filter(move |row| row.span.is_point() == wants_equation);
        rows.flat_map(|row| row.form.terms()).filter(|&(var, _)| is_to_go(var))
    };
    let uses = |var| rows.iter().filter(|row| row.form.factor(var) != 0).count();
    let given = terms(true).min_by_key(|(_, factor)| factor.abs());
    given.or_else(|| terms(false).min_by_key(|&(var, _)| uses(var))).map(|(var, _)| var)
}

/// Replaces the rows that have a variable with what they say of the others: by Gauss if one is an equation, and by
/// Fourier and Motzkin if not.
pub fn eliminate(rows: &mut Vec<Row>, var: Var, bounds: Option<Span>) {
    let mut with: Vec<Row> = rows.extract_if(.., |row| row.form.factor(var) != 0).collect();
    with.sort_by_key(|row| (!row.span.is_point(), row.form.factor(var).abs(), row.form.terms().len()));
    let has_equation = with.first().is_some_and(|row| row.span.is_point());
    with.splice(
        usize::from(has_equation)..usize::from(has_equation),
        bounds.map(|span| Row { form: Form::unit(var), span }),
    );
    let pivots = if has_equation || with.len() > FEW_ROWS { 1 } else { with.len() };
    for (index, pivot) in with.iter().enumerate().take(pivots) {
        rows.extend(with[index + 1..].iter().filter_map(|other| cancel(var, pivot, other)));
    }
}

/// The sum of multiples of two rows that lacks a variable.
pub fn cancel(var: Var, pivot: &Row, other: &Row) -> Option<Row> {
    let [own, others] = [other.form.factor(var), -pivot.form.factor(var)];
    let terms = pivot.form.terms().map(|(var, factor)| (var, factor * own));
    let terms = terms.chain(other.form.terms().map(|(var, factor)| (var, factor * others)));
    Row::new(terms, pivot.span * own + other.span * others)
}
