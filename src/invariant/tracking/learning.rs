//! What a failed proof teaches: its culprits are some vague values, and what flows into them is tracked from then on.
//!
//! Invariant: a lesson says that it has changed something only if it has, so the attempts come to an end.

use super::{Alarm, Tracked, Tracking};
use crate::chip::alu::AluOp;
use crate::chip::registers::{SPH, SPL};
use crate::chip::{Cell, Event, Instruction, Pc, Program};
use crate::code::flow::Flow;
use crate::invariant::slot::Tag;
use crate::temporal::Conclusion;
use rustc_hash::FxHashMap;

/// How far before an alarm states are kept wholly apart: enough for a clamp on a 16-bit number.
const UNMERGED_DISTANCE: usize = 24;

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
    /// Tracks those of the values that flow into some culprits that `admits` accepts. Returns whether any is new.
    fn track_cone(&mut self, mut pending: Vec<Tag>, admits: impl Fn(Tag) -> bool) -> bool {
        let (mut sources, mut is_new) = (self.sources(), false);
        while let Some(tag) = pending.pop() {
            if tag == 0 || self.is_in_routine(tag) {
                continue;
            }
            // A pointer that its instruction moves is tracked as it is.
            let tracked = self.tracked.get_mut(usize::from(tag)).filter(|tracked| **tracked < Tracked::Pointer);
            is_new |= tracked.filter(|_| admits(tag)).map(|tracked| *tracked = Tracked::Address).is_some();
            pending.extend(sources.remove(&tag).unwrap_or_default());
        }
        is_new
    }

    /// Has the routines whose results flow into some culprits analysed case by case. Returns whether any is new.
    fn split_routines(&mut self, mut pending: Vec<Tag>) -> bool {
        let (mut sources, mut is_new) = (self.sources(), false);
        while let Some(tag) = pending.pop() {
            let function = self.routine_entries.get(&Pc::new(tag)).filter(|_| self.is_in_routine(tag));
            is_new |= function.is_some_and(|&function| self.split.insert(function));
            pending.extend(sources.remove(&tag).unwrap_or_default());
        }
        is_new
    }

    /// Has the one byte that some culprits are made from taken value by value, if there is just one. Sets lose the tie
    /// between `key` and the `key - '0'` that is tested.
    fn split_load(&mut self, mut pending: Vec<Tag>, program: &Program) -> bool {
        let (mut sources, mut loads) = (self.sources(), FxHashMap::default());
        while let Some(tag) = pending.pop() {
            let load = self.clues.homes.get(&tag).map(|&(_, pc)| (pc, program.at(pc)));
            if let Some((pc, Instruction::In { rd, .. } | Instruction::Lds { rd, .. } | Instruction::Ld { rd, .. })) =
                load
            {
                loads.insert(program.after(pc), Cell::r(rd));
            } else {
                pending.extend(sources.remove(&tag).unwrap_or_default());
            }
        }
        loads.len() == 1 && loads.into_iter().all(|(pc, register)| self.split_loads.insert(pc, register).is_none())
    }

    /// The values that have made a step fork at some addresses.
    fn forks_at(&self, is_meant: impl Fn(Pc) -> bool) -> Vec<Tag> {
        self.forks.iter().filter(|&&(pc, _)| is_meant(pc)).map(|&(_, tag)| tag).collect()
    }

    /// The culprits are the pointers that may have strayed.
    pub fn learn_from_strays(&mut self) -> bool {
        let pointers: Vec<Tag> = self.strays.iter().map(|&(_, tag)| tag).collect();
        self.split_routines(pointers.clone()) || self.track_cone(pointers, |_| true)
    }

    /// Has an interrupt's handler followed as part of the main program. The stack of a task that is not running is
    /// then kept apart by its SP and its return addresses.
    pub fn stop_summarising(&mut self, event: Event, program: &Program) {
        self.unsummarised |= event.into();
        for pc in program.locations() {
            if program.at(pc).is_call() || matches!(program.at(pc), Instruction::In { port: SPL | SPH, .. }) {
                self.tracked[pc.index()] = Tracked::Address;
            }
        }
    }

    /// Follows to their ends the walks that have strayed only after meeting their cap.
    fn uncap_strays(&mut self) -> bool {
        let capped = self.strays.iter().map(|&(_, tag)| tag).filter(|tag| self.capped.contains(tag));
        capped.fold(false, |is_new, tag| self.uncapped.insert(tag) | is_new)
    }

    /// The culprits are the nearest that are left: the strays, the merges just before an alarm, what the goals see, the
    /// forks in the loops around an alarm, and all forks.
    pub fn learn_from_alarms(&mut self, alarms: &[Alarm], program: &Program, flow: &Flow) -> bool {
        let around: Vec<_> = alarms.iter().flatten().flat_map(|&pc| flow.loops_around(pc)).collect();
        let near = self.forks_at(|pc| around.iter().any(|around| around.ranks.contains(&flow.rank(pc))));
        let culprits = [self.observed.iter().copied().collect(), near, self.forks_at(|_| true)];
        self.learn_from_strays()
            || self.uncap_strays()
            // The counters of tasks would multiply, so their flags come first.
            || (self.follows_handlers() && self.track_cone(culprits[2].clone(), |tag| !is_counted(tag, program)))
            || alarms.iter().fold(false, |is_new, alarm| self.keep_apart_before(alarm[0], flow) | is_new)
            || culprits.iter().any(|tags| self.track_cone(tags.clone(), |_| true))
            || self.split_routines(culprits[..2].concat())
    }

    /// The culprits are the pointers at some places, and then as for any alarm.
    pub fn learn_from_doubts(&mut self, places: &[Pc], program: &Program, flow: &Flow) -> bool {
        let alarms: Vec<Alarm> = places.iter().map(|&pc| vec![pc]).collect();
        self.track_cone(self.forks_at(|pc| places.contains(&pc)), |_| true)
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
        self.track_cone([all, observed.clone()].concat(), |tag| !is_counted(tag, program))
            || [observed, in_cycles].into_iter().any(|tags| self.track_cone(tags, |_| true))
    }

    /// Stops merging states in the last instructions before an alarm, back to the nearest head of a loop.
    fn keep_apart_before(&mut self, alarm: Pc, flow: &Flow) -> bool {
        let (mut layer, mut changed) = (vec![alarm], false);
        for _ in 0..UNMERGED_DISTANCE {
            layer.retain(|&pc| {
                pc.index() < self.unmerged.len() && flow.loops_around(pc).all(|around| around.head != pc)
            });
            layer.retain(|pc| !std::mem::replace(&mut self.unmerged[pc.index()], true));
            changed |= !layer.is_empty();
            layer = layer.iter().flat_map(|pc| &flow.predecessors[pc.index()]).copied().collect();
        }
        changed
    }
}
