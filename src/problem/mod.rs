//! What the engines are asked, and what they answer.
//!
//! Invariant: an engine does work in counted amounts and never looks at another, so its findings do not depend on
//! time or threads.

mod observed;
mod obstacle;
mod script;

pub use observed::Observed;
pub use obstacle::{Blame, CallPath, Hinges, Obstacle, Vagueness};
pub use script::{Answer, Count, Drift, Repeat, Scheduled, Script, Site, Skip, Source};

use crate::chip::{Cell, Pc, Program};
use crate::code::Stretch;
use crate::deadline::{Deadline, OutOfTime};
use crate::domain::{CELLS, Ternary};
use crate::logic::{Claim, Formula, Formulas, Monitor};
use crate::spec::Atoms;
use crate::threads::Threads;

pub type GoalId = usize;

#[derive(Clone, Copy)]
pub struct Problem<'p> {
    pub program: &'p Program,
    pub formulas: &'p Formulas,
    pub atoms: &'p Atoms,
    pub goals: &'p [Goal],
    /// Only the prover can start anywhere but at power-on.
    pub origin: Origin<'p>,
    /// The loops that the user says do not run for ever.
    pub finite_loops: &'p [Stretch],
    /// That PC is in none of them, if there are any.
    pub outside_finite_loops: Option<Formula>,
    /// That the core has not stopped, if bounds on time are wanted.
    pub is_running: Option<Formula>,
    pub deadline: &'p Deadline,
    pub threads: &'p Threads,
    pub max_bytes: usize,
}

/// Where runs start.
#[derive(Clone, Copy)]
pub enum Origin<'o> {
    PowerOn,
    State(Pc, &'o [u8; CELLS]),
}

impl Problem<'_> {
    pub fn first_pc(&self) -> Pc {
        if let Origin::State(pc, _) = self.origin { pc } else { self.program.reset() }
    }

    pub fn first_value(&self, cell: Cell) -> Ternary {
        if let Origin::State(_, cells) = self.origin { cells[cell.index()].into() } else { self.program.power_on(cell) }
    }

    pub fn uses_pc(&self, goal: GoalId) -> bool {
        self.formulas.atoms(self.goals[goal].formula).any(|atom| self.atoms[atom].uses_pc)
    }
}

/// A formula to decide for every power-on state.
#[derive(Clone)]
pub struct Goal {
    pub formula: Formula,
    /// What a run has to show when the formula holds, and when it fails, if a run can.
    pub witness: Option<Formula>,
    pub counterexample: Option<Formula>,
    pub safety: Option<Safety>,
    /// It is only decided along the way: no work is done for its sake.
    pub is_passive: bool,
    /// It has `within` or `during`, so that only an engine that keeps time can take it.
    pub is_timed: bool,
    /// What it comes down to with a clock, if it is no safety property and has the shape.
    pub claims: Vec<Claim>,
}

impl Goal {
    /// That no run violates a monitor, while the engines see all that a formula names.
    pub fn safe(formulas: &Formulas, monitored: Formula, formula: Formula) -> Self {
        let safety = Monitor::new(formulas, monitored).map(|monitor| Safety { monitor, wants_violation: false });
        Self {
            formula,
            witness: None,
            counterexample: None,
            safety,
            is_passive: false,
            is_timed: false,
            claims: Vec::new(),
        }
    }

    /// The claims that a finite run can refute.
    pub fn deadlines(&self) -> &[Claim] {
        if self.is_timed { &self.claims } else { &[] }
    }

    pub fn is_monitored(&self) -> bool {
        self.safety.is_some() || !self.deadlines().is_empty()
    }
}

/// A goal that comes down to whether some run violates a monitor.
#[derive(Clone)]
pub struct Safety {
    pub monitor: Monitor,
    /// The goal is that there is such a run, as in `EF p`, rather than that there is none.
    pub wants_violation: bool,
}

pub struct Finding {
    pub goal: GoalId,
    pub holds: bool,
    pub evidence: Option<Evidence>,
}

/// A run from power-on, and what its end means.
#[derive(Clone)]
pub struct Evidence {
    pub script: Script,
    pub ending: Ending,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Reached,
    /// Whatever happens after the last step, the property is settled.
    NoReturn,
    /// What follows this many steps can repeat for ever.
    Loop(u64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Effort {
    pub states: u64,
    pub transitions: u64,
    pub refinements: u64,
}

pub trait Engine: Send {
    fn name(&self) -> &'static str;

    /// Works on the open goals for about `budget` nanoseconds, as counted steps estimate them.
    ///
    /// The costs in such an estimate are rough figures from a profile. They share the time among the engines, and
    /// cannot make a verdict wrong.
    fn advance(&mut self, open: &[GoalId], budget: u64) -> Result<(), OutOfTime>;

    /// What has been decided since the last call.
    fn take_findings(&mut self) -> Vec<Finding>;

    /// Whether more work could decide one of the open goals.
    fn can_advance(&self, open: &[GoalId]) -> bool;

    /// Whether it leaves out the runs that stay in [`Problem::finite_loops`].
    fn heeds_finite_loops(&self) -> bool {
        false
    }

    /// Whether its findings are about the chip with its real timing, if there is a clock.
    fn keeps_time(&self) -> bool {
        false
    }

    fn effort(&self, goal: GoalId) -> Effort;

    fn obstacle(&self, goal: GoalId) -> Option<Obstacle>;
}
