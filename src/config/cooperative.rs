//! The `[cooperative]` table: keys that never change, which the nodes share.

use std::time::Duration;

use super::settings::{Form, Setting, row, set};
use super::validate::{Checked, refuse_if, within};
use super::value::{list, number};
use crate::base::MAX_KEY_BYTES;

const MAX_PREFIXES: usize = 32;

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
    row("cooperative_prefixes", None, Form::List("PREFIX"))
        .help("Keys that never change, which nodes keep where they are used and share")
        .apply(|d, text| set(&mut d.config.cooperative.prefixes, list(text))),
    row("cooperative_gossip_ms", None, Form::Value("N"))
        .help("The usual time between a node's digests of those keys (default: 250)")
        .apply(|d, text| {
            set(&mut d.config.cooperative.gossip_interval, Duration::from_millis(number(text)?))
        }),
];

impl CooperativeConfig {
    pub(super) fn validate(&self) -> Checked {
        let Self { prefixes, gossip_interval } = self;
        within("cooperative_prefixes", "the number of prefixes", prefixes.len(), 0, MAX_PREFIXES)?;
        let is_wrong = prefixes.iter().any(|it| !(1..=MAX_KEY_BYTES).contains(&it.len()));
        let problem = format!("a cooperative prefix has 1 to {MAX_KEY_BYTES} bytes");
        refuse_if(is_wrong, "cooperative_prefixes", problem)?;
        let millis = gossip_interval.as_millis();
        within("cooperative_gossip_ms", "the milliseconds between digests", millis, 10, 3_600_000)
    }
}
