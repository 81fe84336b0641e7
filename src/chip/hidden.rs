//! State that the chip has but that no register shows.
//!
//! Invariant: it lives at reserved I/O addresses, which the bus never lets a program touch, and is zero after a reset.

use super::registers::{Bit, Cell};

/// Why the core has stopped, as a [`Stop`](super::Stop) code.
pub const STOP: Cell = Cell(0x5A);
/// The half of SP that has been replaced, for as long as the other is still to come.
pub const OLD_SP_HALF: Cell = Cell(0x5B);

/// The words that hold the [`Room`](super::Room) of the task that is running.
pub const TASK_FLOOR: Cell = Cell(0x8C);
pub const TASK_TOP: Cell = Cell(0x8E);

/// What sets the next step apart from an ordinary instruction. It lies beside SP and SREG, which change as often.
pub const STATUS: Cell = Cell(0x5C);
pub const STOPPED: Bit = STATUS.bit(0);
pub const ASLEEP: Bit = STATUS.bit(1);
/// One instruction runs before any interrupt.
pub const SHIELDED: Bit = STATUS.bit(2);
/// A timed sequence is under way.
pub const WINDOW_OPEN: Bit = STATUS.bit(3);
/// The last instruction changed pins that the next may read.
pub const PINS_SETTLING: Bit = STATUS.bit(4);
pub const SPL_WRITTEN: Bit = STATUS.bit(5);
pub const SPH_WRITTEN: Bit = STATUS.bit(6);
/// Entering a handler with this status does all the tidying up that entering it with any other may do.
pub const ANY_INTERRUPTED_STATUS: u8 = WINDOW_OPEN.mask() | PINS_SETTLING.mask();

/// The cycles left in the timed sequences of EEMPE, WDCE, CLKPCE, IVCE, `EDGE_SYNCHRONISING` and `SPM_ARMED`.
pub const WINDOW_CYCLES: [Cell; 6] = [Cell(0xC7), Cell(0xC8), Cell(0xC9), Cell(0xCA), Cell(0xCB), Cell(0xCF)];
/// The pins of ports B, C and D whose synchroniser has not caught up.
pub const UNSETTLED: [Cell; 3] = [Cell(0xCC), Cell(0xCD), Cell(0xCE)];

/// For INT0, INT1 and the three pin change groups, a bit that says that software has just changed the pin.
pub const EDGES_DUE: Cell = Cell(0xD0);
pub const EDGE_SYNCHRONISING: Bit = EDGES_DUE.bit(0);
/// The high byte that timer 1's sixteen-bit registers share.
pub const TEMP: Cell = Cell(0xD1);
/// For each timer, how far its counter can be trusted to keep to TOP.
pub const COUNTING: [Cell; 3] = [Cell(0xD8), Cell(0xD9), Cell(0xDA)];
/// ICR1 may have been loaded by a capture since it was last read.
pub const CAPTURED: Bit = Cell(0xD2).bit(0);
/// The write that stops the asynchronous timer 2 has not taken effect.
pub const TIMER2_STILL_RUNNING: Bit = Cell(0xD2).bit(1);
/// The control registers of timer 2 may hold what nobody has written.
pub const TIMER2_UNSOUND: Bit = Cell(0xD2).bit(2);
/// The transmitter has a byte, in its buffer or its shifter.
pub const USART_SENDING: Bit = Cell(0xD3).bit(0);
/// The error flags and the ninth bit of the waiting frame have been looked at.
pub const FRAME_HELD: Bit = Cell(0xDB).bit(0);
/// UDR0 has been read with the receiver off.
pub const UDR_HELD: Bit = Cell(0xDB).bit(1);
pub const SPI_BUSY: Bit = Cell(0xD4).bit(0);
/// SPSR has been read with a flag set, so that an access to SPDR clears the flags.
pub const SPI_STATUS_SEEN: Bit = Cell(0xD4).bit(1);
/// SPDR has been read since the last transfer.
pub const SPDR_HELD: Bit = Cell(0xD4).bit(2);
/// What the TWI is doing on the bus.
pub const TWI_ACTION: Cell = Cell(0xD5);
/// A conversion may have ended since the reset.
pub const ADC_HAS_RESULT: Bit = Cell(0xD6).bit(0);
/// ADCL and ADCH have been read since the last result.
pub const ADC_HELD: [Bit; 2] = [Cell(0xD6).bit(1), Cell(0xD6).bit(2)];
/// ADCL has been read, so that results are lost until ADCH is.
pub const ADC_LOCKED: Bit = Cell(0xD6).bit(3);
/// What OSCCAL held before it was first written, and whether it has been.
pub const FACTORY_CALIBRATION: Cell = Cell(0xDC);
pub const RECALIBRATED: Bit = Cell(0xDD).bit(0);
/// The latest write to WDTCSR has opened the timed sequence while the watchdog was stopped.
pub const WATCHDOG_FRESH: Bit = Cell(0xD7).bit(0);
/// SPMCSR holds a command for the next SPM or LPM.
pub const SPM_ARMED: Bit = Cell(0xDF).bit(0);
/// A boot loader without an application has got at MCUSR or WDTCSR since the reset.
pub const CAUSES_HELD: Bit = Cell(0xDF).bit(1);

/// For ports B, C and D, the levels that the program last read from the pins that are [kept](super::Model::kept).
pub const LAST_LEVELS: [Cell; 3] = [Cell(0x90), Cell(0x91), Cell(0x92)];
/// The first of eight words with the same for the channels of the ADC.
pub const LAST_RESULTS: Cell = Cell(0xA0);
/// For the three ports and the channels, the kept readings that have come from outside. For a pin, it is set only if
/// an assumption speaks of it.
pub const LAST_FROM_OUTSIDE: [Cell; 4] = [Cell(0x93), Cell(0x94), Cell(0x95), Cell(0x96)];
/// A channel that the conversion under way may have sampled before ADMUX was written, or zero.
pub const EARLIER_CHANNEL: Cell = Cell(0x97);
/// The channel that the result in ADCL and ADCH is from, or zero before the first.
pub const RESULT_CHANNEL: Cell = Cell(0x98);
/// The top two bits of the latest result from a named channel. Like the next, it is only one of the
/// [`landmarks`](super::Rules::landmarks), and nothing that the chip does depends on it.
pub const RESULT_PAGE: Cell = Cell(0x99);
/// A bit for each of [`comparisons`](super::Rules::comparisons): whether the last result of its channel has met it.
pub const COMPARED: Cell = Cell(0x9A);

/// How much of one of the [`Texts`](super::Texts) the USART has been handed, and for each whether that has just ended.
pub const SENT_SO_FAR: Cell = Cell(0x30);
pub const JUST_SENT: [Cell; 4] = [Cell(0x2C), Cell(0x2D), Cell(0x2E), Cell(0x2F)];

/// For each [shallow](super::Hopes::shallow) handler, how many runs of it are under way. RETI leaves the count alone, so
/// it means that only to a proof in which each handler is a summary.
pub const NESTING: [Cell; 5] = [Cell(0x9B), Cell(0x9C), Cell(0x9D), Cell(0x9E), Cell(0x9F)];

/// The [`World`](super::World) that the chip is in.
pub const WORLD: Cell = Cell(0xDE);

/// Cells that the chip leaves alone, for an engine to keep a monitor's state in.
pub const SPARE: std::ops::Range<u16> = 0xE0..0x100;
