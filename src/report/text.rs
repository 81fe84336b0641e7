//! The report for people: a block for each thing that needs attention, then a summary.
//!
//! Invariant: each block starts with `file:line:column: severity:`, as a compiler's do. Colour is always written, and
//! whoever prints takes it off.

use super::{assumed, headline, plural, position, subject, tellings, trace};
use crate::text::printable;
use crate::verify::{Answer, ImageResult, Story, Verdict};
use anstyle::{AnsiColor, Style};

const BAD: Style = AnsiColor::Red.on_default().bold();
const DOUBTFUL: Style = AnsiColor::Yellow.on_default().bold();
const GOOD: Style = AnsiColor::Green.on_default();
const ERROR: Severity = (BAD, "error");
const WARNING: Severity = (DOUBTFUL, "warning");
const NOTE: Severity = (Style::new().bold(), "note");
/// A run that shows what was hoped for needs only its end.
const WITNESS_ROWS: usize = 5;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verbosity {
    /// Only what needs attention.
    Quiet,
    Normal,
    Verbose,
}

type Severity = (Style, &'static str);

/// What is said of one image.
struct Section<'s> {
    result: &'s ImageResult,
    verbosity: Verbosity,
    is_batch: bool,
}

pub fn render(results: &[ImageResult], verbosity: Verbosity) -> String {
    let is_batch = results.len() != 1;
    let mut lines: Vec<String> =
        results.iter().flat_map(|result| Section { result, verbosity, is_batch }.lines()).collect();
    if is_batch {
        lines.extend(table(results));
    } else if let Some(result) = results.first().filter(|result| result.outcome.is_ok()) {
        lines.push(format!("{}: {} in {}", name(result), tally(result.answers()), duration(result.seconds)));
    }
    lines.into_iter().map(|line| line + "\n").collect()
}

fn name(result: &ImageResult) -> String {
    printable(&result.path.display().to_string())
}

impl Section<'_> {
    fn lines(&self) -> Vec<String> {
        let (expected, others): (Vec<&Answer>, Vec<&Answer>) =
            self.result.answers().iter().partition(|answer| answer.verdict == answer.expected);
        let is_chatty = !self.is_batch && self.verbosity > Verbosity::Quiet;
        let shows_witnesses =
            self.verbosity == Verbosity::Verbose || (is_chatty && !others.iter().any(|answer| answer.is_unexpected()));
        let mut lines: Vec<String> = expected.iter().flat_map(|answer| self.block(answer, shows_witnesses)).collect();
        // What needs attention comes last, where it stays on the screen.
        lines.extend(self.attention(&others));
        lines.extend(self.result.advisories().iter().flat_map(|answer| match answer.verdict {
            Verdict::Fails => self.block(answer, true),
            _ => self.warnings(answer),
        }));
        let caveat = self.result.answers().iter().find_map(|answer| answer.caveat.as_ref());
        lines.extend(caveat.map(|caveat| self.message(None, WARNING, caveat)));
        lines.extend(assumed(self.result).map(|assumed| self.message(None, NOTE, &assumed)));
        if is_chatty {
            lines.extend(advice(self.result.advisories()));
            lines.extend(verdicts(self.result.answers()));
        }
        lines
    }

    /// The blocks for what has failed or is undecided. Checks that are undecided for one reason share a block.
    fn attention(&self, answers: &[&Answer]) -> Vec<String> {
        let (failed, undecided): (Vec<&Answer>, Vec<&Answer>) =
            answers.iter().partition(|answer| answer.is_unexpected());
        let mut lines: Vec<String> = failed.iter().flat_map(|answer| self.block(answer, true)).collect();
        for group in undecided.chunk_by(|a, b| a.is_check() && b.is_check() && a.reason == b.reason) {
            if let [answer] = group {
                lines.extend(self.block(answer, false));
            } else {
                let reason = group[0].reason.as_deref().unwrap_or_default();
                lines.push(self.message(None, WARNING, &format!("{} checks are undecided: {reason}", group.len())));
            }
        }
        lines
    }

    /// A line as a compiler would write it.
    fn message(&self, position: Option<(String, usize, usize)>, (style, severity): Severity, text: &str) -> String {
        let (text, image) = (printable(text), name(self.result));
        let Some((file, line, column)) = position else {
            return format!("{image}: {style}{severity}:{style:#} {text}");
        };
        let image = if self.is_batch { format!(" [{image}]") } else { String::new() };
        format!("{}:{line}:{column}: {style}{severity}:{style:#} {text}{image}", printable(&file))
    }

    fn warnings(&self, answer: &Answer) -> Vec<String> {
        let in_spec = answer.place.as_ref().map(|place| (place.file.clone(), place.line, place.column));
        let warn = |warning| self.message(in_spec.clone(), WARNING, &format!("{}: {warning}", subject(answer)));
        answer.warnings.iter().map(warn).collect()
    }

    fn block(&self, answer: &Answer, shows_story: bool) -> Vec<String> {
        let told = tellings(answer).flat_map(|story| self.telling(answer, story.filter(|_| shows_story)));
        self.warnings(answer).into_iter().chain(told).collect()
    }

    fn telling(&self, answer: &Answer, story: Option<&Story>) -> Vec<String> {
        let (severity, rows) = match answer.verdict {
            Verdict::Unknown => (WARNING, 0),
            // A warning must not push an error off the screen.
            _ if answer.is_advisory && self.result.answers().iter().any(Answer::is_unexpected) => (WARNING, 1),
            _ if answer.is_advisory => (WARNING, trace::SHORT_ROWS),
            _ if answer.is_unexpected() => (ERROR, trace::SHORT_ROWS),
            Verdict::Fails if story.is_some() => (NOTE, trace::SHORT_ROWS),
            _ if story.is_some() => (NOTE, WITNESS_ROWS),
            _ => return Vec::new(),
        };
        let rows = if self.verbosity == Verbosity::Verbose { usize::MAX } else { rows };
        let mut lines = vec![self.message(position(answer, story), severity, &headline(answer, story))];
        match story {
            Some(story) => lines.extend(trace::render(story, rows)),
            None if answer.is_unexpected() => lines
                .push("  That has been proved by reasoning about all runs together, so there is no trace.".to_owned()),
            None => return lines,
        }
        lines.extend(answer.strict.map(|check| format!("  {}", check.remedy())));
        lines.push(String::new());
        lines
    }
}

fn style_of(answer: &Answer) -> Style {
    match answer.verdict {
        Verdict::Unknown => DOUBTFUL,
        _ if answer.is_unexpected() => BAD,
        _ => GOOD,
    }
}

/// One line for the strict checks that only warn.
fn advice(answers: &[Answer]) -> Option<String> {
    let part = |(verdict, words): (Verdict, &str)| {
        let names: Vec<&str> =
            answers.iter().filter(|answer| answer.verdict == verdict).map(|answer| &*answer.name).collect();
        let is_rest = verdict == Verdict::Holds && names.len() > 1;
        let which = if is_rest && names.len() == answers.len() {
            format!("all {}", names.len())
        } else if is_rest {
            format!("the other {}", names.len())
        } else {
            names.join(", ")
        };
        (!names.is_empty()).then(|| format!("{which} {words}"))
    };
    let parts = [(Verdict::Fails, "failed"), (Verdict::Unknown, "undecided"), (Verdict::Holds, "proved")];
    let parts: Vec<String> = parts.into_iter().filter_map(part).collect();
    (!parts.is_empty()).then(|| format!("strict checks, which count only with --strict: {}", parts.join("; ")))
}

/// A line for each property, and for the checks one for each verdict.
fn verdicts(answers: &[Answer]) -> Vec<String> {
    let row = |answer: &Answer, what: String| {
        let style = style_of(answer);
        format!("{style}{:7}{style:#}  {}", answer.verdict.name(), printable(&what))
    };
    let (checks, properties): (Vec<&Answer>, Vec<&Answer>) = answers.iter().partition(|answer| answer.is_check());
    let (strict, built_in): (Vec<&Answer>, Vec<&Answer>) = checks.into_iter().partition(|check| check.strict.is_some());
    let mut lines = Vec::new();
    for verdict in [Verdict::Holds, Verdict::Unknown, Verdict::Fails] {
        for (checks, kind) in [(&built_in, "built-in"), (&strict, "strict")] {
            let group: Vec<&&Answer> = checks.iter().filter(|check| check.verdict == verdict).collect();
            let names: Vec<&str> = group.iter().map(|check| check.name.as_str()).collect();
            let is_all = names.len() == checks.len() && names.len() > 1;
            let what = if is_all { format!("all {} {kind} checks", names.len()) } else { names.join(", ") };
            lines.extend(group.first().map(|check| row(check, what)));
        }
    }
    lines.extend(properties.into_iter().map(|property| {
        let expected = if property.expected == Verdict::Fails { ", expected to fail" } else { "" };
        row(property, format!("{} (from {}{expected})", property.name, property.from.as_deref().unwrap_or("reset")))
    }));
    lines
}

pub(super) fn tally(answers: &[Answer]) -> String {
    let count = |test: fn(&Answer) -> bool| answers.iter().filter(|answer| test(answer)).count();
    let counts = [
        (count(|answer| answer.verdict == answer.expected), "as expected"),
        (count(Answer::is_unexpected), "failed"),
        (count(|answer| answer.verdict == Verdict::Unknown), "undecided"),
    ];
    let parts: Vec<String> =
        counts.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{count} {what}")).collect();
    if parts.is_empty() { "nothing to verify".to_owned() } else { parts.join(", ") }
}

fn duration(seconds: f64) -> String {
    if seconds < 1.0 { format!("{:.0} ms", seconds * 1000.0) } else { format!("{seconds:.1} s") }
}

fn table(results: &[ImageResult]) -> Vec<String> {
    let width = results.iter().map(|result| name(result).chars().count()).max().unwrap_or(0);
    let status = |result: &ImageResult| match result.answers() {
        _ if result.outcome.is_err() => (BAD, "error"),
        answers if answers.iter().any(Answer::is_unexpected) => (BAD, "FAILED"),
        answers if answers.iter().any(|answer| answer.verdict == Verdict::Unknown) => (DOUBTFUL, "unknown"),
        _ => (GOOD, "ok"),
    };
    let row = |result: &ImageResult| {
        let ((style, word), what) =
            (status(result), result.outcome.as_ref().map_or("not read".to_owned(), |_| tally(result.answers())));
        format!("{style}{word:7}{style:#}  {:width$}  {:>7}  {what}", name(result), duration(result.seconds))
    };
    let passed = results.iter().filter(|result| status(result).1 == "ok").count();
    results.iter().map(row).chain([format!("{passed} of {} ok", plural(results.len() as u64, "image"))]).collect()
}
