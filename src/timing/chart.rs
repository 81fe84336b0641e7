//! A checked proof as a graph with a point for each instruction of each state.
//!
//! Invariant: every run of the chip goes along the ways of the main program's points, and at each point those of its
//! handlers may cut in. A point's state covers all that they can make of it.

use crate::chip::hidden::{ASLEEP, SHIELDED, SPARE};
use crate::chip::registers::{EECR, I};
use crate::chip::{self, Access, Cell, Event, EventSet, Instruction, Pc, Program, interrupts};
use crate::deadline::Deadline;
use crate::domain::ByteSet;
use crate::problem::Blame;
use crate::proof::{CHUNK_CELLS, Footprint, Handler, Proof, Rerun, State};
use crate::sets::SetId;
use crate::temporal::{self, Address, Notes, Stance, Target, Twin, Visitor};
use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;
use std::ops::Range;
use std::sync::Arc;

/// A question about the peripherals is given up if their state is so vague that it has more answers than this.
const MOST_ANSWERS: usize = 4096;
pub const BYTES_PER_POINT: usize = 900;
pub const MAIN: RoutineId = 0;

pub type PointId = usize;
pub type RoutineId = usize;
/// What the peripherals hold at some points of the main program.
pub type SettingId = usize;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum To {
    Point(PointId),
    Return,
    /// From a handler to the reset vector.
    Restart,
    /// A built-in check fails, which ends the run and whatever is being measured.
    Stop,
    /// Something that takes no known time.
    Lost,
}

impl To {
    /// Whether the run goes on somewhere that the chart does not say.
    pub fn is_astray(self) -> bool {
        matches!(self, Self::Restart | Self::Stop | Self::Lost)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Way {
    pub to: To,
    /// The fewest and the most.
    pub cycles: [u64; 2],
    pub stalls: EventSet,
    pub progress: EventSet,
    pub restarts: EventSet,
    pub access: Option<Access>,
}

impl Way {
    pub fn target(&self) -> Option<PointId> {
        if let To::Point(point) = self.to { Some(point) } else { None }
    }
}

pub struct Point {
    pub pc: Pc,
    pub sp: u16,
    pub state: State,
    pub routine: RoutineId,
    /// The flags that the proof tells apart after it, and whether it does so with the addresses of a pointer.
    pub hint: (u8, bool),
    pub handlers: Vec<RoutineId>,
    /// A request that is pending here is sure to be served before the instruction.
    pub is_open: bool,
    pub may_be_asleep: bool,
    pub ways: Vec<Way>,
    /// Without the core's cells.
    pub reads: Vec<Cell>,
    pub writes: Vec<Cell>,
    pub setting: Option<SettingId>,
}

pub struct Routine<'p> {
    pub handler: Option<&'p Handler>,
    pub walked: temporal::Routine<'p>,
    pub entries: Vec<PointId>,
    pub points: Range<PointId>,
}

pub struct Chart<'p> {
    pub twin: Twin<'p>,
    pub program: &'p Program,
    pub proof: &'p Proof,
    pub points: Vec<Point>,
    pub routines: Vec<Routine<'p>>,
    /// A point for each setting.
    pub settings: Vec<PointId>,
    /// The first point of each node of the main program.
    pub nodes: Vec<PointId>,
    /// For each way of the main program, where it leads and where it starts, in order.
    sources: Vec<(PointId, PointId)>,
}

struct Surveyor<'s, 'p> {
    points: &'s mut Vec<Point>,
    handlers: &'s mut IndexMap<Address, &'p Handler, FxBuildHasher>,
    routine: RoutineId,
    /// The first point of each node, and the hints of the node in hand that are still to come.
    firsts: &'s [PointId],
    hints: std::slice::Iter<'p, crate::proof::Hint>,
    has_begun: bool,
    /// A handler that has no summary can cut in here.
    unsummarised: Option<Pc>,
}

impl Surveyor<'_, '_> {
    fn add_way(&mut self, twin: &mut Twin, to: To) {
        let Some(point) = self.points.last_mut() else { return };
        let (program, Notes { stalls, progress, restarts, access, .. }) = (twin.sets.program, twin.notes.clone());
        let (instruction, taken) = (program.at(point.pc), program.cycles_if_taken(point.pc));
        let [least, most] = match instruction {
            Instruction::Branch { target, .. } if target == point.pc.offset(1) => [instruction.cycles(), taken],
            _ if twin.sets.pc == point.pc.offset(1) => [instruction.cycles(); 2],
            _ => [taken; 2],
        };
        let halt = if access == Some(Access::Write(EECR, ())) { chip::eeprom_halt_cycles(0xFF) } else { 0 };
        let cycles = [if point.may_be_asleep { 0 } else { least.into() }, u64::from(most) + halt];
        // Programming a page can halt the core for milliseconds.
        let way = Way {
            to: if instruction == Instruction::Spm { To::Lost } else { to },
            cycles,
            stalls,
            progress,
            restarts,
            access,
        };
        point.ways.extend(Some(way).filter(|way| !point.ways.contains(way)));
        point.reads.extend(twin.sets.footprint.touched(|_| true).filter(|cell| !cell.is_core()));
        point.writes.extend(twin.sets.memory.journal.iter().filter(|change| change.is_write).map(|change| change.cell));
        point.writes.extend(twin.notes.writes.iter().filter_map(|place| place.cell()));
        for cells in [&mut point.reads, &mut point.writes] {
            cells.sort_unstable();
            cells.dedup();
        }
    }
}

impl<'p> Visitor<'p> for Surveyor<'_, 'p> {
    fn before_handlers(&mut self, twin: &mut Twin, _: &'p [Arc<Handler>]) {
        if std::mem::replace(&mut self.has_begun, true) {
            self.add_way(twin, To::Point(self.points.len()));
        }
    }

    fn before_step(&mut self, twin: &mut Twin, handlers: &'p [Arc<Handler>]) {
        let m = &twin.sets;
        let is_open = m.hull(I.cell).min() & I.mask() != 0 && !m.may_be_set(SHIELDED);
        if m.may_be_set(I) && m.hull(SHIELDED.cell).min() & SHIELDED.mask() == 0 {
            let enabled = interrupts::enabled(|cell, mask| m.hull(cell).max() & mask);
            for event in enabled.iter().filter(|&event| handlers.iter().all(|handler| handler.event != event)) {
                self.unsummarised =
                    self.unsummarised.or((!twin.at_least(|m| !interrupts::raise(m, event))).then_some(twin.sets.pc));
            }
        }
        let mut number = |handler: &'p Arc<Handler>| self.handlers.insert_full(Address::of(&**handler), handler).0 + 1;
        let handlers = handlers.iter().map(&mut number).collect();
        self.points.push(Point {
            pc: twin.sets.pc,
            sp: twin.sets.sp().unwrap_or(0),
            state: twin.sets.memory.save(),
            routine: self.routine,
            hint: self.hints.next().map_or((0, false), |hint| (hint.tested, hint.splits_pointer)),
            handlers,
            is_open,
            may_be_asleep: twin.sets.may_be_set(ASLEEP),
            ways: Vec::new(),
            reads: Vec::new(),
            writes: Vec::new(),
            setting: None,
        });
        (twin.notes, twin.sets.footprint) = (Notes::default(), Footprint::default());
    }

    fn outcome(&mut self, twin: &mut Twin, target: Target) {
        let to = match target {
            Target::Node(node) => To::Point(self.firsts[node]),
            Target::Asleep { .. } => To::Point(self.points.len() - 1),
            Target::Return => To::Return,
            Target::Restart => To::Restart,
            Target::Lost if twin.notes.has_failed => To::Stop,
            Target::Lost => To::Lost,
        };
        self.add_way(twin, to);
    }
}

impl<'p> Chart<'p> {
    pub fn new(sets: Rerun<'p>, proof: &'p Proof, most_points: usize, deadline: &Deadline) -> Result<Self, Blame> {
        let (program, mut handlers) = (sets.program, IndexMap::default());
        let (points, routines, settings, nodes, sources) = Default::default();
        let mut chart = Self { twin: Twin::new(sets), program, proof, points, routines, settings, nodes, sources };
        let mut next = Some((None, temporal::Routine { body: &proof.main, entry_sp: None }));
        while let Some((handler, walked)) = next {
            let (nodes, first) = (&walked.body.nodes, chart.points.len());
            let firsts: Vec<PointId> = nodes
                .iter()
                .scan(first, |next, node| Some(std::mem::replace(next, *next + node.edge.steps.len())))
                .collect();
            for (node, &start) in nodes.iter().zip(&firsts) {
                deadline.poll_span(8 * start as u64, 8 * node.edge.steps.len() as u64)?;
                let (points, handlers, routine, hints) =
                    (&mut chart.points, &mut handlers, chart.routines.len(), node.edge.steps.iter());
                let mut surveyor = Surveyor {
                    points,
                    handlers,
                    routine,
                    firsts: &firsts,
                    hints,
                    has_begun: false,
                    unsummarised: None,
                };
                chart.twin.walk(walked, node, (Stance::Free, None), &mut surveyor);
                let is_whole = surveyor.points.len() == start + node.edge.steps.len() && node.edge.leap.is_none();
                match surveyor.unsummarised.or((!is_whole).then_some(node.pc)) {
                    Some(pc) => return Err(Blame::Fault(pc)),
                    None if start > most_points => return Err(Blame::Size),
                    None => {}
                }
            }
            let entries = walked.body.entries.iter().map(|&node| firsts[node]).collect();
            chart.routines.push(Routine { handler, walked, entries, points: first..chart.points.len() });
            if handler.is_none() {
                chart.nodes = firsts;
            }
            let handler: Option<&Handler> = handlers.get_index(chart.routines.len() - 1).map(|(_, &handler)| handler);
            next = handler.map(|handler| (Some(handler), chart.twin.enter(handler).0));
            if let Some((Some(handler), temporal::Routine { entry_sp: None, .. })) = next {
                return Err(Blame::Fault(program.handler(handler.event)));
            }
        }
        chart.find_settings();
        for point in chart.routines[MAIN].points.clone() {
            chart.sources.extend(chart.points[point].ways.iter().filter_map(|way| Some((way.target()?, point))));
        }
        chart.sources.sort_unstable();
        Ok(chart)
    }

    fn find_settings(&mut self) {
        let cells: Vec<Cell> = (0..SPARE.start).map(Cell).filter(|cell| cell.is_peripheral()).collect();
        let chunks = cells[0].index() / CHUNK_CELLS..SPARE.start as usize / CHUNK_CELLS;
        let (mut by_chunks, mut by_cells) =
            (IndexMap::<_, _, FxBuildHasher>::default(), IndexMap::<Vec<SetId>, _, FxBuildHasher>::default());
        for point in self.routines[MAIN].points.clone() {
            let setting =
                *by_chunks.entry(self.points[point].state.chunks[chunks.clone()].to_vec()).or_insert_with(|| {
                    let entry = by_cells.entry(cells.iter().map(|&cell| self.set_at(point, cell)).collect());
                    let setting = entry.index();
                    entry.or_insert(point);
                    setting
                });
            self.points[point].setting = Some(setting);
        }
        self.settings = by_cells.into_values().collect();
    }

    /// The points of the main program that have a way to one.
    pub fn sources_of(&self, point: PointId) -> impl Iterator<Item = PointId> {
        let rest = &self.sources[self.sources.partition_point(|&(target, _)| target < point)..];
        rest.iter().take_while(move |&&(target, _)| target == point).map(|&(_, source)| source)
    }

    pub fn set_at(&self, point: PointId, cell: Cell) -> SetId {
        self.twin.sets.memory.claimed(&self.points[point].state, cell).set
    }

    pub fn members(&self, set: SetId) -> ByteSet {
        self.twin.sets.sets.members(set)
    }

    pub fn may_be_set(&self, point: PointId, bit: chip::Bit) -> bool {
        self.twin.sets.sets.hull(self.set_at(point, bit.cell)).max() & bit.mask() != 0
    }

    pub fn is_set(&self, point: PointId, bit: chip::Bit) -> bool {
        self.twin.sets.sets.hull(self.set_at(point, bit.cell)).min() & bit.mask() != 0
    }

    /// Whether a point's state says anything of a cell. That of a handler does only for what the handler reads.
    pub fn speaks_of(&self, point: PointId, cell: Cell) -> bool {
        let (Point { routine, sp, .. }, is_read) = (&self.points[point], |&(own, _): &(Cell, SetId)| own == cell);
        let Routine { handler, walked, .. } = &self.routines[*routine];
        let is_in_frame = walked.entry_sp.is_some_and(|top| *sp < cell.0 && cell.0 <= top);
        handler.is_none_or(|handler| cell.is_core() || is_in_frame || handler.reads.iter().any(is_read))
    }

    pub fn handler(&self, routine: RoutineId) -> &'p Handler {
        self.routines[routine].handler.expect("only handlers cut in")
    }

    pub fn event(&self, routine: RoutineId) -> Event {
        self.handler(routine).event
    }

    pub fn handlers(&self) -> Range<RoutineId> {
        MAIN + 1..self.routines.len()
    }

    /// The summaries of one interrupt's handler.
    pub fn handlers_of(&self, event: Event) -> Vec<RoutineId> {
        self.handlers().filter(|&routine| self.event(routine) == event).collect()
    }

    /// The handlers that can cut in on some points.
    pub fn cutting_in(&self, points: impl IntoIterator<Item = PointId>) -> Vec<RoutineId> {
        let mut is_found = vec![false; self.routines.len()];
        points.into_iter().flat_map(|point| &self.points[point].handlers).for_each(|&routine| is_found[routine] = true);
        self.handlers().filter(|&routine| is_found[routine]).collect()
    }

    /// Some handlers, and those that can cut in on them.
    pub fn with_nested(&self, mut routines: Vec<RoutineId>) -> Vec<RoutineId> {
        let mut done = 0;
        while let Some(&routine) = routines.get(done) {
            let nested = self.cutting_in(self.routines[routine].points.clone());
            routines.extend(nested.into_iter().filter(|inner| !routines.contains(inner)).collect::<Vec<RoutineId>>());
            done += 1;
        }
        routines
    }

    pub fn ways_of(&self, routine: RoutineId) -> impl Iterator<Item = &Way> {
        self.points[self.routines[routine].points.clone()].iter().flat_map(|point| &point.ways)
    }

    /// The settings of some points. Those of a handler's are among all that handlers cut in on.
    pub fn settings_of(&self, points: impl IntoIterator<Item = PointId>) -> Vec<SettingId> {
        let own: Vec<Option<SettingId>> = points.into_iter().map(|point| self.points[point].setting).collect();
        let interrupted = own.contains(&None).then(|| self.points.iter().filter(|point| !point.handlers.is_empty()));
        let all = own.into_iter().chain(interrupted.into_iter().flatten().map(|point| point.setting));
        let mut settings: Vec<SettingId> = all.flatten().collect();
        settings.sort_unstable();
        settings.dedup();
        settings
    }

    /// All answers that the peripherals can give to a question in a setting, unless they are too many.
    pub fn ask<T: PartialEq>(&mut self, setting: SettingId, question: impl Fn(&mut Rerun) -> T) -> Option<Vec<T>> {
        let (m, mut answers) = (&mut self.twin.sets, Vec::new());
        m.memory.load(&self.points[self.settings[setting]].state);
        for _ in 0..MOST_ANSWERS {
            let answer = question(m);
            answers.extend((answers.last() != Some(&answer)).then_some(answer));
            m.memory.undo(0);
            if !m.odometer.advance() {
                return Some(answers);
            }
        }
        m.odometer.clear();
        None
    }
}
