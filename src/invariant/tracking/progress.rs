//! What an attempt learns while it is under way, and what it hands on to the next.
//!
//! An attempt that has learnt from a stray pointer goes on for a while as a *scout*: it leaves that access out, and
//! looks for the next stray pointer, which would otherwise cost an attempt of its own.
//!
//! Invariant: a scout proves nothing, and the next attempt knows all code that is treated otherwise than in this one.

use super::{Tag, Tracking};
use crate::chip::{Event, Pc};
use crate::invariant::reuse::Trail;
use rustc_hash::FxHashSet;

/// An attempt of fewer steps is made again at once, since a scout also sees pointers stray that its lesson would mend.
const CHEAP_ATTEMPT: u64 = 50_000;
/// A scout gets one part in so many of the steps that it has taken.
const SCOUTING_SHARE: u64 = 4;

pub struct Progress {
    /// The stray pointers that this attempt has met itself.
    met: FxHashSet<(Pc, Tag)>,
    has_new_stray: bool,
    /// The instructions that are left out.
    omitted: Vec<Pc>,
    /// Something has been learnt, so there is another attempt if this one fails.
    pub(super) is_outdated: bool,
    /// Something has been learnt that changes too much for it to be worth going on.
    pub(super) is_spoilt: bool,
    /// The instructions that are treated otherwise than when the attempt began, or `None` if that may be any.
    pub(super) touched: Option<Vec<Pc>>,
    /// The first interrupt whose handler has seemed to go wrong.
    pub suspect: Option<Event>,
}

impl Default for Progress {
    fn default() -> Self {
        let (met, has_new_stray, omitted, is_outdated, is_spoilt, suspect) = Default::default();
        Self { met, has_new_stray, omitted, is_outdated, is_spoilt, touched: Some(Vec::new()), suspect }
    }
}

impl Progress {
    pub fn is_scouting(&self) -> bool {
        self.is_spoilt || !self.omitted.is_empty()
    }

    /// How many more steps a scout is given after so many.
    pub fn scouting_steps(&self, steps: u64) -> u64 {
        if self.is_spoilt || steps < CHEAP_ATTEMPT { 0 } else { steps / SCOUTING_SHARE }
    }
}

impl Tracking {
    pub fn note_stray(&mut self, pc: Pc, tag: Tag) {
        if self.progress.met.insert((pc, tag)) {
            self.strays.insert((pc, tag));
            self.progress.has_new_stray = true;
        }
    }

    /// Learns from the pointers that have just strayed. Returns whether the instruction at `pc` is to be left out, as
    /// one that `does_harm` is once it has taught something.
    #[inline]
    pub fn heed_strays(&mut self, pc: Pc, does_harm: bool) -> bool {
        // Among tasks, a lesson costs so much that it waits for the damage.
        if std::mem::take(&mut self.progress.has_new_stray) && !self.follows_handlers() && self.learn_from_strays(false)
        {
            self.progress.is_outdated = true;
            // Without ties that it should have had, a rolled walk may have done damage that would teach wrong lessons.
            self.progress.is_spoilt |= !self.rolling.doubted.is_empty();
            self.progress.omitted.extend(does_harm.then_some(pc));
        }
        does_harm && self.progress.omitted.contains(&pc)
    }

    /// Notes that a value is treated otherwise from now on.
    pub(super) fn touch(&mut self, tag: Tag) {
        let place = self.extra(tag).map_or(Pc::new(tag), |(pc, _)| pc);
        self.progress.touched.iter_mut().for_each(|touched| touched.push(place));
    }

    /// The instructions that the next attempt will treat otherwise or has to see again, unless that may be any.
    pub fn touched(&self) -> Option<Vec<Pc>> {
        Some(self.progress.touched.as_ref()?.iter().chain(self.clues.sweeps.keys()).copied().collect())
    }

    /// Forgets what the last attempt has seen, except on a trail that the next one may leap over.
    pub fn begin_run(&mut self, kept: &Trail) {
        self.progress = Progress::default();
        self.rolling.is_fresh = false;
        self.seen.clear();
        self.clues.sweeps.clear();
        self.strays.retain(|(pc, _)| kept.contains(pc.index()));
        self.capped.retain(|&tag| kept.contains(tag.into()));
        self.forks.retain(|(pc, _)| kept.contains(pc.index()));
    }
}
