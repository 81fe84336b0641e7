//! The pages of `avr-tvar stack` and `avr-tvar timing`: each figure as a bar, with the words of the text report.
//!
//! Invariant: a bar is drawn to scale, and only for a bound that has been proved or a run that has been replayed.

use super::{escape, page, paragraphs};
use crate::report::{plural, stack as stack_report, timing as timing_report};
use crate::verify::{HeapSize, ImageResult, StackResult, TimingResult, WorstCase};

/// A share of a bar: its class, its label and its size.
type Piece = (&'static str, String, u64);

fn bar(pieces: impl IntoIterator<Item = Piece>, words: &[String]) -> String {
    let piece = |(class, label, size): Piece| {
        let label = escape(&label);
        format!("<div class='{class}' style='flex-grow: {size}' title='{label}'>{label}</div>")
    };
    let pieces: String = pieces.into_iter().filter(|&(.., size)| size > 0).map(piece).collect();
    let lines: Vec<String> = words.iter().map(|line| escape(line)).collect();
    format!("<pre>{}</pre><div class='bar'>{pieces}</div>", lines.join("\n"))
}

fn summary(is_bounded: bool) -> (&'static str, String) {
    if is_bounded { ("good", "bounded".to_owned()) } else { ("doubtful", "not all bounded".to_owned()) }
}

/// The room of a stack from its lowest address up: the heap, what is left, and the frames of the deepest run.
fn room(stack: &StackResult) -> Vec<Piece> {
    let piece =
        |class, name: &str, bytes: u16| (class, format!("{name}: {}", plural(bytes.into(), "byte")), bytes.into());
    let heap = if let HeapSize::AtMost(bytes) = stack.heap { bytes } else { 0 };
    let most = stack.bound.unwrap_or(stack.floor);
    let left = if stack.bound.is_some() { "not stack" } else { "unknown" };
    let frames = stack.story.iter().flat_map(|story| story.stack.iter().zip(&story.frame_bytes));
    let others = [
        piece("proved", "heap", heap),
        piece("free", left, stack.room.saturating_sub(most).saturating_sub(heap)),
        piece("proved", "not ruled out", most.saturating_sub(stack.floor)),
    ];
    others.into_iter().chain(frames.map(|((place, _), &bytes)| piece("used", &place.frame_name(), bytes))).collect()
}

pub fn stack(results: &[ImageResult<StackResult>]) -> String {
    let is_bounded =
        |stack: &StackResult| stack.bound.is_some() && stack.tasks.iter().all(|(_, task)| task.bound.is_some());
    let overflows = |stack: &StackResult| stack.overflows || stack.tasks.iter().any(|(_, task)| task.overflows);
    let summary = |result: &ImageResult<StackResult>| match &result.outcome {
        Ok(stack) if overflows(stack) => ("bad", "overflows".to_owned()),
        outcome => summary(outcome.as_ref().is_ok_and(is_bounded)),
    };
    page(results, summary, |result, main| {
        let stacks =
            [(None, main)].into_iter().chain(main.tasks.iter().map(|(name, task)| (Some(name.as_str()), task)));
        let bars = stacks.map(|(task, stack)| bar(room(stack), &stack_report::describe(&result.path, stack, task)));
        bars.chain([paragraphs(stack_report::warnings(main))]).collect()
    })
}

pub fn timing(results: &[ImageResult<TimingResult>]) -> String {
    let summary =
        |result: &ImageResult<TimingResult>| summary(result.outcome.as_ref().is_ok_and(TimingResult::is_bounded));
    page(results, summary, |_, TimingResult { clock, assumptions, cases, reason }| {
        let draw = |case: &WorstCase| {
            let piece = |class, name: &str, from: u64, to: u64| {
                (class, format!("{name} {}", clock.in_words(to)), to.saturating_sub(from))
            };
            let pieces = case.bound.iter().flat_map(|&(ticks, _)| {
                [
                    piece("used", "reached:", 0, case.reached),
                    piece("proved", "at most", case.reached, ticks),
                    piece("free", "has to fit into", ticks, case.room.unwrap_or(0)),
                ]
            });
            let words = timing_report::describe(case, clock, false);
            if words.is_empty() { String::new() } else { bar(pieces, &words) }
        };
        paragraphs(assumptions.iter().chain(reason)) + &cases.iter().map(draw).collect::<String>()
    })
}
