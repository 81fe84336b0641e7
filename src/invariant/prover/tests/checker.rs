//! The checker against proofs that are false or damaged.

use super::*;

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
