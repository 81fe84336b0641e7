//! Holds an interrupt back until just before the program switches it off, when what it relies on may be gone already.
//!
//! Invariant: each such place is tried once from each run that has been kept, in a small share of the work.

use super::{SHORTEST_RUN, START_COST, Simulator};
use crate::chip::{Cell, EventSet, Instruction, Machine, Pc, interrupts, io_bit};
use crate::concrete::{Core, Pace, Policy};
use crate::deadline::OutOfTime;

/// Enough to get through a delay of a second.
const MOST_STEPS: u64 = 100_000;
const GAP: u64 = 30;
/// One part in so many of the steps of short runs.
const SHARE: u64 = 8;

#[derive(Default)]
pub(super) struct Closings {
    places: Vec<Closing>,
    steps: u64,
}

struct Closing {
    pc: Pc,
    events: EventSet,
    /// How many of the kept runs it has been tried from.
    tried: usize,
}

impl Closings {
    /// Notes the instruction that a run is at, if it is about to switch interrupts off.
    pub fn note(&mut self, instruction: Instruction, core: &Core<u8, Policy>) {
        let (cell, kept) = match instruction {
            Instruction::Out { port, rr } => (port, core.peek(Cell::r(rr)).min()),
            Instruction::Sts { address, rr } => (Cell(address), core.peek(Cell::r(rr)).min()),
            Instruction::WriteIoBit { port, index, on: false } => (io_bit(port, index).cell, !(1 << index)),
            _ => return,
        };
        let events = interrupts::enabled(|own, mask| if own == cell { core.peek(own).min() & mask & !kept } else { 0 });
        self.places.extend((!events.is_empty()).then_some(Closing { pc: core.pc(), events, tried: 0 }));
    }
}

impl Simulator<'_> {
    pub(super) fn is_time_to_close(&self) -> bool {
        let Closings { places, steps } = &self.closings;
        !self.is_clocked() && SHARE * steps < self.short_steps && places.iter().any(|own| own.tried < self.corpus.len())
    }

    pub(super) fn close_in(&mut self) -> Result<(), OutOfTime> {
        let Some(closing) = self.closings.places.iter_mut().min_by_key(|closing| closing.tried) else { return Ok(()) };
        let Closing { pc, events, tried } = *closing;
        closing.tried += 1;
        let mut run = self.branch(tried, Pace::Random(GAP));
        (run.core.oracle.withheld, self.buoy, self.stops[pc.index()]) = (events, Some(pc), true);
        let mut steps = START_COST + self.run(&mut run, MOST_STEPS)?;
        self.buoy = None;
        if run.core.pc() == pc {
            run.core.oracle.withheld = !events;
            run.core.oracle.hurry(&mut run.core.quiet);
            steps += self.run(&mut run, SHORTEST_RUN)?;
        }
        (self.closings.steps, self.short_steps) = (self.closings.steps + steps, self.short_steps + steps);
        Ok(())
    }
}
