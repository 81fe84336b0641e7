//! The local variables in each frame, and how far a pointer to one of them may reach.
//!
//! An optimiser works out the address of one local from that of another, so within its function a pointer says nothing
//! of which is meant. It does once it is handed to another function, and wherever the code is *literal*, which is to
//! say not optimised.
//!
//! Invariant: a local reaches up to the next one that has a name, since what has none may share its place.

use super::formations::{Formation, Function};
use crate::chip::Instruction::St;
use crate::chip::{Pc, Pointer, PointerMode, Program};
use crate::code::liveness::{Liveness, touches};
use crate::image::{Frame, Image, Type};
use rustc_hash::FxHashMap;
use std::cell::LazyCell;
use std::ops::Range;

/// gcc takes r2 to r9 last, so a function that leaves them alone has not run out of registers.
const LAST_REGISTERS: u32 = 0x03FC;

/// The locals that start at one offset from the frame pointer.
pub struct Local {
    pub name: String,
    pub offset: u16,
    bytes: u16,
    /// It is one variable, and has just so many bytes.
    is_sized: bool,
    is_aggregate: bool,
    layout: LayoutId,
}

pub type LayoutId = u16;

struct Layout {
    locals: Range<usize>,
    is_literal: bool,
}

/// The local that a pointer is meant for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Meant {
    pub local: u16,
    /// It may as well be the end of the one before.
    pub may_be_end: bool,
}

#[derive(Default)]
pub struct Locals {
    all: Vec<Local>,
    layouts: Vec<Layout>,
    /// For each instruction, the layout of its function.
    owners: Vec<Option<LayoutId>>,
    /// The instructions of literal code that start to work out an address.
    formed: FxHashMap<Pc, Meant>,
}

/// Or of a type that is not known.
fn is_aggregate(image: &Image, local: &crate::image::Local) -> bool {
    matches!(image.debug.type_of(local.of), Type::Array { .. } | Type::Struct { .. } | Type::Opaque)
}

/// Only a compiler that does not optimise keeps a plain number in the frame for no reason.
fn is_needless(image: &Image, function: &Function, formed: &[Formation], local: &crate::image::Local) -> bool {
    let cells = local.offset..local.offset.saturating_add(image.debug.size_of(local.of).unwrap_or(u16::MAX));
    let is_addressed = formed.iter().flat_map(|formation| &formation.uses).any(|offset| cells.contains(offset));
    // A parameter that comes on the stack is there in any case.
    let is_stored = |cell: u16| {
        function.code.iter().any(|&pc| match function.program.at(pc) {
            St { pointer: Pointer::Y, mode: PointerMode::Displaced(at), .. } => cell == u16::from(at),
            _ => false,
        })
    };
    !is_addressed
        && !is_aggregate(image, local)
        && !image.debug.is_volatile(local.of)
        && cells.into_iter().all(is_stored)
}

fn code_of(program: &Program, frame: &Frame) -> Vec<Pc> {
    let end = program.words().min(frame.code.end as usize / 2);
    let first = u16::try_from(frame.code.start / 2).ok().filter(|&first| usize::from(first) < end).map(Pc::new);
    std::iter::successors(first, |&pc| Some(program.after(pc)).filter(|&next| next > pc && next.index() < end))
        .collect()
}

impl Local {
    pub fn size(&self) -> Option<u16> {
        self.is_sized.then_some(self.bytes)
    }
}

impl Locals {
    pub fn new(image: &Image, program: &Program) -> Self {
        let mut locals = Self { owners: vec![None; program.words()], ..Self::default() };
        let (frames, liveness) = (image.debug.frames.iter(), LazyCell::new(|| Liveness::new(program)));
        for (layout, frame) in (0..LayoutId::MAX).zip(frames.filter(|frame| !frame.locals.is_empty())) {
            let (code, own) = (code_of(program, frame), locals.add(image, frame, layout));
            code.iter().for_each(|pc| locals.owners[pc.index()] = Some(layout));
            locals.layouts.push(Layout { locals: own, is_literal: false });
            let is_spare = |&pc: &Pc| program.at(pc).is_call() || touches(program.at(pc)).writes & LAST_REGISTERS == 0;
            if !frame.is_optimised && code.iter().all(is_spare) {
                let formed = locals.literal_addresses(
                    image,
                    frame,
                    layout,
                    &Function { program, liveness: &liveness, code: &code },
                );
                locals.layouts[usize::from(layout)].is_literal = formed.is_some();
                locals.formed.extend(formed.into_iter().flatten());
            }
        }
        locals
    }

    /// What the addresses that a function works out are meant for, if its code is literal.
    fn literal_addresses(
        &self,
        image: &Image,
        frame: &Frame,
        layout: LayoutId,
        function: &Function,
    ) -> Option<Vec<(Pc, Meant)>> {
        let (formations, mut formed) = (function.formations()?, Vec::new());
        frame.locals.iter().find(|local| is_needless(image, function, &formations, local))?;
        for Formation { pc, uses, is_indexed, is_displaced } in formations {
            let Some(meant) = uses.first().and_then(|&first| self.at(layout, first)).filter(|_| !is_displaced) else {
                continue;
            };
            uses.iter().try_for_each(|&offset| self.holding(layout, [uses[0], offset]).map(drop))?;
            // An index counts back only from the end of an array.
            let counts_back = !is_indexed || self.before(meant).is_none_or(|before| before.is_aggregate);
            formed.push((pc, Meant { may_be_end: meant.may_be_end && counts_back, ..meant }));
        }
        Some(formed)
    }

    fn add(&mut self, image: &Image, frame: &Frame, layout: LayoutId) -> Range<usize> {
        let (first, mut sorted) = (self.all.len(), Vec::from_iter(&frame.locals));
        sorted.sort_by_key(|local| local.offset);
        for local in sorted.into_iter().filter(|local| local.offset > 0).take(usize::from(u16::MAX) - first) {
            // The linker drops a type's stabs with the first function that uses it.
            let room = frame
                .locals
                .iter()
                .filter_map(|next| next.offset.checked_sub(local.offset))
                .filter(|&room| room > 0)
                .min();
            let size = image.debug.size_of(local.of).filter(|&bytes| bytes > 0);
            let (bytes, is_sized) = (size.or(room).unwrap_or(u16::MAX), size.is_some());
            let (name, is_aggregate) = (format!("`{}`", local.name), is_aggregate(image, local));
            match self.all[first..].last_mut().filter(|last| local.offset - last.offset < last.bytes) {
                Some(last) => {
                    last.bytes = last.bytes.max(bytes.saturating_add(local.offset - last.offset));
                    (last.is_aggregate, last.is_sized) = (last.is_aggregate || is_aggregate, false);
                    if !last.name.contains(&name) {
                        last.name += &format!(" or {name}");
                    }
                }
                None => self.all.push(Local { name, offset: local.offset, bytes, is_sized, is_aggregate, layout }),
            }
        }
        first..self.all.len()
    }

    fn layout_at(&self, pc: Pc) -> Option<(LayoutId, &Layout)> {
        let layout = (*self.owners.get(pc.index())?)?;
        Some((layout, &self.layouts[usize::from(layout)]))
    }

    pub fn is_literal(&self, pc: Pc) -> bool {
        self.layout_at(pc).is_some_and(|(_, layout)| layout.is_literal)
    }

    /// The layout of the function at an address, if it has one and is optimised.
    #[inline]
    pub fn optimised_at(&self, pc: Pc) -> Option<LayoutId> {
        self.layout_at(pc).filter(|(_, layout)| !layout.is_literal).map(|(layout, _)| layout)
    }

    pub fn formed_at(&self, pc: Pc) -> Option<Meant> {
        self.formed.get(&pc).copied()
    }

    /// What a pointer is meant for that is so far above a frame pointer.
    fn at(&self, layout: LayoutId, offset: u16) -> Option<Meant> {
        let mut own = self.layouts[usize::from(layout)].locals.clone();
        let local = own.find(|&local| {
            offset.checked_sub(self.all[local].offset).is_some_and(|into| into < self.all[local].bytes)
        })?;
        Some(Meant { local: local as u16, may_be_end: offset == self.all[local].offset })
    }

    /// The same for two offsets, if they lie in one local.
    pub fn holding(&self, layout: LayoutId, [first, last]: [u16; 2]) -> Option<[Meant; 2]> {
        Some([self.at(layout, first)?, self.at(layout, last)?]).filter(|[first, last]| first.local == last.local)
    }

    pub fn get(&self, meant: Meant) -> &Local {
        &self.all[usize::from(meant.local)]
    }

    pub fn layout_of(&self, meant: Meant) -> LayoutId {
        self.get(meant).layout
    }

    fn beside(&self, meant: Meant, by: isize) -> Option<&Local> {
        self.all
            .get(usize::from(meant.local).checked_add_signed(by)?)
            .filter(|other| other.layout == self.layout_of(meant))
    }

    fn before(&self, meant: Meant) -> Option<&Local> {
        self.beside(meant, -1)
    }

    /// The other local that a pointer has got into, if it has.
    pub fn trespassed(&self, meant: Meant, offset: u16) -> Option<&Local> {
        let first = if meant.may_be_end {
            self.before(meant).map_or(0, |before| before.offset)
        } else {
            self.get(meant).offset
        };
        let reach = first..self.beside(meant, 1).map_or(u16::MAX, |next| next.offset);
        (!reach.contains(&offset))
            .then(|| self.at(self.layout_of(meant), offset))
            .flatten()
            .map(|other| self.get(other))
    }
}
