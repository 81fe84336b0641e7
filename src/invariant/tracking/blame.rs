//! What to tell the user of a pointer that has stayed too vague, or of a value that multiplies the states: the nearest
//! thing with a name that it is made from.
//!
//! Invariant: it only words a reason, and changes nothing that is tracked.

use super::{Tag, Tracking, adds_constant};
use crate::chip::{Cell, Event, Pc, Program};
use crate::invariant::slot::Slot;
use crate::problem::{CallPath, Obstacle, Vagueness};
use crate::sets::SetId;
use indexmap::{IndexMap, IndexSet};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

/// Fewer states at one place explain no long search.
const SMALLEST_CROWD: usize = 32;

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
    crowd: Option<Crowd>,
    /// The first handler that no summary could stand for, and whether tasks have been switched while one is followed.
    pub interleaved: Option<Event>,
    pub has_tasks: bool,
}

/// The place that has had the most states in any attempt.
struct Crowd {
    path: CallPath,
    states: usize,
    /// The key that has the most values there, with the tags of those.
    key: Option<(Cell, IndexSet<Tag>)>,
}

impl Clues {
    /// Whether a place with so many states is to be noted. The count doubles from one to the next.
    pub fn is_record(&self, states: usize) -> bool {
        states >= self.crowd.as_ref().map_or(SMALLEST_CROWD, |crowd| 2 * crowd.states)
    }

    /// Notes a place with the keys of some of its states.
    pub fn note_crowd(&mut self, place: &[Pc], states: usize, keys: impl Iterator<Item = (Cell, Slot)>) {
        let mut columns: BTreeMap<Cell, (FxHashSet<SetId>, IndexSet<Tag>)> = BTreeMap::new();
        for (cell, slot) in keys {
            let (values, tags) = columns.entry(cell).or_default();
            values.insert(slot.set());
            tags.insert(slot.tag());
        }
        let varied = columns.into_iter().filter(|(_, (values, _))| values.len() > 1);
        let key = varied.max_by_key(|(_, (values, _))| values.len()).map(|(cell, (_, tags))| (cell, tags));
        self.crowd = Some(Crowd { path: CallPath::new(place), states, key });
    }
}

impl Tracking {
    /// Makes an obstacle more telling, if it is one of a pointer.
    pub fn blame(&self, obstacle: Obstacle, program: &Program) -> Obstacle {
        let Obstacle::Imprecise(access) = obstacle else { return obstacle };
        let pointer = self.strays.iter().filter(|&&(pc, _)| pc == access.pc()).map(|&(_, tag)| tag).collect();
        let Some(vagueness) = self.vagueness(pointer, program) else { return obstacle };
        // A pointer in a variable may be sound in itself, and only seem overwritten by way of another.
        let mut sweeps = self.clues.sweeps.iter();
        let sweep = sweeps.find(|(_, (hit, _))| matches!(vagueness, Vagueness::Cell(cell, _) if hit.contains(&cell.0)));
        let of_sweep = sweep.and_then(|(&store, &(_, tag))| Some((store, self.vagueness([tag].into(), program)?)));
        let (pc, vagueness) = of_sweep.unwrap_or((access.pc(), vagueness));
        Obstacle::Vague(if pc == access.pc() { access } else { pc.into() }, vagueness)
    }

    /// What makes the attempts long: a handler that is followed from every place, or the place with the most states.
    pub fn burden(&self, program: &Program) -> Option<Obstacle> {
        let of_tasks = self.unsummarised.iter().next().filter(|_| self.clues.has_tasks);
        if let Some(event) = self.clues.interleaved.or(of_tasks) {
            return Some(Obstacle::Interleaving(event, self.clues.has_tasks));
        }
        let Crowd { path, key, .. } = self.clues.crowd.as_ref()?;
        let cause = key.as_ref().and_then(|(cell, tags)| match cell.is_sram() && cell.0 < self.stack_limit {
            true => Some(Vagueness::Cell(*cell, path.pc())),
            false => self.vagueness(tags.clone(), program),
        });
        Some(Obstacle::Crowd(*path, cause))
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
