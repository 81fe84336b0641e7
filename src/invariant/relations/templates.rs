//! The forms that a join tries to bound.
//!
//! Invariant: it only proposes. A form that is left out costs precision, and one too many costs time.

use super::columns::{Column, Columns, Terms};
use super::join::Manner;
use super::projection::is_plausible;
use crate::ties::{Form, Row, Span, Var};
use smallvec::SmallVec;

/// Cells that have been equal in one state take turns to stand in a row of it, up to so many.
const MOST_STAND_INS: usize = 3;

impl Columns<'_> {
    /// The forms that are worth bounding, each with the limit that the program holds it against.
    pub fn templates(&self) -> Vec<(Form, Option<i64>)> {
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
    pub fn pairs(&self, manner: Manner) -> Vec<Form> {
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
