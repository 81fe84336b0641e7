//! The strict checks by name, which of them count, and the findings that a user accepts.
//!
//! Invariant: a check that is named under `[checks]` is as it says there, whatever `strict` is.

use super::source::Place;
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Strict {
    OutOfBounds,
    NullPointer,
    DanglingPointer,
    HeapCollision,
    OutOfMemory,
    Uninitialised,
    DivisionByZero,
    Assertion,
    TornAccess,
    LostUpdate,
    ClobberedRegister,
    Hang,
    IgnoredWrite,
}

#[derive(Clone, Default)]
pub struct Strictness {
    pub is_strict: bool,
    pub switched: BTreeMap<Strict, bool>,
    pub allowed: Vec<Allowance>,
}

/// A finding that is known and accepted.
#[derive(Clone)]
pub struct Allowance {
    pub check: Strict,
    /// A function, a variable or `file.c:12`.
    pub within: String,
    pub place: Option<Place>,
}

impl Strictness {
    /// Whether a check bears on the exit status.
    pub fn counts(&self, check: Strict) -> bool {
        self.switched.get(&check).copied().unwrap_or(self.is_strict)
    }
}

impl Strict {
    pub const ALL: [Self; 13] = [
        Self::OutOfBounds,
        Self::NullPointer,
        Self::DanglingPointer,
        Self::HeapCollision,
        Self::OutOfMemory,
        Self::Uninitialised,
        Self::DivisionByZero,
        Self::Assertion,
        Self::TornAccess,
        Self::LostUpdate,
        Self::ClobberedRegister,
        Self::Hang,
        Self::IgnoredWrite,
    ];

    pub fn name(self) -> &'static str {
        self.words()[0]
    }

    pub fn violation(self) -> &'static str {
        self.words()[1]
    }

    /// How such a fault is usually mended.
    pub fn remedy(self) -> &'static str {
        self.words()[2]
    }

    fn words(self) -> [&'static str; 3] {
        match self {
            Self::OutOfBounds => [
                "out-of-bounds",
                "a pointer leaves its variable, block or frame",
                "Check the index or the length first, or make the buffer larger; read PROGMEM with `pgm_read_byte`.",
            ],
            Self::NullPointer => [
                "null-pointer",
                "a null pointer is used",
                "Set the pointer on every path, or test it before it is used.",
            ],
            Self::DanglingPointer => [
                "dangling-pointer",
                "a freed block or a frame that has returned is used",
                "Finish with a block before freeing it, and make a local `static` if its address outlives the call.",
            ],
            Self::HeapCollision => [
                "heap-collision",
                "the stack grows into the heap",
                "Use smaller local arrays or less of the heap, or move constants to PROGMEM.",
            ],
            Self::OutOfMemory => [
                "out-of-memory",
                "the allocator returns NULL",
                "Put a limit on what is kept, or use a buffer of a fixed size.",
            ],
            Self::Uninitialised => [
                "uninitialised",
                "memory that was never written decides something",
                "Give the local variable or the member a value where it is declared, or in the constructor.",
            ],
            Self::DivisionByZero => [
                "division-by-zero",
                "an integer is divided by zero",
                "Test the divisor first, or keep it to at least 1.",
            ],
            Self::Assertion => [
                "assertion",
                "an assertion fails or the program aborts",
                "Follow the trace back to where the asserted condition stops being true.",
            ],
            Self::TornAccess => [
                "torn-access",
                "a handler cuts in between the bytes of a number",
                "Turn interrupts off around the access, with `ATOMIC_BLOCK` or `noInterrupts()`.",
            ],
            Self::LostUpdate => [
                "lost-update",
                "a read, modify and write undoes a handler's write",
                "Turn interrupts off from the read to the write, with `ATOMIC_BLOCK` or `noInterrupts()`.",
            ],
            Self::ClobberedRegister => [
                "clobbered-register",
                "a handler spoils a register or a flag",
                "Save and restore SREG and every register that the handler changes, or drop `ISR_NAKED`.",
            ],
            Self::Hang => [
                "hang",
                "the program is stuck for good",
                "Wait in the main loop and not with interrupts off, and turn them on only just before `sleep_cpu()`.",
            ],
            Self::IgnoredWrite => [
                "ignored-write",
                "the chip drops a write",
                "Power the module and set its mode first, and keep a timed sequence together with interrupts off.",
            ],
        }
    }
}
