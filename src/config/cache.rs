//! The cache's memory, items and eviction policy.

use super::settings::{Form, Setting, set};
use super::validate::refuse;
use super::value::{MIB, did_you_mean, optional, size, switch};
use super::{Config, ConfigError};

pub(super) static ROWS: &[Setting] = &[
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
