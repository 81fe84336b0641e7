//! The lemma of a queue that a handler drains: while its interrupt is off, the queue is empty.
//!
//! Invariant: a vertex keeps the lemma only if it is true whenever a run arrives there. That is shown by induction, from
//! the greatest set of vertices whose edges and handlers all preserve it.

use super::ending::{Allowance, Endings};
use super::flowchart::Flowchart;
use super::shadow::{Place, Shadow};
use super::twin::{Stance, Twin};
use super::walker::{Address, Routine, Target, Visitor};
use crate::chip::{Cell, Event, Machine};
use crate::deadline::{Deadline, OutOfTime};
use crate::domain::{Term, Terms, Value};
use crate::proof::{Handler, Proof, Rerun};
use rustc_hash::FxHashSet;
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Queue {
    pub event: Event,
    /// The cell that the handler moves, and the one that it equals when the queue is empty, if that is not at zero.
    pub tail: Cell,
    pub head: Option<Cell>,
}

impl Queue {
    pub fn cells(self) -> impl Iterator<Item = Cell> {
        [self.event.vector().enable.cell, self.tail].into_iter().chain(self.head)
    }

    pub fn is_written_by(self, handler: &Handler) -> bool {
        handler.writes.iter().any(|&(written, _)| self.cells().any(|cell| cell == written))
    }

    /// Whether the interrupt is enabled, the tail, and the head.
    pub fn terms(self, mut read: impl FnMut(Cell) -> Terms) -> (Term, Terms, Terms) {
        let enable = self.event.vector().enable;
        (read(enable.cell).0[usize::from(enable.index)], read(self.tail), self.head.map_or(0.into(), read))
    }

    pub fn lemma(self, read: impl FnMut(Cell) -> Terms) -> Term {
        let (is_enabled, tail, head) = self.terms(read);
        is_enabled | (tail ^ head).fits(0.into())
    }

    fn is_plain_in(self, m: &Rerun) -> bool {
        let (enable, tail) = (self.event.vector().enable, m.hull(self.tail).known());
        m.hull(enable.cell).min() & enable.mask() != 0
            || (tail.is_some() && tail == self.head.map_or(Some(0), |head| m.hull(head).known()))
    }
}

/// Follows the lemma along the steps of a vertex.
struct Induction<'i> {
    queue: Queue,
    /// Whether it is true so far. A handler that preserves it hands it on, whatever that does to the cells.
    so_far: Term,
    keepers: &'i FxHashSet<Address>,
    outcomes: Vec<(Target, Term)>,
}

impl Induction<'_> {
    fn now(&self, twin: &mut Twin) -> Term {
        self.queue.lemma(|cell| twin.get(cell).spelt_out())
    }
}

impl<'p> Visitor<'p> for Induction<'_> {
    fn before_handlers(&mut self, twin: &mut Twin, handlers: &'p [Arc<Handler>]) {
        let is_kept = handlers.iter().all(|handler| self.keepers.contains(&Address::of(&**handler)));
        self.so_far = if is_kept { self.now(twin) } else { Term::FALSE };
    }

    fn before_step(&mut self, twin: &mut Twin, _: &'p [Arc<Handler>]) {
        let handed_on = !self.so_far | self.now(twin);
        twin.shadow.iter_mut().for_each(|shadow| shadow.guard = shadow.guard & handed_on);
    }

    fn outcome(&mut self, twin: &mut Twin, target: Target) {
        let is_true = if self.queue.is_plain_in(&twin.sets) { Term::TRUE } else { self.now(twin) };
        self.outcomes.extend(twin.shadow.as_ref().map(|shadow| (target, shadow.guard & !is_true)));
    }
}

/// For each node of a checked proof's main program, whether the lemma is true on arrival there.
pub fn nodes_with_lemma(
    sets: Rerun,
    proof: &Proof,
    queue: Queue,
    allowance: Allowance,
    deadline: &Deadline,
) -> Result<Arc<[bool]>, OutOfTime> {
    let mut endings =
        Endings { twin: Twin::new(sets), deadline, allowance, assumed: Vec::new(), memory: Default::default() };
    let main = Routine { body: &proof.main, entry_sp: None };
    let chart = Flowchart::new(&mut endings.twin, main, &[Stance::Free], deadline, |_, _, _| {})?;
    Ok(endings.lemma_holds(&chart, queue))
}

impl<'p> Endings<'_, 'p> {
    fn keeps(&mut self, handler: &'p Handler, queue: Queue) -> bool {
        !queue.is_written_by(handler)
            || self.effect(handler).is_some_and(|mut end| {
                let (before, after) = (queue.lemma(at_first), queue.lemma(|cell| end.read(Place::Cell(cell))));
                let was_enabled = if handler.event == queue.event { queue.terms(at_first).0 } else { Term::TRUE };
                (end.guard & was_enabled & before & !after).is_impossible(self.deadline)
            })
    }

    /// For each vertex, whether the lemma is true on arrival there.
    pub fn lemma_holds(&mut self, chart: &Flowchart<'p>, queue: Queue) -> Arc<[bool]> {
        let key = (Address::of(chart.routine.body), queue);
        if let Some(known) = self.memory.lemmas.get(&key) {
            return known.clone();
        }
        let handlers = chart.handlers_of(&chart.whole());
        let keepers = handlers.into_iter().filter(|handler| self.keeps(handler, queue));
        let keepers: FxHashSet<Address> = keepers.map(Address::of).collect();
        let mut holds = vec![true; chart.vertices.len()];
        chart.routine.body.entries.iter().for_each(|&entry| holds[entry] = false);
        let is_touched = |index: &usize| {
            let vertex = &chart.vertices[*index];
            queue.cells().any(|cell| vertex.touches(cell))
                || vertex.handlers.iter().any(|&handler| !keepers.contains(&Address::of(handler)))
        };
        let mut pending: Vec<usize> = (0..holds.len()).filter(|index| !holds[*index] || is_touched(index)).collect();
        while let Some(index) = pending.pop() {
            let copies =
                chart.calmed.iter().filter(|&&(node, _)| node == index && !holds[index]).map(|&(_, copy)| copy);
            for target in [copies.collect(), self.breaches(chart, index, queue, holds[index], &keepers)].concat() {
                pending.extend(std::mem::replace(&mut holds[target], false).then_some(target));
            }
        }
        self.memory.lemmas.entry(key).or_insert(holds.into()).clone()
    }

    /// The vertices that a run may get to from this one with the lemma false.
    fn breaches(
        &mut self,
        chart: &Flowchart<'p>,
        index: usize,
        queue: Queue,
        holds: bool,
        keepers: &FxHashSet<Address>,
    ) -> Vec<usize> {
        let (vertex, mut start) = (&chart.vertices[index], Shadow::begin());
        if self.is_spent() || queue.cells().any(|cell| vertex.lent_stack.contains(&cell.0)) {
            return vertex.edges(0).iter().filter_map(|edge| edge.node()).collect();
        }
        start.guard = if holds { queue.lemma(at_first) } else { Term::TRUE };
        let mut induction = Induction { queue, so_far: Term::FALSE, keepers, outcomes: Vec::new() };
        self.twin.walk(chart.routine, &chart.routine.body.nodes[index], (Stance::Free, Some(start)), &mut induction);
        let breached = induction.outcomes.into_iter().filter(|(_, is_false)| !is_false.is_impossible(self.deadline));
        breached.filter_map(|(target, _)| if let Target::Node(node) = target { Some(node) } else { None }).collect()
    }
}

pub fn at_first(cell: Cell) -> Terms {
    Place::Cell(cell).at_first()
}
