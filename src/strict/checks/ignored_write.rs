//! `ignored-write`: the chip drops a write, or some of its bits.
//!
//! Invariant: the chip model says when it does, so nothing about the peripherals is repeated here.

use crate::chip::{Dropped, Pc};
use crate::spec::Strict;
use crate::strict::Alarm;

/// `register` is in words.
pub fn alarm(pc: Pc, register: &str, why: Dropped) -> Alarm {
    let text = match why {
        Dropped::Unpowered => format!("{register} is written while its module has no power"),
        Dropped::Sequence => format!("{register} does not take the change, which needs its timed sequence"),
        Dropped::Masked => {
            format!("{} loses its high bits, since the timer is in a mode of fewer", register.replace("L`", "`"))
        }
        Dropped::NotTop => format!("{} can only be written in a mode in which it is TOP", register.replace("L`", "`")),
        Dropped::Busy => format!("{register} is written while the EEPROM is busy"),
        Dropped::ResetFlag => "the watchdog stays on, since WDRF in MCUSR is still set".to_owned(),
    };
    Alarm::new(Strict::IgnoredWrite, pc, text)
}
