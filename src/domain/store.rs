//! Sparse three-valued memory: a tree of interned nodes, so that a state is a few ids and states share what is equal.
//!
//! Invariant: equal memories have equal roots. A [`Scratch`] extends a shared [`NodeStore`] without writing to it, so
//! threads need no locks; its ids hold only until [`NodeStore::adopt`] has translated them.

use super::interner::{Hash, Interner, Node};
use super::{Ternary, ones};

/// The size of a memory: four subtrees of 8 x 8 leaves of 16 cells.
pub const CELLS: usize = 4096;
/// A leaf and an inner node are both 32 bytes.
const LEAF_CELLS: usize = 16;
const FAN_OUT: usize = 8;
/// The leaves with the registers, and with SP and SREG, change in nearly every step and hang from the root directly.
const HOT_LEAVES: [usize; 3] = [0, 1, 5];
const HOT_MASK: u64 = 1 << HOT_LEAVES[0] | 1 << HOT_LEAVES[1] | 1 << HOT_LEAVES[2];
/// The place in a root of the one hot leaf that also holds peripherals.
const HOT_IO_LEAF: usize = 3;
const _: () = assert!(matches!(HOT_LEAVES, [0, 1, _]), "`IoId` takes in only one hot leaf");
/// Marks the id of a node that only a scratch holds.
const LOCAL: u32 = 1 << 31;

/// A word that is the caller's, the hot leaves, and the four subtrees.
pub type Root = Node;
pub(super) const FIRST_SUBTREE: usize = 1 + HOT_LEAVES.len();

/// Equal only for memories that agree in cells 32 to 255.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct IoId(u64, u32);

/// The nodes of each height; leaves have height 0.
#[derive(Default)]
pub struct NodeStore([Interner; 3]);

/// The nodes that one thread has made and that the store lacks.
#[derive(Default)]
pub struct Scratch {
    nodes: NodeStore,
    /// The store's id for each node that it has adopted.
    adopted: [Vec<u32>; 3],
}

impl NodeStore {
    pub fn bytes(&self) -> usize {
        self.0.iter().map(Interner::bytes).sum()
    }

    /// Brings the nodes that hang from some roots into the cache. No load waits for another, so the misses overlap.
    #[inline]
    pub fn prefetch(&self, roots: &[Root]) {
        let touch =
            |height: usize, ids: &[u32]| ids.iter().fold(0, |all, &id| all ^ self.0[height].nodes()[id as usize][0]);
        let touch_root = |root: &Root| touch(0, &root[1..FIRST_SUBTREE]) ^ touch(2, &root[FIRST_SUBTREE..]);
        std::hint::black_box(roots.iter().fold(0, |all, root| all ^ touch_root(root)));
    }

    /// Takes over all nodes of `scratch`, after which [`Scratch::translate`] gives lasting roots.
    pub fn adopt(&mut self, scratch: &mut Scratch) {
        for height in 0..3 {
            scratch.adopted[height].clear();
            for &node in scratch.nodes.0[height].nodes() {
                let node = if height == 0 { node } else { node.map(|id| lasting(&scratch.adopted[height - 1], id)) };
                scratch.adopted[height].push(self.0[height].intern(&node, Hash::of(&node)));
            }
            scratch.nodes.0[height] = Interner::default();
        }
    }
}

fn lasting(adopted: &[u32], id: u32) -> u32 {
    if id & LOCAL == 0 { id } else { adopted[(id & !LOCAL) as usize] }
}

impl Scratch {
    pub fn is_empty(&self) -> bool {
        self.nodes.0.iter().all(|interner| interner.nodes().is_empty())
    }

    /// Whether the store has all the nodes of `root`.
    pub fn is_lasting(root: &Root) -> bool {
        root[1..].iter().all(|id| id & LOCAL == 0)
    }

    pub fn translate(&self, root: &Root) -> Root {
        std::array::from_fn(|slot| match slot {
            0 => root[0],
            1..FIRST_SUBTREE => lasting(&self.adopted[0], root[slot]),
            _ => lasting(&self.adopted[2], root[slot]),
        })
    }

    #[inline]
    fn intern(&mut self, store: &NodeStore, height: usize, node: &Node) -> u32 {
        let hash = Hash::of(node);
        store.0[height].find(node, hash).unwrap_or_else(|| self.nodes.0[height].intern(node, hash) | LOCAL)
    }
}

/// One memory laid out flat to run on. Loading and saving touch only the leaves that differ.
pub struct Memory {
    cells: Box<[Ternary; CELLS]>,
    /// The tree that the cells were last loaded from.
    root: Root,
    subtrees: [Node; 4],
    branches: [Node; 4 * FAN_OUT],
    /// The leaves that have been written since, a word for each subtree.
    dirty: [u64; 4],
}

impl Default for Memory {
    fn default() -> Self {
        let cells = Box::new([Ternary::default(); CELLS]);
        let none = [u32::MAX; FAN_OUT];
        Self { cells, root: none, subtrees: [none; 4], branches: [none; 4 * FAN_OUT], dirty: [u64::MAX; 4] }
    }
}

impl Memory {
    #[inline(always)]
    pub fn get(&self, cell: usize) -> Ternary {
        self.cells[cell % CELLS]
    }

    #[inline(always)]
    pub fn set(&mut self, cell: usize, value: Ternary) {
        let leaf = cell % CELLS / LEAF_CELLS;
        self.dirty[leaf / 64] |= u64::from(self.cells[cell % CELLS] != value) << (leaf % 64);
        self.cells[cell % CELLS] = value;
    }

    #[inline]
    pub fn loaded_io(&self) -> IoId {
        IoId(u64::from(self.subtrees[0][0]) | u64::from(self.subtrees[0][1]) << 32, self.root[HOT_IO_LEAF])
    }

    /// Reads one cell of a stored memory.
    pub fn peek(store: &NodeStore, root: &Root, cell: usize) -> Ternary {
        let leaf = cell / LEAF_CELLS;
        let id = match HOT_LEAVES.iter().position(|&hot| hot == leaf) {
            Some(slot) => root[1 + slot],
            None => {
                let branch = store.0[2].nodes()[root[FIRST_SUBTREE + leaf / 64] as usize][leaf / FAN_OUT % FAN_OUT];
                store.0[1].nodes()[branch as usize][leaf % FAN_OUT]
            }
        };
        Ternary::unpack((store.0[0].nodes()[id as usize][cell % LEAF_CELLS / 2] >> (cell % 2 * 16)) as u16)
    }

    pub fn load(&mut self, store: &NodeStore, root: &Root) {
        for (slot, leaf) in HOT_LEAVES.into_iter().enumerate() {
            if root[1 + slot] != self.root[1 + slot] || self.dirty[0] >> leaf & 1 == 1 {
                self.unpack(store, leaf, root[1 + slot]);
            }
        }
        for subtree in 0..4 {
            let mut stale = std::mem::take(&mut self.dirty[subtree]);
            if root[FIRST_SUBTREE + subtree] != self.root[FIRST_SUBTREE + subtree] {
                stale |= self.switch(store, subtree, root[FIRST_SUBTREE + subtree]);
            }
            for leaf in ones(cold(subtree, stale)).map(|leaf| subtree * 64 + leaf) {
                self.unpack(store, leaf, self.branches[leaf / FAN_OUT][leaf % FAN_OUT]);
            }
        }
        self.root = *root;
    }

    /// Points a subtree at another node and returns the leaves that differ.
    fn switch(&mut self, store: &NodeStore, subtree: usize, id: u32) -> u64 {
        let node = &store.0[2].nodes()[id as usize];
        let mut changed = 0;
        for index in ones(differences(node, &self.subtrees[subtree])) {
            let branch = &store.0[1].nodes()[node[index] as usize];
            changed |= differences(branch, &self.branches[subtree * FAN_OUT + index]) << (index * FAN_OUT);
            self.branches[subtree * FAN_OUT + index] = *branch;
        }
        self.subtrees[subtree] = *node;
        changed
    }

    /// The root of the present contents, with `word` as its first element.
    pub fn save(&self, store: &NodeStore, scratch: &mut Scratch, word: u32) -> Root {
        let mut root = self.root;
        root[0] = word;
        for (slot, leaf) in HOT_LEAVES.into_iter().enumerate() {
            if self.dirty[0] >> leaf & 1 == 1 {
                root[1 + slot] = self.save_leaf(store, scratch, leaf, root[1 + slot]);
            }
        }
        for subtree in (0..4).filter(|&subtree| cold(subtree, self.dirty[subtree]) != 0) {
            if let Some(id) = self.save_subtree(store, scratch, subtree) {
                root[FIRST_SUBTREE + subtree] = id;
            }
        }
        root
    }

    /// `None` if it is as it was loaded.
    #[inline]
    fn save_subtree(&self, store: &NodeStore, scratch: &mut Scratch, subtree: usize) -> Option<u32> {
        let (mut dirty, mut node, mut is_new) = (cold(subtree, self.dirty[subtree]), self.subtrees[subtree], false);
        while dirty != 0 {
            let index = dirty.trailing_zeros() as usize / FAN_OUT;
            let (place, leaves) = (subtree * FAN_OUT + index, dirty >> (index * FAN_OUT) & 0xFF);
            let (mut branch, mut has_changed) = (self.branches[place], false);
            for leaf in ones(leaves) {
                let id = self.save_leaf(store, scratch, place * FAN_OUT + leaf, branch[leaf]);
                has_changed |= std::mem::replace(&mut branch[leaf], id) != id;
            }
            if has_changed {
                // A memory that was never loaded has no ids in the places of the hot leaves.
                node[index] = scratch.intern(store, 1, &branch.map(|id| if id == u32::MAX { 0 } else { id }));
            }
            (dirty, is_new) = (dirty ^ leaves << (index * FAN_OUT), is_new || has_changed);
        }
        is_new.then(|| scratch.intern(store, 2, &node))
    }

    #[inline]
    fn save_leaf(&self, store: &NodeStore, scratch: &mut Scratch, leaf: usize, loaded: u32) -> u32 {
        let cells = &self.cells[leaf * LEAF_CELLS..][..LEAF_CELLS];
        let mut node = Node::default();
        for (word, [low, high]) in node.iter_mut().zip(cells.as_chunks().0) {
            *word = u32::from(low.pack()) | u32::from(high.pack()) << 16;
        }
        // A handler's pushes and pops usually leave a leaf as it was.
        if store.0[0].nodes().get(loaded as usize) == Some(&node) { loaded } else { scratch.intern(store, 0, &node) }
    }

    #[inline]
    fn unpack(&mut self, store: &NodeStore, leaf: usize, id: u32) {
        let node = store.0[0].nodes()[id as usize];
        for (pair, word) in self.cells[leaf * LEAF_CELLS..][..LEAF_CELLS].as_chunks_mut().0.iter_mut().zip(node) {
            *pair = [Ternary::unpack(word as u16), Ternary::unpack((word >> 16) as u16)];
        }
    }
}

/// Those of a subtree's leaves that do not hang from the root.
fn cold(subtree: usize, leaves: u64) -> u64 {
    if subtree == 0 { leaves & !HOT_MASK } else { leaves }
}

#[inline]
fn differences(a: &Node, b: &Node) -> u64 {
    (0..FAN_OUT).fold(0, |mask, index| mask | u8::from(a[index] != b[index]) << index).into()
}
