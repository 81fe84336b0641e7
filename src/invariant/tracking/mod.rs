//! Which values keep states apart, chosen by the instruction that computes them.
//!
//! Invariant: a value that is tracked stays so, and none of this has a say in soundness.

mod blame;
mod cones;
mod crowds;
mod flows;
mod learning;
mod progress;
mod remedies;
mod rolling;
mod routines;
mod texts;
mod uses;

use super::contexts::Context;
use super::slot::{MOST_TAGS, Slot, Tag};
use crate::chip::registers::{ADCH, ADCL, SREG};
use crate::chip::{Cell, EventSet, Instruction, Pc, Program};
use crate::code::flow::{Flow, Loop};
use crate::domain::ByteSet;
use crate::sets::{SetId, Sets};
use blame::Clues;
use crowds::Crowds;
use flows::Flows;
use indexmap::IndexSet;
use progress::Progress;
use rolling::Rolling;
pub use rolling::{Lineage, Tie};
use routines::{LoopPart, adds_constant, is_count, is_step_count, makes_constant, routine_entries, routines};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use std::sync::Arc;
pub use texts::LONGEST_TEXT;
use texts::Texts;
use uses::Uses;

/// An instruction's results stop being tracked after so many values in one context. A 32-bit division counts to 33.
const MOST_COUNTS: usize = 40;
/// A shift within a byte is always followed step by step, since its result is often a mask for a register.
const FEW_STEPS: u8 = 8;
/// The cap for addresses: enough for the strings and buffers of small programs.
const MOST_ADDRESSES: usize = 200;
/// The same in pages for a walk through flash, whose low bytes may skip most of their values.
const FLASH_PAGES: usize = 3;
/// What has no more values may go to and fro, as the offset of a double buffer does, and is not widened.
pub const TOGGLE: usize = 2;
/// How often a state may grow before it is widened. Growth that is not its own doing mostly ends by itself.
const WIDEN_AFTER: Growths = Growths { in_cycle: 2, in_all: 32 };

/// How often a stored state has grown.
#[derive(Clone, Copy, Default)]
pub struct Growths {
    pub in_cycle: u32,
    pub in_all: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tracked {
    No,
    /// It keeps no states apart, but widening spares the bits that it always has, and stops at its limit.
    Bits,
    /// The step count of a routine such as a division. It is tracked within a loop that walks through memory, since
    /// the routine may decide how far that loop goes.
    Steps,
    Counter,
    /// The pointer that the instruction moves.
    Pointer,
    Address,
}

/// The places that a proof has failed at: an instruction, then the calls that led to it.
pub type Alarm = Vec<Pc>;

/// An instruction, its context, and whether it writes an even or an odd cell.
type Place = (Pc, Context, usize);

/// What a tag stands for at an instruction, other than its result.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Extra {
    Merge(Cell),
    /// What it loads or stores as it moves its pointer, or scans.
    Data,
    /// The zero that it ends a string with.
    End(Lineage),
    /// The high byte of the position in a string that it makes.
    Page,
}

pub struct Tracking {
    flow: Arc<Flow>,
    /// For each tag. The first are the instructions' and the rest those of `extras`.
    tracked: Vec<Tracked>,
    extras: IndexSet<(Pc, Extra), FxBuildHasher>,
    /// Those that are tracked for what they decide, and not for an address that is made from them.
    hunches: FxHashSet<Tag>,
    pub crowds: Crowds,
    stack_limit: u16,
    unmerged: Vec<bool>,
    /// The interrupts whose handlers are followed as part of the main program.
    pub unsummarised: EventSet,
    /// For each instruction of a routine, the function that it is in.
    routine_entries: FxHashMap<Pc, Pc>,
    /// The functions that are analysed for one value of their arguments' highest vague bits at a time.
    split: FxHashSet<Pc>,
    /// The places at which a byte that has just been loaded is taken value by value.
    split_loads: FxHashMap<Pc, Cell>,
    /// For each instruction, whether it is in a counted loop of pure arithmetic, whose values are too many to track.
    is_in_routine: Vec<bool>,
    /// For each instruction, whether it adds, subtracts or multiplies.
    counts: Vec<bool>,
    /// For each instruction, whether it always makes the same byte.
    constants: Vec<bool>,
    /// The addresses that have run into their cap in this attempt, and those whose cap has been lifted.
    capped: FxHashSet<Tag>,
    uncapped: FxHashSet<Tag>,
    /// For each instruction, whether the innermost loop around it walks through memory, and whether the next does.
    walks: Vec<[bool; 2]>,
    /// For each instruction, what it does for the innermost loop around it.
    parts: Vec<Option<LoopPart>>,
    /// For each tag, the constant that its values have last been compared with, or zero.
    limits: Vec<u8>,
    flows: Flows,
    /// The pointers that may have reached the stack, the I/O registers or beyond RAM, and the targets of jumps, each
    /// with the instruction that uses it.
    strays: FxHashSet<(Pc, Tag)>,
    pub clues: Clues,
    pub uses: Uses,
    pub texts: Texts,
    /// The values that have made a step fork, and those that have been stored where an atom looks.
    forks: FxHashSet<(Pc, Tag)>,
    observed: FxHashSet<Tag>,
    seen: FxHashMap<Place, ByteSet>,
    /// Each reading of the ADC is followed value by value, up to the next fork.
    pub counts_readings: bool,
    pub progress: Progress,
    pub rolling: Rolling,
}

/// The places at which a byte of the ADC's result has just been loaded, each with its register.
pub fn readings(program: &Program) -> impl Iterator<Item = (Pc, Cell)> {
    program.locations().filter_map(|pc| match program.at(pc) {
        Instruction::Lds { rd, address } if [ADCL, ADCH].contains(&Cell(address)) => {
            Some((program.after(pc), Cell::r(rd)))
        }
        _ => None,
    })
}

impl Tracking {
    pub fn new(program: &Program, flow: &Arc<Flow>) -> Self {
        let initial = |pc| match program.at(pc).moved_pointer() {
            Some(_) => Tracked::Pointer,
            // Widening a copy of SREG to anything would turn interrupts off where it is written back.
            None if matches!(program.at(pc), Instruction::In { port: SREG, .. }) => Tracked::Bits,
            None if is_step_count(program, flow, pc) => Tracked::Steps,
            None => Tracked::No,
        };
        let is_in_routine = routines(program, flow);
        Self {
            flow: flow.clone(),
            tracked: program.locations().map(initial).collect(),
            extras: IndexSet::default(),
            hunches: FxHashSet::default(),
            crowds: Crowds::default(),
            stack_limit: program.stack_limit,
            unmerged: vec![false; program.words()],
            unsummarised: EventSet::NONE,
            routine_entries: routine_entries(program, &is_in_routine),
            split: FxHashSet::default(),
            split_loads: FxHashMap::default(),
            is_in_routine,
            counts: program.locations().map(|pc| is_count(program.at(pc))).collect(),
            constants: program.locations().map(|pc| makes_constant(program, pc)).collect(),
            capped: FxHashSet::default(),
            uncapped: FxHashSet::default(),
            walks: Vec::new(),
            parts: program.locations().map(|pc| LoopPart::of(program, flow, pc)).collect(),
            limits: vec![0; MOST_TAGS + 1],
            flows: Flows::default(),
            strays: FxHashSet::default(),
            progress: Progress::default(),
            rolling: Rolling::default(),
            clues: Clues::default(),
            uses: Uses::new(program),
            texts: Texts::new(program, flow),
            forks: FxHashSet::default(),
            observed: FxHashSet::default(),
            seen: FxHashMap::default(),
            counts_readings: false,
        }
    }

    pub fn find_walks(&mut self, program: &Program) {
        let head = |pc, level| self.flow.loops_around(pc).nth(level).map(|around: &Loop| around.head);
        let is_walker = |&pc: &Pc| {
            program.at(pc).moved_pointer().is_some()
                || (self.at(pc) == Tracked::Address && adds_constant(program.at(pc)))
        };
        let heads: FxHashSet<Pc> = program.locations().filter(is_walker).filter_map(|pc| head(pc, 0)).collect();
        self.walks = program
            .locations()
            .map(|pc| [0, 1].map(|level| head(pc, level).is_some_and(|head| heads.contains(&head))))
            .collect();
    }

    #[inline]
    pub fn of(&self, tag: Tag) -> Tracked {
        self.tracked.get(usize::from(tag)).copied().unwrap_or(Tracked::No)
    }

    #[inline]
    pub fn at(&self, pc: Pc) -> Tracked {
        self.of(pc.word())
    }

    fn extra(&self, tag: Tag) -> Option<(Pc, Extra)> {
        self.extras.get_index(usize::from(tag).checked_sub(self.unmerged.len())?).copied()
    }

    fn extra_tag(&mut self, what: (Pc, Extra)) -> Tag {
        if self.tracked.len() < MOST_TAGS && self.extras.insert(what) {
            self.tracked.push(Tracked::No);
        }
        self.extras.get_index_of(&what).map_or(0, |index| (self.unmerged.len() + index) as Tag)
    }

    /// The tag for what an instruction that moves its pointer loads or stores.
    pub fn data_tag(&mut self, pc: Pc) -> Tag {
        self.extra_tag((pc, Extra::Data))
    }

    pub fn is_in_routine(&self, tag: Tag) -> bool {
        self.is_in_routine.get(usize::from(tag)) == Some(&true)
    }

    fn is_counted(&self, tag: Tag) -> bool {
        self.counts.get(usize::from(tag)) == Some(&true)
    }

    fn is_in_inner_loop(&self, pc: Pc) -> bool {
        self.flow.loops_around(pc).next().is_some_and(|inner| !inner.is_main)
    }

    pub fn is_in_split_routine(&self, pc: Pc) -> bool {
        self.is_in_routine(pc.word()) && self.routine_entries.get(&pc).is_some_and(|&entry| self.splits_argument(entry))
    }

    pub fn follows_handlers(&self) -> bool {
        !self.unsummarised.is_empty()
    }

    #[inline]
    pub fn split_at(&self, pc: Pc) -> Option<Cell> {
        self.split_loads.get(&pc).copied()
    }

    /// Has the ADC's readings taken value by value.
    pub fn split_readings(&mut self, program: &Program) {
        self.split_loads.extend(readings(program));
        self.counts_readings = true;
    }

    pub fn splits_argument(&self, function: Pc) -> bool {
        self.split.contains(&function)
    }

    pub fn is_unmerged(&self, pc: Pc) -> bool {
        self.unmerged.get(pc.index()) == Some(&true)
    }

    /// Whether a value keeps states apart once a test has singled it out. That pays only where a walk spans pages.
    pub fn tells_pages_apart(&self, tag: Tag) -> bool {
        self.of(tag) == Tracked::Address && !self.uncapped.is_empty()
    }

    pub fn walks_memory(&self, pc: Pc) -> bool {
        self.walks.get(pc.index()).is_some_and(|walks| walks[0])
    }

    /// Whether the step count at `pc` is tracked. `is_in_walk` says that its function was called from a walk.
    pub fn counts_steps(&self, pc: Pc, count: Option<u8>, is_in_walk: bool) -> bool {
        is_in_walk || count.is_some_and(|count| count <= FEW_STEPS) || self.walks[pc.index()] != [false; 2]
    }

    pub fn widens(&self, growths: Growths, is_cycle: bool) -> bool {
        (is_cycle && growths.in_cycle >= WIDEN_AFTER.in_cycle) || growths.in_all >= WIDEN_AFTER.in_all
    }

    /// Joins two slots of a cell where control meets. The result has a tag of its own, so that values which merely
    /// share a dead cell are not taken for one another. Widening gives up on a value at once, unless it `matters`.
    #[inline]
    pub fn merge(
        &mut self,
        place: (Pc, Cell),
        [old, new]: [Slot; 2],
        widens: bool,
        matters: bool,
        sets: &mut Sets,
    ) -> Slot {
        if sets.covers(old.set(), new.set()) {
            return old;
        }
        let (joined, mut tag) = (sets.join(old.set(), new.set()), old.tag());
        if old.tag() != new.tag() {
            // A variable means the same everywhere, and a tag for each place would soon use them up.
            let is_variable = place.1.is_sram() && place.1.0 < self.stack_limit;
            tag = self.extra_tag((if is_variable { Pc::RESET } else { place.0 }, Extra::Merge(place.1)));
            [old, new].into_iter().for_each(|slot| self.note_flow(tag, slot.tag()));
            [old, new].into_iter().for_each(|slot| self.note_limit(tag, self.limits[usize::from(slot.tag())]));
            self.inherit_tie(tag, [new.tag(), old.tag()]);
        }
        let (limit, members) = (self.limits[usize::from(tag)], sets.members(joined));
        let is_needed = matters || self.of(tag) != Tracked::No || self.tie_of(tag) != Tie::No;
        // Keeping the counters of each task apart would multiply the states by one another.
        let is_spared = self.follows_handlers() && members.count() <= MOST_COUNTS;
        // Each value that such a counter gains has all other tasks run again, so it gets those below its limit at once.
        let runs_ahead = is_spared && members.count() > 2 && members.max() < limit;
        // Beyond its own values lies the end of the string.
        let is_position =
            self.texts.is_position(tag) && self.tie_of(tag) != Tie::Rolled && members.count() < LONGEST_TEXT;
        let set = match ((widens && !is_spared && !is_position) || runs_ahead, is_needed) {
            (false, _) => joined,
            (true, true) if members.count() <= TOGGLE && self.tie_of(tag) != Tie::Rolled => joined,
            (true, _) if self.tie_of(tag) == Tie::Rolled => sets.intern(members.stretched(0..=u8::MAX)),
            (true, _) if members.max() < limit && members.max() == sets.members(old.set()).max() => {
                sets.intern(members.stretched(members.min()..=members.max()))
            }
            // An index that wraps at a limit mostly stays below it, and one that is not bounded reaches everything.
            (true, _) if members.max() < limit => sets.intern(members.stretched(members.min()..=limit - 1)),
            (true, true) if limit != 0 && members.max() == limit => {
                sets.intern(members.stretched(members.min()..=limit))
            }
            (true, true) => sets.widen(joined),
            (true, false) => SetId::ALL,
        };
        Slot::new(set, old.is_key(), tag)
    }

    /// Whether this attempt has followed a walk round by round until it met its cap.
    pub fn has_long_walk(&self) -> bool {
        !self.capped.is_empty()
    }

    /// Whether a walk through flash has gone on for so many pages that it has no end in sight.
    pub fn is_far_in_flash(&self, pc: Pc, context: Context) -> bool {
        let is_far = |pages: &ByteSet| pages.count() > FLASH_PAGES && !self.uncapped.contains(&pc.word());
        context != Context::OUTERMOST && self.seen.get(&(pc, context, 1)).is_some_and(is_far)
    }

    /// Counts a result of an instruction, and says whether it is still within the cap.
    pub fn admits(&mut self, place: Place, tracked: Tracked, value: u8) -> bool {
        let seen = self.seen.entry(place).or_default();
        seen.insert(value);
        match tracked {
            // Start-up code clears and copies all of the static data.
            Tracked::Pointer | Tracked::Address if place.1 == Context::OUTERMOST => true,
            Tracked::Pointer | Tracked::Address if seen.count() <= MOST_ADDRESSES => true,
            Tracked::Pointer | Tracked::Address => {
                self.capped.insert(place.0.word());
                self.uncapped.contains(&place.0.word())
            }
            _ => seen.count() <= MOST_COUNTS,
        }
    }

    #[inline]
    pub fn note_flow(&mut self, result: Tag, source: Tag) {
        if result != source && source != 0 && result != 0 {
            self.flows.note(result, source);
            self.texts.note_flow(result, source);
        } else if result == source {
            self.rolling.recurring.grow_and_insert(result.into());
        }
    }

    #[inline]
    pub fn note_limit(&mut self, tag: Tag, limit: u8) {
        if tag != 0 && limit != 0 {
            self.limits[usize::from(tag)] = limit;
        }
    }

    pub fn note_fork(&mut self, pc: Pc, tag: Tag) {
        if self.forks.insert((pc, tag)) && self.rolling.is_allowed {
            self.note_fork_in_loop(pc);
        }
    }

    pub fn note_observed(&mut self, tag: Tag) {
        self.observed.insert(tag);
    }

    pub fn bytes(&self) -> usize {
        self.seen.len() * 80 + self.flows.bytes()
    }
}
