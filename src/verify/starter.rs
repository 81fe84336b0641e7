//! A first spec for an image, made from the pins that it drives and the variables that it has.
//!
//! Invariant: a property is switched on only if it has just been proved, so the spec passes as it is written.

use super::locate::locate;
use super::{Settings, Verdict, program, verify};
use crate::chip::registers::{DDRB, DDRC, DDRD};
use crate::chip::{Bit, Instruction, Pc, Program, RAMEND};
use crate::image::{Image, Symbol, Type};
use crate::problem::Engine;
use crate::simulate::Simulator;
use crate::spec::{Questions, Spec, arduino_pin_name, variable_names};
use anyhow::Result;
use std::fmt::Write;

/// In nanoseconds of simulation, to see which pins become outputs.
const SURVEY_BUDGET: u64 = 50_000_000;
/// More would bury the properties that matter.
const MOST_VARIABLES: usize = 12;
const MOST_PAIRS: usize = 15;

struct Pin {
    name: String,
    latch: String,
    direction: String,
    arduino_name: Option<String>,
}

struct Suggestion {
    comment: String,
    name: String,
    formula: String,
    /// It is tried, and switched on if it holds. The others are only there to be edited.
    is_tried: bool,
    /// It is not worth a mention unless it holds.
    is_a_guess: bool,
}

impl Suggestion {
    fn example(name: &str, formula: &str, comment: &str) -> Self {
        Self {
            comment: comment.to_owned(),
            name: name.to_owned(),
            formula: formula.to_owned(),
            is_tried: false,
            is_a_guess: false,
        }
    }

    fn tried(name: &str, formula: &str, comment: &str) -> Self {
        Self { is_tried: true, ..Self::example(name, formula, comment) }
    }
}

pub fn starter_spec(image: &Image, settings: &Settings) -> Result<String> {
    let pins = output_pins(image, settings);
    let mut text = String::from(
        "# What this firmware should always or never do. The built-in checks run as well.\n\
         # always p, never p.  possibly p: p can become true.  eventually p: p is sure to become true.\n\n\
         # With the chip's clock, a failure has a real timing, and a formula can say within(10ms, p).\n\
         # [chip]\n# clock = \"16MHz\"\n\n\
         [checks]\n# Memory errors, races and hangs count, and do not only warn.\nstrict = true\n\n\
         [define]\n# The pins that were seen to become outputs. Rename them after what they switch.\n",
    );
    for pin in &pins {
        let comment = pin.arduino_name.as_ref().map(|name| format!("  # Arduino {name}")).unwrap_or_default();
        writeln!(text, "{} = \"{}\"{comment}", pin.name, pin.latch)?;
    }
    let suggestions = suggestions(image, &pins);
    let mut trial = Spec::parse("the new spec", text.clone())?;
    suggestions
        .iter()
        .filter(|suggestion| suggestion.is_tried)
        .for_each(|suggestion| trial.add_property(&suggestion.formula));
    let mut verdicts =
        verify(image, Questions::new(&trial, image)?, false, settings).into_iter().map(|answer| answer.verdict);
    for Suggestion { comment, name, formula, is_tried, is_a_guess } in suggestions {
        let (off, remark) = match is_tried.then(|| verdicts.next()).flatten() {
            Some(Verdict::Holds) => ("", ""),
            _ if is_a_guess => continue,
            Some(Verdict::Fails) => ("# ", " This fails at present."),
            Some(Verdict::Unknown) => ("# ", " This could not be decided quickly."),
            None => ("# ", ""),
        };
        let [name, formula] = [name, formula].map(toml::Value::String);
        writeln!(
            text,
            "\n# {}{remark}\n{off}[[property]]\n{off}name = {name}\n{off}formula = {formula}",
            crate::text::printable(&comment)
        )?;
    }
    Ok(text)
}

fn output_pins(image: &Image, settings: &Settings) -> Vec<Pin> {
    let (program, questions) = (program(image), Questions::default());
    let problem = settings.problem(&program, &questions, &[]);
    let mut simulator = Simulator::new(&problem, true);
    // What has been seen by the deadline will do.
    _ = simulator.advance(&[], SURVEY_BUDGET);
    let ports = [(DDRB, 'B'), (DDRC, 'C'), (DDRD, 'D')].into_iter();
    let pins = ports.flat_map(|(cell, port)| {
        crate::domain::ones(simulator.bits_seen(cell).into()).map(move |index| (cell, port, index))
    });
    let pin = |(cell, port, index): (crate::chip::Cell, char, usize)| Pin {
        name: format!("pin_{}{index}", port.to_ascii_lowercase()),
        latch: format!("PORT{port}.{index}"),
        direction: format!("DDR{port}.{index}"),
        arduino_name: arduino_pin_name(Bit { cell: cell.next(), index: index as u8 }),
    };
    pins.map(pin).collect()
}

fn suggestions(image: &Image, pins: &[Pin]) -> Vec<Suggestion> {
    let budget = (RAMEND + 1 - program(image).stack_limit) / 4 * 3;
    let comment = "The stack leaves a quarter of the free RAM unused.";
    let stack = Suggestion::tried("stack-budget", &format!("always stack_depth <= {budget}"), comment);
    [stack].into_iter().chain(about_pins(pins)).chain(about_variables(image)).collect()
}

fn about_pins(pins: &[Pin]) -> Vec<Suggestion> {
    let mut all = Vec::new();
    for Pin { name, direction, .. } in pins {
        let comment = format!("Some inputs set {name} high.");
        all.push(Suggestion::tried(&format!("{name}-can-go-high"), &format!("possibly {name}"), &comment));
        let comment = format!("Whatever has happened, {name} can be switched off again.");
        all.push(Suggestion::tried(&format!("{name}-recoverable"), &format!("always possibly not {name}"), &comment));
        let (formula, comment) =
            (format!("always ({direction} -> always {direction})"), format!("Once {name} is an output, it stays one."));
        all.push(Suggestion::tried(&format!("{name}-stays-output"), &formula, &comment));
    }
    let pairs = pins.iter().enumerate().flat_map(|(index, a)| pins[..index].iter().map(move |b| (&b.name, &a.name)));
    all.extend(pairs.take(MOST_PAIRS).map(|(a, b)| {
        let comment = format!("{a} and {b} are never high together.");
        Suggestion {
            is_a_guess: true,
            ..Suggestion::tried(&format!("{a}-excludes-{b}"), &format!("never ({a} and {b})"), &comment)
        }
    }));
    all
}

/// Whether it is only in libraries that code names a variable's address.
fn is_a_librarys(image: &Image, program: &Program, symbol: &Symbol) -> bool {
    let names_it = |&pc: &Pc| match program.at(pc) {
        Instruction::Lds { address, .. } | Instruction::Sts { address, .. } => address == symbol.address,
        _ => false,
    };
    let mut places = program.locations().filter(names_it).peekable();
    places.peek().is_some() && places.all(|pc| locate(image, pc).is_a_librarys())
}

fn about_variables(image: &Image) -> impl Iterator<Item = Suggestion> {
    let is_number = |symbol: &Symbol| match image.debug.variable_at(symbol.address) {
        Some(variable) if variable.is_transformed => false,
        Some(variable) => matches!(image.debug.type_of(variable.of), Type::Integer { .. } | Type::Enum { .. }),
        None => matches!(symbol.size, 1 | 2 | 4),
    };
    let program = program(image);
    let variables = variable_names(image).into_iter().filter(move |(symbol, name)| {
        is_number(symbol)
            && !is_a_librarys(image, &program, symbol)
            && !name.starts_with('_')
            && crate::text::printable(name) == *name
    });
    variables.take(MOST_VARIABLES).map(|(_, name)| {
        let comment = format!("{name} stays in range; put in its limit.");
        Suggestion::example(&format!("{name}-in-range"), &format!("always {name} <= 100"), &comment)
    })
}
