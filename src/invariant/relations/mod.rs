//! The ties of stored states: what is kept of those that a run has made, and what two states have in common.
//!
//! Invariant: the result follows from what it is made from, so the checker can confirm it. Which rows are kept bears
//! only on precision.

mod basis;
mod columns;
mod join;
mod projection;
mod templates;

pub use columns::Candidate;
pub use join::Manner;
pub use projection::project;

use crate::ties::Ties;
use rustc_hash::FxHashMap;

const MOST_JOINS: usize = 1024;

/// The latest joins. Code that leaves the tied cells alone needs the same one at each of its states.
#[derive(Default)]
pub struct Joins {
    known: FxHashMap<([Ties; 2], Vec<Candidate>, Manner), Joined>,
    /// The cells of all that have had to be worked out.
    pub work: u64,
}

#[derive(Clone)]
pub struct Joined {
    /// It has the values that are left to each candidate.
    pub whole: Ties,
    pub tidied: Ties,
}

impl Joins {
    /// The ties that cover an old state and a new one. The candidates are sorted by cell.
    pub fn of(&mut self, sides: [&Ties; 2], candidates: Vec<Candidate>, manner: Manner) -> Joined {
        if self.known.len() == MOST_JOINS {
            self.known.clear();
        }
        let entry = self.known.entry((sides.map(Ties::clone), candidates, manner));
        let joined = entry.or_insert_with_key(|(_, candidates, _)| {
            self.work += candidates.len() as u64;
            let whole = join::join(sides, candidates, manner).unwrap_or_default();
            Joined { tidied: whole.web().cloned().map(projection::tidy).unwrap_or_default(), whole }
        });
        joined.clone()
    }
}
