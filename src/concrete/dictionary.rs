//! What a program is likely to react to: the constants that it compares with, its strings, and badly timed interrupts.
//!
//! Invariant: no list of words is empty.

use crate::chip::alu::AluOp;
use crate::chip::{Instruction, Operand, Pc, PointerMode, Program};
use indexmap::IndexSet;

const EXTREMES: [u8; 6] = [0, 0xFF, 1, 0x7F, 0x80, b'\n'];
/// A longer string is a message rather than a command.
const LONGEST_WORD: usize = 16;

pub struct Dictionary {
    pub constants: Vec<u8>,
    pub strings: Vec<Vec<u8>>,
    /// The chip times its own events, so that only those from outside are left to play.
    pub is_clocked: bool,
}

/// Whether `pc` lies between two loads, or two stores, of neighbouring bytes.
pub fn is_between_halves(program: &Program, pc: Pc) -> bool {
    let access = |pc: Pc| match program.at(pc) {
        Instruction::Lds { address, .. } => Some((false, None, address)),
        Instruction::Sts { address, .. } => Some((true, None, address)),
        Instruction::Ld { pointer, mode: PointerMode::Displaced(offset), .. } => {
            Some((false, Some(pointer), offset.into()))
        }
        Instruction::St { pointer, mode: PointerMode::Displaced(offset), .. } => {
            Some((true, Some(pointer), offset.into()))
        }
        _ => None,
    };
    let before = access(pc.offset(-program.at(pc).words()));
    access(pc).zip(before).is_some_and(|(a, b)| (a.0, a.1) == (b.0, b.1) && a.2.abs_diff(b.2) == 1)
}

impl Dictionary {
    pub fn new(program: &Program) -> Self {
        let mut constants = IndexSet::from(EXTREMES);
        for pc in program.locations() {
            match (program.at(pc), program.at(pc.offset(1))) {
                (Instruction::Alu { op: AluOp::Cp | AluOp::Sub, operand: Operand::Constant(k), .. }, _)
                | (Instruction::Sbiw { k, .. }, _)
                | (
                    Instruction::Ldi { k, .. },
                    Instruction::Cpse { .. } | Instruction::Alu { op: AluOp::Cp | AluOp::Cpc, .. },
                ) => {
                    constants.insert(k);
                }
                _ => {}
            }
        }
        let flash: Vec<u8> = (0..2 * program.words()).map(|address| program.byte(address as u16)).collect();
        let texts = flash
            .split(|&byte| byte == 0)
            .filter_map(|bytes| bytes.rsplit(|byte| !(b' '..=b'~').contains(byte)).next());
        let strings: IndexSet<&[u8]> =
            texts.filter(|text| (2..=LONGEST_WORD).contains(&text.len())).chain([&b"1"[..]]).collect();
        Self {
            constants: constants.into_iter().collect(),
            strings: strings.into_iter().map(<[u8]>::to_vec).collect(),
            is_clocked: program.rules.clock.is_some(),
        }
    }
}
