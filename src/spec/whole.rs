//! The meaning of `whole`: the program is not between the stores that write a number byte by byte.
//!
//! Invariant: it goes by the address of the next instruction alone, and leaves out only straight code between two
//! stores that name different bytes of the number.

use super::term::{Field, Term};
use crate::chip::{Cell, Pc, Program};
use crate::code::flow::Flow;
use crate::image::Image;
use std::ops::Range;

/// Without optimisation, each byte is worked out just before it is stored.
const MOST_BETWEEN: usize = 6;

pub fn term(image: &Image, Field { first_bit, bits, .. }: Field) -> Term {
    let program = Program::new(&image.flash);
    let flow = Flow::new(&program);
    let is_part = |cell: &Cell| (first_bit / 8..(first_bit + bits).div_ceil(8)).contains(&cell.0.into());
    let stored = |pc: Pc| program.at(pc).fixed_destination().filter(is_part);
    let next = |&pc: &Pc| Some(program.after(pc)).filter(|&next| program.at(pc).is_sequential() && !flow.is_join(next));
    let (mut gaps, mut written, mut expected) = (Vec::<Range<u16>>::new(), Vec::<Cell>::new(), None);
    for (pc, cell) in program.locations().filter_map(|pc| Some((pc, stored(pc)?))) {
        if expected != Some(pc) {
            written.clear();
        }
        written.push(cell);
        let mut ahead = std::iter::successors(next(&pc), next).take(MOST_BETWEEN + 1);
        let following = ahead.find_map(|pc| Some((pc, stored(pc)?)));
        expected = following.filter(|(_, cell)| !written.contains(cell)).map(|(pc, _)| pc);
        gaps.extend(expected.map(|following| program.after(pc).word()..following.word() + 1));
    }
    Term::pc_within(gaps).equals(0)
}
