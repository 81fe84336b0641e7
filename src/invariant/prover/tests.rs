//! What the prover's tests share: ways to get a proof, and to put it to the checker.

mod checker;
mod lessons;
mod obstacles;
mod random;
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

/// A handler that counts from 0 to 3 in a variable, which the main program shows on PORTB. The watchdog runs.
const COUNTER: &str = "rjmp @main; .org 2; push r16; in r16, SREG; push r16
    lds r16, 0x100; inc r16; andi r16, 0x03; sts 0x100, r16; pop r16; out SREG, r16; pop r16; reti
    main: ldi r16, 0x00; sts 0x100, r16; ldi r16, 0x08; sts WDTCSR, r16; sbi EIMSK, 0; sei
    top: lds r17, 0x100; sbic PINC, 0; ldi r17, 0x01; out PORTB, r17; rjmp @top";
