//! What is assumed of some sensors' readings, as a binary decision diagram, and how a read is made to keep to it.
//!
//! Invariant: the readings that have come from outside can be completed to values that the diagram allows. A read
//! keeps that true by turning an answer that would break it into one that does not, and leaves any other as it is. So
//! every state has a next step, and every allowed value can be read.

use super::{Machine, Sensor, Sensors};
use crate::domain::Value;

/// The index of a test, after the two that stand for the ends.
pub type NodeId = u16;

/// A node of the diagram: a bit of a reading, and where to go on if it is 0 and if it is 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Test {
    pub sensor: Sensor,
    pub bit: u8,
    pub next: [NodeId; 2],
}

#[derive(Clone, Debug)]
pub struct Constraint {
    /// Each comes after those that it leads to, so the last is the root.
    tests: Vec<Test>,
    sensors: Sensors,
}

impl Test {
    /// Ranks fall along every path. They interleave the readings from the top bit down, which keeps comparisons small.
    pub fn rank(sensor: Sensor, bit: u8) -> (u8, u16) {
        (sensor.place(bit), sensor.bit(0).cell.0)
    }
}

impl Constraint {
    pub const FORBIDDEN: NodeId = 0;
    pub const ALLOWED: NodeId = 1;
    pub const FIRST_TEST: NodeId = 2;
    /// A read may go through them all.
    pub const MOST_TESTS: usize = 4096;

    /// `None` unless the tests form an ordered diagram that allows something.
    pub fn new(tests: Vec<Test>) -> Option<Self> {
        let is_sound = |(index, test): (usize, &Test)| {
            let is_below = |next: &Test| Test::rank(next.sensor, next.bit) < Test::rank(test.sensor, test.bit);
            let leads_down = |&next: &NodeId| {
                next.checked_sub(Self::FIRST_TEST)
                    .is_none_or(|next| tests[..index].get(usize::from(next)).is_some_and(is_below))
            };
            test.bit < test.sensor.bits() && test.next != [Self::FORBIDDEN; 2] && test.next.iter().all(leads_down)
        };
        let is_sound = (1..=Self::MOST_TESTS).contains(&tests.len()) && tests.iter().enumerate().all(is_sound);
        is_sound.then(|| Self { sensors: tests.iter().map(|test| test.sensor).collect(), tests })
    }

    pub fn tests(&self) -> &[Test] {
        &self.tests
    }

    pub fn sensors(&self) -> Sensors {
        self.sensors
    }

    fn test(&self, node: NodeId) -> Option<Test> {
        node.checked_sub(Self::FIRST_TEST).map(|index| self.tests[usize::from(index)])
    }

    fn root(&self) -> NodeId {
        Self::FIRST_TEST + self.tests.len() as NodeId - 1
    }

    /// Whether a word from the diagram's only sensor is allowed. The bits that this has to decide are left known.
    pub(super) fn allows<M: Machine>(&self, m: &mut M, word: &mut [M::Byte; 2]) -> bool {
        let mut node = self.root();
        while let Some(Test { sensor, bit, next }) = self.test(node) {
            let (byte, mask) = (&mut word[usize::from(sensor.place(bit) / 8)], 1 << (sensor.place(bit) % 8));
            let level = m.decide(*byte, mask);
            *byte = byte.replacing(mask, level.into());
            node = next[usize::from(level != 0)];
        }
        node == Self::ALLOWED
    }

    /// Makes a word that is being read from some sensors, low byte first, one that is allowed beside the last readings
    /// of the others. It goes from the top bit down, and decides only the bits that matter. Returns those.
    pub(super) fn confine<M: Machine>(&self, m: &mut M, read: Sensors, word: &mut [M::Byte; 2]) -> u16 {
        let mut walk = Walk { constraint: self, m, read, viable: vec![None; self.tests.len()] };
        let mut nodes = walk.advance(vec![self.root()]);
        let place_of = |test: Test| test.sensor.place(test.bit);
        let mut fixed = 0;
        while let Some(place) = nodes.iter().filter_map(|&node| self.test(node)).map(place_of).max() {
            let [if_clear, if_set] = [0, 1].map(|level| {
                let test = |node| self.test(node).filter(|&test| place_of(test) == place);
                walk.advance(nodes.iter().map(|&node| test(node).map_or(node, |test| test.next[level])).collect())
            });
            let (byte, mask) = (&mut word[usize::from(place / 8)], 1 << (place % 8));
            let matters = if_clear != if_set;
            let is_set = matters && (if_clear.is_empty() || (!if_set.is_empty() && walk.m.decide(*byte, mask) != 0));
            if matters {
                *byte = byte.replacing(mask, if is_set { mask } else { 0 }.into());
                fixed |= 1 << place;
            }
            nodes = if is_set { if_set } else { if_clear };
        }
        fixed
    }
}

/// One read's way through a diagram.
struct Walk<'w, M> {
    constraint: &'w Constraint,
    m: &'w mut M,
    read: Sensors,
    /// For each test, whether it can lead to an allowed end, once that has been asked.
    viable: Vec<Option<bool>>,
}

impl<M: Machine> Walk<'_, M> {
    /// Where a test can lead: both ways, unless it is of a reading from outside that this read leaves standing.
    fn ways(&mut self, Test { sensor, bit, next }: Test) -> [NodeId; 2] {
        let stands = !self.read.contains(sensor) && self.m.test(sensor.is_from_outside());
        if stands { [next[usize::from(self.m.test(sensor.bit(bit)))]; 2] } else { next }
    }

    fn is_viable(&mut self, node: NodeId) -> bool {
        let Some(test) = self.constraint.test(node) else { return node == Constraint::ALLOWED };
        let index = usize::from(node - Constraint::FIRST_TEST);
        let known = self.viable[index];
        let is_viable = known.unwrap_or_else(|| self.ways(test).into_iter().any(|next| self.is_viable(next)));
        *self.viable[index].insert(is_viable)
    }

    /// Follows some nodes past the tests of other sensors, and returns the viable ones that this comes to, in order.
    fn advance(&mut self, mut pending: Vec<NodeId>) -> Vec<NodeId> {
        let mut reached = Vec::new();
        loop {
            // The highest comes first, so that no node is met again after its turn.
            pending.sort_unstable();
            pending.dedup();
            let Some(node) = pending.pop() else { return reached };
            match self.constraint.test(node) {
                _ if !self.is_viable(node) => {}
                None => return vec![Constraint::ALLOWED],
                Some(test) if self.read.contains(test.sensor) => reached.push(node),
                Some(test) => pending.extend(self.ways(test)),
            }
        }
    }
}
