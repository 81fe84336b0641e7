//! A story as lines of text.
//!
//! Invariant: it fits the given number of rows, by leaving out the oldest.

use super::plural;
use crate::chip::{Clock, Event, Stop};
use crate::concrete::Lapse;
use crate::logic::Limit;
use crate::problem::Ending;
use crate::text::printable;
use crate::verify::{Line, Location, Served, Story};

/// A failure and the summary under it fit a terminal of 25 lines.
pub const SHORT_ROWS: usize = 12;
/// Of a source line, so many characters are shown.
const LONGEST_QUOTE: usize = 120;
/// So many fit one line.
const MOST_FRAMES: usize = 4;
/// A name longer than this does not widen its column for all other rows.
const WIDEST_COLUMN: usize = 28;

pub fn render(story: &Story, rows: usize) -> Vec<String> {
    let quote = |(number, line): (u32, &str)| {
        format!("{number} | {}", line.trim().replace('\t', " ").chars().take(LONGEST_QUOTE).collect::<String>())
    };
    let mut text: Vec<String> = story.last_line().map(quote).into_iter().chain(beginning(story)).collect();
    let dropped = story.lines.len().saturating_sub(rows);
    let dropped = dropped
        + story.lines[dropped..]
            .iter()
            .take_while(|line| dropped > 0 && !matches!(line, Line::Step { .. } | Line::LoopStart))
            .count();
    if dropped > 0 {
        text.push(format!("... {}; -v shows every instruction", plural(dropped as u64, "earlier line")));
    }
    text.extend(table(&story.lines[dropped..], story.recording.rules.clock.as_ref()));
    text.extend(conclusion(story));
    text.iter().map(|line| format!("  {}", printable(line.trim_end()))).collect()
}

/// A moment in seconds, to the microsecond.
fn moment(clock: &Clock, ticks: u64) -> String {
    format!("{:.6} s", clock.seconds(ticks))
}

pub(super) fn beginning(story: &Story) -> Option<String> {
    (!story.power_on.is_empty()).then(|| format!("At power-on: {}", story.power_on.join(", ")))
}

/// The step or the time, the place, the function and the instruction of a line that is a step.
pub(super) fn columns(line: &Line, clock: Option<&Clock>) -> Option<[String; 4]> {
    let Line::Step { number, time, location, instruction, .. } = line else { return None };
    Some([
        clock.zip(*time).map_or_else(|| number.to_string(), |(clock, ticks)| moment(clock, ticks)),
        line.place()?.short(),
        location.function.clone().unwrap_or_default(),
        instruction.clone().unwrap_or_default(),
    ])
}

/// What a line says beside its columns.
pub(super) fn words(line: &Line) -> String {
    match line {
        Line::Step { notes, .. } => notes.join("; "),
        &Line::Repeat { lines, times, interrupts } => {
            let with =
                if interrupts == 0 { String::new() } else { format!(", with {}", plural(interrupts, "interrupt")) };
            format!("... the last {} {} more{with}", plural(lines as u64, "line"), plural(times as u64, "time"))
        }
        Line::Gap(steps, Served { all: 0, .. }) => format!("... {}", plural(*steps, "step")),
        &Line::Gap(steps, Served { all, of_timers }) => {
            let kind = if all == of_timers { "timer tick" } else { "interrupt" };
            format!("... {}, with {}", plural(steps, "step"), plural(all, kind))
        }
        Line::LoopStart => "From here on, the run can go round for ever:".to_owned(),
    }
}

fn table(lines: &[Line], clock: Option<&Clock>) -> Vec<String> {
    let cells = |line: &Line| columns(line, clock);
    let widest = |column: usize| {
        lines.iter().filter_map(cells).map(|cells| cells[column].chars().count().min(WIDEST_COLUMN)).max().unwrap_or(0)
    };
    let [steps, places, functions, instructions] = [0, 1, 2, 3].map(widest);
    let row = |line: &Line| match (cells(line), words(line)) {
        (Some([number, place, function, instruction]), words) => {
            format!("{number:>steps$}  {place:places$}  {function:functions$}  {instruction:instructions$}  {words}")
        }
        (None, words) if matches!(line, Line::LoopStart) => words,
        (None, words) => format!("{:steps$}  {words}", ""),
    };
    lines.iter().map(row).collect()
}

/// How long a deadline's condition has really taken, and where the time has gone.
fn lateness(clock: &Clock, now: u64, lapse: &Lapse, profile: &[(String, u64)]) -> Vec<String> {
    let (since, took) = (moment(clock, lapse.since), clock.in_words(lapse.until.unwrap_or(now) - lapse.since));
    let verdict = match (lapse.limit, lapse.until) {
        (Limit::Within(0) | Limit::Eventually, _) => return Vec::new(),
        (Limit::Within(ticks), Some(_)) => format!("it takes {took}, and may take {}", clock.in_words(ticks)),
        (Limit::Within(ticks), None) => {
            format!("it has not happened after {took}, and may take {}", clock.in_words(ticks))
        }
        (Limit::During(ticks), _) => format!("it lasts {took}, and has to last {}", clock.in_words(ticks)),
    };
    let shares: Vec<String> =
        profile.iter().take(MOST_FRAMES).map(|(name, ticks)| format!("{name} {}", clock.in_words(*ticks))).collect();
    let shares = (!shares.is_empty()).then(|| format!("The time goes to: {}.", shares.join(", ")));
    [format!("From {since} on, {verdict}.")].into_iter().chain(shares).collect()
}

pub(super) fn conclusion(story: &Story) -> Vec<String> {
    let mut text = Vec::new();
    let values: Vec<String> = story.values().map(|(name, value)| format!("{name} = {value}")).collect();
    let state = if values.is_empty() { String::new() } else { format!(", with {}", values.join(", ")) };
    let timed = story.recording.rules.clock.as_ref().zip(story.time);
    let steps =
        timed.map_or_else(|| plural(story.recording.script.steps, "step"), |(clock, ticks)| clock.in_words(ticks));
    text.extend(
        timed
            .zip(story.lapse.as_ref())
            .into_iter()
            .flat_map(|((clock, now), (lapse, profile))| lateness(clock, now, lapse, profile)),
    );
    text.push(match (story.recording.ending, story.stop) {
        (Ending::Loop(start), _) => format!("The loop starts after step {start} and ends after {steps}{state}."),
        (Ending::NoReturn, _) => format!("After {steps} there is no way back, whatever the inputs do{state}."),
        (_, Some(Stop::Fault(_))) => format!("The chip gets here {steps} after power-on{state}."),
        _ => format!("That is {steps} after power-on{state}."),
    });
    text.extend(story.half_written.iter().map(|name| {
        format!("`{name}` is only half written here; to speak of whole values, write `always (whole({name}) -> ...)`.")
    }));
    if story.stack.len() > 2 || story.stack.iter().any(|(_, interrupt)| interrupt.is_some()) {
        let frame = |(location, interrupt): &(Location, Option<Event>)| {
            let name = if location.function.is_some() {
                format!("{} ({})", location.frame_name(), location.short())
            } else {
                location.short()
            };
            if interrupt.is_some() { format!("interrupted {name}") } else { name }
        };
        let more = story.stack.len().checked_sub(MOST_FRAMES + 1).map(|more| format!("{} more", more + 1));
        text.push(format!(
            "Call stack: {}",
            story.stack.iter().take(MOST_FRAMES).map(frame).chain(more).collect::<Vec<String>>().join(" <- ")
        ));
    }
    if !story.timing.is_empty() {
        let events: Vec<&str> = story.timing.iter().map(|event| event.name()).collect();
        text.push(format!(
            "This run depends on the timing of {}; try `--clock 16MHz` to see whether it can happen.",
            events.join(", ")
        ));
    }
    text.extend(story.needs.iter().map(|need| {
        let (what, setting) = need.in_words();
        format!("This run relies on {what}; if you know better, say so with {setting} under `[assume]`.")
    }));
    text
}
