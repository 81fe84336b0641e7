//! What handlers steal: how long each takes, how often it can come, and how long a request has to wait.
//!
//! Invariant: an interrupt has a rate only if nothing can make it come sooner once it can be served. Without one it
//! still comes at most once for each instruction, since one is sure to follow RETI.

use super::chart::{MAIN, PointId, RoutineId, SettingId, To, Way};
use super::longest::{Bound, Spent, Stretch};
use super::measures::Bounds;
use super::unroll::{Move, Unroller};
use crate::chip::clock::{ENTRY_CYCLES, LONGEST_INSTRUCTION, slowdown};
use crate::chip::hidden::SHIELDED;
use crate::chip::registers::{I, UDR0};
use crate::chip::{self, Access, Cadence, Event, EventSet, RequestKind, interrupts};
use crate::problem::Blame;
use std::collections::BTreeMap;

/// A response time that has not settled after so many rounds is taken to grow for ever.
const MOST_ROUNDS: usize = 500;

/// From when on an event counts.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Since {
    Enabled,
    /// Its flag can be set.
    Astir,
}

/// The least time that is no less than a base and what some handlers take in it, each with its cycles and its count.
fn settle(base: u64, mut stolen: impl FnMut(u64) -> u64) -> Option<u64> {
    let mut time = base;
    (0..MOST_ROUNDS).find_map(|_| {
        let longer = base.checked_add(stolen(time))?;
        (std::mem::replace(&mut time, longer) == longer).then_some(longer)
    })
}

pub fn most_in(time: u64, cadence: Cadence) -> u64 {
    time / cadence.shortest + cadence.burst
}

impl Bounds<'_> {
    /// What covers an event's cadence in some settings.
    pub(super) fn cadence(&mut self, settings: &[SettingId], event: Event) -> Option<Cadence> {
        let (clock, chart) = (self.clock, &mut self.unroller.chart);
        let mut of = |setting| {
            chart.ask(setting, |m| chip::cadence(m, clock, event))?.into_iter().reduce(|a, b| Some(a?.or(b?)))?
        };
        let each = settings
            .iter()
            .map(|&setting| *self.memory.cadences.entry((setting, event)).or_insert_with(|| of(setting)));
        each.reduce(|a, b| Some(a?.or(b?)))?
    }

    /// The least and the greatest power of two that CLKPR can divide the clock by at some points.
    pub(super) fn slowdowns(&mut self, points: impl IntoIterator<Item = PointId>) -> [u32; 2] {
        let chart = &mut self.unroller.chart;
        let all: Vec<u32> = chart
            .settings_of(points)
            .into_iter()
            .flat_map(|setting| chart.ask(setting, |m| slowdown(m)).unwrap_or(vec![0, 8]))
            .collect();
        [all.iter().min(), all.iter().max()].map(|power| power.copied().unwrap_or(0))
    }

    fn is_astir(&mut self, point: PointId, event: Event) -> bool {
        let chart = &mut self.unroller.chart;
        chart.points[point].setting.is_some_and(|setting| {
            let ask =
                || chart.ask(setting, |m| interrupts::is_astir(m, event)).is_none_or(|answers| answers.contains(&true));
            *self.memory.astir.entry((setting, event)).or_insert_with(ask)
        })
    }

    /// Whether an interrupt is enabled, and requested or sure to be, at all of some points.
    pub(super) fn is_bound_to_come(&mut self, points: impl Iterator<Item = PointId> + Clone, event: Event) -> bool {
        let chart = &mut self.unroller.chart;
        let asleep: Vec<PointId> = points.clone().filter(|&point| chart.points[point].may_be_asleep).collect();
        [(chart.settings_of(points), false), (chart.settings_of(asleep), true)].into_iter().all(
            |(settings, is_asleep)| {
                settings.into_iter().all(|setting| {
                    let ask = || {
                        chart.ask(setting, |m| interrupts::is_bound_to_call(m, event, is_asleep)) == Some(vec![true])
                    };
                    *self.memory.bound_to_come.entry((setting, event, is_asleep)).or_insert_with(ask)
                })
            },
        )
    }

    /// The points of the main program at which an event counts, and all that can follow them.
    fn after(&mut self, event: Event, since: Since) -> Vec<PointId> {
        let chart = &self.unroller.chart;
        let has_own =
            |&routine: &RoutineId| chart.with_nested(vec![routine]).into_iter().any(|own| chart.event(own) == event);
        let (hosts, main): (Vec<RoutineId>, _) =
            (chart.handlers().filter(has_own).collect(), chart.routines[MAIN].points.clone());
        let mut counts = |&point: &PointId| {
            self.unroller.chart.points[point].handlers.iter().any(|routine| hosts.contains(routine))
                || (since == Since::Astir && self.is_astir(point, event))
        };
        let (mut pending, mut is_found): (Vec<PointId>, _) =
            (main.clone().filter(&mut counts).collect(), vec![false; main.end]);
        while let Some(point) = pending.pop() {
            if !std::mem::replace(&mut is_found[point], true) {
                pending.extend(self.unroller.chart.points[point].ways.iter().filter_map(Way::target));
            }
        }
        main.filter(|&point| is_found[point]).collect()
    }

    /// Whether every run of a handler takes its request back.
    fn consumes(&self, routine: RoutineId) -> bool {
        let chart = &self.unroller.chart;
        let access = match chart.event(routine) {
            Event::USART_RX => Access::Read(UDR0),
            Event::USART_UDRE => Access::Write(UDR0, ()),
            event => return event.vector().kind == RequestKind::Cleared,
        };
        let (mut pending, mut seen) = (chart.routines[routine].entries.clone(), rustc_hash::FxHashSet::default());
        while let Some(point) = pending.pop() {
            // Until then the request stands, and would be served again at once.
            if chart.may_be_set(point, I) && !chart.is_set(point, SHIELDED) {
                return false;
            }
            for way in chart.points[point].ways.iter().filter(|way| way.access != Some(access)) {
                let To::Point(next) = way.to else { return false };
                pending.extend(seen.insert(next).then_some(next));
            }
        }
        true
    }

    /// How often a handler can be entered.
    pub(super) fn rate(&mut self, event: Event, since: Since) -> Option<Cadence> {
        if let Some(&known) = self.memory.rates.get(&(event, since)) {
            return known;
        }
        let points = self.after(event, since);
        let chart = &self.unroller.chart;
        let handlers = chart.with_nested(chart.cutting_in(points.iter().copied()));
        let ways = points
            .iter()
            .flat_map(|&point| &chart.points[point].ways)
            .chain(handlers.iter().flat_map(|&routine| chart.ways_of(routine)));
        // A transfer takes its time whatever the program does. Clearing a flag, or feeding the watchdog, only puts off.
        let is_transfer =
            matches!(event, Event::ADC | Event::SPI_STC | Event::USART_RX | Event::USART_UDRE | Event::USART_TX);
        let harmless = if event == Event::WDT { Access::Feed } else { Access::Write(event.vector().flag.cell, ()) };
        let disturbs = |way: &Way| way.restarts.contains(event) && way.access != Some(harmless);
        let retimes =
            |way: &Way| event == Event::WDT && way.access == Some(Access::Write(event.vector().flag.cell, ()));
        let is_disturbed = ways.into_iter().any(|way| disturbs(way) || retimes(way));
        let is_steady = (is_transfer || !is_disturbed)
            && handlers.iter().all(|&routine| chart.event(routine) != event || self.consumes(routine));
        let settings = chart.settings_of(points);
        let rate = self.cadence(&settings, event).filter(|cadence| is_steady && cadence.shortest > 0);
        *self.memory.rates.entry((event, since)).or_insert(rate)
    }

    /// From the entry into a handler to the end of its RETI, or if it `may_restart` to the reset vector.
    pub(super) fn run_of(&mut self, routine: RoutineId, may_restart: bool, enough: u64) -> Result<Bound, Blame> {
        let chart = &self.unroller.chart;
        if let Some(point) =
            chart.points[chart.routines[routine].points.clone()].iter().find(|point| point.may_be_asleep)
        {
            return Err(Blame::Loop(point.pc));
        }
        let whole = Stretch::new(chart.routines[routine].entries.clone(), &|_, _| false);
        Ok(self.longest(&Stretch { may_restart, ..whole }, enough)?.after(ENTRY_CYCLES))
    }

    /// The most cycles that each of some handlers takes, by their events.
    pub(super) fn costs(
        &mut self,
        routines: impl IntoIterator<Item = RoutineId>,
    ) -> Result<BTreeMap<Event, u64>, Blame> {
        let mut costs = BTreeMap::new();
        for routine in routines {
            if !self.memory.costs.contains_key(&routine) {
                // A handler whose bound depends on itself has none.
                let chart = &self.unroller.chart;
                self.memory.costs.insert(routine, Err(Blame::Loop(chart.program.handler(chart.event(routine)))));
                let cost = self.run_of(routine, false, u64::MAX).map(|bound| bound.cycles);
                self.memory.costs.insert(routine, cost);
            }
            let most = costs.entry(self.unroller.chart.event(routine)).or_default();
            *most = self.memory.costs[&routine]?.max(*most);
        }
        Ok(costs)
    }

    /// The cycles that some work at some points takes with the handlers that cut in, and one of those that has no rate.
    pub(super) fn with_handlers(
        &mut self,
        spent: Spent,
        points: impl Iterator<Item = PointId>,
        followed: EventSet,
    ) -> Result<(u64, Option<Event>), Blame> {
        let chart = &self.unroller.chart;
        let routines: Vec<RoutineId> =
            chart.cutting_in(points).into_iter().filter(|&routine| !followed.contains(chart.event(routine))).collect();
        let loads: Vec<(Event, u64, Option<Cadence>)> = self
            .costs(routines)?
            .into_iter()
            .map(|(event, cost)| (event, cost, self.rate(event, Since::Enabled)))
            .collect();
        let chances = spent.steps.saturating_add(1);
        let at_each_chance = chances.saturating_mul(loads.iter().map(|&(_, cost, _)| cost).max().unwrap_or(0));
        let stolen = |time| {
            let each = loads
                .iter()
                .map(|&(_, cost, rate)| cost.saturating_mul(rate.map_or(chances, |rate| most_in(time, rate))));
            each.fold(0, u64::saturating_add).min(at_each_chance)
        };
        let cycles = settle(spent.total(), stolen).unwrap_or(spent.total().saturating_add(at_each_chance));
        Ok((cycles, loads.iter().find(|(.., rate)| rate.is_none()).map(|&(event, ..)| event)))
    }

    /// The longest stretch of the main program's points that are `shut`.
    pub(super) fn shut_for(&mut self, shut: &[bool], from_reset: bool, enough: u64) -> Result<Bound, Blame> {
        let (chart, is_shut) = (&self.unroller.chart, |point: &PointId| shut.get(*point) == Some(&true));
        let open = (0..shut.len()).filter(|point| !is_shut(point));
        let entries = chart.routines[MAIN].entries.iter().copied().filter(|_| from_reset);
        let starts = open
            .flat_map(|point| chart.points[point].ways.iter().filter_map(Way::target))
            .chain(entries)
            .filter(is_shut);
        let is_end = |_: &Unroller, (_, target): &Move| {
            target.is_some_and(|target| !target.is_in_handler() && !is_shut(&target.point))
        };
        self.longest(&Stretch::new(starts.collect::<Vec<PointId>>(), &is_end), enough)
    }

    /// The most cycles from a request until its handler is entered.
    pub(super) fn latency(&mut self, event: Event, since: Since) -> Result<u64, Blame> {
        if let Some(&known) = self.memory.latencies.get(&(event, since)) {
            return known;
        }
        self.memory.latencies.insert((event, since), Err(Blame::Unpaced(event)));
        let latency = self.find_latency(event, since);
        self.memory.latencies.insert((event, since), latency);
        latency
    }

    fn find_latency(&mut self, event: Event, since: Since) -> Result<u64, Blame> {
        let (main, enable) = (self.unroller.chart.routines[MAIN].points.clone(), event.vector().enable);
        let mut is_shut = |point: PointId| {
            let chart = &self.unroller.chart;
            let (is_open, may_be_enabled, is_enabled) =
                (chart.points[point].is_open, chart.may_be_set(point, enable), chart.is_set(point, enable));
            match since {
                Since::Enabled => may_be_enabled && !is_open,
                Since::Astir => !(is_open && is_enabled) && self.is_astir(point, event),
            }
        };
        let shut: Vec<bool> = main.map(&mut is_shut).collect();
        // Whatever ends, one more instruction runs, which may shut interrupts out again.
        let blocked = self
            .shut_for(&shut, true, u64::MAX)?
            .cycles
            .saturating_add(LONGEST_INSTRUCTION + chip::eeprom_halt_cycles(0xFF));
        let costs = self.costs(self.unroller.chart.handlers())?;
        let mut urgent = Vec::new();
        for (&rival, &cost) in costs.range(..event) {
            urgent.push((
                rival,
                cost.saturating_add(blocked),
                self.rate(rival, Since::Enabled).ok_or(Blame::Unpaced(rival))?,
            ));
        }
        let base =
            blocked.saturating_add(costs.values().copied().max().unwrap_or(0)).saturating_add(self.unroller.wake_up);
        let stolen = |time| {
            urgent.iter().map(|&(_, cost, rate)| cost.saturating_mul(most_in(time, rate))).fold(0, u64::saturating_add)
        };
        let busiest =
            urgent.iter().min_by_key(|(_, cost, rate)| rate.shortest / cost).map_or(event, |&(rival, ..)| rival);
        settle(base, stolen).ok_or(Blame::Unpaced(busiest))
    }
}
