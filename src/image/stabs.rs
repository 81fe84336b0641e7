//! Reads stabs, which avr-gcc 5 emits for `-g`: source lines, and variables with their types.
//!
//! Invariant: an entry that cannot be read is passed over.

use super::debug::{DebugInfo, Frame, Local, Type, Variable};
use super::stabs_types::TypeTable;
use super::{Symbol, Symbols, data_address};
use std::path::Path;

const UNIT_HEADER: u8 = 0x00;
const GLOBAL: u8 = 0x20;
const FUNCTION: u8 = 0x24;
const STATIC_DATA: u8 = 0x26;
const STATIC_BSS: u8 = 0x28;
const LINE: u8 = 0x44;
const SOURCE_FILE: u8 = 0x64;
const LOCAL: u8 = 0x80;
const HEADER_BEGIN: u8 = 0x82;
const INCLUDED_FILE: u8 = 0x84;
const PARAMETER: u8 = 0xA0;
const REGISTER: u8 = 0x40;
/// Stands for a header whose stabs the linker kept only once.
const HEADER_REPEATED: u8 = 0xC2;
/// What the entry of a source file has in place of a line, if the file is C.
const LANGUAGE_C: u16 = 2;

struct Stab<'s> {
    text: &'s str,
    kind: u8,
    line: u16,
    value: u32,
}

fn entries<'s>(table: &'s [u8], strings: &'s [u8]) -> impl Iterator<Item = Stab<'s>> {
    let (mut base, mut next_base) = (0_usize, 0_usize);
    table.as_chunks::<12>().0.iter().map(move |&[s0, s1, s2, s3, kind, _, l0, l1, v0, v1, v2, v3]| {
        let value = u32::from_le_bytes([v0, v1, v2, v3]);
        if kind == UNIT_HEADER {
            (base, next_base) = (next_base, next_base.saturating_add(value as usize));
        }
        let rest =
            strings.get(base.saturating_add(u32::from_le_bytes([s0, s1, s2, s3]) as usize)..).unwrap_or_default();
        let text =
            std::ffi::CStr::from_bytes_until_nul(rest).ok().and_then(|text| text.to_str().ok()).unwrap_or_default();
        Stab { text, kind, line: u16::from_le_bytes([l0, l1]), value }
    })
}

/// Splits `name:rest` at the first colon that is not part of `::`.
fn split(text: &str) -> Option<(&str, &str)> {
    let is_single = |&(at, _): &(usize, &str)| !text[at + 1..].starts_with(':') && !text[..at].ends_with(':');
    text.match_indices(':').find(is_single).map(|(at, _)| (&text[..at], &text[at + 1..]))
}

/// Where in the source the entries that are being read belong.
#[derive(Default)]
struct Scope<'s> {
    folder: &'s str,
    file: usize,
    function: Option<String>,
    /// The address of the function, from which its lines count.
    start: Option<u32>,
    frame: Frame,
    /// The frames of the unit that have ended, and whether any of its variables is in a register.
    frames: Vec<Frame>,
    has_registers: bool,
}

pub fn read(table: &[u8], strings: &[u8], symbols: &Symbols, debug: &mut DebugInfo) {
    let (mut types, mut scope) = (TypeTable::default(), Scope::default());
    for stab in entries(table, strings) {
        match (stab.kind, scope.start) {
            (SOURCE_FILE, _) if stab.text.is_empty() || stab.text.ends_with('/') => {
                (scope.folder, scope.start) = (stab.text, None);
                let is_optimised = std::mem::take(&mut scope.has_registers);
                debug.frames.extend(scope.frames.drain(..).map(|frame| Frame { is_optimised, ..frame }));
            }
            (SOURCE_FILE | INCLUDED_FILE, _) => {
                scope.file = debug.add_file(Path::new(scope.folder).join(stab.text).display().to_string());
                if stab.kind == SOURCE_FILE {
                    types.begin_unit(stab.line == LANGUAGE_C);
                }
            }
            (HEADER_BEGIN | HEADER_REPEATED, _) => {
                types.add_header(stab.text, stab.value, stab.kind == HEADER_REPEATED)
            }
            (FUNCTION, Some(start)) if stab.text.is_empty() => {
                debug.end_lines(start.saturating_add(stab.value));
                scope
                    .frames
                    .push(Frame { code: start..start.saturating_add(stab.value), ..std::mem::take(&mut scope.frame) });
                scope.start = None;
            }
            (LINE, Some(start)) => debug.add_line(start.saturating_add(stab.value), scope.file, stab.line.into(), 0),
            (FUNCTION | GLOBAL | STATIC_DATA | STATIC_BSS | LOCAL | PARAMETER | REGISTER, _) => {
                let variable = declare(&stab, &mut scope, &mut types, symbols, debug);
                debug.variables.extend(variable);
            }
            _ => {}
        }
    }
}

/// Reads the types that a declaration defines, and returns its variable if that is a static or a global.
fn declare(
    stab: &Stab,
    scope: &mut Scope,
    types: &mut TypeTable,
    symbols: &Symbols,
    debug: &mut DebugInfo,
) -> Option<Variable> {
    let (name, rest) = split(stab.text)?;
    let of = types.read(name, rest.trim_start_matches(|c: char| c.is_ascii_alphabetic()), debug);
    if let Some(id) = of.filter(|&id| rest.starts_with('T') && matches!(debug.type_of(id), Type::Struct { .. })) {
        debug.name_struct(name.to_owned(), id);
    }
    if stab.kind == FUNCTION && rest.starts_with(['F', 'f']) {
        scope.function = Some(Symbol::new(name, 0, 0).name);
        // Functions that the linker dropped are left at address 0.
        scope.start = Some(stab.value).filter(|&start| start != 0);
        scope.frame = Frame::default();
    }
    let is_in_frame =
        (stab.kind == PARAMETER && rest.starts_with('p')) || (stab.kind == LOCAL && rest.starts_with('('));
    let place = of.zip(u16::try_from(stab.value).ok()).filter(|_| is_in_frame);
    scope.frame.locals.extend(place.map(|(of, offset)| Local { name: name.to_owned(), offset, of }));
    scope.has_registers |= stab.kind == REGISTER;
    let address = match stab.kind {
        GLOBAL => global(symbols, name),
        STATIC_DATA | STATIC_BSS => data_address(stab.value.into()),
        _ => None,
    };
    let functions = scope.function.iter().filter(|_| rest.starts_with('V')).cloned().collect();
    Some(Variable { address: address?, of: of?, functions, is_transformed: false })
}

/// A global's stab has no address. Link-time optimisation may have made its symbol a static.
fn global(symbols: &Symbols, name: &str) -> Option<u16> {
    let exact =
        symbols.data.iter().filter(|symbol| symbol.linked_name == name).min_by_key(|symbol| symbol.file.is_some());
    let mut renamed = symbols.data.iter().filter(|symbol| symbol.name == name);
    exact.or_else(|| renamed.next().filter(|_| renamed.next().is_none())).map(|symbol| symbol.address)
}
