//! Runs the next rounds of a loop that watches a counter all at once, each in a lane of its own.
//!
//! A round starts as the one before ends, which is not known beforehand. So the rounds are first run from the present
//! state, and then again from where their predecessors have ended, until the two fit.
//!
//! Invariant: a round counts only if it goes the way of the first, starts with just what the one before leaves in the
//! cells that it reads, and changes no peripheral and nothing that is watched. The run itself is left as it is.

use super::core::{Core, Oracle, RunValue, Stops};
use super::idle::Round;
use crate::chip::hidden::TEMP;
use crate::chip::registers::UDR0;
use crate::chip::{
    self, Access, Cell, Clockwork, Event, EventSet, Machine, Model, Pc, Program, Question, Requests, Step,
};
use crate::domain::{LANES, LaneSet, Lanes, Value};
use crate::problem::{Site, Source};

/// What a round leaves may outlive the next, as saved flags do, but a count never settles.
const MOST_PASSES: usize = 3;

/// A cell that the rounds touch.
struct Slot {
    cell: Cell,
    value: Lanes,
    is_written: bool,
    /// What the rounds have been taken to start with, if they have read that.
    found: Option<Lanes>,
}

pub struct Rehearsal<'r, B, O> {
    core: &'r mut Core<B, O>,
    clockwork: &'r mut Clockwork,
    round: &'r Round,
    slots: Vec<Slot>,
    /// For each register and I/O address, the position of its slot, or `u8::MAX`. The others are searched for.
    positions: [u8; 0x60],
    pc: Pc,
    /// Since the start of the round.
    cycles: u64,
    /// How often each place of the round has asked.
    asked: Vec<u64>,
    /// The rounds that may still count, and those among them that have gone another way.
    rounds: usize,
    strays: LaneSet,
    /// The last round before the watchdog's next time-out has to be a real one.
    pub feeds: bool,
}

impl<'r, B: RunValue, O: Oracle> Rehearsal<'r, B, O> {
    pub fn new(core: &'r mut Core<B, O>, clockwork: &'r mut Clockwork, round: &'r Round) -> Self {
        let (pc, asked, slots, strays) = (core.pc(), vec![0; round.asked.len()], Vec::with_capacity(32), LaneSet::NONE);
        Self {
            core,
            clockwork,
            round,
            slots,
            positions: [u8::MAX; _],
            pc,
            cycles: 0,
            asked,
            rounds: 0,
            strays,
            feeds: false,
        }
    }

    /// How many of the next rounds are alike. None may come to a landmark.
    pub fn run(&mut self, program: &Program, landmarks: &Stops) -> u64 {
        for pass in 1.. {
            self.pass(program, landmarks);
            let misfits =
                self.slots.iter().filter(|slot| slot.is_written).filter_map(|slot| {
                    Some((slot.found? ^ slot.value.after(self.core.peek(slot.cell).min())).nonzero())
                });
            let fitting = misfits.fold(LaneSet::NONE, |all, lanes| all | lanes).first();
            if fitting >= self.rounds || pass == MOST_PASSES {
                return fitting.min(self.rounds) as u64;
            }
            for slot in &mut self.slots {
                slot.value = slot.value.after(self.core.peek(slot.cell).min());
                (slot.is_written, slot.found) = (false, None);
            }
        }
        0
    }

    /// What so many rounds leave in the cells that they write.
    pub fn outcome(&self, rounds: u64) -> Vec<(Cell, u8)> {
        let written = self.slots.iter().filter(|slot| slot.is_written && rounds > 0);
        written.map(|slot| (slot.cell, slot.value.at(rounds as usize - 1))).collect()
    }

    fn pass(&mut self, program: &Program, landmarks: &Stops) {
        (self.cycles, self.rounds, self.strays) = (0, LANES, LaneSet::NONE);
        self.asked.fill(0);
        for _ in 0..self.round.steps {
            let pc = self.pc;
            if self.rounds == 0 || landmarks[pc.index()] || chip::step(self, program) != Step::Instruction {
                return self.give_up();
            }
            self.cycles += u64::from(chip::cycles(self, program, pc));
        }
        let asks_alike = self.asked.iter().zip(&self.round.asked).all(|(&own, &(.., count))| own == count);
        let is_round = self.pc == self.round.pc && self.cycles == self.round.cycles && asks_alike;
        self.rounds = if is_round { self.rounds.min(self.strays.first()) } else { 0 };
    }

    fn give_up(&mut self) {
        self.rounds = 0;
    }

    #[inline(always)]
    fn slot(&mut self, cell: Cell) -> &mut Slot {
        let known = match self.positions.get(cell.index()) {
            Some(&position) if position != u8::MAX => Some(position.into()),
            _ => self.slots.iter().position(|slot| slot.cell == cell),
        };
        let position = known.unwrap_or_else(|| self.add_slot(cell));
        &mut self.slots[position]
    }

    #[inline(never)]
    fn add_slot(&mut self, cell: Cell) -> usize {
        let position = self.slots.len();
        self.positions.get_mut(cell.index()).into_iter().for_each(|own| *own = position.try_into().unwrap_or(u8::MAX));
        self.slots.push(Slot { cell, value: self.core.peek(cell).min().into(), is_written: false, found: None });
        position
    }

    /// The slot of a cell that is about to be read.
    #[inline(always)]
    fn read(&mut self, cell: Cell) -> &Slot {
        if self.core.peek(cell).unknown() != 0 && !self.slot(cell).is_written {
            self.give_up();
        }
        let slot = self.slot(cell);
        if !slot.is_written && slot.found.is_none() {
            slot.found = Some(slot.value);
        }
        slot
    }

    /// Whether a cell has to stay as it is.
    #[inline(always)]
    fn is_fixed(&self, cell: Cell) -> bool {
        self.core.is_watched(cell) || (cell.is_peripheral() && cell != TEMP)
    }
}

impl<B: RunValue, O: Oracle> Machine for Rehearsal<'_, B, O> {
    type Byte = Lanes;

    fn model(&self) -> Model {
        self.core.model()
    }

    fn pc(&self) -> Pc {
        self.pc
    }

    fn set_pc(&mut self, pc: Pc) {
        self.pc = pc;
    }

    #[inline(never)]
    fn get(&mut self, cell: Cell) -> Lanes {
        self.read(cell).value
    }

    #[inline(never)]
    fn set(&mut self, cell: Cell, value: Lanes) {
        if self.is_fixed(cell) {
            self.strays = self.strays | (value ^ self.get(cell)).nonzero();
        } else {
            let slot = self.slot(cell);
            (slot.value, slot.is_written) = (value, true);
        }
    }

    #[inline(never)]
    fn decide(&mut self, value: Lanes, mask: u8) -> u8 {
        let (first, others) = value.first_and_others(mask);
        self.strays = self.strays | others;
        first
    }

    #[inline(never)]
    fn resolve(&mut self, cell: Cell, mask: u8) -> u8 {
        if let Some(byte) = self.core.peek(cell).known().filter(|_| self.is_fixed(cell)) {
            return byte & mask;
        }
        let (first, others) = self.read(cell).value.first_and_others(mask);
        self.strays = self.strays | others;
        first
    }

    fn input(&mut self, source: Cell, mask: u8) -> Lanes {
        if let Some((slope, byte)) = self.clockwork.slope(source) {
            let (first, period) = (self.cycles, self.round.cycles);
            self.rounds = self.rounds.min(slope.cycles.saturating_sub(first).div_ceil(period) as usize);
            return Lanes::new(|lane| (slope.count_after(first + lane as u64 * period) >> (8 * byte)) as u8 & mask);
        }
        let site = Site { pc: self.pc, source: Source::Input(source) };
        let is_free = self.clockwork.decides(self.core, source).0 == 0;
        match self.round.asked.iter().position(|&(own, ..)| own == site).filter(|_| is_free) {
            Some(index) => {
                self.asked[index] += 1;
                self.round.asked[index].1.into()
            }
            None => {
                self.give_up();
                0.into()
            }
        }
    }

    fn amend(&mut self, _: Cell, _: u8, _: Lanes) {
        self.give_up();
    }

    fn accesses(&mut self, access: Access<Lanes>) {
        match access {
            Access::Feed => self.feeds = true,
            Access::Write(..) | Access::Read(UDR0) => self.give_up(),
            Access::Read(_) => {}
        }
    }

    fn choose(&mut self, question: Question, _: u8) -> u8 {
        if super::timed::is_for_oracle(question) {
            self.give_up();
        }
        0
    }

    fn schedule(&mut self, _: EventSet) -> Option<Event> {
        None
    }

    fn requests(&mut self) -> Requests {
        self.core.requests()
    }
}
