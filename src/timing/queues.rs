//! Waits for room in a ring that a handler drains, as in `Serial.print`.
//!
//! Such a cycle goes round for one value of the tail only, and not when the ring is empty. While the ring is not empty
//! its interrupt is on, so the handler comes and moves the tail, and the wait lasts for one request.
//!
//! Invariant: it goes by a cycle's points alone, so a bound serves however they have been unrolled.

use super::chart::{MAIN, PointId, RoutineId};
use super::graph::{Edge, Graph, Part};
use super::longest::Spent;
use super::measures::{Bounds, SOLVER_NANOS};
use super::rates::{Since, most_in};
use crate::chip::{Cell, Event, EventSet, Machine, interrupts};
use crate::domain::{Term, Terms, Ternary, Value};
use crate::proof::Rerun;
use crate::temporal::{self, Allowance, Place, Queue, Shadow, fresh};
use std::collections::BTreeSet;

/// A wait has no more points, and what it compares the tail with is worked out within so many steps before it.
const LARGEST_CYCLE: usize = 200;
const STEM_LENGTH: usize = 24;

/// A cycle, cut at the vertices that read a tail.
struct Rounds<'r> {
    graph: &'r Graph,
    part: Part,
    heads: Vec<usize>,
    tail: Cell,
}

fn are_equal(a: Terms, b: Terms) -> Term {
    (a ^ b).fits(0.into())
}

impl Bounds<'_> {
    pub(super) fn wait_for_queue(&mut self, graph: &Graph, cycle: &Part, followed: EventSet) -> Option<Spent> {
        let points = BTreeSet::from_iter(graph.points(cycle));
        let is_plain =
            |&point: &PointId| self.unroller.is_main(point) && !self.unroller.chart.points[point].may_be_asleep;
        if points.len() > LARGEST_CYCLE || !points.iter().all(is_plain) || !followed.is_empty() {
            return None;
        }
        if let Some(&known) = self.memory.queue_waits.get(&points) {
            return known;
        }
        let graph = self.unroll_within(&Vec::from_iter(points.iter().copied()), &|point| points.contains(&point))?;
        let (cycle, chart) = (graph.whole().among(graph.whole().vertices), &self.unroller.chart);
        let handlers = chart.cutting_in(points.iter().copied());
        let events = BTreeSet::from_iter(handlers.iter().map(|&routine| chart.event(routine)));
        // The watchdog's interrupt is turned off by hardware too.
        let spent = events.into_iter().filter(|&event| event != Event::WDT).find_map(|event| {
            let own =
                Vec::from_iter(handlers.iter().copied().filter(|&routine| self.unroller.chart.event(routine) == event));
            let mut queues = self.queues_of(&graph, &cycle, &own).into_iter();
            queues.find_map(|(queue, length)| self.wait_for_room(&graph, &cycle, queue, length))
        });
        *self.memory.queue_waits.entry(points).or_insert(spent)
    }

    /// The rings whose tail a cycle reads and that only the summaries of one handler touch. Unless one is empty, each of
    /// its runs takes the tail one further, which gets back to where it was after no fewer runs than the number.
    fn queues_of(&mut self, graph: &Graph, cycle: &Part, own: &[RoutineId]) -> Vec<(Queue, u64)> {
        let (chart, event) = (&self.unroller.chart, self.unroller.chart.event(own[0]));
        let (changed, handler, enable) =
            (self.changed_in(graph, cycle, Some(event)), chart.handler(own[0]), event.vector().enable);
        let is_written =
            |cell: &Cell| own.iter().flat_map(|&own| &chart.handler(own).writes).any(|(written, _)| written == cell);
        let variables =
            handler.reads.iter().map(|&(cell, _)| cell).filter(|cell| cell.is_sram() && !changed.contains(cell));
        let (mut tails, heads): (Vec<Cell>, Vec<Cell>) = variables.partition(is_written);
        tails.retain(|tail| graph.points(cycle).any(|point| chart.points[point].reads.contains(tail)));
        let may_drain = !tails.is_empty() && is_written(&enable.cell) && !changed.contains(&enable.cell);
        let Some(mut end) = may_drain.then(|| self.effect_of(own)).flatten() else { return Vec::new() };
        let queues =
            tails.iter().flat_map(|&tail| heads.iter().map(move |&head| Queue { event, tail, head: Some(head) }));
        let with_length = |queue: Queue| {
            let (was_on, tail, head) = queue.terms(|cell| Place::Cell(cell).at_first());
            let (stays_on, moved, _) = queue.terms(|cell| end.read(Place::Cell(cell)));
            let (guard, rests) = (end.guard & was_on, are_equal(tail, head) & are_equal(moved, tail));
            self.is_impossible(guard & !stays_on & !are_equal(moved, head)).then_some(())?;
            let steps_on = |&mask: &u8| {
                self.is_impossible(
                    guard & !rests & !(moved ^ tail.add(1.into(), 0.into()).0).fits(Ternary::new(0, !mask)),
                )
            };
            Some((queue, u64::from((0..8).map(|bits| u8::MAX >> bits).find(steps_on)?) + 1))
        };
        queues.filter_map(with_length).collect()
    }

    fn wait_for_room(&mut self, graph: &Graph, cycle: &Part, queue: Queue, length: u64) -> Option<Spent> {
        let (chart, event) = (&self.unroller.chart, queue.event);
        let reads_tail = |&vertex: &usize| chart.points[graph.point(vertex)].reads.contains(&queue.tail);
        let place = chart.points[graph.point(cycle.vertices.iter().copied().find(reads_tail)?)].pc;
        let heads = Vec::from_iter(
            cycle.vertices.iter().copied().filter(|&vertex| chart.points[graph.point(vertex)].pc == place),
        );
        let part = cycle.cut(|edge| edge.target.is_some_and(|target| heads.contains(&target)));
        let rounds = Rounds { graph, part, heads, tail: queue.tail };
        // With no loop within a round, there is no bound to ask this for again.
        rounds.part.components().iter().all(|component| rounds.part.cycle(component).is_none()).then_some(())?;
        let (round, _) = self.through(graph, &rounds.part, EventSet::NONE, None).ok()?;
        let (time, _) = self.with_handlers(round, graph.points(cycle), EventSet::NONE).ok()?;
        let runs = self.rate(event, Since::Enabled).map_or(u64::MAX, |rate| most_in(time, rate)).min(round.steps + 1);
        let request = self.time_to_serve(graph, cycle, event).filter(|_| runs < length)?;
        let ends =
            self.stays_for_one_tail(&rounds) && self.ends_when_empty(&rounds, queue) && self.has_lemma(graph, queue);
        ends.then(|| Spent::wait(request) + round + round + round)
    }

    /// The most cycles until a handler is entered while a run stays in a cycle, provided that it is enabled.
    fn time_to_serve(&mut self, graph: &Graph, cycle: &Part, event: Event) -> Option<u64> {
        let [_, restarts] = self.meddling(graph.points(cycle), event.into());
        let restarts = cycle.edges.iter().fold(restarts, |all, edge| all | edge.way.restarts);
        let (settings, chart) = (self.unroller.chart.settings_of(graph.points(cycle)), &mut self.unroller.chart);
        let comes = |m: &mut Rerun| !m.test(event.vector().enable) || interrupts::is_bound_to_come(m, event);
        let is_sure = interrupts::stays_requested(event)
            && !restarts.contains(event)
            && settings.iter().all(|&setting| chart.ask(setting, comes) == Some(vec![true]));
        let first = self.cadence(&settings, event).filter(|_| is_sure)?.first;
        first.checked_add(self.latency(event, Since::Enabled).ok()?)
    }

    /// The state after a whole round in which the tail is found to have a value.
    fn round_with(&mut self, rounds: &Rounds, mut start: Shadow, tail: Terms) -> Option<Shadow> {
        rounds.heads.iter().for_each(|&head| self.interrupt(rounds.graph, head, &mut start));
        start.write(Place::Cell(rounds.tail), Some(tail));
        let mut starts = Vec::new();
        for &head in &rounds.heads {
            let after = self.shadows_after(rounds.graph, rounds.part.from(head), start.clone(), None);
            starts.extend(after.into_iter().map(|(edge, shadow)| (edge.target, shadow)));
        }
        self.flow(rounds.graph, &rounds.part, starts, None)
    }

    fn stays_for_one_tail(&mut self, rounds: &Rounds) -> bool {
        let (start, [first, second]) = (Shadow::begin(), [(); 2].map(|()| fresh(Ternary::UNKNOWN)));
        let end = self.round_with(rounds, start, first).and_then(|once| self.round_with(rounds, once, second));
        end.is_none_or(|end| self.is_impossible(end.guard & !are_equal(first, second)))
    }

    fn ends_when_empty(&mut self, rounds: &Rounds, queue: Queue) -> bool {
        let Some(mut start) = self.state_on_entry(rounds.graph) else { return false };
        let changed = self.changed_in(rounds.graph, &rounds.part, None);
        changed.into_iter().for_each(|cell| start.write(Place::Cell(cell), None));
        let (.., head) = queue.terms(|cell| start.read(Place::Cell(cell)));
        self.round_with(rounds, start, head).is_none_or(|end| self.is_impossible(end.guard))
    }

    /// What the last steps before the points of a graph have worked out.
    fn state_on_entry(&mut self, cycle: &Graph) -> Option<Shadow> {
        let (chart, inside) =
            (&self.unroller.chart, BTreeSet::from_iter(cycle.vertices.iter().map(|vertex| vertex.point)));
        let (mut stem, mut layer) = (BTreeSet::new(), inside.clone());
        for _ in 0..STEM_LENGTH {
            let before = layer.iter().flat_map(|&point| chart.sources_of(point));
            layer = before
                .filter(|source| !inside.contains(source) && stem.len() < LARGEST_CYCLE && stem.insert(*source))
                .collect();
        }
        let is_open = |point: &PointId, own: &BTreeSet<PointId>| {
            chart.routines[MAIN].entries.contains(point)
                || chart.sources_of(*point).any(|source| !stem.contains(&source) && !own.contains(&source))
        };
        (!inside.iter().any(|point| is_open(point, &inside))).then_some(())?;
        let entries = Vec::from_iter(stem.iter().copied().filter(|point| is_open(point, &stem)));
        let graph = self.unroll_within(&entries, &|point| stem.contains(&point))?;
        let enters = |edge: &Edge| edge.way.target().is_some_and(|target| inside.contains(&target));
        let (part, start) = (graph.whole().ending_with(|edge| edge.target.is_some(), enters), Shadow::begin());
        let starts = (0..graph.starts).map(Some).filter(|&entry| part.contains(entry));
        self.flow(&graph, &part, starts.map(|entry| (entry, start.clone())).collect(), None)
    }

    /// Whether a ring is empty while its interrupt is off, wherever a node starts among the points of a graph.
    fn has_lemma(&mut self, graph: &Graph, queue: Queue) -> bool {
        let (chart, deadline) = (&mut self.unroller.chart, self.deadline);
        let holds = self.memory.lemmas.entry(queue).or_insert_with(|| {
            let sets = Rerun::new(chart.program, chart.proof, chart.twin.sets.sets, chart.twin.sets.arithmetic);
            let allowance = Allowance { nanos: SOLVER_NANOS, bytes: usize::MAX };
            temporal::nodes_with_lemma(sets, chart.proof, queue, allowance, deadline).ok()
        });
        let mut nodes = graph.vertices.iter().filter_map(|vertex| chart.nodes.binary_search(&vertex.point).ok());
        holds.as_ref().is_some_and(|holds| nodes.all(|node| holds[node]))
    }
}
