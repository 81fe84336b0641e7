//! The model checker: in which states is a formula sure?
//!
//! Invariant: a formula that is sure in a state holds in every concrete state that the state stands for.

use super::graph::Predecessors;
use super::parity::{Block, Game};
use super::paths::{Paths, View};
use super::{Fixpoint, Formula, Formulas, Graph, Node, Quantifier, StateId, StateSet};
use crate::deadline::{Deadline, OutOfTime};
use rustc_hash::FxHashMap;
use std::cell::OnceCell;

/// For each atom, the states where it is surely false and those where it is surely true.
pub type Labels = Vec<[StateSet; 2]>;

/// What an earlier check has made sure. It is a fact about concrete states, so no refinement can undo it.
#[derive(Default)]
pub struct Settled(FxHashMap<Formula, StateSet>);

impl Settled {
    /// Carries the facts over to a graph whose states had the ids `old`, or none, before.
    pub fn renumber(&mut self, old: &[Option<StateId>]) {
        for sure in self.0.values_mut() {
            let kept = old.iter().enumerate().filter(|(_, old)| old.is_some_and(|old| sure.contains(old as usize)));
            *sure = kept.map(|(state, _)| state).collect();
        }
    }
}

pub struct Checker<'c> {
    pub(super) formulas: &'c Formulas,
    pub(super) graph: &'c Graph,
    pub(super) labels: &'c Labels,
    pub(super) deadline: &'c Deadline,
    predecessors: OnceCell<Predecessors>,
    settled: Settled,
    /// The latest value of each formula; final for a closed one.
    values: Vec<Option<StateSet>>,
}

impl<'c> Checker<'c> {
    pub fn new(formulas: &'c Formulas, graph: &'c Graph, labels: &'c Labels, deadline: &'c Deadline) -> Self {
        let values = vec![None; formulas.count()];
        Self { formulas, graph, labels, deadline, predecessors: OnceCell::new(), settled: Settled::default(), values }
    }

    /// Starts afresh from what an earlier check has made sure.
    pub fn assume(&mut self, settled: Settled) {
        self.settled = settled;
        self.values.fill(None);
    }

    pub fn into_settled(self, roots: impl Iterator<Item = Formula>) -> Settled {
        let Self { formulas, mut values, .. } = self;
        let parts = roots.flat_map(|root| formulas.parts(root)).flat_map(|part| [part, !part]);
        let is_worth_keeping = |&part: &Formula| {
            formulas.is_closed(part)
                && matches!(formulas[part], Node::Until { .. } | Node::Release { .. } | Node::Binder(..))
        };
        Settled(parts.filter(is_worth_keeping).filter_map(|part| Some((part, values[part.index()].take()?))).collect())
    }

    /// True if the formula is sure in all the states, false if its negation is in one of them.
    pub fn verdict(&mut self, formula: Formula, states: std::ops::Range<usize>) -> Result<Option<bool>, OutOfTime> {
        if self.sure(formula)?.contains_all_in_range(states.clone()) {
            return Ok(Some(true));
        }
        Ok(self.sure(!formula)?.contains_any_in_range(states).then_some(false))
    }

    pub fn sure(&mut self, formula: Formula) -> Result<&StateSet, OutOfTime> {
        let is_variable = matches!(self.formulas[formula], Node::Variable(_));
        if self.values[formula.index()].is_none() || !(self.formulas.is_closed(formula) || is_variable) {
            let mut sure = self.evaluate(formula)?;
            if let Some(settled) = self.settled.0.get(&formula) {
                sure.union_with(settled);
            }
            self.values[formula.index()] = Some(sure);
        }
        Ok(self.value(formula))
    }

    /// The value of a formula that has been evaluated.
    pub(super) fn value(&self, formula: Formula) -> &StateSet {
        static NOTHING: StateSet = StateSet::new();
        let formula = if let Node::Variable(binder) = self.formulas[formula] { binder } else { formula };
        self.values[formula.index()].as_ref().unwrap_or(&NOTHING)
    }

    pub(super) fn paths(&self, view: View) -> Paths<'_> {
        Paths { graph: self.graph, predecessors: &self.predecessors, view, deadline: self.deadline }
    }

    pub(super) fn obligations(&self, fair: bool) -> u32 {
        if fair { self.graph.obligations() } else { 0 }
    }

    fn states_where(&self, test: impl Fn(usize) -> bool) -> StateSet {
        let mut states = StateSet::with_capacity(self.graph.states());
        states.extend((0..self.graph.states()).filter(|&state| test(state)));
        states
    }

    fn constant(&self, value: bool) -> StateSet {
        let mut states = StateSet::with_capacity(self.graph.states());
        states.set_range(.., value);
        states
    }

    fn evaluate(&mut self, formula: Formula) -> Result<StateSet, OutOfTime> {
        let node = self.formulas[formula];
        if let Node::Binder(fixpoint, body) = node {
            return self.fixed_point(formula, fixpoint, body);
        }
        node.operands().try_for_each(|operand| self.sure(operand).map(drop))?;
        let (must, may) = (self.paths(View::Must), self.paths(View::May));
        let doubted = |operand| complement(self.value(operand).clone());
        // A universal formula is sure where the existential one that denies it is not even possible.
        Ok(match node {
            Node::Constant(value) => self.constant(value),
            Node::Literal(atom, value) => self.labels[atom.0][usize::from(value)].clone(),
            Node::Timed { .. } => self.constant(false),
            Node::And(a, b) => self.value(a) & self.value(b),
            Node::Or(a, b) => self.value(a) | self.value(b),
            Node::Next(quantifier, next) => self.next(quantifier, self.value(next)),
            Node::Until { quantifier: Quantifier::Exists, hold, goal, .. } => {
                must.reach(self.value(hold), self.value(goal))?.states
            }
            Node::Release { quantifier: Quantifier::Exists, release, hold, fair } => {
                must.release(self.value(release), self.value(hold), self.obligations(fair))?
            }
            Node::Until { hold, goal, fair, .. } => {
                complement(may.release(&doubted(hold), &doubted(goal), self.obligations(fair))?)
            }
            Node::Release { release, hold, .. } => complement(may.reach(&doubted(release), &doubted(hold))?.states),
            Node::Variable(_) | Node::Binder(..) => self.value(formula).clone(),
        })
    }

    fn next(&self, quantifier: Quantifier, sure: &StateSet) -> StateSet {
        let all_sure = |edges: &[super::Edge]| edges.iter().all(|edge| sure.contains(edge.target as usize));
        self.states_where(|state| match quantifier {
            Quantifier::All => !self.graph.is_open(state) && all_sure(self.graph.edges(state)),
            Quantifier::Exists => self.graph.moves(state).any(all_sure),
        })
    }

    fn fixed_point(&mut self, binder: Formula, fixpoint: Fixpoint, body: Formula) -> Result<StateSet, OutOfTime> {
        let block = Block::new(self.formulas, binder);
        if block.is_playable(self.formulas) {
            block.leaves.iter().try_for_each(|&leaf| self.sure(leaf).map(drop))?;
            let solution = self.game(&block)?.solve(self.deadline)?;
            for (position, &(part, _)) in block.parts.iter().enumerate().skip(1) {
                self.values[part.index()] = Some(solution.sure(position));
            }
            return Ok(solution.sure(0));
        }
        let mut approximation = self.constant(fixpoint == Fixpoint::Greatest);
        loop {
            self.deadline.check()?;
            self.values[binder.index()] = Some(approximation);
            approximation = self.sure(body)?.clone();
            if approximation == *self.value(binder) {
                return Ok(approximation);
            }
        }
    }

    pub(super) fn game(&self, block: &Block) -> Result<Game, OutOfTime> {
        Game::new(block, self.formulas, self.graph, |leaf| self.value(leaf), self.deadline)
    }
}

fn complement(mut states: StateSet) -> StateSet {
    states.toggle_range(..);
    states
}
