//! The command line's contract: statuses, reports, batches, saved traces and limits.

mod common;

use common::{Output, PROGRAM, ROOT, files_in, folder_with, run, run_in};
use serde_json::{Value, json};
use std::fs;
use std::process::{Command, Stdio};

const TORN: [&str; 4] =
    ["verify", "firmware-samples/torn_read.elf", "--spec", "firmware-samples/torn_read_mended.toml"];
/// Only counting to 2^31 could decide it.
const ENDLESS: [&str; 5] =
    ["verify", "firmware-samples/echo.elf", "--no-checks", "-p", "AG AF milliseconds == 0x7fffffff"];

fn without_times(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.remove("seconds");
            fields.values_mut().for_each(without_times);
        }
        Value::Array(items) => items.iter_mut().for_each(without_times),
        _ => {}
    }
}

#[test]
fn the_samples_are_as_their_specs_expect_whatever_the_number_of_threads() {
    let reports = ["1", "3"].map(|jobs| {
        let mut report = run(["verify", "firmware-samples", "--format", "json", "--jobs", jobs]).expect(0).json();
        without_times(&mut report);
        report
    });
    assert_eq!(reports[0]["images"].as_array().unwrap().len(), 15);
    assert_eq!(reports[0], reports[1]);
}

#[test]
fn a_failure_starts_with_its_place_and_fits_on_a_screen() {
    let text = run(TORN).expect(1).stdout;
    assert!(text.starts_with("firmware-samples/torn_read.c:26:1: error: property `no-false-alarm` fails"), "{text}");
    assert!(
        text.contains("torn_read.c:16")
            && text.contains("cuts in: ISR(TIMER0_OVF_vect)")
            && text.contains("depends on the timing")
    );
    assert!(text.lines().count() <= 30 && !text.contains('\x1b'));
    assert!(run([&TORN[..], &["-v"]].concat()).expect(1).stdout.contains("lds r25, speed+1"));
}

#[test]
fn json_has_the_fields_of_the_contract() {
    let report = run([&TORN[..], &["--format", "json", "-p", "AG AF !alarm", "-p", "EF speed == 260"]].concat())
        .expect(1)
        .json();
    let image = &report["images"][0];
    assert_eq!(
        (&report["schema"], &image["error"], &image["checks"][3]["name"]),
        (&json!(1), &json!(null), &json!("stack-overflow"))
    );
    let fields = |index: usize, names: [&str; 3]| {
        names.map(|name| image["properties"][index].pointer(name).unwrap().as_str().unwrap())
    };
    assert_eq!(fields(0, ["/verdict", "/expected", "/trace/ending"]), ["fails", "holds", "reached"]);
    assert_eq!(fields(1, ["/verdict", "/from", "/trace/ending"]), ["fails", "reset", "loop"]);
    assert_eq!(fields(2, ["/verdict", "/from", "/trace/ending"]), ["holds", "main", "reached"]);
    assert!(
        ["seconds", "states", "transitions", "refinements"].iter().all(|name| image["properties"][0][name].is_number())
    );
}

#[test]
fn a_bad_file_stops_no_other_and_decides_the_status() {
    let folder = folder_with(&["factorial.elf", "torn_read.hex"]);
    fs::write(folder.path().join("broken.HEX"), ":00").unwrap();
    let output = run_in(&folder, ["verify", ".", "-p", "AG !PORTB.0"]).expect(2);
    let statuses: Vec<&str> =
        output.stdout.lines().rev().skip(1).take(3).filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(statuses, ["FAILED", "ok", "error"]);
    assert!(output.stderr.contains("broken.HEX: line 1"));
    run_in(&folder, ["verify", ".", "-p", "AG !PORTB.0", "--shard", "2/3"]).expect(0);
    run_in(&folder, ["verify", ".", "-p", "AG !PORTB.0", "--shard", "3/3"]).expect(1);
    run_in(&folder, ["verify", ".", "--shard", "4/3"]).expect(2);
}

#[test]
fn a_spec_means_the_same_however_it_was_saved() {
    let (folder, spec) =
        (folder_with(&["torn_read.elf"]), "[[property]]\r\nname = \"é\"\r\nformula = \"AG !portb.pb0\"\r\n");
    let utf16: Vec<u8> = format!("\u{FEFF}{spec}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let windows: Vec<u8> = spec.chars().map(|c| c as u8).collect();
    for bytes in [format!("\u{FEFF}{spec}").into_bytes(), utf16, windows] {
        fs::write(folder.path().join("torn_read.toml"), bytes).unwrap();
        assert!(run_in(&folder, ["verify", "torn_read.elf"]).expect(1).stdout.contains("`é` fails"));
    }
}

#[test]
fn several_reports_come_from_one_run_with_names_escaped() {
    let folder = folder_with(&["torn_read.elf"]);
    fs::write(
        folder.path().join("torn_read.toml"),
        "[[property]]\nname = \"<a>&[b](c)\\u001b../x\"\nformula = \"AG !PORTB.0\"",
    )
    .unwrap();
    let reports = ["junit=out/r.xml", "sarif=r.sarif", "text=r.txt"].map(|report| format!("--report={report}"));
    run_in(
        &folder,
        ["verify", "torn_read.elf", "--traces", "traces"].into_iter().chain(reports.iter().map(String::as_str)),
    )
    .expect(1);
    let read = |name: &str| fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(
        read("out/r.xml").contains("name=\"&lt;a&gt;&amp;[b](c)\\u{1b}../x\"")
            && read("out/r.xml").contains("failures=\"1\"")
    );
    assert!(!read("r.txt").contains('\x1b'));
    let sarif: Value = serde_json::from_str(&read("r.sarif")).unwrap();
    let result = &sarif["runs"][0]["results"][0];
    assert!(result["message"]["text"].as_str().unwrap().contains("\\[b\\](c)"));
    assert_eq!(result["locations"][0]["physicalLocation"]["region"]["startLine"], 26);

    let waveform = read("traces/torn_read.a-b-c-x.vcd");
    let mut parser = vcd::Parser::new(waveform.as_bytes());
    let pin = parser.parse_header().unwrap().find_var(&["atmega328p", "PB0"]).unwrap().code;
    let level = |command| {
        if let Ok(vcd::Command::ChangeScalar(code, level)) = command { (code == pin).then_some(level) } else { None }
    };
    assert_eq!(parser.filter_map(level).collect::<Vec<_>>(), [vcd::Value::Z, vcd::Value::V0, vcd::Value::V1]);
}

#[test]
fn a_saved_trace_replays_on_its_own_flash_only() {
    let folder = folder_with(&["torn_read.elf", "torn_read.hex", "torn_read.toml", "factorial.elf"]);
    let trace = "t/torn_read.no-false-alarm.json";
    run_in(&folder, ["verify", "torn_read.elf", "--traces", "t"]).expect(0);
    assert!(run_in(&folder, ["replay", "torn_read.hex", trace]).expect(0).stdout.contains("alarm: 0 -> 1"));
    assert!(run_in(&folder, ["replay", "factorial.elf", trace]).expect(2).stderr.contains("different image"));
    let saved: Value = serde_json::from_slice(&fs::read(folder.path().join(trace)).unwrap()).unwrap();
    for (field, value, message) in
        [("version", json!(2), "version 2"), ("schedule", json!([]), "edited"), ("fill", json!("x"), "damaged")]
    {
        let mut edited = saved.clone();
        edited[field] = value;
        fs::write(folder.path().join(trace), edited.to_string()).unwrap();
        assert!(run_in(&folder, ["replay", "torn_read.elf", trace]).expect(2).stderr.contains(message));
    }
}

#[test]
fn the_stack_comes_with_the_chain_that_reaches_it() {
    let stack =
        run(["stack", "firmware-samples/factorial.elf", "--format", "json"]).expect(0).json()["images"][0]["stack"]
            .clone();
    assert_eq!((&stack["bytes"], &stack["exact"], &stack["free"]), (&json!(26), &json!(true), &json!(2022)));
    assert_eq!(
        stack["chain"].as_array().unwrap().iter().map(|frame| frame["bytes"].as_u64().unwrap()).sum::<u64>(),
        26
    );
    assert!(run(["stack", "firmware-samples/echo.elf"]).expect(0).stdout.contains("interrupted by"));
}

#[test]
fn init_writes_a_spec_that_passes_and_overwrites_nothing() {
    let folder = folder_with(&["landing_gear.elf"]);
    run_in(&folder, ["init", "landing_gear.elf"]).expect(0);
    assert!(run_in(&folder, ["verify", "landing_gear.elf"]).expect(0).stdout.contains("pin_d2-can-go-high"));
    assert!(run_in(&folder, ["init", "landing_gear.elf"]).expect(2).stderr.contains("--force"));
    let spec = fs::read_to_string(folder.path().join("landing_gear.toml")).unwrap();
    let switched_on =
        ["[[", "name =", "formula ="].iter().fold(spec, |spec, start| spec.replace(&format!("# {start}"), start));
    fs::write(folder.path().join("landing_gear.toml"), switched_on).unwrap();
    assert!(run_in(&folder, ["verify", "landing_gear.elf"]).expect(1).stdout.contains("holds    state-in-range"));
}

#[test]
fn a_property_that_holds_for_a_poor_reason_gets_a_warning() {
    let folder = folder_with(&["torn_read_mended.elf"]);
    let spec = "[[property]]\nformula = 'AG (PORTB.0 -> AF PORTB.1)'\n[[property]]\nformula = 'false'\nfrom = '_exit'
        [[property]]\nformula = 'AG (speed == 260 -> AF speed == 250)'";
    fs::write(folder.path().join("torn_read_mended.toml"), spec).unwrap();
    let text = run_in(&folder, ["verify", "torn_read_mended.elf"]).expect(0).stdout;
    assert!(text.contains("premise `PORTB.0` is never true") && text.contains("`_exit` is never reached"), "{text}");
    assert_eq!(text.matches("warning:").count(), 2);
}

#[test]
fn fairness_can_be_turned_off() {
    let folder = folder_with(&["torn_read.elf"]);
    let spec = "[[property]]\nformula = 'AF speed == 260'\n\
        [[property]]\nformula = 'AF speed == 260'\nfair = false\nexpect = 'fails'";
    fs::write(folder.path().join("torn_read.toml"), spec).unwrap();
    run_in(&folder, ["verify", "torn_read.elf"]).expect(0);
}

#[test]
fn each_pattern_holds_for_one_sample_and_fails_for_another() {
    for pattern in files_in("properties", "toml") {
        let text = fs::read_to_string(&pattern).unwrap();
        let (holds, fails, edits): (_, _, &[(&str, &str)]) = match pattern.file_stem().unwrap().to_str().unwrap() {
            "never-together" => ("torn_read", "lost_update", &[("PORTB.1", "PORTB.4")]),
            "always-recoverable" => ("torn_read_mended", "torn_read", &[]),
            "responds-to" => ("lost_update", "torn_read", &[("PORTB.1", "PORTB.5")]),
            "stays-set" => ("lost_update_mended", "lost_update", &[]),
            "in-range" => ("factorial", "echo", &[]),
            "stack-budget" => ("landing_gear", "factorial", &[("128", "20")]),
            "settles" => ("torn_read_mended", "lost_update", &[("\"PORTB.0", "\"!PORTB.0")]),
            "even-steps" => ("torn_read_mended", "torn_read", &[]),
            "while-held" => {
                ("landing_gear", "factorial", &[("input(PD2) == LOW", "input(PB0)"), ("high(PB0)", "high(PD2)")])
            }
            "deadline" => ("pump_mended", "pump", &[]),
            "long-enough" => ("torn_read", "lost_update", &[]),
            "watchdog-fed" => ("factorial", "pump", &[("clock =", "# clock =")]),
            other => panic!("the pattern {other} has no test"),
        };
        let spec = tempfile::NamedTempFile::new().unwrap();
        fs::write(&spec, edits.iter().fold(text, |text, (from, to)| text.replace(from, to))).unwrap();
        for (sample, status) in [(holds, 0), (fails, 1)] {
            run(["verify", &format!("firmware-samples/{sample}.elf"), "--spec", spec.path().to_str().unwrap()])
                .expect(status);
        }
    }
}

#[test]
fn at_a_limit_the_verdict_is_unknown_with_a_reason() {
    for (limit, wanted) in [("--timeout=200ms", "the time ran out"), ("--max-memory=16M", "--max-memory")] {
        let report = run([&ENDLESS[..], &[limit, "--format", "json"]].concat()).expect(3).json();
        let property = report["images"][0]["properties"].as_array().unwrap().last().unwrap();
        assert!(
            property["verdict"] == "unknown" && property["reason"].as_str().unwrap().contains(wanted),
            "{property}"
        );
    }
}

#[cfg(target_os = "linux")]
#[test]
fn ctrl_c_reports_what_was_decided() {
    let child = Command::new(PROGRAM)
        .current_dir(ROOT)
        .args(ENDLESS)
        .args(["--timeout", "10m"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let catches_sigint = || {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigCgt:")?.trim(), 16).ok()).unwrap() & 2
            != 0
    };
    while !catches_sigint() {
        std::thread::yield_now();
    }
    Output::of(Command::new("sh").args(["-c", &format!("kill -INT {}", child.id())])).expect(0);
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(3));
    assert!(String::from_utf8_lossy(&output.stdout).contains("undecided: interrupted"));
}

#[test]
fn a_closed_pipe_is_no_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(Output::of(Command::new(PROGRAM).current_dir(ROOT).args(TORN).stdout(writer)).expect(1).stderr, "");
}

#[test]
fn colour_follows_the_environment() {
    let has_colour = |no_color| {
        Output::of(
            Command::new(PROGRAM).current_dir(ROOT).args(TORN).env("CLICOLOR_FORCE", "1").env("NO_COLOR", no_color),
        )
        .stdout
        .contains('\x1b')
    };
    assert_eq!([has_colour(""), has_colour("1")], [true, false]);
}

#[test]
fn completions_and_the_man_page_know_the_flags() {
    assert!(run(["completions", "bash"]).expect(0).stdout.contains("--max-memory"));
    assert!(run(["man"]).expect(0).stdout.contains("max\\-memory"));
}
