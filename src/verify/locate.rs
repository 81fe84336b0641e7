//! Addresses in the user's terms: source lines, functions and variables.
//!
//! Invariant: whatever the image does not say falls back on the plain address.

use crate::chip::{self, Cell, Event, Instruction, Pc, RAMEND, Room};
use crate::image::{ByteAddress, Image};
use std::fmt;
use std::path::Path;

/// Arguments in angle brackets that take more letters are left out of a sentence.
const LONGEST_GENERICS: usize = 60;

#[derive(Clone, PartialEq, Eq)]
pub struct Location {
    pub address: ByteAddress,
    pub function: Option<String>,
    /// The function that `function` was inlined in, if it was.
    host: Option<Box<str>>,
    /// The path, the line, and the column or zero.
    pub source: Option<(String, u32, u32)>,
}

pub fn locate(image: &Image, pc: Pc) -> Location {
    let address = pc.byte_address();
    let inlined = image.debug.inlined_at(address).next().map(|(inlined, _)| inlined.full_name.clone());
    let linked = image.symbols.code_at(address).map(|symbol| function_name(&symbol.name));
    let linked = if image.symbols.is_start_up(address) { Some("start-up code".to_owned()) } else { linked };
    let (function, host) = if inlined.is_some() { (inlined, linked.map(Box::from)) } else { (linked, None) };
    let is_loaded = image.flash.word(pc.index()).is_some();
    let source = image.debug.line_at(address).map(|line| (line.file.to_owned(), line.line, line.column));
    Location { address, function: function.filter(|_| is_loaded), host, source }
}

/// The place of an instruction if that is in the user's code, or else the user's call that it has been inlined for.
pub fn locate_for_user(image: &Image, pc: Pc) -> Option<Location> {
    let own = locate(image, pc);
    let host = own.host.as_deref().map(str::to_owned);
    let callers = image.debug.inlined_at(own.address).skip(1).map(|(outer, _)| Some(outer.full_name.clone()));
    let calls = image.debug.inlined_at(own.address).zip(callers.chain([host])).map(|((_, call), function)| Location {
        address: own.address,
        function,
        host: None,
        source: call.map(|line| (line.file.to_owned(), line.line, line.column)),
    });
    [own.clone()].into_iter().chain(calls).find(Location::is_users)
}

/// A handler goes by the name that it has in the source.
fn function_name(symbol: &str) -> String {
    let number = symbol.strip_prefix("__vector_").and_then(|number| number.parse::<usize>().ok());
    let event = Event::interrupts().find(|event| Some(event.index()) == number);
    event.map_or_else(|| symbol.to_owned(), |event| format!("ISR({}_vect)", event.name()))
}

/// Parts of the paths under which toolchains and package managers keep what is not the user's own.
const LIBRARY_FOLDERS: [&str; 11] = [
    "/cores/",
    "/variants/",
    "/libraries/",
    "/avr/include/",
    "/libgcc/",
    "/libc/",
    "/rustc/",
    "/rustlib/",
    "/.cargo/",
    "/debug/build/",
    "/release/build/",
];

impl Location {
    /// Whether it has a line in a file of the user's own. A library's example counts as that.
    pub fn is_users(&self) -> bool {
        self.source
            .as_ref()
            .map(|(path, ..)| path.replace('\\', "/"))
            .is_some_and(|path| path.ends_with(".ino") || !LIBRARY_FOLDERS.iter().any(|folder| path.contains(folder)))
    }

    pub fn is_a_librarys(&self) -> bool {
        self.source.is_some() && !self.is_users()
    }

    pub fn is_in(&self, function: &str) -> bool {
        self.function.as_deref() == Some(function) || self.host.as_deref() == Some(function)
    }

    /// What to call the code as a frame of the call stack.
    pub fn frame_name(&self) -> String {
        let function = self.function.as_deref().unwrap_or("code");
        self.host.as_ref().map_or_else(|| function.to_owned(), |host| format!("{function} within {host}"))
    }

    /// The file's name and the line, or else the address.
    pub fn short(&self) -> String {
        match &self.source {
            Some((path, line, _)) => format!("{}:{line}", Path::new(path).file_name().unwrap_or_default().display()),
            None => self.address.to_string(),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.function.iter().try_for_each(|function| write!(f, "in {} ", without_long_generics(function)))?;
        write!(f, "at {}", self.short())
    }
}

/// The generic arguments of a Rust function can fill a screen.
fn without_long_generics(function: &str) -> String {
    let mut depth = 0;
    let opening = function.rfind(|letter| {
        depth += i32::from(letter == '>') - i32::from(letter == '<');
        depth == 0
    });
    match opening.map(|opening| function.split_at(opening)) {
        Some((name, arguments)) if arguments.len() > LONGEST_GENERICS => format!("{name}<…>"),
        _ => function.to_owned(),
    }
}

pub fn data_name(image: &Image, cell: Cell) -> String {
    match (cell.register(), image.symbols.data_at(cell.0)) {
        (Some(register), _) => register.name.to_owned(),
        _ if cell.is_general_purpose() => format!("r{}", cell.0),
        (_, Some(symbol)) if symbol.address == cell.0 => symbol.name.clone(),
        (_, Some(symbol)) => format!("{}+{}", symbol.name, cell.0 - symbol.address),
        _ => format!("{:#06x}", cell.0),
    }
}

/// The same, but with the members and indices that lead to the cell, as far as the image has types.
pub fn source_name(image: &Image, cell: Cell) -> String {
    let typed = image.symbols.data_at(cell.0).filter(|_| cell.is_sram()).and_then(|symbol| {
        let variable = image.debug.variable_at(symbol.address).filter(|variable| !variable.is_transformed)?;
        Some(symbol.name.clone() + &image.debug.path_to(variable.of, cell.0 - symbol.address)?)
    });
    typed.unwrap_or_else(|| data_name(image, cell))
}

pub fn room_name(image: &Image, room: Room) -> String {
    let variable = image.symbols.data_at(room.floor).map(|symbol| format!("`{}`", symbol.name));
    variable.unwrap_or_else(|| format!("the block at {:#06x}", room.floor))
}

/// The name of a cell of the state, which may be one of the EEPROM.
pub fn cell_name(image: &Image, cell: Cell) -> String {
    cell.0.checked_sub(RAMEND + 1).map_or_else(|| data_name(image, cell), |address| format!("EEPROM[{address}]"))
}

pub fn disassemble(image: &Image, instruction: Instruction) -> String {
    let code = |target: Pc| {
        let address = target.byte_address();
        match image.symbols.code_at(address).map(|symbol| (&symbol.name, address.0 - u32::from(symbol.address))) {
            Some((name, 0)) => name.clone(),
            Some((name, offset)) => format!("{name}+{offset:#x}"),
            None => address.to_string(),
        }
    };
    chip::disassemble(instruction, code, |cell| data_name(image, cell))
}

#[cfg(test)]
mod tests {
    use super::without_long_generics;

    #[test]
    fn only_long_generic_arguments_are_left_out() {
        let long = format!("<u32 as Show>::fmt::<{}>", "hal::Pin<Input>, ".repeat(9));
        assert_eq!(without_long_generics(&long), "<u32 as Show>::fmt::<…>");
        for name in ["ptr::write::<u8>", "Ring<4>::put", "operator>", "", "é"] {
            assert_eq!(without_long_generics(name), name);
        }
    }
}
