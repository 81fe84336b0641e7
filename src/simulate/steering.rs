//! Steers runs into code that none has reached, and pointers out of RAM, with inputs that a solver has worked out.
//!
//! Invariant: what finds nothing new takes a small share of the work, and each place is tried only a few times.

use super::{GAPS, Simulator};
use crate::chip::Pc;
use crate::concrete::{Pace, Route, Turning};
use crate::deadline::OutOfTime;
use crate::domain::TermTable;
use fastrand::Rng;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;

/// In nanoseconds. Chance gets a head start, since it is far cheaper where it works.
const HEAD_START: u64 = 30_000_000;
/// One part in so many of the work after that may be in vain.
const SHARE: u64 = 12;
const NANOS_PER_TRACED_STEP: u64 = 120;
const MOST_TRIES: u8 = 32;
/// New code may lie behind a few tests that chance has passed, but only one at a time.
const PATIENCE: u8 = 2;
/// Of one run's turnings, so many are put to the solver.
const MOST_QUESTIONS: usize = 4;

#[derive(Default)]
pub(super) struct Steering {
    pub nanos: u64,
    wasted: u64,
    tries: FxHashMap<Pc, u8>,
    lead: Option<Lead>,
    /// The numbers that inputs have been compared with, and how often.
    keywords: BTreeMap<u8, u64>,
}

impl Steering {
    pub fn has_keywords(&self) -> bool {
        self.keywords.len() > 3
    }

    /// A few keywords, some of them common ones. A parser meets far more of their combinations than among all bytes.
    pub fn alphabet(&self, rng: &mut Rng) -> Vec<u8> {
        let pick = |is_weighted: bool| {
            let weight = |count: u64| if is_weighted { count.isqrt() } else { 1 };
            let mut left = rng.u64(..self.keywords.values().map(|&count| weight(count)).sum::<u64>().max(1));
            let is_hit = |&(_, &count): &(&u8, &u64)| left.checked_sub(weight(count)).map(|rest| left = rest).is_none();
            self.keywords.iter().find(is_hit).map(|(&keyword, _)| keyword)
        };
        [true, true, true, false, false].into_iter().filter_map(pick).collect()
    }
}

/// A run to be followed.
struct Lead {
    from: usize,
    seed: u64,
    alphabet: Vec<u8>,
    inputs: Vec<u8>,
    /// The turnings that it may yet take without getting anywhere new.
    patience: u8,
}

impl Simulator<'_> {
    pub(super) fn is_time_to_steer(&self) -> bool {
        // The run that the solver follows keeps no time.
        !self.is_clocked() && (self.steering.lead.is_some() || HEAD_START + SHARE * self.steering.wasted < self.cost())
    }

    /// Follows one run, and takes one of its turnings if it can.
    pub(super) fn steer(&mut self) -> Result<(), OutOfTime> {
        // What is compared only deep in a message shows in a run that is all keywords.
        let babbles = self.steering.has_keywords() && self.rng.bool();
        let fresh = Lead {
            from: self.rng.usize(..self.corpus.len()),
            seed: self.rng.u64(..),
            alphabet: self.steering.keywords.keys().copied().filter(|_| babbles).collect(),
            inputs: Vec::new(),
            patience: PATIENCE,
        };
        let Lead { from, seed, alphabet, inputs: dictated, patience } = self.steering.lead.take().unwrap_or(fresh);
        let mut run = self.corpus[from].clone();
        run.core.oracle.restyle(seed, Pace::Random(GAPS[3 + seed as usize % 4]), &mut run.core.quiet);
        run.core.oracle.dictated = dictated;
        run.core.oracle.alphabet.clone_from(&alphabet);

        let (mut table, before, known) = (TermTable::default(), self.cost(), self.steering.keywords.len());
        let (steps, inputs) = table.lend(|| {
            let route = Route::of(run.core.clone(), self.problem.program);
            route.keywords.iter().for_each(|&keyword| *self.steering.keywords.entry(keyword).or_default() += 1);
            let mut turnings: Vec<_> =
                route.turnings.iter().filter_map(|turning| Some((self.rank(turning)?, turning))).collect();
            turnings.sort_by_key(|&(rank, _)| rank);
            let inputs = turnings.into_iter().take(MOST_QUESTIONS).find_map(|(_, turning)| {
                *self.steering.tries.entry(turning.pc).or_default() += 1;
                route.inputs_for(turning, self.problem.deadline)
            });
            (route.steps, inputs)
        });
        self.steering.nanos += table.nanos() + NANOS_PER_TRACED_STEP * (steps + super::START_COST);
        // An example that the deadline has cut short must not count as none.
        self.problem.deadline.check()?;

        if let Some(inputs) = inputs {
            let reached = self.reached;
            run.core.oracle.dictated = inputs.clone();
            self.short_steps += self.run(&mut run, 2 * steps)?;
            let has_paid = self.reached > reached;
            let patience = if has_paid { Some(PATIENCE) } else { patience.checked_sub(1) };
            self.steering.lead = patience.map(|patience| Lead { from, seed, alphabet, inputs, patience });
            if has_paid {
                return Ok(());
            }
        }
        self.steering.wasted += if self.steering.keywords.len() > known { 0 } else { self.cost() - before };
        Ok(())
    }

    /// The lower, the sooner it is tried. `None` if it has been tried enough.
    fn rank(&self, turning: &Turning) -> Option<(bool, u8)> {
        let is_trodden = self.problem.program.successors(turning.pc).all(|next| self.visited[next.index()]);
        let tries = self.steering.tries.get(&turning.pc).copied().unwrap_or(0);
        (tries < MOST_TRIES).then_some((is_trodden && !turning.leaves_ram, tries))
    }
}
