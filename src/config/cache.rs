//! The cache's memory, items and eviction policy.

use super::settings::{Form, Setting, row, set};
use super::validate::refuse;
use super::value::{MIB, did_you_mean, optional, size, switch};
use super::{Config, ConfigError};

pub(super) static ROWS: &[Setting] = &[
    row("memory_limit", Some('m'), Form::Value("MB"))
        .help("Memory for the cache, in MiB or with a unit such as 4g (default: 64)")
        .apply(|d, text| set(&mut d.config.memory_bytes, size(text, MIB)?)),
    row("max_item_size", Some('I'), Form::Value("SIZE"))
        .help("Largest item, from 1k to 1g (default: 2m, or half the memory if that is less)")
        .apply(|d, text| set(&mut d.max_item_bytes, Some(size(text, 1)?))),
    row("policy", None, Form::Value("NAME"))
        .help("Eviction policy (default: our)")
        .apply(|d, text| set(&mut d.config.policy, text.to_ascii_lowercase())),
    row("disable_evictions", Some('M'), Form::Switch)
        .help("Refuse writes when full, instead of evicting")
        .apply(|d, text| set(&mut d.config.evictions, !switch(text)?)),
    row("disable_cas", Some('C'), Form::Switch)
        .help("Keep no CAS tokens")
        .apply(|d, text| set(&mut d.config.cas, !switch(text)?)),
    row("memory_file", Some('e'), Form::Value("FILE"))
        .help("Save the cache here at a clean stop, and load it at the next start")
        .apply(|d, text| {
            // A daemon leaves its directory before it stops.
            let path = optional(text).map(std::path::absolute).transpose();
            set(&mut d.config.snapshot, path.map_err(|error| error.to_string())?)
        }),
];

impl Config {
    pub(super) fn validate_policy(&self) -> Result<(), ConfigError> {
        let names: Vec<_> = crate::policy::names().collect();
        if names.contains(&self.policy.as_str()) {
            return Ok(());
        }
        let fix = did_you_mean(&self.policy, names.iter().copied())
            .unwrap_or_else(|| format!("choose one of {}", names.join(", ")));
        refuse("policy", format!("there is no policy `{}`; {fix}", self.policy))
    }
}
