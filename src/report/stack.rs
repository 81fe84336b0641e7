//! The reports of `avr-tvar stack`.
//!
//! Invariant: a figure is called the worst case only if a replayed run reaches it.

use super::{json, plural};
use crate::chip::Event;
use crate::text::printable;
use crate::verify::{Halting, HeapSize, ImageResult, Location, StackResult, Story, repetition};
use serde::Serialize;
use std::path::Path;

/// The longest cycle of calls that is folded.
const LONGEST_CYCLE: usize = 8;

#[derive(Serialize)]
struct Fields<'r> {
    stack: Option<Stack<'r>>,
}

#[derive(Serialize)]
struct Stack<'r> {
    bytes: Option<u16>,
    exact: bool,
    reached: u16,
    free: Option<u16>,
    heap: Option<u16>,
    gap: Option<u16>,
    overflows: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    warnings: Vec<String>,
    chain: Vec<json::Frame<'r>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    tasks: Vec<Task<'r>>,
}

#[derive(Serialize)]
struct Task<'r> {
    name: &'r str,
    #[serde(flatten)]
    stack: Stack<'r>,
}

impl<'r> Stack<'r> {
    fn new(stack: &'r StackResult, task: Option<&str>) -> Self {
        let free = stack.bound.map(|bound| stack.room.saturating_sub(bound));
        let heap = match stack.heap {
            HeapSize::Absent => Some(0),
            HeapSize::AtMost(bytes) => Some(bytes),
            HeapSize::Unseen | HeapSize::Unbounded => None,
        };
        Self {
            bytes: stack.bound,
            exact: stack.is_exact(),
            reached: stack.floor,
            free,
            heap,
            gap: free.zip(heap).and_then(|(free, heap)| free.checked_sub(heap)),
            overflows: stack.overflows,
            reason: stack.bound.is_none().then(|| unbounded(stack, task)),
            warnings: warnings(stack).collect(),
            chain: stack.story.as_ref().map(json::frames).unwrap_or_default(),
            tasks: stack
                .tasks
                .iter()
                .map(|(name, task)| Task { name: name.trim_matches('`'), stack: Self::new(task, Some(name)) })
                .collect(),
        }
    }
}

pub fn json(results: &[ImageResult<StackResult>]) -> anyhow::Result<String> {
    json::envelope(results, |result| Fields { stack: result.map(|stack| Stack::new(stack, None)) })
}

pub(super) fn warnings(stack: &StackResult) -> impl Iterator<Item = String> {
    let more_tasks = "the program may move SP to the stacks of further tasks, which are not measured";
    halting(stack).into_iter().chain(stack.may_have_more_tasks.then(|| more_tasks.to_owned()))
}

fn halting(stack: &StackResult) -> Option<String> {
    match &stack.halting {
        Halting::Never => None,
        Halting::Undecided => Some(
            "the bound covers each run only up to a failed check, and such a failure could not be ruled out; \
             run `avr-tvar verify`"
                .to_owned(),
        ),
        Halting::At(halt) => Some(format!(
            "a run stops {}, where the check `{}` fails: {}. What follows may take more stack; run `avr-tvar verify`, \
             and mend that fault first",
            halt.place,
            halt.check.name(),
            halt.violation
        )),
    }
}

fn unbounded(stack: &StackResult, task: Option<&str>) -> String {
    let Some(story) = stack.story.as_ref().filter(|_| stack.overflows) else {
        return stack.reason.clone().unwrap_or_default();
    };
    let again = story.stack.iter().enumerate().skip(1).find(|&(index, frame)| story.stack[index + 1..].contains(frame));
    let is_nesting = story.stack.iter().filter(|(_, interrupt)| interrupt.is_some()).count() > 2;
    let cause = match again {
        _ if is_nesting => ": interrupt handlers nest until it does".to_owned(),
        Some((_, (location, _))) => format!(": the recursion {location} goes on until it does"),
        None => String::new(),
    };
    let place = task.map_or("above static data".to_owned(), |task| format!("of {task}"));
    format!("the stack overflows the {} {place}{cause}", plural(stack.room.into(), "byte"))
}

pub fn text(results: &[ImageResult<StackResult>]) -> String {
    let mut lines = Vec::new();
    for (path, stack) in results.iter().filter_map(|result| Some((&result.path, result.outcome.as_ref().ok()?))) {
        lines.extend(describe(path, stack, None));
        lines.extend(stack.tasks.iter().flat_map(|(name, task)| describe(path, task, Some(name))));
        lines.extend(warnings(stack).map(|warning| format!("{}: warning: {warning}", path.display())));
    }
    lines.iter().map(|line| printable(line) + "\n").collect()
}

pub(super) fn describe(path: &Path, stack: &StackResult, task: Option<&str>) -> Vec<String> {
    let (path, bytes) = (path.display(), |count: u16| plural(count.into(), "byte"));
    let it = task.map_or("the stack".to_owned(), |task| format!("the stack in {task}"));
    let headline = match stack.bound {
        Some(bound) if matches!(stack.halting, Halting::At(_)) => {
            format!("{path}: until a check fails, {it} takes at most {}", bytes(bound))
        }
        Some(bound) if stack.is_exact() => format!("{path}: {it} takes {} in the worst case", bytes(bound)),
        Some(bound) => {
            format!("{path}: {it} takes at most {}; the deepest run found takes {}", bytes(bound), stack.floor)
        }
        None if stack.overflows => format!("{path}: error: {}", unbounded(stack, task)),
        None => format!(
            "{path}: warning: no bound on {it}: {}. The deepest run found takes {}",
            unbounded(stack, task),
            bytes(stack.floor)
        ),
    };
    let left = stack.bound.map(|bound| stack.room.saturating_sub(bound)).map(|left| {
        let between = format!("  {} lie between static data and the stack", bytes(left));
        match stack.heap {
            _ if task.is_some() => format!("  {} to spare", bytes(left)),
            HeapSize::Absent => format!("{between}, and there is no heap"),
            HeapSize::Unseen => format!("{between}; a heap, if there is one, has to fit in them"),
            HeapSize::Unbounded => format!("{between}; the heap has to fit in them, and no bound on it was found"),
            HeapSize::AtMost(heap) if heap <= left => {
                format!("  the heap takes at most {}, which leaves {} between the two", bytes(heap), left - heap)
            }
            HeapSize::AtMost(heap) => {
                format!("{between}, and the heap may take {heap}; `verify --strict` says whether the two can meet")
            }
        }
    });
    [headline].into_iter().chain(stack.story.iter().flat_map(chain)).chain(left).collect()
}

/// The frames from the outermost in, with recursion folded.
fn chain(story: &Story) -> Vec<String> {
    let row = |((location, interrupt), bytes): (&(Location, Option<Event>), &u16)| {
        let cut = interrupt.map(|event| format!(", interrupted by {}", event.name())).unwrap_or_default();
        format!("  {bytes:5}  {} at {}{cut}", location.frame_name(), location.short())
    };
    let rows: Vec<String> = story.stack.iter().zip(&story.frame_bytes).rev().map(row).collect();
    let (mut folded, mut rest) = (Vec::new(), &rows[..]);
    while !rest.is_empty() {
        let (period, rounds) = repetition(rest, LONGEST_CYCLE, String::eq).unwrap_or((1, 1));
        folded.extend_from_slice(&rest[..period]);
        let lines = if period == 1 { "line".to_owned() } else { format!("{period} lines") };
        folded.extend((rounds > 1).then(|| format!("         ... the last {lines} {} times more", rounds - 1)));
        rest = &rest[period * rounds..];
    }
    folded
}
