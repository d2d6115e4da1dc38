//! `tidecache coded`: tools for erasure-coded objects.

mod plan;
mod transfer;

use std::process::ExitCode;

use clap::{ArgMatches, Args, Command, FromArgMatches};

use self::transfer::{Get, Put};
use super::Failure;
use crate::config::ConfigError;

pub(super) const NAME: &str = "coded";

pub(super) fn command() -> Command {
    Command::new(NAME)
        .about("Store, read and plan erasure-coded objects")
        .subcommand_required(true)
        .arg_required_else_help(true)
        .subcommand(Put::augment_args(Command::new("put")))
        .subcommand(Get::augment_args(Command::new("get")))
        .subcommand(plan::Flags::augment_args(Command::new("plan")))
}

pub(super) fn run(matches: &ArgMatches) -> Result<ExitCode, Failure> {
    match matches.subcommand() {
        Some(("put", matches)) => flags::<Put>(matches)?.run(),
        Some(("get", matches)) => flags::<Get>(matches)?.run(),
        Some(("plan", matches)) => flags::<plan::Flags>(matches)?.run(),
        _ => unreachable!("a subcommand is required"),
    }
}

fn flags<T: FromArgMatches>(matches: &ArgMatches) -> Result<T, ConfigError> {
    T::from_arg_matches(matches).map_err(|error| ConfigError::at(NAME, error))
}
