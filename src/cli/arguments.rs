//! The commands and their flags.
//!
//! Invariant: whatever a release has accepted here keeps its meaning.

use crate::refine::Strategy;
use clap::{Args, Parser, Subcommand, ValueEnum};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

/// The process itself takes about a third of this.
const LEAST_MEMORY: u64 = 16_000_000;

#[derive(Parser)]
#[command(
    name = "avr-tvar",
    version,
    about = "Proves or refutes properties of ATmega328P firmware, for every input and every interrupt timing",
    after_help = "Exit status: 0 all is as expected; 1 a check or property is not; 2 bad usage, image or spec; \
                  3 nothing failed but something is undecided."
)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the built-in checks and a spec's properties
    Verify(Verify),
    /// Find the worst-case stack depth, and the calls and interrupts that reach it
    Stack(Stack),
    /// Find the longest that handlers, functions, and stretches without interrupts or without a feed can take
    Timing(Timing),
    /// Run a saved trace on the concrete machine
    Replay(Replay),
    /// Write a starter spec from an image's pins and variables
    Init(Init),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Man,
    /// Print avr-tvar.mk, the include that verifies after every build
    Makefile,
}

#[derive(Args)]
pub struct Verify {
    #[command(flatten)]
    pub images: Images,
    /// The spec for all images [default: the .toml file of the same name beside each]
    #[arg(short, long, value_name = "FILE")]
    pub spec: Option<PathBuf>,
    /// A formula to verify in addition to the spec's; repeats
    #[arg(short, long, value_name = "FORMULA", allow_hyphen_values = true)]
    pub property: Vec<String>,
    /// Verify only the properties
    #[arg(long)]
    pub no_checks: bool,
    /// Let the checks for memory errors, races and hangs count, and not only warn
    #[arg(long)]
    pub strict: bool,
    /// The chip's clock, such as 16MHz, which makes every verdict one about its real timing [default: the spec's]
    #[arg(long, value_name = "FREQUENCY", value_parser = crate::spec::frequency)]
    pub clock: Option<u64>,
    /// What goes to standard output [default: text]
    #[arg(long, value_enum)]
    pub format: Option<Format>,
    /// Also write a report to a file, or with the path - to standard output in place of the text; repeats
    #[arg(long, value_name = "FORMAT=PATH", value_parser = report)]
    pub report: Vec<(Format, PathBuf)>,
    /// Save each counterexample and witness there, as JSON for `replay` and as VCD
    #[arg(long, value_name = "DIR")]
    pub traces: Option<PathBuf>,
    /// Show every instruction of each trace
    #[arg(short, long)]
    pub verbose: bool,
    /// Show only what needs attention
    #[arg(short, long, conflicts_with = "verbose")]
    pub quiet: bool,
    #[command(flatten)]
    pub limits: Limits,
}

#[derive(Args)]
pub struct Stack {
    #[command(flatten)]
    pub images: Images,
    /// What goes to standard output
    #[arg(long, value_enum, default_value = "text")]
    pub format: BoundFormat,
    #[command(flatten)]
    pub limits: Limits,
}

#[derive(Args)]
pub struct Timing {
    #[command(flatten)]
    pub images: Images,
    /// A function to bound as well; repeats
    #[arg(long, value_name = "NAME")]
    pub function: Vec<String>,
    /// The chip's clock [default: the spec's, or else 16MHz]
    #[arg(long, value_name = "FREQUENCY", value_parser = crate::spec::frequency)]
    pub clock: Option<u64>,
    /// The spec with the clock and the assumptions [default: the .toml file of the same name beside each image]
    #[arg(short, long, value_name = "FILE")]
    pub spec: Option<PathBuf>,
    /// What goes to standard output
    #[arg(long, value_enum, default_value = "text")]
    pub format: BoundFormat,
    /// Show every line of each longest path
    #[arg(short, long)]
    pub verbose: bool,
    #[command(flatten)]
    pub limits: Limits,
}

#[derive(Args)]
pub struct Replay {
    /// The image that the trace was made from
    pub image: PathBuf,
    /// A JSON file that `verify --traces` has saved
    pub trace: PathBuf,
    /// What goes to standard output
    #[arg(long, value_enum, default_value = "text")]
    pub format: PlainFormat,
    /// Show every instruction
    #[arg(short, long)]
    pub verbose: bool,
    /// The time that the replay may take
    #[arg(long, default_value = "60s", value_parser = duration)]
    pub timeout: Duration,
}

#[derive(Args)]
pub struct Init {
    /// An ELF or Intel HEX file
    pub image: PathBuf,
    /// Where to write the spec, or - for standard output [default: beside the image, as .toml]
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Replace the file if there is one
    #[arg(long)]
    pub force: bool,
    /// The time for trying out the suggested properties
    #[arg(long, default_value = "5s", value_parser = duration)]
    pub timeout: Duration,
}

#[derive(Args)]
pub struct Images {
    /// ELF or Intel HEX files, or folders to search for .elf and .hex files
    #[arg(required = true, value_name = "IMAGE")]
    pub paths: Vec<PathBuf>,
    /// Take only every Nth image, starting with the Kth, for a CI matrix
    #[arg(long, value_name = "K/N", value_parser = shard)]
    pub shard: Option<(usize, usize)>,
}

#[derive(Args, Clone)]
pub struct Limits {
    /// The time for one image, such as 500ms, 30s or 5m
    #[arg(long, default_value = "30s", value_parser = duration)]
    pub timeout: Duration,
    /// The memory for one image, such as 512M or 2G
    #[arg(long, value_name = "SIZE", default_value = "2G", value_parser = memory)]
    pub max_memory: usize,
    /// Threads [default: one for each core]
    #[arg(short, long, value_name = "N")]
    pub jobs: Option<NonZeroUsize>,
    /// How to verify
    #[arg(long, value_enum, default_value = "auto")]
    pub strategy: StrategyName,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Text,
    Json,
    Junit,
    Sarif,
    Html,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum BoundFormat {
    Text,
    Json,
    Html,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum PlainFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum StrategyName {
    /// All engines together
    Auto,
    /// Refinement alone, splitting inputs on demand
    Input,
    /// Refinement alone, starting with every result decayed
    Decay,
    /// Refinement alone, with every input split from the start
    Naive,
}

impl StrategyName {
    pub fn strategy(self) -> Option<Strategy> {
        match self {
            Self::Auto => None,
            Self::Input => Some(Strategy::Input),
            Self::Decay => Some(Strategy::Decay),
            Self::Naive => Some(Strategy::Naive),
        }
    }
}

fn duration(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.map_or_else(|| humantime::parse_duration(text).map_err(|error| error.to_string()), Ok)
}

fn memory(text: &str) -> Result<usize, String> {
    match text.parse::<bytesize::ByteSize>().map_err(|_| "write a size such as 512M or 2G")?.0 {
        ..LEAST_MEMORY => Err("the limit has to be at least 16M".to_owned()),
        bytes => Ok(bytes.try_into().unwrap_or(usize::MAX)),
    }
}

fn shard(text: &str) -> Result<(usize, usize), &'static str> {
    let numbers = text.split_once('/').and_then(|(k, n)| Some((k.parse().ok()?, n.parse().ok()?)));
    numbers.filter(|&(k, n)| (1..=n).contains(&k)).ok_or("write K/N with K from 1 to N, such as 2/4")
}

fn report(text: &str) -> Result<(Format, PathBuf), String> {
    let (format, path) = text
        .split_once('=')
        .filter(|(_, path)| !path.is_empty())
        .ok_or("write FORMAT=PATH, such as junit=report.xml")?;
    Ok((Format::from_str(format, true).map_err(|_| "the formats are text, json, junit, sarif and html")?, path.into()))
}
