//! The cells that a function touches.
//!
//! Invariant: what is written counts as touched, and the core's cells always count as written.

use super::{CHUNK_CELLS, CHUNKS};
use crate::chip::{Cell, SRAM_START};
use crate::domain::ones;

#[derive(Clone)]
pub struct Footprint {
    touched: [u32; CHUNKS],
    written: [u32; CHUNKS],
}

impl Default for Footprint {
    fn default() -> Self {
        let mut footprint = Self { touched: [0; CHUNKS], written: [0; CHUNKS] };
        (0..SRAM_START).map(Cell).filter(|cell| cell.is_core()).for_each(|cell| footprint.note(cell, true));
        footprint
    }
}

fn cells(chunk: usize, mask: u32) -> impl Iterator<Item = Cell> {
    ones(mask.into()).map(move |offset| Cell((chunk * CHUNK_CELLS + offset) as u16))
}

impl Footprint {
    #[inline(always)]
    pub fn note(&mut self, cell: Cell, is_write: bool) {
        self.touched[cell.index() / CHUNK_CELLS] |= 1 << (cell.index() % CHUNK_CELLS);
        self.written[cell.index() / CHUNK_CELLS] |= u32::from(is_write) << (cell.index() % CHUNK_CELLS);
    }

    pub fn touches(&self, cell: Cell) -> bool {
        self.touched[cell.index() / CHUNK_CELLS] >> (cell.index() % CHUNK_CELLS) & 1 == 1
    }

    pub fn add(&mut self, other: &Self) {
        self.touched.iter_mut().zip(other.touched).for_each(|(own, other)| *own |= other);
        self.written.iter_mut().zip(other.written).for_each(|(own, other)| *own |= other);
    }

    pub fn includes(&self, other: &Self) -> bool {
        (0..CHUNKS).all(|at| other.touched[at] & !self.touched[at] | other.written[at] & !self.written[at] == 0)
    }

    /// The touched cells of the chunks that are wanted.
    pub fn touched(&self, is_wanted: impl Fn(usize) -> bool) -> impl Iterator<Item = Cell> {
        (0..CHUNKS).filter(move |&chunk| is_wanted(chunk)).flat_map(|chunk| cells(chunk, self.touched[chunk]))
    }

    pub fn written(&self) -> impl Iterator<Item = Cell> {
        (0..CHUNKS).flat_map(|chunk| cells(chunk, self.written[chunk]))
    }
}
