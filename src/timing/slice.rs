//! Which cells are worth keeping exact at each point: those that flow into the forks that matter.
//!
//! Invariant: it is a guess. A cell that it leaves out is as vague as the proof has it.

use super::chart::{Chart, PointId, To};
use super::graph::{Graph, Part};
use crate::chip::registers::SREG;
use crate::chip::{Cell, EventSet, Instruction, Pc};
use crate::code::liveness::touches;
use rustc_hash::{FxHashMap, FxHashSet};

/// Loops within loops are looked into so deep.
const DEEPEST_LOOP: usize = 8;

/// How much is told apart, from the cheapest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub enum Level {
    #[default]
    Nothing,
    /// What decides whether a loop is left, unless a tick has a part in that.
    Counts,
    /// What decides whether any loop is left.
    Exits,
    Forks,
    /// And each value of that by itself.
    Values,
}

#[derive(Clone, Default, PartialEq)]
pub struct Needs {
    /// In ascending order, without SREG.
    pub cells: Vec<Cell>,
    pub flags: u8,
}

#[derive(Default)]
pub struct Precision<'p> {
    pub level: Level,
    /// The handlers that are gone through step by step.
    pub followed: EventSet,
    pub needs: FxHashMap<PointId, Needs>,
    /// The points whose instruction bears on what is needed.
    pub executed: FxHashSet<PointId>,
    /// If given, a cell that this does not need too is kept only while it has few values.
    pub exact: Option<&'p Self>,
}

impl Precision<'_> {
    pub fn is_exact(&self, point: PointId, cell: Cell) -> bool {
        self.exact.is_none_or(|exact| exact.needs.get(&point).is_some_and(|needs| needs.has(cell)))
    }
}

impl Needs {
    fn add(&mut self, cells: impl IntoIterator<Item = Cell>, flags: u8) {
        self.cells.extend(cells);
        self.cells.sort_unstable();
        self.cells.dedup();
        self.flags |= flags;
    }

    pub fn has(&self, cell: Cell) -> bool {
        self.cells.binary_search(&cell).is_ok()
    }
}

impl Chart<'_> {
    /// Whether a cell means the same to a handler as to the code that it cuts in on.
    pub fn is_shared(&self, cell: Cell) -> bool {
        !cell.is_core() && cell.0 < self.program.stack_limit
    }

    /// What the instruction at a point reads, and the flags that it sets.
    pub fn operands(&self, point: PointId) -> (Needs, u8) {
        let (point, mut needs) = (&self.points[point], Needs::default());
        let (instruction, registers) =
            (self.program.at(point.pc), |mask: u32| crate::domain::ones(mask.into()).map(|number| Cell(number as u16)));
        let passed = if let Instruction::Alu { op, .. } = instruction { op.reads() } else { 0 };
        let touches = touches(instruction);
        needs.add(registers(touches.reads).chain(point.reads.iter().copied()), touches.tests | passed);
        (needs, touches.sets | passed)
    }

    /// The forks at which a loop in a part of a graph can be left.
    fn find_exits(&self, graph: &Graph, part: &Part, depth: usize, exits: &mut FxHashSet<PointId>) {
        for cycle in part.components().iter().filter_map(|component| part.cycle(component)) {
            let leaves = |vertex: &&usize| {
                part.from(**vertex).iter().any(|edge| edge.entered.is_none() && !cycle.contains(edge.target))
            };
            exits.extend(cycle.vertices.iter().filter(leaves).map(|&vertex| graph.point(vertex)));
            if depth < DEEPEST_LOOP {
                let head = self.points[graph.point(cycle.vertices[0])].pc;
                let is_head = |vertex| self.points[graph.point(vertex)].pc == head;
                self.find_exits(graph, &cycle.cut(|edge| edge.target.is_some_and(is_head)), depth + 1, exits);
            }
        }
    }

    /// What to keep exact in a stretch that has been unrolled with nothing. `observed` is needed everywhere.
    pub fn precision(&self, graph: &Graph, level: Level, followed: EventSet, observed: &[Cell]) -> Precision<'static> {
        let (mut precision, whole) = (Precision { level, followed, ..Precision::default() }, graph.whole());
        let is_fork = |&point: &PointId| {
            self.points[point].ways.windows(2).any(|pair| pair[0].to != pair[1].to || pair[0].stalls != pair[1].stalls)
        };
        match level {
            Level::Nothing => {}
            Level::Counts => precision.executed = self.counted_exits(graph, followed),
            Level::Exits => self.find_exits(graph, &whole, 0, &mut precision.executed),
            _ => precision.executed.extend(graph.points(&whole).filter(is_fork)),
        }
        if level > Level::Nothing {
            // A handler that is followed may count towards an exit in the main program, with no loop of its own.
            precision.executed.extend(
                graph
                    .vertices
                    .iter()
                    .filter(|vertex| vertex.is_in_handler())
                    .map(|vertex| vertex.point)
                    .filter(is_fork),
            );
        }
        self.slice(graph, precision, observed)
    }

    /// The exits into which nothing flows that a tick writes. The others end waits, which no unrolling does away with.
    fn counted_exits(&self, graph: &Graph, followed: EventSet) -> FxHashSet<PointId> {
        let (mut exits, mut places) = (FxHashSet::default(), FxHashMap::<Pc, FxHashSet<PointId>>::default());
        self.find_exits(graph, &graph.whole(), 0, &mut exits);
        exits.into_iter().for_each(|exit| _ = places.entry(self.points[exit].pc).or_default().insert(exit));
        let handlers = self.cutting_in(graph.points(&graph.whole())).into_iter().map(|routine| self.handler(routine));
        let ticks = handlers.filter(|handler| handler.event.has_period() && !followed.contains(handler.event));
        let clocks: FxHashSet<Cell> =
            ticks.flat_map(|tick| &tick.writes).map(|&(cell, _)| cell).filter(|cell| cell.is_sram()).collect();
        let is_counted = |executed: &FxHashSet<PointId>| {
            let own = self.slice(graph, Precision { executed: executed.clone(), ..Precision::default() }, &[]);
            own.needs.values().flat_map(|needs| &needs.cells).all(|cell| !clocks.contains(cell))
        };
        places.into_values().filter(|exits| clocks.is_empty() || is_counted(exits)).flatten().collect()
    }

    /// Adds all that flows into the points that are executed, and into what is observed.
    fn slice<'p>(&self, graph: &Graph, mut precision: Precision<'p>, observed: &[Cell]) -> Precision<'p> {
        let whole = graph.whole();
        // Each step between two points, with whether it goes into or out of a handler.
        let step = |edge: &super::graph::Edge| {
            Some((
                graph.point(edge.source),
                graph.point(edge.target?),
                edge.entered.is_some() || edge.way.to == To::Return,
            ))
        };
        let mut steps: Vec<(PointId, PointId, bool)> = graph.edges.iter().filter_map(step).collect();
        steps.sort_unstable();
        steps.dedup();
        let mut sources: FxHashMap<PointId, Vec<(PointId, bool)>> = FxHashMap::default();
        steps
            .into_iter()
            .for_each(|(source, target, crosses)| sources.entry(target).or_default().push((source, crosses)));
        for point in graph.points(&whole) {
            let needs = precision.needs.entry(point).or_default();
            if precision.executed.contains(&point) {
                *needs = self.operands(point).0;
            }
            needs.add(observed.iter().copied(), 0);
        }
        let mut pending: indexmap::IndexSet<PointId> = graph.points(&whole).collect();
        while let Some(target) = pending.pop() {
            for &(source, crosses) in sources.get(&target).into_iter().flatten() {
                pending.extend(self.pass_back(&mut precision, source, target, crosses).then_some(source));
            }
        }
        precision
    }

    /// Adds what is needed after a step to what is needed before it, and returns whether that is news.
    fn pass_back(&self, precision: &mut Precision, source: PointId, target: PointId, crosses: bool) -> bool {
        let (after, before) = (&precision.needs[&target], &precision.needs[&source]);
        let (mut needs, writes, (operands, sets)) =
            (before.clone(), &self.points[source].writes, self.operands(source));
        if crosses {
            needs.add(after.cells.iter().copied().filter(|&cell| self.is_shared(cell)), 0);
        } else {
            // A store to one of several cells leaves each as it was, too.
            let is_weak = writes.iter().filter(|cell| cell.is_sram()).count() > 2;
            let is_kept = |cell: &Cell| {
                writes.binary_search(cell).is_err() || cell.is_peripheral() || (is_weak && cell.is_sram())
            };
            needs.add(after.cells.iter().copied().filter(is_kept), after.flags & !sets);
            if after.flags & sets != 0 || writes.iter().any(|&cell| cell != SREG && after.has(cell)) {
                needs.add(operands.cells.into_iter().filter(|cell| !cell.is_sram() || is_kept(cell)), operands.flags);
                precision.executed.insert(source);
            } else if after.flags != 0 && writes.contains(&SREG) {
                // Otherwise the flags that it leaves alone would be lost.
                precision.executed.insert(source);
            }
        }
        let is_news = needs != *before;
        precision.needs.insert(source, needs);
        is_news
    }
}
