//! The checker's state: for each cell a set, and a name that it shares with the cells that hold the same byte.
//!
//! Invariant: a write takes away the cell's name and its ties, and the journal can undo all changes to the cells since
//! it was last cleared.

use super::{CHUNK_CELLS, CHUNKS, NO_LINK, Proof, State};
use crate::chip::Cell;
use crate::domain::ByteSet;
use crate::sets::{SetId, Sets};
use crate::ties::Ties;
use rustc_hash::FxHashMap;

/// The id of a symbol names what a handler was entered with. Names for other bytes are counted from here.
const FIRST_FRESH_NAME: u16 = 1 << 9;
const ALTERED: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C, align(4))]
pub struct Content {
    /// Never a symbol.
    pub set: SetId,
    /// Zero for none.
    pub name: u16,
}

impl Content {
    pub fn unnamed(set: SetId) -> Self {
        Self { set, name: 0 }
    }

    pub fn of(set: SetId, sets: &mut Sets) -> Self {
        Self { set: sets.plain(set), name: if set.is_symbol() { set.0 } else { 0 } }
    }

    pub fn equals(self, other: Self) -> bool {
        (self.name != 0 && self.name == other.name) || (self.set == other.set && self.set.single().is_some())
    }
}

pub struct Change {
    pub cell: Cell,
    pub old: Content,
    /// The byte has been replaced, and not just what is known of it.
    pub is_write: bool,
}

pub struct Memory {
    chunks: Vec<[Content; CHUNK_CELLS]>,
    cells: Box<[[Content; CHUNK_CELLS]; CHUNKS]>,
    /// The chunk that each part of `cells` is a copy of, or `ALTERED`.
    sources: [u32; CHUNKS],
    pub journal: Vec<Change>,
    pub ties: Ties,
    /// The cells beyond the registers that have been given a name since the last load.
    named: Vec<Cell>,
    next_name: u16,
    saved: FxHashMap<[SetId; CHUNK_CELLS], u32>,
}

impl Memory {
    pub fn new(proof: &Proof, sets: &mut Sets) -> Self {
        let chunks = proof.chunks.iter().map(|chunk| chunk.map(|set| Content::of(set, sets))).collect();
        let cells = Box::new([[Content::unnamed(SetId::ALL); CHUNK_CELLS]; CHUNKS]);
        let (journal, ties, named, saved) = Default::default();
        Self { chunks, cells, sources: [ALTERED; CHUNKS], journal, ties, named, next_name: FIRST_FRESH_NAME, saved }
    }

    #[inline(always)]
    pub fn at(&self, cell: Cell) -> Content {
        self.cells.as_flattened()[cell.index()]
    }

    #[inline(always)]
    pub fn replace(&mut self, cell: Cell, content: Content, is_write: bool) {
        let old = std::mem::replace(&mut self.cells.as_flattened_mut()[cell.index()], content);
        self.sources[cell.index() / CHUNK_CELLS] = ALTERED;
        self.journal.push(Change { cell, old, is_write });
        if is_write {
            self.ties.forget(cell);
        }
        if content.name != 0 && content.name != old.name && !cell.is_general_purpose() {
            self.named.push(cell);
        }
    }

    /// Changes what is known of a cell between two steps, in which it may have got another byte.
    #[inline(always)]
    pub fn assume(&mut self, cell: Cell, content: Content) {
        self.ties.forget(cell);
        if self.at(cell) != content {
            self.replace(cell, content, false);
        }
    }

    /// The chunk of the proof that the cells around this one are a copy of, if they are.
    #[inline(always)]
    pub fn source(&self, cell: Cell) -> Option<u32> {
        Some(self.sources[cell.index() / CHUNK_CELLS]).filter(|&source| source != ALTERED)
    }

    pub fn claimed(&self, state: &State, cell: Cell) -> Content {
        self.chunks[state.chunks[cell.index() / CHUNK_CELLS] as usize][cell.index() % CHUNK_CELLS]
    }

    /// Takes back all but so many changes.
    pub fn undo(&mut self, kept: usize) {
        for Change { cell, old, .. } in self.journal.drain(kept..).rev() {
            self.cells.as_flattened_mut()[cell.index()] = old;
        }
    }

    /// What a copy of a cell holds. The cell gets a name if it needs one and one is left.
    pub fn share(&mut self, cell: Cell) -> Content {
        let content = self.at(cell);
        if content.name == 0 && content.set.single().is_none() && self.next_name < u16::MAX {
            self.next_name += 1;
            self.replace(cell, Content { name: self.next_name, ..content }, false);
        }
        self.at(cell)
    }

    /// Rules out the bytes that are not `allowed`, for a cell and for those that share its name.
    pub fn narrow(&mut self, cell: Cell, allowed: ByteSet, sets: &mut Sets) {
        let name = self.at(cell).name;
        let candidates = (0..32).map(Cell).chain(self.named.iter().copied()).take_while(|_| name != 0);
        let equals: Vec<Cell> = candidates.filter(|&other| self.at(other).name == name).collect();
        for cell in equals.into_iter().chain([cell]) {
            let members = sets.members(self.at(cell).set);
            if members.without(allowed) != ByteSet::EMPTY && members.intersection(allowed) != ByteSet::EMPTY {
                self.replace(cell, Content { set: sets.intern(members.intersection(allowed)), name }, false);
            }
        }
    }

    pub fn load(&mut self, state: &State) {
        for index in (0..CHUNKS).filter(|&index| self.sources[index] != state.chunks[index]) {
            self.cells[index] = self.chunks[state.chunks[index] as usize];
        }
        (self.sources, self.ties) = (state.chunks, Ties::default());
        self.next_name = FIRST_FRESH_NAME;
        self.named.clear();
        for (register, link) in (0..).map(Cell).zip(state.links).filter(|&(_, link)| link != NO_LINK) {
            let Content { set, name } = self.share(link);
            if self.at(register).name == 0 {
                let set = if name == 0 { set } else { self.at(register).set };
                self.replace(register, Content { set, name }, false);
            }
        }
        self.journal.clear();
    }

    /// The present state, without what it knows of cells being equal.
    pub fn save(&mut self) -> State {
        let chunk = |index: usize| match self.sources[index] {
            ALTERED => *self.saved.entry(self.cells[index].map(|content| content.set)).or_insert_with_key(|sets| {
                self.chunks.push(sets.map(Content::unnamed));
                self.chunks.len() as u32 - 1
            }),
            source => source,
        };
        State { chunks: std::array::from_fn(chunk), links: [NO_LINK; 32] }
    }

    /// Whether every concrete state of this one is also one of `state`, apart from one chunk if that is given.
    pub fn is_within(&self, state: &State, sets: &Sets, ignored: Option<usize>) -> bool {
        let covers = |(wide, own): (&Content, &Content)| {
            wide == own || (sets.covers(wide.set, own.set) && (wide.name == 0 || wide.name == own.name))
        };
        let mut others =
            (0..CHUNKS).filter(|&index| self.sources[index] != state.chunks[index] && Some(index) != ignored);
        let mut links = (0..).map(Cell).zip(state.links).filter(|&(_, link)| link != NO_LINK);
        others.all(|index| self.chunks[state.chunks[index] as usize].iter().zip(&self.cells[index]).all(covers))
            && links.all(|(register, link)| self.at(register).equals(self.at(link)))
    }
}
