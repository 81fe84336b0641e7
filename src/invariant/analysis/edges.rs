//! The ways on from a stored state: step by step to where control meets, or in one leap over a function.
//!
//! Invariant: an edge names every state that its last step can lead to, and only that step forks.

use super::Analysis;
use super::stored::Stored;
use crate::chip::hidden::WORLD;
use crate::chip::{Cell, Instruction, Pc, World};
use crate::code::flow::calls_function;
use crate::domain::{Ternary, Value};
use crate::invariant::machine::{Effects, SetMachine};
use crate::invariant::run::{Abort, Run};
use crate::problem::Obstacle;
use crate::proof::{Edge, Hint, Leap};
use std::sync::Arc;

/// A run from reset that has had no fork is followed for so many steps without storing anything.
const MOST_STRAIGHT_STEPS: u64 = 30_000;
/// The same for a run in a calm world or from the start of a function: enough for a few divisions.
const MOST_EXACT_STEPS: usize = 4000;
/// And for one with a reading: enough to format a few floats.
const MOST_READING_STEPS: usize = 16_000;
/// An instruction with more outcomes has used a wild pointer or return address.
const MOST_OUTCOMES: usize = 4096;

impl Analysis {
    /// Executes instructions from a stored state, which the machine has, until every way on is stored or has ended.
    pub(super) fn follow(&mut self, run: &mut Run, index: usize) -> Result<(), Abort> {
        let Stored { node, in_force, is_entry, is_reading, .. } = &mut self.table[index];
        let mut edge = std::mem::take(&mut node.edge);
        if let Some(in_force) = in_force {
            run.in_force = in_force.clone();
        } else {
            run.m.effects = Effects { changed_shared: true, ..Effects::default() };
            run.settle(node.pc)?;
        }
        let (is_entry, is_reading) = (*is_entry, *is_reading);
        run.m.reading = None;
        if let Some(leap) = (is_entry && run.wants_summary()).then(|| self.leap(run, index)).flatten() {
            edge = leap;
        } else {
            let is_start = is_entry || (index == 0 && self.entry_sp.is_some());
            let room = edge.steps.capacity();
            self.run_edge(run, &mut edge, is_start, is_reading)?;
            self.hints += if is_reading { edge.steps.capacity() - room } else { 0 };
        }
        self.table[index].node.edge = edge;
        Ok(())
    }

    /// The edge over the function that the machine has just entered. If a summary is lacking, it has to wait.
    /// There is none if it would lose ties.
    fn leap(&mut self, run: &mut Run, index: usize) -> Option<Edge> {
        let (pc, context, mark) = (run.m.pc, run.m.context, run.m.memory.mark());
        let hint = Hint { handlers: Some(run.in_force.clone()), ..run.argument_to_split() };
        let (mut calls, mut successors) = (Vec::new(), Vec::new());
        let restore = |run: &mut Run| {
            run.m.memory.undo(&mark);
            (run.m.pc, run.m.context) = (pc, context);
        };
        run.m.memory.journal.clear();
        let cases = hint.split_bits().fold(vec![Vec::new()], |cases, (cell, mask)| {
            let values = run.m.sets.members(run.m.set_of(cell)).masked(mask).bytes();
            let divide = |case: &Vec<_>, value| [&case[..], &[(cell, Ternary::new(value, !mask))]].concat();
            values.flat_map(|value| cases.iter().map(move |case| divide(case, value))).collect()
        });
        let choose = |run: &mut Run, case: &[(Cell, Ternary)]| {
            for &(cell, bits) in case {
                let set = run.m.sets.cube(bits);
                run.m.narrow(cell, set);
            }
        };
        for case in &cases {
            choose(run, case);
            match run.summary_of_call() {
                Ok(call) => calls.push(call),
                Err(callee) => self.callees.push(*callee),
            }
            restore(run);
        }
        if !self.callees.is_empty() {
            self.enqueue(run, index, run.flow.rank(pc));
            return Some(Edge::default());
        }
        if calls.iter().any(|call| run.would_lose_ties(call)) {
            return None;
        }
        run.reusable.note_leap(pc);
        for (case, call) in cases.iter().zip(&calls) {
            // Even a function that never returns has touched what it has.
            run.m.touched.add(&call.footprint);
            for &exit in &call.exits {
                choose(run, case);
                run.leave_by(call, &call.nodes[exit]);
                let successor = self.store(run, run.m.pc, None);
                successors.extend(successor.filter(|successor| !successors.contains(successor)));
                restore(run);
            }
        }
        Some(Edge { steps: vec![hint], successors, leap: Some(Box::new(Leap { calls })) })
    }

    /// Stores the states in which the handlers start that are not summarised.
    fn let_cut_in(&mut self, run: &mut Run, successors: &mut Vec<usize>) -> Result<(), Abort> {
        let (pc, context, mark) = (run.m.pc, run.m.context, run.m.memory.mark());
        for event in (run.unsummarised() & run.m.enabled_interrupts()).iter() {
            loop {
                if run.cut_in(event)? {
                    successors.extend(self.store(run, pc, None));
                }
                run.m.memory.undo(&mark);
                (run.m.pc, run.m.context) = (pc, context);
                if !run.m.odometer.advance() {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Whether the machine is where the function that is being analysed ends.
    pub(super) fn is_exit(&self, m: &SetMachine) -> bool {
        let is_return = |sp| m.whole_sp() == Some(sp) && m.program.at(m.pc) == Instruction::Ret;
        let has_escaped = |sp| m.pc == Pc::RESET || m.effects.changed_task || m.whole_sp() > Some(sp);
        self.entry_sp.is_some_and(|sp| is_return(sp) || has_escaped(sp))
    }

    fn run_edge(
        &mut self,
        run: &mut Run,
        Edge { steps, successors, leap }: &mut Edge,
        starts_function: bool,
        is_reading: bool,
    ) -> Result<(), Abort> {
        let (straight_until, mut in_force) = (run.steps + MOST_STRAIGHT_STEPS, run.in_force.clone());
        // With steady inputs most values are exact, and merging would only lose them.
        let is_calm = run.m.follows_atoms && run.level() == 0 && run.m.hull(WORLD).max() != World::Free as u8;
        // So it is in a function that is given exact arguments, such as a constant to be printed.
        let exact_below = if starts_function && run.may_be_exact() { run.m.sp() + 1 } else { 0 };
        steps.clear();
        successors.clear();
        *leap = None;
        loop {
            let (pc, context, mark) = (run.m.pc, run.m.context, run.m.memory.mark());
            let handlers = (steps.is_empty() || !Arc::ptr_eq(&in_force, &run.in_force)).then(|| run.in_force.clone());
            handlers.iter().for_each(|handlers| in_force = handlers.clone());
            let mut hint = Hint { handlers, splits: [run.m.bits_to_split(), None], ..Hint::default() };
            let has_cases = starts_function && steps.is_empty() && hint.splits[0].is_none() && run.splits_in_place();
            if has_cases {
                hint = Hint { handlers: hint.handlers, ..run.argument_to_split() };
            }
            run.m.memory.journal.clear();
            if !run.unsummarised().is_empty() && run.is_interruptible() {
                self.let_cut_in(run, successors)?;
            }
            run.m.is_straight &= run.steps < straight_until;
            run.m.has_split_pointer = false;
            for outcome in 1.. {
                if has_cases {
                    run.take_case(&hint);
                }
                let goes_on = run.execute(&mut self.exit)?;
                (hint.tested, hint.splits_pointer) = (run.m.tested_flags, run.m.has_split_pointer);
                hint.is_tied |= run.m.is_tied;
                let has_forked = run.m.odometer.has_forked();
                run.m.is_straight &= !has_forked && run.m.pc != pc;
                let is_exact = is_calm || run.m.sp() < exact_below;
                let runs_on = run.m.is_straight
                    || (is_exact && steps.len() < MOST_EXACT_STEPS)
                    || (is_reading && steps.len() < MOST_READING_STEPS);
                let runs_on =
                    runs_on && !(calls_function(run.m.program, pc) && (run.wants_summary() || run.splits_in_place()));
                let stays = has_forked || run.has_changed_atom || self.is_exit(&run.m);
                if goes_on && !stays && (runs_on || !run.is_meeting_point(pc)) {
                    break;
                }
                if goes_on {
                    let in_force = (!std::mem::take(&mut run.is_unsettled)).then(|| run.in_force.clone());
                    let successor = self.store(run, pc, in_force);
                    successors.extend(successor.filter(|successor| !successors.contains(successor)));
                }
                if !run.m.odometer.advance() {
                    run.m.is_straight = false;
                    if has_forked && hint.is_tied && hint.tested == 0 {
                        run.m.tracking.note_break(pc);
                    }
                    steps.push(hint);
                    return Ok(());
                }
                run.m.memory.undo(&mark);
                (run.m.pc, run.m.context, run.in_force) = (pc, context, in_force.clone());
                if outcome > MOST_OUTCOMES {
                    return Err(run.learn_or(Obstacle::Imprecise));
                }
            }
            steps.push(hint);
        }
    }
}
