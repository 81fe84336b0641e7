//! How long a run can stay in a cycle that counts nothing: for as long as what it waits for takes.
//!
//! Invariant: a wait is bounded by an event only if nothing in the cycle, and no handler that cuts in on it, can start
//! the wait for that event afresh.

use super::chart::PointId;
use super::graph::{Graph, Part};
use super::longest::Spent;
use super::measures::Bounds;
use super::rates::Since;
use super::stamps::Stamp;
use super::unroll::Known;
use crate::chip::clock::LONGEST_INSTRUCTION;
use crate::chip::{Cell, Event, EventSet, interrupts};
use crate::problem::Blame;
use std::collections::BTreeSet;
use std::rc::Rc;

/// The bounds of cycles with no more vertices than this are kept for others of the same shape.
const SMALL_CYCLE: usize = 2000;

pub struct Wait {
    pub spent: Spent,
    /// What it compares a clock with, if it is such a wait.
    pub stamp: Option<Stamp>,
}

/// Its ends within the part; its cycles, steps and point; and what it stalls on, serves and restarts.
type BareEdge = (Option<usize>, Option<usize>, [u64; 3], [EventSet; 3]);

/// A part of a graph without what it knows of the cells that it leaves alone.
#[derive(PartialEq, Eq, Hash)]
pub struct Shape {
    vertices: Vec<(PointId, Known)>,
    edges: Vec<BareEdge>,
    followed: EventSet,
}

impl Bounds<'_> {
    pub(super) fn written_in(&self, graph: &Graph, part: &Part) -> BTreeSet<Cell> {
        graph.points(part).flat_map(|point| &self.unroller.chart.points[point].writes).copied().collect()
    }

    pub(super) fn shape(&self, graph: &Graph, part: &Part, followed: EventSet) -> Shape {
        let written = self.written_in(graph, part);
        let bare = |&vertex: &usize| {
            let known = self.unroller.known(graph.vertices[vertex]).iter().filter(|(cell, _)| written.contains(cell));
            (graph.point(vertex), known.copied().collect())
        };
        let edges = part.edges.iter().map(|edge| {
            let (way, target) = (edge.way, edge.target.and_then(|target| part.position(target)));
            let to = way.target().map_or(u64::MAX, |point| point as u64);
            (
                part.position(edge.source),
                target,
                [way.cycles[1], edge.steps, to],
                [way.stalls, way.progress, way.restarts],
            )
        });
        Shape { vertices: part.vertices.iter().map(bare).collect(), edges: edges.collect(), followed }
    }

    pub(super) fn wait(&mut self, graph: &Graph, cycle: &Part, followed: EventSet) -> Result<Rc<Wait>, Blame> {
        let shape = (cycle.vertices.len() <= SMALL_CYCLE).then(|| self.shape(graph, cycle, followed));
        if let Some(known) = shape.as_ref().and_then(|shape| self.memory.waits.get(shape)) {
            return Ok(known.clone());
        }
        let mut blame = None;
        for is_bare in [true, false] {
            let outer = std::mem::replace(&mut self.has_used_frozen, false);
            let wait = if is_bare { self.wait_for_event(graph, cycle, followed) } else { Ok(None) };
            let wait = wait.transpose().map(|spent| spent.map(|spent| Wait { spent, stamp: None }));
            let wait = wait.or_else(|| self.wait_for_clock(graph, cycle, followed, is_bare).transpose());
            let is_general = is_bare && !self.has_used_frozen;
            self.has_used_frozen = outer || !is_general;
            match wait.map(|wait| wait.map(Rc::new)) {
                Some(Ok(wait)) => {
                    self.memory.waits.extend(shape.filter(|_| is_general).map(|shape| (shape, wait.clone())));
                    return Ok(wait);
                }
                Some(Err(own)) => blame = blame.or(Some(own)),
                None => {}
            }
        }
        if let Some(spent) = self.wait_for_queue(graph, cycle, followed) {
            let wait = Rc::new(Wait { spent, stamp: None });
            self.memory.waits.extend(shape.map(|shape| (shape, wait.clone())));
            return Ok(wait);
        }
        self.deadline.check()?;
        // The test of a loop comes last in its outermost frame.
        let places = graph.points(cycle).map(|point| &self.unroller.chart.points[point]);
        let outermost =
            places.max_by_key(|point| (point.routine == super::chart::MAIN, point.sp, point.ways.len() > 1, point.pc));
        Err(blame.or(outermost.map(|point| Blame::Loop(point.pc))).unwrap_or(Blame::Size))
    }

    /// The events that the handlers which cut in on some points serve, and those whose wait they start afresh.
    pub(super) fn meddling(&self, points: impl Iterator<Item = PointId>, followed: EventSet) -> [EventSet; 2] {
        let chart = &self.unroller.chart;
        let summarised =
            chart.cutting_in(points).into_iter().filter(|&routine| !followed.contains(chart.event(routine)));
        chart.with_nested(summarised.collect()).into_iter().fold(
            [EventSet::NONE; 2],
            |[progress, restarts], routine| {
                let own = [progress | chart.event(routine).into(), restarts];
                chart
                    .ways_of(routine)
                    .fold(own, |[progress, restarts], way| [progress | way.progress, restarts | way.restarts])
            },
        )
    }

    fn wait_for_event(&mut self, graph: &Graph, cycle: &Part, followed: EventSet) -> Result<Option<Spent>, Blame> {
        let (points, chart) = (graph.points(cycle), &self.unroller.chart);
        let (settings, [progress, _]) = (chart.settings_of(points.clone()), self.meddling(points.clone(), followed));
        let progress = cycle.edges.iter().fold(progress, |all, edge| all | edge.way.progress);
        let asleep = points.clone().filter(|&point| chart.points[point].may_be_asleep).count();
        let first_of = |this: &mut Self, event| {
            this.cadence(&settings, event).map(|cadence| cadence.first).filter(|&first| first < u64::MAX)
        };
        // Any handler ends a sleep.
        if asleep == cycle.vertices.len()
            && cycle
                .edges
                .iter()
                .all(|edge| self.unroller.chart.is_set(graph.point(edge.source), crate::chip::hidden::ASLEEP))
        {
            let wakers: Vec<Event> =
                Event::interrupts().filter(|&event| self.is_bound_to_come(points.clone(), event)).collect();
            let first = wakers.into_iter().filter_map(|event| first_of(self, event)).min();
            return Ok(first.map(|first| Spent::wait(first + self.unroller.wake_up)));
        }
        let stalled = cycle.edges.iter().fold(EventSet::NONE, |all, edge| all | edge.way.stalls) & !progress;
        let polled = stalled.iter().filter(|_| asleep == 0).find_map(|event| Some((event, first_of(self, event)?)));
        let after_poll = polled.map(|(event, first)| {
            let rest = cycle.cut(|edge| edge.way.stalls.contains(event));
            Ok(Spent::wait(first + LONGEST_INSTRUCTION) + self.through(graph, &rest, followed, None)?.0)
        });
        // A handler that is followed and is sure to come leads out of the cycle.
        let mut served = None;
        for event in (followed & !progress).iter().filter(|&event| interrupts::stays_requested(event)) {
            if let Some(first) = first_of(self, event).filter(|_| self.is_bound_to_come(points.clone(), event)) {
                served = served.or(Some(
                    self.latency(event, Since::Enabled).map(|latency| Spent::wait(first.saturating_add(latency))),
                ));
            }
        }
        [after_poll, served].into_iter().flatten().min_by_key(|spent| spent.map_or(u64::MAX, Spent::total)).transpose()
    }
}
