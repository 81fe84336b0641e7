//! SPM and SPMCSR: programming the flash, and reading the fuses and the signature.
//!
//! Invariant: no page of the image ever changes. The boot section is taken to be locked, and programming is modelled
//! only where the application is missing, and so reads as anything in any case.

use super::{Outlook, Write, notice, window};
use crate::chip::boot::z_is_below;
use crate::chip::clock::{Clock, Span};
use crate::chip::hidden::{SPM_ARMED, WINDOW_OPEN};
use crate::chip::registers::*;
use crate::chip::{Event, Machine, Pc, Pointer, Program, Stop, Unmodelled};
use crate::image::BOOT_SECTIONS;

/// The bits that say what the next SPM or LPM does. At most one goes with SELFPRGEN.
const OPERATIONS: u8 = SIGRD.mask() | RWWSRE.mask() | BLBSET.mask() | PGWRT.mask() | PGERS.mask();
/// The core waits while a page from here on is programmed.
const NO_READ_WHILE_WRITE: Pc = Pc::new(BOOT_SECTIONS[0] as u16);
/// The first two bytes of the signature, by their addresses. The third differs between the ATmega328 and the 328P.
const SIGNATURE: [(u16, u8); 2] = [(0, 0x1E), (2, 0x95)];

pub fn outlook<M: Machine>(m: &mut M) -> Outlook {
    Outlook::Sure.when(m.test(SELFPRGEN) && !m.test(SPM_ARMED))
}

pub fn write_time<M: Machine>(m: &mut M, clock: &Clock) -> Span {
    clock.span(m, 4100, [90, 110])
}

/// SPMCSR shows a command that waits, or an operation that is under way.
fn show<M: Machine>(m: &mut M, operation: u8) {
    m.set_bits(SPMCSR, OPERATIONS | SELFPRGEN.mask(), (operation | SELFPRGEN.mask()).into());
}

/// An operation ends, or a command lapses.
pub fn finish<M: Machine>(m: &mut M) {
    m.set_bits(SPMCSR, OPERATIONS | SELFPRGEN.mask(), 0.into());
}

pub fn write<M: Machine>(m: &mut M, write: Write<M::Byte>) {
    m.set_bits(SPMCSR, SPMIE.mask(), write.value);
    if !write.has(m, SELFPRGEN) {
        return;
    }
    let operation = m.decide(write.value, OPERATIONS);
    [Event::SPM_READY, Event::EE_READY].into_iter().for_each(|event| notice(m, event));
    if operation.count_ones() <= 1 && outlook(m) == Outlook::Never && !m.test(EEPE) {
        show(m, operation);
        window::open(m, SPM_ARMED);
    }
}

pub fn store<M: Machine>(m: &mut M, program: &Program, pc: Pc) -> Result<(), Stop> {
    let boot = program.boot().filter(|boot| boot.start <= pc).ok_or(Unmodelled::SelfProgramming)?;
    if !m.test(SPM_ARMED) {
        return Ok(());
    }
    let operation = m.resolve(SPMCSR, OPERATIONS);
    let changes_page = operation & (PGERS.mask() | PGWRT.mask()) != 0;
    if changes_page && boot.has_application {
        return Err(Unmodelled::SelfProgramming.into());
    }
    window::close(m, SPM_ARMED);
    let blocks_reads = changes_page && z_is_below(m, NO_READ_WHILE_WRITE);
    if blocks_reads || operation == 0 || operation == RWWSRE.mask() {
        m.put(RWWSB, blocks_reads);
    }
    if blocks_reads || operation == BLBSET.mask() {
        show(m, operation);
        m.progress(Event::SPM_READY.into());
    }
    Ok(())
}

/// What LPM reads, if that is not a byte of the image.
#[inline(always)]
pub fn load<M: Machine>(m: &mut M, program: &Program) -> Option<M::Byte> {
    if m.test(WINDOW_OPEN) && m.test(SPM_ARMED) && (m.test(SIGRD) || m.test(BLBSET)) {
        return Some(load_identity(m));
    }
    program.boot().is_some_and(|boot| boot.lacks(m)).then(|| m.input(SPMCSR, 0xFF))
}

#[cold]
fn load_identity<M: Machine>(m: &mut M) -> M::Byte {
    let address = m.test(SIGRD).then(|| m.resolve_word(Pointer::Z.low()));
    window::close(m, SPM_ARMED);
    match SIGNATURE.into_iter().find(|&(at, _)| Some(at) == address) {
        Some((_, byte)) => byte.into(),
        None => m.input(SPMCSR, 0xFF),
    }
}
