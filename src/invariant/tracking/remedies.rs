//! The ways to make the next attempt more precise about some values.
//!
//! Invariant: a remedy says that it has changed something only if it has, and notes which code that touches.

use super::{Tag, Tracked, Tracking};
use crate::chip::registers::{SPH, SPL};
use crate::chip::{Event, Instruction, Pc, Program};
use rustc_hash::{FxHashMap, FxHashSet};

/// How far before an alarm states are kept wholly apart: enough for a clamp on a 16-bit number.
const UNMERGED_DISTANCE: usize = 24;

impl Tracking {
    /// Tracks those of the values that flow into some culprits that `admits` accepts. Returns whether any is new.
    pub(super) fn track_cone(&mut self, culprits: Vec<Tag>, admits: impl Fn(&Self, Tag) -> bool) -> bool {
        // Each result of a routine that is split would be split anew when it is passed to that routine again.
        let results = self.flows.pairs().filter(|&(_, source)| self.is_in_split_routine(Pc::new(source)));
        let results: FxHashSet<Tag> = results.map(|(result, _)| result).collect();
        self.track(
            self.cone(culprits).into_iter().filter(|&tag| admits(self, tag) && !results.contains(&tag)).collect(),
        )
    }

    pub(super) fn track(&mut self, mut tags: Vec<Tag>) -> bool {
        // A pointer that its instruction moves is tracked as it is.
        tags.retain(|&tag| self.tracked.get(usize::from(tag)).is_some_and(|&old| old < Tracked::Pointer));
        tags.iter().for_each(|&tag| self.tracked[usize::from(tag)] = Tracked::Address);
        tags.iter().for_each(|&tag| self.touch(tag));
        self.hunches.extend(&tags);
        !tags.is_empty()
    }

    /// Tracks values that an address is made from, which a crowd gives up last. Returns whether any is new.
    pub(super) fn track_address(&mut self, tags: Vec<Tag>) -> bool {
        let is_new = self.track(tags.clone());
        tags.iter().for_each(|tag| _ = self.hunches.remove(tag));
        if is_new {
            self.count_rounds(&tags);
        }
        is_new
    }

    /// Has some values widened with care, without keeping states apart by them. Returns whether any is new.
    pub(super) fn bound(&mut self, mut tags: Vec<Tag>) -> bool {
        tags.retain(|&tag| self.of(tag) == Tracked::No);
        tags.iter().for_each(|&tag| self.tracked[usize::from(tag)] = Tracked::Bits);
        tags.iter().for_each(|&tag| self.touch(tag));
        !tags.is_empty()
    }

    /// Takes back those of some keys that have been given up. Returns whether there are any.
    pub(super) fn restore(&mut self, cone: &[Tag]) -> bool {
        let forgone = self.crowds.forgone_among(cone);
        self.crowds.need(&forgone);
        self.progress.touched.take_if(|_| !forgone.is_empty());
        !forgone.is_empty()
    }

    pub(super) fn make_room(&mut self) -> bool {
        self.progress.touched = None;
        self.crowds.widen()
    }

    /// Has the routines whose results flow into some culprits analysed case by case. Returns whether any is new.
    pub(super) fn split_routines(&mut self, culprits: Vec<Tag>) -> bool {
        let mut is_new = false;
        for tag in self.flows.upstream(culprits, |_| false) {
            let function = self.routine_entries.get(&Pc::new(tag)).filter(|_| self.is_in_routine(tag));
            if function.is_some_and(|&function| self.split.insert(function)) {
                (is_new, self.progress.is_spoilt) = (true, true);
                self.touch(tag);
            }
        }
        is_new
    }

    /// Has the one byte that some culprits are made from taken value by value, if there is just one. Sets lose the tie
    /// between `key` and the `key - '0'` that is tested.
    pub(super) fn split_load(&mut self, culprits: Vec<Tag>, program: &Program) -> bool {
        let load = |tag: Tag| {
            let &(_, pc) = self.clues.homes.get(&tag)?;
            Some((program.after(pc), program.at(pc).loaded()?))
        };
        let sources = self.flows.upstream(culprits, |tag| load(tag).is_some());
        let loads = FxHashMap::from_iter(sources.into_iter().filter_map(load));
        self.progress.touched = None;
        loads.len() == 1 && loads.into_iter().all(|(pc, register)| self.split_loads.insert(pc, register).is_none())
    }

    /// Tracks what counts the rounds of the loops that some values are computed in, lest those run wild. A walk
    /// through memory is left alone, since its pointer would be multiplied by the count.
    fn count_rounds(&mut self, tags: &[Tag]) {
        let mut loops = self.loops_of(tags);
        loops.retain(|&head| !self.walks_memory(head) && self.is_in_inner_loop(head));
        let mut counts = self.cone(self.ends_of(&loops));
        counts.retain(|&tag| self.loop_of(tag).is_some_and(|head| loops.contains(&head)));
        self.track(counts);
    }

    /// Has an interrupt's handler followed as part of the main program. The stack of a task that is not running is
    /// then kept apart by its SP and its return addresses.
    pub fn stop_summarising(&mut self, event: Event, program: &Program) {
        (self.unsummarised, self.progress.touched) = (self.unsummarised | event.into(), None);
        for pc in program.locations() {
            if program.at(pc).is_call() || matches!(program.at(pc), Instruction::In { port: SPL | SPH, .. }) {
                self.tracked[pc.index()] = Tracked::Address;
            }
        }
    }

    /// Follows to their ends those of some walks and counts that have met their cap.
    pub(super) fn uncap(&mut self, cone: &[Tag]) -> bool {
        let capped: Vec<Tag> = cone.iter().copied().filter(|tag| self.capped.contains(tag)).collect();
        self.crowds.need(&capped);
        capped.iter().for_each(|&tag| self.touch(tag));
        capped.into_iter().fold(false, |is_new, tag| self.uncapped.insert(tag) | is_new)
    }

    /// Stops merging states in the last instructions before an alarm, back to the nearest head of a loop.
    pub(super) fn keep_apart_before(&mut self, alarm: Pc) -> bool {
        let (mut layer, mut changed) = (vec![alarm], false);
        for _ in 0..UNMERGED_DISTANCE {
            layer.retain(|&pc| {
                pc.index() < self.unmerged.len() && self.flow.loops_around(pc).all(|around| around.head != pc)
            });
            layer.retain(|pc| !std::mem::replace(&mut self.unmerged[pc.index()], true));
            layer.iter().for_each(|pc| self.touch(pc.word()));
            changed |= !layer.is_empty();
            layer = layer.iter().flat_map(|pc| &self.flow.predecessors[pc.index()]).copied().collect();
        }
        changed
    }

    /// Follows the handler that has seemed to go wrong. A summary loses the ties between what its runs leave behind.
    pub(super) fn follow_suspect(&mut self, program: &Program) -> bool {
        let suspect = self.progress.suspect.filter(|&event| !self.unsummarised.contains(event));
        suspect.inspect(|&event| self.stop_summarising(event, program)).is_some()
    }
}
