//! How a client connects.

use std::time::Duration;

use super::Error;
use crate::config::{CopyScheme, Secret};

const MIN_COPY_BYTES: usize = 64 << 10;

/// How to connect. Begin from [`Options::new`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The `host:port` of a server, or of some members of a cluster, as any memcached client would
    /// take it. In a cluster the client goes on to call each member at the address that it listens
    /// on, or if that is every interface at the host that it advertises.
    pub servers: Vec<String>,
    /// The limit on each call. The default is 5 s. Whatever it is, a node that takes 1 s to connect
    /// to, or that is silent for 2.5 s, is [unavailable](Error::Unavailable).
    pub timeout: Duration,
    pub(super) login: Option<(String, Secret)>,
    /// For servers with `-Z`.
    pub tls: Option<Tls>,
    /// Whether to keep copies of hot keys in this process. The default is not to. Call-back needs
    /// nodes that have it configured too, and is polling with any other server.
    pub copies: CopyScheme,
    /// The memory for copies: at least 64 KiB. The default is 16 MiB.
    pub copies_bytes: usize,
}

/// Certificates, as PEM text. Begin from [`Tls::default`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Tls {
    /// The authorities to trust in place of the system's.
    pub ca: Option<String>,
    pub(super) identity: Option<(String, Secret)>,
    /// The name that every server's certificate must have, in place of the host that is called.
    pub server_name: Option<String>,
}

impl Tls {
    /// Shows this certificate chain to servers that ask for one.
    pub fn set_identity(&mut self, chain: impl Into<String>, private_key: impl Into<String>) {
        self.identity = Some((chain.into(), private_key.into().into()));
    }
}

impl Options {
    /// The defaults, with these servers.
    pub fn new(servers: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            servers: servers.into_iter().map(Into::into).collect(),
            timeout: Duration::from_secs(5),
            login: None,
            tls: None,
            copies: CopyScheme::Off,
            copies_bytes: 16 << 20,
        }
    }

    /// Logs in to servers that ask for it, which they do with `-Y`.
    pub fn set_login(&mut self, user: impl Into<String>, password: impl Into<String>) {
        self.login = Some((user.into(), password.into().into()));
    }

    pub(super) fn validate(&self) -> Result<(), Error> {
        let problem = if self.servers.is_empty() {
            "name at least one server"
        } else if self.timeout.is_zero() {
            "the timeout must be above zero"
        } else if self.copies_bytes < MIN_COPY_BYTES {
            "copies need at least 64 KiB"
        } else if self.login.as_ref().is_some_and(|(user, _)| user.contains(' ')) {
            "a user's name may not hold a space"
        } else {
            return Ok(());
        };
        Err(Error::Options(problem.to_owned()))
    }
}
