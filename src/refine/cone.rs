//! The cone of influence of a culprit: the inputs, decays and power-on bits that its unknown bits come from.
//!
//! Invariant: the walk goes back along the culprit's path, one edge at a time, only for as long as some bit is still
//! unaccounted for. Each unknown bit has an origin, so a cone is empty only if the culprit is not due to unknown bits.

use super::automaton::State;
use super::precision::Origin;
use super::runner::{Cells, Runner};
use super::stepper::{Context, Leaf, Stepper, pc_of};
use super::workspace::Workspace;
use crate::chip::Cell;
use crate::deadline::OutOfTime;
use crate::domain::{Memory, NodeStore, Odometer, Tape, Ternary, Traced};
use crate::logic::Cause;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;

pub type Cone = BTreeMap<Origin, u8>;

struct TracedCells<'t> {
    tape: &'t Tape,
    store: &'t NodeStore,
    state: &'t State,
    touched: FxHashMap<Cell, Traced<'t>>,
    origins: Vec<Origin>,
    doubts: Vec<(Traced<'t>, u8)>,
}

impl<'t> Cells for TracedCells<'t> {
    type Byte = Traced<'t>;

    fn read(&mut self, cell: Cell) -> Traced<'t> {
        self.touched.get(&cell).copied().unwrap_or_else(|| {
            let value = Memory::peek(self.store, self.state, cell.index());
            let traced = self.forget(value.min().into(), value.unknown(), Origin::Before(cell));
            self.write(cell, traced);
            traced
        })
    }

    fn write(&mut self, cell: Cell, value: Traced<'t>) {
        self.touched.insert(cell, value);
    }

    fn ternary(value: Traced<'t>) -> Ternary {
        value.value
    }

    fn forget(&mut self, value: Traced<'t>, mask: u8, origin: Origin) -> Traced<'t> {
        if mask == 0 {
            return value;
        }
        self.origins.push(origin);
        self.tape.forget(value, mask, self.origins.len() - 1)
    }

    fn either(&mut self, a: Traced<'t>, b: Traced<'t>, [low, high]: [Traced<'t>; 2]) -> Traced<'t> {
        a.either(b, low.mingled(high))
    }

    fn doubt(&mut self, value: Traced<'t>, mask: u8) {
        self.doubts.push((value, mask));
    }
}

pub struct Tracer<'t> {
    context: Context<'t>,
    stepper: Stepper<'t>,
}

impl<'t> Tracer<'t> {
    pub fn new(context: Context<'t>, workspace: &'t mut Workspace) -> Self {
        Self { context, stepper: Stepper::new(context, workspace) }
    }

    /// `path` goes from the culprit's state back to one of `initial`.
    pub fn cone<'s>(
        &mut self,
        cause: Cause,
        mut path: impl Iterator<Item = &'s State>,
        initial: &[State],
    ) -> Result<Cone, OutOfTime> {
        let mut cone = Cone::new();
        let Some(mut state) = path.next() else { return Ok(cone) };
        self.start(cause, state, &mut cone);
        loop {
            self.context.problem.deadline.check()?;
            let wanted = take_earlier(&mut cone);
            if wanted.is_empty() {
                return Ok(cone);
            }
            let Some(parent) = path.next() else {
                let index = initial.iter().position(|initial| initial == state).unwrap_or(0);
                cone.extend(wanted.into_iter().map(|(cell, bits)| (Origin::PowerOn(index, cell), bits)));
                return Ok(cone);
            };
            self.stepper.expand(parent);
            if let Some(leaf) = self.stepper.leaves.iter().find(|leaf| leaf.target == *state) {
                self.trace(parent, leaf, Some(&wanted), &mut cone);
            }
            state = parent;
        }
    }

    /// Adds what the culprit itself hinges on.
    fn start(&mut self, cause: Cause, state: &State, cone: &mut Cone) {
        if let Cause::Atom(atom) = cause {
            let read = |cell: Cell| Memory::peek(self.context.store, state, cell.index());
            let doubts = self.context.problem.atoms[atom]
                .doubts(pc_of(state), &read)
                .into_iter()
                .map(|(cell, bits)| (cell, bits & read(cell).unknown()));
            return doubts
                .filter(|&(_, bits)| bits != 0)
                .for_each(|(cell, bits)| *cone.entry(Origin::Before(cell)).or_default() |= bits);
        }
        self.stepper.expand(state);
        let leaves = match cause {
            Cause::Fork(index) => self.stepper.moves().into_iter().nth(index).unwrap_or_default(),
            _ => self.stepper.leaves.len().checked_sub(1).into_iter().collect(),
        };
        leaves.into_iter().for_each(|leaf| self.trace(state, &self.stepper.leaves[leaf], None, cone));
    }

    /// Adds the origins of bits at the end of a run or, if none are wanted, of those that its first step forks on.
    fn trace(&self, state: &State, leaf: &Leaf, wanted: Option<&[(Cell, u8)]>, cone: &mut Cone) {
        let (tape, Context { problem, precision, observed, store, .. }) = (Tape::default(), self.context);
        let cells = TracedCells {
            tape: &tape,
            store,
            state,
            touched: FxHashMap::default(),
            origins: Vec::new(),
            doubts: Vec::new(),
        };
        let mut runner = Runner::new(cells, problem.program, precision, observed);
        runner.pc = pc_of(state);
        runner.odometer = Odometer::replaying(self.stepper.turns(leaf).iter().map(|turn| turn.answer));
        runner.step();
        let demand = match wanted {
            None => std::mem::take(&mut runner.cells.doubts),
            Some(wanted) => {
                (1..leaf.steps).for_each(|_| _ = runner.step());
                runner.forget_dead();
                wanted.iter().map(|&(cell, bits)| (runner.cells.read(cell), bits)).collect()
            }
        };
        tape.cone(&demand)
            .into_iter()
            .for_each(|(origin, bits)| *cone.entry(runner.cells.origins[origin]).or_default() |= bits);
    }
}

/// Removes the bits that were unknown before the edge that has just been traced.
fn take_earlier(cone: &mut Cone) -> Vec<(Cell, u8)> {
    let mut earlier = Vec::new();
    cone.retain(|origin, &mut bits| match *origin {
        Origin::Before(cell) => {
            earlier.push((cell, bits));
            false
        }
        _ => true,
    });
    earlier
}
