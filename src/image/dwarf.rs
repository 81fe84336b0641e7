//! Reads DWARF: line tables, variables with their types, and inlined functions.
//!
//! Invariant: a damaged unit adds what came before the damage and nothing else.

use super::debug::{DebugInfo, Frame, Inlined, Local, Member, Type, TypeId, Variable};
use super::{Symbols, data_address, split};
use gimli::{AttributeValue, DwAt, EndianSlice, LittleEndian, Operation, UnitOffset, UnitType};
use rustc_hash::FxHashMap;
use std::path::{Path, PathBuf};

type Slice<'d> = EndianSlice<'d, LittleEndian>;
type Entry<'d> = gimli::DebuggingInformationEntry<Slice<'d>>;
type Dwarf<'d> = gimli::Dwarf<Slice<'d>>;
type Unit<'d> = gimli::Unit<Slice<'d>>;

/// The longest chain of declarations that is followed for an attribute.
const ORIGINS: usize = 4;
const FRAME_POINTER: gimli::Register = gimli::Register(28);
/// Those in which an enum without a negative constant is unsigned.
const C_LANGUAGES: [gimli::DwLang; 5] =
    [gimli::DW_LANG_C89, gimli::DW_LANG_C, gimli::DW_LANG_C99, gimli::DW_LANG_C11, gimli::DW_LANG_C17];

/// `folder` is that of the image, where the files of `-gsplit-dwarf` are looked for.
pub fn read<'d>(section: impl Fn(&str) -> &'d [u8], folder: Option<&Path>, symbols: &Symbols, debug: &mut DebugInfo) {
    let dwarf = load(|id| section(id.name()));
    let units = units_of(&dwarf);
    Reader::new(&dwarf, &units, symbols, debug).read();
    for skeleton in &units {
        let Some(name) = skeleton.dwo_name().ok().flatten() else { continue };
        let name = dwarf.attr_string(skeleton, name).map(|name| name.to_string_lossy()).unwrap_or_default();
        let built_in = skeleton.comp_dir.map(|folder| PathBuf::from(&*folder.to_string_lossy()));
        let mut files = split::candidates(Path::new(&*name), folder, built_in.as_deref());
        if !files.any(|file| read_split(&file, &dwarf, skeleton, symbols, debug).is_some()) {
            debug.missing_files.push(name.into_owned());
        }
    }
}

/// Reads the entries that a unit has left to a file of their own, if `file` is that one.
fn read_split(file: &[u8], parent: &Dwarf, skeleton: &Unit, symbols: &Symbols, debug: &mut DebugInfo) -> Option<()> {
    let elf = goblin::elf::Elf::parse(file).ok()?;
    let mut dwarf = load(|id| id.dwo_name().map_or(&[], |name| super::elf::section(&elf, file, name)));
    dwarf.make_dwo(parent);
    let mut units = units_of(&dwarf);
    units.iter_mut().find(|unit| unit.dwo_id == skeleton.dwo_id)?.copy_relocated_attributes(skeleton);
    // The lines stay in the image.
    units.iter_mut().for_each(|unit| unit.line_program = None);
    Reader::new(&dwarf, &units, symbols, debug).read();
    Some(())
}

fn load<'d>(section: impl Fn(gimli::SectionId) -> &'d [u8]) -> Dwarf<'d> {
    let Ok(dwarf) = Dwarf::load(|id| Ok::<_, std::convert::Infallible>(Slice::new(section(id), LittleEndian)));
    dwarf
}

fn units_of<'d>(dwarf: &Dwarf<'d>) -> Vec<Unit<'d>> {
    let (mut of_code, mut of_types) = (dwarf.units(), dwarf.type_units());
    let of_code = std::iter::from_fn(|| of_code.next().ok().flatten());
    let of_types = std::iter::from_fn(|| of_types.next().ok().flatten());
    of_code.chain(of_types).filter_map(|header| dwarf.unit(header).ok()).collect()
}

struct Reader<'r, 'd> {
    dwarf: &'r Dwarf<'d>,
    units: &'r [Unit<'d>],
    unit: usize,
    is_c: bool,
    is_optimised: bool,
    /// The linker has dropped the function in hand and left it at address 0, where its parts would cover other code.
    is_dropped: bool,
    files: FxHashMap<(usize, u64), usize>,
    types: FxHashMap<(usize, UnitOffset), TypeId>,
    /// The qualified names of the structs that have only been declared.
    declarations: FxHashMap<(usize, UnitOffset), String>,
    symbols: &'r Symbols,
    debug: &'r mut DebugInfo,
}

/// An entry whose children are being read.
enum Parent {
    /// With the position of its frame, if it has code of its own.
    Function(Option<String>, Option<usize>),
    /// A namespace, or a struct that is only declared.
    Scope(String),
    Struct {
        name: String,
        id: TypeId,
        bytes: u16,
        members: Vec<Member>,
    },
    Array(TypeId, TypeId, Vec<u16>),
    Enum {
        id: TypeId,
        bytes: u16,
        base: Option<TypeId>,
        signed: Option<bool>,
    },
    Other,
}

impl<'r, 'd> Reader<'r, 'd> {
    fn new(dwarf: &'r Dwarf<'d>, units: &'r [Unit<'d>], symbols: &'r Symbols, debug: &'r mut DebugInfo) -> Self {
        let (files, types, declarations) = Default::default();
        Self {
            dwarf,
            units,
            unit: 0,
            is_c: false,
            is_optimised: false,
            is_dropped: false,
            files,
            types,
            declarations,
            symbols,
            debug,
        }
    }

    fn read(mut self) {
        for unit in 0..self.units.len() {
            self.unit = unit;
            self.lines();
            self.entries();
        }
    }

    fn string(&self, unit: usize, value: AttributeValue<Slice<'d>>) -> Option<String> {
        Some(self.dwarf.attr_string(&self.units[unit], value).ok()?.to_string_lossy().into_owned())
    }

    /// The number of one of the unit's source files.
    fn file(&mut self, index: u64) -> Option<usize> {
        if let Some(&known) = self.files.get(&(self.unit, index)) {
            return Some(known);
        }
        let unit = &self.units[self.unit];
        let header = unit.line_program.as_ref()?.header();
        let file = header.file(index)?;
        let parts = [file.directory(header).filter(|_| file.directory_index() != 0), Some(file.path_name())];
        let base = unit.comp_dir.map(|folder| folder.to_string_lossy().into_owned());
        let parts = parts.into_iter().flatten().filter_map(|part| self.string(self.unit, part));
        let number = self.debug.add_file(base.into_iter().chain(parts).collect::<PathBuf>().display().to_string());
        self.files.insert((self.unit, index), number);
        Some(number)
    }

    fn lines(&mut self) -> Option<()> {
        let (mut rows, mut start) = (self.units[self.unit].line_program.clone()?.rows(), None);
        while let Some((_, row)) = rows.next_row().ok()? {
            let address = u32::try_from(row.address()).ok()?;
            // Functions that the linker dropped are left at address 0.
            let is_linked = *start.get_or_insert(address) != 0;
            if row.end_sequence() {
                start = None;
                self.debug.end_lines(if is_linked { address } else { 0 });
            } else if let Some(file) = self.file(row.file_index()).filter(|_| is_linked) {
                let column = if let gimli::ColumnType::Column(column) = row.column() { column.get() } else { 0 };
                self.debug.add_line(address, file, row.line().map_or(0, |line| line.get() as u32), column as u32);
            }
        }
        Some(())
    }

    fn reference(&self, unit: usize, value: AttributeValue<Slice<'d>>) -> Option<(usize, UnitOffset)> {
        match value {
            AttributeValue::UnitRef(offset) => Some((unit, offset)),
            AttributeValue::DebugInfoRef(offset) => self
                .units
                .iter()
                .enumerate()
                .find_map(|(index, unit)| Some((index, offset.to_unit_offset(&unit.header)?))),
            AttributeValue::DebugTypesRef(wanted) => {
                self.units.iter().enumerate().find_map(|(index, unit)| match unit.header.type_() {
                    UnitType::Type { type_signature, type_offset }
                    | UnitType::SplitType { type_signature, type_offset } => {
                        (type_signature == wanted).then_some((index, type_offset))
                    }
                    _ => None,
                })
            }
            _ => None,
        }
    }

    /// An attribute of an entry or of the declaration that it completes, and the unit that it is in.
    fn attribute(&self, entry: &Entry<'d>, name: DwAt) -> Option<(usize, AttributeValue<Slice<'d>>)> {
        let (mut unit, mut entry) = (self.unit, entry.clone());
        for _ in 0..ORIGINS {
            if let Some(value) = entry.attr_value(name) {
                return Some((unit, value));
            }
            let origin =
                entry.attr_value(gimli::DW_AT_specification).or(entry.attr_value(gimli::DW_AT_abstract_origin))?;
            let offset;
            (unit, offset) = self.reference(unit, origin)?;
            entry = self.units[unit].entry(offset).ok()?;
        }
        None
    }

    fn name(&self, entry: &Entry<'d>) -> Option<String> {
        self.attribute(entry, gimli::DW_AT_name).and_then(|(unit, name)| self.string(unit, name))
    }

    fn type_at(&mut self, place: (usize, UnitOffset)) -> TypeId {
        *self.types.entry(place).or_insert_with(|| self.debug.add_type(Type::Opaque))
    }

    fn type_of(&mut self, entry: &Entry<'d>) -> Option<TypeId> {
        let (unit, value) = self.attribute(entry, gimli::DW_AT_type)?;
        self.reference(unit, value).map(|place| self.type_at(place))
    }

    fn entries(&mut self) {
        let mut cursor = self.units[self.unit].entries();
        let mut parents: Vec<Parent> = Vec::new();
        while let Ok(Some(entry)) = cursor.next_dfs() {
            while parents.len() as isize > entry.depth().max(0) {
                parents.pop().into_iter().for_each(|parent| self.complete(parent));
            }
            let parent = self.visit(entry, &mut parents);
            parents.push(parent.unwrap_or(Parent::Other));
        }
        parents.into_iter().for_each(|parent| self.complete(parent));
    }

    fn visit(&mut self, entry: &Entry<'d>, parents: &mut [Parent]) -> Option<Parent> {
        if let Some(AttributeValue::Language(language)) = entry.attr_value(gimli::DW_AT_language) {
            self.is_c = C_LANGUAGES.contains(&language);
            let producer = entry.attr_value(gimli::DW_AT_producer).and_then(|value| self.string(self.unit, value));
            self.is_optimised =
                producer.is_none_or(|text| text.split(' ').any(|flag| flag.starts_with("-O") && flag != "-O0"));
        }
        match (entry.tag(), parents.last_mut()) {
            (gimli::DW_TAG_namespace, _) => return Some(Parent::Scope(self.qualified_name(entry, parents))),
            (gimli::DW_TAG_subprogram, _) => {
                let ranges = self.dwarf.die_ranges(&self.units[self.unit], entry).ok();
                let first = ranges.and_then(|mut ranges| ranges.next().ok()?);
                self.is_dropped = first.map_or(self.is_dropped, |first| first.begin == 0);
                let frame = first.filter(|_| !self.is_dropped).map(|first| {
                    let code = first.begin as u32..first.end as u32;
                    self.debug.frames.push(Frame { code, locals: Vec::new(), is_optimised: self.is_optimised });
                    self.debug.frames.len() - 1
                });
                return Some(Parent::Function(self.name(entry), frame));
            }
            (gimli::DW_TAG_inlined_subroutine, _) => {
                self.inlined(entry);
                return Some(Parent::Function(self.name(entry), frame_of(parents)));
            }
            (gimli::DW_TAG_formal_parameter, _) => self.local(entry, frame_of(parents)?)?,
            (gimli::DW_TAG_variable, _) => {
                frame_of(parents).and_then(|frame| self.local(entry, frame));
                self.variable(entry, parents)?
            }
            (gimli::DW_TAG_member | gimli::DW_TAG_inheritance, Some(Parent::Struct { members, .. })) => {
                members.push(self.member(entry)?);
            }
            (gimli::DW_TAG_subrange_type, Some(Parent::Array(.., lengths))) => {
                let length = number(entry, gimli::DW_AT_count)
                    .or(number(entry, gimli::DW_AT_upper_bound).map(|last| last.wrapping_add(1)));
                lengths.push(length.unwrap_or(0) as u16);
            }
            (gimli::DW_TAG_enumerator, Some(Parent::Enum { signed, .. })) => {
                let value = match entry.attr_value(gimli::DW_AT_const_value)? {
                    AttributeValue::Sdata(value) => value,
                    other => other.udata_value()? as i64,
                };
                *signed = if value < 0 { Some(true) } else { *signed };
                self.debug.constants.insert((self.name(entry)?, value));
            }
            _ => return self.definition(entry, parents),
        }
        None
    }

    fn qualified_name(&self, entry: &Entry<'d>, parents: &[Parent]) -> String {
        let declaration = entry.attr_value(gimli::DW_AT_specification);
        if let Some(name) = declaration.and_then(|value| self.declarations.get(&self.reference(self.unit, value)?)) {
            return name.clone();
        }
        let scope = parents.iter().rev().find_map(|parent| match parent {
            Parent::Scope(name) | Parent::Struct { name, .. } | Parent::Function(Some(name), _) => Some(name.as_str()),
            _ => None,
        });
        format!("{}::{}", scope.unwrap_or_default(), self.name(entry).unwrap_or_default())
    }

    fn definition(&mut self, entry: &Entry<'d>, parents: &[Parent]) -> Option<Parent> {
        let (place, bytes) =
            ((self.unit, entry.offset()), number(entry, gimli::DW_AT_byte_size).map(|bytes| bytes as u16));
        let in_type_unit = entry.attr_value(gimli::DW_AT_signature).and_then(|value| self.reference(self.unit, value));
        let definition = match entry.tag() {
            _ if in_type_unit.is_some() => Type::Alias(self.type_at(in_type_unit?)),
            gimli::DW_TAG_base_type => match entry.attr_value(gimli::DW_AT_encoding)? {
                AttributeValue::Encoding(gimli::DW_ATE_boolean) => Type::Boolean,
                AttributeValue::Encoding(gimli::DW_ATE_float) => Type::Float { bytes: bytes? },
                AttributeValue::Encoding(
                    gimli::DW_ATE_signed | gimli::DW_ATE_signed_char | gimli::DW_ATE_signed_fixed,
                ) => Type::Integer { bytes: bytes?, signed: true },
                _ => Type::Integer { bytes: bytes?, signed: false },
            },
            gimli::DW_TAG_pointer_type | gimli::DW_TAG_reference_type => {
                Type::Integer { bytes: bytes.unwrap_or(2), signed: false }
            }
            gimli::DW_TAG_typedef | gimli::DW_TAG_const_type => Type::Alias(self.type_of(entry)?),
            gimli::DW_TAG_volatile_type => Type::Volatile(self.type_of(entry)?),
            gimli::DW_TAG_atomic_type | gimli::DW_TAG_restrict_type => Type::Alias(self.type_of(entry)?),
            gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type | gimli::DW_TAG_union_type => {
                let (name, id) = (self.qualified_name(entry, parents), self.type_at(place));
                if let Some(bytes) = bytes.filter(|_| !entry.has_attr(gimli::DW_AT_declaration)) {
                    return Some(Parent::Struct { name, id, bytes, members: Vec::new() });
                }
                self.declarations.insert(place, name.clone());
                self.debug.declare_struct(name.clone(), id);
                return Some(Parent::Scope(name));
            }
            gimli::DW_TAG_array_type => {
                return Some(Parent::Array(self.type_at(place), self.type_of(entry)?, Vec::new()));
            }
            gimli::DW_TAG_enumeration_type => {
                let (id, base) = (self.type_at(place), self.type_of(entry));
                let signed = match entry.attr_value(gimli::DW_AT_encoding) {
                    Some(AttributeValue::Encoding(gimli::DW_ATE_signed | gimli::DW_ATE_signed_char)) => Some(true),
                    Some(_) => Some(false),
                    None => self.is_c.then_some(false),
                };
                match bytes {
                    Some(bytes) => return Some(Parent::Enum { id, bytes, base, signed }),
                    None => Type::Alias(base?),
                }
            }
            _ => return None,
        };
        let id = self.type_at(place);
        self.debug.define(id, definition);
        None
    }

    fn complete(&mut self, parent: Parent) {
        match parent {
            Parent::Struct { name, id, bytes, members } => {
                self.debug.define(id, Type::Struct { bytes, members });
                self.debug.name_struct(name, id);
            }
            Parent::Enum { id, bytes, base, signed } => self.debug.define(id, Type::Enum { bytes, base, signed }),
            Parent::Array(id, element, lengths) => {
                let array = lengths
                    .iter()
                    .rfold(element, |element, &length| self.debug.add_type(Type::Array { element, length }));
                self.debug.define(id, if lengths.is_empty() { Type::Opaque } else { Type::Alias(array) });
            }
            Parent::Function(..) | Parent::Scope(_) | Parent::Other => {}
        }
    }

    /// An attribute that is a location expression. One that is damaged has no operations.
    fn operations(&self, entry: &Entry<'d>, name: DwAt) -> Option<Vec<Operation<Slice<'d>>>> {
        let mut operations = entry.attr_value(name)?.exprloc_value()?.operations(self.units[self.unit].encoding());
        Some(std::iter::from_fn(|| operations.next().transpose()).collect::<Result<_, _>>().unwrap_or_default())
    }

    fn member(&mut self, entry: &Entry<'d>) -> Option<Member> {
        let byte = match self.operations(entry, gimli::DW_AT_data_member_location).as_deref() {
            Some(&[Operation::PlusConstant { value }]) => value,
            Some(_) => return None,
            None if entry.has_attr(gimli::DW_AT_declaration) => return None,
            None => number(entry, gimli::DW_AT_data_member_location).unwrap_or(0),
        };
        let bits = number(entry, gimli::DW_AT_bit_size).map(|bits| bits as u32);
        // Before DWARF 5 a bit-field's offset counts from the top of its storage unit, and may be negative.
        let within = match entry.attr_value(gimli::DW_AT_bit_offset).and_then(|from_top| from_top.sdata_value()) {
            Some(from_top) => (number(entry, gimli::DW_AT_byte_size)? as u32)
                .wrapping_mul(8)
                .wrapping_sub(from_top as u32)
                .wrapping_sub(bits?),
            None => number(entry, gimli::DW_AT_data_bit_offset).unwrap_or(0) as u32,
        };
        let bit_offset = (byte as u32).wrapping_mul(8).wrapping_add(within);
        Some(Member { name: self.name(entry).unwrap_or_default(), of: self.type_of(entry)?, bit_offset, bits })
    }

    /// gcc gives a place in a frame by the frame pointer itself. Those by a frame base are not relied on.
    fn local(&mut self, entry: &Entry<'d>, frame: usize) -> Option<()> {
        match self.operations(entry, gimli::DW_AT_location).as_deref() {
            Some(&[Operation::RegisterOffset { register: FRAME_POINTER, offset, .. }]) => {
                let local =
                    Local { name: self.name(entry)?, offset: offset.try_into().ok()?, of: self.type_of(entry)? };
                self.debug.frames[frame].locals.push(local);
            }
            Some([Operation::Address { .. }]) => {}
            _ => self.debug.frames[frame].is_optimised |= entry.has_attr(gimli::DW_AT_location),
        }
        Some(())
    }

    fn variable(&mut self, entry: &Entry<'d>, parents: &[Parent]) -> Option<()> {
        let operations = self.operations(entry, gimli::DW_AT_location)?;
        let is_transformed = match operations[..] {
            [_] => false,
            // clang keeps a variable that has only two values as one bit, which is multiplied and added to.
            [_, Operation::Deref { .. }, Operation::UnsignedConstant { value: 1 }, Operation::Mul, ref rest @ ..] => {
                rest.first() != Some(&Operation::UnsignedConstant { value: 0 })
            }
            _ => true,
        };
        let function = |parent: &Parent| if let Parent::Function(name, _) = parent { name.clone() } else { None };
        let functions: Vec<String> = parents.iter().rev().filter_map(function).collect();
        for operation in &operations {
            let linked = match *operation {
                Operation::Address { address } => address,
                Operation::AddressIndex { index } => self.dwarf.address(&self.units[self.unit], index).ok()?,
                _ => continue,
            };
            // A 16-bit address may as well be one of flash or EEPROM, and a local may be a copy of a global.
            let address = data_address(linked).filter(|_| operations.len() == 1 && functions.is_empty());
            let Some(address) = address.or_else(|| self.own_symbol(entry, linked)) else { continue };
            let (of, functions) = (self.type_of(entry)?, functions.clone());
            self.debug.variables.push(Variable { address, of, functions, is_transformed });
        }
        Some(())
    }

    /// The data address for a whole or a truncated one, if the symbol there is that of the variable.
    fn own_symbol(&self, entry: &Entry<'d>, linked: u64) -> Option<u16> {
        let address = data_address(linked).or(linked.try_into().ok())?;
        let linked_name = self.attribute(entry, gimli::DW_AT_linkage_name);
        let (name, linked_name) = (self.name(entry), linked_name.and_then(|(unit, name)| self.string(unit, name)));
        let mut there = self.symbols.data.iter().filter(|symbol| symbol.address == address);
        let is_own = there.any(|symbol| {
            Some(&symbol.linked_name) == linked_name.as_ref() || symbol.name.rsplit("::").next() == name.as_deref()
        });
        is_own.then_some(address)
    }

    fn inlined(&mut self, entry: &Entry<'d>) -> Option<()> {
        let name = self.name(entry).filter(|_| !self.is_dropped)?;
        let linked = self.attribute(entry, gimli::DW_AT_linkage_name).and_then(|(unit, name)| self.string(unit, name));
        let full_name = linked.and_then(|linked| Some(format!("{:#}", rustc_demangle::try_demangle(&linked).ok()?)));
        let file = match entry.attr_value(gimli::DW_AT_call_file) {
            Some(AttributeValue::FileIndex(index)) => self.file(index),
            _ => None,
        };
        let [line, column] =
            [gimli::DW_AT_call_line, gimli::DW_AT_call_column].map(|name| number(entry, name).unwrap_or(0) as u32);
        let call = file.filter(|_| line != 0).map(|file| (file, line, column));
        let inlined = Inlined { full_name: full_name.unwrap_or_else(|| name.clone()), name, range: 0..0, call };
        let mut ranges = self.dwarf.die_ranges(&self.units[self.unit], entry).ok()?;
        while let Some(range) = ranges.next().ok()? {
            let part = || Inlined { range: range.begin as u32..range.end as u32, ..inlined.clone() };
            self.debug.inlined.extend((range.begin != 0).then(part));
        }
        Some(())
    }
}

fn frame_of(parents: &[Parent]) -> Option<usize> {
    parents.iter().rev().find_map(|parent| if let Parent::Function(_, frame) = parent { Some(*frame) } else { None })?
}

fn number(entry: &Entry, name: DwAt) -> Option<u64> {
    entry.attr_value(name)?.udata_value()
}
