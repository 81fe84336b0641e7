//! The stacks of tasks: a program may move SP into a variable or a block of the heap, and has to keep it there.
//!
//! Invariant: the hidden cells name the room that SP was last moved into, and are zero while the main stack is in use.

use super::hidden::{TASK_FLOOR, TASK_TOP};
use super::{Cell, Machine, Pc, Program, RAMEND, SRAM_START, Stop, Unmodelled};
use crate::domain::Value;
use std::collections::BTreeMap;

/// avr-libc puts its size before each block of the heap.
const BLOCK_HEADER: u16 = 2;

/// The lowest and the highest cell that a stack may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Room {
    pub floor: u16,
    pub top: u16,
}

/// A write to a half of SP that may take it to another stack.
#[derive(Clone, Copy)]
pub struct Move {
    pub destination: Destination,
    /// A full stack has the same SP as an empty one just below it, and only a full one is popped next.
    pub is_popped: bool,
    /// A write to the other half follows.
    pub has_sequel: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Destination {
    /// A constant, which is no block of the heap. Start-up code writes one before the heap's bounds mean anything.
    Fixed,
    Computed,
    /// Where SP was before a frame was made, which is on the same stack unless SP has been moved in between.
    Back,
}

/// What it takes to follow a program that may change stacks.
#[derive(Clone, Default)]
pub struct Tasks {
    pub moves: BTreeMap<Pc, Move>,
    /// The first that holds a cell is its room.
    pub variables: Vec<Room>,
    /// The words that hold the start and the end of the heap.
    pub heap: Option<[Cell; 2]>,
}

impl Room {
    pub fn bytes(self) -> u16 {
        self.top + 1 - self.floor
    }

    /// The room of the task that is running, given a reader of words.
    #[inline]
    pub fn of_task(mut word: impl FnMut(Cell) -> u16) -> Option<Self> {
        Some(word(TASK_TOP)).filter(|&top| top != 0).map(|top| Self { floor: word(TASK_FLOOR), top })
    }
}

impl Tasks {
    /// The room that a cell belongs to. `None` for the main stack's.
    fn room_of<M: Machine>(
        &self,
        m: &mut M,
        program: &Program,
        to: Destination,
        cell: u16,
    ) -> Result<Option<Room>, Stop> {
        if !(SRAM_START..program.stack_limit).contains(&cell) {
            let heap = self.heap.filter(|_| to != Destination::Fixed);
            return Ok(heap.and_then(|heap| block_of(m, heap, cell)));
        }
        let variable = self.variables.iter().find(|room| (room.floor..=room.top).contains(&cell));
        let anywhere = Room { floor: SRAM_START, top: program.stack_limit - 1 };
        let room = variable.copied().or(program.survives_overflow().then_some(anywhere));
        room.map(Some).ok_or(Unmodelled::NamelessStack.into())
    }

    /// Notes the room that the instruction in hand has moved SP into.
    #[cold]
    pub(super) fn enter<M: Machine>(
        &self,
        m: &mut M,
        program: &Program,
        by: Move,
        sp: u16,
    ) -> Result<Option<Room>, Stop> {
        let room = self.room_of(m, program, by.destination, sp + u16::from(by.is_popped))?;
        let Room { floor, top } = room.unwrap_or(Room { floor: 0, top: 0 });
        for (low, word) in [(TASK_FLOOR, floor), (TASK_TOP, top)] {
            [low, low.next()].into_iter().zip(word.to_le_bytes()).for_each(|(cell, byte)| m.set(cell, byte.into()));
        }
        Ok(room)
    }
}

/// The first block of the heap that ends above a cell, unless the cell lies outside the heap.
fn block_of<M: Machine>(m: &mut M, [start, end]: [Cell; 2], cell: u16) -> Option<Room> {
    // This spares a fork for each size of the heap when `longjmp` moves SP far above it.
    let is_far_below = m.get(end.next()).is_below((cell >> 8) as u8);
    let end = if m.holds(is_far_below) { return None } else { m.resolve_word(end).min(RAMEND) };
    let mut header = Some(m.resolve_word(start))
        .filter(|&start| start >= SRAM_START && start < end && (start..=end).contains(&cell))?;
    loop {
        let floor = header + BLOCK_HEADER;
        header = floor.checked_add(m.resolve_word(Cell(header))).filter(|&next| next <= end)?;
        // An SP that starts just past the last block does no harm yet, and that block's floor still counts.
        if header > cell || header == end {
            return Some(Room { floor, top: cell.max(header - 1) });
        }
    }
}
