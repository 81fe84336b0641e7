//! The prover against `refine` on random programs: behind a long wait, and with summaries of functions.

use super::*;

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
