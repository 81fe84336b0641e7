//! Which values are tied, and which counted loops are *rolled*: their rounds share a state, and ties bound them.
//!
//! Invariant: a value that is tied stays so, and a loop that has had to be unrolled again is never rolled again.

use super::routines::adds_constant;
use super::{Context, Place, Tag, Tracked, Tracking};
use crate::chip::{Pc, Program};
use fixedbitset::FixedBitSet;
use rustc_hash::{FxHashMap, FxHashSet};

/// A loop is rolled after so many rounds if they call or fork, and else after more, since it then fills memory exactly.
const FEW_COSTLY_ROUNDS: usize = 8;
const FEW_ROUNDS: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tie {
    #[default]
    No,
    Tied,
    /// It is counted, or compared with a count.
    Count,
    /// It counts the rounds of a loop that is rolled.
    Rolled,
}

/// A digest of the calls that have led to a function. Unlike a context, it is the same in every attempt.
pub type Lineage = u64;

#[derive(Default)]
pub struct Rolling {
    pub is_allowed: bool,
    /// By tag.
    ties: Vec<Tie>,
    /// The heads of loops.
    rolled: FxHashSet<(Pc, Lineage)>,
    unrolled: FxHashSet<Pc>,
    forking: FxHashSet<Pc>,
    /// The tied steps after which a state has had to be stored, which keeps no carry unless it is settled.
    pub breaks: FxHashSet<Pc>,
    /// The values that have been held against one another, and where.
    comparisons: FxHashSet<(Pc, [Tag; 2])>,
    /// For a value, the constants that it has last been compared with as a low byte and as a high byte.
    limits: FxHashMap<Tag, [Option<u8>; 2]>,
    /// The values that have been made or used as the high bytes of words.
    highs: FixedBitSet,
    /// The values that have been made from their own kind.
    pub(super) recurring: FixedBitSet,
    /// The tied pointers that have been vague on the stack or the heap, where they may have hit what they should not.
    pub doubted: FxHashSet<Tag>,
    /// This attempt has tied something, so it has gone part of its way without.
    pub(super) is_fresh: bool,
}

impl Tracking {
    #[inline]
    pub fn has_ties(&self) -> bool {
        !self.rolling.ties.is_empty()
    }

    #[inline]
    pub fn tie_of(&self, tag: Tag) -> Tie {
        self.rolling.ties.get(usize::from(tag)).copied().unwrap_or_default()
    }

    fn raise_tie(&mut self, tag: Tag, tie: Tie) -> bool {
        let is_new = tag != 0 && self.tie_of(tag) < tie;
        if is_new {
            self.rolling.ties.resize(self.rolling.ties.len().max(usize::from(tag) + 1), Tie::No);
            self.rolling.ties[usize::from(tag)] = tie;
        }
        is_new
    }

    /// Has a merge treated as what is merged.
    pub(super) fn inherit_tie(&mut self, merge: Tag, sources: [Tag; 2]) {
        if self.has_ties() {
            self.raise_tie(merge, sources.map(|tag| self.tie_of(tag)).into_iter().max().unwrap_or_default());
            let limits = self.limits_of(sources);
            self.rolling.limits.extend((limits != [None; 2]).then_some((merge, limits)));
        }
        if sources.iter().any(|&tag| self.is_high(tag)) {
            self.note_high(merge);
        }
    }

    pub fn note_high(&mut self, tag: Tag) {
        self.rolling.highs.grow_and_insert(tag.into());
    }

    pub fn is_high(&self, tag: Tag) -> bool {
        tag != 0 && self.rolling.highs.contains(tag.into())
    }

    pub fn limits_of(&self, tags: [Tag; 2]) -> [Option<u8>; 2] {
        [0, 1].map(|half| tags.iter().find_map(|tag| self.rolling.limits.get(tag)?[half]))
    }

    /// Notes a test of two bytes, each with its value if it has just one.
    pub fn note_comparison(&mut self, pc: Pc, tags: [Tag; 2], values: [Option<u8>; 2], is_high: bool) {
        self.rolling.comparisons.insert((pc, tags));
        for (tag, other, limit) in [(tags[0], tags[1], values[1]), (tags[1], tags[0], values[0])] {
            if self.tie_of(other) >= Tie::Count {
                self.raise_tie(tag, Tie::Count);
            }
            if limit.is_some() && tag != 0 {
                self.rolling.limits.entry(tag).or_default()[usize::from(is_high)] = limit;
            }
        }
    }

    pub fn note_break(&mut self, pc: Pc) {
        self.rolling.is_fresh |= self.rolling.breaks.insert(pc);
    }

    pub(super) fn note_fork_in_loop(&mut self, pc: Pc) {
        self.rolling.forking.extend(self.flow.loops_around(pc).map(|around| around.head));
    }

    /// Ties some values, what they are made from, and the same for what those are compared with. Returns whether any
    /// is new.
    pub(super) fn tie(&mut self, tags: Vec<Tag>) -> bool {
        if !self.rolling.is_allowed {
            return false;
        }
        let mut tags = self.cone(tags);
        let own = FxHashSet::from_iter(tags.iter().copied());
        let partners = self.rolling.comparisons.iter().filter(|(_, pair)| pair.iter().any(|tag| own.contains(tag)));
        tags.extend(partners.flat_map(|&(_, pair)| pair));
        let mut tags = self.cone(tags);
        tags.retain(|&tag| {
            let is_new = self.tie_of(tag) == Tie::No;
            self.raise_tie(tag, if self.is_counted(tag) { Tie::Count } else { Tie::Tied });
            is_new
        });
        tags.iter().for_each(|&tag| self.touch(tag));
        !tags.is_empty()
    }

    /// Whether the instruction takes a value a step further in a loop that is rolled.
    #[inline]
    pub fn is_rolled(&self, pc: Pc, lineage: Lineage) -> bool {
        self.has_ties() && self.loop_of(pc.word()).is_some_and(|head| self.rolling.rolled.contains(&(head, lineage)))
    }

    /// Rolls the loop that an instruction is about to make a key in, if that is one too many and the loop is counted.
    pub fn consider_rolling(
        &mut self,
        place @ (pc, context, _): Place,
        value: u8,
        lineage: Lineage,
        program: &Program,
    ) {
        let is_task = context == Context::OUTERMOST && self.follows_handlers();
        let Some(seen) = self.seen.get(&place).filter(|seen| !seen.contains(value) && !is_task) else { return };
        let rounds = seen.count() + 1;
        let flow = self.flow.clone();
        let Some(around) = self.loop_of(pc.word()).and_then(|head| flow.loop_headed_by(head)) else { return };
        let is_costly = around.has_call || self.rolling.forking.contains(&around.head);
        let is_due = rounds > if is_costly { FEW_COSTLY_ROUNDS } else { FEW_ROUNDS } && (rounds - 1).is_power_of_two();
        if !is_due || around.is_main || self.rolling.unrolled.contains(&around.head) {
            return;
        }
        let is_stride = |pc: Pc| adds_constant(program.at(pc)) || program.at(pc).moved_pointer().is_some();
        let strides = program.locations().filter(|&pc| self.loop_of(pc.word()) == Some(around.head) && is_stride(pc));
        let mut strides = Vec::from_iter(strides.map(Pc::word).filter(|&tag| self.is_recurring(tag)));
        let is_end = |pc: Pc| self.parts[pc.index()].is_some_and(|part| part.tests_exit && part.head == around.head);
        let ends = self.rolling.comparisons.iter().filter(|&&(pc, _)| is_end(pc)).flat_map(|&(_, pair)| pair);
        let ends = self.cone(ends.collect());
        if strides.iter().any(|tag| ends.contains(tag)) {
            strides.retain(|&tag| ends.contains(&tag) || self.of(tag) > Tracked::Bits);
            self.rolling.rolled.insert((around.head, lineage));
            self.tie(strides.clone());
            self.rolling.is_fresh = true;
            strides.iter().for_each(|&tag| _ = self.raise_tie(tag, Tie::Rolled));
            self.touch(pc.word());
        }
    }

    fn is_recurring(&self, tag: Tag) -> bool {
        self.rolling.recurring.contains(tag.into()) || self.cone(self.flows.sources(tag).to_vec()).contains(&tag)
    }

    /// Has the loops that some values are counted in unrolled again. Returns whether any has been rolled.
    pub(super) fn unroll(&mut self, tags: &[Tag]) -> bool {
        let loops = self.loops_of(tags);
        let heads =
            Vec::from_iter(self.rolling.rolled.extract_if(|(head, _)| loops.contains(head)).map(|(head, _)| head));
        heads.iter().for_each(|head| self.touch(head.word()));
        self.rolling.unrolled.extend(&heads);
        !heads.is_empty()
    }
}
