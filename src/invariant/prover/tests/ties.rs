//! Proofs that need ties: what they cost, what the checker says of damaged ones, and a fuzzer of loops over buffers.

use super::*;
use crate::domain::ByteSet;
use crate::sets::Sets;
use crate::testing::pick;
use crate::ties::{Form, Row, Span, Ties, Web};

/// 0x400 lies just behind each buffer, and GPIOR0 says that it has been cleared.
const UNHARMED: &str = "AG !(GPIOR0.0 && byte(0x400) != 0)";
const PREPARE: &str = "ldi r16, 0x00; sts 0x400, r16; sbi GPIOR0, 0";

fn word(low: u8, value: u16) -> String {
    format!("ldi r{low}, {:#04x}; ldi r{}, {:#04x}", value & 0xFF, low + 1, value >> 8)
}

/// Reads `count` bytes into a buffer of `room`, each after a wait.
fn reader(room: u16, count: u16) -> String {
    format!(
        "{PREPARE}; top: {}; {}; more: sbic PINB, 0; rjmp @more; in r0, PIND; st Z+, r0; sbiw r24, 0x01; brne @more
        rjmp @top",
        word(30, 0x400 - room),
        word(24, count)
    )
}

/// The steps that it takes the prover with ties to prove a formula, if it does.
fn steps_to_prove(image: &Image, formula: &str) -> Option<u64> {
    with_problem(image, &[formula], |problem| {
        let (mut prover, goal) = (Prover::new(problem, usize::MAX).tying(0), problem.goals.len() - 1);
        prover.advance(&[goal], 20_000_000).unwrap();
        assert_ne!(prover.obstacles.get(&goal), Some(&Obstacle::Internal));
        prover.take_findings().iter().any(|finding| finding.goal == goal).then_some(prover.effort.transitions)
    })
}

#[test]
fn a_long_loop_costs_no_more_than_a_short_one_and_one_round_too_many_is_not_proved() {
    let steps = |room, count| steps_to_prove(&assemble(&reader(room, count)), UNHARMED);
    let [short, long] = [60, 600].map(|room| steps(room, room).unwrap());
    assert!(long < 2 * short, "{short}, {long}");
    assert_eq!([steps(60, 61), steps(600, 601)], [None; 2]);
}

#[test]
fn ties_that_do_not_follow_are_rejected() {
    let check = |change: &dyn Fn(&mut Node)| {
        let damage = |proof: &mut Proof| proof.main.nodes.iter_mut().for_each(change);
        checked_with(Method::Ties, &reader(600, 600), &[UNHARMED], damage).is_ok()
    };
    let in_webs = |change: &dyn Fn(&mut Web)| {
        check(&|node| {
            let mut web = node.ties.web().cloned().unwrap_or_default();
            change(&mut web);
            node.ties = web.into();
        })
    };
    assert!(in_webs(&|_| {}));
    assert!(!check(&|node| node.ties = Ties::default()));
    assert!(!check(&|node| node.edge.steps.iter_mut().for_each(|hint| hint.is_tied = false)));
    assert!(!in_webs(&|web| web.rows.iter_mut().for_each(|row| row.span.high -= 1)));
    assert!(!in_webs(&|web| web.rows.iter_mut().for_each(|row| row.span = row.span + Span::point(-1))));
    assert!(!in_webs(&|web| web.holders.extend(web.holders.first().map(|&(_, var)| (Cell(0x200), var)))));
}

#[test]
fn malformed_ties_are_rejected_even_in_a_state_that_nothing_leads_to() {
    let check = |change: &dyn Fn(&mut Web)| {
        checked_with(Method::Ties, &reader(600, 600), &[UNHARMED], |proof| {
            let mut node = proof.main.nodes.iter().find(|node| !node.ties.is_empty()).unwrap().clone();
            let mut web = node.ties.web().cloned().unwrap();
            change(&mut web);
            node.ties = web.into();
            proof.main.nodes.push(node);
        })
        .err()
    };
    assert_eq!(check(&|_| {}), None);
    let changes: [&dyn Fn(&mut Web); 6] = [
        &|web| web.holders.push((crate::chip::registers::SREG, 0)),
        &|web| web.holders.push((Cell(u16::MAX), 0)),
        &|web| web.holders.push((Cell(2), 500)),
        &|web| web.rows.push(Row { form: Form::unit(500), span: Span::point(0) }),
        &|web| web.rows.push(Row { form: Form::unit(0), span: Span::point(i64::MAX) }),
        &|web| web.values.resize(70_000, 0.into()),
    ];
    for change in changes {
        assert_eq!(check(change), Some(Rejection::MalformedTies));
    }
}

#[test]
fn a_full_table_of_sets_does_not_hang_the_checker() {
    let (mut sets, mut rng) = (Sets::default(), Rng::with_seed(0));
    for _ in 0..1 << 16 {
        sets.intern((0..5).fold(ByteSet::EMPTY, |set, _| set.union(rng.u8(..).into())));
    }
    let below_200 = ByteSet::ALL.between(0, 199);
    assert_eq!(sets.intern(below_200), SetId::ALL);
    with_problem(&assemble("end: rjmp @end"), &[], |problem| {
        let proof = Proof { monitors: Vec::new(), chunks: Vec::new(), main: Body::default() };
        let mut arithmetic = Default::default();
        let mut m = proof::Rerun::new(problem.program, &proof, &mut sets, &mut arithmetic);
        m.memory.ties = Web::new(vec![below_200], vec![(Cell(16), 0)], Vec::new()).into();
        assert_eq!(m.tighten(), Ok(()));
    });
}

/// Fills from an offset in a buffer for a length that both come from inputs, in one of the ways that compilers have.
/// The count may be kept in a variable, where a handler may change it.
fn filler(rng: &mut Rng) -> String {
    let (offset, length) = ([0, 0x03, 0x09][rng.usize(..3)], [0, 0x05, 0x41][rng.usize(..3)]);
    let (least, spare) = ([12, 70, 250, 300][rng.usize(..4)], rng.i16(-2..3));
    let start = (0x400 - least - offset - length - spare) as u16;
    let step = pick(rng, &["st Z+, r17", "st Z, r17; adiw r30, 0x01", "st Z, r17; subi r30, 0xff; sbci r31, 0xff"]);
    let (begin, end) = [
        ("", "sbiw r24, 0x01; brne @more"),
        ("", "subi r24, 0x01; sbc r25, r16; brcc @more"),
        ("", "sbiw r24, 0x01; mov r0, r24; or r0, r25; brne @more"),
        ("", "sbiw r24, 0x01; cp r16, r24; cpc r16, r25; brlt @more"),
        ("add r24, r30; adc r25, r31", "cp r30, r24; cpc r31, r25; brne @more"),
        ("add r24, r30; adc r25, r31", "cp r24, r30; cpc r25, r31; brcc @more"),
        ("ldi r26, 0x00; ldi r27, 0x00", "adiw r26, 0x01; cp r26, r24; cpc r27, r25; brlt @more"),
        ("ldi r26, 0x00", "inc r26; cpse r26, r24; rjmp @more"),
    ][rng.usize(..8)];
    let spill = pick(rng, &["nop", "push r24; pop r24", "sts 0x100, r24; sei; nop; cli; lds r24, 0x100"]);
    let handler = pick(rng, &["nop", "sts 0x101, r16", "sts 0x100, r17"]);
    format!(
        "rjmp @main; .org 2; {handler}; cbi EIMSK, 0; reti
        main: {PREPARE}; ldi r17, 0x02; sbi EIMSK, 0; in r30, PINB; andi r30, {offset:#04x}; in r24, PIND
        andi r24, {length:#04x}; ldi r31, 0x00; ldi r25, 0x00; {}; add r30, r18; adc r31, r19
        {}; add r24, r18; adc r25, r19; {begin}
        more: sbic PINC, 0; nop; {step}; {spill}; {end}; end: rjmp @end",
        word(18, start),
        word(18, least as u16)
    )
}

#[test]
fn ties_hide_no_overrun() {
    let (mut violations, mut proofs) = (0, 0);
    for seed in seeds(60) {
        let image = assemble(&filler(&mut Rng::with_seed(seed)));
        let truth = answers(&image, &[UNHARMED], &settings(Some(Strategy::Input)))[0].verdict;
        let (is_violated, is_proved) = (truth == Verdict::Fails, steps_to_prove(&image, UNHARMED).is_some());
        assert!(!(is_violated && is_proved), "seed {seed}");
        (violations, proofs) = (violations + usize::from(is_violated), proofs + usize::from(is_proved));
    }
    assert!(violations > 15 && proofs > 15, "{violations}, {proofs}");
}

/// The handler fills either half of a double buffer, for as long as a pin says that packets come.
#[test]
fn the_offset_of_a_double_buffer_is_not_widened() {
    let source = format!(
        "rjmp @main; .org 2; push r20; in r20, SREG; push r20; push r30; push r31
        packet: lds r30, 0x100; ldi r31, 0x03; subi r30, 0x16; ldi r20, 0x0b
        more: sbic PINB, 1; rjmp @swap; st Z+, r0; dec r20; brne @more
        swap: lds r30, 0x100; ldi r20, 0x0b; sub r20, r30; sts 0x100, r20; sbic PINB, 0; rjmp @packet
        pop r31; pop r30; pop r20; out SREG, r20; pop r20; reti
        main: {PREPARE}; sts 0x100, r16; sbi EIMSK, 0; sei; end: rjmp @end"
    );
    assert!(steps_to_prove(&assemble(&source), UNHARMED).is_some());
}

/// Just after a write to the EEPROM, each instruction forks on whether its window has closed.
#[test]
fn a_loop_that_ends_with_a_call_and_a_timed_window_is_bounded() {
    let source = format!(
        "{PREPARE}; in r30, PINB; andi r30, 0x01; subi r30, 0x81; ldi r31, 0x03; in r20, PIND; andi r20, 0x7f
        ldi r21, 0x00; rjmp @test
        more: st Z+, r20; rcall @save; test: subi r20, 0x01; sbci r21, 0x00; brcc @more; end: rjmp @end
        save: sbic EECR, 1; rjmp @save; sbi EECR, 2; ret"
    );
    assert!(steps_to_prove(&assemble(&source), UNHARMED).is_some());
}
