//! The frames that are under way in the USART.
//!
//! Invariant: `waiting` counts the frames that have come in and have not been read, the one that RXC shows among them.

use super::Time;
use super::task::Task;
use crate::chip::clock::Span;
use crate::chip::peripherals::schedule::RECEIVER_FRAMES;
use crate::chip::peripherals::{Outlook, outlook, usart};
use crate::chip::registers::{PRUSART0, RXC0, RXEN0};
use crate::chip::{Event, Machine};

#[derive(Clone, Default)]
pub struct Serial {
    /// In cycles: the frame in the shifter, and the earliest that can come in next.
    sending: Option<Task>,
    listening: Option<Task>,
    pub waiting: u64,
    /// A bit for each of those, the oldest lowest, that says that a frame has been lost before it.
    overruns: u8,
    /// What UDR0 gave last, which it gives again while nothing waits.
    pub latest: u8,
}

impl Serial {
    /// The event that the state of the USART calls for now, if there is one.
    pub fn take_due<M: Machine>(&mut self, m: &mut M, time: &Time) -> Option<Event> {
        let (now, is_paused) = (time.cycles, m.test(PRUSART0));
        if !m.test(RXEN0) {
            (self.listening, self.waiting, self.overruns) = (None, 0, 0);
        } else if self.waiting > 0 && outlook(m, Event::USART_RX) != Outlook::Never {
            return Some(Event::USART_RX);
        } else {
            let paced = |frame: Span| {
                self.listening.unwrap_or(Task::new(now, frame.usual, 0)).paced(now, frame.usual, is_paused)
            };
            self.listening = usart::received_frame(m).map(paced);
        }
        let (frame, planned) = (usart::sent_frame(m)?.usual, self.sending.and_then(Task::end));
        self.sending =
            self.sending.map(|task| task.paced(now, frame, is_paused)).filter(|task| task.end() != Some(now));
        if self.sending.is_some() {
            return None;
        }
        if outlook(m, Event::USART_UDRE) == Outlook::Sure {
            // It follows the frame before without a gap.
            self.sending = Some(Task::new(planned.map_or(now, |end| end.min(now)), frame, 0));
            return Some(Event::USART_UDRE);
        }
        (outlook(m, Event::USART_TX) == Outlook::Sure).then_some(Event::USART_TX)
    }

    pub fn next(&self, time: &Time) -> Option<u64> {
        time.cycles_to(self.sending?.end()?)
    }

    pub fn can_receive(&self, time: &Time) -> bool {
        self.listening.and_then(Task::end).is_some_and(|from| from <= time.cycles)
    }

    pub fn receive<M: Machine>(&mut self, m: &mut M, time: &Time) {
        self.listening = usart::received_frame(m).map(|frame| Task::new(time.cycles, frame.usual, 0));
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
