//! Runs one node's edge again, outcome by outcome, and says where each leads.
//!
//! Invariant: the proof has been checked, so states need no tests here. What cannot be followed is [`Target::Lost`].

use super::shadow::{Place, Shadow};
use super::twin::{Notes, Stance, Twin};
use crate::chip::hidden::{ASLEEP, SHIELDED, STATUS, WORLD};
use crate::chip::registers::I;
use crate::chip::{self, Cell, Instruction, Machine, Outlook, Pc, Stop, interrupts};
use crate::proof::{Body, Handler, Hint, Node};
use crate::sets::SetId;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Target {
    Node(usize),
    /// The handler returns.
    Return,
    /// The core sleeps for ever. `is_unfair` says that only an unfair run does so.
    Asleep {
        is_unfair: bool,
    },
    /// The handler goes to the reset vector.
    Restart,
    /// A fault.
    Lost,
}

/// Which part of a proof something is. It is only ever compared.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Address(usize);

impl Address {
    pub fn of<T>(part: &T) -> Self {
        Self(std::ptr::from_ref(part).addr())
    }
}

/// The main program, or a handler with the SP that it was entered from.
#[derive(Clone, Copy)]
pub struct Routine<'p> {
    pub body: &'p Body,
    pub entry_sp: Option<u16>,
}

/// Those who want to know what comes of an edge.
pub trait Visitor<'p> {
    fn before_handlers(&mut self, _twin: &mut Twin, _handlers: &'p [Arc<Handler>]) {}

    /// The state before a step, with all that its handlers can do joined in. There are none if it is not interruptible.
    fn before_step(&mut self, twin: &mut Twin, handlers: &'p [Arc<Handler>]);

    fn outcome(&mut self, twin: &mut Twin, target: Target);
}

impl Twin<'_> {
    pub fn walk<'p>(
        &mut self,
        routine: Routine<'p>,
        node: &'p Node,
        (stance, shadow): (Stance, Option<Shadow>),
        visitor: &mut impl Visitor<'p>,
    ) {
        self.sets.memory.load(&node.state);
        (self.sets.pc, self.stance, self.shadow, self.notes) = (node.pc, stance, shadow, Notes::default());
        let mut handlers = &[][..];
        for (number, hint) in (1..).zip(&node.edge.steps) {
            handlers = hint.handlers.as_deref().map_or(handlers, Vec::as_slice);
            let can_be_interrupted = self.sets.may_be_set(I) && self.sets.hull(STATUS).min() & SHIELDED.mask() == 0;
            let admitted = if can_be_interrupted { handlers } else { &[] };
            visitor.before_handlers(self, admitted);
            self.admit(admitted);
            visitor.before_step(self, admitted);
            self.sets.memory.journal.clear();
            (self.sets.hint.tested, self.sets.hint.splits_pointer) = (hint.tested, hint.splits_pointer);
            self.let_sleep(visitor);
            if number == node.edge.steps.len() {
                return self.last_step(routine, node, visitor);
            }
            if self.step(routine).is_some() || self.sets.odometer.has_forked() {
                self.sets.odometer.clear();
                return visitor.outcome(self, Target::Lost);
            }
        }
    }

    fn last_step<'p>(&mut self, routine: Routine<'p>, node: &Node, visitor: &mut impl Visitor<'p>) {
        let before = (self.sets.pc, self.shadow.take(), self.notes.clone());
        loop {
            (self.sets.pc, self.shadow, self.notes) = before.clone();
            node.edge
                .steps
                .last()
                .into_iter()
                .flat_map(Hint::split_bits)
                .for_each(|(cell, mask)| _ = self.resolve(cell, mask));
            let covers = |twin: &Self, index: usize| twin.sets.chip_lies_in(&routine.body.nodes[index]);
            // What is known of arrivals comes from the free stance. Its choice is among those that cover a narrower outcome.
            let most = if self.stance == Stance::Free { 1 } else { usize::MAX };
            let targets: Vec<Target> = match self.step(routine) {
                Some(end) => vec![end],
                None => node
                    .edge
                    .successors
                    .iter()
                    .copied()
                    .filter(|&index| covers(self, index))
                    .take(most)
                    .map(Target::Node)
                    .collect(),
            };
            let targets = if targets.is_empty() { vec![Target::Lost] } else { targets };
            targets.into_iter().for_each(|target| visitor.outcome(self, target));
            self.sets.memory.undo(0);
            if !self.sets.odometer.advance() {
                return;
            }
        }
    }

    fn admit(&mut self, handlers: &[Arc<Handler>]) {
        for handler in handlers {
            for &(cell, set) in &handler.writes {
                let joined = self.sets.sets.join(self.sets.memory.at(cell).set, set);
                self.weaken(cell, joined);
            }
            let sp = self.sets.sp().unwrap_or(0);
            self.forget((sp + 1).saturating_sub(handler.depth)..sp + 1);
        }
    }

    fn forget(&mut self, stack: std::ops::Range<u16>) {
        stack.map(Cell).filter(|cell| cell.is_sram()).for_each(|cell| self.weaken(cell, SetId::ALL));
    }

    fn weaken(&mut self, cell: Cell, set: SetId) {
        self.sets.assume(cell, set);
        self.shadow.iter_mut().for_each(|shadow| shadow.write(Place::Cell(cell), None));
    }

    /// The least that a question about the state comes to, over all concrete states in it.
    pub fn at_least<T: Ord>(&mut self, ask: impl Fn(&mut crate::proof::Rerun) -> T) -> T {
        let (outer, kept) = (std::mem::take(&mut self.sets.odometer), self.sets.memory.journal.len());
        let mut least = ask(&mut self.sets);
        self.sets.memory.undo(kept);
        while self.sets.odometer.advance() {
            least = least.min(ask(&mut self.sets));
            self.sets.memory.undo(kept);
        }
        self.sets.odometer = outer;
        least
    }

    /// If the core is asleep and need not wake, tells of that outcome.
    fn let_sleep<'p>(&mut self, visitor: &mut impl Visitor<'p>) {
        if self.sets.may_be_set(ASLEEP) {
            self.notes.is_steered = true;
            let waking = self.at_least(|m| if m.test(I) { interrupts::wake_outlook(m) } else { Outlook::Never });
            if waking == Outlook::Never || !self.stance.is_eager() || self.is_calm() {
                visitor.outcome(self, Target::Asleep { is_unfair: waking == Outlook::Sure });
            }
        }
    }

    /// Takes one outcome of one step, and says where the run ends if it does.
    pub fn step(&mut self, routine: Routine) -> Option<Target> {
        let (program, pc) = (self.sets.program, self.sets.pc);
        let Some(sp) = self.sets.sp() else { return Some(Target::Lost) };
        if self.test(ASLEEP) {
            if !program.rules.exposed.is_empty() && self.sets.odometer.pick(2) == 1 {
                chip::expose(self, program);
                return None;
            }
            if !self.test(I) {
                return Some(Target::Asleep { is_unfair: false });
            }
            self.put(ASLEEP, false);
            return None;
        }
        if program.at(pc) == Instruction::Reti && routine.entry_sp == Some(sp + 2) {
            chip::end_handler(self, program);
            return Some(Target::Return);
        }
        if let Err(stop) = chip::run_instruction(self, program) {
            self.notes.has_failed = matches!(stop, Stop::Fault(_));
            return Some(Target::Lost);
        }
        if routine.entry_sp.is_some() && self.pc() == Pc::RESET {
            return Some(Target::Restart);
        }
        if let Some(lower) = self.sets.sp().filter(|_| routine.entry_sp.is_some() && !program.at(pc).uses_stack()) {
            // What a handler finds in the room that it makes is not in its states.
            self.forget(lower + 1..sp + 1);
            self.notes.writes.extend((lower + 1..=sp).map(|address| Place::Cell(Cell(address))));
        }
        None
    }

    /// Whether all states of a node lie in another once they are moved to its world.
    pub fn has_calm_copy(&mut self, node: &Node, copy: &Node) -> bool {
        self.sets.memory.load(&copy.state);
        let world = self.sets.memory.at(WORLD).set;
        self.sets.memory.load(&node.state);
        self.sets.assume(WORLD, world);
        self.sets.pc = node.pc;
        self.sets.lies_in(copy)
    }

    /// Enters a handler in every way, and gives its routine and what all those ways do to fairness.
    pub fn enter<'p>(&mut self, handler: &'p Handler) -> (Routine<'p>, Notes) {
        self.sets.load_entry(handler);
        (self.stance, self.shadow, self.notes) = (Stance::Free, None, Notes::default());
        let (program, entry_sp) = (self.sets.program, self.sets.sp());
        self.sets.memory.journal.clear();
        let mut is_lost = false;
        loop {
            is_lost |=
                interrupts::raise(self, handler.event) && chip::enter_handler(self, program, handler.event).is_err();
            self.sets.memory.undo(0);
            if !self.sets.odometer.advance() {
                return (
                    Routine { body: &handler.body, entry_sp: entry_sp.filter(|_| !is_lost) },
                    std::mem::take(&mut self.notes),
                );
            }
        }
    }
}
