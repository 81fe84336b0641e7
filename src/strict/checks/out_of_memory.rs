//! `out-of-memory`: `malloc` or `realloc` returns NULL.
//!
//! Invariant: the alarm is placed at the call.

use crate::spec::Strict;
use crate::strict::atlas::Entry;
use crate::strict::heap::FIRST;
use crate::strict::shadow::{Sentinel, Shared};
use crate::strict::step::{Log, Step};

#[derive(Clone, Default)]
pub struct OutOfMemory;

impl Sentinel for OutOfMemory {
    #[inline]
    fn watch(&mut self, step: &Step, shared: &Shared, log: &mut Log) {
        if shared.heap.is_confused {
            log.doubt(Strict::OutOfMemory, step);
        }
        if let Some(request) = shared.heap.ending(step).filter(|request| request.entry != Entry::Free)
            && step.may_be_zero(FIRST, 2)
        {
            let text = || format!("the heap has no room for {} bytes, so the allocator returns NULL", request.bytes[0]);
            log.raise(Strict::OutOfMemory, step, text).pc = step.call_site();
        }
    }
}
