//! `input`, `analog`, `high`, `low` and `sent`, and assumptions about inputs, under every engine.

use super::{OTHERS, SAFETY, assert_agree_on, sum};
use crate::image::Image;
use crate::refine::Strategy;
use crate::spec::{Questions, Spec};
use crate::testing::{assemble, pick, project_file, seeds, settings};
use crate::verify::Verdict::{self, Fails, Holds, Unknown};
use crate::verify::verify;
use fastrand::Rng;

fn ask<S: AsRef<str>>(image: &Image, spec: &str, formulas: &[S]) -> anyhow::Result<Questions> {
    let mut spec = Spec::parse("spec.toml", spec.to_owned())?;
    formulas.iter().for_each(|formula| spec.add_property(formula.as_ref()));
    Questions::new(&spec, image)
}

fn assuming(inputs: &[&str]) -> String {
    format!("[assume]\ninputs = {inputs:#?}")
}

/// Asserts verdicts, from all engines together and from refinement alone.
#[track_caller]
fn check(source: &str, inputs: &[&str], expected: &[(&str, Verdict)]) {
    let (image, formulas) = (assemble(source), expected.iter().map(|&(formula, _)| formula).collect::<Vec<_>>());
    for strategy in [None, Some(Strategy::Input)] {
        let answers = verify(&image, ask(&image, &assuming(inputs), &formulas).unwrap(), false, &settings(strategy));
        let verdicts: Vec<_> = formulas.iter().copied().zip(answers.iter().map(|answer| answer.verdict)).collect();
        assert_eq!(verdicts, expected, "{strategy:?} under {inputs:?}");
    }
}

fn select(admux: u8) -> String {
    format!("ldi r16, {admux:#04x}; sts ADMUX, r16")
}

const START: &str = "ldi r16, 0xc0; sts ADCSRA, r16";

fn wait(label: &str) -> String {
    format!("{label}: lds r16, ADCSRA; sbrc r16, 6; rjmp @{label}")
}

/// Leaves a result in R24 and R25.
fn convert(admux: u8, label: &str) -> String {
    format!("{}; {START}; {}; lds r24, ADCL; lds r25, ADCH", select(admux), wait(label))
}

/// While GPIOR0.0 is set, GPIOR1 and GPIOR2 hold R24 and R25.
const SHOW: &str = "out GPIOR1, r24; out GPIOR2, r25; sbi GPIOR0, 0; cbi GPIOR0, 0";
const SHOWN: &str = "(GPIOR2 << 8) + GPIOR1";

#[test]
fn input_is_the_level_that_was_last_read() {
    let follow = "top: sbic PIND, 2; rjmp @on; cbi PORTB, 0; rjmp @top; on: sbi PORTB, 0; rjmp @top";
    let expected = [
        ("!input(D2)", Holds),
        ("AG (PC == 4 -> input(PD2)) && AG (PC == 2 -> !input(D2))", Holds),
        ("AG (input(D2) -> AF PORTB.0)", Holds),
        ("AG (PORTB.0 -> input(D2))", Fails),
        ("AG !input(D3)", Holds),
    ];
    check(follow, &[], &expected);
    check("in r16, PIND; end: rjmp @end", &[], &[("AX AG (R16.3 <-> input(D3))", Holds), ("EF input(D3)", Holds)]);
}

#[test]
fn an_assumption_ties_pins_together_however_they_are_read() {
    let at_once = "top: in r16, PIND; out GPIOR0, r16; rjmp @top";
    let in_turn = "top: ldi r16, 0x00; sbic PIND, 2; ori r16, 0x04; sbic PINC, 3; ori r16, 0x08
        out GPIOR0, r16; rjmp @top";
    for (source, assumed) in [(at_once, "!(input(D2) && input(D3))"), (in_turn, "!(input(D2) && input(A3))")] {
        let (apart, each) = ("AG GPIOR0 & 12 != 12", "AG (EF GPIOR0 & 12 == 8 && EF GPIOR0 & 12 == 4)");
        check(source, &[assumed], &[(apart, Holds), (each, Holds), (&format!("AG {assumed}"), Holds)]);
        check(source, &[], &[(apart, Fails)]);
    }
}

#[test]
fn what_has_not_been_read_restricts_nothing_and_leaves_no_dead_end() {
    let source = "in r16, PIND; in r17, PINB; end: rjmp @end";
    let expected =
        [("EF input(D2)", Holds), ("EF (PC == 2 && !R16.2)", Holds), ("AG (PC == 2 -> R16.2 != R17.0)", Holds)];
    check(source, &["input(D2) != input(D8)"], &expected);
    check(source, &["input(D2) -> input(D8)", "!input(D8)"], &[("AG !input(D2)", Holds), ("AF PC == 2", Holds)]);
}

#[test]
fn a_pin_that_the_chip_drives_or_mutes_is_not_constrained() {
    let read = "nop; in r16, PIND; out GPIOR0, r16; end: rjmp @end";
    let assumed = ["!input(D1) && !input(D2) && !input(D3)"];
    check(&format!("sbi DDRD, 2; sbi PORTD, 2; {read}"), &assumed, &[("AF input(D2)", Holds), ("AG !GPIOR0.3", Holds)]);
    check(&format!("ldi r16, 0x08; sts UCSR0B, r16; {read}"), &assumed, &[("EF GPIOR0.1", Holds)]);
    check(&format!("sbi DDRD, 2; sbi PORTD, 2; {read}"), &["!(input(D2) && input(D3))"], &[("EF GPIOR0.3", Holds)]);
    check(&format!("ldi r16, 0x01; sts DIDR1, r16; {read}"), &["input(D6)"], &[("AG !GPIOR0.6", Holds)]);
}

#[test]
fn analog_is_the_whole_result_of_its_own_channel() {
    let source = format!("top: {}; {SHOW}; {}; rjmp @top", convert(0x40, "a"), convert(0x41, "b"));
    let bounded = |limit| format!("AG (GPIOR0.0 -> {SHOWN} <= {limit})");
    let expected = [
        (&*bounded(900), Holds),
        (&bounded(899), Fails),
        ("AG analog(A0) <= 900", Holds),
        ("EF analog(ADC1) == 1023", Holds),
        ("AG analog(A2) == 0", Holds),
    ];
    check(&source, &["analog(A0) <= 900"], &expected);
    check(&source, &["analog(A1) <= 900"], &[(&bounded(900), Fails)]);
    let once = format!("{}; {SHOW}; end: rjmp @end", convert(0x47, "a"));
    check(&once, &[], &[(&format!("AG (GPIOR0.0 -> {SHOWN} == analog(A7))"), Holds)]);
}

#[test]
fn one_byte_of_a_left_adjusted_result_counts_as_a_read() {
    let source = format!("{}; {START}; {}; lds r25, ADCH; {SHOW}; end: rjmp @end", select(0x60), wait("a"));
    let expected = [
        ("AG (GPIOR0.0 -> GPIOR2 == analog(A0) >> 2)", Holds),
        ("AG (GPIOR0.0 -> 25 <= GPIOR2 && GPIOR2 <= 225)", Holds),
        ("EF GPIOR2 == 225 && EF GPIOR2 == 25", Holds),
    ];
    check(&source, &["analog(A0) <= 900", "analog(A0) > 102"], &expected);
}

#[test]
fn a_result_is_of_a_channel_that_was_selected_during_its_conversion() {
    let end = format!("lds r24, ADCL; lds r25, ADCH; {SHOW}; end: rjmp @end");
    let (zero, one, two) = (select(0), select(1), select(2));
    let assumed = ["analog(A0) == 1 && analog(A1) == 2 && analog(A2) == 3"];
    for (steps, possible) in [
        (format!("{zero}; {START}; {}; {one}", wait("a")), [true, false, false]),
        (format!("{zero}; {START}; {one}; {}", wait("a")), [true, true, false]),
        (format!("{zero}; {START}; {one}; {two}; {}", wait("a")), [true, true, true]),
        (format!("{zero}; {START}; {one}; {}; {two}; {START}; {}", wait("a"), wait("b")), [false, false, true]),
        (
            format!("{START}; {one}; ldi r16, 0x00; sts ADCSRA, r16; {two}; {START}; {}", wait("a")),
            [false, false, true],
        ),
        (format!("ldi r16, 0xe0; sts ADCSRA, r16; {one}"), [true, true, false]),
    ] {
        let formulas = [1, 2, 3].map(|value| format!("EF GPIOR1 == {value}"));
        let expected = [0, 1, 2].map(|index| (&*formulas[index], if possible[index] { Holds } else { Fails }));
        check(&format!("{steps}; {end}"), &assumed, &expected);
    }
}

#[test]
fn an_assumption_can_relate_channels_and_pins() {
    let source = format!("in r20, PIND; {}; {}; {SHOW}; end: rjmp @end", convert(0, "a"), convert(1, "b"));
    let assumed = ["analog(A0) < analog(A1) && analog(A1) < 8", "input(D2) -> analog(A0) == 6"];
    let expected = [
        ("AG (GPIOR0.0 -> analog(A0) < GPIOR1)", Holds),
        ("AG (GPIOR0.0 && R20.2 -> GPIOR1 == 7)", Holds),
        ("EF (GPIOR0.0 && GPIOR1 == 1)", Holds),
    ];
    check(&source, &assumed, &expected);
}

#[test]
fn the_prover_alone_keeps_a_range_that_spans_both_bytes() {
    let image = assemble(&format!("top: {}; {SHOW}; rjmp @top", convert(0x40, "a")));
    let formula = [format!("AG (GPIOR0.0 -> 100 <= {SHOWN} && {SHOWN} <= 900)")];
    let mut questions = ask(&image, &assuming(&["100 <= analog(A0) && analog(A0) <= 900"]), &formula).unwrap();
    questions.checks.clear();
    let [proved, ..] = assert_agree_on(&image, questions, "range");
    assert!(proved > 0);
}

#[test]
fn the_prover_alone_relates_a_threshold_in_a_formula_to_the_programs_own() {
    let test = "subi r24, 0x85; sbci r25, 0x03; brcs @top; sbi GPIOR0, 0; cbi GPIOR0, 0; rjmp @top";
    let image = assemble(&format!("top: {}; {test}", convert(0x40, "a")));
    for formula in ["AG (GPIOR0.0 -> analog(A0) > 900)", "AG (analog(A0) > 900 && PC == 14 -> AF GPIOR0.0)"] {
        let mut questions = ask(&image, "", &[formula]).unwrap();
        questions.checks.clear();
        let [safety, _, _, temporal, _] = assert_agree_on(&image, questions, formula);
        assert!(safety + temporal > 0, "{formula}");
    }
}

#[test]
fn high_and_low_need_an_output_that_no_peripheral_has_taken() {
    let expected = [
        ("A[!high(D13) && !low(D13) U PC == 2]", Holds),
        ("AG (PC == 2 -> high(LED_BUILTIN)) && AF AG low(PB5)", Holds),
    ];
    check("sbi PORTB, 5; sbi DDRB, 5; cbi PORTB, 5; end: rjmp @end", &[], &expected);
    let (compare, end) = ("ldi r16, 0x40; sts TCCR1A, r16", "end: rjmp @end");
    for source in [format!("sbi DDRB, 1; {compare}; {end}"), format!("{compare}; sbi DDRB, 1; {end}")] {
        check(&source, &[], &[("AG !high(D9)", Unknown)]);
        check(&source, &[], &[("AG !high(D10)", Holds)]);
    }
    check(&format!("{compare}; sbi DDRB, 1; {end}"), &[], &[("AG !low(D9)", Unknown)]);
    check(&format!("{compare}; {end}"), &[], &[("AG !(high(D9) || low(D9))", Holds)]);
    check(&format!("ldi r16, 0x08; sts UCSR0B, r16; {end}"), &[], &[("AG !high(D1)", Unknown)]);
}

#[test]
fn a_watchdog_reset_forgets_the_readings() {
    let source = "in r17, PIND; ldi r16, 0x08; sts WDTCSR, r16; end: rjmp @end";
    check(source, &[], &[("AG (PC == 0 -> !input(D2))", Holds), ("EF (input(D2) && EF PC == 0)", Holds)]);
}

#[test]
fn the_new_words_hide_no_name_and_cost_nothing_unless_they_are_used() {
    let image = Image::load(&project_file("tests/fixtures/types-dwarf.elf")).unwrap();
    let defines = "[define]\ninput = 'level'\nanalog = '3'\nhigh = 'PORTB.PB5'\nlow = 'D2'\nspare = 'input(D7)'";
    let rules = |formula| ask(&image, defines, &[formula]).unwrap().rules().model;
    assert_eq!(rules("AG (input < analog || high || low)"), Default::default());
    assert_eq!(rules("AG (high(high) || input(low))"), rules("AG (low(D13) || input(PIND.2))"));
}

#[test]
fn a_bad_assumption_is_refused_with_its_place_and_cause() {
    let image = Image::load(&project_file("tests/fixtures/types-dwarf.elf")).unwrap();
    let sum = "analog(A0) + analog(A1) + analog(A2) + analog(A3) == 2000";
    for (inputs, line, cause) in [
        (&["input(D2)", "analog(A0) > 1023"][..], 4, "`analog(A0) > 1023`, so no run is left"),
        (&["analog(A0) < 5", "input(D2)", "analog(A0) > 7", "analog(A0) > 1"], 5, "together with those before it"),
        (&["analog(A0) > 1", "analog(A0) < 5 && analog(A0) > 7"], 4, "> 7`, so no run is left"),
        (&["1 > 2"], 3, "no run is left"),
        (&["analog(A0) < level"], 3, "cannot name `level`"),
        (&["input(D2) || D3"], 3, "cannot name `D3`"),
        (&["high(D3)"], 3, "cannot name `high(D3)`"),
        (&["at(main)"], 3, "cannot name `at(main)`"),
        (&["AG input(D2)"], 3, "no temporal operator"),
        (&["analog(A0)"], 3, "is a number, not a condition"),
        (&["analog(D2) < 5"], 3, "takes a channel"),
        (&["input(A6)"], 3, "takes a pin"),
        (&["input(PC6)"], 3, "takes a pin"),
        (&["input(PORTD.200)"], 3, "takes a pin"),
        (&["inptu(D2)"], 3, "did you mean `input`"),
        (&["1 << analog(A0) > 5"], 3, "128 bits"),
        (&[sum], 3, "too many readings"),
    ] {
        let error = ask::<&str>(&image, &assuming(inputs), &[]).err().expect(cause).to_string();
        assert!(error.contains(&format!("spec.toml:{line}:")) && error.contains(cause), "{error}");
    }
}

/// Conditions on three pins, as text and as a test on their levels.
type Condition = (&'static str, fn([bool; 3]) -> bool);
const CONDITIONS: [Condition; 6] = [
    ("!(input(D2) && input(D3))", |[a, b, _]| !(a && b)),
    ("input(D2) != input(D8)", |[a, _, c]| a != c),
    ("input(D3) -> input(D8)", |[_, b, c]| !b || c),
    ("input(D2) + input(D3) + input(D8) == 2", |pins| pins.iter().filter(|&&pin| pin).count() == 2),
    ("input(D3)", |[_, b, _]| b),
    ("!input(D8) || !input(D3)", |[_, b, c]| !c || !b),
];

#[test]
fn the_reads_give_exactly_the_levels_that_the_assumptions_allow() {
    let source = "in r17, PINB; in r16, PIND; end: rjmp @end";
    let levels = |index: usize| [0, 1, 2].map(|pin| index >> pin & 1 == 1);
    let formulas =
        [0, 1, 2, 3, 4, 5, 6, 7].map(|index| format!("EF (PC == 2 && R16.2 + (R16.3 << 1) + (R17.0 << 2) == {index})"));
    for chosen in 1..1 << CONDITIONS.len() {
        let conditions = || CONDITIONS.iter().enumerate().filter(|(index, _)| chosen >> index & 1 == 1);
        let inputs: Vec<&str> = conditions().map(|(_, &(text, _))| text).collect();
        let verdict = |index| if conditions().all(|(_, (_, test))| test(levels(index))) { Holds } else { Fails };
        let expected: Vec<_> =
            formulas.iter().enumerate().map(|(index, formula)| (&**formula, verdict(index))).collect();
        if expected.iter().any(|&(_, verdict)| verdict == Holds) {
            check(source, &inputs, &expected);
        } else {
            assert!(ask(&Image::default(), &assuming(&inputs), &formulas).is_err(), "{inputs:?}");
        }
    }
}

fn random_statement(rng: &mut Rng, label: &str) -> String {
    match rng.u8(..9) {
        0 => "in r20, PIND; andi r20, 0x0c".to_owned(),
        1 => format!("ldi r20, 0x00; sbic {}; ldi r20, 0x04", pick(rng, &["PIND, 2", "PIND, 3", "PINB, 0"])),
        2 => format!("{} {}, 2", pick(rng, &["sbi", "cbi"]), pick(rng, &["DDRD", "PORTD"])),
        3 => select([0, 1, 0x20][rng.usize(..3)]),
        4 => format!("{START}; {}", if rng.bool() { wait(label) } else { String::new() }),
        5 => format!("{}; mov r20, r25", convert(rng.u8(..2), label)),
        6 => "lds r20, ADCH".to_owned(),
        _ => "out GPIOR0, r20".to_owned(),
    }
}

#[test]
fn the_engines_agree_under_random_assumptions() {
    let ranges =
        ["analog(A0) <= 600", "analog(A1) > 255", "input(D2) -> analog(A0) < 256", "analog(A0).9 != analog(A1).9"];
    let atoms = [
        "input(D2)",
        "!input(D3)",
        "(input(D8) || !high(D2))",
        "analog(A0) <= 600",
        "analog(A1) < 512",
        "GPIOR0 != 3",
        "GPIOR0 < 12",
        "GPIOR0 == 0",
    ];
    let decided = sum(seeds(60).map(|seed| {
        let rng = &mut Rng::with_seed(seed);
        let main: Vec<String> = (0..6).map(|index| random_statement(rng, &format!("main{index}"))).collect();
        let read = pick(rng, &["in r20, PIND", "lds r20, ADCH", "nop"]);
        let image = assemble(&format!(
            "rjmp @start; .org 2; push r20; {read}; pop r20; reti
            start: ldi r20, 0x00; sbi EIMSK, 0; {}; top: {}; rjmp @top",
            pick(rng, &["sei", "nop"]),
            main.join("; ")
        ));
        let inputs = [CONDITIONS[rng.usize(..CONDITIONS.len())].0, pick(rng, &ranges)];
        let formula = |_| {
            let shape = pick(rng, &[&SAFETY[..], &OTHERS[..4]].concat());
            shape.replace("$p", pick(rng, &atoms)).replace("$q", pick(rng, &atoms))
        };
        let formulas: Vec<String> = (0..4).map(formula).collect();
        let mut questions = ask(&image, &assuming(&inputs), &formulas).unwrap();
        questions.checks.clear();
        assert_agree_on(&image, questions, &format!("seed {seed}, {inputs:?}, {formulas:?}"))
    }));
    assert!(decided.iter().all(|&count| count > 5), "{decided:?}");
}

fn send(text: &str) -> String {
    text.bytes().map(|byte| format!("ldi r16, {byte:#04x}; sts UDR0, r16; ")).collect()
}

#[test]
fn a_text_is_sent_for_one_step_when_its_last_byte_is_written() {
    let source = format!("{} sbi PORTB, 0; {} end: rjmp @end", send("OOK"), send("K\r\n\x02"));
    check(
        &source,
        &[],
        &[
            (r#"AF sent("OK")"#, Holds),
            (r#"AG (sent("OK") <-> sent("OOK"))"#, Holds),
            (r#"AG (sent("OK") -> !PORTB.0 && AX AG !sent("OK"))"#, Holds),
            (r#"AG (sent("K") -> !PORTB.0)"#, Fails),
            (r#"AF sent("KK\r\n\x02")"#, Holds),
            (r#"AG !sent("KO")"#, Holds),
            (r#"EF sent("OOOK")"#, Fails),
        ],
    );
}

#[test]
fn a_text_may_be_made_of_inputs_and_finished_by_a_handler() {
    let source = format!(
        "rjmp @main; .org 2; in r17, PINB; andi r17, 0x4f; sts UDR0, r17; reti
        main: {} sbi EIMSK, 0; sei; end: rjmp @end",
        send("O")
    );
    let expected = [
        (r#"AG !sent("OK")"#, Fails),
        (r#"AG !sent("Ok")"#, Holds),
        (r#"AF sent("OK")"#, Fails),
        (r#"AG EF sent("ABA")"#, Holds),
        (r#"AG (sent("K") -> PC == 6)"#, Holds),
    ];
    check(&source, &[], &expected);
}

#[test]
fn texts_beyond_the_limits_are_refused() {
    let image = assemble("end: rjmp @end");
    let many: Vec<String> = (0..33).map(|number| format!(r#"EF sent("{number}")"#)).collect();
    assert!(ask(&image, "", &many[..32]).is_ok());
    for formulas in [many, vec![r#"EF sent("")"#.to_owned()], vec![format!(r#"EF sent("{}")"#, "x".repeat(256))]] {
        assert!(ask(&image, "", &formulas).err().unwrap().to_string().contains("up to 32 texts"));
    }
    for unquoted in ["EF sent(OK)", "EF sent('O')", r#"EF sent("\q")"#, r#"EF sent("OK)"#] {
        assert!(ask(&image, "", &[unquoted]).err().unwrap().to_string().contains("a text in double quotes"));
    }
    assert!(ask(&image, &assuming(&[r#"sent("OK")"#]), &["true"]).is_err());
}
