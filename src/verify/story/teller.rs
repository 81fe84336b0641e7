//! Puts the steps of a replay into words: their places, what they have read, and what they have changed.
//!
//! Invariant: it says only what the replay has noted.

use super::fold::{Part, fold};
use super::{Detail, Line, thin};
use crate::chip::registers::SPMCSR;
use crate::chip::{Cell, Check, Event, Instruction, Pc, Program, Question, Step, Stop};
use crate::domain::{MOST_WORD_BYTES, Ternary};
use crate::image::Image;
use crate::problem::{Answer, Count, Ending, Site, Source};
use crate::spec::{Field, Term, Watch};
use crate::verify::locate::{Location, data_name, disassemble, locate, locate_for_user, room_name};
use crate::verify::replay::{Moment, Replay, Served, Skipped};
use indexmap::IndexSet;
use std::collections::BTreeMap;

/// A story keeps its last so many lines, unless every instruction is wanted.
const MOST_LINES: usize = 200;

pub struct Teller<'t> {
    pub image: &'t Image,
    pub program: &'t Program,
    pub watches: &'t [Watch],
}

/// A byte with an `x` for each of the `possible` bits that does not matter.
pub fn pattern(answer: Answer, possible: u8) -> String {
    match Ternary::new(answer.value, !answer.matters & possible) {
        byte if byte.unknown() != 0 => format!("0b{byte:?}"),
        _ if answer.value.is_ascii_graphic() => format!("{:#04x} '{}'", answer.value, char::from(answer.value)),
        _ => format!("{:#04x}", answer.value),
    }
}

/// A register in hexadecimal, and all else in decimal.
pub fn number(watch: &Watch, value: i128) -> String {
    match watch.term {
        Term::Field(Field { first_bit: ..0x800, bits: 8 | 16, signed: false }) => format!("{value:#04x}"),
        _ => value.to_string(),
    }
}

impl Teller<'_> {
    pub fn lines(&self, replay: &Replay, ending: Ending, detail: Detail) -> Vec<Line> {
        let last = replay.moments.back().map_or(0, |moment| moment.index);
        let loop_start = if let Ending::Loop(start) = ending { start } else { u64::MAX };
        // The step before a fault is shown too, since after a wild jump it is the only one with a place.
        let is_landmark = |index: u64| {
            index == last || index == loop_start || (index + 1 == last && replay.stop == Some(Check::WildJump.into()))
        };
        let all: Vec<&Moment> = replay.moments.iter().collect();
        let (stem, cycle) = all.split_at(all.partition_point(|moment| moment.index < loop_start));
        let parts_of = |moments| match detail.every_instruction {
            true => fold(moments),
            false => fold(&thin::notable(moments, self.image, self.program, is_landmark)),
        };
        let mut parts = parts_of(stem);
        if loop_start != u64::MAX {
            parts.push(Part::Mark(Line::LoopStart));
            parts.extend(parts_of(cycle));
        }
        let dropped = if detail.every_instruction { 0 } else { parts.len().saturating_sub(MOST_LINES) };
        self.put_into_words(parts.split_off(dropped), dropped > 0, replay)
    }

    /// The lines, with a gap wherever steps that may be notable are left out.
    fn put_into_words(&self, parts: Vec<Part>, lacks_start: bool, replay: &Replay) -> Vec<Line> {
        let (mut lines, mut next, noted_from) = (Vec::<Line>::new(), Some((0, Served::default())), replay.noted_from());
        for part in parts {
            match part {
                Part::Mark(Line::Repeat { lines: steps, times, interrupts }) => {
                    // The gaps between the steps come again too.
                    let first = (0..lines.len()).rev().filter(|&at| lines[at].place().is_some()).nth(steps - 1);
                    lines.push(Line::Repeat {
                        lines: first.map_or(steps, |first| lines.len() - first),
                        times,
                        interrupts,
                    });
                    next = None;
                }
                Part::Mark(line) => {
                    lines.push(line);
                    next = None;
                }
                Part::Moment(moment) => {
                    if let Some((index, served)) = next.replace((moment.index + 1, moment.served.and(moment.step))) {
                        let served = moment.served.since(served);
                        let is_unknown = index < noted_from || (lines.is_empty() && lacks_start);
                        let is_gap = moment.index > index && (is_unknown || served.all > 0);
                        lines.extend(is_gap.then(|| Line::Gap(moment.index - index, served)));
                    }
                    lines.push(self.line(moment, replay));
                }
            }
        }
        lines
    }

    /// How many rounds have been skipped, and what the variables that count have got to.
    fn skip(&self, Skipped { skip, cells }: &Skipped) -> String {
        let variable = |count: &Count| {
            let symbol = self.image.symbols.data_at(count.first.0)?;
            let bytes = u8::try_from(symbol.size).ok().filter(|&bytes| bytes <= MOST_WORD_BYTES)?;
            let whole = Count { first: Cell(symbol.address), bytes, ..*count };
            let is_known = whole.cells().all(|cell| !skip.drift.stale.contains_key(&cell));
            is_known.then(|| format!(", {} = {}", symbol.name, whole.value(|cell| cells[cell.index()])))
        };
        let variables: IndexSet<String> = skip.drift.counts.iter().filter_map(variable).collect();
        format!("after {} rounds that are alike{}", skip.times, String::from_iter(variables))
    }

    fn line(&self, moment: &Moment, replay: &Replay) -> Line {
        let (instruction, stop) = (self.program.at(moment.pc), replay.stop);
        let skipped = moment.skipped.iter().map(|skipped| self.skip(skipped));
        let mut notes: Vec<String> =
            skipped.chain(moment.answers.iter().filter_map(|&(site, answer)| self.answer(site, answer))).collect();
        let is_entry_fault = stop == Some(Check::UnhandledInterrupt.into());
        match (moment.step, stop) {
            // The handler of a frequent interrupt is no news.
            (Step::Interrupt(event), _) if moment.served.all > thin::FEW_INTERRUPTS => {
                notes.push(format!("interrupt {} cuts in", event.name()))
            }
            (Step::Interrupt(event), _) => {
                notes.push(format!("interrupt {} cuts in: {}", event.name(), self.handler(event)))
            }
            (Step::Instruction, _) if instruction == Instruction::Reti => notes.push("the handler returns".to_owned()),
            (Step::Sleep, _) => notes.push("asleep".to_owned()),
            (Step::WatchdogReset, _) => notes.push("the watchdog resets the chip".to_owned()),
            (Step::Stopped, Some(Stop::Fault(_))) => notes.extend(self.violation(replay)),
            (Step::Stopped, Some(Stop::Unmodelled(feature))) => notes.push(format!("not modelled: {feature}")),
            _ => {}
        }
        for &(index, old, new) in &moment.changes {
            let watch = &self.watches[index];
            notes.push(format!("{}: {} -> {}", watch.name, number(watch, old), number(watch, new)));
        }
        let runs = moment.step == Step::Instruction || (moment.step == Step::Stopped && !is_entry_fault);
        let instruction = runs.then(|| disassemble(self.image, instruction));
        let location = locate(self.image, moment.pc);
        let mut sites = [moment.pc].into_iter().chain(moment.callers.iter().copied()).filter(|_| !location.is_users());
        let caller = sites.find_map(|site| locate_for_user(self.image, site)).map(Box::new);
        Line::Step { number: moment.index + 1, time: moment.time, location, caller, instruction, notes }
    }

    pub fn half_written(&self, replay: &Replay) -> Option<String> {
        let last = replay.moments.back()?;
        let (written, next) =
            (self.program.at(last.pc).fixed_destination()?, self.program.at(replay.pc).fixed_destination()?);
        let is_torn = |watch: &&Watch| {
            let Term::Field(Field { first_bit, bits, .. }) = watch.term else { return false };
            written != next
                && [written, next].iter().all(|cell| (first_bit..first_bit + bits).contains(&(8 * u32::from(cell.0))))
        };
        last.changes.iter().map(|&(index, ..)| &self.watches[index]).find(is_torn).map(|watch| watch.name.clone())
    }

    pub fn violation(&self, replay: &Replay) -> Option<String> {
        let Stop::Fault(check) = replay.stop? else { return None };
        Some(match replay.task.filter(|_| check == Check::StackOverflow) {
            Some(room) => format!("the stack leaves the {} bytes of {}", room.bytes(), room_name(self.image, room)),
            None => check.violation().to_owned(),
        })
    }

    fn handler(&self, event: Event) -> String {
        let handler = locate(self.image, self.program.handler(event));
        format!("{} at {}", handler.function.as_deref().unwrap_or("handler"), handler.short())
    }

    fn answer(&self, site: Site, answer: Answer) -> Option<String> {
        match site.source {
            _ if answer.matters == 0 => None,
            Source::Input(SPMCSR) => Some(format!("LPM reads {}", pattern(answer, 0xFF))),
            Source::Input(cell) if answer.matters.is_power_of_two() => {
                let bit = answer.matters.trailing_zeros();
                Some(format!("{}.{bit} reads {}", data_name(self.image, cell), answer.value >> bit & 1))
            }
            Source::Input(cell) => Some(format!("{} reads {}", data_name(self.image, cell), pattern(answer, 0xFF))),
            Source::Question(Question::Happened(event)) if event.is_accident() && answer.value == 0 => None,
            Source::Question(Question::Happened(Event::TIMER2_CORRUPTION)) => {
                Some("the registers of timer 2 are corrupted".to_owned())
            }
            Source::Question(Question::Happened(Event::EARLY_WAKE_UP)) => {
                Some("an interrupt that is already requested keeps the core awake".to_owned())
            }
            Source::Question(Question::Outcome(Event::EARLY_WAKE_UP | Event::TIMER2_UPDATE)) => None,
            Source::Question(Question::Happened(event)) => {
                Some(format!("{} {}", event.name(), if answer.value == 0 { "not yet" } else { "has happened" }))
            }
            Source::Question(Question::Outcome(Event::ADC)) => Some(format!(
                "the conversion is of the channel selected {} the last write to ADMUX",
                if answer.value == 0 { "before" } else { "by" }
            )),
            Source::Question(Question::Outcome(event)) => {
                (answer.value != 0).then(|| format!("{} ends in an unusual way", event.name()))
            }
        }
    }

    pub fn profile(&self, replay: &Replay) -> Vec<(String, u64)> {
        let mut functions: BTreeMap<String, u64> = BTreeMap::new();
        for (&pc, ticks) in &replay.profile {
            let location = locate(self.image, pc);
            *functions.entry(location.function.clone().unwrap_or_else(|| location.short())).or_default() += ticks;
        }
        let mut functions = Vec::from_iter(functions);
        functions.sort_by_key(|&(_, ticks)| std::cmp::Reverse(ticks));
        functions
    }

    /// The last step in the user's code, which stands for a call that stabs do not say to have been inlined.
    pub fn last_of_users(&self, replay: &Replay) -> Option<Location> {
        let places: IndexSet<Pc> = replay.moments.iter().rev().map(|moment| moment.pc).collect();
        // Failing that, the code before a call that is under way, since a library's loop may have been inlined there.
        let before = |site: Pc| {
            let start = self.image.symbols.code_at(site.byte_address()).map_or(site.word(), |host| host.address / 2);
            (start..site.word()).rev().map(Pc::new)
        };
        let sites = [replay.pc].into_iter().chain(replay.frames.iter().rev().map(|frame| frame.site));
        places.into_iter().chain(sites.flat_map(before)).map(|pc| locate(self.image, pc)).find(Location::is_users)
    }

    pub fn stack(&self, replay: &Replay) -> (Vec<(Location, Option<Event>)>, Vec<u16>) {
        let mut latest = replay.moments.iter().rev().filter(|moment| self.program.at(moment.pc) != Instruction::Erased);
        let mut frames = replay.frames.clone();
        // The place is the last instruction that ran, which lies in the caller if it was the call itself.
        let place = latest.next().map_or(replay.pc, |moment| moment.pc);
        let entered = frames.pop_if(|frame| frame.site == place && replay.pc != place && frame.sp == replay.sp);
        let sites = frames.iter().rev().map(|frame| (locate(self.image, frame.site), frame.interrupt));
        let stack =
            [(locate(self.image, place), entered.and_then(|frame| frame.interrupt))].into_iter().chain(sites).collect();
        let floors: Vec<u16> = [replay.sp]
            .into_iter()
            .chain(frames.iter().rev().map(|frame| frame.sp + 2))
            .chain([replay.task.map_or(crate::chip::RAMEND, |room| room.top)])
            .collect();
        (stack, floors.windows(2).map(|pair| pair[1].saturating_sub(pair[0])).collect())
    }
}
