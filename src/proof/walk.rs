//! Runs the edges of a checked proof again, for someone who wants to see each instruction's state.
//!
//! Invariant: the onlooker is shown every instruction, after all that handlers can do before it. A proof with a way on
//! that is no instruction, such as a leap, is refused.

use super::check::{Checked, Checker};
use super::machine::{Licence, Rerun};
use super::{Body, Handler, Proof, Rejection};
use crate::chip::{Dropped, Pc};
use crate::problem::Problem;
use crate::sets::{Arithmetic, Sets};
use std::sync::Arc;

/// Is given the state, and the handlers that can cut in on it.
pub type Onlooker<'o> = &'o mut dyn FnMut(&Rerun, &[Arc<Handler>]);

pub struct Walk<'w> {
    checker: Checker<'w>,
    /// The handler whose licence the machine has.
    inside: Option<*const Handler>,
}

impl<'w> Walk<'w> {
    pub fn new(problem: &'w Problem<'w>, proof: &'w Proof, sets: &'w mut Sets, arithmetic: &'w mut Arithmetic) -> Self {
        Self { checker: Checker::new(problem, proof, sets, arithmetic), inside: None }
    }

    /// Walks along the edge of a node, and returns a place on it where the chip may drop a write.
    pub fn along(
        &mut self,
        handler: Option<&'w Handler>,
        body: &'w Body,
        node: usize,
        onlooker: Onlooker,
    ) -> Checked<Option<(Pc, Dropped)>> {
        let checker = &mut self.checker;
        if self.inside != handler.map(std::ptr::from_ref) {
            (self.inside, checker.m.licence) = (handler.map(std::ptr::from_ref), None);
            if let Some(handler) = handler {
                checker.m.load_entry(handler);
                checker.m.licence = Some(Licence::new(handler, checker.sp()?));
            }
        }
        checker.check_node(&body.nodes, &body.nodes[node], Some(onlooker))?;
        checker.require(body.nodes[node].edge.leap.is_none() && !checker.has_cut_in, Rejection::Unsummarised)?;
        Ok(checker.m.dropped.take())
    }
}
