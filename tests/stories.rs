//! What a trace shows of a run and what it leaves out.

mod common;

use common::{compile, folder_with, run_in};
use std::fs;

/// What is printed of the run in which a program sets PB0.
fn story(program: &str) -> String {
    let folder = folder_with(&[]);
    fs::write(folder.path().join("a.c"), format!("#include <avr/interrupt.h>\n{program}")).unwrap();
    compile(&folder.path().join("a.c"), &["-Os", "-g"], &folder.path().join("a.elf"));
    run_in(&folder, ["verify", "a.elf", "--no-checks", "-p", "never PORTB.0", "--traces", "."]).expect(1);
    let replayed = run_in(&folder, ["replay", "a.elf", "a.never-PORTB-0.json"]).expect(0).stdout;
    assert!(replayed.lines().count() <= 20, "{replayed}");
    replayed
}

#[test]
#[ignore = "needs avr-gcc"]
fn an_interrupt_that_does_not_matter_is_dropped_with_the_claim_about_timing() {
    let told = story(
        "volatile uint8_t ticks; volatile uint16_t rounds; ISR(TIMER0_OVF_vect) { ticks++; }
        int main(void) { TCCR0B = 1; TIMSK0 = 1; sei(); while (++rounds < 3000); PORTB = 1; for (;;); }",
    );
    assert!(told.contains("| int main(void)") && !told.contains("TIMER0") && !told.contains("tick"), "{told}");
}

#[test]
#[ignore = "needs avr-gcc"]
fn of_many_interrupts_the_one_that_splits_an_update_is_shown_and_the_others_are_counted() {
    let told = story(
        "volatile uint8_t sum, ticks; ISR(TIMER0_OVF_vect) { sum++; ticks++; }
        int main(void) { TCCR0B = 1; TIMSK0 = 1; sei(); while (ticks < 3);
            sum += 10;
            while (ticks < 20); cli(); PORTB = sum != (uint8_t)(ticks + 10); for (;;); }",
    );
    assert!(told.lines().any(|line| line.contains("a.c:4") && line.contains("cuts in")), "{told}");
    assert!(told.contains("timer ticks") && told.matches("cuts in").count() <= 4, "{told}");
}

#[test]
#[ignore = "needs avr-gcc"]
fn pins_that_are_compared_are_all_shown() {
    let told =
        story("int main(void) { for (;;) { uint8_t p = PIND; if ((p >> 2 ^ p >> 3) & 1 && p & 16) PORTB = 1; } }");
    assert!(told.contains("PIND reads 0bxxx1"), "{told}");
}

#[test]
#[ignore = "needs avr-gcc"]
fn each_change_of_a_pin_is_shown_wherever_it_is_read() {
    let told = story(
        "__attribute__((noinline)) void wait(void) { while (!(PIND & 4)); }
        int main(void) { wait(); while (PIND & 4); wait(); PORTB = 1; for (;;); }",
    );
    assert_eq!(told.matches("PIND.2 reads 1").count(), 2, "{told}");
}

#[test]
#[ignore = "needs avr-gcc"]
fn an_input_long_before_the_end_is_shown() {
    let told = story(
        "volatile uint32_t rounds;
        int main(void) { if (PIND & 4) { while (++rounds < 20000); PORTB = 1; } for (;;); }",
    );
    assert!(told.contains("PIND.2 reads 1"), "{told}");
}

#[test]
fn a_value_that_is_half_written_is_called_so() {
    let told =
        common::run(["verify", "firmware-samples/torn_read_mended.elf", "-p", "always speed <= 260"]).expect(1).stdout;
    assert!(told.contains("`speed` is only half written") && told.contains("whole(speed)"), "{told}");
    let verify = |formula| common::run(["verify", "firmware-samples/torn_read_mended.elf", "-p", formula]);
    verify("always (whole(speed) -> speed <= 260)").expect(0);
    verify("always (whole(speed) -> speed < 260)").expect(1);
}

#[test]
fn one_line_says_where_a_spec_was_looked_for() {
    let folder = folder_with(&["factorial.elf"]);
    assert!(run_in(&folder, ["verify", "factorial.elf"]).stdout.starts_with("no spec at factorial.toml"));
    assert!(!run_in(&folder, ["verify", "factorial.elf", "--quiet"]).stdout.contains("no spec"));
}

#[test]
#[ignore = "needs avr-gcc"]
fn a_library_that_is_inlined_is_placed_at_the_line_that_calls_it() {
    let folder = folder_with(&[]);
    fs::create_dir(folder.path().join("libraries")).unwrap();
    let library = "#include <avr/io.h>
        static inline char pressed(void) { return PIND & 4; }
        static inline void drive(void) { PORTB = 1; }
        static inline void light(void) { drive(); }";
    fs::write(folder.path().join("libraries/lamp.h"), library).unwrap();
    let program =
        "#include \"libraries/lamp.h\"\nint main(void) {\nwhile (!pressed());\nPORTC = 1;\nlight();\nfor (;;); }";
    fs::write(folder.path().join("a.c"), program).unwrap();
    compile(&folder.path().join("a.c"), &["-Os", "-gdwarf-4"], &folder.path().join("a.elf"));
    let told = run_in(&folder, ["verify", "a.elf", "--no-checks", "-p", "never PORTB.0"]).expect(1).stdout;
    assert!(told.contains("a.c:5:") && told.contains("5 | light();") && !told.contains("lamp.h"), "{told}");
    assert!(told.lines().any(|line| line.contains("a.c:3") && line.contains("PIND.2 reads 1")), "{told}");
}

#[test]
#[ignore = "needs avr-gcc"]
fn a_trace_that_ends_with_a_text_being_sent_is_saved_and_replayed() {
    let folder = folder_with(&[]);
    let program = "#include <avr/io.h>
        int main(void) { UCSR0B = 1 << TXEN0; for (;;) for (const char *p = PINB & 1 ? \"ERR\" : \"OK\"; *p; p++) {
            while (!(UCSR0A & 1 << UDRE0));
            UDR0 = *p; } }";
    fs::write(folder.path().join("a.c"), program).unwrap();
    compile(&folder.path().join("a.c"), &["-Os", "-g"], &folder.path().join("a.elf"));
    for clock in [&[][..], &["--clock", "16MHz"]] {
        let verify = |formula| [&["verify", "a.elf", "--no-checks", "--traces", ".", "-p", formula], clock].concat();
        run_in(&folder, verify(r#"never sent("OKR")"#)).expect(0);
        run_in(&folder, verify(r#"never sent("KERR")"#)).expect(1);
        let replayed = run_in(&folder, ["replay", "a.elf", "a.never-sent-KERR.json"]).expect(0).stdout;
        assert!(replayed.contains(r#"sent("KERR"): 0 -> 1"#), "{replayed}");
    }
}
