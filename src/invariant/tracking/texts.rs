//! Strings: the loads that scan them, and the zeros that end them.
//!
//! What a buffer holds is merged, since its bytes would multiply one another's states. Where that loses the end of the
//! string, the last zero that each store has put there keeps states apart, and nothing else in it does.
//!
//! Invariant: what has been scanned or ended stays so, and none of this has a say in soundness.

use super::routines::is_count;
use super::{Extra, Lineage, Tag, Tracking};
use crate::chip::{Cell, Instruction, Pc, Pointer, Program};
use crate::code::flow::Flow;
use crate::code::liveness::touches;
use fixedbitset::FixedBitSet;

/// A scan is followed address by address from so many at most, and a position with no more is not widened.
pub const LONGEST_TEXT: usize = 200;
/// How many instructions after a load its byte may be tested.
const TEST_DISTANCE: usize = 4;

pub struct Texts {
    /// The instructions that scan, and those that move a pointer, each with that.
    scans: FixedBitSet,
    walkers: Vec<(Pc, Pointer)>,
    /// The cells that a scan has read while they may or may not have been zero.
    scanned: FixedBitSet,
    /// Those of them whose zeros keep states apart even outside the stack.
    ended: FixedBitSet,
    /// The *positions*: the pointers that have scanned such a cell, and what has been made from them.
    positions: FixedBitSet,
    /// Lessons look behind a scan, at what has been stored in the buffer.
    pub is_open: bool,
}

/// A *scan* is a load from RAM in an inner loop that moves the pointer on, and can be left for the byte.
fn is_scan(program: &Program, flow: &Flow, pc: Pc) -> bool {
    let Instruction::Ld { rd, pointer, .. } = program.at(pc) else { return false };
    let following = std::iter::successors(Some(pc), |&pc| program.at(pc).is_sequential().then(|| program.after(pc)));
    let is_test = |pc: Pc| {
        let (instruction, used) = (program.at(pc), touches(program.at(pc)));
        // A byte of a wider number is compared with a carry.
        let is_alone = used.tests == 0 && touches(program.at(program.after(pc))).sets & used.sets == 0;
        let compares = matches!(instruction, Instruction::Cpse { .. }) || (used.sets != 0 && is_alone);
        let is_branch = |next: Pc| matches!(program.at(next), Instruction::Branch { .. });
        used.reads >> rd & 1 == 1 && compares && (instruction.is_skip() || is_branch(program.after(pc)))
    };
    let Some(inner) = flow.loops_around(pc).next().filter(|inner| !inner.is_main) else { return false };
    let body = || program.locations().filter(|&pc| inner.ranks.contains(&flow.rank(pc))).map(|pc| program.at(pc));
    following.take(TEST_DISTANCE + 1).any(|pc| is_test(pc) && flow.tests_exit(program, pc))
        && body().any(|instruction| instruction.moved_pointer().is_some() || is_count(instruction))
        && body().any(|instruction| {
            instruction.moved_pointer() == Some(pointer) || touches(instruction).writes >> pointer as u8 & 1 == 1
        })
}

impl Texts {
    pub fn new(program: &Program, flow: &Flow) -> Self {
        let scans = program.locations().filter(|&pc| is_scan(program, flow, pc)).map(Pc::index).collect();
        let walkers = program.locations().filter_map(|pc| Some((pc, program.at(pc).moved_pointer()?))).collect();
        let (scanned, ended, positions, is_open) = Default::default();
        Self { scans, walkers, scanned, ended, positions, is_open }
    }

    #[inline]
    pub fn is_scan(&self, pc: Pc) -> bool {
        self.scans.contains(pc.index())
    }

    pub fn note_scanned(&mut self, cell: Cell, pointers: [Tag; 2]) {
        self.scanned.grow_and_insert(cell.index());
        pointers.into_iter().filter(|&tag| tag != 0).for_each(|tag| self.positions.grow_and_insert(tag.into()));
    }

    #[inline]
    pub fn is_position(&self, tag: Tag) -> bool {
        self.positions.contains(tag.into())
    }

    #[inline]
    pub(super) fn note_flow(&mut self, result: Tag, source: Tag) {
        if self.is_position(source) {
            self.positions.grow_and_insert(result.into());
        }
    }

    /// Whether a zero in a cell may be what ends a string.
    #[inline]
    pub fn may_end(&self, cell: Cell, is_on_stack: bool) -> bool {
        if is_on_stack { &self.scanned } else { &self.ended }.contains(cell.index())
    }
}

impl Tracking {
    /// The tag of the zeros with which an instruction ends strings for some callers.
    pub fn end_tag(&mut self, pc: Pc, lineage: Lineage) -> Tag {
        self.extra_tag((pc, Extra::End(lineage)))
    }

    /// The tag for the high byte of what an instruction makes, if that is a position and its low byte has the same.
    #[inline]
    pub fn page_tag(&mut self, pc: Pc) -> Option<Tag> {
        let tag = self.texts.is_position(pc.word()).then(|| self.extra_tag((pc, Extra::Page)))?;
        self.flows.note(tag, pc.word());
        self.inherit_tie(tag, [pc.word(); 2]);
        Some(tag)
    }

    pub(super) fn is_page(&self, tag: Tag) -> bool {
        matches!(self.extra(tag), Some((_, Extra::Page)))
    }

    pub fn is_end(&self, tag: Tag) -> bool {
        matches!(self.extra(tag), Some((_, Extra::End(_))))
    }

    /// Whether a value is a byte that a scan has read.
    pub fn is_scanned(&self, tag: Tag) -> bool {
        matches!(self.extra(tag), Some((pc, Extra::Data)) if self.texts.is_scan(pc))
    }

    /// The registers that the loops around a place walk with.
    pub(super) fn walkers_at(&self, place: Pc) -> Vec<Cell> {
        let around = self.flow.loops_around(place).filter(|around| !around.is_main).last();
        let is_near = |pc: Pc| around.is_some_and(|around| around.ranks.contains(&self.flow.rank(pc)));
        self.texts.walkers.iter().filter(|&&(pc, _)| is_near(pc)).map(|(_, pointer)| pointer.low()).collect()
    }

    /// Whether a value is taken a step further by a loop that one of some instructions is in.
    pub(super) fn is_under_way(&self, tag: Tag, place: &[Pc]) -> bool {
        let mut loops = place.iter().flat_map(|&pc| self.flow.loops_around(pc));
        self.loop_of(tag).is_some_and(|head| loops.any(|around| around.head == head && !around.is_main))
    }

    /// Has the zeros of what has been scanned keep states apart, if some pointers are moved on by a scan's loop.
    /// Returns whether that is new.
    pub(super) fn end_texts(&mut self, pointers: &[Tag]) -> bool {
        let (loops, texts) = (self.loops_of(pointers), &self.texts);
        let is_in_loops = |pc: Pc| self.flow.loops_around(pc).any(|around| loops.contains(&around.head));
        let is_scanning = texts.scans.ones().any(|index| is_in_loops(Pc::new(index as u16)));
        let is_new = is_scanning && !texts.scanned.is_subset(&texts.ended);
        // What has been learnt since the attempt began may be enough.
        if is_new && !self.progress.is_outdated {
            (self.texts.ended, self.progress.touched) = (texts.scanned.clone(), None);
        }
        is_new
    }

    /// Has lessons look behind the scans, if some values come from one. Returns whether that is new.
    pub(super) fn open_texts(&mut self, tags: &[Tag]) -> bool {
        let is_new = !self.texts.is_open && tags.iter().any(|&tag| self.is_scanned(tag));
        if is_new {
            (self.texts.is_open, self.progress.touched) = (true, None);
        }
        is_new
    }
}
