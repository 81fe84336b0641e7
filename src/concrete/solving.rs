//! Works out the inputs that take a run another way: keys, checksums and lengths that chance would never hit.
//!
//! A concrete run is followed with Boolean terms beside the bytes that come from its inputs.
//!
//! Invariant: it only proposes inputs. Whether they do what they should is for a run on plain bytes to show.

use super::{Core, Policy};
use crate::chip::alu::{self, AluOp};
use crate::chip::{
    self, CELL_COUNT, Cell, Event, EventSet, Machine, Model, Operand, Pc, Program, Question, RAMEND, Requests, Space,
    Step,
};
use crate::deadline::Deadline;
use crate::domain::{Term, TermTable, Terms, Ternary, Value, bitwise_operators};
use rustc_hash::FxHashMap;

/// A run is followed for so many steps, or until its terms take so many bytes.
const MOST_STEPS: u64 = 40_000;
const MOST_BYTES: usize = 3 << 20;

/// A byte, and how it depends on the inputs if it does.
#[derive(Clone, Copy)]
pub struct Derived {
    byte: u8,
    terms: Option<Terms>,
}

impl Derived {
    fn new(byte: u8, terms: Terms) -> Self {
        Self { byte, terms: Some(terms).filter(|&terms| terms != byte.into()) }
    }

    fn terms(self) -> Terms {
        self.terms.unwrap_or_else(|| self.byte.into())
    }

    #[inline(always)]
    fn both<const N: usize>(operands: [Self; N], byte: u8, on_terms: impl FnOnce([Terms; N]) -> Terms) -> Self {
        let is_plain = operands.iter().all(|operand| operand.terms.is_none());
        if is_plain { byte.into() } else { Self::new(byte, on_terms(operands.map(Self::terms))) }
    }
}

impl From<u8> for Derived {
    fn from(byte: u8) -> Self {
        Self { byte, terms: None }
    }
}

bitwise_operators!(Derived, |a, b|
    not: Self::both([a], !a.byte, |[a]| !a),
    and: Self::both([a, b], a.byte & b.byte, |[a, b]| a & b),
    or: Self::both([a, b], a.byte | b.byte, |[a, b]| a | b),
    xor: Self::both([a, b], a.byte ^ b.byte, |[a, b]| a ^ b),
    shl: Self::both([a], a.byte << b, |[a]| a << b),
    shr: Self::both([a], a.byte >> b, |[a]| a >> b),
);

impl Value for Derived {
    fn add(self, other: Self, carry: Self) -> (Self, Self) {
        let (operands, (sum, carries)) = ([self, other, carry], self.byte.add(other.byte, carry.byte));
        (Self::both(operands, sum, |[a, b, c]| a.add(b, c).0), Self::both(operands, carries, |[a, b, c]| a.add(b, c).1))
    }

    fn multiply(self, other: Self) -> [Self; 2] {
        [0, 1].map(|half| Self::both([self, other], self.byte.multiply(other.byte)[half], |[a, b]| a.multiply(b)[half]))
    }

    fn is_zero(self) -> Self {
        Self::both([self], self.byte.is_zero(), |[a]| a.is_zero())
    }

    fn at_most(self, limit: Self) -> Self {
        Self::both([self, limit], self.byte.min(limit.byte), |[a, b]| a.at_most(b))
    }
}

/// Something else that an instruction of the run might have done.
pub struct Turning {
    pub pc: Pc,
    /// It is an access beyond RAM, and not the other side of a test.
    pub leaves_ram: bool,
    /// That the run comes here by the same way and then does so.
    condition: Term,
    inputs_before: usize,
}

/// The inputs of a run, and the turnings that they decide. It is of use while the same [`TermTable`] is lent.
#[derive(Default)]
pub struct Route {
    inputs: Vec<u8>,
    pub turnings: Vec<Turning>,
    /// The numbers that inputs are compared with, each as often as that happens.
    pub keywords: Vec<u8>,
    pub steps: u64,
}

impl Route {
    pub fn of(core: Core<u8, Policy>, program: &Program) -> Self {
        let mut tracer = Tracer {
            core,
            terms: vec![None; CELL_COUNT],
            same_way: Term::TRUE,
            ways: FxHashMap::default(),
            route: Self::default(),
        };
        while tracer.route.steps < MOST_STEPS && tracer.core.stop().is_none() && TermTable::usage().1 < MOST_BYTES {
            let pc = tracer.pc();
            if chip::step(&mut tracer, program) == Step::Instruction && program.successors(pc).count() > 1 {
                let next = tracer.pc();
                tracer.ways.entry(pc).or_insert(Some(next)).take_if(|earlier| *earlier != next);
            }
            tracer.route.steps += 1;
        }
        // A test that has gone both ways needs no help.
        let Tracer { mut route, ways, .. } = tracer;
        route.turnings.retain(|turning| turning.leaves_ram || ways.get(&turning.pc).is_some_and(Option::is_some));
        route
    }

    /// Inputs that take a turning, last first.
    pub fn inputs_for(&self, turning: &Turning, deadline: &Deadline) -> Option<Vec<u8>> {
        let mut inputs = self.inputs[..turning.inputs_before].to_vec();
        for (variable, is_set) in turning.condition.example(deadline)? {
            let (input, bit) = (&mut inputs[variable as usize / 8], variable % 8);
            *input = *input & !(1 << bit) | u8::from(is_set) << bit;
        }
        inputs.reverse();
        Some(inputs)
    }
}

struct Tracer {
    core: Core<u8, Policy>,
    terms: Vec<Option<Terms>>,
    same_way: Term,
    /// For each test, where it has led, unless that has been more than one place.
    ways: FxHashMap<Pc, Option<Pc>>,
    route: Route,
}

impl Tracer {
    fn note_turning(&mut self, condition: Term, leaves_ram: bool) {
        let (condition, inputs_before) = (self.same_way & condition, self.route.inputs.len());
        if condition != Term::FALSE {
            self.route.turnings.push(Turning { pc: self.core.pc(), leaves_ram, condition, inputs_before });
        }
    }

    fn note_access(&mut self, space: Space, low: Cell) {
        let pointer = [low, low.next()].map(|half| self.get(half));
        if let (Space::Data(displacement), Some(_)) = (space, pointer[1].terms) {
            let last = (RAMEND - u16::from(displacement)).to_le_bytes().map(Terms::from);
            self.note_turning(Terms::is_less(&last, &pointer.map(Derived::terms)), true);
        }
    }
}

impl Machine for Tracer {
    type Byte = Derived;

    fn model(&self) -> Model {
        self.core.model()
    }

    fn pc(&self) -> Pc {
        self.core.pc()
    }

    fn set_pc(&mut self, pc: Pc) {
        self.core.set_pc(pc);
    }

    fn get(&mut self, cell: Cell) -> Derived {
        Derived { byte: self.core.get(cell), terms: self.terms[cell.index()] }
    }

    fn set(&mut self, cell: Cell, value: Derived) {
        self.core.set(cell, value.byte);
        self.terms[cell.index()] = value.terms;
    }

    fn decide(&mut self, value: Derived, mask: u8) -> u8 {
        if let Some(terms) = value.terms {
            let is_as_it_was = terms.fits(Ternary::new(value.byte & mask, !mask));
            self.note_turning(!is_as_it_was, false);
            self.same_way = self.same_way & is_as_it_was;
        }
        value.byte & mask
    }

    fn resolve(&mut self, cell: Cell, mask: u8) -> u8 {
        let value = self.get(cell);
        let bits = self.decide(value, mask);
        self.terms[cell.index()] = value.terms.and_then(|_| value.replacing(mask, bits.into()).terms);
        bits
    }

    fn input(&mut self, source: Cell, mask: u8) -> Derived {
        let (byte, number) = (self.core.input(source, mask), self.route.inputs.len() as u64);
        self.route.inputs.push(byte);
        Derived::new(byte, Terms::within(Ternary::new(0, mask), number))
    }

    fn choose(&mut self, question: Question, options: u8) -> u8 {
        self.core.choose(question, options)
    }

    fn schedule(&mut self, options: EventSet) -> Option<Event> {
        self.core.schedule(options)
    }

    fn requests(&mut self) -> Requests {
        self.core.requests()
    }

    fn compute(&mut self, op: AluOp, target: Cell, operand: Operand) {
        if op == AluOp::Cp && self.terms[target.index()].is_some() {
            let other = match operand {
                Operand::Constant(constant) => constant.into(),
                Operand::Register(source) => self.get(Cell::r(source)),
            };
            self.route.keywords.extend(other.terms.is_none().then_some(other.byte));
        }
        alu::compute_specialised(self, op, target, operand);
    }

    fn load_scattered(&mut self, space: Space, pointer: Cell) -> Option<Derived> {
        self.note_access(space, pointer);
        None
    }

    fn store_scattered(&mut self, space: Space, pointer: Cell, _: Derived) -> bool {
        self.note_access(space, pointer);
        false
    }
}
