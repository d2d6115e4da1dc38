//! The order in which the sections of a [`Config`] are checked, and what their checks share.

use std::fmt::Display;

use super::Config;

/// The most members to join through, and the most URLs of etcd.
pub(super) const MAX_ADDRESSES: usize = 64;

pub(super) type Checked = Result<(), ConfigError>;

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
    pub(crate) fn at(origin: &str, problem: impl Display) -> Self {
        Self { message: format!("{origin}: {problem}"), key: None }
    }

    /// A problem with the setting `key`.
    pub(super) fn of(key: &'static str, problem: impl Display) -> Self {
        Self { message: problem.to_string(), key: Some(key) }
    }

    /// The setting `key` was given without `other`.
    pub(super) fn needs(key: &'static str, other: &str) -> Self {
        Self::of(key, format!("this needs {other} as well"))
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
        self.validate_memory()?;
        self.validate_connections()?;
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

/// Blames the setting `key` for `problem`, if `is_wrong`.
pub(super) fn refuse_if(is_wrong: bool, key: &'static str, problem: impl Display) -> Checked {
    if is_wrong { Err(ConfigError::of(key, problem)) } else { Ok(()) }
}

/// If the setting `key` is given, `other` must be.
pub(super) fn needs(key: &'static str, is_given: bool, other: &str, has_other: bool) -> Checked {
    if is_given && !has_other { Err(ConfigError::needs(key, other)) } else { Ok(()) }
}

pub(super) fn within<T>(key: &'static str, what: &str, value: T, least: T, most: T) -> Checked
where
    T: PartialOrd + Display,
{
    let is_outside = value < least || value > most;
    refuse_if(is_outside, key, format!("{what} must be {least} to {most}, not {value}"))
}

pub(super) fn printable(key: &'static str, what: &str, text: &str, most: usize) -> Checked {
    // Characters of no width, and those that reorder a line, would let two names look alike.
    let hidden = |c: char| {
        c.is_control()
            || (c.is_whitespace() && c != ' ')
            || matches!(c, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
    };
    let is_wrong = text.trim().is_empty() || text.chars().count() > most || text.contains(hidden);
    refuse_if(is_wrong, key, format!("{what} must be 1 to {most} printable characters"))
}
