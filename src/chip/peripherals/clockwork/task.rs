//! Something that a peripheral has under way, and whose clock may change or stop before it ends.
//!
//! Invariant: the share that is left of it stays the same across such a change.

#[derive(Clone, Copy)]
pub struct Task {
    /// What is left at the moment `seen`, and what all of it takes at the pace of that moment.
    left: u64,
    whole: u64,
    seen: u64,
    is_paused: bool,
}

impl Task {
    pub fn new(now: u64, whole: u64, wait: u64) -> Self {
        Self { left: whole + wait, whole, seen: now, is_paused: false }
    }

    /// The task as it stands now, if from now on all of it would take so long.
    pub fn paced(self, now: u64, whole: u64, is_paused: bool) -> Self {
        let left = if self.is_paused { self.left } else { self.left.saturating_sub(now - self.seen) };
        let left = if whole == self.whole {
            left
        } else {
            (u128::from(left) * u128::from(whole) / u128::from(self.whole.max(1))) as u64
        };
        Self { left, whole, seen: now, is_paused }
    }

    pub fn end(self) -> Option<u64> {
        (!self.is_paused).then_some(self.seen + self.left)
    }
}
