//! What a sentinel is shown of an instruction that is about to run, and how it answers.
//!
//! Invariant: the values and addresses cover all that the step can have, and in an exact step there is one of each.

use super::atlas::Atlas;
use super::checks::out_of_bounds::Homes;
use crate::chip::hidden::TASK_TOP;
use crate::chip::{Cell, Instruction, Operand, Pc, PointerMode, RAMEND, io_bit};
use crate::domain::ByteSet;
use crate::spec::Strict;
use fixedbitset::FixedBitSet;

pub const DATA_CELLS: usize = RAMEND as usize + 1;

pub type Values<'v> = &'v dyn Fn(Cell) -> ByteSet;

pub struct Step<'s> {
    pub atlas: &'s Atlas<'s>,
    pub pc: Pc,
    pub instruction: Instruction,
    pub sp: u16,
    /// It is a step of one run, and not of many that have been merged.
    pub is_exact: bool,
    pub is_in_handler: bool,
    /// The cells that it may load or store, in ascending order unless they wrap.
    pub addresses: &'s [Cell],
    pub values: Values<'s>,
    /// What handlers may have done since the last step, if any can have run.
    pub interference: Option<&'s Interference>,
    /// The cells that both a handler and what it cuts in on write, if that is known.
    pub shared_cells: Option<&'s FixedBitSet>,
}

#[derive(Clone)]
pub struct Interference {
    /// For each cell, the bits that software has changed.
    pub changed: Box<[u8; DATA_CELLS]>,
    pub read: FixedBitSet,
    /// The bytes of stack that they take.
    pub depth: u16,
    pub handler: Pc,
}

/// A violation in an exact step, and else a possible one.
#[derive(Clone, PartialEq, Eq)]
pub struct Alarm {
    pub check: Strict,
    pub pc: Pc,
    /// The address of the variable that it is about.
    pub subject: Option<u16>,
    pub text: String,
    /// Words that go on from the text, and the place that they end with.
    pub related: Option<(&'static str, Pc)>,
}

/// What sentinels have said, with what they keep across all steps.
#[derive(Clone, Default)]
pub struct Log {
    pub alarms: Vec<Alarm>,
    pub homes: Homes,
    /// The highest end that the heap can have had.
    pub heap_end: u16,
}

impl Alarm {
    pub fn new(check: Strict, pc: Pc, text: String) -> Self {
        Self { check, pc, subject: None, text, related: None }
    }
}

impl Log {
    /// The text is only made for an exact step.
    #[cold]
    pub fn raise(&mut self, check: Strict, step: &Step, text: impl FnOnce() -> String) -> &mut Alarm {
        let text = if step.is_exact { text() } else { String::new() };
        let index = self.alarms.len();
        self.alarms.push(Alarm::new(check, step.pc, text));
        &mut self.alarms[index]
    }

    /// What is not clear enough for a finding, but stands in the way of a proof.
    pub fn doubt(&mut self, check: Strict, step: &Step) {
        if !step.is_exact {
            self.raise(check, step, String::new);
        }
    }
}

impl Interference {
    pub fn none(handler: Pc) -> Self {
        Self { changed: Box::new([0; _]), read: FixedBitSet::with_capacity(DATA_CELLS), depth: 0, handler }
    }

    pub fn changes(&self, cell: Cell) -> bool {
        self.changed[cell.index()] != 0
    }
}

/// The bits of a cell that only software changes.
pub fn software_bits(cell: Cell) -> u8 {
    cell.register().filter(|_| !cell.is_core()).map_or(0xFF, |register| register.plain())
}

pub fn words(values: Values, low: Cell) -> impl Iterator<Item = u16> + use<> {
    let lows = values(low);
    values(low.next()).bytes().flat_map(move |high| lows.bytes().map(move |low| u16::from_le_bytes([low, high])))
}

/// Lists the cells that an instruction may load or store. A run that goes beyond RAM stops there.
#[inline]
pub fn list_addresses(instruction: Instruction, sp: u16, values: Values, list: &mut Vec<Cell>) {
    use Instruction::*;
    list.clear();
    match instruction {
        Lds { address, .. } | Sts { address, .. } => list.push(Cell(address)),
        In { port, .. } | Out { port, .. } => list.push(port),
        WriteIoBit { port, index, .. } => list.push(io_bit(port, index).cell),
        Push { .. } => list.push(Cell(sp)),
        Pop { .. } => list.push(Cell(sp + 1)),
        Ld { pointer, mode, .. } | St { pointer, mode, .. } => {
            let offset = match mode {
                PointerMode::Displaced(offset) => offset.into(),
                PointerMode::PostIncrement => 0,
                PointerMode::PreDecrement => -1,
            };
            let (halves, cell) =
                ([pointer.low(), pointer.low().next()].map(values), |word: u16| Cell(word.wrapping_add_signed(offset)));
            match halves.map(ByteSet::count) {
                [1, 1] => list.push(cell(u16::from_le_bytes(halves.map(ByteSet::min)))),
                _ => list.extend(words(values, pointer.low()).map(cell)),
            }
        }
        _ => return,
    }
    list.retain(|cell| cell.0 <= RAMEND);
}

impl Step<'_> {
    #[inline]
    pub fn loaded(&self) -> Option<Cell> {
        self.instruction.loaded()
    }

    #[inline]
    pub fn stored(&self) -> Option<Cell> {
        use Instruction::*;
        match self.instruction {
            Sts { rr, .. } | St { rr, .. } | Out { rr, .. } | Push { rr } => Some(Cell::r(rr)),
            _ => None,
        }
    }

    /// The low register of the pointer that it loads or stores data through.
    #[inline]
    pub fn pointer(&self) -> Option<Cell> {
        match self.instruction {
            Instruction::Ld { pointer, .. } | Instruction::St { pointer, .. } => Some(pointer.low()),
            _ => None,
        }
    }

    /// Whether a cell is on the stack that is in use, or is about to be.
    pub fn is_local(&self, cell: Cell) -> bool {
        cell.0 >= self.sp
            && (self.atlas.program.tasks.is_none() || self.may_be_zero(TASK_TOP, 2) || cell.0 <= self.span(TASK_TOP)[1])
    }

    /// Whether handlers may write a cell. In a run, any but those on the stack may turn out so.
    pub fn is_shared(&self, cell: Cell) -> bool {
        self.shared_cells.map_or(!self.is_local(cell), |cells| cells.contains(cell.index()))
    }

    pub fn verb(&self) -> &'static str {
        if self.stored().is_some() { "writes" } else { "reads" }
    }

    pub fn operand(&self, operand: Operand) -> ByteSet {
        match operand {
            Operand::Register(number) => (self.values)(Cell::r(number)),
            Operand::Constant(constant) => constant.into(),
        }
    }

    /// The least and the greatest value of the word that starts at a cell.
    pub fn span(&self, low: Cell) -> [u16; 2] {
        let halves = [low, low.next()].map(self.values);
        [halves.map(ByteSet::min), halves.map(ByteSet::max)].map(u16::from_le_bytes)
    }

    pub fn may_be_zero(&self, first: Cell, bytes: u16) -> bool {
        (first.0..first.0 + bytes).all(|cell| (self.values)(Cell(cell)).contains(0))
    }

    /// The call that has led to the function that is just being entered or left, as far as the stack tells.
    pub fn call_site(&self) -> Pc {
        let byte = |offset: u16| (self.values)(Cell(self.sp + offset)).min();
        let after = Pc::new(u16::from_be_bytes([byte(1), byte(2)]));
        let is_call = |&site: &Pc| self.atlas.program.at(site).is_call() && self.atlas.program.after(site) == after;
        [-2, -1].map(|words| after.offset(words)).into_iter().find(is_call).unwrap_or(self.pc)
    }
}
