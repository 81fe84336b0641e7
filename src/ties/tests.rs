//! The solver against trying all values, and the rows against the chip's own ALU.

use super::*;
use crate::chip::Cell;
use crate::chip::alu::AluOp::{self, *};
use crate::domain::{ByteSet, Ternary};
use crate::testing::seeds;
use fastrand::Rng;

const TIEABLE: [AluOp; 19] =
    [Add, Adc, AdiwLow, AdiwHigh, Inc, Sub, Sbc, Cp, Cpc, SbiwLow, SbiwHigh, Dec, Neg, Com, Lsl, Rol, Lsr, Ror, Or];

fn set(bytes: impl IntoIterator<Item = u8>) -> ByteSet {
    bytes.into_iter().fold(ByteSet::EMPTY, |set, byte| set.union(byte.into()))
}

/// Mostly one at which carries and signs change.
fn byte(rng: &mut Rng) -> u8 {
    if rng.bool() { rng.u8(..) } else { [0, 1, 0x7F, 0x80, 0xFF][rng.usize(..5)] }
}

fn terms(rng: &mut Rng, vars: usize) -> Vec<(Var, i64)> {
    (0..vars as Var).map(|var| (var, [0, 0, 1, -1, 1, -1, 2, -3, 256, -256][rng.usize(..10)])).collect()
}

fn value(form: &Form, point: &[u8]) -> i64 {
    form.terms().map(|(var, factor)| factor * i64::from(point[usize::from(var)])).sum()
}

/// Some sets, rows that are near one of their points, and all solutions.
fn system(rng: &mut Rng) -> (Vec<ByteSet>, Vec<Row>, Vec<Vec<u8>>) {
    let values: Vec<ByteSet> = (0..rng.usize(2..6)).map(|_| set((0..rng.usize(1..6)).map(|_| byte(rng)))).collect();
    let mut points = values.iter().fold(vec![vec![]], |points: Vec<Vec<u8>>, values| {
        points.iter().flat_map(|point| values.bytes().map(move |byte| [&point[..], &[byte]].concat())).collect()
    });
    let near = points[rng.usize(..points.len())].clone();
    let rows: Vec<Row> = (0..rng.usize(1..4))
        .map(|_| {
            let terms = terms(rng, values.len());
            let middle = value(&Form::new(terms.clone()).unwrap(), &near) + i64::from(rng.u8(..8) == 0);
            let [below, above] = [(); 2].map(|()| [0, 0, 3, 300, 1 << 40][rng.usize(..5)]);
            Row::new(terms, Span { low: middle - below, high: middle + above }).unwrap()
        })
        .collect();
    points.retain(|point| rows.iter().all(|row| row.span.contains(value(&row.form, point))));
    (values, rows, points)
}

#[test]
fn bounds_hold_with_any_effort_and_are_attained_with_enough() {
    for seed in seeds(3000) {
        let rng = &mut Rng::with_seed(seed);
        let (values, rows, solutions) = system(rng);
        let form = Form::new(terms(rng, values.len())).unwrap();
        let truth = solutions.iter().map(|point| Span::point(value(&form, point))).reduce(Span::join);
        let Some(truth) = truth else { continue };
        let span = |effort| Solver::new(&values, &rows, effort).unwrap().span(&form);
        assert!(span(Effort::Least).covers(truth) && span(Effort::Search).covers(truth), "seed {seed}");
        assert_eq!(span(Effort::Check), truth, "seed {seed}");
    }
}

#[test]
fn tightening_keeps_every_solution() {
    for seed in seeds(3000) {
        let (mut values, rows, solutions) = system(&mut Rng::with_seed(seed));
        let solver = Solver::new(&values, &rows, Effort::Search);
        let outcome = solver.and_then(|mut solver| solver.tighten(&mut values, 0..rows.len()));
        for point in solutions {
            assert!(outcome.is_ok() && point.iter().zip(&values).all(|(&byte, left)| left.contains(byte)), "{seed}");
        }
    }
}

#[test]
fn a_claim_follows_only_if_all_solutions_meet_it() {
    let mut confirmed = 0;
    for seed in seeds(3000) {
        let rng = &mut Rng::with_seed(seed);
        let (values, rows, solutions) = system(rng);
        let terms = terms(rng, values.len());
        let form = Form::new(terms.clone()).unwrap();
        let Some(truth) = solutions.iter().map(|point| Span::point(value(&form, point))).reduce(Span::join) else {
            continue;
        };
        let span = Span { low: truth.low + rng.i64(-1..=1), high: truth.high + rng.i64(-1..=1) };
        let holders = Vec::from_iter((0..values.len() as Var).map(|var| (Cell(var), var)));
        let [own, claim] = [rows, vec![Row::new(terms, span).unwrap()]]
            .map(|rows| Ties::from(Web::new(values.clone(), holders.clone(), rows)));
        let follows = own.imply(&claim, |cell| values[cell.index()], Effort::Check);
        assert_eq!(follows, span.covers(truth), "seed {seed}");
        confirmed += usize::from(follows);
    }
    assert!(confirmed > 500);
}

/// Runs a few steps on real bytes and tells the ties no more than the flags, which they must not rule out.
#[test]
fn the_rows_of_any_steps_hold_for_the_real_bytes() {
    for seed in seeds(20_000) {
        let rng = &mut Rng::with_seed(seed);
        let (mut bytes, mut sreg, mut ties) = ([(); 4].map(|()| byte(rng)), rng.u8(..), Ties::default());
        let vague = |index: usize| Byte { cell: Some(Cell(index as u16)), values: ByteSet::ALL };
        let seen = |rng: &mut Rng, sreg: u8| [0, 0xFF, rng.u8(..)].map(|lost| Ternary::new(sreg & !lost, lost));
        let first = bytes;
        // The copies keep the first bytes within reach of the test at the end.
        (0..4).for_each(|index| ties.equate(Cell(index + 4), Cell(index), ByteSet::ALL));
        for _ in 0..rng.usize(1..5) {
            let (a, b, op) = (rng.usize(..4), rng.usize(..4), TIEABLE[rng.usize(..TIEABLE.len())]);
            match rng.u8(..8) {
                0 => ties.compare([vague(a), vague(b)], bytes[a] == bytes[b]),
                1 => {
                    let by = if rng.bool() { 1 } else { -1 };
                    let moved = u16::from_le_bytes([bytes[0], bytes[1]]).wrapping_add_signed(by);
                    bytes[..2].copy_from_slice(&moved.to_le_bytes());
                    ties.move_pointer(Cell(0), by, [[ByteSet::ALL; 2]; 2]);
                }
                _ => {
                    let (result, flags) = op.evaluate(bytes[a], bytes[b], sreg & op.reads());
                    let after = sreg & !op.writes() | flags & op.writes();
                    let flags = [sreg, after].map(|sreg| seen(rng, sreg)[rng.usize(..3)]);
                    let made = Byte { cell: vague(a).cell.filter(|_| op.keeps_result()), ..vague(a) };
                    ties.calculate(Calculation { op, operands: [vague(a), vague(b)], result: made, flags });
                    (bytes[a], sreg) = (if op.keeps_result() { result } else { bytes[a] }, after);
                }
            }
        }
        let real = [bytes, first].concat();
        assert_eq!(ties.tighten(|cell| real[cell.index()].into(), Effort::Check), Ok(vec![]), "seed {seed}");
    }
}

#[test]
fn the_bytes_of_a_sum_are_tied_as_a_word() {
    let vague = |index: u16| Byte { cell: Some(Cell(index)), values: ByteSet::ALL };
    let mut ties = Ties::default();
    (0..2).for_each(|half| ties.equate(Cell(half + 2), Cell(half), ByteSet::ALL));
    for (op, half, constant) in [(Add, 0, 0x58), (Adc, 1, 0x02)] {
        let operands = [vague(half), Byte { cell: None, values: constant.into() }];
        ties.calculate(Calculation { op, operands, result: vague(half), flags: [Ternary::UNKNOWN; 2] });
    }
    let members = |cell: Cell| [ByteSet::ALL, ByteSet::ALL, ByteSet::ALL, 1.into()][cell.index()];
    ties.learn(members);
    assert_eq!(ties.span_of_word(Cell(0), members, Effort::Search), Span { low: 0x358, high: 0x457 });
}
