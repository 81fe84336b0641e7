//! The checker against proofs that are false or damaged, and a fuzzer for violations that only the prover gets to.

mod ties;

use super::super::flaw::PLANTED;
use super::*;
use crate::chip::registers::{GPIOR0, PORTB};
use crate::chip::{Cell, Pc};
use crate::image::Image;
use crate::proof::{Body, CHUNK_CELLS, Call, Footprint, Handler, Node, Rejection};
use crate::refine::Strategy;
use crate::sets::SetId;
use crate::testing::{answers, assemble, seeds, settings};
use crate::verify::{Verdict, with_problem};
use fastrand::Rng;

/// The first fixed point for some formulas, changed by `damage`, and what the checker says of it.
fn checked(source: &str, formulas: &[&str], damage: impl FnOnce(&mut Proof)) -> Result<Option<u16>, Rejection> {
    checked_with(Method::Plain, source, formulas, damage)
}

fn checked_with(
    method: Method,
    source: &str,
    formulas: &[&str],
    damage: impl FnOnce(&mut Proof),
) -> Result<Option<u16>, Rejection> {
    with_problem(&assemble(source), formulas, |problem| {
        let prover = Prover { method, ..Prover::new(problem, usize::MAX) };
        let mut attempt = prover.attempt(None);
        while !matches!(prover.pursue(&mut attempt, 1 << 40), Ok(Pursuit::FixedPoint)) {
            assert!(attempt.run.watched.iter().any(|watched| watched.alarm.is_none()), "nothing is proved");
            attempt = prover.attempt(Some(attempt.run));
        }
        let Attempt { mut run, analysis } = attempt;
        let mut proof = run.proof(analysis);
        damage(&mut proof);
        proof::check(problem, &proof, &mut run.m.sets, &mut run.m.arithmetic).map_err(|failure| match failure {
            Failure::Rejected(why, _) => why,
            Failure::OutOfTime => panic!("out of time"),
        })
    })
}

/// For each formula, whether the prover proves it, and whether it has met an internal error.
fn proved(image: &Image, formulas: &[&str], flaws: &'static [Flaw]) -> Vec<(bool, bool)> {
    PLANTED.set(flaws);
    let results = with_problem(image, formulas, |problem| {
        let goals: Vec<GoalId> = (0..problem.goals.len()).filter(|&goal| !problem.goals[goal].is_passive).collect();
        let mut prover = Prover::new(problem, usize::MAX);
        prover.advance(&goals, 5_000_000).unwrap();
        let findings = prover.take_findings();
        let is_proved = |goal| findings.iter().any(|finding| finding.goal == goal && finding.holds);
        goals.iter().map(|&goal| (is_proved(goal), prover.obstacle(goal) == Some(Obstacle::Internal))).collect()
    });
    PLANTED.set(&[]);
    results
}

const HEATER_AND_FAN: &str =
    "rjmp @main; .org 2; push r17; ldi r17, 0x01; sbic GPIOR0, 0; sts 0x100, r17; pop r17; reti
    .org 16; main: ldi r16, 0x00; ldi r17, 0x01; sts 0x100, r16; sts 0x101, r16; sbi EIMSK, 0; sei; nop; cli
    sbic PINB, 0; rjmp @other; sts 0x101, r16; sts 0x100, r17; rjmp @join
    other: sts 0x100, r16; sts 0x101, r17; join: sei; sbi GPIOR0, 0; end: rjmp @end";

const PARKED_REGISTER: &str = "zero: rjmp @main; .org 2; rjmp @park; .org 4; in r24, GPIOR1; reti
    park: out GPIOR1, r24; sbi GPIOR0, 0; rjmp @zero
    main: ldi r16, 0x08; out SPH, r16; ldi r16, 0xff; out SPL, r16; sbic GPIOR0, 0; rjmp @again
    sbi EIMSK, 0; sei; wait: rjmp @wait
    again: ldi r24, 0x02; out EIMSK, r24; ldi r24, 0x07; sei; nop; nop; cli; cpi r24, 0x07; breq @end; sbi PORTB, 0
    end: rjmp @end";

#[test]
fn a_flaw_gives_a_false_proof_and_the_checker_stops_it() {
    let both_on = "AG !(PC >= 16 && EIMSK.0 && byte(0x100) == 1 && byte(0x101) == 1)";
    let cases: [(&str, &str, &'static [Flaw]); 2] = [
        (HEATER_AND_FAN, both_on, &[Flaw::UnseenReturn, Flaw::Unchecked]),
        (PARKED_REGISTER, "AG !PORTB.0", &[Flaw::StaleSymbol, Flaw::Unchecked]),
    ];
    for (source, formula, flaws) in cases {
        let image = assemble(source);
        assert_eq!(answers(&image, &[formula], &settings(Some(Strategy::Input)))[0].verdict, Verdict::Fails);
        assert_eq!(proved(&image, &[formula], flaws), [(true, false)], "{formula}");
        assert_eq!(proved(&image, &[formula], &flaws[..1]), [(false, true)], "{formula}");
        assert_eq!(proved(&image, &[formula], &[]), [(false, false)], "{formula}");
    }
}

/// A handler that counts from 0 to 3 in a variable, which the main program shows on PORTB. The watchdog runs.
const COUNTER: &str = "rjmp @main; .org 2; push r16; in r16, SREG; push r16
    lds r16, 0x100; inc r16; andi r16, 0x03; sts 0x100, r16; pop r16; out SREG, r16; pop r16; reti
    main: ldi r16, 0x00; sts 0x100, r16; ldi r16, 0x08; sts WDTCSR, r16; sbi EIMSK, 0; sei
    top: lds r17, 0x100; sbic PINC, 0; ldi r17, 0x01; out PORTB, r17; rjmp @top";

fn each_handler(body: &mut Body, change: impl Fn(&mut Handler)) {
    let lists = body.nodes.iter_mut().flat_map(|node| &mut node.edge.steps).filter_map(|hint| hint.handlers.as_mut());
    lists.flat_map(Arc::make_mut).for_each(|handler| change(Arc::make_mut(handler)));
}

fn put(proof: &mut Proof, node: usize, cell: Cell, set: SetId) {
    let id = &mut proof.main.nodes[node].state.chunks[cell.index() / CHUNK_CELLS];
    let mut chunk = proof.chunks[*id as usize];
    chunk[cell.index() % CHUNK_CELLS] = set;
    *id = proof.chunks.len() as u32;
    proof.chunks.push(chunk);
}

#[test]
fn each_kind_of_damage_is_rejected() {
    use Rejection::*;
    let check = |damage: &dyn Fn(&mut Proof)| checked(COUNTER, &["AG PORTB <= 3", "AG PORTB <= 2"], damage);
    let in_handlers = |change: &dyn Fn(&mut Handler)| check(&|proof| each_handler(&mut proof.main, change));
    let in_nodes = |change: &dyn Fn(&mut Node)| check(&|proof| proof.main.nodes.iter_mut().for_each(change));
    assert_eq!(check(&|_| {}), Ok(Some(4)));
    assert_eq!(check(&|proof| proof.monitors[1].1 = true), Err(Violation));
    assert_eq!(check(&|proof| _ = proof.main.entries.remove(0)), Err(Uncovered));
    assert_eq!(check(&|proof| proof.main.entries.truncate(1)), Err(Uncovered), "the watchdog's reset is left out");
    assert_eq!(check(&|proof| put(proof, 1, Cell(0x100), 0.into())), Err(Uncovered));
    assert_eq!(check(&|proof| put(proof, 1, GPIOR0, 1.into())), Err(Uncovered));
    assert_eq!(in_nodes(&|node| node.state.links[20] = Cell(0x200)), Err(Uncovered));
    assert_eq!(in_nodes(&|node| _ = node.edge.successors.pop()), Err(Uncovered));
    assert_eq!(in_nodes(&|node| node.pc = Pc::new(node.pc.word() + 1)), Err(Uncovered));
    assert_eq!(in_nodes(&|node| node.edge.steps.clear()), Err(MalformedEdge));
    assert_eq!(in_nodes(&|node| node.edge.steps.push(node.edge.steps[0].clone())), Err(MalformedEdge));
    assert_eq!(in_nodes(&|node| node.edge.steps.iter_mut().for_each(|hint| hint.handlers = None)), Err(Unsummarised));
    assert_eq!(in_handlers(&|handler| handler.only_sp = Some(0x800)), Err(Unsummarised));
    assert_eq!(in_handlers(&|handler| handler.reads.push((PORTB, 0.into()))), Err(Unsummarised));
    assert_eq!(in_handlers(&|handler| handler.reads.retain(|(cell, _)| !cell.is_sram())), Err(Trespass));
    assert_eq!(in_handlers(&|handler| handler.writes.retain(|(cell, _)| !cell.is_sram())), Err(Trespass));
    assert_eq!(in_handlers(&|handler| handler.depth -= 1), Err(Trespass));
    assert_eq!(in_handlers(&|handler| handler.body.entries.clear()), Err(Uncovered));
}

#[test]
fn a_handler_may_pass_through_values_only_where_nobody_looks_and_has_to_leave_none() {
    let wrapping = COUNTER.replace("inc r16; andi r16, 0x03", "inc r16; sts 0x100, r16; andi r16, 0x03");
    let check = |formula, change: &dyn Fn(&mut Handler)| {
        checked(&wrapping, &[formula], |proof| each_handler(&mut proof.main, change)).map(|_| ())
    };
    let narrow = |handler: &mut Handler| {
        handler.transient = vec![Cell(0x100)];
        handler.writes.iter_mut().filter(|(cell, _)| cell.0 == 0x100).for_each(|(_, set)| *set = 0.into());
    };
    assert_eq!(check("AG PORTB <= 3", &|_| {}), Ok(()));
    assert_eq!(check("AG PORTB <= 3", &|handler| handler.transient.clear()), Err(Rejection::Trespass));
    assert_eq!(check("AG PORTB <= 3", &narrow), Err(Rejection::Trespass));
    let seen = "AG (byte(0x100) == 9 -> !PORTC.0)";
    assert_eq!(check(seen, &|handler| handler.transient = vec![Cell(0x100)]), Err(Rejection::Trespass));
    assert_eq!(proved(&assemble(&wrapping), &["AG (EIMSK.0 -> byte(0x100) <= 3)"], &[]), [(false, false)]);
}

#[test]
fn a_handler_has_to_own_up_to_a_register_that_it_spoils_and_to_its_use_of_sp() {
    let with = |handler: &str| format!("rjmp @main; .org 2; {handler}; reti; main: sbi EIMSK, 0; sei; end: rjmp @end");
    type Damage = fn(&mut Handler);
    let damages: [(&str, Damage); 3] = [
        ("ldi r16, 0x01", |handler| handler.writes.retain(|(cell, _)| !cell.is_general_purpose())),
        ("sec", |handler| handler.writes.retain(|&(cell, _)| cell != crate::chip::registers::SREG)),
        ("push r16; in r16, SPL; pop r16", |handler| handler.only_sp = None),
    ];
    for (handler, damage) in damages {
        assert!(checked(&with(handler), &["AG !PORTB.0"], |_| {}).is_ok());
        let damaged = checked(&with(handler), &["AG !PORTB.0"], |proof| each_handler(&mut proof.main, damage));
        assert_eq!(damaged, Err(Rejection::Trespass), "{handler}");
    }
}

#[test]
fn no_damage_makes_a_false_claim_pass() {
    for seed in seeds(300) {
        let mut rng = Rng::with_seed(seed);
        let verdict = checked(COUNTER, &["AG PORTB <= 3", "AG PORTB <= 2"], |proof| {
            proof.monitors[1].1 = true;
            // All of it tries to hide the value 3.
            for node in 0..proof.main.nodes.len() {
                for cell in [Cell(0x100), Cell::r(17), PORTB].into_iter().filter(|_| rng.u8(..4) != 0) {
                    put(proof, node, cell, u8::from(node % 2 == 0 && cell != PORTB).into());
                }
            }
            let (byte, has_read) = (rng.u8(..3), rng.bool());
            each_handler(&mut proof.main, |handler| {
                let cells = if has_read { &mut handler.reads } else { &mut handler.writes };
                cells.iter_mut().filter(|(cell, _)| cell.is_sram()).for_each(|(_, set)| *set = byte.into());
            });
        });
        assert!(verdict.is_err(), "seed {seed}");
    }
}

/// A function that is long enough for a summary, and is called from many places. It copies 0x100 to 0x101.
fn caller_of_copy() -> String {
    let (calls, padding) = ("sbic PINC, 0; nop; rcall @copy; ".repeat(6), "nop; ".repeat(70));
    format!(
        "ldi r16, 0x01; sts 0x100, r16; sts 0x101, r16; top: {calls} lds r16, 0x101; out PORTB, r16; rjmp @top
        copy: {padding} lds r17, 0x100; sbic PINC, 1; ldi r17, 0x02; sts 0x101, r17; ret"
    )
}

#[test]
fn a_function_has_to_keep_to_its_summary() {
    use Rejection::*;
    let in_calls = |change: &dyn Fn(&mut Call)| {
        checked(&caller_of_copy(), &["AG PORTB <= 2"], |proof| {
            let leaps = proof.main.nodes.iter_mut().filter_map(|node| node.edge.leap.as_mut());
            let calls = leaps.flat_map(|leap| &mut leap.calls).map(|call| change(Arc::make_mut(call)));
            assert!(calls.count() > 0, "nothing is summarised");
        })
    };
    let without = |cell: Cell, is_read: bool| {
        move |call: &mut Call| {
            let mut rest = Footprint::default();
            call.footprint.touched(|_| true).filter(|&at| is_read || at != cell).for_each(|at| rest.note(at, false));
            call.footprint.written().filter(|&at| at != cell).for_each(|at| rest.note(at, true));
            call.footprint = rest;
        }
    };
    assert_eq!(in_calls(&|_| {}), Ok(Some(2)));
    assert_eq!(in_calls(&without(Cell(0x100), false)), Err(Trespass));
    assert_eq!(in_calls(&without(Cell(0x101), true)), Err(Trespass));
    assert_eq!(in_calls(&|call| call.exits.clear()), Err(MalformedEdge));
    assert_eq!(in_calls(&|call| (call.exits, _) = (vec![0], call.nodes.truncate(1))), Err(MalformedEdge));
    assert_eq!(in_calls(&|call| call.nodes[0].pc = Pc::RESET), Err(Unsummarised));
    assert_eq!(in_calls(&|call| call.nodes[0].state.links[3] = Cell(0x100)), Err(Unsummarised));
    assert_eq!(in_calls(&|call| call.nodes.iter_mut().for_each(|node| node.edge.successors.clear())), Err(Uncovered));
}

#[test]
fn a_handler_that_is_followed_has_to_start_in_a_stored_state() {
    let source = "rjmp @main; .org 2; pop r0; pop r0; sbi PORTB, 1; sei; rjmp @end
        main: sbi EIMSK, 0; sei; end: rjmp @end";
    assert!(checked(source, &["AG !PORTB.0"], |_| {}).is_ok());
    let lose_entries = |proof: &mut Proof| {
        proof.main.nodes.iter_mut().filter(|node| node.pc == Pc::new(2)).for_each(|node| node.pc = Pc::new(3));
    };
    assert_eq!(checked(source, &["AG !PORTB.0"], lose_entries), Err(Rejection::Unsummarised));
}

#[test]
fn an_interrupt_that_stops_the_core_still_makes_a_half_written_sp_count() {
    let source = "zero: rjmp @main; .org 2; rjmp @zero; main: ldi r16, 0x07; ldi r17, 0xf0; out SPH, r16; out SPL, r17
        sbi EIMSK, 0; sei; ldi r16, 0x08; ldi r17, 0x00; out SPL, r17; out SPH, r16; end: rjmp @end";
    assert_eq!(checked(source, &["AG !PORTB.0"], |_| {}), Ok(Some(0x8FF - 0x700)));
}

/// Main and a handler act on two variables, and main also calls two functions that do, from many places.
fn calling_program(rng: &mut Rng) -> String {
    let (constants, padding) = ("ldi r16, 0x00; ldi r17, 0x01; ldi r18, 0x02", "nop; ".repeat(64));
    let [handler, inner, outer] =
        [("handler", 0), ("inner", 1), ("outer", 1)].map(|(at, depth)| actions(rng, at, 1, depth));
    let mut call = |site| {
        let (before, function) = (actions(rng, &format!("site{site}"), 1, 0), ["first", "second"][rng.usize(..2)]);
        format!("{}; {before}; rcall @{function}\n", ["cli", "sei", "nop"][rng.usize(..3)])
    };
    let calls: String = (0..8).map(&mut call).collect();
    format!(
        "rjmp @main; .org 2; {handler}; reti
        first: {padding} {inner}; ret; second: {outer}; rcall @first; ret
        main: {constants}; sts 0x100, r16; sts 0x101, r16; sbi EIMSK, 0; top: {calls} rjmp @top"
    )
}

#[test]
fn summaries_of_functions_hide_no_violation() {
    let (mut violations, mut proofs) = (0, 0);
    for seed in seeds(20) {
        let image = assemble(&calling_program(&mut Rng::with_seed(seed)));
        let never = |pair: u8| format!("AG !(EIMSK.0 && byte(0x100) == {} && byte(0x101) == {})", pair / 3, pair % 3);
        let formulas: Vec<String> = (0..9).map(never).collect();
        let truths = answers(&image, &borrowed(&formulas), &settings(Some(Strategy::Input)));
        for (truth, (is_proved, is_rejected)) in truths.iter().zip(proved(&image, &borrowed(&formulas), &[])) {
            let is_violated = truth.verdict == Verdict::Fails;
            assert!(!(is_rejected || (is_violated && is_proved)), "seed {seed}");
            (violations, proofs) = (violations + usize::from(is_violated), proofs + usize::from(is_proved));
        }
    }
    assert!(violations > 30 && proofs > 30, "{violations}, {proofs}");
}

#[test]
fn the_prover_goes_on_in_its_reserve_of_memory() {
    let is_proved = |reserve| {
        with_problem(&assemble(COUNTER), &["AG PORTB <= 3"], |problem| {
            let (mut prover, goal) = (Prover::new(problem, 1).with_reserve(reserve), problem.goals.len() - 1);
            (0..2).for_each(|_| prover.advance(&[goal], 1 << 32).unwrap());
            (prover.take_findings().iter().any(|finding| finding.goal == goal), prover.obstacle(goal))
        })
    };
    assert_eq!([0, 1 << 30].map(is_proved), [(false, Some(Obstacle::Memory)), (true, None)]);
}

/// Stores and tests of two variables and a flag, with the constants 0 to 2 in R16 to R18.
fn actions(rng: &mut Rng, label: &str, count: usize, depth: u8) -> String {
    let mut action = |index: usize| {
        let (variable, constant, label) = (0x100 + rng.u16(..2), 16 + rng.u8(..3), format!("{label}_{index}"));
        match rng.u8(..if depth == 0 { 5 } else { 9 }) {
            0..=2 => format!("sts {variable:#x}, r{constant}"),
            3 => format!("{} GPIOR0, 0", ["sbi", "sbi", "cbi"][rng.usize(..3)]),
            4 => format!("sbic GPIOR0, 0; sts {variable:#x}, r{constant}"),
            5 => format!("lds r19, {variable:#x}; cpse r19, r{constant}; sts {:#x}, r19", variable ^ 1),
            _ => {
                let [then, other] = ["then", "else"].map(|arm| actions(rng, &format!("{label}{arm}"), 2, depth - 1));
                format!("sbic PINB, 0; rjmp @{label}else; {then}; rjmp @{label}; {label}else: {other}; {label}:")
            }
        }
    };
    (0..count).map(&mut action).collect::<Vec<_>>().join("\n")
}

/// A program that first counts down four bytes, of which the high three start as `$wait`.
fn waiting_program(rng: &mut Rng) -> String {
    let constants = "ldi r16, 0x00; ldi r17, 0x01; ldi r18, 0x02";
    let (count, depth) = (rng.usize(1..3), rng.u8(..2));
    let handler = actions(rng, "handler", count, depth);
    let [locked, open] =
        [("locked", rng.usize(1..3)), ("open", rng.usize(..2))].map(|(label, count)| actions(rng, label, count, 1));
    format!(
        "rjmp @main; .org 2; push r16; push r17; push r18; push r19; {constants}; {handler}
        pop r19; pop r18; pop r17; pop r16; reti
        .org 100; main: {constants}; sts 0x100, r16; sts 0x101, r16; sbi EIMSK, 0; sei
        ldi r22, 0x01; ldi r23, $wait; ldi r24, $wait; ldi r25, $wait
        wait: subi r22, 0x01; sbci r23, 0x00; sbci r24, 0x00; sbci r25, 0x00; brne @wait
        top: cli; {locked}; sei; {open}; sbi GPIOR0, 0; end: rjmp @{}",
        ["end", "end", "top"][rng.usize(..3)]
    )
}

/// A program behind its long wait, and formulas that are each known to hold or to be violated behind it.
fn planted(seed: u64) -> (Image, Vec<String>, Vec<Verdict>) {
    let mut rng = Rng::with_seed(seed);
    let (source, place) = (waiting_program(&mut rng), ["PC >= 100", "PC >= 100", "SREG.I", "PC < 100"][rng.usize(..4)]);
    let state =
        |pair: u8| format!("(EIMSK.0 && {place} && byte(0x100) == {} && byte(0x101) == {})", pair / 3, pair % 3);
    let mut formulas: Vec<String> = (0..9).map(|pair| format!("AG !{}", state(pair))).collect();
    formulas.extend((0..3).map(|_| format!("AG ({} -> AG !{})", state(rng.u8(..9)), state(rng.u8(..9)))));
    // The wait changes nothing but how long the run is, so the short one says what is reachable.
    let [short, long] = ["0x00", "0xff"].map(|wait| assemble(&source.replace("$wait", wait)));
    let truths = answers(&short, &borrowed(&formulas), &settings(Some(Strategy::Input)));
    (long, formulas, truths.iter().map(|answer| answer.verdict).collect())
}

fn borrowed(formulas: &[String]) -> Vec<&str> {
    formulas.iter().map(String::as_str).collect()
}

#[test]
fn no_violation_behind_a_long_wait_is_proved_absent_unless_the_prover_is_flawed() {
    let (mut violations, mut proofs, mut flaws_found) = (0, 0, 0);
    for seed in seeds(40) {
        let (image, formulas, truths) = planted(seed);
        let judge = |flaws| {
            truths.iter().map(|&truth| truth == Verdict::Fails).zip(proved(&image, &borrowed(&formulas), flaws))
        };
        for (is_violated, (is_proved, is_rejected)) in judge(&[]) {
            // A false proof would show as a rejected one.
            assert!(!(is_rejected || (is_violated && is_proved)), "seed {seed}");
            (violations, proofs) = (violations + usize::from(is_violated), proofs + usize::from(is_proved));
        }
        let flawed = judge(&[Flaw::UnseenReturn, Flaw::Unchecked]);
        flaws_found += flawed.filter(|&(is_violated, (is_proved, _))| is_violated && is_proved).count();
    }
    assert!(violations > 100 && proofs > 100 && flaws_found > 0, "{violations}, {proofs}, {flaws_found}");
}

#[test]
fn a_vague_address_is_blamed_on_what_it_is_made_from() {
    use crate::chip::registers::PIND;
    use crate::problem::Vagueness;
    let blamed = |source: &str| {
        let mut image = assemble(&format!("nop; {source}; end: rjmp @end"));
        image.symbols = Image::load(&crate::testing::project_file("firmware-samples/echo.elf")).unwrap().symbols;
        with_problem(&image, &["AG !fault"], |problem| {
            let (mut prover, goal) = (Prover::new(problem, usize::MAX), problem.goals.len() - 1);
            prover.advance(&[goal], 1 << 32).unwrap();
            prover.obstacle(goal)
        })
    };
    let vague = |access, vagueness| Some(Obstacle::Vague(Pc::new(access).into(), vagueness));
    let input = Vagueness::Cell(PIND, Pc::new(1));
    assert_eq!(blamed("in r31, PIND; subi r31, 0xff; ldi r30, 0x00; st Z, r0"), vague(4, input));
    // The pointer at 0x110 is only the victim of the first store.
    let overwritten = "in r30, PIND; ldi r31, 0x01; sts 0x110, r31; st Z, r0; ldi r26, 0x00; lds r27, 0x110; st X, r0";
    assert_eq!(blamed(overwritten), vague(5, input));
}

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

#[test]
fn damage_is_rejected_in_whichever_lane_it_lies() {
    let source = format!(
        "rjmp @main; .org 2; {} reti; main: sbi EIMSK, 0; sei
        top: ldi r26, 0x00; ldi r27, 0x01; more: {} st X+, r0; cpi r27, 0x03
        breq @again; rjmp @more; again: rjmp @top",
        "push r0; pop r0;",
        "nop; ".repeat(100)
    );
    let mut nodes = 0;
    let whole = checked(&source, &["AG !fault"], |proof| {
        nodes = proof.main.nodes.len();
        assert!(proof.main.nodes.iter().map(|node| node.edge.steps.len()).sum::<usize>() > 40_000);
    });
    assert_eq!(whole, Ok(Some(3)));
    for node in (1..nodes).step_by(nodes / 9).chain([nodes - 1]) {
        let damage = |proof: &mut Proof| proof.main.nodes[node].edge.successors.clear();
        assert_eq!(checked(&source, &["AG !fault"], damage), Err(Rejection::Uncovered), "{node}");
    }
    let shallow = |proof: &mut Proof| each_handler(&mut proof.main, |handler| handler.depth -= 1);
    assert_eq!(checked(&source, &["AG !fault"], shallow), Err(Rejection::Trespass));
}

#[test]
fn a_handler_that_nests_without_end_is_named_as_the_burden() {
    let image = assemble("rjmp @main; .org 2; sei; nop; nop; reti; main: sbi EIMSK, 0; sei; end: rjmp @end");
    let burden = with_problem(&image, &["AG !fault"], |problem| {
        let (mut prover, goal) = (Prover::new(problem, usize::MAX), problem.goals.len() - 1);
        while prover.burden(goal).is_none() && prover.can_advance(&[goal]) {
            prover.advance(&[goal], 1000).unwrap();
        }
        prover.burden(goal)
    });
    assert_eq!(burden, Some(Obstacle::Interleaving(crate::chip::Event::INT0, false)));
}

#[test]
fn handlers_nest_as_deeply_as_the_memory_allows() {
    let sources = [("EIMSK", 1_u8), ("EIMSK", 2), ("PCICR", 1), ("PCICR", 2), ("PCICR", 4)];
    let vectors: String = (0..5).map(|index| format!(".org {}; rjmp @h{index}; ", 2 + 2 * index)).collect();
    let handler = |(index, (mask, bit)): (usize, (&str, u8))| {
        format!(
            "h{index}: push r16; lds r16, {mask}; andi r16, {:#04x}; sts {mask}, r16; sei; nop; nop; cli
            lds r16, {mask}; ori r16, {bit:#04x}; sts {mask}, r16; pop r16; reti; ",
            !bit
        )
    };
    let source = format!(
        "rjmp @main; {vectors} {} main: ldi r16, 0x07; sts PCMSK0, r16; sts PCMSK1, r16; sts PCMSK2, r16
        sts PCICR, r16; ldi r16, 0x03; sts EIMSK, r16; sei; end: rjmp @end",
        sources.into_iter().enumerate().map(handler).collect::<String>()
    );
    let outcome = |max_bytes| {
        with_problem(&assemble(&source), &["AG !fault"], |problem| {
            let (problem, goal) = (Problem { max_bytes, ..*problem }, problem.goals.len() - 1);
            let mut prover = Prover::new(&problem, usize::MAX);
            prover.advance(&[goal], 1 << 32).unwrap();
            (prover.stack_bound(), prover.obstacle(goal))
        })
    };
    assert_eq!([1 << 30, 1 << 19].map(outcome), [(Some(15), None), (None, Some(Obstacle::Memory))]);
}
