//! The grammar of formulas, one function for each level of precedence from the loosest to the tightest.
//!
//! Invariant: it never backtracks over more than a token, so it takes linear time and the first failure is the error.

use super::source::{Quoted, Span};
use super::syntax::{Connective, Expr, Kind, MAX_DEPTH, Modality};
use super::term::Operator;
use super::time::Duration;
use super::tokens::{Lexed, after_blanks, backticked, character, is_word_character, number, numeral, sign, text, word};
use crate::logic::{Fixpoint, Quantifier};
use nom::branch::alt;
use nom::bytes::complete::{take_while, take_while1};
use nom::character::complete::{anychar, char};
use nom::combinator::recognize;
use nom::{Offset, Parser as _};

/// Far more than anyone writes, and parsed in milliseconds.
const MAX_LENGTH: usize = 64 * 1024;

const TERM_LEVELS: [&[(&str, Operator)]; 6] = [
    &[("|", Operator::Or)],
    &[("^", Operator::Xor)],
    &[("&", Operator::And)],
    &[("<<", Operator::ShiftLeft), (">>", Operator::ShiftRight)],
    &[("+", Operator::Add), ("-", Operator::Subtract)],
    &[("*", Operator::Multiply), ("/", Operator::Divide), ("%", Operator::Remainder)],
];

const COMPARISONS: [(&str, Operator); 6] = [
    ("==", Operator::Equal),
    ("!=", Operator::Unequal),
    ("<", Operator::Less),
    ("<=", Operator::AtMost),
    (">", Operator::Greater),
    (">=", Operator::AtLeast),
];

/// They are operators only before an operand, where no name can stand, so they hide no variable and no define.
pub const WORDS: [&str; 5] = ["not", "always", "never", "eventually", "possibly"];

/// Arduino's functions, and what a formula has in their place.
const ARDUINO_WORDS: [(&[&str], &str); 5] = [
    (&["digitalRead"], "write `input(D2)` for the level that was last read from a pin, or `high(D2)` for an output"),
    (&["digitalWrite"], "write `high(D13)` or `low(D13)` for the level of an output"),
    (&["analogRead"], "write `analog(A0)` for the result that was last read from a channel"),
    (&["millis", "micros", "delay"], "speak of time with `within(10ms, p)` or `during(10ms, p)` and a clock"),
    (&["bitRead"], "write `x.3` for a bit"),
];

type Parsed<T> = Result<T, (Span, String)>;

pub fn parse(text: &Quoted) -> anyhow::Result<Expr> {
    // TOML joins such a line with the next, which the comment would swallow.
    let has_comment = |line: &str| {
        line.replace("'#'", "").split('`').step_by(2).any(|part| part.contains('#') || part.contains("//"))
    };
    if text.source.text[text.span.clone()].lines().any(|line| line.trim_end().ends_with('\\') && has_comment(line)) {
        return Err(text.whole_error("a comment would run on into the next line; leave out the `\\` after it"));
    }
    let mut parser = Parser { text: &text.value, rest: &text.value, nesting: 0 };
    parser.whole().map_err(|(span, message)| text.error(span, &message))
}

pub fn is_name(text: &str) -> bool {
    matches!(word(text), Ok(("", _)))
}

/// Whether a name can be written without backticks, which the temporal operators' cannot.
pub fn is_operand(name: &str) -> bool {
    parse(&Quoted::argument("", name)).is_ok()
}

struct Parser<'t> {
    text: &'t str,
    rest: &'t str,
    nesting: usize,
}

impl<'t> Parser<'t> {
    /// Where the next token starts.
    fn position(&self) -> usize {
        self.text.offset(after_blanks(self.rest))
    }

    fn peek<T>(&self, mut token: impl FnMut(&'t str) -> Lexed<'t, T>) -> Option<T> {
        token(after_blanks(self.rest)).ok().map(|(_, token)| token)
    }

    fn take<T>(&mut self, mut token: impl FnMut(&'t str) -> Lexed<'t, T>) -> Option<T> {
        let (rest, token) = token(after_blanks(self.rest)).ok()?;
        self.rest = rest;
        Some(token)
    }

    fn eat(&mut self, wanted: &str) -> bool {
        let token = |input| alt((sign, word)).parse(input);
        self.peek(token) == Some(wanted) && self.take(token).is_some()
    }

    fn eat_one_of<T: Copy>(&mut self, table: &[(&str, T)]) -> Option<T> {
        table.iter().find(|(token, _)| self.eat(token)).map(|&(_, meaning)| meaning)
    }

    fn unexpected<T>(&self, wanted: &str) -> Parsed<T> {
        let found = self.peek(|input| alt((sign, take_while1(is_word_character), recognize(anychar))).parse(input));
        let message = match found {
            Some("=") => "`=` does not compare; write `==`".to_owned(),
            Some("=>") => "an implication is written `->`".to_owned(),
            Some("U" | "R") => "`U` and `R` need a path quantifier and brackets, as in `A[p U q]`".to_owned(),
            Some(found) => format!("expected {wanted}, found `{found}`"),
            None => format!("expected {wanted}, but the formula ends here"),
        };
        Err((self.position()..self.position() + found.map_or(0, str::len), message))
    }

    fn expect(&mut self, wanted: &str) -> Parsed<()> {
        if self.eat(wanted) { Ok(()) } else { self.unexpected(&format!("`{wanted}`")) }
    }

    fn too_deep<T>(&self) -> Parsed<T> {
        Err((self.position()..self.position(), format!("the formula is nested more than {MAX_DEPTH} levels deep")))
    }

    /// A node that spans from `start` to the last token taken.
    fn node(&self, start: usize, kind: Kind) -> Parsed<Expr> {
        let expr = Expr::new(kind, start..self.text.offset(self.rest));
        if expr.depth > MAX_DEPTH { self.too_deep() } else { Ok(expr) }
    }

    fn nested(&mut self, inner: fn(&mut Self) -> Parsed<Expr>) -> Parsed<Expr> {
        self.nesting += 1;
        let expr = if self.nesting > MAX_DEPTH { self.too_deep() } else { inner(self) };
        self.nesting -= 1;
        expr
    }

    fn closed_by(&mut self, end: &str) -> Parsed<Expr> {
        let inner = self.nested(Self::formula)?;
        self.expect(end).map(|()| inner)
    }

    fn whole(&mut self) -> Parsed<Expr> {
        if self.text.len() > MAX_LENGTH {
            return Err((0..0, format!("the formula is too long: the limit is {MAX_LENGTH} bytes")));
        }
        let formula = self.formula()?;
        if after_blanks(self.rest).is_empty() { Ok(formula) } else { self.unexpected("an operator") }
    }

    fn formula(&mut self) -> Parsed<Expr> {
        let left = self.junction(["||", "or"], Connective::Or, |parser| {
            parser.junction(["&&", "and"], Connective::And, Self::prefixed)
        })?;
        match self.eat_one_of(&[("->", Connective::Implies), ("<->", Connective::Iff)]) {
            Some(connective) => self
                .nested(Self::formula)
                .and_then(|right| self.node(left.span.start, Kind::Logical(connective, left, right))),
            None => Ok(left),
        }
    }

    /// A chain of `&&` or `||`, as a balanced tree so that its length does not count as depth.
    fn junction(
        &mut self,
        tokens: [&str; 2],
        connective: Connective,
        operand: fn(&mut Self) -> Parsed<Expr>,
    ) -> Parsed<Expr> {
        fn balanced(connective: Connective, mut operands: Vec<Expr>) -> Expr {
            if operands.len() == 1 {
                return operands.remove(0);
            }
            let right = balanced(connective, operands.split_off(operands.len().div_ceil(2)));
            let left = balanced(connective, operands);
            let span = left.span.start..right.span.end;
            Expr::new(Kind::Logical(connective, left, right), span)
        }
        let mut operands = vec![operand(self)?];
        while tokens.iter().any(|token| self.eat(token)) {
            operands.push(operand(self)?);
        }
        Some(balanced(connective, operands)).filter(|tree| tree.depth <= MAX_DEPTH).map_or_else(|| self.too_deep(), Ok)
    }

    fn prefixed(&mut self) -> Parsed<Expr> {
        let (start, before) = (self.position(), self.rest);
        let kind = if self.eat("!") {
            Kind::Not(self.nested(Self::prefixed)?)
        } else if let Some(quantifier) = self.eat_one_of(&[("[]", Quantifier::All), ("<>", Quantifier::Exists)]) {
            Kind::Temporal(quantifier, Modality::Next, self.nested(Self::prefixed)?)
        } else if let Some(kind) = self.take(word).map(|word| self.after_keyword(word)).transpose()?.flatten() {
            kind
        } else {
            self.rest = before;
            return self.comparison();
        };
        self.node(start, kind)
    }

    /// What follows a word that opens a temporal formula, or `None` if it is an ordinary name.
    fn after_keyword(&mut self, keyword: &str) -> Parsed<Option<Kind>> {
        let fixpoint = if matches!(keyword, "mu" | "lfp") { Fixpoint::Least } else { Fixpoint::Greatest };
        let quantifier = if keyword.starts_with('A') { Quantifier::All } else { Quantifier::Exists };
        let modality =
            |letter| [Modality::Next, Modality::Finally, Modality::Globally]["XFG".find(letter).unwrap_or(0)];
        let binary = |is_until, left, right| {
            if is_until { Kind::Until(quantifier, left, right) } else { Kind::Release(quantifier, left, right) }
        };
        let is_macro = !WORDS.contains(&keyword) && self.eat_macro_bracket();
        Ok(Some(match (keyword, is_macro) {
            ("AX" | "EX" | "AF" | "EF" | "AG" | "EG", _) => {
                let operand = if is_macro { self.closed_by("]")? } else { self.nested(Self::prefixed)? };
                Kind::Temporal(quantifier, modality(&keyword[1..]), operand)
            }
            ("AU" | "EU" | "AR" | "ER", true) => {
                binary(keyword.ends_with('U'), self.closed_by(",")?, self.closed_by("]")?)
            }
            ("lfp" | "gfp", true) => Kind::Binder(fixpoint, self.variable(",")?, self.closed_by("]")?),
            ("mu" | "nu", false) if self.peek(word).is_some_and(|next| !matches!(next, "U" | "R")) => {
                Kind::Binder(fixpoint, self.variable(".")?, self.nested(Self::formula)?)
            }
            ("A" | "E", false)
                if self.peek(|input| (char('['), numeral, char(']')).parse(input)).is_none() && self.eat("[") =>
            {
                let left = self.nested(Self::formula)?;
                let is_until =
                    self.eat_one_of(&[("U", true), ("R", false)]).map_or_else(|| self.unexpected("`U` or `R`"), Ok)?;
                binary(is_until, left, self.closed_by("]")?)
            }
            ("not", false) if self.is_at_operand() => Kind::Not(self.nested(Self::prefixed)?),
            ("never", false) if self.is_at_operand() => {
                let operand = self.nested(Self::prefixed)?;
                Kind::Temporal(Quantifier::All, Modality::Globally, self.node(operand.span.start, Kind::Not(operand))?)
            }
            ("always" | "eventually" | "possibly", false) if self.is_at_operand() => {
                let quantifier = if keyword == "possibly" { Quantifier::Exists } else { Quantifier::All };
                let modality = if keyword == "always" { Modality::Globally } else { Modality::Finally };
                Kind::Temporal(quantifier, modality, self.nested(Self::prefixed)?)
            }
            ("within" | "during", false) if self.eat("(") => {
                Kind::Timed(keyword == "within", self.duration()?, self.closed_by(")")?)
            }
            _ => return Ok(None),
        }))
    }

    /// Whether the next token starts a formula, and could not follow a name.
    fn is_at_operand(&self) -> bool {
        match (self.peek(sign), self.peek(word)) {
            (Some(sign), _) => matches!(sign, "(" | "!" | "[]" | "<>"),
            (_, Some(word)) => !matches!(word, "U" | "R" | "and" | "or"),
            _ => !after_blanks(self.rest).is_empty(),
        }
    }

    /// The `![` of machine-check's spelling, which is not the `![]` of a negated next-step operator.
    fn eat_macro_bracket(&mut self) -> bool {
        let before = self.rest;
        let found = self.eat("!") && self.eat("[");
        if !found {
            self.rest = before;
        }
        found
    }

    fn duration(&mut self) -> Parsed<Duration> {
        let start = self.position();
        let text = self.take(take_while(|c| is_word_character(c) || ". ".contains(c))).unwrap_or_default();
        let duration = Duration::parse(text).map_err(|message| (start..start + text.trim_end().len(), message))?;
        self.expect(",").map(|()| duration)
    }

    fn variable(&mut self, end: &str) -> Parsed<String> {
        let name = self.take(word).map_or_else(|| self.unexpected("the name of a variable"), Ok)?;
        self.expect(end).map(|()| name.to_owned())
    }

    fn comparison(&mut self) -> Parsed<Expr> {
        let left = self.term(0)?;
        let Some(operator) = self.eat_one_of(&COMPARISONS) else { return Ok(left) };
        let (start, right) = (left.span.start, self.term(0)?);
        if self.eat_one_of(&COMPARISONS).is_some() {
            return Err((
                start..self.text.offset(self.rest),
                "comparisons do not chain; write `a < b && b < c`".to_owned(),
            ));
        }
        self.node(start, Kind::Arithmetic(operator, left, right))
    }

    fn term(&mut self, level: usize) -> Parsed<Expr> {
        let Some(operators) = TERM_LEVELS.get(level) else { return self.operand() };
        let mut left = self.term(level + 1)?;
        while let Some(operator) = self.eat_one_of(operators) {
            let right = self.term(level + 1)?;
            left = self.node(left.span.start, Kind::Arithmetic(operator, left, right))?;
        }
        Ok(left)
    }

    fn operand(&mut self) -> Parsed<Expr> {
        let start = self.position();
        let kind = if self.eat("-") { Kind::Negative(self.nested(Self::operand)?) } else { self.primary()? };
        let mut operand = self.node(start, kind)?;
        loop {
            let kind = if self.eat(".") {
                let member = self.take(take_while1(is_word_character));
                Kind::Member(operand, member.map_or_else(|| self.unexpected("a bit or a member"), Ok)?.to_owned())
            } else if self.eat("[") {
                Kind::Index(operand, self.closed_by("]")?)
            } else {
                return Ok(operand);
            };
            operand = self.node(start, kind)?;
        }
    }

    fn primary(&mut self) -> Parsed<Kind> {
        let start = self.position();
        if let Some(numeral) = self.take(numeral) {
            return number(numeral).map(Kind::Number).map_err(|message| (start..start + numeral.len(), message));
        }
        if let Some(character) = self.peek(character).filter(char::is_ascii).and_then(|_| self.take(character)) {
            return Ok(Kind::Number(u32::from(character).into()));
        }
        if let Some(symbol) = self.take(backticked) {
            return Ok(Kind::Symbol(symbol.to_owned()));
        }
        match (self.take(word).map(str::to_owned), self.eat("(")) {
            (Some(function), true) if function == "sent" => {
                let wanted = r#"a text in double quotes, such as `"OK\r\n"` or `"\x02"`"#;
                let bytes = self.take(text).map_or_else(|| self.unexpected(wanted), Ok)?;
                self.expect(")").map(|()| Kind::Sent(bytes))
            }
            (Some(function), true) => match ARDUINO_WORDS.iter().find(|(own, _)| own.contains(&function.as_str())) {
                Some((_, hint)) => {
                    Err((start..start + function.len(), format!("a formula cannot call `{function}`; {hint}")))
                }
                None => Ok(Kind::Call(function, self.closed_by(")")?)),
            },
            (Some(name), false) => Ok(Kind::Name(name)),
            (None, true) => Ok(Kind::Parenthesised(self.closed_by(")")?)),
            (None, false) => self.unexpected("a name, a number or `(`"),
        }
    }
}
