//! Folds what repeats in a run.
//!
//! Invariant: every round that is left out is counted.

use super::Line;
use crate::verify::replay::Moment;

/// The longest sequence of lines that is recognised when it repeats.
const LONGEST_PERIOD: usize = 64;

/// A line to be. Only the moments that are kept in the end are put into words.
pub enum Part<'m> {
    Moment(&'m Moment),
    Mark(Line),
}

/// The shortest period with which the first items come three times or more in a row, and how often they do.
pub fn repetition<T>(items: &[T], longest: usize, are_alike: impl Fn(&T, &T) -> bool) -> Option<(usize, usize)> {
    let is_round = |round: &&[T]| round.iter().zip(items).all(|(a, b)| are_alike(a, b));
    let rounds = |period: usize| (period, items.chunks_exact(period).take_while(is_round).count());
    (1..=longest.min(items.len() / 3)).map(rounds).find(|&(_, rounds)| rounds >= 3)
}

/// Keeps the first and the last round of whatever comes three times or more in a row.
pub fn fold<'m>(moments: &[&'m Moment]) -> Vec<Part<'m>> {
    let (mut parts, mut rest) = (Vec::new(), moments);
    while let Some(&first) = rest.first() {
        let Some((period, rounds)) = repetition(rest, LONGEST_PERIOD, |a, b| (a.pc, a.step) == (b.pc, b.step)) else {
            parts.push(Part::Moment(first));
            rest = &rest[1..];
            continue;
        };
        parts.extend(rest[..period].iter().map(|&moment| Part::Moment(moment)));
        let (last, resumed) = (rest[period - 1], rest[period * (rounds - 1)]);
        let interrupts = resumed.served.since(last.served.and(last.step)).all;
        parts.push(Part::Mark(Line::Repeat { lines: period, times: rounds - 2, interrupts }));
        rest = &rest[period * (rounds - 1)..];
    }
    parts
}
