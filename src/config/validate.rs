//! The limits that a [`Config`] must keep.

use std::time::Duration;

use super::Config;
use super::value::{GIB, KIB, MIB, Size, TIB, did_you_mean};

pub(crate) const MAX_THREADS: usize = 256;
const MAX_TOKEN_BYTES: usize = 1024;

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
        self.validate_sharing()?;
        self.validate_policy()
    }

    fn validate_listeners(&self) -> Result<(), ConfigError> {
        if self.listen.is_empty() && self.udp.is_empty() && self.unix_socket.is_none() {
            let fix = "give a TCP port or a Unix socket";
            return refuse("port", format!("there is nothing to listen on; {fix}"));
        }
        let mut taken = Vec::new();
        let cache = self.listen.iter().map(|listen| ("listen", listen.address));
        let http = self.http_listen.map(|http| ("http_listen", http));
        let peers = self.cluster.as_ref().map(|cluster| ("cluster_listen", cluster.listen));
        for (key, address) in cache.chain(http).chain(peers) {
            if address.port() != 0 && taken.contains(&address) {
                return refuse(
                    key,
                    format!("two listeners share {address}; give each its own port"),
                );
            }
            taken.push(address);
        }
        Ok(())
    }

    fn validate_http(&self) -> Result<(), ConfigError> {
        match (&self.http_token, self.http_listen) {
            (Some(token), _) => check_http_token(token.expose()),
            (None, Some(address)) if !address.ip().to_canonical().is_loopback() => refuse(
                "http_listen",
                format!(
                    "other hosts can reach {address}, so it needs a token; give --http-token-file"
                ),
            ),
            _ => Ok(()),
        }
    }

    fn validate_policy(&self) -> Result<(), ConfigError> {
        let names: Vec<_> = crate::policy::names().collect();
        if names.contains(&self.policy.as_str()) {
            return Ok(());
        }
        let fix = did_you_mean(&self.policy, names.iter().copied())
            .unwrap_or_else(|| format!("choose one of {}", names.join(", ")));
        refuse("policy", format!("there is no policy `{}`; {fix}", self.policy))
    }
}

/// A token must fit in a header.
pub(super) fn check_http_token(token: &str) -> Result<(), ConfigError> {
    if (1..=MAX_TOKEN_BYTES).contains(&token.len()) && token.bytes().all(|it| it.is_ascii_graphic())
    {
        return Ok(());
    }
    let limit = format!("1 to {MAX_TOKEN_BYTES} ASCII letters, digits or signs");
    refuse("http_token", format!("the HTTP token must be {limit}"))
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::settings;

    /// The setting blamed when the defaults are changed by `edit`.
    fn fault(edit: impl FnOnce(&mut Config)) -> Option<&'static str> {
        let mut config = Config::default();
        edit(&mut config);
        let key = config.validate().err()?.key().unwrap();
        Some(settings::find(key).expect("errors blame real settings").key)
    }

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

    #[test]
    fn listeners_exist_and_differ() {
        assert_eq!(fault(|c| c.listen.clear()), Some("port"));
        assert_eq!(fault(|c| c.listen.push(c.listen[0])), Some("listen"));
        assert_eq!(fault(|c| c.http_listen = Some(c.listen[0].address)), Some("http_listen"));
        let any_port = std::net::SocketAddr::from(([127, 0, 0, 1], 0));
        assert_eq!(
            fault(|c| (c.listen, c.http_listen) = (vec![any_port.into()], Some(any_port))),
            None
        );
    }
}
