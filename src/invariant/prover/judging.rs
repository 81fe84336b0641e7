//! Hands a checked fixed point to `temporal`, and takes back verdicts and culprits.
//!
//! Invariant: another attempt follows only if it tracks more, has calm worlds, or may search longer for reasons.

use super::Prover;
use crate::deadline::OutOfTime;
use crate::invariant::run::Run;
use crate::problem::{GoalId, Obstacle};
use crate::proof::Proof;
use crate::temporal::{self, Allowance, Judgement};

/// The cost of checking a node and of making it a vertex.
const NANOS_PER_NODE: u64 = 15_000;
/// Judging a graph cannot be paused. Only a part of that is paid back, since it decides more than other work does.
pub(super) const REBATE: u64 = 10;
pub(super) const FIRST_ALLOWANCE: u64 = 1_200_000_000;

impl Prover<'_> {
    /// Decides what a checked proof's graph decides, and learns from what keeps the other goals unknown.
    pub(super) fn decide_temporal(
        &mut self,
        run: &mut Run,
        proof: (&Proof, &[(usize, usize)]),
    ) -> Result<(), OutOfTime> {
        let goals: Vec<GoalId> =
            run.watched.iter().map(|watched| watched.goal).filter(|&goal| self.is_active(goal)).collect();
        let values = (&mut run.m.sets, &mut run.m.arithmetic);
        let allowance = Allowance { nanos: self.allowance, bytes: self.max_bytes / 8 };
        let Judgement { conclusions, nanos, is_cut_short } =
            temporal::decide(self.problem, &goals, proof, values, allowance)?;
        self.overdraft += (nanos + NANOS_PER_NODE * proof.0.main.nodes.len() as u64) / REBATE;
        let mut culprits = Vec::new();
        for (goal, conclusion) in goals.into_iter().zip(conclusions) {
            if let Some(holds) = conclusion.verdict {
                self.report(goal, holds);
            } else {
                let obstacle = conclusion.hinges.map(Obstacle::Hinges).or(conclusion.innermost.map(Obstacle::Endless));
                self.obstacles.extend(obstacle.map(|obstacle| (goal, obstacle)));
                culprits.push(conclusion);
            }
        }
        if is_cut_short {
            // The other engines get as much time before the same is tried for longer.
            (self.allowance, self.has_learnt) = (self.allowance.saturating_mul(4), Some(true));
            return Ok(());
        }
        let asks_for_a_run = |&goal: &GoalId| self.problem.formulas.claims_some_run(self.problem.goals[goal].formula);
        let calms_down = !self.tries_calm && self.goals.iter().any(asks_for_a_run);
        self.tries_calm |= calms_down;
        self.has_learnt = Some(calms_down || run.m.tracking.learn_from_cycles(&culprits));
        Ok(())
    }
}
