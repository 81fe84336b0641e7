//! The words, signs and literals of formulas.
//!
//! Invariant: a token is read from the start of its input, and a number that C would read differently is refused.

use nom::Parser as _;
use nom::branch::alt;
use nom::bytes::complete::{is_not, tag, take_until, take_while, take_while_m_n};
use nom::character::complete::{anychar, char, digit1, none_of, satisfy};
use nom::combinator::{map_opt, recognize};
use nom::multi::{many0, separated_list1};
use nom::sequence::{delimited, preceded};

/// Every token that is not a word, the longer before their prefixes.
const SIGNS: [&str; 31] = [
    "<->", "->", "||", "&&", "==", "!=", "<=", ">=", "<<", ">>", "<>", "[]", "<", ">", "|", "^", "&", "+", "-", "!",
    "(", ")", "[", "]", ",", ".", "=>", "=", "*", "/", "%",
];

pub type Lexed<'t, T> = nom::IResult<&'t str, T, ()>;

/// What is left after any spaces and comments.
pub fn after_blanks(mut input: &str) -> &str {
    let comment = |input| -> Lexed<'_, &str> {
        let line = preceded(alt((tag("//"), tag("#"))), take_while(|c| c != '\n'));
        alt((line, delimited(tag("/*"), take_until("*/"), tag("*/")))).parse(input)
    };
    while let Ok((rest, _)) = comment(input.trim_start()) {
        input = rest;
    }
    input.trim_start()
}

pub fn is_word_character(c: char) -> bool {
    c.is_alphanumeric() || matches!(c, '_' | '$')
}

pub fn word(input: &str) -> Lexed<'_, &str> {
    let part = (satisfy(|c| is_word_character(c) && !c.is_ascii_digit()), take_while(is_word_character));
    recognize(separated_list1(tag("::"), part)).parse(input)
}

pub fn sign(input: &str) -> Lexed<'_, &str> {
    SIGNS.iter().find_map(|&sign| tag::<_, _, ()>(sign).parse(input).ok()).ok_or(nom::Err::Error(()))
}

pub fn numeral(input: &str) -> Lexed<'_, &str> {
    recognize((digit1, take_while(is_word_character))).parse(input)
}

fn escape(input: &str) -> Lexed<'_, char> {
    let escapes = [('n', '\n'), ('r', '\r'), ('t', '\t'), ('0', '\0'), ('\\', '\\'), ('\'', '\''), ('"', '"')];
    let meaning = |letter| escapes.iter().find(|&&(own, _)| own == letter).map(|&(_, meaning)| meaning);
    preceded(char('\\'), map_opt(anychar, meaning)).parse(input)
}

pub fn character(input: &str) -> Lexed<'_, char> {
    delimited(char('\''), alt((escape, none_of("\\'"))), char('\'')).parse(input)
}

/// The bytes of a text in double quotes, which is UTF-8 but for those that are written as in `\xff`.
pub fn text(input: &str) -> Lexed<'_, Vec<u8>> {
    let digits = take_while_m_n(2, 2, |c: char| c.is_ascii_hexdigit());
    let byte = preceded(tag("\\x"), map_opt(digits, |digits| Some(vec![u8::from_str_radix(digits, 16).ok()?])));
    let letter = alt((escape, none_of("\\\""))).map(|letter| letter.to_string().into_bytes());
    delimited(char('"'), many0(alt((byte, letter))), char('"')).map(|parts| parts.concat()).parse(input)
}

pub fn backticked(input: &str) -> Lexed<'_, &str> {
    delimited(char('`'), is_not("`"), char('`')).parse(input)
}

pub fn number(numeral: &str) -> Result<i128, String> {
    let plain = numeral.to_ascii_lowercase().replace('_', "");
    let plain = plain.trim_end_matches(['u', 'l']);
    let (digits, radix) = match plain.split_at_checked(2) {
        Some(("0x", digits)) => (digits, 16),
        Some(("0b", digits)) => (digits, 2),
        _ if plain.starts_with('0') && plain.parse::<i128>().is_ok_and(|value| value > 7) => {
            return Err(format!("C would read `{numeral}` as octal; leave out the leading zero"));
        }
        _ => (plain, 10),
    };
    i128::from_str_radix(digits, radix).map_err(|error| format!("`{numeral}` is not a number: {error}"))
}
