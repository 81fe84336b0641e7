//! Numbers distinct roots in the order of their arrival, with a small index for each family of them.
//!
//! Invariant: a root's family follows from its first subtree, which holds the peripherals and the first variables. Few
//! steps change those, and subtrees that are found together get neighbouring ids, so a search keeps coming back to a
//! few indices that stay in the cache. One index for all roots missed the cache and the TLB at every lookup.

use super::interner::{Hash, Index};
use super::store::{FIRST_SUBTREE, Root};

/// Enough to spread the fixed cost of an index even if each subtree has only one root.
const SUBTREES_PER_FAMILY: usize = 8;

#[derive(Default)]
pub struct Roots {
    roots: Vec<Root>,
    families: Vec<Index>,
    index_bytes: usize,
}

#[inline]
fn family(root: &Root) -> usize {
    root[FIRST_SUBTREE] as usize / SUBTREES_PER_FAMILY
}

impl Roots {
    #[inline]
    pub fn find(&self, root: &Root, hash: Hash) -> Option<u32> {
        self.families.get(family(root))?.find(&self.roots, root, hash)
    }

    #[inline]
    pub fn intern(&mut self, root: &Root, hash: Hash) -> u32 {
        if family(root) >= self.families.len() {
            self.families.resize_with(family(root) + 1, Index::default);
        }
        let index = &mut self.families[family(root)];
        let (before, id) = (index.bytes(), index.intern(&mut self.roots, root, hash));
        self.index_bytes += index.bytes() - before;
        id
    }

    /// Brings the slots of lookups that are to come into the cache. No load waits for another, so the misses overlap.
    #[inline]
    pub fn prefetch<'r>(&self, lookups: impl Iterator<Item = (&'r Root, Hash)>) {
        let slots = lookups.filter_map(|(root, hash)| Some(self.families.get(family(root))?.touch(hash)));
        std::hint::black_box(slots.fold(0, |all, slot| all ^ slot));
    }

    #[inline]
    pub fn as_slice(&self) -> &[Root] {
        &self.roots
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.roots[..]) + size_of_val(&self.families[..]) + self.index_bytes
    }
}
