//! Which goals are open, and what has been found of the others.
//!
//! Invariant: every finding is held against the earlier ones for its goal, in whatever round they came, and a goal
//! that has once been disputed stays so.

use super::portfolio::Decision;
use crate::problem::GoalId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Open,
    /// Nobody needs its verdict any more.
    Dropped,
    Found {
        holds: bool,
    },
    Disputed,
}

pub struct Ledger(Vec<Standing>);

impl Ledger {
    pub fn new(goals: usize) -> Self {
        Self(vec![Standing::Open; goals])
    }

    /// In ascending order, which the engines rely on.
    pub fn open(&self) -> Vec<GoalId> {
        (0..self.0.len()).filter(|&goal| self.is_open(goal)).collect()
    }

    pub fn standing(&self, goal: GoalId) -> Standing {
        self.0[goal]
    }

    pub fn is_open(&self, goal: GoalId) -> bool {
        self.0[goal] == Standing::Open
    }

    pub fn is_proved(&self, goal: GoalId) -> bool {
        self.0[goal] == Standing::Found { holds: true }
    }

    pub fn is_disputed(&self, goal: GoalId) -> bool {
        self.0[goal] == Standing::Disputed
    }

    pub fn record(&mut self, decision: &Decision) {
        let (goal, found) = (decision.finding.goal, Standing::Found { holds: decision.finding.holds });
        let is_first = matches!(self.0[goal], Standing::Open | Standing::Dropped);
        self.0[goal] =
            if !decision.is_disputed && (is_first || self.0[goal] == found) { found } else { Standing::Disputed };
    }

    pub fn dispute(&mut self, goal: GoalId) {
        self.0[goal] = Standing::Disputed;
    }

    pub fn drop_if_open(&mut self, goal: GoalId) {
        if self.is_open(goal) {
            self.0[goal] = Standing::Dropped;
        }
    }
}
