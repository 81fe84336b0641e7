//! Guesses from the states at the end of a run's laps how each round of some laps changes the state.
//!
//! Invariant: it only guesses, and what a trial has ruled out is not guessed again.

use crate::chip::registers::SREG;
use crate::chip::{Bit, CELL_COUNT, Cell};
use crate::concrete::{Core, Policy};
use crate::domain::MOST_WORD_BYTES;
use crate::problem::{Count, Drift};
use std::collections::{BTreeMap, BTreeSet};

pub struct Snapshot {
    steps: u64,
    cells: Box<[u8]>,
}

impl Snapshot {
    pub fn of(core: &Core<u8, Policy>) -> Self {
        Self { steps: core.oracle.script.steps, cells: core.cells()[..CELL_COUNT].into() }
    }

    fn at(&self, cell: Cell) -> u8 {
        self.cells[cell.index()]
    }
}

pub struct Suspicion<'s> {
    /// The steps of a round.
    pub period: u64,
    /// The state after each of the latest rounds that have been that long, the last first.
    ends: Vec<&'s Snapshot>,
    changing: Vec<Cell>,
    /// The cells that no count runs on into, and those that none starts at either.
    borders: BTreeSet<Cell>,
    stale: BTreeMap<Cell, u8>,
}

/// Whether a cell is plain memory.
fn can_count(cell: Cell) -> bool {
    cell.is_general_purpose() || cell.is_sram()
}

impl<'s> Suspicion<'s> {
    /// `None` unless the last two rounds of so many laps have been equally long, and have changed only memory.
    pub fn new(snapshots: &'s [Snapshot], laps: usize) -> Option<Self> {
        let mut ends: Vec<&Snapshot> = snapshots.iter().rev().step_by(laps).collect();
        let period = ends[0].steps - ends.get(1)?.steps;
        let rounds = ends.windows(2).take_while(|pair| pair[0].steps - pair[1].steps == period).count();
        ends.truncate(rounds + 1);
        let recent = ends.get(..3)?;
        let change = |cell: Cell| recent.iter().fold(0, |bits, end| bits | end.at(cell) ^ recent[0].at(cell));
        let changes = |cell: &Cell| *cell != SREG && change(*cell) != 0;
        let changing: Vec<Cell> = (0..CELL_COUNT as u16).map(Cell).filter(changes).collect();
        let stale = BTreeMap::from([(SREG, change(SREG))]);
        changing.iter().copied().all(can_count).then(|| Self {
            period,
            ends,
            changing,
            borders: BTreeSet::new(),
            stale,
        })
    }

    /// The count of so many bytes, if each round has added the same to it.
    fn count(&self, first: Cell, bytes: u8) -> Option<Count> {
        let count = Count { first, bytes, by: 0 };
        let is_free = |cell| {
            can_count(cell) && !self.stale.contains_key(&cell) && (cell == first || !self.borders.contains(&cell))
        };
        count.cells().all(is_free).then_some(())?;
        let value = |end: &Snapshot| count.value(|cell| end.at(cell));
        let step = |pair: &[&Snapshot]| value(pair[0]).wrapping_sub(value(pair[1])) & u32::MAX >> (32 - 8 * bytes);
        let by = step(&self.ends);
        self.ends.windows(2).all(|pair| step(pair) == by).then_some(Count { by, ..count })
    }

    pub fn drift(&self) -> Drift {
        let (mut drift, mut taken) = (Drift { counts: Vec::new(), stale: self.stale.clone() }, 0);
        for &cell in &self.changing {
            if cell.0 >= taken {
                match (1..=MOST_WORD_BYTES).rev().find_map(|bytes| self.count(cell, bytes)) {
                    Some(count) => {
                        taken = cell.0 + u16::from(count.bytes);
                        drift.counts.push(count);
                    }
                    None => _ = drift.stale.insert(cell, 0xFF),
                }
            }
        }
        drift
    }

    /// Some bits have not gone as a drift says. Returns whether there is another to try.
    pub fn rule_out(&mut self, drift: &Drift, misfits: &[Bit]) -> bool {
        let first_misfit = |count: &Count| count.cells().find(|&cell| misfits.iter().any(|bit| bit.cell == cell));
        let cut = |count: &Count| first_misfit(count).filter(|&cell| cell != count.first);
        let borders: Vec<Cell> = drift.counts.iter().filter_map(cut).collect();
        // What follows a new border may be a count of its own.
        let is_in_doubt =
            |cell: Cell| borders.iter().any(|border| cell.0.wrapping_sub(border.0) < MOST_WORD_BYTES.into());
        for bit in misfits.iter().filter(|bit| !is_in_doubt(bit.cell)) {
            // Some flags may be needed while others are not.
            *self.stale.entry(bit.cell).or_default() |= if bit.cell == SREG { bit.mask() } else { 0xFF };
        }
        self.borders.extend(borders);
        self.drift() != *drift
    }
}
