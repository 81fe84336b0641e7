//! Decoded instructions, and the facts about them that do not depend on any state.
//!
//! Invariant: registers are numbers below 32 and jump targets are absolute.

use super::alu::{AluOp, Multiplication};
use super::{Bit, Cell, Pc};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    Register(u8),
    Constant(u8),
}

/// X, Y or Z, numbered as its low register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pointer {
    X = 26,
    Y = 28,
    Z = 30,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PointerMode {
    Displaced(u8),
    PostIncrement,
    PreDecrement,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8, align(8))]
pub enum Instruction {
    Nop,
    Alu {
        op: AluOp,
        rd: u8,
        operand: Operand,
    },
    Adiw {
        rd: u8,
        k: u8,
    },
    Sbiw {
        rd: u8,
        k: u8,
    },
    Multiply {
        kind: Multiplication,
        rd: u8,
        rr: u8,
    },
    Ldi {
        rd: u8,
        k: u8,
    },
    Mov {
        rd: u8,
        rr: u8,
    },
    Movw {
        rd: u8,
        rr: u8,
    },
    Lds {
        rd: u8,
        address: u16,
    },
    Sts {
        rr: u8,
        address: u16,
    },
    Ld {
        rd: u8,
        pointer: Pointer,
        mode: PointerMode,
    },
    St {
        rr: u8,
        pointer: Pointer,
        mode: PointerMode,
    },
    Lpm {
        rd: u8,
        increment: bool,
    },
    In {
        rd: u8,
        port: Cell,
    },
    Out {
        rr: u8,
        port: Cell,
    },
    Push {
        rr: u8,
    },
    Pop {
        rd: u8,
    },
    /// SBI and CBI.
    WriteIoBit {
        port: u8,
        index: u8,
        on: bool,
    },
    /// BSET and BCLR.
    WriteFlag {
        index: u8,
        on: bool,
    },
    Bst {
        rr: u8,
        index: u8,
    },
    Bld {
        rd: u8,
        index: u8,
    },
    /// BRBS and BRBC.
    Branch {
        flag: u8,
        on: bool,
        target: Pc,
    },
    Cpse {
        rd: u8,
        rr: u8,
    },
    /// SBRS and SBRC.
    SkipOnBit {
        rr: u8,
        index: u8,
        on: bool,
    },
    /// SBIS and SBIC.
    SkipOnIoBit {
        port: u8,
        index: u8,
        on: bool,
    },
    Jump {
        target: Pc,
        long: bool,
    },
    Call {
        target: Pc,
        long: bool,
    },
    Ijmp,
    Icall,
    Ret,
    Reti,
    Sleep,
    Wdr,
    Break,
    Spm,
    /// A reserved opcode, one that this core lacks, or one with an undefined result.
    Illegal,
    /// Stands at the reset vector when the fuses make the chip start in a way that is not modelled.
    ForeignStart,
    /// Flash that the image does not fill.
    Erased,
}

use Instruction::*;

impl Pointer {
    #[inline(always)]
    pub fn low(self) -> Cell {
        Cell::r(self as u8)
    }
}

/// The bit that SBI, CBI, SBIS or SBIC names.
#[inline(always)]
pub fn io_bit(port: u8, index: u8) -> Bit {
    Cell(u16::from(port) + 0x20).bit(index)
}

impl Instruction {
    #[inline(always)]
    pub fn words(self) -> i16 {
        match self {
            Lds { .. } | Sts { .. } | Jump { long: true, .. } | Call { long: true, .. } => 2,
            _ => 1,
        }
    }

    /// The clock cycles that it takes when it neither branches nor skips.
    pub fn cycles(self) -> u8 {
        match self {
            Call { long: true, .. } | Ret | Reti => 4,
            Call { .. } | Icall | Jump { long: true, .. } | Lpm { .. } => 3,
            Adiw { .. } | Sbiw { .. } | Multiply { .. } | Lds { .. } | Sts { .. } | Ld { .. } | St { .. } => 2,
            Push { .. } | Pop { .. } | WriteIoBit { .. } | Jump { .. } | Ijmp => 2,
            _ => 1,
        }
    }

    pub fn is_skip(self) -> bool {
        matches!(self, Cpse { .. } | SkipOnBit { .. } | SkipOnIoBit { .. })
    }

    pub fn is_call(self) -> bool {
        matches!(self, Call { .. } | Icall)
    }

    pub fn uses_stack(self) -> bool {
        self.is_call() || matches!(self, Push { .. } | Pop { .. } | Ret | Reti)
    }

    /// Whether the instruction after it always runs next.
    pub fn is_sequential(self) -> bool {
        let leaves = matches!(self, Branch { .. } | Jump { .. } | Ijmp | Ret | Reti | ForeignStart | Illegal | Erased);
        !(leaves || self.is_skip() || self.is_call())
    }

    /// The register that it loads from data space.
    #[inline]
    pub fn loaded(self) -> Option<Cell> {
        match self {
            Lds { rd, .. } | Ld { rd, .. } | In { rd, .. } | Pop { rd } => Some(Cell::r(rd)),
            _ => None,
        }
    }

    /// Whether it works out both bytes of a pair of registers.
    pub fn makes_word(self) -> bool {
        matches!(self, Adiw { .. } | Sbiw { .. }) || self.moved_pointer().is_some()
    }

    /// The pointer that it increments or decrements.
    pub fn moved_pointer(self) -> Option<Pointer> {
        match self {
            Ld { pointer, mode, .. } | St { pointer, mode, .. } if !matches!(mode, PointerMode::Displaced(_)) => {
                Some(pointer)
            }
            Lpm { increment: true, .. } => Some(Pointer::Z),
            _ => None,
        }
    }

    /// The data address that it writes, if that is fixed.
    pub fn fixed_destination(self) -> Option<Cell> {
        match self {
            Out { port, .. } => Some(port),
            Sts { address, .. } => Some(Cell(address)),
            _ => None,
        }
    }
}
