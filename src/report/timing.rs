//! The reports of `avr-tvar timing`.
//!
//! Invariant: a figure is called exact only if a replayed run reaches it.

use super::{json, plural};
use crate::chip::Clock;
use crate::text::printable;
use crate::timing::Measure;
use crate::verify::{ImageResult, TimingResult, WorstCase};
use serde::Serialize;

/// Of a path, the text shows so many of the lines that take longest.
const SHORT_PATH: usize = 4;

#[derive(Serialize)]
struct Fields<'r> {
    timing: Option<Timing<'r>>,
}

#[derive(Serialize)]
struct Timing<'r> {
    hertz: u64,
    assumptions: &'r [String],
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'r str>,
    handlers: Vec<Case<'r>>,
    interrupts_off: Option<Case<'r>>,
    watchdog_gap: Option<Case<'r>>,
    functions: Vec<Case<'r>>,
}

#[derive(Serialize)]
struct Case<'r> {
    name: &'r str,
    cycles: Option<u64>,
    seconds: Option<f64>,
    own_cycles: Option<u64>,
    exact: bool,
    reached: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    share: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    time_out: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'r str>,
    #[serde(rename = "loop", skip_serializing_if = "Option::is_none")]
    culprit: Option<json::Place<'r>>,
    path: Vec<Line<'r>>,
}

#[derive(Serialize)]
struct Line<'r> {
    #[serde(flatten)]
    place: json::Place<'r>,
    cycles: u64,
}

/// The most of the processor that a handler takes in the long run.
fn share(case: &WorstCase) -> Option<f64> {
    let period = case.room.filter(|_| matches!(case.measure, Measure::Handler(_)))?;
    Some((case.bound.as_ref().ok()?.1 as f64 / period as f64).min(1.0))
}

impl<'r> Case<'r> {
    fn new(case: &'r WorstCase, clock: &Clock) -> Self {
        let (bound, failure) = (case.bound.as_ref().ok(), case.bound.as_ref().err());
        Self {
            name: &case.name,
            cycles: bound.map(|&(ticks, _)| ticks),
            seconds: bound.map(|&(ticks, _)| clock.seconds(ticks)),
            own_cycles: bound.map(|&(_, own)| own),
            exact: case.is_exact(),
            reached: case.reached,
            share: share(case),
            time_out: case.room.filter(|_| case.measure == Measure::WatchdogGap),
            reason: failure.map(|(reason, _)| reason.as_str()),
            culprit: failure.and_then(|(_, culprit)| Some(culprit.as_ref()?.into())),
            path: case.path.iter().map(|(location, cycles)| Line { place: location.into(), cycles: *cycles }).collect(),
        }
    }
}

pub fn json(results: &[ImageResult<TimingResult>]) -> anyhow::Result<String> {
    json::envelope(results, |result| {
        let timing = result.map(|TimingResult { clock, assumptions, cases, reason }| {
            let all = |is_wanted: fn(Measure) -> bool| {
                cases.iter().filter(move |case| is_wanted(case.measure)).map(|case| Case::new(case, clock))
            };
            let is_there = |case: &Case| case.cycles != Some(0);
            Timing {
                hertz: clock.hertz,
                assumptions,
                reason: reason.as_deref(),
                handlers: all(|measure| matches!(measure, Measure::Handler(_))).collect(),
                interrupts_off: all(|measure| measure == Measure::InterruptsOff).find(is_there),
                watchdog_gap: all(|measure| measure == Measure::WatchdogGap).find(is_there),
                functions: all(|measure| matches!(measure, Measure::Function(_))).collect(),
            }
        });
        Fields { timing }
    })
}

pub(super) fn describe(case: &WorstCase, clock: &Clock, is_verbose: bool) -> Vec<String> {
    let time = |ticks: u64| format!("{} ({})", clock.in_words(ticks), plural(ticks, "cycle"));
    let subject = match case.measure {
        Measure::Handler(_) => format!("handler {}", case.name),
        Measure::Function(_) => format!("function {}", case.name),
        _ => case.name.clone(),
    };
    let mut parts = vec![match (&case.bound, case.measure) {
        (Ok(_), Measure::Function(_)) if case.is_absent => "never called".to_owned(),
        (Ok(_), _) if case.is_absent => return Vec::new(),
        (&Ok((ticks, _)), _) if case.is_exact() => format!("{} in the worst case", time(ticks)),
        (&Ok((ticks, _)), _) => format!("at most {}", time(ticks)),
        (Err((reason, _)), _) => reason.clone(),
    }];
    parts.extend(
        case.bound
            .as_ref()
            .ok()
            .filter(|(ticks, own)| own < ticks)
            .map(|&(_, own)| format!("{} without handlers", time(own))),
    );
    parts.extend(
        (!case.is_exact() && case.reached > 0)
            .then(|| format!("the longest run found takes {}", clock.in_words(case.reached))),
    );
    parts.extend(share(case).map(|share| format!("at most {:.2}% of the processor", (share * 1e4).ceil() / 100.0)));
    let time_out = case.room.filter(|_| case.measure == Measure::WatchdogGap);
    parts.extend(time_out.map(|ticks| format!("it may time out after {}", clock.in_words(ticks))));
    let mut longest: Vec<usize> = (0..case.path.len()).collect();
    longest.sort_by_key(|&index| std::cmp::Reverse(case.path[index].1));
    longest.truncate(if is_verbose { usize::MAX } else { SHORT_PATH });
    longest.sort_unstable();
    let rows = longest.into_iter().map(|index| format!("    {:>10}  {}", case.path[index].1, case.path[index].0));
    [format!("  {subject}: {}", parts.join("; "))].into_iter().chain(rows).collect()
}

pub fn text(results: &[ImageResult<TimingResult>], is_verbose: bool) -> String {
    let mut lines = Vec::new();
    for (path, timing) in
        results.iter().filter_map(|result| Some((result.path.display(), result.outcome.as_ref().ok()?)))
    {
        lines.push(format!("{path}: worst cases with {}", timing.assumptions.join(", ")));
        let cases: Vec<String> =
            timing.cases.iter().flat_map(|case| describe(case, &timing.clock, is_verbose)).collect();
        lines.extend(
            cases
                .is_empty()
                .then(|| "  it uses no interrupt and no watchdog; name a function with --function".to_owned()),
        );
        lines.extend(cases);
        lines.extend(timing.reason.as_ref().map(|reason| format!("{path}: warning: {reason}")));
    }
    lines.iter().map(|line| printable(line) + "\n").collect()
}
