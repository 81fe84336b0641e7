//! The search for a fixed point, for the main program or for one handler.
//!
//! Invariant: a stored state already includes all that handlers can do to it, and the monitors have seen everything
//! that was joined into it. States are taken up in weak topological order, calls before what follows them.

use super::contexts::Context;
use super::machine::{Effects, SetMachine, is_protocol};
use super::memory::Snapshot;
use super::run::{Abort, Run};
use super::summary::Exit;
use super::tracking::{Care, Growths};
use super::values::Slot;
use crate::chip::hidden::STATUS;
use crate::chip::{self, Cell, Event, EventSet, Pc};
use crate::domain::Ternary;
use crate::problem::Obstacle;
use indexmap::map::{Entry, IndexMap};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::sync::Arc;

/// A run from reset that has had no fork is followed for so many steps without storing anything.
const MOST_STRAIGHT_STEPS: u64 = 30_000;
/// Keeping states wholly apart stops after so many, lest a stretch with many forks multiply them without end.
const MOST_UNMERGED: usize = 20_000;
/// What a property names is not widened while it has fewer values, as the state of a state machine has.
const FEW_VALUES: usize = 16;
/// An instruction with more outcomes has used a wild pointer or return address.
const MOST_OUTCOMES: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    pc: Pc,
    context: Context,
    /// SP, the hidden status and the flags that matter.
    control: (u16, u8, Ternary),
    /// The interrupts that may be enabled, since data that a handler relies on is set up before it is.
    enabled: EventSet,
    digest: u64,
}

struct Stored {
    snapshot: Snapshot,
    growths: Growths,
    is_queued: bool,
}

#[derive(PartialEq, Eq)]
struct Turn {
    calls: Arc<[u32]>,
    rank: u32,
    index: usize,
}

impl Ord for Turn {
    fn cmp(&self, other: &Self) -> Ordering {
        let ranks = other.calls.iter().chain([&other.rank]).cmp(self.calls.iter().chain([&self.rank]));
        ranks.then(other.index.cmp(&self.index))
    }
}

impl PartialOrd for Turn {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Default)]
pub struct Analysis {
    table: IndexMap<Key, Stored, FxBuildHasher>,
    queue: BinaryHeap<Turn>,
    /// The state that each loop was last entered from. An unrolled loop goes on to later states; a cycle does not.
    latest_heads: FxHashMap<(Pc, Context), usize>,
    /// The states that were not merged on purpose and have been seen before.
    unmerged: FxHashSet<u64>,
    /// How the handler has returned, if this is the analysis of one.
    pub exit: Option<Exit>,
}

impl Analysis {
    pub fn is_finished(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.table.len() * (size_of::<(Key, Stored)>() + 48)
    }

    /// Runs on from the next stored state.
    pub fn advance(&mut self, run: &mut Run) -> Result<(), Abort> {
        let Some(Turn { index, .. }) = self.queue.pop() else { return Ok(()) };
        let Some((key, stored)) = self.table.get_index_mut(index) else { return Ok(()) };
        if run.flow.loop_headed_by(key.pc).is_some() {
            self.latest_heads.insert((key.pc, key.context), index);
        }
        stored.is_queued = false;
        run.m.memory.load(&stored.snapshot);
        (run.m.pc, run.m.context) = (key.pc, key.context);
        self.follow(run)
    }

    /// Runs from the machine's state, which is one at the reset vector, with no merging until there is a fork.
    pub fn start(&mut self, run: &mut Run) -> Result<(), Abort> {
        (run.m.pc, run.m.context, run.m.is_straight) = (Pc::RESET, Context::OUTERMOST, true);
        run.m.effects = Effects { changed_observed: true, changed_shared: true, ..Effects::default() };
        run.settle(Pc::RESET)?;
        self.follow(run)
    }

    /// Executes instructions until every way on has been stored or has ended.
    pub fn follow(&mut self, run: &mut Run) -> Result<(), Abort> {
        let straight_until = run.steps + MOST_STRAIGHT_STEPS;
        loop {
            let (pc, context, links) = (run.m.pc, run.m.context, run.m.memory.links);
            run.m.memory.journal.clear();
            run.m.is_straight &= run.steps < straight_until;
            for outcome in 1.. {
                let goes_on = run.execute(&mut self.exit)?;
                let has_forked = run.m.odometer.has_forked();
                run.m.is_straight &= !has_forked;
                if goes_on && !has_forked && (run.m.is_straight || !run.is_meeting_point(pc)) {
                    break;
                }
                if goes_on {
                    self.store(run, pc);
                }
                if !run.m.odometer.advance() {
                    run.m.is_straight = false;
                    return Ok(());
                }
                run.m.memory.undo(links);
                (run.m.pc, run.m.context) = (pc, context);
                if outcome > MOST_OUTCOMES {
                    return Err(run.learn_or(Obstacle::Imprecise));
                }
            }
        }
    }

    /// Joins the machine's state, which the instruction at `from` has led to, into the table.
    pub fn store(&mut self, run: &mut Run, from: Pc) {
        let (key, snapshot) = self.capture(run);
        let back = run.flow.loop_headed_by(key.pc).filter(|around| around.ranks.contains(&run.flow.rank(from)));
        let entry = self.table.entry(key);
        let index = entry.index();
        let stored = match entry {
            Entry::Vacant(entry) => {
                run.states += 1;
                entry.insert(Stored { snapshot, growths: Growths::default(), is_queued: false })
            }
            Entry::Occupied(entry) => {
                let latest_head = back.and_then(|_| self.latest_heads.get(&(key.pc, key.context)));
                let stored = entry.into_mut();
                if !stored.absorb(&mut run.m, &snapshot, latest_head.is_some_and(|&latest| latest >= index)) {
                    return;
                }
                stored
            }
        };
        if !std::mem::replace(&mut stored.is_queued, true) {
            let rank = back.map_or(run.flow.rank(key.pc), |around| around.ranks.end - 1);
            self.queue.push(Turn { calls: run.contexts.ranks(key.context).clone(), rank, index });
        }
    }

    /// The machine's state without what is dead or stale, and the key that it is stored under.
    fn capture(&mut self, run: &mut Run) -> (Key, Snapshot) {
        let (flags, m) = (run.forget_dead(), &mut run.m);
        let is_main_loop = run.flow.loop_headed_by(m.pc).is_some_and(|around| around.is_endless);
        if is_main_loop && m.tracking.care == Care::Thrifty {
            // What a round of the main loop leaves on the heap and the stack is mostly stale.
            for cell in (m.program.stack_limit..=chip::RAMEND).map(Cell) {
                m.memory.revise(cell, m.memory.slot(cell).with_key(false));
            }
        }
        let snapshot = m.memory.save();
        let mut digest = snapshot.digest;
        if m.tracking.is_unmerged(m.pc) && self.unmerged.len() < MOST_UNMERGED {
            digest = m.memory.register_digest(digest);
            self.unmerged.insert(digest);
        }
        let (control, enabled) =
            ((m.sp(), m.hull(STATUS).min(), flags), m.enabled_interrupts() & !EventSet::from(Event::USART_UDRE));
        (Key { pc: m.pc, context: m.context, control, enabled, digest }, snapshot)
    }
}

impl Stored {
    /// Makes the state cover another, which has come round from it if `is_cycle`. Returns whether it has grown.
    fn absorb(&mut self, m: &mut SetMachine, other: &Snapshot, is_cycle: bool) -> bool {
        let SetMachine { memory, sets, tracking, observed, sharing, pc, .. } = m;
        let widens = tracking.widens(self.growths, is_cycle);
        let merge = |cell, old: Slot, new| {
            let is_observed = observed.mask(cell) != 0;
            let is_spared = is_protocol(cell) || (is_observed && sets.members(old.set()).count() < FEW_VALUES);
            let matters = is_observed || sharing.is_touched(cell) || !is_data(cell);
            tracking.merge((*pc, cell), [old, new], widens && !is_spared, matters, sets)
        };
        let has_grown = memory.join(&mut self.snapshot, other, merge);
        // Growing several times before its turn is no sign of a loop.
        if has_grown && !self.is_queued {
            self.growths.in_cycle += u32::from(is_cycle);
            self.growths.in_all += 1;
        }
        has_grown
    }
}

fn is_data(cell: Cell) -> bool {
    cell.is_general_purpose() || cell.0 >= chip::SRAM_START
}
