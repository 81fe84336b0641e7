//! Deals the parts of a proof to checkers that run side by side: the main program's nodes, then the summaries that
//! those rely on, and so on.
//!
//! Invariant: every node of the main program and every summary that any lane has relied on is checked by one lane. Who
//! gets what depends on the proof alone, and not on the threads.

use super::check::{Checked, Checker};
use super::{Call, Handler, Node, Proof};
use crate::chip::RAMEND;
use crate::problem::Problem;
use crate::sets::{Arithmetic, Sets};
use rustc_hash::FxHashSet;

/// Each further lane needs its own copy of the tables, so it has to have so many steps to be worth it.
const STEPS_PER_LANE: usize = 10_000;
const MOST_LANES: usize = 4;
/// Nodes that follow one another differ in few chunks.
const NODES_PER_DEAL: usize = 64;

struct Lanes<'c> {
    problem: &'c Problem<'c>,
    checkers: Vec<Checker<'c>>,
    /// The addresses of the summaries that have been dealt.
    dealt: FxHashSet<usize>,
}

/// Returns the most bytes that the stack can hold, unless it may overflow.
pub fn check(problem: &Problem, proof: &Proof, sets: &mut Sets, arithmetic: &mut Arithmetic) -> Checked<Option<u16>> {
    let steps: usize = proof.main.nodes.iter().map(|node| node.edge.steps.len()).sum();
    let lanes = (steps / STEPS_PER_LANE).clamp(1, MOST_LANES);
    let mut copies = Vec::from_iter((1..lanes).map(|_| (sets.clone(), arithmetic.clone())));
    let tables = [(sets, arithmetic)].into_iter().chain(copies.iter_mut().map(|(sets, arithmetic)| (sets, arithmetic)));
    let checkers = tables.map(|(sets, arithmetic)| Checker::new(problem, proof, sets, arithmetic)).collect();
    Lanes { problem, checkers, dealt: FxHashSet::default() }.check_all(&proof.main.nodes)
}

impl<'c> Lanes<'c> {
    fn check_all(&mut self, nodes: &'c [Node]) -> Checked<Option<u16>> {
        self.checkers[0].check_power_on()?;
        self.deal(&Vec::from_iter(nodes.chunks(NODES_PER_DEAL)), |checker, some| {
            some.iter().try_for_each(|node| checker.check_node(nodes, node, None))
        })?;
        while let calls @ [_, ..] = &self.new_calls()[..] {
            self.deal(calls, Checker::check_call)?;
        }
        let lowest_sp = self.checkers.iter().map(|checker| checker.lowest_sp).min().unwrap_or(0);
        // A handler may rely on further ones. That is no circle, since each returns before the one around it.
        while let handlers @ [_, ..] = &self.new_handlers()[..] {
            self.deal(handlers, Checker::check_handler)?;
        }
        if self.checkers.iter().any(|checker| checker.has_watchdog) {
            self.checkers[0].check_watchdog_reset()?;
        }
        Ok(self.checkers.iter().all(|checker| !checker.may_overflow).then_some(RAMEND.saturating_sub(lowest_sp)))
    }

    fn deal<T: Copy + Sync>(&mut self, parts: &[T], check: impl Fn(&mut Checker<'c>, T) -> Checked + Sync) -> Checked {
        let count = self.checkers.len();
        let mut lanes = Vec::from_iter(self.checkers.iter_mut().enumerate());
        let outcomes = self.problem.threads.map(&mut lanes, count > 1, |(lane, checker)| {
            parts.iter().skip(*lane).step_by(count).try_for_each(|&part| check(checker, part))
        });
        outcomes.into_iter().collect()
    }

    fn new_calls(&mut self) -> Vec<&'c Call> {
        let called = self.checkers.iter().flat_map(|checker| &checker.called);
        called.filter(|(address, _)| self.dealt.insert(**address)).map(|(_, &call)| call).collect()
    }

    fn new_handlers(&mut self) -> Vec<&'c Handler> {
        let relied_on = self.checkers.iter().flat_map(|checker| &checker.relied_on);
        relied_on.filter(|(address, _)| self.dealt.insert(**address)).map(|(_, reliance)| reliance.handler).collect()
    }
}
