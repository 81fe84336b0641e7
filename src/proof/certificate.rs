//! What a prover hands to the checker.
//!
//! Invariant: it is plain data. The states and summaries are claims, and all else only says where to look.

use super::Footprint;
use crate::chip::{CELL_COUNT, Cell, Event, Pc};
use crate::problem::GoalId;
use crate::sets::SetId;
use crate::ties::Ties;
use std::sync::Arc;

pub const CHUNK_CELLS: usize = 32;
pub const CHUNKS: usize = CELL_COUNT / CHUNK_CELLS;
pub const NO_LINK: Cell = Cell(u16::MAX);

/// The claim that no run violates some monitors.
pub struct Proof {
    /// The goals whose monitors have their memories in the spare cells, in that order, each with whether it is claimed.
    pub monitors: Vec<(GoalId, bool)>,
    pub chunks: Vec<[SetId; CHUNK_CELLS]>,
    pub main: Body,
}

/// The states of the main program, or of one handler.
#[derive(Clone, Default)]
pub struct Body {
    pub nodes: Vec<Node>,
    /// The nodes that it starts in. The first of the main program is that of power-on.
    pub entries: Vec<usize>,
}

#[derive(Clone)]
pub struct Node {
    pub pc: Pc,
    pub state: State,
    pub ties: Ties,
    pub edge: Edge,
}

/// A set for each cell.
#[derive(Clone, PartialEq, Eq)]
pub struct State {
    /// Indices into [`Proof::chunks`].
    pub chunks: [u32; CHUNKS],
    /// For each register, a cell that holds the same byte, or [`NO_LINK`].
    pub links: [Cell; 32],
}

/// Some steps, of which only the last may fork, and the nodes that cover its outcomes.
#[derive(Clone, Default)]
pub struct Edge {
    pub steps: Vec<Hint>,
    pub successors: Vec<usize>,
    /// What takes the place of the last step.
    pub leap: Option<Box<Leap>>,
}

/// A way over a whole function.
#[derive(Clone)]
pub struct Leap {
    /// One that serves for each value that the step's hint tells apart.
    pub calls: Vec<Arc<Call>>,
}

/// The claim that from any state that lies in the first node as far as the footprint goes, a run keeps to the footprint
/// and violates no monitor until it gets to an exit, if it does.
#[derive(Clone)]
pub struct Call {
    pub footprint: Footprint,
    pub nodes: Vec<Node>,
    pub exits: Vec<usize>,
}

#[derive(Clone, Default)]
pub struct Hint {
    /// The flags whose values the successors tell apart.
    pub tested: u8,
    /// They tell the addresses of a pointer apart, too.
    pub splits_pointer: bool,
    /// And the values of some bits of up to two registers.
    pub splits: [Option<(Cell, u8)>; 2],
    /// What it calculates and copies is tied to what that is made from.
    pub is_tied: bool,
    /// What can interrupt before this step, unless it is the same as before the last.
    pub handlers: Option<Handlers>,
}

impl Hint {
    pub fn split_bits(&self) -> impl Iterator<Item = (Cell, u8)> + use<> {
        self.splits.into_iter().flatten()
    }
}

pub type Handlers = Arc<Vec<Arc<Handler>>>;

/// The claim that from any state within `reads`, an interrupt and its handler write no more than `writes` and `depth`
/// bytes of stack, violate no monitor, and return to where they came from, if at all.
#[derive(Clone)]
pub struct Handler {
    pub event: Event,
    pub reads: Vec<(Cell, SetId)>,
    pub writes: Vec<(Cell, SetId)>,
    /// Variables that no monitor reads, for which `writes` covers only what RETI leaves.
    pub transient: Vec<Cell>,
    pub depth: u16,
    /// The only SP that it is good for, if it is not good for any that keeps its stack clear of its data.
    pub only_sp: Option<u16>,
    /// The state that `body` was found from. It gives SP, and fills the cells that are never read.
    pub entry: State,
    pub body: Body,
}
