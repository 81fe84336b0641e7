//! The paper's generating automaton: a system, abstracted with a precision that can grow.
//!
//! Invariant: the initial states cover all concrete ones. For every concrete state of a source, each move can be taken
//! and leads into one of its outcomes, and every concrete step leads into an outcome of some move.

use crate::deadline::OutOfTime;
use crate::domain::{Hash, Root};
use crate::logic::{Cause, Labels, Marks};

pub type State = Root;

/// A set of 32 buckets of program locations. An expansion stays valid while no location of its footprint is refined.
pub type Footprint = u32;

#[derive(Clone, Copy)]
pub struct Successor {
    pub state: State,
    pub hash: Hash,
    pub marks: Marks,
    pub ends_move: bool,
}

/// The expansions of consecutive states.
#[derive(Default)]
pub struct Expansions {
    pub successors: Vec<Successor>,
    /// For each state, the number of its successors and its footprint.
    pub states: Vec<(u32, Footprint)>,
}

/// A culprit, with a path to it from an initial state.
pub struct Suspect<P> {
    pub cause: Cause,
    /// The states from the culprit's back to an initial one.
    pub path: P,
}

pub trait Automaton {
    fn initial_states(&mut self) -> Vec<State>;

    /// Expands at least the first of `states`, and as many that follow it as it likes. Returns them with the cost.
    ///
    /// It also calls `meanwhile`, at the same time if it has the threads.
    fn expand(
        &mut self,
        states: &[State],
        meanwhile: impl FnOnce() + Send,
    ) -> Result<(Vec<Expansions>, u64), OutOfTime>;

    /// Takes back expansions that have been stored, for their memory to be used again.
    fn recycle(&mut self, _parts: Vec<Expansions>) {}

    /// Adds the truth of each atom in `states`, of which the first has the id `first`.
    fn label(&self, states: &[State], first: usize, labels: &mut Labels) -> Result<(), OutOfTime>;

    /// Culprits at one location mostly have one cause.
    fn location(&self, state: &State) -> u32;

    /// Raises the precision of what the suspects' cones of influence name. Returns what has changed, if anything has.
    fn refine<'s>(
        &mut self,
        suspects: Vec<Suspect<impl Iterator<Item = &'s State> + Send>>,
    ) -> Result<Option<Footprint>, OutOfTime>;

    /// Decays what makes these states so many and has never been asked for. Returns what has changed, if anything has.
    fn decay(&mut self, _states: &[State]) -> Option<Footprint> {
        None
    }

    fn bytes(&self) -> usize {
        0
    }
}
