//! Calling contexts, which keep the states of one function apart by who called it.
//!
//! Invariant: a context only says where a state is filed and what is live. Returns go where the stack says.

use super::tracking::Lineage;
use crate::chip::Pc;
use crate::code::flow::Flow;
use crate::code::liveness::{Live, Liveness};
use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Context(usize);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Call {
    caller: Context,
    site: Pc,
    /// SP just after the call.
    sp: u16,
    /// Which values of its arguments it is followed for, or zero for all.
    case: u32,
}

#[derive(Clone)]
struct Frame {
    live_after: Live,
    /// The call is made from a loop that walks through memory.
    is_in_walk: bool,
    /// The ranks of the call sites, outermost first.
    ranks: Arc<[u32]>,
    lineage: Lineage,
}

pub struct Contexts(IndexMap<Option<Call>, Frame, FxBuildHasher>);

impl Default for Contexts {
    fn default() -> Self {
        Self(IndexMap::from_iter([(
            None,
            Frame { live_after: Live::ALL, is_in_walk: false, ranks: Arc::new([]), lineage: 0 },
        )]))
    }
}

impl Context {
    pub const OUTERMOST: Self = Self(0);
}

impl Contexts {
    fn call(&self, context: Context) -> Option<Call> {
        self.0.get_index(context.0).and_then(|(call, _)| *call)
    }

    pub fn enter(
        &mut self,
        caller: Context,
        [site, after]: [Pc; 2],
        sp: u16,
        flow: &Flow,
        liveness: &Liveness,
        is_in_walk: bool,
    ) -> Context {
        let call = Some(Call { caller, site, sp, case: 0 });
        Context(self.0.get_index_of(&call).unwrap_or_else(|| {
            let ranks = self.ranks(caller).iter().copied().chain([flow.rank(site)]).collect();
            let live_after = self.live(caller, after, liveness);
            let lineage = FxBuildHasher.hash_one((self.lineage(caller), site));
            self.0.insert_full(call, Frame { live_after, is_in_walk, ranks, lineage }).0
        }))
    }

    pub fn of_case(&mut self, context: Context, case: u32) -> Context {
        let (call, frame) = (self.call(context).map(|call| Call { case, ..call }), self.0[context.0].clone());
        Context(self.0.insert_full(call, frame).0)
    }

    /// Leaves the calls whose return addresses are no longer on the stack.
    pub fn unwind(&self, mut context: Context, sp: u16) -> Context {
        while let Some(call) = self.call(context).filter(|call| call.sp < sp) {
            context = call.caller;
        }
        context
    }

    #[inline]
    pub fn live(&self, context: Context, pc: Pc, liveness: &Liveness) -> Live {
        liveness.within(pc, self.0[context.0].live_after)
    }

    pub fn live_after(&self, context: Context) -> Live {
        self.0[context.0].live_after
    }

    pub fn is_in_walk(&self, context: Context) -> bool {
        self.0[context.0].is_in_walk
    }

    pub fn lineage(&self, context: Context) -> Lineage {
        self.0[context.0].lineage
    }

    pub fn ranks(&self, context: Context) -> &Arc<[u32]> {
        &self.0[context.0].ranks
    }

    /// The call sites, innermost first.
    pub fn sites(&self, context: Context) -> impl Iterator<Item = Pc> {
        std::iter::successors(self.call(context), |call| self.call(call.caller)).map(|call| call.site)
    }
}
