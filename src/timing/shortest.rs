//! The shortest time that a stretch can take: by its instructions, by the handlers that it needs, or by its waits.
//!
//! Invariant: no run gets from a start to an end in less than any of the three.

use super::graph::{Edge, Graph};
use super::longest::{Stretch, Wish};
use super::measures::Bounds;
use super::rates::Since;
use crate::chip::{Cadence, Event};
use crate::problem::Blame;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// The least sum of weights on a way from a start to an end, which is `u64::MAX` if there is none.
fn shortest(graph: &Graph, at_start: impl Fn(usize) -> u64, weight: impl Fn(&Edge) -> u64) -> u64 {
    let (whole, mut is_done) = (graph.whole(), vec![false; graph.vertices.len()]);
    let mut pending: BinaryHeap<_> = (0..graph.starts).map(|start| Reverse((at_start(start), Some(start)))).collect();
    while let Some(Reverse((sum, vertex))) = pending.pop() {
        let Some(vertex) = vertex else { return sum };
        if !std::mem::replace(&mut is_done[vertex], true) {
            pending.extend(whole.from(vertex).iter().map(|edge| Reverse((sum + weight(edge), edge.target))));
        }
    }
    u64::MAX
}

impl Bounds<'_> {
    /// Shows that no run through a stretch ends before so many ticks.
    pub(super) fn lasts_for(&mut self, stretch: &Stretch, ticks: u64) -> Result<(), Blame> {
        let mut best = 0;
        let outcome = self.refine(stretch, |this, graph, followed| {
            let ticks_each = 1 << this.slowdowns(graph.points(&graph.whole()))[0];
            let by_events = followed.iter().map(|event| this.least_by_requests(graph, event)).max().unwrap_or(0);
            let by_steps = shortest(graph, |_| 0, |edge| edge.way.cycles[0]);
            best = best.max(by_steps.max(by_events).saturating_mul(ticks_each));
            if best < ticks && followed.is_empty() {
                best = best.max(this.least_by_clocks(graph).saturating_mul(ticks_each));
            }
            if best >= ticks { Wish::Nothing } else { Wish::Bound }
        });
        if best >= ticks { Ok(()) } else { outcome.and(Err(Blame::Weak(best, false))) }
    }

    /// The fewest cycles in which a handler can be entered as often as it has to be on the way to an end.
    fn least_by_requests(&mut self, graph: &Graph, event: Event) -> u64 {
        let (unroller, chart) = (&self.unroller, &self.unroller.chart);
        let is_inside = |start| unroller.entered(graph.vertices[start]).any(|routine| chart.event(routine) == event);
        let runs = shortest(graph, |start| is_inside(start).into(), |edge| (edge.entered == Some(event)).into());
        let own = chart.handlers_of(event);
        let Some(&cost) = self.costs(own).unwrap_or_default().get(&event) else { return 0 };
        let after = |rate: Option<Cadence>, early: u64| {
            rate.map_or(0, |rate| runs.saturating_sub(rate.burst - early).saturating_mul(rate.shortest))
        };
        // If the first request cannot have waited for long, it has not come early.
        let latency = self.latency(event, Since::Astir).unwrap_or(u64::MAX);
        let prompt = after(self.rate(event, Since::Astir), 1).saturating_sub(latency);
        prompt.max(after(self.rate(event, Since::Enabled), 0)).saturating_sub(cost)
    }
}
