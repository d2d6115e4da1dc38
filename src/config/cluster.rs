//! The settings of a node in a cluster.

use std::net::SocketAddr;
use std::time::Duration;

use super::Secret;
use super::etcd_files::EtcdFiles;

/// How a server takes part in a cluster. Begin from [`ClusterConfig::new`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ClusterConfig {
    /// Where to listen for other nodes. Port 0 takes any free port.
    pub listen: SocketAddr,
    /// The `host:port` at which other nodes reach this one, if that is not `listen`. Required if
    /// `listen` is every interface.
    pub advertise: Option<String>,
    /// The node's name for operators, in 1 to 64 printable characters. The default is its address.
    pub name: Option<String>,
    /// The `host:port` of members to join through. With none and no etcd, the node founds a cluster.
    pub join: Vec<String>,
    /// What nodes prove to each other. Required unless `listen` is on loopback.
    pub secret: Option<Secret>,
    /// The number of partitions if this node founds the cluster: a power of two up to 16,384.
    pub partitions: u32,
    /// The bandwidth that this node may use, which sets its share of traffic and paces migration:
    /// 1 KiB to 1 TiB.
    pub network_bytes_per_second: u64,
    /// Whether migration gives way to clients' traffic.
    pub paced: bool,
    /// Turns automatic scaling on, with this time between checks of the load: up to a day.
    pub auto_scale: Option<Duration>,
    /// Keeps the map in etcd, which brings automatic failover. Excludes `join`.
    pub etcd: Option<EtcdConfig>,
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
            auto_scale: None,
            etcd: None,
        }
    }
}

/// How to reach the etcd that keeps the cluster map. Begin from [`EtcdConfig::new`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct EtcdConfig {
    /// 1 to 64 URLs of one etcd cluster, like `https://etcd1:2379`.
    pub endpoints: Vec<String>,
    /// What every key starts with, in 1 to 256 printable characters. Each cluster needs its own.
    pub prefix: String,
    /// A user and a password.
    pub login: Option<(String, Secret)>,
    /// The authorities to trust in place of the system's, as PEM text.
    pub ca: Option<String>,
    /// A client certificate chain and its private key, as PEM text.
    pub identity: Option<(String, Secret)>,
    pub(crate) files: Option<EtcdFiles>,
}

impl EtcdConfig {
    /// The default prefix, with no login and no certificates.
    pub fn new(endpoints: Vec<String>) -> Self {
        Self {
            endpoints,
            prefix: "/tidecache".to_owned(),
            login: None,
            ca: None,
            identity: None,
            files: None,
        }
    }
}
