//! The text of the source files that a story speaks of.
//!
//! Invariant: an image can name any path, so only small, regular files with the ending of a source file are read.

use crate::text::{self, Stray};
use std::path::Path;

const ENDINGS: [&str; 11] = ["c", "cc", "cpp", "cxx", "h", "hpp", "ino", "pde", "s", "asm", "rs"];
const MAX_BYTES: u64 = 1 << 19;

pub fn read(path: &str) -> Option<String> {
    let path = Path::new(path).canonicalize().ok()?;
    let is_source = ENDINGS.contains(&path.extension()?.to_str()?.to_ascii_lowercase().as_str()) && path.is_file();
    text::decode(&is_source.then(|| text::read_file(&path, MAX_BYTES).ok())??, Stray::Windows).ok()
}
