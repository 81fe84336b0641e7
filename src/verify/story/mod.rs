//! A replayed run, told in the user's source lines with its loops folded.
//!
//! Invariant: every line is a step that the concrete chip has taken, and steps that are left out are counted.

mod fold;
mod sources;
mod teller;
mod thin;

pub use fold::repetition;

use super::locate::{Location, cell_name, locate_for_user};
use super::replay::{Recording, Replay, Served, Waveform};
use crate::chip::registers::{TCNT0, TCNT1H, TCNT1L, TCNT2};
use crate::chip::{Event, Pc, Question, Room, Stop};
use crate::concrete::Lapse;
use crate::deadline::{Deadline, OutOfTime};
use crate::image::Image;
use crate::problem::{Ending, GoalId, Problem, Source};
use indexmap::IndexSet;
use std::collections::BTreeMap;
use teller::{Teller, number, pattern};

#[derive(Clone, Copy, Default)]
pub struct Detail {
    pub every_instruction: bool,
    pub waveform: bool,
}

pub enum Line {
    Step {
        number: u64,
        /// The ticks at its end, with a clock.
        time: Option<u64>,
        location: Location,
        /// The user's line that has called it, if it is in a library.
        caller: Option<Box<Location>>,
        instruction: Option<String>,
        notes: Vec<String>,
    },
    /// The last so many lines come again, so many times.
    Repeat {
        lines: usize,
        times: usize,
        /// Those that come meanwhile, with or without a line.
        interrupts: u64,
    },
    /// So many steps are left out here, with so many interrupts, although something may have happened in them.
    Gap(u64, Served),
    LoopStart,
}

impl Line {
    /// Where a reader would look for a step.
    pub fn place(&self) -> Option<&Location> {
        if let Self::Step { location, caller, .. } = self { Some(caller.as_deref().unwrap_or(location)) } else { None }
    }
}

#[derive(Clone, Copy)]
pub enum Need {
    EepromContents,
    OtherMaster,
}

impl Need {
    /// The key under `[assume]` that bears on it.
    pub fn key(self) -> &'static str {
        match self {
            Self::EepromContents => "eeprom",
            Self::OtherMaster => "twi",
        }
    }

    /// What it is, and the settings that rule it out.
    pub fn in_words(self) -> (&'static str, &'static str) {
        match self {
            Self::EepromContents => ("what the EEPROM holds at power-on", r#"`eeprom = "image"` or `"erased"`"#),
            Self::OtherMaster => ("another master on the TWI bus", r#"`twi = ["no-other-master"]`"#),
        }
    }
}

pub struct Story {
    pub recording: Recording,
    pub power_on: Vec<String>,
    pub lines: Vec<Line>,
    /// Where the run ends and the calls that led there, innermost first, each with the interrupt that cut in on it.
    pub stack: Vec<(Location, Option<Event>)>,
    /// The bytes that each of those holds on the stack.
    pub frame_bytes: Vec<u16>,
    /// The innermost place in the user's code.
    users_place: Option<Location>,
    /// The room of that stack, if it is a task's.
    pub task: Option<Room>,
    /// The value of each watch at the end.
    pub final_values: Vec<i128>,
    pub final_pc: Pc,
    pub stop: Option<Stop>,
    /// What has happened, if it is a check that stops the run.
    pub violation: Option<String>,
    /// The events that the run has let come at moments of its own choosing, unless a clock has.
    pub timing: Vec<Event>,
    /// What else it needs that an assumption can rule out.
    pub needs: Vec<Need>,
    pub waveform: Waveform,
    /// The text of each of the user's files that it names, by its path.
    pub sources: BTreeMap<String, String>,
    /// The watch of which the last step has written some bytes, while the others are about to be written.
    pub half_written: Option<String>,
    /// With a clock: the ticks at the end, and the deadline that has been missed with where the time has gone, most first.
    pub time: Option<u64>,
    pub lapse: Option<(Lapse, Vec<(String, u64)>)>,
}

impl Story {
    /// Replays a recording, under a goal's monitor if one is given. `None` if it does not replay.
    pub fn tell(
        image: &Image,
        recording: Recording,
        monitor: Option<(&Problem, GoalId)>,
        detail: Detail,
        deadline: &Deadline,
    ) -> Result<Option<Self>, OutOfTime> {
        let program = recording.program(image);
        let replay = recording.replay(&program, monitor, detail.waveform, deadline)?;
        if !replay.is_faithful {
            return Ok(None);
        }
        let teller = Teller { image, program: &program, watches: &recording.watches };
        let known = recording.script.power_on.iter();
        let power_on =
            known.map(|(&cell, &answer)| format!("{} = {}", cell_name(image, cell), pattern(answer, 0xFF))).collect();
        let (lines, (stack, frame_bytes)) = (teller.lines(&replay, recording.ending, detail), teller.stack(&replay));
        let eeprom = recording.relies_on_eeprom(&program, &replay, deadline).then_some(Need::EepromContents);
        let timing = timing(&recording, &replay);
        let users_place = stack.iter().find_map(|(frame, _)| locate_for_user(image, frame.address.into()));
        let users_place = users_place.or_else(|| teller.last_of_users(&replay));
        let mut story = Self {
            sources: BTreeMap::new(),
            half_written: teller.half_written(&replay).filter(|_| recording.ending == Ending::Reached),
            needs: eeprom.into_iter().chain(replay.has_other_master.then_some(Need::OtherMaster)).collect(),
            time: replay.time,
            lapse: replay.lapse.map(|lapse| (lapse, teller.profile(&replay))),
            power_on,
            lines,
            stack,
            users_place,
            frame_bytes,
            task: replay.task,
            violation: teller.violation(&replay),
            final_values: replay.values,
            final_pc: replay.pc,
            stop: replay.stop,
            timing,
            waveform: replay.waveform,
            recording,
        };
        let places = story.lines.iter().filter_map(Line::place).chain([story.scene()]).filter(|place| place.is_users());
        let paths: IndexSet<&String> = places.filter_map(|place| Some(&place.source.as_ref()?.0)).collect();
        story.sources = paths.into_iter().filter_map(|path| Some((path.clone(), sources::read(path)?))).collect();
        Ok(Some(story))
    }

    /// The number and the text of the line at which it ends.
    pub fn last_line(&self) -> Option<(u32, &str)> {
        let (path, line, _) = self.scene().source.as_ref()?;
        Some((*line, self.sources.get(path)?.lines().nth((*line as usize).checked_sub(1)?)?))
    }

    /// Each watch with its value at the end.
    pub fn values(&self) -> impl Iterator<Item = (&str, String)> {
        self.recording
            .watches
            .iter()
            .zip(&self.final_values)
            .map(|(watch, &value)| (watch.name.as_str(), number(watch, value)))
    }

    /// The innermost place in the user's code, or else the innermost that has a source line, or else the innermost.
    pub fn scene(&self) -> &Location {
        let mut frames = self.stack.iter().map(|(location, _)| location);
        self.users_place
            .as_ref()
            .or_else(|| frames.find(|location| location.source.is_some()))
            .unwrap_or(&self.stack[0].0)
    }
}

fn timing(recording: &Recording, replay: &Replay) -> Vec<Event> {
    if recording.rules.clock.is_some() {
        return Vec::new();
    }
    let asked = recording.script.answers.iter().filter(|(site, _)| replay.asked.contains(site)).filter_map(
        |(site, answers)| match site.source {
            Source::Question(Question::Happened(event)) if event.is_accident() => {
                answers.iter().any(|answer| answer.item.value != 0).then_some(event)
            }
            Source::Question(Question::Happened(event)) => Some(event),
            // What a running counter reads is a matter of timing too.
            Source::Input(TCNT0) => Some(Event::TIMER0_OVF),
            Source::Input(TCNT1L | TCNT1H) => Some(Event::TIMER1_OVF),
            Source::Input(TCNT2) => Some(Event::TIMER2_OVF),
            _ => None,
        },
    );
    recording
        .script
        .schedule
        .iter()
        .map(|repeat| repeat.item.event)
        .chain(asked)
        .collect::<IndexSet<Event>>()
        .into_iter()
        .collect()
}
