//! Summaries of functions, so that one analysis serves all callers that agree on what the function touches.
//!
//! A function is followed from each caller until it has been entered in many ways, and again if summaries do not pay.
//!
//! Invariant: a summary is used only for a state that its first node covers within its footprint.

use super::analysis::Analysis;
use super::run::Run;
use super::slot::Slot;
use crate::chip::hidden::SPARE;
use crate::chip::registers::SREG;
use crate::chip::{CELL_COUNT, Cell, Event, EventSet, Pc};
use crate::code::liveness::Live;
use crate::domain::ones;
use crate::proof::{Call, Footprint, NO_LINK, Node, State};
use crate::sets::{SetId, Symbol};
use rustc_hash::FxHashMap;
use std::sync::{Arc, Weak};

/// A function is summarised once it has been entered in more ways, unless it turns out to take so few steps.
const FEW_ENTRIES: usize = 2;
const FEW_STEPS: u64 = 60;
/// A function may have so many summaries that are not used again.
const FEW_MISSES: usize = 24;
/// How many functions may be summarised within one another.
const DEEPEST: usize = 8;

/// What a caller has to have exactly as a summary does.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Signature {
    pc: Pc,
    sp: u16,
    /// With symbols for those that the function does not use.
    registers: [SetId; 32],
    flags: SetId,
    enabled: EventSet,
    live_after: Live,
    is_in_walk: bool,
}

/// How a function has fared.
#[derive(Default)]
struct Record {
    entries: usize,
    uses: usize,
    summaries: usize,
    most_steps: u64,
}

#[derive(Default)]
pub struct Calls {
    /// The latest last.
    known: FxHashMap<Signature, Vec<Arc<Call>>>,
    made: Vec<Weak<Call>>,
    records: FxHashMap<Pc, Record>,
    /// How many are being summarised, one within another.
    pub depth: usize,
    /// Whoever is to get the proof needs every step.
    pub are_barred: bool,
}

/// A function that is being summarised.
pub struct Callee {
    pub signature: Signature,
    pub footprint: Box<Footprint>,
    pub analysis: Analysis,
    pub steps: u64,
}

impl Calls {
    pub fn note_entry(&mut self, pc: Pc) {
        self.records.entry(pc).or_default().entries += 1;
    }

    pub fn add(&mut self, Callee { signature, footprint, analysis, steps }: Callee) {
        let call = Arc::new(analysis.into_call(*footprint));
        let record = self.records.entry(signature.pc).or_default();
        (record.summaries, record.most_steps) = (record.summaries + 1, record.most_steps.max(steps));
        self.made.push(Arc::downgrade(&call));
        self.known.entry(signature).or_default().push(call);
    }

    pub fn nodes(&mut self) -> usize {
        self.made.retain(|call| call.strong_count() > 0);
        self.made.iter().filter_map(Weak::upgrade).map(|call| call.nodes.len()).sum()
    }
}

impl Run<'_> {
    /// Whether the function that the machine has just entered is to be leapt over.
    pub fn wants_summary(&self) -> bool {
        let pays = |record: &Record| {
            let is_large = record.summaries == 0 || record.most_steps > FEW_STEPS;
            // Each summary has one use by the call that it was made for, and a further one pays for two misses.
            record.entries > FEW_ENTRIES && is_large && 3 * record.summaries < FEW_MISSES + 2 * record.uses
        };
        let (tracking, pc) = (&self.m.tracking, self.m.pc);
        let is_possible = !self.calls.are_barred && self.level() == 0 && !tracking.follows_handlers();
        is_possible
            && self.calls.depth < DEEPEST
            && (tracking.splits_argument(pc) || self.calls.records.get(&pc).is_some_and(pays))
    }

    fn unused_registers(&self) -> u32 {
        self.liveness.within(self.m.pc, Live::default()).dead_registers()
    }

    /// The most significant byte of the arguments that has several values, if they are to be taken one by one.
    pub fn argument_to_split(&self) -> Option<Cell> {
        let used = ones((!self.unused_registers()).into()).map(|number| Cell::r(number as u8));
        let highest = used.filter(|&register| self.m.set_of(register).single().is_none()).last();
        highest.filter(|_| self.m.tracking.splits_argument(self.m.pc))
    }

    fn signature(&mut self) -> Signature {
        let (unused, m) = (self.unused_registers(), &mut self.m);
        let registers = std::array::from_fn(|number| match Cell::r(number as u8) {
            register if unused >> number & 1 == 1 => Symbol::Register(register).into(),
            register => m.sets.plain(m.set_of(register)),
        });
        Signature {
            pc: m.pc,
            sp: m.sp(),
            registers,
            flags: m.set_of(SREG),
            enabled: m.enabled_interrupts(),
            live_after: self.contexts.live_after(m.context),
            is_in_walk: self.contexts.is_in_walk(m.context),
        }
    }

    /// A summary that serves for the machine's state, or else the beginning of one, for which the state is changed.
    pub fn summary_of_call(&mut self) -> Result<Arc<Call>, Box<Callee>> {
        let (signature, state) = (self.signature(), self.m.memory.save());
        let known = self.calls.known.get(&signature).into_iter().flatten();
        let akin: Vec<&Arc<Call>> = known.rev().filter(|call| self.is_akin(call, &state)).collect();
        let covers = |(cell, wide): (Cell, Slot)| self.m.sets.covers(wide.set(), self.m.set_of(cell));
        if let Some(&call) = akin.iter().find(|call| self.differences(call, &state).all(covers)) {
            let call = call.clone();
            self.calls.records.entry(signature.pc).or_default().uses += 1;
            return Ok(call);
        }
        if let Some(&earlier) = akin.first() {
            let (widens, differences) = (akin.len() > 1, Vec::from_iter(self.differences(earlier, &state)));
            for (cell, old) in differences {
                let joined = self.m.merge(cell, [old, self.m.memory.slot(cell)], widens);
                self.m.memory.revise(cell, joined);
            }
        }
        let m = &mut self.m;
        m.memory.links.fill(NO_LINK);
        m.forget_symbols(0..if self.calls.depth > 0 { CELL_COUNT as u16 } else { 0 });
        for (register, set) in (0..).map(Cell).zip(signature.registers).filter(|(_, set)| set.is_symbol()) {
            m.memory.revise(register, set.into());
        }
        let mut footprint = Box::<Footprint>::default();
        let enables = Event::interrupts().map(|event| event.vector().enable.cell);
        enables.chain(m.observed.cells.iter().copied()).for_each(|cell| footprint.note(cell, false));
        SPARE.take(self.watched.len()).for_each(|cell| footprint.note(Cell(cell), true));
        Err(Box::new(Callee { signature, footprint, analysis: Analysis::of_call(self), steps: 0 }))
    }

    /// The cells beside the registers in which a summary starts otherwise than the machine's state, with what they hold.
    fn differences<'a>(&'a self, call: &'a Call, state: &'a State) -> impl Iterator<Item = (Cell, Slot)> {
        let entry = &call.nodes[0].state;
        let touched = call.footprint.touched(|chunk| chunk != 0 && entry.chunks[chunk] != state.chunks[chunk]);
        let slots = touched.map(|cell| (cell, self.m.memory.stored(entry, cell)));
        slots.filter(|&(cell, slot)| slot.set() != self.m.set_of(cell))
    }

    /// Whether a summary starts from a state that would be merged with the machine's, as far as its footprint goes.
    fn is_akin(&self, call: &Call, state: &State) -> bool {
        self.differences(call, state).all(|(cell, slot)| !slot.keeps_apart() && !self.m.memory.slot(cell).keeps_apart())
    }

    /// Takes the machine to one of a summary's exits.
    pub fn leave_by(&mut self, call: &Call, exit: &Node) {
        let m = &mut self.m;
        for cell in call.footprint.written() {
            let [before, after] = [&call.nodes[0], exit].map(|node| m.memory.stored(&node.state, cell));
            if cell.is_general_purpose() && after.set() == Symbol::Register(cell).into() {
                continue;
            }
            let (own, set) = (m.memory.slot(cell), m.sets.plain(after.set()));
            // What the function has made of another caller's value, it has made of this one.
            m.tracking.note_flow(before.tag(), own.tag());
            let like: Slot = if after.tag() == before.tag() && after.tag() != 0 { own } else { after };
            m.memory.overwrite(cell, like.with_set(set));
        }
        (m.pc, m.context) = (exit.pc, self.contexts.unwind(m.context, m.sp()));
        self.steps += 1;
    }
}
