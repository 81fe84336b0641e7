//! Runs a part of a graph on Boolean terms, and finds the range of a number that comes of it.
//!
//! Invariant: the shadow that comes out covers every run along the part's edges. A cycle is passed in one go, and leaves
//! anything in the cells that it writes.

use super::graph::{Edge, Graph, Part};
use super::measures::Bounds;
use crate::chip::Cell;
use crate::chip::registers::SREG;
use crate::code::Countdown;
use crate::domain::{Term, Terms};
use crate::temporal::{Place, Shadow};
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;

/// A range is narrowed until it is within one part in so many.
const ACCURACY: u64 = 512;

/// The numbers from `-below` to `above`, which wrap as their word does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Window {
    pub below: u64,
    pub above: u64,
}

pub fn word(shadow: &mut Shadow, cells: &[Cell]) -> Vec<Terms> {
    cells.iter().map(|&cell| shadow.read(Place::Cell(cell))).collect()
}

pub fn at_first(cells: &[Cell]) -> Vec<Terms> {
    cells.iter().map(|&cell| Place::Cell(cell).at_first()).collect()
}

pub fn difference(a: &[Terms], b: &[Terms]) -> Vec<Terms> {
    Terms::sum(a, b.iter().map(|&byte| !byte), Term::TRUE).0
}

pub fn constant(value: u64, bytes: usize) -> Vec<Terms> {
    value.to_le_bytes().into_iter().take(bytes).map(Terms::from).collect()
}

/// A number times a power of two.
pub fn shifted(number: &[Terms], places: u32) -> Vec<Terms> {
    let bit =
        |index: usize| index.checked_sub(places as usize).map_or(Term::FALSE, |from| number[from / 8].0[from % 8]);
    (0..number.len()).map(|byte| Terms(std::array::from_fn(|index| bit(8 * byte + index)))).collect()
}

impl Window {
    pub fn width(self) -> u64 {
        self.below + self.above
    }
}

impl Bounds<'_> {
    /// Whether a number is sure to lie from `least` to `most`, round the wrap if need be.
    pub(super) fn lies_in(&self, guard: Term, number: &[Terms], least: i64, most: i64) -> bool {
        let moved = difference(number, &constant(least as u64, number.len()));
        self.is_impossible(guard & Terms::is_less(&constant((most - least) as u64, number.len()), &moved))
    }

    pub(super) fn is_impossible(&self, term: Term) -> bool {
        !self.is_spent() && term.is_impossible(self.deadline)
    }

    /// The most that a number has been shown to be at least.
    pub(super) fn floor(&self, guard: Term, number: &[Terms]) -> u64 {
        let holds = |least| self.is_impossible(guard & Terms::is_less(number, &constant(least, number.len())));
        let bits = (0..8 * number.len()).take_while(|bit| holds(1 << bit)).count();
        let Some(top) = bits.checked_sub(1) else { return 0 };
        (0..top).rev().fold(1 << top, |least, bit| if holds(least | 1 << bit) { least | 1 << bit } else { least })
    }

    /// The least that a byte has been shown to be at most.
    pub(super) fn ceiling(&self, guard: Term, byte: Terms) -> u64 {
        u64::from(u8::MAX) - self.floor(guard, &[!byte])
    }

    /// A window that holds a number, and leaves out more than so many of the values of its bytes.
    pub(super) fn window(&self, guard: Term, number: &[Terms], outside: u64) -> Option<Window> {
        let holds = |Window { below, above }| self.lies_in(guard, number, -(below as i64), above as i64);
        let values: u64 = 1 << (8 * number.len());
        let widest = values.checked_sub(outside.saturating_add(2))?;
        let around_zero = (values / 4).min(widest / 2);
        let widest = [Window { below: around_zero, above: around_zero }, Window { below: 0, above: widest }];
        let mut window = widest.into_iter().find(|&window| holds(window))?;
        let least = |most: u64, holds: &dyn Fn(u64) -> bool| {
            let mut good = (0..)
                .map(|power| (1 << power) - 1)
                .find(|&limit| limit >= most || holds(limit))
                .unwrap_or(most)
                .min(most);
            let mut bad = good / 2;
            while good - bad > 1 + good / ACCURACY {
                let middle = good.midpoint(bad);
                if holds(middle) { good = middle } else { bad = middle }
            }
            good
        };
        window.above = least(window.above, &|above| holds(Window { above, ..window }));
        window.below = least(window.below, &|below| holds(Window { below, ..window }));
        Some(window)
    }

    /// What comes of a vertex's instruction along each of its edges, with what handlers can do afterwards left to the next.
    pub(super) fn shadows_after(
        &mut self,
        graph: &Graph,
        edges: &[Edge],
        shadow: Shadow,
        kept: Option<&BTreeSet<Cell>>,
    ) -> Vec<(Edge, Shadow)> {
        let Some(vertex) = edges.first().map(|edge| graph.vertices[edge.source]) else { return Vec::new() };
        let known = self.unroller.known(vertex).iter().filter(|(cell, _)| kept.is_none_or(|kept| kept.contains(cell)));
        let mut arrivals: Vec<Option<Shadow>> = vec![None; edges.len()];
        self.unroller.execute(
            vertex.point,
            &known.copied().collect::<Vec<_>>(),
            (0, &[]),
            Some(shadow),
            |unroller, end| {
                for (index, edge) in edges.iter().enumerate() {
                    let is_first =
                        edges[..index].iter().all(|other| (other.target, other.way.to) != (edge.target, edge.way.to));
                    if let Some(shadow) = unroller
                        .chart
                        .twin
                        .shadow
                        .clone()
                        .filter(|_| is_first && unroller.may_have_gone(vertex.point, end, edge.way.to))
                    {
                        arrivals[index] = arrivals[index].take().into_iter().chain([shadow]).reduce(Shadow::or);
                    }
                }
            },
        );
        edges.iter().copied().zip(arrivals).filter_map(|(edge, shadow)| Some((edge, shadow?))).collect()
    }

    /// Lets the handlers that can cut in at a vertex leave anything in what they write.
    pub(super) fn interrupt(&self, graph: &Graph, vertex: usize, shadow: &mut Shadow) {
        let chart = &self.unroller.chart;
        let point = &chart.points[graph.point(vertex)];
        for handler in point.handlers.iter().map(|&routine| chart.handler(routine)) {
            let lent = ((point.sp + 1).saturating_sub(handler.depth)..=point.sp).map(Cell);
            handler
                .writes
                .iter()
                .map(|&(cell, _)| cell)
                .chain(lent)
                .for_each(|cell| shadow.write(Place::Cell(cell), None));
        }
    }

    /// The state on all edges that end, for the runs that arrive at some vertices. Of what vertices know, only the
    /// cells that are `kept` count, if those are given.
    pub(super) fn flow(
        &mut self,
        graph: &Graph,
        part: &Part,
        starts: Vec<(Option<usize>, Shadow)>,
        kept: Option<&BTreeSet<Cell>>,
    ) -> Option<Shadow> {
        let mut waiting: FxHashMap<Option<usize>, Vec<Shadow>> = FxHashMap::default();
        let home = |target: Option<usize>| target.filter(|_| part.contains(target));
        starts.into_iter().for_each(|(vertex, shadow)| waiting.entry(home(vertex)).or_default().push(shadow));
        for component in part.components() {
            let arrived = component.iter().filter_map(|&vertex| waiting.remove(&Some(vertex))).flatten();
            let Some(mut shadow) = arrived.reduce(Shadow::or) else { continue };
            component.iter().for_each(|&vertex| self.interrupt(graph, vertex, &mut shadow));
            let (edges, chart) = (component.iter().flat_map(|&vertex| part.from(vertex)), &self.unroller.chart);
            let points = || component.iter().map(|&vertex| &chart.points[graph.point(vertex)]);
            let is_plain = edges.clone().all(|edge| edge.steps == 1) && points().all(|point| !point.may_be_asleep);
            let onward = if is_plain && part.cycle(&component).is_none() {
                self.shadows_after(graph, part.from(component[0]), shadow, kept)
            } else {
                let counters = points()
                    .filter_map(|point| Countdown::at(chart.program, point.pc))
                    .flat_map(|countdown| countdown.counter);
                let leapt =
                    edges.clone().any(|edge| edge.steps > 1).then(|| chart.cutting_in(graph.skipped.iter().copied()));
                let by_handlers = leapt
                    .into_iter()
                    .flatten()
                    .flat_map(|routine| &chart.handler(routine).writes)
                    .map(|&(cell, _)| cell);
                let written =
                    points().flat_map(|point| &point.writes).copied().chain(counters).chain(by_handlers).chain([SREG]);
                written.for_each(|cell| shadow.write(Place::Cell(cell), None));
                let exits =
                    edges.filter(|edge| edge.target.is_none_or(|target| component.binary_search(&target).is_err()));
                exits.map(|&edge| (edge, shadow.clone())).collect()
            };
            onward.into_iter().for_each(|(edge, shadow)| waiting.entry(home(edge.target)).or_default().push(shadow));
        }
        waiting.remove(&None)?.into_iter().reduce(Shadow::or)
    }
}
