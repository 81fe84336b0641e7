//! The ties that hold in both of two states: all equations that they share, and bounds on some likely forms.
//!
//! Invariant: each bound is the wider of those that the solver has found for the two, or wider still.

use super::basis::Basis;
use super::projection::{eliminate, is_plausible, next_to_go, without_constants};
use crate::chip::{Cell, RAMEND};
use crate::domain::ByteSet;
use crate::ties::{Effort, Form, Row, Solver, Span, Ties, Var, Web};
use smallvec::SmallVec;

const MOST_COLUMNS: usize = 24;
/// The high bytes of addresses in RAM and of lengths go up to this.
const LAST_PAGE: u8 = (RAMEND >> 8) as u8;
/// Cells that have been equal in one state take turns to stand in a row of it, up to so many.
const MOST_STAND_INS: usize = 3;

/// A cell that may be tied to others.
#[derive(PartialEq, Eq, Hash)]
pub struct Candidate {
    pub cell: Cell,
    /// In the old state, in the new one, and in both, perhaps widened.
    pub values: [ByteSet; 3],
    /// What it has been compared with as a low byte and as a high byte.
    pub limits: [Option<u8>; 2],
    /// It has been made or used as the high byte of a word.
    pub is_high: bool,
    /// It has been counted, or been compared with what has.
    pub is_count: bool,
    /// Widening leaves it to the ties to bound it.
    pub is_rolled: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Manner {
    /// Bounds on the sum and the difference of any two numbers are tried too.
    pub tries_pairs: bool,
    pub widens: bool,
}

/// A variable of the result, for some cells that are equal in both states.
struct Column<'c> {
    cells: SmallVec<[&'c Candidate; 4]>,
    /// The variable that it is in each state.
    sides: [Var; 2],
    values: ByteSet,
    has_changed: bool,
    has_grown: bool,
    /// The column of the high byte, if it seems to be a low byte.
    high: Option<Var>,
}

type Terms = SmallVec<[(Var, i64); 6]>;

struct Join<'c> {
    webs: [Web; 2],
    columns: Vec<Column<'c>>,
}

pub(super) fn join(sides: [&Ties; 2], candidates: &[Candidate], manner: Manner) -> Ties {
    let join = Join::new(sides, candidates);
    let [Ok(mut old), Ok(mut new)] = join.webs.each_ref().map(|web| web.solver(Effort::Search)) else {
        return Ties::default();
    };
    let mut rows = join.equations();
    // Any two points lie on a line.
    let may_be_chance =
        !manner.tries_pairs && join.webs.iter().flat_map(|web| &web.rows).all(|row| !row.span.is_point());
    rows.retain(|row| !may_be_chance || is_plausible(&row.form));
    let basis = Basis::new(rows);
    let (mut rows, mut bounded) = (Vec::from_iter(basis.rows()), vec![Form::default()]);
    let templates = join.templates().into_iter().map(|(form, limit)| (form, limit, false));
    for (form, limit, is_guess) in templates.chain(join.pairs(manner).into_iter().map(|form| (form, None, true))) {
        let Some(rest) = basis
            .rest_of(&form)
            .filter(|rest| !bounded[..if limit.is_some() { 1 } else { bounded.len() }].contains(rest))
        else {
            continue;
        };
        let [Some(in_old), Some(in_new)] = [0, 1].map(|side| Form::new(join.within(side, &form))) else { continue };
        let span = if is_guess {
            telling([old.span(&in_old), new.span(&in_new)])
        } else {
            let before = join.span_in_old(&in_old, &mut old);
            let both = new.span_with(&in_new, before);
            if manner.widens { widened(before, both, limit) } else { both }
        };
        bounded.extend((!is_guess).then_some(rest));
        rows.extend((span != Span::ANY).then_some(Row { form, span }));
    }
    let mut values = Vec::from_iter(join.columns.iter().map(|column| column.values));
    for row in
        basis.rows().filter(|row| manner.widens && row.form.vars().any(|var| join.columns[usize::from(var)].has_grown))
    {
        // Each byte of an equation would otherwise hold the others back.
        for var in row.form.vars().map(usize::from).filter(|&var| join.is_in_word(var as Var)) {
            values[var] = values[var].stretched(0..=u8::MAX);
        }
    }
    let changed = |row: &usize| rows[*row].form.vars().any(|var| join.columns[usize::from(var)].has_changed);
    let solver = Solver::new(&values, &rows, Effort::Search);
    if solver.and_then(|mut solver| solver.tighten(&mut values, (0..rows.len()).filter(changed))).is_err() {
        return Ties::default();
    }
    let holders =
        join.columns.iter().zip(0..).flat_map(|(column, var)| column.cells.iter().map(move |own| (own.cell, var)));
    Web::new(values, holders.collect(), rows).into()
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

impl Column<'_> {
    /// Whether it is in registers, and all those are even, or odd, as the low and the high bytes of words are.
    fn is_in_register(&self, parity: u16) -> bool {
        let mut registers = self.cells.iter().map(|own| own.cell).filter(|cell| cell.is_general_purpose()).peekable();
        registers.peek().is_some() && registers.all(|register| register.0 % 2 == parity)
    }

    fn is_high(&self) -> bool {
        self.cells.iter().any(|own| own.is_high)
    }
}

impl<'c> Join<'c> {
    fn new(sides: [&Ties; 2], candidates: &'c [Candidate]) -> Self {
        let (mut webs, mut columns) = (sides.map(|ties| ties.web().cloned().unwrap_or_default()), Vec::<Column>::new());
        for candidate @ &Candidate { cell, values, .. } in candidates {
            let sides = [0, 1].map(|side| {
                let constant = webs[side].values.iter().position(|&own| own == values[side] && own.count() == 1);
                constant.map_or_else(|| webs[side].var_for(cell, values[side]), |var| var as Var)
            });
            if let Some(column) = columns.iter_mut().find(|column| column.sides == sides) {
                column.cells.push(candidate);
                column.values = column.values.intersection(values[2]);
            } else if columns.len() < MOST_COLUMNS {
                let spans = |side: usize| {
                    webs[side].rows.iter().filter(move |row| row.form.factor(sides[side]) != 0).map(|row| row.span)
                };
                let has_changed = values[0] != values[1] || values[0] != values[2] || !spans(0).eq(spans(1));
                let cells = SmallVec::from_slice(&[candidate]);
                columns.push(Column {
                    cells,
                    sides,
                    values: values[2],
                    has_changed,
                    has_grown: values[0] != values[2],
                    high: None,
                });
            }
        }
        for low in 0..columns.len() {
            let is_high = |high: &Column| {
                let mut lows =
                    columns[low].cells.iter().map(|own| own.cell).filter(|cell| cell.is_sram() || cell.0 & 1 == 0);
                high.high.is_none()
                    && !high.is_in_register(0)
                    && (high.is_high() || high.values.without(u8::MAX.into()).max() <= LAST_PAGE)
                    && lows.any(|cell| high.cells.iter().any(|own| own.cell == cell.next()))
            };
            let is_taken =
                columns[low].is_in_register(1) || columns.iter().any(|column| column.high == Some(low as Var));
            columns[low].high =
                columns.iter().position(is_high).filter(|&high| high != low && !is_taken).map(|high| high as Var);
        }
        Self { webs, columns }
    }

    fn is_in_word(&self, var: Var) -> bool {
        self.columns[usize::from(var)].high.is_some() || self.columns.iter().any(|column| column.high == Some(var))
    }

    /// A form of the result in the variables of one state.
    fn within(&self, side: usize, form: &Form) -> Terms {
        form.terms().map(|(var, factor)| (self.columns[usize::from(var)].sides[side], factor)).collect()
    }

    fn span_in_old(&self, form: &Form, solver: &mut Solver) -> Span {
        self.webs[0].rows.iter().find(|row| row.form == *form).map_or_else(|| solver.span(form), |row| row.span)
    }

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

    /// The forms that are worth bounding, each with the limit that the program holds it against.
    fn templates(&self) -> Vec<(Form, Option<i64>)> {
        let mut forms: Vec<Terms> = (0..2).flat_map(|side| self.forms_of(side)).collect();
        forms.extend(forms.iter().map(|terms| self.as_words(terms)).collect::<Vec<_>>());
        let forms = forms.into_iter().filter_map(|terms| Row::new(terms, Span::ANY)).map(|row| (row.form, None));
        let mut templates = Vec::from_iter(forms.filter(|(form, _)| form.terms().len() > 1 && is_plausible(form)));
        for (column, var) in self.columns.iter().zip(0..) {
            let limit =
                |column: &Column, half: usize| column.cells.iter().find_map(|own| own.limits[half]).map(i64::from);
            if column.cells.iter().any(|own| own.is_rolled) && !self.is_in_word(var) {
                templates.push((Form::unit(var), limit(column, 0)));
            }
            if let Some((high, word)) = column.high.zip(Form::new(self.as_words(&[(var, 1)]))) {
                // Where a small number may also be a negative one, this bounds both.
                if self.columns[usize::from(high)].values.max() == u8::MAX {
                    templates.extend(Row::new([(var, 1), (high, -1)], Span::ANY).map(|row| (row.form, None)));
                }
                let high = limit(&self.columns[usize::from(high)], 1).unwrap_or(0);
                templates.push((word, limit(column, 0).map(|low| low + 256 * high)));
            }
        }
        templates.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(b.1.cmp(&a.1)));
        templates.dedup_by(|next, first| next.0 == first.0);
        // Of those that say the same, one with a limit is widened best.
        templates.sort_by_key(|(_, limit)| limit.is_none());
        templates
    }

    /// The sum and the difference of any two numbers that have both changed, or on the way round a loop either.
    fn pairs(&self, manner: Manner) -> Vec<Form> {
        let column = |var: Var| &self.columns[usize::from(var)];
        let high = |var: Var| column(var).high.filter(|&high| column(high).is_high());
        let vars = 0..self.columns.len() as Var;
        let is_count = |var: Var| {
            column(var).cells.iter().any(|own| own.is_count)
                && !(column(var).is_high() && column(var).is_in_register(1))
        };
        let lows = vars.clone().filter(|&var| is_count(var) && vars.clone().all(|low| high(low) != Some(var)));
        let numbers = Vec::from_iter(
            lows.map(|low| Terms::from_iter([(low, 1)].into_iter().chain(high(low).map(|high| (high, 256))))),
        );
        let has_changed = |terms: &Terms| usize::from(terms.iter().any(|&(var, _)| column(var).has_changed));
        let mut pairs = Vec::new();
        for (index, a) in numbers.iter().enumerate() {
            for b in numbers[..index]
                .iter()
                .filter(|b| has_changed(a) + has_changed(b) + usize::from(manner.tries_pairs) > 1)
            {
                pairs.extend(
                    [1, -1].map(|sign| b.iter().map(|&(var, factor)| (var, sign * factor)).chain(a.clone()).collect()),
                );
            }
        }
        pairs.into_iter().filter_map(|terms: Terms| Some(Row::new(terms, Span::ANY)?.form)).collect()
    }

    /// The forms of one state's rows, and the differences of the cells that are equal in it alone.
    fn forms_of(&self, side: usize) -> Vec<Terms> {
        let web = &self.webs[side];
        let mut heirs = vec![SmallVec::<[Var; 4]>::new(); web.values.len()];
        self.columns.iter().zip(0..).for_each(|(column, var)| heirs[usize::from(column.sides[side])].push(var));
        let mut forms = Vec::new();
        for (row, turn) in web.rows.iter().flat_map(|row| (0..MOST_STAND_INS).map(move |turn| (row, turn))) {
            let heirs = |var: Var| &heirs[usize::from(var)];
            let terms =
                row.form.terms().map(|(var, factor)| Some((*heirs(var).get(turn).or(heirs(var).last())?, factor)));
            forms.extend(row.form.vars().any(|var| heirs(var).len() > turn).then(|| terms.collect()).flatten());
        }
        for (heirs, _) in heirs.iter().zip(&web.values).filter(|(_, values)| values.count() > 1) {
            for (index, &a) in heirs.iter().enumerate() {
                forms.extend(heirs[..index].iter().map(|&b| Terms::from_slice(&[(a, 1), (b, -1)])));
            }
        }
        forms
    }

    /// Some terms with the high bytes that they lack.
    fn as_words(&self, terms: &[(Var, i64)]) -> Terms {
        let highs =
            terms.iter().filter_map(|&(var, factor)| Some((self.columns[usize::from(var)].high?, 256 * factor)));
        terms.iter().copied().chain(highs.filter(|(high, _)| terms.iter().all(|(var, _)| var != high))).collect()
    }
}
