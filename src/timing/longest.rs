//! The longest time that a stretch can take.
//!
//! Invariant: the instructions and the waits of any run through it take no more than its bound's `own`, and with the
//! handlers that cut in no more than `cycles`.

use super::chart::{PointId, To};
use super::graph::{Graph, Part};
use super::measures::Bounds;
use super::slice::{Level, Precision};
use super::unroll::{Move, Unroller, Vertex};
use super::waits::Wait;
use crate::chip::{Cell, Event, EventSet, Pc};
use crate::problem::Blame;
use indexmap::IndexMap;
use rustc_hash::FxHashMap;
use std::ops::Add;
use std::rc::Rc;

/// Telling every value apart gets no more vertices than this times those of the level before, or than the second.
const GROWTH: usize = 64;
const SMALL_GRAPH: usize = 100_000;

/// Some runs: from some states up to the first move that ends them.
pub struct Stretch<'s> {
    pub starts: Vec<Vertex>,
    pub is_end: &'s dyn Fn(&Unroller, &Move) -> bool,
    /// If given, only the time until a run leaves such a point counts.
    pub counts: Option<&'s dyn Fn(PointId) -> bool>,
    /// The handlers that have to be followed to see where it ends, and the cells that show that.
    pub followed: EventSet,
    pub observed: &'s [Cell],
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Spent {
    /// Those of instructions, which handlers put off, and how many instructions.
    pub cycles: u64,
    pub steps: u64,
    /// The cycles of waits, which pass whatever the core does.
    pub waits: u64,
}

#[derive(Clone, Default)]
pub struct Bound {
    pub own: u64,
    pub cycles: u64,
    pub ticks: u64,
    /// Where the time goes on the longest path, in the order of first arrival.
    pub path: Vec<(Pc, u64)>,
    /// An interrupt that had to be counted once for each instruction.
    pub unpaced: Option<Event>,
}

impl Bound {
    /// The same with some cycles before it.
    pub(super) fn after(self, cycles: u64) -> Self {
        let ticks = self.ticks.saturating_add(cycles * (self.ticks / self.cycles.max(1)).max(1));
        Self { own: self.own.saturating_add(cycles), cycles: self.cycles.saturating_add(cycles), ticks, ..self }
    }
}

impl Add for Spent {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            cycles: self.cycles.saturating_add(other.cycles),
            steps: self.steps.saturating_add(other.steps),
            waits: self.waits.saturating_add(other.waits),
        }
    }
}

impl Spent {
    pub fn wait(cycles: u64) -> Self {
        Self { cycles: 0, steps: 1, waits: cycles }
    }

    pub fn total(self) -> u64 {
        self.cycles.saturating_add(self.waits)
    }

    /// What covers both. Instructions can stand in for a wait, since handlers only make them longer.
    fn or(self, other: Self) -> Self {
        let (cycles, steps) = (self.cycles.max(other.cycles), self.steps.max(other.steps));
        Self { cycles, steps, waits: self.total().max(other.total()) - cycles }
    }
}

impl<'s> Stretch<'s> {
    pub fn new(starts: impl IntoIterator<Item = PointId>, is_end: &'s dyn Fn(&Unroller, &Move) -> bool) -> Self {
        let starts = starts.into_iter().map(Vertex::at).collect();
        Self { starts, is_end, counts: None, followed: EventSet::NONE, observed: &[] }
    }
}

/// The longest way to somewhere: what it takes, and its last piece with the vertex before that.
#[derive(Clone, Copy, Default)]
struct Arrival {
    spent: Spent,
    last: Option<(usize, u64)>,
}

impl Arrival {
    fn or(self, other: Self) -> Self {
        Self {
            spent: self.spent.or(other.spent),
            last: if other.spent.total() > self.spent.total() { other.last } else { self.last },
        }
    }
}

impl Bounds<'_> {
    /// Unrolls a stretch ever more finely, until `judge` is content with a graph or none is left to try.
    pub(super) fn refine(
        &mut self,
        stretch: &Stretch,
        mut judge: impl FnMut(&mut Self, &Graph, EventSet) -> bool,
    ) -> Result<(), Blame> {
        let mut followed = stretch.followed;
        loop {
            let limits = (self.most_vertices, self.deadline);
            let coarse = self.unroller.unroll(
                &Precision { followed, ..Precision::default() },
                &stretch.starts,
                stretch.is_end,
                limits,
            )?;
            let (mut size, mut needed) = (coarse.vertices.len(), Vec::new());
            for level in [Level::Exits, Level::Forks, Level::Values] {
                let precision = self.unroller.chart.precision(&coarse, level, followed, stretch.observed);
                let most = if level == Level::Values && !self.is_thorough {
                    (GROWTH * size).max(SMALL_GRAPH)
                } else {
                    usize::MAX
                };
                match self.unroller.unroll(
                    &precision,
                    &stretch.starts,
                    stretch.is_end,
                    (most.min(self.most_vertices), self.deadline),
                ) {
                    Ok(graph) if judge(self, &graph, followed) => return Ok(()),
                    Ok(graph) => size = graph.vertices.len(),
                    Err(Blame::Size) if level > Level::Exits => {
                        self.is_cut_short |= most >= self.most_vertices;
                        break;
                    }
                    // What the proof has told apart may be enough.
                    Err(Blame::Size) if judge(self, &coarse, followed) => return Ok(()),
                    Err(blame) => return Err(blame),
                }
                needed = precision.needs.into_values().flat_map(|needs| needs.cells).collect();
            }
            // A wait may be for a flag that a handler sets.
            let chart = &self.unroller.chart;
            let writes_needed = |&routine: &usize| {
                chart.handler(routine).writes.iter().any(|(cell, _)| cell.is_sram() && needed.contains(cell))
            };
            let writers = chart
                .cutting_in(coarse.points(&coarse.whole()))
                .into_iter()
                .filter(writes_needed)
                .map(|routine| chart.event(routine));
            let more = writers.filter(|event| event.has_period()).fold(followed, |all, event| all | event.into());
            if std::mem::replace(&mut followed, more) == more {
                return Ok(());
            }
        }
    }

    /// The least bound that is found. The search ends with one of no more ticks than `enough`.
    pub(super) fn longest(&mut self, stretch: &Stretch, enough: u64) -> Result<Bound, Blame> {
        let mut best: Option<Result<Bound, Blame>> = None;
        let outcome = self.refine(stretch, |this, graph, followed| {
            best = match (best.take(), this.bound(stretch, graph, followed)) {
                (Some(Ok(old)), new) => Some(Ok(new.ok().filter(|new| new.cycles < old.cycles).unwrap_or(old))),
                (Some(Err(old)), Err(_)) if followed != stretch.followed => Some(Err(old)),
                (_, new) => Some(new),
            };
            best.as_ref().is_some_and(|best| best.as_ref().is_ok_and(|bound| bound.ticks <= enough))
        });
        self.is_cut_short |= outcome == Err(Blame::Size);
        match (best, outcome) {
            (Some(Ok(bound)), _) => Ok(bound),
            (_, Err(Blame::OutOfTime)) => Err(Blame::OutOfTime),
            (Some(Err(blame)), _) | (_, Err(blame)) => Err(blame),
            (None, Ok(())) => Err(Blame::Size),
        }
    }

    fn bound(&mut self, stretch: &Stretch, graph: &Graph, followed: EventSet) -> Result<Bound, Blame> {
        let part = match stretch.counts {
            Some(counts) => graph.whole().leading_to(|vertex| counts(graph.point(vertex))),
            None => graph.whole(),
        };
        let lost = graph.edges.iter().find(|edge| edge.way.to == To::Lost);
        if let Some(edge) = lost {
            return Err(Blame::Fault(self.unroller.chart.points[graph.point(edge.source)].pc));
        }
        let (spent, path) = self.through(graph, &part, followed, Some(graph.starts))?;
        let (cycles, unpaced) = self.with_handlers(spent, graph.points(&part), followed)?;
        let slowdown = self.slowdowns(graph.points(&part))[1];
        Ok(Bound { own: spent.total(), cycles, ticks: cycles.saturating_mul(1 << slowdown), path, unpaced })
    }

    /// The most that a run spends in a part of a graph with its last edge, and where. With `starts`, only the vertices
    /// below that are where runs come in.
    pub(super) fn through(
        &mut self,
        graph: &Graph,
        part: &Part,
        followed: EventSet,
        starts: Option<usize>,
    ) -> Result<(Spent, Vec<(Pc, u64)>), Blame> {
        let (mut arrivals, mut end) = (vec![Arrival::default(); part.vertices.len()], Arrival::default());
        let (mut waits, mut sources) = (FxHashMap::<usize, Rc<Wait>>::default(), None);
        let index = |vertex| part.position(vertex).expect("components are made of the part's vertices");
        for (number, component) in part.components().into_iter().enumerate() {
            self.deadline.poll(number)?;
            let mut arrival =
                component.iter().map(|&vertex| arrivals[index(vertex)]).fold(Arrival::default(), Arrival::or);
            let mut waited = 0;
            if let Some(cycle) = part.cycle(&component) {
                let wait = self.wait(graph, &cycle, followed)?;
                let link = starts.filter(|_| wait.stamp.is_some()).and_then(|starts| {
                    self.linked(graph, &cycle, &wait, (sources.get_or_insert_with(|| part.arrivals()), starts), &waits)
                });
                (arrival.spent, waited) =
                    (arrival.spent + link.unwrap_or(wait.spent), link.unwrap_or(wait.spent).total());
                waits.extend(component.iter().map(|&vertex| (vertex, wait.clone())));
            }
            for &vertex in &component {
                arrivals[index(vertex)] = arrival;
                end = end.or(Arrival { last: Some((vertex, waited)), ..arrival });
                for edge in part
                    .from(vertex)
                    .iter()
                    .filter(|edge| edge.target.is_none_or(|target| component.binary_search(&target).is_err()))
                {
                    let [_, cycles] = edge.way.cycles;
                    let spent = arrival.spent + Spent { cycles, steps: edge.steps, waits: 0 };
                    let next = edge
                        .target
                        .and_then(|target| part.position(target))
                        .map_or(&mut end, |next| &mut arrivals[next]);
                    *next = next.or(Arrival { spent, last: Some((vertex, cycles + waited)) });
                }
            }
        }
        let mut pieces: Vec<(usize, u64)> =
            std::iter::successors(end.last, |&(vertex, _)| arrivals[index(vertex)].last).collect();
        let mut path: IndexMap<Pc, u64> = IndexMap::new();
        while let Some((vertex, cycles)) = pieces.pop() {
            *path.entry(self.unroller.chart.points[graph.point(vertex)].pc).or_default() += cycles;
        }
        Ok((end.spent, path.into_iter().collect()))
    }
}
