//! The machine that the checker runs the chip on.
//!
//! Invariant: over all turns of the odometer, its outcomes cover every concrete step. Within a handler, an access that
//! the summary does not own up to sets `trespass`.

use super::memory::{Content, Memory};
use super::{CHUNK_CELLS, Footprint, Handler, Hint, NO_LINK, Node, Proof, State};
use crate::chip::alu::AluOp;
use crate::chip::hidden::{ANY_INTERRUPTED_STATUS, OLD_SP_HALF, SPARE, STATUS};
use crate::chip::registers::{I, SPH, SPL, SREG};
use crate::chip::{
    self, Bit, CELL_COUNT, Cell, Dropped, Event, EventSet, Machine, Model, Operand, Pc, Program, Question, Space, World,
};
use crate::domain::{ByteSet, Odometer, Ternary, Value};
use crate::sets::{Abstract, Arithmetic, Operation, SetId, Sets, Symbol};
use crate::ties::{Byte, Calculation, Effort, Void};

/// What the handler that is being checked may touch.
pub struct Licence {
    pub entry_sp: u16,
    frame: std::ops::Range<u16>,
    pub is_pinned: bool,
    reads: Vec<bool>,
    pub writes: Vec<Option<SetId>>,
    pub owed: Vec<(Cell, Option<SetId>)>,
}

impl Licence {
    pub fn new(handler: &Handler, entry_sp: u16) -> Self {
        let (mut reads, mut writes) = (vec![false; CELL_COUNT], vec![None; CELL_COUNT]);
        handler.reads.iter().for_each(|&(cell, _)| reads[cell.index()] = true);
        handler.writes.iter().for_each(|&(cell, set)| writes[cell.index()] = Some(set));
        let owed = handler.transient.iter().map(|&cell| (cell, writes[cell.index()].replace(SetId::ALL))).collect();
        let (frame, is_pinned) = (super::handlers::below(entry_sp, handler.depth), handler.only_sp == Some(entry_sp));
        Self { entry_sp, frame, is_pinned, reads, writes, owed }
    }
}

pub struct Rerun<'r> {
    pub program: &'r Program,
    pub sets: &'r mut Sets,
    pub arithmetic: &'r mut Arithmetic,
    pub memory: Memory,
    pub odometer: Odometer,
    pub pc: Pc,
    pub hint: Hint,
    /// The step is a push, a pop, a call, a return or the entry into a handler.
    pub uses_stack: bool,
    pub licence: Option<Licence>,
    pub trespass: bool,
    pub footprint: Footprint,
    /// A write that the chip may have dropped.
    pub dropped: Option<(Pc, Dropped)>,
}

impl<'r> Rerun<'r> {
    pub fn new(program: &'r Program, proof: &Proof, sets: &'r mut Sets, arithmetic: &'r mut Arithmetic) -> Self {
        let memory = Memory::new(proof, sets);
        let (odometer, pc, hint, uses_stack, licence, trespass, footprint, dropped) = Default::default();
        Self {
            program,
            sets,
            arithmetic,
            memory,
            odometer,
            pc,
            hint,
            uses_stack,
            licence,
            trespass,
            footprint,
            dropped,
        }
    }

    pub fn lies_in(&self, node: &Node) -> bool {
        node.pc == self.pc
            && self.memory.is_within(&node.state, self.sets, None)
            && node.ties.is_well_formed()
            && self.memory.ties.imply(&node.ties, |cell| self.members(cell), Effort::Check)
    }

    /// Narrows the sets to what the ties allow.
    pub fn tighten(&mut self) -> Result<(), Void> {
        // A full table of sets rounds them up, so only a falling count shows progress.
        let count = |m: &Self| m.memory.ties.cells().map(|cell| m.members(cell).count()).sum::<usize>();
        while !self.memory.ties.is_empty() {
            let (before, mut ties) = (count(self), std::mem::take(&mut self.memory.ties));
            let narrowed = ties.tighten(|cell| self.members(cell), Effort::Check);
            self.memory.ties = ties;
            narrowed?.into_iter().for_each(|(cell, values)| self.memory.narrow(cell, values, self.sets));
            if count(self) >= before {
                break;
            }
        }
        Ok(())
    }

    fn byte_in(&self, cell: Cell) -> Byte {
        Byte { cell: Some(cell), values: self.members(cell) }
    }

    /// The same for whoever runs no monitors, whose memories the chip never reads.
    pub fn chip_lies_in(&self, node: &Node) -> bool {
        node.pc == self.pc
            && self.memory.is_within(&node.state, self.sets, Some(usize::from(SPARE.start) / CHUNK_CELLS))
    }

    pub fn assume(&mut self, cell: Cell, set: SetId) {
        self.memory.assume(cell, Content::of(set, self.sets));
    }

    /// Takes on a state that covers all those that a summary is good for.
    pub fn load_entry(&mut self, handler: &Handler) {
        self.memory.load(&State { links: [NO_LINK; 32], ..handler.entry });
        handler.reads.iter().for_each(|&(cell, set)| self.assume(cell, set));
        (0..32).map(Cell).for_each(|register| self.assume(register, Symbol::Register(register).into()));
        self.assume(SREG, Symbol::Flags(true).into());
        self.assume(STATUS, ANY_INTERRUPTED_STATUS.into());
    }

    #[inline(always)]
    pub fn hull(&self, cell: Cell) -> Ternary {
        self.sets.hull(self.memory.at(cell).set)
    }

    #[inline(always)]
    pub fn members(&self, cell: Cell) -> ByteSet {
        self.sets.members(self.memory.at(cell).set)
    }

    #[inline(always)]
    pub fn may_be_set(&self, bit: Bit) -> bool {
        self.hull(bit.cell).max() & bit.mask() != 0
    }

    /// SP as it was when it was last whole.
    #[inline(always)]
    pub fn sp(&self) -> Option<u16> {
        chip::whole_pointer(|cell| self.memory.at(cell).set.single())
    }

    /// Holds a read, or a write of some bytes, against the handler's licence.
    #[inline(always)]
    pub fn touch(&mut self, cell: Cell, written: Option<SetId>) {
        self.footprint.note(cell, written.is_some());
        let Some(licence) = self.licence.as_ref().filter(|_| !cell.is_general_purpose()) else { return };
        let in_frame = || licence.frame.contains(&cell.0) && self.sp().is_some_and(|sp| sp < cell.0);
        self.trespass |= match cell {
            SREG | STATUS | OLD_SP_HALF => false,
            SPL | SPH => !self.uses_stack && !licence.is_pinned,
            _ if cell.is_sram() && (self.uses_stack || (licence.is_pinned && in_frame())) => false,
            _ => match written {
                Some(set) => licence.writes[cell.index()].is_none_or(|listed| !self.sets.covers(listed, set)),
                None => !licence.reads[cell.index()],
            },
        };
    }

    #[inline(always)]
    pub fn write(&mut self, cell: Cell, content: Content) {
        self.touch(cell, Some(content.set));
        self.memory.replace(cell, content, true);
    }

    /// Lets a cell hold some more bytes.
    #[inline(always)]
    pub fn write_maybe(&mut self, cell: Cell, set: SetId) {
        self.touch(cell, Some(set));
        let old = self.memory.at(cell);
        let joined = Content::unnamed(self.sets.join(old.set, set));
        self.memory.replace(cell, joined, true);
    }

    /// The cell that a value was read from, if nothing has been written there since.
    #[inline(always)]
    fn home(&self, value: &Abstract) -> Option<Cell> {
        let (mark, cell) = value.origin?;
        let mut since = self.memory.journal[mark as usize..].iter();
        since.all(|change| !change.is_write || change.cell != cell).then_some(cell)
    }

    /// The addresses that a pointer may hold, if there are several and they are not to be told apart.
    fn scatter(&mut self, space: Space, low: Cell) -> Option<Vec<u16>> {
        let [lows, highs] = [low, low.next()].map(|half| self.get(half));
        if self.hint.splits_pointer || (lows.hull.known().is_some() && highs.hull.known().is_some()) {
            return None;
        }
        let with_high = |high| lows.members().bytes().map(move |low| u16::from_le_bytes([low, high]));
        let span = self.memory.ties.span_of_word(low, |cell| self.members(cell), Effort::Check);
        let addresses = highs.members().bytes().flat_map(with_high).filter(|&at| span.contains(at.into()));
        let is_plain = |&at: &u16| space == Space::Flash || space.plain_cell(at).is_some();
        Some(Vec::from_iter(addresses)).filter(|addresses| !addresses.is_empty() && addresses.iter().all(is_plain))
    }
}

impl Machine for Rerun<'_> {
    type Byte = Abstract;

    #[inline(always)]
    fn model(&self) -> Model {
        self.program.rules.model
    }

    fn pc(&self) -> Pc {
        self.pc
    }

    fn set_pc(&mut self, pc: Pc) {
        self.pc = pc;
    }

    #[inline(always)]
    fn get(&mut self, cell: Cell) -> Abstract {
        self.touch(cell, None);
        self.sets.load(self.memory.at(cell).set, (self.memory.journal.len() as u32, cell))
    }

    #[inline]
    fn set(&mut self, cell: Cell, value: Abstract) {
        let home = self.home(&value);
        let content = match home {
            Some(home) if home == cell => return,
            Some(home) => self.memory.share(home),
            None => Content::unnamed(self.sets.id_of(&value)),
        };
        self.write(cell, content);
        if let Some(home) = home.filter(|&home| self.hint.is_tied || self.memory.ties.holds(home)) {
            self.memory.ties.equate(cell, home, self.sets.members(content.set));
        }
    }

    fn put(&mut self, bit: Bit, on: bool) {
        let (name, old) = (self.memory.at(bit.cell).name, self.get(bit.cell));
        let set = self.sets.id_of(&old.replacing(bit.mask(), (u8::from(on) << bit.index).into()));
        let name = if bit == I && SetId(name).is_flags() { SetId::from(Symbol::Flags(on)).0 } else { 0 };
        self.write(bit.cell, Content { set, name });
    }

    #[inline]
    fn decide(&mut self, value: Abstract, mask: u8) -> u8 {
        value.hull.masked(mask).known().unwrap_or_else(|| {
            let answers: Vec<u8> = value.members().masked(mask).bytes().collect();
            let answer = answers[self.odometer.pick(answers.len())];
            if let Some(home) = self.home(&value) {
                self.memory.narrow(home, Ternary::new(answer, !mask).into(), self.sets);
            }
            answer
        })
    }

    #[inline(always)]
    fn resolve(&mut self, cell: Cell, mask: u8) -> u8 {
        self.touch(cell, None);
        self.hull(cell).masked(mask).known().unwrap_or_else(|| {
            let value = self.get(cell);
            self.decide(value, mask)
        })
    }

    fn input(&mut self, source: Cell, mask: u8) -> Abstract {
        World::input(self, source, mask).into()
    }

    fn drops(&mut self, why: Dropped, bits: Abstract) {
        self.dropped = self.dropped.or((bits.hull.max() != 0).then_some((self.pc, why)));
    }

    fn shuns(&mut self, _: Event) -> bool {
        World::of(self) != World::Free
    }

    fn choose(&mut self, _: Question, options: u8) -> u8 {
        self.odometer.pick(options.into()) as u8
    }

    fn schedule(&mut self, options: EventSet) -> Option<Event> {
        options.iter().nth(self.odometer.pick(options.count() + 1))
    }

    fn single_out(&mut self, cell: Cell, value: u8) {
        let (members, value) = (self.members(cell), ByteSet::from(value));
        if !self.hint.is_tied && members != value && members.intersection(value) == value {
            let allowed = [value, members.without(value)][self.odometer.pick(2)];
            self.memory.narrow(cell, allowed, self.sets);
        }
    }

    fn move_pointer(&mut self, low: Cell, by: i16) {
        if !self.hint.is_tied {
            return chip::move_pointer(self, low, by);
        }
        let halves = |m: &Self| [low, low.next()].map(|half| m.members(half));
        let (mut ties, before) = (std::mem::take(&mut self.memory.ties), halves(self));
        chip::move_pointer(self, low, by);
        ties.move_pointer(low, by, [before, halves(self)]);
        self.memory.ties = ties;
    }

    fn load_scattered(&mut self, space: Space, pointer: Cell) -> Option<Abstract> {
        let bytes = self.scatter(space, pointer)?.into_iter().map(|address| match space.plain_cell(address) {
            Some(cell) => self.get(cell).members(),
            None => self.program.byte(address).into(),
        });
        bytes.reduce(ByteSet::union).map(Abstract::from)
    }

    fn store_scattered(&mut self, space: Space, pointer: Cell, value: Abstract) -> bool {
        let Some(addresses) = self.scatter(space, pointer) else { return false };
        let set = self.sets.id_of(&value);
        let cells = addresses.into_iter().filter_map(|address| space.plain_cell(address));
        cells.for_each(|cell| self.write_maybe(cell, set));
        true
    }

    fn compute(&mut self, op: AluOp, target: Cell, operand: Operand) {
        let (source, right) = match operand {
            Operand::Register(number) => (Some(Cell::r(number)), self.memory.at(Cell::r(number))),
            Operand::Constant(constant) => (None, Content::unnamed(constant.into())),
        };
        let (left, sreg) = (self.memory.at(target), self.hull(SREG));
        let is_same = source == Some(target) || (source.is_some() && left.equals(right));
        let cancels = is_same && op.cancels();
        let [a, b] = if cancels { [0.into(); 2] } else { [left.set, right.set] };
        let mut tied = None;
        let (result, flags) = if let (Some(a), Some(b), Some(read)) =
            (a.single(), b.single(), sreg.masked(op.reads()).known())
        {
            let (result, flags) = op.evaluate(a, b, read);
            (result.into(), flags.into())
        } else {
            let Hint { tested, is_tied, .. } = self.hint;
            let operation = Operation { op, target: a, operand: (!is_same).then_some(b), flags: sreg, tested, is_tied };
            let outcomes = self.arithmetic.outcomes(operation, self.sets);
            let outcome = outcomes[self.odometer.pick(outcomes.len())];
            for (cell, set) in [(Some(target), outcome.target), (source, outcome.operand)] {
                if let Some(cell) = cell.filter(|&cell| !cancels && self.memory.at(cell).set != set) {
                    self.memory.narrow(cell, self.sets.members(set), self.sets);
                }
            }
            tied = is_tied.then(|| {
                let second = if is_same { Some(target) } else { source };
                let byte = |cell: Option<Cell>, set| match cell.filter(|_| !cancels) {
                    Some(cell) => self.byte_in(cell),
                    None => Byte { cell: None, values: self.sets.members(set) },
                };
                ([byte(Some(target), a), byte(second, b)], std::mem::take(&mut self.memory.ties))
            });
            (outcome.result, outcome.flags)
        };
        let changes_target = op.keeps_result() && !(is_same && matches!(op, AluOp::And | AluOp::Or));
        if changes_target {
            self.write(target, Content::unnamed(result));
        }
        if op.writes() != 0 {
            self.set(SREG, sreg.replacing(op.writes(), flags).into());
        }
        if let Some((operands, mut ties)) = tied {
            let result = Byte { cell: changes_target.then_some(target), values: self.sets.members(result) };
            ties.calculate(Calculation { op, operands, result, flags: [sreg, self.hull(SREG)] });
            self.memory.ties = ties;
        }
    }

    fn are_equal(&mut self, a: Cell, b: Cell) -> bool {
        let common = self.members(a).intersection(self.members(b));
        if common == ByteSet::EMPTY || self.members(a).union(self.members(b)).count() == 1 {
            return common != ByteSet::EMPTY;
        }
        let are_equal = self.odometer.pick(2) == 0;
        for (cell, other) in [(a, self.members(b)), (b, self.members(a))] {
            if are_equal || other.count() == 1 {
                self.memory.narrow(cell, if are_equal { common } else { ByteSet::ALL.without(other) }, self.sets);
            }
        }
        if self.hint.is_tied {
            self.memory.ties.compare([a, b].map(|cell| self.byte_in(cell)), are_equal);
        }
        are_equal
    }
}
