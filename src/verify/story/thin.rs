//! Picks the steps of a run that are worth a line.
//!
//! Invariant: a landmark, a skip, a change to what is watched, and the interrupt in whose handler one happens are always kept.

use crate::chip::{Event, Instruction, Program, Step};
use crate::image::Image;
use crate::verify::locate::locate;
use crate::verify::replay::{Moment, Readings, is_of_timer};
use rustc_hash::FxHashMap;

/// An interrupt that comes more often than this gets lines only where its handler does something that has one,
/// the last few times that it splits an access, and the last time.
pub const FEW_INTERRUPTS: u64 = 6;
const MOST_SPLITS: usize = 3;
/// An access is looked for in so many steps on either side of a handler, and among so many with other handlers'.
const NEAR: usize = 8;
const FARTHEST: usize = 400;

/// The moments that say something new. `is_landmark` is asked about the steps before each.
pub fn notable<'m>(
    moments: &[&'m Moment],
    image: &Image,
    program: &Program,
    is_landmark: impl Fn(u64) -> bool,
) -> Vec<&'m Moment> {
    let mut comings: FxHashMap<Event, (u64, u64)> = FxHashMap::default();
    for moment in moments {
        if let Step::Interrupt(event) = moment.step {
            let (count, last) = comings.entry(event).or_default();
            (*count, *last) = (*count + 1, moment.index);
        }
    }
    let (mut kept, mut readings, mut libraries) = (Vec::<&Moment>::new(), Readings::default(), FxHashMap::default());
    // Each handler that runs, with the place of its entry among all and among the kept, and whether that has news.
    let mut open: Vec<(Event, [usize; 2], bool)> = Vec::new();
    let mut splits = Vec::new();
    for (at, &moment) in moments.iter().enumerate() {
        // How a library keeps the time is no part of the user's story.
        let is_clockwork = moment.answers.iter().all(|(site, _)| is_of_timer(site.source));
        let mut is_in_library =
            || *libraries.entry(moment.pc).or_insert_with(|| locate(image, moment.pc).is_a_librarys());
        let is_news = (readings.is_news(&moment.answers) && !(is_clockwork && is_in_library()))
            || !moment.changes.is_empty()
            || moment.skipped.is_some()
            || is_landmark(moment.index);
        match moment.step {
            Step::Interrupt(event) => open.push((event, [at, kept.len()], is_news)),
            Step::Instruction if program.at(moment.pc) == Instruction::Reti && !is_news => {
                let Some((event, [start, entry], has_news)) = open.pop() else { continue };
                let (count, last) = comings[&event];
                if count > FEW_INTERRUPTS && kept.len() == entry + 1 {
                    if let Some(quiet) = kept.pop_if(|entry| entry.index != last && !has_news) {
                        splits.extend(splits_access(moments, start, at, program).then_some(quiet));
                    }
                    continue;
                }
            }
            Step::Instruction if program.at(moment.pc) == Instruction::Reti => _ = open.pop(),
            Step::Instruction if !is_news => continue,
            _ => {}
        }
        kept.push(moment);
    }
    kept.extend(splits.into_iter().rev().take(MOST_SPLITS));
    kept.sort_by_key(|moment| moment.index);
    kept
}

/// The loads and stores among some steps of one routine, without the handlers that cut in on it. The steps go back in time
/// if `is_backwards`. Each is an address, and whether it is stored to.
fn accesses<'m>(
    moments: impl Iterator<Item = &'m &'m Moment>,
    is_backwards: bool,
    most: usize,
    program: &Program,
) -> Vec<(u16, bool)> {
    let mut depth = 0;
    let own = moments.take(FARTHEST).map(|moment| (moment.step, program.at(moment.pc))).filter(|step| {
        let deeper = i32::from(matches!(step.0, Step::Interrupt(_)))
            - i32::from(*step == (Step::Instruction, Instruction::Reti));
        depth += if is_backwards { -deeper } else { deeper };
        depth == 0 && deeper == 0
    });
    let access = |(_, instruction)| match instruction {
        Instruction::Lds { address, .. } => Some((address, false)),
        Instruction::Sts { address, .. } => Some((address, true)),
        _ => None,
    };
    own.take(most).filter_map(access).collect()
}

/// Whether a handler has stored to a variable between a load of it and the store or the load of its next byte.
fn splits_access(moments: &[&Moment], entry: usize, end: usize, program: &Program) -> bool {
    let before = |most| accesses(moments[..entry].iter().rev(), true, most, program);
    let after = |most| accesses(moments[end + 1..].iter(), false, most, program);
    let nearest = |accesses: Vec<(u16, bool)>, address| accesses.into_iter().find(|&(own, _)| own == address);
    let is_split = |address: u16| {
        let is_torn = before(1) == [(address, false)] && after(1) == [(address.wrapping_add(1), false)];
        is_torn
            || [before(NEAR), after(NEAR)].map(|side| nearest(side, address))
                == [Some((address, false)), Some((address, true))]
    };
    let inside = accesses(moments[entry + 1..end].iter(), false, FARTHEST, program);
    inside.into_iter().any(|(address, is_store)| is_store && is_split(address))
}
