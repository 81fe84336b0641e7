//! Checks leaps over functions, and that the functions keep to their summaries.
//!
//! Invariant: a run that touches only a footprint does the same whatever the other cells hold, and leaves them alone.

use super::check::{Checked, Checker};
use super::memory::Content;
use super::{Call, Footprint, Leap, NO_LINK, Rejection};
use crate::chip::Cell;
use crate::sets::{SetId, Symbol};
use std::sync::Arc;

/// Whether a cell is a register that holds just what it held on entry.
fn is_kept(cell: Cell, content: Content) -> bool {
    cell.is_general_purpose() && content.name == SetId::from(Symbol::Register(cell)).0
}

impl<'c> Checker<'c> {
    /// Takes one outcome of a leap, and returns whether there is any.
    pub fn leap(&mut self, leap: &'c Leap) -> Checked<bool> {
        self.require(self.m.licence.is_none() && self.is_about_monitors(), Rejection::Trespass)?;
        let call =
            leap.calls.iter().find(|call| self.can_enter(call)).ok_or(self.rejection(Rejection::Unsummarised))?;
        // A leap that takes no step would prove whatever follows it.
        self.require(!call.exits.contains(&0), Rejection::MalformedEdge)?;
        self.called.insert(Arc::as_ptr(call).addr(), call);
        self.m.footprint.add(&call.footprint);
        if call.exits.is_empty() {
            return Ok(false);
        }
        let exit = call.nodes.get(call.exits[self.m.odometer.pick(call.exits.len())]);
        let exit = exit.ok_or(self.rejection(Rejection::MalformedEdge))?;
        for cell in call.footprint.written() {
            let left = self.m.memory.claimed(&exit.state, cell);
            if !is_kept(cell, left) {
                self.m.memory.assume(cell, Content::unnamed(left.set));
            }
        }
        self.m.pc = exit.pc;
        Ok(true)
    }

    fn can_enter(&self, call: &Call) -> bool {
        let (memory, Some(entry)) = (&self.m.memory, call.nodes.first()) else { return false };
        let covers = |cell| {
            let wide = memory.claimed(&entry.state, cell);
            is_kept(cell, wide) || (wide.name == 0 && self.m.sets.covers(wide.set, memory.at(cell).set))
        };
        let is_unrelated = entry.state.links == [NO_LINK; 32] && entry.ties.is_empty();
        entry.pc == self.m.pc && is_unrelated && call.footprint.touched(|_| true).all(covers)
    }

    pub fn check_call(&mut self, call: &'c Call) -> Checked {
        self.m.footprint = Footprint::default();
        self.relied_on.values_mut().for_each(|reliance| reliance.forget_tests());
        let mut inner = call.nodes.iter().enumerate().filter(|(index, _)| call.exits.binary_search(index).is_err());
        inner.try_for_each(|(_, node)| self.check_node(&call.nodes, node, None))?;
        self.require(call.footprint.includes(&self.m.footprint), Rejection::Trespass)
    }
}
