//! The threads that work on one image.
//!
//! Invariant: results come in the order of their items, and no thread is started until work is handed out.

mod crew;

pub use crew::Crew;

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};
use std::sync::OnceLock;

/// Formulas are walked recursively, on any thread.
pub const STACK_BYTES: usize = 16 << 20;

pub struct Threads {
    count: usize,
    pool: OnceLock<Option<ThreadPool>>,
}

impl Threads {
    pub fn new(count: usize) -> Self {
        Self { count, pool: OnceLock::new() }
    }

    /// `None` if the work is better done, or can only be done, on the calling thread.
    fn pool(&self, worthwhile: bool) -> Option<&ThreadPool> {
        let start = || ThreadPoolBuilder::new().num_threads(self.count).stack_size(STACK_BYTES).build().ok();
        (worthwhile && self.count > 1).then(|| self.pool.get_or_init(start).as_ref())?
    }

    /// Does `work` on each item, in parallel if that is `worthwhile`.
    pub fn map<T: Send, R: Send>(
        &self,
        items: &mut [T],
        worthwhile: bool,
        work: impl Fn(&mut T) -> R + Sync,
    ) -> Vec<R> {
        match self.pool(worthwhile && !items.is_empty()) {
            Some(pool) => pool.install(|| items.par_iter_mut().with_max_len(1).map(&work).collect()),
            None => items.iter_mut().map(work).collect(),
        }
    }
}
