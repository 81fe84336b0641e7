//! What a failed proof teaches: which remedies are tried on which culprits, the cheapest first.
//!
//! Invariant: a lesson says that it has changed something only if it has, so the attempts come to an end.

use super::{Alarm, Tag, Tracking};
use crate::chip::alu::AluOp;
use crate::chip::{Instruction, Pc, Program};
use crate::code::flow::Flow;
use crate::temporal::Conclusion;

fn is_counted(tag: Tag, program: &Program) -> bool {
    match program.at(Pc::new(tag)) {
        _ if usize::from(tag) >= program.words() => false,
        Instruction::Alu { op, .. } => op.is_additive() || matches!(op, AluOp::Lsl | AluOp::Rol),
        other => {
            matches!(other, Instruction::Adiw { .. } | Instruction::Sbiw { .. } | Instruction::Multiply { .. })
        }
    }
}

impl Tracking {
    /// The culprits are the pointers that may have strayed, above all if a crowd has cost them their keys.
    pub fn learn_from_fault(&mut self) -> bool {
        !self.strays.is_empty() && (self.restore(&self.cone(self.stray_pointers())) || self.learn_from_strays())
    }

    pub(super) fn learn_from_strays(&mut self) -> bool {
        if self.split_routines(self.stray_pointers()) {
            return true;
        }
        let cone = self.cone(self.stray_pointers());
        let is_new = self.track(cone.clone());
        cone.iter().for_each(|tag| _ = self.hunches.remove(tag));
        if is_new {
            self.count_rounds(&cone);
        }
        is_new
    }

    /// Tracks those of the values that flow into some culprits which no count is made from, whatever the crowds.
    fn track_flags(&mut self, culprits: Vec<Tag>, program: &Program) -> bool {
        let mut flags = self.cone(culprits);
        let counts = self.cone(flags.iter().copied().filter(|&tag| is_counted(tag, program)).collect());
        flags.retain(|tag| !counts.contains(tag));
        self.crowds.need(&flags);
        self.track(flags)
    }

    /// The culprits are the nearest that are left: the pointers that have strayed or swept over memory and the ends of
    /// their loops, the merges just before an alarm, what the goals see, the forks in the loops around an alarm, and
    /// all forks. When all is tracked, handlers that have gone wrong are followed, and then crowds get more room.
    pub fn learn_from_alarms(&mut self, alarms: &[Alarm], program: &Program, flow: &Flow) -> bool {
        if self.progress.is_outdated {
            return true;
        }
        let sweeps = self.clues.sweeps.values().map(|&(_, tag)| tag);
        let pointers = self.cone(self.stray_pointers().into_iter().chain(sweeps).collect());
        let mut loops = self.loops_of(&pointers);
        loops.extend(alarms.iter().filter_map(|alarm| flow.loops_around(alarm[0]).next()).map(|inner| inner.head));
        let ends = self.ends_of(&loops);
        let walks = self.cone([ends.clone(), pointers].concat());
        let around: Vec<_> = alarms.iter().flatten().flat_map(|&pc| flow.loops_around(pc)).collect();
        let near = self.forks_at(|pc| around.iter().any(|around| around.ranks.contains(&flow.rank(pc))));
        let (observed, all) = (Vec::from_iter(self.observed.iter().copied()), self.forks_at(|_| true));
        // The counters of tasks would multiply, so their flags come first.
        (self.follows_handlers() && self.track_flags(all.clone(), program))
            || self.learn_from_fault()
            || self.restore(&walks)
            || self.split_routines(ends)
            || self.uncap(&walks)
            || alarms.iter().fold(false, |is_new, alarm| self.keep_apart_before(alarm[0], flow) | is_new)
            || [&observed, &near, &walks, &all].into_iter().any(|tags| self.track_cone(tags.clone(), |_| true))
            || self.split_routines([observed, near].concat())
            || self.follow_suspect(program)
            || self.make_room()
    }

    /// The culprits are the pointers at some places, and then as for any alarm.
    pub fn learn_from_doubts(&mut self, places: &[Pc], program: &Program, flow: &Flow) -> bool {
        let alarms: Vec<Alarm> = places.iter().map(|&pc| vec![pc]).collect();
        let culprits = self.forks_at(|pc| places.contains(&pc));
        self.progress.is_outdated
            || self.track_cone(culprits.clone(), |_| true)
            || self.restore(&self.cone(culprits))
            || places
                .iter()
                .fold(false, |is_new, &place| self.split_load(self.forks_at(|pc| pc == place), program) | is_new)
            || self.learn_from_alarms(&alarms, program, flow)
    }

    /// The culprits are the vague atoms and the forks of cycles. What is not counted, such as a flag or a state, comes
    /// before counters, and those of loops that have been shown to end are left alone.
    pub fn learn_from_cycles(&mut self, conclusions: &[Conclusion], program: &Program) -> bool {
        let open = |pc: Pc| conclusions.iter().filter(move |conclusion| !conclusion.cleared.contains(&pc));
        let all = self.forks_at(|pc| open(pc).next().is_some());
        let in_cycles = self.forks_at(|pc| open(pc).any(|conclusion| conclusion.blamed.contains(&pc)));
        let is_vague = conclusions.iter().any(|conclusion| conclusion.has_vague_atom);
        let observed: Vec<Tag> = self.observed.iter().copied().filter(|_| is_vague).collect();
        self.progress.is_outdated
            || self.track_cone([all, observed.clone()].concat(), |tag| !is_counted(tag, program))
            || [observed, in_cycles].into_iter().any(|tags| self.track_cone(tags, |_| true))
    }
}
