//! The longest time that a stretch can take.
//!
//! Invariant: the instructions and the waits of any run through it take no more than its bound's `own`, and with the
//! handlers that cut in no more than `cycles`.

use super::chart::{PointId, To};
use super::graph::{Edge, Graph, Part};
use super::measures::Bounds;
use super::slice::{Level, Precision};
use super::stamps::Past;
use super::unroll::{Move, Unroller, Vertex};
use super::waits::Wait;
use crate::chip::{Cell, Event, EventSet, Pc};
use crate::problem::Blame;
use indexmap::IndexMap;
use rustc_hash::FxHashMap;
use std::ops::Add;
use std::rc::Rc;

/// A finer level gets this times the vertices of the one before, and at least the second.
const GROWTH: usize = 16;
const SMALL_GRAPH: usize = 50_000;
/// In bytes. A wider count goes on for too long to be unrolled.
const WIDEST_COUNT: usize = 3;

/// What is still wanted after a graph has been judged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wish {
    Nothing,
    Bound,
    FewerWaits,
    FewerInstructions,
}

/// Some runs: from some states up to the first move that ends them.
pub struct Stretch<'s> {
    pub starts: Vec<Vertex>,
    pub is_end: &'s dyn Fn(&Unroller, &Move) -> bool,
    /// If given, only the time until a run leaves such a point counts.
    pub counts: Option<&'s dyn Fn(PointId) -> bool>,
    /// The handlers that have to be followed to see where it ends, and the cells that show that.
    pub followed: EventSet,
    pub observed: &'s [Cell],
    /// It ends wherever too little is known, so a graph that keeps nothing exact would not show how far it can go.
    pub ends_where_vague: bool,
    /// A jump from a handler to the reset vector ends it too.
    pub may_restart: bool,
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
    pub waits: u64,
    pub cycles: u64,
    pub ticks: u64,
    /// Where the time goes on the longest path, in the order of first arrival.
    pub path: Vec<(Pc, u64)>,
    /// An interrupt that had to be counted once for each instruction.
    pub unpaced: Option<Event>,
}

impl Bound {
    /// What covers both.
    pub(super) fn or(self, other: Self) -> Self {
        let (own, ticks) = (self.own.max(other.own), self.ticks.max(other.ticks));
        Self { own, ticks, ..if other.cycles > self.cycles { other } else { self } }
    }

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

    pub fn of(edge: &Edge) -> Self {
        Self { cycles: edge.way.cycles[1], steps: edge.steps, waits: 0 }
    }

    pub fn total(self) -> u64 {
        self.cycles.saturating_add(self.waits)
    }

    /// What covers both. Instructions can stand in for a wait, since handlers only make them longer.
    pub fn or(self, other: Self) -> Self {
        let (cycles, steps) = (self.cycles.max(other.cycles), self.steps.max(other.steps));
        Self { cycles, steps, waits: self.total().max(other.total()) - cycles }
    }
}

impl<'s> Stretch<'s> {
    pub fn new(starts: impl IntoIterator<Item = PointId>, is_end: &'s dyn Fn(&Unroller, &Move) -> bool) -> Self {
        let starts = starts.into_iter().map(Vertex::at).collect();
        Self {
            starts,
            is_end,
            counts: None,
            followed: EventSet::NONE,
            observed: &[],
            ends_where_vague: false,
            may_restart: false,
        }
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
        mut judge: impl FnMut(&mut Self, &Graph, EventSet) -> Wish,
    ) -> Result<(), Blame> {
        let (mut followed, limit) = (stretch.followed, self.most_vertices);
        let unroll_to =
            |this: &mut Self, is_end: &dyn Fn(&Unroller, &Move) -> bool, precision: &Precision, most: usize| {
                let graph = this.unroller.unroll(precision, &stretch.starts, is_end, (most.min(limit), this.deadline));
                this.is_cut_short |= most >= limit && graph.as_ref().is_err_and(|&blame| blame == Blame::Size);
                graph
            };
        let unroll = |this: &mut Self, precision: &Precision, most| unroll_to(this, stretch.is_end, precision, most);
        loop {
            // What a followed handler writes is vague in every state of the proof.
            let is_endless = stretch.ends_where_vague && !followed.is_empty();
            let is_end = |unroller: &Unroller, step: &Move| !is_endless && (stretch.is_end)(unroller, step);
            let coarse = unroll_to(self, &is_end, &Precision { followed, ..Precision::default() }, limit)?;
            let exits = self.unroller.chart.precision(&coarse, Level::Exits, followed, stretch.observed);
            let graph = match unroll(self, &exits, (GROWTH * coarse.vertices.len()).max(SMALL_GRAPH)) {
                Err(Blame::Size) => {
                    // What the proof has told apart may be enough, or else the counts alone.
                    let mut is_enough = |this: &mut Self, graph: &Graph| {
                        matches!(judge(this, graph, followed), Wish::Nothing | Wish::FewerWaits)
                    };
                    if !is_endless && is_enough(self, &coarse) {
                        return Ok(());
                    }
                    let counts = self.unroller.chart.precision(&coarse, Level::Counts, followed, stretch.observed);
                    if counts.executed != exits.executed
                        && unroll(self, &counts, limit).is_ok_and(|graph| is_enough(self, &graph))
                    {
                        return Ok(());
                    }
                    unroll(self, &exits, limit)?
                }
                other => other?,
            };
            let (mut wish, mut size) = (judge(self, &graph, followed), graph.vertices.len());
            drop(graph);
            let mut needed = Vec::new();
            for level in [Level::Forks, Level::Values] {
                if wish == Wish::Nothing || (level == Level::Values && wish == Wish::FewerWaits) {
                    return Ok(());
                }
                let finer = Precision {
                    exact: Some(&exits),
                    ..self.unroller.chart.precision(&coarse, level, followed, stretch.observed)
                };
                needed = finer.needs.values().flat_map(|needs| needs.cells.iter().copied()).collect();
                match unroll(self, &finer, if self.is_thorough { limit } else { (GROWTH * size).max(SMALL_GRAPH) }) {
                    Ok(graph) => (wish, size) = (judge(self, &graph, followed), graph.vertices.len()),
                    Err(Blame::Size) => break,
                    Err(blame) => return Err(blame),
                }
            }
            // A wait may be for a flag or a short count that a handler keeps.
            let chart = &self.unroller.chart;
            let keeps_count = |&routine: &usize| {
                let written =
                    chart.handler(routine).writes.iter().filter(|(cell, _)| cell.is_sram() && needed.contains(cell));
                chart.event(routine).has_period() && (1..=WIDEST_COUNT).contains(&written.count())
            };
            let keepers = chart.cutting_in(coarse.points(&coarse.whole())).into_iter().filter(keeps_count);
            let more = keepers.fold(followed, |all, routine| all | chart.event(routine).into());
            if wish != Wish::Bound || std::mem::replace(&mut followed, more) == more {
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
            match &best {
                Some(Ok(bound)) if bound.ticks <= enough => Wish::Nothing,
                Some(Ok(bound)) if bound.waits > bound.own / 2 => Wish::FewerWaits,
                Some(Ok(_)) => Wish::FewerInstructions,
                _ => Wish::Bound,
            }
        });
        match (best, outcome) {
            (Some(Ok(bound)), _) => Ok(bound),
            (_, Err(blame @ (Blame::OutOfTime | Blame::Size))) => Err(blame),
            (Some(Err(blame)), _) | (_, Err(blame)) => Err(blame),
            (None, Ok(())) => Err(Blame::Size),
        }
    }

    fn bound(&mut self, stretch: &Stretch, graph: &Graph, followed: EventSet) -> Result<Bound, Blame> {
        let part = match stretch.counts {
            Some(counts) => graph.whole().leading_to(|vertex| counts(graph.point(vertex))),
            None => graph.whole(),
        };
        let (spent, path) = self.through(graph, &part, followed, Some(graph.starts))?;
        if let Some(edge) = graph
            .edges
            .iter()
            .find(|edge| edge.way.to == To::Lost || (edge.way.to == To::Restart && !stretch.may_restart))
        {
            return Err(Blame::Fault(self.unroller.chart.points[graph.point(edge.source)].pc));
        }
        let (cycles, unpaced) = self.with_handlers(spent, graph.points(&part), followed)?;
        let slowdown = self.slowdowns(graph.points(&part))[1];
        Ok(Bound {
            own: spent.total(),
            waits: spent.waits,
            cycles,
            ticks: cycles.saturating_mul(1 << slowdown),
            path,
            unpaced,
        })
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
                let (before, alone) = (arrival.spent.total(), arrival.spent + wait.spent);
                let linked = starts.filter(|_| wait.stamp.is_some()).and_then(|starts| {
                    let (spent, arrivals) =
                        (|vertex| arrivals[index(vertex)].spent, sources.get_or_insert_with(|| part.arrivals()));
                    self.after_link(graph, &cycle, &wait, &Past { arrivals, waits: &waits, spent: &spent, starts })
                });
                arrival.spent = linked.filter(|linked| linked.total() < alone.total()).unwrap_or(alone);
                waited = arrival.spent.total().saturating_sub(before);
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
                    let (cycles, spent) = (edge.way.cycles[1], arrival.spent + Spent::of(edge));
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
