//! Remembers which interrupts are requested, since a large space has few settings of the peripherals.
//!
//! Invariant: an answer is given again only for the very same peripheral cells.

use crate::chip::{Cell, Requests};
use crate::domain::{IoId, Ternary};
use rustc_hash::FxHashMap;

/// More answers than this would not stay in the cache, where looking one up is cheaper than a survey.
const MOST_ANSWERS: usize = 2048;

/// The peripheral cells as they were loaded, and the one write since, which is usually an event setting its flag. That
/// is its cell and its value in one word, or zero if there has been none.
type Setting = (IoId, u32);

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
        (self.setting, self.present) = (Some((io, 0)), None);
    }

    #[inline]
    pub fn note_write(&mut self, cell: Cell, value: Ternary) {
        if cell.is_peripheral() {
            let write = u32::from(cell.0) << 16 | u32::from(value.pack());
            self.setting = self.setting.filter(|&(_, earlier)| earlier == 0).map(|(io, _)| (io, write));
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
