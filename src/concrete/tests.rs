//! A timed run that leaps against one that takes every step.

use super::{Core, Player, Stops};
use crate::chip::registers::PORTB;
use crate::chip::{Machine, Program};
use crate::problem::Script;
use crate::spec::{Questions, Spec};
use crate::testing::{assemble, pick, seeds};
use std::sync::Arc;

const STEPS: u64 = 60_000;

/// A loop that watches a counter, beside a handler of timer 0.
fn random_wait(rng: &mut fastrand::Rng) -> String {
    let (mode, select, limit) = (rng.u8(..4), rng.u8(2..6), rng.u8(..));
    let wide = pick(rng, &["0x00", "0x08"]);
    let read = pick(rng, &["in r20, TCNT0", "lds r20, TCNT1L; lds r21, TCNT1H", "in r21, TCNT0; in r20, TCNT0"]);
    let guarded =
        pick(rng, &["$", "in r22, SREG; cli; $; out SREG, r22", "push r20; $; pop r23", "wdr; $", "$; inc r24"]);
    let test = pick(
        rng,
        &["sub r20, r25", "add r20, r21", "lsr r20; eor r20, r25", "mul r20, r25; mov r20, r1", "sts 0x100, r20"],
    );
    format!(
        "rjmp @start; .org 32; in r2, SREG; inc r25; out SREG, r2; reti;
        start: ldi r16, 0x08; sts WDTCSR, r16; ldi r16, {mode:#04x}; out TCCR0A, r16; ldi r16, 0xc8; out OCR0A, r16;
        sts OCR1AL, r16; ldi r16, {select:#04x}; out TCCR0B, r16; ori r16, {wide}; sts TCCR1B, r16; ldi r16, 0x01;
        sts TIMSK0, r16; sei; wait: {}; {test}; cpi r20, {limit:#04x}; brcs @wait; sbrc r20, 7; sbi PINB, 0; rjmp @wait",
        guarded.replace('$', read)
    )
}

#[test]
fn leaping_over_the_rounds_of_a_wait_changes_nothing() {
    let (script, stops, mut leapt) = (Script::default(), Arc::<Stops>::new([false; _]), 0);
    for seed in seeds(120) {
        let source = random_wait(&mut fastrand::Rng::with_seed(seed));
        let (image, spec) = (assemble(&source), Spec::parse("spec", "chip.clock = '16MHz'".to_owned()).unwrap());
        let mut program = Program::new(&image.flash);
        program.rules = Questions::new(&spec, &image).unwrap().rules();
        let [mut leaping, mut stepping] = [(); 2].map(|()| Core::<u8, _>::new(&program, &script, Player::new(&script)));
        leaping.timing.as_mut().unwrap().landmarks = Some(stops.clone());
        leaping.watch(PORTB);
        let mut left = STEPS;
        while left > 0 {
            let steps = leaping.burst(&program, left, &stops).steps;
            (0..steps).for_each(|_| _ = stepping.step(&program));
            assert_eq!((leaping.pc(), leaping.time()), (stepping.pc(), stepping.time()), "{source}");
            assert!(leaping.cells() == stepping.cells(), "{source}");
            left -= steps;
        }
        leapt += leaping.timing.unwrap().take_work().1;
    }
    assert!(leapt > seeds(120).end * STEPS / 4, "{leapt}");
}
