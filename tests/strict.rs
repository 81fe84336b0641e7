//! The strict checks: how they are reported and switched, their manual page, and code that they must leave alone.

mod common;

use common::{Output, ROOT, compile, files_in, folder_with, run, run_in};
use serde_json::Value;
use std::fs;
use std::path::Path;

const HEADERS: [&str; 4] = ["assert.h", "avr/interrupt.h", "stdlib.h", "util/delay_basic.h"];

fn strict_check(output: &Output, name: &str) -> Value {
    let report = output.json();
    let checks = report["images"][0]["strict_checks"].as_array().expect(&output.stderr);
    checks.iter().find(|check| check["name"] == name).unwrap().clone()
}

fn failed(output: &Output) -> Vec<String> {
    let report = output.json();
    let checks = report["images"][0]["strict_checks"].as_array().unwrap().iter();
    let describe = |check: &Value| format!("{}: {}", check["name"].as_str().unwrap(), check["trace"]["violation"]);
    checks.filter(|check| check["verdict"] == "fails").map(describe).collect()
}

/// Verifies the sample with a lost update under a spec.
fn lost_update(spec: &str, flags: &[&str]) -> Output {
    let folder = folder_with(&["lost_update.elf"]);
    fs::write(folder.path().join("lost_update.toml"), spec).unwrap();
    run_in(folder.path(), ["verify", "lost_update.elf"].iter().chain(flags))
}

fn verify_source(source: &str, level: &str, timeout: &str) -> Output {
    let folder = tempfile::tempdir().unwrap();
    let (file, image) = (folder.path().join("case.c"), folder.path().join("case.elf"));
    fs::write(&file, HEADERS.map(|header| format!("#include <{header}>\n")).concat() + source).unwrap();
    compile(&file, &level.split(' ').chain(["-g"]).collect::<Vec<_>>(), &image);
    run(["verify", image.to_str().unwrap(), "--strict", "--format", "json", "--timeout", timeout])
}

#[test]
fn a_finding_warns_unless_it_is_made_to_count() {
    assert!(lost_update("", &[]).expect(0).stdout.contains("warning: check `lost-update` fails"));
    assert!(lost_update("", &["--strict"]).expect(1).stdout.contains("error: check `lost-update` fails"));
    lost_update("[checks]\nstrict = true", &[]).expect(1);
    lost_update("[checks]\nlost-update = true", &[]).expect(1);
    lost_update("[checks]\nlost-update = false", &["--strict"]).expect(0);
    assert!(!lost_update("", &["--strict", "--no-checks"]).expect(0).stdout.contains("lost-update"));
}

#[test]
fn junit_has_only_what_counts_and_sarif_has_warnings_too() {
    assert!(!lost_update("", &["--format", "junit"]).stdout.contains("lost-update"));
    assert!(lost_update("", &["--format", "junit", "--strict"]).stdout.contains("<failure"));
    let result = &lost_update("", &["--format", "sarif"]).json()["runs"][0]["results"][0];
    assert_eq!((&result["ruleId"], &result["level"]), (&"lost-update".into(), &"warning".into()));
}

#[test]
fn an_allowance_goes_by_function_or_line_and_warns_if_it_is_idle() {
    let allowing = |check: &str, within: &str| {
        let spec = format!("[[allow]]\ncheck = '{check}'\nin = '{within}'\nwhy = 'known'");
        lost_update(&spec, &["--strict", "--format", "json"])
    };
    for within in ["main", "lost_update.c:18"] {
        let check = strict_check(&allowing("lost-update", within).expect(0), "lost-update");
        assert_eq!((&check["verdict"], &check["warnings"]), (&"holds".into(), &Value::Array(Vec::new())));
    }
    let idle = strict_check(&allowing("lost-update", "lost_update.c:3").expect(1), "lost-update");
    assert!(idle["warnings"][0].as_str().unwrap().contains("lost_update.toml:3 matches nothing"), "{idle}");
    assert!(allowing("lost-updat", "main").expect(2).stderr.contains("did you mean `lost-update`"));
}

#[test]
fn a_check_that_needs_symbols_is_not_proved_for_a_hex_file() {
    let output = run(["verify", "firmware-samples/torn_read.hex", "--strict", "--format", "json"]).expect(3);
    assert_eq!(strict_check(&output, "out-of-bounds")["reason"], "it needs the symbols of an ELF file");
    assert_eq!(strict_check(&output, "lost-update")["verdict"], "holds");
}

#[test]
fn a_finding_is_saved_and_replays() {
    let folder = folder_with(&["torn_read.elf"]);
    run_in(folder.path(), ["verify", "torn_read.elf", "--traces", "."]).expect(0);
    run_in(folder.path(), ["replay", "torn_read.elf", "torn_read.torn-access.json"]).expect(0);
}

#[test]
#[ignore = "needs avr-gcc"]
fn each_example_of_the_manual_fails_its_check_and_holds_when_mended() {
    let page = fs::read_to_string(Path::new(ROOT).join("docs/checks.md")).unwrap();
    let sections = page.split("\n## ").filter_map(|section| section.split_once("\n\n```diff\n"));
    let examples: Vec<(&str, &str)> = sections.map(|(name, rest)| (name, rest.split("```").next().unwrap())).collect();
    assert_eq!(examples.len(), 13);
    for (name, example) in examples {
        for (level, left_out, verdict) in [("-Os", '+', "fails"), ("-O0", '+', "fails"), ("-Os", '-', "holds")] {
            let lines = example.lines().filter(|line| !line.starts_with(left_out));
            let output = verify_source(&lines.map(|line| format!("{}\n", &line[1..])).collect::<String>(), level, "1m");
            assert_eq!(strict_check(&output, name)["verdict"], verdict, "{name} {level}");
            assert!(verdict == "fails" || output.status == 0, "{name}: {}", output.stdout);
        }
    }
}

#[test]
#[ignore = "needs avr-gcc"]
fn correct_code_gets_no_finding_at_any_level() {
    for source in files_in("tests/cases/idioms", "c") {
        for level in ["-O0", "-O0 -gdwarf-4", "-Og", "-O1", "-Os", "-O3 -flto", "-Os -mcall-prologues -gdwarf-4"] {
            let output = verify_source(&fs::read_to_string(&source).unwrap(), level, "1s");
            assert_eq!(failed(&output), [""; 0], "{} {level}", source.display());
        }
    }
}

#[test]
#[ignore = "needs avr-gcc"]
fn a_fault_that_is_hard_to_tell_from_correct_code_is_never_proved_absent() {
    let (ticking, waking) = ("ISR(INT0_vect) { $; }", "EIMSK = 1; sei(); for (;;)");
    let handler = |body: &str| ticking.replace('$', body);
    let arrays = "volatile uint8_t before[9], tiny[2], after[9]; volatile int8_t at;";
    let faults = [
        ("out-of-bounds", arrays.to_owned(), "at = -1; before[0] = after[0]; tiny[at] = 1;".to_owned()),
        (
            "out-of-bounds",
            format!("{arrays} __attribute__((noinline)) void put(volatile uint8_t *p) {{ *p = 1; p[-5] = 1; }}"),
            "before[0] = after[0]; put(tiny + (PINB & 1));".to_owned(),
        ),
        (
            "out-of-bounds",
            format!("{arrays} __attribute__((noinline)) void put(volatile uint8_t *p) {{ p[-5] = 1; }}"),
            "before[0] = after[0]; put(tiny + (PINB & 1));".to_owned(),
        ),
        ("out-of-bounds", arrays.to_owned(), "at = 3; before[0] = after[0]; tiny[at] = 1;".to_owned()),
        (
            "out-of-bounds",
            "const char text[] __attribute__((progmem)) = \"hi\"; const char *volatile p;".to_owned(),
            "p = text; PORTB = *p;".to_owned(),
        ),
        ("null-pointer", "volatile uint8_t *volatile p;".to_owned(), "p[35 + (PINB & 1)] = 1;".to_owned()),
        ("null-pointer", String::new(), "((volatile uint8_t *)0)[2] = 1;".to_owned()),
        (
            "hang",
            format!("volatile uint8_t flag; {}", handler("flag = 1")),
            "EIMSK = 1; for (;;) { while (!flag) {} PINB = 1; }".to_owned(),
        ),
        ("hang", handler("cli(); for (;;) {}"), format!("{waking} {{}}")),
        (
            "torn-access",
            format!("volatile uint16_t *volatile p; {}", handler("++*p")),
            format!("p = calloc(1, 2); {waking} PORTB = *p > 300;"),
        ),
        (
            "lost-update",
            format!("volatile uint8_t n, copy; {}", handler("n++")),
            format!("{waking} copy = n, n = copy + 1;"),
        ),
    ];
    for (check, declarations, main) in faults {
        let output = verify_source(&format!("{declarations} int main(void) {{ {main} for (;;) {{}} }}"), "-Os", "1s");
        assert_ne!(strict_check(&output, check)["verdict"], "holds", "{main}");
    }
}

#[test]
#[ignore = "needs avr-gcc"]
fn a_local_is_held_to_its_own_bounds() {
    let fill = "__attribute__((noinline, noclone)) void fill(char *to, int count) { while (count--) *to++ = 1; }";
    let handed_on = "char a[8], b[8], c[8]; fill(a, 8); fill(c, 8); fill(b, 8 + (PINB & 1));";
    let indexed = "char a[8], b[8], c[8]; int at = PINB & 8; a[0] = b[at] = c[0] = 1;";
    let choosing = format!("{indexed} char *either = PINB & 2 ? a : c;");
    for (body, level) in [
        (handed_on, "-Os"),
        (handed_on, "-O2 -gdwarf-4"),
        (indexed, "-O0"),
        (indexed, "-O0 -gdwarf-2"),
        (&choosing, "-O0"),
    ] {
        let check = |body: &str| {
            let source = format!("{fill} int main(void) {{ {body} for (;;) {{}} }}");
            strict_check(&verify_source(&source, level, "1m"), "out-of-bounds")
        };
        let text = check(body).to_string();
        assert!(text.contains("at offset 8 of the 8-byte `b`, which is in `"), "{level}: {text}");
        assert_eq!(check(&body.replace("8 +", "7 +").replace("& 8", "& 7"))["verdict"], "holds", "{level}");
    }
}

#[test]
#[ignore = "needs avr-gcc"]
fn a_constant_that_is_folded_into_a_choice_of_locals_misleads_nobody() {
    let bodies = [
        "char a[4], b[4]; int i = -4; (PINB & 1 ? a : b)[i + 6] = 1;",
        "int x = 0, y = 0, i = -1; ((PINB & 1 ? &x : &y) + 1)[i] = 2;",
    ];
    for body in bodies {
        verify_source(&format!("int main(void) {{ {body} for (;;) {{}} }}"), "-O0", "1m").expect(0);
    }
}

#[test]
#[ignore = "needs avr-gcc"]
fn a_pointer_of_literal_code_is_held_to_the_array_that_it_is_made_from() {
    let source = "char before[9], table[9], after[9];
        int main(void) { int at = 12; char *to = &table[2]; to[at] = before[at - 9] + after[at - 9]; for (;;) {} }";
    let [broken, mended] = [source.to_owned(), source.replace("to[at]", "to[at - 9]")];
    assert_eq!(strict_check(&verify_source(&broken, "-O0", "1m"), "out-of-bounds")["verdict"], "fails");
    verify_source(&mended, "-O0", "1m").expect(0);
}

#[test]
#[ignore = "needs avr-gcc"]
fn what_takes_a_lesson_of_its_own_is_proved() {
    let ticking = "volatile uint32_t ticks; ISR(TIMER0_OVF_vect) { ticks++; }";
    let fading =
        "volatile int16_t level, by = 5; int main(void) { TCCR1A = 1, TCCR0B = 3, TIMSK0 = 1; sei(); for (;;) {
        OCR1A = level; level += by; if (level <= 0 || level >= 255) by = -by; } }";
    let rewriting = "volatile int32_t left = -1; ISR(INT0_vect) { PORTB = left > 0; }
        int main(void) { EIMSK = 1; sei(); for (;;) left = -1; }";
    let spreading = "volatile uint8_t ticks, flags, kept[300]; ISR(TIMER0_OVF_vect) { ticks++, flags = 1; }
        #define TEN(at) kept[at] = kept[at + 1] = kept[at + 2] = kept[at + 3] = kept[at + 4] = ticks, \\
            kept[at + 5] = kept[at + 6] = kept[at + 7] = kept[at + 8] = kept[at + 9] = ticks;
        #define FIFTY(at) TEN(at) TEN(at + 10) TEN(at + 20) TEN(at + 30) TEN(at + 40)
        int main(void) { TCCR0B = 3, TIMSK0 = 1; sei(); for (;;) { FIFTY(0) FIFTY(50) FIFTY(100) flags = 0; } }";
    let scaling = fs::read_to_string(Path::new(ROOT).join("tests/cases/scaled_index.c")).unwrap();
    for source in [format!("{ticking} {fading}"), rewriting.to_owned(), spreading.to_owned(), scaling] {
        verify_source(&source, "-Os -DBUG=0", "1m").expect(0);
    }
}

#[test]
#[ignore = "needs avr-gcc"]
fn one_finding_does_not_hide_another() {
    let source = "volatile uint8_t a[4] = {1}, b[4] = {1}, pad[40], rest[40];
        int main(void) { for (;;) {
            a[PINB & 7] = pad[0];
            b[PINC & 7] = rest[0];
            PORTD = 100 / PIND;
        } }";
    let output = verify_source(source, "-Os", "1m").expect(1);
    assert_eq!(strict_check(&output, "out-of-bounds")["further_traces"].as_array().map(Vec::len), Some(1));
    assert_eq!(strict_check(&output, "division-by-zero")["verdict"], "fails");
}

#[test]
#[ignore = "needs avr-gcc"]
fn stack_bounds_the_heap_and_knows_a_stack_within_a_struct() {
    let folder = tempfile::tempdir().unwrap();
    let stack_of = |source: &str| {
        fs::write(folder.path().join("case.c"), source).unwrap();
        compile(&folder.path().join("case.c"), &["-Os", "-g"], &folder.path().join("case.elf"));
        run_in(folder.path(), ["stack", "case.elf", "--format", "json"]).json()["images"][0]["stack"].clone()
    };
    let heap = stack_of("#include <stdlib.h>\nvoid *volatile p; int main(void) { p = malloc(100); for (;;) {} }");
    assert_eq!(
        (heap["heap"].as_u64(), heap["gap"].as_u64()),
        (Some(102), heap["free"].as_u64().map(|free| free - 102))
    );
    let task = stack_of(
        "#include <avr/io.h>\nstruct { char before[40], stack[16]; } task;
        __attribute__((noinline)) void work(void) { volatile char line[20]; line[0] = 1; }
        int main(void) { SP = (uint16_t)&task.stack[15]; for (;;) work(); }",
    );
    assert_eq!(task["tasks"][0]["overflows"], true, "{task}");
}
