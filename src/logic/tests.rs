//! Both model checkers against naive fixed-point iteration, on random graphs and formulas.

use super::*;
use crate::deadline::Deadline;
use fastrand::Rng;

const ATOMS: usize = 2;

/// A system with at most 8 states, as each state's successors with their marks and each atom's states as bits.
struct System {
    edges: Vec<Vec<(usize, Marks)>>,
    atoms: [u8; ATOMS],
}

impl System {
    fn random(rng: &mut Rng) -> Self {
        let states = rng.usize(1..=7);
        let mut edges = |_| {
            // The first edge stalls nothing, so that every finite path goes on to a fair one.
            let edge = |index| {
                (
                    rng.usize(..states),
                    Marks { stalls: if index == 0 { 0 } else { rng.u32(..4) }, progress: rng.u32(..4) & rng.u32(..4) },
                )
            };
            (0..[1, 2, 2, 3][states % 4]).map(edge).collect()
        };
        Self { edges: (0..states).map(&mut edges).collect(), atoms: [rng.u8(..), rng.u8(..)] }
    }

    fn states(&self, test: impl Fn(usize) -> bool) -> u8 {
        (0..self.edges.len()).filter(|&state| test(state)).fold(0, |set, state| set | 1 << state)
    }

    fn next(&self, quantifier: Quantifier, set: u8) -> u8 {
        let count = |state: usize| self.edges[state].iter().filter(|(target, _)| set >> target & 1 == 1).count();
        self.states(|state| {
            if quantifier == Quantifier::All { count(state) == self.edges[state].len() } else { count(state) > 0 }
        })
    }

    /// The states of `hold` on a fair cycle, by trying each set of obligations as those that the cycle serves.
    fn fair_cycles(&self, hold: u8) -> u8 {
        self.states(|start| {
            (0..4).any(|served| {
                let (mut seen, mut pending) = (std::collections::HashSet::new(), vec![(start, 0)]);
                while let Some((state, progress)) = pending.pop() {
                    let allowed = self.edges[state]
                        .iter()
                        .filter(|(target, marks)| hold >> target & 1 == 1 && marks.stalls & !served == 0);
                    pending.extend(
                        allowed
                            .map(|(target, marks)| (*target, progress | marks.progress & served))
                            .filter(|&next| seen.insert(next)),
                    );
                }
                seen.contains(&(start, served))
            })
        })
    }

    fn meaning(&self, formulas: &Formulas, formula: Formula, bound: &[(Formula, u8)]) -> u8 {
        let (of, all) = (|part| self.meaning(formulas, part, bound), self.states(|_| true));
        let limit = |start: u8, step: &dyn Fn(u8) -> u8| {
            std::iter::successors(Some(start), |&set| Some(step(set)).filter(|&next| next != set)).last().unwrap()
        };
        let fair_release = |release: u8, hold: u8| {
            limit(0, &|set| hold & (release | self.fair_cycles(hold) | self.next(Quantifier::Exists, set)))
        };
        all & match formulas[formula] {
            Node::Constant(value) => u8::from(value) * all,
            Node::Literal(atom, value) => self.atoms[atom.0] ^ if value { 0 } else { all },
            Node::Timed { .. } => unreachable!(),
            Node::And(a, b) => of(a) & of(b),
            Node::Or(a, b) => of(a) | of(b),
            Node::Next(quantifier, next) => self.next(quantifier, of(next)),
            Node::Until { hold, goal, fair: true, .. } => !fair_release(all & !of(hold), all & !of(goal)),
            Node::Release { release, hold, fair: true, .. } => fair_release(of(release), of(hold)),
            Node::Until { quantifier, hold, goal, .. } => {
                limit(0, &|set| of(goal) | of(hold) & self.next(quantifier, set))
            }
            Node::Release { quantifier, release, hold, .. } => {
                limit(all, &|set| of(hold) & (of(release) | self.next(quantifier, set)))
            }
            Node::Binder(fixpoint, body) => limit(if fixpoint == Fixpoint::Least { 0 } else { all }, &|set| {
                self.meaning(formulas, body, &[bound, &[(formula, set)]].concat())
            }),
            Node::Variable(binder) => bound.iter().find(|(own, _)| *own == binder).unwrap().1,
        }
    }

    /// The graph whose states are the classes that `class` makes. Classes from `expanded` on are left open.
    fn abstraction(&self, class: &[usize], expanded: usize) -> (Graph, Labels) {
        let (classes, mut graph) = (class.iter().max().unwrap() + 1, Graph::default());
        let members = |own| (0..class.len()).filter(move |&state| class[state] == own);
        for own in 0..expanded.min(classes) {
            for input in 0..self.edges[0].len() {
                let outcomes: Vec<_> = members(own).map(|state| self.edges[state][input]).collect();
                outcomes.iter().zip(1..).for_each(|(&(target, marks), count)| {
                    graph.add_edge(class[target] as u32, marks, count == outcomes.len())
                });
            }
            graph.finish_state();
        }
        graph.grow_to(classes);
        let sure = |set: u8, value| {
            let mut sure = StateSet::with_capacity(classes);
            sure.extend((0..classes).filter(|&own| members(own).all(|state| set >> state & 1 == value)));
            sure
        };
        (graph, self.atoms.iter().map(|&set| [sure(set, 0), sure(set, 1)]).collect())
    }
}

fn random_formula(rng: &mut Rng, formulas: &mut Formulas, depth: u32, bound: &[Formula]) -> Formula {
    let (quantifier, kind) =
        (if rng.bool() { Quantifier::All } else { Quantifier::Exists }, if depth == 0 { 0 } else { rng.u8(..10) });
    if kind == 0 {
        let variable = rng.choice(bound).filter(|_| rng.u8(..3) > 0).map(|&binder| Node::Variable(binder));
        return formulas.add(variable.unwrap_or(Node::Literal(AtomId(rng.usize(..ATOMS)), rng.bool())));
    }
    if kind >= 7 {
        let binder = formulas.reserve();
        let body = random_formula(rng, formulas, depth - 1, &[bound, &[binder]].concat());
        formulas.fill(binder, Node::Binder(if rng.bool() { Fixpoint::Least } else { Fixpoint::Greatest }, body));
        return binder;
    }
    let [a, b] = [(); 2].map(|()| random_formula(rng, formulas, depth - 1, bound));
    match kind {
        1 => formulas.add(Node::And(a, b)),
        2 => formulas.add(Node::Or(a, b)),
        3 | 4 => formulas.add(Node::Next(quantifier, a)),
        5 => formulas.until(quantifier, a, b, rng.bool()),
        _ => formulas.release(quantifier, a, b, rng.bool()),
    }
}

fn for_random_cases(test: impl Fn(&mut Rng, &System, &Formulas, Formula)) {
    for seed in 0..4000 {
        let (mut rng, mut formulas) = (Rng::with_seed(seed), Formulas::default());
        let (system, formula) =
            (System::random(&mut rng), random_formula(&mut rng, &mut formulas, 2 + seed as u32 % 4, &[]));
        [formula, !formula].into_iter().for_each(|formula| test(&mut rng, &system, &formulas, formula));
    }
}

/// Where the formula is sure, on which the two checkers have to agree.
fn sure(formulas: &Formulas, formula: Formula, (graph, labels): &(Graph, Labels)) -> Vec<bool> {
    let deadline = Deadline::default();
    let plain = plain::Plain::new(formulas, graph, labels, &deadline).sure(formula).unwrap();
    let mut checker = Checker::new(formulas, graph, labels, &deadline);
    let fast = checker.sure(formula).unwrap();
    assert_eq!((0..graph.states()).map(|state| fast.contains(state)).collect::<Vec<_>>(), plain);
    plain
}

#[test]
fn on_a_concrete_graph_the_checkers_are_exact() {
    for_random_cases(|_, system, formulas, formula| {
        let identity: Vec<usize> = (0..system.edges.len()).collect();
        let sure = sure(formulas, formula, &system.abstraction(&identity, usize::MAX));
        assert_eq!(system.states(|state| sure[state]), system.meaning(formulas, formula, &[]));
    });
}

#[test]
fn on_an_abstraction_they_are_sound_and_an_unknown_has_a_culprit() {
    for_random_cases(|rng, system, formulas, formula| {
        let classes = rng.usize(1..=system.edges.len());
        let class: Vec<usize> = (0..system.edges.len()).map(|state| state % classes).collect();
        let abstraction = system.abstraction(&class, rng.usize(1..10));
        let sure = sure(formulas, formula, &abstraction);
        assert_eq!(system.states(|state| sure[class[state]]) & !system.meaning(formulas, formula, &[]), 0);
        let deadline = Deadline::default();
        let mut checker = Checker::new(formulas, &abstraction.0, &abstraction.1, &deadline);
        if checker.verdict(formula, 0..1).unwrap().is_none() {
            let diagnosis = checker.diagnose(&[formula], 0..1).unwrap();
            assert!(diagnosis.met_frontier || !diagnosis.telling.is_empty() || !diagnosis.other_forks.is_empty());
        }
    });
}

struct Path(Vec<(usize, usize)>);

impl Follower for Path {
    fn follow(&mut self, state: usize, move_index: usize) -> Option<usize> {
        self.0.push((state, move_index));
        Some(0)
    }
}

#[test]
fn the_lasso_for_a_fair_path_is_a_fair_cycle() {
    for_random_cases(|_, system, _, _| {
        let (mut formulas, deadline) = (Formulas::default(), Deadline::default());
        let (never, p) = (formulas.add(Node::Constant(false)), formulas.add(Node::Literal(AtomId(0), true)));
        let formula = formulas.release(Quantifier::Exists, never, p, true);
        let (graph, labels) = system.abstraction(&(0..system.edges.len()).collect::<Vec<_>>(), usize::MAX);
        let (mut checker, mut path) = (Checker::new(&formulas, &graph, &labels, &deadline), Path(Vec::new()));
        let Some(start) = checker.sure(formula).unwrap().minimum() else { return };
        let Some(Ending::Loop(first)) = checker.explain(formula, start, &mut path).unwrap() else { panic!("no lasso") };
        let cycle: Vec<(usize, Marks)> =
            path.0[first..].iter().map(|&(state, index)| system.edges[state][index]).collect();
        assert_eq!(cycle.last().unwrap().0, path.0[first].0);
        assert!(path.0.iter().all(|(state, _)| system.atoms[0] >> state & 1 == 1));
        let [stalls, progress] = cycle
            .iter()
            .fold([0; 2], |[stalls, progress], (_, marks)| [stalls | marks.stalls, progress | marks.progress]);
        assert_eq!(stalls & !progress, 0);
    });
}

#[test]
fn a_monitor_is_violated_exactly_where_its_formula_fails() {
    for_random_cases(|_, system, formulas, formula| {
        let Some(monitor) = Monitor::new(formulas, formula) else { return };
        let (mut seen, mut pending, mut is_violated) = (std::collections::HashSet::new(), vec![(0, 0u8)], false);
        while let Some((state, mut memory)) = pending.pop() {
            is_violated |= monitor.observe(&mut memory, |atom| system.atoms[atom.0] >> state & 1) == 1;
            let mut again = memory;
            assert!(monitor.observe(&mut again, |atom| system.atoms[atom.0] >> state & 1) == 0 || is_violated);
            assert_eq!(again, memory);
            pending.extend(
                system.edges[state].iter().map(|&(target, _)| (target, memory)).filter(|&next| seen.insert(next)),
            );
        }
        assert_eq!(is_violated, system.meaning(formulas, formula, &[]) & 1 == 0);
    });
}
