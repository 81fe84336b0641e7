//! Goes through a stretch of the chart with a few cells kept exact, so that a loop with a counter is no cycle.
//!
//! Invariant: every run through the stretch goes along edges, and is at each vertex in a state that lies both in the
//! vertex's point and in what the vertex knows.

use super::chart::{Chart, MAIN, PointId, RoutineId, To, Way};
use super::graph::{Edge, Graph};
use super::slice::{Level, Precision};
use crate::chip::clock::ENTRY_CYCLES;
use crate::chip::hidden::STATUS;
use crate::chip::registers::{C, I, PINB, PORTD, SPH, SPL, SREG};
use crate::chip::{Cell, EventSet, Machine};
use crate::code::Countdown;
use crate::deadline::Deadline;
use crate::domain::{ByteSet, Ternary, Value};
use crate::problem::{Blame, Observed};
use crate::sets::SetId;
use crate::temporal::{Notes, Shadow, Target};
use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

const FEW_VALUES: usize = 16;
const MOST_CASES: usize = 256;
/// A countdown with more points is one that the proof has unrolled, and it is gone through step by step.
const MOST_LEAPT_POINTS: usize = 256;

/// The sets of some cells, in ascending order.
pub type Known = Vec<(Cell, SetId)>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Vertex {
    pub point: PointId,
    known: u32,
    /// Where the handler that is being followed returns to.
    frame: Option<u32>,
    /// A handler has just returned here, so the instruction comes next.
    is_back: bool,
}

/// A way from a vertex, and where it leads unless it ends the routine in hand.
pub type Move = (Edge, Option<Vertex>);

pub struct Unroller<'p> {
    pub chart: Chart<'p>,
    known: IndexSet<Known, FxBuildHasher>,
    frames: IndexSet<Vertex, FxBuildHasher>,
    /// The cycles from a request until a sleeping core enters its handler.
    pub wake_up: u64,
    /// What no leap over a loop may hide.
    pub observed: Option<Observed>,
    skipped: IndexSet<PointId, FxBuildHasher>,
    pub work: u64,
}

impl Vertex {
    pub fn at(point: PointId) -> Self {
        Self { point, known: 0, frame: None, is_back: false }
    }

    pub fn is_in_handler(self) -> bool {
        self.frame.is_some()
    }
}

fn find(known: &[(Cell, SetId)], cell: Cell) -> Option<SetId> {
    known.binary_search_by_key(&cell, |&(own, _)| own).ok().map(|index| known[index].1)
}

impl<'p> Unroller<'p> {
    pub fn new(chart: Chart<'p>, wake_up: u64) -> Self {
        let (known, (frames, skipped)) = (IndexSet::from_iter([Known::new()]), Default::default());
        Self { chart, known, frames, wake_up, observed: None, skipped, work: 0 }
    }

    pub fn known(&self, vertex: Vertex) -> &Known {
        &self.known[vertex.known as usize]
    }

    pub fn set_at(&self, vertex: Vertex, cell: Cell) -> SetId {
        let of_point = || {
            if self.chart.speaks_of(vertex.point, cell) { self.chart.set_at(vertex.point, cell) } else { SetId::ALL }
        };
        find(self.known(vertex), cell).unwrap_or_else(of_point)
    }

    /// The handlers that a vertex is in and that have been followed, innermost first.
    pub fn entered(&self, vertex: Vertex) -> impl Iterator<Item = RoutineId> {
        let chain = std::iter::successors(Some(vertex), |inner| Some(self.frames[inner.frame? as usize]));
        chain.filter(|own| own.is_in_handler()).map(|own| self.chart.points[own.point].routine)
    }

    fn intern(&mut self, known: Known) -> u32 {
        self.known.insert_full(known).0 as u32
    }

    /// The states of a point in which a cell has one value.
    pub fn knowing(&mut self, point: PointId, cell: Cell, value: u8) -> Vertex {
        Vertex { known: self.intern(vec![(cell, value.into())]), ..Vertex::at(point) }
    }

    /// What is needed at a point, with what handlers can do there joined in. `None` if the point has no such state.
    fn arrive(&mut self, precision: &Precision, point: PointId, value: impl Fn(&Self, Cell) -> SetId) -> Option<u32> {
        let Some(needs) = precision.needs.get(&point) else { return Some(0) };
        let flags = (needs.flags & !I.mask() != 0).then_some(SREG);
        let cells = needs.cells.iter().copied().chain(flags).filter(|&cell| !matches!(cell, STATUS | SPL | SPH));
        let mut known: Known = Vec::with_capacity(needs.cells.len() + 1);
        for cell in cells {
            let mut members = self.chart.members(value(self, cell));
            if cell == SREG {
                members = members.hull().forgetting(!needs.flags | I.mask()).into();
            }
            for &routine in &self.chart.points[point].handlers {
                let (handler, sp) = (self.chart.handler(routine), self.chart.points[point].sp);
                let is_followed = precision.followed.contains(handler.event) && self.chart.is_shared(cell);
                let written = find(&handler.writes, cell).filter(|_| !is_followed);
                let is_lent = cell.is_sram() && cell.0 <= sp && sp - cell.0 < handler.depth;
                members = if is_lent {
                    ByteSet::ALL
                } else {
                    written.map_or(members, |set| members.union(self.chart.members(set)))
                };
            }
            if self.chart.speaks_of(point, cell) {
                members = members.intersection(self.chart.members(self.chart.set_at(point, cell)));
            }
            if members == ByteSet::EMPTY {
                return None;
            }
            let is_worth_it = members.count() <= FEW_VALUES || cell == SREG || precision.is_exact(point, cell);
            known.extend(
                (members != ByteSet::ALL && is_worth_it).then(|| (cell, self.chart.twin.sets.sets.intern(members))),
            );
        }
        known.sort_unstable_by_key(|&(cell, _)| cell);
        Some(self.intern(known))
    }

    /// Vertices that together cover one. If it `is_vague`, they tell apart a few values of what is observed.
    pub fn cases(&mut self, vertex: Vertex, is_vague: bool) -> Vec<Vertex> {
        let mut cases = vec![self.known(vertex).clone()];
        for (cell, mask) in self
            .observed
            .iter()
            .filter(|_| is_vague)
            .flat_map(|observed| observed.cells.iter().map(|&cell| (cell, observed.mask(cell))))
            .collect::<Vec<_>>()
        {
            let members = self.chart.members(self.set_at(vertex, cell));
            let values = members.masked(mask);
            if cell != SREG && values.count() > 1 && cases.len() * values.count() <= MOST_CASES {
                let sets = values.bytes().map(|value| {
                    self.chart.twin.sets.sets.intern(members.intersection(Ternary::new(value, !mask).into()))
                });
                let with = |known: &Known, set| {
                    let (before, after) =
                        (known.iter().filter(|(own, _)| *own < cell), known.iter().filter(|(own, _)| *own > cell));
                    before.copied().chain([(cell, set)]).chain(after.copied()).collect::<Known>()
                };
                cases = sets.flat_map(|set| cases.iter().map(move |known| with(known, set))).collect();
            }
        }
        cases.into_iter().map(|known| Vertex { known: self.intern(known), ..vertex }).collect()
    }

    /// A vertex with what another precision needs.
    pub fn refit(&mut self, precision: &Precision, vertex: Vertex) -> Option<Vertex> {
        Some(Vertex { known: self.arrive(precision, vertex.point, |this, cell| this.set_at(vertex, cell))?, ..vertex })
    }

    /// Runs a point's instruction with some cells as they are known, and shows each outcome.
    pub fn execute(
        &mut self,
        point: PointId,
        known: &[(Cell, SetId)],
        (tested, split): (u8, &[Cell]),
        shadow: Option<Shadow>,
        mut outcome: impl FnMut(&mut Self, Option<Target>),
    ) {
        let (own, twin) = (&self.chart.points[point], &mut self.chart.twin);
        let (pc, routine) = (own.pc, self.chart.routines[own.routine].walked);
        twin.sets.memory.load(&own.state);
        known.iter().for_each(|&(cell, set)| twin.sets.assume(cell, set));
        twin.sets.memory.journal.clear();
        (twin.sets.hint.tested, twin.sets.hint.splits_pointer) = (tested, own.hint.1);
        loop {
            let twin = &mut self.chart.twin;
            (twin.sets.pc, twin.shadow, twin.notes, self.work) = (pc, shadow.clone(), Notes::default(), self.work + 1);
            split.iter().for_each(|&cell| _ = twin.resolve(cell, 0xFF));
            let end = twin.step(routine);
            outcome(self, end);
            self.chart.twin.sets.memory.undo(0);
            if !self.chart.twin.sets.odometer.advance() {
                return;
            }
        }
    }

    /// Whether the outcome that the machine holds may have gone a way.
    pub fn may_have_gone(&self, from: PointId, end: Option<Target>, to: To) -> bool {
        let (chart, m) = (&self.chart, &self.chart.twin.sets);
        match (end, to) {
            (None, To::Point(point)) => {
                let changed =
                    m.memory.journal.iter().map(|change| change.cell).filter(|&cell| chart.speaks_of(point, cell));
                let mut changed =
                    changed.filter(|&cell| chart.speaks_of(from, cell) || chart.points[from].writes.contains(&cell));
                let meets =
                    |cell| m.members(cell).intersection(chart.members(chart.set_at(point, cell))) != ByteSet::EMPTY;
                chart.points[point].pc == m.pc && changed.all(meets)
            }
            (Some(Target::Return), To::Return) | (_, To::Restart | To::Stop | To::Lost) => true,
            _ => false,
        }
    }

    fn take(
        &mut self,
        precision: &Precision,
        from: Vertex,
        way: Way,
        value: impl Fn(&Self, Cell) -> SetId,
    ) -> Option<Move> {
        let target = match (way.to, from.frame) {
            (To::Point(point), frame) => {
                Some(Vertex { point, known: self.arrive(precision, point, value)?, frame, is_back: false })
            }
            (To::Return, Some(frame)) => {
                let outer = self.frames[frame as usize];
                let value = |this: &Self, cell| {
                    if this.chart.is_shared(cell) { value(this, cell) } else { this.set_at(outer, cell) }
                };
                Some(Vertex { known: self.arrive(precision, outer.point, value)?, is_back: true, ..outer })
            }
            _ => None,
        };
        Some((Edge { source: 0, target: None, way, steps: 1, entered: None }, target))
    }

    fn enter(&mut self, precision: &Precision, from: Vertex, routine: RoutineId, moves: &mut Vec<Move>) {
        let own = self.known(from).iter().copied().filter(|&(cell, _)| !self.chart.is_shared(cell)).collect();
        let outer = Vertex { known: self.intern(own), ..from };
        let (frame, event) = (Some(self.frames.insert_full(outer).0 as u32), self.chart.event(routine));
        let cycles =
            [ENTRY_CYCLES, ENTRY_CYCLES + if self.chart.points[from.point].may_be_asleep { self.wake_up } else { 0 }];
        let (handler, (stalls, restarts)) = (self.chart.handler(routine), Default::default());
        for point in self.chart.routines[routine].entries.clone() {
            // The request and the entry change no variable and no port.
            let is_kept = |cell: Cell| {
                !cell.is_peripheral() || (PINB..=PORTD).contains(&cell) || find(&handler.writes, cell).is_none()
            };
            let value = |this: &Self, cell| {
                if this.chart.is_shared(cell) && is_kept(cell) { this.set_at(from, cell) } else { SetId::ALL }
            };
            let Some(known) = self.arrive(precision, point, value) else { continue };
            let way = Way { to: To::Point(point), cycles, stalls, progress: event.into(), restarts, access: None };
            let edge = Edge { source: 0, target: None, way, steps: 1, entered: Some(event) };
            moves.push((edge, Some(Vertex { point, known, frame, is_back: false })));
        }
    }

    /// Goes to the last round of a countdown in one move, if a vertex is at the head of one.
    fn leap(&mut self, precision: &Precision, from: Vertex) -> Option<Vec<Move>> {
        let (chart, head) = (&self.chart, self.chart.points[from.point].pc);
        let countdown = Countdown::at(chart.program, head).filter(|_| precision.level > Level::Nothing)?;
        let members = |cell| chart.members(self.set_at(from, cell));
        let may_be_zero = countdown.counter.iter().all(|&cell| members(cell).contains(0));
        let most = countdown.rounds(|cell| if may_be_zero { 0 } else { members(cell).max() });
        let least = if may_be_zero { 1 } else { countdown.rounds(|cell| members(cell).min()) };
        let is_inside = |point: &PointId| countdown.addresses(head).any(|pc| pc == chart.points[*point].pc);
        let (mut inside, mut done) = (IndexSet::<PointId, FxBuildHasher>::from_iter([from.point]), 0);
        while let Some(&point) = inside.get_index(done) {
            let onward = chart.points[point].ways.iter().filter_map(Way::target);
            inside.extend(onward.filter(is_inside));
            done += 1;
            if done > MOST_LEAPT_POINTS {
                return None;
            }
        }
        let is_own = |cell: Cell| cell == SREG || countdown.counter.contains(&cell);
        let handlers = chart.cutting_in(inside.iter().copied());
        let meddles = |&routine: &RoutineId| {
            precision.followed.contains(chart.event(routine))
                || chart.handler(routine).writes.iter().any(|&(cell, _)| is_own(cell))
        };
        let is_seen = self
            .observed
            .as_ref()
            .is_some_and(|observed| countdown.addresses(head).any(|pc| observed.class(pc) != observed.class(head)));
        let is_needed = |point| {
            precision.needs.get(point).is_some_and(|needs| countdown.counter.iter().all(|&cell| needs.has(cell)))
        };
        let heads: Vec<PointId> = inside.iter().copied().filter(|&point| chart.points[point].pc == head).collect();
        let is_plain = inside.iter().all(|&point| {
            !chart.points[point].may_be_asleep
                && chart.points[point].writes.iter().all(|&cell| is_own(cell) || cell == STATUS)
        });
        if most <= 2 || handlers.iter().any(meddles) || is_seen || !is_plain || !heads.iter().all(is_needed) {
            return None;
        }
        let value = |this: &Self, cell| match countdown.counter.iter().position(|&own| own == cell) {
            Some(place) => u8::from(place == 0).into(),
            None if cell == SREG
                || handlers.iter().any(|&routine| find(&this.chart.handler(routine).writes, cell).is_some()) =>
            {
                SetId::ALL
            }
            None if cell.is_sram() && cell.0 <= this.chart.points[from.point].sp && !this.chart.is_shared(cell) => {
                SetId::ALL
            }
            None => this.set_at(from, cell),
        };
        let (cycles, [stalls, progress, restarts]) =
            ([least, most].map(|rounds| (rounds - 1) * countdown.cycles), [EventSet::NONE; 3]);
        let ways = heads.into_iter().map(|point| Way {
            to: To::Point(point),
            cycles,
            stalls,
            progress,
            restarts,
            access: None,
        });
        let moves = ways.filter_map(|way| self.take(precision, from, way, value));
        let moves =
            moves.map(|(edge, target)| (Edge { steps: (most - 1) * countdown.steps, ..edge }, target)).collect();
        self.skipped.extend(inside);
        Some(moves)
    }

    pub fn moves(&mut self, precision: &Precision, from: Vertex) -> Vec<Move> {
        self.work += 1;
        if let Some(moves) = self.leap(precision, from) {
            return moves;
        }
        let (point, mut moves) = (&self.chart.points[from.point], Vec::new());
        let (ways, handlers, writes) = (point.ways.clone(), point.handlers.clone(), point.writes.clone());
        if point.may_be_asleep || !precision.executed.contains(&from.point) {
            let value = |this: &Self, cell| {
                if writes.binary_search(&cell).is_ok() { SetId::ALL } else { this.set_at(from, cell) }
            };
            let stays_asleep = |way: &Way| {
                from.is_back && way.to == To::Point(from.point) && self.chart.points[from.point].may_be_asleep
            };
            let ways: Vec<Way> = ways.into_iter().filter(|way| !stays_asleep(way)).collect();
            moves.extend(ways.into_iter().filter_map(|way| self.take(precision, from, way, value)));
        } else {
            let (known, (tested, split)) = (self.known(from).clone(), self.distinctions(precision, from));
            self.execute(from.point, &known, (tested, &split), None, |this, end| {
                let Notes { stalls, progress, restarts, access, .. } = this.chart.twin.notes;
                for way in
                    ways.iter().filter(|way| this.may_have_gone(from.point, end, way.to)).copied().collect::<Vec<Way>>()
                {
                    let taken =
                        this.take(precision, from, Way { stalls, progress, restarts, access, ..way }, |this, cell| {
                            let m = &this.chart.twin.sets;
                            let is_fresh = m.memory.journal.iter().any(|change| {
                                change.cell == cell && (change.is_write || this.chart.speaks_of(from.point, cell))
                            });
                            match (is_fresh, this.set_at(from, cell)) {
                                (true, SetId::ALL)
                                    if !this.chart.speaks_of(from.point, cell)
                                        && m.memory.at(cell).set.single().is_none() =>
                                {
                                    SetId::ALL
                                }
                                (true, _) => m.memory.at(cell).set,
                                (false, old) => old,
                            }
                        });
                    moves.extend(taken.filter(|taken| precision.level == Level::Values || !moves.contains(taken)));
                }
            });
        }
        for routine in handlers.into_iter().filter(|_| !from.is_back) {
            if precision.followed.contains(self.chart.event(routine)) {
                self.enter(precision, from, routine, &mut moves);
            }
        }
        moves
    }

    /// The flags and the cells whose values an instruction's outcomes are told apart by.
    fn distinctions(&self, precision: &Precision, from: Vertex) -> (u8, Vec<Cell>) {
        let (point, (operands, _)) = (&self.chart.points[from.point], self.chart.operands(from.point));
        let is_data = |cell: &Cell| {
            cell.is_general_purpose() || (cell.is_sram() && point.reads.len() == 1 && !point.writes.contains(cell))
        };
        let data = || operands.cells.iter().copied().filter(is_data);
        // The bytes of a number that is not just anything stay related by way of the carry.
        let is_narrow =
            data().all(|cell| self.set_at(from, cell) != SetId::ALL && precision.is_exact(from.point, cell));
        let mut onward = point.ways.iter().filter_map(|way| precision.needs.get(&way.target()?));
        let needs_carry = onward.any(|needs| needs.flags & C.mask() != 0);
        let tested = point.hint.0 | if is_narrow && needs_carry { C.mask() } else { 0 };
        (tested, data().filter(|_| precision.level == Level::Values).collect())
    }

    /// The graph of all runs from some vertices, each up to the first move that ends the stretch.
    pub fn unroll(
        &mut self,
        precision: &Precision,
        starts: &[Vertex],
        is_end: &dyn Fn(&Self, &Move) -> bool,
        (most_vertices, deadline): (usize, &Deadline),
    ) -> Result<Graph, Blame> {
        let vertices: IndexSet<Vertex, FxBuildHasher> =
            starts.iter().filter_map(|&start| self.refit(precision, start)).collect();
        let (mut graph, mut source) = (Graph { starts: vertices.len(), vertices, ..Graph::default() }, 0);
        self.skipped.clear();
        while let Some(&vertex) = graph.vertices.get_index(source) {
            deadline.poll_span(16 * source as u64, 16)?;
            if graph.vertices.len().max(graph.edges.len() / 4) > most_vertices {
                return Err(Blame::Size);
            }
            for step in self.moves(precision, vertex) {
                let target = step.1.filter(|_| !is_end(self, &step)).map(|target| graph.vertices.insert_full(target).0);
                graph.edges.push(Edge { source, target, ..step.0 });
            }
            source += 1;
        }
        graph.skipped = self.skipped.iter().copied().collect();
        Ok(graph)
    }

    pub fn is_main(&self, point: PointId) -> bool {
        self.chart.points[point].routine == MAIN
    }

    pub fn hull(&self, vertex: Vertex, cell: Cell) -> Ternary {
        self.chart.twin.sets.sets.hull(self.set_at(vertex, cell))
    }
}
