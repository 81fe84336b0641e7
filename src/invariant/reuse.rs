//! The summaries that one attempt leaves to the next: those of code that no lesson has touched.
//!
//! Invariant: a summary is left only if no fault has seemed possible before it was done, and taken only for exactly the
//! state that it was made from. It then is what another analysis would come to.

use super::calls::Signature;
use super::machine::SetMachine;
use super::run::Run;
use super::summary::Summary;
use crate::chip::{Cell, Event, Pc};
use crate::problem::{GoalId, Observed};
use crate::proof::Call;
use crate::sets::SetId;
use fixedbitset::FixedBitSet;
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// The instructions that have been run, by their word addresses.
pub type Trail = FixedBitSet;

#[derive(Default)]
pub struct Reusable {
    /// Each with the steps that it has taken.
    calls: FxHashMap<Signature, Vec<(Arc<Call>, u64)>>,
    handlers: Vec<Summary>,
    /// For each function, what has been run within its summaries.
    trails: FxHashMap<Pc, Trail>,
    /// What has been run within the function that is being summarised, and within all handlers.
    pub trail: Trail,
    handlers_trail: Trail,
    /// A summary may start the watchdog, which it does not say itself.
    has_watchdog: bool,
}

impl Reusable {
    #[inline]
    pub fn note_step(&mut self, pc: Pc, is_in_handler: bool) {
        if is_in_handler { &mut self.handlers_trail } else { &mut self.trail }.grow_and_insert(pc.index());
    }

    pub fn note_summary(&mut self, function: Pc, trail: &Trail) {
        self.trails.entry(function).or_default().union_with(trail);
    }

    pub fn note_leap(&mut self, function: Pc) {
        self.trails.get(&function).into_iter().for_each(|trail| self.trail.union_with(trail));
    }

    /// Keeps what has not run any of some instructions, if those are known, and returns all that it has run.
    fn outlive(&mut self, touched: Option<&[Pc]>) -> Trail {
        let is_spared =
            |trail: &Trail| touched.is_some_and(|touched| touched.iter().all(|pc| !trail.contains(pc.index())));
        // A function's summary has the handlers' effects in it.
        if !is_spared(&self.handlers_trail) {
            *self = Self::default();
        }
        self.trail.clear();
        self.trails.retain(|_, trail| is_spared(trail));
        self.calls.retain(|signature, _| self.trails.contains_key(&signature.pc));
        self.trails.values().fold(self.handlers_trail.clone(), |all, trail| &all | trail)
    }

    fn is_empty(&self) -> bool {
        self.calls.is_empty() && self.handlers.is_empty()
    }
}

impl Run<'_> {
    /// The next attempt, with what this one has learnt, and with its summaries unless they take more than `most_bytes`.
    pub fn again(mut self, observed: Observed, goals: &[GoalId], most_bytes: usize) -> Self {
        let has_same_monitors = self.watched.iter().map(|watched| &watched.goal).eq(goals);
        let is_kept = has_same_monitors && self.summary_bytes() + self.m.memory.bytes() <= most_bytes;
        let Self { problem, flow, liveness, m, mut reusable, calls, summarised, .. } = self;
        let SetMachine { program, sets, arithmetic, mut tracking, memory, .. } = m;
        let touched = tracking.touched().filter(|_| is_kept);
        tracking.begin_run(&reusable.outlive(touched.as_deref()));
        let mut run =
            Self::new(problem, flow, liveness, SetMachine::new(program, observed, sets, arithmetic, tracking), goals);
        if !reusable.is_empty() {
            run.restarts.has_watchdog = reusable.has_watchdog;
            (run.m.memory, run.reusable, run.summarised, run.calls.made) =
                (memory.renewed(), reusable, summarised, calls.made);
        }
        run
    }

    /// Whether a summary that is done now says all that its analysis has found.
    fn is_uneventful(&self) -> bool {
        let is_alarmed = self.first_fault.is_some() || self.watched.iter().any(|watched| watched.alarm.is_some());
        !is_alarmed && !self.m.tracking.progress.is_scouting() && !self.restarts.has_jumps()
    }

    pub fn bequeath_call(&mut self, signature: &Signature, call: &Arc<Call>, steps: u64) {
        if self.is_uneventful() {
            self.reusable.has_watchdog |= self.restarts.has_watchdog;
            self.reusable.calls.entry(signature.clone()).or_default().push((call.clone(), steps));
        }
    }

    pub fn bequeath_handler(&mut self, summary: &Summary) {
        if self.is_uneventful() && self.level() == 0 {
            self.reusable.has_watchdog |= self.restarts.has_watchdog;
            self.reusable.handlers.push(summary.clone());
        }
    }

    /// The summary of the function that the machine has just entered, with the steps that it has taken.
    pub fn inherit_call(&mut self, signature: &Signature) -> Option<(Arc<Call>, u64)> {
        let (state, memory) = (self.m.memory.save(), &self.m.memory);
        let is_same = |(call, _): &&(Arc<Call>, u64)| {
            let entry = &call.nodes[0].state;
            call.footprint.touched(|chunk| entry.chunks[chunk] != state.chunks[chunk]).all(|cell| {
                let [old, new] = [memory.stored(entry, cell), memory.slot(cell)];
                old.set() == new.set() && old.keeps_apart() == new.keeps_apart()
            })
        };
        self.reusable.calls.get(signature)?.iter().find(is_same).cloned()
    }

    /// The summary of a handler that interrupts the main program in the machine's state.
    pub fn inherit_handler(&self, event: Event) -> Option<Summary> {
        let m = &self.m;
        let is_same = |known: &&Summary| {
            let (handler, is_as_read) = (&known.handler, |&(cell, set): &(Cell, SetId)| m.set_of(cell) == set);
            handler.event == event && handler.reads.iter().all(is_as_read) && handler.serves_at(m.sp(), m.program)
        };
        self.reusable.handlers.iter().find(is_same).cloned()
    }
}
