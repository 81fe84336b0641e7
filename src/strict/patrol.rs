//! Shows the sentinels the steps of one run.
//!
//! Invariant: it only looks on, so a script means the same with it as without, and gives the same alarms each time.

use super::atlas::Atlas;
use super::checks::hang::{self, Hang};
use super::checks::ignored_write;
use super::shadow::Shadow;
use super::step::{Alarm, DATA_CELLS, Interference, Log, Step, list_addresses, software_bits};
use crate::chip::hidden::TASK_TOP;
use crate::chip::registers::I;
use crate::chip::{self, Cell, Instruction, Machine, Pc, SRAM_START};
use crate::concrete::{Core, Oracle};
use crate::domain::ByteSet;
use crate::spec::Strict;
use std::sync::Arc;

/// The registers, SP and SREG lie in so many cells.
const CORE_CELLS: usize = 0x60;
/// A handler that switches tasks may never go back to some.
const MOST_SUSPENDED: usize = 16;

/// Code that a handler has cut in on.
#[derive(Clone)]
struct Suspended {
    pc: Pc,
    sp: u16,
    shadow: Shadow,
    cells: Arc<[u8]>,
    interference: Interference,
}

#[derive(Clone)]
pub struct Patrol<'p> {
    atlas: &'p Atlas<'p>,
    shadow: Shadow,
    hang: Hang,
    log: Log,
    suspended: Vec<Suspended>,
    /// What the handlers since the last instruction have done.
    interference: Option<Interference>,
    addresses: Vec<Cell>,
    /// A pointer has gone astray or a quotient is void, so that values may be anything from then on.
    is_corrupted: bool,
}

fn is_on_main_stack(cells: &[u8]) -> bool {
    cells[TASK_TOP.next().index()] == 0
}

impl<'p> Patrol<'p> {
    pub fn new(atlas: &'p Atlas<'p>) -> Self {
        let (shadow, hang, log, suspended, interference, addresses, is_corrupted) = Default::default();
        Self { atlas, shadow, hang, log, suspended, interference, addresses, is_corrupted }
    }

    pub fn is_in_handler(&self) -> bool {
        !self.suspended.is_empty()
    }

    /// Lets the core take one step, and returns what that violates.
    pub fn step<O: Oracle>(&mut self, core: &mut Core<u8, O>) -> Vec<Alarm> {
        let (atlas, pc) = (self.atlas, core.pc());
        let (instruction, cells) = (atlas.program.at(pc), core.cells());
        let sp = chip::whole_pointer(|cell| Some(cells[cell.index()])).unwrap_or_default();
        list_addresses(instruction, sp, &|cell| cells[cell.index()].into(), &mut self.addresses);
        // A handler that has left by `longjmp` never returns, even if the run comes to where it has cut in.
        self.suspended.pop_if(|outer| sp >= outer.sp && is_on_main_stack(cells) && is_on_main_stack(&outer.cells));
        // Only the step says whether the instruction runs, so what it may overwrite is put by.
        let mut before = [0; CORE_CELLS];
        before.copy_from_slice(&cells[..CORE_CELLS]);
        let overwritten = self.addresses.first().map(|&cell| (cell, cells[cell.index()]));
        core.dropped = None;
        let taken = core.step(atlas.program);
        match taken {
            chip::Step::Interrupt(event) => self.suspend(core, (pc, sp), atlas.program.handler(event)),
            chip::Step::WatchdogReset => self.suspended.clear(),
            _ => {}
        }
        if taken != chip::Step::Instruction {
            return Vec::new();
        }
        let values = |cell: Cell| -> ByteSet {
            let old = overwritten.filter(|&(at, _)| at == cell).map(|(_, old)| old);
            before.get(cell.index()).copied().or(old).unwrap_or_else(|| core.peek(cell).min()).into()
        };
        let (interference, is_in_handler) = (self.interference.take(), self.is_in_handler());
        let step = Step {
            atlas,
            pc,
            instruction,
            sp,
            is_exact: true,
            is_in_handler,
            addresses: &self.addresses,
            values: &values,
            interference: interference.as_ref(),
            shared_cells: None,
        };
        self.shadow.step(&step, &mut self.log);
        if let (Some(_), Some((cell, _))) = (step.loaded(), overwritten) {
            self.suspended.iter_mut().for_each(|outer| outer.interference.read.insert(cell.index()));
            self.hang.has_polled |= cell.is_peripheral();
        }
        let output = overwritten.map(|(cell, _)| cell).filter(|cell| cell.is_peripheral() && step.loaded().is_none());
        self.log
            .alarms
            .extend(core.dropped.zip(output).map(|(why, cell)| ignored_write::alarm(pc, &atlas.name(cell), why)));
        self.hang.has_polled |= matches!(instruction, Instruction::SkipOnIoBit { .. });
        if core.test(I) || (output.is_some() && !is_in_handler) {
            self.hang.relent();
        } else {
            self.log.alarms.extend(self.hang.watch(atlas, pc, sp, is_in_handler));
        }
        match instruction {
            Instruction::Sleep if !chip::can_go_on(core) => self.log.alarms.push(hang::asleep(pc)),
            Instruction::Ret | Instruction::Reti => self.resume(core),
            _ if core.pc() == Pc::RESET => self.suspended.clear(),
            _ => {}
        }
        let mut alarms = std::mem::take(&mut self.log.alarms);
        alarms
            .retain(|alarm| !self.is_corrupted || !matches!(alarm.check, Strict::Uninitialised | Strict::IgnoredWrite));
        self.is_corrupted |= alarms
            .iter()
            .any(|alarm| matches!(alarm.check, Strict::OutOfBounds | Strict::DanglingPointer | Strict::DivisionByZero));
        alarms
    }

    fn suspend<O: Oracle>(&mut self, core: &Core<u8, O>, (pc, sp): (Pc, u16), handler: Pc) {
        if self.suspended.len() == MOST_SUSPENDED {
            self.suspended.remove(0);
        }
        let interference = self.interference.take().unwrap_or_else(|| Interference::none(handler));
        let (shadow, cells) = (self.shadow.clone(), core.cells()[..DATA_CELLS].into());
        self.suspended.push(Suspended {
            pc,
            sp,
            shadow,
            cells,
            interference: Interference { handler, ..interference },
        });
        self.shadow.enter_handler(sp);
    }

    fn resume<O: Oracle>(&mut self, core: &Core<u8, O>) {
        let place = (core.pc(), chip::whole_pointer(|cell| Some(core.cells()[cell.index()])).unwrap_or_default());
        let Some(index) = self.suspended.iter().rposition(|outer| (outer.pc, outer.sp) == place) else { return };
        let Suspended { shadow, cells, mut interference, .. } = self.suspended.remove(index);
        let changes = interference.changed.iter_mut().zip(cells.iter().zip(core.cells()));
        changes.for_each(|(changed, (old, new))| *changed |= old ^ new);
        for (changed, cell) in interference.changed.iter_mut().zip(0..SRAM_START).filter(|(changed, _)| **changed != 0)
        {
            *changed &= software_bits(Cell(cell));
        }
        self.shadow.resume(shadow);
        self.interference = Some(interference);
    }
}
