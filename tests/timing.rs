//! The timed chip against two simulators, bounds against every input, and timed traces.

mod common;

use common::{Output, ROOT, compile, folder_with, run_in};
use serde_json::Value;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

fn oracle(name: &str) -> PathBuf {
    Path::new(ROOT).join("tests/oracles").join(name)
}

/// A folder with simavr as `simavr`.
fn workshop() -> tempfile::TempDir {
    let folder = folder_with(&[]);
    let flags = ["-O2", "-lsimavr", "-o", "simavr"];
    Output::of(Command::new("gcc").current_dir(&folder).arg(oracle("cycle_run.c")).args(flags)).expect(0);
    folder
}

fn build(folder: &Path, source: &Path, flags: &[&str]) {
    compile(source, flags, &folder.join("a.elf"));
    Output::of(Command::new("avr-objcopy").current_dir(folder).args(["-Obinary", "a.elf", "a.bin"])).expect(0);
}

/// The cycles after each change of PORTB that a simulator prints.
fn changes(simulator: &mut Command) -> Vec<u64> {
    let printed = Output::of(simulator).expect(0).stdout;
    printed.lines().filter_map(|line| line.strip_prefix("= ")?.split(' ').nth(1)?.parse().ok()).collect()
}

fn own_changes(folder: &Path) -> Vec<u64> {
    let flags = ["--no-checks", "--clock", "20MHz", "-p", "AG PORTB != 255", "--traces", "."];
    run_in(folder, ["verify", "a.elf"].into_iter().chain(flags)).expect(1);
    let (waveform, mut nanos) = (fs::read_to_string(folder.join("a.AG-PORTB-255.vcd")).unwrap(), 0);
    let of_line = |line: &str| {
        nanos = line.strip_prefix('#').map_or(nanos, |stamp| stamp.parse().unwrap());
        line.starts_with('b').then_some(nanos / 50)
    };
    waveform.lines().filter_map(of_line).skip(1).collect()
}

#[test]
#[ignore = "needs avr-gcc, libsimavr, and node with avr8js"]
fn the_timed_chip_agrees_with_simavr_and_avr8js_cycle_by_cycle() {
    // Each with how far the cycles may differ, and whether simavr has it right. A poll takes three cycles a round, and
    // only here do the prescalers run freely from reset. simavr enters a handler in no time, and counts a parity bit
    // that is not there.
    let plain = [("INSTRUCTIONS", 0, true), ("HANDLER", 0, false), ("SERIAL", 0, false), ("ANALOG", 16, true)];
    let mut cases: Vec<(String, u64, bool)> =
        plain.map(|(name, slack, is_right)| (format!("-D{name}"), slack, is_right)).into();
    for (timer, mode, flag) in
        (0..3).flat_map(|timer| (0..16).flat_map(move |mode| (0..3).map(move |flag| (timer, mode, flag))))
    {
        let (exists, is_ctc, is_dual) = match timer {
            1 => (mode != 13, matches!(mode, 4 | 12), matches!(mode, 1..=3 | 8..=11)),
            _ => (matches!(mode, 0..=3 | 5 | 7), mode == 2, matches!(mode, 1 | 5)),
        };
        if exists && !(is_ctc && flag == 0) {
            let defines = format!("-DTIMER={timer} -DMODE={mode} -DFLAG={flag} -DSELECT={}", 1 + u8::from(timer == 2));
            cases.push((defines, if timer == 2 { 9 } else { 3 }, !is_dual && mode != 12));
        }
    }
    let workshop = workshop();
    for (defines, slack, is_simavr_right) in cases {
        build(workshop.path(), &oracle("cycles.c"), &["-Os"].into_iter().chain(defines.split(' ')).collect::<Vec<_>>());
        let (mut avr8js, mut simavr) = (Command::new("node"), Command::new(workshop.path().join("simavr")));
        avr8js.arg(oracle("avr8js_run.js")).args(["a.bin", "3000000"]);
        simavr.args(["a.bin", "3000000", "0"]);
        let own = own_changes(workshop.path());
        for mut simulator in [avr8js].into_iter().chain(is_simavr_right.then_some(simavr)) {
            let theirs = changes(simulator.current_dir(&workshop));
            let agree =
                own.len() == 21 && theirs.len() == 21 && own.iter().zip(&theirs).all(|(a, b)| a.abs_diff(*b) <= slack);
            assert!(agree, "{defines} on {simulator:?}: {own:?} against {theirs:?}");
        }
    }
}

fn random_statement(rng: &mut fastrand::Rng, depth: u8) -> String {
    let [x, y] = [(); 2].map(|()| ["a", "b", "c"][rng.usize(..3)]);
    let (mask, byte) = ([1, 3, 7, 15][rng.usize(..4)], rng.u8(..));
    let mut block = || (0..rng.u8(1..3)).map(|_| random_statement(&mut rng.fork(), depth - 1)).collect::<String>();
    let (first, second) = if depth == 0 { Default::default() } else { (block(), block()) };
    match rng.u8(..if depth == 0 { 5 } else { 10 }) {
        0 => format!("c = {x} + {y};"),
        1 => format!("sink = {x} ^ {byte};"),
        2 => format!("c = {x} << ({y} & 7);"),
        3 => format!("sink = {x} / (uint8_t)({y} | 1);"),
        4 => format!("c = c * {x} + {byte};"),
        5 => format!("if ({x} < {byte}) {{ {first} }} else {{ {second} }}"),
        6 => format!("if (({x} & {mask}) == ({y} >> 4)) {{ {first} }}"),
        7 => format!("for (uint8_t i{depth} = {x} & {mask}; i{depth}; i{depth}--) {{ {first} }}"),
        8 => format!("for (uint8_t i{depth} = 0; i{depth} < {mask} && {x} != {byte}; i{depth}++) {{ {first} }}"),
        _ => format!("for (uint8_t i{depth} = {x}; i{depth}; i{depth} >>= 1) {{ if (i{depth} & 1) {{ {first} }} }}"),
    }
}

#[test]
#[ignore = "needs avr-gcc and libsimavr"]
fn the_bound_of_a_function_is_never_below_and_mostly_near_the_maximum_over_all_inputs() {
    // The call and the write that follows it.
    const AROUND: u64 = 5;
    let (workshop, mut near) = (workshop(), 0);
    let count = 10 * std::env::var("AVR_TVAR_TEST_EFFORT").map_or(1, |factor| factor.parse().unwrap());
    for seed in 0..count {
        let mut rng = fastrand::Rng::with_seed(seed);
        let body: String = (0..3).map(|_| random_statement(&mut rng, 2)).collect();
        let source = format!(
            r#"#include <avr/io.h>
            volatile uint8_t sink;
            __attribute__((used)) void work(uint8_t a, uint8_t b) {{ uint8_t c = 0; {body} sink = c; }}
            int main(void) {{
                asm volatile("in r24, 9\n in r22, 6\n andi r22, 63\n ldi r16, 1\n"
                             "ser r17\n out 5, r16\n call work\n out 5, r17");
                for (;;) {{}}
            }}"#
        );
        fs::write(workshop.path().join("a.c"), &source).unwrap();
        build(workshop.path(), &workshop.path().join("a.c"), &[["-Os", "-O2", "-O1"][seed as usize % 3]]);
        let marks = changes(
            Command::new(workshop.path().join("simavr")).current_dir(&workshop).args(["a.bin", "1000000", "14"]),
        );
        assert_eq!(marks.len(), 2 << 14);
        let most = marks.chunks(2).map(|pair| pair[1] - pair[0] - AROUND).max().unwrap();
        let report =
            run_in(&workshop, ["timing", "a.elf", "--function", "work", "--format", "json", "--timeout", "2m"]).json();
        let function = &report["images"][0]["timing"]["functions"][0];
        let (bound, reached) = (function["cycles"].as_u64().unwrap_or(u64::MAX), function["reached"].as_u64().unwrap());
        println!("{seed}: {reached} <= {most} <= {bound} in {:.1} s", report["images"][0]["seconds"].as_f64().unwrap());
        assert!(reached <= most && most <= bound, "{source}");
        near += u64::from(bound <= most + most / 20);
    }
    assert!(10 * near >= 9 * count, "{near} of {count} are within 5%");
}

#[test]
#[ignore = "needs avr-gcc"]
fn the_timed_cases_get_their_verdicts() {
    common::cases::check_all("tests/cases/timed", "-Os", &["--clock", "16MHz"]);
}

#[test]
#[ignore = "needs avr-gcc"]
fn no_bound_is_below_a_run_that_has_been_seen() {
    let folder = folder_with(&[]);
    fs::write(folder.path().join("a.toml"), "assume.min-interval.INT0 = '1ms'").unwrap();
    for case in ["OPEN_BEFORE_READING", "BUFFERED_MATCH", "WITHOUT_POWER", "OWN_LOW_LEVEL", "CALLED_BY_A_BRANCH"] {
        build(folder.path(), &oracle("surprises.c"), &["-Os", "-D", case]);
        let output = run_in(&folder, ["timing", "a.elf", "--function", "work", "--timeout", "3s"]);
        assert!(
            output.stdout.contains("function work") && !output.stdout.contains("internal error"),
            "{case}: {}",
            output.stdout
        );
        assert!(output.status == 3 || case != "OPEN_BEFORE_READING");
    }
}

#[test]
#[ignore = "needs avr-gcc"]
fn the_start_after_a_reset_is_not_charged_to_the_state_before_it() {
    let folder = folder_with(&[]);
    build(folder.path(), &Path::new(ROOT).join("tests/cases/timed/watchdog_cuts_off.c"), &["-Os"]);
    let flags = ["--no-checks", "--clock", "16MHz", "--timeout", "1s", "-p", "AG (PORTB.0 -> within(30ms, !PORTB.0))"];
    assert_ne!(
        common::last_property(&run_in(&folder, ["verify", "a.elf", "--format=json"].into_iter().chain(flags))).0,
        "fails"
    );
}

#[test]
#[ignore = "needs avr-gcc"]
fn a_handler_may_restart_and_a_loop_is_blamed_before_a_fault() {
    let folder = folder_with(&[]);
    let timing_of = |body: &str| {
        let source = format!(
            "#include <avr/interrupt.h>
            volatile char data[100], is_late; void (*volatile callback)(void);
            ISR(INT0_vect) {{ {body} }}
            int main(void) {{ EIMSK = 1; sei(); for (;;) is_late = 1; }}"
        );
        fs::write(folder.path().join("a.c"), source).unwrap();
        build(folder.path(), &folder.path().join("a.c"), &["-Os", "-g"]);
        run_in(&folder, ["timing", "a.elf", "--format", "json"]).json()["images"][0]["timing"].clone()
    };
    let timing = timing_of("if (PINB) callback();");
    let [handler, shut] =
        [&timing["handlers"][0], &timing["interrupts_off"]].map(|case| case["cycles"].as_u64().unwrap());
    // Start-up code clears the data with interrupts off.
    assert!(handler < 200 && shut > 600, "{timing}");
    assert!(!timing_of("if (is_late) while (PINC) {} if (PINB) callback();")["handlers"][0]["loop"].is_null());
}

#[test]
#[ignore = "needs avr-gcc"]
fn a_function_that_recurses_without_end_gets_no_exact_bound() {
    let folder = folder_with(&[]);
    let source = "#include <avr/io.h>
        __attribute__((noinline)) void dive(void) { if (PINB) dive(); PORTD = 1; }
        int main(void) { for (;;) dive(); }";
    fs::write(folder.path().join("a.c"), source).unwrap();
    build(folder.path(), &folder.path().join("a.c"), &["-Os", "-g"]);
    let output = run_in(&folder, ["timing", "a.elf", "--function", "dive", "--timeout", "2s", "--format", "json"]);
    let timing = output.expect(3).json()["images"][0]["timing"].clone();
    assert!(timing["reason"].is_string() && timing["functions"][0]["exact"] != true, "{timing}");
}

#[test]
#[ignore = "needs avr-gcc"]
fn figures_that_hold_only_until_a_check_fails_say_so() {
    let folder = folder_with(&[]);
    let source = "#include <avr/interrupt.h>
        #include <util/delay_basic.h>
        ISR(INT0_vect) { if (PINB & 1) { _delay_loop_2(1000); *(volatile char *)0x1000 = 1; } }
        int main(void) { EIMSK = 1; sei(); for (;;) {} }";
    fs::write(folder.path().join("a.c"), source).unwrap();
    build(folder.path(), &folder.path().join("a.c"), &["-Os", "-g"]);
    let timing =
        run_in(&folder, ["timing", "a.elf", "--format", "json"]).expect(3).json()["images"][0]["timing"].clone();
    // The way to the fault counts too.
    assert!((4000..4100).contains(&timing["handlers"][0]["cycles"].as_u64().unwrap()), "{timing}");
    assert!(timing["reason"].as_str().unwrap().contains("only until a built-in check fails"), "{timing}");
}

#[test]
fn a_timed_trace_is_of_version_2_and_replays_to_the_cycle() {
    let folder = folder_with(&["pump.elf", "pump.toml"]);
    run_in(&folder, ["verify", "pump.elf", "--traces", "."]).expect(0);
    let (path, replay) =
        (folder.path().join("pump.stops-in-time.json"), ["replay", "pump.elf", "pump.stops-in-time.json"]);
    let saved: Value = serde_json::from_str(&fs::read_to_string(&path).unwrap()).unwrap();
    assert_eq!((&saved["version"], &saved["clock"]["hertz"]), (&2.into(), &16_000_000.into()));
    assert!(run_in(&folder, replay).expect(0).stdout.contains(" s after power-on"));
    assert!(fs::read_to_string(path.with_extension("vcd")).unwrap().contains("$timescale 1 ns"));
    for (field, value) in
        [("/clock/end", Value::from(1)), ("/clock/hertz", 0.into()), ("/version", 1.into()), ("/clock", Value::Null)]
    {
        let mut damaged = saved.clone();
        *damaged.pointer_mut(field).unwrap() = value;
        fs::write(&path, damaged.to_string()).unwrap();
        run_in(&folder, replay).expect(2);
    }
}

#[test]
fn timing_reports_handlers_the_watchdog_and_a_loop_without_a_bound() {
    let folder = folder_with(&["pump_mended.elf"]);
    let report =
        run_in(&folder, ["timing", "pump_mended.elf", "--function", "main", "--format", "json"]).expect(3).json();
    let timing = &report["images"][0]["timing"];
    assert_eq!(timing["handlers"][0]["name"], "TIMER1_COMPA");
    assert!(timing["handlers"][0]["share"].as_f64().unwrap() < 1e-4);
    assert!(timing["watchdog_gap"]["cycles"].as_u64() < timing["watchdog_gap"]["time_out"].as_u64());
    assert!(timing["functions"][0]["cycles"].is_null() && timing["functions"][0]["loop"]["function"] == "main");
    let error = run_in(&folder, ["timing", "pump_mended.elf", "--function", "mian"]).expect(2).stderr;
    assert!(error.contains("pump_mended.elf") && error.contains("did you mean `main`"), "{error}");
}
