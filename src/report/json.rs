//! The JSON report.
//!
//! Invariant: within schema 1, fields are only ever added.

use super::{assumptions, relative};
use crate::concrete::Lapse;
use crate::problem::Ending;
use crate::text::is_printable;
use crate::verify::{Answer, ImageResult, Line, Location, Story};
use serde::Serialize;
use std::fmt::Write;

const SCHEMA: u32 = 1;

#[derive(Serialize)]
struct Report<T> {
    schema: u32,
    images: Vec<Image<T>>,
}

#[derive(Serialize)]
struct Image<T> {
    path: String,
    error: Option<String>,
    seconds: f64,
    #[serde(flatten)]
    results: T,
}

#[derive(Serialize)]
struct Verdicts<'r> {
    assumptions: Vec<String>,
    checks: Vec<Verdict<'r>>,
    strict_checks: Vec<Verdict<'r>>,
    properties: Vec<Verdict<'r>>,
}

#[derive(Serialize)]
struct Verdict<'r> {
    name: &'r str,
    #[serde(skip_serializing_if = "str::is_empty")]
    formula: &'r str,
    verdict: &'static str,
    expected: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'r str>,
    from: &'r str,
    warnings: Vec<&'r str>,
    engine: Option<&'static str>,
    seconds: f64,
    states: u64,
    transitions: u64,
    refinements: u64,
    trace: Option<Trace<'r>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    further_traces: Vec<Trace<'r>>,
}

#[derive(Serialize)]
struct Trace<'r> {
    #[serde(skip_serializing_if = "Option::is_none")]
    violation: Option<&'r str>,
    steps: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    seconds: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    deadline: Option<Missed<'r>>,
    ending: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    loop_start: Option<u64>,
    depends_on_timing: Vec<&'static str>,
    relies_on: Vec<&'static str>,
    power_on: &'r [String],
    lines: Vec<Row<'r>>,
    values: Vec<Value<'r>>,
    call_stack: Vec<Frame<'r>>,
}

#[derive(Serialize)]
struct Missed<'r> {
    since: f64,
    took: f64,
    is_over: bool,
    profile: Vec<Share<'r>>,
}

#[derive(Serialize)]
struct Share<'r> {
    function: &'r str,
    seconds: f64,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
enum Row<'r> {
    Step {
        step: u64,
        #[serde(skip_serializing_if = "Option::is_none")]
        seconds: Option<f64>,
        #[serde(flatten)]
        place: Place<'r>,
        instruction: Option<&'r str>,
        notes: &'r [String],
    },
    Repeat {
        lines: usize,
        times: usize,
    },
    Gap {
        steps: u64,
    },
    LoopStart,
}

#[derive(Serialize)]
pub struct Place<'r> {
    address: u32,
    function: Option<&'r str>,
    file: Option<String>,
    line: Option<u32>,
}

#[derive(Serialize)]
struct Value<'r> {
    name: &'r str,
    value: i128,
}

#[derive(Serialize)]
pub struct Frame<'r> {
    #[serde(flatten)]
    place: Place<'r>,
    interrupted_by: Option<&'static str>,
    bytes: u16,
}

impl<'r> From<&'r Location> for Place<'r> {
    fn from(location: &'r Location) -> Self {
        let (file, line) = location.source.as_ref().map(|(file, line, _)| (relative(file), *line)).unzip();
        Self { address: location.address.0, function: location.function.as_deref(), file, line }
    }
}

pub fn frames(story: &Story) -> Vec<Frame<'_>> {
    let frames = story.stack.iter().zip(&story.frame_bytes);
    frames
        .map(|((location, interrupt), &bytes)| Frame {
            place: location.into(),
            interrupted_by: interrupt.map(|event| event.name()),
            bytes,
        })
        .collect()
}

pub fn ending(ending: Ending) -> (&'static str, Option<u64>) {
    match ending {
        Ending::Reached => ("reached", None),
        Ending::NoReturn => ("no-return", None),
        Ending::Loop(start) => ("loop", Some(start)),
    }
}

impl<'r> From<&'r Story> for Trace<'r> {
    fn from(story: &'r Story) -> Self {
        let seconds = |ticks: u64| story.recording.rules.clock.as_ref().map(|clock| clock.seconds(ticks));
        let missed = |(lapse, profile): &'r (Lapse, Vec<(String, u64)>)| {
            let share = |(function, ticks): &'r (String, u64)| Some(Share { function, seconds: seconds(*ticks)? });
            let (since, took) = (seconds(lapse.since)?, seconds(lapse.until.or(story.time)? - lapse.since)?);
            Some(Missed {
                since,
                took,
                is_over: lapse.until.is_some(),
                profile: profile.iter().filter_map(share).collect(),
            })
        };
        let row = |line: &'r Line| match line {
            Line::Step { number, time, location, instruction, notes, .. } => Row::Step {
                step: *number,
                seconds: time.and_then(seconds),
                place: location.into(),
                instruction: instruction.as_deref(),
                notes,
            },
            &Line::Repeat { lines, times, .. } => Row::Repeat { lines, times },
            &Line::Gap(steps, _) => Row::Gap { steps },
            Line::LoopStart => Row::LoopStart,
        };
        let (ending, loop_start) = ending(story.recording.ending);
        Self {
            violation: story.violation.as_deref(),
            steps: story.recording.script.steps,
            seconds: story.time.and_then(seconds),
            deadline: story.lapse.as_ref().and_then(missed),
            ending,
            loop_start,
            relies_on: story.needs.iter().map(|need| need.key()).collect(),
            depends_on_timing: story.timing.iter().map(|event| event.name()).collect(),
            power_on: &story.power_on,
            lines: story.lines.iter().map(row).collect(),
            values: story
                .recording
                .watches
                .iter()
                .zip(&story.final_values)
                .map(|(watch, &value)| Value { name: &watch.name, value })
                .collect(),
            call_stack: frames(story),
        }
    }
}

impl<'r> From<&'r Answer> for Verdict<'r> {
    fn from(answer: &'r Answer) -> Self {
        Self {
            name: &answer.name,
            formula: &answer.formula,
            verdict: answer.verdict.name(),
            expected: answer.expected.name(),
            reason: answer.reason.as_deref(),
            from: answer.from.as_deref().unwrap_or("reset"),
            warnings: answer.all_warnings(),
            engine: answer.engine,
            seconds: answer.seconds,
            states: answer.effort.states,
            transitions: answer.effort.transitions,
            refinements: answer.effort.refinements,
            trace: answer.story.as_ref().map(Trace::from),
            further_traces: answer.further.iter().map(Trace::from).collect(),
        }
    }
}

/// The frame that all commands' JSON shares, with `body` giving the fields of one image.
pub fn envelope<'r, R, T: Serialize>(
    results: &'r [ImageResult<R>],
    body: impl Fn(Option<&'r R>) -> T,
) -> anyhow::Result<String> {
    let image = |result: &'r ImageResult<R>| Image {
        path: result.path.display().to_string(),
        error: result.outcome.as_ref().err().cloned(),
        seconds: result.seconds,
        results: body(result.outcome.as_ref().ok()),
    };
    to_text(&Report { schema: SCHEMA, images: results.iter().map(image).collect() })
}

/// JSON that is safe for a terminal. What has to be escaped can only be in a string.
pub(super) fn to_text(value: &impl Serialize) -> anyhow::Result<String> {
    let mut text = String::new();
    for character in serde_json::to_string_pretty(value)?.chars() {
        if character == '\n' || is_printable(character) {
            text.push(character);
        } else {
            write!(text, "\\u{:04x}", u32::from(character))?;
        }
    }
    Ok(text + "\n")
}

/// The report of `replay`, for the trace that was saved under a name with a verdict.
pub fn replayed(result: ImageResult<Story>, name: &str, verdict: &str) -> anyhow::Result<String> {
    envelope(&[result], |story| serde_json::json!({"name": name, "verdict": verdict, "trace": story.map(Trace::from)}))
}

pub fn render(results: &[ImageResult]) -> anyhow::Result<String> {
    envelope(results, |answers| {
        let of_kind =
            |test: fn(&&Answer) -> bool| answers.into_iter().flatten().filter(test).map(Verdict::from).collect();
        Verdicts {
            assumptions: assumptions(answers.map_or(&[], Vec::as_slice)),
            checks: of_kind(|answer| answer.check.is_some()),
            strict_checks: of_kind(|answer| answer.strict.is_some()),
            properties: of_kind(|answer| !answer.is_check()),
        }
    })
}
