//! An oracle that plays the outside world in some style, and writes down what it does.
//!
//! Invariant: it depends on its seed alone, and its script replays the run.

use super::dictionary::Dictionary;
use super::{Oracle, Plan};
use crate::chip::registers::UDR0;
use crate::chip::{Event, EventSet, Question, World};
use crate::problem::{Answer, Scheduled, Script, Site, Source};
use fastrand::Rng;
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// A reset at every few steps would keep the run in its start-up code.
const EVENTS_PER_RESET: u32 = 256;
/// A shunned event still comes now and then, lest the program wait for it for ever.
const EVENTS_PER_SHUNNED: u8 = 32;
/// While nothing can come, ever more chances go by before that is looked at again.
const IDLE_CHANCES: std::ops::RangeInclusive<u64> = 32..=1 << 16;

/// In some babbles one in so many bytes is repeated, mostly more often than a buffer has room for.
const BYTES_PER_STREAK: u8 = 6;
const LONGEST_STREAK: u16 = 400;

/// How one place in the program is answered.
#[derive(Clone)]
enum Habit {
    /// Keeps its value, and picks another once in so many times if that is not zero.
    Holds { value: u8, patience: u32 },
    /// Types lines of the program's own words. The bytes still to come are last first.
    Types(Vec<u8>),
    /// Strings together the bytes of the alphabet, and has so many more to give of the last.
    Babbles { last: u8, more: u16, has_streaks: bool },
}

#[derive(Clone, Copy)]
pub enum Pace {
    /// An event comes after exactly so many chances, always the least urgent of those that recur by themselves.
    Steady(u64),
    /// Any event comes, after up to so many chances.
    Random(u64),
    /// Only what is mostly bound to happen does, after exactly so many chances, and the inputs are as in the world.
    Calm(u64, World),
    /// The same, but commands arrive on the serial line.
    Talking(u64, World),
}

#[derive(Clone)]
pub struct Policy {
    dictionary: Arc<Dictionary>,
    rng: Rng,
    pace: Pace,
    /// The events that this run leaves out when it can.
    shunned: EventSet,
    /// Those that it leaves out altogether.
    pub withheld: EventSet,
    habits: FxHashMap<Site, Habit>,
    pub script: Script,
    /// The next inputs, last first. They replace what the habits give, and change nothing else about the run.
    pub dictated: Vec<u8>,
    /// If there are any, the only bytes that this run is given wherever it reads a whole one.
    pub alphabet: Vec<u8>,
    /// The chances since the last event, counting the quiet ones that have been promised.
    chances: u64,
    idle: u64,
}

/// Events that need nothing from outside, and that a program measures time by.
const TICKS: EventSet = EventSet::of(&[
    Event::WDT,
    Event::TIMER2_COMPA,
    Event::TIMER2_COMPB,
    Event::TIMER2_OVF,
    Event::TIMER1_COMPA,
    Event::TIMER1_COMPB,
    Event::TIMER1_OVF,
    Event::TIMER0_COMPA,
    Event::TIMER0_COMPB,
    Event::TIMER0_OVF,
]);

/// The ends of what a program sets a peripheral to do.
const TASKS: EventSet = EventSet::of(&[
    Event::USART_UDRE,
    Event::USART_TX,
    Event::ADC,
    Event::EE_READY,
    Event::SPI_STC,
    Event::TIMER2_UPDATE,
]);

impl Policy {
    pub fn new(dictionary: Arc<Dictionary>, script: Script) -> Self {
        Self {
            dictionary,
            rng: Rng::with_seed(0),
            pace: Pace::Steady(u64::MAX),
            shunned: EventSet::NONE,
            withheld: EventSet::NONE,
            habits: FxHashMap::default(),
            script,
            dictated: Vec::new(),
            alphabet: Vec::new(),
            chances: 0,
            idle: 0,
        }
    }

    /// Takes up another style, from the next chance on.
    pub fn restyle(&mut self, seed: u64, pace: Pace, quiet: &mut u64) {
        self.hurry(quiet);
        (self.rng, self.pace, self.withheld) = (Rng::with_seed(seed), pace, EventSet::NONE);
        self.shunned = EventSet(if self.rng.bool() { self.rng.u32(..) } else { 0 });
        self.habits.clear();
        self.dictated.clear();
        self.alphabet.clear();
    }

    /// Takes back the quiet chances that the core has left, so that the next chance brings an event.
    pub fn hurry(&mut self, quiet: &mut u64) {
        self.chances -= std::mem::take(quiet);
    }

    /// Lets so many more chances go by, unless it is hurried.
    pub fn hold_back(&mut self, quiet: &mut u64, chances: u64) {
        (*quiet, self.chances) = (*quiet + chances, self.chances + chances);
    }

    pub fn is_talking(&self) -> bool {
        matches!(self.pace, Pace::Talking(..))
    }

    /// All that happens at a calm pace.
    fn calm_events(&self) -> EventSet {
        TICKS | TASKS | if self.is_talking() { Event::USART_RX.into() } else { EventSet::NONE }
    }

    fn new_habit(&mut self, site: Site, limit: u8) -> Habit {
        let value = pick(&mut self.rng, &self.dictionary, site, limit);
        match (self.pace, site.source) {
            (Pace::Calm(..) | Pace::Talking(..), Source::Question(question)) => Habit::Holds {
                value: matches!(question, Question::Happened(event) if self.calm_events().contains(event)).into(),
                patience: 0,
            },
            (Pace::Talking(..), Source::Input(UDR0)) => Habit::Types(Vec::new()),
            (Pace::Calm(_, world) | Pace::Talking(_, world), Source::Input(cell)) => Habit::Holds {
                value: if world == World::High && World::holds_still(cell) { 0xFF } else { 0 },
                patience: 0,
            },
            (Pace::Steady(_), Source::Question(question)) => Habit::Holds {
                value: matches!(question, Question::Happened(event) if !event.is_accident()).into(),
                patience: 0,
            },
            (Pace::Steady(_), Source::Input(_)) => Habit::Holds { value, patience: 0 },
            (_, Source::Input(_)) if limit == 0xFF && !self.alphabet.is_empty() => {
                Habit::Babbles { last: 0, more: 0, has_streaks: self.rng.u8(..4) == 0 }
            }
            (_, Source::Input(_)) if limit == 0xFF && self.rng.u8(..3) == 0 => Habit::Types(Vec::new()),
            (_, Source::Input(_)) => Habit::Holds { value, patience: [0, 1, 1, 2, 8, 64][self.rng.usize(..6)] },
            // A wait for hardware has to end for the run to get anywhere.
            (_, Source::Question(_)) => Habit::Holds { value, patience: [1, 1, 2, 8][self.rng.usize(..4)] },
        }
    }

    fn any_of(&mut self, events: EventSet) -> Option<Event> {
        events.iter().nth(self.rng.usize(..events.count().max(1)))
    }
}

fn pick(rng: &mut Rng, dictionary: &Dictionary, site: Site, limit: u8) -> u8 {
    let constant = dictionary.constants[rng.usize(..dictionary.constants.len())];
    match (site.source, rng.u8(..8)) {
        (Source::Question(Question::Outcome(_)), 0..4) => 0,
        (Source::Question(_), _) => rng.u8(..=limit),
        (_, 0..3) => rng.u8(..),
        (_, 3) => constant.wrapping_add_signed(if rng.bool() { 1 } else { -1 }),
        (_, 4) => 0u8.wrapping_sub(rng.bool().into()),
        _ => constant,
    }
}

fn line(rng: &mut Rng, dictionary: &Dictionary) -> Vec<u8> {
    let mut line = match rng.u8(..3) {
        0 => (0..rng.usize(..4)).map(|_| dictionary.constants[rng.usize(..dictionary.constants.len())]).collect(),
        _ => dictionary.strings[rng.usize(..dictionary.strings.len())].clone(),
    };
    line.extend([&b"\n"[..], b"\r", b"\r\n", b" ", b","][rng.usize(..5)]);
    line.reverse();
    line
}

/// A line of letters with numbers, such as `X12`, last byte first. A jump table leaves no constant for the dictionary.
fn command(rng: &mut Rng) -> Vec<u8> {
    let word = |rng: &mut Rng| {
        let letter = if rng.u8(..4) == 0 { rng.lowercase() } else { rng.uppercase() };
        format!("{letter}{}", rng.u8(..) >> rng.u8(..8))
    };
    let words: String = (0..1 + rng.u8(..3) / 2).map(|_| word(rng)).collect();
    words.bytes().chain([b'\n']).rev().collect()
}

impl Oracle for Policy {
    fn answer(&mut self, site: Site, limit: u8) -> u8 {
        if !self.habits.contains_key(&site) {
            let habit = self.new_habit(site, limit);
            self.habits.insert(site, habit);
        }
        let is_talking = self.is_talking();
        let value = match self.habits.get_mut(&site) {
            Some(Habit::Holds { value, patience }) => {
                if *patience > 0 && self.rng.u32(..*patience) == 0 {
                    *value = pick(&mut self.rng, &self.dictionary, site, limit);
                }
                *value
            }
            Some(Habit::Types(rest)) => {
                if rest.is_empty() {
                    let is_command = is_talking && self.rng.u8(..4) != 0;
                    *rest = if is_command { command(&mut self.rng) } else { line(&mut self.rng, &self.dictionary) };
                }
                rest.pop().unwrap_or_default()
            }
            Some(Habit::Babbles { last, more, has_streaks }) => {
                let afresh = |rng: &mut Rng| {
                    let streak =
                        if *has_streaks && rng.u8(..BYTES_PER_STREAK) == 0 { rng.u16(..LONGEST_STREAK) } else { 0 };
                    (self.alphabet[rng.usize(..self.alphabet.len())], streak)
                };
                (*last, *more) = more.checked_sub(1).map_or_else(|| afresh(&mut self.rng), |more| (*last, more));
                *last
            }
            None => 0,
        };
        let answer = match site.source {
            Source::Input(_) => Answer { value: self.dictated.pop().unwrap_or(value) & limit, matters: limit },
            Source::Question(_) => Answer { value: value.min(limit), matters: 0xFF },
        };
        self.script.add_answer(site, answer);
        answer.value
    }

    fn repeats(&self, site: Site, answer: u8) -> u64 {
        let last = self.script.answers.get(&site).and_then(|answers| answers.last());
        let is_steady =
            matches!(self.habits.get(&site), Some(Habit::Holds { patience: 0, .. })) && self.dictated.is_empty();
        if is_steady && last.is_some_and(|last| last.item.value == answer) { u64::MAX } else { 0 }
    }

    fn repeat(&mut self, site: Site, times: u64) {
        self.script
            .answers
            .get_mut(&site)
            .and_then(|answers| answers.last_mut())
            .into_iter()
            .for_each(|last| last.times += times);
    }

    fn schedule(&mut self, options: EventSet) -> Plan {
        let (options, resets) = (options & !self.withheld, self.rng.u32(..EVENTS_PER_RESET) == 0);
        let interrupts = options & !EventSet::from(Event::WATCHDOG_RESET);
        let (event, quiet) = match self.pace {
            Pace::Steady(u64::MAX) => (None, 1 << 32),
            Pace::Calm(..) if self.dictionary.is_clocked => (None, 1 << 32),
            Pace::Steady(gap) if self.dictionary.is_clocked => (options.iter().last(), gap),
            Pace::Steady(gap) => ((options & (TICKS | Event::USART_UDRE.into())).iter().last(), gap),
            Pace::Calm(gap, _) | Pace::Talking(gap, _) => (self.any_of(options & self.calm_events()), gap),
            Pace::Random(gap) => {
                let preferred = Some(interrupts & !self.shunned)
                    .filter(|events| !events.is_empty() && self.rng.u8(..EVENTS_PER_SHUNNED) != 0);
                (self.any_of(if resets { options } else { preferred.unwrap_or(interrupts) }), self.rng.u64(..=gap))
            }
        };
        self.idle =
            if options.is_empty() { (2 * self.idle).clamp(*IDLE_CHANCES.start(), *IDLE_CHANCES.end()) } else { 0 };
        let quiet = quiet.max(self.idle);
        match event {
            Some(event) => self.script.add_event(Scheduled { after: std::mem::take(&mut self.chances), event }),
            None => self.chances += 1,
        }
        self.chances += quiet;
        Plan { event, quiet }
    }
}
