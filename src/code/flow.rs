//! The static control flow within functions: joins, loops, and an order in which loops come before what follows them.
//!
//! Invariant: it is a guess, since computed jumps are not followed. Engines use it for speed and precision, and no
//! verdict depends on its being right.

use crate::chip::{Event, Instruction, Pc, Program};
use std::ops::Range;

/// Loops that are nested deeper than any compiler nests them are taken as one.
const DEEPEST_LOOP: usize = 32;
/// The instructions of a comparison of 32-bit numbers, with its constants and its branch.
const LONGEST_TEST: usize = 9;
/// The instructions that look a case up in a table.
const LONGEST_DISPATCH: usize = 20;

/// The function that the instruction at `pc` calls. A call of the next instruction only makes room on the stack.
pub fn callee(program: &Program, pc: Pc) -> Option<Pc> {
    match program.at(pc) {
        Instruction::Call { target, .. } if target != program.after(pc) && target.index() < program.words() => {
            Some(target)
        }
        _ => None,
    }
}

/// Whether the instruction at `pc` calls a function, be it through a pointer.
pub fn calls_function(program: &Program, pc: Pc) -> bool {
    program.at(pc) == Instruction::Icall || callee(program, pc).is_some()
}

/// Whether all ways from an instruction soon end in a computed jump, as the way into a jump table does.
fn leads_to_computed_jump(program: &Program, start: Pc) -> bool {
    let mut pending = vec![start];
    for _ in 0..LONGEST_DISPATCH {
        let Some(pc) = pending.pop() else { return true };
        if program.successors(pc).next().is_none() && program.at(pc) != Instruction::Ijmp {
            return false;
        }
        pending.extend(program.successors(pc));
    }
    false
}

/// All instructions, found from the vectors first and then by a sweep over what is left.
pub struct Code {
    /// Each instruction before its successors, back edges aside.
    pub order: Vec<Pc>,
    /// Where functions, or code that only computed jumps reach, begin.
    pub entries: Vec<Pc>,
}

impl Code {
    pub fn new(program: &Program) -> Self {
        let mut seen = vec![false; program.words() + 1];
        let (mut order, mut entries) = (Vec::new(), Vec::new());
        let mut roots: Vec<Pc> =
            Event::interrupts().map(Event::vector_address).chain([Pc::RESET, program.reset()]).collect();
        let mut sweep = program.locations();
        while let Some(root) =
            roots.pop().or_else(|| sweep.find(|pc| !seen[pc.index()]).inspect(|&pc| entries.push(pc)))
        {
            let mut path = Vec::new();
            let mut visit = Some(root).filter(|root| root.index() < program.words());
            loop {
                if let Some(pc) = visit.filter(|pc| !seen[pc.index()]) {
                    seen[pc.index()..][..program.at(pc).words() as usize].fill(true);
                    roots.extend(callee(program, pc).inspect(|&callee| entries.push(callee)));
                    path.push((pc, program.successors(pc)));
                }
                let Some((pc, rest)) = path.last_mut() else { break };
                visit = rest.next();
                if visit.is_none() {
                    order.push(*pc);
                    path.pop();
                }
            }
        }
        order.reverse();
        Self { order, entries }
    }
}

pub struct Loop {
    pub head: Pc,
    /// The ranks of its instructions. The last is spare, for the way back to the head.
    pub ranks: Range<u32>,
    pub parent: Option<usize>,
    pub has_call: bool,
    /// No branch leaves it, as with a main loop.
    pub is_endless: bool,
    /// The same but for computed jumps, which mostly lead to the cases of a `switch` and back.
    pub is_main: bool,
}

/// A weak topological order.
pub struct Flow {
    ranks: Vec<u32>,
    innermost: Vec<Option<usize>>,
    pub predecessors: Vec<Vec<Pc>>,
    pub loops: Vec<Loop>,
    next_rank: u32,
}

impl Flow {
    pub fn new(program: &Program) -> Self {
        let (code, words) = (Code::new(program), program.words());
        let mut predecessors = vec![Vec::new(); words];
        for &pc in &code.order {
            program.successors(pc).for_each(|next| predecessors[next.index()].push(pc));
        }
        let mut flow =
            Self { ranks: vec![0; words], innermost: vec![None; words], predecessors, loops: Vec::new(), next_rank: 0 };
        flow.rank_all(program, &code.order, None, &mut vec![None; words]);
        flow
    }

    /// Ranks instructions one strongly connected component after another, as Kosaraju's second pass finds them.
    fn rank_all(&mut self, program: &Program, members: &[Pc], parent: Option<usize>, components: &mut [Option<usize>]) {
        const UNASSIGNED: Option<usize> = Some(usize::MAX);
        members.iter().for_each(|pc| components[pc.index()] = UNASSIGNED);
        let mut groups: Vec<Vec<Pc>> = Vec::new();
        for &pc in members {
            let mut pending = vec![pc];
            while let Some(member) = pending.pop() {
                if components[member.index()] == UNASSIGNED {
                    components[member.index()] = Some(groups.len());
                    pending.extend(&self.predecessors[member.index()]);
                }
            }
            match components[pc.index()].and_then(|group| groups.get_mut(group)) {
                Some(group) => group.push(pc),
                None => groups.push(vec![pc]),
            }
        }
        groups.iter().for_each(|group| self.rank_component(program, group, parent, components));
    }

    fn rank_component(
        &mut self,
        program: &Program,
        group: &[Pc],
        parent: Option<usize>,
        components: &mut [Option<usize>],
    ) {
        let (head, first) = (group[0], self.next_rank);
        let is_loop = group.len() > 1 || self.predecessors[head.index()].contains(&head);
        if !is_loop || self.ancestors(parent).count() >= DEEPEST_LOOP {
            return group.iter().for_each(|&pc| self.place(pc, parent));
        }
        let has_call = group.iter().any(|&pc| calls_function(program, pc));
        let index = self.loops.len();
        self.loops.push(Loop { head, ranks: first..first, parent, has_call, is_endless: false, is_main: false });
        self.place(head, Some(index));
        self.rank_all(program, &group[1..], Some(index), components);
        self.next_rank += 1;
        self.loops[index].ranks.end = self.next_rank;
        let is_inside = |pc: Pc| self.loops_around(pc).any(|around| around.head == head);
        let exits = Vec::from_iter(group.iter().flat_map(|&pc| program.successors(pc)).filter(|&pc| !is_inside(pc)));
        let is_switch = parent.is_none() && exits.iter().all(|&exit| leads_to_computed_jump(program, exit));
        (self.loops[index].is_endless, self.loops[index].is_main) = (exits.is_empty(), exits.is_empty() || is_switch);
    }

    fn place(&mut self, pc: Pc, innermost: Option<usize>) {
        (self.ranks[pc.index()], self.innermost[pc.index()]) = (self.next_rank, innermost);
        self.next_rank += 1;
    }

    fn ancestors(&self, innermost: Option<usize>) -> impl Iterator<Item = &Loop> {
        std::iter::successors(innermost.map(|index| &self.loops[index]), |inner| Some(&self.loops[inner.parent?]))
    }

    /// The loops around an instruction, from the inside out.
    pub fn loops_around(&self, pc: Pc) -> impl Iterator<Item = &Loop> {
        self.ancestors(self.innermost.get(pc.index()).copied().flatten())
    }

    pub fn loop_headed_by(&self, pc: Pc) -> Option<&Loop> {
        self.loops_around(pc).next().filter(|innermost| innermost.head == pc)
    }

    /// Whether an instruction is part of a test that can leave the innermost loop around it.
    pub fn tests_exit(&self, program: &Program, pc: Pc) -> bool {
        let leaves =
            |next: Pc| self.loops_around(pc).next().is_some_and(|inner| !inner.ranks.contains(&self.rank(next)));
        let mut stretch = std::iter::successors(Some(pc), |&pc| Some(program.after(pc))).take(LONGEST_TEST);
        stretch.find(|&pc| program.successors(pc).count() > 1).is_some_and(|test| program.successors(test).any(leaves))
    }

    pub fn rank(&self, pc: Pc) -> u32 {
        self.ranks.get(pc.index()).copied().unwrap_or(0)
    }

    pub fn is_join(&self, pc: Pc) -> bool {
        self.predecessors.get(pc.index()).is_some_and(|predecessors| predecessors.len() != 1)
    }
}
