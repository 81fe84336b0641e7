//! `dangling-pointer`: a freed block or a frame that has returned is used, or what is no live block is freed.
//!
//! Invariant: it goes by the pointer and not by the memory, so it does not matter whether that has been reused.

use crate::chip::SRAM_START;
use crate::spec::Strict;
use crate::strict::heap::{FIRST, Request};
use crate::strict::pointers::Target;
use crate::strict::shadow::{Sentinel, Shared};
use crate::strict::step::{Log, Step};

#[derive(Clone, Default)]
pub struct DanglingPointer;

fn watch_release(step: &Step, Request { old, .. }: Request, target: Target, log: &mut Log) {
    let (text, related) = match target {
        _ if old == [0; 2] => return,
        Target::Block { start, .. } if old == [start; 2] => return,
        Target::Freed(call) => ("a block is freed again", Some(("; it was freed first", call))),
        Target::Block { call, .. } => ("a pointer into the middle of a block is freed", Some(("; it is from", call))),
        Target::Frame { .. } | Target::Returned(_) => ("a local variable is freed", None),
        _ if old[1] < step.atlas.program.stack_limit => ("what is freed is not from the heap", None),
        _ => return log.doubt(Strict::DanglingPointer, step),
    };
    let alarm = log.raise(Strict::DanglingPointer, step, || text.to_owned());
    (alarm.pc, alarm.related) = (step.call_site(), related);
}

impl Sentinel for DanglingPointer {
    #[inline]
    fn watch(&mut self, step: &Step, Shared { heap, pointers, .. }: &Shared, log: &mut Log) {
        if let Some(request) = heap.starting(step) {
            watch_release(step, request, pointers.targets.get(FIRST), log);
            if step.is_in_handler {
                // The pointers that the interrupted code holds would not hear of it.
                log.doubt(Strict::DanglingPointer, step);
            }
        }
        if heap.is_confused {
            log.doubt(Strict::DanglingPointer, step);
        }
        let Some(pointer) = step.pointer().filter(|_| !heap.is_busy()) else { return };
        let is_dynamic = || step.addresses.iter().any(|cell| cell.0 >= step.atlas.program.stack_limit.max(SRAM_START));
        let (what, related) = match pointers.targets.get(pointer) {
            Target::Freed(call) => ("a block", (" that was freed", call)),
            Target::Returned(end) => ("a local variable", (" whose function has returned", end)),
            Target::Frame { .. } | Target::Block { .. } => return,
            _ if is_dynamic() => return log.doubt(Strict::DanglingPointer, step),
            _ => return,
        };
        log.raise(Strict::DanglingPointer, step, || format!("it {} {what}", step.verb())).related = Some(related);
    }
}
