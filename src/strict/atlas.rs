//! What the strict checks know of an image before it runs: its variables, and the library's entry points.
//!
//! Invariant: names only say where to look. What the code there does is followed like any other.

use super::locals::Locals;
use super::origins::{self, Making};
use crate::chip::{Cell, Event, Pc, Program, RAMEND, SRAM_START};
use crate::code::flow::Flow;
use crate::code::liveness::{Touches, touches};
use crate::image::{Image, Symbol, Type, TypeId};
use crate::spec::Strict;
use rustc_hash::FxHashSet;
use std::ops::Range;

/// The cores of libgcc's divisions, each with the first register and the bytes of its divisor.
const DIVISIONS: [(&str, u8, u16); 5] = [
    ("__udivmodqi4", 22, 1),
    ("__udivmodhi4", 22, 2),
    ("__udivmodpsi4", 18, 3),
    ("__udivmodsi4", 18, 4),
    ("__udivmod64", 10, 8),
];
/// The signed ones, which are entered first and so tell where the user's division is.
const SIGNED_DIVISIONS: [(&str, u8, u16); 4] =
    [("__divmodqi4", 22, 1), ("__divmodhi4", 22, 2), ("__divmodpsi4", 18, 3), ("__divmodsi4", 18, 4)];
/// No scalar lies deeper within arrays and structs, unless the types are damaged.
const DEEPEST_TYPE: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Entry {
    Division {
        divisor: Cell,
        bytes: u16,
    },
    /// With what has happened.
    Failure(&'static str),
    Malloc,
    Realloc,
    Free,
}

/// What is fixed for an instruction.
#[derive(Clone, Copy, Default)]
pub struct Site {
    pub touches: Touches,
    pub entry: Option<Entry>,
    pub making: Option<Making>,
    /// It is a push or a call that only makes room for locals.
    pub reserves: bool,
    /// It is one of the loads by which a shared epilogue gives saved registers back.
    pub restores: bool,
    pub is_start_up: bool,
}

/// A variable, a stretch of static data without names, all I/O registers, or all RAM above static data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Object {
    pub start: u16,
    pub end: u16,
}

pub struct Atlas<'a> {
    pub image: &'a Image,
    pub program: &'a Program,
    pub flow: Flow,
    pub locals: Locals,
    sites: Vec<Site>,
    beyond: Site,
    objects: Vec<Object>,
    /// For each cell, the number that it is part of, if that is known.
    scalars: Vec<Option<Object>>,
    pub heap_end: Option<Cell>,
    /// The places that show a program to be going round its main loop.
    pub(super) rounds: FxHashSet<Pc>,
}

impl Object {
    pub fn cells(self) -> Range<u16> {
        self.start..self.end
    }

    pub fn bytes(self) -> u16 {
        self.end - self.start
    }
}

fn entry(symbol: &Symbol) -> Option<Entry> {
    let name = symbol.name.as_str();
    let division = DIVISIONS.into_iter().chain(SIGNED_DIVISIONS).find(|&(known, ..)| known == name);
    let is_panic = name.starts_with("core::panicking::") || name.ends_with("rust_begin_unwind");
    division.map(|(_, first, bytes)| Entry::Division { divisor: Cell::r(first), bytes }).or(match name {
        "malloc" => Some(Entry::Malloc),
        "realloc" => Some(Entry::Realloc),
        "free" => Some(Entry::Free),
        "abort" => Some(Entry::Failure("`abort` is called, as it is by an `assert` that fails")),
        "__assert" => Some(Entry::Failure("an `assert` fails")),
        "__cxa_pure_virtual" | "__cxa_deleted_virtual" => Some(Entry::Failure("a pure virtual function is called")),
        _ => is_panic.then_some(Entry::Failure("the program panics")),
    })
}

fn objects(image: &Image, limit: u16) -> Vec<Object> {
    let mut objects = vec![Object { start: 0, end: SRAM_START }; SRAM_START.into()];
    let mut named = vec![None; limit.into()];
    for symbol in image.symbols.data.iter().filter(|symbol| symbol.address >= SRAM_START) {
        // Of symbols that overlap, the outer one is the object.
        let cells = named.iter_mut().skip(symbol.address.into()).take(symbol.size.into());
        cells.for_each(|cell| _ = cell.get_or_insert(symbol.address));
    }
    for group in named[SRAM_START.into()..].chunk_by(|a, b| a == b) {
        let start = objects.len() as u16;
        objects.extend(group.iter().map(|_| Object { start, end: start + group.len() as u16 }));
    }
    objects.resize(usize::from(RAMEND) + 1, Object { start: limit, end: RAMEND + 1 });
    objects
}

/// The offset and the size of the number that a byte of a value is part of.
fn scalar_within(image: &Image, mut of: TypeId, byte: u16) -> Option<(u16, u16)> {
    let (debug, mut start) = (&image.debug, 0);
    for _ in 0..DEEPEST_TYPE {
        match *debug.type_of(of) {
            Type::Array { element, .. } => {
                let size = debug.size_of(element).filter(|&size| size > 0)?;
                (of, start) = (element, byte - (byte - start) % size);
            }
            Type::Struct { .. } => {
                let members = debug.members_of(of).into_iter().filter(|member| member.bits.is_none());
                let placed = members.map(|member| (member.of, start.saturating_add((member.bit_offset / 8) as u16)));
                let holds =
                    |&(of, at): &(TypeId, u16)| at <= byte && debug.size_of(of).is_some_and(|size| byte - at < size);
                // Of a union's members, a number is the one that can be torn.
                let is_array =
                    |&(of, _): &(TypeId, u16)| matches!(debug.type_of(of), Type::Array { .. } | Type::Struct { .. });
                (of, start) = placed.filter(holds).min_by_key(is_array)?;
            }
            _ => return Some((start, debug.size_of(of)?)),
        }
    }
    None
}

impl<'a> Atlas<'a> {
    pub fn new(image: &'a Image, program: &'a Program) -> Self {
        let (objects, start_up) = (objects(image, program.stack_limit), image.symbols.start_up());
        let site = |pc: Pc| Site {
            touches: touches(program.at(pc)),
            entry: None,
            making: origins::making(program, pc),
            reserves: origins::reserves(program, pc),
            restores: origins::restores(program, pc),
            is_start_up: pc.byte_address().0 < start_up.end,
        };
        let mut sites: Vec<Site> = program.locations().map(site).collect();
        for symbol in &image.symbols.code {
            if let (Some(site), Some(entry)) = (sites.get_mut(usize::from(symbol.address / 2)), entry(symbol)) {
                site.entry = Some(entry);
            }
        }
        let scalar = |(cell, object): (u16, &Object)| {
            image.symbols.data_at(cell).filter(|_| (SRAM_START..program.stack_limit).contains(&cell))?;
            let (offset, bytes) = match image.debug.variable_at(object.start).filter(|known| !known.is_transformed) {
                Some(variable) => scalar_within(image, variable.of, cell - object.start)?,
                None => Some((0, object.bytes())).filter(|&(_, bytes)| matches!(bytes, 1 | 2 | 4))?,
            };
            let start = object.start + offset;
            (matches!(bytes, 1..=8) && start + bytes <= object.end).then(|| Object { start, end: start + bytes })
        };
        let scalars = (0..).zip(&objects).map(scalar).collect();
        let heap_end = image.symbols.heap_bounds().map(|[_, end]| Cell(end)).filter(|end| end.next().is_sram());
        let (beyond, rounds) = Default::default();
        let (flow, locals) = (Flow::new(program), Locals::new(image, program));
        let atlas = Self { image, program, flow, locals, sites, beyond, objects, scalars, heap_end, rounds };
        Self { rounds: atlas.find_rounds(), ..atlas }
    }

    #[inline]
    pub fn site(&self, pc: Pc) -> &Site {
        self.sites.get(pc.index()).unwrap_or(&self.beyond)
    }

    pub fn object(&self, address: u16) -> Option<Object> {
        self.objects.get(usize::from(address)).copied()
    }

    /// The array that starts at an address. Without its type, that is any variable that is larger than a pointer.
    pub fn array_at(&self, address: u16) -> Option<Object> {
        let object = self.object(address).filter(|object| object.start == address && Cell(address).is_sram())?;
        self.image.symbols.data_at(address)?;
        let is_array = match self.image.debug.variable_at(address).map(|variable| self.image.debug.type_of(variable.of))
        {
            None | Some(Type::Opaque) => object.bytes() > 2,
            Some(of) => matches!(of, Type::Array { .. } | Type::Struct { .. }),
        };
        is_array.then_some(object)
    }

    pub fn scalar(&self, cell: Cell) -> Option<Object> {
        self.scalars[cell.index()]
    }

    /// The table or the string that starts at an address of flash.
    pub fn flash_data(&self, address: u16) -> Option<&Symbol> {
        let code = &self.image.symbols.code;
        let there = code[code.partition_point(|symbol| symbol.address < address)..].iter();
        there.take_while(|symbol| symbol.address == address).find(|symbol| symbol.is_data && symbol.size > 0)
    }

    /// A cell in words.
    pub fn name(&self, cell: Cell) -> String {
        match (cell.register(), self.image.symbols.data_at(cell.0)) {
            (Some(register), _) => format!("`{}`", register.name),
            _ if cell.is_general_purpose() => format!("register r{}", cell.0),
            _ if !cell.is_sram() => "the I/O registers".to_owned(),
            (_, Some(symbol)) => format!("`{}`", symbol.name),
            _ if cell.0 < self.program.stack_limit => "constant data".to_owned(),
            _ => "the heap or the stack".to_owned(),
        }
    }

    /// Whether the image has the symbols that a check needs.
    pub fn can_judge(&self, check: Strict) -> bool {
        use Strict::*;
        matches!(check, NullPointer | LostUpdate | ClobberedRegister | Hang | IgnoredWrite)
            || self.image.symbols.end_of_data().is_some()
    }

    pub fn has_handlers(&self) -> bool {
        self.program.boot().is_some() || Event::interrupts().any(|event| self.program.handler(event) != Pc::RESET)
    }

    /// Whether the image lacks the code that it would take to violate a check.
    pub fn rules_out(&self, check: Strict) -> bool {
        let lacks = |test: fn(Entry) -> bool| !self.sites.iter().filter_map(|site| site.entry).any(test);
        match check {
            Strict::DivisionByZero => lacks(|entry| matches!(entry, Entry::Division { .. })),
            Strict::Assertion => lacks(|entry| matches!(entry, Entry::Failure(_))),
            Strict::OutOfMemory | Strict::HeapCollision => {
                lacks(|entry| matches!(entry, Entry::Malloc | Entry::Realloc))
            }
            Strict::TornAccess | Strict::LostUpdate | Strict::ClobberedRegister => !self.has_handlers(),
            _ => false,
        }
    }
}
