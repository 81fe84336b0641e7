//! How attempts have seen cells and values used, which says where keeping states apart would be wasted.
//!
//! Invariant: it outlives an attempt, and bears only on precision.

use super::{Tag, Tracked, Tracking};
use crate::chip::{Cell, Pc, Program};
use crate::code::Carried;
use fixedbitset::FixedBitSet;
use rustc_hash::FxHashMap;

pub struct Uses {
    carried: Carried,
    /// The cells that have been loaded through a pointer.
    pointed_at: FixedBitSet,
    /// The tags that have been stored in a variable by its name.
    stored: FixedBitSet,
    /// For what handlers load, the tag of the walk that does so, or `None` if it is also loaded in another way.
    streamed: FxHashMap<Cell, Option<Tag>>,
}

impl Uses {
    pub fn new(program: &Program) -> Self {
        let (pointed_at, stored, streamed) = Default::default();
        Self { carried: Carried::new(program), pointed_at, stored, streamed }
    }

    pub fn note_pointed_at(&mut self, cell: Cell) {
        self.pointed_at.grow_and_insert(cell.index());
    }

    pub fn note_stored(&mut self, tag: Tag) {
        self.stored.grow_and_insert(tag.into());
    }

    pub fn note_handlers_load(&mut self, cell: Cell, walk: Option<Tag>) {
        self.streamed.entry(cell).and_modify(|known| *known = known.and(walk)).or_insert(walk);
    }

    /// Whether a register or a variable seems to be overwritten before a main loop looks at it again.
    pub fn is_stale(&mut self, program: &Program, head: Pc, cell: Cell) -> bool {
        let is_named = cell.is_general_purpose() || (cell.is_sram() && !self.pointed_at.contains(cell.index()));
        is_named && !self.carried.includes(program, head, cell)
    }
}

impl Tracking {
    /// Whether a value is a *tally*: a variable that is counted on outside all inner loops, such as a parser's index.
    /// Each of its values would have states of its own all over the main loop.
    #[inline]
    pub fn is_tally(&self, tag: Tag) -> bool {
        self.uses.stored.contains(tag.into()) && self.is_counted(tag) && !self.is_in_inner_loop(Pc::new(tag))
    }

    /// Whether a cell with some tag is in a buffer that handlers only walk through, and nothing tracked is made from.
    pub fn is_payload(&self, cell: Cell, tag: Tag) -> bool {
        let walk = self.uses.streamed.get(&cell).copied().flatten();
        walk.is_some_and(|walk| [walk, tag].into_iter().all(|tag| self.of(tag) == Tracked::No))
    }
}
