//! From conditions on readings, above all those under `[assume] inputs`, to the decision diagrams that the chip uses.
//!
//! Invariant: the diagrams of the assumptions allow exactly the readings that make them all true, there are such
//! readings, and no sensor is in two of those diagrams.

use super::pins;
use super::source::Quoted;
use super::term::{Operator, Term};
use crate::chip::{Bit, Cell, Constraint, NodeId, Pc, SRAM_START, Sensor, Sensors, Test};
use crate::domain::Ternary;
use anyhow::Result;
use indexmap::{IndexMap, IndexSet};
use std::collections::VecDeque;

/// The parts of terms that are evaluated for one diagram, which takes well under a second.
const MOST_WORK: usize = 1 << 24;
const TOO_INTRICATE: &str = "this assumption ties too many readings together; bound each channel by itself";
const OVERFLOW: &str = "for some readings, this assumption does not fit in 128 bits or shifts by a negative number";

/// A condition that does not come apart at `&&`, with the assumption that it is from.
struct Part<'p> {
    term: &'p Term,
    text: &'p Quoted,
    /// The bits of readings that it depends on.
    bits: Vec<(Sensor, u8)>,
    sensors: Sensors,
}

pub fn constraints(assumptions: &[(Term, &Quoted)]) -> Result<Vec<Constraint>> {
    let (mut parts, mut groups) = (Vec::new(), Vec::<Sensors>::new());
    for (term, text) in assumptions {
        if *term == Term::Constant(0) {
            return Err(contradiction(text, false));
        }
        take_apart(term, text, &mut parts);
    }
    for part in &parts {
        let joined = groups.extract_if(.., |group| group.meets(part.sensors)).fold(part.sensors, |a, b| a | b);
        groups.extend((!groups.contains(&joined)).then_some(joined));
    }
    let constraint = |group: Sensors| {
        constraint(&parts.iter().filter(|part| part.sensors == group || part.sensors.meets(group)).collect::<Vec<_>>())
    };
    groups.into_iter().filter_map(|group| constraint(group).transpose()).collect()
}

fn take_apart<'p>(term: &'p Term, text: &'p Quoted, parts: &mut Vec<Part<'p>>) {
    let is_truth = |term: &Term| matches!(term.bounds(Pc::RESET, &|_| Ternary::UNKNOWN), Some((0.., ..=1)));
    if let Term::Binary(Operator::And, operands) = term
        && operands.iter().all(is_truth)
    {
        return operands.iter().for_each(|operand| take_apart(operand, text, parts));
    }
    let bits = bits_of(term);
    parts.push(Part { term, text, sensors: bits.iter().map(|&(sensor, _)| sensor).collect(), bits });
}

/// The bits of readings that a term depends on.
fn bits_of(term: &Term) -> Vec<(Sensor, u8)> {
    let mut masks = [0; SRAM_START as usize];
    term.support(u128::MAX, &mut |cell, mask| masks.get_mut(cell.index()).into_iter().for_each(|own| *own |= mask));
    let is_used = |Bit { cell, index }| masks[cell.index()] >> index & 1 == 1;
    let all_bits = Sensor::all().flat_map(|sensor| (0..sensor.bits()).map(move |bit| (sensor, bit)));
    all_bits.filter(|&(sensor, bit)| is_used(sensor.bit(bit))).collect()
}

/// The diagrams of the first few comparisons in some atoms that speak of one channel and of nothing else.
pub fn comparisons<'t>(atoms: impl Iterator<Item = &'t Term>) -> Vec<Constraint> {
    let (mut pending, mut found) = (atoms.collect::<VecDeque<&Term>>(), IndexMap::new());
    while let Some(term) = pending.pop_front().filter(|_| found.len() < u8::BITS as usize) {
        let Term::Binary(operator, operands) = term else { continue };
        let bits = if operator.is_comparison() && pins::is_of_readings(term) { bits_of(term) } else { Vec::new() };
        if bits.first().is_some_and(|&(first, _)| first.latch().is_none() && bits.iter().all(|&(own, _)| own == first))
        {
            found.insert(term, bits);
        } else {
            pending.extend(operands.iter());
        }
    }
    found.into_iter().filter_map(|(term, bits)| Constraint::new(build([term].into_iter(), bits).ok()?.1)).collect()
}

fn contradiction(text: &Quoted, has_company: bool) -> anyhow::Error {
    let company = if has_company { " together with those before it" } else { "" };
    text.whole_error(&format!("no input meets the assumption `{}`{company}, so no run is left", text.value))
}

/// The diagram of some parts that share sensors, or `None` if they allow anything.
fn constraint(parts: &[&Part]) -> Result<Option<Constraint>> {
    let is_met = |parts: &[&Part]| matches!(diagram(parts), Ok((Constraint::ALLOWED.., _)));
    let outcome = diagram(parts);
    if let Ok((Constraint::ALLOWED.., tests)) = outcome {
        return Ok(Constraint::new(tests));
    }
    // The blame goes to the first part that is one too many.
    let counts: Vec<usize> = (1..parts.len()).collect();
    let last = counts.partition_point(|&count| is_met(&parts[..count]));
    let text = parts[last].text;
    let own: Vec<&Part> = parts.iter().copied().filter(|part| std::ptr::eq(part.text, text)).collect();
    Err(match diagram(&parts[..=last]) {
        Ok(_) => contradiction(text, is_met(&own)),
        Err(cause) => text.whole_error(cause),
    })
}

/// The root and the tests, or why there are none.
type Diagram = Result<(NodeId, Vec<Test>), &'static str>;

fn diagram(parts: &[&Part]) -> Diagram {
    build(parts.iter().map(|part| part.term), parts.iter().flat_map(|part| part.bits.iter().copied()).collect())
}

fn build<'t>(terms: impl Iterator<Item = &'t Term>, mut bits: Vec<(Sensor, u8)>) -> Diagram {
    bits.sort_unstable_by_key(|&(sensor, bit)| Test::rank(sensor, bit));
    bits.dedup();
    let mut builder = Builder { cells: [Ternary::UNKNOWN; _], tests: IndexSet::new(), work: 0 };
    let terms: Vec<(&Term, usize)> = terms.map(|term| (term, size(term))).collect();
    Ok((builder.split(&terms, &bits)?, builder.tests.into_iter().collect()))
}

fn size(term: &Term) -> usize {
    if let Term::Binary(_, operands) = term { 1 + operands.iter().map(size).sum::<usize>() } else { 1 }
}

struct Builder {
    /// The readings, as far as they have been fixed on the way to the node in hand.
    cells: [Ternary; SRAM_START as usize],
    tests: IndexSet<Test>,
    work: usize,
}

impl Builder {
    /// The node for some terms, each with its size. It fixes the bits from the last on until bounds decide them all.
    fn split(&mut self, terms: &[(&Term, usize)], bits: &[(Sensor, u8)]) -> Result<NodeId, &'static str> {
        let mut open = Vec::new();
        for &(term, size) in terms {
            self.work += size;
            match term.bounds(Pc::RESET, &|cell: Cell| self.cells.get(cell.index()).copied().unwrap_or(0.into())) {
                Some((0, 0)) => return Ok(Constraint::FORBIDDEN),
                Some((1.., _)) => {}
                _ => open.push((term, size)),
            }
        }
        if open.is_empty() {
            return Ok(Constraint::ALLOWED);
        }
        if self.work > MOST_WORK {
            return Err(TOO_INTRICATE);
        }
        let (&(sensor, bit), rest) = bits.split_last().ok_or(OVERFLOW)?;
        let (place, mut next) = (sensor.bit(bit), [Constraint::FORBIDDEN; 2]);
        let before = self.cells[place.cell.index()];
        for (level, next) in [0, place.mask()].into_iter().zip(&mut next) {
            self.cells[place.cell.index()] = Ternary::new(before.min() | level, before.unknown() & !place.mask());
            *next = self.split(&open, rest)?;
        }
        self.cells[place.cell.index()] = before;
        if next[0] == next[1] {
            return Ok(next[0]);
        }
        let (index, _) = self.tests.insert_full(Test { sensor, bit, next });
        (index < Constraint::MOST_TESTS).then(|| Constraint::FIRST_TEST + index as NodeId).ok_or(TOO_INTRICATE)
    }
}
