//! The worst cases of `avr-tvar timing`: a proof gives each a bound, and runs give it a floor.
//!
//! Invariant: a bound that a run exceeds is withdrawn as an internal error.

use super::locate::{Location, locate};
use super::meter::{self, Floors};
use super::{End, Settings, program, reason};
use crate::chip::{Clock, Pc};
use crate::image::Image;
use crate::problem::Blame;
use crate::spec::{self, Questions};
use crate::timing::{Bound, Bounds, Measure, with_bounds};
use anyhow::{Context, Result, anyhow};
use indexmap::IndexMap;
use std::collections::BTreeMap;

pub struct TimingResult {
    pub clock: Clock,
    pub assumptions: Vec<String>,
    pub cases: Vec<WorstCase>,
    /// Why the built-in checks have no proof. Then the bounds, if there are any, hold only until one fails.
    pub reason: Option<String>,
}

pub struct WorstCase {
    pub measure: Measure,
    pub name: String,
    /// With the handlers that cut in and without, in ticks. Or why there is none, and the loop that is to blame.
    pub bound: Result<(u64, u64), (String, Option<Location>)>,
    /// It has been proved that no run has such a stretch.
    pub is_absent: bool,
    pub reached: u64,
    /// What it has to fit into: a handler's period, or the watchdog's time-out.
    pub room: Option<u64>,
    /// The source lines of the longest path in the order of first arrival, each with its cycles.
    pub path: Vec<(Location, u64)>,
}

impl TimingResult {
    pub fn is_bounded(&self) -> bool {
        self.reason.is_none() && self.cases.iter().all(|case| case.bound.is_ok())
    }
}

impl WorstCase {
    pub fn is_exact(&self) -> bool {
        self.bound.as_ref().is_ok_and(|&(ticks, _)| ticks == self.reached && !self.is_absent)
    }
}

#[derive(Default)]
struct Findings {
    bounds: BTreeMap<Measure, Option<Result<Bound, Blame>>>,
    rooms: BTreeMap<Measure, u64>,
}

impl Findings {
    /// First any bound on each, so that a hard one does not use up the time, and then the tightest.
    fn gather(&mut self, bounds: &mut Bounds, functions: &[Pc], floors: &Floors) {
        let (events, others) = (bounds.events(), [Measure::InterruptsOff, Measure::WatchdogGap]);
        let all = events
            .iter()
            .map(|&event| Measure::Handler(event))
            .chain(others)
            .chain(functions.iter().map(|&pc| Measure::Function(pc)));
        self.bounds = all.map(|measure| (measure, bounds.measure(measure, u64::MAX))).collect();
        self.rooms
            .extend(events.into_iter().filter_map(|event| Some((Measure::Handler(event), bounds.period(event)?))));
        self.rooms.extend(bounds.time_out().map(|ticks| (Measure::WatchdogGap, ticks)));
        for (&measure, known) in &mut self.bounds {
            let (floor, Some(Ok(loose))) = (floors.get(&measure).copied().unwrap_or(0), known) else { continue };
            bounds.is_thorough = matches!(measure, Measure::Function(_));
            let tighter = (loose.ticks > floor).then(|| bounds.measure(measure, floor)?.ok()).flatten();
            tighter.filter(|tighter| tighter.ticks < loose.ticks).into_iter().for_each(|tighter| *loose = tighter);
        }
    }
}

fn lines(image: &Image, bound: &Bound) -> Vec<(Location, u64)> {
    let mut lines: IndexMap<_, (Location, u64)> = IndexMap::new();
    for &(pc, cycles) in &bound.path {
        let location = locate(image, pc);
        let line = location.source.as_ref().map(|(file, line, _)| (file.clone(), *line));
        lines.entry((location.function.clone(), line)).or_insert((location, 0)).1 += cycles;
    }
    lines.into_values().collect()
}

pub fn measure_timing(
    image: &Image,
    questions: &Questions,
    names: &[String],
    settings: &Settings,
) -> Result<TimingResult> {
    let clock = questions.clock.clone().context("timing needs a clock")?;
    let entry = |name: &String| spec::entry_of(image, name).map_err(|message| anyhow!("--function: {message}"));
    let (functions, mut program) = (names.iter().map(entry).collect::<Result<Vec<Pc>>>()?, program(image));
    program.rules = questions.rules();
    let (floors, mut findings) = (meter::floors(&program, &functions, &settings.deadline), Findings::default());
    let obstacle =
        with_bounds(&settings.problem(&program, questions, &[]), |bounds| findings.gather(bounds, &functions, &floors));
    let has_proof = !findings.bounds.is_empty();
    let reason = (obstacle.is_some() || !has_proof).then(|| {
        let end = if obstacle.is_some() { End::NothingLeft } else { End::at(&settings.deadline) };
        let cause = if end == End::OutOfTime {
            "the time ran out".to_owned()
        } else {
            reason::explain(image, Some(&clock), settings, end, Vec::from_iter(obstacle), Default::default())
        };
        match has_proof {
            true => format!("the figures hold only until a built-in check fails, which is not ruled out: {cause}"),
            false => format!("the built-in checks, on whose proof the bounds rest, could not be proved: {cause}"),
        }
    });
    let unproved =
        floors.keys().copied().chain(functions.iter().map(|&pc| Measure::Function(pc))).chain([Measure::InterruptsOff]);
    unproved.for_each(|measure| _ = findings.bounds.entry(measure).or_insert(Some(Err(Blame::OutOfTime))));
    let case = |(measure, found): (Measure, Option<Result<Bound, Blame>>)| {
        let reached = floors.get(&measure).copied().unwrap_or(0);
        let name = match measure {
            Measure::Handler(event) => event.name().to_owned(),
            Measure::InterruptsOff => "interrupts off".to_owned(),
            Measure::WatchdogGap => "watchdog not fed".to_owned(),
            Measure::Function(pc) => functions
                .iter()
                .zip(names)
                .find(|(own, _)| **own == pc)
                .map(|(_, name)| name.clone())
                .unwrap_or_default(),
        };
        let (is_absent, found) = (found.is_none(), found.unwrap_or(Ok(Bound::default())));
        let path = found.as_ref().map(|bound| lines(image, bound)).unwrap_or_default();
        let bound = match found {
            Ok(bound) if bound.ticks < reached => Err((reason::INTERNAL.to_owned(), None)),
            Ok(bound) => Ok((bound.ticks, bound.own.saturating_mul(bound.ticks / bound.cycles.max(1)))),
            Err(Blame::OutOfTime) if !has_proof => Err(("there is no proof".to_owned(), None)),
            Err(blame) => Err((
                reason::unbounded(image, Some(&clock), blame),
                if let Blame::Loop(pc) = blame { Some(locate(image, pc)) } else { None },
            )),
        };
        WorstCase { measure, name, bound, is_absent, reached, room: findings.rooms.get(&measure).copied(), path }
    };
    let cases = std::mem::take(&mut findings.bounds).into_iter().map(case).collect();
    Ok(TimingResult { clock, assumptions: questions.assumptions.clone(), cases, reason })
}
