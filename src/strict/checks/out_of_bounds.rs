//! `out-of-bounds`: a pointer has left its variable, block or frame, or reads RAM at an address of flash.
//!
//! A compiler folds offsets into addresses, so a constant need not lie in the variable that it is for. What gives a
//! fault away is that pointers from one constant get into two objects.
//!
//! Invariant: there is a finding only when it is clear which object is the pointer's own.

use crate::chip::{Cell, Instruction, Pc, Pointer, PointerMode, SRAM_START};
use crate::spec::Strict;
use crate::strict::atlas::{Atlas, Object};
use crate::strict::pointers::{Guard, Origin, Target, Within};
use crate::strict::shadow::{Sentinel, Shared};
use crate::strict::step::{Log, Step};
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// The object that the pointers from some constants have been used on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Home {
    object: Object,
    /// The only cell that they have touched, if there is just one.
    lone: Option<Cell>,
    is_clear: bool,
    /// A place where they may just as well have stepped back out of the next array.
    pub suspect: Option<Pc>,
}

pub type Homes = Arc<FxHashMap<Target, Home>>;

#[derive(Clone, Default)]
pub struct OutOfBounds;

fn in_words(step: &Step, offset: i32, (bytes, name): (Option<u16>, &str), other: &str) -> String {
    let size = bytes.map(|bytes| format!("the {bytes}-byte ")).unwrap_or_default();
    format!("it {} at offset {offset} of {size}{name}, which is in {other}", step.verb())
}

fn report(step: &Step, own: Object, cell: Cell, log: &mut Log) {
    let text = || {
        let [name, other] = [Cell(own.start), cell].map(|cell| step.atlas.name(cell));
        in_words(step, i32::from(cell.0) - i32::from(own.start), (Some(own.bytes()), &name), &other)
    };
    log.raise(Strict::OutOfBounds, step, text).subject = Some(own.start);
}

/// A table in the first page of flash shares its addresses with the I/O registers.
fn watch_flash_table(step: &Step, base: u16, cell: Cell, log: &mut Log) {
    let table = step.atlas.flash_data(base).filter(|table| base < SRAM_START && table.contains(cell.0.into()));
    match table.filter(|_| step.loaded().is_some()) {
        Some(_) if cell.register().is_some() => log.doubt(Strict::OutOfBounds, step),
        Some(table) => {
            let text = || format!("it reads RAM at the address of `{}`, which is in flash", table.name);
            log.raise(Strict::OutOfBounds, step, text);
        }
        None => {}
    }
}

/// The array that a constant of literal code is meant for, if a pointer from it has no business in an object.
fn literal_array(atlas: &Atlas, Origin { base, source, is_added, .. }: Origin, object: Object) -> Option<Object> {
    let array = atlas.array_at(atlas.object(base)?.start).filter(|&array| array != object)?;
    let may_be_end = base == object.end && (!is_added || atlas.array_at(object.start).is_some());
    (!may_be_end && atlas.locals.is_literal(Pc::new(source / 2))).then_some(array)
}

fn watch_local(step: &Step, within: Within, cell: Cell, log: &mut Log) {
    match within {
        Within::Frame => {}
        Within::Either => log.doubt(Strict::OutOfBounds, step),
        Within::Local { base, meant } => {
            let (own, offset) = (step.atlas.locals.get(meant), cell.0.wrapping_sub(base));
            if let Some(other) = step.atlas.locals.trespassed(meant, offset) {
                let text =
                    || in_words(step, i32::from(offset) - i32::from(own.offset), (own.size(), &own.name), &other.name);
                log.raise(Strict::OutOfBounds, step, text).subject = Some(base + own.offset);
            }
        }
    }
}

fn watch_static(step: &Step, target: Target, cell: Cell, log: &mut Log) {
    let (atlas, origin) = (step.atlas, if let Target::Static(origin) = target { Some(origin) } else { None });
    let target = target.unmoved();
    let (Some(object), known) = (atlas.object(cell.0), log.homes.get(&target).copied()) else { return };
    if cell.is_sram() && known.is_some_and(|home| home.object == object && home.is_clear && home.lone.is_none()) {
        return;
    }
    let (base, is_indexed) = (origin.map(|origin| origin.base), origin.is_none_or(|origin| origin.is_added));
    base.into_iter().for_each(|base| watch_flash_table(step, base, cell, log));
    let array = base.and_then(|base| atlas.array_at(base)).filter(|&array| array != object);
    if let Some(array) = origin.and_then(|origin| literal_array(atlas, origin, object)) {
        return report(step, array, cell, log);
    }
    // A constant that has never led into its own array may be a mere number.
    if origin.is_some_and(|origin| origin.is_moved)
        && array.is_some_and(|array| known.is_none_or(|home| home.object != array))
    {
        return log.doubt(Strict::OutOfBounds, step);
    }
    // An offset that is folded in moves an address down, or no further than the end of its array.
    let may_count_back = base == Some(object.end) && atlas.array_at(object.start).is_some();
    if let Some(array) = array.filter(|array| is_indexed && cell.0 < array.start && !may_count_back) {
        return report(step, array, cell, log);
    }
    let is_start = base == Some(object.start);
    match known.filter(|home| home.object != object) {
        Some(home) if home.is_clear && !is_start => return report(step, home.object, cell, log),
        Some(_) => log.doubt(Strict::OutOfBounds, step),
        None => {}
    }
    let is_around = base.is_some_and(|base| (object.start..=object.end).contains(&base));
    let is_for_another = array.is_some() || base.is_some_and(|base| atlas.flash_data(base).is_some());
    if cell.0 >= atlas.program.stack_limit {
        return log.doubt(Strict::OutOfBounds, step);
    } else if is_for_another && !is_around {
        log.doubt(Strict::OutOfBounds, step);
    }
    let lone = Some(cell).filter(|_| known.is_none_or(|home| home.object != object || home.lone == Some(cell)));
    // A constant that is only loaded, and is at neither end of the object, may be a number that indexes several.
    let is_clear = is_start || (lone.is_none() && (is_indexed || base == Some(object.end)));
    let is_suspect = array.is_some() && (lone.is_some() || (is_indexed && may_count_back));
    let home = Home { object, lone, is_clear, suspect: is_suspect.then_some(step.pc) };
    if known != Some(home) {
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
                Target::Frame { top, is_indexed, within } => {
                    match beyond_frame(step, cell, pointers.guards.get(cell)) {
                        Some(place) => {
                            let text = || format!("it {verb} outside a function's local variables, in {place}");
                            log.raise(Strict::OutOfBounds, step, text);
                        }
                        None if cell.0 <= step.sp => log.doubt(Strict::OutOfBounds, step),
                        // Arguments lie up there, but are not mixed with locals, and seldom indexed or written
                        // through a pointer.
                        None if cell.0 > top
                            && (is_indexed || step.addresses[0].0 <= top || is_indirect_store(step)) =>
                        {
                            log.doubt(Strict::OutOfBounds, step);
                        }
                        None => watch_local(step, within, cell, log),
                    }
                }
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
