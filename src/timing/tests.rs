//! Verdicts with a clock on short programs whose cycles can be counted by hand.

use crate::spec::{Questions, Spec};
use crate::testing::{assemble, settings};
use crate::verify::Verdict::{self, Fails, Holds, Unknown};
use crate::verify::{self, Answer};

fn answers(source: &str, assumed: &str, formulas: &[&str]) -> Vec<Answer> {
    let mut spec = Spec::parse("spec", format!("chip.clock = '1MHz'\n{assumed}")).unwrap();
    formulas.iter().for_each(|formula| spec.add_property(formula));
    let image = assemble(source);
    verify::verify(&image, Questions::new(&spec, &image).unwrap(), false, &settings(None))
}

#[track_caller]
fn check(source: &str, assumed: &str, expected: &[(&str, Verdict)]) {
    let formulas: Vec<&str> = expected.iter().map(|&(formula, _)| formula).collect();
    let verdicts = answers(source, assumed, &formulas).into_iter().map(|answer| answer.verdict);
    assert_eq!(formulas.iter().copied().zip(verdicts).collect::<Vec<_>>(), expected);
}

/// PORTB.0 is set for 32 cycles.
const PULSE: &str = "top: sbi PORTB, 0; ldi r16, 0x0a; wait: dec r16; brne @wait; cbi PORTB, 0; rjmp @top";

#[test]
fn a_limit_is_exact_to_the_cycle() {
    let rise = |time: &str| format!("AG (!PORTB.0 -> AX (PORTB.0 -> during({time}, PORTB.0)))");
    let expected = [
        ("AG (PORTB.0 -> within(32us, !PORTB.0))", Holds),
        ("AG (PORTB.0 -> within(31 cycles, !PORTB.0))", Fails),
        (&rise("0.032ms"), Holds),
        (&rise("33us"), Fails),
        ("AG (PORTB.0 -> during(3us, PORTB.0))", Fails),
    ];
    check(PULSE, "", &expected);
}

#[test]
fn a_divided_clock_makes_each_cycle_longer() {
    let source = format!("ldi r16, 0x80; ldi r17, 0x02; sts CLKPR, r16; sts CLKPR, r17; {PULSE}");
    let expected =
        [("AG (PORTB.0 -> within(128us, !PORTB.0))", Holds), ("AG (PORTB.0 -> within(127us, !PORTB.0))", Fails)];
    check(&source, "", &expected);
}

#[test]
fn an_outside_event_steals_time_unless_it_is_said_to_be_rare() {
    let source =
        format!("rjmp @start; .org 2; reti; start: ldi r16, 0x01; sts EICRA, r16; out EIMSK, r16; sei; {PULSE}");
    let deadline = "AG (PORTB.0 -> within(60us, !PORTB.0))";
    check(&source, "", &[(deadline, Fails)]);
    check(&source, "assume.min-interval.INT0 = '1ms'", &[(deadline, Holds)]);
}

#[test]
fn what_only_an_impossible_timing_reaches_is_not_taken_for_possible() {
    // It looks at the overflow flag once, four cycles after the start of the timer.
    let source = "ldi r16, 0x01; out TCCR0B, r16; nop; sbic TIFR0, 0; sbi PORTB, 0; end: rjmp @end";
    let answer = answers(source, "", &["AG EF PORTB.0 || EF AG PORTB.0"]).remove(0);
    assert_eq!(answer.verdict, Unknown);
    assert!(answer.reason.unwrap().contains("could not be confirmed with the clock"));
}

#[test]
fn without_timing_in_the_program_a_clock_changes_no_verdict() {
    let source = "top: in r16, PIND; andi r16, 0x01; out PORTB, r16; rjmp @top";
    check(source, "", &[("AG EF PORTB.0", Holds), ("EG !PORTB.0", Holds), ("AF PORTB.0", Fails)]);
}

#[test]
fn a_limit_in_another_place_is_unknown_and_says_so() {
    let answer = answers(PULSE, "", &["EF within(1ms, PORTB.0)"]).remove(0);
    assert!(answer.reason.unwrap().contains("can be decided only under"));
}

#[test]
fn time_needs_a_clock_and_a_unit() {
    let error = |text: &str| {
        let questions = Spec::parse("spec", text.to_owned()).and_then(|spec| Questions::new(&spec, &assemble(PULSE)));
        questions.err().unwrap().to_string()
    };
    assert!(error("[[property]]\nformula = 'within(1ms, D13)'").contains("`within` needs a clock"));
    assert!(error("assume.min-interval.INT0 = '1ms'").contains("`min-interval` needs a clock"));
    assert!(error("chip.clock = 16\n").contains("spec:1:14: write a clock"));
    assert!(error("chip.clock = '8M'\n[[property]]\nformula = 'during(10, D13)'").contains("one of the units"));
    assert!(error("assume.min-interval.INTO = '1ms'").contains("did you mean `INT0`"));
}
