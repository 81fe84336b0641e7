//! The formula language and the spec file.

use super::term::Operator;
use super::*;
use crate::chip::Cell;
use crate::domain::{Ternary, Value};
use crate::testing::{check, project_file, questions, seeded};
use crate::verify::Verdict::{Fails, Holds, Unknown};
use proptest::prelude::*;

fn image(name: &str) -> Image {
    Image::load(&project_file(name)).unwrap()
}

fn shape(image: &Image, formula: &str) -> String {
    let questions = questions(image, &[formula]).unwrap_or_else(|error| panic!("{error}"));
    let parts = questions.formulas.parts(questions.properties[0].formula);
    let show = |&part: &Formula| match questions.formulas[part] {
        crate::logic::Node::Literal(atom, value) => format!("{value} {:?}", questions.atoms[atom].term),
        node => format!("{node:?}").chars().filter(|c| !c.is_ascii_digit()).collect(),
    };
    parts.iter().map(show).collect()
}

#[test]
fn spellings_that_mean_the_same() {
    for (a, b) in [
        ("AG R16 == 1 -> EF R17 == 2", "(AG (R16 == 1)) -> (EF (R17 == 2))"),
        ("EX R0.0 -> EX R0.1 -> EX R0.2", "EX R0.0 -> (EX R0.1 -> EX R0.2)"),
        ("R0.0 || R0.1 && !R0 == 3", "R0.0 || (R0.1 && !(R0 == 3))"),
        ("R0 | R1 ^ R2 & R3 << 1 + R4 == 0", "(R0 | (R1 ^ (R2 & (R3 << (1 + R4))))) == 0"),
        ("R0 - 1 - R2 < -3", "((R0 - 1) - R2) < (0 - 3)"),
        ("R0.0 && mu X. R0.1 || <> X", "R0.0 && (mu X. (R0.1 || EX X))"),
        ("AG![EF![as_unsigned(R[16]) > 0b101]]", "AG EF R16 > 5"),
        ("AU![SRAM[1] == 'a', ER![true, as_signed(SPL) < 0]]", "A[byte(0x101) == 97 U E[true R signed(SPL) < 0]]"),
        ("lfp![X, gfp![Y, AX![X] || AX![Y]]]", "mu X. nu Y. [] X || [] Y"),
        ("AG ![] PORTB.PB3", "AG (!(AX portb.3))"),
        ("D13 && A0 && DDRD.PD2", "PORTB.5 && PORTC.0 && DDRD.DDD2"),
        ("at(0x8c)", "PC == 0x46"),
        ("always (R0.0 and not R0.1 or R0.2 -> eventually D13)", "AG (R0.0 && !R0.1 || R0.2 -> AF D13)"),
        ("never R0 > 3 // a line\n and /* a few words */ possibly ![] D2 # the end", "AG !(R0 > 3) && EF !AX D2"),
        ("R0 + R1 * 3 % 5 / 2 == HIGH - LOW", "R0 + (((R1 * 3) % 5) / 2) == 1"),
        ("-7 / 2 == R0 + -7 % 2", "-3 == R0 + -1"),
        ("high(13) && input(2) && analog(1) > analog(14)", "high(D13) && input(D2) && analog(A1) > analog(A0)"),
    ] {
        assert_eq!(shape(&Image::default(), a), shape(&Image::default(), b), "{a}");
    }
}

#[test]
fn variables_have_their_c_types_from_dwarf_and_from_stabs() {
    for name in ["tests/fixtures/types-dwarf.elf", "tests/fixtures/types-stabs.elf"] {
        let image = image(name);
        let formulas = [
            "level == -3 && unsigned(level) == 253 && wide == -70000 && letter == 'x'",
            "grid[1][2] == -6 && motor.speed == 300 && motor.trim == -2 && motor.mode == RUNNING",
            "motor.armed && motor.history[1] == 9 && ready && left::count == 1 && right::count == 2",
        ];
        for answer in crate::testing::answers(&image, &formulas, &crate::testing::settings(None)) {
            assert_eq!((answer.verdict, answer.from.as_deref()), (Holds, Some("main")), "{name}: {}", answer.name);
        }
    }
}

#[test]
fn cpp_names_are_demangled() {
    let (image, formula) =
        (image("tests/fixtures/classes.elf"), "drive::left.speed == -5 && left.id == 7 && EF in(drive::Motor::stop)");
    assert_eq!(crate::testing::answers(&image, &[formula], &crate::testing::settings(None))[0].verdict, Holds);
    let rust = crate::image::Symbol::new("_ZN5blink5COUNT17h0123456789abcdefE", 0x100, 1);
    assert_eq!(rust.name, "blink::COUNT");
}

#[test]
fn mistakes_are_named() {
    let image = image("tests/fixtures/types-dwarf.elf");
    let (deep, long) = ("!".repeat(200) + "true", "1 + ".repeat(200) + "1 == 0");
    for (formula, wanted) in [
        ("PROTB == 0", "did you mean `PORTB`"),
        ("levle == 0", "did you mean `level`"),
        ("motor.sped == 0", "did you mean `speed`"),
        ("count == 0", "write one of: right::count, left::count"),
        ("grid[2][0] == 0", "out of range"),
        ("grid[0] == 0", "is an array"),
        ("ratio > 0", "floating-point"),
        ("PINB.0", "is an input"),
        ("TCNT1 > 0", "`TCNT1` is an input"),
        ("AG PORTB", "compare it"),
        ("PORTB = 0", "`==`"),
        ("PORTB.8", "no bit 8"),
        ("R0 / R1 == 0", "a divisor has to be a constant"),
        ("always -R0 < 2", "put that in brackets"),
        ("R0 % 0 == 0", "other than 0"),
        ("digitalRead(2) == HIGH", "`input(D2)`"),
        ("millis() > 5", "`within(10ms, p)`"),
        ("__data_end > 5", "a name for the address"),
        ("R0 == ‘a’", "curly quote"),
        ("1 < R0 < 3", "do not chain"),
        ("R0 == 010", "octal"),
        ("R0 == 010u", "octal"),
        ("R0 == 0100000000000000000000000", "octal"),
        ("(true", "expected `)`"),
        ("mu X. !X", "not monotone"),
        ("nu X. X -> true", "not monotone"),
        ("nu X. !(X <-> true)", "not monotone"),
        ("at(0x8d)", "even byte address"),
        ("at(mian)", "did you mean `main`"),
        ("(EF true) + 1 == 0", "not a number"),
        (&deep, "nested"),
        (&long, "nested"),
    ] {
        let error = questions(&image, &[formula]).err().unwrap_or_else(|| panic!("{formula} was accepted")).to_string();
        assert!(error.contains(wanted), "{formula}: {error}");
    }
}

#[test]
fn errors_in_a_file_have_their_line_and_column() {
    let doubling: String = (0..40).map(|n| format!("d{n} = \"d{m} && d{m}\"\n", m = n + 1)).collect();
    for (text, wanted) in [
        ("[[property]]\nformula = \"AG PROTB == 0\"", "s.toml:2:15: unknown name"),
        ("[[property]]\nformula = \"\"\"\nAG \\\n  (\tPROTB == 0)\"\"\"", "s.toml:4:5: unknown name"),
        ("[[property]]\nformla = \"true\"", "did you mean `formula`"),
        ("[[property]]\nformula\u{200B}= \"true\"", "invisible character U+200B"),
        ("[[property]]\nformula = “true”", "curly quote “"),
        ("[[property]]\nformula = \"\"\"AG R0.0 # why \\\n && false\"\"\"", "run on into the next line"),
        ("[define]\nhalf = 0.5", "s.toml:2:8: expected a string, a whole number"),
        ("[property]\nformula = \"true\"", "[[property]]"),
        ("[[property]]\nformula = \"true\"\nexpect = \"hold\"", "did you mean `holds`"),
        ("[checks]\nreserved_bits = true", "did you mean `reserved-bits`"),
        ("[define]\na = \"b\"\nb = \"a\"\n[[property]]\nformula = \"a\"", "defined by itself"),
        ("[define]\nPORTB = \"1\"", "s.toml:2:1: `PORTB` already has a meaning"),
        (&format!("[define]\n{doubling}d40 = \"true\"\n[[property]]\nformula = \"d0\""), "too long"),
    ] {
        let questions =
            Spec::parse("s.toml", text.to_owned()).and_then(|spec| Questions::new(&spec, &Image::default()));
        let error = questions.err().unwrap().to_string();
        assert!(error.contains(wanted), "{error}");
    }
}

#[test]
fn plain_words_take_no_name_from_a_define() {
    for word in ["not", "always", "never", "eventually", "possibly", "and", "or", "HIGH", "LOW"] {
        let text = format!(
            "[define]\n{word} = 260\non = true\n[[property]]\nexpect\u{A0}= false\n\
             formula = 'A[on && 5 < {word} U {word} - 4 == 256] && not {word} == 1 && {word} * 2 == 520'"
        );
        let text = if matches!(word, "and" | "or") { text.replace("not ", "!") } else { text };
        let questions = Questions::new(&Spec::parse("s.toml", text).unwrap(), &Image::default()).unwrap();
        assert_eq!((questions.atoms.count(), questions.properties[0].expected), (0, Expectation::Fails), "{word}");
    }
}

#[test]
fn an_implication_after_a_bare_ag_gets_a_warning() {
    let warnings = |formula| questions(&Image::default(), &[formula]).unwrap().properties.remove(0).warnings;
    assert!(warnings("AG R0.0 -> R0.1")[0].contains("write `AG (R0.0 -> ...)`"));
    assert!(warnings("(AG R0.0) -> AG R0.1").is_empty());
    for formula in ["never R0.0 -> R0.1", "always (R0.2 -> R0.3 or never R0.0 or R0.1)"] {
        assert_eq!(
            warnings(formula),
            ["in `never R0.0`, `never` does not cover the `R0.1` that follows; use brackets"]
        );
    }
    assert!(warnings("always (R0.2 -> R0.1 or never R0.0) and possibly R0.1").is_empty());
}

#[test]
fn arithmetic_does_not_wrap_and_gives_up_rather_than_overflow() {
    check(
        "ldi r16, 0xc8; end: rjmp @end",
        &[
            ("AX R16 + R16 == 400", Holds),
            ("AX R16 - 201 > 0", Fails),
            ("AX signed(R16) >> 1 == -28", Holds),
            ("AX 1 << R16 > 0", Unknown),
        ],
    );
}

fn term() -> impl Strategy<Value = Term> {
    use Operator::*;
    let field = (0..12u32, 1..5u32, any::<bool>())
        .prop_map(|(first_bit, bits, signed)| Term::Field(Field { first_bit, bits, signed }));
    let operator = prop::sample::select(&[
        Add, Subtract, Multiply, Divide, Remainder, And, Or, Xor, ShiftLeft, ShiftRight, Equal, Unequal, Less, AtMost,
        Greater, AtLeast,
    ]);
    prop_oneof![field, (-9..9i128).prop_map(Term::Constant)].prop_recursive(3, 8, 2, move |inner| {
        (operator.clone(), inner.clone(), inner).prop_map(|(operator, a, b)| Term::binary(operator, a, b))
    })
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn an_atom_is_decided_only_if_all_values_agree(term in term(), limit in -9..9, bytes: [[u8; 2]; 3]) {
        let (mut atoms, [ones, unknown, picked]) = (Atoms::default(), bytes);
        let id = atoms.add(term.at_most(limit));
        let vague = |cell: Cell| Ternary::new(ones[cell.index()], unknown[cell.index()]);
        let single = |cell: Cell| vague(cell).replacing(unknown[cell.index()], picked[cell.index()].into());
        let (atom, exact) = (&atoms[id], atoms[id].truth(Pc::RESET, &single));
        for decided in [atom.truth(Pc::RESET, &vague), atom.truth_over(Pc::RESET, |cell| vague(cell).into())] {
            prop_assert!(decided.is_none() || exact.is_none() || decided == exact);
        }
    }

    #[test]
    fn no_formula_makes_the_parser_panic(tokens in prop::collection::vec(prop::sample::select(&TOKENS[..]), 0..12)) {
        let formula = tokens.concat();
        let spec = format!("[[property]]\nformula = {}", toml::Value::from(formula.as_str()));
        let in_file = Spec::parse("s.toml", spec).and_then(|spec| Questions::new(&spec, &Image::default()));
        prop_assert_eq!(questions(&Image::default(), &[&formula]).is_ok(), in_file.is_ok());
    }
}

const TOKENS: [&str; 40] = [
    "AG ",
    "E[",
    " U ",
    " R ",
    "]",
    "[",
    "(",
    ")",
    "!",
    "![",
    "mu X.",
    "X",
    "lfp",
    ",",
    "->",
    "<->",
    "&&",
    "==",
    "<",
    "<<",
    "-",
    ".",
    "3",
    "0x",
    "99999999999999999999999999999999999999999",
    "R0",
    "R[",
    "PORTB",
    "PC",
    "at(",
    "signed(",
    "byte(",
    "'",
    "`",
    "é",
    "\n",
    "\\",
    "true",
    "[]",
    "::",
];
