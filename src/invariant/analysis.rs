//! The search for a fixed point, for the main program, one handler or one function.
//!
//! Invariant: the monitors have seen everything that was joined into a stored state, and its edge tells of the last run
//! from it. States are taken up in weak topological order, calls before what follows them.

mod edges;
mod stored;

use super::calls::Callee;
use super::contexts::Context;
use super::relations::project;
use super::run::{Abort, Run};
use super::summary::Exit;
use crate::chip::hidden::{STATUS, WORLD};
use crate::chip::{Event, EventSet, Instruction, Pc, World};
use crate::code::flow::calls_function;
use crate::domain::Ternary;
use crate::proof::{Body, Call, Footprint, Handlers, Hint, State};
use crate::sets::SetId;
use crate::ties::Ties;
use indexmap::map::{Entry, IndexMap};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::sync::Arc;
use stored::{Arrival, Stored};

/// Keeping states wholly apart stops after so many, lest a stretch with many forks multiply them without end.
const MOST_UNMERGED: usize = 20_000;
/// Without optimisation, what is kept wholly apart lies in the frame, of which so many bytes count.
const UNMERGED_LOCALS: u16 = 32;
/// With its share of the table, and an edge of a few steps.
pub const BYTES_PER_NODE: usize = size_of::<(Key, Stored)>() + 200;
/// The ties of a state, many of which share theirs.
const BYTES_PER_WEB: usize = 400;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    pc: Pc,
    context: Context,
    /// SP, the hidden status and the world, and the flags that matter.
    control: (u16, [u8; 2], Ternary),
    /// The interrupts that may be enabled, since data that a handler relies on is set up before it is.
    enabled: EventSet,
    digest: u64,
}

#[derive(PartialEq, Eq)]
struct Turn {
    calls: Arc<[u32]>,
    rank: u32,
    index: usize,
}

impl Ord for Turn {
    fn cmp(&self, other: &Self) -> Ordering {
        let ranks = match Arc::ptr_eq(&self.calls, &other.calls) {
            true => other.rank.cmp(&self.rank),
            false => other.calls.iter().chain([&other.rank]).cmp(self.calls.iter().chain([&self.rank])),
        };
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
    entries: Vec<usize>,
    /// The steps of the edges from readings, which are far longer than most.
    hints: usize,
    /// How many states have been stored while values were tied.
    webs: usize,
    /// The state that each loop was last entered from. An unrolled loop goes on to later states; a cycle does not.
    latest_heads: FxHashMap<(Pc, Context), usize>,
    /// The states at each place.
    places: FxHashMap<(Pc, Context), Vec<u32>>,
    /// The states that were not merged on purpose and have been seen before.
    unmerged: FxHashSet<u64>,
    /// How the handler has returned, if this is the analysis of one.
    pub exit: Option<Exit>,
    /// Each state that has been copied into a calm world, with its copy.
    pub calmed: Option<Vec<(usize, usize)>>,
    /// If this is the analysis of a function, the SP that it was entered with, and the states in which it is left.
    entry_sp: Option<u16>,
    exits: Vec<usize>,
    /// The functions whose summaries the next state waits for.
    callees: Vec<Callee>,
}

impl Analysis {
    pub fn is_finished(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.table.len() * BYTES_PER_NODE
            + self.hints * size_of::<Hint>()
            + self.webs * BYTES_PER_WEB
            + self.callees.last().map_or(0, |callee| callee.analysis.bytes())
    }

    pub fn into_body(self) -> Body {
        Body { nodes: self.table.into_values().map(|stored| stored.node).collect(), entries: self.entries }
    }

    /// The analysis of the function that the machine has just entered.
    pub fn of_call(run: &mut Run) -> Self {
        let mut analysis = Self { entry_sp: Some(run.m.sp()), ..Self::default() };
        let index = analysis.store_start(run);
        analysis.enqueue(run, index, 0);
        analysis
    }

    pub fn into_call(mut self, footprint: Footprint) -> Call {
        Call { footprint, exits: std::mem::take(&mut self.exits), nodes: self.into_body().nodes }
    }

    /// Runs on from the next stored state.
    pub fn advance(&mut self, run: &mut Run) -> Result<(), Abort> {
        while let Some(callee) = self.callees.pop_if(|callee| callee.analysis.is_finished()) {
            run.finish_summary(callee);
        }
        if let Some(Callee { footprint, trail, analysis, steps, .. }) = self.callees.last_mut() {
            std::mem::swap(footprint, &mut run.m.touched);
            std::mem::swap(trail, &mut run.reusable.trail);
            run.calls.depth += 1;
            let before = run.steps;
            analysis.advance(run)?;
            (run.calls.depth, *steps) = (run.calls.depth - 1, *steps + run.steps - before);
            std::mem::swap(footprint, &mut run.m.touched);
            std::mem::swap(trail, &mut run.reusable.trail);
            return Ok(());
        }
        let Some(Turn { index, .. }) = self.queue.pop() else { return Ok(()) };
        let Some((key, stored)) = self.table.get_index_mut(index) else { return Ok(()) };
        if run.flow.loop_headed_by(key.pc).is_some() {
            self.latest_heads.insert((key.pc, key.context), index);
        }
        stored.is_queued = false;
        run.m.memory.load(&stored.node.state);
        (run.m.pc, run.m.context, run.m.memory.ties) = (key.pc, key.context, stored.node.ties.clone());
        self.follow(run, index)
    }

    /// Runs from the machine's state, which is a start, with no merging until there is a fork.
    pub fn start(&mut self, run: &mut Run) -> Result<(), Abort> {
        (run.m.context, run.m.is_straight) = (Context::OUTERMOST, run.unsummarised().is_empty());
        run.observe(run.m.pc);
        let index = self.store_start(run);
        self.follow(run, index)
    }

    /// Stores the machine's state under a key that no other has, so that nothing is ever joined into it.
    fn store_start(&mut self, run: &mut Run) -> usize {
        let (control, enabled, digest) =
            ((u16::MAX, [0; 2], Ternary::UNKNOWN), EventSet::NONE, self.entries.len() as u64);
        let key = Key { pc: run.m.pc, context: run.m.context, control, enabled, digest };
        let (index, _) = self.table.insert_full(key, Stored::new(key.pc, run.m.memory.save(), Ties::default(), None));
        self.entries.push(index);
        index
    }

    /// Copies the states at the head of each main loop into the calm worlds. Returns false if that has been done.
    pub fn calm_down(&mut self, run: &mut Run) -> bool {
        if self.calmed.is_some() {
            return false;
        }
        let mut calmed = Vec::new();
        for (index, world) in (0..self.table.len()).flat_map(|index| World::CALM.map(|world| (index, world))) {
            let Some((key, stored)) = self.table.get_index(index) else { continue };
            if run.flow.loop_headed_by(key.pc).is_some_and(|around| around.is_endless) {
                run.m.memory.load(&stored.node.state);
                run.m.memory.overwrite(WORLD, SetId::from(world as u8).into());
                (run.m.pc, run.m.context) = (key.pc, key.context);
                calmed.extend(self.store(run, Pc::RESET, None).map(|copy| (index, copy)));
            }
        }
        self.calmed = Some(calmed);
        true
    }

    /// Stores the machine's state as one that a handler starts in.
    pub fn store_entry(&mut self, run: &mut Run) {
        let entry = self.store(run, run.m.pc, None);
        self.entries.extend(entry);
    }

    /// Joins the machine's state, which the instruction at `from` has led to, into the table, and says where,
    /// unless its ties show that there is no such state.
    fn store(&mut self, run: &mut Run, from: Pc, in_force: Option<Handlers>) -> Option<usize> {
        run.m.tighten().ok()?;
        run.arrivals += 1;
        let (key, state) = self.capture(run);
        let ties = project(&run.m.memory.ties);
        // A round may end with a call, whose return is then the way back.
        let is_return = run.m.program.at(from) == Instruction::Ret;
        let source = if is_return { key.pc.offset(-1) } else { from };
        let source = if is_return && !run.m.program.at(source).is_call() { source.offset(-1) } else { source };
        let back = run.flow.loop_headed_by(key.pc).filter(|around| around.ranks.contains(&run.flow.rank(source)));
        let (rank, is_exit) = (back.map_or(run.flow.rank(key.pc), |around| around.ranks.end - 1), self.is_exit(&run.m));
        let entry = self.table.entry(key);
        let index = entry.index();
        match entry {
            Entry::Vacant(entry) => {
                let is_entry = calls_function(run.m.program, from) && from != key.pc;
                is_entry.then(|| run.calls.note_entry(key.pc));
                run.states += 1;
                self.webs += usize::from(run.m.tracking.has_ties());
                // An exit counts as queued, so that it is never run from.
                entry.insert(Stored {
                    is_entry,
                    is_reading: run.m.reading.is_some(),
                    is_queued: is_exit,
                    ..Stored::new(key.pc, state, ties, in_force)
                });
                self.exits.extend(is_exit.then_some(index));
                self.note_state(run, index);
            }
            Entry::Occupied(entry) => {
                let latest_head = back.and_then(|_| self.latest_heads.get(&(key.pc, key.context)));
                let arrival =
                    Arrival { is_cycle: latest_head.is_some_and(|&latest| latest >= index), is_back: back.is_some() };
                if !entry.into_mut().absorb(&mut run.m, (&state, &ties), arrival) {
                    return Some(index);
                }
            }
        }
        self.enqueue(run, index, rank);
        Some(index)
    }

    /// Counts a new state at the machine's place, and has the keys questioned if it makes a crowd.
    fn note_state(&mut self, run: &mut Run, index: usize) {
        let m = &run.m;
        // Judging a graph for temporal goals costs too much to be repeated as the room grows, and readings crowd on
        // purpose.
        if m.follows_atoms || m.reading.is_some() {
            return;
        }
        let states = self.places.entry((m.pc, m.context)).or_default();
        states.push(index as u32);
        let is_crowd = m.tracking.crowds.is_crowd(states.len());
        // Start-up code walks over all variables once, which is cheap.
        let is_start_up = m.context == Context::OUTERMOST && run.level() == 0 && !m.tracking.follows_handlers();
        let is_record = !is_start_up && m.tracking.clues.is_record(states.len());
        if is_crowd || is_record {
            let keys = |&index: &u32| m.memory.keys(&self.table[index as usize].node.state);
            let (place, keys) = (run.alarm(m.pc), Vec::from_iter(states[states.len() / 2..].iter().map(keys)));
            is_record.then(|| run.m.tracking.clues.note_crowd(&place, states.len(), keys.iter().flatten().copied()));
            is_crowd.then(|| run.m.tracking.thin(&place, &keys));
        }
    }

    fn enqueue(&mut self, run: &Run, index: usize, rank: u32) {
        if !std::mem::replace(&mut self.table[index].is_queued, true) {
            self.queue.push(Turn { calls: run.contexts.ranks(run.m.context).clone(), rank, index });
        }
    }

    /// The machine's state without what is dead or stale, and the key that it is stored under.
    fn capture(&mut self, run: &mut Run) -> (Key, State) {
        let look = if run.m.follows_atoms && run.level() == 0 { run.look() } else { 0 };
        let (flags, m) = (run.forget_dead(), &mut run.m);
        // A poll that has found nothing must not be merged with one that has.
        let look = look ^ if m.follows_atoms { u64::from(std::mem::take(&mut m.stalls).0) } else { 0 };
        // A task's loop leaves the other tasks' stacks and registers as they are.
        if run.flow.loop_headed_by(m.pc).is_some_and(|around| around.is_main) && !m.tracking.follows_handlers() {
            m.forget_stale_keys();
        }
        let mut state = m.memory.save();
        if let Some(is_forgone) = m.tracking.crowds.forgone_at(m.pc) {
            for (cell, slot) in m.memory.keys(&state).into_iter().filter(|&(cell, slot)| is_forgone(cell, slot)) {
                m.memory.revise(cell, slot.with_key(false));
            }
            state = m.memory.save();
        }
        let mut digest = m.memory.digest(&state) ^ look ^ m.reading.unwrap_or(0);
        if m.tracking.is_unmerged(m.pc) && self.unmerged.len() < MOST_UNMERGED {
            digest = m.memory.register_digest(digest, m.sp().saturating_add(1)..m.sp().saturating_add(UNMERGED_LOCALS));
            self.unmerged.insert(digest);
        }
        let control = (m.sp(), [STATUS, WORLD].map(|cell| m.hull(cell).min()), flags);
        let enabled = m.enabled_interrupts() & !EventSet::from(Event::USART_UDRE);
        (Key { pc: m.pc, context: m.context, control, enabled, digest }, state)
    }
}
