//! The two-wire interface, as the status tables of the datasheet.
//!
//! Invariant: while TWINT is set, TWSR holds a status and the bus waits. Clearing TWINT picks an [`Action`] from that
//! status and the control bits, and the action ends in one of the statuses that can follow it.

use super::notice;
use super::{Outlook, Write};
use crate::chip::hidden::TWI_ACTION;
use crate::chip::registers::*;
use crate::chip::{Assumption, Event, EventSet, Machine, Question};
use crate::domain::Value;

const STATUS_BITS: u8 = 0xF8;
const NO_STATUS: u8 = 0xF8;
const BUS_ERROR: u8 = 0x00;
const ARBITRATION_LOST: u8 = 0x38;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    /// Listening as a slave that has not been addressed, or waiting for the bus if TWSTA is set.
    Idle,
    Stop,
    RepeatedStart,
    AddressToWrite,
    AddressToRead,
    Transmit,
    Receive,
    SlaveReceive,
    GeneralCallReceive,
    SlaveTransmit,
}

use Action::*;

const ACTIONS: [Action; 10] = [
    Idle,
    Stop,
    RepeatedStart,
    AddressToWrite,
    AddressToRead,
    Transmit,
    Receive,
    SlaveReceive,
    GeneralCallReceive,
    SlaveTransmit,
];

fn action<M: Machine>(m: &mut M) -> Action {
    ACTIONS.get(usize::from(m.resolve(TWI_ACTION, 0x0F))).copied().unwrap_or(Idle)
}

fn begin<M: Machine>(m: &mut M, action: Action) {
    m.set(TWI_ACTION, (action as u8).into());
}

/// Whether the next event is an address match, which needs no clock.
pub fn is_listening<M: Machine>(m: &mut M) -> bool {
    action(m) == Idle && !m.test(TWSTA)
}

/// Whether a value of TWSR says that arbitration has been lost, or that this chip has been addressed.
pub fn shows_other_master(twsr: u8) -> bool {
    matches!(twsr & STATUS_BITS, ARBITRATION_LOST | 0x60..=0xC8)
}

fn has_rival<M: Machine>(m: &M) -> bool {
    !m.model().assumes(Assumption::NoOtherMaster)
}

pub fn outlook<M: Machine>(m: &mut M, event: Event) -> Outlook {
    if !m.test(TWEN) || m.test(TWINT) {
        return Outlook::Never;
    }
    // A line that is stuck low, or a slave that stretches the clock, holds up the master for ever.
    let as_master = if m.model().assumes(Assumption::BusAnswers) { Outlook::Sure } else { Outlook::Possible };
    match action(m) {
        action if event == Event::TWI_STOP => as_master.when(action == Stop),
        Idle | Stop if m.test(TWSTA) => as_master,
        Idle | Stop => Outlook::Possible.when(has_rival(m) && m.test(TWEA)),
        SlaveReceive | GeneralCallReceive | SlaveTransmit => Outlook::Possible,
        _ => as_master,
    }
}

/// What an action of the master takes on a bus that nobody holds up. `None` if the pace is another master's.
pub fn action_cycles<M: Machine>(m: &mut M) -> Option<u64> {
    let bits = match action(m) {
        Idle if m.test(TWSTA) => 1,
        Stop | RepeatedStart => 1,
        AddressToWrite | AddressToRead | Transmit | Receive => 9,
        _ => return None,
    };
    Some(bits * (16 + (u64::from(m.resolve(TWBR, 0xFF)) << (1 + 2 * m.resolve(TWSR, 0x03)))))
}

/// The statuses in which an action can end, the most ordinary first.
fn endings<M: Machine>(m: &mut M, action: Action) -> Vec<u8> {
    let acknowledges = m.test(TWEA);
    let answer = |ack: u8| if acknowledges { ack } else { ack + 8 };
    let mut statuses = match action {
        Idle | Stop if m.test(TWSTA) => vec![0x08],
        Idle | Stop => vec![],
        RepeatedStart => vec![0x10],
        AddressToWrite => vec![0x18, 0x20, 0x38],
        AddressToRead => vec![0x40, 0x48, 0x38],
        Transmit => vec![0x28, 0x30, 0x38],
        Receive if acknowledges => vec![0x50],
        Receive => vec![0x58, 0x38],
        SlaveReceive => vec![answer(0x80), 0xA0],
        GeneralCallReceive => vec![answer(0x90), 0xA0],
        SlaveTransmit => vec![if acknowledges { 0xB8 } else { 0xC8 }, 0xC0],
    };
    if !has_rival(m) {
        statuses.retain(|&status| status != ARBITRATION_LOST);
    } else if acknowledges && matches!(action, Idle | Stop | AddressToWrite | AddressToRead) {
        // Another master addresses this one, in the last two cases after it has won the arbitration.
        let lost = if matches!(action, Idle | Stop) { 0 } else { 8 };
        statuses.extend([0x60 + lost, 0xA8 + lost]);
        statuses.extend(m.test(TWGCE).then_some(0x70 + lost));
    }
    statuses.push(BUS_ERROR);
    statuses
}

pub fn occur<M: Machine>(m: &mut M, event: Event) {
    let action = action(m);
    if action == Stop {
        m.put(TWSTO, false);
        m.progress(Event::TWI_STOP.into());
    }
    begin(m, Idle);
    if event == Event::TWI_STOP {
        return;
    }
    let statuses = endings(m, action);
    let status = statuses[usize::from(m.choose(Question::Outcome(event), statuses.len() as u8))];
    if !matches!(status, 0x08..=0x30 | 0x40 | 0x48 | 0xA0 | 0xB8..=0xC8) {
        let received = m.input(TWDR, 0xFF);
        m.set(TWDR, received);
    }
    m.set_bits(TWSR, STATUS_BITS, status.into());
    m.put(TWINT, true);
}

fn notice_bus<M: Machine>(m: &mut M) {
    notice(m, Event::TWI_STOP);
    if action(m) != Stop {
        notice(m, Event::TWI);
    }
}

/// Whether TWDR is the shift register of a bus that is in motion.
fn is_shifting<M: Machine>(m: &mut M) -> bool {
    action(m) != Idle || (m.is_revised() && m.test(TWEN) && !m.test(TWINT) && has_rival(m))
}

pub fn look<M: Machine>(m: &mut M, cell: Cell) {
    notice_bus(m);
    if cell == TWDR && is_shifting(m) {
        let shifted = m.input(TWDR, 0xFF);
        m.set(TWDR, shifted);
    }
}

pub fn read<M: Machine>(m: &mut M, cell: Cell) -> M::Byte {
    if cell != TWAR {
        notice_bus(m);
    }
    match cell {
        // Software switches on the status, and what it then writes has to meet that same status.
        TWSR => m.get(TWSR).masked(!STATUS_BITS) | m.resolve(TWSR, STATUS_BITS).into(),
        TWDR if is_shifting(m) => m.input(TWDR, 0xFF),
        _ => m.get(cell),
    }
}

pub fn write<M: Machine>(m: &mut M, write: Write<M::Byte>) {
    if matches!(write.cell(), TWSR | TWAR) {
        // The chip may have been addressed under the old address.
        if write.cell() == TWAR && m.is_revised() {
            notice_bus(m);
        }
        return write.store(m);
    }
    notice_bus(m);
    let was_waiting = m.test(TWINT);
    if write.cell() == TWDR {
        m.put(TWWC, !was_waiting);
        if was_waiting {
            write.store(m);
        }
        return;
    }
    write.store(m);
    let (is_enabled, goes_on) = (m.test(TWEN), write.has(m, TWINT));
    if is_enabled && was_waiting && !goes_on {
        return;
    }
    let next = match (is_enabled, was_waiting) {
        (false, _) => Idle,
        (true, true) => next_action(m),
        (true, false) => action(m),
    };
    begin(m, next);
    // Outside master mode TWSTO only resets the interface.
    m.put(TWSTO, next == Stop);
    if goes_on && was_waiting {
        m.put(TWINT, false);
    }
    if !is_enabled || (goes_on && was_waiting) {
        m.set_bits(TWSR, STATUS_BITS, NO_STATUS.into());
    }
    if !is_enabled {
        m.progress(EventSet::of(&[Event::TWI, Event::TWI_STOP]));
    }
}

/// What clearing TWINT sets going.
fn next_action<M: Machine>(m: &mut M) -> Action {
    let status = m.resolve(TWSR, STATUS_BITS);
    let is_master = matches!(status, 0x08..=0x30 | 0x40..=0x58);
    match status {
        _ if m.test(TWSTO) => [Idle, Stop][usize::from(is_master)],
        _ if is_master && m.test(TWSTA) => RepeatedStart,
        0x08 | 0x10 if m.test(TWDR.bit(0)) => AddressToRead,
        0x08 | 0x10 => AddressToWrite,
        0x18..=0x30 => Transmit,
        0x40..=0x58 => Receive,
        0x60 | 0x68 | 0x80 => SlaveReceive,
        0x70 | 0x78 | 0x90 => GeneralCallReceive,
        0xA8..=0xB8 => SlaveTransmit,
        _ => Idle,
    }
}
