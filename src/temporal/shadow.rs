//! The cells of a run as terms over what they held when it began.
//!
//! Invariant: for every concrete run along the paths that it stands for, some values of the variables make the guard
//! true and give each cell its byte.

use crate::chip::{Cell, Pc};
use crate::domain::{ByteSet, Term, Terms, Ternary, Value};
use std::sync::Arc;

/// The variables below this stand for what the places held at the beginning.
const FIRST_FRESH: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Place {
    Cell(Cell),
    /// What the ALU has last worked out at an address, kept or not, and whether that was a word's high byte.
    Result(Pc, bool),
}

impl Place {
    pub fn cell(self) -> Option<Cell> {
        if let Self::Cell(cell) = self { Some(cell) } else { None }
    }

    pub fn at_first(self) -> Terms {
        let number = match self {
            Self::Cell(cell) => cell.0.into(),
            Self::Result(pc, is_high) => 1 << 16 | u64::from(pc.word()) << 1 | u64::from(is_high),
        };
        Terms::within(Ternary::UNKNOWN, number)
    }
}

thread_local! {
    static NEXT_FRESH: std::cell::Cell<u64> = const { std::cell::Cell::new(FIRST_FRESH) };
}

/// Any byte with the known bits of a value.
pub fn fresh(value: Ternary) -> Terms {
    Terms::within(value, NEXT_FRESH.replace(NEXT_FRESH.get() + u64::from(value.unknown() != 0)))
}

#[derive(Clone)]
pub struct Shadow {
    pub guard: Term,
    /// The places that have been written, in order. `None` is a byte of which nothing is known, and that has not been read.
    written: Vec<(Place, Option<Terms>)>,
    /// The only results that are kept, and so the only ones that may be read.
    results: Arc<[Place]>,
}

impl Shadow {
    /// Ends the use of all others. Numbering variables alike lets the copies of a loop ask the very same questions.
    pub fn begin() -> Self {
        Self::with_results(&[])
    }

    pub fn with_results(results: &[Place]) -> Self {
        NEXT_FRESH.set(FIRST_FRESH);
        Self { guard: Term::TRUE, written: Vec::new(), results: results.into() }
    }

    fn find(&self, place: Place) -> Result<usize, usize> {
        self.written.binary_search_by_key(&place, |&(own, _)| own)
    }

    fn entry(&mut self, place: Place) -> Option<&mut Option<Terms>> {
        self.find(place).ok().map(|index| &mut self.written[index].1)
    }

    pub fn read(&mut self, place: Place) -> Terms {
        match self.entry(place) {
            Some(terms) => *terms.get_or_insert_with(|| fresh(Ternary::UNKNOWN)),
            None => place.at_first(),
        }
    }

    /// Reads a cell that holds one of some bytes. `None` if their hull is all there is to say of it.
    pub fn read_within(&mut self, cell: Cell, members: ByteSet, hull: Ternary) -> Option<Terms> {
        let place = Place::Cell(cell);
        match self.entry(place) {
            None | Some(None) if hull.known().is_some() && !cell.is_sram() => return None,
            Some(terms @ None) => *terms = Some(fresh(hull)),
            _ => {}
        }
        let terms = self.read(place);
        self.guard = self.guard & terms.fits(hull);
        if let Some(most) = cell.is_sram().then(|| members.bytes().last()).flatten().filter(|&most| most < hull.max()) {
            self.guard = self.guard & !Terms::is_less(&[most.into()], &[terms]);
        }
        if hull.min() == 0 && !members.contains(0) {
            self.guard = self.guard & !terms.fits(0.into());
        }
        Some(if hull.known().is_some() { fresh(hull) } else { terms })
    }

    pub fn write(&mut self, place: Place, terms: Option<Terms>) {
        match self.find(place) {
            Ok(index) => self.written[index].1 = terms,
            Err(_) if matches!(place, Place::Result(..)) && !self.results.contains(&place) => {}
            Err(index) => self.written.insert(index, (place, terms)),
        }
    }

    /// Forgets all that does not hold what it held at the beginning.
    pub fn forget_changes(&mut self) {
        self.written.retain_mut(|(place, terms)| terms.take() != Some(place.at_first()));
    }

    /// Stands for the paths of either.
    pub fn or(self, other: Self) -> Self {
        let is_own = fresh(Ternary::new(0, 1)).0[0];
        let (mut theirs, mut written) = (other.written.into_iter().peekable(), Vec::with_capacity(self.written.len()));
        let mut add = |place: Place, own: Option<Option<Terms>>, theirs: Option<Option<Terms>>| {
            let terms = match (own, theirs) {
                (Some(None), _) | (_, Some(None)) => None,
                (Some(own), Some(theirs)) if own == theirs => own,
                _ => {
                    let [own, theirs] = [own, theirs].map(|terms| terms.flatten().unwrap_or_else(|| place.at_first()));
                    Some(Terms::select(is_own, own, theirs))
                }
            };
            written.push((place, terms));
        };
        for (place, own) in self.written {
            while let Some((earlier, terms)) = theirs.next_if(|&(other, _)| other < place) {
                add(earlier, None, Some(terms));
            }
            add(place, Some(own), theirs.next_if(|&(other, _)| other == place).map(|(_, terms)| terms));
        }
        theirs.for_each(|(place, terms)| add(place, None, Some(terms)));
        Self { guard: is_own.select(self.guard, other.guard), written, results: self.results }
    }
}
