//! Firmware that the real avr-gcc builds: cases with known verdicts, and the makefile hook.

mod common;

use common::{Output, PROGRAM, SIGNS, compile, folder_with, last_property, run, run_in};
use std::fs;
use std::path::Path;
use std::process::Command;

#[test]
#[ignore = "needs avr-gcc"]
fn the_cases_get_their_verdicts() {
    common::cases::check_all("tests/cases", "-Os -O0", &[]);
}

#[test]
#[ignore = "needs avr-gcc"]
fn a_torn_read_is_told_in_source_lines_from_stabs_and_from_dwarf() {
    for debug in ["-g", "-gdwarf-4"] {
        let image = tempfile::NamedTempFile::new().unwrap();
        compile(&Path::new(common::ROOT).join("tests/cases/torn_read.c"), &["-Os", debug, "-DBUG=1"], image.path());
        let text = run(["verify", image.path().to_str().unwrap(), "-p", "AG !PORTB.0"]).expect(1).stdout;
        assert!(text.starts_with("tests/cases/torn_read.c:23:1: error:") && text.lines().count() <= 30, "{text}");
        assert!(
            text.lines()
                .any(|line| line.contains("torn_read.c:22") && line.contains("cuts in: ISR(TIMER1_COMPA_vect)")),
            "{text}"
        );
    }
}

#[test]
#[ignore = "needs avr-gcc and make"]
fn the_hook_fails_until_the_firmware_is_mended_and_then_rests() {
    for (rules, goal) in [("all: fan.elf\n", None), ("all: fan.elf\n", Some("all")), ("", None)] {
        let folder = folder_with(&["torn_read.c", "torn_read_mended.toml"]);
        let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
        let build = "fan.elf: torn_read.c mended.h\n\tavr-gcc -mmcu=atmega328p -Os -include mended.h $< -o $@";
        write("Makefile", &format!("TARGET = fan\n{rules}{build}\ninclude avr-tvar.mk\n"));
        write("avr-tvar.mk", &run(["makefile"]).stdout);
        write("mended.h", "#define MENDED 0");
        fs::rename(folder.path().join("torn_read_mended.toml"), folder.path().join("fan.toml")).unwrap();
        let make = |flags: &[&str]| {
            Output::of(Command::new("make").current_dir(&folder).env("AVR_TVAR", PROGRAM).args(flags).args(goal))
        };
        for _ in 0..2 {
            assert!(make(&[]).expect(2).stdout.contains("`no-false-alarm` fails"));
        }
        write("mended.h", "#define MENDED 1");
        assert!(make(&["-W", "mended.h"]).expect(0).stdout.contains("7 as expected"));
        assert!(!make(&[]).expect(0).stdout.contains("verify"));
        assert!(make(&["-W", "fan.toml"]).expect(0).stdout.contains("7 as expected"));
    }
}

/// Runs a command line whose words have no spaces in them.
fn tool(folder: &Path, command: &str) {
    let mut words = command.split_whitespace();
    Output::of(Command::new(words.next().unwrap()).current_dir(folder).args(words)).expect(0);
}

#[test]
#[ignore = "needs avr-gcc and clang"]
fn signs_are_known_from_every_form_of_dwarf() {
    let folder = tempfile::tempdir().unwrap();
    fs::copy(Path::new(common::ROOT).join("tests/fixtures/signs.cpp"), folder.path().join("a.cpp")).unwrap();
    let of_gcc = ["-gdwarf-2", "-gdwarf-4 -flto", "-gdwarf-4 -fdebug-types-section", "-gdwarf-4 -gsplit-dwarf"];
    let of_clang = ["-gdwarf-4", "-gdwarf-5", "-gdwarf-4 -gsplit-dwarf", "-gdwarf-5 -gsplit-dwarf"];
    let builds = of_gcc.map(|flags| ("avr-g++", flags)).into_iter();
    for (compiler, flags) in builds.chain(of_clang.map(|flags| ("clang++ --target=avr -fno-rtti", flags))) {
        let compile = format!("{compiler} -mmcu=atmega328p -std=gnu++11 -Os {flags} -c a.cpp");
        tool(folder.path(), &format!("{compile} -o 1.o"));
        tool(folder.path(), &format!("{compile} -DOTHER_UNIT -o 2.o"));
        tool(folder.path(), "avr-g++ -mmcu=atmega328p -Os -gdwarf-4 1.o 2.o -o a.elf");
        let formula = format!("{SIGNS} && EF (direction == -1 && count_down::left == -2)");
        let output = run_in(&folder, ["verify", "a.elf", "--format", "json", "-p", &formula]);
        assert_eq!(last_property(&output), ("holds".into(), String::new()), "{compiler} {flags}");
    }
}

#[test]
#[ignore = "needs avr-gcc and clang"]
fn a_variable_of_clang_does_not_get_the_type_of_what_lies_at_its_address_in_flash() {
    let folder = tempfile::tempdir().unwrap();
    let source = "volatile signed char level = -1;
        __attribute__((used, section(\".far\"))) const unsigned char table = 1;
        int main(void) { static volatile int count = -7; for (;;) {} }";
    fs::write(folder.path().join("a.c"), source).unwrap();
    tool(folder.path(), "clang --target=avr -mmcu=atmega328p -O0 -gdwarf-4 -c a.c -o a.o");
    tool(folder.path(), "avr-gcc -mmcu=atmega328p -Wl,--section-start=.far=0x100 a.o -o a.elf");
    let output =
        run_in(&folder, ["verify", "a.elf", "--format", "json", "-p", "AG (level == -1 && main::count == -7)"]);
    assert_eq!(last_property(&output), ("holds".into(), String::new()));
}

#[test]
#[ignore = "needs avr-gcc"]
fn a_hex_file_gives_its_chip_away() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("a.c"), "volatile char a = 1; int main(void) { for (;;) a++; }").unwrap();
    let verify = |flags: &str| {
        tool(folder.path(), &format!("avr-gcc -Os {flags} a.c -o a.elf"));
        tool(folder.path(), "avr-objcopy -O ihex a.elf a.hex");
        run_in(&folder, ["verify", "a.hex"])
    };
    for chip in ["ATmega168", "ATmega8", "ATmega324", "ATmega2560", "ATmega32U4", "ATtiny85", "ATtiny13", "ATtiny2313"]
    {
        let name = chip.to_lowercase().replace("324", "324p");
        for relax in ["", "-mrelax"] {
            assert!(verify(&format!("-mmcu={name} {relax}")).expect(2).stderr.contains(chip), "{chip} {relax}");
        }
    }
    for flags in ["", "-mrelax", "-Wl,--defsym=__stack=0x7ff", "-Wl,--defsym=__stack=0x8f0"] {
        verify(&format!("-mmcu=atmega328p {flags}")).expect(0);
    }
}

/// A project whose image is there already, and a way to run make in it.
fn hooked(image: &str) -> (tempfile::TempDir, impl Fn(&[&str]) -> Output + use<>) {
    let folder = folder_with(&["torn_read.elf"]);
    let path = folder.path().to_owned();
    fs::rename(path.join("torn_read.elf"), path.join(image)).unwrap();
    fs::write(path.join("Makefile"), "all:\nAVR_TVAR_IMAGES := $(wildcard *.elf)\ninclude avr-tvar.mk\n").unwrap();
    fs::write(path.join("avr-tvar.mk"), run(["makefile"]).stdout).unwrap();
    (folder, move |flags: &[&str]| {
        Output::of(Command::new("make").current_dir(&path).env("AVR_TVAR", PROGRAM).args(flags))
    })
}

#[test]
#[ignore = "needs make"]
fn a_stamp_counts_only_for_the_program_the_flags_and_the_spec_that_passed() {
    let (folder, make) = hooked("a.elf");
    let write_long_ago = |name: &str, formula: &str| {
        fs::write(folder.path().join(name), format!("[[property]]\nformula = '{formula}'")).unwrap();
        let file = fs::File::options().write(true).open(folder.path().join(name)).unwrap();
        file.set_modified(std::time::UNIX_EPOCH + std::time::Duration::from_secs(1 << 20)).unwrap();
    };
    make(&["AVR_TVAR=true"]).expect(0);
    assert!(make(&[]).expect(0).stdout.contains("6 as expected"));
    assert!(!make(&[]).expect(0).stdout.contains("verify"));
    make(&["AVR_TVAR_FLAGS=-p 'AG !PORTB.0'"]).expect(2);
    make(&[]).expect(0);
    write_long_ago("a.toml", "AG !PORTB.0");
    make(&[]).expect(2);
    write_long_ago("my spec.toml", "AG !PORTB.1");
    make(&["AVR_TVAR_SPEC=my\\ spec.toml"]).expect(0);
    write_long_ago("my spec.toml", "AG !PORTB.0");
    assert!(make(&["AVR_TVAR_SPEC=my\\ spec.toml"]).expect(2).stdout.contains("fails"));
}

#[test]
#[ignore = "needs make"]
fn the_hook_keeps_file_names_from_the_shell() {
    for stem in ["R&D", "`>ran`", "$(>ran)x", "it's", "a#b,c", "-a", "\"a\""] {
        let (folder, make) = hooked(&format!("{stem}.elf"));
        fs::write(folder.path().join(format!("{stem}.toml")), "[[property]]\nformula = 'AG !PORTB.1'").unwrap();
        assert!(make(&[]).expect(0).stdout.contains("7 as expected"), "{stem}");
        assert!(!make(&[]).expect(0).stdout.contains("verify"), "{stem}");
        assert!(!folder.path().join("ran").exists(), "{stem}");
    }
    assert!(hooked("a;b.elf").1(&[]).expect(2).stderr.contains("rename the file"));
}

#[test]
#[ignore = "needs avr-gcc"]
fn each_task_has_a_stack_bound_of_its_own() {
    let (source, folder) = (Path::new(common::ROOT).join("tests/cases/full_task_stack.c"), folder_with(&[]));
    let stack = |define, status| {
        compile(&source, &["-Os", define], &folder.path().join("a.elf"));
        run_in(&folder, ["stack", "a.elf", "--format", "json"]).expect(status).json()["images"][0]["stack"].clone()
    };
    let fitting = stack("-DBUG=0", 0);
    let task = &fitting["tasks"][0];
    assert!(fitting["bytes"] == 6 && task["name"] == "room" && task["bytes"] == 4 && task["free"] == 0, "{fitting}");
    assert_eq!(stack("-DBUG=1", 1)["tasks"][0]["overflows"], true);

    // The HEX file does not say how large the variable is, but the trace does.
    run_in(&folder, ["verify", "a.elf", "--traces", "traces"]).expect(1);
    let mut convert = Command::new("avr-objcopy");
    Output::of(convert.current_dir(&folder).args(["-O", "ihex", "a.elf", "a.hex"])).expect(0);
    run_in(&folder, ["verify", "a.hex"]).expect(3);
    let saved = fs::read_dir(folder.path().join("traces")).unwrap().map(|entry| entry.unwrap().path());
    let trace = saved.into_iter().find(|path| path.extension().is_some_and(|extension| extension == "json")).unwrap();
    assert!(run_in(&folder, ["replay", "a.hex", trace.to_str().unwrap()]).expect(0).stdout.contains("the 3 bytes"));
}

#[test]
#[ignore = "needs avr-gcc and clang"]
fn what_was_inlined_in_a_dropped_function_covers_no_other_code() {
    let folder = tempfile::tempdir().unwrap();
    let source = "volatile unsigned char sink;
        #define SOME sink++; sink++; sink++; sink++; sink++; sink++;
        static inline __attribute__((always_inline)) int busy(int n) {
            if (__builtin_expect(sink == 3, 0)) { SOME SOME SOME SOME return n * 3; }
            SOME return n + sink;
        }
        static inline __attribute__((always_inline)) void kept(void) { sink = 2; }
        void unused(int n) { sink = 1; while (sink) sink = busy(n) + n; sink = 7; }
        int main(void) { for (;;) kept(); }";
    fs::write(folder.path().join("a.c"), source).unwrap();
    tool(folder.path(), "clang --target=avr -mmcu=atmega328p -O2 -gdwarf-5 -ffunction-sections -c a.c");
    tool(folder.path(), "avr-gcc -mmcu=atmega328p -Wl,--gc-sections a.o -o a.elf");
    assert!(!run_in(&folder, ["stack", "a.elf"]).expect(0).stdout.contains("busy"));
    run_in(&folder, ["verify", "a.elf", "-p", "never in(busy)"]).expect(2);
    run_in(&folder, ["verify", "a.elf", "-p", "eventually in(kept)"]).expect(0);
}

#[test]
#[ignore = "needs avr-gcc"]
fn a_handler_that_has_run_on_the_main_stack_raises_no_alarm_on_a_tasks() {
    let folder = folder_with(&[]);
    let source = Path::new(common::ROOT).join("tests/cases/ticking_tasks.c");
    compile(&source, &["-Os", "-DBUG=0"], &folder.path().join("a.elf"));
    let report = run_in(&folder, ["verify", "a.elf", "--format", "json"]).expect(0).json();
    let checks = report["images"][0]["checks"].as_array().unwrap();
    assert!(checks.iter().all(|check| check["refinements"] == 0), "{checks:?}");
}
