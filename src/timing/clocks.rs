//! Finds the clocks of a program: a timer's counter, or a number that a handler advances.
//!
//! Invariant: a clock is known by what is done to it, never by a name.

use super::chart::{PointId, RoutineId, To};
use super::graph::{Graph, Part};
use super::measures::Bounds;
use super::rates::Since;
use super::symbolic::{at_first, difference, word};
use crate::chip::hidden::TEMP;
use crate::chip::registers::TCNT1L;
use crate::chip::{Access, Cell, Count, Event, EventSet};
use crate::problem::Blame;
use crate::temporal::Shadow;
use std::collections::BTreeSet;

const WIDTHS: [u16; 3] = [4, 2, 1];

#[derive(Clone, PartialEq, Eq)]
pub struct Clock {
    /// Where its value is once it has been read.
    pub cells: Vec<Cell>,
    /// It moves on with this event if it is in memory, and is disturbed with it in any case.
    pub event: Event,
    pub is_counter: bool,
    /// The most that it moves on at once. The least is one.
    pub stride: u64,
    /// The fewest and the most cycles between two moves, how many more can come early, and what the first may take more.
    pub fastest: u64,
    pub slowest: u64,
    pub burst: u64,
    pub delay: u64,
}

impl Clock {
    pub fn most_moved_in(&self, cycles: u64) -> u64 {
        (cycles / self.fastest + self.burst).saturating_mul(self.stride)
    }
}

/// Where a count is once its low byte has been loaded from a register into a holder.
pub fn count_cells(register: Cell, holder: Cell) -> Vec<Cell> {
    [holder].into_iter().chain((register == TCNT1L).then_some(TEMP)).collect()
}

/// The words that some cells make up, the widest first.
pub fn words(cells: &BTreeSet<Cell>) -> impl Iterator<Item = Vec<Cell>> {
    let all = WIDTHS
        .into_iter()
        .flat_map(|width| cells.iter().map(move |low| (low.0..low.0 + width).map(Cell).collect::<Vec<Cell>>()));
    all.filter(|word| word.iter().all(|cell| cells.contains(cell)))
}

impl Bounds<'_> {
    /// What a run of any of some handlers leaves, by what it has found.
    pub(super) fn effect_of(&mut self, routines: &[RoutineId]) -> Option<Shadow> {
        let entries = routines.iter().flat_map(|&routine| &self.unroller.chart.routines[routine].entries);
        let (graph, start) = (self.unroll_within(&Vec::from_iter(entries.copied()), &|_| true)?, Shadow::begin());
        self.flow(&graph, &graph.whole(), (0..graph.starts).map(|vertex| (Some(vertex), start.clone())).collect(), None)
    }

    /// The most that a handler adds to a number, if it always adds something.
    fn stride(&mut self, routine: RoutineId, cells: &[Cell]) -> Option<u64> {
        if let Some(&known) = self.memory.strides.get(&(routine, cells.to_vec())) {
            return known;
        }
        let stride = self.effect_of(&[routine]).and_then(|mut end| {
            let added = difference(&word(&mut end, cells), &at_first(cells));
            (0..8).map(|power| 1 << power).find(|&most| self.lies_in(end.guard, &added, 1, most))
        });
        *self.memory.strides.entry((routine, cells.to_vec())).or_insert(stride.map(|stride| stride as u64))
    }

    /// The cells that a part of a graph writes, or a handler that cuts in on it, other than that of an event.
    pub(super) fn changed_in(&self, graph: &Graph, part: &Part, except: Option<Event>) -> BTreeSet<Cell> {
        let chart = &self.unroller.chart;
        let handlers = chart.cutting_in(graph.points(part));
        let depth = handlers.iter().map(|&routine| chart.handler(routine).depth).max().unwrap_or(0);
        let tops: BTreeSet<u16> = graph.points(part).map(|point| chart.points[point].sp).collect();
        let lent = tops.into_iter().flat_map(|sp| (sp + 1).saturating_sub(depth)..=sp).map(Cell);
        let others = handlers.into_iter().filter(|&routine| Some(chart.event(routine)) != except);
        let by_handlers = others.flat_map(|routine| &chart.handler(routine).writes).map(|&(cell, _)| cell);
        self.written_in(graph, part).into_iter().chain(by_handlers).chain(lent).collect()
    }

    /// Whether a clock goes on as it should for as long as a run stays in a part of a graph.
    pub(super) fn goes_on(&mut self, graph: &Graph, part: &Part, clock: &Clock) -> bool {
        let (points, [_, restarts]) = (graph.points(part), self.meddling(graph.points(part), EventSet::NONE));
        let restarts = part.edges.iter().fold(restarts, |all, edge| all | edge.way.restarts);
        let (changed, chart) = (self.changed_in(graph, part, Some(clock.event)), &self.unroller.chart);
        !restarts.contains(clock.event)
            && part.edges.iter().all(|edge| edge.entered.is_none() && edge.way.to != To::Return)
            && match clock.is_counter {
                true => points.into_iter().all(|point| !chart.points[point].may_be_asleep),
                false => {
                    clock.cells.iter().all(|cell| !changed.contains(cell)) && self.is_bound_to_come(points, clock.event)
                }
            }
    }

    /// The numbers that a cycle reads and handlers advance.
    pub(super) fn ticking(&mut self, graph: &Graph, cycle: &Part, reads: &BTreeSet<Cell>) -> Result<Vec<Clock>, Blame> {
        let chart = &self.unroller.chart;
        let (handlers, settings) = (chart.cutting_in(graph.points(cycle)), chart.settings_of(graph.points(cycle)));
        let events: BTreeSet<Event> =
            handlers.iter().map(|&routine| chart.event(routine)).filter(|event| event.has_period()).collect();
        let mut clocks: Vec<Clock> = Vec::new();
        for event in events {
            let chart = &self.unroller.chart;
            let own: Vec<RoutineId> =
                handlers.iter().copied().filter(|&routine| chart.event(routine) == event).collect();
            let written =
                chart.handler(own[0]).writes.iter().map(|&(cell, _)| cell).filter(|cell| cell.is_sram()).collect();
            for cells in words(&written).filter(|word| reads.contains(&word[0])).collect::<Vec<Vec<Cell>>>() {
                let is_new = clocks.iter().all(|known| !known.cells.contains(&cells[0]) || known.cells[0] == cells[0]);
                let strides: Option<Vec<u64>> =
                    own.iter().map(|&routine| self.stride(routine, &cells).filter(|_| is_new)).collect();
                let (Some(strides), Some(cadence)) =
                    (strides, self.cadence(&settings, event).filter(|own| own.shortest > 0 && own.first < u64::MAX))
                else {
                    continue;
                };
                let (stride, fastest, burst) =
                    (strides.into_iter().max().unwrap_or(1), cadence.shortest, cadence.burst);
                let clock = Clock {
                    cells,
                    event,
                    is_counter: false,
                    stride,
                    fastest,
                    slowest: cadence.longest,
                    burst,
                    delay: 0,
                };
                if self.goes_on(graph, cycle, &clock) {
                    let latency = self.latency(event, Since::Enabled)?;
                    // A request that waits for longer than a period swallows the next.
                    let slowest = cadence.longest.saturating_add(if latency < fastest { 0 } else { latency });
                    clocks.push(Clock {
                        slowest,
                        delay: latency.saturating_add(cadence.first.saturating_sub(cadence.longest)),
                        ..clock
                    });
                }
            }
        }
        Ok(clocks)
    }

    /// The counter that a point reads, if it reads one that goes on evenly throughout a cycle.
    pub(super) fn counter_at(&mut self, graph: &Graph, cycle: &Part, point: PointId) -> Option<Clock> {
        let (chart, point) = (&self.unroller.chart, &self.unroller.chart.points[point]);
        let holder = chart.program.at(point.pc).loaded()?;
        let access = point.ways.iter().map(|way| way.access).reduce(|a, b| a.filter(|_| a == b))?;
        let Some(Access::Read(register)) = access else { return None };
        Some(Clock { cells: count_cells(register, holder), ..self.counter(graph, cycle, register)? })
    }

    /// The counter with its low byte in a register, if it goes on evenly throughout a part of a graph.
    pub(super) fn counter(&mut self, graph: &Graph, part: &Part, register: Cell) -> Option<Clock> {
        let chart = &mut self.unroller.chart;
        let counts = chart
            .settings_of(graph.points(part))
            .into_iter()
            .map(|setting| chart.ask(setting, |m| Count::of(m, register)));
        let counts: Vec<Option<Count>> = counts.collect::<Option<Vec<_>>>()?.concat();
        let Count { cycles_each, overflow } = counts.into_iter().reduce(|a, b| a.filter(|_| a == b))??;
        let clock = Clock {
            cells: count_cells(register, register),
            event: overflow,
            is_counter: true,
            stride: 1,
            fastest: cycles_each,
            slowest: cycles_each,
            burst: 2,
            delay: 0,
        };
        Some(clock).filter(|clock| self.goes_on(graph, part, clock))
    }
}
