//! A run with the chip's real timing: the clockwork says when the peripherals act, and the oracle when the outside does.
//!
//! The oracle has a chance for an event in every cycle, where an untimed run has one before each step.
//!
//! Invariant: the run is one of the untimed chip too, and does not depend on how it is cut into bursts.

use super::core::{Burst, Core, Oracle, RunValue, Stops};
use super::idle::{Idleness, Marks, Round};
use super::rehearsal::Rehearsal;
use crate::chip::clock::ENTRY_CYCLES;
use crate::chip::hidden::ASLEEP;
use crate::chip::registers::{TCNT0, TCNT1H, TCNT1L, TCNT2, UDR0};
use crate::chip::{
    self, Access, Cell, Clock, Clockwork, Dropped, Event, EventSet, FLASH_WORDS, Instruction, Machine, Model, Pc,
    Program, Question, Requests, Step, Unmodelled, interrupts,
};
use crate::code::Countdown;
use crate::problem::{Site, Source};
use std::sync::Arc;

/// The cost of planning, or of asking the outside world; see `Engine::advance`.
const NANOS_PER_PLAN: u64 = 150;
const NANOS_PER_REHEARSED_STEP: u64 = 150;
/// A step of sleep ends after so many cycles even if nothing has happened.
const LONGEST_SLEEP: u64 = 1 << 22;

/// What is worked out once about an instruction.
#[derive(Clone, Copy)]
struct Cost {
    /// If the next instruction follows, and if not.
    cycles: [u8; 2],
    /// It starts a countdown, or is a branch whose target does not tell whether it is taken.
    is_special: bool,
}

#[derive(Clone)]
pub struct Timing<B> {
    pub clockwork: Clockwork,
    costs: Arc<[Cost; FLASH_WORDS as usize]>,
    /// The events that the program would notice without an interrupt.
    polled: EventSet,
    /// The low levels that request an interrupt, until it is served.
    held: EventSet,
    /// The next step is the watchdog's reset, or the last one has been.
    bites: bool,
    is_in_reset: bool,
    steps: u64,
    idleness: Idleness<B>,
    /// The places that no round may be leapt over at. Without them, none is.
    pub landmarks: Option<Arc<Stops>>,
    /// The ticks of the last step.
    pub last_step: u64,
    /// A burst ends once this tick has passed.
    pub alarm: u64,
    /// Since the last [`Timing::take_work`].
    nanos: u64,
    leapt: u64,
}

pub(super) struct Timed<'t, B, O> {
    pub core: &'t mut Core<B, O>,
    pub timing: &'t mut Timing<B>,
}

impl<B: RunValue> Timing<B> {
    /// What keeping time has cost, and the steps that have cost nothing.
    pub fn take_work(&mut self) -> (u64, u64) {
        (std::mem::take(&mut self.nanos), std::mem::take(&mut self.leapt))
    }

    /// Whether something has come from outside that the state does not show yet.
    pub fn has_backlog(&self) -> bool {
        self.clockwork.has_backlog() || !self.held.is_empty()
    }

    pub fn new(program: &Program, clock: &Clock) -> Self {
        let cost = |pc: Pc| Cost {
            cycles: [program.at(pc).cycles(), program.cycles_if_taken(pc)],
            is_special: Countdown::at(program, pc).is_some()
                || matches!(program.at(pc), Instruction::Branch { target, .. } if target == pc.offset(1)),
        };
        let read = |pc| match program.at(pc) {
            Instruction::In { port, .. } => Some(port),
            Instruction::Lds { address, .. } => Some(Cell(address)),
            Instruction::SkipOnIoBit { port, index, .. } => Some(chip::io_bit(port, index).cell),
            _ => None,
        };
        let read: Vec<Cell> = program.locations().filter_map(read).filter(|cell| cell.is_peripheral()).collect();
        let polled = Event::interrupts().filter(|event| read.contains(&event.vector().flag.cell));
        Self {
            clockwork: Clockwork::new(clock),
            costs: Arc::new(std::array::from_fn(|word| cost(Pc::new(word as u16)))),
            polled: polled
                .fold(EventSet::of(&[Event::USART_RX, Event::SPI_STC, Event::TWI]), |all, event| all | event.into()),
            held: EventSet::NONE,
            bites: false,
            is_in_reset: false,
            steps: 0,
            idleness: Idleness::new(),
            landmarks: None,
            last_step: 0,
            alarm: u64::MAX,
            nanos: 0,
            leapt: 0,
        }
    }
}

impl<B: RunValue, O: Oracle> Timed<'_, B, O> {
    pub fn step(&mut self, program: &Program) -> Step {
        let (pc, started, was_asleep) = (self.pc(), self.timing.clockwork.ticks(), self.test(ASLEEP));
        if std::mem::take(&mut self.timing.is_in_reset) {
            self.timing.clockwork.start_up();
        }
        let step = if std::mem::take(&mut self.timing.bites) && self.core.stop().is_none() {
            chip::watchdog_reset(self, program);
            self.timing.clockwork.reset();
            (self.timing.held, self.timing.is_in_reset) = (EventSet::NONE, true);
            Step::WatchdogReset
        } else {
            chip::step(self, program)
        };
        if step != Step::Instruction || matches!(program.at(pc), Instruction::Sleep | Instruction::Spm) {
            self.timing.clockwork.catch_up();
        }
        if was_asleep && !self.test(ASLEEP) && step != Step::WatchdogReset {
            let start_up = chip::wake_up_cycles(self);
            self.elapse(start_up);
            self.elapse(ENTRY_CYCLES);
        }
        match step {
            Step::Instruction => {
                let cycles = u64::from(chip::cycles(self, program, pc)) + self.timing.clockwork.take_halt();
                self.elapse(cycles);
            }
            Step::Interrupt(_) => _ = self.elapse(ENTRY_CYCLES),
            Step::Sleep if self.test(ASLEEP) => self.sleep(),
            Step::Sleep => _ = self.elapse(1),
            Step::WatchdogReset | Step::Stopped => {}
        }
        (self.timing.last_step, self.timing.steps) = (self.timing.clockwork.ticks() - started, self.timing.steps + 1);
        step
    }

    fn sleep(&mut self) {
        let mut left = LONGEST_SLEEP;
        while left > 0 {
            let cycles = self.calm_cycles().clamp(1, left);
            left = if self.elapse(cycles) { 0 } else { left - cycles };
        }
    }

    fn calm_cycles(&self) -> u64 {
        self.timing.clockwork.calm_cycles().min(self.core.quiet.saturating_add(1))
    }

    /// Lets some cycles pass, and all happen that is due by their end. Returns whether anything has.
    #[inline]
    fn elapse(&mut self, mut cycles: u64) -> bool {
        self.timing.clockwork.pass(cycles);
        let mut has_happened = self.settle();
        while cycles > self.core.quiet {
            cycles -= self.core.quiet + 1;
            has_happened |= self.ask_outside();
        }
        self.core.quiet -= cycles;
        has_happened
    }

    #[inline]
    fn settle(&mut self) -> bool {
        let clockwork = &self.timing.clockwork;
        (clockwork.is_stirred || clockwork.calm_cycles() == 0) && self.bring_due()
    }

    fn bring_due(&mut self) -> bool {
        let mut has_happened = false;
        self.timing.nanos += NANOS_PER_PLAN;
        self.timing.idleness.disturb(self.timing.steps);
        while let Some(event) = self.timing.clockwork.take_due(self.core) {
            if event == Event::WATCHDOG_RESET {
                self.timing.bites = true
            } else {
                chip::bring(self, event)
            }
            has_happened = true;
        }
        if self.core.stop().is_none() && self.timing.clockwork.is_out_of_depth(self.core) {
            chip::halt(self, Unmodelled::Timing.into());
        }
        has_happened
    }

    fn ask_outside(&mut self) -> bool {
        self.timing.nanos += NANOS_PER_PLAN;
        self.timing.idleness.disturb(self.timing.steps);
        let enabled = interrupts::enabled(|cell, mask| self.core.resolve(cell, mask));
        let options =
            self.timing.clockwork.open_to_outside(self.core, (enabled | self.timing.polled) & !self.timing.held);
        let plan = self.core.oracle.schedule(options);
        self.core.quiet = plan.quiet;
        let Some(event) = plan.event.filter(|&event| options.contains(event)) else { return false };
        if self.timing.clockwork.admit(self.core, event) {
            chip::bring(self, event);
            if matches!(event, Event::INT0 | Event::INT1) && enabled.contains(event) && !self.test(event.vector().flag)
            {
                self.timing.held |= event.into();
            }
        }
        self.settle();
        true
    }

    pub fn burst(&mut self, program: &Program, most: u64, stops: &Stops) -> Burst {
        let options = chip::calm_requests(self, program).filter(|_| self.core.can_burst() && !self.timing.bites);
        if self.timing.clockwork.is_stirred || options.is_none_or(|options| !(options & self.timing.held).is_empty()) {
            return Burst { steps: 1, last: (self.pc(), self.step(program)) };
        }
        let to_alarm = self.timing.clockwork.cycles_to_tick(self.timing.alarm).saturating_add(1);
        let mut leg = Leg { steps: 0, most, cycles: 0, limit: self.calm_cycles().min(to_alarm) };
        let appointment =
            if self.timing.landmarks.is_some() && most > 1 { self.skip_idle_rounds(program, &mut leg) } else { None };
        let (pc, cycles) = self.run(program, &mut leg, stops, appointment);
        // The clockwork has had the cycles of each step but the last, which may have stirred it.
        let cycles = cycles + self.timing.clockwork.take_halt();
        (self.core.quiet, self.timing.steps) = (self.core.quiet - leg.cycles, self.timing.steps + leg.steps);
        if self.core.stop().is_some() {
            self.timing.last_step = 0;
            return Burst { steps: leg.steps, last: (pc, Step::Stopped) };
        }
        self.timing.last_step = self.timing.clockwork.ticks_in(cycles);
        self.timing.clockwork.is_stirred |= self.test(ASLEEP);
        self.elapse(cycles);
        Burst { steps: leg.steps, last: (pc, Step::Instruction) }
    }

    /// Takes the plain instructions of a burst, and returns the last with its cycles.
    #[inline(always)]
    fn run(&mut self, program: &Program, leg: &mut Leg, stops: &Stops, appointment: Option<Pc>) -> (Pc, u64) {
        let (mut pc, mut steps, appointment) = (self.pc(), 0, appointment.map_or(usize::MAX, Pc::index));
        let (mut start, mut end) = self.window(leg);
        self.core.begin_burst();
        loop {
            let cost = self.timing.costs[pc.index() % FLASH_WORDS as usize];
            if cost.is_special {
                leg.catch_up(std::mem::take(&mut steps), self.timing.clockwork.cycles() - start);
                self.count_down(program, leg, stops);
                (start, end) = self.window(leg);
            }
            let next = chip::calm_step(self, program, pc);
            let cycles = u64::from(if cost.is_special {
                chip::cycles(self, program, pc)
            } else {
                cost.cycles[usize::from(next != pc.offset(1))]
            });
            let now = self.timing.clockwork.cycles();
            steps += 1;
            if now + cycles >= end
                || next.index() == appointment
                || stops[next.index() % stops.len()]
                || self.core.has_ended_burst()
            {
                leg.catch_up(steps, now - start);
                return (pc, cycles);
            }
            self.timing.clockwork.pass_awake(cycles);
            pc = next;
        }
    }

    /// The present cycle, and that at which a burst is over. A step takes one at least, so this keeps to its steps too.
    #[inline(always)]
    fn window(&self, leg: &Leg) -> (u64, u64) {
        let now = self.timing.clockwork.cycles();
        (now, now.saturating_add(leg.limit.saturating_sub(leg.cycles).min(leg.most - leg.steps)))
    }

    fn leap(&mut self, leg: &mut Leg, rounds: u64, (steps, cycles): (u64, u64)) {
        leg.catch_up(rounds * steps, rounds * cycles);
        self.timing.clockwork.pass(rounds * cycles);
        self.timing.leapt += rounds * steps;
    }

    #[inline(never)]
    fn count_down(&mut self, program: &Program, leg: &mut Leg, stops: &Stops) {
        let Some(countdown) = Countdown::at(program, self.pc()) else { return };
        let is_known = countdown.counter.iter().all(|&cell| self.core.peek(cell).unknown() == 0);
        if is_known && countdown.addresses(self.pc()).all(|pc| !stops[pc.index()]) {
            let rounds = countdown.rounds(|cell| self.core.peek(cell).min());
            let leapt = leg.room_for(rounds, (countdown.steps, countdown.cycles));
            self.leap(leg, leapt, (countdown.steps, countdown.cycles));
            let left = rounds - leapt;
            countdown.counter.iter().zip(left.to_le_bytes()).for_each(|(&cell, byte)| self.set(cell, byte.into()));
        }
    }

    /// Leaps over as many of a round as are sure to come, and returns how many.
    #[inline(never)]
    fn repeat(&mut self, program: &Program, round: &Round, leg: &mut Leg) -> u64 {
        let steady = round.asked.iter().map(|&(site, answer, count)| self.core.oracle.repeats(site, answer) / count);
        let (steady, length) = (steady.min().unwrap_or(u64::MAX), (round.steps, round.cycles));
        let Timing { clockwork, landmarks, held, nanos, .. } = &mut *self.timing;
        let rounds = match landmarks.as_deref().filter(|_| round.reads_counter) {
            None => leg.room_for(steady, length),
            Some(_) if !held.is_empty() || leg.room_for(steady, length) == 0 => 0,
            Some(landmarks) => {
                let mut rehearsal = Rehearsal::new(self.core, clockwork, round);
                let alike = rehearsal.run(program, landmarks);
                let rounds = leg.room_for(steady.min(alike + u64::from(!rehearsal.feeds)), length);
                rehearsal.outcome(rounds).into_iter().for_each(|(cell, byte)| self.core.set(cell, byte.into()));
                *nanos += NANOS_PER_REHEARSED_STEP * round.steps;
                rounds
            }
        };
        self.leap(leg, rounds, length);
        round.asked.iter().for_each(|&(site, _, count)| self.core.oracle.repeat(site, rounds * count));
        rounds
    }

    /// Leaps ahead if the run is in a round that it knows, and says where the burst is to end.
    #[inline]
    fn skip_idle_rounds(&mut self, program: &Program, leg: &mut Leg) -> Option<Pc> {
        let Timing { steps, ref clockwork, .. } = *self.timing;
        let now = Marks { steps, cycles: clockwork.cycles(), watched_changes: self.core.watched_changes };
        if let Some(round) = self.timing.idleness.look(self.core.pc(), self.core.cells(), now) {
            let rounds = self.repeat(program, &round, leg);
            self.timing.idleness.note_leap(round, rounds, steps + leg.steps);
        }
        let (place, latest) = self.timing.idleness.appointment();
        // A countdown is no idle round, and has a leap of its own.
        if !self.timing.costs[self.pc().index()].is_special {
            leg.most = leg.most.min(latest.saturating_sub(steps).max(leg.steps + 1));
        }
        place
    }
}

/// A burst that is under way.
struct Leg {
    steps: u64,
    most: u64,
    /// Those that have passed, and those after which something may happen.
    cycles: u64,
    limit: u64,
}

impl Leg {
    #[inline(always)]
    fn catch_up(&mut self, steps: u64, cycles: u64) {
        (self.steps, self.cycles) = (self.steps + steps, self.cycles + cycles);
    }

    /// All of some rounds that fit into it but one, so that it has a step left to end with.
    fn room_for(&self, rounds: u64, (steps, cycles): (u64, u64)) -> u64 {
        rounds.min((self.most - self.steps) / steps).min((self.limit - self.cycles) / cycles).saturating_sub(1)
    }
}

/// What has happened has been brought already, so only how the outside world ends a transfer is left to ask.
pub(super) fn is_for_oracle(question: Question) -> bool {
    matches!(question, Question::Outcome(Event::TWI) | Question::Happened(Event::SPI_MODE_FAULT))
}

impl<B: RunValue, O: Oracle> Machine for Timed<'_, B, O> {
    type Byte = B;

    #[inline(always)]
    fn model(&self) -> Model {
        self.core.model()
    }

    #[inline(always)]
    fn pc(&self) -> Pc {
        self.core.pc()
    }

    #[inline(always)]
    fn set_pc(&mut self, pc: Pc) {
        self.core.set_pc(pc);
    }

    #[inline(always)]
    fn get(&mut self, cell: Cell) -> B {
        self.core.get(cell)
    }

    #[inline(always)]
    fn set(&mut self, cell: Cell, value: B) {
        self.core.set(cell, value);
    }

    #[inline(always)]
    fn decide(&mut self, value: B, mask: u8) -> u8 {
        self.core.decide(value, mask)
    }

    #[inline(always)]
    fn resolve(&mut self, cell: Cell, mask: u8) -> u8 {
        self.core.resolve(cell, mask)
    }

    fn input(&mut self, source: Cell, mask: u8) -> B {
        let (decided, value) = self.timing.clockwork.decides(self.core, source);
        let (free, site) = (mask & !decided, Site { pc: self.pc(), source: Source::Input(source) });
        let byte = value & decided & mask | if free == 0 { 0 } else { self.core.input(source, free).ternary().min() };
        if decided == 0 && free != 0 {
            self.timing.idleness.note_answer(site, byte, self.timing.steps)
        } else if [TCNT0, TCNT1L, TCNT1H, TCNT2].contains(&source) {
            self.timing.idleness.note_count()
        } else {
            self.timing.idleness.disturb(self.timing.steps)
        }
        if source == UDR0 {
            self.timing.clockwork.note_received(byte);
        }
        byte.into()
    }

    fn amend(&mut self, source: Cell, mask: u8, value: B) {
        self.core.amend(source, mask, value);
    }

    #[inline]
    fn accesses(&mut self, access: Access<B>) {
        let access = access.map(|value| self.decide(value, 0xFF));
        self.timing.clockwork.before(self.core, access);
        if self.timing.clockwork.is_stirred {
            self.core.end_burst();
        }
    }

    fn drops(&mut self, why: Dropped, bits: B) {
        self.core.drops(why, bits);
    }

    fn choose(&mut self, question: Question, options: u8) -> u8 {
        if !is_for_oracle(question) {
            return 0;
        }
        let (site, answer) =
            (Site { pc: self.pc(), source: Source::Question(question) }, self.core.choose(question, options));
        self.timing.idleness.note_answer(site, answer, self.timing.steps);
        answer
    }

    fn schedule(&mut self, options: EventSet) -> Option<Event> {
        let event = (options & self.timing.held).iter().next()?;
        self.timing.held = self.timing.held & !EventSet::from(event);
        Some(event)
    }

    #[inline(always)]
    fn requests(&mut self) -> Requests {
        self.core.requests()
    }
}
