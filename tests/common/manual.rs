//! Reads the manual's pages, and runs their terminal sessions.

use super::{ROOT, run_in};
use std::fs;
use std::path::Path;

/// In a line of shown output, this stands for any text.
const WILDCARD: &str = "...";

pub fn page(path: impl AsRef<Path>) -> String {
    fs::read_to_string(Path::new(ROOT).join(path)).unwrap()
}

/// The contents of the fenced blocks of one language.
pub fn blocks<'p>(page: &'p str, language: &str) -> Vec<&'p str> {
    page.split("```").skip(1).step_by(2).filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

/// Splits a command line as a shell does, given that it quotes only whole words and only with `'`.
fn words(command: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for (index, part) in command.split('\'').enumerate() {
        if index % 2 == 0 { words.extend(part.split_whitespace()) } else { words.push(part) }
    }
    words
}

/// The lines without their alignment, which depends on rows that a page may leave out.
fn unaligned(text: &str) -> Vec<String> {
    text.lines().map(|line| line.split_whitespace().collect::<Vec<&str>>().join(" ")).collect()
}

fn fits(pattern: &str, line: &str) -> bool {
    let Some((start, rest)) = pattern.split_once(WILDCARD) else { return pattern == line };
    let Some(tail) = line.strip_prefix(start) else { return false };
    (0..=tail.len()).filter_map(|skipped| tail.get(skipped..)).any(|end| fits(rest, end))
}

/// Runs the command in the first line, and looks for the other lines in its output, in their order.
fn check_example(folder: &Path, example: &str) {
    let (command, shown) = example.split_once('\n').unwrap_or((example, ""));
    let arguments = command.strip_prefix("avr-tvar ").unwrap_or_else(|| panic!("`{command}` belongs in a sh block"));
    let output = run_in(folder, words(arguments));
    let printed = format!("{}{}", output.stdout, output.stderr);
    let mut lines = unaligned(&printed).into_iter();
    for pattern in unaligned(shown).iter().filter(|pattern| !pattern.is_empty() && pattern.as_str() != WILDCARD) {
        assert!(lines.any(|line| fits(pattern, &line)), "`{command}` does not print\n{pattern}\nbut\n{printed}");
    }
}

pub fn check_session(folder: &Path, session: &str) {
    let examples = session.strip_prefix("$ ").expect("a session starts with a command").split("\n$ ");
    examples.for_each(|example| check_example(folder, example));
}
