//! What is known of interrupt handlers: the cells that they read and write, and the stack that they take.
//!
//! Invariant: a handler's own frame is no part of its summary, which can therefore serve for any SP unless it says not.

use crate::chip::registers::SREG;
use crate::chip::{CELL_COUNT, Cell, Event, EventSet, Program, RAMEND};
use crate::domain::Ternary;
use crate::proof::{CHUNK_CELLS, Handler, State};
use crate::sets::{SetId, Sets};
use indexmap::{IndexMap, IndexSet};
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;

/// The cells that any handler is known to read or write.
pub struct Sharing {
    touched: Vec<bool>,
    written: Vec<bool>,
    /// A bit for each chunk of which a cell is touched.
    chunks: u128,
    /// The most stack that a handler takes.
    pub deepest: u16,
}

/// What the handler that is being analysed has done so far.
pub struct Footprints {
    pub event: Event,
    pub level: usize,
    /// The interrupts whose handlers are under way, this one among them.
    pub nest: EventSet,
    /// SP before the interrupt.
    pub entry_sp: u16,
    pub reads: IndexSet<Cell, FxBuildHasher>,
    pub writes: IndexMap<Cell, SetId, FxBuildHasher>,
    pub depends_on_sp: bool,
}

/// How things are on any return.
pub struct Exit {
    /// The registers and last SREG. `None` for one that is always restored.
    pub registers: [Option<SetId>; 33],
    pub memory: State,
}

#[derive(Clone)]
pub struct Summary {
    pub handler: Arc<Handler>,
    /// How many analyses it has taken in.
    pub analyses: usize,
}

/// A vector, how many and which handlers it cuts in on, and the look of the observed cells and the monitors.
pub type Occasion = (Event, usize, EventSet, Vec<Ternary>);

/// The summaries for each occasion, the latest last.
pub type Summaries = FxHashMap<Occasion, Vec<Summary>>;

impl Default for Sharing {
    fn default() -> Self {
        // Any peripheral's register may enable an interrupt.
        let touched = (0..CELL_COUNT).map(|cell| Cell(cell as u16).is_peripheral()).collect();
        Self { touched, written: vec![false; CELL_COUNT], chunks: 0, deepest: 0 }
    }
}

impl Sharing {
    #[inline(always)]
    pub fn is_touched(&self, cell: Cell) -> bool {
        self.touched[cell.index()]
    }

    /// Whether a handler touches any cell in the chunk of one in RAM.
    #[inline(always)]
    pub fn is_near_touched(&self, cell: Cell) -> bool {
        self.chunks >> (cell.index() / CHUNK_CELLS) & 1 == 1
    }

    pub fn is_written(&self, cell: Cell) -> bool {
        self.written[cell.index()]
    }

    pub fn add(&mut self, handler: &Handler) {
        for cell in handler.cells() {
            self.touched[cell.index()] = true;
            self.chunks |= 1 << (cell.index() / CHUNK_CELLS);
        }
        handler.writes.iter().for_each(|(cell, _)| self.written[cell.index()] = true);
        self.deepest = self.deepest.max(handler.depth);
    }
}

impl Exit {
    pub fn clobbered(&self) -> impl Iterator<Item = (Cell, SetId)> {
        (0..32).map(Cell::r).chain([SREG]).zip(self.registers).filter_map(|(cell, set)| Some((cell, set?)))
    }
}

impl Footprints {
    pub fn new(event: Event, level: usize, around: EventSet, entry_sp: u16) -> Self {
        let (reads, writes) = Default::default();
        Self { event, level, nest: around | event.into(), entry_sp, reads, writes, depends_on_sp: false }
    }

    pub fn note(&mut self, cell: Cell, written: Option<SetId>, sp: u16, uses_stack: bool, sets: &mut Sets) {
        // A pop has moved SP past its bytes before it reads them.
        if cell.is_sram() && cell.0 <= self.entry_sp && (cell.0 > sp || (uses_stack && cell.0 + 2 > sp)) {
            self.depends_on_sp |= !uses_stack;
        } else if let Some(set) = written.map(|set| sets.plain(set)) {
            self.writes.entry(cell).and_modify(|old| *old = sets.join(*old, set)).or_insert(set);
        } else {
            self.reads.insert(cell);
        }
    }
}

impl Handler {
    pub(super) fn cells(&self) -> impl Iterator<Item = Cell> {
        self.reads.iter().chain(&self.writes).map(|&(cell, _)| cell)
    }

    pub(super) fn overlaps_stack(&self, sp: u16) -> bool {
        // Both lists are sorted.
        let first = |cells: &[(Cell, SetId)]| {
            cells
                .get(cells.partition_point(|(cell, _)| cell.0 < *window(sp, self.depth).start()))
                .map(|&(cell, _)| cell)
        };
        [first(&self.reads), first(&self.writes)].into_iter().flatten().any(|cell| cell.0 <= sp)
    }

    pub(super) fn serves_at(&self, sp: u16, program: &Program) -> bool {
        match self.only_sp {
            Some(only) => only == sp,
            None => sp <= RAMEND && !program.overflows(sp, self.depth) && !self.overlaps_stack(sp),
        }
    }
}

/// The cells that a handler's stack takes.
pub fn window(sp: u16, depth: u16) -> RangeInclusive<u16> {
    (sp + 1).saturating_sub(depth)..=sp
}
