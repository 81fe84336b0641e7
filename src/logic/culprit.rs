//! Why a formula is unknown.
//!
//! Invariant: the search follows only parts and states that are themselves unknown, so everything that it names
//! contributes, and if the formula is unknown it names something.

use super::{AtomId, Checker, Formula, Node, StateId, StateSet};
use crate::deadline::OutOfTime;
use std::collections::VecDeque;
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cause {
    /// The atom is unknown in the state.
    Atom(AtomId),
    /// The state has a move with several outcomes, which is its move with this index.
    Fork(usize),
    /// The state was expanded, but its successors could not be told.
    Open,
}

#[derive(Clone, Copy, Debug)]
pub struct Culprit {
    pub state: StateId,
    pub cause: Cause,
}

/// Culprits, each list with the nearest first.
#[derive(Default)]
pub struct Diagnosis {
    /// Unknown atoms, open states, and forks whose outcomes differ in what is known of them.
    pub telling: Vec<Culprit>,
    /// The other forks. They matter when the formula hinges on a cycle through them.
    pub other_forks: Vec<Culprit>,
    /// Whether the search came to a state that has not been expanded.
    pub met_frontier: bool,
}

impl Checker<'_> {
    fn truth(&self, formula: Formula, state: usize) -> Option<bool> {
        [true, false].into_iter().find(|&value| self.value(if value { formula } else { !formula }).contains(state))
    }

    /// Finds the culprits of formulas that are unknown in some of the given states.
    pub fn diagnose(&mut self, formulas: &[Formula], states: Range<usize>) -> Result<Diagnosis, OutOfTime> {
        for &formula in formulas {
            self.sure(formula)?;
            self.sure(!formula)?;
        }
        if self.only_lacks_states() {
            // That saves a search of the whole graph.
            return Ok(Diagnosis { met_frontier: true, ..Diagnosis::default() });
        }
        self.search(formulas, states)
    }

    /// Whether nothing but the frontier is there to blame.
    fn only_lacks_states(&self) -> bool {
        let is_known = |[no, yes]: &[StateSet; 2]| no.count_ones(..) + yes.count_ones(..) == no.len().max(yes.len());
        self.graph.is_exact() && self.graph.expanded() < self.graph.states() && self.labels.iter().all(is_known)
    }

    fn search(&self, formulas: &[Formula], states: Range<usize>) -> Result<Diagnosis, OutOfTime> {
        let mut seen = vec![StateSet::new(); self.formulas.count() / 2];
        let mut queue = VecDeque::new();
        let mut visit = |queue: &mut VecDeque<(Formula, usize)>, formula: Formula, state: usize| {
            seen[formula.pair()].grow(self.graph.states());
            if self.truth(formula, state).is_none() && !seen[formula.pair()].put(state) {
                queue.push_back((formula, state));
            }
        };
        formulas.iter().for_each(|&formula| states.clone().for_each(|state| visit(&mut queue, formula, state)));
        let mut diagnosis = Diagnosis::default();
        for iteration in 0.. {
            self.deadline.poll(iteration)?;
            let Some((formula, state)) = queue.pop_front() else { break };
            let node = self.formulas[formula];
            let after_step = match node {
                Node::Next(_, next) => Some(next),
                Node::Until { .. } | Node::Release { .. } => Some(formula),
                _ => None,
            };
            match node {
                Node::Literal(atom, _) => {
                    diagnosis.telling.push(Culprit { state: state as StateId, cause: Cause::Atom(atom) })
                }
                Node::Variable(binder) => visit(&mut queue, binder, state),
                Node::Next(..) => {}
                _ => node.operands().for_each(|operand| visit(&mut queue, operand, state)),
            }
            if let Some(next) = after_step.filter(|_| self.depends_on_successors(node, state)) {
                self.blame_step(next, state, &mut diagnosis);
                self.graph.edges(state).iter().for_each(|edge| visit(&mut queue, next, edge.target as usize));
            }
        }
        Ok(diagnosis)
    }

    fn depends_on_successors(&self, node: Node, state: usize) -> bool {
        match node {
            Node::Until { hold, .. } => self.truth(hold, state) != Some(false),
            Node::Release { release, .. } => self.truth(release, state) != Some(true),
            _ => true,
        }
    }

    fn blame_step(&self, next: Formula, state: usize, diagnosis: &mut Diagnosis) {
        let culprit = |cause| Culprit { state: state as StateId, cause };
        if state >= self.graph.expanded() {
            diagnosis.met_frontier = true;
        } else if self.graph.is_open(state) {
            diagnosis.telling.push(culprit(Cause::Open));
        }
        for (index, outcomes) in self.graph.moves(state).enumerate().filter(|(_, outcomes)| outcomes.len() > 1) {
            let mut truths = outcomes.iter().map(|edge| self.truth(next, edge.target as usize));
            let first = truths.next();
            let list = if truths.any(|truth| Some(truth) != first) {
                &mut diagnosis.telling
            } else {
                &mut diagnosis.other_forks
            };
            list.push(culprit(Cause::Fork(index)));
        }
    }
}
