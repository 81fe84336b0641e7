//! From the tree of a formula to its meaning. Whatever speaks of one state becomes one atom.
//!
//! Invariant: the variable of a fixed point occurs only under an even number of negations, and never under `<->`.

use super::file::Entry;
use super::names::Names;
use super::operand::{Meaning, Operands};
use super::source::Quoted;
use super::syntax::{Connective, Expr, Kind, MAX_DEPTH, Modality};
use super::term::{Field, Operator, Term};
use super::{Property, Questions, names, parse, pins};
use crate::chip::Texts;
use crate::logic::{Fixpoint, Formula, Node, Quantifier};
use anyhow::Result;
use std::collections::BTreeMap;

/// Defines that use one another can make a short spec stand for a huge formula.
const MAX_PARTS: usize = 50_000;

pub struct Defines<'s>(BTreeMap<&'s str, (&'s Quoted, Expr)>);

impl<'s> Defines<'s> {
    pub fn parse(defines: &'s [(Quoted, Quoted)]) -> Result<Self> {
        let parsed = defines.iter().map(|(name, meaning)| match name.value.as_str() {
            word if !parse::is_name(word) => Err(name.whole_error("a name has only letters, digits and `_`")),
            word if !parse::is_operand(word) || names::BUILT_IN.contains(&word) || names::register(word).is_some() => {
                Err(name.whole_error(&format!("`{word}` already has a meaning")))
            }
            word => Ok((word, (meaning, parse::parse(meaning)?))),
        });
        parsed.collect::<Result<_>>().map(Self)
    }

    /// The name that an argument which should be a pin comes to, by way of any defines.
    fn pin_name<'e>(&'e self, function: &str, mut argument: &'e Expr) -> Option<String> {
        for _ in 0..MAX_DEPTH {
            argument = match &*argument.kind {
                Kind::Parenthesised(inner) => inner,
                Kind::Number(number @ 0..8) if function == "analog" => return Some(format!("A{number}")),
                Kind::Number(number) => return Some(format!("D{number}")),
                Kind::Name(name) => match self.0.get(name.as_str()) {
                    Some((_, tree)) => tree,
                    None => return Some(name.clone()),
                },
                Kind::Member(whole, bit) => {
                    let Kind::Name(register) = &*whole.kind else { return None };
                    return pins::name_of_bit(register, bit).filter(|_| !self.0.contains_key(register.as_str()));
                }
                _ => return None,
            };
        }
        None
    }
}

/// How many negations, and how many `<->`, are around a part.
#[derive(Clone, Copy, Default)]
struct Polarity {
    negations: usize,
    equivalences: usize,
}

struct Resolver<'r> {
    defines: &'r Defines<'r>,
    questions: &'r mut Questions,
    operands: Operands<'r>,
    fair: bool,
    /// Only readings and constants may be named.
    is_assumption: bool,
    /// The text that is being resolved, and the defines that led to it.
    text: &'r Quoted,
    expanding: Vec<&'r str>,
    bound: Vec<(&'r str, Formula, Polarity)>,
    polarity: Polarity,
    depth: usize,
    parts: usize,
    premises: Vec<(String, Formula)>,
    /// Whether a temporal operator or a fixed point is around the part in hand.
    is_in_time: bool,
    /// The parts that have none around them and none in them.
    timeless: Vec<&'r str>,
}

pub fn property(entry: &Entry, defines: &Defines, names: &Names, questions: &mut Questions) -> Result<Property> {
    let tree = parse::parse(&entry.formula)?;
    let mut resolver = Resolver { fair: entry.fair, ..Resolver::new(&entry.formula, defines, names, questions) };
    let whole = resolver.condition(&tree)?;
    resolver.note_if_timeless(&tree, &whole);
    let formula = resolver.lift(whole);
    let Resolver { mut operands, questions, premises, timeless, .. } = resolver;
    let model = &mut questions.model;
    (model.kept, model.probed) = (model.kept | operands.read, model.probed | operands.probed);
    let from = match &entry.from {
        Some(from) if from.value == "reset" => None,
        Some(from) => {
            Some((from.value.clone(), names.entry(&from.value).map_err(|message| from.whole_error(&message))?))
        }
        None if operands.names_variable => names.entry("main").ok().map(|main| ("main".to_owned(), main)),
        None => None,
    };
    let moment = from.as_ref().map_or("at reset".to_owned(), |(name, _)| format!("on the first arrival at `{name}`"));
    operands.warnings.extend(timeless.iter().map(|part| {
        format!(
            "`{part}` is under no temporal operator, so it speaks of one state only, the one {moment}; \
             to claim something for all time, put it inside `AG (...)`"
        )
    }));
    let (name, text, pins) = (entry.name.clone(), entry.formula.value.clone(), operands.pins.into_iter().collect());
    let (watches, warnings) = (operands.watches, operands.warnings.into_iter().collect());
    Ok(Property { name, text, place: None, formula, expected: entry.expected, from, premises, watches, pins, warnings })
}

/// A condition under `[assume] inputs`.
pub fn assumption(text: &Quoted, defines: &Defines, names: &Names) -> Result<Term> {
    // What is noted for a property, such as its premises, is of no use here.
    let (tree, mut unused) = (parse::parse(text)?, Questions::default());
    let mut resolver = Resolver { is_assumption: true, ..Resolver::new(text, defines, names, &mut unused) };
    let condition = resolver.condition(&tree)?;
    resolver.operands.term(condition, &text.value).map_err(|message| text.whole_error(&message))
}

/// Whether a part speaks of nothing but readings and constants.
fn is_about_inputs(meaning: &Meaning) -> bool {
    match meaning {
        Meaning::Object(_) | Meaning::Temporal(_) => false,
        Meaning::Field(field) => pins::is_of_readings(&Term::Field(*field)),
        Meaning::Number(term) | Meaning::Truth(term) => pins::is_of_readings(term),
    }
}

impl<'r> Resolver<'r> {
    fn new(text: &'r Quoted, defines: &'r Defines, names: &'r Names, questions: &'r mut Questions) -> Self {
        Self {
            defines,
            questions,
            operands: Operands::new(names),
            fair: true,
            is_assumption: false,
            text,
            expanding: Vec::new(),
            bound: Vec::new(),
            polarity: Polarity::default(),
            depth: 0,
            parts: 0,
            premises: Vec::new(),
            is_in_time: false,
            timeless: Vec::new(),
        }
    }

    fn error(&self, expr: &Expr, message: &str) -> anyhow::Error {
        self.text.error(expr.span.clone(), message)
    }

    fn spelling(&self, expr: &Expr) -> &'r str {
        &self.text.value[expr.span.clone()]
    }

    /// Resolves a part that has to be a formula, into an atom's term if it speaks of one state.
    fn condition(&mut self, expr: &'r Expr) -> Result<Meaning> {
        let earlier_guesses = self.operands.guesses.len();
        let (meaning, spelling) = (self.meaning(expr)?, self.spelling(expr));
        let condition = self.operands.condition(meaning, spelling).map_err(|message| self.error(expr, &message))?;
        if let Meaning::Truth(term) = &condition {
            self.operands.review_guesses(earlier_guesses, term);
        }
        Ok(condition)
    }

    fn note_if_timeless(&mut self, expr: &Expr, condition: &Meaning) {
        if !self.is_in_time && matches!(condition, Meaning::Truth(term) if !matches!(term, Term::Constant(_))) {
            self.timeless.push(self.spelling(expr));
        }
    }

    fn term(&mut self, expr: &'r Expr) -> Result<Term> {
        let (meaning, spelling) = (self.meaning(expr)?, self.spelling(expr));
        self.operands.term(meaning, spelling).map_err(|message| self.error(expr, &message))
    }

    fn lift(&mut self, condition: Meaning) -> Formula {
        match condition {
            Meaning::Temporal(formula) => formula,
            Meaning::Truth(Term::Constant(value)) => self.add(Node::Constant(value != 0)),
            Meaning::Truth(term) => self.questions.literal(term),
            _ => unreachable!("a condition is a truth value or a formula"),
        }
    }

    fn formula(&mut self, expr: &'r Expr) -> Result<Formula> {
        self.condition(expr).map(|condition| self.lift(condition))
    }

    fn add(&mut self, node: Node) -> Formula {
        self.questions.formulas.add(node)
    }

    fn meaning(&mut self, expr: &'r Expr) -> Result<Meaning> {
        (self.depth, self.parts) = (self.depth + 1, self.parts + 1);
        if self.depth > MAX_DEPTH || self.parts > MAX_PARTS {
            return Err(self.error(expr, "with its defines spelt out, the formula is too long or nested too deep"));
        }
        let was_in_time = self.is_in_time;
        self.is_in_time |= matches!(
            *expr.kind,
            Kind::Temporal(..) | Kind::Until(..) | Kind::Release(..) | Kind::Binder(..) | Kind::Timed(..)
        );
        let meaning = match &*expr.kind {
            Kind::Parenthesised(inner) => self.meaning(inner)?,
            Kind::Name(name) => self.name(expr, name)?,
            Kind::Not(inner) => negation(self.within(1, 0, |resolver| resolver.condition(inner))?),
            Kind::Logical(connective, left, right) => self.logical(*connective, left, right)?,
            Kind::Temporal(quantifier, modality, inner) => {
                Meaning::Temporal(self.temporal(*quantifier, *modality, inner)?)
            }
            Kind::Until(quantifier, left, right) => {
                let (hold, goal) = (self.formula(left)?, self.formula(right)?);
                Meaning::Temporal(self.questions.formulas.until(*quantifier, hold, goal, self.fair))
            }
            Kind::Release(quantifier, left, right) => {
                let (release, hold) = (self.formula(left)?, self.formula(right)?);
                Meaning::Temporal(self.questions.formulas.release(*quantifier, release, hold, self.fair))
            }
            Kind::Binder(fixpoint, name, body) => Meaning::Temporal(self.binder(*fixpoint, name, body)?),
            &Kind::Timed(is_within, duration, ref inner) => {
                let operand = self.formula(inner)?;
                let name = if is_within { "within" } else { "during" };
                let ticks = match &self.questions.clock {
                    Some(clock) => duration.ticks(clock, !is_within),
                    None if self.is_assumption => 0,
                    None => return Err(self.error(expr, &format!("`{name}` {}", super::time::NEEDS_CLOCK))),
                };
                Meaning::Temporal(self.add(Node::Timed { quantifier: Quantifier::All, is_within, ticks, operand }))
            }
            _ => self.value(expr)?.map_err(|message| self.error(expr, &message))?,
        };
        if self.is_assumption && !is_about_inputs(&meaning) {
            let cause = match meaning {
                Meaning::Temporal(_) => "an assumption holds at all times, and takes no temporal operator".to_owned(),
                _ => format!(
                    "an assumption about inputs cannot name `{}`; it can name `input(PIN)`, `analog(CHANNEL)`, \
                     constants, and defines of those",
                    self.spelling(expr)
                ),
            };
            return Err(self.error(expr, &cause));
        }
        (self.depth, self.is_in_time) = (self.depth - 1, was_in_time);
        Ok(meaning)
    }

    /// The meaning of a part that is built from numbers and names. The inner error is about this very part.
    fn value(&mut self, expr: &'r Expr) -> Result<Result<Meaning, String>> {
        Ok(match &*expr.kind {
            Kind::Number(value) => Ok(Meaning::Number(Term::Constant(*value))),
            Kind::Sent(text) => {
                let bit = self.questions.texts.add(text).ok_or(Texts::LIMITS.to_owned());
                bit.map(|bit| Meaning::Field(Field::of_bit(bit)))
            }
            Kind::Symbol(name) => self.operands.name(&format!("`{name}`"), std::iter::empty()),
            Kind::Negative(inner) => {
                Ok(Meaning::Number(Term::binary(Operator::Subtract, Term::Constant(0), self.term(inner)?)))
            }
            Kind::Arithmetic(operator, left, right) => {
                super::operand::arithmetic(*operator, self.term(left)?, self.term(right)?)
            }
            Kind::Member(whole, member) => {
                let whole = self.meaning(whole)?;
                self.operands.member(whole, member)
            }
            Kind::Index(array, index) => match (&*array.kind, self.term(index)?) {
                (Kind::Name(name), index) if name == "R" || name == "SRAM" => {
                    super::operand::memory_element(name, &index)
                }
                (_, index) => {
                    let (whole, spelling) = (self.meaning(array)?, self.spelling(array));
                    self.operands.element(whole, spelling, &index)
                }
            },
            Kind::Call(function, argument) => match (function.as_str(), &*argument.kind) {
                ("at" | "in", Kind::Name(name)) if !self.defines.0.contains_key(name.as_str()) => {
                    self.operands.location(function, name)
                }
                ("at" | "in", Kind::Symbol(name)) => self.operands.location(function, &format!("`{name}`")),
                _ if pins::FUNCTIONS.contains(&function.as_str()) => {
                    self.operands.of_pin(function, self.defines.pin_name(function, argument))
                }
                _ => {
                    super::operand::check_function(function).map_err(|message| self.error(expr, &message))?;
                    let argument = self.meaning(argument)?;
                    self.operands.call(function, argument)
                }
            },
            _ => unreachable!("formulas are resolved by `meaning`"),
        })
    }

    fn within<T>(&mut self, negations: usize, equivalences: usize, inner: impl FnOnce(&mut Self) -> T) -> T {
        let outer = self.polarity;
        self.polarity =
            Polarity { negations: outer.negations + negations, equivalences: outer.equivalences + equivalences };
        let result = inner(self);
        self.polarity = outer;
        result
    }

    fn name(&mut self, expr: &Expr, name: &'r str) -> Result<Meaning> {
        if let Some(&(_, binder, at_binder)) = self.bound.iter().rfind(|(bound, ..)| *bound == name) {
            if (self.polarity.negations - at_binder.negations) % 2 == 1
                || self.polarity.equivalences != at_binder.equivalences
            {
                let message =
                    format!("the fixed point is not monotone: `{name}` is negated here, by `!`, `->` or `<->`");
                return Err(self.error(expr, &message));
            }
            return Ok(Meaning::Temporal(self.add(Node::Variable(binder))));
        }
        let Some((text, tree)) = self.defines.0.get(name) else {
            let local_names = self.defines.0.keys().copied().chain(self.bound.iter().map(|&(name, ..)| name));
            return self.operands.name(name, local_names).map_err(|message| self.error(expr, &message));
        };
        if self.expanding.contains(&name) {
            // `count = "signed(count)"` gives a variable of the image a new reading.
            return self
                .operands
                .name(name, std::iter::empty())
                .map_err(|_| self.error(expr, &format!("`{name}` is defined by itself")));
        }
        let outer = (std::mem::replace(&mut self.text, text), std::mem::take(&mut self.bound));
        self.expanding.push(name);
        let meaning = self.meaning(tree)?;
        self.expanding.pop();
        (self.text, self.bound) = outer;
        Ok(meaning)
    }

    fn logical(&mut self, connective: Connective, left: &'r Expr, right: &'r Expr) -> Result<Meaning> {
        let (negations, equivalences) =
            (usize::from(connective == Connective::Implies), usize::from(connective == Connective::Iff));
        let a = self.within(negations, equivalences, |resolver| resolver.condition(left))?;
        let b = self.within(0, equivalences, |resolver| resolver.condition(right))?;
        let has_warned = self.note_short_reach(left, right, &b)
            || (connective == Connective::Implies && self.note_implication(left, &a));
        if !has_warned && matches!((&a, &b), (Meaning::Temporal(_), _) | (_, Meaning::Temporal(_))) {
            self.note_if_timeless(left, &a);
            self.note_if_timeless(right, &b);
        }
        let a = if connective == Connective::Implies { negation(a) } else { a };
        Ok(match (connective, a, b) {
            (Connective::And, Meaning::Truth(a), Meaning::Truth(b)) => {
                Meaning::Truth(Term::binary(Operator::And, a, b))
            }
            (Connective::Iff, Meaning::Truth(a), Meaning::Truth(b)) => {
                Meaning::Truth(Term::binary(Operator::Equal, a, b))
            }
            (_, Meaning::Truth(a), Meaning::Truth(b)) => Meaning::Truth(Term::binary(Operator::Or, a, b)),
            (_, a, b) => {
                let (a, b) = (self.lift(a), self.lift(b));
                let node = match connective {
                    Connective::And => Node::And(a, b),
                    Connective::Or | Connective::Implies => Node::Or(a, b),
                    Connective::Iff => Node::And(self.add(Node::Or(!a, b)), self.add(Node::Or(a, !b))),
                };
                Meaning::Temporal(self.add(node))
            }
        })
    }

    /// Warns where English would let a word such as `never` cover the next condition too, and returns whether it has.
    fn note_short_reach(&mut self, mut left: &Expr, right: &Expr, meaning: &Meaning) -> bool {
        while let Kind::Logical(_, _, last) | Kind::Not(last) = &*left.kind {
            left = last;
        }
        let (own, next) = (self.spelling(left), self.spelling(right));
        let word = parse::WORDS.into_iter().find(|word| own.starts_with(word));
        let Some(word) = word.filter(|_| matches!((&*left.kind, meaning), (Kind::Temporal(..), Meaning::Truth(_))))
        else {
            return false;
        };
        self.operands
            .warnings
            .insert(format!("in `{own}`, `{word}` does not cover the `{next}` that follows; use brackets"));
        true
    }

    /// Returns whether it has warned of missing brackets.
    fn note_implication(&mut self, left: &Expr, premise: &Meaning) -> bool {
        let spelling = self.spelling(left);
        match (&*left.kind, premise) {
            (Kind::Temporal(_, Modality::Globally, _), _)
                if !spelling.contains("![") && !spelling.starts_with("never") =>
            {
                let (operator, operand) =
                    spelling.split_at(spelling.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(0));
                let usual = format!("{operator} ({} -> ...)", operand.trim());
                let warning =
                    format!("`{spelling} -> ...` means `({spelling}) -> ...`; for the usual meaning write `{usual}`");
                self.operands.warnings.insert(warning);
                return true;
            }
            (_, Meaning::Truth(term))
                if self.polarity.negations.is_multiple_of(2) && self.polarity.equivalences == 0 =>
            {
                let premise = self.questions.literal(term.clone());
                self.premises.push((spelling.to_owned(), premise));
            }
            _ => {}
        }
        false
    }

    fn temporal(&mut self, quantifier: Quantifier, modality: Modality, inner: &'r Expr) -> Result<Formula> {
        let inner = self.formula(inner)?;
        let formulas = &mut self.questions.formulas;
        let always = formulas.add(Node::Constant(true));
        Ok(match modality {
            Modality::Next => formulas.add(Node::Next(quantifier, inner)),
            Modality::Finally => formulas.until(quantifier, always, inner, self.fair),
            Modality::Globally => formulas.release(quantifier, !always, inner, self.fair),
        })
    }

    fn binder(&mut self, fixpoint: Fixpoint, name: &'r str, body: &'r Expr) -> Result<Formula> {
        let binder = self.questions.formulas.reserve();
        self.bound.push((name, binder, self.polarity));
        let body = self.formula(body)?;
        self.bound.pop();
        self.questions.formulas.fill(binder, Node::Binder(fixpoint, body));
        Ok(binder)
    }
}

fn negation(condition: Meaning) -> Meaning {
    match condition {
        Meaning::Truth(term) => Meaning::Truth(Term::binary(Operator::Xor, term, Term::Constant(1))),
        Meaning::Temporal(formula) => Meaning::Temporal(!formula),
        other => other,
    }
}
