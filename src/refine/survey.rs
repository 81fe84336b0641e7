//! Remembers which interrupts are requested, since a large space has few settings of the peripherals.
//!
//! Invariant: an answer is given again only for the very same peripheral cells.

use crate::chip::{Cell, Requests};
use crate::domain::{IoId, Ternary};
use rustc_hash::FxHashMap;

/// More answers than this would not stay in the cache, where looking one up is cheaper than a survey.
const MOST_ANSWERS: usize = 2048;

/// The peripheral cells as they were loaded, and the one write since, which is usually an event setting its flag.
type Setting = (IoId, Option<(Cell, Ternary)>);

#[derive(Default)]
pub struct Surveys {
    /// `None` after a second write.
    setting: Option<Setting>,
    present: Option<Requests>,
    earlier: FxHashMap<Setting, Requests>,
}

impl Surveys {
    #[inline]
    pub fn note_load(&mut self, io: IoId) {
        (self.setting, self.present) = (Some((io, None)), None);
    }

    #[inline]
    pub fn note_write(&mut self, cell: Cell, value: Ternary) {
        if cell.is_peripheral() {
            self.setting = self.setting.filter(|(_, write)| write.is_none()).map(|(io, _)| (io, Some((cell, value))));
            self.present = None;
        }
    }

    #[inline]
    pub fn recall(&mut self) -> Option<Requests> {
        self.present = self.present.or_else(|| self.earlier.get(&self.setting?).copied());
        self.present
    }

    pub fn remember(&mut self, requests: Requests) {
        if self.earlier.len() == MOST_ANSWERS {
            self.earlier.clear();
        }
        self.earlier.extend(self.setting.map(|setting| (setting, requests)));
        self.present = Some(requests);
    }
}
