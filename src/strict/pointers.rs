//! What each pointer has been made to point at, and which cells of the stack no pointer may touch.
//!
//! Invariant: a pointer's target is the shade of its low byte. Where it is in doubt, it is `Mixed`, which no finding
//! and no proof rests on.

use super::atlas::Entry;
use super::heap::{FIRST, Heap, Request};
use super::layer::{Layer, Shade};
use super::locals::Meant;
use super::origins::{FRAME_POINTER, Making, is_near_static_data};
use super::step::{Step, words};
use crate::chip::alu::AluOp;
use crate::chip::registers::SPL;
use crate::chip::{Cell, Instruction, Operand, Pc, Pointer, RAMEND, SRAM_START};
use crate::domain::ones;
use std::ops::Range;

/// A handler saves no more registers above its frame.
const MOST_SAVED: u16 = 40;
/// The low registers of the arguments that a function need not keep.
const ARGUMENTS: [u8; 4] = [18, 20, 22, 24];
/// From one number in an array to the next.
const LONGEST_STEP: u8 = 4;

/// A constant, and the byte of flash that it has come from.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Origin {
    pub base: u16,
    pub source: u16,
    /// It has been added to an index, and not just loaded.
    pub is_added: bool,
    /// A large constant has been added or subtracted since. In `table[n - 256]` that is all there is of the table's
    /// address, and then a 256 that was added to `n` is no address at all.
    pub is_moved: bool,
}

/// What a pointer into a frame has to keep to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Within {
    Frame,
    /// A local of the frame that has its frame pointer at `base`.
    Local {
        base: u16,
        meant: Meant,
    },
    /// One of several locals.
    Either,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Target {
    /// A number.
    #[default]
    None,
    Static(Origin),
    /// The sum of two constants that each may be an address, by where they have come from.
    Sum([u16; 2]),
    Frame {
        top: u16,
        is_indexed: bool,
        within: Within,
    },
    Returned(Pc),
    Block {
        start: u16,
        bytes: u16,
        call: Pc,
    },
    Freed(Pc),
    /// The negative of a pointer, by a digest of its target.
    Negated(u16),
    Mixed,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Guard {
    #[default]
    None,
    /// A register that has been saved above a frame.
    Saved,
    Return,
    /// A return address with a frame below it.
    FrameReturn,
}

#[derive(Clone, Default)]
pub struct Pointers {
    pub targets: Layer<Target>,
    pub guards: Layer<Guard>,
}

impl Shade for Guard {
    fn join(self, other: Self) -> Self {
        self.max(other)
    }
}

impl Shade for Target {
    /// A number that is used as a pointer is then held to the other's bounds, which is the stricter view.
    fn join(self, other: Self) -> Self {
        match (self, other) {
            (Self::None, one) | (one, Self::None) => one,
            (Self::Freed(_), Self::Freed(_)) | (Self::Returned(_), Self::Returned(_)) => self,
            (Self::Block { start, bytes, call }, Self::Block { start: same, bytes: other, .. }) if start == same => {
                Self::Block { start, bytes: bytes.min(other), call }
            }
            (Self::Frame { top, is_indexed, within }, Self::Frame { top: same, is_indexed: either, within: other })
                if top == same =>
            {
                Self::Frame { top, is_indexed: is_indexed || either, within: within.join(other) }
            }
            _ if self == other => self,
            _ if self.unmoved() == other.unmoved() => self.moved(),
            _ => Self::Mixed,
        }
    }
}

impl Within {
    fn join(self, other: Self) -> Self {
        match (self, other) {
            (Self::Frame, one) | (one, Self::Frame) => one,
            (Self::Local { base, meant }, Self::Local { base: same, meant: alike })
                if (base, meant.local) == (same, alike.local) =>
            {
                if meant.may_be_end {
                    other
                } else {
                    self
                }
            }
            _ => Self::Either,
        }
    }

    /// A local of the frame that a step is in.
    fn local(step: &Step, meant: Meant) -> Self {
        let [base, last] = step.span(Cell::r(FRAME_POINTER));
        if base == last { Self::Local { base, meant } } else { Self::Either }
    }
}

impl Target {
    fn is_constant(self) -> bool {
        matches!(self, Self::Static(_) | Self::Sum(_))
    }

    fn indexed(self) -> Self {
        if let Self::Frame { top, within, .. } = self { Self::Frame { top, is_indexed: true, within } } else { self }
    }

    fn kept(self, within: Within) -> Self {
        if let Self::Frame { top, is_indexed, .. } = self { Self::Frame { top, is_indexed, within } } else { self }
    }

    fn frame(top: u16) -> Self {
        Self::Frame { top, is_indexed: false, within: Within::Frame }
    }

    /// After a constant that is no address has been added or subtracted.
    fn stepped(self, distance: u8) -> Self {
        if distance > LONGEST_STEP { self.moved() } else { self }
    }

    fn moved(self) -> Self {
        match self {
            Self::Static(origin) if origin.is_added => Self::Static(Origin { is_moved: true, ..origin }),
            _ => self,
        }
    }

    pub fn unmoved(self) -> Self {
        if let Self::Static(origin) = self { Self::Static(Origin { is_moved: false, ..origin }) } else { self }
    }

    fn negated(self) -> Self {
        match self {
            Self::None | Self::Mixed => self,
            Self::Static(Origin { source, .. }) => Self::Negated(source),
            Self::Frame { top: digest, .. } | Self::Block { start: digest, .. } => Self::Negated(!digest),
            _ => Self::Mixed,
        }
    }

    fn plus(self, other: Self) -> Self {
        use Target::*;
        match (self, other) {
            (None, one) | (one, None) => one,
            (Negated(_), _) | (_, Negated(_)) if self.negated() == other || other.negated() == self => None,
            // What is less than any address is an offset.
            (Static(small), one @ Static(large)) | (one @ Static(large), Static(small))
                if small.base < SRAM_START && large.base >= SRAM_START =>
            {
                one
            }
            (Static(a), Static(b)) => Sum([a.source.min(b.source), a.source.max(b.source)]),
            (Sum(sources), Static(again)) | (Static(again), Sum(sources)) if sources.contains(&again.source) => {
                Sum(sources)
            }
            (one @ (Frame { .. } | Returned(_) | Block { .. } | Freed(_)), constant)
            | (constant, one @ (Frame { .. } | Returned(_) | Block { .. } | Freed(_)))
                if constant.is_constant() =>
            {
                one
            }
            _ => Mixed,
        }
    }

    fn minus(self, other: Self) -> Self {
        match self {
            Self::Frame { .. } | Self::Block { .. } if other.is_constant() => self,
            _ => self.plus(other.negated()),
        }
    }
}

impl Pointers {
    /// Takes in a step, of which the heap has not been told yet.
    #[inline]
    pub fn follow(&mut self, step: &Step, heap: &Heap) {
        use Instruction::*;
        let (site, targets) = (step.atlas.site(step.pc), &mut self.targets);
        let is_added = matches!(step.instruction, Alu { .. });
        let origin =
            |base| Target::Static(Origin { base, source: step.pc.byte_address().0 as u16, is_added, is_moved: false });
        match (step.instruction, site.making) {
            (Ldi { rd, .. }, Some(Making::Address(base) | Making::Negated(base))) => {
                targets.set(Cell::r(rd), origin(base))
            }
            (In { rd, .. }, Some(Making::Frame(reserved))) => self.make_frame(Cell::r(rd), step.sp + reserved),
            (In { rd, port: SPL }, _) => targets.set(Cell::r(rd), Target::frame(RAMEND)),
            (Mov { rd, rr } | Movw { rd, rr }, _) => {
                let halves = 0..if matches!(step.instruction, Movw { .. }) { 2 } else { 1 };
                halves.for_each(|half| targets.set(Cell::r(rd + half), targets.get(Cell::r(rr + half))));
            }
            (Adiw { rd, k } | Sbiw { rd, k }, _) => targets.set(Cell::r(rd), targets.get(Cell::r(rd)).stepped(k)),
            (Alu { op, rd, operand }, making) if op.keeps_result() => {
                let own = targets.get(Cell::r(rd));
                let result = match (op, operand, making) {
                    (_, _, Some(Making::Address(base))) => own.plus(origin(base)),
                    (_, _, Some(Making::Distance(base))) => distance(step, own, base),
                    (AluOp::Add, Operand::Register(rr), _) => own.plus(targets.get(Cell::r(rr))).indexed(),
                    (AluOp::Sub, Operand::Register(rr), _) if rr != rd => {
                        match step.atlas.site(step.pc.offset(-1)).making {
                            Some(Making::Negated(_)) => own.plus(targets.get(Cell::r(rr))),
                            _ => own.minus(targets.get(Cell::r(rr))),
                        }
                    }
                    (AluOp::Com | AluOp::Neg, ..) => own.negated(),
                    (AluOp::Inc | AluOp::Dec, ..) => own,
                    (AluOp::Sub, Operand::Constant(k), _) => own.stepped(k.cast_signed().unsigned_abs()),
                    (AluOp::And | AluOp::Or, Operand::Register(rr), _) if rr == rd => own,
                    _ => Target::None,
                };
                targets.set(Cell::r(rd), result);
            }
            (Lpm { rd, .. }, _) => targets.set(Cell::r(rd), from_flash(step)),
            (Call { .. } | Icall, _) => {
                for low in ARGUMENTS.map(Cell::r).into_iter().filter(|_| !site.reserves) {
                    self.targets.set(low, self.handed_over(step, low));
                }
                self.push_return(step.sp, site.reserves);
            }
            (Push { rr }, _) if step.atlas.program.at(step.pc.offset(-1)) == (Push { rr: rr + 1 }) => {
                self.targets.store(step.addresses, self.handed_over(step, Cell::r(rr)));
            }
            (Ret | Reti, _) => self.pop_return(step, heap),
            _ => match (step.loaded(), step.stored()) {
                (Some(register), _) => targets.set(register, targets.load(step.addresses)),
                (_, Some(register)) => targets.store(step.addresses, targets.get(register)),
                _ => ones(site.touches.writes.into()).for_each(|number| targets.set(Cell(number as u16), Target::None)),
            },
        }
        if matches!(step.instruction, Push { .. } | Pop { .. }) {
            self.guards.store(step.addresses, Guard::None);
        }
        if let Movw { rd, rr: FRAME_POINTER } | Alu { rd, operand: Operand::Register(FRAME_POINTER), .. } =
            step.instruction
            && let Some(meant) = step.atlas.locals.formed_at(step.pc)
        {
            self.targets.set(Cell::r(rd), self.targets.get(Cell::r(rd)).kept(Within::local(step, meant)));
        }
    }

    /// The target of an argument. If an optimised function passes on a pointer into its own frame, that is meant for the
    /// local that it points at.
    fn handed_over(&self, step: &Step, low: Cell) -> Target {
        let (locals, [target, frame]) =
            (&step.atlas.locals, [low, Cell::r(FRAME_POINTER)].map(|cell| self.targets.get(cell)));
        let is_own =
            matches!((target, frame), (Target::Frame { top, .. }, Target::Frame { top: own, .. }) if top == own);
        let Some(layout) = locals.optimised_at(step.pc).filter(|_| is_own) else { return target };
        let ([base, _], [first, last]) = (step.span(Cell::r(FRAME_POINTER)), step.span(low));
        target.kept(match locals.holding(layout, [first, last].map(|address| address.wrapping_sub(base))) {
            Some([_, highest]) => Within::local(step, highest),
            _ if first == last => Within::Frame,
            _ => Within::Either,
        })
    }

    /// Lets an optimised function do as it likes with the pointers to its own locals that a step reads.
    #[inline]
    pub fn take_back(&mut self, step: &Step) {
        let Some(layout) = step.atlas.locals.optimised_at(step.pc) else { return };
        for register in ones(step.atlas.site(step.pc).touches.reads.into()).map(|number| Cell(number as u16)) {
            if let target @ Target::Frame { within: Within::Local { meant, .. }, .. } = self.targets.get(register)
                && step.atlas.locals.layout_of(meant) == layout
            {
                self.targets.set(register, target.kept(Within::Frame));
            }
        }
    }

    pub fn push_return(&mut self, sp: u16, is_padding: bool) {
        self.release(sp.saturating_sub(1)..sp + 1);
        self.guards.fill(sp.saturating_sub(1)..=sp, if is_padding { Guard::None } else { Guard::Return });
    }

    /// The cells have come onto the stack or left it.
    pub fn release(&mut self, cells: Range<u16>) {
        self.guards.fill(cells.clone(), Guard::None);
        self.targets.fill(cells, Target::None);
    }

    fn make_frame(&mut self, pointer: Cell, top: u16) {
        self.targets.set(pointer, Target::frame(top));
        if let Some(end) = (top + 1..top + MOST_SAVED).find(|&cell| self.guards.get(Cell(cell)) >= Guard::Return) {
            self.guards.fill(top + 1..end, Guard::Saved);
            self.guards.set(Cell(end), Guard::FrameReturn);
        }
    }

    fn pop_return(&mut self, step: &Step, heap: &Heap) {
        if self.guards.get(Cell(step.sp + 1)) == Guard::FrameReturn {
            let tops = step.sp.saturating_sub(MOST_SAVED)..=step.sp;
            let is_left = |target| matches!(target, Target::Frame { top, .. } if tops.contains(&top));
            self.targets.replace_all(|target| is_left(target).then_some(Target::Returned(step.pc)));
        }
        self.release(step.sp + 1..step.sp + 3);
        heap.ending(step).into_iter().for_each(|request| self.serve(step, request));
    }

    fn serve(&mut self, step: &Step, Request { entry, bytes, old, .. }: Request) {
        let ([start, last], call) = (step.span(FIRST), step.call_site());
        let block = match last {
            0 => Target::None,
            _ if start == last => Target::Block { start, bytes: bytes[0], call },
            _ => Target::Mixed,
        };
        let successor = match entry {
            Entry::Realloc if last == 0 => None,
            // The pointers to a block that has stayed where it was are as good as before.
            Entry::Realloc if start != last || start == old[0] => Some(block),
            _ => Some(Target::Freed(call)),
        };
        if let Some(successor) = successor.filter(|_| old[1] != 0) {
            let is_meant = |target| matches!(target, Target::Block { start, .. } if (old[0]..=old[1]).contains(&start));
            let successor = if old[0] == old[1] { successor } else { Target::Mixed };
            self.targets.replace_all(|target| is_meant(target).then_some(successor));
        }
        if entry != Entry::Free {
            self.targets.fill(
                (start..last.saturating_add(bytes[0]).min(RAMEND)).filter(|_| step.is_exact && start != 0),
                Target::None,
            );
            self.targets.set(FIRST, block);
        }
    }
}

/// What is left of a pointer when an address is taken from it.
fn distance(step: &Step, own: Target, base: u16) -> Target {
    match own {
        Target::Static(origin) if step.atlas.object(origin.base) == step.atlas.object(base) => Target::None,
        Target::Static(_) | Target::Sum(_) if base >= SRAM_START => Target::Mixed,
        _ => own,
    }
}

/// Initial values and tables hold pointers too.
fn from_flash(step: &Step) -> Target {
    let program = step.atlas.program;
    let origin = |source: u16| {
        let base = u16::from_le_bytes([program.byte(source), program.byte(source.wrapping_add(1))]);
        let is_address = base >= SRAM_START && is_near_static_data(program, base);
        if is_address {
            Target::Static(Origin { base, source, is_added: false, is_moved: false })
        } else {
            Target::None
        }
    };
    words(step.values, Pointer::Z.low()).map(origin).fold(Target::None, Target::join)
}
