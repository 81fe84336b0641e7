//! Formulas that reduce to an invariant, such as `AG p` and `AG (p -> AG q)`, as monitors that watch one run.
//!
//! Invariant: the formula holds exactly if no run makes its monitor report a violation. Observing the same atoms twice
//! in a row changes nothing, so a monitor only has to look when an atom may have changed.

use super::{AtomId, Formula, Formulas, Node, Quantifier};
use crate::domain::Value;

/// The bits of a monitor's memory, which is one byte. The last says that the first state has been seen.
const STARTED: u8 = 7;

#[derive(Clone, Copy)]
pub enum Test {
    Constant(bool),
    Literal(AtomId, bool),
}

#[derive(Clone)]
enum Demand {
    Now(Test),
    Both(Box<Demand>, Box<Demand>),
    Unless(Test, Box<Demand>),
    /// From now on, up to and including the first state that passes the test. A bit of memory says that it is in force.
    Always {
        bit: u8,
        until: Test,
        body: Box<Demand>,
    },
}

#[derive(Clone)]
pub struct Monitor(Demand);

impl Test {
    pub(super) fn of(node: Node) -> Option<Self> {
        match node {
            Node::Constant(value) => Some(Self::Constant(value)),
            Node::Literal(atom, value) => Some(Self::Literal(atom, value)),
            _ => None,
        }
    }

    pub fn fails<B: Value>(self, atoms: &mut impl FnMut(AtomId) -> B) -> B {
        match self {
            Self::Constant(value) => u8::from(!value).into(),
            Self::Literal(atom, value) => atoms(atom) ^ u8::from(value).into(),
        }
    }
}

impl Demand {
    /// `room` counts down the parts that may still be made, since a formula shares what a demand would copy.
    fn of(formulas: &Formulas, formula: Formula, bits: &mut u8, room: &mut usize) -> Option<Self> {
        *room = room.checked_sub(1)?;
        let mut inner = |formula, bits: &mut u8| Self::of(formulas, formula, bits, room).map(Box::new);
        match formulas[formula] {
            Node::And(a, b) => Some(Self::Both(inner(a, bits)?, inner(b, bits)?)),
            Node::Or(a, b) => {
                let (test, rest) =
                    [(a, b), (b, a)].into_iter().find_map(|(test, rest)| Some((Test::of(formulas[test])?, rest)))?;
                Some(Self::Unless(test, inner(rest, bits)?))
            }
            Node::Release { quantifier: Quantifier::All, release, hold, .. } if *bits < STARTED => {
                *bits += 1;
                Some(Self::Always { bit: *bits - 1, until: Test::of(formulas[release])?, body: inner(hold, bits)? })
            }
            node => Test::of(node).map(Self::Now),
        }
    }

    fn is_violated<B: Value>(&self, in_force: B, memory: &mut B, atoms: &mut impl FnMut(AtomId) -> B) -> B {
        match self {
            Self::Now(test) => in_force & test.fails(atoms),
            Self::Both(a, b) => a.is_violated(in_force, memory, atoms) | b.is_violated(in_force, memory, atoms),
            Self::Unless(test, rest) => rest.is_violated(in_force & test.fails(atoms), memory, atoms),
            Self::Always { bit, until, body } => {
                let in_force = in_force | memory.bit(*bit);
                *memory = memory.replacing(1 << bit, (in_force & until.fails(atoms)) << *bit);
                body.is_violated(in_force, memory, atoms)
            }
        }
    }
}

impl Monitor {
    /// The monitor for a formula, if it has one.
    pub fn new(formulas: &Formulas, formula: Formula) -> Option<Self> {
        Demand::of(formulas, formula, &mut 0, &mut formulas.count()).map(Self)
    }

    /// Looks at a state and says whether it violates the formula. `memory` starts as zero.
    pub fn observe<B: Value>(&self, memory: &mut B, mut atoms: impl FnMut(AtomId) -> B) -> B {
        let is_first = memory.bit(STARTED).negated();
        *memory = *memory | (1 << STARTED).into();
        self.0.is_violated(is_first, memory, &mut atoms)
    }
}
