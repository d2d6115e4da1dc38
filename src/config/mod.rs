//! The server's settings.

// Each section of `config.toml` has a file here, with its types, its rows of the table of
// `settings`, and its checks. The config `file`, the `variables` and the flags each turn their input
// into assignments to those rows. `draft` folds the assignments into a `Config`, and `validate` runs
// the checks. `value`, `address` and `secret` read values; `logins` and `tls` serve at run time.
mod address;
mod cache;
mod cluster;
mod coded;
mod commands;
mod connections;
mod cooperative;
mod copies;
pub(crate) mod draft;
mod etcd;
pub(crate) mod file;
mod http;
mod listeners;
mod logins;
mod origins;
pub(crate) mod process;
pub(crate) mod secret;
mod security;
pub(crate) mod settings;
#[cfg(test)]
mod testing;
pub(crate) mod tls;
mod validate;
pub(crate) mod value;
pub(crate) mod variables;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

pub use cluster::ClusterConfig;
pub(crate) use cluster::MAX_REPLICAS;
pub use coded::{CodedConfig, SolverName};
pub(crate) use connections::MAX_THREADS;
pub use cooperative::CooperativeConfig;
pub use copies::{CopiesConfig, CopyScheme};
pub use etcd::EtcdConfig;
pub use listeners::{Listen, Protocol};
pub use logins::Logins;
pub use origins::Origin;
pub(crate) use origins::Place;
pub use secret::Secret;
pub use security::{ClientCertificates, ListenTls, TlsConfig};
pub use validate::ConfigError;

/// Everything a server needs to start. Begin from [`Config::default`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// TCP listeners. Port 0 takes any free port.
    pub listen: Vec<Listen>,
    /// UDP listeners. They cannot be combined with logins, or with TLS for clients.
    pub udp: Vec<SocketAddr>,
    /// The certificate, and which listeners use it.
    pub tls: Option<TlsConfig>,
    /// Who may use the cache. With `None`, anyone who can connect.
    pub logins: Option<Logins>,
    /// Where the cache is saved at a clean stop, and loaded from at the next start.
    pub snapshot: Option<PathBuf>,
    /// A Unix socket to listen on, beside any TCP listeners.
    pub unix_socket: Option<PathBuf>,
    /// Permission bits of the Unix socket.
    pub unix_mode: u32,
    /// The protocol spoken on listeners that name none of their own.
    pub protocol: Protocol,
    /// Length of each listener's queue of connections not yet accepted.
    pub backlog: u32,
    /// Most client connections open at once.
    pub max_connections: usize,
    /// How long a silent client stays connected. `None` is for ever.
    pub idle_timeout: Option<Duration>,
    /// Batches of up to 64 keys that one connection runs before others get a turn.
    pub batches_per_turn: u32,
    /// Worker threads.
    pub threads: usize,
    /// The budget for items, the index and the policy's history.
    pub memory_bytes: u64,
    /// The largest item, counted as memcached counts it: key, value and 59 bytes.
    pub max_item_bytes: u32,
    /// Whether a full cache evicts. If not, it refuses writes.
    pub evictions: bool,
    /// Name of the eviction policy.
    pub policy: String,
    /// Erasure-coded chunks and their origins.
    pub coded: CodedConfig,
    /// Whether items carry CAS tokens.
    pub cas: bool,
    /// Whether clients may run `flush_all`.
    pub allow_flush: bool,
    /// Whether clients may run `shutdown`.
    pub allow_shutdown: bool,
    /// Whether clients may list keys.
    pub allow_dump: bool,
    /// The byte that ends a key's prefix in `stats detail`.
    pub detail_delimiter: u8,
    /// Whether `stats detail` collects from the start.
    pub detail: bool,
    /// 0 logs the server's own events, 1 adds clients' errors, 2 adds every request.
    pub verbosity: u8,
    /// Where to serve the console, `/metrics`, `/healthz` and the API.
    pub http_listen: Option<SocketAddr>,
    /// The token that the HTTP API asks for. Required unless `http_listen` is on loopback.
    pub http_token: Option<Secret>,
    /// Makes the server a node of a cluster.
    pub cluster: Option<ClusterConfig>,
    /// Copies of other nodes' hot keys.
    pub copies: CopiesConfig,
    /// Keys that never change, which the nodes share.
    pub cooperative: CooperativeConfig,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: vec![SocketAddr::from(([127, 0, 0, 1], 11211)).into()],
            udp: Vec::new(),
            tls: None,
            logins: None,
            snapshot: None,
            unix_socket: None,
            unix_mode: 0o700,
            protocol: Protocol::Auto,
            backlog: 1024,
            max_connections: 1024,
            idle_timeout: None,
            batches_per_turn: 20,
            threads: std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS),
            memory_bytes: 64 << 20,
            max_item_bytes: 2 << 20,
            evictions: true,
            policy: "our".to_owned(),
            coded: CodedConfig::default(),
            cas: true,
            allow_flush: true,
            allow_shutdown: false,
            allow_dump: true,
            detail_delimiter: b':',
            detail: false,
            verbosity: 0,
            http_listen: None,
            http_token: None,
            cluster: None,
            copies: CopiesConfig::default(),
            cooperative: CooperativeConfig::default(),
        }
    }
}
