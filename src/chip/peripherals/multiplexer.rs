//! Which channel a result of the ADC is from. It is followed only if a spec names a channel.
//!
//! Invariant: a result is from a channel that was selected at some time during its conversion. The chip locks the
//! selection on a clock edge after the start, and without time that edge may come before or after any write.

use crate::chip::hidden::{EARLIER_CHANNEL, RESULT_CHANNEL};
use crate::chip::registers::{ADMUX, ADSC};
use crate::chip::{Event, Machine, Question, Sensor};

const MUX: u8 = 0x0F;
/// A channel is held as its number plus one, and all that the spec does not name as this.
const UNNAMED: u8 = 0x10;

#[inline]
pub fn is_followed<M: Machine>(m: &M) -> bool {
    m.model().sensed().has_channel()
}

fn channel(code: u8) -> Option<Sensor> {
    Sensor::channel(code.checked_sub(1)?)
}

/// The channel of the conversion under way, were it to end now.
fn sampled<M: Machine>(m: &mut M) -> u8 {
    let selected = m.resolve(ADMUX, MUX) + 1;
    let is_named = channel(selected).is_some_and(|channel| m.model().sensed().contains(channel));
    let (selected, earlier) = (if is_named { selected } else { UNNAMED }, m.resolve(EARLIER_CHANNEL, 0xFF));
    let is_selected = earlier == 0 || earlier == selected || m.choose(Question::Outcome(Event::ADC), 2) == 1;
    if is_selected { selected } else { earlier }
}

/// ADMUX is about to be written, and it has been settled whether a conversion is under way.
pub fn before_selection<M: Machine>(m: &mut M) {
    if m.test(ADSC) {
        let earlier = sampled(m);
        m.set(EARLIER_CHANNEL, earlier.into());
    }
}

/// A conversion is over, and its result goes into ADCL and ADCH unless it is lost.
pub fn end_conversion<M: Machine>(m: &mut M, has_result: bool) {
    if is_followed(m) {
        if has_result {
            let channel = sampled(m);
            m.set(RESULT_CHANNEL, channel.into());
        }
        m.set(EARLIER_CHANNEL, 0.into());
    }
}

/// Whether it is followed and has seen no result. An engine that merges states knows this better than a flag would say.
pub fn lacks_result<M: Machine>(m: &mut M) -> bool {
    is_followed(m) && m.resolve(RESULT_CHANNEL, 0xFF) == 0
}

/// The channel of the result in ADCL and ADCH, if the spec names it.
pub fn named_channel<M: Machine>(m: &mut M) -> Option<Sensor> {
    is_followed(m).then(|| channel(m.resolve(RESULT_CHANNEL, 0xFF)))?
}
