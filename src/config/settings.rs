//! Every setting, declared once.
//!
//! A row gives the file key (`conn_limit`), and from it the flag (`--conn-limit`) and the variable
//! (`TIDECACHE_CONN_LIMIT`). A new row also needs an entry in `config.toml` and in
//! `docs/configuration.md`; tests check both.

use super::draft::{Draft, Port};
use super::value::{self, MIB, number, optional, size, switch};
use super::{cluster_settings, coded_settings, listen};

pub(crate) const VARIABLE_PREFIX: &str = "TIDECACHE_";

/// One row of the table.
pub(crate) struct Setting {
    pub key: &'static str,
    pub short: Option<char>,
    pub form: Form,
    pub help: &'static str,
    /// Parses the text and records it, or says what is wrong with it.
    pub(super) apply: fn(&mut Draft, &str) -> Result<(), String>,
}

/// How a setting is written. A string is the value's name in `--help`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    /// True or false. The flag takes no value and means true.
    Switch,
    /// A number. The flag takes no value and adds one each time.
    Count,
    /// One value. Of repeated flags the last wins.
    Value(&'static str),
    /// Values separated by commas. Repeated flags add up, and the file may use an array.
    List(&'static str),
}

impl Setting {
    pub fn long(&self) -> String {
        self.key.replace('_', "-")
    }

    /// Whether `text` is a value of this setting, whatever its limits.
    pub fn takes(&self, text: &str) -> bool {
        (self.apply)(&mut Draft::default(), text).is_ok()
    }

    pub fn variable(&self) -> String {
        format!("{VARIABLE_PREFIX}{}", self.key.to_ascii_uppercase())
    }
}

/// Every row, in the order of `--help`.
pub(crate) fn all() -> impl Iterator<Item = &'static Setting> {
    ROWS.iter()
        .chain(super::security_settings::ROWS)
        .chain(cluster_settings::ROWS)
        .chain(coded_settings::ROWS)
        .chain(super::sharing::ROWS)
}

pub(crate) fn find(key: &str) -> Option<&'static Setting> {
    all().find(|setting| setting.key == key)
}

pub(super) fn set<T>(field: &mut T, value: T) -> Result<(), String> {
    *field = value;
    Ok(())
}

static ROWS: &[Setting] = &[
    Setting {
        key: "listen",
        short: Some('l'),
        form: Form::List("ADDR"),
        help: "Addresses to listen on: HOST, HOST:PORT, [IPV6]:PORT or * (default: 127.0.0.1)",
        apply: |d, text| set(&mut d.endpoints, Some(listen::parse_list(text)?)),
    },
    Setting {
        key: "port",
        short: Some('p'),
        form: Form::Value("PORT"),
        help: "TCP port of addresses that name none; 0 turns TCP off (default: 11211)",
        apply: |d, text| set(&mut d.port, Some(Port::parse(text)?)),
    },
    Setting {
        key: "udp_port",
        short: Some('U'),
        form: Form::Value("PORT"),
        help: "Serve UDP on this port of the same addresses (default: 0, off)",
        apply: |d, text| set(&mut d.udp_port, Some(Port::parse(text)?)),
    },
    Setting {
        key: "unix_socket",
        short: Some('s'),
        form: Form::Value("FILE"),
        help: "Listen on this Unix socket instead of TCP",
        apply: |d, text| set(&mut d.config.unix_socket, optional(text).map(Into::into)),
    },
    Setting {
        key: "unix_mask",
        short: Some('a'),
        form: Form::Value("MODE"),
        help: "The Unix socket's permissions, in octal (default: 700)",
        apply: |d, text| set(&mut d.config.unix_mode, value::mode(text)?),
    },
    Setting {
        key: "protocol",
        short: Some('B'),
        form: Form::Value("NAME"),
        help: "Protocol to speak: auto, ascii or binary (default: auto)",
        apply: |d, text| set(&mut d.config.protocol, value::protocol(text)?),
    },
    Setting {
        key: "http_listen",
        short: None,
        form: Form::Value("ADDR:PORT"),
        help: "Serve the console, /metrics, /healthz and the API here",
        apply: |d, text| {
            set(&mut d.config.http_listen, optional(text).map(listen::one_address).transpose()?)
        },
    },
    Setting {
        key: "memory_limit",
        short: Some('m'),
        form: Form::Value("MB"),
        help: "Memory for the cache, in MiB or with a unit such as 4g (default: 64)",
        apply: |d, text| set(&mut d.config.memory_bytes, size(text, MIB)?),
    },
    Setting {
        key: "max_item_size",
        short: Some('I'),
        form: Form::Value("SIZE"),
        help: "Largest item, from 1k to 1g (default: 2m, or half the memory if that is less)",
        apply: |d, text| set(&mut d.max_item_bytes, Some(size(text, 1)?)),
    },
    Setting {
        key: "policy",
        short: None,
        form: Form::Value("NAME"),
        help: "Eviction policy (default: our)",
        apply: |d, text| set(&mut d.config.policy, text.to_ascii_lowercase()),
    },
    Setting {
        key: "disable_evictions",
        short: Some('M'),
        form: Form::Switch,
        help: "Refuse writes when full, instead of evicting",
        apply: |d, text| set(&mut d.config.evictions, !switch(text)?),
    },
    Setting {
        key: "disable_cas",
        short: Some('C'),
        form: Form::Switch,
        help: "Keep no CAS tokens",
        apply: |d, text| set(&mut d.config.cas, !switch(text)?),
    },
    Setting {
        key: "memory_file",
        short: Some('e'),
        form: Form::Value("FILE"),
        help: "Save the cache here at a clean stop, and load it at the next start",
        apply: |d, text| {
            // A daemon leaves its directory before it stops.
            let path = optional(text).map(std::path::absolute).transpose();
            set(&mut d.config.snapshot, path.map_err(|error| error.to_string())?)
        },
    },
    Setting {
        key: "threads",
        short: Some('t'),
        form: Form::Value("N"),
        help: "Worker threads (default: one a core)",
        apply: |d, text| set(&mut d.config.threads, number(text)?),
    },
    Setting {
        key: "conn_limit",
        short: Some('c'),
        form: Form::Value("N"),
        help: "Most client connections open at once (default: 1024)",
        apply: |d, text| set(&mut d.config.max_connections, number(text)?),
    },
    Setting {
        key: "listen_backlog",
        short: Some('b'),
        form: Form::Value("N"),
        help: "Connections that may wait to be accepted (default: 1024)",
        apply: |d, text| set(&mut d.config.backlog, number(text)?),
    },
    Setting {
        key: "max_reqs_per_event",
        short: Some('R'),
        form: Form::Value("N"),
        help: "Batches of requests that a connection runs before others get a turn (default: 20)",
        apply: |d, text| set(&mut d.config.batches_per_turn, number(text)?),
    },
    Setting {
        key: "idle_timeout",
        short: None,
        form: Form::Value("SECONDS"),
        help: "Close connections that stay silent this long (default: 0, never)",
        apply: |d, text| set(&mut d.config.idle_timeout, value::timeout(text)?),
    },
    Setting {
        key: "enable_shutdown",
        short: Some('A'),
        form: Form::Switch,
        help: "Let clients run `shutdown`",
        apply: |d, text| set(&mut d.config.allow_shutdown, switch(text)?),
    },
    Setting {
        key: "disable_flush_all",
        short: Some('F'),
        form: Form::Switch,
        help: "Refuse `flush_all`",
        apply: |d, text| set(&mut d.config.allow_flush, !switch(text)?),
    },
    Setting {
        key: "disable_dumping",
        short: Some('X'),
        form: Form::Switch,
        help: "Refuse the commands that list keys",
        apply: |d, text| set(&mut d.config.allow_dump, !switch(text)?),
    },
    Setting {
        key: "detail_delimiter",
        short: Some('D'),
        form: Form::Value("CHAR"),
        help: "Collect `stats detail` from the start, for key prefixes that end at this character",
        apply: |d, text| {
            set(&mut d.detail_delimiter, optional(text).map(value::character).transpose()?)
        },
    },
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_setting_with_its_flag() {
        let manual = include_str!("../../docs/configuration.md");
        for Setting { key, short, .. } in all() {
            let flag = short.map_or(String::new(), |short| format!("`-{short}` "));
            assert!(manual.contains(&format!("| `{key}` | {flag}|")), "{key}");
        }
    }
}
