//! A stored state, and how another is joined into it.
//!
//! Invariant: a state only grows, and forgets its summaries when it does so in a cell that they depend on.

use crate::chip::{self, Cell, Pc};
use crate::invariant::machine::{SetMachine, is_protocol};
use crate::invariant::slot::Slot;
use crate::invariant::summary::Sharing;
use crate::invariant::tracking::Growths;
use crate::problem::Observed;
use crate::proof::{Edge, Handlers, Node, State};
use crate::sets::Sets;
use std::ops::Range;

/// What a property names is not widened while it has fewer values, as the state of a state machine has.
const FEW_VALUES: usize = 16;

pub struct Stored {
    pub node: Node,
    /// The summaries that the state is closed under, unless a join has changed what they depend on.
    pub in_force: Option<Handlers>,
    pub growths: Growths,
    pub is_queued: bool,
    /// A call has led here.
    pub is_entry: bool,
}

impl Stored {
    pub fn new(pc: Pc, state: State, in_force: Option<Handlers>) -> Self {
        Self {
            node: Node { pc, state, edge: Edge::default() },
            in_force,
            growths: Growths::default(),
            is_queued: false,
            is_entry: false,
        }
    }

    /// Makes the state cover another, which has come round from it if `is_cycle`. Returns whether it has grown.
    pub fn absorb(&mut self, m: &mut SetMachine, other: &State, is_cycle: bool) -> bool {
        let SetMachine { memory, sets, tracking, observed, sharing, pc, program, .. } = m;
        let widens = tracking.widens(self.growths, is_cycle);
        let merge = |cell, old: Slot, new| {
            let (is_spared, matters) = standing(cell, old, sets, observed, sharing);
            let merged = tracking.merge((*pc, cell), [old, new], widens && !is_spared, matters, sets);
            self.in_force.take_if(|_| matters && merged != old);
            merged
        };
        let is_private = |cell: Cell| observed.mask(cell) == 0 && !sharing.is_touched(cell);
        let manner = |cells: Range<u16>| {
            let are_variables = cells.start >= chip::SRAM_START && cells.end <= program.stack_limit;
            (are_variables && cells.map(Cell).all(is_private)).then_some(widens)
        };
        let has_grown = memory.join(&mut self.node.state, other, manner, merge);
        // Growing several times before its turn is no sign of a loop.
        if has_grown && !self.is_queued {
            self.growths.in_cycle += u32::from(is_cycle);
            self.growths.in_all += 1;
        }
        has_grown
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
