//! The limits that a [`Config`] must keep.

use std::time::Duration;

use super::value::{GIB, KIB, MIB, Size, TIB};
use super::{Config, MAX_THREADS};

/// The kernel counts descriptors and queued connections in a C `int`.
const MAX_COUNT: u32 = i32::MAX as u32;

/// A setting that is unknown, malformed or out of range. Its text says which, and how to fix it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct ConfigError {
    message: String,
    /// The setting at fault, until the message says where it was given.
    key: Option<&'static str>,
}

impl ConfigError {
    /// A problem at `origin`: a flag, a variable, or a file and line.
    pub(crate) fn at(origin: &str, problem: impl std::fmt::Display) -> Self {
        Self { message: format!("{origin}: {problem}"), key: None }
    }

    pub(super) fn of(key: &'static str, message: String) -> Self {
        Self { message, key: Some(key) }
    }

    pub(super) fn key(&self) -> Option<&'static str> {
        self.key
    }
}

impl Config {
    /// Checks the settings against their limits and each other.
    ///
    /// # Errors
    ///
    /// Unless all of these hold:
    /// - memory is 1 MiB to 16 TiB;
    /// - the largest item is 1 KiB to 1 GiB, and at most half the memory;
    /// - there are 1 to 256 threads;
    /// - there is a listener, and no TCP address has two;
    /// - the policy exists;
    /// - the connection limit and the batches per turn are 1 to 2³¹ − 1, and the backlog no more;
    /// - an idle timeout is above zero and below 2³¹ seconds;
    /// - the Unix socket's mode is at most `0o777`;
    /// - an HTTP listener has a token, and a cluster listener a secret, unless it is on loopback;
    /// - certificates are usable, and there is an authority wherever one is checked;
    /// - UDP is off if clients must log in or use TLS;
    /// - the cluster's settings keep the limits that [`ClusterConfig`](super::ClusterConfig) states;
    /// - the settings for chunks keep those of [`CodedConfig`](super::CodedConfig);
    /// - so with [`CopiesConfig`](super::CopiesConfig) and [`CooperativeConfig`](super::CooperativeConfig).
    pub fn validate(&self) -> Result<(), ConfigError> {
        let (memory, item) = (Size(self.memory_bytes), Size(self.max_item_bytes.into()));
        within("memory_limit", "the memory limit", memory, Size(MIB), Size(16 * TIB))?;
        within("max_item_size", "the item size limit", item, Size(KIB), Size(GIB))?;
        if item.0 > memory.0 / 2 {
            return refuse(
                "max_item_size",
                format!(
                    "an item of {item} is more than half of {memory} of memory; \
                     lower the item size limit, or raise the memory limit to {}",
                    Size((2 * item.0).next_multiple_of(MIB))
                ),
            );
        }
        within("threads", "the number of threads", self.threads, 1, MAX_THREADS)?;
        within("conn_limit", "the connection limit", self.max_connections, 1, MAX_COUNT as usize)?;
        within("listen_backlog", "the backlog", self.backlog, 0, MAX_COUNT)?;
        within("max_reqs_per_event", "the batches per turn", self.batches_per_turn, 1, MAX_COUNT)?;
        if let Some(timeout) = self.idle_timeout
            && (timeout.is_zero() || timeout > Duration::from_secs(MAX_COUNT.into()))
        {
            let limit = format!("above zero and at most {MAX_COUNT}s");
            return refuse(
                "idle_timeout",
                format!("an idle timeout must be {limit}, not {}s", timeout.as_secs()),
            );
        }
        if self.unix_mode > 0o777 {
            let mode = self.unix_mode;
            return refuse(
                "unix_mask",
                format!("the socket's mode must be 0 to 777, not {mode:o}"),
            );
        }
        self.validate_listeners()?;
        self.validate_http()?;
        self.validate_security()?;
        self.cluster.iter().try_for_each(|cluster| cluster.validate())?;
        self.coded.validate()?;
        self.validate_copies()?;
        self.cooperative.validate()?;
        self.validate_policy()
    }
}

pub(super) fn refuse(key: &'static str, message: String) -> Result<(), ConfigError> {
    Err(ConfigError::of(key, message))
}

pub(super) fn within<T: PartialOrd + std::fmt::Display>(
    key: &'static str,
    what: &str,
    value: T,
    least: T,
    most: T,
) -> Result<(), ConfigError> {
    if value < least || value > most {
        return refuse(key, format!("{what} must be {least} to {most}, not {value}"));
    }
    Ok(())
}

pub(super) fn printable(
    key: &'static str,
    what: &str,
    text: &str,
    most: usize,
) -> Result<(), ConfigError> {
    // Characters of no width, and those that reorder a line, would let two names look alike.
    let hidden = |c: char| {
        c.is_control()
            || (c.is_whitespace() && c != ' ')
            || matches!(c, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
    };
    if text.trim().is_empty() || text.chars().count() > most || text.contains(hidden) {
        return refuse(key, format!("{what} must be 1 to {most} printable characters"));
    }
    Ok(())
}

pub(super) const MAX_ADDRESSES: usize = 64;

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
        assert_eq!(fault(|c| (c.listen, c.unix_socket) = (vec![], Some("s".into()))), None);
    }

    #[test]
    fn one_step_past_a_limit_blames_its_setting() {
        assert_eq!(fault(|c| c.memory_bytes = MIB - 1), Some("memory_limit"));
        assert_eq!(fault(|c| c.memory_bytes = 16 * TIB + 1), Some("memory_limit"));
        assert_eq!(fault(|c| c.max_item_bytes = 1023), Some("max_item_size"));
        assert_eq!(fault(|c| c.max_item_bytes = (32 << 20) + 1), Some("max_item_size"));
        assert_eq!(
            fault(|c| (c.memory_bytes, c.max_item_bytes) = (TIB, (1 << 30) + 1)),
            Some("max_item_size")
        );
        assert_eq!(fault(|c| c.threads = 0), Some("threads"));
        assert_eq!(fault(|c| c.threads = 257), Some("threads"));
        assert_eq!(fault(|c| c.max_connections = 0), Some("conn_limit"));
        assert_eq!(fault(|c| c.backlog = 1 << 31), Some("listen_backlog"));
        assert_eq!(fault(|c| c.batches_per_turn = 0), Some("max_reqs_per_event"));
        assert_eq!(fault(|c| c.idle_timeout = Some(Duration::ZERO)), Some("idle_timeout"));
        assert_eq!(fault(|c| c.idle_timeout = Some(Duration::MAX)), Some("idle_timeout"));
        assert_eq!(fault(|c| c.unix_mode = 0o1000), Some("unix_mask"));
        assert_eq!(fault(|c| c.policy = "clock".into()), Some("policy"));
    }
}
