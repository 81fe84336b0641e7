//! Watches the bytes that the USART is handed for the texts that formulas name.
//!
//! Invariant: [`SENT_SO_FAR`] numbers the longest beginning of a text that those bytes end with, and a text's bit is
//! set only from the write that completes it until the next step.

use super::hidden::{JUST_SENT, SENT_SO_FAR};
use super::{Bit, Cell, Machine};
use crate::domain::Value;
use indexmap::IndexSet;
use std::collections::BTreeSet;

#[derive(Clone, Default)]
pub struct Texts {
    texts: IndexSet<Vec<u8>>,
    /// By their numbers. The first is the empty one.
    beginnings: Vec<Beginning>,
}

#[derive(Clone)]
struct Beginning {
    /// The bytes that lead on to a beginning other than the empty one, each with its number.
    next: Vec<(u8, u8)>,
    /// A bit for each text that it ends with.
    completes: u32,
}

impl Texts {
    const MOST: usize = 8 * JUST_SENT.len();
    pub const LIMITS: &str = "`sent` takes up to 32 texts in all, none of them empty, with 255 bytes between them";

    /// The bit that says that a text has just been sent, unless that text is beyond the [`Self::LIMITS`].
    pub fn add(&mut self, text: &[u8]) -> Option<Bit> {
        let bytes = text.len() + self.iter().map(<[u8]>::len).sum::<usize>();
        let fits = !text.is_empty() && self.texts.len() < Self::MOST && bytes <= u8::MAX.into();
        if fits && self.texts.insert(text.to_owned()) {
            self.beginnings = beginnings(&self.texts);
        }
        let index = self.texts.get_index_of(text)?;
        Some(JUST_SENT[index / 8].bit(index as u8 % 8))
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.texts.iter().map(Vec::as_slice)
    }

    pub fn is_empty(&self) -> bool {
        self.texts.is_empty()
    }

    /// The cells that have the texts' bits.
    pub fn cells(&self) -> impl Iterator<Item = Cell> + use<> {
        JUST_SENT.into_iter().take(self.texts.len().div_ceil(8))
    }

    pub(super) fn hand<M: Machine>(&self, m: &mut M, byte: M::Byte) {
        if self.is_empty() {
            return;
        }
        // An engine that merges states may come up with a number that no run has.
        let mut ways =
            self.beginnings.get(usize::from(m.resolve(SENT_SO_FAR, 0xFF))).into_iter().flat_map(|own| &own.next);
        let number = ways.find(|&&(own, _)| m.holds((byte ^ own.into()).is_zero())).map_or(0, |&(_, number)| number);
        m.set(SENT_SO_FAR, number.into());
        for (cell, bits) in self.cells().zip(self.beginnings[usize::from(number)].completes.to_le_bytes()) {
            m.set(cell, bits.into());
        }
    }
}

fn beginnings(texts: &IndexSet<Vec<u8>>) -> Vec<Beginning> {
    let all: IndexSet<&[u8]> = texts.iter().flat_map(|text| (0..=text.len()).map(|length| &text[..length])).collect();
    let bytes: BTreeSet<u8> = texts.iter().flatten().copied().collect();
    let after = |beginning: &[u8], byte: u8| {
        let longer = [beginning, &[byte]].concat();
        (0..longer.len()).find_map(|start| all.get_index_of(&longer[start..])).map(|number| (byte, number as u8))
    };
    let describe = |beginning: &&[u8]| Beginning {
        next: bytes.iter().filter_map(|&byte| after(beginning, byte)).collect(),
        completes: (0..).zip(texts).map(|(index, text)| u32::from(beginning.ends_with(text)) << index).sum(),
    };
    all.iter().map(describe).collect()
}
