//! Abstract operations against concrete ones: sound, monotone, and exact where they claim to be.

use super::*;
use crate::chip::alu::{AluOp, Multiplication};
use crate::testing::seeded;
use proptest::{collection::vec, prelude::*, sample::Index};

use AluOp::*;
const ALU_OPS: [AluOp; 23] = [
    Add, Adc, Sub, Sbc, Cp, Cpc, And, Or, Eor, Com, Neg, Inc, Dec, Lsl, Rol, Lsr, Ror, Asr, Swap, AdiwLow, AdiwHigh,
    SbiwLow, SbiwHigh,
];

/// Every operation of a value, those whose three-valued result is the best possible first.
fn operations<V: Value>(a: V, b: V, carry: V) -> Vec<V> {
    let ((sum, carries), [low, high]) = (a.add(b, carry), a.multiply(b));
    vec![!a, a & b, a | b, a ^ b, a << 3, a >> 2, sum, carries, low, high, a.is_zero(), a.at_most(b)]
}
const OPTIMAL: usize = 11;

fn alu<V: Value>(a: V, b: V, sreg: V) -> Vec<V> {
    let products = (0..8).flat_map(|kind| {
        let ([low, high], flags) =
            Multiplication { rd_signed: kind & 1 != 0, rr_signed: kind & 2 != 0, fractional: kind & 4 != 0 }
                .evaluate(a, b);
        [low, high, flags]
    });
    ALU_OPS.iter().flat_map(|op| <[V; 2]>::from(op.evaluate(a, b, sreg))).chain(products).collect()
}

fn ternary() -> impl Strategy<Value = Ternary> {
    any::<[u8; 3]>().prop_map(|[ones, some, others]| Ternary::new(ones, some & others))
}

fn byte_set() -> impl Strategy<Value = ByteSet> {
    vec(any::<u8>(), 1..60).prop_map(ByteSet::from_iter)
}

fn covers(wide: Ternary, narrow: Ternary) -> bool {
    wide.join(narrow) == wide
}

#[test]
fn known_values_give_the_concrete_result() {
    for (a, b, sreg) in (0..=255u8).flat_map(|a| (0..=255u8).map(move |b| (a, b, a.wrapping_mul(7) ^ b >> 3))) {
        let concrete = operations(a, b, sreg & 1).into_iter().chain(alu(a, b, sreg)).map(Ternary::from);
        let [a, b, carry, sreg] = [a, b, sreg & 1, sreg].map(Ternary::from);
        assert!(concrete.eq(operations(a, b, carry).into_iter().chain(alu(a, b, sreg))), "{a:?} {b:?}");
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn ternary_operations_are_sound_and_the_best_possible(a in ternary(), b in ternary(), carry in ternary()) {
        let carry = carry.masked(1);
        let pairs = a.bytes().flat_map(|a| b.bytes().map(move |b| (a, b)));
        let all = pairs.flat_map(|(a, b)| carry.bytes().map(move |carry| operations(a, b, carry)));
        let all = all.map(|results| results.into_iter().map(Ternary::from).collect::<Vec<_>>());
        let best = all.reduce(|x, y| x.iter().zip(y).map(|(x, y)| x.join(y)).collect()).unwrap();
        let results = operations(a, b, carry);
        prop_assert_eq!(&results[..OPTIMAL], &best[..OPTIMAL]);
        prop_assert!(results.iter().zip(best).all(|(&result, best)| covers(result, best)));
    }

    #[test]
    fn terms_take_the_concrete_result_and_no_other(bytes: [u8; 3], wrong: Index) {
        let deadline = crate::deadline::Deadline::new(std::time::Duration::from_secs(120), Default::default());
        let variables = [0, 1, 2].map(|number| Terms::within(Ternary::UNKNOWN, number));
        let given = (0..3).fold(Term::TRUE, |all, index| all & variables[index].fits(bytes[index].into()));
        let ([a, b, sreg], [x, y, flags]) = (bytes, variables);
        let results = operations(a, b, sreg & 1).into_iter().chain(alu(a, b, sreg));
        let terms = operations(x, y, flags.masked(1)).into_iter().chain(alu(x, y, flags));
        let agreements: Vec<Term> = terms.zip(results).map(|(terms, result)| terms.fits(result.into())).collect();
        let all_agree = agreements.iter().fold(Term::TRUE, |all, &one| all & one);
        prop_assert!((given & !all_agree).is_impossible(&deadline));
        prop_assert!(!(given & *wrong.get(&agreements)).is_impossible(&deadline));
    }

    #[test]
    fn the_alu_is_sound_and_monotone(narrow in [ternary(), ternary(), ternary()], lost: [u8; 3], picked: [u8; 3]) {
        let everything = |[a, b, sreg]: [Ternary; 3]| [operations(a, b, sreg.masked(1)), alu(a, b, sreg)].concat();
        let wide = std::array::from_fn(|i| narrow[i].forgetting(lost[i]));
        let single = std::array::from_fn(|i| (narrow[i].min() | picked[i] & narrow[i].unknown()).into());
        for (outer, inner) in [(wide, narrow), (narrow, single)] {
            let mut results = everything(outer).into_iter().zip(everything(inner));
            prop_assert!(results.all(|(outer, inner)| covers(outer, inner)));
        }
    }

    #[test]
    fn set_operations_are_sound(a in byte_set(), b in byte_set(), carry in 0..2u8) {
        let results = operations(a, b, carry.into());
        for (x, y) in a.bytes().flat_map(|x| b.bytes().map(move |y| (x, y))) {
            prop_assert!(results.iter().zip(operations(x, y, carry)).all(|(set, byte)| set.contains(byte)));
        }
    }

    #[test]
    fn sets_and_known_bits_convert_both_ways(set in byte_set(), bits in ternary()) {
        prop_assert_eq!(set.hull(), set.bytes().map(Ternary::from).reduce(Ternary::join).unwrap());
        prop_assert_eq!((set.min(), set.max()), (set.bytes().min().unwrap(), set.bytes().max().unwrap()));
        prop_assert_eq!(ByteSet::from(bits), bits.bytes().collect());
    }

    #[test]
    fn knowing_the_cone_of_a_bit_makes_it_known(a in ternary(), b in ternary(), picked: [u8; 2], bit in 0..8u8) {
        let (tape, operands) = (Tape::default(), [a, b]);
        let [x, y] = [0, 1].map(|i| tape.forget(operands[i].min().into(), operands[i].unknown(), i));
        for (index, result) in alu(x, y, 3.into()).into_iter().enumerate() {
            let mut refined = operands;
            for (source, bits) in tape.cone(&[(result, 1 << bit)]) {
                refined[source] = refined[source].replacing(bits, picked[source].into());
            }
            prop_assert!(alu(refined[0], refined[1], 3.into())[index].bit(bit).known().is_some(), "result {}", index);
        }
    }

    #[test]
    fn roots_are_numbered_in_the_order_of_their_arrival(pairs in vec((0..40u32, 0..20u32), 0..2000)) {
        let (mut roots, mut expected) = (Roots::default(), indexmap::IndexSet::new());
        for root in pairs.into_iter().map(|(pc, subtree)| [pc, 0, 0, 0, subtree, 0, 0, 0]) {
            prop_assert_eq!(roots.find(&root, Hash::of(&root)), expected.get_index_of(&root).map(|id| id as u32));
            prop_assert_eq!(roots.intern(&root, Hash::of(&root)), expected.insert_full(root).0 as u32);
        }
        prop_assert!(roots.as_slice().iter().eq(&expected));
    }

    #[test]
    fn a_store_gives_back_what_was_saved(writes in vec((0..CELLS, ternary(), any::<Index>()), 1..60)) {
        let (mut store, mut scratch, mut memory) = (NodeStore::default(), Scratch::default(), Memory::default());
        let mut saved: Vec<(Root, Vec<Ternary>)> = Vec::new();
        for (cell, value, earlier) in writes {
            if !saved.is_empty() {
                memory.load(&store, &earlier.get(&saved).0);
                prop_assert!((0..CELLS).map(|cell| memory.get(cell)).eq(earlier.get(&saved).1.iter().copied()));
            }
            [cell, cell % 96].into_iter().for_each(|cell| memory.set(cell, value.masked(1)));
            let root = memory.save(&store, &mut scratch, 0);
            store.adopt(&mut scratch);
            let (root, cells) = (scratch.translate(&root), (0..CELLS).map(|cell| memory.get(cell)).collect::<Vec<_>>());
            prop_assert_eq!(Memory::peek(&store, &root, cell), value.masked(1));
            prop_assert!(saved.iter().all(|(other, contents)| (*other == root) == (*contents == cells)));
            saved.push((root, cells));
        }
    }
}

#[test]
fn each_lane_computes_as_a_plain_byte_does() {
    use super::{LANES, Lanes};
    let mut rng = fastrand::Rng::with_seed(0);
    let [a, b, carry] = [0xFF, 0xFF, 1].map(|mask| [(); LANES].map(|()| rng.u8(..) & mask));
    fn results<B: Value>([a, b, carry]: [B; 3]) -> Vec<B> {
        let ((sum, carries), [low, high]) = (a.add(b, carry), a.multiply(b));
        vec![sum, carries, low, high, !a & b, a << 3 | b >> 5, (a ^ b).masked(7).is_zero(), a.at_most(b)]
    }
    let together = results([a, b, carry].map(|bytes| Lanes::new(|lane| bytes[lane])));
    for lane in 0..LANES {
        assert_eq!(Vec::from_iter(together.iter().map(|all| all.at(lane))), results([a[lane], b[lane], carry[lane]]));
        assert_eq!(Lanes::new(|lane| a[lane]).after(7).at(lane), lane.checked_sub(1).map_or(7, |before| a[before]));
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn the_shortcuts_of_sets_give_what_their_members_do(set in byte_set(), mask: u8, cube in ternary()) {
        prop_assert_eq!(set.masked(mask), set.bytes().map(|byte| byte & mask).collect());
        prop_assert_eq!(Some(set.hull()), set.bytes().map(Ternary::from).reduce(Ternary::join));
        prop_assert_eq!(ByteSet::from(cube), cube.bytes().collect());
    }
}
