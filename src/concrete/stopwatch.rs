//! Holds one run to one deadline.
//!
//! Invariant: it has to see each state that differs from the one before, and the one after while it is restless. A
//! state lasts from the end of its step to the end of the next.

use crate::logic::{AtomId, Claim, Limit};

/// How a run has missed a deadline, in ticks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lapse {
    pub limit: Limit,
    pub since: u64,
    /// When the condition has changed, unless it has not yet.
    pub until: Option<u64>,
}

#[derive(Clone, Copy, Default)]
pub struct Stopwatch {
    memory: u8,
    /// The same state again would not be the same to it.
    pub is_restless: bool,
    was_triggered: bool,
    /// An atom has had no value.
    is_blind: bool,
    /// The earliest start that is still open, or for `during` the latest.
    pub since: Option<u64>,
    pub lapse: Option<Lapse>,
}

impl Stopwatch {
    /// The tick after which the run is late.
    pub fn alarm(&self, claim: &Claim) -> Option<u64> {
        let Limit::Within(ticks) = claim.limit else { return None };
        self.since.filter(|_| self.lapse.is_none()).map(|since| since.saturating_add(ticks))
    }

    /// Looks at the state that has begun at `now`, when the one before began at `before`. Returns whether the deadline
    /// has been missed.
    pub fn observe(
        &mut self,
        claim: &Claim,
        truth: impl Fn(AtomId) -> Option<bool>,
        [before, now]: [u64; 2],
        is_stopped: bool,
    ) -> bool {
        let (memory, limit) = (self.memory, claim.limit);
        let (is_triggered, is_true) = claim.observe(&mut self.memory, |atom| {
            self.is_blind |= truth(atom).is_none();
            truth(atom) == Some(true)
        });
        self.is_restless = self.memory != memory;
        match (limit, &mut self.lapse) {
            _ if self.is_blind => self.since = None,
            (Limit::Eventually, _) => {}
            (_, Some(lapse)) => lapse.until = lapse.until.or(is_true.then_some(now)),
            (Limit::Within(ticks), lapse) => {
                self.since = self.since.or(is_triggered.then_some(now));
                let is_late = |&since: &u64| now - since > ticks || (!is_true && (is_stopped || ticks == 0));
                *lapse = self.since.filter(is_late).map(|since| Lapse { limit, since, until: is_true.then_some(now) });
                self.since = self.since.filter(|_| !is_true || lapse.is_some());
            }
            (Limit::During(ticks), lapse) => {
                self.since = is_triggered.then_some(now).or(self.was_triggered.then_some(before)).or(self.since);
                let is_early = |&since: &u64| !is_true && now - since < ticks.max(1);
                *lapse = self.since.filter(is_early).map(|since| Lapse { limit, since, until: Some(now) });
            }
        }
        self.was_triggered = is_triggered;
        self.lapse.is_some()
    }
}
