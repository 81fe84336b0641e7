//! The refinement loop on the landing gear of the paper's Figure 1, and on programs that need each kind of refinement.

use super::Strategy;
use super::automaton::{Automaton, Expansions, Footprint, State, Successor, Suspect};
use super::refiner::{Progress, Question, Refiner};
use super::runner::Cells;
use super::workspace::Workspace;
use crate::chip::registers::{MCUCR, SREG, TIFR0, UCSR0B};
use crate::chip::{Cell, EventSet, Pc, Requests};
use crate::deadline::{Deadline, OutOfTime};
use crate::domain::{Hash, NodeStore, Ternary, Value};
use crate::logic::{AtomId, Formulas, Labels, Marks, Node, Quantifier};
use crate::testing::{answers, assemble, check, settings};
use crate::threads::Threads;
use crate::verify::Verdict::{Fails, Holds};
use crate::verify::{Answer, Line, Settings};
use fastrand::Rng;

const NEXT: [[u8; 2]; 8] =
    [[0b001, 0b011], [0b010; 2], [0b010, 0b110], [0b111; 2], [0b101; 2], [0b101; 2], [0b010, 0b110], [0b100, 0b101]];

#[derive(Default)]
struct LandingGear {
    /// The states after which the input is split.
    split: Vec<Ternary>,
}

fn bits(state: &State) -> Ternary {
    Ternary::unpack(state[0] as u16)
}

fn state(bits: Ternary) -> State {
    [bits.pack().into(); 8]
}

impl Automaton for LandingGear {
    fn initial_states(&mut self) -> Vec<State> {
        vec![state(0.into())]
    }

    fn expand(
        &mut self,
        states: &[State],
        meanwhile: impl FnOnce() + Send,
    ) -> Result<(Vec<Expansions>, u64), OutOfTime> {
        meanwhile();
        let expand = |from: Ternary| {
            let inputs: &[&[usize]] = if self.split.contains(&from) { &[&[0], &[1]] } else { &[&[0, 1]] };
            let successor = |input: &&[usize]| {
                let targets = from
                    .bytes()
                    .flat_map(|from| input.iter().map(move |&lever| Ternary::from(NEXT[usize::from(from)][lever])));
                let state = state(targets.reduce(Ternary::join).unwrap());
                Successor { state, hash: Hash::of(&state), marks: Marks::default(), ends_move: true }
            };
            Expansions { successors: inputs.iter().map(successor).collect(), states: vec![(inputs.len() as u32, 1)] }
        };
        Ok((states.iter().take(1).map(bits).map(expand).collect(), 1))
    }

    fn label(&self, states: &[State], first: usize, labels: &mut Labels) -> Result<(), OutOfTime> {
        labels.resize_with(1, Default::default);
        labels[0].iter_mut().for_each(|set| set.grow(first + states.len()));
        for (state, id) in states.iter().zip(first..) {
            bits(state).bit(2).known().into_iter().for_each(|msb| labels[0][usize::from(msb)].insert(id));
        }
        Ok(())
    }

    fn location(&self, _: &State) -> u32 {
        0
    }

    fn refine<'s>(
        &mut self,
        suspects: Vec<Suspect<impl Iterator<Item = &'s State> + Send>>,
    ) -> Result<Option<Footprint>, OutOfTime> {
        let earliest = suspects
            .into_iter()
            .find_map(|suspect| suspect.path.map(bits).filter(|state| !self.split.contains(state)).last());
        Ok(earliest.map(|state| self.split.push(state)).map(|()| 1))
    }
}

#[test]
fn figure_one_is_decided_by_splitting_the_first_input() {
    let mut formulas = Formulas::default();
    let (always, msb) = (formulas.add(Node::Constant(true)), formulas.add(Node::Literal(AtomId(0), true)));
    let stuck = formulas.always(msb);
    let questions = [Question { formula: formulas.until(Quantifier::Exists, always, stuck, true), is_passive: false }];
    let mut refiner = Refiner::new(LandingGear::default());
    let mut steps =
        std::iter::repeat_with(|| refiner.step(&formulas, &questions, usize::MAX, &Deadline::default()).unwrap());
    assert_eq!(steps.find(|progress| *progress != Progress::Working), Some(Progress::Decided(vec![(0, true)])));
    // The paper's Figure 3a has the first seven, after one refinement. Its step function does not resolve the last.
    let states: Vec<String> =
        refiner.space.states().iter().map(|state| format!("{:?}", bits(state))[5..].to_owned()).collect();
    assert_eq!((states.join(" ").as_str(), refiner.refinements), ("000 001 011 010 111 x10 10x 101", 1));
}

#[test]
fn a_comparison_splits_an_input_into_nine_cubes() {
    let image = assemble("in r16, PIND; cpi r16, 0x13; idle: brne @idle; sbi PORTB, 0; end: rjmp @end");
    let answer = answers(&image, &["EF PORTB.0"], &settings(Some(Strategy::Input))).remove(0);
    assert_eq!(answer.verdict, Holds);
    assert!(answer.effort.states < 30, "{:?}", answer.effort);
    let story = answer.story.unwrap();
    assert!(story.lines.iter().any(|line| matches!(line, Line::Step { notes, .. } if notes == &["PIND reads 0x13"])));
}

#[test]
fn power_on_contents_are_fixed_and_a_property_needs_all_of_them() {
    check(
        "top: lds r16, 0x200; out PORTB, r16; rjmp @top",
        &[
            ("EF PORTB == 5", Fails),
            ("AG PORTB != 5", Fails),
            ("AG (PORTB.0 -> AG PORTB.0)", Holds),
            ("EF PORTB.0 || AG !PORTB.0", Holds),
        ],
    );
}

#[test]
fn refinement_takes_back_the_decay_of_a_popped_byte_and_a_dead_register() {
    check(
        "ldi r16, 0x07; push r16; pop r17; lds r18, 0x8ff; out PORTB, r18; end: rjmp @end",
        &[("AF PORTB == 7", Holds)],
    );
    check(
        "ldi r16, 0x07; ldi r30, 0x10; ldi r31, 0x00; wait: sbis PINB, 0; rjmp @wait; ld r18, Z
        out PORTB, r18; end: rjmp @end",
        &[("AG EF PORTB == 7", Holds)],
    );
}

#[test]
fn a_division_of_inputs_does_not_drown_in_unknown_branches() {
    let divide = "top: in r24, PINB; andi r24, 0x03; ldi r22, 0x03; in r25, PINC; andi r25, 0x01
        sub r26, r26; ldi r21, 0x11; rjmp @shift
        round: rol r26; cp r26, r22; brcs @shift; sub r26, r22; shift: rol r24; rol r25; dec r21
        brne @round; out PORTD, r26; rjmp @top";
    check(divide, &[("nu Y. mu X. (PORTD == 2 && <> Y) || <> X", Holds), ("AG AX PORTD < 3", Holds)]);
}

#[test]
fn results_do_not_depend_on_the_number_of_threads() {
    // The input keeps the frontier wide, and the handler and the counter keep adding nodes to the store.
    let image = assemble(
        "rjmp @main; .org 2; sts 0x200, r18; reti
        main: ldi r18, 0x00; sbi EIMSK, 0; sei
        top: andi r18, 0x03; in r16, PINB; out PORTD, r16; ldi r16, 0x00; out PORTD, r16
        inc r18; cpi r18, 0x04; brne @top; sbi PORTB, 0; end: rjmp @end",
    );
    let results = [1, 2, 5].map(|threads| {
        let settings = Settings { threads: Threads::new(threads), ..settings(Some(Strategy::Naive)) };
        let answers = answers(&image, &["AG PORTB < 2", "AG (PORTD == 3 -> AF PORTD == 77)"], &settings);
        let result = |answer: Answer| (answer.verdict, answer.effort, answer.story.map(|story| story.recording.script));
        answers.into_iter().map(result).collect::<Vec<_>>()
    });
    let [(Holds, effort, None), (Fails, _, Some(_))] = results[0][..] else { panic!("{:?}", results[0]) };
    assert!(effort.states > 50_000, "{effort:?}");
    assert!(results.iter().all(|result| *result == results[0]));
}

#[test]
fn a_survey_is_recalled_only_for_the_same_peripherals() {
    let (mut rng, mut store, mut workspace) = (Rng::with_seed(0), NodeStore::default(), Workspace::default());
    let (mut states, mut recalled) = (Vec::new(), 0);
    // A peripheral in each of the three parts of the tree that hold some, and two cells that are none.
    let cells = [TIFR0, MCUCR, UCSR0B, SREG, Cell(0x100)];
    let setting =
        |workspace: &Workspace| cells[..3].iter().fold(0, |all, &cell| all << 1 | u32::from(workspace.get(cell).min()));
    for _ in 0..5000 {
        match rng.u8(..5) {
            0 if !states.is_empty() => workspace.load(&store, &states[rng.usize(..states.len())]),
            1 => workspace.roll_back(),
            2 => {
                let state = workspace.save(&store, Pc::RESET);
                store.adopt(&mut workspace.scratch);
                states.push(workspace.scratch.translate(&state));
            }
            _ => (&mut workspace).write(cells[rng.usize(..cells.len())], rng.u8(..2).into()),
        }
        let (pending, mut cells) = (EventSet(setting(&workspace)), &mut workspace);
        let surveys = cells.surveys().unwrap();
        if let Some(requests) = surveys.recall() {
            assert_eq!(requests.pending, pending);
            recalled += 1;
        }
        surveys.remember(Requests { pending, ..Requests::default() });
    }
    assert!(recalled > 4000, "{recalled}");
}
