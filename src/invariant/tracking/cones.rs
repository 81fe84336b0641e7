//! Finds culprits: the values that flow into a pointer, make a step fork or end a loop.
//!
//! Invariant: it goes by what attempts have seen, and changes nothing.

use super::routines::LoopPart;
use super::{Tag, Tracking};
use crate::chip::Pc;
use rustc_hash::{FxHashMap, FxHashSet};

/// How far before an access the tests lie that are taken to guard it.
const GUARD_DISTANCE: usize = 16;
const FLAG_DISTANCE: usize = 48;

impl Tracking {
    /// Some culprits and all values that flow into them, short of the insides of routines.
    pub(super) fn cone(&self, culprits: Vec<Tag>) -> Vec<Tag> {
        let is_outside = |tag: Tag| tag == 0 || self.is_in_routine(tag);
        self.flows.upstream(culprits, is_outside).into_iter().filter(|&tag| !is_outside(tag)).collect()
    }

    /// All values that some kind of value flows into, and those themselves.
    pub(super) fn made_from(&self, is_source: impl Fn(Tag) -> bool) -> FxHashSet<Tag> {
        let mut results: FxHashMap<Tag, Vec<Tag>> = FxHashMap::default();
        self.flows.pairs().for_each(|(result, source)| results.entry(source).or_default().push(result));
        let mut pending = Vec::from_iter((0..self.tracked.len() as Tag).filter(|&tag| is_source(tag)));
        let mut made = FxHashSet::default();
        while let Some(tag) = pending.pop() {
            made.insert(tag);
            pending.extend(results.remove(&tag).unwrap_or_default());
        }
        made
    }

    /// The values that have made a step fork at some addresses.
    pub(super) fn forks_at(&self, is_meant: impl Fn(Pc) -> bool) -> Vec<Tag> {
        self.forks.iter().filter(|&&(pc, _)| is_meant(pc)).map(|&(_, tag)| tag).collect()
    }

    /// The values that are tested just before some accesses, or that what their pointers are made from is held against.
    pub(super) fn conditions_of(&self, accesses: Vec<(Pc, Tag)>) -> Vec<Tag> {
        let (accesses, pointers): (Vec<Pc>, Vec<Tag>) = accesses.into_iter().unzip();
        let (pointers, mut places) = (FxHashSet::from_iter(self.cone(pointers)), self.before(accesses, GUARD_DISTANCE));
        places.extend(self.forks.iter().filter(|(_, tag)| pointers.contains(tag)).map(|&(pc, _)| pc));
        self.forks_at(|pc| places.contains(&pc))
    }

    /// The flags that are tested on the way to the stray pointers, with all that they are made from. A flag is set to
    /// constants, and may say whether a variable has been.
    pub(super) fn guarding_flags(&self) -> Vec<Tag> {
        let places = self.before(self.strays.iter().map(|&(pc, _)| pc).collect(), FLAG_DISTANCE);
        let tested = FxHashSet::from_iter(self.forks_at(|pc| places.contains(&pc)));
        let is_constant = |&tag: &Tag| self.constants.get(usize::from(tag)) != Some(&false);
        let others = self.made_from(|tag| !is_constant(&tag));
        self.cone(tested.into_iter().filter(|tag| !others.contains(tag)).collect())
    }

    /// The instructions from which it is no farther than a distance to some others.
    fn before(&self, mut layer: Vec<Pc>, distance: usize) -> FxHashSet<Pc> {
        let mut places = FxHashSet::default();
        for _ in 0..distance {
            layer.retain(|&pc| places.insert(pc));
            layer = layer.iter().filter_map(|pc| self.flow.predecessors.get(pc.index())).flatten().copied().collect();
        }
        places
    }

    pub(super) fn stray_pointers(&self) -> Vec<Tag> {
        self.strays.iter().map(|&(_, tag)| tag).collect()
    }

    /// The head of the loop that takes a value a step further with each round, if any does.
    pub(super) fn loop_of(&self, tag: Tag) -> Option<Pc> {
        self.parts.get(usize::from(tag))?.filter(|part| part.is_step).map(|part| part.head)
    }

    pub(super) fn loops_of(&self, tags: &[Tag]) -> FxHashSet<Pc> {
        tags.iter().filter_map(|&tag| self.loop_of(tag)).collect()
    }

    /// The values that decide when some loops end.
    pub(super) fn ends_of(&self, loops: &FxHashSet<Pc>) -> Vec<Tag> {
        let is_end = |part: &LoopPart| part.tests_exit && loops.contains(&part.head);
        self.forks_at(|pc| self.parts.get(pc.index()).is_some_and(|part| part.as_ref().is_some_and(is_end)))
    }
}
