//! `tidecache completions` and `tidecache man`, which describe the command line to shells and people.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Arg, ArgMatches, Command, value_parser};
use clap_complete::Shell;

use super::{Failure, command_with, flags, print};

pub(super) const COMPLETIONS: &str = "completions";
pub(super) const MAN: &str = "man";

pub(super) fn commands() -> [Command; 2] {
    let shell = Arg::new("shell").required(true).value_parser(value_parser!(Shell));
    let folder = Arg::new("folder").required(true).value_parser(value_parser!(PathBuf));
    [
        Command::new(COMPLETIONS).about("Print a shell's completion script").arg(shell),
        Command::new(MAN).about("Write the man pages into a folder").arg(folder),
    ]
}

/// The command line without what it takes only for memcached's sake.
fn visible() -> Command {
    command_with(flags::arguments().into_iter().filter(|it| !it.is_hide_set()).collect())
}

pub(super) fn completions(matches: &ArgMatches) -> Result<ExitCode, Failure> {
    let (shell, mut script) = (matches.get_one::<Shell>("shell"), Vec::new());
    let shell = *shell.expect("it is required");
    clap_complete::generate(shell, &mut visible(), "tidecache", &mut script);
    print(&String::from_utf8_lossy(&script))
}

pub(super) fn man(matches: &ArgMatches) -> Result<ExitCode, Failure> {
    let folder = matches.get_one::<PathBuf>("folder").expect("it is required");
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(visible(), folder))
        .map_err(Failure::cannot(format_args!("write to {}", folder.display())))?;
    Ok(ExitCode::SUCCESS)
}
