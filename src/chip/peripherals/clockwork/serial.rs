//! The frames that are under way in the USART.
//!
//! Invariant: `waiting` counts the frames that have come in and have not been read, the one that RXC shows among them.

use super::Time;
use crate::chip::peripherals::schedule::RECEIVER_FRAMES;
use crate::chip::peripherals::{Outlook, outlook, usart};
use crate::chip::registers::{PRUSART0, RXC0, RXEN0};
use crate::chip::{Event, Machine};

#[derive(Clone, Default)]
pub struct Serial {
    /// The cycle at which the shifter is empty again.
    sent: Option<u64>,
    /// From when on the next frame can have come in.
    listening: Option<u64>,
    pub waiting: u64,
    /// A bit for each of those, the oldest lowest, that says that a frame has been lost before it.
    overruns: u8,
    /// What UDR0 gave last, which it gives again while nothing waits.
    pub latest: u8,
}

impl Serial {
    /// The event that the state of the USART calls for now, if there is one.
    pub fn take_due<M: Machine>(&mut self, m: &mut M, time: &Time) -> Option<Event> {
        if !m.test(RXEN0) {
            (self.listening, self.waiting, self.overruns) = (None, 0, 0);
        } else if self.listening.is_none() {
            self.listening = usart::received_frame(m).map(|frame| time.cycles + frame.usual);
        } else if self.waiting > 0 && outlook(m, Event::USART_RX) != Outlook::Never {
            return Some(Event::USART_RX);
        }
        if self.sent.is_some_and(|end| end > time.cycles) {
            return None;
        }
        let start = self.sent.take();
        if outlook(m, Event::USART_UDRE) == Outlook::Sure {
            self.sent = Some(start.unwrap_or(time.cycles) + usart::sent_frame(m)?.usual);
            return Some(Event::USART_UDRE);
        }
        (outlook(m, Event::USART_TX) == Outlook::Sure).then_some(Event::USART_TX)
    }

    pub fn next(&self, time: &Time) -> Option<u64> {
        time.cycles_to(self.sent?)
    }

    pub fn can_receive<M: Machine>(&self, m: &mut M, time: &Time) -> bool {
        !m.test(PRUSART0) && self.listening.is_some_and(|from| from <= time.cycles)
    }

    pub fn receive<M: Machine>(&mut self, m: &mut M, time: &Time) {
        self.listening = usart::received_frame(m).map(|frame| time.cycles + frame.usual);
        if self.waiting == RECEIVER_FRAMES {
            self.overruns |= 1 << (RECEIVER_FRAMES - 1);
        } else {
            self.waiting += 1;
        }
    }

    pub fn has_overrun(&self) -> bool {
        self.overruns & 1 == 1
    }

    /// UDR0 is read. Returns whether that gives a new byte.
    pub fn take_frame<M: Machine>(&mut self, m: &mut M) -> bool {
        let has_frame = m.test(RXC0) && self.waiting > 0;
        if has_frame {
            (self.waiting, self.overruns) = (self.waiting - 1, self.overruns >> 1);
        }
        has_frame
    }
}
