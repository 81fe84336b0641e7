//! What each command does with its arguments.
//!
//! Invariant: every report that was asked for is attempted, whatever becomes of the others.

use super::arguments::{self, Format, Limits, PlainFormat, StrategyName};
use super::{Status, batch, output};
use crate::deadline::Deadline;
use crate::image::Image;
use crate::report::saved::SavedTrace;
use crate::report::text::Verbosity;
use crate::report::{self, json};
use crate::spec::{Questions, Spec};
use crate::text::{self, Stray, printable};
use crate::verify::{self, Answer, Detail, ImageResult, Story, Verdict};
use anyhow::{Context, Result, anyhow, ensure};
use std::collections::HashSet;
use std::path::Path;
use std::time::Instant;

/// Several times the largest script that the simulator keeps under the default memory limit.
const MAX_TRACE_BYTES: u64 = 256 << 20;
/// Leaves room for the rest of a file's name within the usual 255 bytes.
const LONGEST_NAME_PART: usize = 80;
/// `init` only tries properties out, and has no flag for its memory.
const INIT_MEMORY: usize = 1 << 30;

pub fn verify(arguments: &arguments::Verify) -> Result<Status> {
    let shared = arguments.spec.as_deref().map(Spec::load).transpose();
    let detail = Detail { every_instruction: arguments.verbose, waveform: arguments.traces.is_some() };
    let results = batch::run(&arguments.images, &arguments.limits, detail, |path, settings| {
        let (image, beside) = (Image::load(path)?, path.with_extension("toml"));
        let mut spec = match &shared {
            Ok(Some(spec)) => spec.clone(),
            Ok(None) if beside.exists() => Spec::load(&beside)?,
            Ok(None) => Spec::default(),
            Err(error) => return Err(anyhow!("{error:#}")),
        };
        arguments.property.iter().for_each(|formula| spec.add_property(formula));
        let questions = Questions::new(&spec, &image)?;
        Ok(verify::verify(&image, questions, !arguments.no_checks, settings))
    });
    let status = |answer: &Answer| match answer.verdict {
        Verdict::Unknown => Status::Undecided,
        _ if answer.is_unexpected() => Status::Unexpected,
        _ => Status::AsExpected,
    };
    let verdicts = worst(&results, |answers| answers.iter().map(status).max().unwrap_or(Status::AsExpected));
    let errors = publish(&results, arguments);
    errors.iter().for_each(|error| output::complain(&format!("{error:#}")));
    Ok(if errors.is_empty() { verdicts } else { Status::BadInput })
}

/// Prints and writes the reports and the traces, and returns what has gone wrong.
fn publish(results: &[ImageResult], arguments: &arguments::Verify) -> Vec<anyhow::Error> {
    let verbosity = match (arguments.verbose, arguments.quiet) {
        (true, _) => Verbosity::Verbose,
        (_, true) => Verbosity::Quiet,
        _ => Verbosity::Normal,
    };
    let printed = render(results, arguments.format, verbosity).and_then(|report| output::print(&report));
    let written = arguments.report.iter().map(|(format, path)| {
        let plain = anstream::adapter::strip_str(&render(results, *format, verbosity)?).to_string();
        output::write_file(path, plain.as_bytes())
    });
    let saved = arguments.traces.iter().map(|folder| save_traces(results, folder));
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
    }
}

fn save_traces(results: &[ImageResult], folder: &Path) -> Result<()> {
    let safe = |name: &str| {
        let words: Vec<&str> =
            name.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| !word.is_empty()).collect();
        Some(words.join("-").chars().take(LONGEST_NAME_PART).collect::<String>())
            .filter(|name| !name.is_empty())
            .unwrap_or("trace".to_owned())
    };
    let mut taken = HashSet::new();
    std::fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    for (result, answer) in
        results.iter().flat_map(|result| result.answers().iter().map(move |answer| (result, answer)))
    {
        let Some(story) = &answer.story else { continue };
        let stem =
            format!("{}.{}", safe(&result.path.file_stem().unwrap_or_default().to_string_lossy()), safe(&answer.name));
        let mut names = [stem.clone()].into_iter().chain((2..).map(|number| format!("{stem}.{number}")));
        let name = names.find(|name| taken.insert(name.to_lowercase())).unwrap_or_default();
        output::write_file(&folder.join(format!("{name}.json")), SavedTrace::new(answer, story).to_json()?.as_bytes())?;
        output::write_file(&folder.join(format!("{name}.vcd")), &report::vcd::render(story)?)?;
    }
    Ok(())
}

pub fn stack(arguments: &arguments::Stack) -> Result<Status> {
    let results = batch::run(&arguments.images, &arguments.limits, Detail::default(), |path, settings| {
        Ok(verify::measure_stack(&Image::load(path)?, settings))
    });
    output::print(&if arguments.format == PlainFormat::Json {
        report::stack::json(&results)?
    } else {
        report::stack::text(&results)
    })?;
    Ok(worst(&results, |stack| match stack.bound {
        Some(_) => Status::AsExpected,
        None if stack.overflows => Status::Unexpected,
        None => Status::Undecided,
    }))
}

pub fn replay(arguments: &arguments::Replay) -> Result<Status> {
    let (started, image, name) = (Instant::now(), Image::load(&arguments.image)?, arguments.trace.display());
    let text = text::read_file(&arguments.trace, MAX_TRACE_BYTES).and_then(|bytes| text::decode(&bytes, Stray::Refuse));
    let saved = text.and_then(|text| SavedTrace::parse(&text)).with_context(|| name.to_string())?;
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
    let image = Image::load(&arguments.image)?;
    let path = arguments.output.clone().unwrap_or_else(|| arguments.image.with_extension("toml"));
    let is_printed = path == Path::new("-");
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
