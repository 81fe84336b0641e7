//! Turns "this formula is sure" into a path that shows it, as far as one path can.
//!
//! Invariant: the path picks only moves. Which outcome follows is up to the [`Follower`], which runs the concrete
//! system, so the path is one that the concrete system has.

use super::parity::Block;
use super::paths::{Attractor, Haven, View};
use super::{Checker, Edge, Formula, Marks, Node, Quantifier};
use crate::deadline::OutOfTime;
use crate::domain::ones;
use rustc_hash::FxHashMap;
use std::collections::hash_map::Entry;
use std::ops::Range;

/// A fair cycle that has not closed after so many laps of the whole graph is not worth showing.
const MOST_LAPS: usize = 64;

pub trait Follower {
    /// Takes the move with this index and returns the index of its outcome, or `None` if it cannot.
    fn follow(&mut self, state: usize, move_index: usize) -> Option<usize>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The last state has what was to be shown.
    Reached,
    /// What was to be shown is about all paths from the last state.
    NoReturn,
    /// The path can repeat what it did after so many moves for ever.
    Loop(usize),
}

struct Walk<'w, 'c, F> {
    checker: &'w Checker<'c>,
    follower: &'w mut F,
    state: usize,
    /// The marks of each move so far.
    marks: Vec<Marks>,
}

/// What a walk has done about each obligation.
#[derive(Default)]
struct Debts {
    /// The number of moves up to the latest stall, and up to the latest progress.
    stalled_at: [usize; 32],
    served_at: [usize; 32],
    /// The obligations that are owed. The one that has waited longest comes first, and is served first.
    waiting: Vec<usize>,
}

impl Debts {
    /// Notes the marks of the last of so many moves.
    fn note(&mut self, marks: Marks, obligations: u32, moves: usize) {
        for index in ones((obligations & marks.progress).into()) {
            self.served_at[index] = moves;
            self.waiting.retain(|&other| other != index);
        }
        for index in ones((obligations & marks.owed()).into()) {
            self.stalled_at[index] = moves;
            self.waiting.extend((!self.waiting.contains(&index)).then_some(index));
        }
    }

    /// Whether the moves after the first so many can be repeated for ever.
    fn is_fair_since(&self, moves: usize) -> bool {
        self.stalled_at.iter().zip(self.served_at).all(|(&stalled, served)| stalled <= moves || served > moves)
    }
}

/// Why a walk has stopped early.
enum Halt {
    Lost,
    OutOfTime,
}

impl From<OutOfTime> for Halt {
    fn from(_: OutOfTime) -> Self {
        Self::OutOfTime
    }
}

enum Then {
    Show(Formula),
    End(Ending),
}

impl Checker<'_> {
    /// Leads `follower` from `state`, where `formula` is sure. Gives `None` if the follower leaves the graph.
    pub fn explain(
        &mut self,
        formula: Formula,
        state: usize,
        follower: &mut impl Follower,
    ) -> Result<Option<Ending>, OutOfTime> {
        self.sure(formula)?;
        let mut walk = Walk { checker: self, follower, state, marks: Vec::new() };
        let mut then = Then::Show(formula);
        loop {
            then = match then {
                Then::End(ending) => return Ok(Some(ending)),
                Then::Show(formula) => match walk.show(formula) {
                    Ok(then) => then,
                    Err(Halt::Lost) => return Ok(None),
                    Err(Halt::OutOfTime) => return Err(OutOfTime),
                },
            };
        }
    }
}

/// The place of each state in an attractor's order.
fn ranks(attractor: &Attractor) -> Vec<u32> {
    let mut ranks = vec![u32::MAX; attractor.states.len()];
    attractor.order.iter().zip(0..).for_each(|(&state, rank)| ranks[state as usize] = rank);
    ranks
}

impl<F: Follower> Walk<'_, '_, F> {
    fn is_sure(&self, formula: Formula) -> bool {
        self.checker.value(formula).contains(self.state)
    }

    fn take(&mut self, move_index: Option<usize>) -> Result<(), Halt> {
        self.checker.deadline.poll(self.marks.len())?;
        let (graph, move_index) = (self.checker.graph, move_index.ok_or(Halt::Lost)?);
        let outcome = self.follower.follow(self.state, move_index).ok_or(Halt::Lost)?;
        let edge =
            graph.moves(self.state).nth(move_index).and_then(|outcomes| outcomes.get(outcome)).ok_or(Halt::Lost)?;
        self.state = edge.target as usize;
        self.marks.push(graph.marks(*edge));
        Ok(())
    }

    /// Takes the allowed move whose worst outcome costs least.
    fn take_cheapest(
        &mut self,
        is_allowed: impl Fn(&Range<usize>) -> bool,
        cost: impl Fn(Edge) -> u32,
    ) -> Result<(), Halt> {
        let (paths, edges) = (self.checker.paths(View::Must), self.checker.graph.all_edges());
        let moves = paths.choices(self.state).enumerate().filter(|(_, choice)| is_allowed(choice));
        let best = moves.min_by_key(|(_, choice)| edges[choice.clone()].iter().map(|&edge| cost(edge)).max());
        self.take(best.map(|(index, _)| index))
    }

    fn approach(&mut self, hold: Formula, goal: &super::StateSet) -> Result<(), Halt> {
        let ranks = ranks(&self.checker.paths(View::Must).reach(self.checker.value(hold), goal)?);
        while !goal.contains(self.state) {
            if ranks[self.state] == u32::MAX {
                return Err(Halt::Lost);
            }
            self.take_cheapest(|_| true, |edge| ranks[edge.target as usize])?;
        }
        Ok(())
    }

    /// Of two formulas that are both sure, the one that says more.
    fn richer(&self, a: Formula, b: Formula) -> Formula {
        let formulas = self.checker.formulas;
        let richness = |&formula: &Formula| (formulas.has_witness(formula), formulas.parts(formula).len());
        std::cmp::max_by_key(b, a, richness)
    }

    fn show(&mut self, formula: Formula) -> Result<Then, Halt> {
        let checker = self.checker;
        Ok(match checker.formulas[formula] {
            Node::Constant(_) | Node::Literal(..) | Node::Variable(_) => Then::End(Ending::Reached),
            Node::And(a, b) => Then::Show(self.richer(a, b)),
            Node::Or(a, b) if self.is_sure(a) && self.is_sure(b) => Then::Show(self.richer(a, b)),
            Node::Or(a, b) => Then::Show(if self.is_sure(a) { a } else { b }),
            Node::Next(Quantifier::Exists, next) => {
                self.take_cheapest(|_| true, |edge| u32::from(!checker.value(next).contains(edge.target as usize)))?;
                Then::Show(next)
            }
            Node::Until { quantifier: Quantifier::Exists, hold, goal, .. } => {
                self.approach(hold, checker.value(goal))?;
                Then::Show(goal)
            }
            Node::Release { quantifier: Quantifier::Exists, release, hold, fair } => {
                let obligations = checker.obligations(fair);
                let haven = checker.paths(View::Must).stay(checker.value(hold), checker.value(release), obligations)?;
                self.approach(hold, &haven.states)?;
                self.circle(&haven, obligations)?.map_or(Then::Show(self.richer(release, hold)), Then::End)
            }
            Node::Binder(..) => self.play(formula)?,
            Node::Next(..) | Node::Until { .. } | Node::Release { .. } | Node::Timed { .. } => {
                Then::End(Ending::NoReturn)
            }
        })
    }

    /// Goes round in a haven until a fair cycle closes, or gives `None` at an exit.
    fn circle(&mut self, haven: &Haven, obligations: u32) -> Result<Option<Ending>, Halt> {
        let (paths, graph) = (self.checker.paths(View::Must), self.checker.graph);
        let (mut first_visits, mut ranks_for) = (FxHashMap::default(), FxHashMap::default());
        let mut debts = Debts::default();
        for _ in 0..=MOST_LAPS * graph.states() {
            if haven.exits.contains(self.state) {
                return Ok(None);
            }
            let start = *first_visits.entry(self.state).or_insert(self.marks.len());
            if start < self.marks.len() && debts.is_fair_since(start) {
                return Ok(Some(Ending::Loop(start)));
            }
            let is_allowed = |choice: &Range<usize>| paths.is_allowed(haven, choice);
            for &index in &debts.waiting {
                if let Entry::Vacant(entry) = ranks_for.entry(index) {
                    entry.insert(ranks(&paths.discharging(haven, 1 << index)?));
                }
            }
            match debts.waiting.iter().find(|index| ranks_for[index][self.state] != u32::MAX) {
                Some(index) => {
                    self.take_cheapest(is_allowed, |edge| match graph.marks(edge).progress >> index & 1 {
                        1 => 0,
                        _ => ranks_for[index][edge.target as usize].saturating_add(1),
                    })?
                }
                None => self
                    .take_cheapest(is_allowed, |edge| u32::from(!first_visits.contains_key(&(edge.target as usize))))?,
            }
            debts.note(self.marks[self.marks.len() - 1], obligations, self.marks.len());
        }
        Ok(Some(Ending::NoReturn))
    }

    /// Plays the prover's winning strategy for a fixed point.
    fn play(&mut self, binder: Formula) -> Result<Then, Halt> {
        let formulas = self.checker.formulas;
        let block = Block::new(formulas, binder);
        if !block.is_playable(formulas) {
            return Ok(Then::End(Ending::NoReturn));
        }
        let game = self.checker.game(&block)?;
        let solution = game.solve(self.checker.deadline)?;
        let (mut part, mut visits) = (binder, FxHashMap::default());
        while let Some(position) = block.position(part) {
            if let Some(start) = visits.insert((position, self.state), self.marks.len()) {
                return Ok(Then::End(if start < self.marks.len() { Ending::Loop(start) } else { Ending::Reached }));
            }
            let choice = game.choice(&solution, position, self.state);
            part = match formulas[part] {
                Node::Variable(inner) | Node::Binder(_, inner) => inner,
                Node::Or(a, b) => [a, b][choice.ok_or(Halt::Lost)?],
                // The refuter may pick either. The part that goes on is the one with something to show.
                Node::And(a, b) => [b, a].into_iter().find(|&operand| block.position(operand).is_some()).unwrap_or(b),
                Node::Next(Quantifier::Exists, next) => self.take(choice).map(|()| next)?,
                _ => return Ok(Then::End(Ending::NoReturn)),
            };
        }
        Ok(Then::Show(part))
    }
}
