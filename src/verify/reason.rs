//! Why a verdict is unknown, in words that say where the trouble is and what to try.
//!
//! Invariant: it states what the engines have seen, and never guesses which way the verdict would go.

use super::locate::{Location, locate, locate_for_user, source_name};
use super::{End, Settings};
use crate::chip::registers::{ADCH, ADCL};
use crate::chip::{Clock, Pc};
use crate::image::Image;
use crate::problem::{Blame, CallPath, Effort, Obstacle, Vagueness};
use crate::spec::PACED;
use indexmap::IndexSet;

pub const INTERNAL: &str =
    "internal error: two engines disagree, or a trace does not replay; please report this with the image";

pub const AFTER_FAULT: &str = "the search ended early because another check fails; mend that one first";

/// What a user can do about trouble in a library.
const AGAINST_A_CALL: &str = "bounding what goes into that call, or a build without it to verify the rest";

pub(super) fn explain(
    image: &Image,
    clock: Option<&Clock>,
    settings: &Settings,
    end: End,
    mut obstacles: Vec<Obstacle>,
    effort: Effort,
) -> String {
    let is_unmodelled = |obstacle: &&Obstacle| matches!(obstacle, Obstacle::Unmodelled(..) | Obstacle::Shape);
    if let Some(&unmodelled) = obstacles.iter().find(is_unmodelled) {
        return describe(image, clock, unmodelled).0;
    }
    let hinges = obstacles.iter().find(|obstacle| matches!(obstacle, Obstacle::Hinges(_))).copied();
    let (mut troubles, mut advice) = match end {
        End::Interrupted => return "interrupted".to_owned(),
        End::AfterFault => return AFTER_FAULT.to_owned(),
        _ if obstacles.contains(&Obstacle::Internal) => return INTERNAL.to_owned(),
        _ if hinges.is_some() => return hinges.into_iter().map(|hinges| describe(image, clock, hinges).0).collect(),
        End::OutOfTime => {
            (vec![format!("the time ran out after {} states", effort.states)], vec!["a longer --timeout"])
        }
        End::NothingLeft => (Vec::new(), Vec::new()),
    };
    // Where a prover has a culprit, it is no news that unmerged states multiply, mostly in a timer's handler.
    let has_culprit = obstacles.iter().any(|obstacle| {
        use Obstacle::{Crowd, Endless, Imprecise, Interleaving, Vague};
        matches!(obstacle, Endless(_) | Imprecise(_) | Vague(..) | Interleaving(..) | Crowd(..))
    });
    obstacles.retain(|obstacle| !has_culprit || !matches!(obstacle, Obstacle::Explosion(..)));
    obstacles.dedup();
    for (trouble, remedy) in obstacles.into_iter().map(|obstacle| describe(image, clock, obstacle)) {
        troubles.push(trouble);
        advice.extend(remedy.filter(|remedy| !advice.contains(remedy)));
    }
    advice.extend(settings.strategy.map(|_| "--strategy auto"));
    troubles.join("; ") + &if advice.is_empty() { String::new() } else { format!(". Try {}", advice.join(", or ")) }
}

/// An obstacle in words, and what the user can try against it.
fn describe(image: &Image, clock: Option<&Clock>, obstacle: Obstacle) -> (String, Option<&'static str>) {
    match obstacle {
        Obstacle::Unmodelled(feature, pc) => {
            (format!("the program may get to {feature} {}, which is not modelled", locate(image, pc)), None)
        }
        Obstacle::Internal => (INTERNAL.to_owned(), None),
        Obstacle::Untimed(true) => (
            "it holds if events can come at any time, and that could not be confirmed with the clock".to_owned(),
            Some("without the clock"),
        ),
        Obstacle::Untimed(false) => ("it fails if events can come at any time, \
             but no run with the real timing was found to break it".to_owned(), None),
        Obstacle::Unbounded(blame) => (unbounded(image, clock, blame), None),
        Obstacle::Shape => (
            "`within` and `during` can be decided only under `AG`, `AX`, `&&` and on the right of `->`, and only about \
             one state, as in `AG (p -> within(10ms, q))`"
                .to_owned(),
            None,
        ),
        Obstacle::Memory => ("the memory limit was reached".to_owned(), Some("a larger --max-memory")),
        Obstacle::Overflow => {
            ("a term does not fit in 128 bits, or shifts by a negative number".to_owned(), Some("a smaller shift"))
        }
        Obstacle::Imprecise(path) => (
            format!("a violation {} could be neither ruled out nor reproduced", place(image, path)),
            Some(match users_call(image, path) {
                Some(_) => "checking the lengths and pointers that go into that call",
                None => "an explicit range check on the index, pointer or value that is used there",
            }),
        ),
        Obstacle::Vague(path, vagueness) => {
            let (cause, remedy) = vague(image, vagueness);
            let remedy = users_call(image, path).map_or(remedy, |_| AGAINST_A_CALL);
            (format!("the address that is used {} could not be bounded: {cause}", place(image, path)), Some(remedy))
        }
        Obstacle::Endless(pc) => (
            format!("the loop {} could not be shown to end", locate(image, pc)),
            Some("a counter that bounds that loop, or naming it in `ends` under `[assume]`"),
        ),
        Obstacle::Hinges(exits) => (hinges(image, exits.into_iter().flatten().collect()), None),
        Obstacle::Handler(path) => (
            format!("a handler nests deeply or changes stacks {}", place(image, path)),
            Some("keeping interrupts disabled in handlers"),
        ),
        Obstacle::Interleaving(event, true) => (
            format!("the places of the tasks multiply, since ISR({}_vect) can cut in anywhere", event.name()),
            Some("a build for each task, in which main calls its function"),
        ),
        Obstacle::Interleaving(event, false) => (
            format!(
                "ISR({}_vect) may be interrupted by itself or leave its stack, so it is followed from every place",
                event.name()
            ),
            Some("keeping its own interrupt switched off until it returns"),
        ),
        Obstacle::Explosion(pc, cell) => {
            // A byte of the stack has no name that the user could act on.
            let cell = cell.filter(|cell| image.symbols.end_of_data().is_none_or(|end| cell.0 < end));
            crowd(image, pc.into(), cell.map(|cell| Vagueness::Cell(cell, pc)))
        }
        Obstacle::Crowd(path, cause) => crowd(image, path, cause),
    }
}

/// The user's call that has led to an instruction which is not the user's own, or else the nearest that has a line.
fn users_call(image: &Image, path: CallPath) -> Option<Location> {
    let own = locate(image, path.pc());
    let users = path.0.into_iter().find_map(|pc| locate_for_user(image, pc));
    let with_line = || path.0.into_iter().map(|pc| locate(image, pc)).find(|call| call.source.is_some());
    users.or_else(with_line).filter(|call| *call != own)
}

fn place(image: &Image, path: CallPath) -> String {
    let call = users_call(image, path).map(|call| format!(" (by way of the call {call})"));
    format!("{}{}", locate(image, path.pc()), call.unwrap_or_default())
}

fn crowd(image: &Image, path: CallPath, cause: Option<Vagueness>) -> (String, Option<&'static str>) {
    let (cause, remedy) = match cause {
        Some(Vagueness::Cell(cell, _)) => (
            format!(", most of all with the values of `{}`", source_name(image, cell)),
            match cell {
                ADCL | ADCH => "a bound on `analog` under `[assume]`",
                _ if cell.is_sram() => "a build in which that variable has fewer values",
                _ => "a build that accepts fewer or shorter messages from there",
            },
        ),
        Some(Vagueness::Arithmetic(pc)) => (
            format!(", most of all with the results of the arithmetic {}", locate(image, pc)),
            "narrower numbers in that calculation",
        ),
        Some(Vagueness::Walk(pc)) => (
            format!(", most of all with the rounds of the loop {}", locate(image, pc)),
            "a build in which that loop has fewer rounds",
        ),
        None => (String::new(), "a build with smaller buffers and narrower counters"),
    };
    let remedy = users_call(image, path).map_or(remedy, |_| AGAINST_A_CALL);
    (format!("the states multiply {}{cause}", place(image, path)), Some(remedy))
}

pub fn unbounded(image: &Image, clock: Option<&Clock>, blame: Blame) -> String {
    match blame {
        Blame::Loop(pc) => format!("no bound was found for the loop {}", locate(image, pc)),
        Blame::Fault(pc) => format!("a run may stop, restart or change its stack {}", locate(image, pc)),
        Blame::Unpaced(event)
            if PACED.contains(&event) && clock.is_none_or(|clock| clock.min_interval(event).is_none()) =>
        {
            format!(
                "{name} may come too often; say how far apart its requests are with \
                 `min-interval = {{ {name} = \"1ms\" }}` \
             under `[assume]`",
                name = event.name()
            )
        }
        Blame::Unpaced(event) => format!("{} may come too often, or is retimed while it runs", event.name()),
        Blame::Size => "the loops have too many rounds to be counted within the memory limit".to_owned(),
        Blame::Watchdog => "the watchdog could not be shown to be fed in time".to_owned(),
        Blame::Unseen => {
            "a deadline can be proved only about pins, peripherals, static variables, places and `SREG.I`".to_owned()
        }
        Blame::Weak(ticks, is_upper) => {
            let time = clock.map_or_else(|| format!("{ticks} cycles"), |clock| clock.in_words(ticks));
            format!("it has been proved only to take {} {time}", if is_upper { "at most" } else { "at least" })
        }
        Blame::OutOfTime => "the time ran out".to_owned(),
    }
}

fn vague(image: &Image, vagueness: Vagueness) -> (String, &'static str) {
    match vagueness {
        Vagueness::Cell(cell, load) => (
            format!("it is made from `{}`, which is read {}", source_name(image, cell), locate(image, load)),
            match cell.is_sram() {
                true => "copying that variable into a local, and checking the range of the copy just before the use",
                false => "checking the range of what is read, since the outside world can make it anything",
            },
        ),
        Vagueness::Arithmetic(pc) => (
            format!("it is made from the result of the arithmetic {}", locate(image, pc)),
            "clamping or masking that result before it is used as an index",
        ),
        Vagueness::Walk(pc) => (
            format!("it moves on with each round of the loop {}, whose end could not be tied to it", locate(image, pc)),
            "a test in that loop against the constant size of the buffer",
        ),
    }
}

fn hinges(image: &Image, exits: Vec<Pc>) -> String {
    let places: IndexSet<String> = exits.iter().map(|&pc| locate(image, pc).to_string()).collect();
    let names: IndexSet<String> =
        exits.iter().map(|&pc| toml::Value::from(locate(image, pc).short()).to_string()).collect();
    let (loops, that) = if places.len() == 1 { ("loop", "that loop ends") } else { ("loops", "those loops end") };
    let (places, names) = (Vec::from_iter(places).join(" and "), Vec::from_iter(names).join(", "));
    format!(
        "the {loops} {places} could not be shown to end, and the property holds if {that}. \
         Try a counter that bounds the wait, or vouch for it with `ends = [{names}]` under `[assume]`"
    )
}
