//! Makes a failing run plainer before it is told: fewer interrupts, and inputs that keep still.
//!
//! Invariant: a change is kept only if the changed script has been run and shows the same failure.

use crate::chip::registers::{PINB, PINC, PIND};
use crate::chip::{Event, Program};
use crate::domain::ones;
use crate::problem::{Answer, Repeat, Scheduled, Script, Site, Source};
use indexmap::IndexSet;

/// All trials together may take so many steps, each counted with the cost of its start.
const BUDGET: u64 = 12_000_000;
const START: u64 = 5000;

/// The steps after which a script shows the failure, if it does.
type Judge<'j> = &'j dyn Fn(&Script) -> Option<u64>;

struct Shrinker<'j> {
    fails_after: Judge<'j>,
    best: Script,
    budget: u64,
}

/// A step of `fails_after` costs as much as `slowness` plain ones.
pub fn shrink(program: &Program, script: Script, slowness: u64, fails_after: Judge) -> Script {
    let mut shrinker = Shrinker { fails_after, best: script, budget: BUDGET / slowness };
    // With a clock, the chip says when most events come. A skip fits only the steps that it was made for.
    if program.rules.clock.is_none() && shrinker.best.skips.is_empty() && shrinker.best.steps < shrinker.budget {
        shrinker.drop_events();
        shrinker.still_inputs();
        shrinker.single_out_pins();
        shrinker.drop_last_events();
    }
    shrinker.best
}

fn events(script: &Script) -> impl Iterator<Item = Scheduled> {
    script.schedule.iter().flat_map(|repeat| (0..repeat.times).map(|_| repeat.item)).take(script.steps as usize)
}

impl Shrinker<'_> {
    /// The best script with a change, if it still fails.
    fn trial(&mut self, change: impl FnOnce(&Script, &mut Script)) -> Option<Script> {
        self.budget = self.budget.checked_sub(self.best.steps.saturating_add(START))?;
        let mut script = self.best.clone();
        change(&self.best, &mut script);
        Some(Script { steps: (self.fails_after)(&script)?, ..script })
    }

    fn attempt(&mut self, change: impl FnOnce(&Script, &mut Script)) -> bool {
        self.trial(change).map(|script| self.best = script).is_some()
    }

    /// Leaves out of a port's readings the pins that can be turned over to no effect, together and alone.
    fn single_out_pins(&mut self) {
        let is_port = |site: &Site| matches!(site.source, Source::Input(PINB | PINC | PIND));
        for site in self.best.answers.keys().copied().filter(is_port).collect::<Vec<Site>>() {
            let each = |script: &mut Script, change: &dyn Fn(&mut Answer)| {
                script.answers.get_mut(&site).into_iter().flatten().for_each(|answer| change(&mut answer.item))
            };
            let (read, steps) =
                (self.best.answers[&site].iter().fold(0, |all, answer| all | answer.item.matters), self.best.steps);
            let mut is_idle = |pins: u8| {
                let turned = self.trial(|_, new| each(new, &|answer| answer.value ^= answer.matters & pins));
                turned.is_some_and(|turned| turned.steps == steps)
            };
            let mut pins = read;
            for half in [0x0F, 0x33, 0x55] {
                let parts = [pins & half, pins & !half];
                pins = parts.into_iter().find(|&part| !parts.contains(&0) && is_idle(read & !part)).unwrap_or(pins);
            }
            // Two pins that are compared can be turned over together, but not alone.
            pins |= ones((read & !pins).into()).map(|pin| 1 << pin).filter(|&pin| !is_idle(pin)).sum::<u8>();
            each(&mut self.best, &|answer| answer.matters &= pins);
        }
    }

    fn drop_events(&mut self) {
        for unwanted in self.best.schedule.iter().map(|repeat| repeat.item.event).collect::<IndexSet<Event>>() {
            self.attempt(|old, new| {
                new.schedule.clear();
                let mut saved = 0;
                for Scheduled { after, event } in events(old) {
                    saved = after.saturating_add(saved);
                    if event != unwanted {
                        new.add_event(Scheduled { after: std::mem::take(&mut saved), event });
                    }
                }
            });
        }
    }

    fn drop_last_events(&mut self) {
        let mut count = events(&self.best).count();
        for dropped in (0..count.checked_ilog2().unwrap_or(0)).rev().map(|power| 1 << power) {
            let is_dropped = dropped < count
                && self.attempt(|old, new| {
                    new.schedule.clear();
                    events(old).take(count - dropped).for_each(|event| new.add_event(event));
                });
            count -= if is_dropped { dropped } else { 0 };
        }
    }

    fn still_inputs(&mut self) {
        let is_restless = |(site, answers): &(&Site, &Vec<Repeat<Answer>>)| {
            matches!(site.source, Source::Input(_)) && answers.len() > 2
        };
        let restless: Vec<Site> = self.best.answers.iter().filter(is_restless).map(|(&site, _)| site).collect();
        for site in restless {
            let answers = &self.best.answers[&site];
            let times = answers.iter().fold(0, |all, answer| answer.times.saturating_add(all));
            let matters = answers.iter().fold(0, |all, answer| all | answer.item.matters);
            let last = answers[answers.len() - 1].item.value;
            for value in IndexSet::from([last, answers[0].item.value, 0, 0xFF]) {
                let still = vec![Repeat { item: Answer { value, matters }, times }];
                if self.attempt(|_, new| _ = new.answers.insert(site, still)) {
                    break;
                }
            }
        }
    }
}
