//! Finds the spec of each image: the one that was named for all, or else the file beside the image.
//!
//! Invariant: a spec for all images is read once, and if it is bad that is the error of each.

use super::arguments::Limits;
use super::{input, output};
use crate::deadline::Deadline;
use crate::spec::Spec;
use anyhow::{Result, anyhow};
use std::path::{Path, PathBuf};

pub struct Specs(Result<Option<Spec>>);

impl Specs {
    pub fn new(named: Option<&Path>, limits: &Limits) -> Self {
        let patience = Deadline::new(limits.timeout, Default::default());
        Self(named.map(|path| input::load(path, &patience, load)).transpose())
    }

    /// Where the spec of an image was looked for, if none was found.
    pub fn missing(&self, image: &Path) -> Option<PathBuf> {
        Some(image.with_extension("toml")).filter(|beside| matches!(self.0, Ok(None)) && !beside.exists())
    }

    pub fn of(&self, image: &Path, deadline: &Deadline) -> Result<Spec> {
        let beside = image.with_extension("toml");
        match &self.0 {
            Ok(Some(spec)) => Ok(spec.clone()),
            Ok(None) if beside.exists() => input::load(&beside, deadline, load),
            Ok(None) => Ok(Spec::default()),
            Err(error) => Err(anyhow!("{error:#}")),
        }
    }
}

fn load(path: &Path) -> Result<Spec> {
    if path.metadata().is_ok_and(|metadata| metadata.is_file() && metadata.len() == 0) {
        output::warn(&format!("{}: the spec is an empty file, so it adds no property", path.display()));
    }
    Spec::load(path)
}
