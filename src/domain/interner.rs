//! Numbers distinct nodes in the order of their arrival.
//!
//! Invariant: a slot holds a node's hash beside its id, and slots are nearly in the order of their hashes. So a lookup
//! reads no node but the one it finds, and growing reads none. A general-purpose table took three cache misses for
//! each lookup and one more for each node whenever it grew, which was half of the time of a large search.

/// Sixteen cells, or the ids of eight nodes.
pub type Node = [u32; 8];

/// Two cache lines.
const FIRST_SLOTS: usize = 16;
/// Most lookups of a search miss, and a miss takes twice as many probes in a table that is three quarters full.
const FULLEST_EIGHTHS: usize = 5;
/// What a miss takes on average in the fullest table.
const LIKELY_PROBES: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Hash(u32);

/// The hash in the upper half and the id in the lower.
type Slot = u64;
/// Not zero, so that a new table is written before it is read. Fresh pages that are read first fault twice, and the
/// second fault interrupts every other thread.
const EMPTY: Slot = u64::MAX;

/// Finds some of the nodes of a list.
#[derive(Default)]
pub(super) struct Index {
    slots: Box<[Slot]>,
    taken: usize,
}

#[derive(Default)]
pub struct Interner {
    nodes: Vec<Node>,
    index: Index,
}

impl Hash {
    #[inline]
    pub fn of(node: &Node) -> Self {
        // Two rounds of folded multiplication, with digits of pi as keys.
        let word = |i: usize| u64::from(node[2 * i]) | u64::from(node[2 * i + 1]) << 32;
        let fold = |a: u64, b: u64| {
            let product = u128::from(a) * u128::from(b);
            product as u64 ^ (product >> 64) as u64
        };
        let low = fold(word(0) ^ 0x243F_6A88_85A3_08D3, word(1) ^ 0x1319_8A2E_0370_7344);
        let high = fold(word(2) ^ 0xA409_3822_299F_31D0, word(3) ^ 0x082E_FA98_EC4E_6C89);
        Self((fold(low ^ 0x4528_21E6_38D0_1377, high ^ 0xBE54_66CF_34E9_0C6C) >> 32) as u32)
    }

    #[inline]
    fn in_slot(slot: Slot) -> Self {
        Self((slot >> 32) as u32)
    }

    #[inline]
    fn home(self, slots: usize) -> usize {
        ((u64::from(self.0) * slots as u64) >> 32) as usize
    }
}

impl Index {
    /// The id of `node`, or else the empty slot in which it belongs.
    #[inline]
    fn probe(&self, nodes: &[Node], node: &Node, hash: Hash) -> Result<u32, usize> {
        let mut place = hash.home(self.slots.len());
        loop {
            let Some(&slot) = self.slots.get(place).filter(|&&slot| slot != EMPTY) else { return Err(place) };
            if Hash::in_slot(slot) == hash && nodes[slot as u32 as usize] == *node {
                return Ok(slot as u32);
            }
            place = (place + 1) & (self.slots.len() - 1);
        }
    }

    #[inline]
    pub fn find(&self, nodes: &[Node], node: &Node, hash: Hash) -> Option<u32> {
        self.probe(nodes, node, hash).ok()
    }

    /// The place of `node` in the list, to which it is added if it is new.
    #[inline(always)]
    pub fn intern(&mut self, nodes: &mut Vec<Node>, node: &Node, hash: Hash) -> u32 {
        if 8 * self.taken >= FULLEST_EIGHTHS * self.slots.len() {
            self.grow();
        }
        self.probe(nodes, node, hash).unwrap_or_else(|place| {
            let id = nodes.len() as u32;
            nodes.push(*node);
            self.slots[place] = u64::from(hash.0) << 32 | u64::from(id);
            self.taken += 1;
            id
        })
    }

    /// Reads the first and the last slot that a lookup is likely to, which may lie in two cache lines.
    #[inline]
    pub fn touch(&self, hash: Hash) -> Slot {
        let home = hash.home(self.slots.len());
        let slot = |place: usize| self.slots.get(place).copied().unwrap_or(EMPTY);
        slot(home) ^ slot(home + LIKELY_PROBES - 1)
    }

    #[cold]
    fn grow(&mut self) {
        let mut slots = vec![EMPTY; FIRST_SLOTS.max(2 * self.slots.len())];
        for &slot in self.slots.iter().filter(|&&slot| slot != EMPTY) {
            let mut place = Hash::in_slot(slot).home(slots.len());
            while slots[place] != EMPTY {
                place = (place + 1) & (slots.len() - 1);
            }
            slots[place] = slot;
        }
        self.slots = slots.into();
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        size_of_val(&self.slots[..])
    }
}

impl Interner {
    #[inline]
    pub fn find(&self, node: &Node, hash: Hash) -> Option<u32> {
        self.index.find(&self.nodes, node, hash)
    }

    #[inline]
    pub fn intern(&mut self, node: &Node, hash: Hash) -> u32 {
        self.index.intern(&mut self.nodes, node, hash)
    }

    #[inline]
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.nodes[..]) + self.index.bytes()
    }
}
