//! Shares batch after batch of tasks that take microseconds among the threads of a pool.
//!
//! Invariant: the clock decides only who does a task. Each is done exactly once.

use super::Threads;
use rayon::{ThreadPool, Yield};
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// How long a thread waits for a task before it sleeps. Left alone, rayon's sleep after some 20 microseconds, and in a
/// virtual machine they take from 50 microseconds to milliseconds to wake: longer than most batches take.
const WAKEFULNESS: Duration = Duration::from_millis(2);
/// Helpers are judged over several of a scheduler's time slices.
const TRIAL: Duration = Duration::from_millis(20);
/// On an overloaded machine a helper often loses its core in the middle of a task, and holds everyone up. A leader that
/// has waited for a quarter of a trial, for that reason or any other, goes on alone for long enough to dwarf the trial.
const MOST_WAITING: Duration = Duration::from_millis(5);
const TIME_ALONE: Duration = Duration::from_millis(100);

thread_local! {
    /// The thread leads a crew or lingers already, and has that to get back to.
    static IS_ENGAGED: Cell<bool> = const { Cell::new(false) };
}

/// A leader and its helpers, each with a desk that stays in the cache of its core.
pub struct Crew<D> {
    desks: Vec<D>,
    /// When the present trial began, or when the next will.
    trial_start: Instant,
    waited: Duration,
}

impl<D> Default for Crew<D> {
    fn default() -> Self {
        Self { desks: Vec::new(), trial_start: Instant::now(), waited: Duration::ZERO }
    }
}

impl<D: Default + Send> Crew<D> {
    /// Does `work` on each task, in parallel if that is `worthwhile`. The leader does `chore` before it joins in. What
    /// becomes of a task must not depend on the desk that it is done at.
    pub fn share<T: Send>(
        &mut self,
        threads: &Threads,
        worthwhile: bool,
        chore: impl FnOnce() + Send,
        tasks: &mut [T],
        work: impl Fn(&mut D, &mut T) + Sync,
    ) {
        let pool = threads.pool(worthwhile && tasks.len() > 1 && Instant::now() >= self.trial_start);
        let members = pool.map_or(1, |_| tasks.len().min(threads.count));
        self.desks.resize_with(self.desks.len().max(members), D::default);
        let Some(pool) = pool else {
            chore();
            return tasks.iter_mut().for_each(|task| work(&mut self.desks[0], task));
        };
        // A counter hands the tasks out, so no thread ever waits for one of these locks.
        let (next, tasks) = (AtomicUsize::new(0), Vec::from_iter(tasks.iter_mut().map(Mutex::new)));
        let waited = lead(pool, &mut self.desks[..members], chore, |desk| {
            while let Some(task) = tasks.get(next.fetch_add(1, Ordering::Relaxed)) {
                work(desk, &mut task.lock().unwrap_or_else(PoisonError::into_inner));
            }
        });
        self.judge_helpers(waited, Instant::now());
    }

    fn judge_helpers(&mut self, waited: Duration, now: Instant) {
        self.waited += waited;
        if self.waited > MOST_WAITING.max((now - self.trial_start) / 4) {
            (self.trial_start, self.waited) = (now + TIME_ALONE, Duration::ZERO);
        } else if now > self.trial_start + TRIAL {
            (self.trial_start, self.waited) = (now, Duration::ZERO);
        }
    }
}

/// Runs `job` at each desk, at the first after `chore`. Returns how long the first then waited for the others.
fn lead<D: Send>(
    pool: &ThreadPool,
    desks: &mut [D],
    chore: impl FnOnce() + Send,
    job: impl Fn(&mut D) + Sync,
) -> Duration {
    let Some((own, others)) = desks.split_first_mut() else { return Duration::ZERO };
    let (job, helping) = (&job, &AtomicUsize::new(others.len()));
    let finished = pool.scope(|scope| {
        let was_engaged = IS_ENGAGED.replace(true);
        for desk in others {
            scope.spawn(move |_| {
                job(desk);
                helping.fetch_sub(1, Ordering::Relaxed);
                linger();
            });
        }
        chore();
        job(own);
        let finished = Instant::now();
        stay_awake_while(|| helping.load(Ordering::Relaxed) > 0);
        IS_ENGAGED.set(was_engaged);
        finished
    });
    finished.elapsed()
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
    if !IS_ENGAGED.get() {
        // Any other kind of job could be stolen.
        rayon::spawn_broadcast(move |thread| {
            if Some(thread.index()) == caller && !IS_ENGAGED.replace(true) {
                stay_awake_while(|| true);
                IS_ENGAGED.set(false);
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_task_and_the_chore_are_done_once_even_by_crews_that_share_a_pool() {
        for count in [1, 2, 5] {
            let threads = Threads::new(count);
            threads.map(&mut [Crew::<usize>::default(), Crew::default()], true, |crew| {
                let mut chores = 0;
                for size in 0..200 {
                    let mut tasks = vec![0; size];
                    let work = |done: &mut usize, task: &mut u8| (*done, *task) = (*done + 1, *task + 1);
                    crew.share(&threads, true, || chores += 1, &mut tasks, work);
                    assert_eq!(tasks, vec![1; size]);
                }
                assert_eq!((chores, crew.desks.iter().sum::<usize>()), (200, (0..200).sum()));
            });
        }
    }

    #[test]
    fn the_leader_goes_on_alone_only_after_long_waits() {
        let mut crew = Crew::<()>::default();
        let start = crew.trial_start;
        for now in (1..100).map(|round| start + round * TRIAL / 4) {
            crew.judge_helpers(MOST_WAITING / 8, now);
            assert!(crew.trial_start <= now);
        }
        let now = start + 25 * TRIAL;
        crew.judge_helpers(TRIAL, now);
        assert_eq!(crew.trial_start, now + TIME_ALONE);
    }
}
