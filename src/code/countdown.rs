//! Loops that do nothing but count a number down to zero, as `_delay_us` and `_delay_ms` are made.
//!
//! Invariant: each round but the last takes the same cycles, takes one off the number, and leaves all else alone apart
//! from flags that the next round sets again.

use crate::chip::alu::AluOp;
use crate::chip::registers::Z;
use crate::chip::{Cell, Instruction, Operand, Pc, Program};

const WIDEST: usize = 4;

#[derive(Clone)]
pub struct Countdown {
    /// The registers of the number, lowest first.
    pub counter: Vec<Cell>,
    /// Of a round that is not the last.
    pub cycles: u64,
    pub steps: u64,
}

impl Countdown {
    /// The one that starts at `head`, if one does.
    pub fn at(program: &Program, head: Pc) -> Option<Self> {
        let borrowers = (1..WIDEST as i16).map_while(|index| match program.at(head.offset(index)) {
            Instruction::Alu { op: AluOp::Sbc, rd, operand: Operand::Constant(0) } => Some(rd),
            _ => None,
        });
        let (registers, words): (Vec<u8>, usize) = match program.at(head) {
            Instruction::Alu { op: AluOp::Dec, rd, .. } => (vec![rd], 1),
            Instruction::Sbiw { rd, k: 1 } => (vec![rd, rd + 1], 1),
            Instruction::Alu { op: AluOp::Sub, rd, operand: Operand::Constant(1) } => {
                ([rd].into_iter().chain(borrowers.clone()).collect(), 1 + borrowers.count())
            }
            _ => return None,
        };
        let goes_back =
            program.at(head.offset(words as i16)) == Instruction::Branch { flag: Z.index, on: false, target: head };
        let are_distinct = registers.iter().enumerate().all(|(index, register)| !registers[..index].contains(register));
        let (cycles, steps) = (registers.len() as u64 + 2, words as u64 + 1);
        (goes_back && are_distinct).then(|| Self {
            counter: registers.into_iter().map(Cell::r).collect(),
            cycles,
            steps,
        })
    }

    pub fn addresses(&self, head: Pc) -> impl Iterator<Item = Pc> + use<> {
        (0..self.steps as i16).map(move |index| head.offset(index))
    }

    /// The rounds that are left when the registers hold a number, of which zero is the largest.
    pub fn rounds(&self, byte: impl Fn(Cell) -> u8) -> u64 {
        match self.counter.iter().rev().fold(0, |number, &cell| number << 8 | u64::from(byte(cell))) {
            0 => 1 << (8 * self.counter.len()),
            number => number,
        }
    }
}
