//! The process around the server, and its log.

use std::path::PathBuf;

use super::settings::{Form, Setting, row, set};
use super::value::{number, switch, unless_empty};

/// Settings of the process around the server. A program that embeds the server has its own.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Process {
    pub daemon: bool,
    pub pid_file: Option<PathBuf>,
    pub user: Option<String>,
    pub lock_memory: bool,
    pub core_dumps: bool,
}

pub(super) static ROWS: &[Setting] = &[
    row("verbose", Some('v'), Form::Count)
        .help("Log clients' errors; -vv logs every request too")
        .apply(|d, text| set(&mut d.config.verbosity, number::<u32>(text)?.min(2) as u8)),
    row("daemon", Some('d'), Form::Switch)
        .help("Go into the background once listening")
        .apply(|d, text| set(&mut d.process.daemon, switch(text)?)),
    row("pidfile", Some('P'), Form::Value("FILE"))
        .help("Keep the process id in this file")
        .apply(|d, text| set(&mut d.process.pid_file, unless_empty(text))),
    row("user", Some('u'), Form::Value("USER"))
        .help("When started as root, become this user")
        // Empty is not "unset": a script's missing variable must not leave the server as root.
        .apply(|d, text| set(&mut d.process.user, Some(text.to_owned()))),
    row("lock_memory", Some('k'), Form::Switch)
        .help("Keep the process's memory out of swap")
        .apply(|d, text| set(&mut d.process.lock_memory, switch(text)?)),
    row("enable_coredumps", Some('r'), Form::Switch)
        .help("Raise the limit on core files as far as allowed")
        .apply(|d, text| set(&mut d.process.core_dumps, switch(text)?)),
];
