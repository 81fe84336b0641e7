//! What can be learnt from running the start-up code, for as long as nothing from outside has had a say.
//!
//! Invariant: the run is on unknown power-on contents, so it is the run of every chip.

use super::{Core, Oracle, Plan};
use crate::chip::{EventSet, Instruction, Machine, Pc, Pointer, PointerMode, Program, RAMEND, SRAM_START, Step};
use crate::domain::Ternary;
use crate::problem::{Script, Site};

/// Clearing all of RAM and running constructors takes far fewer.
const MOST_STEPS: usize = 200_000;

#[derive(Default)]
struct Unasked {
    was_asked: bool,
}

impl Oracle for Unasked {
    fn answer(&mut self, _: Site, _: u8) -> u8 {
        self.was_asked = true;
        0
    }

    fn schedule(&mut self, _: EventSet) -> Plan {
        self.was_asked = true;
        Plan { event: None, quiet: 0 }
    }
}

/// Runs from reset until `is_done` says so before a step. Returns false if the run stops being the only one first.
fn run_until(program: &Program, mut is_done: impl FnMut(&mut Core<Ternary, Unasked>) -> bool) -> bool {
    let mut core = Core::untimed(program, &Script::default(), Unasked::default());
    for _ in 0..MOST_STEPS {
        if is_done(&mut core) {
            return true;
        }
        if core.step(program) != Step::Instruction || core.has_guessed || core.oracle.was_asked {
            break;
        }
    }
    false
}

/// Whether there is just one way from reset to an address.
pub fn runs_straight_to(program: &Program, target: Pc) -> bool {
    run_until(program, |core| core.pc() == target)
}

/// The end of the static data that start-up code fills, upwards from the start of SRAM, before its first call.
pub fn initialised_end(program: &Program) -> u16 {
    // Each loop with the end of what it has filled. One that fills all of RAM paints the stack, and says nothing.
    let mut loops: Vec<(Pc, u16)> = Vec::new();
    let end =
        |loops: &[(Pc, u16)]| loops.iter().map(|&(_, end)| end).filter(|&end| end <= RAMEND).fold(SRAM_START, u16::max);
    let has_store = program
        .locations()
        .any(|pc| matches!(program.at(pc), Instruction::St { mode: PointerMode::PostIncrement, .. }));
    if has_store {
        run_until(program, |core| {
            let instruction = program.at(core.pc());
            if let Instruction::St { pointer: Pointer::X, mode: PointerMode::PostIncrement, .. } = instruction {
                let (pc, address, filled) = (core.pc(), core.resolve_word(Pointer::X.low()), end(&loops));
                match loops.last_mut() {
                    Some(last) if *last == (pc, address) => last.1 += 1,
                    _ if address == filled || address == SRAM_START => loops.push((pc, address + 1)),
                    _ => {}
                }
            }
            instruction.is_call() || instruction == Instruction::Jump { target: core.pc(), long: false }
        });
    }
    end(&loops)
}
