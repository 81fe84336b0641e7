//! `clobbered-register`: a handler has changed a register or a flag, and the code that it cut in on uses that.
//!
//! Invariant: saving such a value is no use, but hides it, so it stands in the way of a proof.

use crate::chip::registers::{I, SREG};
use crate::chip::{Instruction, Pc};
use crate::spec::Strict;
use crate::strict::shadow::{Sentinel, Shared};
use crate::strict::step::{Log, Step};

/// As SREG has them.
const FLAGS: [&str; 8] = ["carry", "zero", "negative", "overflow", "sign", "half carry", "T", "I"];

#[derive(Clone, Default, PartialEq)]
pub struct ClobberedRegister {
    registers: u32,
    flags: u8,
    handler: Pc,
}

impl Sentinel for ClobberedRegister {
    #[inline]
    fn watch(&mut self, step: &Step, _: &Shared, log: &mut Log) {
        if let Some(handlers) = step.interference {
            let registers = (0..32).fold(0, |mask, number| mask | u32::from(handlers.changed[number] != 0) << number);
            let flags = handlers.changed[SREG.index()] & !I.mask();
            if registers != 0 || flags != 0 {
                *self = Self {
                    registers: self.registers | registers,
                    flags: self.flags | flags,
                    handler: handlers.handler,
                };
            }
        }
        if self.registers == 0 && self.flags == 0 {
            return;
        }
        let touches = step.atlas.site(step.pc).touches;
        let (registers, flags) = (self.registers & touches.reads, self.flags & touches.tests);
        match step.instruction {
            Instruction::Push { .. } if registers != 0 => log.doubt(Strict::ClobberedRegister, step),
            Instruction::In { port: SREG, .. } if self.flags != 0 => log.doubt(Strict::ClobberedRegister, step),
            _ if registers != 0 || flags != 0 => {
                let text = || match FLAGS.get(flags.trailing_zeros() as usize) {
                    Some(flag) => format!("it uses the {flag} flag"),
                    None => format!("it uses register r{}", registers.trailing_zeros()),
                };
                let related = (", which has been changed and not put back", self.handler);
                log.raise(Strict::ClobberedRegister, step, text).related = Some(related);
            }
            _ => {}
        }
        (self.registers, self.flags) = (self.registers & !touches.writes, self.flags & !touches.sets);
    }

    fn join(&mut self, other: &Self) -> bool {
        let joined = Self { registers: self.registers | other.registers, flags: self.flags | other.flags, ..*self };
        std::mem::replace(self, joined.clone()) != joined
    }
}
