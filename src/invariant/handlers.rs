//! Joins what interrupt handlers can do into the states that they can interrupt.
//!
//! A handler's summary serves every state that it covers in the cells that it reads.
//!
//! Invariant: after [`Run::admit_handlers`], the state covers all that any number of handlers can make of it. That
//! stays true until an instruction or a join changes SP or a cell that some handler touches.

use super::flaw::Flaw;
use super::machine::Effects;
use super::run::{Abort, Run};
use super::slot::Slot;
use super::summary::{Occasion, Summary, window};
use crate::chip::hidden::{SPARE, TASK_FLOOR, TASK_TOP, WORLD};
use crate::chip::{Cell, Event, EventSet, Pc, interrupts};
use crate::domain::Ternary;
use crate::problem::Obstacle;
use crate::proof::{Handler, NO_LINK};
use crate::sets::SetId;
use std::sync::Arc;

/// Beyond so many summaries for one handler, a new one takes in an old one however they differ.
const MOST_PHASES: usize = 8;

impl Run<'_> {
    /// How many handlers are being analysed, one within another.
    pub fn level(&self) -> usize {
        self.m.footprints.as_ref().map_or(0, |footprints| footprints.level)
    }

    /// The interrupts whose handlers are being analysed.
    pub fn nest(&self) -> EventSet {
        self.m.footprints.as_ref().map_or(EventSet::NONE, |footprints| footprints.nest)
    }

    /// Joins what handlers can do into the state, which the instruction at `from` has led to.
    pub fn admit_handlers(&mut self, from: Pc) -> Result<(), Abort> {
        if self.m.effects.changed_stack && !self.m.effects.changed_shared {
            self.m.effects.changed_shared = !self.still_serve();
            self.yield_stack(deepest(&self.in_force));
        }
        if !self.m.effects.changed_shared && !self.m.effects.changed_observed {
            self.untie_exposed();
            return Ok(());
        }
        self.untie_exposed();
        self.apply_until_stable(from)?;
        self.untie_exposed();
        let (links, sharing) = (&mut self.m.memory.links, &self.m.sharing);
        for (register, link) in (0..).map(Cell).zip(links) {
            if *link != NO_LINK && (sharing.is_written(*link) || sharing.is_written(register)) {
                *link = NO_LINK;
            }
        }
        Ok(())
    }

    /// Ends the ties of the cells that a handler may write.
    fn untie_exposed(&mut self) {
        let m = &mut self.m;
        if !m.memory.ties.is_empty() {
            let stack = window(m.sp(), m.sharing.deepest);
            m.memory.ties.forget_all(|cell| m.sharing.is_written(cell) || stack.contains(&cell.0));
        }
    }

    /// Whether the summaries that are in force serve for the present SP too.
    fn still_serve(&self) -> bool {
        let (sp, program) = (self.m.sp(), self.m.program);
        !self.m.is_sp_half_written() && self.in_force.iter().all(|handler| handler.serves_at(sp, program))
    }

    fn apply_until_stable(&mut self, from: Pc) -> Result<(), Abort> {
        let mut handlers = Vec::new();
        loop {
            self.problem.deadline.poll(self.steps as usize)?;
            (self.steps, self.m.effects) = (self.steps + 1, Effects::default());
            if self.level() > 0 {
                Event::interrupts().for_each(|event| self.m.note_read(event.vector().enable.cell));
            }
            handlers.clear();
            for event in (self.m.enabled_interrupts() & !self.unsummarised()).iter() {
                let Some(handler) = self.summary(event)? else { continue };
                self.apply(&handler);
                handlers.push(handler);
            }
            self.yield_stack(deepest(&handlers));
            if self.m.effects.changed_observed {
                self.observe_again(from);
            }
            if !self.m.effects.changed_shared {
                break;
            }
        }
        if !handlers.iter().map(Arc::as_ptr).eq(self.in_force.iter().map(Arc::as_ptr)) {
            self.in_force = Arc::new(handlers);
        }
        Ok(())
    }

    /// Lets handlers have so many bytes below SP.
    fn yield_stack(&mut self, depth: u16) {
        let sp = self.m.sp();
        self.lowest_sp = self.lowest_sp.min(sp.saturating_sub(depth));
        for cell in window(sp, depth).map(Cell).filter(|cell| cell.is_sram()) {
            self.m.effects.changed_observed |= self.m.is_monitored(cell);
            self.m.touched.note(cell, true);
            if self.m.memory.slot(cell) != Slot::UNKNOWN {
                self.m.effects.changed_shared |= self.m.sharing.is_touched(cell);
                self.m.memory.revise(cell, Slot::UNKNOWN);
            }
        }
        for link in self.m.memory.links.iter_mut().filter(|link| window(sp, depth).contains(&link.0)) {
            *link = NO_LINK;
        }
    }

    fn apply(&mut self, summary: &Handler) {
        if self.calls.depth > 0 {
            summary.reads.iter().for_each(|&(cell, _)| self.m.touched.note(cell, false));
            summary.writes.iter().for_each(|&(cell, _)| self.m.touched.note(cell, true));
        }
        if let Some(outer) = &mut self.m.footprints {
            outer.depends_on_sp |= summary.only_sp.is_some();
            summary.reads.iter().for_each(|&(cell, _)| self.m.note_read(cell));
        }
        for &(cell, set) in &summary.writes {
            // A merged state that covers the write has still not been seen as the state after RETI.
            self.m.effects.changed_observed |= self.m.is_monitored(cell) && !Flaw::UnseenReturn.is_planted();
            let old = self.m.memory.slot(cell);
            if !self.m.sets.covers(old.set(), set) {
                let joined = self.m.sets.join(old.set(), set);
                self.m.write(cell, old.with_set(joined).with_key(false));
            } else if self.m.footprints.is_some() && !cell.is_core() {
                self.m.note_access(cell, Some(set));
            }
        }
    }

    /// Whether an interrupt can be requested in the present state, which is left as it is.
    fn can_raise(&mut self, event: Event) -> bool {
        let m = &mut self.m;
        let outer = (std::mem::take(&mut m.memory.journal), std::mem::take(&mut m.odometer), m.effects);
        let (mark, mut can_raise) = (m.memory.mark(), false);
        while !can_raise {
            can_raise = interrupts::raise(m, event);
            m.memory.undo(&mark);
            if !m.odometer.advance() {
                break;
            }
        }
        (m.memory.journal, m.odometer, m.effects) = outer;
        can_raise
    }

    /// A summary of the handler that covers the present state, unless it cannot run.
    fn summary(&mut self, event: Event) -> Result<Option<Arc<Handler>>, Abort> {
        let is_outermost = self.level() == 0;
        if self.m.is_sp_half_written() {
            return Err(if is_outermost && self.stops_summarising(event) {
                Abort::Learnt
            } else {
                self.stuck(Obstacle::Handler)
            });
        }
        let (m, occasion) = (&self.m, self.occasion(event));
        let covers =
            |known: &&Summary| known.handler.reads.iter().all(|&(cell, set)| m.sets.covers(set, m.set_of(cell)));
        if let Some(covering) = self.usable(&occasion).find(covers) {
            return Ok(Some(covering.handler.clone()));
        }
        let earlier = self.of_this_phase(&occasion).cloned();
        if !self.can_raise(event) {
            return Ok(None);
        }
        let summary = self.summarise(event, earlier.as_ref()).map_err(|abort| match abort {
            Abort::Stuck(Obstacle::Handler(_), _) if is_outermost && self.stops_summarising(event) => Abort::Learnt,
            other => other,
        })?;
        let handler = summary.handler.clone();
        self.m.sharing.add(&handler);
        for cell in handler.cells() {
            if self.m.is_shared_data(cell) {
                self.m.memory.revise(cell, self.m.memory.slot(cell).with_key(false));
            }
        }
        let summaries = self.summaries.entry(occasion).or_default();
        if let Some(earlier) = earlier.filter(|earlier| earlier.handler.only_sp == handler.only_sp) {
            summaries.retain(|other| !Arc::ptr_eq(&other.handler, &earlier.handler));
        }
        summaries.push(summary);
        Ok(Some(handler))
    }

    fn occasion(&self, event: Event) -> Occasion {
        let m = &self.m;
        let visible = m.observed.cells.iter().filter(|&&cell| !cell.is_core());
        let visible = visible.map(|&cell| m.set_of(cell).single().map_or(Ternary::UNKNOWN, Ternary::from));
        let monitors = SPARE.take(self.watched.len()).map(|cell| m.hull(Cell(cell)));
        (event, self.level(), self.nest(), visible.chain(monitors).chain([m.hull(WORLD)]).collect())
    }

    /// The summaries for an occasion that are good for the present SP, the latest first.
    fn usable(&self, occasion: &Occasion) -> impl Iterator<Item = &Summary> + use<'_> {
        let (sp, program) = (self.m.sp(), self.m.program);
        self.summaries
            .get(occasion)
            .into_iter()
            .flatten()
            .rev()
            .filter(move |summary| summary.handler.serves_at(sp, program))
    }

    /// The summary that a new one is to take in. A change to a setting that only the main program writes, such as a
    /// callback, may mean a new phase of the program, which gets a summary of its own.
    fn of_this_phase(&self, occasion: &Occasion) -> Option<&Summary> {
        let m = &self.m;
        let is_setting =
            |&&(cell, set): &&(Cell, SetId)| cell.is_sram() && !m.sharing.is_written(cell) && set.single().is_some();
        let changes = |known: &Summary| {
            known.handler.reads.iter().filter(is_setting).filter(|&&(cell, set)| set != m.set_of(cell)).count()
        };
        // Bytes of the bounds of two stacks would make up further stacks, which overflow.
        let is_on_this_stack = |known: &&Summary| {
            let bounds = [TASK_FLOOR, TASK_FLOOR.next(), TASK_TOP, TASK_TOP.next()];
            known.handler.reads.iter().all(|&(cell, set)| !bounds.contains(&cell) || set == m.set_of(cell))
        };
        let nearest = self.usable(occasion).filter(is_on_this_stack).min_by_key(|known| changes(known));
        nearest.filter(|nearest| changes(nearest) == 0 || self.usable(occasion).count() >= MOST_PHASES)
    }
}

fn deepest(handlers: &[Arc<Handler>]) -> u16 {
    handlers.iter().map(|handler| handler.depth).max().unwrap_or(0)
}
