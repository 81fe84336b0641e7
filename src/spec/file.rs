//! The TOML file of a spec.
//!
//! Invariant: every key and every fixed word is checked here; formulas are only kept, with their places.

use super::eeprom::Eeprom;
use super::source::{Cursor, Quoted, Source};
use super::strict::{Allowance, Strict, Strictness};
use super::time::{self, Duration};
use crate::chip::{Assumption, Check, Event, Model};
use crate::text::{self, Stray, suggestion};
use anyhow::{Context, Result};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use toml::Spanned;

/// Room for thousands of properties.
const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expectation {
    Holds,
    Fails,
}

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
struct Document {
    chip: ChipTable,
    checks: BTreeMap<Spanned<String>, bool>,
    define: BTreeMap<Spanned<String>, Spanned<toml::Value>>,
    assume: AssumeTable,
    property: Vec<PropertyTable>,
    allow: Vec<AllowTable>,
}

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
struct ChipTable {
    clock: Option<Spanned<toml::Value>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AllowTable {
    check: Spanned<String>,
    #[serde(rename = "in")]
    within: Spanned<String>,
    /// It is for whoever reads the spec.
    #[serde(rename = "why")]
    _why: Option<String>,
}

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
struct AssumeTable {
    eeprom: Option<Spanned<String>>,
    twi: Vec<Spanned<String>>,
    ends: Vec<Spanned<String>>,
    inputs: Vec<Spanned<String>>,
    #[serde(rename = "min-interval")]
    min_interval: BTreeMap<Spanned<String>, Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PropertyTable {
    name: Option<Spanned<String>>,
    formula: Spanned<String>,
    expect: Option<Spanned<toml::Value>>,
    from: Option<Spanned<String>>,
    fair: Option<bool>,
}

#[derive(Clone)]
pub struct Entry {
    pub name: String,
    pub formula: Quoted,
    pub expected: Expectation,
    pub from: Option<Quoted>,
    pub fair: bool,
}

#[derive(Clone)]
pub struct Spec {
    pub checks: Vec<Check>,
    pub strictness: Strictness,
    pub hertz: Option<u64>,
    pub(super) min_intervals: Vec<(Event, Duration, Quoted)>,
    pub(super) model: Model,
    pub(super) eeprom: Option<(Eeprom, Quoted)>,
    pub(super) ends: Vec<Quoted>,
    pub(super) inputs: Vec<Quoted>,
    /// Each name with what it stands for.
    pub(super) defines: Vec<(Quoted, Quoted)>,
    pub(super) properties: Vec<Entry>,
}

impl Default for Spec {
    fn default() -> Self {
        let checks = Check::ALL.into_iter().filter(|&check| check != Check::ReservedBits).collect();
        Self {
            checks,
            strictness: Strictness::default(),
            hertz: None,
            min_intervals: Vec::new(),
            model: Model::default(),
            eeprom: None,
            ends: Vec::new(),
            inputs: Vec::new(),
            defines: Vec::new(),
            properties: Vec::new(),
        }
    }
}

impl Spec {
    pub fn load(path: &Path) -> Result<Self> {
        let text = text::read_file(path, MAX_FILE_BYTES).and_then(|bytes| text::decode(&bytes, Stray::Windows));
        Self::parse(&path.display().to_string(), text.with_context(|| path.display().to_string())?)
    }

    pub fn parse(name: &str, text: String) -> Result<Self> {
        // Text from a web page may have non-breaking spaces, which TOML takes in strings and comments only.
        let is_spoilt = text.contains('\u{A0}') && text.parse::<toml::Table>().is_err();
        let text = if is_spoilt { text.replace('\u{A0}', " ") } else { text };
        let source = Arc::new(Source { name: name.to_owned(), text, is_file: true });
        let document: Document = toml::from_str(&source.text)
            .map_err(|error| source.error(error.span().unwrap_or_default(), &reword(error.message())))?;
        let quoted = |string: Spanned<String>| Quoted {
            span: string.span(),
            value: string.into_inner(),
            source: source.clone(),
        };
        let scalar = |value: Spanned<toml::Value>| {
            let text = match value.get_ref() {
                toml::Value::String(text) => text.clone(),
                toml::Value::Integer(number) => number.to_string(),
                toml::Value::Boolean(truth) => truth.to_string(),
                _ => return Err(source.error(value.span(), "expected a string, a whole number, `true` or `false`")),
            };
            Ok(quoted(Spanned::new(value.span(), text)))
        };
        let mut spec = Self::default();
        for (name, is_on) in document.checks {
            spec.switch(&quoted(name), is_on)?;
        }
        for AllowTable { check, within, .. } in document.allow {
            let (check, within) = (one_of("strict check", Strict::ALL, Strict::name, &quoted(check))?, quoted(within));
            let place = within.place(&mut Cursor::default());
            spec.strictness.allowed.push(Allowance { check, within: within.value, place });
        }
        document.assume.twi.into_iter().try_for_each(|name| spec.assume(&quoted(name)))?;
        if let Some(word) = document.assume.eeprom.map(quoted) {
            spec.eeprom = Some((one_of("state of the EEPROM", Eeprom::ALL, Eeprom::name, &word)?, word));
        }
        if let Some(clock) = document.chip.clock {
            let text = clock.get_ref().as_str().map_or_else(|| clock.get_ref().to_string(), str::to_owned);
            spec.hertz = Some(time::frequency(&text).map_err(|message| source.error(clock.span(), &message))?);
        }
        for (name, text) in document.assume.min_interval.into_iter().map(|(name, text)| (quoted(name), quoted(text))) {
            let duration = Duration::parse(&text.value).map_err(|message| text.whole_error(&message))?;
            spec.min_intervals.push((one_of("outside event", time::PACED, Event::name, &name)?, duration, text));
        }
        spec.ends = document.assume.ends.into_iter().map(quoted).collect();
        spec.inputs = document.assume.inputs.into_iter().map(quoted).collect();
        for (name, meaning) in document.define {
            spec.defines.push((quoted(name), scalar(meaning)?));
        }
        let mut names = rustc_hash::FxHashSet::default();
        for table in document.property {
            let (formula, name) = (quoted(table.formula), table.name.map(quoted));
            if let Some(name) = name.as_ref().filter(|name| !names.insert(name.value.clone())) {
                return Err(name.whole_error(&format!("there is already a property named `{}`", name.value)));
            }
            let name = name.map_or_else(|| formula.value.clone(), |name| name.value);
            let (from, fair) = (table.from.map(quoted), table.fair.unwrap_or(true));
            let expected = table.expect.map_or(Ok(Expectation::Holds), |word| expectation(&scalar(word)?))?;
            spec.properties.push(Entry { name, formula, expected, from, fair });
        }
        Ok(spec)
    }

    fn switch(&mut self, name: &Quoted, is_on: bool) -> Result<()> {
        let word = name.value.as_str();
        if let Some(check) = Check::ALL.into_iter().find(|check| check.name() == word) {
            self.checks.retain(|&other| other != check);
            self.checks.extend(is_on.then_some(check));
            self.checks.sort_unstable();
        } else if let Some(check) = Strict::ALL.into_iter().find(|check| check.name() == word) {
            self.strictness.switched.insert(check, is_on);
        } else if word == "strict" {
            self.strictness.is_strict = is_on;
        } else {
            let known = Check::ALL.map(Check::name).into_iter().chain(Strict::ALL.map(Strict::name)).chain(["strict"]);
            return Err(name.whole_error(&format!("unknown check `{word}`{}", suggestion(word, known))));
        }
        Ok(())
    }

    fn assume(&mut self, name: &Quoted) -> Result<()> {
        self.model.assume(one_of("assumption", Assumption::ALL, Assumption::name, name)?);
        Ok(())
    }

    pub fn without_properties(self) -> Self {
        Self { properties: Vec::new(), ..self }
    }

    /// Adds a property from the command line.
    pub fn add_property(&mut self, formula: &str) {
        let (name, formula) = (formula.to_owned(), Quoted::argument("--property", formula));
        self.properties.push(Entry { name, formula, expected: Expectation::Holds, from: None, fair: true });
    }
}

fn expectation(word: &Quoted) -> Result<Expectation> {
    let known = one_of("value", ["holds", "fails", "true", "false"], |own| own, word)?;
    Ok(if matches!(known, "holds" | "true") { Expectation::Holds } else { Expectation::Fails })
}

/// The option that a word names.
fn one_of<T: Copy, const N: usize>(
    kind: &str,
    options: [T; N],
    name: fn(T) -> &'static str,
    word: &Quoted,
) -> Result<T> {
    options.into_iter().find(|&option| name(option) == word.value).ok_or_else(|| {
        word.whole_error(&format!("unknown {kind} `{}`{}", word.value, suggestion(&word.value, options.map(name))))
    })
}

/// Puts serde's complaints in the words of a spec, with the nearest of the words that it expected.
fn reword(message: &str) -> String {
    let mut words = message.split('`').skip(1).step_by(2);
    let hint = words.next().filter(|_| message.starts_with("unknown ")).map(|word| suggestion(word, words));
    let message = message.replace(" field `", " key `").replace("unknown variant", "unknown value");
    let message = message.replace(
        "invalid type: map, expected a sequence",
        "each property starts with `[[property]]`, and each allowance with `[[allow]]`",
    );
    message + &hint.unwrap_or_default()
}
