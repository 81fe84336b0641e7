//! `lost-update`: a cell is stored with something that has been worked out from what it held before a handler changed it.
//!
//! Invariant: a value is followed through data and not through branches.

use crate::chip::{Cell, Instruction, Pc};
use crate::spec::Strict;
use crate::strict::derivations::{Derivation, Derivations};
use crate::strict::shadow::{Sentinel, Shared};
use crate::strict::step::{Log, Step};
use std::collections::BTreeSet;
use std::ops::RangeInclusive;

/// A join tells so many sources of one holder apart.
const MOST_SOURCES: usize = 4;
const MOST_COPIES: usize = 128;

#[derive(Clone, Copy, PartialEq)]
struct Copied {
    /// It is from one of the cells from its source up to this one.
    last: Cell,
    /// The handler that has changed that since.
    stale_by: Option<Pc>,
    /// The holder has it on all runs.
    is_certain: bool,
}

#[derive(Clone, Default)]
pub struct LostUpdate {
    copies: Derivations<Copied>,
    /// The cells of which there have been too many copies to follow, so that any store to them may be one.
    swamped: BTreeSet<Cell>,
}

fn cells(copy: &Derivation<Copied>) -> RangeInclusive<u16> {
    copy.source.0..=copy.state.last.0
}

fn is_among(swamped: &BTreeSet<Cell>, copy: &Derivation<Copied>) -> bool {
    cells(copy).all(|cell| swamped.contains(&Cell(cell)))
}

impl LostUpdate {
    /// Gives up on the cells with the most copies, until those that are left are few enough.
    fn drain(&mut self) {
        self.copies.0.retain(|copy| !is_among(&self.swamped, copy));
        while self.copies.0.len() > MOST_COPIES {
            let kin =
                |copy: &&Derivation<Copied>| self.copies.0.iter().filter(|other| other.source == copy.source).count();
            self.swamped.extend(self.copies.0.iter().max_by_key(kin).into_iter().flat_map(cells).map(Cell));
            self.copies.0.retain(|copy| !is_among(&self.swamped, copy));
        }
    }
}

impl Sentinel for LostUpdate {
    #[inline]
    fn watch(&mut self, step: &Step, _: &Shared, log: &mut Log) {
        if step.stored().is_some() && step.addresses.iter().any(|cell| self.swamped.contains(cell)) {
            log.doubt(Strict::LostUpdate, step);
        }
        if let Some(handlers) = step.interference {
            let fresh = self.copies.0.iter_mut().filter(|copy| copy.state.stale_by.is_none());
            let changed = fresh.filter(|copy| cells(copy).any(|cell| handlers.changes(Cell(cell))));
            changed.for_each(|copy| copy.state.stale_by = Some(handlers.handler));
        }
        if let Some(register) = step.stored() {
            let own =
                || self.copies.of(register).filter(|copy| step.addresses.iter().any(|at| cells(copy).contains(&at.0)));
            // What is also made from the latest value may well take the handler's write into account.
            let has_looked_again =
                step.addresses.len() == 1 && own().any(|copy| copy.state.stale_by.is_none() && copy.state.is_certain);
            let stale = own().find_map(|copy| Some((copy.source, copy.state.stale_by?)));
            if let Some((cell, handler)) = stale.filter(|_| !has_looked_again) {
                let text = || format!("it writes {} from a copy that is out of date", step.atlas.name(cell));
                let alarm = log.raise(Strict::LostUpdate, step, text);
                (alarm.subject, alarm.related) = (Some(cell.0), Some((", and so undoes a write", handler)));
            }
        }
        // In a run there would be too many variables to follow.
        self.copies.follow(step, |_| !step.is_exact && step.addresses.len() == 1);
        if step.stored().is_some() || step.addresses.len() > 1 {
            self.copies.0.retain(|copy| !cells(copy).contains(&copy.holder.0));
            let is_weak = |holder| {
                step.addresses.len() > 1 && (step.addresses.contains(&holder) || step.loaded() == Some(holder))
            };
            self.copies.0.iter_mut().filter(|copy| is_weak(copy.holder)).for_each(|copy| copy.state.is_certain = false);
        }
        if matches!(step.instruction, Instruction::Pop { .. }) {
            self.copies.0.retain(|copy| !step.addresses.contains(&copy.holder));
        }
        let shared = || step.addresses.iter().copied().filter(|&cell| !cell.is_core() && step.is_shared(cell));
        if let Some(holder) = step.loaded()
            && let (Some(source), Some(last)) = (shared().min(), shared().max())
        {
            self.copies.add(Derivation {
                holder,
                source,
                state: Copied { last, stale_by: None, is_certain: step.addresses.len() == 1 },
            });
        }
    }

    /// The copies in one holder become one, from all cells between their sources, if there are many.
    fn join(&mut self, other: &Self) -> bool {
        let covers = |own: Derivation<Copied>, new: Derivation<Copied>| {
            own.source <= new.source && own.state.last >= new.state.last && own.state.stale_by >= new.state.stale_by
        };
        let (mut has_grown, swamped) = (false, self.swamped.len());
        self.swamped.extend(&other.swamped);
        for own in self.copies.0.iter_mut().filter(|own| own.state.is_certain && !other.copies.0.contains(own)) {
            (own.state.is_certain, has_grown) = (false, true);
        }
        for &(mut new) in &other.copies.0 {
            new.state.is_certain = false;
            if is_among(&self.swamped, &new) || self.copies.of(new.holder).any(|own| covers(own, new)) {
                continue;
            }
            if self.copies.of(new.holder).count() >= MOST_SOURCES {
                for Derivation { source, state, .. } in self.copies.of(new.holder) {
                    new.source = new.source.min(source);
                    new.state = Copied {
                        last: new.state.last.max(state.last),
                        stale_by: new.state.stale_by.max(state.stale_by),
                        is_certain: false,
                    };
                }
            }
            self.copies.0.retain(|&own| own.holder != new.holder || !covers(new, own));
            has_grown |= self.copies.add(new);
        }
        self.drain();
        has_grown || self.swamped.len() > swamped
    }
}
