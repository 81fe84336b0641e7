//! ELF executables for the ATmega328P.
//!
//! Invariant: flash is what the program headers put at physical addresses, and every range is checked against the file.

use super::symbols::{Symbol, Symbols};
use super::{DebugInfo, Flash, Image, data_address, dwarf, identify, stabs};
use anyhow::{Context, Result, anyhow, ensure};
use goblin::elf::{Elf, header, program_header::PT_LOAD, section_header::SHN_ABS, sym};
use std::path::Path;

/// Chips that run the same code: they differ from the ATmega328P only in power use and signature.
const CHIPS: [&str; 2] = ["atmega328p", "atmega328"];
/// The family of cores that the ATmega328P belongs to, as the low bits of `e_flags` give it.
const ARCHITECTURE: u32 = 5;

pub fn parse(bytes: &[u8], folder: Option<&Path>) -> Result<Image> {
    let damaged = |error| anyhow!("the ELF file is truncated or damaged: {error}");
    let head = Elf::parse_header(bytes).map_err(damaged)?;
    let machine = header::machine_to_str(head.e_machine);
    ensure!(head.e_machine == header::EM_AVR, "this ELF file is for {machine}, not for AVR");
    ensure!(head.e_type == header::ET_EXEC, "this is an object file; link it first");
    let elf = Elf::parse(bytes).map_err(damaged)?;
    let section = |name: &str| section(&elf, bytes, name);
    let names_its_chip = check_chip(section(".note.gnu.avr.deviceinfo"), head.e_flags & 0x7F)?;

    let mut flash = Flash::default();
    for segment in elf.program_headers.iter().filter(|segment| segment.p_type == PT_LOAD) {
        let contents = slice(bytes, segment.p_offset, segment.p_filesz)
            .with_context(|| format!("the ELF file is truncated: it lacks the segment at {:#x}", segment.p_paddr))?;
        flash.place(segment.p_paddr, contents)?;
    }
    if !names_its_chip {
        identify::check_chip(&flash)?;
    }
    identify::check_start(&flash)?;
    let symbols = symbols(&elf);
    let mut debug = DebugInfo::default();
    stabs::read(section(".stab"), section(".stabstr"), &symbols, &mut debug);
    dwarf::read(section, folder, &symbols, &mut debug);
    debug.finish();
    Ok(Image { flash, symbols, debug })
}

/// The contents of a section, which are empty if it is absent or damaged.
pub fn section<'b>(elf: &Elf, bytes: &'b [u8], name: &str) -> &'b [u8] {
    let found = elf.section_headers.iter().find(|section| elf.shdr_strtab.get_at(section.sh_name) == Some(name));
    found.and_then(|section| slice(bytes, section.sh_offset, section.sh_size)).unwrap_or_default()
}

fn slice(bytes: &[u8], offset: u64, size: u64) -> Option<&[u8]> {
    bytes.get(usize::try_from(offset).ok()?..)?.get(..usize::try_from(size).ok()?)
}

/// Refuses another chip, and says whether the note has named the right one.
fn check_chip(note: &[u8], architecture: u32) -> Result<bool> {
    // The chip's name is the last string of the note.
    let name = note.split(|&byte| byte == 0).rfind(|text| !text.is_empty()).map(String::from_utf8_lossy);
    let name = name.filter(|name| name.len() > 3 && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_'));
    match &name {
        Some(name) => ensure!(CHIPS.contains(&&**name), "this image is for the {name}, not for the ATmega328P"),
        None => ensure!(
            architecture == ARCHITECTURE,
            "this image is for an avr{architecture} core, not for the ATmega328P, which is avr{ARCHITECTURE}"
        ),
    }
    Ok(name.is_some())
}

fn symbols(elf: &Elf) -> Symbols {
    let (mut code, mut data, mut file) = (Vec::new(), Vec::new(), "");
    for entry in elf.syms.iter() {
        let name = elf.strtab.get_at(entry.st_name).unwrap_or_default();
        if entry.st_type() == sym::STT_FILE {
            file = name;
        }
        let is_placed = entry.st_shndx != 0 && (entry.st_shndx != SHN_ABS as usize || name == "_end");
        if name.is_empty()
            || !is_placed
            || !matches!(entry.st_type(), sym::STT_NOTYPE | sym::STT_OBJECT | sym::STT_FUNC)
        {
            continue;
        }
        let symbol = |new: fn(&str, u16, u16) -> Symbol, address: u16| Symbol {
            file: (entry.st_bind() == sym::STB_LOCAL && !file.is_empty()).then(|| file.to_owned()),
            is_data: entry.st_type() == sym::STT_OBJECT,
            is_weak: entry.st_bind() == sym::STB_WEAK,
            ..new(name, address, entry.st_size.try_into().unwrap_or(u16::MAX))
        };
        match (u16::try_from(entry.st_value), data_address(entry.st_value)) {
            (Ok(address), _) => code.push(symbol(Symbol::new, address)),
            (_, Some(address)) => data.push(symbol(Symbol::variable, address)),
            _ => {}
        }
    }
    Symbols::new(code, data)
}
