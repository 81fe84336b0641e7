//! Traces that earlier releases have saved, and what a trace saves of the spec.

mod common;

use common::{files_in, folder_with, hex, run, run_in};
use serde_json::{Value, json};
use std::fs;

#[test]
fn a_trace_of_the_first_model_replays_though_the_present_one_has_no_such_run() {
    let (folder, mut outdated) = (folder_with(&[]), 0);
    for trace in files_in("tests/fixtures/traces", "json") {
        let (image, relabelled) = (trace.with_extension("hex"), folder.path().join("trace.json"));
        let mut saved: Value = serde_json::from_str(&fs::read_to_string(&trace).unwrap()).unwrap();
        let replayed =
            run(["replay".as_ref(), image.as_os_str(), trace.as_os_str(), "--format=json".as_ref()]).expect(0);
        assert_eq!(replayed.json()["images"][0]["trace"]["steps"], saved["steps"]);
        saved["model"] = 2.into();
        fs::write(&relabelled, saved.to_string()).unwrap();
        outdated += usize::from(run(["replay".as_ref(), image.as_os_str(), relabelled.as_os_str()]).status != 0);
    }
    assert_eq!(outdated, 3);
}

#[test]
fn every_report_lists_the_assumptions_and_a_trace_keeps_them() {
    let folder = folder_with(&[]);
    // It starts the TWI, and loops.
    fs::write(folder.path().join("twi.hex"), hex(&[(0, &[0xEA04, 0x9300, 0x00BC, 0xCFFF])])).unwrap();
    let spec =
        "assume.twi = ['no-other-master', 'bus-answers']\n[[property]]\nname = 'idle'\nformula = 'AG !TWCR.TWINT'";
    fs::write(folder.path().join("twi.toml"), spec).unwrap();
    for format in ["text", "json", "junit", "sarif"] {
        let report = run_in(&folder, ["verify", "twi.hex", "--format", format, "--traces", "."]).expect(1).stdout;
        assert!(report.contains("twi: bus-answers") && report.contains("twi: no-other-master"), "{report}");
    }
    run_in(&folder, ["replay", "twi.hex", "twi.idle.json"]).expect(0);
    fs::write(folder.path().join("twi.toml"), "[assume]\ntwi = ['bus-answer']").unwrap();
    let error = run_in(&folder, ["verify", "twi.hex"]).expect(2).stderr;
    assert!(error.contains("twi.toml:2:") && error.contains("did you mean `bus-answers`"), "{error}");
}

#[test]
fn a_trace_under_assumed_inputs_shows_what_was_read_and_replays_without_the_spec() {
    let folder = folder_with(&[]);
    // It converts channel 0, reads ADCL and PIND, and loops.
    let words = [0xEC00, 0x9300, 0x007A, 0x9100, 0x007A, 0xFD06, 0xCFFC, 0x9180, 0x0078, 0xB199, 0xCFFF];
    fs::write(folder.path().join("adc.hex"), hex(&[(0, &words)])).unwrap();
    let spec = "assume.inputs = ['analog(A0) == 900', 'input(D2) != input(D3)']\n\
        [[property]]\nname = 'idle'\nformula = 'AG !(input(D3) && analog(A0) > 0)'";
    fs::write(folder.path().join("adc.toml"), spec).unwrap();
    for format in ["text", "json", "junit", "sarif"] {
        let report = run_in(&folder, ["verify", "adc.hex", "--format", format, "--traces", "."]).expect(1).stdout;
        assert!(report.contains("inputs: analog(A0) == 900") && report.contains("inputs: input(D2) != input(D3)"));
    }
    fs::remove_file(folder.path().join("adc.toml")).unwrap();
    let replayed = run_in(&folder, ["replay", "adc.hex", "adc.idle.json"]).expect(0).stdout;
    assert!(replayed.contains("analog(A0): 0 -> 900") && replayed.contains("input(D3): 0 -> 1"), "{replayed}");
    assert!(replayed.contains("ADCL reads 0x84") || !replayed.contains("ADCL reads"), "{replayed}");

    let path = folder.path().join("adc.idle.json");
    let saved: Value = serde_json::from_str(&fs::read_to_string(&path).unwrap()).unwrap();
    for (field, value) in [(0, Value::from("PC7")), (1, 10.into()), (2, 2.into()), (3, 60_000.into())] {
        let mut damaged = saved.clone();
        damaged["sensors"]["constraints"][0][0][field] = value;
        fs::write(&path, damaged.to_string()).unwrap();
        run_in(&folder, ["replay", "adc.hex", "adc.idle.json"]).expect(2);
    }
}

#[test]
fn a_fault_after_billions_of_rounds_is_found_and_its_skip_is_checked_again_on_replay() {
    let folder = folder_with(&[]);
    // It clears r24 to r27, counts them up until the top one is 0xb2, and sets PORTB.0.
    let words = [0x2411, 0x2788, 0x2799, 0x01DC, 0x9601, 0x1DA1, 0x1DB1, 0x3BB2, 0xF7D9, 0x9A28, 0xCFFF];
    fs::write(folder.path().join("late.hex"), hex(&[(0, &words)])).unwrap();
    fs::write(folder.path().join("late.toml"), "[[property]]\nname = 'never'\nformula = 'AG !PORTB.0'").unwrap();
    let report = run_in(&folder, ["verify", "late.hex", "--no-checks", "--format=json", "--traces", "."]).expect(1);
    assert_eq!(report.json()["images"][0]["properties"][0]["trace"]["steps"], 4 + 5 * 0xB200_0000u64 + 1);
    let replayed = run_in(&folder, ["replay", "late.hex", "late.never.json"]).expect(0).stdout;
    assert!(replayed.contains("rounds that are alike") && replayed.contains("PORTB.0: 0 -> 1"), "{replayed}");

    let saved: Value = serde_json::from_slice(&fs::read(folder.path().join("late.never.json")).unwrap()).unwrap();
    assert_eq!(saved["version"], 3);
    for (field, value, message) in [
        ("counts", json!([[24, 4, 77]]), "edited"),
        ("counts", json!([[2303, 4, 1]]), "outside memory"),
        ("stale", json!([[27, 255]]), "edited"),
        ("period", json!(0), "skips"),
        ("at", json!(u64::MAX), "skips"),
    ] {
        let mut edited = saved.clone();
        edited["skips"][0][field] = value;
        fs::write(folder.path().join("edited.json"), edited.to_string()).unwrap();
        let error = run_in(&folder, ["replay", "late.hex", "edited.json"]).expect(2).stderr;
        assert!(error.contains(message), "{field}: {error}");
    }
}
