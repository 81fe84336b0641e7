//! From a TOML spec and an image's names to µ-calculus formulas over atoms of the chip's state.
//!
//! Invariant: a spec is either understood whole or refused with the place and the cause.

mod atom;
mod eeprom;
mod file;
mod inputs;
mod loops;
mod names;
mod operand;
mod parse;
mod pins;
mod resolve;
mod source;
mod strict;
mod syntax;
mod term;
mod time;
mod tokens;
mod whole;

pub use atom::{Atom, Atoms};
pub use file::{Expectation, Spec};
pub use names::{arduino_pin_name, variable_names};
pub use pins::arduino_name_of;
pub use source::Place;
pub use strict::{Allowance, Strict, Strictness};
pub use term::{Field, Term};
pub use time::{PACED, frequency, frequency_in_words};

use crate::chip::hidden::STOP;
use crate::chip::{Bit, Boot, Check, Clock, Constraint, Model, Pc, Rules, Texts};
use crate::code::Stretch;
use crate::image::Image;
use crate::logic::{Formula, Formulas};
use anyhow::Result;
use std::cell::LazyCell;

/// Everything that is asked about one image.
#[derive(Default)]
pub struct Questions {
    pub formulas: Formulas,
    pub atoms: Atoms,
    pub checks: Vec<Check>,
    pub strictness: Strictness,
    pub model: Model,
    pub clock: Option<Clock>,
    /// That the core has not stopped, if there is a clock.
    pub is_running: Option<Formula>,
    /// What the EEPROM holds at power-on. Empty if nothing is assumed.
    pub eeprom: Vec<u8>,
    pub constraints: Vec<Constraint>,
    texts: Texts,
    pub finite_loops: Vec<Stretch>,
    pub outside_finite_loops: Option<Formula>,
    /// All that is assumed, as reports list it.
    pub assumptions: Vec<String>,
    pub properties: Vec<Property>,
}

pub struct Property {
    pub name: String,
    pub text: String,
    pub place: Option<Place>,
    pub formula: Formula,
    pub expected: Expectation,
    /// The property is judged at each first arrival here, or else at reset.
    pub from: Option<(String, Pc)>,
    /// The left sides of its implications that speak of one state, with their text.
    pub premises: Vec<(String, Formula)>,
    /// The registers and variables that it names.
    pub watches: Vec<Watch>,
    /// The Arduino pins that it names, each with its PORT bit.
    pub pins: Vec<(String, Bit)>,
    pub warnings: Vec<String>,
}

#[derive(Clone)]
pub struct Watch {
    pub name: String,
    pub term: Term,
}

/// Where a function starts.
pub fn entry_of(image: &Image, function: &str) -> Result<Pc, String> {
    names::Names::new(image).entry(function)
}

impl Questions {
    pub fn new(spec: &Spec, image: &Image) -> Result<Self> {
        let mut questions = Self {
            checks: spec.checks.clone(),
            strictness: spec.strictness.clone(),
            model: spec.model,
            ..Self::default()
        };
        let defines = resolve::Defines::parse(&spec.defines)?;
        let (names, mut cursor) = (LazyCell::new(|| names::Names::new(image)), source::Cursor::default());
        questions.assumptions.extend(spec.model.assumptions().map(|assumption| format!("twi: {}", assumption.name())));
        questions.set_clock(spec)?;
        if let Some((eeprom, word)) = &spec.eeprom {
            questions.eeprom = eeprom.contents(&image.flash).map_err(|message| word.whole_error(&message))?;
            questions.assumptions.push(format!("eeprom: {}", eeprom.name()));
        }
        questions.assumptions.extend(Boot::of(&image.flash).filter(|boot| !boot.has_application).map(|boot| {
            format!(
                "boot loader: it starts at {} in a locked section, and a run ends where it jumps to the application",
                boot.start.byte_address()
            )
        }));
        if !spec.ends.is_empty() {
            let loops = loops::Loops::new(image);
            for name in &spec.ends {
                questions.finite_loops.extend(loops.named(name, &names)?);
                questions.assumptions.push(format!("ends: {}", name.value));
            }
            questions.outside_finite_loops = Some(!questions.literal(loops.term(&questions.finite_loops)));
        }
        let assumed = spec.inputs.iter().map(|text| Ok((resolve::assumption(text, &defines, &names)?, text)));
        questions.constraints = inputs::constraints(&assumed.collect::<Result<Vec<_>>>()?)?;
        let on_one_line = |text: &source::Quoted| text.value.split_whitespace().collect::<Vec<_>>().join(" ");
        questions.assumptions.extend(spec.inputs.iter().map(|text| format!("inputs: {}", on_one_line(text))));
        for entry in &spec.properties {
            let property = resolve::property(entry, &defines, &names, &mut questions)?;
            questions.properties.push(Property { place: entry.formula.place(&mut cursor), ..property });
        }
        Ok(questions)
    }

    fn set_clock(&mut self, spec: &Spec) -> Result<()> {
        let Some(hertz) = spec.hertz else {
            let needless = spec.min_intervals.first();
            return needless
                .map_or(Ok(()), |(.., text)| Err(text.whole_error(&format!("`min-interval` {}", time::NEEDS_CLOCK))));
        };
        let mut clock = Clock::new(hertz);
        self.assumptions.push(format!("clock: {}", frequency_in_words(hertz)));
        for (event, duration, text) in &spec.min_intervals {
            clock.min_intervals.push((*event, duration.ticks(&clock, false)));
            self.assumptions.push(format!("min-interval: {} {}", event.name(), text.value));
        }
        (self.clock, self.is_running) =
            (Some(clock), Some(self.literal(Term::Field(Field::of_bytes(STOP, 1)).equals(0))));
        Ok(())
    }

    /// How the chip is to be run for them.
    pub fn rules(&self) -> Rules {
        let mut rules = Rules {
            model: self.model,
            checks_reserved_bits: self.checks.contains(&Check::ReservedBits),
            survived: Rules::SURVIVABLE.into_iter().filter(|check| !self.checks.contains(check)).collect(),
            eeprom: self.eeprom.clone(),
            exposed: self.atoms.live_bits(),
            comparisons: inputs::comparisons(self.atoms.terms().filter(|_| !self.model.kept.is_empty())),
            ..Rules::default()
        };
        rules.set_clock(self.clock.clone());
        rules.listen_for(self.texts.clone());
        self.constraints.iter().for_each(|constraint| rules.constrain(constraint.clone()));
        rules
    }

    /// The formula that a term is not zero.
    pub fn literal(&mut self, term: Term) -> Formula {
        let atom = self.atoms.add(term);
        self.formulas.add(crate::logic::Node::Literal(atom, true))
    }
}

#[cfg(test)]
mod tests;
