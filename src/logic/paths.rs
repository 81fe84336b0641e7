//! The two questions behind all of CTL, each in linear time: can a path reach a goal, and can it stay in a set.
//!
//! Invariant: in the `Must` view a "yes" is true of every concrete state; in the `May` view a "no" is.

use super::graph::Predecessors;
use super::{Edge, Graph, StateSet};
use crate::deadline::{Deadline, OutOfTime};
use crate::domain::ones;
use std::cell::OnceCell;
use std::ops::Range;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum View {
    /// The path picks moves, and has to cope with every outcome.
    Must,
    /// The path picks edges, and can do as it likes from an open state.
    May,
}

#[derive(Clone, Copy)]
pub struct Paths<'g> {
    pub graph: &'g Graph,
    /// Made on first use. An invariant that holds in a complete graph needs none.
    pub predecessors: &'g OnceCell<Predecessors>,
    pub view: View,
    pub deadline: &'g Deadline,
}

/// The states from which a path gets somewhere, in an order in which each relies only on earlier ones.
pub struct Attractor {
    pub states: StateSet,
    pub order: Vec<u32>,
}

/// Where a path can stay for ever, or until it may leave.
pub struct Haven {
    pub states: StateSet,
    /// Those where the path may end.
    pub exits: StateSet,
    /// The first edges of the choices that a fair path cannot take infinitely often.
    banned: StateSet,
}

impl Paths<'_> {
    #[inline]
    fn sources(&self, state: usize) -> Result<impl Iterator<Item = usize>, OutOfTime> {
        let predecessors = match self.predecessors.get() {
            Some(known) => known,
            None => self.invert()?,
        };
        Ok(predecessors.of(state))
    }

    #[cold]
    fn invert(&self) -> Result<&Predecessors, OutOfTime> {
        let targets = |state: usize| self.graph.edges(state).iter().map(|edge| edge.target);
        let predecessors = Predecessors::new(self.graph.states(), targets, self.deadline)?;
        Ok(self.predecessors.get_or_init(|| predecessors))
    }

    /// The choices that a path has in a state, as ranges of edges, from edge `first` on.
    #[inline]
    fn choices_from(&self, state: usize, mut first: usize) -> impl Iterator<Item = Range<usize>> {
        let (edges, end) = (self.graph.all_edges(), self.graph.edge_range(state).end);
        std::iter::from_fn(move || {
            let last = (first..end).find(|&edge| self.view == View::May || edges[edge].ends_move())?;
            Some(std::mem::replace(&mut first, last + 1)..last + 1)
        })
    }

    #[inline]
    pub fn choices(&self, state: usize) -> impl Iterator<Item = Range<usize>> {
        self.choices_from(state, self.graph.edge_range(state).start)
    }

    #[inline]
    pub fn all(&self, choice: &Range<usize>, test: impl Fn(Edge) -> bool) -> bool {
        self.graph.all_edges()[choice.clone()].iter().all(|&edge| test(edge))
    }

    /// The states where a path may end: those of `goal` and, where that is allowed, the open ones of `hold`.
    fn ends(&self, hold: &StateSet, goal: &StateSet) -> StateSet {
        let mut ends = goal.clone();
        if self.view == View::May {
            ends.extend(self.graph.open_states().filter(|&state| hold.contains(state)));
        }
        ends
    }

    /// Grows `states` backwards by every state of `within` that `joins` accepts.
    fn attract(
        &self,
        mut states: StateSet,
        within: &StateSet,
        joins: impl Fn(usize, &StateSet) -> bool,
    ) -> Result<Attractor, OutOfTime> {
        let mut order: Vec<u32> = states.ones().map(|state| state as u32).collect();
        let mut done = 0;
        while let Some(&state) = order.get(done) {
            self.deadline.poll(done)?;
            done += 1;
            for source in self.sources(state as usize)? {
                if !states.contains(source) && within.contains(source) && joins(source, &states) {
                    states.insert(source);
                    order.push(source as u32);
                }
            }
        }
        Ok(Attractor { states, order })
    }

    /// `E[hold U goal]`.
    pub fn reach(&self, hold: &StateSet, goal: &StateSet) -> Result<Attractor, OutOfTime> {
        self.attract(self.ends(hold, goal), hold, |state, reached| {
            self.view == View::May
                || self.choices(state).any(|choice| self.all(&choice, |edge| reached.contains(edge.target as usize)))
        })
    }

    /// The states from which a path can stay in `hold` until it is in `exit`, or for ever without a turn that it could
    /// not take infinitely often and be fair to `obligations`.
    pub fn stay(&self, hold: &StateSet, exit: &StateSet, obligations: u32) -> Result<Haven, OutOfTime> {
        let banned = StateSet::with_capacity(self.graph.all_edges().len());
        let mut haven = Haven { states: hold.clone(), exits: self.ends(hold, &(hold & exit)), banned };
        // Each state watches its first choice that is still good, so no choice is looked at again once it has failed.
        let mut watched: Vec<u32> = (0..hold.len()).map(|state| self.graph.edge_range(state).start as u32).collect();
        let mut doubtful: Vec<usize> = hold.ones().collect();
        while !doubtful.is_empty() {
            self.drop_dead_ends(&mut haven, &mut watched, &mut doubtful)?;
            for obligation in ones(obligations.into()) {
                self.ban_unfair_choices(&mut haven, 1 << obligation, &mut doubtful)?;
            }
        }
        Ok(haven)
    }

    #[inline]
    pub fn is_allowed(&self, haven: &Haven, choice: &Range<usize>) -> bool {
        !haven.banned.contains(choice.start) && self.all(choice, |edge| haven.states.contains(edge.target as usize))
    }

    fn drop_dead_ends(
        &self,
        haven: &mut Haven,
        watched: &mut [u32],
        doubtful: &mut Vec<usize>,
    ) -> Result<(), OutOfTime> {
        for iteration in 0.. {
            self.deadline.poll(iteration)?;
            let Some(state) = doubtful.pop() else { break };
            if !haven.states.contains(state) || haven.exits.contains(state) {
                continue;
            }
            match self.choices_from(state, watched[state] as usize).find(|choice| self.is_allowed(haven, choice)) {
                Some(choice) => watched[state] = choice.start as u32,
                None => {
                    haven.states.remove(state);
                    doubtful.extend(self.sources(state)?);
                }
            }
        }
        Ok(())
    }

    /// The states of a haven from which a path can be sure to make progress on an obligation, or to leave.
    pub fn discharging(&self, haven: &Haven, obligation: u32) -> Result<Attractor, OutOfTime> {
        let joins = |state: usize, reached: &StateSet| {
            let is_good = |edge: Edge| {
                reached.contains(edge.target as usize) || self.graph.marks(edge).progress & obligation != 0
            };
            self.choices(state).any(|choice| self.all(&choice, is_good) && self.is_allowed(haven, &choice))
        };
        let mut seeds = haven.exits.clone();
        seeds.extend(haven.states.ones().filter(|&state| joins(state, &haven.exits)));
        self.attract(seeds, &haven.states, joins)
    }

    /// Bans the choices that put an obligation off for good.
    fn ban_unfair_choices(
        &self,
        haven: &mut Haven,
        obligation: u32,
        doubtful: &mut Vec<usize>,
    ) -> Result<(), OutOfTime> {
        let discharging = self.discharging(haven, obligation)?.states;
        let is_fair =
            |edge: Edge| self.graph.marks(edge).owed() & obligation == 0 || discharging.contains(edge.target as usize);
        for state in haven.states.ones() {
            for choice in self.choices(state) {
                if !self.all(&choice, is_fair) && !haven.banned.put(choice.start) {
                    doubtful.push(state);
                }
            }
        }
        Ok(())
    }

    /// `E[exit R hold]` over the paths that are fair to `obligations`.
    pub fn release(&self, exit: &StateSet, hold: &StateSet, obligations: u32) -> Result<StateSet, OutOfTime> {
        let haven = self.stay(hold, exit, obligations)?.states;
        // A path may take banned choices on its way there.
        if obligations == 0 { Ok(haven) } else { Ok(self.reach(hold, &haven)?.states) }
    }
}
