//! Tightens the bound of a stretch that is too large to be unrolled whole, by taking one value of an argument at a time.
//!
//! Invariant: the cases together cover every start, and a bound is given only if each of them has one.

use super::longest::{Bound, Stretch};
use super::measures::Bounds;
use super::slice::{Level, Precision};
use super::unroll::Vertex;
use crate::chip::Cell;

/// All cases together may take about so many moves.
const MOST_MOVES: u64 = 12_000_000;
/// So many may be spent ahead of their share.
const HEAD_START: u64 = 32;

impl Bounds<'_> {
    /// A bound below `loose`, if the cases give one.
    pub(super) fn by_cases(&mut self, stretch: &Stretch, enough: u64, loose: &Bound) -> Option<Bound> {
        let (cases, before, mut worst) = (self.cases(stretch)?, self.unroller.work, Bound::default());
        for (done, &start) in cases.iter().enumerate() {
            let bound = self.longest(&Stretch { starts: vec![start], ..*stretch }, enough.max(worst.ticks)).ok()?;
            worst = worst.or(bound);
            let share = MOST_MOVES * (done as u64 + HEAD_START) / cases.len() as u64;
            if worst.ticks >= loose.ticks || self.unroller.work - before > share.min(MOST_MOVES) {
                return None;
            }
        }
        (!cases.is_empty()).then_some(worst)
    }

    /// Each start with each value of the vaguest cell that its forks depend on.
    fn cases(&mut self, stretch: &Stretch) -> Option<Vec<Vertex>> {
        let (unroller, limits) = (&mut self.unroller, (self.most_vertices, self.deadline));
        let coarse = unroller.unroll(&Precision::default(), &stretch.starts, stretch.is_end, limits).ok()?;
        let (forks, mut cases) = (unroller.chart.precision(&coarse, Level::Forks, stretch.followed, &[]), Vec::new());
        for &start in &stretch.starts {
            let values = |cell: Cell| unroller.chart.members(unroller.set_at(start, cell));
            let data =
                forks.needs.get(&start.point)?.cells.iter().filter(|cell| cell.is_general_purpose() || cell.is_sram());
            let cell = data.copied().max_by_key(|&cell| values(cell).count())?;
            cases.extend(values(cell).bytes().map(|value| unroller.knowing(start.point, cell, value)));
        }
        Some(cases)
    }
}
