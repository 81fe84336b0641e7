//! Carries the findings of the engines without time over to the chip with a clock.
//!
//! Invariant: every timed run is an untimed one, but not the other way round. So what is said of all runs stands, and
//! what is said of some run needs a timed one, unless nothing in the program has any timing.

use crate::concrete::Watcher;
use crate::deadline::OutOfTime;
use crate::domain::Ternary;
use crate::problem::{Ending, Evidence, Finding, Problem, Script, Source};

/// With the ticks that it cannot leave out, a run may take so many times its steps, and so many more.
const STRETCH: u64 = 2;
const MORE_STEPS: u64 = 10_000;

/// Makes a finding one about the timed chip, and returns whether it could. If not, it keeps a trace only if that
/// asks nothing of time.
pub fn carry_over(problem: &Problem, finding: &mut Finding) -> Result<bool, OutOfTime> {
    let (goal, evidence) = (&problem.goals[finding.goal], finding.evidence.take());
    let is_about_all_runs = match &goal.safety {
        Some(safety) => finding.holds != safety.wants_violation,
        None => problem.formulas.is_universal(if finding.holds { goal.formula } else { !goal.formula }),
    };
    let Some(evidence) = evidence.filter(|_| !is_about_all_runs) else { return Ok(is_about_all_runs) };
    if goal.safety.is_some() {
        let longer = Script {
            schedule: Vec::new(),
            steps: STRETCH * evidence.script.steps + MORE_STEPS,
            ..evidence.script.clone()
        };
        let confirms = if finding.holds { Watcher::confirms::<Ternary> } else { Watcher::confirms::<u8> };
        if let Some(steps) = confirms(problem, finding.goal, &longer)? {
            finding.evidence = Some(Evidence { script: Script { steps, ..longer }, ending: Ending::Reached });
            return Ok(true);
        }
    }
    let asks_nothing = evidence.script.answers.keys().all(|site| matches!(site.source, Source::Input(_)));
    finding.evidence =
        Some(evidence).filter(|evidence| asks_nothing && evidence.script.schedule.is_empty() && goal.safety.is_none());
    Ok(false)
}
