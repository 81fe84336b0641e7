//! What a cell holds while a proof is sought: a set, and what the heuristics know about it.
//!
//! Invariant: only the set bears on soundness.

use crate::chip::Cell;
use crate::sets::{Abstract, SetId};

/// A slot has so many bits for its set, one for being a key, and the rest for its tag.
const ID_BITS: u32 = u16::BITS;
pub const MOST_TAGS: usize = (1 << (31 - ID_BITS)) - 1;
/// The tag of a set that keeps states apart however many members it has.
const WHOLE: Tag = MOST_TAGS as Tag;

/// The word address of the instruction that computed a value, a higher number for a merge, or zero. Copies keep it.
pub type Tag = u16;

/// A set, whether it keeps states apart while it has one member, and a tag.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Slot(pub u32);

impl Slot {
    pub const UNKNOWN: Self = Self(SetId::ALL.0 as u32);

    #[inline(always)]
    pub fn new(set: SetId, is_key: bool, tag: Tag) -> Self {
        Self(u32::from(set.0) | u32::from(is_key) << ID_BITS | u32::from(tag) << (ID_BITS + 1))
    }

    #[inline(always)]
    pub fn set(self) -> SetId {
        SetId(self.0 as u16)
    }

    #[inline(always)]
    pub fn is_key(self) -> bool {
        self.0 >> ID_BITS & 1 == 1
    }

    /// A slot that is merged only with one of the same set.
    pub fn whole(set: SetId) -> Self {
        Self::new(set, true, WHOLE)
    }

    pub fn keeps_apart(self) -> bool {
        self.is_key() && (self.set().single().is_some() || self.tag() == WHOLE)
    }

    #[inline(always)]
    pub fn tag(self) -> Tag {
        (self.0 >> (ID_BITS + 1)) as Tag
    }

    #[inline(always)]
    pub fn with_set(self, set: SetId) -> Self {
        Self::new(set, self.is_key(), self.tag())
    }

    /// The slot that a value is an unchanged copy of, and the cell that it was in.
    #[inline(always)]
    pub fn behind(value: &Abstract) -> Option<(Self, Cell)> {
        value.origin.map(|(mark, cell)| (Self(mark), cell))
    }

    pub fn with_key(self, is_key: bool) -> Self {
        Self::new(self.set(), is_key, self.tag())
    }
}

impl From<SetId> for Slot {
    fn from(set: SetId) -> Self {
        Self(set.0.into())
    }
}
