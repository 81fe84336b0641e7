//! Loads and stores through a pointer that may hold several addresses.
//!
//! Invariant: an access is made without a fork only if every address is plain memory, and a store then only adds.

use super::machine::SetMachine;
use super::tracking::{LONGEST_TEXT, Tie, Tracked};
use crate::chip::{Cell, Instruction, Pc, RAMEND, Space};
use crate::domain::ByteSet;
use crate::sets::Abstract;

/// A pointer that is not confined to plain memory is followed only to so many addresses.
const MOST_STRAY_ADDRESSES: usize = 24;
/// A store to so many addresses has an index that nothing has bounded.
const UNCHECKED_INDEX: usize = 128;
/// A tracked load forks on up to so many addresses, as for a jump table.
const MOST_SPLIT_ADDRESSES: usize = 64;
/// The addresses of an access that a scout leaves out. It stores nothing, and loads anything.
const LEFT_OUT: Vec<u16> = Vec::new();

impl SetMachine<'_> {
    pub fn load_from_any(&mut self, space: Space, pointer: Cell) -> Option<Abstract> {
        let addresses = self.scatter(space, pointer, true)?;
        let mut loaded = ByteSet::EMPTY;
        for address in addresses {
            match space.plain_cell(address) {
                Some(cell) => {
                    self.note_read(cell);
                    loaded = loaded.union(self.sets.members(self.set_of(cell)));
                }
                None => loaded.insert(self.program.byte(address)),
            }
        }
        Some(if loaded == ByteSet::EMPTY { ByteSet::ALL } else { loaded }.into())
    }

    pub fn store_to_any(&mut self, space: Space, pointer: Cell, value: Abstract) -> bool {
        let Some(addresses) = self.scatter(space, pointer, false) else { return false };
        let stored = self.sets.id_of(&value);
        if let (Space::Data(_), &[first, .., last]) = (space, &addresses[..])
            && addresses.len() >= UNCHECKED_INDEX
        {
            self.suspect_handler();
            self.tracking.clues.sweeps.insert(self.pc, (first..=last, self.tag(pointer)));
        }
        for cell in addresses.into_iter().filter_map(|address| space.plain_cell(address)) {
            let (old, footprints) = (self.memory.slot(cell), self.footprints.take());
            let merged = self.sets.join(old.set(), stored);
            self.write(cell, old.with_set(merged));
            // Of a handler, only what it stores is joined into the interrupted state, which has the rest already.
            self.footprints = footprints;
            self.note_access(cell, Some(stored));
        }
        true
    }

    /// Whether the instruction loads through a pointer that walks along a string.
    pub fn reads_text(&self) -> bool {
        let Instruction::Ld { pointer, .. } = self.program.at(self.pc) else { return false };
        let texts = &self.tracking.texts;
        let is_walk = texts.is_scan(self.pc) && self.moved_pointer().is_some();
        (is_walk || texts.is_position(self.tag(pointer.low()))) && !self.is_tied && !self.follows_atoms
    }

    /// Whether an access to the stack or the heap is meant to be vague, and does no harm that can be seen at once.
    fn is_held_in_check(&mut self, (space, low): (Space, Cell), addresses: &[u16], is_load: bool) -> bool {
        let is_return_address = |&address: &u16| {
            space.plain_cell(address).is_some_and(|cell| self.program.at(Pc::new(self.tag(cell))).is_call())
        };
        let is_held =
            self.tracking.tie_of(self.tag(low)) != Tie::No && (is_load || !addresses.iter().any(is_return_address));
        self.tracking.rolling.doubted.extend(is_held.then(|| self.memory.slot(low).tag()));
        is_held
    }

    /// The addresses of a pointer that has several, unless it is better to fork on them.
    fn scatter(&mut self, space: Space, low: Cell, is_load: bool) -> Option<Vec<u16>> {
        let halves = [low, low.next()];
        if halves.iter().all(|&half| self.set_of(half).single().is_some()) {
            return None;
        }
        halves.into_iter().for_each(|half| self.note_read(half));
        let [lows, highs] = halves.map(|half| self.sets.members(self.set_of(half)));
        let lows: Vec<u8> = lows.bytes().collect();
        let mut addresses = Vec::with_capacity(lows.len() * highs.count());
        highs.bytes().for_each(|high| addresses.extend(lows.iter().map(|&low| u16::from_le_bytes([low, high]))));
        if !self.memory.ties.is_empty() {
            let span = self.span_of_word(low);
            addresses.retain(|&address| span.is_empty() || span.contains(address.into()));
        }
        if addresses.is_empty() {
            self.has_split_pointer = true;
            return None;
        }
        let is_plain = space == Space::Flash || addresses.iter().all(|&address| space.plain_cell(address).is_some());
        if space != Space::Eeprom {
            // A load strays if it can only reach the stack, and a store if it can at all.
            let telling = addresses[if is_load { 0 } else { addresses.len() - 1 }];
            let is_stray = !is_plain || (space != Space::Flash && telling >= self.program.stack_limit);
            let is_stray = is_stray && !(is_plain && self.is_held_in_check((space, low), &addresses, is_load));
            self.tracking.clues.wild.extend((!is_plain).then_some(self.pc));
            for half in halves {
                match is_stray {
                    true => self.tracking.note_stray(self.pc, self.tag(half)),
                    // An index into a table is as good as a fork for an alarm. It ends no loop.
                    false if !self.follows_atoms => self.note_fork(half),
                    false => {}
                }
            }
            // A scout leaves the access out, since after its damage everything would look stray.
            if is_stray && self.tracking.heed_strays(self.pc, true) {
                return Some(LEFT_OUT);
            }
        }
        let loaded = if self.moved_pointer().is_some() { self.tracking.data_tag(self.pc) } else { self.pc.word() };
        if is_load {
            self.tracking.clues.indices.insert(loaded, self.tag(low));
        }
        let is_exact =
            |&address: &u16| space.plain_cell(address).is_none_or(|cell| self.set_of(cell).single().is_some());
        let is_table = is_load && addresses.len() <= MOST_SPLIT_ADDRESSES && addresses.iter().any(is_exact);
        // Only the byte at its own address can end a scan.
        let is_text = is_load && is_plain && addresses.len() <= LONGEST_TEXT && self.reads_text();
        if is_text || (is_table && self.tracking.of(loaded) == Tracked::Address) {
            self.has_split_pointer = true;
            return None;
        }
        let is_harmless = is_load && addresses.last().is_some_and(|&last| last <= RAMEND);
        self.effects.is_lost |= !is_plain && !is_harmless && addresses.len() > MOST_STRAY_ADDRESSES;
        self.has_split_pointer |= !is_plain;
        is_plain.then_some(addresses)
    }
}
