//! The engine's states: one laid out flat to run on, and the stored ones as the ids of interned chunks.
//!
//! Invariant: a register's link names a cell that holds the same byte in every concrete state, and a write to either
//! ends it. The journal can undo everything since it was last cleared.

use super::slot::Slot;
use crate::chip::Cell;
use crate::domain::ones;
use crate::proof::{CHUNK_CELLS, CHUNKS, NO_LINK, State};
use crate::sets::SetId;
use crate::ties::Ties;
use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::hash::BuildHasher;
use std::ops::Range;

/// Raw slots, which the standard library hashes and compares in one piece. The registers fill the first chunk.
type Chunk = [u32; CHUNK_CELLS];
pub type Links = [Cell; 32];

/// What the journal cannot undo.
pub struct Mark {
    links: Links,
    ties: Ties,
}

pub struct Memory {
    /// Each chunk with a digest of the values in it that keep states apart. A collision only merges two states.
    interned: IndexMap<Chunk, u64, FxBuildHasher>,
    /// What pairs of chunks have been joined to, lest each place in a large program join all its variables anew.
    joined: FxHashMap<(u16, [u32; 2], bool), u32>,
    slots: Box<[Chunk; CHUNKS]>,
    /// The chunks that the slots were loaded from or saved to last, and those written since.
    chunks: [u32; CHUNKS],
    dirty: [u64; 2],
    /// The chunks whose digest was asked for last, with it. The next differ in few.
    digested: ([u32; CHUNKS], u64),
    pub links: Links,
    pub ties: Ties,
    pub journal: Vec<(Cell, Slot)>,
}

/// The places at which two arrays of up to 128 words differ.
#[inline(always)]
fn differences<const N: usize>(a: [u32; N], b: [u32; N]) -> impl Iterator<Item = usize> {
    let mut masks = [0_u8; 16];
    for (mask, (a, b)) in
        masks.iter_mut().zip(a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0)).filter(|(_, (a, b))| a != b)
    {
        *mask = (0..8).fold(0, |mask, index| mask | u8::from(a[index] != b[index]) << index);
    }
    let mask = u128::from_le_bytes(masks);
    ones(mask as u64).chain(ones((mask >> 64) as u64).map(|index| index + 64))
}

impl Default for Memory {
    fn default() -> Self {
        let slots = Box::new([[Slot::UNKNOWN.0; CHUNK_CELLS]; CHUNKS]);
        let interned = IndexMap::from_iter([(slots[0], 0)]);
        Self {
            interned,
            joined: FxHashMap::default(),
            slots,
            chunks: [0; CHUNKS],
            dirty: [0; 2],
            digested: ([0; CHUNKS], 0),
            links: [NO_LINK; 32],
            ties: Ties::default(),
            journal: Vec::new(),
        }
    }
}

impl Memory {
    #[inline(always)]
    pub fn slot(&self, cell: Cell) -> Slot {
        Slot(self.slots[cell.index() / CHUNK_CELLS][cell.index() % CHUNK_CELLS])
    }

    #[inline(always)]
    fn place(&mut self, cell: Cell, slot: Slot) {
        let chunk = cell.index() / CHUNK_CELLS;
        self.slots[chunk][cell.index() % CHUNK_CELLS] = slot.0;
        self.dirty[chunk / 64] |= 1 << (chunk % 64);
    }

    /// Changes what is known of a cell's byte, which itself stays as it is.
    #[inline(always)]
    pub fn revise(&mut self, cell: Cell, slot: Slot) {
        let old = self.slot(cell);
        if old != slot {
            self.journal.push((cell, old));
            self.place(cell, slot);
        }
    }

    /// Gives a cell another byte.
    #[inline(always)]
    pub fn overwrite(&mut self, cell: Cell, slot: Slot) {
        self.unlink(cell);
        self.ties.forget(cell);
        self.revise(cell, slot);
    }

    #[inline(always)]
    pub fn unlink(&mut self, cell: Cell) {
        if let Some(own) = self.links.get_mut(cell.index()) {
            *own = NO_LINK;
        }
        if self.links.iter().fold(false, |found, &link| found | (link == cell)) {
            // The registers that were copies of the cell are still copies of one another.
            let mut heir = NO_LINK;
            for (register, link) in self.links.iter_mut().enumerate().filter(|(_, link)| **link == cell) {
                *link = heir;
                heir = heir.min(Cell(register as u16));
            }
        }
    }

    /// The cell that stands for all that are known to equal this one.
    #[inline]
    pub fn representative(&self, cell: Cell) -> Cell {
        self.links.get(cell.index()).copied().filter(|&link| link != NO_LINK).unwrap_or(cell)
    }

    /// Notes that a register holds the same byte as a cell that is not linked to any other.
    pub fn link(&mut self, register: Cell, cell: Cell) {
        let old = self.representative(register);
        if old != cell && old.is_general_purpose() {
            self.links.iter_mut().filter(|link| **link == old).for_each(|link| *link = cell);
            self.links[old.index()] = cell;
        }
    }

    pub fn mark(&self) -> Mark {
        Mark { links: self.links, ties: self.ties.clone() }
    }

    pub fn undo(&mut self, mark: &Mark) {
        while let Some((cell, old)) = self.journal.pop() {
            self.place(cell, old);
        }
        (self.links, self.ties) = (mark.links, mark.ties.clone());
    }

    fn intern(&mut self, chunk: &Chunk) -> u32 {
        let entry = self.interned.entry(*chunk);
        let id = entry.index();
        entry.or_insert_with(|| {
            let keys = chunk.iter().copied().map(Slot).enumerate().filter(|(_, slot)| slot.keeps_apart());
            keys.fold(0, |digest, (index, slot)| FxBuildHasher.hash_one((digest, index, slot.set(), 1)))
        });
        id as u32
    }

    fn chunk(&self, id: u32) -> &Chunk {
        self.interned.get_index(id as usize).map_or(&self.slots[0], |(chunk, _)| chunk)
    }

    pub fn stored(&self, state: &State, cell: Cell) -> Slot {
        Slot(self.chunk(state.chunks[cell.index() / CHUNK_CELLS])[cell.index() % CHUNK_CELLS])
    }

    pub fn patch(&mut self, state: &mut State, cell: Cell, slot: Slot) {
        let id = &mut state.chunks[cell.index() / CHUNK_CELLS];
        let mut chunk = *self.chunk(*id);
        chunk[cell.index() % CHUNK_CELLS] = slot.0;
        *id = self.intern(&chunk);
    }

    /// The cells in which two states have different sets.
    pub fn changed_cells<'a>(&'a self, a: &'a State, b: &'a State) -> impl Iterator<Item = Cell> + 'a {
        differences(a.chunks, b.chunks).flat_map(move |index| {
            let [a, b] = [a, b].map(|state| self.chunk(state.chunks[index]).map(|slot| Slot(slot).set().0.into()));
            differences(a, b).map(move |offset| Cell((index * CHUNK_CELLS + offset) as u16))
        })
    }

    /// The slots that keep a state apart from others.
    pub fn keys(&self, state: &State) -> Vec<(Cell, Slot)> {
        let keyed = state.chunks.iter().enumerate().filter(|&(_, &id)| self.interned[id as usize] != 0);
        let slots =
            keyed.flat_map(|(index, &id)| ((index * CHUNK_CELLS) as u16..).map(Cell).zip(self.chunk(id).map(Slot)));
        slots.filter(|(_, slot)| slot.keeps_apart()).collect()
    }

    fn take_dirty(&mut self) -> impl Iterator<Item = usize> + use<> {
        let [low, high] = std::mem::take(&mut self.dirty);
        ones(low).chain(ones(high).map(|index| index + 64))
    }

    pub fn save(&mut self) -> State {
        for index in self.take_dirty() {
            let chunk = self.slots[index];
            if chunk != *self.chunk(self.chunks[index]) {
                self.chunks[index] = self.intern(&chunk);
            }
        }
        State { chunks: self.chunks, links: self.links }
    }

    pub fn load(&mut self, state: &State) {
        self.take_dirty().for_each(|index| self.chunks[index] = u32::MAX);
        for index in differences(self.chunks, state.chunks) {
            self.slots[index] = *self.chunk(state.chunks[index]);
        }
        (self.chunks, self.links, self.ties) = (state.chunks, state.links, Ties::default());
    }

    /// A digest of the values that keep a state apart from others.
    pub fn digest(&mut self, state: &State) -> u64 {
        let (last, mut digest) = self.digested;
        for index in differences(last, state.chunks) {
            digest ^= self.digest_at(index, last[index]) ^ self.digest_at(index, state.chunks[index]);
        }
        self.digested = (state.chunks, digest);
        digest
    }

    fn digest_at(&self, index: usize, id: u32) -> u64 {
        let digest = self.interned[id as usize];
        if digest == 0 {
            0
        } else {
            FxBuildHasher.hash_one((digest, index)).wrapping_mul(digest | 1).rotate_left(index as u32)
        }
    }

    /// The sets in each chunk, by its id.
    pub fn chunks(&self) -> Vec<[SetId; CHUNK_CELLS]> {
        self.interned.keys().map(|chunk| chunk.map(|slot| Slot(slot).set())).collect()
    }

    /// Adds all that is known of the registers to a digest, and of some locals.
    pub fn register_digest(&self, digest: u64, locals: Range<u16>) -> u64 {
        let locals = locals.map(Cell).filter(|cell| cell.is_sram()).map(|cell| self.slot(cell).set());
        let digest = locals.fold(digest, |digest, set| FxBuildHasher.hash_one((digest, set)));
        FxBuildHasher.hash_one((digest, self.slots[0].map(|slot| Slot(slot).set())))
    }

    /// Makes `old` cover `new` as well, and returns whether it has grown. `merge` joins two slots that differ. For some
    /// cells it does so in a manner that depends on nothing else, and `manner` then names that.
    pub fn join(
        &mut self,
        old: &mut State,
        new: &State,
        manner: impl Fn(Range<u16>) -> Option<bool>,
        mut merge: impl FnMut(Cell, Slot, Slot) -> Slot,
    ) -> bool {
        let mut has_grown = old.links != new.links && self.join_links(old, new);
        for index in differences(old.chunks, new.chunks) {
            let (first, ids) = ((index * CHUNK_CELLS) as u16, [old.chunks[index], new.chunks[index]]);
            let key = manner(first..first + CHUNK_CELLS as u16).map(|manner| (first, ids, manner));
            old.chunks[index] = key.and_then(|key| self.joined.get(&key).copied()).unwrap_or_else(|| {
                let [before, other] = ids.map(|id| *self.chunk(id));
                let mut chunk = before;
                for offset in differences(before, other) {
                    chunk[offset] = merge(Cell(first + offset as u16), Slot(before[offset]), Slot(other[offset])).0;
                }
                let id = if chunk == before { ids[0] } else { self.intern(&chunk) };
                self.joined.extend(key.map(|key| (key, id)));
                id
            });
            has_grown |= old.chunks[index] != ids[0];
        }
        has_grown
    }

    /// Leaves `old` the links that hold in both states, and returns whether it has lost any. A copy of a single value
    /// has no link, but would have one if the value were vague.
    fn join_links(&self, old: &mut State, new: &State) -> bool {
        let is_exact_copy = |state: &State, register: usize, link: Cell| {
            let [copy, original] = [Cell(register as u16), link].map(|cell| self.stored(state, cell).set().single());
            copy.is_some() && copy == original
        };
        let mut has_lost = false;
        for (register, other) in new.links.into_iter().enumerate() {
            let own = old.links[register];
            if own != other && own != NO_LINK && !is_exact_copy(new, register, own) {
                (old.links[register], has_lost) = (NO_LINK, true);
            } else if own == NO_LINK && other.is_sram() && is_exact_copy(old, register, other) {
                // What others are linked to has no link itself.
                old.links[register] = if old.links.contains(&Cell(register as u16)) { NO_LINK } else { other };
            }
        }
        has_lost
    }

    /// Keeps the stored states for an attempt that joins them in another way.
    pub fn renewed(mut self) -> Self {
        self.joined.clear();
        self
    }

    pub fn bytes(&self) -> usize {
        self.interned.len() * (size_of::<Chunk>() + 32) + self.joined.len() * 32
    }
}
