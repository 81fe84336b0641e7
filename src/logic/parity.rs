//! Fixed points of any alternation depth, as a parity game that Zielonka's algorithm solves.
//!
//! Invariant: the prover wins a vertex exactly if its formula is sure in its state. She wins an endless play if the
//! outermost binder that recurs in it is a greatest fixed point.

use super::graph::Predecessors;
use super::{Edge, Fixpoint, Formula, Formulas, Graph, Node, Quantifier, StateSet};
use crate::deadline::{Deadline, OutOfTime};

const PROVER: usize = 0;
const REFUTER: usize = 1;

/// A binder with the parts of it that mention a variable bound inside it. All other parts are its leaves.
pub struct Block {
    /// Each part with its priority. The lowest that recurs decides a play, for the prover if it is even.
    pub parts: Vec<(Formula, usize)>,
    pub leaves: Vec<Formula>,
}

impl Block {
    pub fn new(formulas: &Formulas, binder: Formula) -> Self {
        let (mut parts, mut leaves, mut binders) = (Vec::new(), Vec::new(), Vec::new());
        let mut pending = vec![(binder, 0)];
        while let Some((part, outer)) = pending.pop() {
            if part != binder && !binders.iter().any(|&binder| formulas.mentions(part, binder)) {
                leaves.push(part);
                continue;
            }
            let mut priority = outer;
            if let Node::Binder(fixpoint, _) = formulas[part] {
                binders.push(part);
                priority += usize::from(outer % 2 != usize::from(fixpoint == Fixpoint::Least));
            }
            parts.push((part, priority));
            pending.extend(formulas[part].operands().map(|operand| (operand, priority)));
        }
        Self { parts, leaves }
    }

    /// Whether a game can decide it: it has no path operator that ranges over fair paths.
    pub fn is_playable(&self, formulas: &Formulas) -> bool {
        !self.parts.iter().any(|&(part, _)| matches!(formulas[part], Node::Until { .. } | Node::Release { .. }))
    }

    pub fn position(&self, part: Formula) -> Option<usize> {
        self.parts.iter().position(|&(own, _)| own == part)
    }
}

#[derive(Clone, Copy)]
enum Operand<'o> {
    /// The part of the block at this position.
    Part(usize),
    /// A formula outside the block, with the states where it is sure.
    Leaf(&'o StateSet),
}

/// The vertices are one for each part and state, then a won and a lost one, then one for each hyper-transition.
pub struct Game {
    states: usize,
    won: usize,
    offsets: Vec<u32>,
    targets: Vec<u32>,
    refuter_moves: StateSet,
    /// The vertices of each priority.
    by_priority: Vec<StateSet>,
}

pub struct Solution {
    states: usize,
    won: StateSet,
    /// The successor that wins, for each vertex that its owner wins.
    strategy: Vec<u32>,
}

impl Game {
    pub fn new<'s>(
        block: &Block,
        formulas: &Formulas,
        graph: &Graph,
        leaf: impl Fn(Formula) -> &'s StateSet,
        deadline: &Deadline,
    ) -> Result<Self, OutOfTime> {
        let states = graph.states();
        let mut game = Self {
            states,
            won: block.parts.len() * states,
            offsets: vec![0],
            targets: Vec::new(),
            refuter_moves: StateSet::new(),
            by_priority: Vec::new(),
        };
        let mut forks = Vec::new();
        for &(part, _) in &block.parts {
            let node = formulas[part];
            let operands = node.operands().chain(if let Node::Variable(binder) = node { Some(binder) } else { None });
            let operand = |operand| block.position(operand).map_or_else(|| Operand::Leaf(leaf(operand)), Operand::Part);
            let operands: Vec<Operand> = operands.map(operand).collect();
            for state in 0..states {
                deadline.poll(state)?;
                game.add_vertex(node, &operands, graph, state, &mut forks);
            }
        }
        [game.won, game.won + 1].into_iter().for_each(|sink| game.add(PROVER, [sink]));
        forks.into_iter().for_each(|outcomes| game.add(REFUTER, outcomes));
        game.assign_priorities(block, formulas);
        Ok(game)
    }

    /// Adds the vertex of a part in a state. The outcomes of its hyper-transitions go into `forks`, for later vertices.
    fn add_vertex(
        &mut self,
        node: Node,
        operands: &[Operand],
        graph: &Graph,
        state: usize,
        forks: &mut Vec<Vec<usize>>,
    ) {
        let (states, won, lost) = (self.states, self.won, self.won + 1);
        let vertex = |operand: Operand, state: usize| match operand {
            Operand::Part(position) => position * states + state,
            Operand::Leaf(sure) => [lost, won][usize::from(sure.contains(state))],
        };
        let after = |edge: &Edge| vertex(operands[0], edge.target as usize);
        let after_move = |outcomes: &[Edge]| match outcomes {
            [only] => after(only),
            _ => {
                forks.push(outcomes.iter().map(after).collect());
                lost + forks.len()
            }
        };
        match node {
            Node::Next(..) if graph.is_open(state) => self.add(PROVER, [lost]),
            Node::Next(Quantifier::All, _) => self.add(REFUTER, graph.edges(state).iter().map(after)),
            Node::Next(Quantifier::Exists, _) => self.add(PROVER, graph.moves(state).map(after_move)),
            Node::And(..) => self.add(REFUTER, operands.iter().map(|&operand| vertex(operand, state))),
            _ => self.add(PROVER, operands.iter().map(|&operand| vertex(operand, state))),
        }
    }

    fn vertices(&self) -> usize {
        self.offsets.len() - 1
    }

    fn add(&mut self, owner: usize, targets: impl IntoIterator<Item = usize>) {
        if owner == REFUTER {
            self.refuter_moves.grow_and_insert(self.vertices());
        }
        self.targets.extend(targets.into_iter().map(|target| target as u32));
        self.offsets.push(self.targets.len() as u32);
    }

    /// Every cycle passes a binder or a sink, so no other vertex needs a priority.
    fn assign_priorities(&mut self, block: &Block, formulas: &Formulas) {
        let highest = block.parts.iter().map(|&(_, priority)| priority).fold(REFUTER, usize::max);
        self.by_priority = vec![StateSet::with_capacity(self.vertices()); highest + 1];
        for (position, &(part, priority)) in block.parts.iter().enumerate() {
            if matches!(formulas[part], Node::Binder(..)) {
                self.by_priority[priority].insert_range(position * self.states..(position + 1) * self.states);
            }
        }
        [PROVER, REFUTER].into_iter().for_each(|winner| self.by_priority[winner].insert(self.won + winner));
    }

    fn successors(&self, vertex: usize) -> impl Iterator<Item = u32> {
        self.targets[self.offsets[vertex] as usize..self.offsets[vertex + 1] as usize].iter().copied()
    }

    pub fn solve(&self, deadline: &Deadline) -> Result<Solution, OutOfTime> {
        let predecessors = Predecessors::new(self.vertices(), |vertex| self.successors(vertex), deadline)?;
        let (strategy, escapes) = (vec![0; self.vertices()], vec![0; self.vertices()]);
        let mut solver = Solver { game: self, predecessors, strategy, escapes, deadline };
        let mut all = StateSet::with_capacity(self.vertices());
        all.insert_range(..);
        let [won, _] = solver.solve(all)?;
        Ok(Solution { states: self.states, won, strategy: solver.strategy })
    }

    /// Which of a vertex's operands or moves the prover picks.
    pub fn choice(&self, solution: &Solution, position: usize, state: usize) -> Option<usize> {
        let vertex = position * self.states + state;
        self.successors(vertex).position(|target| target == solution.strategy[vertex])
    }
}

impl Solution {
    /// The states in which the block's part at `position` is sure.
    pub fn sure(&self, position: usize) -> StateSet {
        let mut sure = StateSet::with_capacity(self.states);
        sure.extend((0..self.states).filter(|state| self.won.contains(position * self.states + state)));
        sure
    }
}

struct Solver<'g> {
    game: &'g Game,
    predecessors: Predecessors,
    strategy: Vec<u32>,
    /// For the vertices that an attractor has touched, how many of their edges still avoid it.
    escapes: Vec<u32>,
    deadline: &'g Deadline,
}

impl Solver<'_> {
    fn owner(&self, vertex: usize) -> usize {
        usize::from(self.game.refuter_moves.contains(vertex))
    }

    /// The vertices of `arena` from which `player` can force a visit to `target`.
    fn attract(&mut self, player: usize, arena: &StateSet, mut target: StateSet) -> Result<StateSet, OutOfTime> {
        let mut queue: Vec<u32> = target.ones().map(|vertex| vertex as u32).collect();
        let mut touched = StateSet::with_capacity(arena.len());
        for done in 0.. {
            self.deadline.poll(done)?;
            let Some(&vertex) = queue.get(done) else { break };
            for source in self.predecessors.of(vertex as usize) {
                if !arena.contains(source) || target.contains(source) {
                    continue;
                }
                if self.owner(source) == player {
                    self.strategy[source] = vertex;
                } else {
                    if !touched.put(source) {
                        self.escapes[source] =
                            self.game.successors(source).filter(|&next| arena.contains(next as usize)).count() as u32;
                    }
                    self.escapes[source] -= 1;
                    if self.escapes[source] > 0 {
                        continue;
                    }
                }
                target.insert(source);
                queue.push(source as u32);
            }
        }
        Ok(target)
    }

    /// What each player wins of a subgame.
    fn solve(&mut self, mut arena: StateSet) -> Result<[StateSet; 2], OutOfTime> {
        let mut won = [(); 2].map(|()| StateSet::with_capacity(arena.len()));
        while let Some(priority) = self.game.by_priority.iter().position(|vertices| !vertices.is_disjoint(&arena)) {
            let (player, opponent) = (priority % 2, 1 - priority % 2);
            let decisive = &self.game.by_priority[priority] & &arena;
            let rest = &arena ^ &self.attract(player, &arena, decisive.clone())?;
            let lost = std::mem::take(&mut self.solve(rest)?[opponent]);
            if lost.is_clear() {
                for vertex in decisive.ones() {
                    self.strategy[vertex] =
                        self.game.successors(vertex).find(|&next| arena.contains(next as usize)).unwrap_or(0);
                }
                won[player].union_with(&arena);
                break;
            }
            let lost = self.attract(opponent, &arena, lost)?;
            arena.difference_with(&lost);
            won[opponent].union_with(&lost);
        }
        Ok(won)
    }
}
