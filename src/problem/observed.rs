//! The part of the state that some goals can see.
//!
//! Invariant: a step that changes no observed bit and stays within a class of addresses changes no atom.

use super::{GoalId, Problem};
use crate::chip::{Cell, Pc};
use crate::domain::{CELLS, Ternary};
use crate::logic::AtomId;
use indexmap::IndexSet;

pub struct Observed {
    pub atoms: Vec<AtomId>,
    pub cells: Vec<Cell>,
    masks: Box<[u8; CELLS]>,
    /// For each loaded address, a number that it shares with those that no atom tells from it. Empty if all share one.
    classes: Vec<u16>,
}

impl Observed {
    pub fn new(problem: &Problem, goals: impl IntoIterator<Item = GoalId>) -> Self {
        let mut atoms: Vec<AtomId> =
            goals.into_iter().flat_map(|goal| problem.formulas.atoms(problem.goals[goal].formula)).collect();
        atoms.sort_unstable();
        atoms.dedup();
        let mut masks = Box::new([0; CELLS]);
        let mut cells = IndexSet::new();
        let supports = atoms.iter().flat_map(|&atom| &problem.atoms[atom].support).copied();
        // Goals see the landmarks too, which has engines keep states apart by them. Without an atom, nothing looks.
        for (cell, mask) in supports.chain(problem.program.rules.landmarks().filter(|_| !atoms.is_empty())) {
            masks[cell.index()] |= mask;
            cells.insert(cell);
        }
        let parts: IndexSet<_> = atoms.iter().flat_map(|&atom| problem.atoms[atom].term.pc_parts()).collect();
        let mut seen = IndexSet::new();
        let class = |pc| {
            seen.insert_full(parts.iter().map(|part| part.bounds(pc, &|_| Ternary::UNKNOWN)).collect::<Vec<_>>()).0
                as u16
        };
        let classes = if parts.is_empty() { Vec::new() } else { problem.program.locations().map(class).collect() };
        Self { atoms, cells: cells.into_iter().collect(), masks, classes }
    }

    #[inline(always)]
    pub fn mask(&self, cell: Cell) -> u8 {
        self.masks[cell.index() % CELLS]
    }

    #[inline(always)]
    pub fn class(&self, pc: Pc) -> u16 {
        match self.classes.get(pc.index()) {
            Some(&class) => class,
            None if self.classes.is_empty() => 0,
            None => pc.word(),
        }
    }
}
