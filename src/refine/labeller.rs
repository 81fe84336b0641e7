//! Finds the truth of each atom in stored states.
//!
//! Invariant: states that look alike to the goals have the same truths, so an atom is evaluated once for each look.

use super::automaton::State;
use super::stepper::pc_of;
use crate::chip::hidden::STOP;
use crate::chip::{Cell, Stop};
use crate::deadline::OutOfTime;
use crate::domain::{Memory, NodeStore, Value};
use crate::logic::Labels;
use crate::problem::{Observed, Problem};
use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

/// About half a millisecond of work, which is worth waking a thread for.
const STATES_PER_TASK: usize = 1 << 15;

/// The class of a state's address, its stop code, and its observed bits.
type Look = Vec<u16>;

pub struct Labeller<'l> {
    pub problem: &'l Problem<'l>,
    pub observed: &'l Observed,
    pub store: &'l NodeStore,
}

/// The looks of consecutive states.
#[derive(Default)]
struct Looks {
    /// The truth of each atom.
    truths: IndexMap<Look, Vec<Option<bool>>, FxBuildHasher>,
    /// The index of a look, and how many states in a row have it.
    runs: Vec<(u32, u32)>,
}

impl Labeller<'_> {
    /// Adds the truths in `states`, of which the first has the id `first`.
    pub fn label(&self, states: &[State], first: usize, labels: &mut Labels) -> Result<(), OutOfTime> {
        let Problem { atoms, deadline, threads, .. } = self.problem;
        labels.resize_with(atoms.count(), Default::default);
        for atom in &self.observed.atoms {
            labels[atom.0].iter_mut().for_each(|set| set.grow(first + states.len()));
        }
        let mut tasks: Vec<&[State]> = states.chunks(STATES_PER_TASK).collect();
        let work = |states: &mut &[State]| deadline.check().map(|()| self.looks(states));
        let mut end = first;
        for looks in threads.map(&mut tasks, states.len() > STATES_PER_TASK, work) {
            let Looks { truths, runs } = looks?;
            for (look, length) in runs {
                end += length as usize;
                for (atom, truth) in self.observed.atoms.iter().zip(&truths[look as usize]) {
                    if let &Some(truth) = truth {
                        labels[atom.0][usize::from(truth)].insert_range(end - length as usize..end);
                    }
                }
            }
        }
        Ok(())
    }

    fn looks(&self, states: &[State]) -> Looks {
        let (mut looks, mut look) = (Looks::default(), vec![0; 2 + self.observed.cells.len()]);
        for state in states {
            let has_changed = self.update(&mut look, state);
            match looks.runs.last_mut() {
                Some((_, length)) if !has_changed => *length += 1,
                _ => {
                    let known = looks.truths.get_index_of(&look);
                    let index = known.unwrap_or_else(|| looks.truths.insert_full(look.clone(), self.truths(state)).0);
                    looks.runs.push((index as u32, 1));
                }
            }
        }
        looks
    }

    /// Makes `look` that of `state`, and says whether that has changed it.
    #[inline]
    fn update(&self, look: &mut Look, state: &State) -> bool {
        let peek = |cell: Cell| Memory::peek(self.store, state, cell.index());
        let mut has_changed = false;
        let mut put = |index: usize, part: u16| has_changed |= std::mem::replace(&mut look[index], part) != part;
        put(0, self.observed.class(pc_of(state)));
        put(1, peek(STOP).pack());
        for (index, &cell) in (2..).zip(&self.observed.cells) {
            put(index, peek(cell).masked(self.observed.mask(cell)).pack());
        }
        has_changed
    }

    fn truths(&self, state: &State) -> Vec<Option<bool>> {
        let (pc, peek) = (pc_of(state), |cell: Cell| Memory::peek(self.store, state, cell.index()));
        // What follows an unmodelled step could be anything.
        let is_known = !matches!(Stop::from_code(peek(STOP).min()), Some(Stop::Unmodelled(_)));
        let truth = |&atom| {
            let atom = &self.problem.atoms[atom];
            atom.truth(pc, &peek).or_else(|| atom.truth_over(pc, |cell| peek(cell).into()))
        };
        self.observed.atoms.iter().map(|atom| is_known.then(|| truth(atom)).flatten()).collect()
    }
}
