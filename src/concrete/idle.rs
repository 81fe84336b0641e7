//! Finds out that a timed run goes round and round, so that it can leap to when something next happens.
//!
//! Invariant: a round has changed nothing that is watched, and has had one answer at each place that asks. Unless it
//! reads a counter, it has ended in the state that it began in and has read nothing that depends on the time.

use crate::chip::Pc;
use crate::domain::CELLS;
use crate::problem::Site;
use std::sync::Arc;

/// The steps between two tries, which grow while those fail, and the longest round.
const PATIENCE: std::ops::RangeInclusive<u64> = 96..=1 << 15;
const LONGEST_ROUND: u64 = 600;
/// A round is tried again whenever the run comes to its start, until that has been in vain so often in a row.
const MOST_MISSES: u8 = 4;
/// A leap over fewer rounds has not been worth its rehearsal.
const FEW_ROUNDS: u64 = 8;

#[derive(Clone, Copy, Default)]
pub struct Marks {
    pub steps: u64,
    pub cycles: u64,
    pub watched_changes: u64,
}

#[derive(Clone, Default)]
pub struct Round {
    pub pc: Pc,
    pub steps: u64,
    pub cycles: u64,
    /// Each place that has asked, with its answer and how often.
    pub asked: Vec<(Site, u8, u64)>,
    /// If so, whether the next rounds are like it has yet to be shown.
    pub reads_counter: bool,
}

/// A round that is under way.
#[derive(Clone)]
struct Probe {
    round: Round,
    start: Marks,
}

#[derive(Clone)]
pub struct Idleness<B> {
    probe: Option<Probe>,
    /// The state at the start of the latest probe.
    cells: Vec<B>,
    /// The last round that has been leapt over, and the tries that it has left.
    familiar: Option<(Arc<Round>, u8)>,
    patience: u64,
    next_try: u64,
}

impl<B: Copy + PartialEq> Idleness<B> {
    pub fn new() -> Self {
        Self { probe: None, cells: Vec::new(), familiar: None, patience: *PATIENCE.start(), next_try: 0 }
    }

    /// Where a burst has to end, and after how many steps since power-on at the latest.
    pub fn appointment(&self) -> (Option<Pc>, u64) {
        match &self.probe {
            Some(probe) => (Some(probe.round.pc), probe.start.steps + LONGEST_ROUND),
            None => (self.familiar.as_ref().map(|(round, _)| round.pc), self.next_try),
        }
    }

    /// Something has happened that will not in the next round.
    #[inline]
    pub fn disturb(&mut self, steps: u64) {
        if self.probe.take().is_some() {
            self.note_miss(steps);
        } else if self.familiar.is_none() {
            self.next_try = self.next_try.min(steps + self.patience);
        }
    }

    fn note_miss(&mut self, steps: u64) {
        self.familiar = self.familiar.take().and_then(|(round, tries)| Some((round, tries.checked_sub(1)?)));
        if self.familiar.is_none() {
            self.patience = (2 * self.patience).min(*PATIENCE.end());
            self.next_try = steps + self.patience;
        }
    }

    #[inline]
    pub fn note_count(&mut self) {
        self.probe.iter_mut().for_each(|probe| probe.round.reads_counter = true);
    }

    #[inline]
    pub fn note_answer(&mut self, site: Site, answer: u8, steps: u64) {
        let Some(Probe { round, .. }) = &mut self.probe else { return };
        match round.asked.iter_mut().find(|(own, ..)| *own == site) {
            None => round.asked.push((site, answer, 1)),
            Some((_, known, count)) if *known == answer => *count += 1,
            Some(_) => self.disturb(steps),
        }
    }

    /// Looks at the state between two bursts, and gives the round that may start there, if it knows one.
    #[inline]
    pub fn look(&mut self, pc: Pc, cells: &[B; CELLS], now: Marks) -> Option<Arc<Round>> {
        let familiar = self.familiar.as_ref().map(|(round, _)| round).filter(|round| round.pc == pc);
        match &self.probe {
            None if familiar.is_some_and(|round| round.reads_counter) => return familiar.cloned(),
            None if familiar.is_some() || now.steps >= self.next_try => {
                self.familiar.take_if(|(round, _)| round.pc != pc);
                self.probe = Some(Probe { round: Round { pc, ..Round::default() }, start: now });
                self.cells.clear();
                self.cells.extend_from_slice(cells);
            }
            Some(Probe { start, .. })
                if start.watched_changes != now.watched_changes || now.steps >= start.steps + LONGEST_ROUND =>
            {
                self.disturb(now.steps);
            }
            Some(Probe { round, .. }) if round.pc == pc && (round.reads_counter || self.cells == cells) => {
                let Probe { round, start } = self.probe.take()?;
                return Some(Arc::new(Round {
                    steps: now.steps - start.steps,
                    cycles: now.cycles - start.cycles,
                    ..round
                }));
            }
            // The first round after a handler takes in what that has left.
            Some(Probe { round, start })
                if round.pc == pc && familiar.is_some_and(|own| now.steps == start.steps + own.steps) =>
            {
                self.disturb(now.steps);
                return self.familiar.is_some().then(|| self.look(pc, cells, now))?;
            }
            _ => {}
        }
        None
    }

    /// The run has leapt over so many of a round.
    pub fn note_leap(&mut self, round: Arc<Round>, rounds: u64, steps: u64) {
        if rounds < if round.reads_counter { FEW_ROUNDS } else { 1 } {
            return self.note_miss(steps);
        }
        (self.familiar, self.patience, self.next_try) =
            (Some((round, MOST_MISSES)), *PATIENCE.start(), steps + LONGEST_ROUND);
    }
}
