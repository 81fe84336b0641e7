//! `heap-collision`: the main stack reaches below the end of the heap.
//!
//! Invariant: in a proof, a handler's stack counts at the steps that it can cut in on, where SP is the true one.

use crate::chip::hidden::TASK_TOP;
use crate::spec::Strict;
use crate::strict::shadow::{Sentinel, Shared};
use crate::strict::step::{Log, Step};

#[derive(Clone, Default)]
pub struct HeapCollision {
    /// The allocator has been called, so that its variables mean something.
    has_heap: bool,
}

impl Sentinel for HeapCollision {
    #[inline]
    fn watch(&mut self, step: &Step, shared: &Shared, log: &mut Log) {
        self.has_heap |= shared.heap.is_busy();
        let Some(end) = step.atlas.heap_end.filter(|_| !step.atlas.site(step.pc).is_start_up) else { return };
        let ([_, end], depth) = (step.span(end), step.interference.map_or(0, |handlers| handlers.depth));
        // The allocator writes the end byte by byte.
        if !shared.heap.is_busy() || shared.heap.is_confused {
            log.heap_end = log.heap_end.max(end);
        }
        let is_exempt = if step.is_exact { shared.heap.is_busy() || !self.has_heap } else { step.is_in_handler };
        if is_exempt {
            return;
        }
        if step.sp + 1 < end.saturating_add(depth) && end != 0 && step.may_be_zero(TASK_TOP, 2) {
            let text = || format!("the stack has grown into the last {} bytes of the heap", end - step.sp - 1);
            log.raise(Strict::HeapCollision, step, text).subject = step.atlas.heap_end.map(|cell| cell.0);
        }
    }

    fn enter_handler(&mut self) {}

    fn resume(&mut self, _: Self) {}
}
