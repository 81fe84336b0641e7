//! Proves deadlines: finds where each starts to run, and bounds the time from there.
//!
//! Invariant: an atom that a state leaves open counts against the claim. Handlers are followed if they can change one.

use super::chart::MAIN;
use super::longest::Stretch;
use super::measures::Bounds;
use super::slice::{Level, Precision};
use super::unroll::{Move, Unroller, Vertex};
use crate::chip::registers::{I, SREG, WDE};
use crate::chip::{Cell, EventSet};
use crate::domain::Value;
use crate::logic::{AtomId, Claim, Limit};
use crate::problem::{Blame, GoalId, Observed, Problem};
use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

/// Each way to settle the atoms that a state leaves open is tried, for up to so many atoms.
const MOST_ATOMS: usize = 10;

struct Judge<'j> {
    problem: &'j Problem<'j>,
    claim: &'j Claim,
    atoms: &'j [AtomId],
}

impl Judge<'_> {
    fn truths(&self, unroller: &Unroller, vertex: Vertex) -> Vec<Option<bool>> {
        let (pc, members) =
            (unroller.chart.points[vertex.point].pc, |cell| unroller.chart.members(unroller.set_at(vertex, cell)));
        let truth =
            |&atom: &AtomId| self.problem.atoms[atom].truth_in(pc, |cell| unroller.hull(vertex, cell), members).known();
        self.atoms.iter().map(|atom| truth(atom).map(|truth| truth == 1)).collect()
    }

    /// What the claim can make of a state: its memory afterwards, whether the limit starts, and the condition.
    fn looks(&self, unroller: &Unroller, vertex: Vertex, memory: u8) -> impl Iterator<Item = (u8, bool, bool)> {
        let truths = self.truths(unroller, vertex);
        let open = truths.iter().filter(|truth| truth.is_none()).count();
        (0..1_u32 << open).map(move |choice| {
            let (mut memory, of) = (memory, |atom| self.atoms.iter().position(|&own| own == atom).unwrap_or(0));
            let guess =
                |index: usize| choice >> truths[..index].iter().filter(|truth| truth.is_none()).count() & 1 == 1;
            let (is_triggered, is_true) =
                self.claim.observe(&mut memory, |atom| truths[of(atom)].unwrap_or_else(|| guess(of(atom))));
            (memory, is_triggered, is_true)
        })
    }

    /// The same where handlers that are not followed may cut in, whose steps a claim with `AX` counts too.
    fn repeated_looks(&self, unroller: &Unroller, vertex: Vertex, memory: u8) -> IndexSet<(u8, bool, bool)> {
        let (mut looks, mut done): (IndexSet<_>, _) = (self.looks(unroller, vertex, memory).collect(), 0);
        while let Some(&(later, ..)) =
            looks.get_index(done).filter(|_| !unroller.chart.points[vertex.point].handlers.is_empty())
        {
            looks.extend(self.looks(unroller, vertex, later));
            done += 1;
        }
        looks
    }

    fn is_sure(&self, unroller: &Unroller, vertex: Vertex) -> bool {
        self.looks(unroller, vertex, 0).all(|(.., is_true)| is_true)
    }
}

impl Bounds<'_> {
    /// Proves all claims of a goal, on a proof that has observed its atoms.
    pub(super) fn prove(&mut self, problem: &Problem, goal: GoalId, is_fed: bool) -> Result<(), Blame> {
        let (observed, chart) = (Observed::new(problem, [goal]), &self.unroller.chart);
        let main = chart.routines[MAIN].points.clone();
        if !is_fed && main.clone().any(|point| chart.may_be_set(point, WDE)) {
            return Err(Blame::Watchdog);
        }
        if let Some(point) = chart.points.iter().find(|point| point.ways.iter().any(|way| way.to.is_astray())) {
            return Err(Blame::Fault(point.pc));
        }
        let is_plain = |&cell: &Cell| chart.is_shared(cell) || (cell == SREG && observed.mask(cell) == I.mask());
        // A stack in a variable is written by handlers, and their summaries do not say so.
        let is_on_stack = |cell: &Cell| chart.program.tasks.is_some() && cell.is_sram();
        if !observed.cells.iter().all(is_plain)
            || observed.cells.iter().any(is_on_stack)
            || observed.atoms.len() > MOST_ATOMS
        {
            return Err(Blame::Unseen);
        }
        let (cells, atoms): (Vec<Cell>, _) =
            (observed.cells.iter().copied().filter(|&cell| cell != SREG).collect(), observed.atoms.clone());
        let uses_pc = problem.uses_pc(goal);
        self.unroller.observed = Some(observed);
        let outcome = problem.goals[goal].claims.iter().try_for_each(|claim| {
            let judge = Judge { problem, claim, atoms: &atoms };
            let followed = self.changers(&judge, &cells, uses_pc);
            self.prove_claim(&judge, &cells, followed)
        });
        self.unroller.observed = None;
        outcome
    }

    /// The handlers in which an atom may be other than at the point that they cut in on.
    fn changers(&self, judge: &Judge, cells: &[Cell], uses_pc: bool) -> EventSet {
        let (unroller, chart) = (&self.unroller, &self.unroller.chart);
        let is_own = |&atom: &AtomId| {
            let atom = &judge.problem.atoms[atom];
            atom.uses_pc || atom.support.iter().any(|&(cell, _)| cell == SREG)
        };
        // An atom about the place or about I that is the same at all points of a handler and around it changes nothing.
        let own: Vec<usize> = (0..judge.atoms.len()).filter(|&index| is_own(&judge.atoms[index])).collect();
        let inside: Vec<Vec<Vec<Option<bool>>>> = (0..chart.routines.len())
            .map(|routine| {
                let points =
                    chart.routines[routine].points.clone().filter(|_| routine != MAIN && (uses_pc || !own.is_empty()));
                points
                    .map(|point| judge.truths(unroller, Vertex::at(point)))
                    .collect::<IndexSet<_>>()
                    .into_iter()
                    .collect()
            })
            .collect();
        let mut changers = EventSet::NONE;
        for (point, around) in chart.points.iter().enumerate().filter(|(_, point)| !point.handlers.is_empty()) {
            let truths = judge.truths(unroller, Vertex::at(point));
            for nested in chart.with_nested(around.handlers.clone()).into_iter().filter(|_| around.routine == MAIN) {
                let writes = chart.handler(nested).writes.iter().any(|(cell, _)| cells.contains(cell));
                let moves = inside[nested]
                    .iter()
                    .any(|inner| own.iter().any(|&index| inner[index].is_none() || inner[index] != truths[index]));
                if moves || (writes && truths.contains(&None)) {
                    changers |= chart.event(nested).into();
                }
            }
        }
        // A handler that is followed only shows if those around it are.
        let hosts = chart.handlers().filter(|&routine| {
            chart.with_nested(vec![routine]).into_iter().any(|inner| changers.contains(chart.event(inner)))
        });
        hosts.fold(changers, |all, routine| all | chart.event(routine).into())
    }

    /// The states in which the limit starts to run. For an upper limit, only those in which it is not running yet.
    fn triggers(&mut self, judge: &Judge, cells: &[Cell], followed: EventSet) -> Result<Vec<Vertex>, Blame> {
        let (first, limits) =
            ([Vertex::at(self.unroller.chart.routines[MAIN].entries[0])], (self.most_vertices, self.deadline));
        let coarse =
            self.unroller.unroll(&Precision { followed, ..Precision::default() }, &first, &|_, _| false, limits);
        let mut graph = coarse.inspect_err(|_| self.is_cut_short = true)?;
        if !followed.is_empty() {
            let precision = self.unroller.chart.precision(&graph, Level::Nothing, followed, cells);
            graph = self.unroller.unroll(&precision, &first, &|_, _| false, limits).unwrap_or(graph);
        }
        let (whole, is_lower) = (graph.whole(), matches!(judge.claim.limit, Limit::During(_)));
        let mut arrivals: IndexSet<(usize, u8, bool), FxBuildHasher> =
            (0..graph.starts).map(|start| (start, 0, false)).collect();
        let (mut triggers, mut done) = (IndexSet::<Vertex, FxBuildHasher>::default(), 0);
        while let Some(&(vertex, memory, is_running)) = arrivals.get_index(done) {
            self.deadline.poll(done)?;
            for case in self
                .unroller
                .cases(graph.vertices[vertex], judge.truths(&self.unroller, graph.vertices[vertex]).contains(&None))
            {
                for (memory, is_triggered, is_true) in judge.repeated_looks(&self.unroller, case, memory) {
                    triggers.extend((is_triggered && (is_lower || (!is_running && !is_true))).then_some(case));
                    let is_running = !is_lower && (is_running || is_triggered) && !is_true;
                    arrivals
                        .extend(whole.from(vertex).iter().filter_map(|edge| Some((edge.target?, memory, is_running))));
                }
            }
            done += 1;
        }
        Ok(triggers.into_iter().collect())
    }

    fn prove_claim(&mut self, judge: &Judge, observed: &[Cell], followed: EventSet) -> Result<(), Blame> {
        let starts = self.triggers(judge, observed, followed)?;
        let ticks = match judge.claim.limit {
            _ if starts.is_empty() => return Ok(()),
            Limit::Within(ticks) => ticks,
            Limit::Eventually => u64::MAX - 1,
            Limit::During(ticks) => {
                return self.lasts(
                    judge,
                    Stretch { starts, followed, observed, ..Stretch::new([], &|_, _| false) },
                    ticks,
                );
            }
        };
        let is_end =
            |unroller: &Unroller, (_, target): &Move| target.is_some_and(|target| judge.is_sure(unroller, target));
        match self.longest(&Stretch { starts, followed, observed, ..Stretch::new([], &is_end) }, ticks)? {
            bound if bound.ticks <= ticks => Ok(()),
            bound => {
                Err(bound.unpaced.filter(|_| bound.own <= ticks).map_or(Blame::Weak(bound.ticks, true), Blame::Unpaced))
            }
        }
    }

    fn lasts(&mut self, judge: &Judge, stretch: Stretch, ticks: u64) -> Result<(), Blame> {
        if !stretch.starts.iter().all(|&start| judge.is_sure(&self.unroller, start)) {
            return Err(Blame::Weak(0, false));
        }
        let is_end =
            |unroller: &Unroller, (_, target): &Move| target.is_some_and(|target| !judge.is_sure(unroller, target));
        self.lasts_for(&Stretch { is_end: &is_end, ends_where_vague: true, ..stretch }, ticks)
    }
}
