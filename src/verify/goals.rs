//! From checks and properties to the goals that engines work on.
//!
//! Invariant: a check or property holds exactly if all of its goals do.

use super::{Answer, Verdict};
use crate::chip::hidden::STOP;
use crate::chip::{Check, Program, Stop};
use crate::logic::{Claim, Formula, Formulas, Monitor, Node};
use crate::problem::{Goal, GoalId, Safety};
use crate::spec::{Field, Property, Questions, Term};
use rustc_hash::FxHashMap;

/// A property is split into no more goals than this, and has no more premises looked at.
const MOST_PARTS: usize = 16;

/// A check or a property.
pub struct Subject {
    pub check: Option<Check>,
    pub property: Option<usize>,
    pub goals: Vec<GoalId>,
    /// Goals that, if they hold, show the property to hold for a poor reason, each with the warning to give.
    pub vacuities: Vec<(GoalId, String)>,
}

/// Where a formula is judged.
#[derive(Clone, Copy)]
struct Start {
    /// True in the states at the starting point. `None` for reset.
    there: Option<Formula>,
    /// Every chip gets there, and by one way only.
    is_unique: bool,
}

const RESET: Start = Start { there: None, is_unique: true };

impl Subject {
    pub fn blank_answer(&self, questions: &Questions) -> Answer {
        let mut answer = Answer {
            check: self.check,
            name: self.check.map_or("", Check::name).to_owned(),
            expected: Verdict::Holds,
            assumptions: questions.assumptions.clone(),
            ..Answer::default()
        };
        if let Some(property) = self.property.map(|property| &questions.properties[property]) {
            (answer.name, answer.formula, answer.place) =
                (property.name.clone(), property.text.clone(), property.place.clone());
            (answer.expected, answer.warnings) = (property.expected.into(), property.warnings.clone());
            answer.from = property.from.as_ref().map(|(name, _)| name.clone());
        }
        answer
    }
}

/// The goal that a formula of one state is always true.
pub fn invariant(questions: &mut Questions, term: Term) -> Goal {
    let literal = questions.literal(term);
    let formula = questions.formulas.always(literal);
    goal(&mut questions.formulas, formula, RESET)
}

/// The goal that a formula of one state can always come true again.
pub fn recovery(questions: &mut Questions, term: Term) -> Goal {
    let (literal, formulas) = (questions.literal(term), &mut questions.formulas);
    let possibly = !formulas.always(!literal);
    let formula = formulas.always(possibly);
    goal(formulas, formula, RESET)
}

/// That the core has stopped at a check.
pub fn stops_at(check: Check) -> Term {
    Term::Field(Field::of_bytes(STOP, 1)).equals(Stop::Fault(check).code())
}

pub fn check(questions: &mut Questions, check: Check) -> Goal {
    invariant(questions, stops_at(check).equals(0))
}

pub fn plan(questions: &mut Questions, program: &Program) -> (Vec<Goal>, Vec<Subject>) {
    let (mut goals, mut subjects) = (Vec::new(), Vec::new());
    let mut add = |goal: Goal| {
        goals.push(goal);
        goals.len() - 1
    };
    for kind in questions.checks.clone() {
        subjects.push(Subject {
            check: Some(kind),
            property: None,
            goals: vec![add(check(questions, kind))],
            vacuities: Vec::new(),
        });
    }
    let mut straight = FxHashMap::default();
    for index in 0..questions.properties.len() {
        let start = questions.properties[index].from.as_ref().map(|&(_, pc)| pc).map_or(RESET, |pc| Start {
            there: Some(questions.literal(Term::Pc.equals(pc.word()))),
            is_unique: *straight.entry(pc).or_insert_with(|| crate::concrete::runs_straight_to(program, pc)),
        });
        let (property, formulas) = (&questions.properties[index], &mut questions.formulas);
        let own = conjuncts(formulas, property.formula)
            .into_iter()
            .map(|conjunct| add(goal(formulas, conjunct, start)))
            .collect();
        let vacuities = vacuities(formulas, property, start).map(|(goal, warning)| (add(goal), warning));
        subjects.push(Subject { check: None, property: Some(index), goals: own, vacuities: vacuities.collect() });
    }
    (goals, subjects)
}

/// The goals that would show a property to hold for a poor reason, each with the warning to give.
fn vacuities(formulas: &mut Formulas, property: &Property, start: Start) -> impl Iterator<Item = (Goal, String)> {
    let unreached = start.there.filter(|_| !start.is_unique).zip(property.from.as_ref()).map(|(there, (name, _))| {
        (there, RESET, format!("it holds only because its starting point `{name}` is never reached"))
    });
    let premises = property.premises.iter().take(MOST_PARTS).map(move |(text, premise)| {
        (*premise, start, format!("its premise `{text}` is never true, so that implication says nothing"))
    });
    unreached.into_iter().chain(premises).map(|(never, start, warning)| {
        let formula = formulas.always(!never);
        (Goal { is_passive: true, counterexample: None, ..goal(formulas, formula, start) }, warning)
    })
}

/// The parts of a conjunction, which different engines may be best at.
fn conjuncts(formulas: &Formulas, formula: Formula) -> Vec<Formula> {
    let (mut parts, mut pending) = (Vec::new(), vec![formula]);
    while let Some(part) = pending.pop() {
        match formulas[part] {
            Node::And(a, b) if parts.len() + pending.len() < MOST_PARTS => pending.extend([b, a]),
            _ => parts.push(part),
        }
    }
    parts
}

fn goal(formulas: &mut Formulas, claim: Formula, start: Start) -> Goal {
    let judged = |formulas: &mut Formulas, claim| start.there.map_or(claim, |there| formulas.at_first(there, claim));
    let (formula, opposite) = (judged(formulas, claim), judged(formulas, !claim));
    let safety =
        |formula, wants_violation| Monitor::new(formulas, formula).map(|monitor| Safety { monitor, wants_violation });
    // "At some first arrival" says the same as "at each" only if there is exactly one.
    let safety = safety(formula, false).or_else(|| safety(opposite, true).filter(|_| start.is_unique));
    let is_about_one_state = formulas.parts(claim).len() == 1;
    let witness = formulas.has_witness(claim).then_some(!opposite);
    let counterexample = (formulas.has_witness(!claim) || is_about_one_state).then_some(!formula);
    let claims = Claim::all_of(formulas, formula).filter(|_| safety.is_none()).unwrap_or_default();
    Goal { formula, witness, counterexample, safety, is_passive: false, is_timed: formulas.is_timed(formula), claims }
}
