//! The bounds that can be had from one proof, and the stretches that `avr-tvar timing` asks about.
//!
//! Invariant: what is remembered here is about that proof alone.

use super::chart::{BYTES_PER_POINT, Chart, MAIN, PointId, RoutineId, SettingId, To, Way};
use super::graph::Graph;
use super::longest::{Bound, Spent, Stretch};
use super::rates::Since;
use super::slice::Precision;
use super::stamps::Stamp;
use super::unroll::{Move, Unroller, Vertex};
use super::waits::{Shape, Wait};
use crate::chip::clock::{ENTRY_CYCLES, LONGEST_WAKE_UP};
use crate::chip::hidden::TASK_TOP;
use crate::chip::registers::{I, WDE, WDIE, WDTCSR};
use crate::chip::{self, Access, Cadence, Cell, Clock, Event, Pc};
use crate::deadline::Deadline;
use crate::domain::TermTable;
use crate::problem::Blame;
use crate::proof::{Proof, Rerun};
use crate::temporal::Queue;
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

const BYTES_PER_VERTEX: usize = 700;
/// The costs of making a point and of a move; see `Engine::advance`.
const NANOS_PER_POINT: u64 = 3000;
pub const NANOS_PER_MOVE: u64 = 1500;
/// What the solver may take for all the waits of one proof.
pub const SOLVER_NANOS: u64 = 4_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Measure {
    /// From the entry to the end of RETI, or of a jump to the reset vector.
    Handler(Event),
    /// From when interrupts have been on, in the main program or in a handler.
    InterruptsOff,
    /// From a feed or the start of the watchdog to the next feed or its stop.
    WatchdogGap,
    /// From the first instruction of a function to the end of its return.
    Function(Pc),
}

#[derive(Default)]
pub(super) struct Memory {
    pub cadences: FxHashMap<(SettingId, Event), Option<Cadence>>,
    pub astir: FxHashMap<(SettingId, Event), bool>,
    pub bound_to_come: FxHashMap<(SettingId, Event, bool), bool>,
    pub rates: FxHashMap<(Event, Since), Option<Cadence>>,
    pub latencies: FxHashMap<(Event, Since), Result<u64, Blame>>,
    pub costs: FxHashMap<RoutineId, Result<u64, Blame>>,
    pub strides: FxHashMap<(RoutineId, Vec<Cell>), Option<u64>>,
    pub waits: FxHashMap<Shape, Rc<Wait>>,
    pub lemmas: FxHashMap<Queue, Option<Arc<[bool]>>>,
    pub queue_waits: FxHashMap<BTreeSet<PointId>, Option<Spent>>,
    pub links: FxHashMap<Link, (Stamp, Option<[Spent; 2]>)>,
}

/// The way between two waits: its shape, which of its vertices belong to the earlier, and a point of the later.
type Link = (Shape, Vec<bool>, PointId);

pub struct Bounds<'p> {
    pub(super) unroller: Unroller<'p>,
    pub(super) clock: &'p Clock,
    pub(super) deadline: &'p Deadline,
    pub(super) memory: Memory,
    pub(super) most_vertices: usize,
    /// A larger graph might have given a better bound.
    pub(super) is_cut_short: bool,
    /// A wait's bound has rested on more than its shape.
    pub(super) has_used_frozen: bool,
    /// Every value is told apart even if that takes the largest graph.
    pub is_thorough: bool,
}

impl<'p> Bounds<'p> {
    pub(super) fn new(
        m: Rerun<'p>,
        proof: &'p Proof,
        clock: &'p Clock,
        max_bytes: usize,
        deadline: &'p Deadline,
    ) -> Result<Self, Blame> {
        let mut chart = Chart::new(m, proof, max_bytes / 2 / BYTES_PER_POINT, deadline)?;
        let asleep = chart.settings_of((0..chart.points.len()).filter(|&point| chart.points[point].may_be_asleep));
        let start_ups = asleep
            .into_iter()
            .flat_map(|setting| chart.ask(setting, |m| chip::wake_up_cycles(m)).unwrap_or(vec![LONGEST_WAKE_UP]));
        let wake_up = start_ups.max().map_or(0, |cycles| cycles + ENTRY_CYCLES);
        let (unroller, most_vertices) = (Unroller::new(chart, wake_up), max_bytes / 2 / BYTES_PER_VERTEX);
        let (memory, [is_cut_short, has_used_frozen, is_thorough]) = Default::default();
        Ok(Self { unroller, clock, deadline, memory, most_vertices, is_cut_short, has_used_frozen, is_thorough })
    }

    pub(super) fn nanos(&self) -> u64 {
        NANOS_PER_POINT * self.unroller.chart.points.len() as u64
            + NANOS_PER_MOVE * self.unroller.work
            + TermTable::usage().0
    }

    pub(super) fn is_spent(&self) -> bool {
        TermTable::usage().0 > SOLVER_NANOS || self.deadline.check().is_err()
    }

    /// The runs from some points for as long as they stay among certain others, with nothing kept exact.
    pub(super) fn unroll_within(&mut self, starts: &[PointId], is_inside: &dyn Fn(PointId) -> bool) -> Option<Graph> {
        let is_end = |_: &Unroller, (_, target): &Move| target.is_some_and(|target| !is_inside(target.point));
        let starts = Vec::from_iter(starts.iter().copied().map(Vertex::at));
        self.unroller.unroll(&Precision::default(), &starts, &is_end, (self.most_vertices, self.deadline)).ok()
    }

    /// The interrupts that can be served.
    pub fn events(&self) -> BTreeSet<Event> {
        self.unroller.chart.handlers().map(|routine| self.unroller.chart.event(routine)).collect()
    }

    /// The fewest cycles between two runs of a handler in the long run, if anything limits that.
    pub fn period(&mut self, event: Event) -> Option<u64> {
        self.rate(event, Since::Enabled).map(|cadence| cadence.shortest)
    }

    /// The fewest ticks after which the watchdog may time out in the setting that it is left in for longest.
    pub fn time_out(&mut self) -> Option<u64> {
        self.time_outs(&[WDE, WDIE]).into_iter().flatten().max()
    }

    /// The worst case, or `None` if no run has such a stretch. The search ends at a bound of `enough` ticks.
    pub fn measure(&mut self, measure: Measure, enough: u64) -> Option<Result<Bound, Blame>> {
        let chart = &self.unroller.chart;
        let mut bounds: Vec<Result<Bound, Blame>> = match measure {
            Measure::Handler(event) => {
                chart.handlers_of(event).into_iter().map(|routine| self.run_of(routine, true, enough)).collect()
            }
            Measure::InterruptsOff => self.interrupts_off(enough),
            Measure::WatchdogGap => {
                let running: Vec<bool> = self.time_outs(&[WDE, WDIE]).iter().map(Option::is_some).collect();
                Vec::from_iter(running.contains(&true).then(|| self.unfed(&running, enough)))
            }
            Measure::Function(entry) => {
                let entries: Vec<PointId> =
                    (0..chart.points.len()).filter(|&point| chart.points[point].pc == entry).collect();
                let frames: BTreeSet<(RoutineId, u16)> =
                    entries.iter().map(|&point| (chart.points[point].routine, chart.points[point].sp)).collect();
                frames.into_iter().map(|frame| self.call(&entries, frame, enough)).collect()
            }
        };
        // A loop that may not end is the reason that stays when a fault has been mended.
        bounds.sort_by_key(|bound| !matches!(bound, Err(Blame::Loop(_))));
        bounds.into_iter().reduce(|a, b| Ok(a?.or(b?)))
    }

    /// The calls of a function that find SP at one place.
    fn call(&mut self, entries: &[PointId], (routine, sp): (RoutineId, u16), enough: u64) -> Result<Bound, Blame> {
        self.deadline.check()?;
        let chart = &self.unroller.chart;
        let is_own = |&point: &PointId| (chart.points[point].routine, chart.points[point].sp) == (routine, sp);
        let entries: BTreeSet<PointId> = entries.iter().copied().filter(is_own).collect();
        let room = |chart: &Chart, point| [TASK_TOP, TASK_TOP.next()].map(|half| chart.set_at(point, half));
        let own_room = entries.first().map(|&entry| room(chart, entry));
        let has_left =
            |chart: &Chart, point: PointId| chart.points[point].sp > sp && Some(room(chart, point)) == own_room;
        let (mut is_inside, mut pending) = (vec![false; chart.points.len()], Vec::from_iter(entries.iter().copied()));
        while let Some(point) = pending.pop() {
            if !has_left(chart, point) && !std::mem::replace(&mut is_inside[point], true) {
                pending.extend(chart.points[point].ways.iter().filter_map(Way::target));
            }
        }
        // A loop may lead back to the first instruction, which is no new call.
        let is_loop = |point: PointId| {
            is_inside[point] && matches!(chart.program.at(chart.points[point].pc), chip::Instruction::Branch { .. })
        };
        let arrivals =
            (0..chart.points.len()).filter(|&point| !is_loop(point)).flat_map(|point| &chart.points[point].ways);
        let called = arrivals
            .filter_map(Way::target)
            .chain(chart.routines[routine].entries.iter().copied())
            .filter(|point| entries.contains(point));
        let is_end = |unroller: &Unroller, (_, target): &Move| {
            target.is_some_and(|target| !target.is_in_handler() && has_left(&unroller.chart, target.point))
        };
        let stretch = Stretch::new(called.collect::<BTreeSet<PointId>>(), &is_end);
        self.is_cut_short &= !self.is_thorough;
        let bound = self.longest(&stretch, enough)?;
        let may_be_loose = self.is_thorough && self.is_cut_short && bound.ticks > enough;
        Ok(may_be_loose.then(|| self.by_cases(&stretch, enough, &bound)).flatten().unwrap_or(bound))
    }

    fn interrupts_off(&mut self, enough: u64) -> Vec<Result<Bound, Blame>> {
        let chart = &self.unroller.chart;
        if !chart.routines[MAIN].points.clone().any(|point| chart.may_be_set(point, I)) {
            return Vec::new();
        }
        let is_shut: Vec<bool> = chart.points.iter().map(|point| !point.is_open).collect();
        let main = self.shut_for(&is_shut[..self.unroller.chart.routines[MAIN].points.end], false, enough);
        let of_handlers = self.unroller.chart.handlers().flat_map(|routine| {
            let restarts = self.unroller.chart.ways_of(routine).any(|way| way.to == To::Restart);
            let start_up = restarts.then(|| self.start_up(&is_shut, enough)).transpose();
            let chart = &self.unroller.chart;
            let (own, entries) = (chart.routines[routine].points.clone(), chart.routines[routine].entries.clone());
            let later: Vec<PointId> = own
                .filter(|&point| !is_shut[point])
                .flat_map(|point| chart.points[point].ways.iter().filter_map(Way::target))
                .filter(|&point| is_shut[point])
                .collect();
            let is_end = |_: &Unroller, (_, target): &Move| target.is_some_and(|target| !is_shut[target.point]);
            [(entries, ENTRY_CYCLES), (later, 0)].map(|(starts, more)| {
                let own = self.longest(&Stretch { may_restart: true, ..Stretch::new(starts, &is_end) }, enough)?;
                Ok(own.after(more.saturating_add(start_up?.unwrap_or(0))))
            })
        });
        [main].into_iter().chain(of_handlers).collect()
    }

    /// The most cycles from a restart until interrupts can be served.
    fn start_up(&mut self, is_shut: &[bool], enough: u64) -> Result<u64, Blame> {
        let starts = self.unroller.chart.routines[MAIN].entries.clone();
        let is_end = |_: &Unroller, (_, target): &Move| {
            target.is_some_and(|target| !target.is_in_handler() && !is_shut[target.point])
        };
        Ok(self.longest(&Stretch::new(starts, &is_end), enough)?.ticks)
    }

    /// For each point of the main program at which one of some bits of WDTCSR may be set, the shortest time-out in ticks.
    pub(super) fn time_outs(&mut self, bits: &[chip::Bit]) -> Vec<Option<u64>> {
        use crate::chip::Machine;
        let (chart, clock) = (&mut self.unroller.chart, self.clock);
        let time_out = |m: &mut Rerun| {
            bits.iter().any(|&bit| m.test(bit)).then(|| chip::time_out(m, clock).least << chip::clock::slowdown(m))
        };
        let of_settings: Vec<Option<u64>> = (0..chart.settings.len())
            .map(|setting| chart.ask(setting, time_out).map_or(Some(0), |all| all.into_iter().flatten().min()))
            .collect();
        chart.points.iter().map_while(|point| Some(of_settings[point.setting?])).collect()
    }

    /// The longest time since the watchdog has been fed or started, at the points of the main program that count.
    pub(super) fn unfed(&mut self, counts: &[bool], enough: u64) -> Result<Bound, Blame> {
        let chart = &self.unroller.chart;
        let may_run = |chart: &Chart, point| [WDE, WDIE].into_iter().any(|bit| chart.may_be_set(point, bit));
        let is_sure_to_run = |point| [WDE, WDIE].into_iter().any(|bit| chart.is_set(point, bit));
        let begins = |point, way: &&Way| {
            way.access == Some(Access::Feed)
                || !may_run(chart, point)
                || (way.access == Some(Access::Write(WDTCSR, ())) && !is_sure_to_run(point))
        };
        let main = chart.routines[MAIN].points.clone();
        let begun = main.flat_map(|point| {
            chart.points[point].ways.iter().filter(move |way| begins(point, way)).filter_map(Way::target)
        });
        let starts: Vec<PointId> =
            begun.chain(chart.routines[MAIN].entries.iter().copied()).filter(|&point| may_run(chart, point)).collect();
        let is_end = |unroller: &Unroller, (edge, target): &Move| {
            edge.way.access == Some(Access::Feed)
                || target
                    .is_some_and(|target| unroller.is_main(target.point) && !may_run(&unroller.chart, target.point))
        };
        // A handler's points have no setting of their own.
        let counts = |point: PointId| counts.get(point) == Some(&true);
        self.longest(&Stretch { counts: Some(&counts), ..Stretch::new(starts, &is_end) }, enough)
    }
}
