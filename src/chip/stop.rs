//! The two ways in which a run ends: a built-in check is violated, or the model lacks something.
//!
//! Invariant: each has a code above zero that fits in the state.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(u16)]
pub enum Check {
    IllegalInstruction,
    WildJump,
    BadAccess,
    StackOverflow,
    StackUnderflow,
    UnhandledInterrupt,
    ReservedBits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u16)]
pub enum Unmodelled {
    SelfProgramming,
    MovedVectors,
    ReservedMode,
    UsartAsSpi,
    WakeWithoutInterrupts,
    Fuses,
    NamelessStack,
    OverriddenPin,
    Timing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
// In words, a `Result<Pc, Stop>` stays in two registers. In bytes, PC was taken apart and put together at every step.
#[repr(u16)]
pub enum Stop {
    Fault(Check),
    Unmodelled(Unmodelled),
}

impl Check {
    pub const ALL: [Self; 7] = [
        Self::IllegalInstruction,
        Self::WildJump,
        Self::BadAccess,
        Self::StackOverflow,
        Self::StackUnderflow,
        Self::UnhandledInterrupt,
        Self::ReservedBits,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::IllegalInstruction => "illegal-instruction",
            Self::WildJump => "wild-jump",
            Self::BadAccess => "bad-access",
            Self::StackOverflow => "stack-overflow",
            Self::StackUnderflow => "stack-underflow",
            Self::UnhandledInterrupt => "unhandled-interrupt",
            Self::ReservedBits => "reserved-bits",
        }
    }

    /// What has happened when the check fails.
    pub fn violation(self) -> &'static str {
        match self {
            Self::IllegalInstruction => "an illegal instruction is executed",
            Self::WildJump => "control leaves the loaded code",
            Self::BadAccess => "a load or store goes beyond the end of RAM",
            Self::StackOverflow => "the stack reaches static data",
            Self::StackUnderflow => "a pop or return goes beyond the end of RAM",
            Self::UnhandledInterrupt => "an interrupt without a handler is taken",
            Self::ReservedBits => "a reserved bit or address is written",
        }
    }
}

impl Unmodelled {
    const ALL: [Self; 9] = [
        Self::SelfProgramming,
        Self::MovedVectors,
        Self::ReservedMode,
        Self::UsartAsSpi,
        Self::WakeWithoutInterrupts,
        Self::Fuses,
        Self::NamelessStack,
        Self::OverriddenPin,
        Self::Timing,
    ];
}

impl fmt::Display for Unmodelled {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::SelfProgramming => "self-programming of the application, from it, or during a write to the EEPROM",
            Self::MovedVectors => "moving the interrupt vectors without a boot loader, or with interrupts on",
            Self::ReservedMode => "a reserved timer, sleep or EEPROM mode",
            Self::UsartAsSpi => "the USART's SPI mode",
            Self::WakeWithoutInterrupts => "a wake-up while the I flag is clear",
            Self::Fuses => "a start with the WDTON fuse, or with BOOTSZ fuses that do not fit the boot loader",
            Self::NamelessStack => "a task's stack in static data that no symbol gives the size of",
            Self::OverriddenPin => "the level of a pin in `high` or `low` once a peripheral has taken that pin",
            Self::Timing => "the timing of an interrupt from a pin that a timer drives",
        })
    }
}

impl Stop {
    /// The bit of the code that is set for a fault.
    pub const FAULT_BIT: u8 = 3;
    const UNMODELLED_BIT: u8 = 4;
    /// The low bits of a feature's number lie below those two bits, and the rest above.
    const LOW_BITS: u8 = 7;

    pub fn code(self) -> u8 {
        match self {
            Self::Fault(check) => 1 << Self::FAULT_BIT | check as u8,
            Self::Unmodelled(feature) => {
                1 << Self::UNMODELLED_BIT | feature as u8 & Self::LOW_BITS | (feature as u8 & !Self::LOW_BITS) << 2
            }
        }
    }

    pub fn from_code(code: u8) -> Option<Self> {
        let index = usize::from(code & Self::LOW_BITS | code >> 2 & !Self::LOW_BITS);
        match code.checked_ilog2()? as u8 {
            Self::FAULT_BIT => Check::ALL.get(index).map(|&check| check.into()),
            _ => Unmodelled::ALL.get(index).map(|&feature| feature.into()),
        }
    }
}

impl From<Check> for Stop {
    fn from(check: Check) -> Self {
        Self::Fault(check)
    }
}

impl From<Unmodelled> for Stop {
    fn from(feature: Unmodelled) -> Self {
        Self::Unmodelled(feature)
    }
}
