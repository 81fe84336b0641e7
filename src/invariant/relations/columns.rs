//! Lines the cells of two states up as the variables of their join, and guesses which of those make words.
//!
//! Invariant: the cells of a column are equal in both states.

use crate::chip::{Cell, RAMEND};
use crate::domain::ByteSet;
use crate::ties::{Form, Ties, Var, Web};
use smallvec::SmallVec;

const MOST_COLUMNS: usize = 24;
/// The high bytes of addresses in RAM and of lengths go up to this.
const LAST_PAGE: u8 = (RAMEND >> 8) as u8;

/// A cell that may be tied to others.
#[derive(PartialEq, Eq, Hash)]
pub struct Candidate {
    pub cell: Cell,
    /// In the old state, in the new one, and in both, perhaps widened.
    pub values: [ByteSet; 3],
    /// What it has been compared with as a low byte and as a high byte.
    pub limits: [Option<u8>; 2],
    /// It has been made or used as the high byte of a word.
    pub is_high: bool,
    /// It has been counted, or been compared with what has.
    pub is_count: bool,
    /// Widening leaves it to the ties to bound it.
    pub is_rolled: bool,
}

pub struct Column<'c> {
    pub cells: SmallVec<[&'c Candidate; 4]>,
    /// The variable that it is in each state.
    pub sides: [Var; 2],
    pub values: ByteSet,
    /// Its values or its rows differ between the states.
    pub has_changed: bool,
    pub has_grown: bool,
    /// The column of the high byte, if it seems to be a low byte.
    pub high: Option<Var>,
}

pub type Terms = SmallVec<[(Var, i64); 6]>;

pub struct Columns<'c> {
    /// Of the old state and of the new one, with a variable for every column.
    pub webs: [Web; 2],
    pub columns: Vec<Column<'c>>,
}

impl Column<'_> {
    /// Whether it is in registers, and all those are even, or odd, as the low and the high bytes of words are.
    pub fn is_in_register(&self, parity: u16) -> bool {
        let mut registers = self.cells.iter().map(|own| own.cell).filter(|cell| cell.is_general_purpose()).peekable();
        registers.peek().is_some() && registers.all(|register| register.0 % 2 == parity)
    }

    pub fn is_high(&self) -> bool {
        self.cells.iter().any(|own| own.is_high)
    }
}

impl<'c> Columns<'c> {
    pub fn new(sides: [&Ties; 2], candidates: &'c [Candidate]) -> Self {
        let (mut webs, mut columns) = (sides.map(|ties| ties.web().cloned().unwrap_or_default()), Vec::<Column>::new());
        for candidate @ &Candidate { cell, values, .. } in candidates {
            let sides = [0, 1].map(|side| {
                let constant = webs[side].values.iter().position(|&own| own == values[side] && own.count() == 1);
                constant.map_or_else(|| webs[side].var_for(cell, values[side]), |var| var as Var)
            });
            if let Some(column) = columns.iter_mut().find(|column| column.sides == sides) {
                column.cells.push(candidate);
                column.values = column.values.intersection(values[2]);
            } else if columns.len() < MOST_COLUMNS {
                let spans = |side: usize| {
                    webs[side].rows.iter().filter(move |row| row.form.factor(sides[side]) != 0).map(|row| row.span)
                };
                let has_changed = values[0] != values[1] || values[0] != values[2] || !spans(0).eq(spans(1));
                let cells = SmallVec::from_slice(&[candidate]);
                columns.push(Column {
                    cells,
                    sides,
                    values: values[2],
                    has_changed,
                    has_grown: values[0] != values[2],
                    high: None,
                });
            }
        }
        for low in 0..columns.len() {
            let is_high = |high: &Column| {
                let mut lows =
                    columns[low].cells.iter().map(|own| own.cell).filter(|cell| cell.is_sram() || cell.0 & 1 == 0);
                high.high.is_none()
                    && !high.is_in_register(0)
                    && (high.is_high() || high.values.without(u8::MAX.into()).max() <= LAST_PAGE)
                    && lows.any(|cell| high.cells.iter().any(|own| own.cell == cell.next()))
            };
            let is_taken =
                columns[low].is_in_register(1) || columns.iter().any(|column| column.high == Some(low as Var));
            columns[low].high =
                columns.iter().position(is_high).filter(|&high| high != low && !is_taken).map(|high| high as Var);
        }
        Self { webs, columns }
    }

    pub fn is_in_word(&self, var: Var) -> bool {
        self.columns[usize::from(var)].high.is_some() || self.columns.iter().any(|column| column.high == Some(var))
    }

    /// A form of the result in the variables of one state.
    pub fn within(&self, side: usize, form: &Form) -> Terms {
        form.terms().map(|(var, factor)| (self.columns[usize::from(var)].sides[side], factor)).collect()
    }
}
