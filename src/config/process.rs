//! The process around the server, and its log.

use std::path::PathBuf;

use super::settings::{Form, Setting, set};
use super::value::{number, optional, switch};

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
    Setting {
        key: "verbose",
        short: Some('v'),
        form: Form::Count,
        help: "Log clients' errors; -vv logs every request too",
        apply: |d, text| set(&mut d.config.verbosity, number::<u32>(text)?.min(2) as u8),
    },
    Setting {
        key: "daemon",
        short: Some('d'),
        form: Form::Switch,
        help: "Go into the background once listening",
        apply: |d, text| set(&mut d.process.daemon, switch(text)?),
    },
    Setting {
        key: "pidfile",
        short: Some('P'),
        form: Form::Value("FILE"),
        help: "Keep the process id in this file",
        apply: |d, text| set(&mut d.process.pid_file, optional(text).map(Into::into)),
    },
    Setting {
        key: "user",
        short: Some('u'),
        form: Form::Value("USER"),
        help: "When started as root, become this user",
        // Empty is not "unset": a script's missing variable must not leave the server as root.
        apply: |d, text| set(&mut d.process.user, Some(text.to_owned())),
    },
    Setting {
        key: "lock_memory",
        short: Some('k'),
        form: Form::Switch,
        help: "Keep the process's memory out of swap",
        apply: |d, text| set(&mut d.process.lock_memory, switch(text)?),
    },
    Setting {
        key: "enable_coredumps",
        short: Some('r'),
        form: Form::Switch,
        help: "Raise the limit on core files as far as allowed",
        apply: |d, text| set(&mut d.process.core_dumps, switch(text)?),
    },
];
