//! The longest that a wait on a clock can take.
//!
//! Such a cycle goes round only while the clock, less a stamp that it leaves alone, lies in a window. The clock moves on
//! by less than what lies outside that window in each round, so the wait ends once it has crossed it. Where each wait
//! moves the stamp on for the next, as in `delay`, the window counts once and only those moves add up.
//!
//! Invariant: a window counts only once the solver has confirmed it for every round.

use super::clocks::{Clock, words};
use super::graph::{Edge, Graph, Part};
use super::longest::Spent;
use super::measures::Bounds;
use super::symbolic::{Window, at_first, difference, shifted, word};
use super::waits::Wait;
use crate::chip::{Cell, EventSet, Pc};
use crate::domain::{Term, Terms};
use crate::problem::Blame;
use crate::temporal::{Place, Shadow};
use indexmap::{IndexMap, IndexSet};
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;
use std::rc::Rc;

/// A clock that a counter makes finer is scaled by at most two to this power.
const FINEST: u32 = 16;
/// So many reads of a clock are tried in a cycle of no more vertices than the second.
const MOST_READS: usize = 6;
const LARGEST_CYCLE: usize = 20_000;
/// So many vertices may lie between two waits that share a stamp.
const LONGEST_LINK: usize = 256;
/// A quarter of what a stamp of four bytes can hold.
const FARTHEST: u64 = 1 << 30;

#[derive(Clone, PartialEq, Eq)]
pub struct Stamp {
    pub clock: Clock,
    pub cells: Vec<Cell>,
    /// The clock is multiplied by two to this power.
    pub scale: u32,
    window: Window,
    /// From one read of the clock to the next.
    round: Spent,
}

/// What is known of the vertices before a wait.
pub struct Past<'p> {
    pub arrivals: &'p FxHashMap<usize, Vec<Edge>>,
    pub waits: &'p FxHashMap<usize, Rc<Wait>>,
    /// The most that has been spent on leaving a vertex.
    pub spent: &'p dyn Fn(usize) -> Spent,
    pub starts: usize,
}

impl Stamp {
    fn is_like(&self, other: &Self) -> bool {
        (&self.clock, &self.cells, self.scale, self.window) == (&other.clock, &other.cells, other.scale, other.window)
    }
}

impl Bounds<'_> {
    pub(super) fn wait_for_clock(
        &mut self,
        graph: &Graph,
        cycle: &Part,
        followed: EventSet,
        is_bare: bool,
    ) -> Result<Option<Wait>, Blame> {
        if cycle.vertices.len() > LARGEST_CYCLE || !followed.is_empty() {
            return Ok(None);
        }
        let chart = &self.unroller.chart;
        let mut places: IndexMap<(Pc, u16), Vec<usize>> = IndexMap::new();
        for &vertex in &cycle.vertices {
            let point = &chart.points[graph.point(vertex)];
            places.entry((point.pc, point.sp)).or_default().push(vertex);
        }
        let reads: BTreeSet<Cell> = graph.points(cycle).flat_map(|point| chart.operands(point).0.cells).collect();
        let (ticking, mut tries) = (self.ticking(graph, cycle, &reads)?, Vec::new());
        let mut has_counter = false;
        for heads in places.values() {
            let point = graph.point(heads[0]);
            let is_read = |clock: &&Clock| {
                self.unroller.chart.points[point]
                    .reads
                    .iter()
                    .any(|&cell| cell == clock.cells[0] || Some(&cell) == clock.cells.last())
            };
            tries.extend(ticking.iter().filter(is_read).map(|clock| (heads, clock.clone())));
            let counter = self.counter_at(graph, cycle, point);
            has_counter |= counter.is_some();
            tries.extend(counter.map(|clock| (heads, clock)));
        }
        tries.sort_by_key(|(heads, clock)| {
            (
                clock.is_counter,
                std::cmp::Reverse(clock.cells.len()),
                self.unroller.chart.points[graph.point(heads[0])].pc,
            )
        });
        let (changed, mut blame) = (self.changed_in(graph, cycle, None), None);
        let frozen: BTreeSet<Cell> =
            reads.into_iter().filter(|cell| !cell.is_peripheral() && !changed.contains(cell)).collect();
        for (heads, clock) in tries.into_iter().take(MOST_READS) {
            let rounds = cycle.cut(|edge| edge.target.is_some_and(|target| heads.contains(&target)));
            let finest = if has_counter && !clock.is_counter { FINEST } else { 0 };
            let round = match self.through(graph, &rounds, followed, None) {
                Ok((round, _)) => round,
                Err(inner) => {
                    blame = blame.or(Some(inner));
                    continue;
                }
            };
            let moved = clock.most_moved_in(self.with_handlers(round, graph.points(cycle), followed)?.0);
            let (guard, now) = self.round_guard(graph, &rounds, heads, &clock, is_bare);
            if let Some((cells, scale, window)) = self.find_window(guard, &now, &frozen, (finest, moved)) {
                let crossing =
                    ((window.width() >> scale) + 1).saturating_mul(clock.slowest).saturating_add(clock.delay);
                let spent = Spent::wait(crossing) + round + round + round;
                return Ok(Some(Wait { spent, stamp: Some(Stamp { clock, cells, scale, window, round }) }));
            }
        }
        blame.map_or(Ok(None), Err)
    }

    /// What is true of each whole round from some heads, and the clock as it is read there.
    fn round_guard(
        &mut self,
        graph: &Graph,
        rounds: &Part,
        heads: &[usize],
        clock: &Clock,
        is_bare: bool,
    ) -> (Term, Vec<Terms>) {
        let (written, start) = (self.written_in(graph, rounds), Shadow::begin());
        let kept = is_bare.then_some(&written);
        // A counter's value is an input, which gets a name here.
        let now: Vec<Terms> = if clock.is_counter {
            clock.cells.iter().map(|_| crate::temporal::fresh(crate::domain::Ternary::UNKNOWN)).collect()
        } else {
            at_first(&clock.cells)
        };
        let mut starts = Vec::new();
        for &head in heads {
            for (edge, mut shadow) in self.shadows_after(graph, rounds.from(head), start.clone(), kept) {
                clock
                    .cells
                    .iter()
                    .zip(&now)
                    .filter(|_| clock.is_counter)
                    .for_each(|(&cell, &byte)| shadow.write(Place::Cell(cell), Some(byte)));
                starts.push((edge.target, shadow));
            }
        }
        (self.flow(graph, rounds, starts, kept).map_or(Term::FALSE, |end| end.guard), now)
    }

    /// A stamp, a scale and a window that a guard keeps the clock in, and that the clock cannot get round in one move.
    fn find_window(
        &self,
        guard: Term,
        now: &[Terms],
        frozen: &BTreeSet<Cell>,
        (finest, moved): (u32, u64),
    ) -> Option<(Vec<Cell>, u32, Window)> {
        let matters = guard.is_made_from(frozen.iter().flat_map(|&cell| Place::Cell(cell).at_first().0));
        let stamps = frozen
            .iter()
            .zip(matters.chunks(8))
            .filter(|(_, bits)| bits.contains(&true))
            .map(|(&cell, _)| cell)
            .collect();
        let scales =
            |cells: Vec<Cell>| (0..=if cells.len() == 4 { finest } else { 0 }).map(move |scale| (cells.clone(), scale));
        let candidates = words(&stamps).filter(|word| word.len() <= now.len()).chain([Vec::new()]).flat_map(scales);
        candidates.into_iter().find_map(|(cells, scale)| {
            let lag = if cells.is_empty() {
                now.to_vec()
            } else {
                difference(&shifted(&now[..cells.len()], scale), &at_first(&cells))
            };
            Some((cells, scale, self.window(guard, &lag, moved.saturating_mul(1 << scale))?))
        })
    }

    /// What a run has spent by the end of a wait, if some runs come to it from waits on the same stamp.
    pub(super) fn after_link(&mut self, graph: &Graph, cycle: &Part, wait: &Wait, past: &Past) -> Option<Spent> {
        let stamp = wait.stamp.as_ref().filter(|stamp| stamp.cells.len() == 4)?;
        let is_linked = |vertex: usize| {
            past.waits.get(&vertex).is_some_and(|earlier| earlier.stamp.as_ref().is_some_and(|own| own.is_like(stamp)))
        };
        let (mut found, mut done) = (cycle.vertices.iter().copied().collect::<IndexSet<usize>>(), 0);
        let (mut edges, mut otherwise) = (Vec::new(), None);
        while let Some(&vertex) = found.get_index(done) {
            done += 1;
            if is_linked(vertex) {
                continue;
            }
            otherwise = otherwise.or((vertex < past.starts).then(Spent::default));
            for edge in
                past.arrivals.get(&vertex).into_iter().flatten().filter(|edge| !cycle.contains(Some(edge.source)))
            {
                let is_near =
                    !past.waits.contains_key(&edge.source) && found.len() < cycle.vertices.len() + LONGEST_LINK;
                if is_near || is_linked(edge.source) {
                    found.insert(edge.source);
                    edges.push(*edge);
                } else {
                    otherwise = Some(otherwise.unwrap_or_default().or((past.spent)(edge.source) + Spent::of(edge)));
                }
            }
        }
        edges.sort_by_key(|edge: &Edge| edge.source);
        let link = Part {
            vertices: edges.iter().map(|edge| edge.source).collect::<BTreeSet<usize>>().into_iter().collect(),
            edges,
        };
        let before = link
            .vertices
            .iter()
            .filter(|&&vertex| is_linked(vertex))
            .map(|&vertex| (past.spent)(vertex))
            .reduce(Spent::or)?;
        let sources: Vec<bool> = link.vertices.iter().map(|&vertex| is_linked(vertex)).collect();
        let key = (self.shape(graph, &link, EventSet::NONE), sources, graph.point(cycle.vertices[0]));
        let known = self.memory.links.get(&key).filter(|(own, _)| own == stamp).map(|&(_, known)| known);
        let cost = known.unwrap_or_else(|| self.link_cost(graph, &link, &key.1, (stamp, cycle)));
        self.memory.links.insert(key, (stamp.clone(), cost));
        let [way, waited] = cost?;
        Some(otherwise.into_iter().fold(before + way + waited, |most, other| most.or(other + way + wait.spent)))
    }

    /// What the way to a wait takes, and what the wait then adds.
    fn link_cost(
        &mut self,
        graph: &Graph,
        link: &Part,
        sources: &[bool],
        (stamp, cycle): (&Stamp, &Part),
    ) -> Option<[Spent; 2]> {
        let (start, written) = (Shadow::begin(), self.written_in(graph, link));
        let starts = link.vertices.iter().zip(sources).filter(|(_, is_source)| **is_source);
        let mut end =
            self.flow(graph, link, starts.map(|(&vertex, _)| (Some(vertex), start.clone())).collect(), Some(&written))?;
        let moved = difference(&word(&mut end, &stamp.cells), &at_first(&stamp.cells));
        let most =
            self.window(end.guard, &moved, 0).filter(|window| window.below == 0 && window.above < FARTHEST)?.above;
        let (way, _) = self.through(graph, link, EventSet::NONE, None).ok()?;
        let rounds = stamp.round + stamp.round + stamp.round;
        let (unwaited, _) =
            self.with_handlers(rounds + way, graph.points(link).chain(graph.points(cycle)), EventSet::NONE).ok()?;
        // However many links are passed without a wait, the clock must not get so far ahead that it seems to be behind.
        let gain =
            u128::from(unwaited) * u128::from(stamp.clock.stride << stamp.scale) / u128::from(stamp.clock.fastest) + 1;
        let is_near = gain * self.most_vertices as u128 <= FARTHEST.into() && stamp.window.width() <= FARTHEST;
        let settings = self.unroller.chart.settings_of(graph.points(link));
        let is_steady =
            self.cadence(&settings, stamp.clock.event).is_some_and(|cadence| cadence.longest <= stamp.clock.slowest);
        let waited = Spent::wait(most.saturating_mul(stamp.clock.slowest).div_ceil(1 << stamp.scale)) + rounds;
        (is_near && is_steady && self.goes_on(graph, link, &stamp.clock)).then_some([way, waited])
    }
}
