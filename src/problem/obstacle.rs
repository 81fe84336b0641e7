//! Why an engine has no verdict, in terms of the machine code. `verify::reason` puts that into words.
//!
//! Invariant: no verdict depends on an obstacle.

use crate::chip::{Cell, Event, Pc, Unmodelled};
use crate::deadline::OutOfTime;

/// Enough calls to lead from deep in a library back to the user's code.
const LONGEST_PATH: usize = 12;

/// Where a few loops can be left.
pub type Hinges = [Option<Pc>; 3];

/// An instruction, then the innermost calls that have led to it. The last is repeated to the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallPath(pub [Pc; LONGEST_PATH]);

impl CallPath {
    pub fn new(places: &[Pc]) -> Self {
        Self(std::array::from_fn(|index| places.get(index).or(places.last()).copied().unwrap_or_default()))
    }

    pub fn pc(self) -> Pc {
        self.0[0]
    }
}

impl From<Pc> for CallPath {
    fn from(pc: Pc) -> Self {
        Self::new(&[pc])
    }
}

/// Where an engine is stuck.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Unmodelled(Unmodelled, Pc),
    /// A violation seems possible here, or an address is too vague to go on with.
    Imprecise(CallPath),
    /// The pointer or the target of a jump that is used here is too vague, and this is what it is made from.
    Vague(CallPath, Vagueness),
    /// A loop with a test here could not be shown to end.
    Endless(Pc),
    /// The goal holds if the loops end that can be left here.
    Hinges(Hinges),
    /// An interrupt handler switches stacks, or handlers nest too deeply.
    Handler(CallPath),
    /// Such a handler is followed from every place, and those multiply. It is true that tasks have been switched.
    Interleaving(Event, bool),
    /// Unmerged states multiply here, most of all by the values of this cell.
    Explosion(Pc, Option<Cell>),
    /// Even merged states do, most of all by what is made from this.
    Crowd(CallPath, Option<Vagueness>),
    /// An engine without time has found this verdict, and it could not be carried over.
    Untimed(bool),
    /// A bound on time is missing, or is too weak.
    Unbounded(Blame),
    /// `within` or `during` stands where no engine can take it.
    Shape,
    Memory,
    /// A term is too large for 128 bits.
    Overflow,
    /// The two model checkers disagree, a path of the graph is not one of the chip, or a proof has been rejected.
    Internal,
}

/// Why there is no good bound on a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    Loop(Pc),
    /// A run may fail a check here, or start afresh.
    Fault(Pc),
    /// Nothing limits how often this interrupt comes.
    Unpaced(Event),
    /// The loops have too many rounds to be counted.
    Size,
    /// The watchdog may reset the chip.
    Watchdog,
    /// The condition is about a register or the stack, which handlers have their own of.
    Unseen,
    /// The best bound that has been proved, in ticks, from above if it is true.
    Weak(u64, bool),
    OutOfTime,
}

impl From<OutOfTime> for Blame {
    fn from(_: OutOfTime) -> Self {
        Self::OutOfTime
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vagueness {
    /// A variable or a peripheral's register, with the instruction that loads it.
    Cell(Cell, Pc),
    /// The result of a loop of arithmetic here, such as a division.
    Arithmetic(Pc),
    /// It is advanced here in a loop, and no end has been found.
    Walk(Pc),
}
