//! The types of a formula's parts: how variables are taken apart, and what may stand as a number or as a condition.
//!
//! Invariant: a part that C would read differently, or whose width or sign is a guess, gets an error or a warning.

use super::names::{self, Names, Object};
use super::term::{Field, Operator, Term};
use super::{Watch, pins};
use crate::chip::hidden::{ASLEEP, STOP};
use crate::chip::{Bit, Pc, SRAM_START, Sensor, Sensors, Stop};
use crate::image::{ByteAddress, Image, Type};
use crate::logic::Formula;
use crate::text::suggestion;
use indexmap::{IndexMap, IndexSet};

/// The bits of the widest C type, which leaves room for arithmetic in 128.
const WIDEST_NUMBER: u32 = 64;
const FUNCTIONS: [&str; 8] = ["at", "in", "whole", "byte", "signed", "unsigned", "as_signed", "as_unsigned"];
const HOW_TO_GET_TYPES: &str = "compile with `-g`, and with LTO (`-flto`) give `-g` at the link too";

pub enum Meaning {
    Object(Object),
    Field(Field),
    Number(Term),
    Truth(Term),
    Temporal(Formula),
}

type Checked<T> = Result<T, String>;

/// Gives parts their meaning, and collects what a report says about them.
pub struct Operands<'i> {
    image: &'i Image,
    names: &'i Names<'i>,
    pub names_variable: bool,
    /// The latches that were called by the names of Arduino pins.
    pub pins: IndexMap<String, Bit>,
    /// The sensors in `input` and `analog`, and the pins in `high` and `low`.
    pub read: Sensors,
    pub probed: Sensors,
    /// The variables of the conditions in hand that were read as unsigned for want of a type, each with its warning.
    pub guesses: Vec<(Field, String)>,
    pub watches: Vec<Watch>,
    pub warnings: IndexSet<String>,
}

impl<'i> Operands<'i> {
    pub fn new(names: &'i Names<'i>) -> Self {
        let (pins, read, probed, guesses, watches, warnings) = Default::default();
        Self { image: names.image, names, names_variable: false, pins, read, probed, guesses, watches, warnings }
    }

    /// Why the image's debug information is incomplete, if that is known.
    fn missing_file(&self) -> Option<String> {
        self.image.debug.missing_files.first().map(|file| {
            format!(
                "types and inlined functions are in `{file}`, which is missing or of another build; put it beside the \
                 image, or compile without `-gsplit-dwarf`"
            )
        })
    }

    pub fn name<'n>(&mut self, name: &str, local_names: impl Iterator<Item = &'n str>) -> Checked<Meaning>
    where
        'i: 'n,
    {
        if let Some(meaning) = of_the_chip(name) {
            if let Ok(Some(_)) = self.names.variable(name) {
                self.warnings
                    .insert(format!("`{name}` has its built-in meaning; put it in backticks for the variable"));
            }
            return meaning;
        }
        if let Some(object) = self.names.variable(name)? {
            self.names_variable = true;
            self.warnings.extend(self.missing_file().filter(|_| object.of.is_none()));
            return Ok(Meaning::Object(object));
        }
        if let Some(value) = self.names.constant(name)? {
            return Ok(Meaning::Number(Term::Constant(value)));
        }
        if let Some(level) = ["LOW", "HIGH"].into_iter().position(|own| own == name) {
            return Ok(Meaning::Number(Term::Constant(level as i128)));
        }
        let upper = name.to_ascii_uppercase();
        let found = of_the_chip(&upper).or_else(|| of_the_chip(&name.to_ascii_lowercase()));
        found.unwrap_or_else(|| {
            let latch = names::arduino_pin(&upper).ok_or_else(|| self.names.unknown(name, local_names))?;
            self.pins.insert(upper, latch);
            Ok(Meaning::Field(Field::of_bit(latch)))
        })
    }

    fn type_of(&self, object: Object) -> Option<&'i Type> {
        object.of.map(|of| self.image.debug.type_of(of))
    }

    fn is_signed(&self, object: Object) -> Option<bool> {
        self.image.debug.is_signed(object.of?)
    }

    /// A variable as a number.
    fn field(&self, object: Object) -> Checked<Field> {
        let signed = match self.type_of(object) {
            Some(Type::Float { .. }) => return Err("floating-point values cannot be compared".to_owned()),
            Some(Type::Array { .. }) => return Err("this is an array; name an element, as in `[0]`".to_owned()),
            Some(Type::Struct { .. }) => return Err("this is a struct; name one of its members".to_owned()),
            _ if !(1..=WIDEST_NUMBER).contains(&object.bits) => {
                return Err(format!("this has {} bytes, too many for a number; name a part of it", object.bits / 8));
            }
            _ => self.is_signed(object).unwrap_or(false),
        };
        Ok(Field { first_bit: object.first_bit, bits: object.bits, signed })
    }

    fn sign_warning(&self, object: Object, spelling: &str) -> String {
        let (lack, remedy) = match self.type_of(object) {
            Some(Type::Enum { .. }) => ("say whether the enum is signed", "compile with `-gdwarf-4`"),
            _ => ("give its type", HOW_TO_GET_TYPES),
        };
        format!(
            "`{spelling}` is read as unsigned, since the image does not {lack}; write `signed({spelling})` or \
             `unsigned({spelling})`, or {remedy}"
        )
    }

    /// Warns of the guesses from the given one on, where they could change the truth of a condition.
    pub fn review_guesses(&mut self, first: usize, condition: &Term) {
        let that_matter = self.guesses.drain(first..).filter(|&(field, _)| condition.reads_sign_of(field, u128::MAX));
        self.warnings.extend(that_matter.map(|(_, warning)| warning));
    }

    pub fn term(&mut self, meaning: Meaning, spelling: &str) -> Checked<Term> {
        let term = match meaning {
            Meaning::Object(object) => {
                let field = self.field(object)?;
                if self.is_signed(object).is_none() {
                    self.guesses.push((field, self.sign_warning(object, spelling)));
                }
                Term::Field(field)
            }
            Meaning::Field(field) => Term::Field(field),
            Meaning::Number(term) | Meaning::Truth(term) => term,
            Meaning::Temporal(_) => return Err("a temporal formula is not a number".to_owned()),
        };
        if matches!(term, Term::Field(_) | Term::StackDepth) && !self.watches.iter().any(|watch| watch.term == term) {
            self.watches.push(Watch { name: spelling.to_owned(), term: term.clone() });
        }
        Ok(term)
    }

    /// A [`Meaning::Truth`] or a [`Meaning::Temporal`].
    pub fn condition(&mut self, meaning: Meaning, spelling: &str) -> Checked<Meaning> {
        let is_flag = match meaning {
            Meaning::Truth(_) | Meaning::Temporal(_) => return Ok(meaning),
            Meaning::Object(object) => object.bits == 1 || matches!(self.type_of(object), Some(Type::Boolean)),
            Meaning::Field(field) => field.bits == 1,
            Meaning::Number(_) => false,
        };
        let term = self.term(meaning, spelling)?;
        match is_flag {
            true => Ok(Meaning::Truth(Term::binary(Operator::Unequal, term, Term::Constant(0)))),
            false => Err(format!("`{spelling}` is a number, not a condition; compare it, as in `{spelling} != 0`")),
        }
    }

    pub fn member(&mut self, whole: Meaning, member: &str) -> Checked<Meaning> {
        let field = match whole {
            Meaning::Object(object) if !member.starts_with(|c: char| c.is_ascii_digit()) => {
                return self.struct_member(object, member);
            }
            Meaning::Object(object) => self.field(object)?,
            Meaning::Field(field) => field,
            Meaning::Number(Term::Constant(_)) => return Err("numbers are whole; there are no fractions".to_owned()),
            Meaning::Number(term) => {
                let index = member.parse::<u8>().map_err(|_| format!("`{member}` is not a bit's number"))?;
                let shifted = Term::binary(Operator::ShiftRight, term, Term::Constant(index.into()));
                return Ok(Meaning::Truth(Term::binary(Operator::And, shifted, Term::Constant(1))));
            }
            Meaning::Truth(_) | Meaning::Temporal(_) => return Err("a condition has no bits".to_owned()),
        };
        match member.parse().or_else(|_| names::register_bit(field, member))? {
            index if index < field.bits => Ok(Meaning::Field(field.bit(index))),
            index => Err(format!("there is no bit {index}: the bits of this are 0 to {}", field.bits - 1)),
        }
    }

    fn struct_member(&self, object: Object, name: &str) -> Checked<Meaning> {
        let of = object.of.ok_or_else(|| {
            let remedy = self.missing_file().unwrap_or(format!("to name members, {HOW_TO_GET_TYPES}"));
            format!("the image does not give this variable's type; {remedy}")
        })?;
        let members = self.image.debug.members_of(of);
        let member = members.iter().find(|member| member.name == name);
        let member = member.ok_or_else(|| {
            format!("there is no member `{name}`{}", suggestion(name, members.iter().map(|member| &member.name)))
        })?;
        let bits = member.bits.or(self.image.debug.size_of(member.of).map(|bytes| 8 * u32::from(bytes)));
        let bits = bits
            .filter(|&bits| member.bit_offset.saturating_add(bits) <= object.bits)
            .ok_or("the size of this member is unknown")?;
        Ok(Meaning::Object(Object { first_bit: object.first_bit + member.bit_offset, bits, of: Some(member.of) }))
    }

    pub fn element(&mut self, whole: Meaning, spelling: &str, index: &Term) -> Checked<Meaning> {
        let not_an_array = || format!("`{spelling}` is not an array; a bit is written `{spelling}.0`");
        let Meaning::Object(object) = whole else { return Err(not_an_array()) };
        let (of, length) = match self.type_of(object) {
            Some(&Type::Array { element, length }) => (Some(element), length.into()),
            Some(_) => return Err(not_an_array()),
            None => {
                self.warnings.insert(format!(
                    "without debug information `{spelling}` is taken for an array of bytes; {HOW_TO_GET_TYPES}"
                ));
                (None, object.bits / 8)
            }
        };
        let (index, bits) = (checked_index(spelling, index, length)?, object.bits / length);
        Ok(Meaning::Object(Object { first_bit: object.first_bit + index * bits, bits, of }))
    }

    /// `at(name)` or `in(name)`.
    pub fn location(&mut self, function: &str, name: &str) -> Checked<Meaning> {
        self.warnings.extend(self.missing_file());
        if function == "in" {
            return self.names.within(name).map(Meaning::Truth);
        }
        let entry = self.names.entry(name)?;
        if self.names.is_inlined(name) {
            self.warnings.insert(format!(
                "`at({name})` misses the copies of `{name}` that were inlined; `in({name})` sees them"
            ));
        }
        Ok(Meaning::Truth(Term::Pc.equals(entry.word())))
    }

    /// One of [`pins::FUNCTIONS`], of the pin or channel with a name.
    pub fn of_pin(&mut self, function: &str, name: Option<String>) -> Checked<Meaning> {
        let find = if function == "analog" { pins::channel } else { pins::pin };
        let sensor: Sensor = name.as_deref().and_then(find).ok_or_else(|| pins::usage(function))?;
        let Some(latch) = sensor.latch().filter(|_| function != "input") else {
            self.read = self.read | sensor.into();
            return Ok(Meaning::Field(pins::reading(sensor)));
        };
        self.probed = self.probed | sensor.into();
        let mut is = |bit: Bit, level: bool| {
            let name = format!("{}.{}", bit.cell.register().map_or("", |register| register.name), bit.index);
            self.term(Meaning::Field(Field::of_bit(bit)), &name).map(|term| term.equals(level))
        };
        let (is_output, is_at_level) = (is(pins::direction(latch), true)?, is(latch, function == "high")?);
        Ok(Meaning::Truth(Term::binary(Operator::And, is_output, is_at_level)))
    }

    pub fn call(&mut self, function: &str, argument: Meaning) -> Checked<Meaning> {
        let signed = !function.ends_with("unsigned");
        match (function, argument) {
            ("at", Meaning::Number(Term::Constant(address @ 0..0x8000))) if address % 2 == 0 => {
                Ok(Meaning::Truth(Term::Pc.equals(Pc::from(ByteAddress(address as u32)).word())))
            }
            ("at", _) => Err("`at` takes a code symbol, or an even byte address below 0x8000".to_owned()),
            ("in", _) => Err("`in` takes the name of a function".to_owned()),
            ("whole", Meaning::Object(object)) => {
                Ok(Meaning::Truth(super::whole::term(self.image, self.field(object)?)))
            }
            ("whole", Meaning::Field(field)) => Ok(Meaning::Truth(super::whole::term(self.image, field))),
            ("whole", _) => Err("`whole` takes a variable or a register".to_owned()),
            ("byte", Meaning::Number(Term::Constant(address))) => names::byte(address).map(Meaning::Field),
            ("byte", _) => Err("`byte` takes a constant address".to_owned()),
            (_, Meaning::Object(object)) => {
                self.field(Object { of: None, ..object }).map(|field| Meaning::Field(Field { signed, ..field }))
            }
            (_, Meaning::Field(field)) => Ok(Meaning::Field(Field { signed, ..field })),
            (_, same @ Meaning::Number(Term::Pc | Term::Constant(0..))) => Ok(same),
            (_, same @ Meaning::Number(Term::Constant(_))) if signed => Ok(same),
            _ => Err(format!("`{function}` takes a register or a variable: the result of arithmetic has no width")),
        }
    }
}

pub fn check_function(name: &str) -> Checked<()> {
    let all = || FUNCTIONS.into_iter().chain(pins::FUNCTIONS).chain(["sent"]);
    if all().any(|own| own == name) {
        Ok(())
    } else {
        Err(format!("unknown function `{name}`{}", suggestion(name, all())))
    }
}

fn of_the_chip(name: &str) -> Option<Checked<Meaning>> {
    Some(Ok(match name {
        "true" | "false" => Meaning::Truth(Term::Constant((name == "true").into())),
        "PC" => Meaning::Number(Term::Pc),
        "stack_depth" => Meaning::Number(Term::StackDepth),
        "sleeping" => Meaning::Field(Field::of_bit(ASLEEP)),
        "fault" => Meaning::Field(Field::of_bit(STOP.bit(Stop::FAULT_BIT))),
        _ => return names::register(name).map(|register| register.map(Meaning::Field)),
    }))
}

fn checked_index(array: &str, index: &Term, length: u32) -> Checked<u32> {
    let &Term::Constant(index) = index else { return Err("an index has to be a constant".to_owned()) };
    let in_range = u32::try_from(index).ok().filter(|&index| index < length);
    in_range.ok_or_else(|| format!("index {index} is out of range: `{array}` has {length} elements"))
}

/// machine-check's `R[16]` and `SRAM[0]`.
pub fn memory_element(memory: &str, index: &Term) -> Checked<Meaning> {
    let (start, length) =
        if memory == "R" { (0, 32) } else { (SRAM_START.into(), u32::from(crate::chip::RAMEND + 1 - SRAM_START)) };
    names::byte((start + checked_index(memory, index, length)?).into()).map(Meaning::Field)
}

pub fn arithmetic(operator: Operator, a: Term, b: Term) -> Checked<Meaning> {
    if matches!(operator, Operator::Divide | Operator::Remainder)
        && !matches!(b, Term::Constant(divisor) if divisor != 0)
    {
        return Err("a divisor has to be a constant other than 0".to_owned());
    }
    let are_constants = matches!((&a, &b), (Term::Constant(_), Term::Constant(_)));
    match Term::binary(operator, a, b) {
        Term::Binary(..) if are_constants => {
            Err("this does not fit in 128 bits, or shifts by a negative number".to_owned())
        }
        term if operator.is_comparison() => Ok(Meaning::Truth(term)),
        term => Ok(Meaning::Number(term)),
    }
}
