//! Atoms: the largest parts of formulas that speak of one state, and their truth in concrete and abstract states.
//!
//! Invariant: an atom is true or false in an abstract state only if it is so in all concrete states of it.

use super::term::{Operator, Term};
use crate::chip::{Cell, Pc};
use crate::domain::{ByteSet, Ternary, Value};
use crate::logic::AtomId;
use indexmap::IndexMap;
use std::collections::BTreeMap;

/// The most combinations of values that are tried when bounds do not decide an atom: two bytes' worth would be slow.
const MOST_COMBINATIONS: usize = 1024;

pub struct Atom {
    pub term: Term,
    /// The bits of cells that it depends on.
    pub support: Vec<(Cell, u8)>,
    pub uses_pc: bool,
}

#[derive(Default)]
pub struct Atoms(IndexMap<Term, Atom>);

impl Atoms {
    pub fn add(&mut self, term: Term) -> AtomId {
        let entry = self.0.entry(term);
        let id = AtomId(entry.index());
        entry.or_insert_with_key(|term| Atom {
            support: support(term),
            uses_pc: !term.pc_parts().is_empty(),
            term: term.clone(),
        });
        id
    }

    /// The bits that the atoms depend on and that hardware changes by itself.
    pub fn live_bits(&self) -> Vec<(Cell, u8)> {
        let mut cells = BTreeMap::new();
        for &(cell, mask) in self.0.values().flat_map(|atom| &atom.support) {
            *cells.entry(cell).or_default() |= mask & cell.register().map_or(0, |register| register.live);
        }
        cells.into_iter().filter(|&(_, mask)| mask != 0).collect()
    }

    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        self.0.keys()
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }
}

impl std::ops::Index<AtomId> for Atoms {
    type Output = Atom;
    fn index(&self, id: AtomId) -> &Atom {
        &self.0[id.0]
    }
}

fn support(term: &Term) -> Vec<(Cell, u8)> {
    let mut cells = BTreeMap::new();
    term.support(u128::MAX, &mut |cell, mask| *cells.entry(cell).or_default() |= mask);
    cells.into_iter().collect()
}

fn truth(term: &Term, pc: Pc, read: &impl Fn(Cell) -> Ternary) -> Option<bool> {
    term.bounds(pc, read).filter(|(min, max)| min == max).map(|(value, _)| value != 0)
}

impl Atom {
    /// The truth as far as bounds tell it, which is exact if the support is known.
    pub fn truth(&self, pc: Pc, read: &impl Fn(Cell) -> Ternary) -> Option<bool> {
        truth(&self.term, pc, read)
    }

    /// The truth as a bit that may be unknown, where each cell has a set of values and a hull around it.
    pub fn truth_in(&self, pc: Pc, hull: impl Fn(Cell) -> Ternary, members: impl Fn(Cell) -> ByteSet) -> Ternary {
        let truth = self.truth(pc, &hull).or_else(|| self.truth_over(pc, members));
        truth.map_or(Ternary::new(0, 1), |truth| u8::from(truth).into())
    }

    /// The truth for all values that the cells can have, trying each combination if there are few.
    pub fn truth_over(&self, pc: Pc, read: impl Fn(Cell) -> ByteSet) -> Option<bool> {
        let values: Vec<ByteSet> = self.support.iter().map(|&(cell, mask)| read(cell).masked(mask)).collect();
        self.split(
            pc,
            &values,
            &mut values.iter().map(|values| values.hull()).collect::<Vec<Ternary>>(),
            0,
            MOST_COMBINATIONS,
        )
    }

    /// Goes through the values of the cells from the highest down, since high bytes decide comparisons.
    fn split(&self, pc: Pc, values: &[ByteSet], chosen: &mut [Ternary], done: usize, budget: usize) -> Option<bool> {
        let read = |cell| self.support.iter().position(|&(own, _)| own == cell).map_or(0.into(), |index| chosen[index]);
        if let Some(truth) = self.truth(pc, &read) {
            return Some(truth);
        }
        let index = values.len().checked_sub(done + 1)?;
        let (hull, budget) = (chosen[index], Some(budget / values[index].count()).filter(|&budget| budget > 0)?);
        let mut truths = values[index].bytes().map(|byte| {
            chosen[index] = byte.into();
            self.split(pc, values, chosen, done + 1, budget)
        });
        let first = truths.next()?.filter(|&first| truths.all(|truth| truth == Some(first)));
        chosen[index] = hull;
        first
    }

    /// The bits that the atom's being unknown may be due to: those of its parts that are unknown themselves.
    pub fn doubts(&self, pc: Pc, read: &impl Fn(Cell) -> Ternary) -> Vec<(Cell, u8)> {
        let (mut doubts, mut pending) = (Vec::new(), vec![&self.term]);
        while let Some(term) = pending.pop() {
            match term {
                _ if truth(term, pc, read).is_some() => {}
                Term::Binary(Operator::And | Operator::Or | Operator::Xor, operands) => pending.extend(operands.iter()),
                _ => doubts.extend(support(term)),
            }
        }
        doubts
    }
}
