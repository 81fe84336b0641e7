//! The manual's recipes and its walkthrough, as they are printed, in the real build tools.

mod common;

use common::manual::{blocks, check_session, page};
use common::{Output, PROGRAM, ROOT, folder_with, run};
use std::fs;
use std::path::Path;
use std::process::Command;

fn shell(folder: &Path, script: &str) -> Output {
    let path = format!("{}:{}", Path::new(PROGRAM).parent().unwrap().display(), std::env::var("PATH").unwrap());
    Output::of(Command::new("sh").current_dir(folder).env("PATH", path).args(["-ec", script]))
}

/// The one block of a page that has some text.
fn block(path: &str, language: &str, with: &str) -> String {
    let text = page(path);
    let found: Vec<&str> = blocks(&text, language).into_iter().filter(|block| block.contains(with)).collect();
    assert_eq!(found.len(), 1, "{with}");
    found[0].to_owned()
}

fn folder_with_the_sketch() -> tempfile::TempDir {
    let folder = folder_with(&[]);
    shell(folder.path(), &format!("cp -R '{ROOT}/firmware-samples/Belt' .")).expect(0);
    folder
}

fn mend(folder: &Path) {
    let (path, mended) = (folder.join("Belt/Belt.ino"), block("docs/sketches.md", "cpp", "noInterrupts"));
    fs::write(&path, fs::read_to_string(&path).unwrap().replace("    parts -= 12;\n", &mended)).unwrap();
}

#[test]
fn the_pages_show_the_sketch_and_its_spec_as_they_are() {
    assert!(page("firmware-samples/Belt/Belt.ino").contains(&block("README.md", "cpp", "void loop")));
    assert_eq!(page("firmware-samples/Belt/Belt.toml"), block("docs/sketches.md", "toml", "bell"));
}

#[test]
#[ignore = "needs arduino-builder"]
fn the_walkthrough_goes_as_it_is_printed() {
    let (folder, build) = (folder_with_the_sketch(), block("docs/integration.md", "sh", "arduino-builder"));
    let (readme, walkthrough) = (page("README.md"), page("docs/sketches.md"));
    let [first, proof] = blocks(&walkthrough, "shell-session")[..] else { panic!("the walkthrough has two sessions") };
    assert!(shell(folder.path(), &build).expect(1).stdout.contains("`lost-update` fails"));
    [blocks(&readme, "shell-session")[0], first].into_iter().for_each(|session| check_session(folder.path(), session));
    mend(folder.path());
    shell(folder.path(), &build).expect(0);
    check_session(folder.path(), proof);
    let spec = shell(folder.path(), "avr-tvar init build/Belt.ino.elf --timeout 1s -o -").expect(0).stdout;
    assert!(spec.contains("parts-in-range") && !spec.contains("timer0"), "{spec}");
}

#[test]
#[ignore = "needs arduino-mk"]
fn arduino_mk_verifies_with_the_spec_beside_the_sketch() {
    let folder = folder_with_the_sketch();
    let sketch = folder.path().join("Belt");
    fs::write(sketch.join("Makefile"), block("docs/integration.md", "make", "Arduino.mk")).unwrap();
    fs::write(sketch.join("avr-tvar.mk"), run(["makefile"]).stdout).unwrap();
    assert!(shell(&sketch, "make").expect(0).stdout.contains("7 as expected"));
    fs::write(sketch.join("Belt.toml"), "[[property]]\nformula = 'never high(8)'").unwrap();
    assert!(shell(&sketch, "make").expect(2).stdout.contains("Belt.ino:19"));
}

#[test]
#[ignore = "needs avr-gcc and CMake"]
fn cmake_fails_until_the_firmware_is_mended() {
    let folder = folder_with(&["torn_read.c", "torn_read_mended.toml"]);
    let project = "cmake_minimum_required(VERSION 3.13)\nproject(fan C)\nadd_executable(firmware torn_read.c)\n";
    let recipe = block("docs/integration.md", "cmake", "avr-tvar");
    fs::write(folder.path().join("CMakeLists.txt"), format!("{project}{recipe}")).unwrap();
    fs::rename(folder.path().join("torn_read_mended.toml"), folder.path().join("spec.toml")).unwrap();
    for (mended, status, wanted) in [(0, 2, "`no-false-alarm` fails"), (1, 0, "7 as expected")] {
        let script = format!(
            "cmake -B build -DCMAKE_SYSTEM_NAME=Generic -DCMAKE_C_COMPILER=avr-gcc \
             '-DCMAKE_C_FLAGS=-mmcu=atmega328p -Os -g -DMENDED={mended}' && cmake --build build"
        );
        assert!(shell(folder.path(), &script).expect(status).stdout.contains(wanted));
    }
}

#[test]
#[ignore = "needs arduino-builder"]
fn a_watchdog_that_bites_in_an_inlined_delay_is_blamed_on_the_sketch() {
    let folder = folder_with_the_sketch();
    let sketch =
        "#include <avr/wdt.h>\nvoid setup() { wdt_enable(WDTO_15MS); }\nvoid loop() { wdt_reset(); delay(100); }\n";
    fs::write(folder.path().join("Belt/Belt.ino"), sketch).unwrap();
    let flags = "--no-checks --clock 16MHz -p 'never MCUSR.WDRF'";
    let told = shell(folder.path(), &block("docs/integration.md", "sh", "arduino-builder").replace("--strict", flags));
    assert!(told.stdout.contains("Belt/Belt.ino:3:1: error:"), "{}", told.stdout);
}
