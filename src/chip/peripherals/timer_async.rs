//! Timer 2 on its own crystal, where a write takes effect some time after it is made.
//!
//! Invariant: a register holds what was written last, and its busy flag says that the value before may still be in
//! force. Each flag clears by itself, in any order.

use super::notice;
use super::timer::{TIMER2, Timer};
use super::{Outlook, reconfigure, timer_registers};
use crate::chip::hidden::{TIMER2_STILL_RUNNING, TIMER2_UNSOUND};
use crate::chip::registers::*;
use crate::chip::{Event, Machine, Question};
use crate::domain::deposit;

/// A write takes effect after two edges of the crystal.
pub const UPDATE_MICROS: u64 = 62;
/// In the order of their busy flags in ASSR.
const BUFFERED: [Cell; 5] = [TCCR2B, TCCR2A, OCR2B, OCR2A, TCNT2];
const BUSY_FLAGS: u8 = 0x1F;
/// The reset of the prescaler is counted as a sixth update.
const RESETTING: u8 = BUSY_FLAGS + 1;

/// Whether PSRASY is set for a reset that is under way, and not because TSM holds it.
pub fn is_resetting<M: Machine>(m: &mut M) -> bool {
    m.test(PSRASY) && !m.test(TSM)
}

fn updates<M: Machine>(m: &mut M) -> u8 {
    m.resolve(ASSR, BUSY_FLAGS) | if is_resetting(m) { RESETTING } else { 0 }
}

/// Whether a timer may still go by the old value of a register.
pub fn is_updating<M: Machine>(m: &mut M, timer: &Timer) -> bool {
    timer.gate == PRTIM2 && m.is_revised() && m.resolve(ASSR, BUSY_FLAGS) != 0
}

pub fn outlook<M: Machine>(m: &mut M) -> Outlook {
    if updates(m) == 0 {
        Outlook::Never
    } else if m.test(EXCLK) {
        Outlook::Possible
    } else {
        Outlook::Sure
    }
}

/// Ends one or more of the updates.
pub fn occur<M: Machine>(m: &mut M) {
    let updates = updates(m);
    let choice = m.choose(Question::Outcome(Event::TIMER2_UPDATE), ((1_u16 << updates.count_ones()) - 1).max(1) as u8);
    let left = deposit(choice.into(), updates);
    timer_registers::retime(m, &TIMER2, |m| {
        m.set_bits(ASSR, BUSY_FLAGS, left.into());
        if (updates ^ left) & RESETTING != 0 {
            m.put(PSRASY, false);
        }
        if left & TCR2BUB.mask() == 0 {
            m.put(TIMER2_STILL_RUNNING, false);
        }
    });
}

/// Marks a register as busy if it is one that is buffered, and gives the byte that it will get.
pub fn begin_update<M: Machine>(m: &mut M, cell: Cell, value: M::Byte) -> M::Byte {
    let Some(index) = BUFFERED.iter().position(|&register| register == cell).filter(|_| m.test(AS2)) else {
        return value;
    };
    let (busy, mut value) = (ASSR.bit(index as u8), value);
    if m.is_revised() {
        if m.test(busy) {
            notice(m, Event::TIMER2_UPDATE);
        }
        if m.test(busy) && m.happens(Event::TIMER2_CORRUPTION) {
            value = m.input(cell, 0xFF);
            m.put(TIMER2_UNSOUND, true);
        } else if cell == TCCR2B {
            m.put(TIMER2_UNSOUND, false);
        }
        if cell == TCCR2B && TIMER2.clock(m) != Outlook::Never {
            m.put(TIMER2_STILL_RUNNING, true);
        }
    }
    m.put(busy, true);
    m.progress(Event::TIMER2_UPDATE.into());
    value
}

/// The clock is switched or has stopped, which may leave anything in the registers.
pub fn upset<M: Machine>(m: &mut M) {
    if !m.happens(Event::TIMER2_CORRUPTION) {
        return;
    }
    reconfigure(m, super::external::EVENTS, |m| {
        timer_registers::retime(m, &TIMER2, |m| {
            for (cell, register) in BUFFERED.into_iter().filter_map(|cell| Some((cell, cell.register()?))) {
                let value = m.input(cell, register.plain());
                m.set(cell, value);
            }
        });
    });
    TIMER2.lead_astray(m);
    m.put(TIMER2_UNSOUND, true);
}
