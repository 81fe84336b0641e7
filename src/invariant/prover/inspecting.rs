//! Hands a checked fixed point to the strict checks, and learns from what they are left in doubt about.
//!
//! Invariant: another attempt follows only if it tracks more.

use super::Prover;
use super::judging::REBATE;
use crate::chip::Pc;
use crate::deadline::OutOfTime;
use crate::invariant::run::Run;
use crate::problem::Problem;
use crate::proof::{Failure, Proof};
use crate::spec::Strict;
use crate::strict::{Atlas, Inspector};

impl<'p> Prover<'p> {
    pub fn inspecting(problem: &'p Problem<'p>, atlas: &'p Atlas<'p>, max_bytes: usize) -> Self {
        Self { inspector: Some(Inspector::new(atlas)), ..Self::new(problem, max_bytes) }
    }

    pub(super) fn inspect(&mut self, run: &mut Run, proof: &Proof) -> Result<(), OutOfTime> {
        let Some(inspector) = &mut self.inspector else { return Ok(()) };
        let outcome = inspector.inspect(self.problem, proof, (&mut run.m.sets, &mut run.m.arithmetic), self.max_bytes);
        if outcome == Err(Failure::OutOfTime) {
            return Err(OutOfTime);
        }
        self.overdraft += std::mem::take(&mut inspector.nanos) / REBATE;
        let open = inspector
            .doubts
            .iter()
            .flatten()
            .filter(|doubt| doubt.check != Strict::Hang && !inspector.settled.contains(&doubt.check));
        let places: Vec<Pc> = open.map(|doubt| doubt.pc).collect();
        let is_worth_it = outcome == Ok(true) && !places.is_empty();
        self.has_learnt = Some(is_worth_it && run.m.tracking.learn_from_doubts(&places, run.m.program));
        Ok(())
    }
}
