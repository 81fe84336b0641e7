//! The interface of a strict check, and all of them together with what they share.
//!
//! Invariant: the sentinels see the heap and the pointers as they are before the step.

use super::checks::*;
use super::heap::Heap;
use super::pointers::Pointers;
use super::step::{Log, Step};
use crate::chip::registers::{SPH, SPL};
use crate::chip::{Cell, Program};
use std::ops::Range;

/// A strict check. By default its state is private to the main program or one handler, and it needs no join.
pub trait Sentinel: Clone + Default {
    fn watch(&mut self, step: &Step, shared: &Shared, log: &mut Log);

    /// The cells have come onto the stack without being written, or have been found in RAM at a reset.
    fn reserve(&mut self, _cells: Range<u16>) {}

    /// Makes it cover another state too, and returns whether it has grown.
    fn join(&mut self, _other: &Self) -> bool {
        false
    }

    /// The same for some cells that a handler shares with what it cuts in on.
    fn join_cells(&mut self, _other: &Self, _cells: &[Cell]) -> bool {
        false
    }

    fn enter_handler(&mut self) {
        *self = Self::default();
    }

    /// Goes back to the code that was cut in on.
    fn resume(&mut self, before: Self) {
        *self = before;
    }
}

#[derive(Clone, Default)]
pub struct Shared {
    pub heap: Heap,
    pub pointers: Pointers,
    /// SP before a write to it that keeps to the same stack.
    moved_from: Option<u16>,
}

macro_rules! shadow {
    ($($name:ident: $sentinel:ident,)*) => {
        #[derive(Clone, Default)]
        pub struct Shadow {
            shared: Shared,
            $($name: $name::$sentinel,)*
        }

        impl Shadow {
            #[inline]
            fn watch_all(&mut self, step: &Step, log: &mut Log) {
                $(self.$name.watch(step, &self.shared, log);)*
            }

            fn reserve(&mut self, cells: Range<u16>) {
                $(self.$name.reserve(cells.clone());)*
            }

            pub fn join(&mut self, other: &Self) -> bool {
                self.shared.join(&other.shared) $(| self.$name.join(&other.$name))*
            }

            pub fn join_cells(&mut self, other: &Self, cells: &[Cell]) -> bool {
                let (own, others) = (&mut self.shared.pointers, &other.shared.pointers);
                own.targets.join_cells(&others.targets, cells) | own.guards.join_cells(&others.guards, cells)
                    $(| self.$name.join_cells(&other.$name, cells))*
            }

            /// `sp` is that of the code that is cut in on.
            pub fn enter_handler(&mut self, sp: u16) {
                self.shared.moved_from = None;
                self.shared.pointers.targets.clear_core();
                self.shared.pointers.push_return(sp, false);
                $(self.$name.enter_handler();)*
            }

            pub fn resume(&mut self, before: Self) {
                (self.shared.heap, self.shared.moved_from) = (before.shared.heap, before.shared.moved_from);
                self.shared.pointers.targets.take_core_of(&before.shared.pointers.targets);
                $(self.$name.resume(before.$name);)*
            }
        }
    };
}

shadow! {
    out_of_bounds: OutOfBounds,
    null_pointer: NullPointer,
    dangling_pointer: DanglingPointer,
    heap_collision: HeapCollision,
    out_of_memory: OutOfMemory,
    uninitialised: Uninitialised,
    division_by_zero: DivisionByZero,
    assertion: Assertion,
    torn_access: TornAccess,
    lost_update: LostUpdate,
    clobbered_register: ClobberedRegister,
}

impl Shared {
    fn join(&mut self, other: &Self) -> bool {
        let moved_from = self.moved_from.max(other.moved_from);
        (std::mem::replace(&mut self.moved_from, moved_from) != moved_from)
            | self.heap.join(&other.heap)
            | self.pointers.targets.join(&other.pointers.targets)
            | self.pointers.guards.join(&other.pointers.guards)
    }
}

impl Shadow {
    pub fn at_reset(program: &Program) -> Self {
        let mut shadow = Self::default();
        shadow.reserve(program.stack_limit..crate::chip::RAMEND + 1);
        shadow
    }

    #[inline]
    pub fn step(&mut self, step: &Step, log: &mut Log) {
        let program = step.atlas.program;
        if step.pc == program.reset() {
            *self = Self::at_reset(program);
        }
        if let Some(before) = self.shared.moved_from.take() {
            self.shared.pointers.release(before.min(step.sp) + 1..before.max(step.sp) + 1);
            self.reserve(step.sp + 1..before + 1);
        }
        self.shared.pointers.take_back(step);
        self.watch_all(step, log);
        let Shared { heap, pointers, moved_from } = &mut self.shared;
        pointers.follow(step, heap);
        heap.follow(step);
        if matches!(step.instruction.fixed_destination(), Some(SPL | SPH)) {
            let changes_stacks = program.tasks.as_ref().is_some_and(|tasks| tasks.moves.contains_key(&step.pc));
            *moved_from = Some(step.sp).filter(|_| !changes_stacks);
        }
    }
}
