//! The settings of a node in a cluster.

use std::fmt;
use std::net::SocketAddr;

/// How a server takes part in a cluster. Begin from [`ClusterConfig::new`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ClusterConfig {
    /// Where to listen for other nodes. Port 0 takes any free port.
    pub listen: SocketAddr,
    /// The `host:port` at which other nodes reach this one, if that is not `listen`.
    pub advertise: Option<String>,
    /// The node's name for operators. The default is its address.
    pub name: Option<String>,
    /// The `host:port` of members to join through. With none and no etcd, the node founds a cluster.
    pub join: Vec<String>,
    /// What nodes prove to each other. Required unless `listen` is on loopback.
    pub secret: Option<Secret>,
    /// The number of partitions if this node founds the cluster: a power of two up to 16,384.
    pub partitions: u32,
    /// The bandwidth that this node may use, which sets its share of traffic and paces migration.
    pub network_bytes_per_second: u64,
    /// Whether migration gives way to clients' traffic.
    pub paced: bool,
}

impl ClusterConfig {
    /// A node that founds a cluster, with the default for everything but its address.
    pub fn new(listen: SocketAddr) -> Self {
        Self {
            listen,
            advertise: None,
            name: None,
            join: Vec::new(),
            secret: None,
            partitions: 1024,
            network_bytes_per_second: 1200 << 20,
            paced: true,
        }
    }
}

/// Text that is never printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub(crate) fn expose(&self) -> &str {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
