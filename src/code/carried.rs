//! Whether a loop carries a register or a variable from one round into the next.
//!
//! Invariant: it is a guess that sees no access through a pointer, and bears only on which states are kept apart.

use super::flow::{Code, callee};
use super::liveness::touches;
use crate::chip::{Cell, Instruction, Pc, Program};
use rustc_hash::{FxHashMap, FxHashSet};

pub struct Carried {
    /// Where computed jumps may lead.
    targets: Vec<Pc>,
    known: FxHashMap<(Pc, Cell), bool>,
}

/// Whether an instruction reads a cell by its name, and whether it overwrites it. Saving a register is no use of it.
fn treatment(instruction: Instruction, cell: Cell) -> [bool; 2] {
    match instruction {
        Instruction::Push { .. } => [false; 2],
        _ if cell.is_general_purpose() => {
            let touches = touches(instruction);
            [touches.reads, touches.writes].map(|registers| registers >> cell.0 & 1 == 1)
        }
        Instruction::Lds { address, .. } => [address == cell.0, false],
        _ => [false, instruction.fixed_destination() == Some(cell)],
    }
}

impl Carried {
    pub fn new(program: &Program) -> Self {
        let called: FxHashSet<Pc> = program.locations().filter_map(|pc| callee(program, pc)).collect();
        let targets = Code::new(program).entries.into_iter().filter(|entry| !called.contains(entry)).collect();
        Self { targets, known: FxHashMap::default() }
    }

    /// Whether some way from the head of a loop reads a cell before it overwrites it.
    pub fn includes(&mut self, program: &Program, head: Pc, cell: Cell) -> bool {
        *self.known.entry((head, cell)).or_insert_with(|| {
            let (mut seen, mut pending) = (FxHashSet::default(), vec![head]);
            while let Some(pc) = pending.pop() {
                let instruction = program.at(pc);
                match treatment(instruction, cell) {
                    [true, _] => return true,
                    [_, false] if seen.insert(pc) => pending.extend(program.successors(pc).chain(callee(program, pc))),
                    _ => continue,
                }
                // The registers that such code needs are mostly set up just before.
                if matches!(instruction, Instruction::Ijmp | Instruction::Icall) && cell.is_sram() {
                    pending.extend(&self.targets);
                }
            }
            false
        })
    }
}
