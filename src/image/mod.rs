//! Firmware files: from ELF or Intel HEX to flash, symbols and debug information.
//!
//! Invariant: any bytes give an image or an error that names the cause. Damaged debug information is left out rather
//! than refused, since no verdict needs it.

mod debug;
mod dwarf;
mod elf;
mod flash;
mod hex;
mod identify;
mod split;
mod stabs;
mod stabs_types;
mod symbols;
#[cfg(test)]
mod tests;

pub use debug::{DebugInfo, Frame, Local, Type, TypeId};
pub use flash::{BOOT_SECTIONS, Flash};
pub use symbols::{Symbol, Symbols};

use anyhow::{Context, Result, ensure};
use std::fmt;
use std::path::Path;

/// Far above any image for 32 KiB of flash, debug information included.
const MAX_FILE_BYTES: u64 = 64 << 20;
/// Where the linker puts data space.
const DATA_SPACE: u64 = 0x80_0000;

/// The address of a byte of flash, as avr-objdump prints it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ByteAddress(pub u32);

impl fmt::Display for ByteAddress {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:#06x}", self.0)
    }
}

#[derive(Default)]
pub struct Image {
    pub flash: Flash,
    pub symbols: Symbols,
    pub debug: DebugInfo,
}

impl Image {
    pub fn load(path: &Path) -> Result<Self> {
        let image = crate::text::read_file(path, MAX_FILE_BYTES).and_then(|bytes| Self::read(&bytes, Some(path)));
        image.with_context(|| path.display().to_string())
    }

    #[cfg(test)]
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        Self::read(bytes, None)
    }

    fn read(bytes: &[u8], path: Option<&Path>) -> Result<Self> {
        ensure!(!bytes.is_empty(), "the file is empty");
        let is_named = |wanted| path.and_then(Path::extension).is_some_and(|own| own.eq_ignore_ascii_case(wanted));
        let image = if bytes.starts_with(goblin::elf::header::ELFMAG) {
            elf::parse(bytes, path.and_then(Path::parent))?
        } else {
            let flash = hex::parse(bytes)?;
            // The usual makefiles move EEPROM to address 0, so only the name tells it from flash.
            ensure!(
                !is_named("eep") || identify::has_start_up_code(&flash),
                "an .eep file holds the contents of EEPROM, not code; give the .elf or .hex file of the same build"
            );
            Self { flash, ..Self::default() }
        };
        ensure!(image.flash.words() > 0, "the image has no code: it puts nothing in flash");
        Ok(image)
    }
}

/// The data address for one in the linker's address space.
fn data_address(linked: u64) -> Option<u16> {
    linked.checked_sub(DATA_SPACE)?.try_into().ok()
}
