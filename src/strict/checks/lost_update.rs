//! `lost-update`: a cell is stored with something that has been worked out from what it held before a handler changed it.
//!
//! Invariant: a value is followed through registers and the stack, and not through other variables.

use crate::chip::Pc;
use crate::spec::Strict;
use crate::strict::derivations::{Derivation, Derivations};
use crate::strict::shadow::{Sentinel, Shared};
use crate::strict::step::{Log, Step};

/// Each copy has the handler that has made it stale, if one has.
#[derive(Clone, Default)]
pub struct LostUpdate(Derivations<Option<Pc>>);

impl Sentinel for LostUpdate {
    #[inline]
    fn watch(&mut self, step: &Step, _: &Shared, log: &mut Log) {
        if let Some(handlers) = step.interference {
            let changed = self.0.0.iter_mut().filter(|copy| handlers.changes(copy.source));
            changed.for_each(|copy| copy.state = Some(if step.is_exact { handlers.handler } else { Pc::RESET }));
        }
        if let Some(register) = step.stored() {
            let mut stale = self.0.of(register).filter(|copy| step.addresses.contains(&copy.source));
            if let Some((cell, handler)) = stale.find_map(|copy| Some((copy.source, copy.state?))) {
                let text = || format!("it writes {} from a copy that is out of date", step.atlas.name(cell));
                let alarm = log.raise(Strict::LostUpdate, step, text);
                (alarm.subject, alarm.related) = (Some(cell.0), Some((", and so undoes a write", handler)));
            }
        }
        self.0.follow(step, |_| false);
        if let Some(holder) = step.loaded() {
            for &source in step.addresses.iter().filter(|cell| !cell.is_core() && step.is_shared(**cell)) {
                self.0.add(Derivation { holder, source, state: None });
            }
        }
    }

    fn join(&mut self, other: &Self) -> bool {
        // What is stale covers what is fresh.
        let is_covered = |own: &Derivations<Option<Pc>>, copy: Derivation<_>| {
            own.0.contains(&Derivation { state: Some(Pc::RESET), ..copy })
        };
        other.0.0.iter().fold(false, |has_grown, &copy| (!is_covered(&self.0, copy) && self.0.add(copy)) | has_grown)
    }
}
