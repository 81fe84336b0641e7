//! The file in which a trace is saved for `replay`.
//!
//! Invariant: a file of any released version is read whole. It names registers and events, never internal numbers.

use super::saved_sensors::SavedSensors;
use super::saved_skips::SavedSkip;
use crate::chip::registers::Register;
use crate::chip::{
    Assumption, Boot, CELL_COUNT, Cell, Check, Clock, Destination, Event, Move, Pc, Question, RAMEND, Revision, Room,
    Rules, SRAM_START, Stop, Tasks, Texts,
};
use crate::image::{BOOT_SECTIONS, ByteAddress};
use crate::problem::{self, Ending, Repeat, Scheduled, Script, Site, Source};
use crate::spec::{Field, Term, Watch, frequency};
use crate::verify::{Answer, Recording, Story};
use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

const FORMAT: &str = "avr-tvar-trace";
/// A trace with a clock has a later version, since its schedule counts cycles.
const UNTIMED_VERSION: u32 = 1;
const TIMED_VERSION: u32 = 2;
/// A reader of the first version would take every step that such a trace skips.
const SKIPPING_VERSION: u32 = 3;

#[derive(Deserialize)]
struct Header {
    format: Option<String>,
    version: Option<u32>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedTrace {
    format: String,
    version: u32,
    pub name: String,
    pub formula: String,
    pub verdict: String,
    pub flash_crc32: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    clock: Option<SavedClock>,
    stack_limit: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    tasks: Option<SavedTasks>,
    /// Where a reset goes if not to 0, and whether the image has an application too.
    #[serde(skip_serializing_if = "Option::is_none")]
    boot: Option<(u32, bool)>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    eeprom: Vec<u8>,
    reserved_bits: bool,
    /// The revision of the chip's model, which is the first if the file does not say.
    model: Option<u8>,
    #[serde(default)]
    assumptions: Vec<String>,
    /// The checks that do not stop the run.
    #[serde(default)]
    survived: Vec<String>,
    /// The registers that are kept up to date at every step, each with its bits that are.
    #[serde(default)]
    exposed: Vec<(String, u8)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sensors: Option<SavedSensors>,
    /// The bytes of each text in `sent`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    texts: Vec<Vec<u8>>,
    from: Option<u32>,
    steps: u64,
    ending: String,
    loop_start: Option<u64>,
    end: End,
    watches: Vec<SavedWatch>,
    fill: u8,
    /// The cell, its value and the bits of it that matter.
    power_on: Vec<(u16, u8, u8)>,
    answers: Vec<Answers>,
    /// The chances that go by, the event that then comes, and how often this repeats.
    schedule: Vec<(u64, String, u64)>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    skips: Vec<SavedSkip>,
}

#[derive(Serialize, Deserialize)]
struct SavedClock {
    hertz: u64,
    /// In periods of the clock, as is the time at the end.
    min_intervals: Vec<(String, u64)>,
    end: u64,
}

/// What the symbols have said about the stacks of tasks, so that the HEX file can replay the run too.
#[derive(Serialize, Deserialize)]
struct SavedTasks {
    moves: Vec<SavedMove>,
    /// The first and the last address of each.
    variables: Vec<(u16, u16)>,
    heap: Option<[u16; 2]>,
}

#[derive(Serialize, Deserialize)]
struct SavedMove {
    address: u32,
    #[serde(with = "SavedDestination")]
    to: Destination,
    is_popped: bool,
    has_sequel: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Destination", rename_all = "lowercase")]
enum SavedDestination {
    Fixed,
    Computed,
    Back,
}

/// How the run ended when it was saved.
#[derive(Serialize, Deserialize, PartialEq, Eq)]
struct End {
    address: u32,
    fault: Option<String>,
    values: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct SavedWatch {
    name: String,
    /// The first bit, the number of bits and whether they are signed. `None` for the stack depth.
    field: Option<(u32, u32, bool)>,
}

#[derive(Serialize, Deserialize)]
struct Answers {
    address: u32,
    asks: Asked,
    /// The value, the bits of it that matter, and how often it repeats.
    values: Vec<(u8, u8, u64)>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Asked {
    Register(String),
    ReservedAddress(u8),
    Happened(String),
    Outcome(String),
}

fn event(name: &str) -> Result<Event> {
    Event::named(name).with_context(|| format!("unknown event `{name}`"))
}

fn register(name: &str) -> Result<Cell> {
    let register = Register::all().find(|register| register.name == name);
    register.map(|register| register.cell).with_context(|| format!("unknown register `{name}`"))
}

impl Asked {
    fn new(source: Source) -> Self {
        match source {
            Source::Input(cell) => cell
                .register()
                .map_or(Self::ReservedAddress(cell.0 as u8), |register| Self::Register(register.name.to_owned())),
            Source::Question(Question::Happened(event)) => Self::Happened(event.name().to_owned()),
            Source::Question(Question::Outcome(event)) => Self::Outcome(event.name().to_owned()),
        }
    }

    fn source(&self) -> Result<Source> {
        Ok(match self {
            Self::Register(name) => Source::Input(register(name)?),
            Self::ReservedAddress(address) => Source::Input(Cell((*address).into())),
            Self::Happened(name) => Source::Question(Question::Happened(event(name)?)),
            Self::Outcome(name) => Source::Question(Question::Outcome(event(name)?)),
        })
    }
}

impl SavedTasks {
    fn new(tasks: &Tasks) -> Self {
        let saved = |(pc, &Move { destination: to, is_popped, has_sequel }): (&Pc, &Move)| SavedMove {
            address: pc.byte_address().0,
            to,
            is_popped,
            has_sequel,
        };
        Self {
            moves: tasks.moves.iter().map(saved).collect(),
            variables: tasks.variables.iter().map(|room| (room.floor, room.top)).collect(),
            heap: tasks.heap.map(|words| words.map(|word| word.0)),
        }
    }

    fn tasks(&self) -> Result<Tasks> {
        let words = self.heap.iter().flatten().map(|&word| (word, word.saturating_add(1)));
        let is_in_ram = |(first, last)| SRAM_START <= first && first <= last && last <= RAMEND;
        ensure!(self.variables.iter().copied().chain(words).all(is_in_ram), "a variable lies outside RAM");
        let read = |&SavedMove { address, to: destination, is_popped, has_sequel }: &SavedMove| {
            (ByteAddress(address).into(), Move { destination, is_popped, has_sequel })
        };
        Ok(Tasks {
            moves: self.moves.iter().map(read).collect(),
            variables: self.variables.iter().map(|&(floor, top)| Room { floor, top }).collect(),
            heap: self.heap.map(|words| words.map(Cell)),
        })
    }
}

impl End {
    fn of(story: &Story) -> Self {
        let fault = if let Some(Stop::Fault(check)) = story.stop { Some(check.name().to_owned()) } else { None };
        Self {
            address: story.final_pc.byte_address().0,
            fault,
            values: story.final_values.iter().map(i128::to_string).collect(),
        }
    }
}

impl SavedWatch {
    fn new(watch: &Watch) -> Self {
        let field =
            if let Term::Field(field) = watch.term { Some((field.first_bit, field.bits, field.signed)) } else { None };
        Self { name: watch.name.clone(), field }
    }

    fn watch(&self) -> Result<Watch> {
        let term = match self.field {
            None => Term::StackDepth,
            Some((first_bit, bits @ 1..=64, signed)) if first_bit <= 8 * CELL_COUNT as u32 - bits => {
                Term::Field(Field { first_bit, bits, signed })
            }
            Some(_) => bail!("the watch `{}` lies outside memory", self.name),
        };
        Ok(Watch { name: self.name.clone(), term })
    }
}

impl SavedTrace {
    pub fn new(answer: &Answer, story: &Story) -> Self {
        let (recording, script, rules) = (&story.recording, &story.recording.script, &story.recording.rules);
        let (ending, loop_start) = super::json::ending(recording.ending);
        let answers = |(site, repeats): (&Site, &Vec<Repeat<problem::Answer>>)| Answers {
            address: site.pc.byte_address().0,
            asks: Asked::new(site.source),
            values: repeats.iter().map(|repeat| (repeat.item.value, repeat.item.matters, repeat.times)).collect(),
        };
        let scheduled =
            |repeat: &Repeat<Scheduled>| (repeat.item.after, repeat.item.event.name().to_owned(), repeat.times);
        Self {
            format: FORMAT.to_owned(),
            version: match (&rules.clock, &script.skips[..]) {
                (Some(_), _) => TIMED_VERSION,
                (None, []) => UNTIMED_VERSION,
                (None, _) => SKIPPING_VERSION,
            },
            clock: rules.clock.as_ref().zip(story.time).map(|(clock, end)| SavedClock {
                hertz: clock.hertz,
                min_intervals: clock
                    .min_intervals
                    .iter()
                    .map(|&(event, ticks)| (event.name().to_owned(), ticks))
                    .collect(),
                end,
            }),
            name: answer.name.clone(),
            formula: answer.formula.clone(),
            verdict: answer.verdict.name().to_owned(),
            flash_crc32: recording.checksum,
            stack_limit: recording.stack_limit,
            tasks: recording.tasks.as_ref().map(SavedTasks::new),
            boot: recording.boot.map(|boot| (boot.start.byte_address().0, boot.has_application)),
            eeprom: rules.eeprom.clone(),
            reserved_bits: rules.checks_reserved_bits,
            model: Some(rules.model.revision as u8),
            assumptions: rules.model.assumptions().map(|assumption| assumption.name().to_owned()).collect(),
            survived: rules.survived.iter().map(|check| check.name().to_owned()).collect(),
            exposed: rules
                .exposed
                .iter()
                .filter_map(|&(cell, mask)| Some((cell.register()?.name.to_owned(), mask)))
                .collect(),
            sensors: SavedSensors::new(rules),
            texts: rules.texts.iter().map(Vec::from).collect(),
            from: recording.from.map(|pc| pc.byte_address().0),
            steps: script.steps,
            ending: ending.to_owned(),
            loop_start,
            end: End::of(story),
            watches: recording.watches.iter().map(SavedWatch::new).collect(),
            fill: script.fill,
            power_on: script.power_on.iter().map(|(cell, answer)| (cell.0, answer.value, answer.matters)).collect(),
            answers: script.answers.iter().map(answers).collect(),
            schedule: script.schedule.iter().map(scheduled).collect(),
            skips: script.skips.iter().map(SavedSkip::new).collect(),
        }
    }

    pub fn to_json(&self) -> Result<String> {
        Ok(serde_json::to_string(self)? + "\n")
    }

    pub fn parse(text: &str) -> Result<Self> {
        let header: Header = serde_json::from_str(text).context("this is not a saved trace")?;
        ensure!(
            header.format.as_deref() == Some(FORMAT),
            "this is not a saved trace; `verify --traces DIR` writes them"
        );
        ensure!(
            matches!(header.version, Some(UNTIMED_VERSION..=SKIPPING_VERSION)),
            "this trace has format version {}, and this avr-tvar reads versions {UNTIMED_VERSION} to {SKIPPING_VERSION}",
            header.version.unwrap_or(0)
        );
        serde_json::from_str(text).context("the trace is damaged")
    }

    fn rules(&self) -> Result<Rules> {
        let (mut rules, number) = (Rules::default(), self.model.unwrap_or(Revision::First as u8));
        (rules.checks_reserved_bits, rules.eeprom) = (self.reserved_bits, self.eeprom.clone());
        rules.model.revision = Revision::numbered(number).with_context(|| {
            format!("this trace is of revision {number} of the chip's model; it needs a later avr-tvar")
        })?;
        for name in &self.assumptions {
            let known = Assumption::ALL.into_iter().find(|assumption| assumption.name() == name);
            rules.model.assume(known.with_context(|| format!("unknown assumption `{name}`"))?);
        }
        for name in &self.survived {
            let known = Check::ALL.into_iter().find(|check| check.name() == name);
            rules.survived.push(known.with_context(|| format!("unknown check `{name}`"))?);
        }
        rules.exposed = self.exposed.iter().map(|(name, mask)| Ok((register(name)?, *mask))).collect::<Result<_>>()?;
        ensure!(
            self.clock.is_some() == (self.version == TIMED_VERSION),
            "only a trace of version {TIMED_VERSION} has a clock, and each does"
        );
        if let Some(SavedClock { hertz, min_intervals, .. }) = &self.clock {
            let hertz =
                frequency(&hertz.to_string()).map_err(|_| anyhow::anyhow!("no chip has a clock of {hertz} Hz"))?;
            let min_intervals =
                min_intervals.iter().map(|(name, ticks)| Ok((event(name)?, *ticks))).collect::<Result<_>>()?;
            rules.set_clock(Some(Clock { hertz, min_intervals }));
        }
        self.sensors.iter().try_for_each(|sensors| sensors.restore(&mut rules))?;
        let mut texts = Texts::default();
        ensure!(self.texts.iter().all(|text| texts.add(text).is_some()), Texts::LIMITS);
        rules.listen_for(texts);
        Ok(rules)
    }

    pub fn recording(&self) -> Result<Recording> {
        ensure!((SRAM_START..=RAMEND + 1).contains(&self.stack_limit), "the stack limit lies outside RAM");
        let is_section = |(start, _)| BOOT_SECTIONS.iter().any(|&word| 2 * word as u32 == start);
        ensure!(self.boot.is_none_or(is_section), "the boot loader starts in no boot section");
        let (pc, answer) =
            (|address| Pc::from(ByteAddress(address)), |value, matters| problem::Answer { value, matters });
        let mut script = Script { fill: self.fill, steps: self.steps, ..Script::default() };
        script.power_on =
            self.power_on.iter().map(|&(cell, value, matters)| (Cell(cell), answer(value, matters))).collect();
        for Answers { address, asks, values } in &self.answers {
            let repeats = values.iter().map(|&(value, matters, times)| Repeat { item: answer(value, matters), times });
            script.answers.insert(Site { pc: pc(*address), source: asks.source()? }, repeats.collect());
        }
        for (after, name, times) in &self.schedule {
            script.schedule.push(Repeat { item: Scheduled { after: *after, event: event(name)? }, times: *times });
        }
        script.skips = self.skips.iter().map(SavedSkip::skip).collect::<Result<_>>()?;
        ensure!(
            script.skips.is_empty() != (self.version == SKIPPING_VERSION),
            "only a trace of version {SKIPPING_VERSION} has skips, and each does"
        );
        ensure!(script.completes_its_skips(), "the skips are out of order, or go beyond the end");
        let ending = match (self.ending.as_str(), self.loop_start) {
            ("reached", _) => Ending::Reached,
            ("no-return", _) => Ending::NoReturn,
            ("loop", Some(start)) => Ending::Loop(start),
            (other, _) => bail!("unknown ending `{other}`"),
        };
        let watches = self.watches.iter().map(SavedWatch::watch).collect::<Result<_>>()?;
        Ok(Recording {
            checksum: self.flash_crc32,
            stack_limit: self.stack_limit,
            tasks: self.tasks.as_ref().map(SavedTasks::tasks).transpose()?,
            boot: self.boot.map(|(start, has_application)| Boot { start: pc(start), has_application }),
            rules: self.rules()?,
            script,
            ending,
            watches,
            from: self.from.map(pc),
        })
    }

    /// Whether a replay has ended as the saved run did.
    pub fn ends_like(&self, story: &Story) -> bool {
        self.end == End::of(story) && self.clock.as_ref().map(|clock| clock.end) == story.time
    }
}
