//! A machine that runs the checker's sets, notes what bears on fairness, and can follow each byte as terms too.
//!
//! Invariant: the sets decide every fork, and the shadow's guard only records what they have decided.

use super::shadow::{Place, Shadow, fresh};
use crate::chip::alu::AluOp;
use crate::chip::hidden::WORLD;
use crate::chip::registers::SREG;
use crate::chip::{Access, Bit, Cell, Event, EventSet, Machine, Model, Operand, Pc, Question, Space, World};
use crate::domain::{Terms, Ternary, Value, bitwise_operators};
use crate::proof::Rerun;
use crate::sets::Abstract;

/// A steady way for the outside world to behave. It is open to every concrete state, so what it leads to can happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Stance {
    /// It does anything.
    Free,
    /// Every input reads this byte. If it is eager, whatever can happen has happened, and if not, only what must.
    Steady { input: u8, is_eager: bool },
}

impl Stance {
    pub const ALL: [Self; 5] = [
        Self::Free,
        Self::Steady { input: 0x00, is_eager: false },
        Self::Steady { input: 0xFF, is_eager: false },
        Self::Steady { input: 0x00, is_eager: true },
        Self::Steady { input: 0xFF, is_eager: true },
    ];

    pub fn is_eager(self) -> bool {
        matches!(self, Self::Steady { is_eager: true, .. })
    }
}

/// What one outcome of some steps has done.
#[derive(Clone, Default)]
pub struct Notes {
    /// A built-in check has stopped the run.
    pub has_failed: bool,
    pub stalls: EventSet,
    pub progress: EventSet,
    /// The events whose wait has been started afresh, or whose flag has been cleared.
    pub restarts: EventSet,
    /// It has asked the outside world something.
    pub is_steered: bool,
    pub access: Option<Access>,
    pub reads: Vec<Cell>,
    pub writes: Vec<Place>,
}

#[derive(Clone, Copy)]
pub struct Pair {
    set: Abstract,
    /// `None` if no more is known than the set says.
    terms: Option<Terms>,
}

impl Pair {
    pub fn spelt_out(self) -> Terms {
        self.terms.unwrap_or_else(|| fresh(self.set.hull))
    }

    fn with<T>(self, other: Self, operation: impl FnOnce(Terms, Terms) -> T) -> Option<T> {
        (self.terms.is_some() || other.terms.is_some()).then(|| operation(self.spelt_out(), other.spelt_out()))
    }
}

impl From<Abstract> for Pair {
    fn from(set: Abstract) -> Self {
        Self { set, terms: None }
    }
}

impl From<u8> for Pair {
    fn from(byte: u8) -> Self {
        Abstract::from(byte).into()
    }
}

bitwise_operators!(Pair, |a, b|
    not: Self { set: !a.set, terms: a.terms.map(|a| !a) },
    and: Self { set: a.set & b.set, terms: a.with(b, |a, b| a & b) },
    or: Self { set: a.set | b.set, terms: a.with(b, |a, b| a | b) },
    xor: Self { set: a.set ^ b.set, terms: a.with(b, |a, b| a ^ b) },
    shl: Self { set: a.set << b, terms: a.terms.map(|a| a << b) },
    shr: Self { set: a.set >> b, terms: a.terms.map(|a| a >> b) },
);

impl Value for Pair {
    fn add(self, other: Self, carry: Self) -> (Self, Self) {
        let (sum, carries) = self.set.add(other.set, carry.set);
        let terms = self.with(other, |a, b| a.add(b, carry.spelt_out()));
        let terms = terms.or_else(|| Some(self.spelt_out().add(other.spelt_out(), carry.terms?)));
        (Self { set: sum, terms: terms.map(|terms| terms.0) }, Self { set: carries, terms: terms.map(|terms| terms.1) })
    }

    fn multiply(self, other: Self) -> [Self; 2] {
        let (sets, terms) = (self.set.multiply(other.set), self.with(other, Terms::multiply));
        [0, 1].map(|half| Self { set: sets[half], terms: terms.map(|terms| terms[half]) })
    }

    fn is_zero(self) -> Self {
        Self { set: self.set.is_zero(), terms: self.terms.map(Terms::is_zero) }
    }

    fn at_most(self, limit: Self) -> Self {
        Self { set: self.set.at_most(limit.set), terms: self.with(limit, Terms::at_most) }
    }
}

pub struct Twin<'t> {
    pub sets: Rerun<'t>,
    pub shadow: Option<Shadow>,
    pub stance: Stance,
    pub notes: Notes,
}

impl<'t> Twin<'t> {
    pub fn new(sets: Rerun<'t>) -> Self {
        Self { sets, shadow: None, stance: Stance::Free, notes: Notes::default() }
    }

    fn terms(&mut self, cell: Cell) -> Option<Terms> {
        self.shadow.as_mut()?.read_within(cell, self.sets.members(cell), self.sets.hull(cell))
    }

    pub fn is_calm(&self) -> bool {
        self.sets.hull(WORLD) != (World::Free as u8).into()
    }

    pub fn note_write(&mut self, place: Place, terms: Option<Terms>) {
        self.notes.writes.push(place);
        self.shadow.iter_mut().for_each(|shadow| shadow.write(place, terms));
    }

    fn note_answer(&mut self, value: Option<Terms>, mask: u8, answer: u8) -> u8 {
        if let Some((shadow, terms)) = self.shadow.as_mut().zip(value) {
            shadow.guard = shadow.guard & terms.fits(Ternary::new(answer, !mask));
        }
        answer
    }
}

impl Machine for Twin<'_> {
    type Byte = Pair;

    fn model(&self) -> Model {
        self.sets.model()
    }

    fn pc(&self) -> Pc {
        self.sets.pc
    }

    fn set_pc(&mut self, pc: Pc) {
        self.sets.pc = pc;
    }

    fn get(&mut self, cell: Cell) -> Pair {
        self.notes.reads.extend(cell.is_sram().then_some(cell));
        Pair { set: self.sets.get(cell), terms: self.terms(cell) }
    }

    fn set(&mut self, cell: Cell, value: Pair) {
        self.sets.set(cell, value.set);
        let terms = self.shadow.as_ref().and_then(|_| value.terms.or(value.set.hull.known().map(Terms::from)));
        self.note_write(Place::Cell(cell), terms);
    }

    fn put(&mut self, bit: Bit, on: bool) {
        let old = self.terms(bit.cell);
        self.sets.put(bit, on);
        let terms = old.map(|old| old.replacing(bit.mask(), (u8::from(on) << bit.index).into()));
        self.note_write(Place::Cell(bit.cell), terms);
    }

    fn decide(&mut self, value: Pair, mask: u8) -> u8 {
        let answer = self.sets.decide(value.set, mask);
        self.note_answer(value.terms, mask, answer)
    }

    fn resolve(&mut self, cell: Cell, mask: u8) -> u8 {
        let (terms, answer) = (self.terms(cell), self.sets.resolve(cell, mask));
        self.note_answer(terms, mask, answer)
    }

    fn input(&mut self, source: Cell, mask: u8) -> Pair {
        self.notes.is_steered = true;
        match self.stance {
            Stance::Steady { input, .. } if !(World::holds_still(source) && self.is_calm()) => (input & mask).into(),
            _ => self.sets.input(source, mask).into(),
        }
    }

    fn choose(&mut self, question: Question, options: u8) -> u8 {
        self.notes.is_steered = true;
        match (question, self.stance) {
            (Question::Happened(event), Stance::Steady { .. }) if event.is_accident() => 0,
            (Question::Happened(_), Stance::Steady { is_eager: true, .. }) => 1,
            (Question::Outcome(_), Stance::Steady { .. }) => 0,
            _ => self.sets.choose(question, options),
        }
    }

    fn shuns(&mut self, event: Event) -> bool {
        matches!(self.stance, Stance::Steady { is_eager: false, .. }) || self.sets.shuns(event)
    }

    fn schedule(&mut self, options: EventSet) -> Option<Event> {
        self.sets.schedule(options)
    }

    fn accesses(&mut self, access: Access<Pair>) {
        self.notes.access = Some(access.map(drop));
    }

    fn stall(&mut self, events: EventSet) {
        self.notes.stalls |= events;
    }

    fn progress(&mut self, events: EventSet) {
        self.notes.progress |= events;
        self.notes.restarts |= events;
    }

    fn has_come(&mut self, event: Event) {
        self.notes.progress |= event.into();
    }

    fn single_out(&mut self, cell: Cell, value: u8) {
        self.sets.single_out(cell, value);
    }

    fn load_scattered(&mut self, space: Space, pointer: Cell) -> Option<Pair> {
        self.sets.load_scattered(space, pointer).map(Pair::from)
    }

    fn store_scattered(&mut self, space: Space, pointer: Cell, value: Pair) -> bool {
        let before = self.sets.memory.journal.len();
        let is_done = self.sets.store_scattered(space, pointer, value.set);
        for index in before..self.sets.memory.journal.len() {
            self.note_write(Place::Cell(self.sets.memory.journal[index].cell), None);
        }
        is_done
    }

    fn compute(&mut self, op: AluOp, target: Cell, operand: Operand) {
        let operands = self.shadow.is_some().then(|| {
            let [left, sreg] = [target, SREG].map(|cell| self.get(cell).spelt_out());
            let right = match operand {
                Operand::Register(source) => self.get(Cell::r(source)).spelt_out(),
                Operand::Constant(constant) => constant.into(),
            };
            (left, right, sreg)
        });
        let outcome = operands.map(|(left, right, sreg)| {
            let (result, flags) = op.evaluate(left, right, sreg);
            (result, sreg.replacing(op.writes(), flags))
        });
        self.sets.compute(op, target, operand);
        let (result, sreg) = outcome.unzip();
        self.note_write(Place::Result(self.pc(), matches!(op, AluOp::AdiwHigh | AluOp::SbiwHigh)), result);
        if op.keeps_result() {
            self.note_write(Place::Cell(target), result);
        }
        self.note_write(Place::Cell(SREG), sreg);
    }

    fn are_equal(&mut self, a: Cell, b: Cell) -> bool {
        let operands = self.shadow.is_some().then(|| [a, b].map(|cell| self.get(cell).spelt_out()));
        let are_equal = self.sets.are_equal(a, b);
        self.note_write(Place::Result(self.pc(), false), operands.map(|[a, b]| a.add(!b, 1.into()).0));
        self.note_answer(operands.map(|[a, b]| (a ^ b).is_zero()), 1, are_equal.into()) == 1
    }
}
