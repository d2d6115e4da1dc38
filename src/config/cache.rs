//! The cache's memory, items and eviction policy.

use super::settings::{Form, Setting, row, set};
use super::validate::{Checked, refuse_if, within};
use super::value::{GIB, KIB, MIB, Size, TIB, did_you_mean, optional, size, switch};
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
    pub(super) fn validate_memory(&self) -> Checked {
        let (memory, item) = (Size(self.memory_bytes), Size(self.max_item_bytes.into()));
        within("memory_limit", "the memory limit", memory, Size(MIB), Size(16 * TIB))?;
        within("max_item_size", "the item size limit", item, Size(KIB), Size(GIB))?;
        let enough = Size((2 * item.0).next_multiple_of(MIB));
        let fix = format!("lower the item size limit, or raise the memory limit to {enough}");
        let problem = format!("an item of {item} is more than half of {memory} of memory; {fix}");
        refuse_if(item.0 > memory.0 / 2, "max_item_size", problem)
    }

    pub(super) fn validate_policy(&self) -> Checked {
        let names: Vec<_> = crate::policy::names().collect();
        if names.contains(&self.policy.as_str()) {
            return Ok(());
        }
        let fix = did_you_mean(&self.policy, names.iter().copied())
            .unwrap_or_else(|| format!("choose one of {}", names.join(", ")));
        Err(ConfigError::of("policy", format!("there is no policy `{}`; {fix}", self.policy)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::testing::fault;

    #[test]
    fn the_limits_themselves_are_allowed() {
        assert_eq!(fault(|_| ()), None);
        assert_eq!(fault(|c| (c.memory_bytes, c.max_item_bytes) = (MIB, 512 << 10)), None);
        assert_eq!(fault(|c| (c.memory_bytes, c.max_item_bytes) = (16 * TIB, 1 << 30)), None);
        assert_eq!(fault(|c| (c.threads, c.max_item_bytes) = (256, 1024)), None);
    }

    #[test]
    fn one_step_past_a_limit_blames_its_setting() {
        assert_eq!(fault(|c| c.memory_bytes = MIB - 1), Some("memory_limit"));
        assert_eq!(fault(|c| c.memory_bytes = 16 * TIB + 1), Some("memory_limit"));
        for sizes in [(64 * MIB, 1023), (64 * MIB, (32 << 20) + 1), (TIB, (1 << 30) + 1)] {
            let blamed = fault(|c| (c.memory_bytes, c.max_item_bytes) = sizes);
            assert_eq!(blamed, Some("max_item_size"));
        }
        assert_eq!(fault(|c| c.policy = "clock".into()), Some("policy"));
    }
}
