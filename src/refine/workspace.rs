//! The cells that a stepper runs on: one stored state laid out flat, with a journal to take a step back.
//!
//! Invariant: it serves one node store, and every change to its memory is told to its surveys.

use super::automaton::State;
use super::precision::Origin;
use super::runner::Cells;
use super::survey::Surveys;
use crate::chip::{Cell, Pc};
use crate::domain::{Memory, NodeStore, Scratch, Ternary, Value};
use crate::problem::Observed;

#[derive(Default)]
pub struct Workspace {
    memory: Memory,
    pub scratch: Scratch,
    /// What the cells that have changed since the latest checkpoint held before.
    journal: Vec<(Cell, Ternary)>,
    surveys: Surveys,
}

impl Workspace {
    #[inline]
    pub fn load(&mut self, store: &NodeStore, state: &State) {
        self.memory.load(store, state);
        self.surveys.note_load(self.memory.loaded_io());
        self.checkpoint();
    }

    /// The present state. The nodes of it that the store lacks go into the scratch.
    #[inline]
    pub fn save(&mut self, store: &NodeStore, pc: Pc) -> State {
        self.memory.save(store, &mut self.scratch, pc.word().into())
    }

    #[inline(always)]
    pub fn get(&self, cell: Cell) -> Ternary {
        self.memory.get(cell.index())
    }

    #[inline(always)]
    pub fn set(&mut self, cell: Cell, value: Ternary) {
        self.memory.set(cell.index(), value);
        self.surveys.note_write(cell, value);
    }

    #[inline(always)]
    pub fn checkpoint(&mut self) {
        self.journal.clear();
    }

    pub fn roll_back(&mut self) {
        while let Some((cell, old)) = self.journal.pop() {
            self.set(cell, old);
        }
    }

    /// Whether an observed bit has changed since the checkpoint.
    #[inline(always)]
    pub fn looks_different(&self, observed: &Observed) -> bool {
        self.journal.iter().any(|&(cell, old)| {
            let mask = observed.mask(cell);
            mask != 0 && old.masked(mask) != self.get(cell).masked(mask)
        })
    }
}

impl Cells for &mut Workspace {
    type Byte = Ternary;

    #[inline(always)]
    fn read(&mut self, cell: Cell) -> Ternary {
        self.get(cell)
    }

    #[inline(always)]
    fn write(&mut self, cell: Cell, value: Ternary) {
        let old = self.get(cell);
        if old != value {
            self.journal.push((cell, old));
            self.set(cell, value);
        }
    }

    #[inline(always)]
    fn ternary(value: Ternary) -> Ternary {
        value
    }

    #[inline(always)]
    fn forget(&mut self, value: Ternary, mask: u8, _: Origin) -> Ternary {
        value.forgetting(mask)
    }

    fn either(&mut self, a: Ternary, b: Ternary, _: [Ternary; 2]) -> Ternary {
        a.join(b)
    }

    #[inline(always)]
    fn surveys(&mut self) -> Option<&mut Surveys> {
        Some(&mut self.surveys)
    }
}
