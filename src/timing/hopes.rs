//! Confirms what a proof has taken from timing, on that proof.
//!
//! Invariant: that is no circle. Up to the first moment at which a hope is dashed, a run is one of the proof's, so the
//! bounds hold for it, and they say that there is no such moment.

use super::measures::Bounds;
use super::rates::Since;
use crate::chip::hidden::NESTING;
use crate::chip::registers::{I, RXEN0, WDE};
use crate::chip::{Cadence, Event, EventSet, Hopes, Instruction, Pc, Program};
use crate::problem::Blame;
use std::collections::BTreeSet;

/// All that may be worth hoping for in a program.
pub fn of(program: &Program) -> Hopes {
    let can_nest = |&event: &Event| {
        let (mut pending, mut seen) = (vec![program.handler(event)], BTreeSet::from([Pc::RESET]));
        while let Some(pc) =
            pending.pop().filter(|&pc| program.at(pc) != Instruction::WriteFlag { index: I.index, on: true })
        {
            let callee = if let Instruction::Call { target, .. } = program.at(pc) { Some(target) } else { None };
            pending.extend(program.successors(pc).chain(callee).filter(|&next| pc != Pc::RESET && seen.insert(next)));
            if pending.is_empty() {
                return false;
            }
        }
        true
    };
    let shallow = Event::interrupts().filter(can_nest).take(NESTING.len()).collect::<EventSet>();
    let is_fed = program
        .locations()
        .any(|pc| program.at(pc) == Instruction::Wdr || program.at(pc).fixed_destination() == Some(WDE.cell));
    Hopes { is_fed, keeps_up: program.handler(Event::USART_RX) != Pc::RESET, shallow, unnested: shallow }
}

impl Bounds<'_> {
    /// Those of some hopes that can be confirmed, with what has stood in the way of the first of the others.
    pub(super) fn confirm(&mut self, hopes: Hopes) -> (Hopes, Option<Blame>) {
        let mut blame = None;
        let mut keep = |outcome: Result<(), Blame>| {
            blame = blame.or(outcome.err());
            outcome.is_ok()
        };
        let mut among = |events: EventSet, confirm: &mut dyn FnMut(Event) -> Result<(), Blame>| {
            events.iter().filter(|&event| keep(confirm(event))).collect::<EventSet>()
        };
        let unnested = among(hopes.unnested, &mut |event| self.ends_before_next(event, true));
        // One that is no longer hoped never to nest gets a proof in which it may do so once.
        let shallow =
            hopes.unnested | among(hopes.shallow & !hopes.unnested, &mut |event| self.ends_before_next(event, false));
        let is_fed = hopes.is_fed && keep(self.is_fed());
        let keeps_up = hopes.keeps_up && keep(self.keeps_up());
        (Hopes { is_fed, keeps_up, shallow, unnested }, blame)
    }

    fn is_fed(&mut self) -> Result<(), Blame> {
        let time_outs = self.time_outs(&[WDE]);
        // After a reset by the watchdog, which is how a boot loader may start, it has been running for some time.
        if time_outs.first().is_some_and(Option::is_some) || self.starts_watchdog_in_handler() {
            return Err(Blame::Watchdog);
        }
        for time_out in time_outs.iter().flatten().copied().collect::<BTreeSet<u64>>() {
            let counts: Vec<bool> = time_outs.iter().map(|&own| own == Some(time_out)).collect();
            let gap = self.unfed(&counts, time_out.saturating_sub(1))?;
            if gap.ticks >= time_out {
                return Err(gap.unpaced.map_or(Blame::Watchdog, Blame::Unpaced));
            }
        }
        Ok(())
    }

    /// Whether a handler may set WDE where the main program has it clear, which could be at any of its points.
    fn starts_watchdog_in_handler(&self) -> bool {
        let chart = &self.unroller.chart;
        let in_handlers = chart.points.iter().filter(|point| point.setting.is_none()).flat_map(|point| &point.ways);
        let mut writes = in_handlers.filter(|way| way.access == Some(crate::chip::Access::Write(WDE.cell, ())));
        writes.any(|way| way.target().is_none_or(|point| chart.may_be_set(point, WDE)))
    }

    /// Whether a handler takes less than the time between two requests, counted from the request if `with_latency`.
    fn ends_before_next(&mut self, event: Event, with_latency: bool) -> Result<(), Blame> {
        let own = self.unroller.chart.handlers_of(event);
        let Some(&cost) = self.costs(own)?.get(&event) else { return Ok(()) };
        let (since, latency) =
            if with_latency { (Since::Astir, self.latency(event, Since::Astir)?) } else { (Since::Enabled, 0) };
        // The receiver's requests come in bursts only if it has fallen behind.
        let is_even = |rate: &Cadence| rate.burst <= Cadence::USUAL_BURST || (event == Event::USART_RX && with_latency);
        let rate = self.rate(event, since).filter(is_even);
        rate.filter(|rate| cost.saturating_add(latency) < rate.shortest).map(drop).ok_or(Blame::Unpaced(event))
    }

    fn keeps_up(&mut self) -> Result<(), Blame> {
        let chart = &self.unroller.chart;
        if !(0..chart.points.len()).any(|point| self.unroller.is_main(point) && chart.may_be_set(point, RXEN0)) {
            return Ok(());
        }
        self.events().contains(&Event::USART_RX).then_some(()).ok_or(Blame::Unpaced(Event::USART_RX))?;
        self.ends_before_next(Event::USART_RX, true)
    }
}
