//! Gets a run far into the future: to the wrap of `millis()`, or to a count of billions.
//!
//! The run is cut into laps by the rarest place that it keeps coming to. Where some laps only add to some counts, it
//! skips to the first such round that would go another way.
//!
//! Invariant: each skip rests on a trial, and the voyages together take a bounded amount of work.

use super::drift::{Snapshot, Suspicion};
use super::{MARATHON_LEG, NANOS_PER_STEP, Run, Simulator};
use crate::chip::registers::I;
use crate::chip::{Machine, Pc};
use crate::concrete::{Core, Pace, Policy, Skipper, Stops};
use crate::deadline::OutOfTime;
use crate::domain::{FOR_EVER, Rounds};
use crate::problem::Skip;

/// In nanoseconds. Most faults are nearer than that.
const HEAD_START: u64 = 100_000_000;
/// Voyages get one part in so many of the work after it.
const SHARE: u64 = 2;
const NANOS_PER_TRIED_STEP: u64 = 50;
const NANOS_PER_TRIAL: u64 = 300_000;
const NANOS_PER_SUSPICION: u64 = 2_000;
const NANOS_PER_LAP: u64 = 500;
/// For each voyage, the chances between two ticks and the steps in which its laps have to show.
const VOYAGES: [(u64, u64); 3] = [(12, 1 << 21), (40, 1 << 23), (300, 1 << 23)];
/// A place recurs if it is come to so often.
const VISITS: u8 = 3;
/// Enough for three rounds of 125, after which Arduino's tick has no fraction of a millisecond left.
const MOST_LAPS: usize = 384;
const LONGEST_ROUND: u64 = 1 << 24;
const MOST_TRIALS: usize = 6;
/// Fewer rounds are quicker run than tried.
const FEWEST_ROUNDS: Rounds = 24;
/// Short runs branch off after each of the first so many skips.
const KEPT_SKIPS: usize = 4;
/// A voyage that has needed so many skips for each so many steps gets on no faster than a marathon.
const FEW_SKIPS: usize = 64;
const STEPS_PER_SKIP: u64 = 50_000;
const NANOS_PER_VOYAGE: u64 = 800_000_000;
/// A run stays far below the steps that can be counted.
const MOST_SKIPPED_STEPS: u64 = 1 << 56;

#[derive(Default)]
pub(super) struct Voyages<'p> {
    pub nanos: u64,
    /// With what bursts and monitors have cost them.
    spent: u64,
    finished: usize,
    current: Option<Voyage<'p>>,
}

struct Voyage<'p> {
    run: Run<'p>,
    longest_lap: u64,
    /// A lap passes the rarest place, and ends at the rarest with interrupts on, which is mostly no handler's.
    buoys: Vec<Pc>,
    laps: Vec<Snapshot>,
    /// How many skips the run had when the buoys were chosen.
    earlier_skips: usize,
}

/// Has a tick come after the next instruction, so that laps which are alike get their ticks at the same places.
fn keep_in_step(core: &mut Core<u8, Policy>) {
    core.oracle.hurry(&mut core.quiet);
    core.oracle.hold_back(&mut core.quiet, 1);
}

impl<'p> Simulator<'p> {
    pub(super) fn is_time_to_sail(&self) -> bool {
        let is_of_use = !self.is_clocked() && !self.measures_stack && self.patrols.is_none();
        is_of_use && self.voyages.finished < VOYAGES.len() && HEAD_START + SHARE * self.voyages.spent < self.cost()
    }

    /// Starts a voyage or sails a lap of it.
    pub(super) fn sail(&mut self) -> Result<(), OutOfTime> {
        let before = self.cost();
        self.voyages.current = match self.voyages.current.take() {
            Some(_) if self.voyages.spent > (self.voyages.finished as u64 + 1) * NANOS_PER_VOYAGE => None,
            Some(voyage) => self.go_on(voyage)?,
            None => {
                let (mut run, (gap, longest_lap)) = (self.corpus[0].clone(), VOYAGES[self.voyages.finished]);
                run.core.oracle.restyle(gap, Pace::Steady(gap), &mut run.core.quiet);
                self.set_out(run, longest_lap)?
            }
        };
        self.voyages.finished += usize::from(self.voyages.current.is_none());
        self.voyages.spent += self.cost() - before;
        Ok(())
    }

    /// Looks ahead for the places that are the last to recur.
    fn set_out(&mut self, run: Run<'p>, longest_lap: u64) -> Result<Option<Voyage<'p>>, OutOfTime> {
        let (mut core, mut stops) = (run.core.clone(), Box::<Stops>::new([true; _]));
        let (mut visits, mut rarest, mut rarest_open, mut steps) = (vec![0; stops.len()], None, None, 0);
        while steps < longest_lap && core.stop().is_none() {
            let burst = core.burst(self.problem.program, MARATHON_LEG, &stops).steps;
            self.problem.deadline.poll_span(steps, burst)?;
            (steps, self.bursts) = (steps + burst, self.bursts + 1);
            let pc = core.pc();
            if stops[pc.index()] {
                visits[pc.index()] += 1;
                if visits[pc.index()] == VISITS {
                    (stops[pc.index()], rarest) = (false, Some(pc));
                    rarest_open = if core.test(I) { rarest } else { rarest_open };
                }
            }
        }
        self.voyages.nanos += NANOS_PER_STEP * steps;
        let earlier_skips = run.core.oracle.script.skips.len();
        let buoys: Vec<Pc> = rarest.into_iter().chain(rarest_open.filter(|_| rarest_open != rarest)).collect();
        Ok(rarest.map(|_| Voyage { run, longest_lap, buoys, laps: Vec::new(), earlier_skips }))
    }

    fn go_on(&mut self, mut voyage: Voyage<'p>) -> Result<Option<Voyage<'p>>, OutOfTime> {
        let skips = voyage.run.core.oracle.script.skips.len();
        if voyage.laps.len() == MOST_LAPS || !self.laps(&mut voyage, 1)? {
            // What it has skipped to may be another loop.
            let Voyage { run, longest_lap, earlier_skips, .. } = voyage;
            return if skips > earlier_skips { self.set_out(run, longest_lap) } else { Ok(None) };
        }
        voyage.laps.push(Snapshot::of(&voyage.run.core));
        // Each length is tried again as the run settles down, but ever more seldom.
        let count = voyage.laps.len();
        for laps in (1..=(count - 1) / 2).filter(|_| count >> count.trailing_zeros() <= 7) {
            self.voyages.nanos += NANOS_PER_SUSPICION;
            let Some(skip) = self.find_skip(&voyage, laps)? else { continue };
            let is_crawling = skips > FEW_SKIPS && skip.at < STEPS_PER_SKIP * skips as u64;
            if is_crawling || skip.times == FOR_EVER - 1 || skip.at + skip.steps() > MOST_SKIPPED_STEPS {
                return Ok(None);
            }
            voyage.run.core.skip(&skip);
            voyage.run.core.oracle.script.steps += skip.steps();
            voyage.run.core.oracle.script.skips.push(skip);
            self.laps(&mut voyage, laps)?;
            voyage.laps.clear();
            // Other inputs may be needed where things change.
            if skips < KEPT_SKIPS {
                self.keep(&mut voyage.run, true);
            }
            self.laps(&mut voyage, laps + 1)?;
            break;
        }
        Ok(Some(voyage))
    }

    fn laps(&mut self, voyage: &mut Voyage<'p>, count: usize) -> Result<bool, OutOfTime> {
        (0..count).try_fold(true, |is_on_course, _| Ok(is_on_course && self.lap(voyage)?))
    }

    /// Runs past the buoys, and says whether it has got to the last.
    fn lap(&mut self, voyage: &mut Voyage<'p>) -> Result<bool, OutOfTime> {
        let (mut steps, mut ahead) = (0, &voyage.buoys[..]);
        while let Some(&buoy) = ahead.first().filter(|_| steps < voyage.longest_lap && voyage.run.core.stop().is_none())
        {
            (self.buoy, self.stops[buoy.index()]) = (Some(buoy), true);
            steps += self.run(&mut voyage.run, MARATHON_LEG)?;
            ahead = &ahead[usize::from(voyage.run.core.pc() == buoy)..];
        }
        (self.buoy, self.voyages.nanos) = (None, self.voyages.nanos + NANOS_PER_STEP * steps + NANOS_PER_LAP);
        keep_in_step(&mut voyage.run.core);
        Ok(ahead.is_empty())
    }

    /// The longest skip over rounds of so many laps that a few trials confirm.
    fn find_skip(&mut self, voyage: &Voyage<'p>, laps: usize) -> Result<Option<Skip>, OutOfTime> {
        let Voyage { run, buoys, .. } = voyage;
        let Some(mut suspicion) = Suspicion::new(&voyage.laps, laps).filter(|own| own.period <= LONGEST_ROUND) else {
            return Ok(None);
        };
        let (program, deadline) = (self.problem.program, self.problem.deadline);
        let skipper = Skipper { program, monitors: Some((self.problem, &self.observed, &run.watcher)), deadline };
        let (at, period, mut best) = (run.core.oracle.script.steps, suspicion.period, None::<Skip>);
        for _ in 0..MOST_TRIALS {
            let (drift, least) = (suspicion.drift(), best.as_ref().map_or(FEWEST_ROUNDS, |best| best.times + 2));
            let mut next = 0;
            let trial = skipper.trial(&run.core, (&drift, period), least, |core, _| {
                next += usize::from(core.pc() == buoys[next]);
                if next == buoys.len() {
                    next = 0;
                    keep_in_step(core);
                }
            })?;
            self.voyages.nanos += NANOS_PER_TRIAL + NANOS_PER_TRIED_STEP * trial.steps;
            // A trace cannot end in the round after a skip, and the next laps get there anyway.
            if trial.violated.iter().any(|goal| self.wanted.contains_key(goal)) {
                return Ok(None);
            }
            // Of those that hold out for nearly as long as the rest, some are needed.
            let worst = trial.misfits.iter().filter(|&&(_, rounds)| rounds < (trial.horizon / 2).max(least));
            let has_another = suspicion.rule_out(&drift, &Vec::from_iter(worst.map(|&(bit, _)| bit)));
            if trial.rounds() >= least {
                best = Some(Skip { at, period, times: trial.rounds() - 1, drift });
            }
            if !has_another {
                break;
            }
        }
        Ok(best)
    }
}
