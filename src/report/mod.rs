//! Results as text and HTML for people, and as JSON, JUnit, SARIF and VCD for programs.
//!
//! Invariant: a report is a string made from results alone, and users' text is escaped for the format that it lands in.

pub mod html;
pub mod json;
pub mod junit;
pub mod sarif;
pub mod saved;
mod saved_sensors;
mod saved_skips;
pub mod stack;
pub mod text;
pub mod timing;
pub mod trace;
pub mod vcd;
mod wires;

use crate::verify::{Answer, ImageResult, Story, Verdict};
use std::path::Path;

fn subject(answer: &Answer) -> String {
    format!("{} `{}`", if answer.is_check() { "check" } else { "property" }, answer.name)
}

/// Each story of an answer, or just `None` if it has none.
fn tellings(answer: &Answer) -> impl Iterator<Item = Option<&Story>> {
    [answer.story.as_ref()].into_iter().chain(answer.further.iter().map(Some))
}

/// What has come of a check or a property, in one sentence.
fn headline(answer: &Answer, story: Option<&Story>) -> String {
    let subject = subject(answer);
    let formula = if answer.formula == answer.name {
        String::new()
    } else {
        format!(": {}", answer.formula.split_whitespace().collect::<Vec<&str>>().join(" "))
    };
    let told = story.and_then(|story| story.violation.as_deref());
    let detail = answer.violation().map_or(formula, |violation| format!(": {}", told.unwrap_or(violation)));
    match (answer.verdict, answer.is_unexpected()) {
        (Verdict::Unknown, _) => format!("{subject} is undecided: {}", answer.reason.as_deref().unwrap_or_default()),
        (Verdict::Fails, true) => format!("{subject} fails{detail}"),
        (Verdict::Fails, false) => format!("{subject} fails, as expected{detail}"),
        (Verdict::Holds, true) => format!("{subject} holds, but was expected to fail{detail}"),
        (Verdict::Holds, false) => format!("{subject} holds{detail}"),
    }
}

/// What an image's verdicts take for granted, each as its key and its value under `[assume]`.
fn assumptions(answers: &[Answer]) -> Vec<String> {
    answers.first().map(|answer| answer.assumptions.clone()).unwrap_or_default()
}

fn assumed(result: &ImageResult) -> Option<String> {
    let assumptions = assumptions(result.answers());
    (!assumptions.is_empty()).then(|| format!("the verdicts assume {}", assumptions.join(", ")))
}

/// The file, line and column that an editor should jump to: the end of the trace, or else the property.
fn position(answer: &Answer, story: Option<&Story>) -> Option<(String, usize, usize)> {
    let in_source = story.and_then(|story| story.scene().source.as_ref());
    let in_source = in_source.map(|(path, line, column)| (relative(path), *line as usize, (*column as usize).max(1)));
    in_source.or_else(|| answer.place.as_ref().map(|place| (place.file.clone(), place.line, place.column)))
}

/// A path from the working folder, if it lies below that.
fn relative(path: &str) -> String {
    let shortened = std::env::current_dir()
        .ok()
        .and_then(|folder| Some(Path::new(path).strip_prefix(folder).ok()?.display().to_string()));
    shortened.unwrap_or_else(|| path.to_owned())
}

fn plural(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
