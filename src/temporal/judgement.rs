//! The verdicts that a proof's graph gives, and for the other goals the culprits: the cycles that are in their way.
//!
//! Invariant: a culprit only steers what is tracked next and what the user is told. No verdict rests on one.

use super::assumed::loop_around;
use super::ending::{Allowance, Endings};
use super::evaluate::Evaluator;
use super::flowchart::{Component, Edge, components};
use super::labels::Labelled;
use super::lanes::{LANES, Lanes};
use super::operators::Operators;
use super::twin::Twin;
use crate::chip::Pc;
use crate::deadline::OutOfTime;
use crate::logic::Formula;
use crate::problem::{GoalId, Hinges, Observed, Problem};
use crate::proof::{Proof, Rerun};
use crate::sets::{Arithmetic, Sets};
use std::collections::BTreeSet;

/// How many cycles within the culprits of one goal are looked at.
const MOST_INNER_CYCLES: usize = 64;

pub struct Judgement {
    pub conclusions: Vec<Conclusion>,
    /// The work on reasons, and whether more might have found others.
    pub nanos: u64,
    pub is_cut_short: bool,
}

/// What has come of a goal.
#[derive(Default)]
pub struct Conclusion {
    pub verdict: Option<bool>,
    /// The forks in the cycles that could not be shown to end, and those in their inner loops that could.
    pub blamed: BTreeSet<Pc>,
    pub cleared: BTreeSet<Pc>,
    /// A fork of the smallest cycle that could not.
    pub innermost: Option<Pc>,
    /// The formula holds if the loops end that can be left here.
    pub hinges: Option<Hinges>,
    /// An atom is unknown somewhere.
    pub has_vague_atom: bool,
}

/// `calmed` says which nodes have copies in calm worlds.
pub fn decide(
    problem: &Problem,
    goals: &[GoalId],
    (proof, calmed): (&Proof, &[(usize, usize)]),
    (sets, arithmetic): (&mut Sets, &mut Arithmetic),
    allowance: Allowance,
) -> Result<Judgement, OutOfTime> {
    let mut spare: Vec<(Sets, Arithmetic)> = (1..LANES).map(|_| (sets.clone(), Arithmetic::default())).collect();
    let values = [(sets, arithmetic)].into_iter().chain(spare.iter_mut().map(|(sets, arithmetic)| (sets, arithmetic)));
    let endings = values.map(|(sets, arithmetic)| {
        let twin = Twin::new(Rerun::new(problem.program, proof, sets, arithmetic));
        let (assumed, memory) = (problem.finite_loops.to_vec(), Default::default());
        Endings { twin, deadline: problem.deadline, allowance, assumed, memory }
    });
    let (mut lanes, observed) = (Lanes::new(endings, problem.threads), Observed::new(problem, goals.iter().copied()));
    let Labelled { chart, labels, returns } =
        lanes.in_first(|endings| Labelled::new(problem, &observed, (&proof.main, calmed), endings))?;
    let operators = Operators { chart, problem, lanes, returns, endless: Vec::new() };
    let mut evaluator = Evaluator { formulas: problem.formulas, operators, labels, known: Default::default() };
    let conclusions =
        goals.iter().map(|&goal| evaluator.conclude(problem.goals[goal].formula)).collect::<Result<_, _>>()?;
    let nanos = || evaluator.operators.lanes.nanos();
    Ok(Judgement { conclusions, nanos: nanos().sum(), is_cut_short: nanos().any(|nanos| nanos > allowance.nanos) })
}

impl Evaluator<'_, '_> {
    fn conclude(&mut self, formula: Formula) -> Result<Conclusion, OutOfTime> {
        let holds = self.holds(formula)?;
        let mut cycles = std::mem::take(&mut self.operators.endless);
        if holds || self.holds(!formula)? {
            return Ok(Conclusion { verdict: Some(holds), ..Conclusion::default() });
        }
        let hinges = self.hinges(formula, cycles.clone())?;
        let (cleared, chart) = (self.operators.add_inner_culprits(&mut cycles)?, &self.operators.chart);
        let smallest = cycles.iter().min_by_key(|cycle| cycle.vertices.len());
        Ok(Conclusion {
            verdict: None,
            blamed: cycles.iter().flat_map(|cycle| chart.forks_of(cycle)).collect(),
            cleared,
            innermost: smallest
                .map(|cycle| chart.forks_of(cycle).max().unwrap_or(chart.vertices[cycle.vertices[0]].end)),
            hinges,
            has_vague_atom: self.has_vague_atom(formula),
        })
    }

    /// The exits of a few loops such that a formula holds if they end, given the cycles that are in its way.
    fn hinges(&mut self, formula: Formula, mut cycles: Vec<Component>) -> Result<Option<Hinges>, OutOfTime> {
        let problem = self.operators.problem;
        let (mut assumed, mut exits, mut found) = (problem.finite_loops.to_vec(), Hinges::default(), None);
        for index in 0..exits.len() {
            let around = |cycle| loop_around(problem.program, &self.operators.chart, cycle);
            let Some((exit, stretch)) = cycles.iter().find_map(around) else { break };
            exits[index] = Some(exit);
            assumed.push(stretch);
            self.operators.lanes.assume(&assumed);
            if self.holds(formula)? {
                found = Some(exits);
                break;
            }
            cycles = std::mem::take(&mut self.operators.endless);
        }
        self.operators.lanes.assume(problem.finite_loops);
        Ok(found)
    }
}

impl Operators<'_, '_> {
    /// Tries the loops within some cycles by themselves, so that those which end are not taken for culprits.
    /// Returns the forks of those.
    fn add_inner_culprits(&mut self, cycles: &mut Vec<Component>) -> Result<BTreeSet<Pc>, OutOfTime> {
        let (chart, mut outer, mut seen, mut cleared) = (&self.chart, 0, BTreeSet::new(), BTreeSet::new());
        while outer < cycles.len() && seen.len() < MOST_INNER_CYCLES {
            let inner = cycles[outer..].iter().flat_map(|cycle| {
                let head = chart.head_of(cycle);
                let onward = cycle.edges.iter().filter(|edge| chart.vertices[edge.source].start != head);
                components(&cycle.vertices, &onward.copied().collect::<Vec<Edge>>())
            });
            let forks = |cycle: &Component| chart.forks_of(cycle).collect::<BTreeSet<Pc>>();
            let inner: Vec<Component> =
                inner.filter(|part| !part.edges.is_empty() && seen.insert(forks(part))).collect();
            let own_forks: Vec<BTreeSet<Pc>> = inner.iter().map(forks).collect();
            outer = cycles.len();
            for (mut forks, endless) in own_forks.into_iter().zip(self.lanes.endless_parts(chart, (0, true), inner)?) {
                match endless {
                    Some(cycle) => cycles.push(cycle),
                    None => cleared.append(&mut forks),
                }
            }
        }
        Ok(cleared)
    }
}
