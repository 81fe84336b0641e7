//! Picks the steps of a run that are worth a line.
//!
//! Invariant: a landmark, a change to what is watched, and the interrupt in whose handler one happens are always kept.

use super::replay::{Moment, Readings};
use crate::chip::{Event, Instruction, Program, Step};
use rustc_hash::FxHashMap;

/// An interrupt that comes more often than this gets lines only where its handler does something that has one.
pub const FEW_INTERRUPTS: u64 = 3;

/// The moments that say something new. `is_landmark` is asked about the steps before each.
pub fn notable<'m>(moments: &[&'m Moment], program: &Program, is_landmark: impl Fn(u64) -> bool) -> Vec<&'m Moment> {
    let mut comings: FxHashMap<Event, (u64, u64)> = FxHashMap::default();
    for moment in moments {
        if let Step::Interrupt(event) = moment.step {
            let (count, last) = comings.entry(event).or_default();
            (*count, *last) = (*count + 1, moment.index);
        }
    }
    let (mut kept, mut readings) = (Vec::<&Moment>::new(), Readings::default());
    // Each handler that runs, with the place of its entry among the kept, and whether that has news of its own.
    let mut open: Vec<(Event, usize, bool)> = Vec::new();
    for &moment in moments {
        let is_news = readings.is_news(&moment.answers) || !moment.changes.is_empty() || is_landmark(moment.index);
        match moment.step {
            Step::Interrupt(event) => open.push((event, kept.len(), is_news)),
            Step::Instruction if program.at(moment.pc) == Instruction::Reti && !is_news => {
                let Some((event, entry, has_news)) = open.pop() else { continue };
                let (count, last) = comings[&event];
                if count > FEW_INTERRUPTS && kept.len() == entry + 1 {
                    kept.pop_if(|entry| entry.index != last && !has_news);
                    continue;
                }
            }
            Step::Instruction if program.at(moment.pc) == Instruction::Reti => _ = open.pop(),
            Step::Instruction if !is_news => continue,
            _ => {}
        }
        kept.push(moment);
    }
    kept
}
