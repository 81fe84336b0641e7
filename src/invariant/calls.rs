//! Summaries of functions, so that one analysis serves all callers that agree on what the function touches.
//!
//! A function is followed from each caller until it has been entered in many ways, and again if summaries do not pay.
//!
//! Invariant: a summary is used only for a state that its first node covers within its footprint.

use super::analysis::Analysis;
use super::reuse::Trail;
use super::run::Run;
use super::slot::Slot;
use crate::chip::hidden::{SPARE, STATUS};
use crate::chip::registers::SREG;
use crate::chip::{CELL_COUNT, Cell, Event, EventSet, Pc};
use crate::code::liveness::Live;
use crate::domain::{Ternary, Value, ones};
use crate::proof::{Call, Footprint, Hint, NO_LINK, Node, State};
use crate::sets::{SetId, Symbol};
use crate::ties::Ties;
use rustc_hash::FxHashMap;
use std::sync::{Arc, Weak};

/// A function is summarised once it has been entered in more ways, unless it turns out to take so few steps.
const FEW_ENTRIES: usize = 2;
const FEW_STEPS: u64 = 60;
/// More ways to enter a function than this are not its constant arguments, but the values of a variable.
const FEW_EXACT_ENTRIES: usize = 8;
/// A function may have so many summaries that are not used again.
const FEW_MISSES: usize = 24;
/// A leading byte with fewer values says too little of how large a number is, so some bits of the next are split too.
const FEW_LEADING_VALUES: u8 = 16;
const NEXT_BITS: u8 = 0b1110_0000;
/// How many functions may be summarised within one another.
const DEEPEST: usize = 8;

/// What a caller has to have exactly as a summary does.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Signature {
    pub pc: Pc,
    sp: u16,
    /// With symbols for those that the function does not use.
    registers: [SetId; 32],
    /// SREG and the hidden status.
    flags: [SetId; 2],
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
    pub made: Vec<Weak<Call>>,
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
    pub trail: Trail,
    pub analysis: Analysis,
    pub steps: u64,
}

impl Calls {
    pub fn note_entry(&mut self, pc: Pc) {
        self.records.entry(pc).or_default().entries += 1;
    }

    fn add(&mut self, signature: Signature, call: Arc<Call>, steps: u64) {
        let record = self.records.entry(signature.pc).or_default();
        (record.summaries, record.most_steps) = (record.summaries + 1, record.most_steps.max(steps));
        self.known.entry(signature).or_default().push(call);
    }

    pub fn has_summaries(&self) -> bool {
        !self.known.is_empty()
    }

    pub fn nodes(&mut self) -> usize {
        self.made.retain(|call| call.strong_count() > 0);
        self.made.iter().filter_map(Weak::upgrade).map(|call| call.nodes.len()).sum()
    }
}

impl Run<'_> {
    pub fn finish_summary(&mut self, Callee { signature, footprint, trail, analysis, steps }: Callee) {
        let call = Arc::new(analysis.into_call(*footprint));
        self.reusable.note_summary(signature.pc, &trail);
        self.bequeath_call(&signature, &call, steps);
        self.calls.made.push(Arc::downgrade(&call));
        self.calls.add(signature, call, steps);
    }

    /// Whether the function that the machine has just entered is to be leapt over.
    pub fn wants_summary(&self) -> bool {
        let pays = |record: &Record| {
            let is_large = record.summaries == 0 || record.most_steps > FEW_STEPS;
            // Ties would be carried through every state of the function, and words that it pushes come apart.
            let is_worth_it = (record.entries > FEW_ENTRIES && is_large) || !self.m.memory.ties.is_empty();
            // Each summary has one use by the call that it was made for, and a further one pays for two misses.
            is_worth_it && 3 * record.summaries < FEW_MISSES + 2 * record.uses
        };
        let (tracking, pc) = (&self.m.tracking, self.m.pc);
        let is_argument = |cell: Cell| cell.is_general_purpose() && self.unused_registers() >> cell.0 & 1 == 0;
        let has_tied_argument = || self.m.memory.ties.cells().any(is_argument);
        let is_possible = !self.calls.are_barred && self.level() == 0 && !tracking.follows_handlers();
        is_possible
            && self.calls.depth < DEEPEST
            && (tracking.splits_argument(pc) || (self.calls.records.get(&pc).is_some_and(pays) && !has_tied_argument()))
    }

    /// Whether the function that the machine has just entered reads what is tied, or leaves ties of its own.
    pub fn would_lose_ties(&self, call: &Call) -> bool {
        let reads_ties = self.m.memory.ties.cells().any(|cell| cell.is_sram() && call.footprint.touches(cell));
        let leaves_ties = call.exits.iter().any(|&exit| !call.nodes[exit].ties.is_empty());
        (reads_ties || leaves_ties) && !self.m.tracking.splits_argument(self.m.pc)
    }

    /// Whether the function that the machine has just entered is followed case by case, each as a context of its own.
    pub fn splits_in_place(&self) -> bool {
        self.calls.are_barred
            && !self.m.follows_atoms
            && self.level() == 0
            && self.m.tracking.splits_argument(self.m.pc)
    }

    /// Whether the function that the machine has just entered is to be followed without merging until it forks.
    pub fn may_be_exact(&self) -> bool {
        let is_rare = self.calls.records.get(&self.m.pc).is_none_or(|record| record.entries <= FEW_EXACT_ENTRIES);
        // Without summaries, all its callers' states count as entries.
        (is_rare || self.calls.are_barred) && !self.m.follows_atoms && !self.m.tracking.follows_handlers()
    }

    fn unused_registers(&self) -> u32 {
        self.liveness.within(self.m.pc, Live::default()).dead_registers()
    }

    /// The most significant bits of the arguments that have several values, if those are to be taken one by one.
    pub fn argument_to_split(&self) -> Hint {
        let used = !self.unused_registers();
        let vague = ones(used.into())
            .map(|number| Cell::r(number as u8))
            .filter(|&cell| self.m.set_of(cell).single().is_none());
        let split = vague.last().filter(|_| self.m.tracking.splits_argument(self.m.pc));
        let is_coarse = |cell: Cell| self.m.hull(cell).max() < FEW_LEADING_VALUES && used << 1 >> cell.0 & 1 == 1;
        let below = split.filter(|&cell| is_coarse(cell)).map(|cell| (Cell(cell.0 - 1), NEXT_BITS));
        Hint { splits: [split.map(|cell| (cell, 0xFF)), below], ..Hint::default() }
    }

    /// Picks one value of the bits that a hint tells apart, and keeps the rest of the function apart by it.
    pub fn take_case(&mut self, hint: &Hint) {
        let (m, mut case) = (&mut self.m, Vec::new());
        for (cell, mask) in hint.split_bits() {
            let values = m.sets.members(m.set_of(cell)).masked(mask);
            let value = values.bytes().nth(m.odometer.pick(values.count())).unwrap_or_default();
            let bits = m.sets.cube(Ternary::new(value, !mask));
            m.narrow(cell, bits);
            case.push(value);
        }
        m.context =
            self.contexts.of_case(m.context, case.into_iter().fold(1, |all, value| all << 8 | u32::from(value)));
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
            flags: [SREG, STATUS].map(|cell| m.set_of(cell)),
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
        (m.memory.links, m.memory.ties) = ([NO_LINK; 32], Ties::default());
        m.forget_symbols(0..if self.calls.depth > 0 { CELL_COUNT as u16 } else { 0 });
        for (register, set) in (0..).map(Cell).zip(signature.registers).filter(|(_, set)| set.is_symbol()) {
            m.memory.revise(register, set.into());
        }
        if let Some((call, steps)) = self.inherit_call(&signature) {
            self.calls.add(signature, call.clone(), steps);
            return Ok(call);
        }
        let (m, mut footprint) = (&self.m, Box::<Footprint>::default());
        let enables = Event::interrupts().map(|event| event.vector().enable.cell);
        enables.chain(m.observed.cells.iter().copied()).for_each(|cell| footprint.note(cell, false));
        SPARE.take(self.watched.len()).for_each(|cell| footprint.note(Cell(cell), true));
        Err(Box::new(Callee { signature, footprint, trail: Trail::new(), analysis: Analysis::of_call(self), steps: 0 }))
    }

    /// The cells beside the registers in which a summary starts otherwise than the machine, with what they hold.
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
