//! Formulas that come down to deadlines: whenever a run has done something, a condition comes true, or stays so, in time.
//!
//! Invariant: a formula holds exactly if all its claims do, on every run.

use super::safety::Test;
use super::{AtomId, Formula, Formulas, Node, Quantifier};

/// The bits of a claim's memory, which is one byte. The last says that the first state has been seen.
const STARTED: usize = 7;
const MOST_CLAIMS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// In ticks. With zero, the condition is simply demanded.
    Within(u64),
    During(u64),
    Eventually,
}

/// An operator around the limit.
#[derive(Clone, Copy)]
enum Stage {
    Unless(Test),
    /// From now on, up to and including the first state that passes the test.
    Always(Test),
    Next,
}

#[derive(Clone)]
pub struct Claim {
    stages: Vec<Stage>,
    pub limit: Limit,
    condition: Test,
}

impl Claim {
    /// The claims of a formula, if it has the shape.
    pub fn all_of(formulas: &Formulas, formula: Formula) -> Option<Vec<Self>> {
        let (mut claims, mut pending) = (Vec::new(), vec![(formula, Vec::new())]);
        let test = |formula| Test::of(formulas[formula]);
        while let Some((part, mut stages)) = pending.pop() {
            let (limit, condition) = match formulas[part] {
                _ if stages.len() > STARTED || claims.len() + pending.len() == MOST_CLAIMS => return None,
                Node::Timed { quantifier: Quantifier::All, is_within, ticks, operand } => {
                    (if is_within { Limit::Within(ticks) } else { Limit::During(ticks) }, test(operand)?)
                }
                Node::Until { quantifier: Quantifier::All, hold, goal, .. }
                    if formulas[hold] == Node::Constant(true) =>
                {
                    (Limit::Eventually, test(goal)?)
                }
                Node::Constant(_) | Node::Literal(..) => (Limit::Within(0), test(part)?),
                Node::And(a, b) => {
                    pending.extend([(b, stages.clone()), (a, stages)]);
                    continue;
                }
                node => {
                    let (stage, inner) = Stage::of(formulas, node)?;
                    stages.push(stage);
                    pending.push((inner, stages));
                    continue;
                }
            };
            claims.push(Self { stages, limit, condition });
        }
        Some(claims)
    }

    /// Looks at a state, and says whether the limit starts there and whether the condition is true. `memory` starts as zero.
    pub fn observe(&self, memory: &mut u8, mut truth: impl FnMut(AtomId) -> bool) -> (bool, bool) {
        let mut passes = |test: Test| test.fails(&mut |atom| u8::from(truth(atom))) == 0;
        let (before, mut in_force) = (*memory, *memory >> STARTED == 0);
        *memory = 1 << STARTED;
        for (bit, &stage) in self.stages.iter().enumerate() {
            let was_set = before >> bit & 1 == 1;
            let (now, later) = match stage {
                Stage::Unless(test) => (in_force && !passes(test), false),
                Stage::Always(until) => (in_force || was_set, (in_force || was_set) && !passes(until)),
                Stage::Next => (was_set, in_force),
            };
            (in_force, *memory) = (now, *memory | u8::from(later) << bit);
        }
        (in_force, passes(self.condition))
    }
}

impl Stage {
    fn of(formulas: &Formulas, node: Node) -> Option<(Self, Formula)> {
        match node {
            Node::Or(a, b) => [(a, b), (b, a)]
                .into_iter()
                .find_map(|(test, rest)| Some((Self::Unless(Test::of(formulas[test])?), rest))),
            Node::Release { quantifier: Quantifier::All, release, hold, .. } => {
                Some((Self::Always(Test::of(formulas[release])?), hold))
            }
            Node::Next(Quantifier::All, next) => Some((Self::Next, next)),
            _ => None,
        }
    }
}
