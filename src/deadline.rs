//! The moment at which work on an image has to stop.
//!
//! Invariant: it can only end work, never steer it, and once it has passed it stays so.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// Reading the clock takes about as long as a few iterations of an inner loop.
const POLL_INTERVAL: usize = 1 << 14;

#[derive(Clone, Default)]
pub struct Deadline {
    end: Option<Instant>,
    interrupted: Arc<AtomicBool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfTime;

impl Deadline {
    /// A deadline that passes after `timeout`, or as soon as `interrupted` is set.
    pub fn new(timeout: Duration, interrupted: Arc<AtomicBool>) -> Self {
        Self { end: Instant::now().checked_add(timeout), interrupted }
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    pub fn check(&self) -> Result<(), OutOfTime> {
        if self.is_interrupted() || self.end.is_some_and(|end| Instant::now() >= end) { Err(OutOfTime) } else { Ok(()) }
    }

    /// Looks at the clock now and then, as a count passes between `start` and `start + length`.
    #[inline(always)]
    pub fn poll_span(&self, start: u64, length: u64) -> Result<(), OutOfTime> {
        if start % POLL_INTERVAL as u64 + length >= POLL_INTERVAL as u64 { self.check() } else { Ok(()) }
    }

    /// For inner loops: looks at the clock only now and then as `iteration` counts up.
    #[inline(always)]
    pub fn poll(&self, iteration: usize) -> Result<(), OutOfTime> {
        if iteration.is_multiple_of(POLL_INTERVAL) { self.check() } else { Ok(()) }
    }
}
