//! How far a clock has to get before a stretch can end, by the stamps that its waits compare it with.
//!
//! The stretch is cut into legs, each from one read of the clock to the next. The solver says of each leg how far the
//! clock is ahead of a stamp if the leg is taken, and what becomes of the stamp. The rest is a shortest path.
//!
//! Invariant: a stamp's lag is the clock less the stamp, wrapped as the stamp is, so nothing rests on a clock not wrapping.

use super::chart::{MAIN, PointId, To};
use super::gauge::{Gauge, Reading};
use super::graph::{Edge, Graph, Part};
use super::measures::Bounds;
use super::stamps::Stamp;
use super::symbolic::{at_first, difference, word};
use crate::chip::{Cell, EventSet};
use crate::domain::Terms;
use crate::temporal::Shadow;
use indexmap::{IndexMap, IndexSet};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeSet;
use std::rc::Rc;

/// A stamp may have been taken up to so many points before the stretch starts.
const LONGEST_PRELUDE: usize = 600;

/// What a leg says of one stamp.
#[derive(Clone, Copy, Default)]
struct Effect {
    /// The lag at its start is at least this.
    lag: u64,
    /// It moves the stamp on by at least so much, but not past the reading.
    moved: Option<u64>,
    /// It leaves the reading in the stamp.
    is_taken: bool,
}

/// At a read of the clock: how far that has got at least, and the same less the lag of each stamp that has been taken.
#[derive(Clone, PartialEq)]
struct Progress {
    clock: u64,
    stamps: Vec<Option<u64>>,
}

/// The ways from the last read of the clock to the start of a stretch.
struct Prelude {
    graph: Graph,
    part: Part,
    most_cycles: u64,
}

/// The ways from some vertices to one read of the clock, or to the end of the stretch.
struct Leg {
    part: Part,
    end: Option<usize>,
}

/// A leg by its points alone. For each edge: its source's point, the positions of its ends, and where it leads.
type Outline = (Option<usize>, Vec<(PointId, [Option<usize>; 2], To, bool)>);

/// A search for one clock's progress through a graph.
struct Course<'c> {
    graph: &'c Graph,
    whole: Part,
    gauge: &'c Gauge,
    stamps: &'c [Vec<Cell>],
    is_head: Vec<bool>,
    effects: FxHashMap<Outline, Rc<[Effect]>>,
}

impl Progress {
    fn after(&self, effects: &[Effect]) -> Self {
        let pairs = || self.stamps.iter().zip(effects);
        let clock = pairs().filter_map(|(stamp, effect)| Some(stamp.as_ref()? + effect.lag)).fold(self.clock, u64::max);
        let stamps = pairs().map(|(stamp, effect)| {
            stamp.zip(effect.moved).map(|(stamp, moved)| stamp + moved).max(effect.is_taken.then_some(clock))
        });
        Self { clock, stamps: stamps.collect() }
    }

    fn or(&self, other: &Self) -> Self {
        let stamps = self.stamps.iter().zip(&other.stamps).map(|(&own, &other)| own.min(other)).collect();
        Self { clock: self.clock.min(other.clock), stamps }
    }
}

impl Course<'_> {
    fn legs_from(&self, starts: impl IntoIterator<Item = usize>) -> Vec<Leg> {
        let is_inner = |edge: &Edge| edge.target.is_some_and(|target| !self.is_head[target]);
        let (mut inside, mut done) = (IndexSet::<usize>::from_iter(starts), 0);
        while let Some(&vertex) = inside.get_index(done) {
            inside.extend(self.whole.from(vertex).iter().filter(|edge| is_inner(edge)).filter_map(|edge| edge.target));
            done += 1;
        }
        inside.sort_unstable();
        let edges = inside.iter().flat_map(|&vertex| self.whole.from(vertex)).copied().collect();
        let region = Part { vertices: inside.into_iter().collect(), edges };
        let ends = BTreeSet::from_iter(region.edges.iter().filter(|edge| !is_inner(edge)).map(|edge| edge.target));
        ends.into_iter().map(|end| Leg { part: region.ending_with(is_inner, |edge| edge.target == end), end }).collect()
    }

    fn outline(&self, Leg { part, .. }: &Leg, head: usize) -> Outline {
        let edges = part.edges.iter().map(|edge| {
            let ends = [Some(edge.source), edge.target].map(|vertex| part.position(vertex?));
            (self.graph.point(edge.source), ends, edge.way.to, edge.steps > 1)
        });
        (part.position(head), edges.collect())
    }
}

impl Bounds<'_> {
    /// The fewest cycles from a start of a graph to an end, as far as its waits on clocks show.
    pub(super) fn least_by_clocks(&mut self, graph: &Graph) -> u64 {
        let mut groups: IndexMap<(Vec<Cell>, u32), IndexSet<Vec<Cell>>> = IndexMap::new();
        for Stamp { clock, cells, scale, .. } in self.stamps_in(graph) {
            groups.entry((clock.cells, scale)).or_default().insert(cells);
        }
        let mut least = 0;
        for ((cells, scale), stamps) in groups {
            let stamps = Vec::from_iter(stamps);
            for prelude in [None].into_iter().chain(self.prelude(graph, cells[0]).map(Some)) {
                let cycles = self.least_by_clock(graph, prelude.as_ref(), (&cells, scale), &stamps);
                least = least.max(cycles.unwrap_or(0));
            }
        }
        least
    }

    /// The stamps that the waits of a graph hold against a number that a handler advances.
    fn stamps_in(&mut self, graph: &Graph) -> Vec<Stamp> {
        let (whole, mut seen) = (graph.whole(), FxHashSet::default());
        let cycles = whole.components().into_iter().filter_map(|component| whole.cycle(&component));
        let distinct = cycles.filter(|cycle| seen.insert(graph.points(cycle).min()));
        let stamps = distinct.filter_map(|cycle| self.wait(graph, &cycle, EventSet::NONE).ok()?.stamp.clone());
        stamps.filter(|stamp| !stamp.clock.is_counter && !stamp.cells.is_empty()).collect()
    }

    fn reads_clock(&self, point: PointId, low: Cell) -> bool {
        let point = &self.unroller.chart.points[point];
        !point.may_be_asleep && point.reads.binary_search(&low).is_ok()
    }

    /// `None` unless every run reads the clock shortly before it gets to a start.
    fn prelude(&mut self, graph: &Graph, low: Cell) -> Option<Prelude> {
        let (chart, starts) =
            (&self.unroller.chart, FxHashSet::from_iter((0..graph.starts).map(|start| graph.point(start))));
        let (mut before, mut heads) = (BTreeSet::new(), BTreeSet::new());
        let mut pending = Vec::from_iter(starts.iter().copied());
        while let Some(point) = pending.pop() {
            if chart.routines[MAIN].entries.contains(&point) || before.len() > LONGEST_PRELUDE {
                return None;
            }
            for source in chart.sources_of(point) {
                if starts.contains(&source) {
                    return None;
                } else if self.reads_clock(source, low) {
                    heads.insert(source);
                } else if before.insert(source) {
                    pending.push(source);
                }
            }
        }
        let graph = self.unroll_within(&Vec::from_iter(heads), &|point| before.contains(&point))?;
        let is_last = |edge: &Edge| edge.way.target().is_some_and(|target| starts.contains(&target));
        let part = graph.whole().ending_with(|edge| edge.target.is_some(), is_last);
        let (spent, _) = self.through(&graph, &part, EventSet::NONE, None).ok()?;
        let (most_cycles, _) = self.with_handlers(spent, graph.points(&part), EventSet::NONE).ok()?;
        Some(Prelude { graph, part, most_cycles })
    }

    fn least_by_clock(
        &mut self,
        graph: &Graph,
        prelude: Option<&Prelude>,
        (cells, scale): (&[Cell], u32),
        stamps: &[Vec<Cell>],
    ) -> Option<u64> {
        let whole = graph.whole();
        let earlier = prelude.into_iter().flat_map(|prelude| prelude.graph.points(&prelude.part));
        let points = BTreeSet::from_iter(graph.points(&whole).chain(earlier));
        points.iter().all(|&point| self.unroller.is_main(point)).then_some(())?;
        let scope = self.unroll_within(&Vec::from_iter(points.iter().copied()), &|point| points.contains(&point))?;
        let gauge = self.gauge(&scope, cells, scale)?;
        let is_head = graph.vertices.iter().map(|vertex| self.reads_clock(vertex.point, cells[0])).collect();
        let mut course = Course { graph, whole, gauge: &gauge, stamps, is_head, effects: FxHashMap::default() };
        let distance = self.least_distance(&mut course, prelude)?;
        let cycles = self.least_to_advance(&scope, &gauge, distance);
        Some(cycles.saturating_sub(prelude.map_or(0, |prelude| prelude.most_cycles)))
    }

    /// How far the clock gets at least from the start, or from that of a prelude, to an end.
    fn least_distance(&mut self, course: &mut Course, prelude: Option<&Prelude>) -> Option<u64> {
        let blank = Progress { clock: 0, stamps: vec![None; course.stamps.len()] };
        let (heads, others): (Vec<usize>, Vec<usize>) =
            (0..course.graph.starts).partition(|&start| course.is_head[start]);
        let mut arrivals = Vec::from_iter(heads.into_iter().map(|head| (Some(head), blank.clone())));
        for leg in course.legs_from(others) {
            let effects = prelude.and_then(|prelude| self.effects_of_first(course, prelude, &leg));
            arrivals.push((leg.end, effects.map_or(blank.clone(), |effects| blank.after(&effects))));
        }
        let (mut known, mut pending) = (FxHashMap::<Option<usize>, Progress>::default(), BTreeSet::new());
        loop {
            for (end, progress) in arrivals.drain(..) {
                let merged = known.get(&end).map_or(progress.clone(), |old| old.or(&progress));
                if known.insert(end, merged.clone()) != Some(merged) {
                    pending.extend(end);
                }
            }
            let Some(head) = pending.pop_first() else { return Some(known.get(&None)?.clock) };
            self.deadline.check().ok()?;
            for leg in course.legs_from([head]) {
                self.unroller.work += leg.part.edges.len() as u64 / 4;
                arrivals.push((leg.end, known[&Some(head)].after(&self.effects_of(course, &leg, head))));
            }
        }
    }

    /// They go by the leg's points alone, and so serve every round of an unrolled loop.
    fn effects_of(&mut self, course: &mut Course, leg: &Leg, head: usize) -> Rc<[Effect]> {
        let outline = course.outline(leg, head);
        if let Some(known) = course.effects.get(&outline) {
            return known.clone();
        }
        let reading = course.gauge.reading();
        let starts = self.read_clock(course.graph, &leg.part, head, (course.gauge, &reading));
        let effects: Rc<[Effect]> = match self.finish(course, leg, starts) {
            Some(mut end) => course.stamps.iter().map(|stamp| self.effect_on(stamp, &reading, &mut end)).collect(),
            None => vec![Effect::default(); course.stamps.len()].into(),
        };
        course.effects.insert(outline, effects.clone());
        effects
    }

    /// Those of a prelude together with a leg from the starts.
    fn effects_of_first(
        &mut self,
        course: &Course,
        Prelude { graph, part, .. }: &Prelude,
        leg: &Leg,
    ) -> Option<Vec<Effect>> {
        let (reading, mut read) = (course.gauge.reading(), Vec::new());
        for head in (0..graph.starts).filter(|&head| part.contains(Some(head))) {
            read.extend(self.read_clock(graph, part, head, (course.gauge, &reading)));
        }
        let at_start = self.flow(graph, part, read, Some(&BTreeSet::new()))?;
        let starts = (0..course.graph.starts).map(Some).filter(|&start| leg.part.contains(start));
        let mut end = self.finish(course, leg, starts.map(|start| (start, at_start.clone())).collect())?;
        Some(course.stamps.iter().map(|stamp| self.effect_on(stamp, &reading, &mut end)).collect())
    }

    /// The state just before the clock is read again.
    fn finish(&mut self, course: &Course, leg: &Leg, starts: Vec<(Option<usize>, Shadow)>) -> Option<Shadow> {
        let mut end = self.flow(course.graph, &leg.part, starts, Some(&BTreeSet::new()))?;
        leg.end.into_iter().for_each(|head| self.interrupt(course.graph, head, &mut end));
        Some(end)
    }

    fn effect_on(&self, stamp: &[Cell], reading: &Reading, end: &mut Shadow) -> Effect {
        let (before, after, now) = (at_first(stamp), word(end, stamp), &reading.value[..stamp.len()]);
        let (lag, moved) = (difference(now, &before), difference(&after, &before));
        let stays_behind = self.is_impossible(end.guard & Terms::is_less(&lag, &moved));
        Effect {
            lag: self.floor(end.guard, &lag),
            moved: stays_behind.then(|| self.floor(end.guard, &moved)),
            is_taken: self.is_impossible(end.guard & (Terms::is_less(now, &after) | Terms::is_less(&after, now))),
        }
    }
}
