//! Which registers and flags a program may still read.
//!
//! Invariant: it is a guess, since computed jumps are not followed. Engines only forget what it calls dead, and
//! forgetting is always sound.

use super::flow::{Code, callee};
use crate::chip::Instruction::*;
use crate::chip::alu::AluOp;
use crate::chip::registers::{C, I, SREG, T, Z};
use crate::chip::{Cell, Instruction, Operand, Pc, Pointer, PointerMode, Program};

/// A set of registers, of flags that may be tested, and of flags that may be copied with all of SREG.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Live(u64);

const ALL_REGISTERS: u64 = 0xFFFF_FFFF;
const ALL: u64 = ALL_REGISTERS | written(0xFF);
/// By avr-gcc's calling convention: R2 to R17 and Y survive a call, and R8 to R25 may carry arguments.
pub(super) const CALL_SAVED: u64 = 0x3003_FFFC;
const ARGUMENTS: u64 = 0x03FF_FF00;
/// Only more than eight bytes of arguments reach below R18, and the instructions just before the call put them there.
const FIRST_ARGUMENTS: u64 = 0x03FC_0000;
const LONGEST_SETUP: i16 = 16;
const ZERO_REGISTER: u64 = 0b10;

const fn tested(flags: u8) -> u64 {
    (flags as u64) << 32
}

const fn copied(flags: u8) -> u64 {
    (flags as u64) << 40
}

const fn written(flags: u8) -> u64 {
    tested(flags) | copied(flags)
}

impl Live {
    pub const ALL: Self = Self(ALL);

    pub fn dead_registers(self) -> u32 {
        !(self.0 | ZERO_REGISTER) as u32
    }

    pub fn tested_flags(self) -> u8 {
        (self.0 >> 32) as u8
    }

    pub fn dead_flags(self) -> u8 {
        !(self.tested_flags() | (self.0 >> 40) as u8 | I.mask())
    }
}

/// What is live at a point, as a function of what is live when its function returns.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Summary {
    used: u64,
    passed_through: u64,
}

pub struct Liveness {
    summaries: Vec<Summary>,
    /// What any caller of the function needs after it returns.
    after_return: Vec<u64>,
}

impl Liveness {
    pub fn new(program: &Program) -> Self {
        let code = Code::new(program);
        let words = program.words();
        let mut liveness = Self { summaries: vec![Summary::default(); words], after_return: vec![CALL_SAVED; words] };
        let saves = register_saves(program, &code);
        until_stable(code.order.iter().rev(), |&pc| {
            let summary = liveness.summarise(program, pc, saves[pc.index()]);
            std::mem::replace(&mut liveness.summaries[pc.index()], summary) != summary
        });
        let mut is_called = vec![false; words];
        code.order.iter().filter_map(|&pc| callee(program, pc)).for_each(|callee| is_called[callee.index()] = true);
        for entry in code.entries.iter().filter(|entry| !is_called[entry.index()]) {
            liveness.after_return[entry.index()] = ALL_REGISTERS;
        }
        until_stable(code.order.iter(), |&pc| liveness.pass_on_needs(program, pc));
        liveness
    }

    /// What is live before the instruction at `pc`, whoever called its function.
    #[inline]
    pub fn at(&self, pc: Pc) -> Live {
        self.within(pc, Live(self.after_return.get(pc.index()).copied().unwrap_or(ALL)))
    }

    /// What is live before the instruction at `pc`, given what is live when its function has returned.
    #[inline]
    pub fn within(&self, pc: Pc, after_return: Live) -> Live {
        self.summaries
            .get(pc.index())
            .map_or(Live::ALL, |summary| Live(summary.used | summary.passed_through & after_return.0))
    }

    fn summarise(&self, program: &Program, pc: Pc, is_save: bool) -> Summary {
        let after = program.successors(pc).map(|next| self.summaries[next.index()]).fold(Summary::default(), |a, b| {
            Summary { used: a.used | b.used, passed_through: a.passed_through | b.passed_through }
        });
        let own = match (program.at(pc), callee(program, pc)) {
            (_, Some(callee)) => self.summaries[callee.index()],
            (Ret, _) => return Summary { used: 0, passed_through: ALL },
            (Push { rr }, _) if is_save => return Summary { passed_through: after.passed_through | 1 << rr, ..after },
            (Jump { .. }, _) if is_shared_prologue(program, pc) => {
                let body = self.summaries[program.after(pc).index()];
                let (size_and_way_back, frame) =
                    (0b11 << Pointer::X as u8 | 0b11 << Pointer::Z as u8, 0b11 << Pointer::Y as u8);
                return Summary {
                    used: body.used & !frame | size_and_way_back,
                    passed_through: body.passed_through | CALL_SAVED,
                };
            }
            (Icall, _) if !passes_many_arguments(program, pc) => {
                Summary { used: FIRST_ARGUMENTS | 0b11 << Pointer::Z as u8, passed_through: CALL_SAVED }
            }
            (instruction, _) => {
                let (used, killed) = effects(instruction);
                Summary { used, passed_through: !killed }
            }
        };
        Summary {
            used: own.used | after.used & own.passed_through,
            passed_through: after.passed_through & own.passed_through,
        }
    }

    fn pass_on_needs(&mut self, program: &Program, pc: Pc) -> bool {
        let needs = self.after_return[pc.index()];
        let call = callee(program, pc).map(|callee| (callee, self.at(program.after(pc)).0));
        program.successors(pc).map(|next| (next, needs)).chain(call).fold(false, |changed, (next, needs)| {
            let old = self.after_return[next.index()];
            self.after_return[next.index()] |= needs;
            changed | (old | needs != old)
        })
    }
}

fn until_stable<I: Iterator + Clone>(items: I, mut update: impl FnMut(I::Item) -> bool) {
    while items.clone().fold(false, |changed, item| update(item) | changed) {}
}

fn passes_many_arguments(program: &Program, call: Pc) -> bool {
    let setup = (1..=LONGEST_SETUP).map(|back| program.at(call.offset(-back))).take_while(|own| !own.is_call());
    setup.map(changed_registers).any(|changed| changed & 1 << 18 != 0)
}

/// Whether a jump has the address behind it in Z, as one does to code that saves registers for many functions.
fn is_shared_prologue(program: &Program, pc: Pc) -> bool {
    let [low, high] = program.after(pc).word().to_le_bytes();
    [-2, -1].map(|back| program.at(pc.offset(back))) == [Ldi { rd: 30, k: low }, Ldi { rd: 31, k: high }]
        && program.after(pc).index() < program.words()
}

/// The pushes that open a function. They need their register only if the caller does.
fn register_saves(program: &Program, code: &Code) -> Vec<bool> {
    let mut saves = vec![false; program.words()];
    for &entry in &code.entries {
        let pushes = std::iter::successors(Some(entry), |pc| Some(pc.offset(1))).take(CALL_SAVED.count_ones() as usize);
        for pc in pushes.take_while(|&pc| matches!(program.at(pc), Push { rr } if CALL_SAVED >> rr & 1 == 1)) {
            saves[pc.index()] = true;
        }
    }
    saves
}

/// A bit for each register that an instruction may change.
pub(super) fn changed_registers(instruction: Instruction) -> u32 {
    let in_part = match instruction {
        Adiw { rd, .. } | Sbiw { rd, .. } => 0b11 << rd,
        Bld { rd, .. } => 1 << rd,
        _ => instruction.moved_pointer().map_or(0, |pointer| 0b11 << pointer as u8),
    };
    in_part | effects(instruction).1 as u32
}

/// The registers and the flags that an instruction itself reads and changes, apart from a pointer that it moves.
#[derive(Clone, Copy, Default)]
pub struct Touches {
    pub reads: u32,
    pub writes: u32,
    pub tests: u8,
    pub sets: u8,
}

pub fn touches(instruction: Instruction) -> Touches {
    let (used, killed) = match instruction {
        Icall | Ijmp => (0b11 << Pointer::Z as u8, 0),
        Reti => (0, 0),
        _ => effects(instruction),
    };
    let moved = instruction.moved_pointer().map_or(0, |pointer| 0b11 << pointer as u8);
    let writes = if matches!(instruction, Icall) { 0 } else { changed_registers(instruction) & !moved };
    Touches { reads: used as u32, writes, tests: Live(used).tested_flags(), sets: Live(killed).tested_flags() }
}

/// What an instruction reads, and what it overwrites.
fn effects(instruction: Instruction) -> (u64, u64) {
    let (one, pair) = (|register: u8| 1_u64 << register, |low: u8| 3_u64 << low);
    let moved =
        |pointer: Pointer, mode| if matches!(mode, PointerMode::Displaced(_)) { 0 } else { pair(pointer as u8) };
    match instruction {
        Alu { op, rd, operand } => {
            let operands = match operand {
                Operand::Register(rr) if rr == rd && op.cancels() => 0,
                Operand::Register(rr) => one(rd) | one(rr),
                Operand::Constant(_) => one(rd),
            };
            // Z passes through a comparison with carry, so it is live before only if it is after.
            let passed = op.reads() & Z.mask();
            (
                operands | tested(op.reads() & !passed),
                u64::from(op.keeps_result()) << rd | written(op.writes() & !passed),
            )
        }
        Adiw { rd, .. } | Sbiw { rd, .. } => (pair(rd), written(AluOp::AdiwHigh.writes())),
        Multiply { rd, rr, .. } => (one(rd) | one(rr), pair(0) | written(Z.mask() | C.mask())),
        Mov { rd, rr } => (one(rr), one(rd)),
        Movw { rd, rr } => (pair(rr), pair(rd)),
        In { rd, port: SREG } => (copied(0xFF), one(rd)),
        Lds { rd, address } if Cell(address).is_general_purpose() => (1 << address, one(rd)),
        Ldi { rd, .. } | Lds { rd, .. } | In { rd, .. } | Pop { rd } => (0, one(rd)),
        Out { rr, port: SREG } => (one(rr), written(0xFF)),
        Sts { rr, .. } | Out { rr, .. } | Push { rr } | SkipOnBit { rr, .. } => (one(rr), 0),
        Ld { rd, pointer, mode } => (pair(pointer as u8), one(rd) | moved(pointer, mode)),
        St { rr, pointer, .. } => (one(rr) | pair(pointer as u8), 0),
        Lpm { rd, .. } => (pair(Pointer::Z as u8), one(rd)),
        WriteFlag { index, .. } => (0, written(1 << index)),
        Bst { rr, .. } => (one(rr), written(T.mask())),
        Bld { rd, .. } => (one(rd) | tested(T.mask()), 0),
        Branch { flag, .. } => (tested(1 << flag), 0),
        Cpse { rd, rr } => (one(rd) | one(rr), 0),
        Icall => (ARGUMENTS | pair(Pointer::Z as u8), !CALL_SAVED),
        Ijmp => (ALL_REGISTERS, 0),
        Reti => (ALL_REGISTERS | copied(0xFF), 0),
        _ => (0, 0),
    }
}
