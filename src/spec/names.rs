//! What the names in a formula stand for: registers, pins, and the image's variables, constants and functions.
//!
//! Invariant: a name that could mean two things of the image is an error that lists them.

use super::term::{Field, Term};
use crate::chip::registers::{PORTB, PORTC, PORTD, Register, WORDS};
use crate::chip::{Bit, Cell, Pc, RAMEND};
use crate::image::{ByteAddress, Image, Symbol, TypeId};
use crate::text::suggestion;
use rustc_hash::FxHashMap;
use std::path::Path;

pub const BUILT_IN: [&str; 6] = ["true", "false", "PC", "stack_depth", "sleeping", "fault"];

/// A variable, or a part of one.
#[derive(Clone, Copy)]
pub struct Object {
    pub first_bit: u32,
    pub bits: u32,
    pub of: Option<TypeId>,
}

/// The Uno's pins, each named after the bit of the output latch that drives it.
fn arduino_pins() -> impl Iterator<Item = (String, Bit)> {
    let digital = (0..14).map(|pin| (format!("D{pin}"), if pin < 8 { PORTD.bit(pin) } else { PORTB.bit(pin - 8) }));
    let analog = (0..6).map(|pin| (format!("A{pin}"), PORTC.bit(pin)));
    let analog_as_digital = (0..6).map(|pin| (format!("D{}", 14 + pin), PORTC.bit(pin)));
    digital.chain(analog).chain(analog_as_digital).chain([("LED_BUILTIN".to_owned(), PORTB.bit(5))])
}

pub fn arduino_pin_name(bit: Bit) -> Option<String> {
    arduino_pins().find(|&(_, own)| own == bit).map(|(name, _)| name)
}

pub fn arduino_pin(name: &str) -> Option<Bit> {
    arduino_pins().find(|(own, _)| own == name).map(|(_, bit)| bit)
}

/// A byte of data memory, if it is state.
pub fn byte(address: i128) -> Result<Field, String> {
    let cell = u16::try_from(address).ok().filter(|&address| address <= RAMEND).map(Cell);
    let cell = cell.ok_or_else(|| format!("address {address:#x} is outside data memory, which ends at {RAMEND:#x}"))?;
    match cell.register() {
        Some(Register { name, input: true, .. }) => Err(not_state(name)),
        None if !cell.is_sram() && !cell.is_general_purpose() => Err(format!("address {address:#x} is reserved")),
        _ => Ok(Field::of_bytes(cell, 1)),
    }
}

fn not_state(name: &str) -> String {
    let other = match name {
        "PINB" | "PINC" | "PIND" => ", or write `input(PIN)` for the level that was last read",
        "ADC" | "ADCL" | "ADCH" => ", or write `analog(CHANNEL)` for the result that was last read",
        _ => "",
    };
    format!(
        "`{name}` is an input, not state: every read may give another value. \
         Name a variable that it is copied to{other}"
    )
}

/// A register by its name in the datasheet.
pub fn register(name: &str) -> Option<Result<Field, String>> {
    let numbered =
        (0..32).find(|number| name.strip_prefix('R') == Some(&number.to_string())).map(|number| (Cell::r(number), 1));
    let io = || Register::all().find(|register| register.name == name).map(|register| (register.cell, 1));
    let word = || WORDS.iter().find(|&&(word, _)| word == name).map(|&(_, low)| (low, 2));
    let (cell, bytes) = numbered.or_else(io).or_else(word)?;
    let is_input = cell.register().is_some_and(|register| register.input);
    Some(if is_input { Err(not_state(name)) } else { Ok(Field::of_bytes(cell, bytes)) })
}

/// The position of a named bit in a field that is one I/O register.
pub fn register_bit(field: Field, name: &str) -> Result<u32, String> {
    let register = Cell((field.first_bit / 8) as u16).register().filter(|_| field.bits == 8);
    let register =
        register.ok_or_else(|| format!("`{name}` is not a bit's number, and only I/O registers have named bits"))?;
    // avr-libc calls a port's bits PB3, PORTB3 and DDB3 alike.
    let port = register.name.strip_prefix("PORT").or(register.name.strip_prefix("DDR"));
    let aliases = |index: u8| {
        port.into_iter().flat_map(move |port| ["P", "PORT", "DD"].map(|prefix| format!("{prefix}{port}{index}")))
    };
    let found = register.bits().find(|&(own, index)| {
        own.eq_ignore_ascii_case(name) || aliases(index).any(|alias| alias.eq_ignore_ascii_case(name))
    });
    found.map(|(_, index)| index.into()).ok_or_else(|| {
        format!("`{}` has no bit `{name}`{}", register.name, suggestion(name, register.bits().map(|(name, _)| name)))
    })
}

/// The ways to write a symbol's name, from the plainest to the most qualified.
fn spellings<'f>(symbol: &'f Symbol, functions: impl Iterator<Item = &'f str>) -> Vec<String> {
    let name = &symbol.name;
    let mut spellings: Vec<String> = name.rmatch_indices("::").map(|(at, _)| name[at + 2..].to_owned()).collect();
    let file = symbol.file.as_ref().and_then(|file| Path::new(file).file_stem()?.to_str());
    spellings.push(name.clone());
    spellings.extend(functions.chain(file).map(|scope| format!("{scope}::{name}")));
    spellings.retain(|spelling| super::parse::is_name(spelling));
    spellings.extend([format!("`{}`", symbol.linked_name), format!("`{}@{:#x}`", symbol.linked_name, symbol.address)]);
    spellings
}

type Spelt<'i> = (&'i Symbol, Vec<String>);

/// Symbols in the order of their addresses, and those that each spelling fits.
struct Directory<'i> {
    all: Vec<Spelt<'i>>,
    by_spelling: FxHashMap<String, Vec<usize>>,
}

impl<'i> Directory<'i> {
    fn new(all: Vec<Spelt<'i>>) -> Self {
        let mut by_spelling: FxHashMap<String, Vec<usize>> = FxHashMap::default();
        for (index, (_, spellings)) in all.iter().enumerate() {
            spellings.iter().for_each(|spelling| by_spelling.entry(spelling.clone()).or_default().push(index));
        }
        Self { all, by_spelling }
    }

    fn called(&self, name: &str) -> impl Iterator<Item = &Spelt<'i>> {
        self.by_spelling.get(name).into_iter().flatten().map(|&index| &self.all[index])
    }

    /// The plainest spelling of a symbol that no other has.
    fn unique_spelling(&self, (symbol, spellings): &Spelt) -> String {
        let is_unique = |spelling: &&String| self.called(spelling).all(|(other, _)| other.address == symbol.address);
        spellings.iter().find(is_unique).cloned().unwrap_or_default()
    }

    fn find(&self, name: &str, counts: impl Fn(&Symbol) -> bool) -> Result<Option<&'i Symbol>, String> {
        let mut found: Vec<&Spelt> = self.called(name).filter(|(symbol, _)| counts(symbol)).collect();
        found.dedup_by_key(|(symbol, _)| symbol.address);
        match found[..] {
            [] => Ok(None),
            [(symbol, _)] => Ok(Some(symbol)),
            _ => {
                let candidates: Vec<String> = found.iter().map(|spelt| self.unique_spelling(spelt)).collect();
                Err(format!("`{}` is ambiguous; write one of: {}", name.trim_matches('`'), candidates.join(", ")))
            }
        }
    }
}

/// Each variable with the plainest name by which a formula can refer to it.
pub fn variable_names(image: &Image) -> Vec<(&Symbol, String)> {
    let variables = variables(image);
    let is_taken = |name: &str| BUILT_IN.contains(&name) || register(name).is_some() || !super::parse::is_operand(name);
    let named = variables.all.iter().map(|spelt| (spelt.0, variables.unique_spelling(spelt)));
    named
        .map(|(symbol, name)| (symbol, if is_taken(&name) { format!("`{}`", symbol.linked_name) } else { name }))
        .collect()
}

fn variables(image: &Image) -> Directory<'_> {
    let in_ram = image.symbols.data.iter().filter(|symbol| symbol.size > 0 && Cell(symbol.address).is_sram());
    let functions = |address| image.debug.variable_at(address).into_iter().flat_map(|variable| &variable.functions);
    let spelt = in_ram.map(|symbol| (symbol, spellings(symbol, functions(symbol.address).map(String::as_str))));
    Directory::new(spelt.collect())
}

/// The names of one image, indexed once for all the properties of a spec.
pub struct Names<'i> {
    pub image: &'i Image,
    variables: Directory<'i>,
    labels: Directory<'i>,
}

impl<'i> Names<'i> {
    pub fn new(image: &'i Image) -> Self {
        let labels = image.symbols.code.iter().map(|symbol| (symbol, spellings(symbol, std::iter::empty())));
        Self { image, variables: variables(image), labels: Directory::new(labels.collect()) }
    }

    pub fn variable(&self, name: &str) -> Result<Option<Object>, String> {
        let Some(symbol) = self.variables.find(name, |_| true)? else { return Ok(None) };
        if u32::from(symbol.address) + u32::from(symbol.size) > u32::from(RAMEND) + 1 {
            return Err(format!("`{name}` does not fit in RAM"));
        }
        let debug = &self.image.debug;
        let described = debug.variable_at(symbol.address);
        if described.is_some_and(|variable| variable.is_transformed) && !name.starts_with('`') {
            return Err(format!(
                "the compiler has split or recoded `{name}`, so RAM does not hold its value; declare it `volatile`"
            ));
        }
        let of = described.map(|variable| variable.of).filter(|&of| debug.size_of(of) == Some(symbol.size));
        Ok(Some(Object { first_bit: 8 * u32::from(symbol.address), bits: 8 * u32::from(symbol.size), of }))
    }

    pub fn constant(&self, name: &str) -> Result<Option<i128>, String> {
        let constants = self.image.debug.constants.iter();
        let values: Vec<i128> = constants.filter(|(own, _)| own == name).map(|&(_, value)| value.into()).collect();
        if values.len() > 1 {
            Err(format!("`{name}` is ambiguous: different enums give it the values {values:?}"))
        } else {
            Ok(values.first().copied())
        }
    }

    pub fn unknown<'n>(&'n self, name: &str, local_names: impl Iterator<Item = &'n str>) -> String {
        if self.labels.called(name).next().is_some() {
            return format!("`{name}` is in flash, not in RAM; for a function write `at({name})` or `in({name})`");
        }
        if let Some(register) = Register::all().find(|register| register.bits().any(|(bit, _)| bit == name)) {
            return format!("`{name}` is a bit of a register; write `{}.{name}`", register.name);
        }
        if super::parse::WORDS.contains(&name) {
            return format!("`{name}` needs a condition after it; put that in brackets");
        }
        let Image { symbols, debug, .. } = self.image;
        if let Some(symbol) = symbols.data.iter().find(|symbol| symbol.name == name.trim_matches('`')) {
            return format!(
                "`{}` is no variable in RAM, but a name for the address {:#x}",
                symbol.name, symbol.address
            );
        }
        let chip_names =
            Register::all().map(|register| register.name).chain(WORDS.iter().map(|&(name, _)| name)).chain(BUILT_IN);
        let image_names =
            symbols.data.iter().map(|symbol| &symbol.name).chain(debug.constants.iter().map(|(name, _)| name));
        let hint = match suggestion(
            name,
            local_names.chain(image_names.map(String::as_str)).chain(chip_names.map(|name| name as &str)),
        ) {
            hint if !hint.is_empty() => hint,
            _ if symbols.code.is_empty() => {
                "; this image has no symbols, so name variables with its ELF file".to_owned()
            }
            _ => "; only global and static variables that the compiler has kept can be named".to_owned(),
        };
        format!("unknown name `{}`{hint}", name.trim_matches('`'))
    }

    pub fn is_inlined(&self, name: &str) -> bool {
        self.image.debug.inlined.iter().any(|inlined| inlined.name == name)
    }

    fn find_label(&self, name: &str) -> Result<Option<&'i Symbol>, String> {
        // The parts and clones that the compiler makes of a function do not make its name ambiguous.
        let is_derived = |symbol: &Symbol| {
            let suffix = symbol.linked_name.strip_prefix(name);
            suffix.is_some_and(|suffix| suffix.starts_with('.') && !suffix.contains("lto_priv"))
        };
        match self.labels.find(name, |symbol| !is_derived(symbol))? {
            None => self.labels.find(name, |_| true),
            whole => Ok(whole),
        }
    }

    fn label(&self, name: &str) -> Result<&'i Symbol, String> {
        self.find_label(name)?.ok_or_else(|| {
            let all = &self.image.symbols.code;
            let hint = match suggestion(name, all.iter().map(|symbol| &symbol.name)) {
                _ if all.is_empty() => "; this image has no symbols, so use its ELF file or a byte address".to_owned(),
                hint if hint.is_empty() || self.is_inlined(name) => {
                    "; if it was inlined, mark it `__attribute__((noinline))`, or give `-gdwarf-4` to the compiler and \
                     the linker and write `in(...)`"
                        .to_owned()
                }
                hint => hint,
            };
            format!("the image has no function or label `{}`{hint}", name.trim_matches('`'))
        })
    }

    pub fn entry(&self, name: &str) -> Result<Pc, String> {
        self.label(name).map(|symbol| ByteAddress(symbol.address.into()).into())
    }

    /// The word addresses of a function, of its parts and clones, and of its inlined copies.
    pub fn code_of(&self, name: &str) -> Result<Vec<std::ops::Range<u16>>, String> {
        let Image { symbols, debug, .. } = self.image;
        let mut ranges: Vec<_> =
            debug.inlined.iter().filter(|inlined| inlined.name == name).map(|inlined| inlined.range.clone()).collect();
        match self.label(name) {
            Ok(function) if function.size == 0 => {
                return Err(format!("`{name}` is a label without a size; use `at({name})`"));
            }
            Ok(function) => {
                let is_part = |symbol: &&Symbol| {
                    symbol.linked_name.strip_prefix(&function.linked_name).is_some_and(|suffix| suffix.starts_with('.'))
                };
                let parts = symbols.code.iter().filter(is_part).chain([function]);
                ranges
                    .extend(parts.map(|part| u32::from(part.address)..u32::from(part.address) + u32::from(part.size)));
            }
            Err(message) if ranges.is_empty() => return Err(message),
            Err(_) => {}
        }
        Ok(ranges.into_iter().map(|bytes| (bytes.start / 2) as u16..(bytes.end / 2) as u16).collect())
    }

    /// The term for PC being in a function.
    pub fn within(&self, name: &str) -> Result<Term, String> {
        Ok(Term::pc_within(self.code_of(name)?))
    }
}
