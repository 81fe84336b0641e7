//! Source lines and C types, the same whether they came from DWARF or from stabs.
//!
//! Invariant: every [`TypeId`] is in the table. Damaged files may make cycles, so whoever follows types counts steps.

use super::ByteAddress;
use indexmap::IndexSet;
use rustc_hash::FxHashMap;
use std::ops::Range;

/// More typedefs, qualifiers and array dimensions around one type than any program has.
const DEEPEST_TYPE: usize = 64;
/// More members and elements than fit in RAM.
const MOST_PARTS: u16 = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TypeId(usize);

#[derive(Clone, Default)]
pub enum Type {
    Integer {
        bytes: u16,
        signed: bool,
    },
    Enum {
        bytes: u16,
        /// The underlying type.
        base: Option<TypeId>,
        /// The sign as far as the constants and the language tell it.
        signed: Option<bool>,
    },
    Boolean,
    Float {
        bytes: u16,
    },
    Array {
        element: TypeId,
        length: u16,
    },
    Struct {
        bytes: u16,
        members: Vec<Member>,
    },
    /// A typedef, or a qualifier other than `volatile`.
    Alias(TypeId),
    Volatile(TypeId),
    #[default]
    Opaque,
}

#[derive(Clone)]
pub struct Member {
    /// Empty for a base class or an anonymous struct or union.
    pub name: String,
    pub of: TypeId,
    pub bit_offset: u32,
    /// The width of a bit-field.
    pub bits: Option<u32>,
}

pub struct Variable {
    pub address: u16,
    pub of: TypeId,
    /// The function that a static is local to, and those that it was inlined in.
    pub functions: Vec<String>,
    /// The bytes at the address are only a piece of the value, or a code for it.
    pub is_transformed: bool,
}

/// A function, with the variables and parameters that lie at a fixed distance above its frame pointer.
#[derive(Default)]
pub struct Frame {
    pub code: Range<u32>,
    pub locals: Vec<Local>,
    /// The compiler says so, or has kept some variable of it or of its source file elsewhere.
    pub is_optimised: bool,
}

pub struct Local {
    pub name: String,
    pub offset: u16,
    pub of: TypeId,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SourceLine<'d> {
    pub file: &'d str,
    pub line: u32,
    /// Zero if the compiler gave none.
    pub column: u32,
}

/// The code from `address` up to the next row comes from this line, or from none if the line is zero.
struct Row {
    address: u32,
    file: usize,
    line: u32,
    column: u32,
}

/// A stretch of the code that a function became where it was inlined.
#[derive(Clone)]
pub struct Inlined {
    pub name: String,
    /// What to call it in a report: in Rust, a name says little without its module.
    pub full_name: String,
    pub range: Range<u32>,
    /// The file, the line and the column of the call.
    pub(super) call: Option<(usize, u32, u32)>,
}

#[derive(Default)]
pub struct DebugInfo {
    files: IndexSet<String>,
    rows: Vec<Row>,
    types: Vec<Type>,
    /// Structs by their qualified names: those that a unit only declares, and those that one defines.
    declared: Vec<(String, TypeId)>,
    defined: FxHashMap<String, Vec<TypeId>>,
    pub variables: Vec<Variable>,
    pub frames: Vec<Frame>,
    /// The constants of enums.
    pub constants: IndexSet<(String, i64)>,
    /// Outer ones first.
    pub inlined: Vec<Inlined>,
    /// The files of `-gsplit-dwarf` that could not be found, or are of another build.
    pub missing_files: Vec<String>,
}

impl DebugInfo {
    pub(super) fn add_file(&mut self, path: String) -> usize {
        self.files.insert_full(path).0
    }

    pub(super) fn add_line(&mut self, address: u32, file: usize, line: u32, column: u32) {
        self.rows.push(Row { address, file, line, column });
    }

    pub(super) fn end_lines(&mut self, address: u32) {
        self.add_line(address, 0, 0, 0);
    }

    pub(super) fn add_type(&mut self, definition: Type) -> TypeId {
        self.types.push(definition);
        TypeId(self.types.len() - 1)
    }

    pub(super) fn define(&mut self, id: TypeId, definition: Type) {
        self.types[id.0] = definition;
    }

    /// Notes a struct whose members are in another unit, as those of a class with virtual functions are.
    pub(super) fn declare_struct(&mut self, name: String, id: TypeId) {
        self.declared.push((name, id));
    }

    pub(super) fn name_struct(&mut self, name: String, id: TypeId) {
        self.defined.entry(name).or_default().push(id);
    }

    pub(super) fn finish(&mut self) {
        self.rows.sort_by_key(|row| (row.address, row.line != 0));
        let layout = |id| self.members_of(id).into_iter().map(|member| (member.name, member.bit_offset));
        // Two source files may give one name to different structs.
        let are_alike = |a, b| self.size_of(a) == self.size_of(b) && layout(a).eq(layout(b));
        let is_clear = |ids: &[TypeId]| ids.iter().all(|&id| are_alike(id, ids[0]));
        let clear: FxHashMap<&String, TypeId> =
            self.defined.iter().filter(|(_, ids)| is_clear(ids)).map(|(name, ids)| (name, ids[0])).collect();
        for (name, id) in &self.declared {
            if let (Type::Opaque, Some(&definition)) = (&self.types[id.0], clear.get(name)) {
                self.types[id.0] = Type::Alias(definition);
            }
        }
    }

    /// The functions that an address is in by being inlined, from the inside out, each with the line that calls it.
    pub fn inlined_at(&self, address: ByteAddress) -> impl Iterator<Item = (&Inlined, Option<SourceLine<'_>>)> {
        let line = |(file, line, column)| Some(SourceLine { file: self.files.get_index(file)?, line, column });
        let around = self.inlined.iter().rev().filter(move |inlined| inlined.range.contains(&address.0));
        around.map(move |inlined| (inlined, inlined.call.and_then(line)))
    }

    pub fn line_at(&self, address: ByteAddress) -> Option<SourceLine<'_>> {
        let row = self.rows[..self.rows.partition_point(|row| row.address <= address.0)].last()?;
        let file = self.files.get_index(row.file).filter(|_| row.line != 0)?;
        Some(SourceLine { file, line: row.line, column: row.column })
    }

    pub fn variable_at(&self, address: u16) -> Option<&Variable> {
        self.variables.iter().rfind(|variable| variable.address == address)
    }

    /// The type behind any aliases.
    pub fn type_of(&self, mut id: TypeId) -> &Type {
        for _ in 0..DEEPEST_TYPE {
            match &self.types[id.0] {
                Type::Alias(inner) | Type::Volatile(inner) => id = *inner,
                other => return other,
            }
        }
        &Type::Opaque
    }

    pub fn is_volatile(&self, id: TypeId) -> bool {
        let behind = |id: &TypeId| if let Type::Alias(inner) = self.types[id.0] { Some(inner) } else { None };
        std::iter::successors(Some(id), behind)
            .take(DEEPEST_TYPE)
            .any(|id| matches!(self.types[id.0], Type::Volatile(_)))
    }

    /// Whether a number is signed, or `None` if the image does not say.
    pub fn is_signed(&self, id: TypeId) -> Option<bool> {
        let of_integer = |id| match *self.type_of(id) {
            Type::Integer { signed, .. } => Some(signed),
            Type::Boolean => Some(false),
            _ => None,
        };
        match *self.type_of(id) {
            Type::Enum { base, signed, .. } => base.and_then(of_integer).or(signed),
            _ => of_integer(id),
        }
    }

    pub fn size_of(&self, mut id: TypeId) -> Option<u16> {
        let mut count = 1_u16;
        for _ in 0..DEEPEST_TYPE {
            match *self.type_of(id) {
                Type::Array { element, length } => (id, count) = (element, count.checked_mul(length)?),
                Type::Integer { bytes, .. } | Type::Enum { bytes, .. } => return count.checked_mul(bytes),
                Type::Float { bytes } | Type::Struct { bytes, .. } => return count.checked_mul(bytes),
                Type::Boolean => return Some(count),
                Type::Alias(_) | Type::Volatile(_) | Type::Opaque => break,
            }
        }
        None
    }

    /// The offset and the size of each array of plain numbers within a value, that has at least so many bytes.
    pub fn arrays_in(&self, id: TypeId, least: u16) -> Vec<(u16, u16)> {
        let (mut found, mut parts) = (Vec::new(), vec![(id, 0_u16)]);
        for _ in 0..MOST_PARTS {
            let Some((part, offset)) = parts.pop() else { break };
            let Some(bytes) = self.size_of(part).filter(|&bytes| bytes >= least) else { continue };
            match *self.type_of(part) {
                Type::Array { element, .. } if matches!(self.type_of(element), Type::Integer { .. }) => {
                    found.push((offset, bytes))
                }
                Type::Array { element, length } => {
                    let starts =
                        (0..length.min(MOST_PARTS)).map(|index| offset.saturating_add(index * (bytes / length)));
                    parts.extend(starts.map(|start| (element, start)));
                }
                _ => {
                    let place = |member: Member| (member.of, offset.saturating_add((member.bit_offset / 8) as u16));
                    parts.extend(self.members_of(part).into_iter().map(place));
                }
            }
        }
        found
    }

    /// The way from a value to the number that one of its bytes is in, as in `.slots[2].length`.
    pub fn path_to(&self, mut id: TypeId, mut offset: u16) -> Option<String> {
        let mut path = String::new();
        for _ in 0..DEEPEST_TYPE {
            match *self.type_of(id) {
                Type::Array { element, .. } => {
                    let size = self.size_of(element).filter(|&size| size > 0)?;
                    path += &format!("[{}]", offset / size);
                    (id, offset) = (element, offset % size);
                }
                Type::Struct { .. } => {
                    let holds_byte = |member: &Member| {
                        let within = u32::from(offset).checked_sub(member.bit_offset / 8);
                        // Pointers have no type of their own here.
                        within.is_some_and(|within| self.size_of(member.of).is_none_or(|size| within < size.into()))
                    };
                    let member =
                        self.members_of(id).into_iter().filter(holds_byte).max_by_key(|member| member.bit_offset)?;
                    path += &format!(".{}", member.name);
                    (id, offset) = (member.of, offset - (member.bit_offset / 8) as u16);
                }
                _ => return Some(path),
            }
        }
        None
    }

    /// The named members of a struct, with those of its bases and anonymous parts.
    pub fn members_of(&self, id: TypeId) -> Vec<Member> {
        let (mut found, mut parts) = (Vec::new(), vec![(id, 0_u32)]);
        for _ in 0..DEEPEST_TYPE {
            let Some((part, offset)) = parts.pop() else { break };
            let Type::Struct { members, .. } = self.type_of(part) else { continue };
            for member in members {
                let bit_offset = offset.saturating_add(member.bit_offset);
                match member.name.as_str() {
                    "" => parts.push((member.of, bit_offset)),
                    _ => found.push(Member { bit_offset, ..member.clone() }),
                }
            }
        }
        found
    }
}
