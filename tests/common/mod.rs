//! Runs the program as a user would.
#![allow(dead_code, reason = "each test file uses its own part")]

pub mod cases;
pub mod manual;

use serde_json::Value;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_avr-tvar");
pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub struct Output {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { status: output.status.code().unwrap(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    #[track_caller]
    pub fn expect(self, status: i32) -> Self {
        assert_eq!(self.status, status, "{}{}", self.stdout, self.stderr);
        self
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}

/// Runs avr-tvar in a folder.
pub fn run_in<S: AsRef<OsStr>>(folder: impl AsRef<Path>, arguments: impl IntoIterator<Item = S>) -> Output {
    Output::of(Command::new(PROGRAM).current_dir(folder).args(arguments))
}

/// Runs avr-tvar in the project's root.
pub fn run<S: AsRef<OsStr>>(arguments: impl IntoIterator<Item = S>) -> Output {
    run_in(ROOT, arguments)
}

/// A temporary folder with copies of some samples.
pub fn folder_with(samples: &[&str]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for name in samples {
        std::fs::copy(Path::new(ROOT).join("firmware-samples").join(name), folder.path().join(name)).unwrap();
    }
    folder
}

/// Intel HEX for runs of words, each at its byte address.
pub fn hex(parts: &[(u16, &[u16])]) -> String {
    let words = parts.iter().flat_map(|&(start, words)| (start..).step_by(2).zip(words));
    let records = words.map(|(offset, word)| ihex::Record::Data { offset, value: word.to_le_bytes().into() });
    ihex::create_object_file_representation(&records.chain([ihex::Record::EndOfFile]).collect::<Vec<_>>()).unwrap()
}

/// The verdict and the warnings of the last property in a JSON report.
pub fn last_property(output: &Output) -> (String, String) {
    let report = output.json();
    let property = report["images"][0]["properties"].as_array().unwrap().last().expect(&output.stderr);
    let verdict = property["verdict"].as_str().unwrap();
    let warnings = property["warnings"].as_array().unwrap().iter().map(|warning| warning.as_str().unwrap());
    (verdict.to_owned(), warnings.collect::<Vec<_>>().join("\n"))
}

/// That each variable of `tests/fixtures/signs.cpp` gets to its negative value, but for the enum.
pub const SIGNS: &str = "EF (temp == -50 && io::Port::shared == -4 && port.buffer[1] == -2)";

pub fn files_in(folder: &str, extension: &str) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(Path::new(ROOT).join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<PathBuf> = entries.filter(|path| path.extension() == Some(OsStr::new(extension))).collect();
    files.sort();
    assert!(!files.is_empty());
    files
}

pub fn compile(source: &Path, flags: &[&str], image: &Path) {
    let mut compiler = Command::new("avr-gcc");
    compiler
        .args(["-mmcu=atmega328p", "-std=gnu11", "-w", "-DF_CPU=16000000UL"])
        .args(flags)
        .arg(source)
        .arg("-o")
        .arg(image);
    Output::of(&mut compiler).expect(0);
}
