//! Sets of bytes as the engine stores them.
//!
//! Invariant: equal sets have equal ids, and the id of a single byte is that byte. Symbols are the exception: each
//! stands for what one register held when a handler was entered, and survives only by being copied.

use crate::chip::registers::I;
use crate::domain::{ByteSet, Ternary, Value};
use rustc_hash::FxHashMap;

/// How many handlers may interrupt one another.
pub const DEEPEST_NESTING: usize = 4;
/// The 32 registers, the two bytes of the return address, and SREG with I clear and with I set.
const SYMBOLS_PER_LEVEL: u32 = 36;
pub const RETURN_SYMBOL: u32 = 32;
pub const SREG_SYMBOL: u32 = 34;
/// After the single bytes and `SetId::ALL`.
const FIRST_SYMBOL: u32 = 257;
const END_OF_SYMBOLS: u32 = FIRST_SYMBOL + SYMBOLS_PER_LEVEL * DEEPEST_NESTING as u32;
/// So few values may be a choice of pointers, which widening would make wild.
const NEVER_WIDENED: usize = 3;
/// A slot has so many bits for its set, one for being a key, and the rest for its tag.
const ID_BITS: u32 = 16;
pub const MOST_TAGS: usize = 1 << (31 - ID_BITS);
/// Room for every three-valued byte is kept free, so that a set can always be rounded up to one.
const MOST_SETS: usize = (1 << ID_BITS) - 3_usize.pow(8);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SetId(u32);

/// The word address of the instruction that computed a value, a higher number for a merge, or zero. Copies keep it.
pub type Tag = u16;

/// What a cell holds: a set, whether it keeps states apart while it has one member, and a tag.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Slot(pub u32);

impl SetId {
    pub const ALL: Self = Self(256);

    /// A symbol of the handler at a nesting level, counted from 1.
    pub fn symbol(level: usize, index: u32) -> Self {
        Self(FIRST_SYMBOL + SYMBOLS_PER_LEVEL * (level as u32 - 1) + index)
    }

    #[inline(always)]
    pub fn single(self) -> Option<u8> {
        self.0.try_into().ok()
    }

    pub fn is_symbol(self) -> bool {
        (FIRST_SYMBOL..END_OF_SYMBOLS).contains(&self.0)
    }

    /// If this is a symbol for SREG, the one for the same flags with I as given.
    pub fn with_interrupts(self, enabled: bool) -> Option<Self> {
        let index = self
            .is_symbol()
            .then(|| (self.0 - FIRST_SYMBOL) % SYMBOLS_PER_LEVEL)
            .filter(|&index| index >= SREG_SYMBOL)?;
        Some(Self(self.0 - index + SREG_SYMBOL + u32::from(enabled)))
    }
}

impl From<u8> for SetId {
    #[inline(always)]
    fn from(byte: u8) -> Self {
        Self(byte.into())
    }
}

impl Slot {
    pub const UNKNOWN: Self = Self(SetId::ALL.0);

    #[inline(always)]
    pub fn new(set: SetId, is_key: bool, tag: Tag) -> Self {
        Self(set.0 | u32::from(is_key) << ID_BITS | u32::from(tag) << (ID_BITS + 1))
    }

    #[inline(always)]
    pub fn set(self) -> SetId {
        SetId(self.0 & ((1 << ID_BITS) - 1))
    }

    #[inline(always)]
    pub fn is_key(self) -> bool {
        self.0 >> ID_BITS & 1 == 1
    }

    #[inline(always)]
    pub fn tag(self) -> Tag {
        (self.0 >> (ID_BITS + 1)) as Tag
    }

    #[inline(always)]
    pub fn with_set(self, set: SetId) -> Self {
        Self::new(set, self.is_key(), self.tag())
    }

    pub fn with_key(self, is_key: bool) -> Self {
        Self::new(self.set(), is_key, self.tag())
    }
}

impl From<SetId> for Slot {
    fn from(set: SetId) -> Self {
        Self(set.0)
    }
}

struct Entry {
    set: ByteSet,
    hull: Ternary,
    /// The set is all that its hull allows.
    is_cube: bool,
}

pub struct Sets {
    entries: Vec<Entry>,
    ids: FxHashMap<ByteSet, SetId>,
    /// The id of each three-valued byte that has been asked for, by its packed form; zero if none.
    cubes: Vec<u32>,
}

impl Default for Sets {
    fn default() -> Self {
        let mut sets = Self { entries: Vec::new(), ids: FxHashMap::default(), cubes: vec![0; 1 << 16] };
        (0..=u8::MAX).map(ByteSet::from).chain([ByteSet::ALL]).for_each(|set| _ = sets.intern(set));
        for index in (0..DEEPEST_NESTING).flat_map(|_| 0..SYMBOLS_PER_LEVEL) {
            let hull = index
                .checked_sub(SREG_SYMBOL)
                .map_or(Ternary::UNKNOWN, |enabled| Ternary::new((enabled as u8) << I.index, !I.mask()));
            sets.entries.push(Entry { set: hull.into(), hull, is_cube: true });
        }
        sets
    }
}

impl Sets {
    pub fn intern(&mut self, set: ByteSet) -> SetId {
        if let Some(&id) = self.ids.get(&set) {
            return id;
        }
        let hull = set.hull();
        let is_cube = hull.count() == set.count();
        if !is_cube && self.entries.len() >= MOST_SETS {
            return self.cube(hull);
        }
        self.entries.push(Entry { set, hull, is_cube });
        *self.ids.entry(set).or_insert(SetId(self.entries.len() as u32 - 1))
    }

    #[inline]
    pub fn cube(&mut self, value: Ternary) -> SetId {
        if let Some(byte) = value.known() {
            return byte.into();
        }
        if self.cubes[usize::from(value.pack())] == 0 {
            self.cubes[usize::from(value.pack())] = self.intern(value.into()).0;
        }
        SetId(self.cubes[usize::from(value.pack())])
    }

    #[inline(always)]
    pub fn members(&self, id: SetId) -> ByteSet {
        self.entries[id.0 as usize].set
    }

    #[inline(always)]
    pub fn hull(&self, id: SetId) -> Ternary {
        self.entries[id.0 as usize].hull
    }

    /// The members, if they are fewer than the hull allows.
    #[inline(always)]
    pub fn holes(&self, id: SetId) -> Option<ByteSet> {
        let entry = &self.entries[id.0 as usize];
        (!entry.is_cube).then_some(entry.set)
    }

    /// The set without its meaning as a symbol.
    pub fn plain(&mut self, id: SetId) -> SetId {
        if id.is_symbol() { self.cube(self.hull(id)) } else { id }
    }

    #[inline(always)]
    pub fn covers(&self, wide: SetId, narrow: SetId) -> bool {
        wide == narrow
            || wide == SetId::ALL
            || (!wide.is_symbol() && self.members(narrow).without(self.members(wide)) == ByteSet::EMPTY)
    }

    #[inline]
    pub fn join(&mut self, a: SetId, b: SetId) -> SetId {
        if self.covers(a, b) { a } else { self.intern(self.members(a).union(self.members(b))) }
    }

    /// The set of all bytes with the same known bits, unless it is very small.
    pub fn widen(&mut self, id: SetId) -> SetId {
        if self.members(id).count() <= NEVER_WIDENED { id } else { self.cube(self.hull(id)) }
    }

    pub fn bytes(&self) -> usize {
        self.entries.len() * 3 * size_of::<Entry>()
    }
}
