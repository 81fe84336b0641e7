//! Which values have been seen to be made from which.
//!
//! Invariant: it only grows, and names each source of a value once.

use super::Tag;
use rustc_hash::{FxHashMap, FxHashSet};

const BYTES_PER_FLOW: usize = 32;

#[derive(Default)]
pub struct Flows {
    pairs: FxHashSet<(Tag, Tag)>,
    sources: FxHashMap<Tag, Vec<Tag>>,
}

impl Flows {
    #[inline]
    pub fn note(&mut self, result: Tag, source: Tag) {
        if self.pairs.insert((result, source)) {
            self.sources.entry(result).or_default().push(source);
        }
    }

    /// Each result with each of its sources.
    pub fn pairs(&self) -> impl Iterator<Item = (Tag, Tag)> {
        self.pairs.iter().copied()
    }

    pub fn sources(&self, result: Tag) -> &[Tag] {
        self.sources.get(&result).map_or(&[], Vec::as_slice)
    }

    /// Some values and those that they are made from, without looking behind any that `is_end` picks.
    pub fn upstream(&self, mut pending: Vec<Tag>, is_end: impl Fn(Tag) -> bool) -> FxHashSet<Tag> {
        let mut found = FxHashSet::default();
        while let Some(tag) = pending.pop() {
            if found.insert(tag) && !is_end(tag) {
                pending.extend(self.sources(tag));
            }
        }
        found
    }

    pub fn bytes(&self) -> usize {
        self.pairs.len() * BYTES_PER_FLOW
    }
}
