//! What each command does with its arguments.
//!
//! Invariant: every report that was asked for is attempted, whatever becomes of the others.

use super::arguments::{self, BoundFormat, Format, Limits, PlainFormat, StrategyName};
use super::claims::Claims;
use super::specs::Specs;
use super::{Status, batch, input, output};
use crate::deadline::Deadline;
use crate::image::Image;
use crate::report::saved::SavedTrace;
use crate::report::text::Verbosity;
use crate::report::{self, json};
use crate::spec::Questions;
use crate::text::{self, Stray, printable};
use crate::verify::{self, Answer, Detail, ImageResult, Story, Verdict};
use anyhow::{Context, Result, ensure};
use std::collections::HashMap;
use std::path::Path;
use std::time::Instant;

/// Several times the largest script that the simulator keeps under the default memory limit.
const MAX_TRACE_BYTES: u64 = 256 << 20;
/// Leaves room for the rest of a file's name within the usual 255 bytes.
const LONGEST_NAME_PART: usize = 80;
/// `init` only tries properties out, and has no flag for its memory.
const INIT_MEMORY: usize = 1 << 30;
const UNO_HERTZ: u64 = 16_000_000;

pub fn verify(arguments: &arguments::Verify) -> Result<Status> {
    let (printed, claims) = (printed_format(arguments)?, claim_files(arguments)?);
    let specs = Specs::new(arguments.spec.as_deref(), &arguments.limits);
    let has_page = printed == Format::Html || arguments.report.iter().any(|&(format, _)| format == Format::Html);
    let detail = Detail { every_instruction: arguments.verbose, waveform: arguments.traces.is_some() || has_page };
    let results = batch::run(&arguments.images, &arguments.limits, detail, |path, settings| {
        let (image, mut spec) =
            (input::load(path, &settings.deadline, Image::load)?, specs.of(path, &settings.deadline)?);
        arguments.property.iter().for_each(|formula| spec.add_property(formula));
        spec.strictness.is_strict |= arguments.strict;
        spec.hertz = arguments.clock.or(spec.hertz);
        let questions = Questions::new(&spec, &image)?;
        Ok(verify::verify(&image, questions, !arguments.no_checks, settings))
    });
    let status = |answer: &Answer| match answer.verdict {
        Verdict::Unknown => Status::Undecided,
        _ if answer.is_unexpected() => Status::Unexpected,
        _ => Status::AsExpected,
    };
    let verdicts = worst(&results, |answers| {
        answers.iter().filter(|answer| !answer.is_advisory).map(status).max().unwrap_or(Status::AsExpected)
    });
    if let [result] = &results[..]
        && printed == Format::Text
        && !arguments.quiet
        && arguments.property.is_empty()
        && let Some(path) = specs.missing(&result.path).filter(|_| result.outcome.is_ok())
    {
        let note =
            format!("no spec at {}, so only the checks are verified; `avr-tvar init` writes one", path.display());
        _ = output::print(&(printable(&note) + "\n"));
    }
    let errors = publish(&results, arguments, printed, &claims);
    errors.iter().for_each(|error| output::complain(&format!("{error:#}")));
    Ok(if errors.is_empty() { verdicts } else { Status::BadInput })
}

fn is_standard_output(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn printed_format(arguments: &arguments::Verify) -> Result<Format> {
    let reports = arguments.report.iter().filter(|(_, path)| is_standard_output(path));
    let mut formats = arguments.format.into_iter().chain(reports.map(|&(format, _)| format));
    let first = formats.next().unwrap_or(Format::Text);
    ensure!(
        formats.all(|format| format == first),
        "two formats would go to standard output; give `--report` a file for one of them"
    );
    Ok(first)
}

/// Refuses reports that would replace an input or one another, before any time is spent.
fn claim_files(arguments: &arguments::Verify) -> Result<Claims> {
    let mut claims = Claims::default();
    if arguments.report.is_empty() && arguments.traces.is_none() {
        return Ok(claims);
    }
    for image in batch::all_paths(&arguments.images) {
        claims.input(&image.with_extension("toml"), "spec");
        claims.input(&image, "image");
    }
    arguments.spec.iter().for_each(|spec| claims.input(spec, "spec"));
    for (format, path) in arguments.report.iter().filter(|(_, path)| !is_standard_output(path)) {
        claims.output(path, &format!("{format:?} report").to_lowercase())?;
    }
    Ok(claims)
}

/// Prints and writes the reports and the traces, and returns what has gone wrong.
fn publish(
    results: &[ImageResult],
    arguments: &arguments::Verify,
    printed: Format,
    claims: &Claims,
) -> Vec<anyhow::Error> {
    let verbosity = match (arguments.verbose, arguments.quiet) {
        (true, _) => Verbosity::Verbose,
        (_, true) => Verbosity::Quiet,
        _ => Verbosity::Normal,
    };
    let printed = render(results, printed, verbosity).and_then(|report| output::print(&report));
    let written = arguments.report.iter().filter(|(_, path)| !is_standard_output(path)).map(|(format, path)| {
        let plain = anstream::adapter::strip_str(&render(results, *format, verbosity)?).to_string();
        output::write_file(path, plain.as_bytes())
    });
    let saved = arguments.traces.iter().map(|folder| save_traces(results, folder, claims));
    [printed].into_iter().chain(written).chain(saved).filter_map(Result::err).collect()
}

fn worst<T>(results: &[ImageResult<T>], status: impl Fn(&T) -> Status) -> Status {
    results
        .iter()
        .map(|result| result.outcome.as_ref().map_or(Status::BadInput, &status))
        .max()
        .unwrap_or(Status::AsExpected)
}

fn render(results: &[ImageResult], format: Format, verbosity: Verbosity) -> Result<String> {
    match format {
        Format::Text => Ok(report::text::render(results, verbosity)),
        Format::Json => json::render(results),
        Format::Junit => report::junit::render(results),
        Format::Sarif => report::sarif::render(results),
        Format::Html => Ok(report::html::verdicts(results)),
    }
}

fn save_traces(results: &[ImageResult], folder: &Path, claims: &Claims) -> Result<()> {
    let safe = |name: &str| {
        let words: Vec<&str> =
            name.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| !word.is_empty()).collect();
        Some(words.join("-").chars().take(LONGEST_NAME_PART).collect::<String>())
            .filter(|name| !name.is_empty())
            .unwrap_or("trace".to_owned())
    };
    // For each stem, the names that it has used. They are apart even where letter case is ignored.
    let mut counts: HashMap<String, usize> = HashMap::new();
    std::fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    let answers = results.iter().flat_map(|result| result.all_answers().iter().map(move |answer| (result, answer)));
    let stories = answers.flat_map(|(result, answer)| answer.stories().map(move |story| (result, answer, story)));
    for (result, answer, story) in stories {
        let stem =
            format!("{}.{}", safe(&result.path.file_stem().unwrap_or_default().to_string_lossy()), safe(&answer.name));
        let count = counts.entry(stem.to_lowercase()).or_default();
        let [trace, waveform] = loop {
            *count += 1;
            let name = if *count == 1 { stem.clone() } else { format!("{stem}.{count}") };
            let paths = ["json", "vcd"].map(|extension| folder.join(format!("{name}.{extension}")));
            if !paths.iter().any(|path| claims.has(path)) {
                break paths;
            }
        };
        output::write_file(&trace, SavedTrace::new(answer, story).to_json()?.as_bytes())?;
        output::write_file(&waveform, &report::vcd::render(story)?)?;
    }
    Ok(())
}

pub fn stack(arguments: &arguments::Stack) -> Result<Status> {
    let results = batch::run(&arguments.images, &arguments.limits, Detail::default(), |path, settings| {
        Ok(verify::measure_stack(&input::load(path, &settings.deadline, Image::load)?, settings))
    });
    output::print(&match arguments.format {
        BoundFormat::Text => report::stack::text(&results),
        BoundFormat::Json => report::stack::json(&results)?,
        BoundFormat::Html => report::html::stack(&results),
    })?;
    Ok(worst(&results, |main| {
        let stacks = || main.tasks.iter().map(|(_, task)| task).chain([main]);
        match stacks().all(|stack| stack.bound.is_some()) && !main.may_have_more_tasks {
            true => Status::AsExpected,
            false if stacks().any(|stack| stack.overflows) => Status::Unexpected,
            false => Status::Undecided,
        }
    }))
}

pub fn timing(arguments: &arguments::Timing) -> Result<Status> {
    let specs = Specs::new(arguments.spec.as_deref(), &arguments.limits);
    let results = batch::run(&arguments.images, &arguments.limits, Detail::default(), |path, settings| {
        let image = input::load(path, &settings.deadline, Image::load)?;
        let mut spec = specs.of(path, &settings.deadline)?.without_properties();
        spec.hertz = arguments.clock.or(spec.hertz).or(Some(UNO_HERTZ));
        let questions = Questions::new(&spec, &image)?;
        verify::measure_timing(&image, &questions, &arguments.function, settings)
            .with_context(|| path.display().to_string())
    });
    output::print(&match arguments.format {
        BoundFormat::Text => report::timing::text(&results, arguments.verbose),
        BoundFormat::Json => report::timing::json(&results)?,
        BoundFormat::Html => report::html::timing(&results),
    })?;
    Ok(worst(&results, |timing| if timing.is_bounded() { Status::AsExpected } else { Status::Undecided }))
}

fn load_trace(path: &Path) -> Result<SavedTrace> {
    let text = text::read_file(path, MAX_TRACE_BYTES).and_then(|bytes| text::decode(&bytes, Stray::Refuse));
    text.and_then(|text| SavedTrace::parse(&text)).with_context(|| path.display().to_string())
}

pub fn replay(arguments: &arguments::Replay) -> Result<Status> {
    let (started, patience) = (Instant::now(), Deadline::new(arguments.timeout, Default::default()));
    let (image, name) = (input::load(&arguments.image, &patience, Image::load)?, arguments.trace.display());
    let saved = input::load(&arguments.trace, &patience, load_trace)?;
    let (own, wanted) = (image.flash.checksum(), saved.flash_crc32);
    ensure!(
        own == wanted,
        "{name}: this trace is of a different image: its flash has the CRC-32 {wanted:08x}, and {} has {own:08x}",
        arguments.image.display()
    );
    let (recording, deadline) =
        (saved.recording().with_context(|| name.to_string())?, Deadline::new(arguments.timeout, batch::interruption()));
    let detail = Detail { every_instruction: arguments.verbose, waveform: false };
    let Ok(story) = Story::tell(&image, recording, None, detail, &deadline) else {
        output::complain(&format!("{name}: the replay was stopped before its end; try a longer --timeout"));
        return Ok(Status::Undecided);
    };
    let story = story.filter(|story| saved.ends_like(story)).with_context(|| {
        format!("{name}: the run does not end as it did when it was saved; has the file been edited?")
    })?;
    let report = if arguments.format == PlainFormat::Json {
        let result =
            ImageResult { path: arguments.image.clone(), outcome: Ok(story), seconds: started.elapsed().as_secs_f64() };
        json::replayed(result, &saved.name, &saved.verdict)?
    } else {
        let title = printable(&format!("{name}: replayed: `{}` {}", saved.name, saved.verdict));
        let rows = if arguments.verbose { usize::MAX } else { report::trace::SHORT_ROWS };
        [title].into_iter().chain(report::trace::render(&story, rows)).map(|line| line + "\n").collect()
    };
    output::print(&report).map(|()| Status::AsExpected)
}

pub fn init(arguments: &arguments::Init) -> Result<Status> {
    let image = input::load(&arguments.image, &Deadline::new(arguments.timeout, Default::default()), Image::load)?;
    let path = arguments.output.clone().unwrap_or_else(|| arguments.image.with_extension("toml"));
    let is_printed = is_standard_output(&path);
    if !is_printed {
        let mut claims = Claims::default();
        claims.input(&arguments.image, "image");
        claims.output(&path, "spec")?;
    }
    ensure!(
        is_printed || arguments.force || !path.exists(),
        "{} is already there; --force replaces it",
        path.display()
    );
    let limits =
        Limits { timeout: arguments.timeout, max_memory: INIT_MEMORY, jobs: None, strategy: StrategyName::Auto };
    let spec = verify::starter_spec(&image, &limits.settings(1, Detail::default(), &batch::interruption()))?;
    if is_printed {
        return output::print(&spec).map(|()| Status::AsExpected);
    }
    output::write_file(&path, spec.as_bytes())?;
    let flag = arguments.output.as_ref().map(|path| format!(" --spec {}", path.display())).unwrap_or_default();
    let advice =
        format!("Wrote {}. Edit it, then run: avr-tvar verify {}{flag}", path.display(), arguments.image.display());
    output::print(&(printable(&advice) + "\n")).map(|()| Status::AsExpected)
}
