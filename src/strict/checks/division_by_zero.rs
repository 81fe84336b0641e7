//! `division-by-zero`: one of the compiler's routines for integer division is entered with a divisor of zero.
//!
//! Invariant: the alarm is placed at the call.

use crate::spec::Strict;
use crate::strict::atlas::Entry;
use crate::strict::shadow::{Sentinel, Shared};
use crate::strict::step::{Log, Step};

#[derive(Clone, Default)]
pub struct DivisionByZero;

impl Sentinel for DivisionByZero {
    #[inline]
    fn watch(&mut self, step: &Step, _: &Shared, log: &mut Log) {
        if let Some(Entry::Division { divisor, bytes }) = step.atlas.site(step.pc).entry
            && step.may_be_zero(divisor, bytes)
        {
            let text = || format!("a number of {} bits is divided by zero", 8 * bytes);
            log.raise(Strict::DivisionByZero, step, text).pc = step.call_site();
        }
    }
}
