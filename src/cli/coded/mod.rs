//! `tidecache coded`: tools for erasure-coded objects.

use std::process::ExitCode;

use clap::{ArgMatches, Command};

use super::Failure;

pub(super) const NAME: &str = "coded";

pub(super) fn command() -> Command {
    Command::new(NAME)
        .about("Store, read and plan erasure-coded objects")
        .subcommand_required(true)
        .arg_required_else_help(true)
}

pub(super) fn run(_matches: &ArgMatches) -> Result<ExitCode, Failure> {
    unreachable!("a subcommand is required")
}
