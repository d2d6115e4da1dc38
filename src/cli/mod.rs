//! The command line. It serves the `tidecache` binary and is no part of the library's interface.

mod admin;
mod coded;
mod daemon;
mod flags;
mod footprint;
mod manual;
mod memcached;
mod numbers;
mod pid_file;
mod port_file;
mod process;
mod serve;
mod sim;
mod words;

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Arg, ArgAction, Command};
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use crate::config::ConfigError;

/// Exit statuses, from `sysexits.h` as memcached's are.
const EXIT_USAGE: u8 = 64;
const EXIT_DATA: u8 = 65;
const EXIT_UNAVAILABLE: u8 = 69;
const EXIT_SYSTEM: u8 = 71;

/// Why the program ends early.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Usage(#[from] ConfigError),
    #[error("{0}")]
    System(String),
    #[error("{0}")]
    Admin(String),
    #[error(transparent)]
    Sim(#[from] crate::sim::Error),
}

impl Failure {
    /// For `map_err`: the system refused `action`, which completes "cannot ...".
    fn cannot<E: Display>(action: impl Display) -> impl FnOnce(E) -> Self {
        move |error| Self::System(format!("cannot {action}: {error}"))
    }
}

/// Runs the program with the process's arguments and environment.
#[doc(hidden)]
pub fn main() -> ExitCode {
    // Failures to print are dropped: with the stream closed there is nobody left to tell.
    let matches = match words::parse(command(), std::env::args_os().collect()) {
        Ok(matches) => matches,
        Err(error) => {
            let _ = error.print();
            return ExitCode::from(if error.use_stderr() { EXIT_USAGE } else { 0 });
        }
    };
    if matches.get_flag("license") {
        let _ = io::stdout().write_all(include_bytes!("../../LICENSE"));
        return ExitCode::SUCCESS;
    }
    start_logging();
    process::outlive_the_file_size_limit();
    let outcome = match matches.subcommand() {
        Some((admin::NAME, matches)) => admin::run(matches),
        Some((sim::NAME, matches)) => sim::run(matches),
        Some((coded::NAME, matches)) => coded::run(matches),
        Some((manual::COMPLETIONS, matches)) => manual::completions(matches),
        Some((manual::MAN, matches)) => manual::man(matches),
        _ => serve::run(&matches),
    };
    outcome.unwrap_or_else(|failure| {
        tell("error", &failure);
        ExitCode::from(match failure {
            Failure::Usage(_) => EXIT_USAGE,
            Failure::System(_) | Failure::Sim(crate::sim::Error::Server { .. }) => EXIT_SYSTEM,
            Failure::Admin(_) => EXIT_UNAVAILABLE,
            Failure::Sim(_) => EXIT_DATA,
        })
    })
}

/// A reader that has gone away is no failure.
fn print(text: &str) -> Result<ExitCode, Failure> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::cannot("print the results")(error))
        }
        _ => Ok(ExitCode::SUCCESS),
    }
}

/// Writes to standard error. Standard output holds only results, which programs read.
fn tell(kind: &str, message: impl Display) {
    let _ = writeln!(io::stderr(), "{kind}: {message}");
}

fn warn(message: impl Display) {
    tell("warning", message);
}

fn runtime() -> Result<tokio::runtime::Runtime, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(Failure::cannot("start the runtime"))
}

fn command() -> Command {
    command_with(flags::arguments())
}

fn command_with(flags: Vec<Arg>) -> Command {
    let license = Arg::new("license").short('i').long("license").action(ArgAction::SetTrue);
    Command::new("tidecache")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .after_help(flags::AFTER_HELP)
        .max_term_width(120)
        // Like getopt, take any unambiguous start of a long flag, and any flag twice.
        .infer_long_args(true)
        .args_override_self(true)
        .args_conflicts_with_subcommands(true)
        .disable_help_subcommand(true)
        .subcommand(admin::command())
        .subcommand(sim::command())
        .subcommand(coded::command())
        .subcommands(manual::commands())
        .args(flags)
        .arg(license.help("Print the licence"))
}

/// Lets all of our own lines through. The server decides which to write, since a client can
/// change the verbosity while it runs.
fn start_logging() {
    let targets = Targets::new().with_default(Level::WARN).with_target("tidecache", Level::DEBUG);
    // It reports each call that fails, where our own lines report the fault once.
    let targets = targets.with_target("openraft", LevelFilter::OFF);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_ansi(false)
        .with_target(false)
        .log_internal_errors(false);
    tracing_subscriber::registry().with(lines).with(targets).init();
}
