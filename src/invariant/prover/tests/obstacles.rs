//! Where the prover stops for want of memory or precision, and what it blames.

use super::*;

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
