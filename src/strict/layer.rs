//! One shade for each cell of data space.
//!
//! Invariant: copies share their memory until they differ, and a shade only grows by a join.

use super::step::DATA_CELLS;
use crate::chip::Cell;
use crate::chip::registers::SREG;
use std::sync::Arc;

const PAGE: usize = 128;
/// The registers and SREG.
const CORE: usize = 33;

pub trait Shade: Copy + Default + PartialEq {
    /// A shade that stands for both.
    fn join(self, other: Self) -> Self;
}

#[derive(Clone)]
pub struct Layer<T> {
    core: [T; CORE],
    pages: [Arc<[T; PAGE]>; DATA_CELLS / PAGE],
}

impl<T: Shade> Default for Layer<T> {
    fn default() -> Self {
        let blank = Arc::new([T::default(); PAGE]);
        Self { core: [T::default(); CORE], pages: std::array::from_fn(|_| blank.clone()) }
    }
}

/// Returns whether `own` has grown.
fn join_all<T: Shade, const N: usize>(own: &mut [T; N], other: &[T; N]) -> bool {
    let before = *own;
    own.iter_mut().zip(other).for_each(|(own, &other)| *own = own.join(other));
    *own != before
}

impl<T: Shade> Layer<T> {
    /// The peripherals' registers have no shade.
    #[inline]
    pub fn get(&self, cell: Cell) -> T {
        match cell {
            Cell(..32) => self.core[cell.index()],
            SREG => self.core[CORE - 1],
            _ => self.pages.get(cell.index() / PAGE).map_or_else(T::default, |page| page[cell.index() % PAGE]),
        }
    }

    #[inline]
    pub fn set(&mut self, cell: Cell, shade: T) {
        match cell {
            Cell(..32) => self.core[cell.index()] = shade,
            SREG => self.core[CORE - 1] = shade,
            _ if cell.is_sram() && self.get(cell) != shade => {
                Arc::make_mut(&mut self.pages[cell.index() / PAGE])[cell.index() % PAGE] = shade;
            }
            _ => {}
        }
    }

    pub fn fill(&mut self, cells: impl Iterator<Item = u16>, shade: T) {
        cells.for_each(|cell| self.set(Cell(cell), shade));
    }

    /// What a load from one of some cells gives.
    #[inline]
    pub fn load(&self, cells: &[Cell]) -> T {
        cells.iter().map(|&cell| self.get(cell)).reduce(T::join).unwrap_or_default()
    }

    /// A store to one of some cells.
    #[inline]
    pub fn store(&mut self, cells: &[Cell], shade: T) {
        for &cell in cells {
            self.set(cell, if cells.len() == 1 { shade } else { self.get(cell).join(shade) });
        }
    }

    pub fn replace_all(&mut self, change: impl Fn(T) -> Option<T>) {
        let apply = |shade: &mut T| *shade = change(*shade).unwrap_or(*shade);
        self.core.iter_mut().for_each(apply);
        for page in self.pages.iter_mut().filter(|page| page.iter().any(|&shade| change(shade).is_some())) {
            Arc::make_mut(page).iter_mut().for_each(apply);
        }
    }

    /// Returns whether it has grown.
    pub fn join(&mut self, other: &Self) -> bool {
        let mut has_grown = join_all(&mut self.core, &other.core);
        for (own, other) in self.pages.iter_mut().zip(&other.pages).filter(|(own, other)| !Arc::ptr_eq(own, other)) {
            let mut page = **own;
            let is_more = join_all(&mut page, other);
            if page == **other {
                *own = other.clone();
            } else if is_more {
                *own = Arc::new(page);
            }
            has_grown |= is_more;
        }
        has_grown
    }

    /// The same for some cells alone.
    pub fn join_cells(&mut self, other: &Self, cells: &[Cell]) -> bool {
        cells.iter().fold(false, |has_grown, &cell| {
            let (old, joined) = (self.get(cell), self.get(cell).join(other.get(cell)));
            self.set(cell, joined);
            has_grown | (joined != old)
        })
    }

    pub fn clear_core(&mut self) {
        self.core = [T::default(); CORE];
    }

    pub fn take_core_of(&mut self, other: &Self) {
        self.core = other.core;
    }
}
