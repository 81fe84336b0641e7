//! What to tell the user of a pointer that has stayed too vague: the nearest thing with a name that it is made from.
//!
//! Invariant: it only words a reason, and changes nothing that is tracked.

use super::{Tag, Tracking, adds_constant};
use crate::chip::{Cell, Pc, Program};
use crate::problem::{Obstacle, Vagueness};
use indexmap::{IndexMap, IndexSet};
use rustc_hash::{FxHashMap, FxHashSet};
use std::ops::RangeInclusive;

#[derive(Default)]
pub struct Clues {
    /// For a vague value, the variable or register that it has last been loaded from, and where.
    pub homes: FxHashMap<Tag, (Cell, Pc)>,
    /// For what has been loaded from a table, the pointer into it.
    pub indices: FxHashMap<Tag, Tag>,
    /// The accesses that may have reached the I/O registers or beyond RAM.
    pub wild: FxHashSet<Pc>,
    /// The stores that may have hit anything in a wide stretch of memory, each with that and its pointer.
    pub sweeps: IndexMap<Pc, (RangeInclusive<u16>, Tag)>,
}

impl Tracking {
    /// Makes an obstacle more telling, if it is one of a pointer.
    pub fn blame(&self, obstacle: Obstacle, program: &Program) -> Obstacle {
        let Obstacle::Imprecise(access) = obstacle else { return obstacle };
        let pointer = self.strays.iter().filter(|&&(pc, _)| pc == access).map(|&(_, tag)| tag).collect();
        let Some(vagueness) = self.vagueness(pointer, program) else { return obstacle };
        // A pointer in a variable may be sound in itself, and only seem overwritten by way of another.
        let mut sweeps = self.clues.sweeps.iter();
        let sweep = sweeps.find(|(_, (hit, _))| matches!(vagueness, Vagueness::Cell(cell, _) if hit.contains(&cell.0)));
        let of_sweep = sweep.and_then(|(&store, &(_, tag))| Some((store, self.vagueness([tag].into(), program)?)));
        let (pc, vagueness) = of_sweep.unwrap_or((access, vagueness));
        Obstacle::Vague(pc, vagueness)
    }

    fn vagueness(&self, mut cone: IndexSet<Tag>, program: &Program) -> Option<Vagueness> {
        let mut next = 0;
        while let Some(&tag) = cone.get_index(next) {
            if self.is_in_routine(tag) {
                return Some(Vagueness::Arithmetic(Pc::new(tag)));
            }
            if let Some(&(cell, load)) = self.clues.homes.get(&tag).filter(|_| tag != 0) {
                return Some(Vagueness::Cell(cell, load));
            }
            cone.extend(self.flows.sources(tag).iter().chain(self.clues.indices.get(&tag)));
            next += 1;
        }
        let advances = |&pc: &Pc| adds_constant(program.at(pc)) || program.at(pc).moved_pointer().is_some();
        let places = cone.into_iter().filter(|&tag| usize::from(tag) < program.words()).map(Pc::new);
        let step = places.filter(advances).find(|&pc| self.flow.loops_around(pc).any(|around| !around.is_endless));
        step.map(Vagueness::Walk)
    }
}
