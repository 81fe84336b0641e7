//! The command line: arguments, progress, output and exit status.
//!
//! Invariant: this is the only module that prints or writes files.

mod arguments;
mod batch;
mod claims;
mod commands;
mod input;
mod output;
mod specs;

use arguments::{Arguments, Command};
use clap::{CommandFactory, Parser};
use std::process::ExitCode;

/// The exit status, from the best to the one that overrides all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Status {
    AsExpected,
    Undecided,
    Unexpected,
    BadInput,
}

impl From<Status> for ExitCode {
    fn from(status: Status) -> Self {
        Self::from(match status {
            Status::AsExpected => 0,
            Status::Unexpected => 1,
            Status::BadInput => 2,
            Status::Undecided => 3,
        })
    }
}

/// Runs `avr-tvar` with the arguments of the process, and returns its exit status.
pub fn main() -> ExitCode {
    let status = run(arguments().command).unwrap_or_else(|error| {
        output::complain(&format!("{error:#}"));
        Status::BadInput
    });
    status.into()
}

/// clap quotes what it refuses as it is, so it gets a second try with that made safe for a terminal.
fn arguments() -> Arguments {
    Arguments::try_parse().unwrap_or_else(|error| {
        let safe = std::env::args_os().map(|argument| crate::text::printable(&argument.to_string_lossy()));
        Arguments::try_parse_from(safe).err().unwrap_or(error).exit()
    })
}

fn run(command: Command) -> anyhow::Result<Status> {
    let mut text = Vec::new();
    match command {
        Command::Verify(arguments) => return commands::verify(&arguments),
        Command::Stack(arguments) => return commands::stack(&arguments),
        Command::Timing(arguments) => return commands::timing(&arguments),
        Command::Replay(arguments) => return commands::replay(&arguments),
        Command::Init(arguments) => return commands::init(&arguments),
        Command::Completions { shell } => {
            clap_complete::generate(shell, &mut Arguments::command(), "avr-tvar", &mut text)
        }
        Command::Man => man_page(&mut text)?,
        Command::Makefile => text.extend(include_bytes!("../../avr/avr-tvar.mk")),
    }
    output::print(&String::from_utf8_lossy(&text)).map(|()| Status::AsExpected)
}

/// One page, with a section for each command.
fn man_page(text: &mut Vec<u8>) -> std::io::Result<()> {
    let mut command = Arguments::command();
    command.build();
    let page = clap_mangen::Man::new(command.clone());
    page.render_title(text)?;
    page.render_name_section(text)?;
    page.render_synopsis_section(text)?;
    page.render_description_section(text)?;
    page.render_options_section(text)?;
    for subcommand in command.get_subcommands().filter(|subcommand| subcommand.get_name() != "help") {
        let (page, name, mut section) =
            (clap_mangen::Man::new(subcommand.clone()), subcommand.get_name().to_uppercase(), Vec::new());
        page.render_synopsis_section(&mut section)?;
        page.render_description_section(&mut section)?;
        page.render_options_section(&mut section)?;
        let section = String::from_utf8_lossy(&section).replace(".SH SYNOPSIS", &format!(".SH \"AVR-TVAR {name}\""));
        let section =
            section.replace(".SH DESCRIPTION", ".PP").replace(".SH OPTIONS", &format!(".SS \"OPTIONS OF {name}\""));
        text.extend(section.bytes());
    }
    if command.get_after_help().or(command.get_after_long_help()).is_some() {
        page.render_extra_section(text)?;
    }
    Ok(())
}
