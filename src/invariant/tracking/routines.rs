//! Recognises routines: counted loops of pure arithmetic, such as a division, whose values are too many to track.
//!
//! Invariant: it goes by what the code does, and bears only on precision.

use crate::chip::alu::AluOp;
use crate::chip::{Instruction, Operand, Pc, Program};
use crate::code::flow::{Flow, callee};
use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

/// The instructions of a function that does little but run a routine.
const LONGEST_ROUTINE: usize = 100;

#[derive(Clone, Copy)]
pub struct LoopPart {
    pub head: Pc,
    /// It changes a register's value, rather than giving it a new one.
    pub is_step: bool,
    pub tests_exit: bool,
}

impl LoopPart {
    pub fn of(program: &Program, flow: &Flow, pc: Pc) -> Option<Self> {
        let is_step = match program.at(pc) {
            Instruction::Alu { op, rd, operand } => {
                op.keeps_result() && !(op.cancels() && operand == Operand::Register(rd))
            }
            other => adds_constant(other) || other.moved_pointer().is_some(),
        };
        Some(Self { head: flow.loops_around(pc).next()?.head, is_step, tests_exit: flow.tests_exit(program, pc) })
    }
}

pub fn adds_constant(instruction: Instruction) -> bool {
    match instruction {
        Instruction::Alu { op, operand, .. } => {
            op.is_additive() && matches!(operand, Operand::Constant(_) | Operand::Register(1))
        }
        other => matches!(other, Instruction::Adiw { .. } | Instruction::Sbiw { .. }),
    }
}

pub fn is_count(instruction: Instruction) -> bool {
    match instruction {
        Instruction::Alu { op, .. } => op.is_additive() || matches!(op, AluOp::Lsl | AluOp::Rol),
        other => matches!(other, Instruction::Adiw { .. } | Instruction::Sbiw { .. } | Instruction::Multiply { .. }),
    }
}

/// Whether the instruction always makes the same byte. A register below R16 gets a one in two steps.
pub fn makes_constant(program: &Program, pc: Pc) -> bool {
    let clears = |pc: Pc| match program.at(pc) {
        Instruction::Alu { op, rd, operand } => op.cancels() && op.reads() == 0 && operand == Operand::Register(rd),
        _ => false,
    };
    match program.at(pc) {
        Instruction::Ldi { .. } | Instruction::Mov { rr: 1, .. } => true,
        Instruction::St { rr: 1, .. } | Instruction::Sts { rr: 1, .. } => true,
        Instruction::Alu { op: AluOp::Inc, .. } => clears(pc.offset(-1)),
        _ => clears(pc),
    }
}

/// Whether the instruction counts down the rounds of a loop without calls.
pub fn is_step_count(program: &Program, flow: &Flow, pc: Pc) -> bool {
    let is_byte = matches!(program.at(pc), Instruction::Alu { op: AluOp::Dec | AluOp::Sub, .. });
    let is_tested = matches!(program.at(pc.offset(1)), Instruction::Branch { .. });
    is_byte
        && is_tested
        && adds_constant(program.at(pc))
        && flow.loops_around(pc).next().is_some_and(|inner| !inner.has_call)
}

fn follows_pointer(instruction: Instruction) -> bool {
    matches!(instruction, Instruction::Ld { .. } | Instruction::St { .. } | Instruction::Lpm { .. })
}

/// For each instruction, whether the loop around it counts its steps and follows no pointer.
pub fn routines(program: &Program, flow: &Flow) -> Vec<bool> {
    let head = |pc| flow.loops_around(pc).next().map(|inner| inner.head);
    let heads = |test: &dyn Fn(Pc) -> bool| {
        program.locations().filter(|&pc| test(pc)).filter_map(head).collect::<FxHashSet<Pc>>()
    };
    let counted = heads(&|pc| is_step_count(program, flow, pc));
    let indirect = heads(&|pc| follows_pointer(program.at(pc)));
    let is_routine = |head: Pc| counted.contains(&head) && !indirect.contains(&head);
    program.locations().map(|pc| head(pc).is_some_and(is_routine)).collect()
}

/// For each instruction of a routine that branches on its data, the function that it is in, if that is short and
/// works on registers alone.
pub fn routine_entries(program: &Program, is_in_routine: &[bool]) -> FxHashMap<Pc, Pc> {
    let functions: FxHashSet<Pc> = program.locations().filter_map(|pc| callee(program, pc)).collect();
    let mut entries = FxHashMap::default();
    for function in functions {
        let (mut body, mut next) = (IndexSet::<Pc, FxBuildHasher>::from_iter([function]), 0);
        while let Some(&pc) = body.get_index(next).filter(|_| body.len() <= LONGEST_ROUTINE) {
            body.extend(program.successors(pc));
            next += 1;
        }
        let is_pure = body.len() <= LONGEST_ROUTINE && !body.iter().any(|&pc| follows_pointer(program.at(pc)));
        body.retain(|pc| is_in_routine.get(pc.index()) == Some(&true));
        // One branch is the count's. A shift has no other, and loses nothing on sets.
        if is_pure && body.iter().filter(|&&pc| matches!(program.at(pc), Instruction::Branch { .. })).count() > 1 {
            entries.extend(body.into_iter().map(|pc| (pc, function)));
        }
    }
    entries
}
