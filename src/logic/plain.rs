//! A second model checker, as plain as it can be, that confirms each verdict before it is given.
//!
//! Invariant: it shares only the graph and the formula with the first. It sweeps over all states until nothing
//! changes, from the last to the first, because most edges lead to later states.

use super::{Edge, Fixpoint, Formula, Formulas, Graph, Labels, Node, Quantifier};
use crate::deadline::{Deadline, OutOfTime};
use crate::domain::ones;

type Set = Vec<bool>;

pub struct Plain<'p> {
    formulas: &'p Formulas,
    graph: &'p Graph,
    labels: &'p Labels,
    deadline: &'p Deadline,
    values: Vec<Set>,
}

impl<'p> Plain<'p> {
    pub fn new(formulas: &'p Formulas, graph: &'p Graph, labels: &'p Labels, deadline: &'p Deadline) -> Self {
        Self { formulas, graph, labels, deadline, values: vec![Set::new(); formulas.count()] }
    }

    /// Whether `formula` is sure in each state. Nothing is kept for the next formula but the empty table.
    pub fn sure(&mut self, formula: Formula) -> Result<Set, OutOfTime> {
        self.evaluate(formula)?;
        let sure = std::mem::take(&mut self.values[formula.index()]);
        for part in self.formulas.parts(formula) {
            (self.values[part.index()], self.values[(!part).index()]) = Default::default();
        }
        Ok(sure)
    }

    /// Updates the states of a set in place until none changes.
    fn sweep(&self, mut set: Set, update: impl Fn(usize, &Set) -> bool) -> Result<Set, OutOfTime> {
        loop {
            let mut changed = false;
            for state in (0..set.len()).rev() {
                self.deadline.poll(state)?;
                let value = update(state, &set);
                changed |= std::mem::replace(&mut set[state], value) != value;
            }
            if !changed {
                return Ok(set);
            }
        }
    }

    #[inline]
    fn next(&self, quantifier: Quantifier, state: usize, holds: impl Fn(usize) -> bool) -> bool {
        let all = |edges: &[Edge]| edges.iter().all(|edge| holds(edge.target as usize));
        match quantifier {
            Quantifier::All => !self.graph.is_open(state) && all(self.graph.edges(state)),
            Quantifier::Exists => self.graph.moves(state).any(all),
        }
    }

    /// The value in one state, with `set` for the variables of `binders` and stored values for other fixed points.
    fn at(&self, formula: Formula, state: usize, binders: &[Formula], set: &Set) -> bool {
        match self.formulas[formula] {
            _ if self.is_final(formula) => self.values[formula.index()][state],
            Node::Constant(value) => value,
            Node::Timed { .. } => false,
            Node::Literal(atom, value) => self.labels[atom.0][usize::from(value)].contains(state),
            Node::And(a, b) => self.at(a, state, binders, set) && self.at(b, state, binders, set),
            Node::Or(a, b) => self.at(a, state, binders, set) || self.at(b, state, binders, set),
            Node::Next(quantifier, next) => self.next(quantifier, state, |state| self.at(next, state, binders, set)),
            Node::Variable(binder) if binders.contains(&binder) => set[state],
            Node::Variable(binder) => self.values[binder.index()][state],
            Node::Until { .. } | Node::Release { .. } | Node::Binder(..) => self.values[formula.index()][state],
        }
    }

    /// Evaluates those parts of a formula that [`Plain::at`] takes stored values for.
    fn prepare(&mut self, formula: Formula) -> Result<(), OutOfTime> {
        match self.formulas[formula] {
            Node::Until { .. } | Node::Release { .. } | Node::Binder(..) => self.evaluate(formula),
            _ if self.formulas.is_closed(formula) => self.evaluate(formula),
            node => node.operands().try_for_each(|operand| self.prepare(operand)),
        }
    }

    /// The value in each state of a formula that has been prepared.
    fn everywhere(&self, formula: Formula) -> Set {
        let (states, none) = (0..self.graph.states(), Set::new());
        match self.formulas[formula] {
            _ if self.is_final(formula) => self.values[formula.index()].clone(),
            Node::Constant(value) => vec![value; states.len()],
            Node::Literal(atom, value) => {
                let sure = &self.labels[atom.0][usize::from(value)];
                states.map(|state| sure.contains(state)).collect()
            }
            _ => states.map(|state| self.at(formula, state, &[], &none)).collect(),
        }
    }

    fn is_final(&self, formula: Formula) -> bool {
        self.formulas.is_closed(formula) && !self.values[formula.index()].is_empty()
    }

    fn evaluate(&mut self, formula: Formula) -> Result<(), OutOfTime> {
        if self.is_final(formula) {
            return Ok(());
        }
        let node = self.formulas[formula];
        if let Node::Binder(fixpoint, body) = node {
            return self.fixed_point(formula, fixpoint, body);
        }
        node.operands().try_for_each(|operand| self.prepare(operand))?;
        let of = |operand| self.everywhere(operand);
        let not = |set: Set| set.into_iter().map(|value| !value).collect::<Set>();
        self.values[formula.index()] = match node {
            Node::Until { quantifier: Quantifier::All, hold, goal, fair: true } if self.graph.obligations() != 0 => {
                not(self.fair_release(false, &not(of(hold)), &not(of(goal)))?)
            }
            Node::Release { quantifier: Quantifier::Exists, release, hold, fair: true }
                if self.graph.obligations() != 0 =>
            {
                self.fair_release(true, &of(release), &of(hold))?
            }
            Node::Until { quantifier, hold, goal, .. } => {
                let hold = of(hold);
                self.sweep(of(goal), |state, set| {
                    set[state] || (hold[state] && self.next(quantifier, state, |next| set[next]))
                })?
            }
            Node::Release { quantifier, release, hold, .. } => {
                let release = of(release);
                self.sweep(of(hold), |state, set| {
                    set[state] && (release[state] || self.next(quantifier, state, |next| set[next]))
                })?
            }
            _ => of(formula),
        };
        Ok(())
    }

    fn fixed_point(&mut self, binder: Formula, fixpoint: Fixpoint, body: Formula) -> Result<(), OutOfTime> {
        // Binders that directly follow one another have the same final value, so unfolding the innermost body with
        // one set for all of them never overshoots, and saves most rounds.
        let (mut chain, mut innermost) = (vec![binder], body);
        while let (Node::Binder(_, inner), false) = (self.formulas[innermost], self.formulas.is_closed(innermost)) {
            chain.push(std::mem::replace(&mut innermost, inner));
        }
        let start = fixpoint == Fixpoint::Greatest;
        let mut set = vec![start; self.graph.states()];
        loop {
            self.values[binder.index()] = set.clone();
            self.prepare(body)?;
            set = self.unfold(set, start, body, &[binder])?;
            if set == self.values[binder.index()] {
                return Ok(());
            }
            if chain.len() > 1 && self.is_flat(innermost) {
                set = self.unfold(set, start, innermost, &chain)?;
            }
        }
    }

    /// Moves the states of `set`, which stands for the variables of `binders`, away from `start` as `body` says.
    fn unfold(&self, set: Set, start: bool, body: Formula, binders: &[Formula]) -> Result<Set, OutOfTime> {
        self.sweep(set, |state, set| if set[state] == start { self.at(body, state, binders, set) } else { !start })
    }

    /// Whether no fixed point inside depends on a variable from outside.
    fn is_flat(&self, formula: Formula) -> bool {
        match self.formulas[formula] {
            _ if self.formulas.is_closed(formula) => true,
            Node::Until { .. } | Node::Release { .. } | Node::Binder(..) => false,
            node => node.operands().all(|operand| self.is_flat(operand)),
        }
    }

    /// Where `E[release R hold]` over fair paths is sure, or else where it is possible.
    fn fair_release(&self, sure: bool, release: &Set, hold: &Set) -> Result<Set, OutOfTime> {
        let graph = self.graph;
        let choices = |state: usize| graph.edges(state).split_inclusive(move |edge| !sure || edge.ends_move());
        let can = |state: usize, test: &dyn Fn(&Edge) -> bool| choices(state).any(|choice| choice.iter().all(test));
        let may_end = |state: usize| hold[state] && (release[state] || (!sure && graph.is_open(state)));
        let obligations: Vec<u32> = ones(graph.obligations().into()).map(|index| 1 << index).collect();
        // For each obligation, the states from which progress on it can still be made.
        let (mut haven, mut discharging) = (hold.clone(), vec![hold.clone(); obligations.len()]);
        loop {
            let is_allowed = |edge: &Edge, haven: &Set| {
                let (target, owed) = (edge.target as usize, graph.marks(*edge).owed());
                let mut served = obligations.iter().zip(&discharging);
                haven[target] && served.all(|(obligation, states)| owed & obligation == 0 || states[target])
            };
            let stays =
                |state: usize, set: &Set| set[state] && (may_end(state) || can(state, &|edge| is_allowed(edge, set)));
            haven = self.sweep(haven, stays)?;
            let is_allowed = |edge: &Edge| is_allowed(edge, &haven);
            let discharges = |&obligation: &u32| {
                let is_good =
                    |edge: &Edge, set: &Set| set[edge.target as usize] || graph.marks(*edge).progress & obligation != 0;
                self.sweep((0..hold.len()).map(may_end).collect(), |state, set| {
                    set[state] || (haven[state] && can(state, &|edge| is_allowed(edge) && is_good(edge, set)))
                })
            };
            let updated = obligations.iter().map(discharges).collect::<Result<Vec<Set>, OutOfTime>>()?;
            if updated == discharging {
                break;
            }
            discharging = updated;
        }
        self.sweep(haven, |state, set| set[state] || (hold[state] && can(state, &|edge| set[edge.target as usize])))
    }
}
