//! The part of a saved trace that says which rounds its run skips.
//!
//! Invariant: what is read names only cells that there are. Whether the chip allows a skip is for the replay to show.

use crate::chip::{Cell, RAMEND};
use crate::domain::{MOST_WORD_BYTES, Rounds};
use crate::problem::{Count, Drift, Skip};
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct SavedSkip {
    at: u64,
    period: u64,
    times: Rounds,
    /// The first address, the bytes, and what a round adds.
    counts: Vec<(u16, u8, u32)>,
    /// The address and the bits.
    stale: Vec<(u16, u8)>,
}

impl SavedSkip {
    pub fn new(&Skip { at, period, times, ref drift }: &Skip) -> Self {
        let counts = drift.counts.iter().map(|count| (count.first.0, count.bytes, count.by)).collect();
        Self { at, period, times, counts, stale: drift.stale.iter().map(|(cell, &mask)| (cell.0, mask)).collect() }
    }

    pub fn skip(&self) -> Result<Skip> {
        let Self { at, period, times, ref counts, ref stale } = *self;
        let fits =
            |first: u16, bytes: u8| (1..=MOST_WORD_BYTES).contains(&bytes) && first <= RAMEND + 1 - u16::from(bytes);
        ensure!(
            counts.iter().all(|&(first, bytes, _)| fits(first, bytes)) && stale.iter().all(|&(cell, _)| fits(cell, 1)),
            "the skip after step {at} has a count that is too wide, or a cell outside memory"
        );
        let counts = counts.iter().map(|&(first, bytes, by)| Count { first: Cell(first), bytes, by }).collect();
        Ok(Skip {
            at,
            period,
            times,
            drift: Drift { counts, stale: stale.iter().map(|&(cell, mask)| (Cell(cell), mask)).collect() },
        })
    }
}
