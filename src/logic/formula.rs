//! Formulas in negation normal form.
//!
//! Invariant: a formula and its negation are made together and differ in the lowest bit of their ids, so negating is
//! free and nothing is ever copied.

use std::ops::{Index, Not};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct AtomId(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Formula(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantifier {
    All,
    Exists,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fixpoint {
    Least,
    Greatest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Node {
    Constant(bool),
    /// An atom and the value that it is to have.
    Literal(AtomId, bool),
    And(Formula, Formula),
    Or(Formula, Formula),
    Next(Quantifier, Formula),
    /// With `fair`, the quantifier ranges over fair paths.
    Until {
        quantifier: Quantifier,
        hold: Formula,
        goal: Formula,
        fair: bool,
    },
    Release {
        quantifier: Quantifier,
        release: Formula,
        hold: Formula,
        fair: bool,
    },
    /// That a formula is true at some moment within so many ticks, or else at every moment. Only a
    /// [`Claim`](super::Claim) can take it. To a model checker it is unknown everywhere.
    Timed {
        quantifier: Quantifier,
        is_within: bool,
        ticks: u64,
        operand: Formula,
    },
    Binder(Fixpoint, Formula),
    /// The variable of a binder.
    Variable(Formula),
}

#[derive(Clone)]
pub struct Formulas {
    nodes: Vec<Node>,
    /// For each pair, the pairs of the binders whose variables are free in it.
    free: Vec<Vec<usize>>,
}

impl Default for Formulas {
    fn default() -> Self {
        Self { nodes: vec![Node::Constant(true), Node::Constant(false)], free: vec![Vec::new()] }
    }
}

impl Formula {
    pub const TRUE: Self = Self(0);

    pub fn index(self) -> usize {
        self.0
    }

    /// The number that it shares with its negation.
    pub fn pair(self) -> usize {
        self.0 / 2
    }
}

impl Not for Formula {
    type Output = Self;
    fn not(self) -> Self {
        Self(self.0 ^ 1)
    }
}

impl Not for Quantifier {
    type Output = Self;
    fn not(self) -> Self {
        if self == Self::All { Self::Exists } else { Self::All }
    }
}

impl Not for Node {
    type Output = Self;
    fn not(self) -> Self {
        match self {
            Self::Constant(value) => Self::Constant(!value),
            Self::Literal(atom, value) => Self::Literal(atom, !value),
            Self::And(a, b) => Self::Or(!a, !b),
            Self::Or(a, b) => Self::And(!a, !b),
            Self::Next(quantifier, next) => Self::Next(!quantifier, !next),
            Self::Until { quantifier, hold, goal, fair } => {
                Self::Release { quantifier: !quantifier, release: !hold, hold: !goal, fair }
            }
            Self::Release { quantifier, release, hold, fair } => {
                Self::Until { quantifier: !quantifier, hold: !release, goal: !hold, fair }
            }
            Self::Timed { quantifier, is_within, ticks, operand } => {
                Self::Timed { quantifier: !quantifier, is_within: !is_within, ticks, operand: !operand }
            }
            Self::Binder(Fixpoint::Least, body) => Self::Binder(Fixpoint::Greatest, !body),
            Self::Binder(Fixpoint::Greatest, body) => Self::Binder(Fixpoint::Least, !body),
            Self::Variable(binder) => Self::Variable(!binder),
        }
    }
}

impl Node {
    fn quantifier(self) -> Option<Quantifier> {
        match self {
            Self::Next(quantifier, _)
            | Self::Until { quantifier, .. }
            | Self::Release { quantifier, .. }
            | Self::Timed { quantifier, .. } => Some(quantifier),
            _ => None,
        }
    }

    pub fn operands(self) -> impl Iterator<Item = Formula> {
        let operands = match self {
            Self::Constant(_) | Self::Literal(..) | Self::Variable(_) => [None; 2],
            Self::Next(_, a) | Self::Binder(_, a) | Self::Timed { operand: a, .. } => [Some(a), None],
            Self::And(a, b) | Self::Or(a, b) => [Some(a), Some(b)],
            Self::Until { hold: a, goal: b, .. } | Self::Release { release: a, hold: b, .. } => [Some(a), Some(b)],
        };
        operands.into_iter().flatten()
    }
}

impl Index<Formula> for Formulas {
    type Output = Node;
    fn index(&self, formula: Formula) -> &Node {
        &self.nodes[formula.0]
    }
}

impl Formulas {
    pub fn count(&self) -> usize {
        self.nodes.len()
    }

    pub fn add(&mut self, node: Node) -> Formula {
        let formula = self.reserve();
        self.fill(formula, node);
        formula
    }

    /// Makes a formula that [`Formulas::fill`] defines later, so that a binder's variable can name it.
    pub fn reserve(&mut self) -> Formula {
        self.nodes.extend([Node::Constant(false), Node::Constant(true)]);
        self.free.push(Vec::new());
        Formula(self.nodes.len() - 2)
    }

    pub fn fill(&mut self, formula: Formula, node: Node) {
        let mut free: Vec<usize> = node.operands().flat_map(|operand| self.free[operand.pair()].clone()).collect();
        if let Node::Variable(binder) = node {
            free.push(binder.pair());
        }
        free.retain(|&binder| binder != formula.pair());
        free.sort_unstable();
        free.dedup();
        (self.nodes[formula.0], self.nodes[formula.0 ^ 1], self.free[formula.pair()]) = (node, !node, free);
    }

    /// `Q[hold U goal]`. Under a binder it is spelt out as a fixed point, unless fairness makes it more than one.
    pub fn until(&mut self, quantifier: Quantifier, hold: Formula, goal: Formula, fair: bool) -> Formula {
        // Every finite path goes on to a fair one, so fairness does not change what can be reached.
        let fair = fair && quantifier == Quantifier::All;
        if fair || (self.is_closed(hold) && self.is_closed(goal)) {
            return self.add(Node::Until { quantifier, hold, goal, fair });
        }
        let binder = self.reserve();
        let variable = self.add(Node::Variable(binder));
        let next = self.add(Node::Next(quantifier, variable));
        let later = self.add(Node::And(hold, next));
        let body = self.add(Node::Or(goal, later));
        self.fill(binder, Node::Binder(Fixpoint::Least, body));
        binder
    }

    pub fn release(&mut self, quantifier: Quantifier, release: Formula, hold: Formula, fair: bool) -> Formula {
        !self.until(!quantifier, !release, !hold, fair)
    }

    /// `AG formula`.
    pub fn always(&mut self, formula: Formula) -> Formula {
        let never = self.add(Node::Constant(false));
        self.release(Quantifier::All, never, formula, false)
    }

    /// That `formula` holds at each first arrival at a state where `start` does.
    pub fn at_first(&mut self, start: Formula, formula: Formula) -> Formula {
        let if_there = self.add(Node::Or(!start, formula));
        self.release(Quantifier::All, start, if_there, false)
    }

    pub fn is_closed(&self, formula: Formula) -> bool {
        self.free[formula.pair()].is_empty()
    }

    pub fn mentions(&self, formula: Formula, binder: Formula) -> bool {
        self.free[formula.pair()].contains(&binder.pair())
    }

    /// The formula and all that is in it, each once and in one of its two signs.
    pub fn parts(&self, formula: Formula) -> Vec<Formula> {
        let (mut seen, mut parts, mut pending) = (rustc_hash::FxHashSet::default(), Vec::new(), vec![formula]);
        while let Some(part) = pending.pop() {
            if seen.insert(part.pair()) {
                parts.push(part);
                pending.extend(self[part].operands());
            }
        }
        parts
    }

    pub fn atoms(&self, formula: Formula) -> impl Iterator<Item = AtomId> {
        self.parts(formula)
            .into_iter()
            .filter_map(|part| if let Node::Literal(atom, _) = self[part] { Some(atom) } else { None })
    }

    /// Whether the formula can tell one step from several that change no atom.
    pub fn counts_steps(&self, formula: Formula) -> bool {
        self.parts(formula).iter().any(|&part| matches!(self[part], Node::Next(..)))
    }

    pub fn is_timed(&self, formula: Formula) -> bool {
        self.parts(formula).iter().any(|&part| matches!(self[part], Node::Timed { .. }))
    }

    /// Whether it speaks of all runs only, and so stays true if some are taken away.
    pub fn is_universal(&self, formula: Formula) -> bool {
        !self.rests_on(formula, |node| node.quantifier() == Some(Quantifier::Exists))
    }

    /// The formula's operator in CTL without `Next`, if it has one. A fixed point that spells out an until or a release
    /// is taken for that.
    pub fn as_ctl(&self, formula: Formula) -> Option<Node> {
        let body = match self[formula] {
            Node::Next(..) | Node::Variable(_) => return None,
            Node::Binder(Fixpoint::Greatest, _) => return self.as_ctl(!formula).map(Not::not),
            Node::Binder(Fixpoint::Least, body) => body,
            node => return Some(node),
        };
        // The one of two operands that does not go on, and the other.
        let split = |a, b| [(a, b), (b, a)].into_iter().find(|&(plain, _)| !self.mentions(plain, formula));
        let Node::Or(a, b) = self[body] else { return None };
        let (goal, later) = split(a, b)?;
        let (hold, next) = if let Node::And(a, b) = self[later] { split(a, b)? } else { (Formula::TRUE, later) };
        let Node::Next(quantifier, variable) = self[next] else { return None };
        (self[variable] == Node::Variable(formula)).then_some(Node::Until { quantifier, hold, goal, fair: false })
    }

    /// Whether the formula or something that it rests on passes a test, each part in the sign that it has there.
    pub fn rests_on(&self, formula: Formula, test: impl Fn(Node) -> bool) -> bool {
        let (mut seen, mut pending) = (rustc_hash::FxHashSet::default(), vec![formula]);
        while let Some(part) = pending.pop() {
            if test(self.as_ctl(part).unwrap_or(self[part])) {
                return true;
            }
            pending.extend(self[part].operands().filter(|&operand| seen.insert(operand)));
        }
        false
    }

    /// Whether it says of some state that some run gets somewhere.
    pub fn claims_some_run(&self, formula: Formula) -> bool {
        self.rests_on(formula, |node| matches!(node, Node::Until { quantifier: Quantifier::Exists, .. }))
    }

    /// Whether a run can show, at least in part, why the formula holds.
    pub fn has_witness(&self, formula: Formula) -> bool {
        let (mut seen, mut pending) = (rustc_hash::FxHashSet::default(), vec![formula]);
        while let Some(part) = pending.pop() {
            match self[part].quantifier() {
                Some(Quantifier::Exists) => return true,
                Some(Quantifier::All) => {}
                None => pending.extend(self[part].operands().filter(|&operand| seen.insert(operand))),
            }
        }
        false
    }
}
