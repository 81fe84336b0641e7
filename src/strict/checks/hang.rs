//! `hang`: the program stays in a handler, waits with interrupts off, or sleeps, and has no way out.
//!
//! Invariant: a run only gives a suspicion, with what would have to be proved of its last state. The check holds if a
//! proof has no sleep and no cycle in such states, or else by a formula for `temporal`.

use crate::chip::hidden::{ASLEEP, STOPPED};
use crate::chip::registers::{I, PINB, PORTD};
use crate::chip::{Cell, Event, Instruction, Pc, io_bit};
use crate::code::flow::{Loop, callee};
use crate::proof::Body;
use crate::spec::{Field, Strict, Term};
use crate::strict::{Alarm, Atlas};
use rustc_hash::FxHashSet;

/// A stretch with interrupts off is suspected after so many steps without an output, and again at each double.
const PATIENCE: u64 = 2048;

/// Follows a stretch with interrupts off.
#[derive(Clone, Default)]
pub struct Hang {
    steps: u64,
    /// The highest SP in the latest half of it, with a place that has had it.
    outermost: (u16, Pc),
    /// It has read a peripheral.
    pub has_polled: bool,
}

fn alarm(pc: Pc, text: &str) -> Alarm {
    Alarm::new(Strict::Hang, pc, text.to_owned())
}

fn is_output(instruction: Instruction) -> bool {
    matches!(instruction, Instruction::WriteIoBit { .. })
        || instruction.fixed_destination().is_some_and(Cell::is_peripheral)
}

fn polls_hardware(instruction: Instruction) -> bool {
    let cell = match instruction {
        Instruction::In { port, .. } => port,
        Instruction::Lds { address, .. } => Cell(address),
        Instruction::SkipOnIoBit { port, index, .. } => io_bit(port, index).cell,
        _ => return false,
    };
    cell.is_peripheral() && !(PINB..=PORTD).contains(&cell)
}

fn at_any(places: impl Iterator<Item = Pc>) -> Term {
    let mut words: Vec<u16> = places.map(Pc::word).collect();
    words.sort_unstable();
    words.dedup();
    Term::pc_within(words.into_iter().map(|word| word..word + 1).collect())
}

pub fn asleep(pc: Pc) -> Alarm {
    alarm(pc, "the chip goes to sleep, and nothing that is enabled can wake it")
}

/// The doubt that a run stays among the nodes whose edges are not free.
pub fn in_cycle(body: &Body, is_free: &[bool]) -> Option<Alarm> {
    let held = (0..).zip(&body.nodes).filter(|&(index, _)| !is_free[index]);
    let edges =
        held.flat_map(|(index, node)| node.edge.successors.iter().map(move |&next| (index as u32, next as u32)));
    let cycle = petgraph::algo::toposort(&petgraph::graph::DiGraph::<(), ()>::from_edges(edges), None).err()?;
    Some(alarm(body.nodes[cycle.node_id().index()].pc, ""))
}

impl Hang {
    pub fn relent(&mut self) {
        *self = Self::default();
    }

    /// Takes in a step with interrupts off.
    #[inline]
    pub fn watch(&mut self, atlas: &Atlas, pc: Pc, sp: u16, is_in_handler: bool) -> Option<Alarm> {
        (self.steps, self.outermost) = (self.steps + 1, self.outermost.max((sp, pc)));
        let (_, place) = self.steps.is_power_of_two().then(|| std::mem::take(&mut self.outermost))?;
        // A computation that never ends waits for nothing.
        let is_wait = (self.has_polled || atlas.has_handlers()) && atlas.flow.loops_around(place).next().is_some();
        match self.steps >= PATIENCE && !atlas.is_end(place) {
            true if is_in_handler => Some(alarm(place, "a handler never returns, and interrupts stay off")),
            true if is_wait => Some(alarm(place, "it waits with interrupts off for something that cannot come")),
            _ => None,
        }
    }
}

impl Atlas<'_> {
    /// Whether it is the loop in which the library ends a program.
    fn is_end(&self, pc: Pc) -> bool {
        let is_named =
            || self.image.symbols.code_at(pc.byte_address()).is_none_or(|symbol| symbol.name == "__stop_program");
        matches!(self.program.at(pc), Instruction::Jump { target, .. } if target == pc)
            && self.program.at(pc.offset(-1)) == Instruction::WriteFlag { index: I.index, on: false }
            && is_named()
    }

    /// What has to stay false for a suspicion at a place to be true.
    pub fn way_out(&self, place: Pc, is_in_handler: bool) -> Term {
        let program = self.program;
        let inner = self.flow.loops_around(place).next().filter(|_| !is_in_handler);
        let is_inside =
            |pc: Pc| inner.is_some_and(|inner| self.flow.loops_around(pc).any(|around| around.head == inner.head));
        let exits = program.locations().filter(|&pc| is_inside(pc)).flat_map(|pc| program.successors(pc));
        let outputs = program.locations().filter(|&pc| is_inside(pc) && is_output(program.at(pc)));
        let places = exits.filter(|&pc| !is_inside(pc)).chain(outputs).chain(self.rounds.iter().copied());
        Term::any([Term::Field(Field::of_bit(I)), at_any(places.chain([program.reset(), Pc::RESET]))].into_iter())
    }

    /// The code that some places lead to by jumps and calls.
    fn reach(&self, starts: impl Iterator<Item = Pc>) -> FxHashSet<Pc> {
        let (mut seen, mut pending) = (FxHashSet::default(), Vec::from_iter(starts));
        while let Some(pc) = pending.pop() {
            if seen.insert(pc) {
                pending.extend(self.program.successors(pc).chain(callee(self.program, pc)));
            }
        }
        seen
    }

    /// The ends of the program, and the plain jumps in the loops that it is meant to stay in. A wait may share its head
    /// with such a loop, so the head itself only counts where there is nothing to wait for but pins.
    pub(in crate::strict) fn find_rounds(&self) -> FxHashSet<Pc> {
        let program = self.program;
        let handlers = Event::interrupts().map(|event| program.handler(event)).filter(|&start| start != Pc::RESET);
        let (in_handlers, in_main) = (self.reach(handlers), self.reach([program.reset()].into_iter()));
        let (own, has_handlers) = (in_main.difference(&in_handlers).copied(), self.has_handlers());
        let is_round = |&pc: &Pc| {
            let is_jump = matches!(program.at(pc), Instruction::Jump { .. }) && !program.at(pc.offset(-1)).is_skip();
            let is_plain_head = |inner: &Loop| inner.head == pc && !has_handlers && !polls_hardware(program.at(pc));
            self.flow.loops_around(pc).next().is_some_and(|inner| inner.is_endless && (is_jump || is_plain_head(inner)))
        };
        own.filter(is_round).chain(program.locations().filter(|&pc| self.is_end(pc))).collect()
    }

    /// Whether the check asks for no way out of a state that is awake.
    pub(in crate::strict) fn is_free_at(&self, pc: Pc, has_interrupts_on: bool, is_in_handler: bool) -> bool {
        if is_in_handler { self.is_end(pc) } else { has_interrupts_on || self.rounds.contains(&pc) }
    }

    /// The same as a term.
    pub fn is_free(&self) -> Term {
        let heads = self.rounds.iter().copied();
        let bit = |bit| Term::Field(Field::of_bit(bit));
        let is_held = Term::any([bit(I), at_any(heads)].into_iter()).equals(0);
        Term::any([Term::any([is_held, bit(ASLEEP)].into_iter()).equals(0), bit(STOPPED)].into_iter())
    }
}
