//! What the prover tracks, and how many attempts that takes.

use super::*;

/// The attempts that the prover makes at some formulas until it has proved them, each as the steps that it takes.
fn attempts(source: &str, formulas: &[&str]) -> Vec<u64> {
    with_problem(&assemble(source), formulas, |problem| {
        let (mut prover, mut steps) = (Prover::new(problem, usize::MAX), Vec::new());
        let goals: Vec<GoalId> = (0..problem.goals.len()).filter(|&goal| !problem.goals[goal].is_passive).collect();
        while prover.can_advance(&goals) {
            steps.resize(prover.effort.refinements as usize + 1, 0);
            let (attempt, before) = (steps.len() - 1, prover.effort.transitions);
            prover.advance(&goals, 1).unwrap();
            steps[attempt] += prover.effort.transitions - before;
            assert!(prover.effort.transitions < 1_000_000, "{steps:?}");
        }
        assert_eq!(
            prover.take_findings().iter().filter(|finding| finding.holds && goals.contains(&finding.goal)).count(),
            goals.len()
        );
        steps
    })
}

#[test]
fn counters_that_only_multiply_the_states_are_given_up() {
    let count = |name: &str, register: u8| {
        format!(
            "sbic PINB, {}; inc r{register}; cpi r{register}, 0x64; brne @{name}; ldi r{register}, 0x00; {name}:",
            register - 18
        )
    };
    // Only the flag in R17 says that R16 is zero, and nothing tells it from the counters but its few values.
    let source = format!(
        "ldi r20, 0x00; ldi r21, 0x00; ldi r22, 0x00
        round: ldi r16, 0x00; ldi r17, 0x01; sbic PINB, 0; rjmp @wait; ldi r16, 0x01; ldi r17, 0x00
        wait: {} {} {} sbic PINB, 1; rjmp @wait; cpi r17, 0x01; brne @round; sbrc r16, 0; sbi PORTB, 0; rjmp @round",
        count("a", 20),
        count("b", 21),
        count("c", 22)
    );
    assert!(attempts(&source, &["AG !PORTB.0"]).len() > 1);
}

#[test]
fn a_masked_copy_stays_tied_to_the_byte_that_is_tested_in_its_place() {
    let source = "round: in r25, PINB; mov r24, r25; andi r24, 0x04; sbrc r25, 2; ldi r24, 0x00
        wait: sbic PINC, 0; rjmp @wait; sbrc r24, 2; sbi PORTB, 0; rjmp @round";
    assert!(attempts(source, &["AG !PORTB.0"]).len() > 1);
}

#[test]
fn a_handler_is_followed_if_its_summary_loses_the_tie_between_a_pointer_and_a_count() {
    let source = "rjmp @main; .org 2; push r20; push r26; push r27; in r20, SREG; push r20
        lds r26, 0x110; ldi r27, 0x01; lds r20, 0x111; st X+, r0; dec r20; brne @done; ldi r26, 0x00; ldi r20, 0x0c
        done: sts 0x110, r26; sts 0x111, r20; pop r20; out SREG, r20; pop r27; pop r26; pop r20; reti
        main: ldi r16, 0x00; ldi r17, 0x0c; sts 0x110, r16; sts 0x111, r17; sts 0x10c, r16; sbi EIMSK, 0; sei
        watch: lds r16, 0x10c; sbrc r16, 0; sbi PORTB, 0; rjmp @watch";
    assert!(attempts(source, &["AG !PORTB.0"]).len() > 1);
}

#[test]
fn a_lesson_leaves_the_summaries_of_other_code_to_the_next_attempt() {
    let calls: String = (1..=8).map(|count| format!("ldi r24, {count:#04x}; rcall @copy; ")).collect();
    let source = format!(
        "{calls} ldi r30, 0x00; ldi r31, 0x02; ldi r20, 0x20
        fill: sbic PINB, 0; nop; st Z, r0; adiw r30, 0x01; dec r20; brne @fill; end: rjmp @end
        copy: ldi r26, 0x00; ldi r27, 0x01; more: sbic PINB, 0; nop; st X+, r24; cpi r26, 0xa0; brne @more; ret"
    );
    let steps = attempts(&source, &["AG !fault"]);
    assert!(steps.len() > 1 && 2 * steps[steps.len() - 1] < steps[0], "{steps:?}");
}

#[test]
fn a_copy_stays_linked_to_a_variable_that_had_one_value_when_they_first_met() {
    let source =
        "sts 0x100, r1; round: lds r24, 0x100; sbic PINB, 0; rjmp @take; in r24, PIND; sts 0x100, r24; rjmp @round
        take: and r24, r24; breq @round; lds r24, 0x100; and r24, r24; brne @round; sbi PORTB, 0; rjmp @round";
    assert_eq!(attempts(&format!("eor r1, r1; {source}"), &["AG !PORTB.0"]).len(), 1);
}

#[test]
fn a_wait_on_a_field_is_not_taken_for_a_scan_of_a_string() {
    let scans = |body: &str| {
        with_problem(&assemble(&format!("nop; top: {body}; end: rjmp @end")), &["AG !fault"], |problem| {
            Prover::new(problem, usize::MAX).attempt(None).run.m.tracking.texts.is_scan(Pc::new(1))
        })
    };
    assert!(
        scans("ld r24, Z+; and r24, r24; brne @top")
            && scans("ld r24, X; cpse r24, r1; rjmp @on; ret; on: adiw r26, 0x01; rjmp @top")
    );
    assert!(!scans("ld r24, X; and r24, r24; brne @top"));
}
