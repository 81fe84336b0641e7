//! A stored state, and how another is joined into it.
//!
//! Invariant: a state only grows, and forgets its summaries when it does so in a cell that they depend on.

use crate::chip::{self, Cell, Pc};
use crate::invariant::machine::{SetMachine, is_protocol};
use crate::invariant::relations::Manner;
use crate::invariant::slot::Slot;
use crate::invariant::summary::Sharing;
use crate::invariant::tracking::Growths;
use crate::problem::Observed;
use crate::proof::{Edge, Handlers, Node, State};
use crate::sets::Sets;
use crate::ties::Ties;
use std::ops::Range;

/// What a property names is not widened while it has fewer values, as the state of a state machine has.
const FEW_VALUES: usize = 16;

/// A state that has grown so often gives up its ties, so that it stops.
const MOST_TIED_GROWTHS: u32 = 200;

/// How a state has come to one that is stored.
#[derive(Clone, Copy)]
pub struct Arrival {
    /// By the way back to the head of a loop.
    pub is_back: bool,
    /// And round from that very state.
    pub is_cycle: bool,
}

pub struct Stored {
    pub node: Node,
    /// The summaries that the state is closed under, unless a join has changed what they depend on.
    pub in_force: Option<Handlers>,
    pub growths: Growths,
    pub is_queued: bool,
    /// A call has led here.
    pub is_entry: bool,
    /// It has one value of a reading, and is followed without merging until it forks.
    pub is_reading: bool,
}

impl Stored {
    pub fn new(pc: Pc, state: State, ties: Ties, in_force: Option<Handlers>) -> Self {
        Self {
            node: Node { pc, state, ties, edge: Edge::default() },
            in_force,
            growths: Growths::default(),
            is_queued: false,
            is_entry: false,
            is_reading: false,
        }
    }

    /// Makes the state cover another. Returns whether it has grown.
    pub fn absorb(&mut self, m: &mut SetMachine, other: (&State, &Ties), arrival: Arrival) -> bool {
        let widens = m.tracking.widens(self.growths, arrival.is_cycle);
        let has_grown = if m.tracking.has_ties() && self.growths.in_all < MOST_TIED_GROWTHS {
            let before = self.node.state.clone();
            self.join_sets(m, other.0, widens);
            let has_grown =
                m.join_ties(&mut self.node, &before, other, Manner { tries_pairs: arrival.is_back, widens });
            self.in_force.take_if(|_| widens && has_grown && !self.node.ties.is_empty());
            has_grown
        } else {
            self.join_sets(m, other.0, widens) | !std::mem::take(&mut self.node.ties).is_empty()
        };
        // Growing several times before its turn is no sign of a loop.
        if has_grown && !self.is_queued {
            self.growths.in_cycle += u32::from(arrival.is_cycle);
            self.growths.in_all += 1;
        }
        has_grown
    }

    fn join_sets(&mut self, m: &mut SetMachine, other: &State, widens: bool) -> bool {
        let SetMachine { memory, sets, tracking, observed, sharing, footprints, pc, program, .. } = m;
        let merge = |cell, old: Slot, new| {
            let (is_spared, matters) = standing(cell, old, sets, observed, sharing);
            // A handler's first analysis comes before its variables are known to be shared.
            let is_own = widens && footprints.as_ref().is_some_and(|own| own.reads.contains(&cell));
            let merged = tracking.merge((*pc, cell), [old, new], widens && !is_spared, matters || is_own, sets);
            self.in_force.take_if(|_| matters && merged != old);
            merged
        };
        let manner = |cells: Range<u16>| {
            let are_variables = cells.start >= chip::SRAM_START && cells.end <= program.stack_limit;
            let is_observed = || observed.cells.iter().any(|cell| cells.contains(&cell.0));
            (are_variables && !sharing.is_near_touched(Cell(cells.start)) && !is_observed()).then_some(widens)
        };
        memory.join(&mut self.node.state, other, manner, merge)
    }
}

impl SetMachine<'_> {
    /// Joins two slots of a cell as a stored state at the machine's address would.
    pub fn merge(&mut self, cell: Cell, slots: [Slot; 2], widens: bool) -> Slot {
        let (is_spared, matters) = standing(cell, slots[0], &self.sets, &self.observed, &self.sharing);
        self.tracking.merge((self.pc, cell), slots, widens && !is_spared, matters, &mut self.sets)
    }
}

/// Whether a cell is spared widening, and whether a monitor, a handler or the hardware depends on it.
#[inline(always)]
fn standing(cell: Cell, old: Slot, sets: &Sets, observed: &Observed, sharing: &Sharing) -> (bool, bool) {
    let (is_observed, is_data) = (observed.mask(cell) != 0, cell.is_general_purpose() || cell.0 >= chip::SRAM_START);
    let is_spared = is_protocol(cell) || (is_observed && sets.members(old.set()).count() < FEW_VALUES);
    (is_spared, is_observed || sharing.is_touched(cell) || !is_data)
}
