//! `assertion`: the program gets to one of the library's functions for giving up.
//!
//! Invariant: the alarm is placed at the call.

use crate::spec::Strict;
use crate::strict::atlas::Entry;
use crate::strict::shadow::{Sentinel, Shared};
use crate::strict::step::{Log, Step};

#[derive(Clone, Default)]
pub struct Assertion;

impl Sentinel for Assertion {
    #[inline]
    fn watch(&mut self, step: &Step, _: &Shared, log: &mut Log) {
        if let Some(Entry::Failure(what)) = step.atlas.site(step.pc).entry {
            log.raise(Strict::Assertion, step, || what.to_owned()).pc = step.call_site();
        }
    }
}
