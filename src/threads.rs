//! The threads that work on one image.
//!
//! Invariant: results come in the order of their items, and no thread is started until work is handed out.

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder, Yield};
use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

/// Formulas are walked recursively, on any thread.
pub const STACK_BYTES: usize = 16 << 20;
/// How long a thread waits for small tasks before it sleeps. Left alone, rayon's sleep after some 20 microseconds, and
/// in a virtual machine they take from 50 microseconds to milliseconds to wake: longer than most batches take.
const WAKEFULNESS: Duration = Duration::from_millis(2);

thread_local! {
    static IS_LINGERING: Cell<bool> = const { Cell::new(false) };
}

pub struct Threads {
    count: usize,
    pool: OnceLock<Option<ThreadPool>>,
}

impl Threads {
    pub fn new(count: usize) -> Self {
        Self { count: count.max(1), pool: OnceLock::new() }
    }

    pub fn count(&self) -> usize {
        self.count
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

    /// Shares tasks of a few microseconds among one thread for each of `desks`, of which the first does `chore` before
    /// it joins in. The threads stay awake for the next call. A result must not depend on the desk that it is made at.
    pub fn share<D: Send, T: Sync, R: Send + Sync>(
        &self,
        desks: &mut [D],
        chore: impl FnOnce() + Send,
        tasks: &[T],
        work: impl Fn(&mut D, &T) -> R + Sync,
    ) -> Vec<R> {
        let (own, others) = desks.split_first_mut().expect("there is a desk");
        let Some(pool) = self.pool(!others.is_empty()) else {
            chore();
            return tasks.iter().map(|task| work(own, task)).collect();
        };
        let results: Vec<OnceLock<R>> = tasks.iter().map(|_| OnceLock::new()).collect();
        let (next, helping) = (AtomicUsize::new(0), AtomicUsize::new(others.len()));
        let take_tasks = |desk: &mut D| {
            let indices = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
            indices
                .take_while(|&index| index < tasks.len())
                .for_each(|index| _ = results[index].set(work(desk, &tasks[index])));
        };
        pool.scope(|scope| {
            let (leader, take_tasks, helping) = (rayon::current_thread_index(), &take_tasks, &helping);
            for desk in others {
                scope.spawn(move |_| {
                    take_tasks(desk);
                    helping.fetch_sub(1, Ordering::Relaxed);
                    if rayon::current_thread_index() != leader {
                        linger();
                    }
                });
            }
            chore();
            take_tasks(own);
            stay_awake_while(|| helping.load(Ordering::Relaxed) > 0);
        });
        results.into_iter().filter_map(OnceLock::into_inner).collect()
    }
}

/// Runs the pool's jobs, if any, until the condition ends or there has been none for a while.
fn stay_awake_while(condition: impl Fn() -> bool) {
    let mut idle_since = Instant::now();
    while condition() && idle_since.elapsed() < WAKEFULNESS {
        match rayon::yield_now() {
            Some(Yield::Executed) => idle_since = Instant::now(),
            _ => std::thread::yield_now(),
        }
    }
}

/// Keeps the calling thread of a pool awake after its present job.
fn linger() {
    let caller = rayon::current_thread_index();
    if !IS_LINGERING.get() {
        rayon::spawn(move || {
            // A thread that has stolen this job has better things to do.
            if rayon::current_thread_index() == caller && !IS_LINGERING.replace(true) {
                stay_awake_while(|| true);
                IS_LINGERING.set(false);
            }
        });
    }
}
