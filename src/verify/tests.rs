//! The engines and strategies against one another, on random programs and on damaged samples.

mod inputs;

use super::{Answer, Settings, Verdict, goals, measure_stack, program};
use crate::chip::registers::PINC;
use crate::chip::{Check, Instruction};
use crate::deadline::Deadline;
use crate::image::{Flash, Image};
use crate::invariant::Prover;
use crate::problem::{Engine, GoalId, Obstacle, Problem};
use crate::refine::{RefinementEngine, Strategy};
use crate::refute::Refuter;
use crate::simulate::Simulator;
use crate::spec::Questions;
use crate::testing::{answers, assemble, pick, project_file, questions, seeds, settings};
use fastrand::Rng;
use std::sync::Arc;
use std::time::Duration;

/// Statements on two registers, two variables and a port, each of which holds two bits.
fn statements(rng: &mut Rng, label: &str, count: usize) -> String {
    let mut statement = |index| {
        let (a, b, variable) = (pick(rng, &["r16", "r17"]), pick(rng, &["r16", "r17"]), pick(rng, &["0x100", "0x101"]));
        match rng.u8(..12) {
            0 if label == "function" => format!("in {a}, PINC; andi {a}, 0x0{}", rng.u8(1..4)),
            0 => format!("ldi {a}, 0x00; sbic PINC, 0; ldi {a}, 0x0{}", rng.u8(1..4)),
            1 | 2 => format!("lds {a}, {variable}"),
            3 | 4 => format!("sts {variable}, {a}"),
            5 => format!("out PORTB, {a}"),
            6 => format!("{} {a}, r18; andi {a}, 0x03", pick(rng, &["add", "sub", "eor", "or"])),
            7 => format!(
                "cp {a}, {b}; {} @{label}{index}; out PORTB, {b}; {label}{index}:",
                pick(rng, &["brne", "brcs", "breq"])
            ),
            8 => format!(
                "lds {a}, {variable}; cpi {a}, 0x0{}; brcc @{label}{index}; lds {b}, {variable}
                out PORTB, {b}; {label}{index}:",
                rng.u8(..4)
            ),
            9 => format!("push {a}; ldi {a}, 0x0{}; sts {variable}, {a}; pop {b}", rng.u8(..4)),
            10 => format!(
                "mov r30, {a}; andi r30, 0x01; ldi r31, 0x01; {}",
                if rng.bool() { format!("ld {b}, Z") } else { format!("st Z, {b}") }
            ),
            _ if label == "handler" => format!("sts {variable}, {a}; sts {variable}, {b}"),
            _ if label == "main" => pick(rng, &["cli", "sei", "rcall @function"]).to_owned(),
            _ => format!("mov {a}, {b}"),
        }
    };
    (0..count).map(&mut statement).collect::<Vec<_>>().join("\n")
}

fn random_program(rng: &mut Rng) -> Image {
    // Now and then the handler forgets to restore something.
    let restore = pick(
        rng,
        &[
            "out SREG, r16; pop r31; pop r30; pop r17",
            "out SREG, r16; pop r31; pop r30; pop r17",
            "pop r31; pop r30; pop r17",
            "out SREG, r16; pop r31; pop r30; pop r16",
        ],
    );
    let (handler, function, main) =
        (statements(rng, "handler", 3), statements(rng, "function", 2), statements(rng, "main", 7));
    assemble(&format!(
        "rjmp @start; .org 2
        push r16; push r17; push r30; push r31; in r16, SREG; push r16; lds r16, 0x100
        ldi r17, 0x01; {handler}; pop r16; {restore}; pop r16; reti
        function: {function}; ret
        start: ldi r16, 0x00; ldi r17, 0x00; ldi r18, 0x01; sts 0x100, r16; sts 0x101, r18
        sts EICRA, r18; out EIMSK, r18; {}
        top: {main}; rjmp @top",
        pick(rng, &["sei", "nop"])
    ))
}

fn random_atom(rng: &mut Rng) -> String {
    let (left, right) =
        (pick(rng, &["PORTB", "PORTB", "byte(0x100)", "byte(0x101)"]), pick(rng, &["0", "1", "2", "3", "PORTB"]));
    let comparison = format!("{left} {} {right}", pick(rng, &["==", "!=", "<=", ">"]));
    match rng.u8(..8) {
        0 => format!("(PC == {} && PORTB != 0)", rng.u8(..70)),
        1 => format!("stack_depth <= {}", rng.u8(..12)),
        _ if comparison.contains("byte") => format!("(EIMSK == 0 || {comparison})"),
        _ => format!("({comparison})"),
    }
}

fn random_formulas(rng: &mut Rng, shapes: &[&str]) -> Vec<String> {
    (0..6).map(|_| pick(rng, shapes).replace("$p", &random_atom(rng)).replace("$q", &random_atom(rng))).collect()
}

const SAFETY: [&str; 5] = ["AG $p", "AG ($p || $q)", "AG ($p -> AG $q)", "EF ($p && EF !$q)", "A[$p R $q]"];
const OTHERS: [&str; 7] = [
    "AG EF $p",
    "AG ($p -> AF $q)",
    "EG $p",
    "E[$p U $q]",
    "AF AG $p",
    "AG ($p -> EX $q)",
    "mu X. nu Y. [] X || ($p && [] Y)",
];

/// Gives the problem that some formulas pose, without the checks.
pub fn with_problem<T>(image: &Image, formulas: &[&str], work: impl FnOnce(&Problem) -> T) -> T {
    let (mut program, settings, mut questions) = (program(image), settings(None), questions(image, formulas).unwrap());
    program.rules = questions.rules();
    questions.checks.clear();
    let (goals, _) = goals::plan(&mut questions, &program);
    work(&settings.problem(&program, &questions, &goals))
}

/// Lets each engine work alone for a fixed amount. Returns how many goals each has decided.
fn assert_engines_agree(image: &Image, formulas: &[String], case: &str) -> [usize; 5] {
    let questions = questions(image, &formulas.iter().map(String::as_str).collect::<Vec<_>>()).unwrap();
    assert_agree_on(image, questions, &format!("{case}, {formulas:?}"))
}

fn assert_agree_on(image: &Image, mut questions: Questions, case: &str) -> [usize; 5] {
    let (mut program, settings) = (program(image), settings(None));
    program.rules = questions.rules();
    let (goals, _) = goals::plan(&mut questions, &program);
    let (problem, open) = (settings.problem(&program, &questions, &goals), (0..goals.len()).collect::<Vec<GoalId>>());
    let (mut prover, mut simulator) = (Prover::new(&problem, usize::MAX), Simulator::new(&problem, true));
    let mut refiner = RefinementEngine::new(&problem, Strategy::Selective, false, usize::MAX);
    let mut verdicts = vec![None; goals.len()];
    let mut temporal = Prover::temporal(&problem, usize::MAX);
    let mut refuter = Refuter::new(&problem, Prover::boxed, usize::MAX);
    // A temporal goal takes a fixed point, a verdict on it, and often a second attempt.
    let turns = if goals.iter().all(|goal| goal.safety.is_some()) { 1 } else { 4 };
    let engines = [&mut prover as &mut dyn Engine, &mut simulator, &mut refiner, &mut temporal, &mut refuter];
    let decided = engines.map(|engine| {
        for _ in 0..turns {
            if engine.can_advance(&open) {
                engine.advance(&open, 12_000_000).unwrap();
            }
        }
        let findings = engine.take_findings();
        for finding in &findings {
            assert_eq!(
                *verdicts[finding.goal].get_or_insert(finding.holds),
                finding.holds,
                "{case}: {} on goal {}",
                engine.name(),
                finding.goal
            );
        }
        assert!(open.iter().all(|&goal| engine.obstacle(goal) != Some(Obstacle::Internal)), "{case}");
        findings.len()
    });
    assert!(
        prover.stack_bound().is_none_or(|bound| simulator.deepest().0 <= bound.into()),
        "{case}: a run exceeds the stack bound"
    );
    decided
}

fn sum(counts: impl Iterator<Item = [usize; 5]>) -> [usize; 5] {
    counts.fold([0; 5], |total, counts| std::array::from_fn(|engine| total[engine] + counts[engine]))
}

#[test]
fn the_engines_agree_on_random_programs() {
    let decided = sum(seeds(200).map(|seed| {
        let mut rng = Rng::with_seed(seed);
        assert_engines_agree(&random_program(&mut rng), &random_formulas(&mut rng, &SAFETY), &format!("seed {seed}"))
    }));
    assert!(decided[..3].iter().all(|&count| count > 200), "{decided:?}");
}

#[test]
fn what_faults_in_a_damaged_sample_is_never_proved() {
    let names = ["echo", "factorial", "torn_read", "landing_gear", "sleep_race", "lost_update"];
    let samples = names.map(|name| Image::load(&project_file(&format!("firmware-samples/{name}.elf"))).unwrap());
    let decided = sum(seeds(240).map(|seed| {
        let (mut rng, sample, mut flash) =
            (Rng::with_seed(seed), &samples[seed as usize % names.len()], Flash::default());
        let mut bytes: Vec<u8> =
            (0..2 * sample.flash.words() as u16).map(|address| sample.flash.byte(address)).collect();
        for _ in 0..rng.u8(1..3) {
            let address = rng.usize(0x68..bytes.len());
            bytes[address] ^= 1 << rng.u8(..8);
        }
        flash.place(0, &bytes).unwrap();
        assert_engines_agree(
            &Image { flash, ..Image::default() },
            &["AG (PORTB.0 -> AG PORTB.0)".into(), "AG stack_depth < 9".into()],
            &format!("seed {seed}"),
        )
    }));
    assert!(decided[..3].iter().all(|&count| count > 100), "{decided:?}");
}

#[test]
fn all_strategies_give_the_same_verdicts() {
    for seed in seeds(20) {
        let mut rng = Rng::with_seed(seed);
        let (image, formulas) = (random_program(&mut rng), random_formulas(&mut rng, &[&SAFETY[..], &OTHERS].concat()));
        let formulas: Vec<&str> = formulas.iter().map(String::as_str).collect();
        let verdicts = |strategy| {
            answers(&image, &formulas, &settings(strategy))
                .iter()
                .map(|answer: &Answer| answer.verdict)
                .collect::<Vec<_>>()
        };
        let auto = verdicts(None);
        assert!(!auto.contains(&Verdict::Unknown), "seed {seed}: {formulas:?} {auto:?}");
        // A whole byte of input is too much for the naive strategy.
        let program = program(&image);
        let reads_a_byte = program.locations().any(|pc| matches!(program.at(pc), Instruction::In { port: PINC, .. }));
        for strategy in [Strategy::Input, Strategy::Decay].into_iter().chain((!reads_a_byte).then_some(Strategy::Naive))
        {
            assert_eq!(verdicts(Some(strategy)), auto, "seed {seed}, {strategy:?}: {formulas:?}");
        }
    }
}

#[test]
fn the_stack_bound_is_the_least_that_holds() {
    for seed in seeds(30) {
        let image = random_program(&mut Rng::with_seed(seed));
        let stack = measure_stack(&image, &settings(None));
        assert!(stack.is_exact(), "seed {seed}");
        let formulas = ["<=", "<"].map(|comparison| format!("AG stack_depth {comparison} {}", stack.floor));
        let answers = answers(&image, &[&formulas[0], &formulas[1]], &settings(Some(Strategy::Input)));
        assert_eq!([answers[0].verdict, answers[1].verdict], [Verdict::Holds, Verdict::Fails], "seed {seed}");
    }
}

#[test]
fn unbounded_recursion_and_nesting_have_no_bound() {
    for source in ["top: rcall @top", "rjmp @main; .org 2; sei; nop; reti; main: sbi EIMSK, 0; sei; end: rjmp @end"] {
        let stack = measure_stack(&assemble(source), &settings(None));
        assert_eq!((stack.bound, stack.story.unwrap().stop), (None, Some(Check::StackOverflow.into())));
    }
}

#[test]
fn a_witness_that_relies_on_power_on_contents_proves_nothing() {
    let image = assemble("lds r16, 0x200; sbrs r16, 0; sbi PORTB, 0; end: rjmp @end");
    assert_eq!(assert_engines_agree(&image, &["EF PORTB.0".into()], "power-on")[1], 0);
}

#[test]
fn a_handler_that_jumps_to_reset_is_followed() {
    let source = "zero: rjmp @main; .org 2; sbi PORTB, 0; rjmp @zero
        main: ldi r16, 0x08; out SPH, r16; ldi r16, 0xff; out SPL, r16; sbic PORTB, 0; sbi PORTB, 1; sbi EIMSK, 0; sei
        end: sbic PINB, 2; nop; rjmp @end";
    let image = assemble(source);
    let decided = assert_engines_agree(&image, &["AG !PORTB.1".into(), "AG !PORTB.2".into()], "restart");
    assert_eq!(decided[0], 7);
}

#[test]
fn a_summary_hides_nothing_that_a_handler_does() {
    let with = |handler: &str, main: &str| {
        format!(
            "rjmp @main; .org 2; {handler}; main: ldi r16, 0x00; sts 0x100, r16; sbi EIMSK, 0; sei
            {main}; end: rjmp @end"
        )
    };
    let large_frame = "in r28, SPH; subi r28, 0x02; out SPH, r28; sts 0x766, r28; subi r28, 0xfe; out SPH, r28; reti";
    let nested =
        "rjmp @outer; nop; sts 0x100, r17; reti; outer: push r16; cbi EIMSK, 0; sbi EIMSK, 1; sei; pop r16; reti";
    for (source, formula) in [
        (with(large_frame, "nop; sts 0x766, r16; lds r17, 0x766; cpse r17, r16; sbi PORTB, 0"), "AG !PORTB.0"),
        (with(nested, "ldi r17, 0x01; nop; nop; cli; lds r16, 0x100; out PORTB, r16"), "AG !PORTB.0"),
        (with("push r16; pop r16; reti", "nop; ldi r16, 0x01; sts 0x100, r16"), "AG (PC == 2 -> byte(0x100) == 0)"),
        (with("reti", "nop; lds r16, 0x8ff; lds r17, 0x8ff; cpse r16, r17; sbi PORTB, 0"), "AG !PORTB.0"),
        (with("reti", "nop; sbi PORTB, 0"), "AG (PC == 2 -> A[PC > 2 R !PORTB.0])"),
        (
            with("reti", "in r16, PINB; out GPIOR0, r16; nop; nop; sbi PORTB, 0"),
            "AG ((PC == 11 && GPIOR0.0 -> AG PORTD == 0) && (PC == 2 && GPIOR0.1 -> A[PC == 11 R !PORTB.0]))",
        ),
        ("ldi r16, 0xd0; ldi r17, 0x08; out SPL, r16; out SPH, r17; end: rjmp @end".to_owned(), "AG !PORTB.0"),
    ] {
        let decided = assert_engines_agree(&assemble(&source), &[formula.into()], &source);
        assert!(decided[0] > 0 && decided[1] + decided[2] > 0, "{source}: {decided:?}");
    }
}

#[test]
fn an_interrupt_between_the_halves_of_sp_is_not_summarised_away() {
    let source = "rjmp @main; .org 2; reti; main: ldi r16, 0x08; ldi r17, 0x10; ldi r18, 0x07; ldi r19, 0xf0
        sbi EIMSK, 0; sei; nop; out SPH, r16; cli; out SPL, r17; out SPH, r18; out SPL, r19; end: rjmp @end";
    assert!(assert_engines_agree(&assemble(source), &["AG stack_depth <= 300".into()], "halves")[2] > 0);
}

#[test]
fn true_proofs_with_restarts_faults_and_released_stack_pass_the_checker() {
    let with = |handler: &str, main: &str| {
        format!(
            "zero: rjmp @main; .org 2; {handler}; .org 16; main: ldi r16, 0x08; out SPH, r16; ldi r16, 0xff; out SPL, r16
            ldi r17, 0x00; sts 0x100, r17; {main}; end: rjmp @end"
        )
    };
    let framed = "ldi r18, 0xe0; out SPL, r18; sts 0x8e8, r17; sbi EIMSK, 0; sei; nop; out SPL, r16; nop";
    for (source, formulas) in [
        (with("nop; rjmp @zero", "sbi EIMSK, 0; sei"), &["AG (byte(0x100) == 1 -> AG PORTB == 0)"][..]),
        (with("rjmp @zero", "sbi EIMSK, 0; sei; nop"), &["AG (PC == 24 -> A[PC == 25 R PORTB == 0])", "AG PORTB == 0"]),
        (with("push r16; lds r16, 0x8e8; pop r16; reti", framed), &["AG PORTB == 0"]),
    ] {
        let formulas: Vec<String> = formulas.iter().map(|&formula| formula.to_owned()).collect();
        assert!(assert_engines_agree(&assemble(&source), &formulas, &source)[0] > 0, "{source}");
    }
}

#[test]
fn a_state_machine_that_a_property_names_is_not_widened_past_its_last_state() {
    let source = "ldi r16, 0x00; top: sts 0x100, r16; out PORTB, r16; sbic PINC, 0; rjmp @top
        cpi r16, 0x05; breq @wrap; subi r16, 0xff; rjmp @top; wrap: ldi r16, 0x00; rjmp @top";
    let decided = assert_engines_agree(&assemble(source), &["AG (PC == 1 -> R16 <= 5)".into()], "state machine");
    assert_eq!(decided[0], 7);
}

#[test]
fn what_is_not_modelled_is_given_up_before_the_time_is() {
    let settings = settings(None);
    let answers = answers(&assemble("sbic PINB, 0; spm; end: rjmp @end"), &["AG !PORTB.1"], &settings);
    assert_eq!(answers[0].verdict, Verdict::Unknown);
    assert!(settings.deadline.check().is_ok());
}

#[test]
fn a_turn_of_the_refiner_is_short_however_heavy_the_states_are() {
    // Every state of the loop leads through a busy wait of 60,000 steps, in two ways.
    let image = assemble(
        "ldi r16, 0x01; out TCCR0B, r16; top: sbic TIFR0, 0; inc r16; ldi r24, 0x30; ldi r25, 0x75
        wait: sbiw r24, 0x01; brne @wait; sbi TIFR0, 0; sts 0x100, r16; lsl r16; rjmp @top",
    );
    let (program, settings) = (program(&image), settings(None));
    let mut questions = questions(&image, &["AG AF !PORTB.0"]).unwrap();
    let (goals, _) = goals::plan(&mut questions, &program);
    let (problem, open) = (settings.problem(&program, &questions, &goals), [goals.len() - 1]);
    let mut refiner = RefinementEngine::new(&problem, Strategy::Selective, false, usize::MAX);
    let mut edges = vec![0];
    while edges[edges.len() - 1] < 200 {
        refiner.advance(&open, 4_000_000).unwrap();
        edges.push(refiner.effort(open[0]).transitions);
        assert!(refiner.can_advance(&open));
    }
    assert!(edges.windows(2).all(|turn| turn[1] - turn[0] < 20), "{edges:?}");
}

#[test]
fn a_stack_search_that_is_interrupted_does_not_blame_the_time_limit() {
    let deadline = Deadline::new(Duration::MAX, Arc::new(true.into()));
    let stack = measure_stack(&assemble("top: rcall @top"), &Settings { deadline, ..settings(None) });
    assert_eq!(stack.reason.as_deref(), Some("interrupted"));
}

#[test]
fn an_interrupt_is_held_back_until_the_program_is_about_to_switch_it_off() {
    // Any earlier one switches itself off.
    let source = "rjmp @main; .org 2; cbi EIMSK, 0; sbic GPIOR0, 0; sbi PORTB, 0; reti
        main: sbi EIMSK, 0; sei; ldi r24, 0x00; ldi r25, 0x40; wait: sbiw r24, 0x01; brne @wait
        sbi GPIOR0, 0; cbi EIMSK, 0; end: rjmp @end";
    with_problem(&assemble(source), &["AG !PORTB.0"], |problem| {
        let mut simulator = Simulator::new(problem, false);
        simulator.advance(&[0], 30_000_000).unwrap();
        assert!(simulator.take_findings().iter().any(|finding| finding.goal == 0 && !finding.holds));
    });
}
