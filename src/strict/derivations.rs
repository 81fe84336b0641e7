//! Which registers and locals hold something that has been worked out from a shared cell.
//!
//! Invariant: it follows data and not control, and lists each holder, source and state once.

use super::step::Step;
use crate::chip::Cell;
use crate::chip::registers::SREG;
use crate::domain::ones;

/// A run forgets the oldest beyond so many, which can only hide a finding.
const MOST_IN_A_RUN: usize = 48;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Derivation<T> {
    pub holder: Cell,
    pub source: Cell,
    pub state: T,
}

#[derive(Clone)]
pub struct Derivations<T>(pub Vec<Derivation<T>>);

impl<T> Default for Derivations<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

/// The registers of a mask, and SREG if there are flags.
fn cells(registers: u32, flags: u8) -> impl Iterator<Item = Cell> + Clone {
    ones(registers.into()).map(|number| Cell(number as u16)).chain((flags != 0).then_some(SREG))
}

impl<T: Copy + PartialEq> Derivations<T> {
    /// Returns whether it is new.
    pub fn add(&mut self, derivation: Derivation<T>) -> bool {
        let is_new = !self.0.contains(&derivation);
        self.0.extend(is_new.then_some(derivation));
        is_new
    }

    pub fn of(&self, holder: Cell) -> impl Iterator<Item = Derivation<T>> {
        self.0.iter().copied().filter(move |derivation| derivation.holder == holder)
    }

    /// Passes on what a step's operands are made from. Variables only hold that which `lasts`.
    #[inline]
    pub fn follow(&mut self, step: &Step, lasts: impl Fn(T) -> bool) {
        if self.0.is_empty() {
            return;
        }
        if step.is_exact && self.0.len() > MOST_IN_A_RUN {
            self.0.drain(..MOST_IN_A_RUN / 2);
        }
        let (touches, memory) = (step.atlas.site(step.pc).touches, step.addresses.iter().copied());
        match (step.loaded(), step.stored()) {
            (Some(register), _) => {
                self.assign([register].into_iter(), true, |from| step.addresses.contains(&from.holder))
            }
            (_, Some(register)) => {
                let is_local = |cell: &Cell| step.is_local(*cell) || *cell == SREG || cell.is_general_purpose();
                let may_be_local = step.addresses.iter().any(is_local);
                let is_kept = |from: &Derivation<T>| from.holder == register && (may_be_local || lasts(from.state));
                self.assign(memory.filter(|cell| !cell.is_peripheral()), step.addresses.len() == 1, is_kept);
            }
            _ => {
                let is_operand = |from: &Derivation<T>| match from.holder {
                    SREG => touches.tests != 0,
                    holder => holder.is_general_purpose() && touches.reads >> holder.0 & 1 == 1,
                };
                self.assign(cells(touches.writes, touches.sets), true, is_operand);
            }
        }
    }

    fn assign(
        &mut self,
        holders: impl Iterator<Item = Cell> + Clone,
        replaces: bool,
        is_operand: impl Fn(&Derivation<T>) -> bool,
    ) {
        let operands: Vec<Derivation<T>> = self.0.iter().copied().filter(is_operand).collect();
        if replaces {
            holders.clone().for_each(|holder| self.0.retain(|old| old.holder != holder));
        }
        for holder in holders {
            operands.iter().for_each(|&operand| _ = self.add(Derivation { holder, ..operand }));
        }
    }
}
