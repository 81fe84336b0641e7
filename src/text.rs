//! Users' text: reading it in whatever encoding it was saved, guessing what a misspelt word meant, and showing it.
//!
//! Invariant: text that comes out has no byte-order mark and ends its lines with `\n` alone.

use anyhow::{Context, Result, bail, ensure};
use std::io::Read;
use std::path::Path;

/// Reads a whole file, refusing one that is larger than `limit` without reading all of it.
pub fn read_file(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .context("cannot read it")?;
    ensure!(bytes.len() as u64 <= limit, "the file is larger than the limit of {}", bytesize::ByteSize(limit));
    Ok(bytes)
}

/// What to do with bytes that are not UTF-8.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stray {
    Refuse,
    Replace,
    /// Read the whole file as Windows-1252.
    Windows,
}

pub fn decode(bytes: &[u8], stray: Stray) -> Result<String> {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => bail!("the file is UTF-32; save it as UTF-8"),
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, 1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, 0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => match std::str::from_utf8(bytes) {
            Err(error) if stray == Stray::Refuse => {
                let line = 1 + bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
                bail!("line {line}: byte {:#04x} is not UTF-8; save the file as UTF-8", bytes[error.valid_up_to()])
            }
            Err(_) if stray == Stray::Windows => encoding_rs::WINDOWS_1252.decode(bytes).0.into_owned(),
            _ => String::from_utf8_lossy(bytes).into_owned(),
        },
    };
    // DOS editors end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (units, rest) = bytes.as_chunks();
    let text = String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<u16>>());
    text.ok().filter(|_| rest.is_empty()).context("the file starts as UTF-16 text but is damaged; save it as UTF-8")
}

/// The candidate that `word` most likely is a misspelling of.
pub fn nearest<S: AsRef<str>>(word: &str, candidates: impl IntoIterator<Item = S>) -> Option<S> {
    let lower = word.to_lowercase();
    let most_edits = (word.chars().count() / 3).max(1);
    candidates
        .into_iter()
        .filter(|candidate| candidate.as_ref().len().abs_diff(word.len()) <= most_edits)
        .map(|candidate| (strsim::osa_distance(&lower, &candidate.as_ref().to_lowercase()), candidate))
        .filter(|&(edits, _)| edits <= most_edits)
        .min_by_key(|&(edits, _)| edits)
        .map(|(_, candidate)| candidate)
}

/// The end of a message that offers the nearest candidate, if there is one.
pub fn suggestion<S: AsRef<str>>(word: &str, candidates: impl IntoIterator<Item = S>) -> String {
    nearest(word, candidates).map(|name| format!("; did you mean `{}`?", name.as_ref())).unwrap_or_default()
}

/// Whether a character can neither command a terminal, reorder or break a line, nor spoil an XML file.
pub fn is_printable(character: char) -> bool {
    let is_bidirectional =
        matches!(character, '\u{61C}' | '\u{200E}' | '\u{200F}' | '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    !(character.is_control()
        || is_bidirectional
        || matches!(character, '\u{2028}' | '\u{2029}' | '\u{FFFE}' | '\u{FFFF}'))
}

/// Makes users' text safe for a terminal or an XML file by spelling out its control characters.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    text.chars().for_each(|c| if is_printable(c) { safe.push(c) } else { safe.extend(c.escape_default()) });
    safe
}
