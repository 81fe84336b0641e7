//! What a failed proof teaches: which remedies are tried on which culprits, the cheapest first.
//!
//! Invariant: a lesson says that it has changed something only if it has, so the attempts come to an end.

use super::{Alarm, Tag, Tracking};
use crate::chip::{Pc, Program};
use crate::temporal::Conclusion;

impl Tracking {
    /// The culprits are the pointers that may have strayed, above all if a crowd has cost them their keys.
    pub fn learn_from_fault(&mut self) -> bool {
        let cone = self.cone(self.stray_pointers());
        !self.strays.is_empty()
            && (self.restore(&cone) || self.learn_from_strays(true) || self.unroll(&cone) || self.track_address(cone))
    }

    /// Tallies are at first only kept within their bounds.
    pub(super) fn learn_from_strays(&mut self, has_failed: bool) -> bool {
        let (tallies, others) = self.cone(self.stray_pointers()).into_iter().partition(|&tag| self.is_tally(tag));
        std::mem::take(&mut self.rolling.is_fresh)
            || self.split_routines(self.stray_pointers())
            || self.tie_strays()
            || self.keep_guards()
            || (self.track_address(others) | self.bound(tallies) | self.tie(self.stray_pointers()))
            || self.end_texts(&self.cone(self.stray_pointers()))
            || self.learn_conditions(has_failed)
    }

    fn keep_guards(&mut self) -> bool {
        let flags = if self.rolling.is_allowed { self.guarding_flags() } else { Vec::new() };
        let is_new = self.restore(&flags) | self.track(flags.clone());
        self.crowds.need(&flags);
        is_new
    }

    /// Has what is counted on the way to the stray pointers tied, and only the rest tracked.
    fn tie_strays(&mut self) -> bool {
        let (counts, others) = self.cone(self.stray_pointers()).into_iter().partition(|&tag| self.is_counted(tag));
        self.rolling.is_allowed && (self.track_address(others) | self.bound(counts) | self.tie(self.stray_pointers()))
    }

    /// Tracks the flags and the constant limits that decide whether some vague pointers are used, and how far they get:
    /// those that sweep over memory, and those that a tally leads astray, if they are wild or a proof `has_failed`.
    fn learn_conditions(&mut self, has_failed: bool) -> bool {
        let of_tallies = self.made_from(|tag| self.is_tally(tag));
        let is_culprit =
            |(pc, tag): &(Pc, Tag)| of_tallies.contains(tag) && (has_failed || self.clues.wild.contains(pc));
        let sweeps = self.clues.sweeps.iter().map(|(&pc, &(_, tag))| (pc, tag));
        let accesses = self.strays.iter().copied().filter(is_culprit).chain(sweeps).collect();
        let (counts, flags) =
            self.cone(self.conditions_of(accesses)).into_iter().partition(|&tag| self.is_counted(tag));
        self.track(flags) | self.bound(counts)
    }

    /// Tracks those of the values that flow into some culprits which no count is made from, whatever the crowds.
    fn track_flags(&mut self, culprits: Vec<Tag>) -> bool {
        let mut flags = self.cone(culprits);
        let counts = self.cone(flags.iter().copied().filter(|&tag| self.is_counted(tag)).collect());
        flags.retain(|tag| !counts.contains(tag));
        self.crowds.need(&flags);
        self.track(flags)
    }

    /// The culprits are the nearest that are left: the pointers that have strayed or swept over memory and the ends of
    /// their loops, the merges just before an alarm, what the goals see, the forks in the loops around an alarm, and
    /// all forks. When all is tracked, handlers that have gone wrong are followed, and then crowds get more room.
    pub fn learn_from_alarms(&mut self, alarms: &[Alarm], program: &Program) -> bool {
        if self.progress.is_outdated {
            return true;
        }
        let flow = self.flow.clone();
        let sweeps = self.clues.sweeps.values().map(|&(_, tag)| tag);
        let pointers = self.cone(
            self.stray_pointers().into_iter().chain(sweeps).chain(self.rolling.doubted.iter().copied()).collect(),
        );
        let mut loops = self.loops_of(&pointers);
        loops.extend(alarms.iter().filter_map(|alarm| flow.loops_around(alarm[0]).next()).map(|inner| inner.head));
        let ends = self.ends_of(&loops);
        let walks = self.cone([ends.clone(), pointers].concat());
        let around: Vec<_> = alarms.iter().flatten().flat_map(|&pc| flow.loops_around(pc)).collect();
        let near = self.forks_at(|pc| around.iter().any(|around| around.ranks.contains(&flow.rank(pc))));
        let (observed, all) = (Vec::from_iter(self.observed.iter().copied()), self.forks_at(|_| true));
        // The counters of tasks would multiply, so their flags come first.
        (self.follows_handlers() && self.track_flags(all.clone()))
            || self.learn_from_fault()
            || self.restore(&walks)
            || self.end_texts(&walks)
            || self.split_routines(ends)
            || self.tie(walks.clone())
            || self.unroll(&walks)
            || self.uncap(&walks)
            || alarms.iter().fold(false, |is_new, alarm| self.keep_apart_before(alarm[0]) | is_new)
            || [&observed, &near, &walks, &all].into_iter().any(|tags| self.track_cone(tags.clone(), |_, _| true))
            || self.split_routines([observed, near].concat())
            || self.open_texts(&self.cone([walks, all].concat()))
            || self.follow_suspect(program)
            || self.make_room()
    }

    /// The culprits are the pointers at some places, and then as for any alarm.
    pub fn learn_from_doubts(&mut self, places: &[Pc], program: &Program) -> bool {
        let alarms: Vec<Alarm> = places.iter().map(|&pc| vec![pc]).collect();
        let culprits = self.forks_at(|pc| places.contains(&pc));
        self.progress.is_outdated
            || self.track_cone(culprits.clone(), |_, _| true)
            || self.restore(&self.cone(culprits))
            || places
                .iter()
                .fold(false, |is_new, &place| self.split_load(self.forks_at(|pc| pc == place), program) | is_new)
            || self.learn_from_alarms(&alarms, program)
    }

    /// The culprits are the vague atoms and the forks of cycles. What is not counted, such as a flag or a state, comes
    /// before counters, and those of loops that have been shown to end are left alone.
    pub fn learn_from_cycles(&mut self, conclusions: &[Conclusion]) -> bool {
        let open = |pc: Pc| conclusions.iter().filter(move |conclusion| !conclusion.cleared.contains(&pc));
        let all = self.forks_at(|pc| open(pc).next().is_some());
        let in_cycles = self.forks_at(|pc| open(pc).any(|conclusion| conclusion.blamed.contains(&pc)));
        let is_vague = conclusions.iter().any(|conclusion| conclusion.has_vague_atom);
        let observed: Vec<Tag> = self.observed.iter().copied().filter(|_| is_vague).collect();
        self.progress.is_outdated
            || self.track_cone([all, observed.clone()].concat(), |this, tag| !this.is_counted(tag))
            || [observed, in_cycles].into_iter().any(|tags| self.track_cone(tags, |_, _| true))
    }
}
