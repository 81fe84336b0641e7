//! Which keys are given up at a place where they multiply one another's states.
//!
//! Invariant: a key that a failed proof has needed is never given up again, and the room only grows, so whatever can be
//! proved with every key is proved in the end.

use super::{Tag, Tracked, Tracking};
use crate::chip::{Cell, Pc, SRAM_START};
use crate::invariant::slot::Slot;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::hash::BuildHasher;

/// How many states one place may have at first before its keys are questioned.
const FIRST_ROOM: usize = 256;
/// The keys that addresses are made from have so many times that room.
const ROOM_FOR_ADDRESSES: usize = 16;
/// The factor by which the room grows, and by which a crowd is thinned.
const GROWTH: usize = 8;

/// A value's tag, and its register, or a cell that stands for all of RAM. So a buffer's bytes may be given up while the
/// one in hand is kept.
type Holding = (Tag, Cell);

fn holding(cell: Cell, slot: Slot) -> Holding {
    (slot.tag(), if cell.is_general_purpose() { cell } else { Cell(SRAM_START) })
}

pub struct Crowds {
    room: usize,
    forgone: FxHashMap<Pc, FxHashSet<Holding>>,
    needed: FxHashSet<Tag>,
}

impl Default for Crowds {
    fn default() -> Self {
        Self { room: FIRST_ROOM, forgone: FxHashMap::default(), needed: FxHashSet::default() }
    }
}

/// For each state of a crowd, the key that it has in one cell.
struct Column {
    cell: Cell,
    keys: Vec<Option<Slot>>,
}

impl Column {
    fn holdings(&self) -> impl Iterator<Item = Holding> {
        self.keys.iter().flatten().map(|&slot| holding(self.cell, slot))
    }

    /// Divides classes of states further.
    fn divide(&self, classes: &[u64]) -> Vec<u64> {
        classes.iter().zip(&self.keys).map(|(class, key)| FxBuildHasher.hash_one((class, key.map(Slot::set)))).collect()
    }
}

fn count(classes: &[u64]) -> usize {
    classes.iter().collect::<FxHashSet<_>>().len()
}

impl Crowds {
    pub fn is_crowd(&self, states: usize) -> bool {
        states >= self.room && states.is_power_of_two()
    }

    /// A test for the keys that are given up at a place, if any are.
    #[inline]
    pub fn forgone_at(&self, pc: Pc) -> Option<impl Fn(Cell, Slot) -> bool> {
        let forgone = self.forgone.get(&pc)?;
        Some(|cell: Cell, slot: Slot| forgone.contains(&holding(cell, slot)))
    }

    pub(super) fn forgone_among(&self, tags: &[Tag]) -> Vec<Tag> {
        self.forgone.values().flatten().map(|&(tag, _)| tag).filter(|tag| tags.contains(tag)).collect()
    }

    /// Has some keys kept from now on.
    pub(super) fn need(&mut self, tags: &[Tag]) {
        self.needed.extend(tags);
        self.forgone.values_mut().for_each(|forgone| forgone.retain(|(tag, _)| !self.needed.contains(tag)));
    }

    /// Makes more room. Returns whether that brings any key back.
    pub(super) fn widen(&mut self) -> bool {
        self.room = self.room.saturating_mul(GROWTH);
        std::mem::take(&mut self.forgone).values().any(|forgone| !forgone.is_empty())
    }
}

impl Tracking {
    /// Gives up the keys that make a crowd at an instruction, which is given with the calls that have led to it. Those
    /// that addresses are made from have the first claim, and those that go in step with others cost nothing.
    pub fn thin(&mut self, place: &[Pc], states: &[Vec<(Cell, Slot)>]) {
        let mut columns: BTreeMap<Cell, Column> = BTreeMap::new();
        for (row, keys) in states.iter().enumerate() {
            for &(cell, slot) in keys {
                let column = columns.entry(cell).or_insert_with(|| Column { cell, keys: vec![None; states.len()] });
                column.keys[row] = Some(slot);
            }
        }
        let mut classes = vec![0; states.len()];
        // The pointers of a task that is not running multiply all that the others do.
        let spares_addresses = !self.follows_handlers() && 2 * states.len() < self.crowds.room * ROOM_FOR_ADDRESSES;
        let (pc, walkers) = (place[0], self.walkers_at(place[0]));
        let is_fixed = |(tag, cell): Holding| match tag {
            _ if self.crowds.needed.contains(&tag) || self.is_page(tag) => true,
            // A load takes a position address by address, so one that only waits for that may be vague.
            _ if self.texts.is_position(tag) => walkers.contains(&cell) || self.is_under_way(tag, place),
            _ => self.of(tag) < Tracked::Pointer || (spares_addresses && !self.hunches.contains(&tag)),
        };
        let is_sure = |column: &Column| column.holdings().any(|(tag, _)| !self.hunches.contains(&tag));
        let is_position = |column: &Column| column.holdings().any(|(tag, _)| self.texts.is_position(tag));
        let (fixed, mut free): (Vec<Column>, Vec<Column>) =
            columns.into_values().partition(|column| column.holdings().all(is_fixed));
        free.sort_by_cached_key(|column| {
            let values = count(&column.divide(&classes)) as isize;
            let is_in_hand = is_sure(column) && column.cell.is_general_purpose();
            (Reverse(is_sure(column)), Reverse(is_in_hand), if is_in_hand { -values } else { values })
        });
        fixed.iter().for_each(|column| classes = column.divide(&classes));
        let (mut forgone, mut walker) = (Vec::new(), None);
        for column in &free {
            let divided = column.divide(&classes);
            // One pointer may walk as far as it likes.
            let pair = column.cell.0 / 2;
            let is_in_hand = column.cell.is_general_purpose() && is_sure(column) && !is_position(column);
            let walks = is_in_hand && *walker.get_or_insert(pair) == pair;
            let is_cheap = count(&divided) <= (self.crowds.room / GROWTH).max(count(&classes) * 3 / 2);
            if walks || (is_cheap && !is_position(column)) {
                classes = divided;
            } else {
                forgone.extend(column.holdings().filter(|&holding| !is_fixed(holding)));
            }
        }
        if !forgone.is_empty() {
            self.crowds.forgone.entry(pc).or_default().extend(forgone);
        }
    }
}
