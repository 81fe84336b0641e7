//! An oracle that answers from a script.
//!
//! Invariant: where the script has no answer, inputs are zero and nothing happens; the run is still one of the chip.

use super::{Oracle, Plan};
use crate::chip::EventSet;
use crate::problem::{Answer, Repeat, Scheduled, Script, Site};
use rustc_hash::FxHashMap;

#[derive(Clone)]
struct Cursor<'s, T> {
    rest: &'s [Repeat<T>],
    used: u64,
}

impl<T: Copy> Cursor<'_, T> {
    fn next(&mut self) -> Option<T> {
        loop {
            let first = self.rest.first()?;
            if self.used < first.times {
                self.used += 1;
                return Some(first.item);
            }
            (self.rest, self.used) = (&self.rest[1..], 0);
        }
    }
}

#[derive(Clone)]
pub struct Player<'s> {
    answers: FxHashMap<Site, Cursor<'s, Answer>>,
    schedule: Cursor<'s, Scheduled>,
    /// The event that is due when the oracle is next asked.
    upcoming: Option<Scheduled>,
    /// The answers since the caller last emptied it, if it has asked for them by making it `Some`.
    pub log: Option<Vec<(Site, Answer)>>,
    /// The script has named an event that could not come.
    pub has_diverged: bool,
}

impl<'s> Player<'s> {
    pub fn new(script: &'s Script) -> Self {
        let answers = script.answers.iter().map(|(&site, rest)| (site, Cursor { rest, used: 0 })).collect();
        let mut schedule = Cursor { rest: &script.schedule, used: 0 };
        Self { answers, upcoming: schedule.next(), schedule, log: None, has_diverged: false }
    }

    /// The places of the script that have asked.
    pub fn asked(&self) -> impl Iterator<Item = Site> {
        self.answers.iter().filter(|(_, cursor)| cursor.used > 0 || cursor.rest.is_empty()).map(|(&site, _)| site)
    }
}

impl Oracle for Player<'_> {
    fn answer(&mut self, site: Site, _: u8) -> u8 {
        let answer = self.answers.get_mut(&site).and_then(Cursor::next).unwrap_or_default();
        self.log.iter_mut().for_each(|log| log.push((site, answer)));
        answer.value
    }

    fn amend(&mut self, site: Site, mask: u8, value: u8) {
        if let Some((_, answer)) = self.log.iter_mut().flatten().rfind(|(own, _)| *own == site) {
            answer.value = answer.value & !mask | value & mask;
            // What the assumption has ruled out is not free, even if any answer would have come to the same.
            answer.matters |= if answer.matters == 0 { 0 } else { mask };
        }
    }

    fn repeats(&self, site: Site, answer: u8) -> u64 {
        match self.answers.get(&site).and_then(|cursor| Some((cursor.rest.first()?, cursor.used))) {
            Some((first, used)) if first.item.value == answer => first.times - used,
            None if answer == 0 => u64::MAX,
            _ => 0,
        }
    }

    fn repeat(&mut self, site: Site, times: u64) {
        self.answers
            .get_mut(&site)
            .filter(|cursor| !cursor.rest.is_empty())
            .into_iter()
            .for_each(|cursor| cursor.used += times);
    }

    fn schedule(&mut self, options: EventSet) -> Plan {
        match &mut self.upcoming {
            None => Plan { event: None, quiet: u64::MAX },
            Some(Scheduled { after: after @ 1.., .. }) => Plan { event: None, quiet: std::mem::take(after) - 1 },
            &mut Some(Scheduled { event, .. }) => {
                self.has_diverged |= !options.contains(event);
                self.upcoming = self.schedule.next();
                Plan { event: Some(event), quiet: 0 }
            }
        }
    }
}
