//! The results for one image, complete in themselves, as the reports take them.
//!
//! Invariant: an answer has a reason exactly if its verdict is unknown.

use super::Story;
use crate::chip::Check;
use crate::problem::Effort;
use crate::spec::{Place, Strict};
use std::path::PathBuf;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verdict {
    Holds,
    Fails,
    #[default]
    Unknown,
}

#[derive(Default)]
pub struct Answer {
    /// Both are `None` for a property.
    pub check: Option<Check>,
    pub strict: Option<Strict>,
    /// It is a strict check that only warns.
    pub is_advisory: bool,
    pub name: String,
    pub formula: String,
    pub place: Option<Place>,
    /// The symbol from which the property is judged, if not from reset.
    pub from: Option<String>,
    pub verdict: Verdict,
    pub expected: Verdict,
    pub reason: Option<String>,
    pub warnings: Vec<String>,
    /// A warning that it shares with other answers for the image: runs stop at a check that is not reported.
    pub caveat: Option<String>,
    /// What the verdict takes for granted, which is the same for all answers for the image.
    pub assumptions: Vec<String>,
    pub story: Option<Story>,
    /// Other faults that a strict check has found.
    pub further: Vec<Story>,
    pub engine: Option<&'static str>,
    pub effort: Effort,
    /// From the start of the work on the image until this was decided.
    pub seconds: f64,
}

pub struct ImageResult<T = Vec<Answer>> {
    pub path: PathBuf,
    /// The results, or why the image or its spec could not be read.
    pub outcome: Result<T, String>,
    pub seconds: f64,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        match self {
            Self::Holds => "holds",
            Self::Fails => "fails",
            Self::Unknown => "unknown",
        }
    }
}

impl Answer {
    pub fn is_check(&self) -> bool {
        self.violation().is_some()
    }

    /// What it means for a check to fail.
    pub fn violation(&self) -> Option<&'static str> {
        self.check.map(Check::violation).or(self.strict.map(Strict::violation))
    }

    pub fn stories(&self) -> impl Iterator<Item = &Story> {
        self.story.iter().chain(&self.further)
    }

    pub fn all_warnings(&self) -> Vec<&str> {
        self.warnings.iter().chain(&self.caveat).map(String::as_str).collect()
    }

    pub fn is_unexpected(&self) -> bool {
        self.verdict != Verdict::Unknown && self.verdict != self.expected
    }
}

impl ImageResult {
    /// Those that only warn come last.
    pub fn all_answers(&self) -> &[Answer] {
        self.outcome.as_deref().unwrap_or_default()
    }

    /// The answers that count.
    pub fn answers(&self) -> &[Answer] {
        let all = self.all_answers();
        &all[..all.partition_point(|answer| !answer.is_advisory)]
    }

    pub fn advisories(&self) -> &[Answer] {
        &self.all_answers()[self.answers().len()..]
    }
}
