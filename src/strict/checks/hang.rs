//! `hang`: the program stays in a handler, waits with interrupts off, or sleeps, and has no way out.
//!
//! Invariant: a run only gives a suspicion, with what would have to be proved of its last state. The check holds if a
//! proof has no sleep and no cycle in such states, or else by a formula for `temporal`.

use crate::chip::hidden::{ASLEEP, STOPPED};
use crate::chip::registers::I;
use crate::chip::{Event, Instruction, Pc, Program};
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
    Alarm { check: Strict::Hang, pc, subject: None, text: text.to_owned(), related: None }
}

/// Whether it is the loop in which the library ends a program.
fn is_end(program: &Program, pc: Pc) -> bool {
    matches!(program.at(pc), Instruction::Jump { target, .. } if target == pc)
        && program.at(pc.offset(-1)) == Instruction::WriteFlag { index: I.index, on: false }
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
        let is_wait = || {
            (self.has_polled || atlas.has_handlers())
                && atlas.flow.loops_around(place).next().is_some_and(|inner| !inner.is_endless)
        };
        match self.steps >= PATIENCE && !is_end(atlas.program, place) {
            true if is_in_handler => Some(alarm(place, "a handler never returns, and interrupts stay off")),
            true if is_wait() => Some(alarm(place, "it waits with interrupts off for something that cannot come")),
            _ => None,
        }
    }
}

impl Atlas<'_> {
    /// What has to stay false for a suspicion at a place to be true. `None` if it needs no proof.
    pub fn way_out(&self, alarm: &Alarm, is_in_handler: bool) -> Option<Term> {
        let program = self.program;
        let inner = self.flow.loops_around(alarm.pc).next().filter(|_| !is_in_handler);
        let is_inside =
            |pc: Pc| inner.is_some_and(|inner| self.flow.loops_around(pc).any(|around| around.head == inner.head));
        let exits = program.locations().filter(|&pc| is_inside(pc)).flat_map(|pc| program.successors(pc));
        let ends = program.locations().filter(|&pc| is_end(program, pc));
        let places = at_any(exits.filter(|&pc| !is_inside(pc)).chain(ends).chain([program.reset(), Pc::RESET]));
        (program.at(alarm.pc) != Instruction::Sleep)
            .then(|| Term::any([Term::Field(Field::of_bit(I)), places].into_iter()))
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

    /// The heads of the loops that the main program is meant to stay in.
    pub(in crate::strict) fn find_main_loops(&self) -> FxHashSet<Pc> {
        let program = self.program;
        let handlers = Event::interrupts().map(|event| program.handler(event)).filter(|&start| start != Pc::RESET);
        let (in_handlers, in_main) = (self.reach(handlers), self.reach([program.reset()].into_iter()));
        let is_main_loop = |around: &&Loop| {
            is_end(program, around.head)
                || (around.is_endless && in_main.contains(&around.head) && !in_handlers.contains(&around.head))
        };
        self.flow.loops.iter().filter(is_main_loop).map(|around| around.head).collect()
    }

    /// Whether the check asks for no way out of a state that is awake.
    pub(in crate::strict) fn is_free_at(&self, pc: Pc, has_interrupts_on: bool, is_in_handler: bool) -> bool {
        if is_in_handler { is_end(self.program, pc) } else { has_interrupts_on || self.main_loops.contains(&pc) }
    }

    /// The same as a term.
    pub fn is_free(&self) -> Term {
        let heads = self.main_loops.iter().copied();
        let bit = |bit| Term::Field(Field::of_bit(bit));
        let is_held = Term::any([bit(I), at_any(heads)].into_iter()).equals(0);
        Term::any([Term::any([is_held, bit(ASLEEP)].into_iter()).equals(0), bit(STOPPED)].into_iter())
    }
}
