//! Equations without those that follow from the others, which would otherwise pile up with every join.
//!
//! Invariant: each equation has a pivot that no other has.

use super::projection::cancel;
use crate::ties::{Form, Row, Span, Var};

pub struct Basis(Vec<(Var, Row)>);

impl Basis {
    pub fn new(mut equations: Vec<Row>) -> Self {
        equations.sort_by_key(|row| row.form.terms().len());
        let mut basis = Self(Vec::new());
        for row in equations {
            let Some(row) = basis.reduced(row) else { continue };
            // A low byte takes its high byte along.
            let Some((pivot, _)) = row.form.terms().min_by_key(|&(var, factor)| (factor.abs(), !var)) else { continue };
            basis.0.retain_mut(|(_, other)| {
                other.form.factor(pivot) == 0 || cancel(pivot, &row, other).map(|rest| *other = rest).is_some()
            });
            basis.0.push((pivot, row));
        }
        basis
    }

    fn reduced(&self, row: Row) -> Option<Row> {
        self.0.iter().try_fold(row, |row, (pivot, equation)| match row.form.factor(*pivot) {
            0 => Some(row),
            _ => cancel(*pivot, equation, &row),
        })
    }

    /// A form without the pivots. Forms that differ only by a constant factor and summand have the same.
    pub fn rest_of(&self, form: &Form) -> Option<Form> {
        self.reduced(Row { form: form.clone(), span: Span::point(0) }).map(|row| row.form)
    }

    /// Whether the equations leave a form just one value.
    pub fn fixes(&self, form: &Form) -> bool {
        self.rest_of(form).is_some_and(|rest| rest.terms().len() == 0)
    }

    pub fn rows(&self) -> impl Iterator<Item = Row> {
        self.0.iter().map(|(_, row)| row.clone())
    }
}
