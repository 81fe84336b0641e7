//! Runs that leap or skip against ones that take every step.

use super::{Core, Player, Skipper, Stops};
use crate::chip::registers::{PORTB, SREG};
use crate::chip::{Cell, Machine, Program};
use crate::deadline::Deadline;
use crate::problem::{Count, Drift, Script, Skip};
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

/// A loop that advances the words at r16 and r20, works on copies of them, and stays for as long as a test says so.
fn random_counting(rng: &mut fastrand::Rng, counts: &[Count]) -> String {
    let mut advance = String::new();
    for count in counts {
        for (cell, byte) in count.cells().zip(count.by.wrapping_neg().to_le_bytes()) {
            advance += &format!("{} r{}, {byte:#04x}; ", if cell == count.first { "subi" } else { "sbci" }, cell.0);
        }
    }
    let works = [
        "sub r24, r20; sbc r25, r21; sbc r26, r22; sbc r27, r23",
        "add r24, r20; adc r25, r21; adc r26, r22; adc r27, r23",
        "add r24, r21; adc r25, r22; adc r26, r23; adc r27, r1",
        "add r24, r20; sbc r25, r21; adc r26, r22",
        "lsl r24; rol r25; rol r26; rol r27",
        "lsr r27; ror r26; ror r25; ror r24",
        "com r27; com r26; com r25; neg r24; sbci r25, 0xff; sbci r26, 0xff; sbci r27, 0xff",
        "mov r27, r26; mov r26, r25; mov r25, r24; ldi r24, 0x35",
        "subi r25, 0x81; sbci r26, 0x7f; sbci r27, 0x03",
        "adiw r24, 0x07; in r2, SREG; inc r3; dec r3; out SREG, r2; adc r26, r1; adc r27, r1",
        "andi r26, 0xf0; eor r27, r23",
        "mul r27, r23; mov r26, r0; eor r1, r1",
    ];
    let tests = [
        "cp r24, r20; cpc r25, r21; cpc r26, r22; cpc r27, r23",
        "cpi r25, 0x40; cpc r26, r1; cpc r27, r1",
        "cp r26, r18; cpc r27, r19",
        "or r26, r27",
        "and r27, r27",
        "sbiw r26, 0x09",
    ];
    let (work, flag) = ([(); 2].map(|()| pick(rng, &works)).join("; "), pick(rng, &["cs", "eq", "lt", "mi", "vs"]));
    let test = pick(rng, &tests);
    format!(
        "top: {advance} movw r24, r16; movw r26, r18; {work}; {test}; br{flag} @other; rjmp @top; other: nop; rjmp @top"
    )
}

#[test]
fn a_skip_that_a_trial_allows_ends_where_every_step_does() {
    const MOST_ROUNDS: u32 = 3000;
    let (script, deadline, mut skipped, mut tight) = (Script::default(), Deadline::default(), 0, 0);
    for seed in seeds(1500) {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let mut step = || (rng.i32(-300..300) << rng.u8(..16)) as u32;
        let steps = [step(), step()];
        let counts =
            [(16, steps[0]), (20, steps[rng.usize(..2)])].map(|(first, by)| Count { first: Cell(first), bytes: 4, by });
        let source = random_counting(rng, &counts);
        let program = Program::new(&assemble(&source).flash);
        let mut stepping = Core::<u8, _>::new(&program, &script, Player::new(&script));
        counts.iter().flat_map(|count| count.cells()).for_each(|cell| stepping.set(cell, rng.u8(..)));
        let round = |core: &mut Core<u8, Player>| {
            (1..).find(|_| (core.step(&program), core.pc()).1 == program.reset()).unwrap()
        };
        let stale = [0, 2, 24, 25, 26, 27].map(|register| (Cell(register), 0xFF)).into_iter().chain([(SREG, 0x3F)]);
        let drift = Drift {
            counts: counts.into(),
            stale: stale
                .filter(|(cell, _)| {
                    cell.0 > 2 || source.contains(&format!("r{},", cell.0)) || (cell.0 == 0 && source.contains("mul"))
                })
                .collect(),
        };
        let (period, mut skipping) = (round(&mut stepping.clone()), stepping.clone());
        let skipper = Skipper { program: &program, monitors: None, deadline: &deadline };
        let rounds = skipper.trial(&skipping, (&drift, period), 2, |_, _| {}).unwrap().rounds();
        if rounds < 2 {
            continue;
        }
        let skip = Skip { at: 0, period, times: rounds.min(MOST_ROUNDS) - 1, drift };
        assert!(skipper.follow(&mut skipping, &skip, |_, _| {}).unwrap());
        assert_eq!(round(&mut skipping), period, "{source}");
        (0..=skip.times).for_each(|_| assert_eq!(round(&mut stepping), period, "{seed}: {source}"));
        assert!(skipping.cells() == stepping.cells(), "{seed}: {source}");
        (skipped, tight) = (skipped + 1, tight + u64::from(round(&mut stepping) != period));
    }
    assert!(skipped > seeds(1500).end / 10 && tight > 0, "{skipped} {tight}");
}
