//! `torn-access`: a handler cuts in between the bytes of a number, and someone uses the mixed value.
//!
//! Invariant: a proof shows more, namely that no number is touched at all where a handler that shares it can cut in.

use crate::chip::hidden::TEMP;
use crate::chip::registers::{ICR1L, OCR1AL, OCR1BL, SPH, SPL, SREG, TCNT1L};
use crate::chip::{Cell, Instruction, Operand, Pc, RAMEND};
use crate::concrete::is_between_halves;
use crate::spec::Strict;
use crate::strict::atlas::Object;
use crate::strict::derivations::{Derivation, Derivations};
use crate::strict::shadow::{Sentinel, Shared};
use crate::strict::step::{Interference, Log, Step};

/// The bytes of one access follow each other within so many steps.
const LONGEST_ACCESS: u8 = 16;

/// A load or a store of a number that has got to some of its bytes.
#[derive(Clone)]
struct Access {
    number: Object,
    is_store: bool,
    steps_left: u8,
    /// A bit for each byte that it has got to, and those bytes as it has seen or left them.
    done: u8,
    bytes: u64,
    /// The values that the number has had meanwhile.
    wholes: Vec<u64>,
    /// The value that it has now, and the handler that has cut in and got at it.
    current: u64,
    cut: Option<Pc>,
    /// The values that handlers have read.
    seen: Vec<u64>,
}

impl Access {
    /// Takes in that handlers have got at the number, and have left it with some value.
    fn interrupt(&mut self, handlers: &Interference, left: u64) {
        // An interrupt itself reads SP.
        let is_read = self.number.start == SPL.0 || self.number.cells().any(|cell| handlers.read.contains(cell.into()));
        self.seen.extend(is_read.then_some(self.current));
        self.wholes.extend((left != self.current).then_some(left));
        (self.current, self.cut) = (left, Some(handlers.handler));
    }

    /// A value that a handler has read or that a finished store has left, and that nobody has meant.
    fn mixed_by_store(&self) -> Option<u64> {
        let is_meant = |value: &u64| *value == self.bytes || self.wholes.contains(value);
        self.seen.iter().copied().chain([self.current]).find(|value| !is_meant(value))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Reading {
    /// It is from the access that is under way, and from after a handler has cut in on that or before.
    Fresh {
        is_late: bool,
    },
    Whole,
    Torn {
        is_late: bool,
        mixed: u64,
        handler: Pc,
    },
}

#[derive(Clone, Default)]
pub struct TornAccess {
    accesses: Vec<Access>,
    copies: Derivations<Reading>,
    /// The torn number of which a byte from before the cut, or from after it, has been used.
    used: [Option<Cell>; 2],
}

/// The registers of timer 1 whose halves meet in TEMP.
fn is_by_way_of_temp(number: Object) -> bool {
    [TCNT1L, ICR1L, OCR1AL, OCR1BL].contains(&Cell(number.start))
}

fn number_at(step: &Step, cell: Cell) -> Option<Object> {
    let pair = Object { start: cell.0 & !1, end: (cell.0 & !1) + 2 };
    match cell {
        SPL | SPH => step.stored().map(|_| Object { start: SPL.0, end: SPH.0 + 1 }),
        _ if is_by_way_of_temp(pair) => (step.stored().is_some() || pair.start < OCR1AL.0).then_some(pair),
        // Where the type is not known, a proof goes by two neighbours being moved in a row.
        _ => match step.atlas.scalar(cell) {
            None if !step.is_exact && cell.is_sram() && is_between_halves(step.atlas.program, step.pc) => {
                Some(Object { start: cell.0 - 1, end: (cell.0 + 2).min(RAMEND + 1) })
            }
            known => known.filter(|number| number.bytes() > 1),
        },
    }
}

/// Whether handlers get at a number in a way that can tear a load or a store of it.
fn disturbs(handlers: &Interference, number: Object, is_store: bool) -> bool {
    match Cell(number.start) {
        SPL => true,
        _ if is_by_way_of_temp(number) => handlers.changes(TEMP),
        _ => {
            number.cells().any(|cell| handlers.changes(Cell(cell)) || (is_store && handlers.read.contains(cell.into())))
        }
    }
}

/// Whether a variable has one value, whatever handlers do, and a step leaves its byte of that as it is.
fn is_settled(step: &Step, cell: Cell, number: Object) -> bool {
    let is_kept = step.stored().is_none_or(|register| (step.values)(register) == (step.values)(cell));
    // A handler's states say nothing of the cells that it only writes.
    !step.is_in_handler
        && cell.is_sram()
        && is_kept
        && number.cells().all(|byte| (step.values)(Cell(byte)).count() == 1)
}

fn value_of(step: &Step, number: Object) -> u64 {
    number.cells().rev().fold(0, |value, cell| value << 8 | u64::from((step.values)(Cell(cell)).min()))
}

impl TornAccess {
    /// Takes in the load or the store of one byte.
    fn access(&mut self, step: &Step, cell: Cell, number: Object, log: &mut Log) {
        let (is_store, index, whole) = (step.stored().is_some(), cell.0 - number.start, value_of(step, number));
        let known =
            self.accesses.iter().position(|access| access.number == number).map(|at| self.accesses.swap_remove(at));
        let mut access =
            known.filter(|access| access.is_store == is_store && access.done >> index & 1 == 0).unwrap_or_else(|| {
                self.relabel(Cell(number.start), |reading| {
                    matches!(reading, Reading::Fresh { .. }).then_some(Reading::Whole)
                });
                let (steps_left, done, bytes, cut, seen) = Default::default();
                Access { number, is_store, steps_left, done, bytes, wholes: vec![whole], current: whole, cut, seen }
            });
        let byte = (step.values)(step.stored().unwrap_or(cell)).min();
        access.bytes |= u64::from(byte) << (8 * index);
        access.current = whole & !(0xFF << (8 * index)) | u64::from(byte) << (8 * index);
        (access.done, access.steps_left) = (access.done | 1 << index, LONGEST_ACCESS);
        if let Some(holder) = step.loaded() {
            self.copies.add(Derivation {
                holder,
                source: Cell(number.start),
                state: Reading::Fresh { is_late: access.cut.is_some() },
            });
        }
        if u32::from(number.bytes()) != access.done.count_ones() {
            return self.accesses.push(access);
        }
        let Some(handler) = access.cut else { return };
        let is_temp = is_by_way_of_temp(number);
        if let Some(mixed) = access.mixed_by_store().or(is_temp.then_some(0)).filter(|_| is_store) {
            let name = if number.start == SPL.0 { "the stack pointer".to_owned() } else { name_of(step, number) };
            let text = || match is_temp {
                true => format!("the high byte for {name} is lost between the writes of its halves"),
                false => format!("{name} is half written, and holds {mixed:#x} instead of {:#x}", access.bytes),
            };
            let alarm = log.raise(Strict::TornAccess, step, text);
            (alarm.subject, alarm.related) =
                (Some(number.start), Some((", because of an interrupt that is served", handler)));
        } else if !is_store && (is_temp || !access.wholes.contains(&access.bytes)) {
            self.used = [None; 2];
            self.relabel(Cell(number.start), |reading| match reading {
                Reading::Fresh { is_late } => Some(Reading::Torn { is_late, mixed: access.bytes, handler }),
                // Only the latest tear is followed.
                _ => Some(Reading::Whole),
            });
        }
    }

    fn relabel(&mut self, source: Cell, label: impl Fn(Reading) -> Option<Reading>) {
        let copies = self.copies.0.iter_mut().filter(|copy| copy.source == source);
        copies.for_each(|copy| copy.state = label(copy.state).unwrap_or(copy.state));
    }

    /// Raises an alarm if a mixed value decides a branch, an address or an output.
    fn watch_use(&mut self, step: &Step, log: &mut Log) {
        use Instruction::*;
        let is_torn = |copy: &Derivation<Reading>| matches!(copy.state, Reading::Torn { .. });
        let Some(Derivation { source, .. }) = self.copies.0.iter().copied().find(is_torn) else { return };
        let is_copy = |register| self.copies.of(Cell::r(register)).any(|copy| copy.source == source);
        let user = match step.instruction {
            // Two readings are held against each other to see whether they are whole.
            Alu { rd, operand: Operand::Register(rr), .. } | Cpse { rd, rr }
                if rd != rr && is_copy(rd) && is_copy(rr) && is_retry(step) =>
            {
                return self.relabel(source, |_| Some(Reading::Whole));
            }
            Branch { .. } => SREG,
            SkipOnBit { rr, .. } | Cpse { rd: rr, .. } => Cell::r(rr),
            _ => {
                let output = step.stored().filter(|_| step.addresses.iter().any(|cell| cell.is_peripheral()));
                let Some(user) = output.or(step.pointer()) else { return };
                user
            }
        };
        let used: Vec<Derivation<Reading>> = self.copies.of(user).collect();
        for Derivation { source, state, .. } in used {
            let Reading::Torn { is_late, mixed, handler } = state else { continue };
            self.used[usize::from(is_late)] = Some(source);
            if self.used == [Some(source); 2] {
                let name = name_of(step, Object { start: source.0, end: source.0 });
                let text = || format!("it uses {mixed:#x} for {name}, whose bytes were read before and after a change");
                let alarm = log.raise(Strict::TornAccess, step, text);
                (alarm.subject, alarm.related) = (Some(source.0), Some(("", handler)));
                return self.relabel(source, |_| Some(Reading::Whole));
            }
        }
    }
}

/// Whether the step compares, and not merely subtracts.
fn is_retry(step: &Step) -> bool {
    !matches!(step.instruction, Instruction::Alu { op, .. } if op.keeps_result())
}

fn name_of(step: &Step, number: Object) -> String {
    let name = step.atlas.name(Cell(number.start));
    if is_by_way_of_temp(number) { name.replace("L`", "`") } else { name }
}

impl Sentinel for TornAccess {
    #[inline]
    fn watch(&mut self, step: &Step, _: &Shared, log: &mut Log) {
        let numbers = step.addresses.iter().filter_map(|&cell| Some((cell, number_at(step, cell)?)));
        if !step.is_exact {
            let is_open = |(cell, number)| {
                let is_disturbed = |handlers| disturbs(handlers, number, step.stored().is_some());
                step.interference.is_some_and(is_disturbed) && !is_settled(step, cell, number)
            };
            if let Some((_, number)) = numbers.clone().find(|&access| is_open(access)) {
                log.raise(Strict::TornAccess, step, String::new).subject = Some(number.start);
            }
            return;
        }
        for access in &mut self.accesses {
            access.steps_left -= 1;
            if let Some(handlers) =
                step.interference.filter(|handlers| disturbs(handlers, access.number, access.is_store))
            {
                access.interrupt(handlers, value_of(step, access.number));
            }
        }
        // An access that turns interrupts off half way is taken for two.
        let is_over = matches!(step.instruction, Instruction::WriteFlag { index: 7, on: false });
        self.accesses.retain(|access| access.steps_left > 0 && !is_over);
        self.watch_use(step, log);
        self.copies.follow(step, |reading| matches!(reading, Reading::Torn { .. }));
        numbers
            .filter(|_| step.loaded().or(step.stored()).is_some())
            .for_each(|(cell, number)| self.access(step, cell, number, log));
    }
}
