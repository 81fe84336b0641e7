//! Handlers that no summary can stand for, since they switch stacks or nest without end: each is followed step by step
//! from every state that it can interrupt.
//!
//! Invariant: such an interrupt is either left to this module for all of the main program, or not at all.

use super::contexts::Context;
use super::machine::Effects;
use super::run::{Abort, Run};
use crate::chip::{self, Cell, Event, EventSet, Instruction, interrupts};

impl Run<'_> {
    /// The interrupts that are followed from the machine's state.
    pub fn unsummarised(&self) -> EventSet {
        if self.level() == 0 { self.m.tracking.unsummarised } else { EventSet::NONE }
    }

    /// Has an interrupt followed from the next attempt on. Returns false if the goals need summaries.
    pub fn stops_summarising(&mut self, event: Event) -> bool {
        if !self.m.follows_atoms {
            self.m.tracking.stop_summarising(event, self.m.program);
            self.m.tracking.clues.interleaved.get_or_insert(event);
        }
        !self.m.follows_atoms
    }

    /// Takes one outcome of an interrupt, and returns whether the handler starts.
    pub fn cut_in(&mut self, event: Event) -> Result<bool, Abort> {
        let (pc, sp) = (self.m.pc, self.m.sp());
        (self.m.effects, self.steps) = (Effects::default(), self.steps + 1);
        if !interrupts::raise(&mut self.m, event) {
            return Ok(false);
        }
        // The handler is about to save them.
        self.forget_dead();
        let entered = chip::enter_handler(&mut self.m, self.problem.program, event);
        self.lowest_sp = self.lowest_sp.min(self.m.sp());
        if let Err(stop) = entered {
            return self.stop(stop).map(|()| false);
        }
        for cell in [sp, sp - 1].map(Cell) {
            self.m.memory.revise(cell, self.m.memory.slot(cell).with_key(true));
        }
        self.resumptions.insert((pc, sp), std::mem::replace(&mut self.m.context, Context::OUTERMOST));
        self.observe(pc);
        Ok(true)
    }

    /// Gives interrupted code its context back, and code on another stack none.
    pub fn follow_switch(&mut self, instruction: Instruction, sp: u16) {
        self.m.tracking.clues.has_tasks |= self.m.effects.changed_task;
        if instruction == Instruction::Reti {
            self.m.context = self.resumptions.get(&(self.m.pc, sp)).copied().unwrap_or(Context::OUTERMOST);
        } else if self.m.effects.changed_task {
            self.m.context = Context::OUTERMOST;
        }
    }
}
