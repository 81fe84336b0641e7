//! A clock as a number that never falls, and the least time in which it can get some way.
//!
//! A program may join the count of a timer's overflows with the counter itself, as `micros` does. That is one number only
//! because of how the two move in time, which the states of a proof do not say, so the reading is modelled here.
//!
//! Invariant: at every moment of a stretch, some values of a [`Reading`]'s variables make it the clock's true value.

use super::clocks::{Clock, count_cells};
use super::graph::{Edge, Graph, Part};
use super::measures::Bounds;
use super::rates::Since;
use super::symbolic::{at_first, constant, difference, shifted, word};
use crate::chip::registers::{TCNT0, TCNT1L, TCNT2};
use crate::chip::{Access, Bit, Cell, Instruction, io_bit};
use crate::domain::{Term, Terms, Ternary, Value};
use crate::temporal::{Place, Shadow, fresh};
use std::collections::BTreeSet;

/// The counter and its flag are looked for in so many steps after the read of the overflows.
const MOST_STEPS: usize = 48;

pub struct Gauge {
    pub clock: Clock,
    /// Stamps hold the clock times two to this power.
    scale: u32,
    counter: Option<Counter>,
}

/// The timer whose overflows the clock counts, one by one.
struct Counter {
    register: Cell,
    bytes: usize,
    cycles_each: u64,
    /// The highest count at which an overflow can still be waiting for its handler.
    latest: u64,
}

/// The clock at one moment, with the scale of the stamps.
pub struct Reading {
    pub value: Vec<Terms>,
    count: Vec<Terms>,
    is_pending: Term,
    /// The state at that moment.
    start: Shadow,
}

fn any_bit() -> Term {
    fresh(Ternary::new(0, 1)).0[0]
}

impl Gauge {
    /// Begins a run on terms, at the moment that is read.
    pub fn reading(&self) -> Reading {
        let (mut start, ticks) = (Shadow::begin(), at_first(&self.clock.cells));
        let Some(Counter { bytes, latest, .. }) = self.counter else {
            return Reading { value: shifted(&ticks, self.scale), count: Vec::new(), is_pending: Term::FALSE, start };
        };
        let (count, is_pending) = (Vec::from_iter((0..bytes).map(|_| fresh(Ternary::UNKNOWN))), any_bit());
        start.guard = !(is_pending & Terms::is_less(&constant(latest, bytes), &count));
        let whole = [count.clone(), Terms::sum(&ticks, constant(0, ticks.len()), is_pending).0].concat();
        Reading { value: shifted(&whole, self.scale - 8 * bytes as u32), count, is_pending, start }
    }
}

impl Counter {
    /// The overflow flag, so many cycles after a reading.
    fn flag(&self, reading: &Reading, cycles: u64) -> Term {
        let last_safe = (1_u64 << (8 * self.bytes)).checked_sub(cycles.div_ceil(self.cycles_each) + 1);
        let is_near = last_safe.map_or(Term::TRUE, |last| Terms::is_less(&constant(last, self.bytes), &reading.count));
        reading.is_pending | is_near & any_bit()
    }
}

impl Bounds<'_> {
    /// The gauge of the clock in some cells, if that keeps going throughout a graph.
    pub(super) fn gauge(&mut self, scope: &Graph, cells: &[Cell], scale: u32) -> Option<Gauge> {
        let whole = scope.whole();
        let clocks = self.ticking(scope, &whole, &BTreeSet::from([cells[0]])).ok()?;
        let clock = clocks.into_iter().find(|clock| clock.cells == cells)?;
        let counter = [TCNT0, TCNT1L, TCNT2].into_iter().find_map(|register| {
            let own = self.counter(scope, &whole, register).filter(|own| own.event == clock.event)?;
            let (bytes, latest) = (own.cells.len(), self.latency(clock.event, Since::Astir).ok()? / own.fastest + 1);
            let is_joined = clock.stride == 1 && scale >= 8 * bytes as u32 && latest < (1 << (8 * bytes)) - 1;
            is_joined.then_some(Counter { register, bytes, cycles_each: own.fastest, latest })
        });
        Some(Gauge { clock, scale, counter })
    }

    /// The fewest cycles in which a gauge can go up by so much.
    pub(super) fn least_to_advance(&mut self, scope: &Graph, gauge: &Gauge, distance: u64) -> u64 {
        if let Some(Counter { bytes, cycles_each, .. }) = gauge.counter {
            return (distance >> (gauge.scale - 8 * bytes as u32)).saturating_sub(1).saturating_mul(cycles_each);
        }
        let amount = distance >> gauge.scale;
        let runs = self.least_runs(scope, &gauge.clock, amount).unwrap_or(0).max(amount / gauge.clock.stride);
        let rate = self.rate(gauge.clock.event, Since::Enabled);
        rate.map_or(0, |rate| runs.saturating_sub(rate.burst).saturating_mul(rate.shortest))
    }

    /// The fewest runs in which a handler adds so much, if it adds more than usual only at the cost of a fraction that it
    /// saves up, as that of `millis` does.
    fn least_runs(&mut self, scope: &Graph, clock: &Clock, amount: u64) -> Option<u64> {
        let (whole, chart) = (scope.whole(), &self.unroller.chart);
        let mut own = chart.cutting_in(scope.points(&whole));
        own.retain(|&routine| chart.event(routine) == clock.event);
        let changed = self.changed_in(scope, &whole, Some(clock.event));
        let written = chart.handler(*own.first()?).writes.iter().map(|&(cell, _)| cell);
        let kept = Vec::from_iter(written.filter(|cell| cell.is_sram() && !changed.contains(cell)));
        let mut end = self.effect_of(&own)?;
        // A stride is less than a byte's range, so the low byte tells it.
        let added = difference(&word(&mut end, &clock.cells[..1]), &at_first(&clock.cells[..1]));
        let (usual, most) = (self.floor(end.guard, &added).max(1), self.ceiling(end.guard, added[0]));
        let is_more = Terms::is_less(&constant(usual, 1), &added);
        let with_fraction = kept.into_iter().filter_map(|cell| {
            let (before, after, guard) = (at_first(&[cell]), word(&mut end, &[cell]), end.guard);
            let falls = Terms::is_less(&after, &before);
            self.is_impossible(guard & is_more & !falls).then_some(())?;
            let saved = self.ceiling(guard & !falls, difference(&after, &before)[0]);
            let cost = self.floor(guard & is_more, &difference(&before, &after));
            // Of `n` runs, at most `(255 + n * saved) / (saved + cost)` add more.
            let (extra, period) = (most.saturating_sub(usual), saved + cost);
            amount.checked_mul(period)?.saturating_sub(extra * 255).checked_div(usual * period + extra * saved)
        });
        with_fraction.max().max(amount.checked_div(most))
    }

    /// Runs from a vertex that reads the clock for as long as no handler can cut in, and ties what is read of the counter
    /// and of its flag to a reading. Returns where that leaves the runs.
    pub(super) fn read_clock(
        &mut self,
        graph: &Graph,
        part: &Part,
        head: usize,
        (gauge, reading): (&Gauge, &Reading),
    ) -> Vec<(Option<usize>, Shadow)> {
        // Each with the cycles since the count has been read, if it has.
        let (mut pending, mut left, mut steps) = (vec![(head, reading.start.clone(), None)], Vec::new(), 0);
        while let Some((vertex, shadow, since)) = pending.pop() {
            steps += 1;
            for (edge, mut shadow) in self.shadows_after(graph, part.from(vertex), shadow, Some(&BTreeSet::new())) {
                let (chart, flag) = (&self.unroller.chart, gauge.clock.event.vector().flag);
                let loaded = chart.program.at(chart.points[graph.point(vertex)].pc).loaded();
                let mut since: Option<u64> = since;
                let is_done = match (&gauge.counter, edge.way.access, since) {
                    (Some(counter), Some(Access::Read(register)), None) if register == counter.register => {
                        let cells = loaded.into_iter().flat_map(|holder| count_cells(register, holder));
                        cells.zip(&reading.count).for_each(|(cell, &byte)| shadow.write(Place::Cell(cell), Some(byte)));
                        since = Some(0);
                        false
                    }
                    (Some(counter), Some(Access::Read(register)), Some(cycles)) if register == flag.cell => {
                        self.read_flag(graph, &edge, (flag, counter.flag(reading, cycles)), &mut shadow);
                        true
                    }
                    (counter, ..) => counter.is_none() || steps > MOST_STEPS,
                };
                let is_undisturbed = |&next: &usize| {
                    let point = &chart.points[graph.point(next)];
                    point.handlers.is_empty() && !point.may_be_asleep && part.from(next).iter().all(|on| on.steps == 1)
                };
                match edge.target.filter(|_| !is_done).filter(is_undisturbed) {
                    Some(next) => pending.push((next, shadow, since.map(|cycles| cycles + edge.way.cycles[1]))),
                    None => left.push((edge.target, shadow)),
                }
            }
        }
        left
    }

    /// Makes a flag that has been loaded or tested along an edge have a value.
    fn read_flag(&self, graph: &Graph, edge: &Edge, (flag, is_set): (Bit, Term), shadow: &mut Shadow) {
        let chart = &self.unroller.chart;
        let pc = chart.points[graph.point(edge.source)].pc;
        match (chart.program.at(pc), edge.way.target()) {
            (Instruction::SkipOnIoBit { port, index, on }, Some(next)) if io_bit(port, index) == flag => {
                let has_skipped = chart.points[next].pc != pc.offset(1);
                shadow.guard = shadow.guard & is_set.is(on == has_skipped);
            }
            (instruction, _) => {
                let byte = fresh(Ternary::UNKNOWN).replacing(flag.mask(), Terms([is_set; 8]));
                instruction.loaded().into_iter().for_each(|holder| shadow.write(Place::Cell(holder), Some(byte)));
            }
        }
    }
}
