//! A machine that follows one run.
//!
//! Invariant: with `u8` it is the concrete chip. With three-valued bytes it stands for every power-on content at once,
//! and `has_guessed` says that a branch has depended on it.

use super::timed::{Timed, Timing};
use crate::chip::registers::{I, SREG};
use crate::chip::{
    self, Cell, Dropped, Event, EventSet, FLASH_WORDS, Machine, Model, Pc, Program, Question, Requests, Step, Stop,
    hidden, interrupts,
};
use crate::domain::{CELLS, Ternary, Value};
use crate::problem::{Script, Site, Source};

/// The outside world.
pub trait Oracle {
    /// A byte that is zero beyond `limit` for an input, or a number up to `limit` for a question.
    fn answer(&mut self, site: Site, limit: u8) -> u8;

    /// The chip has taken some bits of the latest answer at a site to be these.
    fn amend(&mut self, _site: Site, _mask: u8, _value: u8) {}

    /// How many of the next answers at a site are sure to be this one, as the last has been.
    fn repeats(&self, _site: Site, _answer: u8) -> u64 {
        0
    }

    /// Gives so many of those.
    fn repeat(&mut self, _site: Site, _times: u64) {}

    /// Decides on a chance for an event.
    fn schedule(&mut self, options: EventSet) -> Plan;
}

pub struct Plan {
    pub event: Option<Event>,
    /// How many of the next chances go by without the oracle being asked.
    pub quiet: u64,
}

pub trait RunValue: Value + PartialEq {
    fn at_power_on(value: Ternary, concrete: u8) -> Self;
    fn ternary(self) -> Ternary;
}

impl RunValue for u8 {
    fn at_power_on(value: Ternary, concrete: u8) -> Self {
        value.min() | concrete & value.unknown()
    }

    #[inline(always)]
    fn ternary(self) -> Ternary {
        self.into()
    }
}

impl RunValue for Ternary {
    fn at_power_on(value: Ternary, _: u8) -> Self {
        value
    }

    #[inline(always)]
    fn ternary(self) -> Ternary {
        self
    }
}

/// Why a write to a cell is noted.
const PERIPHERAL: u8 = 1;
const WATCHED: u8 = 2;
const ENDS_BURST: u8 = 4;

/// For each address, whether a burst ends on getting there.
pub type Stops = [bool; FLASH_WORDS as usize];

/// Some steps that were taken in one go.
pub struct Burst {
    pub steps: u64,
    /// The address and the kind of the last.
    pub last: (Pc, Step),
}

#[derive(Clone)]
pub struct Core<B, O> {
    cells: [B; CELLS],
    pc: Pc,
    model: Model,
    pub oracle: O,
    pub quiet: u64,
    requests: Requests,
    interest: [u8; CELLS],
    touched: u8,
    /// A register or SREG is watched. Writes to those are too many to be noted one by one.
    watches_core: bool,
    pub has_guessed: bool,
    /// Why the chip has dropped the last write that it has.
    pub dropped: Option<Dropped>,
    /// Only with a clock.
    pub timing: Option<Box<Timing<B>>>,
    /// How often something that is watched has changed.
    pub(super) watched_changes: u64,
}

impl<B: RunValue, O: Oracle> Core<B, O> {
    pub fn new(program: &Program, script: &Script, oracle: O) -> Self {
        let timing = program.rules.clock.as_ref().map(|clock| Box::new(Timing::new(program, clock)));
        Self { timing, ..Self::untimed(program, script, oracle) }
    }

    /// A core that takes no notice of a clock.
    pub fn untimed(program: &Program, script: &Script, oracle: O) -> Self {
        let cells = std::array::from_fn(|index| {
            let cell = Cell(index as u16);
            B::at_power_on(
                program.power_on(cell),
                script.power_on.get(&cell).map_or(script.fill, |answer| answer.value),
            )
        });
        let interest = std::array::from_fn(|index| match Cell(index as u16) {
            cell if cell.is_peripheral() => PERIPHERAL | ENDS_BURST,
            hidden::STATUS => ENDS_BURST,
            _ => 0,
        });
        Self {
            cells,
            pc: program.reset(),
            model: program.rules.model,
            oracle,
            quiet: 0,
            requests: Requests::default(),
            interest,
            touched: u8::MAX,
            watches_core: false,
            has_guessed: false,
            dropped: None,
            timing: None,
            watched_changes: 0,
        }
    }

    /// The ticks since power-on, if there is a clock.
    #[inline]
    pub fn time(&self) -> Option<u64> {
        self.timing.as_ref().map(|timing| timing.clockwork.ticks())
    }

    fn in_time<T>(&mut self, work: impl FnOnce(&mut Timed<B, O>) -> T) -> Option<T> {
        let mut timing = self.timing.take()?;
        let result = work(&mut Timed { core: self, timing: &mut timing });
        if timing.clockwork.ticks() > timing.alarm {
            self.touched |= WATCHED;
        }
        self.timing = Some(timing);
        Some(result)
    }

    pub(super) fn can_burst(&self) -> bool {
        !self.watches_core
    }

    #[inline(always)]
    pub(super) fn begin_burst(&mut self) {
        self.touched &= !ENDS_BURST;
    }

    pub(super) fn end_burst(&mut self) {
        self.touched |= ENDS_BURST;
    }

    #[inline(always)]
    pub(super) fn has_ended_burst(&self) -> bool {
        self.touched & ENDS_BURST != 0
    }

    #[inline(always)]
    pub fn peek(&self, cell: Cell) -> Ternary {
        self.cells[cell.index() % CELLS].ternary()
    }

    pub fn cells(&self) -> &[B; CELLS] {
        &self.cells
    }

    #[inline]
    pub fn stack_depth(&self) -> i32 {
        chip::stack_depth(|cell| self.peek(cell).known()).unwrap_or(0)
    }

    pub fn stop(&self) -> Option<Stop> {
        Stop::from_code(self.peek(hidden::STOP).min())
    }

    #[inline(always)]
    pub(super) fn is_watched(&self, cell: Cell) -> bool {
        self.interest[cell.index() % CELLS] & WATCHED != 0
    }

    pub fn watch(&mut self, cell: Cell) {
        self.interest[cell.index() % CELLS] |= WATCHED | ENDS_BURST;
        self.watches_core |= cell.is_general_purpose() || cell == SREG;
    }

    /// Takes at least one step and at most `most`, but none after a write to a watched cell or on getting to a stop.
    #[inline(never)]
    pub fn burst(&mut self, program: &Program, most: u64, stops: &Stops) -> Burst {
        if let Some(burst) = self.in_time(|timed| timed.burst(program, most, stops)) {
            return burst;
        }
        let options = chip::calm_options(self, program).filter(|_| self.can_burst());
        let most = options.map_or(0, |options| if options.is_empty() { most } else { most.min(self.quiet) });
        if most == 0 {
            return Burst { steps: 1, last: (self.pc, self.step(program)) };
        }
        let (mut pc, mut steps) = (self.pc, 0);
        self.begin_burst();
        let last = loop {
            let next = chip::calm_step(self, program, pc);
            steps += 1;
            if steps == most || stops[next.index() % stops.len()] || self.has_ended_burst() {
                break pc;
            }
            pc = next;
        };
        self.quiet -= if options == Some(EventSet::NONE) { 0 } else { steps };
        Burst { steps, last: (last, if self.stop().is_some() { Step::Stopped } else { Step::Instruction }) }
    }

    #[inline(never)]
    pub fn step(&mut self, program: &Program) -> Step {
        self.in_time(|timed| timed.step(program)).unwrap_or_else(|| chip::step(self, program))
    }

    /// Whether a watched cell has been written since the last call.
    #[inline(always)]
    pub fn take_touched(&mut self) -> bool {
        let is_touched = self.touched & WATCHED != 0;
        if is_touched {
            self.touched &= !WATCHED;
        }
        is_touched || self.watches_core
    }
}

impl<B: RunValue, O: Oracle> Machine for Core<B, O> {
    type Byte = B;

    #[inline(always)]
    fn model(&self) -> Model {
        self.model
    }

    #[inline(always)]
    fn pc(&self) -> Pc {
        self.pc
    }

    #[inline(always)]
    fn set_pc(&mut self, pc: Pc) {
        self.pc = pc;
    }

    #[inline(always)]
    fn get(&mut self, cell: Cell) -> B {
        self.cells[cell.index() % CELLS]
    }

    #[inline(always)]
    fn set(&mut self, cell: Cell, value: B) {
        let old = std::mem::replace(&mut self.cells[cell.index() % CELLS], value);
        if cell == SREG {
            // Both values are at hand here, which makes this cheaper than a look at SREG after each step.
            if old.ternary().masked(I.mask()) != value.ternary().masked(I.mask()) {
                self.touched |= ENDS_BURST;
            }
        } else if !cell.is_general_purpose() && self.interest[cell.index() % CELLS] != 0 {
            self.touched |= self.interest[cell.index() % CELLS];
            self.watched_changes += u64::from(self.interest[cell.index() % CELLS] & WATCHED != 0 && old != value);
        }
    }

    #[inline(always)]
    fn decide(&mut self, value: B, mask: u8) -> u8 {
        if value.ternary().unknown() & mask != 0 {
            self.has_guessed = true;
        }
        value.ternary().min() & mask
    }

    #[inline(always)]
    fn resolve(&mut self, cell: Cell, mask: u8) -> u8 {
        let value = self.get(cell);
        self.decide(value, mask)
    }

    fn input(&mut self, source: Cell, mask: u8) -> B {
        (self.oracle.answer(Site { pc: self.pc, source: Source::Input(source) }, mask) & mask).into()
    }

    fn amend(&mut self, source: Cell, mask: u8, value: B) {
        self.oracle.amend(Site { pc: self.pc, source: Source::Input(source) }, mask, value.ternary().min());
    }

    fn drops(&mut self, why: Dropped, bits: B) {
        self.dropped = (bits.ternary().min() != 0).then_some(why).or(self.dropped);
    }

    fn choose(&mut self, question: Question, options: u8) -> u8 {
        self.oracle.answer(Site { pc: self.pc, source: Source::Question(question) }, options - 1).min(options - 1)
    }

    #[inline(always)]
    fn schedule(&mut self, options: EventSet) -> Option<Event> {
        if self.quiet > 0 {
            self.quiet -= 1;
            return None;
        }
        let plan = self.oracle.schedule(options);
        self.quiet = plan.quiet;
        plan.event.filter(|&event| options.contains(event))
    }

    #[inline(always)]
    fn requests(&mut self) -> Requests {
        if self.touched & PERIPHERAL != 0 {
            self.requests = interrupts::survey(self);
            self.touched &= !PERIPHERAL;
        }
        self.requests
    }
}
