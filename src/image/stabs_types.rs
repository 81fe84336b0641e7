//! The little language in which stabs describe types.
//!
//! Invariant: a type is numbered by a header and an index, and a header means the same in every unit that repeats it.

use super::debug::{DebugInfo, Member, Type, TypeId};
use rustc_hash::FxHashMap;

/// More definitions inside one another than any program has.
const DEEPEST_DEFINITION: usize = 100;

#[derive(Default)]
pub struct TypeTable {
    /// For the unit's source file and each of its headers, a number that is unique in the image.
    unit_headers: Vec<usize>,
    known_headers: FxHashMap<(String, u32), usize>,
    header_count: usize,
    is_c: bool,
    ids: FxHashMap<(usize, i128), TypeId>,
}

impl TypeTable {
    pub fn begin_unit(&mut self, is_c: bool) {
        self.is_c = is_c;
        self.header_count += 1;
        self.unit_headers = vec![self.header_count];
    }

    pub fn add_header(&mut self, name: &str, checksum: u32, is_repeated: bool) {
        self.header_count += 1;
        let known = *self.known_headers.entry((name.to_owned(), checksum)).or_insert(self.header_count);
        self.unit_headers.push(if is_repeated { known } else { self.header_count });
    }

    /// Reads the type of the thing called `name`, and records the definitions in it.
    pub fn read(&mut self, name: &str, text: &str, debug: &mut DebugInfo) -> Option<TypeId> {
        let id = Parser { rest: text, depth: 0, table: self, debug }.any_type()?;
        if matches!(name, "_Bool" | "bool") {
            debug.define(id, Type::Boolean);
        }
        Some(id)
    }
}

struct Parser<'p> {
    rest: &'p str,
    depth: usize,
    table: &'p mut TypeTable,
    debug: &'p mut DebugInfo,
}

impl<'p> Parser<'p> {
    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn until(&mut self, end: char) -> Option<&'p str> {
        let (before, rest) = self.rest.split_once(end)?;
        self.rest = rest;
        Some(before)
    }

    /// A number, octal if it starts with a zero, and the mark after it.
    fn number(&mut self, end: char) -> Option<i128> {
        let digits = self.until(end)?;
        i128::from_str_radix(digits, if digits.starts_with('0') { 8 } else { 10 }).ok()
    }

    fn digits(&mut self) -> Option<i128> {
        let end = self.rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(self.rest.len());
        let (digits, rest) = self.rest.split_at(end);
        digits.parse().ok().inspect(|_| self.rest = rest)
    }

    fn any_type(&mut self) -> Option<TypeId> {
        let number = match self.eat("(") {
            true => Some((self.number(',')?, self.number(')')?)),
            false => self.digits().map(|index| (0, index)),
        };
        let id = match number {
            Some((header, index)) => {
                let header = *self.table.unit_headers.get(usize::try_from(header).ok()?)?;
                *self.table.ids.entry((header, index)).or_insert_with(|| self.debug.add_type(Type::Opaque))
            }
            None => self.debug.add_type(Type::Opaque),
        };
        if number.is_none() || self.eat("=") {
            self.depth += 1;
            let definition = (self.depth < DEEPEST_DEFINITION).then(|| self.definition(id)).flatten()?;
            self.depth -= 1;
            self.debug.define(id, definition);
        }
        Some(id)
    }

    fn definition(&mut self, id: TypeId) -> Option<Type> {
        let bytes = if self.eat("@s") { Some((self.number(';')? / 8) as u16) } else { None };
        if self.rest.starts_with(|c: char| c == '(' || c.is_ascii_digit()) {
            return self.any_type().map(Type::Alias);
        }
        let (kind, rest) = self.rest.split_at_checked(1)?;
        self.rest = rest;
        match kind {
            "r" => self.range(bytes),
            "k" => self.any_type().map(Type::Alias),
            "B" => self.any_type().map(Type::Volatile),
            "*" | "&" => self.any_type().map(|_| Type::Integer { bytes: 2, signed: false }),
            "f" => self.any_type().map(|_| Type::Opaque),
            "x" => {
                // A letter says whether it is a struct, a union or an enum.
                let name = self.until(':')?.get(1..)?;
                self.debug.declare_struct(name.to_owned(), id);
                Some(Type::Opaque)
            }
            "-" => self.until(';').map(|_| if bytes == Some(1) { Type::Boolean } else { Type::Opaque }),
            "a" => self.array(),
            "e" => self.enumeration(bytes.unwrap_or(2)),
            "s" | "u" => self.structure(),
            _ => None,
        }
    }

    fn bounds(&mut self) -> Option<(i128, i128)> {
        self.any_type()?;
        self.until(';')?;
        Some((self.number(';')?, self.number(';')?))
    }

    fn range(&mut self, bytes: Option<u16>) -> Option<Type> {
        Some(match self.bounds()? {
            (size @ 1.., 0) => Type::Float { bytes: size as u16 },
            // Plain `char` is given as 0 to 127, and a wide type's lower bound as an octal bit pattern.
            (low, high) => Type::Integer {
                bytes: bytes.unwrap_or(if (1..256).contains(&high) { 1 } else { 2 }),
                signed: low != 0 || high == 127,
            },
        })
    }

    fn array(&mut self) -> Option<Type> {
        let (low, high) = self.eat("r").then(|| self.bounds())??;
        let length = high.checked_sub(low)?.checked_add(1)?.try_into().unwrap_or(0);
        Some(Type::Array { element: self.any_type()?, length })
    }

    fn enumeration(&mut self, bytes: u16) -> Option<Type> {
        // In C++ an enum can have a signed base without a negative constant, and stabs leave the base out.
        let mut signed = self.table.is_c.then_some(false);
        while !self.eat(";") {
            let (name, value) = (self.until(':')?, self.number(',')? as i64);
            signed = if value < 0 { Some(true) } else { signed };
            self.debug.constants.insert((name.to_owned(), value));
        }
        Some(Type::Enum { bytes, base: None, signed })
    }

    fn structure(&mut self) -> Option<Type> {
        let (bytes, mut members) = (self.digits()? as u16, Vec::new());
        let bases = if self.eat("!") { self.number(',')? } else { 0 };
        for _ in 0..bases {
            // Two digits say whether the base is virtual and how visible it is.
            let (is_virtual, bit_offset) =
                self.until(',').and_then(|text| Some((text.starts_with('1'), text.get(2..)?.parse().ok())))?;
            let of = self.any_type()?;
            self.eat(";");
            members.extend(bit_offset.filter(|_| !is_virtual).map(|bit_offset| Member {
                name: String::new(),
                of,
                bit_offset,
                bits: None,
            }));
        }
        while !self.eat(";") {
            let name = self.until(':')?;
            if self.eat(":") {
                // The methods of a class follow its data, and nothing after them can be placed.
                self.rest = "";
                break;
            }
            members.extend(self.member(name)?);
        }
        Some(Type::Struct { bytes, members })
    }

    /// A data member, or `None` inside if it is static.
    fn member(&mut self, name: &str) -> Option<Option<Member>> {
        if self.eat("/") {
            self.rest = self.rest.get(1..)?;
        }
        let of = self.any_type()?;
        let place = self.until(';')?.strip_prefix(',').and_then(|place| place.split_once(','));
        Some(place.and_then(|(offset, bits)| {
            let bits: u32 = bits.parse().ok()?;
            let is_whole = self.debug.size_of(of).is_none_or(|bytes| u32::from(bytes) * 8 == bits);
            Some(Member {
                name: name.to_owned(),
                of,
                bit_offset: offset.parse().ok()?,
                bits: (!is_whole).then_some(bits),
            })
        }))
    }
}
