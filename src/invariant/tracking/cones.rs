//! Finds culprits: the values that flow into a pointer, make a step fork or end a loop.
//!
//! Invariant: it goes by what attempts have seen, and changes nothing.

use super::routines::LoopPart;
use super::{Tag, Tracking};
use crate::chip::Pc;
use rustc_hash::FxHashSet;

impl Tracking {
    /// Some culprits and all values that flow into them, short of the insides of routines.
    pub(super) fn cone(&self, mut pending: Vec<Tag>) -> Vec<Tag> {
        let (mut sources, mut cone) = (self.sources(), FxHashSet::default());
        while let Some(tag) = pending.pop() {
            if tag != 0 && !self.is_in_routine(tag) && cone.insert(tag) {
                pending.extend(sources.remove(&tag).unwrap_or_default());
            }
        }
        cone.into_iter().collect()
    }

    /// The values that have made a step fork at some addresses.
    pub(super) fn forks_at(&self, is_meant: impl Fn(Pc) -> bool) -> Vec<Tag> {
        self.forks.iter().filter(|&&(pc, _)| is_meant(pc)).map(|&(_, tag)| tag).collect()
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
