//! The settings for copies of hot keys and for cooperation: their types, rows and limits.

use std::time::Duration;

use super::cluster_settings::list;
use super::settings::{Form, Setting, set};
use super::validate::{refuse, within};
use super::value::{KIB, MIB, Size, number, size};
use super::{Config, ConfigError};
use crate::base::op::MAX_KEY_BYTES;

const MAX_PREFIXES: usize = 32;

/// The config file's tables, whose keys are those of the rows without the table's name.
pub(super) const TABLES: [&str; 2] = ["copies", "cooperative"];

/// How copies of hot keys are kept from being out of date. Either way, no read sees an old value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CopyScheme {
    /// There are no copies.
    #[default]
    Off,
    /// Each read asks the owner, and the value travels only if it has changed.
    Poll,
    /// Reads send no message, and the owner recalls the copies before any change.
    Callback,
}

/// Copies of other nodes' hot keys. They have no effect outside a cluster.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct CopiesConfig {
    /// With [`CopyScheme::Callback`], this node also lends its own keys to others.
    pub scheme: CopyScheme,
    /// Their part of the memory limit: 64 KiB to a quarter of it. `None` is a sixteenth.
    pub memory_bytes: Option<u64>,
}

/// Keys whose values never change, which nodes keep where they are used and fetch from each other.
/// They have no effect outside a cluster.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CooperativeConfig {
    /// Up to 32 prefixes of 1 to 250 bytes. Every node must have the same.
    pub prefixes: Vec<String>,
    /// The usual time between a node's digests: 10 ms to an hour.
    pub gossip_interval: Duration,
}

impl Default for CooperativeConfig {
    fn default() -> Self {
        Self { prefixes: Vec::new(), gossip_interval: Duration::from_millis(250) }
    }
}

pub(super) static ROWS: &[Setting] = &[
    Setting {
        key: "copies_scheme",
        short: None,
        form: Form::Value("NAME"),
        help: "Keep copies of other nodes' hot keys: callback, poll or off (default: off)",
        apply: |d, text| set(&mut d.config.copies.scheme, scheme(text)?),
    },
    Setting {
        key: "copies_memory",
        short: None,
        form: Form::Value("MB"),
        help: "The part of the memory limit that copies may take (default: a sixteenth)",
        apply: |d, text| set(&mut d.config.copies.memory_bytes, Some(size(text, MIB)?)),
    },
    Setting {
        key: "cooperative_prefixes",
        short: None,
        form: Form::List("PREFIX"),
        help: "Keys that never change, which nodes keep where they are used and share",
        apply: |d, text| set(&mut d.config.cooperative.prefixes, list(text)),
    },
    Setting {
        key: "cooperative_gossip_ms",
        short: None,
        form: Form::Value("N"),
        help: "The usual time between a node's digests of those keys (default: 250)",
        apply: |d, text| {
            set(&mut d.config.cooperative.gossip_interval, Duration::from_millis(number(text)?))
        },
    },
];

fn scheme(text: &str) -> Result<CopyScheme, String> {
    match text.to_ascii_lowercase().as_str() {
        "off" => Ok(CopyScheme::Off),
        "poll" => Ok(CopyScheme::Poll),
        "callback" => Ok(CopyScheme::Callback),
        _ => Err(format!("there is no scheme `{text}`; choose callback, poll or off")),
    }
}

impl Config {
    pub(crate) fn bytes_for_copies(&self) -> u64 {
        self.copies.memory_bytes.unwrap_or(self.memory_bytes / 16)
    }

    pub(super) fn validate_sharing(&self) -> Result<(), ConfigError> {
        let (bytes, most) = (Size(self.bytes_for_copies()), Size(self.memory_bytes / 4));
        within("copies_memory", "the memory for copies", bytes, Size(64 * KIB), most)?;
        let CooperativeConfig { prefixes, gossip_interval } = &self.cooperative;
        within("cooperative_prefixes", "the number of prefixes", prefixes.len(), 0, MAX_PREFIXES)?;
        if prefixes.iter().any(|it| !(1..=MAX_KEY_BYTES).contains(&it.len())) {
            let problem = format!("a cooperative prefix has 1 to {MAX_KEY_BYTES} bytes");
            return refuse("cooperative_prefixes", problem);
        }
        let millis = gossip_interval.as_millis();
        within("cooperative_gossip_ms", "the milliseconds between digests", millis, 10, 3_600_000)
    }
}
