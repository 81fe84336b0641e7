//! The ties of one state: variables, the cells that hold them, and rows between them.
//!
//! Invariant: in every concrete state the variables have values that fit their sets and all rows, and that equal the
//! cells that hold them. A variable never changes; a cell that is written only ceases to hold it.

use super::row::{Form, Row, Span, Var};
use super::solver::{Effort, Solver};
use crate::chip::Cell;
use crate::chip::registers::SREG;
use crate::domain::ByteSet;
use std::sync::Arc;

/// No step is tied while there are so many variables, which only a long run without a stored state comes to.
const MOST_VARIABLES: usize = 160;
/// With many more, the solver's sums could overflow.
const MOST_CHECKED_VARIABLES: usize = 1024;

/// No concrete state fits the ties.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Void;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Web {
    pub values: Vec<ByteSet>,
    pub holders: Vec<(Cell, Var)>,
    pub rows: Vec<Row>,
    pub(super) flags: Flags,
    /// The variables whose values or rows have changed since the values were last tightened.
    loose: Vec<Var>,
}

/// What the last calculation has left in SREG.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Flags {
    pub carry: Option<Var>,
    /// The bytes that Z says are all zero, the lowest first. It is empty if that is not known.
    pub zeros: Vec<Var>,
}

/// A web that is copied when it changes, so a state is cheap to put aside, and one without ties costs nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Ties(Option<Arc<Web>>);

/// The other cells change without being written.
fn can_be_tied(cell: Cell) -> bool {
    cell.is_general_purpose() || cell.is_sram()
}

impl Web {
    pub fn new(values: Vec<ByteSet>, holders: Vec<(Cell, Var)>, rows: Vec<Row>) -> Self {
        Self { values, holders, rows, ..Self::default() }
    }

    #[inline]
    pub fn var_in(&self, cell: Cell) -> Option<Var> {
        self.holders.iter().find(|&&(holder, _)| holder == cell).map(|&(_, var)| var)
    }

    pub fn fresh(&mut self, values: ByteSet) -> Var {
        self.values.push(values);
        self.values.len() as Var - 1
    }

    /// The variable in a cell that has one of some values. It gets one if it has none.
    pub fn var_for(&mut self, cell: Cell, values: ByteSet) -> Var {
        let var = self.var_in(cell).unwrap_or_else(|| {
            let var = self.fresh(values);
            self.holders.push((cell, var));
            var
        });
        self.restrict(var, values);
        var
    }

    pub(super) fn restrict(&mut self, var: Var, allowed: ByteSet) {
        let values = &mut self.values[usize::from(var)];
        if values.without(allowed) != ByteSet::EMPTY {
            *values = values.intersection(allowed);
            self.loose.push(var);
        }
    }

    pub(super) fn hold(&mut self, cell: Cell, var: Var) {
        self.holders.retain(|&(holder, _)| holder != cell);
        self.holders.push((cell, var));
    }

    pub(super) fn relate(&mut self, terms: impl IntoIterator<Item = (Var, i64)>, span: Span) {
        if let Some(row) = Row::new(terms, span) {
            self.loose.extend(row.form.vars().next());
            self.rows.push(row);
        }
    }

    pub fn solver(&self, effort: Effort) -> Result<Solver, Void> {
        Solver::new(&self.values, &self.rows, effort)
    }

    fn is_well_formed(&self) -> bool {
        let in_rows = self.rows.iter().flat_map(|row| row.form.vars());
        let in_flags = self.flags.zeros.iter().copied().chain(self.flags.carry);
        let mut vars = self.holders.iter().map(|&(_, var)| var).chain(in_rows).chain(in_flags);
        self.values.len() <= MOST_CHECKED_VARIABLES
            && vars.all(|var| usize::from(var) < self.values.len())
            && self.holders.iter().all(|&(cell, _)| can_be_tied(cell))
            && self.rows.iter().all(|Row { span, .. }| span.low <= Span::ANY.high && span.high >= Span::ANY.low)
    }

    /// Whether all that a claim says of its cells follows, given the values of each cell.
    fn implies(mut self, claim: &Self, members: impl Fn(Cell) -> ByteSet, effort: Effort) -> bool {
        let (mut vars, mut rows) = (vec![None; claim.values.len()], Vec::new());
        for &(cell, claimed) in &claim.holders {
            let (own, first) = (self.var_for(cell, members(cell)), &mut vars[usize::from(claimed)]);
            if self.values[usize::from(own)].without(claim.values[usize::from(claimed)]) != ByteSet::EMPTY {
                return false;
            }
            if *first.get_or_insert(own) != own {
                rows.push((first.and_then(|first| Form::new([(first, 1), (own, -1)])), Span::point(0)));
            }
        }
        let Some(vars) = vars.into_iter().collect::<Option<Vec<Var>>>() else { return false };
        for Row { form, span } in &claim.rows {
            rows.push((Form::new(form.terms().map(|(var, factor)| (vars[usize::from(var)], factor))), *span));
        }
        let Ok(mut solver) = self.solver(effort) else { return true };
        let is_implied = |(form, span): (Option<Form>, Span)| {
            form.is_some_and(|form| !span.is_empty() && span.covers(solver.span_with(&form, span)))
        };
        claim.flags == Flags::default() && rows.into_iter().all(is_implied)
    }
}

impl From<Web> for Ties {
    fn from(web: Web) -> Self {
        Self((!web.holders.is_empty()).then(|| Arc::new(web)))
    }
}

impl Ties {
    #[inline(always)]
    pub fn web(&self) -> Option<&Web> {
        self.0.as_deref()
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn has_room(&self) -> bool {
        self.web().is_none_or(|web| web.values.len() < MOST_VARIABLES)
    }

    /// All else here relies on it, so the checker asks it of whatever it is given.
    pub fn is_well_formed(&self) -> bool {
        self.web().is_none_or(Web::is_well_formed)
    }

    pub(super) fn edit(&mut self) -> &mut Web {
        Arc::make_mut(self.0.get_or_insert_default())
    }

    #[inline(always)]
    pub fn holds(&self, cell: Cell) -> bool {
        self.web().is_some_and(|web| web.var_in(cell).is_some())
    }

    pub fn cells(&self) -> impl Iterator<Item = Cell> + '_ {
        self.web().into_iter().flat_map(|web| &web.holders).map(|&(cell, _)| cell)
    }

    /// The cells, each with the values of its variable.
    pub fn held(&self) -> impl Iterator<Item = (Cell, ByteSet)> + '_ {
        self.web()
            .into_iter()
            .flat_map(|web| web.holders.iter().map(|&(cell, var)| (cell, web.values[usize::from(var)])))
    }

    /// Whether C is the carry of a calculation that is tied.
    pub fn has_carry(&self) -> bool {
        self.web().is_some_and(|web| web.flags.carry.is_some())
    }

    /// A cell has been given another byte.
    #[inline(always)]
    pub fn forget(&mut self, cell: Cell) {
        if !self.is_empty() {
            self.forget_all(|other| other == cell);
        }
    }

    pub fn forget_all(&mut self, is_written: impl Fn(Cell) -> bool) {
        if self.cells().any(&is_written) {
            self.edit().holders.retain(|&(cell, _)| !is_written(cell));
        }
        if is_written(SREG) && self.web().is_some_and(|web| web.flags != Flags::default()) {
            self.edit().flags = Flags::default();
        }
    }

    /// Notes that two cells have the same byte, which is one of some values.
    pub fn equate(&mut self, copy: Cell, original: Cell, values: ByteSet) {
        if values.count() > 1 && can_be_tied(copy) && can_be_tied(original) {
            let web = self.edit();
            let var = web.var_for(original, values);
            web.hold(copy, var);
        }
    }

    /// Takes in what has become known of the cells' values.
    pub fn learn(&mut self, members: impl Fn(Cell) -> ByteSet) {
        for index in 0..self.web().map_or(0, |web| web.holders.len()) {
            let Some((web, (cell, var))) = self.web().map(|web| (web, web.holders[index])) else { return };
            if web.values[usize::from(var)].without(members(cell)) != ByteSet::EMPTY {
                self.edit().restrict(var, members(cell));
            }
        }
    }

    /// Rules out the values that the rows do, and returns the cells that have fewer than `members` says, with those.
    pub fn tighten(&mut self, members: impl Fn(Cell) -> ByteSet, effort: Effort) -> Result<Vec<(Cell, ByteSet)>, Void> {
        self.learn(&members);
        if self.web().is_some_and(|web| !web.loose.is_empty()) {
            let web = self.edit();
            let (loose, mut solver) = (std::mem::take(&mut web.loose), web.solver(effort)?);
            let rows = (0..web.rows.len()).filter(|&row| web.rows[row].form.vars().any(|var| loose.contains(&var)));
            solver.tighten(&mut web.values, rows)?;
        }
        Ok(self.held().filter(|&(cell, values)| values != members(cell)).collect())
    }

    /// The values of the word that starts at a cell.
    pub fn span_of_word(&self, low: Cell, members: impl Fn(Cell) -> ByteSet, effort: Effort) -> Span {
        let halves = [(low, 1), (low.next(), 256)];
        let Some(mut web) = self.web().filter(|_| halves.iter().any(|&(half, _)| self.holds(half))).cloned() else {
            return Span::ANY;
        };
        let word = Form::new(halves.map(|(half, weight)| (web.var_for(half, members(half)), weight)));
        web.solver(effort).ok().zip(word).map_or(Span::ANY, |(mut solver, word)| solver.span(&word))
    }

    /// Whether every state that fits these ties and some values of the cells also fits a claim.
    pub fn imply(&self, claim: &Self, members: impl Fn(Cell) -> ByteSet, effort: Effort) -> bool {
        let claim = claim.web().filter(|_| self != claim);
        claim.is_none_or(|claim| self.web().cloned().unwrap_or_default().implies(claim, members, effort))
    }
}
