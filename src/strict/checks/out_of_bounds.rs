//! `out-of-bounds`: a pointer has left its variable, block or frame, or reads RAM at an address of flash.
//!
//! A compiler folds offsets into addresses, so a constant need not lie in the variable that it is for. What gives a
//! fault away is that pointers from one constant get into two objects.
//!
//! Invariant: there is a finding only when it is clear which object is the pointer's own.

use crate::chip::{Cell, Instruction, Pointer, PointerMode, SRAM_START};
use crate::spec::Strict;
use crate::strict::atlas::Object;
use crate::strict::pointers::{Guard, Origin, Target};
use crate::strict::shadow::{Sentinel, Shared};
use crate::strict::step::{Log, Step};
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// A variable of up to so many bytes may be a plain number, which a folded address often points at.
const LARGEST_NUMBER: u16 = 4;

/// The object that the pointers from some constants have been used on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Home {
    object: Object,
    /// The only cell that they have touched, while nothing else says that the object is theirs.
    lone: Option<Cell>,
}

pub type Homes = Arc<FxHashMap<Target, Home>>;

#[derive(Clone, Default)]
pub struct OutOfBounds;

fn watch_static(step: &Step, target: Target, cell: Cell, log: &mut Log) {
    let (atlas, base) = (step.atlas, if let Target::Static(Origin { base, .. }) = target { Some(base) } else { None });
    let Some(object) = atlas.object(cell.0) else { return };
    let known = log.homes.get(&target).copied();
    if known == Some(Home { object, lone: None }) && cell.is_sram() {
        return;
    }
    if let Some(table) = base.filter(|&base| base < SRAM_START).and_then(|base| atlas.flash_data(base))
        && table.contains(cell.0.into())
        && cell.0 > table.address + 1
        && step.loaded().is_some()
    {
        let text = || format!("it reads RAM at the address of `{}`, which is in flash", table.name);
        match cell.register() {
            Some(_) => log.doubt(Strict::OutOfBounds, step),
            None => _ = log.raise(Strict::OutOfBounds, step, text),
        }
    }
    let is_start = base == Some(object.start);
    if let Some(home) = known.filter(|home| home.object != object) {
        if home.lone.is_none() && !is_start {
            let (own, offset) = (home.object, i32::from(cell.0) - i32::from(home.object.start));
            let (verb, name, other) = (step.verb(), atlas.name(Cell(own.start)), atlas.name(cell));
            let text =
                || format!("it {verb} at offset {offset} of the {}-byte {name}, which is in {other}", own.bytes());
            return log.raise(Strict::OutOfBounds, step, text).subject = Some(own.start);
        }
        log.doubt(Strict::OutOfBounds, step);
    }
    let is_around = base.is_some_and(|base| (object.start..=object.end).contains(&base));
    let is_for_another = |base| {
        let is_array = atlas.object(base).is_some_and(|other| other.start == base && other.bytes() > LARGEST_NUMBER);
        is_array || atlas.flash_data(base).is_some()
    };
    if (!is_around && base.is_some_and(is_for_another)) || cell.0 >= atlas.program.stack_limit {
        log.doubt(Strict::OutOfBounds, step);
    }
    let has_spread = known.is_some_and(|home| home.object == object && home.lone != Some(cell));
    let home = Home { object, lone: Some(cell).filter(|_| !is_start && !has_spread) };
    if known != Some(home) && cell.0 < atlas.program.stack_limit {
        Arc::make_mut(&mut log.homes).insert(target, home);
    }
}

/// Says where a pointer to a frame has got to, unless that is in order.
fn beyond_frame(step: &Step, cell: Cell, guard: Guard) -> Option<&'static str> {
    // An epilogue may load the saved registers by the frame pointer.
    let is_restoring = step.atlas.site(step.pc).restores;
    match guard {
        Guard::Saved if !is_restoring => Some("the registers that are saved above it"),
        Guard::Return | Guard::FrameReturn if !is_restoring => Some("a return address"),
        // With tasks, a frame may be on another stack.
        _ => (cell.0 <= step.sp && step.atlas.program.tasks.is_none()).then_some("what lies below the stack"),
    }
}

impl Sentinel for OutOfBounds {
    #[inline]
    fn watch(&mut self, step: &Step, Shared { heap, pointers, .. }: &Shared, log: &mut Log) {
        let is_exempt = || (heap.is_busy() && !heap.is_confused) || step.atlas.site(step.pc).is_start_up;
        let Some(pointer) = step.pointer().filter(|_| !is_exempt()) else { return };
        let (target, verb, said) = (pointers.targets.get(pointer), step.verb(), log.alarms.len());
        for &cell in step.addresses {
            match target {
                Target::Static(_) | Target::Sum(_) => watch_static(step, target, cell, log),
                Target::Block { start, bytes, call } if cell.0.wrapping_sub(start) >= bytes => {
                    let offset = i32::from(cell.0) - i32::from(start);
                    let text = || format!("it {verb} at offset {offset} of a block of {bytes} bytes");
                    log.raise(Strict::OutOfBounds, step, text).related = Some((" that was allocated", call));
                }
                Target::Frame { top } => match beyond_frame(step, cell, pointers.guards.get(cell)) {
                    Some(place) => {
                        let text = || format!("it {verb} outside a function's local variables, in {place}");
                        log.raise(Strict::OutOfBounds, step, text);
                    }
                    None if cell.0 <= step.sp => log.doubt(Strict::OutOfBounds, step),
                    // Arguments lie up there, but are not mixed with locals, and seldom written through a pointer.
                    None if cell.0 > top && (step.addresses[0].0 <= top || is_indirect_store(step)) => {
                        log.doubt(Strict::OutOfBounds, step);
                    }
                    None => {}
                },
                Target::Block { .. } => {}
                _ if cell.is_sram() => log.doubt(Strict::OutOfBounds, step),
                _ => {}
            }
            if log.alarms.len() > said {
                break;
            }
        }
    }
}

fn is_indirect_store(step: &Step) -> bool {
    let is_direct =
        matches!(step.instruction, Instruction::St { pointer: Pointer::Y, mode: PointerMode::Displaced(_), .. });
    step.stored().is_some() && !is_direct
}
