//! The ways to the reset vector: power-on, the watchdog, and a handler that jumps there instead of returning.
//!
//! Invariant: a restart forgets the registers and the memories, so one state covers all the places that it can come
//! from.

use super::flaw::Flaw;
use super::run::Run;
use super::slot::Slot;
use crate::chip::hidden::{SPARE, STATUS};
use crate::chip::registers::{EECR, MCUSR};
use crate::chip::{self, CELL_COUNT, Cell, Machine, Pc, SRAM_START};
use crate::domain::Ternary;
use crate::proof::State;
use std::collections::BTreeMap;

#[derive(Default)]
pub struct Restarts {
    has_powered_on: bool,
    pub has_watchdog: bool,
    has_bitten: bool,
    /// For each SP and status, the state with which handlers jump to the reset vector, and whether it is yet to be run from.
    jumps: BTreeMap<(u16, u8), (State, bool)>,
}

impl Restarts {
    /// Whether a handler can jump to the reset vector.
    pub fn has_jumps(&self) -> bool {
        !self.jumps.is_empty()
    }
}

impl Run<'_> {
    /// Puts the machine in a start that has not been run from. Returns false if there is none.
    pub fn load_next_start(&mut self) -> bool {
        if !std::mem::replace(&mut self.restarts.has_powered_on, true) {
            let problem = self.problem;
            self.fill(|cell| problem.first_value(cell));
            self.m.pc = problem.first_pc();
        } else if self.restarts.has_watchdog && !std::mem::replace(&mut self.restarts.has_bitten, true) {
            self.fill(|cell| match cell.register() {
                Some(register) if cell == MCUSR => Ternary::new(0, !register.reserved),
                _ if SPARE.contains(&cell.0) => Ternary::UNKNOWN,
                _ => chip::power_on(cell),
            });
            chip::watchdog_reset(&mut self.m, self.problem.program);
            let writing = self.m.sets.cube(Ternary::new(0, chip::EECR_KEPT_BY_RESET));
            self.m.memory.overwrite(EECR, writing.into());
        } else if let Some((snapshot, is_due)) = self.restarts.jumps.values_mut().find(|(_, is_due)| *is_due) {
            *is_due = false;
            self.m.memory.load(snapshot);
            self.m.pc = Pc::RESET;
        } else {
            return false;
        }
        true
    }

    fn fill(&mut self, value: impl Fn(Cell) -> Ternary) {
        for cell in (0..CELL_COUNT as u16).map(Cell) {
            let set = self.m.sets.cube(value(cell));
            self.m.memory.overwrite(cell, set.into());
        }
    }

    /// If a handler has just come to the reset vector, keeps its state for the main program and returns true.
    pub fn restarts_from_handler(&mut self) -> bool {
        let m = &mut self.m;
        if m.pc != Pc::RESET || m.footprints.is_none() {
            return false;
        }
        // The handler's summary is then good only for the same peripherals and the same SP.
        (0x20..SRAM_START).for_each(|cell| _ = m.get(Cell(cell)));
        (0..32).chain(SRAM_START..CELL_COUNT as u16).for_each(|cell| m.memory.overwrite(Cell(cell), Slot::UNKNOWN));
        m.forget_symbols(if Flaw::StaleSymbol.is_planted() { STATUS.0..SRAM_START } else { 0x20..SRAM_START });
        let (snapshot, control, sets) = (m.memory.save(), (m.sp(), m.hull(STATUS).min()), &mut m.sets);
        let (known, is_due) = self.restarts.jumps.entry(control).or_insert_with(|| (snapshot.clone(), true));
        *is_due |=
            m.memory.join(known, &snapshot, |_| None, |_, old, new| old.with_set(sets.join(old.set(), new.set())));
        true
    }
}
