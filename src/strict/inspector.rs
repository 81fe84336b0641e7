//! Shows the sentinels the steps of a checked proof, until their shadows cover all runs.
//!
//! Invariant: a node's alarms are those of the last walk along its edge, which started from its final shadow. A handler
//! and what it cuts in on take over each other's shadows of the cells that its summary lists.

use super::agenda::{Agenda, Place};
use super::atlas::Atlas;
use super::checks::{hang, ignored_write};
use super::shadow::Shadow;
use super::step::{Alarm, DATA_CELLS, Interference, Log, Step, list_addresses, software_bits};
use crate::chip::registers::I;
use crate::chip::{Cell, Instruction, Pc};
use crate::problem::Problem;
use crate::proof::{Body, Failure, Handler, Proof, Rerun, Walk};
use crate::sets::{Arithmetic, Sets};
use crate::spec::Strict;
use fixedbitset::FixedBitSet;
use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::collections::BTreeSet;
use std::sync::Arc;

/// What a walk costs, for each step, node and address; see `Engine::advance`.
const NANOS_PER_STEP: u64 = 600;
const NANOS_PER_NODE: u64 = 5000;
const NANOS_PER_ADDRESS: u64 = 50;
/// A shadow with a page or two of its own.
const BYTES_PER_NODE: usize = size_of::<Shadow>() + 1500;

/// The main program or a handler.
struct Part<'p> {
    handler: Option<&'p Handler>,
    body: &'p Body,
    can_be_interrupted: bool,
    shadows: Vec<Option<Box<Shadow>>>,
    alarms: FxHashMap<usize, Vec<Alarm>>,
    /// For each node, whether its edge gets to where `hang` asks for no way out.
    is_free: Vec<bool>,
    /// For a handler: the cells of RAM that it reads and writes, its shadows at both ends, and the nodes that rely on it.
    shared: [Vec<Cell>; 2],
    ends: [Shadow; 2],
    users: BTreeSet<Place>,
}

pub struct Inspector<'i> {
    atlas: &'i Atlas<'i>,
    /// What stands in the way of a proof: the latest alarms of the checks that no inspection has cleared.
    pub doubts: Option<Vec<Alarm>>,
    /// An address that the end of the heap never passes.
    pub heap_end: Option<u16>,
    /// The checks whose doubts need no more work.
    pub settled: Vec<Strict>,
    /// What inspections have cost, and what they may yet cost. One cannot be paused.
    pub nanos: u64,
    pub allowance: u64,
}

struct Inspection<'n, 'p> {
    atlas: &'n Atlas<'n>,
    parts: IndexMap<*const Handler, Part<'p>, FxBuildHasher>,
    agenda: Agenda,
    interferences: FxHashMap<*const Arc<Handler>, Arc<Interference>>,
    /// The cells that handlers write, and those of them that have been seen to be stored by code that they cut in on.
    written: FixedBitSet,
    shared_cells: FixedBitSet,
    /// The places that load each of the others.
    loaders: FxHashMap<Cell, BTreeSet<Place>>,
    log: Log,
    addresses: Vec<Cell>,
    nanos: u64,
}

impl<'p> Part<'p> {
    fn new(handler: Option<&'p Handler>, body: &'p Body) -> Self {
        let in_ram = |cells: &[(Cell, _)]| cells.iter().map(|&(cell, _)| cell).filter(|cell| cell.is_sram()).collect();
        let shared = handler.map_or_else(Default::default, |handler| [in_ram(&handler.reads), in_ram(&handler.writes)]);
        let mut hints = body.nodes.iter().flat_map(|node| &node.edge.steps);
        let can_be_interrupted = hints.any(|hint| hint.handlers.as_ref().is_some_and(|list| !list.is_empty()));
        let (alarms, ends, users) = Default::default();
        Self {
            handler,
            body,
            can_be_interrupted,
            shadows: vec![None; body.nodes.len()],
            is_free: vec![false; body.nodes.len()],
            alarms,
            shared,
            ends,
            users,
        }
    }
}

impl<'i> Inspector<'i> {
    pub fn new(atlas: &'i Atlas<'i>) -> Self {
        Self { atlas, doubts: None, heap_end: None, settled: Vec::new(), nanos: 0, allowance: u64::MAX }
    }

    /// Updates the doubts. Returns false if the proof is too large for the memory or the allowance.
    pub fn inspect(
        &mut self,
        problem: &Problem,
        proof: &Proof,
        (sets, arithmetic): (&mut Sets, &mut Arithmetic),
        max_bytes: usize,
    ) -> Result<bool, Failure> {
        let mut inspection = Inspection::new(self.atlas, proof);
        let nodes: usize = inspection.parts.values().map(|part| part.body.nodes.len()).sum();
        if nodes * BYTES_PER_NODE > max_bytes || nodes as u64 * NANOS_PER_NODE > self.allowance {
            return Ok(false);
        }
        let mut walk = Walk::new(problem, proof, sets, arithmetic);
        while let Some((part, node)) = inspection.agenda.next() {
            if inspection.nanos > self.allowance {
                return Ok(false);
            }
            problem.deadline.check().map_err(|_| Failure::OutOfTime)?;
            inspection.visit(&mut walk, part, node)?;
        }
        (self.nanos, self.allowance) = (self.nanos + inspection.nanos, self.allowance.saturating_sub(inspection.nanos));
        self.heap_end = Some(inspection.log.heap_end.min(self.heap_end.unwrap_or(u16::MAX)));
        let mut found =
            Vec::from_iter(inspection.parts.values().filter_map(|part| hang::in_cycle(part.body, &part.is_free)));
        found.extend(inspection.parts.into_values().flat_map(|part| part.alarms.into_values()).flatten());
        let suspects = inspection.log.homes.values().filter_map(|home| home.suspect);
        found.extend(suspects.map(|pc| Alarm::new(Strict::OutOfBounds, pc, String::new())));
        found.sort_by_key(|alarm| (alarm.check, alarm.pc, alarm.subject));
        found.dedup();
        // What one proof has shown stays true.
        found.retain(|new| self.doubts.as_ref().is_none_or(|old| old.iter().any(|old| old.check == new.check)));
        self.doubts = Some(found);
        Ok(true)
    }
}

impl<'n, 'p> Inspection<'n, 'p> {
    fn new(atlas: &'n Atlas<'n>, proof: &'p Proof) -> Self {
        let mut parts = IndexMap::<_, _, FxBuildHasher>::from_iter([(std::ptr::null(), Part::new(None, &proof.main))]);
        let (mut next, mut written) = (0, FixedBitSet::with_capacity(DATA_CELLS));
        while let Some((_, &Part { body, .. })) = parts.get_index(next) {
            let lists = body.nodes.iter().flat_map(|node| &node.edge.steps).filter_map(|hint| hint.handlers.as_deref());
            for handler in lists.flatten() {
                parts.entry(Arc::as_ptr(handler)).or_insert_with(|| {
                    written.extend(handler.writes.iter().map(|(cell, _)| cell.index()));
                    Part::new(Some(handler), &handler.body)
                });
            }
            next += 1;
        }
        let (agenda, shared_cells) =
            (Agenda::new(parts.values().map(|part| part.body)), FixedBitSet::with_capacity(DATA_CELLS));
        let (interferences, loaders, log, addresses, nanos) = Default::default();
        let mut inspection =
            Self { atlas, parts, agenda, interferences, written, shared_cells, loaders, log, addresses, nanos };
        (0..inspection.parts.len()).for_each(|part| inspection.start(part));
        inspection
    }

    fn start(&mut self, part: usize) {
        let Part { body, ends, handler, .. } = &self.parts[part];
        let shadow = if handler.is_some() { ends[0].clone() } else { Shadow::at_reset(self.atlas.program) };
        body.entries.iter().for_each(|&node| self.arrive(part, node, &shadow));
    }

    fn arrive(&mut self, part: usize, node: usize, shadow: &Shadow) {
        let has_grown = match &mut self.parts[part].shadows[node] {
            Some(known) => known.join(shadow),
            unseen => unseen.replace(Box::new(shadow.clone())).is_none(),
        };
        if has_grown {
            self.agenda.add((part, node));
        }
    }

    fn visit(&mut self, walk: &mut Walk<'p>, part: usize, index: usize) -> Result<(), Failure> {
        let Part { handler, body, shadows, .. } = &self.parts[part];
        let (handler, body, Some(mut shadow)) = (*handler, *body, shadows[index].clone()) else { return Ok(()) };
        let (mut entry, mut exchanged) = (handler.is_some() && body.entries.contains(&index), std::ptr::null());
        let dropped = walk.along(handler, body, index, &mut |m, handlers| {
            let sp = m.sp().unwrap_or_default();
            if std::mem::take(&mut entry) {
                shadow.enter_handler(sp + 2);
            }
            if !handlers.is_empty() && std::mem::replace(&mut exchanged, handlers.as_ptr()) != handlers.as_ptr() {
                self.exchange(&mut shadow, handlers, (part, index));
            }
            self.step(&mut shadow, m, handlers, (part, index));
            let is_last = m.licence.as_ref().is_some_and(|licence| licence.entry_sp == sp + 2);
            let instruction = m.program.at(m.pc);
            if is_last && instruction == Instruction::Reti {
                self.finish(part, &shadow);
            }
            if may_change_shades(instruction) {
                exchanged = std::ptr::null();
            }
            let is_open = m.hull(I.cell).min() & I.mask() != 0;
            self.parts[part].is_free[index] |= self.atlas.is_free_at(m.pc, is_open, handler.is_some());
            self.log.alarms.extend((instruction == Instruction::Sleep).then(|| hang::asleep(m.pc)));
        })?;
        self.nanos += NANOS_PER_NODE;
        let mut alarms = std::mem::take(&mut self.log.alarms);
        alarms.extend(dropped.map(|(pc, why)| ignored_write::alarm(pc, "", why)));
        match alarms.is_empty() {
            true => self.parts[part].alarms.remove(&index),
            false => self.parts[part].alarms.insert(index, alarms),
        };
        body.nodes[index].edge.successors.iter().for_each(|&next| self.arrive(part, next, &shadow));
        Ok(())
    }

    fn step(&mut self, shadow: &mut Shadow, m: &Rerun, handlers: &[Arc<Handler>], place: Place) {
        let interference =
            handlers.first().map(|first| self.interferences.entry(first).or_insert_with(|| interference(handlers)));
        let (instruction, sp, values) = (m.program.at(m.pc), m.sp().unwrap_or_default(), |cell| m.members(cell));
        list_addresses(instruction, sp, &values, &mut self.addresses);
        let step = Step {
            atlas: self.atlas,
            pc: m.pc,
            instruction,
            sp,
            is_exact: false,
            is_in_handler: place.0 > 0,
            addresses: &self.addresses,
            values: &values,
            interference: interference.map(|shared| &**shared),
            shared_cells: Some(&self.shared_cells),
        };
        shadow.step(&step, &mut self.log);
        self.nanos += NANOS_PER_STEP + NANOS_PER_ADDRESS * self.addresses.len() as u64;
        let (is_load, is_store) =
            (step.loaded().is_some(), step.stored().is_some() && self.parts[place.0].can_be_interrupted);
        for &cell in self.addresses.iter().filter(|cell| self.written.contains(cell.index())) {
            if is_store && !self.shared_cells.put(cell.index()) {
                self.loaders.remove(&cell).into_iter().flatten().for_each(|loader| self.agenda.add(loader));
            } else if is_load && !self.shared_cells.contains(cell.index()) {
                self.loaders.entry(cell).or_default().insert(place);
            }
        }
    }

    fn exchange(&mut self, shadow: &mut Shadow, handlers: &[Arc<Handler>], user: Place) {
        let parts: Vec<usize> =
            handlers.iter().filter_map(|handler| self.parts.get_index_of(&Arc::as_ptr(handler))).collect();
        for &part in &parts {
            let Part { shared, ends, users, .. } = &mut self.parts[part];
            shadow.join_cells(&ends[1], &shared[1]);
            users.insert(user);
        }
        for part in parts {
            let Part { shared, ends, .. } = &mut self.parts[part];
            if ends[0].join_cells(shadow, &shared[0]) {
                self.start(part);
            }
        }
    }

    fn finish(&mut self, part: usize, shadow: &Shadow) {
        let Part { shared, ends, users, .. } = &mut self.parts[part];
        if ends[1].join_cells(shadow, &shared[1]) {
            users.iter().for_each(|&user| self.agenda.add(user));
        }
    }
}

/// Whether the shadow of memory can be another after an instruction, or after the next if it moves SP.
fn may_change_shades(instruction: Instruction) -> bool {
    instruction.uses_stack()
        || matches!(instruction, Instruction::St { .. } | Instruction::Sts { .. } | Instruction::Out { .. })
}

fn interference(handlers: &[Arc<Handler>]) -> Arc<Interference> {
    let mut all = Interference::none(Pc::RESET);
    for handler in handlers {
        let in_data = |&&(cell, _): &&(Cell, _)| cell.index() < DATA_CELLS;
        all.read.extend(handler.reads.iter().filter(in_data).map(|(cell, _)| cell.index()));
        handler.writes.iter().filter(in_data).for_each(|&(cell, _)| all.changed[cell.index()] = software_bits(cell));
        all.depth = all.depth.max(handler.depth);
    }
    Arc::new(all)
}
