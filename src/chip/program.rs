//! Flash, decoded once, with the limits that the built-in checks hold it to.
//!
//! Invariant: it never changes, since no run that reprograms a page of the image is followed.

use super::boot::{self, Boot};
use super::decode::decode;
use super::hidden::{COMPARED, RESULT_PAGE, SENT_SO_FAR};
use super::registers::{VECTORS, WDE};
use super::{Cell, Check, Clock, Constraint, Event, Instruction, Model, Pc, SRAM_START, Tasks, Texts, pace, power_on};
use crate::domain::Ternary;
use crate::image::Flash;
use std::sync::OnceLock;

/// The longest chain of jumps from a vector to the default handler that is followed.
const TRAMPOLINES: usize = 4;

#[derive(Clone)]
pub struct Program {
    flash: Flash,
    instructions: Vec<Instruction>,
    handler_cycles: [OnceLock<Option<u32>>; VECTORS.len()],
    boot: Option<Boot>,
    /// The first address above static data.
    pub stack_limit: u16,
    /// `None` if SP keeps to the main stack.
    pub tasks: Option<Tasks>,
    pub rules: Rules,
}

/// What the spec has to say about how the chip is run.
#[derive(Clone, Default)]
pub struct Rules {
    pub model: Model,
    pub clock: Option<Clock>,
    pub checks_reserved_bits: bool,
    /// The checks that do not stop a run. Only those of [`Rules::SURVIVABLE`] count.
    pub survived: Vec<Check>,
    /// Bits that hardware changes by itself and that a formula names, so that they are kept up to date at every step.
    pub exposed: Vec<(Cell, u8)>,
    /// What the EEPROM holds at power-on. Empty if that is not known.
    pub eeprom: Vec<u8>,
    /// What is assumed of the inputs. No two share a sensor.
    pub constraints: Vec<Constraint>,
    /// Up to eight conditions on one channel each that formulas have. They bear only on precision.
    pub comparisons: Vec<Constraint>,
    /// The texts in `sent`.
    pub texts: Texts,
}

impl Rules {
    /// The faults after which the datasheet says what the chip does.
    pub const SURVIVABLE: [Check; 2] = [Check::StackOverflow, Check::UnhandledInterrupt];

    pub fn set_clock(&mut self, clock: Option<Clock>) {
        (self.model.is_clocked, self.clock) = (clock.is_some(), clock);
    }

    pub fn constrain(&mut self, constraint: Constraint) {
        let sensors = constraint.sensors();
        self.model.bound = self.model.bound | sensors;
        if sensors.iter().count() > 1 {
            // What one may read depends on what the others have.
            self.model.kept = self.model.kept | sensors;
        }
        self.constraints.push(constraint);
    }

    pub fn listen_for(&mut self, texts: Texts) {
        self.exposed.extend(texts.cells().map(|cell| (cell, 0xFF)));
        self.texts = texts;
    }

    /// The bits that states have to be told apart by, or else merging them forgets what is known of the readings: a
    /// range of results is no product of a set of low bytes and a set of high bytes, and one pin's level limits
    /// another's.
    pub fn landmarks(&self) -> impl Iterator<Item = (Cell, u8)> {
        let Model { kept, bound, .. } = self.model;
        let pins = bound.iter().filter(move |&sensor| sensor.latch().is_some() && kept.contains(sensor));
        let of_pins = pins.flat_map(|pin| [pin.bit(0), pin.is_from_outside()]).map(|bit| (bit.cell, bit.mask()));
        let of_channels = [RESULT_PAGE, COMPARED].map(|cell| (cell, 0xFF));
        of_pins
            .chain(of_channels.into_iter().filter(move |_| (kept | bound).has_channel()))
            .chain((!self.texts.is_empty()).then_some((SENT_SO_FAR, 0xFF)))
    }
}

impl Program {
    pub fn new(flash: &Flash) -> Self {
        Self::starting(flash, Boot::of(flash))
    }

    pub fn starting(flash: &Flash, boot: Option<Boot>) -> Self {
        let instructions = (0..flash.words() as u16).map(Pc::new).map(|pc| {
            let second = flash.word(pc.offset(1).index());
            match flash.word(pc.index()).map(|first| (first, decode(pc, first, second.unwrap_or(0)))) {
                None | Some((0xFFFF, _)) => Instruction::Erased,
                Some((_, instruction)) if instruction.words() == 2 && second.is_none() => Instruction::Erased,
                Some((_, instruction)) => instruction,
            }
        });
        let mut instructions: Vec<Instruction> = instructions.collect();
        let reset = boot.map_or(Pc::RESET, |boot| boot.start);
        if boot.is_some_and(|boot| !boot.has_application) {
            let vectors = Event::interrupts().map(Event::vector_address).chain([Pc::RESET]);
            instructions.resize(instructions.len().max(reset.index()), Instruction::Erased);
            vectors.for_each(|target| instructions[target.index()] = Instruction::Jump { target, long: true });
        }
        if let Some(first) = instructions.get_mut(reset.index()).filter(|_| boot::is_foreign(flash)) {
            *first = Instruction::ForeignStart;
        }
        let (handler_cycles, tasks, rules) = Default::default();
        Self { flash: flash.clone(), instructions, handler_cycles, boot, stack_limit: SRAM_START, tasks, rules }
    }

    #[inline(always)]
    pub fn boot(&self) -> Option<Boot> {
        self.boot
    }

    /// Where a reset goes.
    pub fn reset(&self) -> Pc {
        self.boot.map_or(Pc::RESET, |boot| boot.start)
    }

    /// What a cell holds at power-on under the rules.
    pub fn power_on(&self, cell: Cell) -> Ternary {
        if cell == WDE.cell && self.boot.is_some_and(|boot| !boot.has_application) {
            // The application's watchdog may be what has started the boot loader.
            return Ternary::new(0, WDE.mask());
        }
        let assumed = cell.index().checked_sub(Cell::eeprom(0).index()).and_then(|at| self.rules.eeprom.get(at));
        assumed.map_or_else(|| power_on(cell), |&byte| byte.into())
    }

    pub(super) fn handler_cycles(&self, event: Event) -> Option<u32> {
        *self.handler_cycles[event.index() - 1].get_or_init(|| pace::handler_cycles(self, event))
    }

    /// Whether a run stops if the main stack takes so many bytes at and below an SP.
    #[inline(always)]
    pub fn overflows(&self, sp: u16, bytes: u16) -> bool {
        self.overflows_at(self.stack_limit, sp, bytes)
    }

    /// The same for a stack whose room starts at `floor`.
    #[inline(always)]
    pub(super) fn overflows_at(&self, floor: u16, sp: u16, bytes: u16) -> bool {
        let is_below = |floor: u16| sp + 1 < floor + bytes;
        is_below(floor) && (is_below(SRAM_START) || !self.survives_overflow())
    }

    pub(super) fn survives_overflow(&self) -> bool {
        self.rules.survived.contains(&Check::StackOverflow)
    }

    #[inline(always)]
    pub fn at(&self, pc: Pc) -> Instruction {
        *self.fetch(pc)
    }

    /// The same by reference, which lets a `match` load only the fields that it needs.
    #[inline(always)]
    pub(super) fn fetch(&self, pc: Pc) -> &Instruction {
        self.instructions.get(pc.index()).unwrap_or(&Instruction::Erased)
    }

    /// The address that follows the instruction at `pc`.
    #[inline(always)]
    pub fn after(&self, pc: Pc) -> Pc {
        pc.offset(self.at(pc).words())
    }

    /// The cycles that the instruction at `pc` takes if it branches or skips.
    pub fn cycles_if_taken(&self, pc: Pc) -> u8 {
        match self.at(pc) {
            Instruction::Branch { .. } => 2,
            skip if skip.is_skip() => 1 + self.at(pc.offset(1)).words() as u8,
            other => other.cycles(),
        }
    }

    /// Where control goes from `pc`, stepping over calls.
    pub fn successors(&self, pc: Pc) -> impl Iterator<Item = Pc> + use<> {
        use Instruction::*;
        let (next, words) = (self.after(pc), self.words());
        let targets = match self.at(pc) {
            Jump { target, .. } => [Some(target), None],
            Branch { target, .. } => [Some(next), Some(target)],
            Ijmp | Ret | Reti | Illegal | Erased => [None; 2],
            instruction => [Some(next), instruction.is_skip().then(|| self.after(next))],
        };
        targets.into_iter().flatten().filter(move |target| target.index() < words)
    }

    /// Whether straight-line code writes a cell at most `between` instructions after `pc`, before it uses the stack.
    pub(super) fn writes_next(&self, pc: Pc, cell: Cell, between: usize) -> bool {
        std::iter::successors(Some(self.after(pc)), |&pc| Some(self.after(pc)))
            .map(|pc| self.at(pc))
            .take(between + 1)
            .take_while(|instruction| instruction.is_sequential() && !instruction.uses_stack())
            .any(|instruction| instruction.fixed_destination() == Some(cell))
    }

    /// The number of words up to the last one that is loaded.
    pub fn words(&self) -> usize {
        self.instructions.len()
    }

    pub fn locations(&self) -> impl DoubleEndedIterator<Item = Pc> + use<> {
        (0..self.words() as u16).map(Pc::new)
    }

    /// What LPM reads.
    #[inline]
    pub fn byte(&self, address: u16) -> u8 {
        self.flash.byte(address)
    }

    /// Where the jumps from an interrupt's vector lead: the application's vector, if there is one.
    pub fn handler(&self, event: Event) -> Pc {
        self.handler_in(self.boot.filter(|boot| !boot.has_application).map_or(Pc::RESET, |boot| boot.start), event)
    }

    /// The same for the vectors that start at `table`. The default handler leads back to that start.
    pub(super) fn handler_in(&self, table: Pc, event: Event) -> Pc {
        let mut pc = table.offset(event.vector_address().word() as i16);
        for _ in 0..TRAMPOLINES {
            match self.at(pc) {
                Instruction::Jump { target, .. } if pc != table => pc = target,
                _ => break,
            }
        }
        pc
    }
}
