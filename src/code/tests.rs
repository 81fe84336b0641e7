//! The guesses about loops, on short programs.

use super::Carried;
use super::flow::Flow;
use super::liveness::{Live, Liveness};
use crate::chip::{Cell, Pc, Program};
use crate::testing::assemble;

#[test]
fn a_loop_that_is_left_only_for_a_jump_table_is_a_main_loop() {
    for (exit, is_main) in [("inc r30; ijmp", true), ("ret", false), ("end: rjmp @end", false)] {
        let flow = Flow::new(&Program::new(&assemble(&format!("round: sbic PINB, 0; rjmp @round; {exit}")).flash));
        let around = flow.loop_headed_by(Pc::RESET).unwrap();
        assert_eq!((around.is_main, around.is_endless), (is_main, false), "{exit}");
    }
}

#[test]
fn a_loop_carries_what_it_may_read_before_it_overwrites_it() {
    let source = "round: ldi r16, 0x01; sts 0x100, r16; sbic PINB, 0; sts 0x101, r16; rcall @look; rjmp @round
        look: push r17; lds r17, 0x100; lds r17, 0x101; add r17, r18; pop r17; ret";
    let program = Program::new(&assemble(source).flash);
    let mut carried = Carried::new(&program);
    let cells = [16, 17, 18, 0x100, 0x101, 0x102].map(Cell);
    let found = cells.into_iter().filter(|&cell| carried.includes(&program, Pc::RESET, cell));
    assert_eq!(Vec::from_iter(found), [Cell(18), Cell(0x101)]);
}

#[test]
fn saved_registers_are_arguments_only_where_the_code_shows_it() {
    let is_used = |source: &str, register: u8| {
        let liveness = Liveness::new(&Program::new(&assemble(source).flash));
        liveness.within(Pc::RESET, Live::default()).dead_registers() >> register & 1 == 0
    };
    assert_eq!(["nop", "ldi r18, 0x01"].map(|setup| is_used(&format!("{setup}; icall; ret"), 16)), [false, true]);
    let shared = "ldi r30, 0x03; ldi r31, 0x00; rjmp @save; out PORTB, r24; ret; save: push r16; push r28; ijmp";
    assert_eq!([16, 22, 24].map(|register| is_used(shared, register)), [false, false, true]);
}
