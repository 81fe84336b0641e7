//! How time and memory grow with firmware size, states, threads and images, and how simulation compares with simavr.
//!
//! It needs Linux, avr-gcc, gcc and libsimavr. Invariant: the two sides of a ratio are measured in turns, and each
//! figure is the median of its rounds, so that a busy machine spoils neither side alone.

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

/// On a shared machine one run may take half as long again as the next.
const ROUNDS: usize = 7;
/// Several for each thread, so that the last one matters little.
const IMAGES_IN_FOLDER: usize = 8;
/// Each look takes a core away from the threads that are being timed.
const MEMORY_INTERVAL: Duration = Duration::from_millis(10);
/// The strategy stores a state for every instruction.
const EXPLORE: [&str; 7] = ["--no-checks", "--strategy", "input", "--format", "json", "--timeout", "10min"];
const CLOCK: [&str; 2] = ["--clock", "16MHz"];
/// Both hold, so the whole space is built and checked.
const INVARIANT: &str = "AG PORTB < 2";
const LIVENESS: &str = "AG (PORTB == 0 -> AF PORTB == 1)";

struct Measurement {
    seconds: f64,
    peak_bytes: f64,
    output: Value,
}

struct Bench {
    folder: tempfile::TempDir,
}

impl Measurement {
    fn property(&self) -> &Value {
        &self.output["images"][0]["properties"][0]
    }

    /// The search for strict warnings goes on after that for a bounded time, which would flatter a ratio.
    fn seconds_to_verdict(&self) -> f64 {
        let checks = self.output["images"][0]["checks"].as_array().into_iter().flatten();
        checks.filter_map(|check| check["seconds"].as_f64()).fold(f64::NAN, f64::max)
    }

    fn states(&self) -> f64 {
        self.property()["states"].as_f64().unwrap_or(f64::NAN)
    }
}

fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn peak_bytes(process: u32) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.split_whitespace().next()?;
    Some(1024.0 * kibibytes.parse::<f64>().ok()?)
}

/// The last peak that a process shows before it ends.
fn watch_memory(process: u32) -> f64 {
    std::iter::from_fn(|| peak_bytes(process))
        .inspect(|_| std::thread::sleep(MEMORY_INTERVAL))
        .last()
        .unwrap_or(f64::NAN)
}

fn avr_tvar(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_avr-tvar"));
    command.args(arguments);
    command
}

fn explore(target: &str, formula: &str, jobs: &str) -> Command {
    let mut command = avr_tvar(&["verify", target, "-p", formula, "--jobs", jobs]);
    command.args(EXPLORE);
    command
}

/// Two processes with half of the images each, which shows what the machine's second core is worth.
fn in_two_processes(command: &Command) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", r#""$@" --shard 1/2 & "$@" --shard 2/2 && wait $!"#, "sh"]);
    shell.arg(command.get_program()).args(command.get_args());
    shell
}

fn print_speed(case: &str, alone: &Measurement, shared: &Measurement) -> Result<()> {
    let counts = |run: &Measurement| (run.property()["states"].as_u64(), run.property()["transitions"].as_u64());
    ensure!(counts(alone) == counts(shared), "the counts depend on the threads");
    let (states, gain) = (alone.states(), alone.seconds / shared.seconds);
    println!("{case}: {states} states and {} edges", alone.property()["transitions"]);
    println!("  {:.2} million states a second on one thread", states / alone.seconds / 1e6);
    println!("  {:.0} bytes a state at the peak", alone.peak_bytes.max(shared.peak_bytes) / states);
    println!("  {gain:.2}x on two threads: the serial fraction is {:.2}", 2.0 / gain - 1.0);
    Ok(())
}

impl Bench {
    fn run(&self, command: &mut Command) -> Result<Measurement> {
        let (log, started) = (self.folder.path().join("output"), Instant::now());
        command.current_dir(&self.folder).stdout(File::create(&log)?);
        let mut child = command.spawn().with_context(|| format!("{command:?}"))?;
        let process = child.id();
        let watcher = std::thread::spawn(move || watch_memory(process));
        ensure!(child.wait()?.success(), "{command:?} failed");
        let (seconds, peak_bytes) = (started.elapsed().as_secs_f64(), watcher.join().unwrap_or(f64::NAN));
        Ok(Measurement { seconds, peak_bytes, output: serde_json::from_slice(&fs::read(log)?).unwrap_or_default() })
    }

    fn compare<const N: usize>(&self, commands: [Command; N]) -> Result<[Measurement; N]> {
        self.compare_by(commands, |run| run.seconds)
    }

    fn compare_by<const N: usize>(
        &self,
        mut commands: [Command; N],
        time: fn(&Measurement) -> f64,
    ) -> Result<[Measurement; N]> {
        let mut runs = [const { Vec::new() }; N];
        for _ in 0..ROUNDS {
            for (command, runs) in commands.iter_mut().zip(&mut runs) {
                runs.push(self.run(command)?);
            }
        }
        Ok(runs.map(|mut runs| {
            runs.sort_by(|a, b| time(a).total_cmp(&time(b)));
            runs.swap_remove(ROUNDS / 2)
        }))
    }

    fn compile(&self, program: &str, defines: &str, image: &str) -> Result<()> {
        let program = source(&format!("benches/firmware/{program}.c"));
        self.run(
            Command::new("avr-gcc")
                .args(["-mmcu=atmega328p", "-Os", "-o", image])
                .args(defines.split(' '))
                .arg(program),
        )
        .map(drop)
    }

    fn states_and_threads(&self) -> Result<()> {
        self.compile("counters", "-DLIMIT=10 -DROUNDS=2", "small.elf")?;
        self.compile("counters", "-DLIMIT=102 -DROUNDS=2", "large.elf")?;
        let runs = [("small.elf", "1"), ("large.elf", "1"), ("large.elf", "2")];
        let [small, large, shared] = self.compare(runs.map(|(image, jobs)| explore(image, INVARIANT, jobs)))?;
        print_speed("narrow frontier", &large, &shared)?;
        println!(
            "{:.1}x the states take {:.1}x the time and {:.1}x the memory",
            large.states() / small.states(),
            large.seconds / small.seconds,
            large.peak_bytes / small.peak_bytes
        );
        let [alone, shared] = self.compare(["1", "2"].map(|jobs| explore("large.elf", LIVENESS, jobs)))?;
        print_speed("narrow frontier, liveness", &alone, &shared)
    }

    fn firmware_size(&self) -> Result<()> {
        let images = [("-DTENS=1", "few.elf"), ("-DTENS=13", "many.elf")];
        let mut sizes = Vec::new();
        for (define, image) in images {
            self.compile("channels", define, image)?;
            self.run(Command::new("avr-objcopy").args(["-O", "binary", image, "flash.bin"]))?;
            sizes.push(fs::metadata(self.folder.path().join("flash.bin"))?.len() as f64);
        }
        let commands = images.map(|(_, image)| avr_tvar(&["verify", image, "--format", "json", "--timeout", "10min"]));
        let runs = self.compare_by(commands, Measurement::seconds_to_verdict)?;
        let [few, many] = runs.each_ref().map(Measurement::seconds_to_verdict);
        println!("{:.1}x the code takes {:.1}x the time to a verdict", sizes[1] / sizes[0], many / few);
        for (size, run) in sizes.iter().zip(&runs) {
            println!("  {size} bytes in {:.3} s, and {:.2} s with the warnings", run.seconds_to_verdict(), run.seconds);
        }
        Ok(())
    }

    fn wide_frontier(&self) -> Result<()> {
        self.compile("counters", "-DLIMIT=3 -DROUNDS=16", "wide.elf")?;
        let [alone, shared] = self.compare(["1", "2"].map(|jobs| explore("wide.elf", INVARIANT, jobs)))?;
        print_speed("wide frontier", &alone, &shared)
    }

    fn folder_of_images(&self) -> Result<()> {
        fs::create_dir(self.folder.path().join("images"))?;
        (0..IMAGES_IN_FOLDER)
            .try_for_each(|index| self.compile("counters", "-DLIMIT=20 -DROUNDS=2", &format!("images/{index}.elf")))?;
        let folder = |jobs| explore("images", INVARIANT, jobs);
        let [one, two, apart] = self.compare([folder("1"), folder("2"), in_two_processes(&folder("1"))])?;
        println!("{:.2}x on two threads for a folder of {IMAGES_IN_FOLDER} images", one.seconds / two.seconds);
        println!("  {:.2}x in two processes", one.seconds / apart.seconds);
        Ok(())
    }

    /// Replays the run of a program up to its setting PORTB.0, and has simavr take as many steps.
    fn simulation(&self, program: &str, defines: &str, flags: &[&str]) -> Result<()> {
        self.compile(program, defines, "run.elf")?;
        self.run(Command::new("avr-objcopy").args(["-O", "binary", "run.elf", "run.bin"]))?;
        self.run(
            Command::new("gcc").arg("-O2").arg(source("tests/oracles/timed_run.c")).args(["-lsimavr", "-o", "simavr"]),
        )?;
        let traces = tempfile::tempdir()?;
        let mut find =
            avr_tvar(&["verify", "run.elf", "--no-checks", "-p", "EF PORTB.0", "--format", "json", "--traces"]);
        find.arg(traces.path()).args(flags);
        let steps = self.run(&mut find)?.property()["trace"]["steps"].as_u64().context("no witness")?;
        let mut files = fs::read_dir(&traces)?.flatten().map(|entry| entry.path());
        let trace = files.find(|path| path.extension().is_some_and(|extension| extension == "json"));
        let (mut replay, mut simavr) =
            (avr_tvar(&["replay", "run.elf"]), Command::new(self.folder.path().join("simavr")));
        replay.arg(trace.context("no saved trace")?);
        simavr.args(["run.bin", &steps.to_string()]);
        let [ours, theirs] = self.compare([replay, simavr])?;
        let (gain, rate) = (theirs.seconds / ours.seconds, steps as f64 / ours.seconds / 1e6);
        println!("{program} {defines} {}", flags.join(" "));
        println!("  {gain:.1}x as fast as simavr over {steps} steps, at {rate:.0} million a second");
        Ok(())
    }
}

fn main() -> Result<()> {
    let bench = Bench { folder: tempfile::tempdir()? };
    bench.firmware_size()?;
    bench.simulation("busy", "-DROUNDS=100000", &[])?;
    bench.simulation("busy", "-DROUNDS=100000", &CLOCK)?;
    for wait in ["-DWAIT_ON_CYCLES", "-DWAIT_ON_TICKS", "-DWAIT_ON_COUNTER"] {
        bench.simulation("blink", wait, &CLOCK)?;
    }
    bench.states_and_threads()?;
    bench.wide_frontier()?;
    bench.folder_of_images()
}
