//! Which model of the chip and its surroundings a run follows.
//!
//! Invariant: a verdict is always about the latest revision. The earlier ones are kept for saved traces, whose answers
//! fit only the questions that their own revision asks.

use super::{Hopes, Sensors};

/// A change to a peripheral that moves a question, or changes what follows from its answers, needs a new one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Revision {
    First = 1,
    #[default]
    Second = 2,
}

impl Revision {
    pub fn numbered(number: u8) -> Option<Self> {
        [Self::First, Self::Second].into_iter().find(|&revision| revision as u8 == number)
    }
}

/// What the user vouches for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Assumption {
    /// Every action of the TWI master ends.
    BusAnswers,
    /// Nobody contends for the TWI bus, or addresses this chip.
    NoOtherMaster,
}

impl Assumption {
    pub const ALL: [Self; 2] = [Self::BusAnswers, Self::NoOtherMaster];

    pub fn name(self) -> &'static str {
        match self {
            Self::BusAnswers => "bus-answers",
            Self::NoOtherMaster => "no-other-master",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Model {
    pub revision: Revision,
    assumed: [bool; Assumption::ALL.len()],
    /// The sensors whose last readings are part of the state.
    pub kept: Sensors,
    /// Those that a [constraint](super::Rules::constrain) speaks of.
    pub bound: Sensors,
    /// The pins whose driven level a formula names. A run stops where a peripheral overrides one.
    pub probed: Sensors,
    /// Verdicts are about the chip with its real timing, so no world can keep back an event that the chip makes itself.
    pub is_clocked: bool,
    pub hopes: Hopes,
}

impl Model {
    /// The sensors whose reads are more than a free input.
    #[inline(always)]
    pub fn sensed(self) -> Sensors {
        self.kept | self.bound
    }

    pub fn assume(&mut self, assumption: Assumption) {
        self.assumed[assumption as usize] = true;
    }

    #[inline(always)]
    pub fn assumes(self, assumption: Assumption) -> bool {
        self.assumed[assumption as usize]
    }

    pub fn assumptions(self) -> impl Iterator<Item = Assumption> {
        Assumption::ALL.into_iter().filter(move |&assumption| self.assumes(assumption))
    }
}
