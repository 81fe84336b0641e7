//! Runs a script on the concrete chip and notes what happens.
//!
//! Invariant: the notes stay small however long the run is. The last steps are all noted; of the earlier ones, only
//! the latest changes to what is watched and to the inputs.

use crate::chip::registers::{DDRB, DDRC, DDRD, EECR, PINB, PINC, PIND, SPL, TCNT0, TCNT1H, TCNT1L, TCNT2, TWSR};
use crate::chip::{
    self, Boot, EEPROM_BYTES, Event, Instruction, Machine, Pc, Program, Question, Room, Rules, Step, Stop, Tasks,
};
use crate::code::flow::calls_function;
use crate::concrete::{Burst, Core, LONGEST_BURST, Lapse, Player, Skipper, Stops, Watcher};
use crate::deadline::{Deadline, OutOfTime};
use crate::domain::ones;
use crate::image::Image;
use crate::problem::{Answer, Ending, Evidence, GoalId, Observed, Problem, Repeat, Script, Site, Skip, Source};
use crate::spec::{Field, Term, Watch};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

/// Far more than a story shows once its loops are folded, and a few megabytes of notes.
const NOTED_STEPS: u64 = 100_000;
/// Before those steps, so many changes to the watches say how the run got there.
const EARLY_CHANGES: usize = 64;
/// The user's own code is looked for among so many callers.
const MOST_CALLERS: usize = 16;
/// A waveform ends after so many changes, at about 20 MB.
const MOST_SAMPLES: usize = 1 << 20;

/// All that it takes to run a trace again.
#[derive(Clone)]
pub struct Recording {
    pub checksum: u32,
    pub stack_limit: u16,
    pub tasks: Option<Tasks>,
    pub boot: Option<Boot>,
    pub rules: Rules,
    pub script: Script,
    pub ending: Ending,
    pub watches: Vec<Watch>,
    /// What is watched means nothing before the run has first come here.
    pub from: Option<Pc>,
}

/// One step.
pub struct Moment {
    /// The steps before it.
    pub index: u64,
    /// The ticks at its end, with a clock.
    pub time: Option<u64>,
    pub pc: Pc,
    pub step: Step,
    pub answers: Vec<(Site, Answer)>,
    /// The index of each watch that has changed, with its old and its new value.
    pub changes: Vec<(usize, i128, i128)>,
    pub skipped: Option<Box<Skipped>>,
    /// If something has happened, the calls that led here within the handler or the main program, innermost first.
    pub callers: Vec<Pc>,
    /// The interrupts before it.
    pub served: Served,
}

/// The rounds that have been skipped just before a step, and the memory after them.
pub struct Skipped {
    pub skip: Skip,
    pub cells: Vec<u8>,
}

/// A count of interrupts.
#[derive(Clone, Copy, Default)]
pub struct Served {
    pub all: u64,
    pub of_timers: u64,
}

impl Served {
    pub fn and(self, step: Step) -> Self {
        let Step::Interrupt(event) = step else { return self };
        Self { all: self.all + 1, of_timers: self.of_timers + u64::from(is_tick(event)) }
    }

    pub fn since(self, earlier: Self) -> Self {
        Self { all: self.all - earlier.all, of_timers: self.of_timers - earlier.of_timers }
    }
}

/// Whether an answer is a timer's count, or says whether a timer's event has come.
pub fn is_of_timer(source: Source) -> bool {
    match source {
        Source::Input(cell) => [TCNT0, TCNT1L, TCNT1H, TCNT2].contains(&cell),
        Source::Question(Question::Happened(event)) => is_tick(event),
        Source::Question(_) => false,
    }
}

fn is_tick(event: Event) -> bool {
    event.name().starts_with("TIMER") && !event.is_accident()
}

/// The level that was last read from each pin.
#[derive(Default)]
pub struct Readings(FxHashMap<(Source, usize), bool>);

impl Readings {
    /// Whether one of some answers matters, and is not just the levels that were read before.
    pub fn is_news(&mut self, answers: &[(Site, Answer)]) -> bool {
        let mut is_news = false;
        for &(Site { source, .. }, Answer { value, matters }) in answers {
            let is_port = matches!(source, Source::Input(PINB | PINC | PIND));
            for (pin, level) in ones(matters.into()).map(|pin| (pin, value >> pin & 1 == 1)) {
                is_news |= !is_port || self.0.insert((source, pin), level) != Some(level);
            }
        }
        is_news
    }
}

/// A call or an interrupt that has not returned.
#[derive(Clone, Copy)]
pub struct Frame {
    pub site: Pc,
    pub interrupt: Option<Event>,
    /// SP just after it.
    pub sp: u16,
}

/// The values of the watches and then of DDRx and PORTx, two to a port.
#[derive(Clone, Default)]
pub struct Waveform {
    pub signals: Vec<Watch>,
    /// The step, or with a clock the tick, and then the signal and its new value.
    pub samples: Vec<(u64, usize, i128)>,
}

impl Waveform {
    /// Whether it may end before the run does.
    pub fn is_cut_short(&self) -> bool {
        self.samples.len() == MOST_SAMPLES
    }
}

#[derive(Default)]
pub struct Replay {
    pub moments: VecDeque<Moment>,
    pub frames: Vec<Frame>,
    /// The room of the stack that they are on, if it is a task's.
    pub task: Option<Room>,
    pub pc: Pc,
    pub sp: u16,
    pub stop: Option<Stop>,
    pub values: Vec<i128>,
    pub has_other_master: bool,
    pub asked: FxHashSet<Site>,
    /// With a clock: the ticks at the end, the deadline that has been missed, and the ticks at each place since it began.
    pub time: Option<u64>,
    pub lapse: Option<Lapse>,
    pub profile: FxHashMap<Pc, u64>,
    pub waveform: Waveform,
    /// The script has been followed to its end, and the monitor, if there is one, has been violated.
    pub is_faithful: bool,
}

impl Replay {
    /// The step from which on every one has been noted.
    pub fn noted_from(&self) -> u64 {
        let last = self.moments.back().map_or(0, |moment| moment.index);
        let unbroken = self.moments.iter().rev().map(|moment| moment.index).zip((0..=last).rev());
        unbroken.take_while(|(noted, next)| noted == next).last().map_or(0, |(index, _)| index)
    }
}

impl Recording {
    pub fn new(
        image: &Image,
        program: &Program,
        Evidence { script, ending }: Evidence,
        watches: Vec<Watch>,
        from: Option<Pc>,
    ) -> Self {
        let (stack_limit, tasks, rules) = (program.stack_limit, program.tasks.clone(), program.rules.clone());
        Self {
            checksum: image.flash.checksum(),
            stack_limit,
            tasks,
            boot: program.boot(),
            rules,
            script,
            ending,
            watches,
            from,
        }
    }

    pub fn program(&self, image: &Image) -> Program {
        let mut program = Program::starting(&image.flash, self.boot);
        (program.stack_limit, program.tasks, program.rules) =
            (self.stack_limit, self.tasks.clone(), self.rules.clone());
        program
    }

    /// Whether a replay ends otherwise if the EEPROM starts with all ones, or with all zeros.
    pub fn relies_on_eeprom(&self, program: &Program, replay: &Replay, deadline: &Deadline) -> bool {
        let is_control = |pc| match program.at(pc) {
            Instruction::WriteIoBit { port, index, .. } => chip::io_bit(port, index).cell == EECR,
            other => other.fixed_destination() == Some(EECR),
        };
        let ends_otherwise = |byte| {
            let mut program = program.clone();
            program.rules.eeprom = vec![byte; EEPROM_BYTES.into()];
            self.replay(&program, None, false, deadline).is_ok_and(|other| {
                !other.is_faithful || (other.pc, other.stop, &other.values) != (replay.pc, replay.stop, &replay.values)
            })
        };
        self.rules.eeprom.is_empty() && program.locations().any(is_control) && [0xFF, 0].into_iter().any(ends_otherwise)
    }

    pub fn replay(
        &self,
        program: &Program,
        monitor: Option<(&Problem, GoalId)>,
        with_waveform: bool,
        deadline: &Deadline,
    ) -> Result<Replay, OutOfTime> {
        let mut replayer = Replayer::new(self, program, monitor, with_waveform);
        let first_noted = self.script.steps.saturating_sub(NOTED_STEPS);
        replayer.look(0);
        let (mut index, mut has_skipped_well) = (0, self.script.completes_its_skips());
        while index < self.script.steps && has_skipped_well {
            if let Some(skip) = self.script.skip_at(index) {
                has_skipped_well = replayer.skip(skip, deadline)?;
                index += skip.steps();
            }
            let steps = replayer.advance(index, first_noted.saturating_sub(index).min(self.script.steps_ahead(index)));
            deadline.poll_span(index, steps)?;
            index += steps;
        }
        let Replayer { mut core, mut replay, is_violated, .. } = replayer;
        (replay.pc, replay.sp, replay.stop) = (core.pc(), core.resolve_word(SPL), core.stop());
        (replay.time, replay.asked) = (core.time(), core.oracle.asked().collect());
        replay.is_faithful = has_skipped_well && !core.oracle.has_diverged && (is_violated || monitor.is_none());
        replay.values.truncate(self.watches.len());
        Ok(replay)
    }
}

struct Replayer<'r> {
    recording: &'r Recording,
    program: &'r Program,
    core: Core<u8, Player<'r>>,
    monitor: Option<(&'r Problem<'r>, Observed, Watcher)>,
    stops: Box<Stops>,
    /// The frames on the stacks that are not in use.
    suspended: BTreeMap<Option<Room>, Vec<Frame>>,
    /// When the deadline that is running has begun.
    timed_since: Option<u64>,
    /// The places whose inputs are noted before the last steps too.
    readers: FxHashSet<Pc>,
    readings: Readings,
    served: Served,
    /// For the next moment.
    skipped: Option<Box<Skipped>>,
    is_violated: bool,
    has_started: bool,
    with_waveform: bool,
    replay: Replay,
}

/// DDRx and PORTx of each port.
fn ports() -> impl Iterator<Item = Watch> {
    [DDRB, DDRC, DDRD].into_iter().flat_map(|direction| [direction, direction.next()]).map(|cell| Watch {
        name: cell.register().map_or("", |register| register.name).to_owned(),
        term: Term::Field(Field::of_bytes(cell, 1)),
    })
}

impl<'r> Replayer<'r> {
    fn new(
        recording: &'r Recording,
        program: &'r Program,
        monitor: Option<(&'r Problem, GoalId)>,
        with_waveform: bool,
    ) -> Self {
        let mut core = Core::new(program, &recording.script, Player::new(&recording.script));
        let signals: Vec<Watch> = recording.watches.iter().cloned().chain(ports().filter(|_| with_waveform)).collect();
        signals.iter().for_each(|signal| signal.term.support(u128::MAX, &mut |cell, _| core.watch(cell)));
        core.watch(TWSR);
        let landmarks = Arc::new(std::array::from_fn(|word| recording.from == Some(Pc::new(word as u16))));
        core.timing.iter_mut().for_each(|timing| timing.landmarks = Some(Arc::clone(&landmarks)));
        let monitor = monitor.map(|(problem, goal)| {
            let observed = Observed::new(problem, [goal]);
            let watcher = Watcher::new(problem, &[goal], &observed, &mut core);
            (problem, observed, watcher)
        });
        let mut stops =
            monitor.as_ref().map_or_else(|| Box::new([false; _]), |(_, observed, _)| Watcher::stops(observed));
        let is_worth_a_stop = |(site, answers): &(&Site, &Vec<Repeat<Answer>>)| {
            let reads = answers.iter().fold(0, |all, answer| answer.times.saturating_add(all));
            matches!(site.source, Source::Input(_)) && !is_of_timer(site.source) && reads <= NOTED_STEPS
        };
        let readers: FxHashSet<Pc> =
            recording.script.answers.iter().filter(is_worth_a_stop).map(|(site, _)| site.pc).collect();
        for pc in program.locations() {
            stops[pc.index()] |= Some(pc) == recording.from
                || readers.contains(&pc)
                || program.at(pc).is_call()
                || matches!(program.at(pc), Instruction::Ret | Instruction::Reti);
        }
        let (values, waveform) = (vec![i128::MIN; signals.len()], Waveform { signals, samples: Vec::new() });
        let (replay, has_started) = (Replay { values, waveform, ..Replay::default() }, recording.from.is_none());
        let (suspended, timed_since, readings, served, is_violated) = Default::default();
        Self {
            recording,
            program,
            core,
            stops,
            monitor,
            suspended,
            timed_since,
            readers,
            readings,
            served,
            skipped: None,
            is_violated,
            has_started,
            with_waveform,
            replay,
        }
    }

    /// Makes a skip, and says whether it is one that the chip allows.
    fn skip(&mut self, skip: &Skip, deadline: &Deadline) -> Result<bool, OutOfTime> {
        let monitors = self.monitor.as_ref().map(|(problem, observed, watcher)| (*problem, observed, watcher));
        let (skipper, mut each) = (Skipper { program: self.program, monitors, deadline }, Served::default());
        let is_allowed = skipper.follow(&mut self.core, skip, |_, step| each = each.and(step))?;
        self.served.all += each.all * u64::from(skip.times);
        self.served.of_timers += each.of_timers * u64::from(skip.times);
        self.skipped = Some(Box::new(Skipped { skip: skip.clone(), cells: self.core.cells().into() }));
        Ok(is_allowed)
    }

    /// Takes the step after `index` steps, or up to `unnoted` of them, and returns how many.
    fn advance(&mut self, index: u64, unnoted: u64) -> u64 {
        let is_noted = unnoted == 0 || self.skipped.is_some();
        self.has_started |= Some(self.core.pc()) == self.recording.from;
        if is_noted || self.readers.contains(&self.core.pc()) {
            self.core.oracle.log = Some(Vec::new());
        }
        let most =
            self.monitor.as_ref().map_or(unnoted.min(LONGEST_BURST), |(.., watcher)| watcher.burst_limit(unnoted));
        let most = if is_noted || self.stops[self.core.pc().index()] { 1 } else { most };
        let before = self.core.time();
        let Burst { steps, last: (pc, step) } = self.core.burst(self.program, most, &self.stops);
        if let Some((before, now)) = before.zip(self.core.time()).filter(|_| self.timed_since.is_some()) {
            let place = if let Step::Interrupt(event) = step { self.program.handler(event) } else { pc };
            *self.replay.profile.entry(place).or_default() += now - before;
        }
        let index = index + steps - 1;
        // A run that ends in a reset is told with the calls that it has cut off.
        if step != Step::WatchdogReset {
            self.follow_calls(pc, step);
        }
        let has_moved =
            self.monitor.as_ref().is_some_and(|(_, observed, watcher)| watcher.has_moved(observed, self.core.pc()));
        let changes = if self.core.take_touched() || has_moved { self.look(index + 1) } else { Vec::new() };
        let answers = self.core.oracle.log.take().unwrap_or_default();
        if is_noted || self.readings.is_news(&answers) || !changes.is_empty() {
            let is_plain =
                step == Step::Instruction && self.skipped.is_none() && answers.is_empty() && changes.is_empty();
            let callers =
                if is_plain && index + 1 < self.recording.script.steps { Vec::new() } else { self.callers(step) };
            let (moments, time, served) = (&mut self.replay.moments, self.core.time(), self.served);
            if unnoted > 0 && moments.len() >= EARLY_CHANGES {
                // Restless inputs must not push all changes out.
                let is_input = |&at: &usize| moments[at].changes.is_empty() && moments[at].skipped.is_none();
                let inputs: Vec<usize> = (0..moments.len()).filter(is_input).collect();
                moments.remove(if inputs.len() > EARLY_CHANGES / 2 { inputs[0] } else { 0 });
            }
            let skipped = self.skipped.take();
            moments.push_back(Moment { index, time, pc, step, answers, changes, skipped, callers, served });
        }
        self.served = self.served.and(step);
        steps
    }

    fn callers(&self, step: Step) -> Vec<Pc> {
        let frames = self.replay.frames.iter().rev().skip(matches!(step, Step::Interrupt(_)).into());
        frames.take_while(|frame| frame.interrupt.is_none()).take(MOST_CALLERS).map(|frame| frame.site).collect()
    }

    fn follow_calls(&mut self, pc: Pc, step: Step) {
        let (sp, Replay { frames, task, .. }) = (self.core.resolve_word(SPL), &mut self.replay);
        let room = Room::of_task(|low| self.core.resolve_word(low));
        if room != *task {
            let resumed = self.suspended.remove(&room).unwrap_or_default();
            self.suspended.insert(std::mem::replace(task, room), std::mem::replace(frames, resumed));
        }
        while frames.pop_if(|frame| frame.sp < sp).is_some() {}
        match step {
            Step::Interrupt(event) => frames.push(Frame { site: pc, interrupt: Some(event), sp }),
            Step::Instruction if calls_function(self.program, pc) => {
                frames.push(Frame { site: pc, interrupt: None, sp });
            }
            _ => {}
        }
    }

    /// Looks at the state after so many steps, and returns the changes to the watches.
    #[inline(never)]
    fn look(&mut self, steps: u64) -> Vec<(usize, i128, i128)> {
        self.replay.has_other_master |= chip::shows_other_master(self.core.peek(TWSR).min());
        let (core, Replay { values, waveform, lapse, profile, .. }) = (&mut self.core, &mut self.replay);
        if let Some((problem, observed, watcher)) =
            self.monitor.as_mut().filter(|(_, observed, watcher)| watcher.is_stale(observed, core))
        {
            watcher.observe(problem, observed, core, |_| self.is_violated = true);
            let (since, missed) = watcher.latest_deadline();
            if since.is_some() && std::mem::replace(&mut self.timed_since, since) != since {
                profile.clear();
            }
            *lapse = missed;
        }
        let mut changes = Vec::new();
        for (index, (signal, known)) in waveform.signals.iter().zip(values).enumerate() {
            let value = signal.term.bounds(core.pc(), &|cell| core.peek(cell)).map_or(0, |(value, _)| value);
            let old = std::mem::replace(known, value);
            if old != value && self.with_waveform && waveform.samples.len() < MOST_SAMPLES {
                waveform.samples.push((core.time().unwrap_or(steps), index, value));
            }
            if old != value && self.has_started && index < self.recording.watches.len() {
                changes.push((index, old, value));
            }
        }
        changes
    }
}
