//! Finds out that a timed run goes round and round in one state, so that it can leap to when something next happens.
//!
//! Invariant: a round counts only if it has ended in the state that it began in, has read nothing that depends on the
//! time, has changed nothing that is watched, and has had one answer at each place that asks.

use crate::chip::Pc;
use crate::domain::CELLS;
use crate::problem::Site;

/// The steps between two tries, which grow while those fail, and the longest round.
const PATIENCE: std::ops::RangeInclusive<u64> = 96..=1 << 15;
const LONGEST_ROUND: u64 = 600;

#[derive(Clone)]
struct Probe<B> {
    pc: Pc,
    cells: [B; CELLS],
    /// At its start.
    marks: Marks,
    /// Each place that has asked, with its answer and how often.
    asked: Vec<(Site, u8, u64)>,
}

#[derive(Clone, Copy)]
pub struct Marks {
    pub steps: u64,
    pub ticks: u64,
    pub watched_changes: u64,
}

pub struct Round {
    pub steps: u64,
    pub ticks: u64,
    pub asked: Vec<(Site, u8, u64)>,
}

#[derive(Clone)]
pub struct Idleness<B> {
    probe: Option<Box<Probe<B>>>,
    patience: u64,
    next_try: u64,
}

impl<B: Copy + PartialEq> Idleness<B> {
    pub fn new() -> Self {
        Self { probe: None, patience: *PATIENCE.start(), next_try: 0 }
    }

    /// Where a burst has to end, and after how many steps since power-on at the latest.
    pub fn appointment(&self) -> (Option<Pc>, u64) {
        self.probe.as_ref().map_or((None, self.next_try), |probe| (Some(probe.pc), probe.marks.steps + LONGEST_ROUND))
    }

    /// Something has happened that will not in the next round.
    #[inline]
    pub fn disturb(&mut self, steps: u64) {
        let had_probe = self.probe.take().is_some();
        if had_probe {
            self.patience = (2 * self.patience).min(*PATIENCE.end());
        }
        self.next_try = if had_probe { steps + self.patience } else { self.next_try.min(steps + self.patience) };
    }

    #[inline]
    pub fn note_answer(&mut self, site: Site, answer: u8, steps: u64) {
        let Some(probe) = &mut self.probe else { return };
        match probe.asked.iter_mut().find(|(own, ..)| *own == site) {
            None => probe.asked.push((site, answer, 1)),
            Some((_, known, count)) if *known == answer => *count += 1,
            Some(_) => self.disturb(steps),
        }
    }

    /// Looks at the state between two bursts, and gives the round that it ends, if it ends one.
    #[inline]
    pub fn look(&mut self, pc: Pc, cells: &[B; CELLS], now: Marks) -> Option<Round> {
        match &mut self.probe {
            None if now.steps >= self.next_try => {
                self.probe = Some(Box::new(Probe { pc, cells: *cells, marks: now, asked: Vec::new() }))
            }
            Some(probe)
                if probe.marks.watched_changes != now.watched_changes
                    || now.steps >= probe.marks.steps + LONGEST_ROUND =>
            {
                self.disturb(now.steps);
            }
            Some(probe) if probe.pc == pc && probe.cells == *cells => {
                let Probe { marks, asked, .. } = *self.probe.take()?;
                return Some(Round { steps: now.steps - marks.steps, ticks: now.ticks - marks.ticks, asked });
            }
            _ => {}
        }
        None
    }

    /// A round has been found, and the run has leapt over so many more.
    pub fn note_leap(&mut self, rounds: u64, steps: u64) {
        self.patience = if rounds > 0 { *PATIENCE.start() } else { (2 * self.patience).min(*PATIENCE.end()) };
        self.next_try = steps + self.patience.max(LONGEST_ROUND);
    }
}
