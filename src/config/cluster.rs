//! The settings of a node in a cluster.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::etcd::EtcdDraft;
use super::settings::{Form, Setting, row, set};
use super::validate::{Checked, MAX_ADDRESSES, needs, printable, refuse_if, within};
use super::value::{self, KIB, MIB, Size, TIB, list, number, size, switch, unless_empty};
use super::{ConfigError, EtcdConfig, Secret, address, secret};
use crate::base::MAX_PARTITIONS;

pub(crate) const MAX_REPLICAS: u8 = 2;
const MAX_BOOTSTRAP: u32 = 4096;
const MAX_HOST_BYTES: usize = 253;
const MAX_NAME_CHARS: usize = 64;
const MAX_INTERVAL: Duration = Duration::from_secs(24 * 3600);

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
    /// Lets automatic scaling drain a node whose items do not fit elsewhere.
    pub auto_scale_evict: bool,
    /// Keeps the map in etcd, and not among the nodes. Excludes `join`.
    pub etcd: Option<EtcdConfig>,
    /// Founds a cluster once this many nodes that have none have met through `join`. The node then
    /// becomes active by itself, also when it joins later.
    pub bootstrap: Option<u32>,
    /// The further copies of each partition if this node founds the cluster: 0 to 2.
    pub replicas: u8,
    /// Copies of a partition go to different zones where possible.
    pub zone: Option<String>,
    /// Whether a dead node may be replaced with no operator. If any member says no, none is.
    pub failover: bool,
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
            auto_scale_evict: false,
            etcd: None,
            bootstrap: None,
            replicas: 0,
            zone: None,
            failover: true,
        }
    }
}

/// The cluster's settings so far. They count only if `listen` is given.
pub(super) struct ClusterDraft {
    listen: Option<SocketAddr>,
    config: ClusterConfig,
    secret: secret::Source,
    auto_scale: bool,
    auto_scale_interval: Duration,
}

impl Default for ClusterDraft {
    fn default() -> Self {
        Self {
            listen: None,
            config: ClusterConfig::new(([127, 0, 0, 1], 0).into()),
            secret: secret::Source::default(),
            auto_scale: false,
            auto_scale_interval: Duration::from_secs(10),
        }
    }
}

impl ClusterDraft {
    pub fn finish(self, etcd: EtcdDraft) -> Result<Option<ClusterConfig>, ConfigError> {
        let is_node = self.listen.is_some();
        needs("join", !self.config.join.is_empty(), "--cluster-listen", is_node)?;
        needs("etcd", etcd.is_given(), "--cluster-listen", is_node)?;
        needs("auto_scale", self.auto_scale, "--cluster-listen", is_node)?;
        needs("bootstrap", self.config.bootstrap.is_some(), "--cluster-listen", is_node)?;
        needs("replicas", self.config.replicas > 0, "--cluster-listen", is_node)?;
        needs("auto_scale_evict", self.config.auto_scale_evict, "--auto-scale", self.auto_scale)?;
        let etcd = etcd.finish()?;
        let Some(listen) = self.listen else { return Ok(None) };
        Ok(Some(ClusterConfig {
            listen,
            secret: self.secret.finish("cluster_secret_file", |_| Ok(()))?,
            auto_scale: self.auto_scale.then_some(self.auto_scale_interval),
            etcd,
            ..self.config
        }))
    }
}

pub(super) static ROWS: &[Setting] = &[
    row("cluster_listen", None, Form::Value("ADDR:PORT"))
        .help("Be a node of a cluster, and listen for other nodes here")
        .apply(|d, text| set(&mut d.cluster.listen, address::unless_empty(text)?)),
    row("cluster_advertise", None, Form::Value("HOST:PORT"))
        .help("Where other nodes reach this one (default: where it listens)")
        .apply(|d, text| set(&mut d.cluster.config.advertise, unless_empty(text))),
    row("node_name", None, Form::Value("NAME"))
        .help("This node's name in `tidecache admin` (default: its cluster address)")
        .apply(|d, text| set(&mut d.cluster.config.name, unless_empty(text))),
    row("join", None, Form::List("HOST:PORT"))
        .help("Join the cluster of these members; without --bootstrap, as a standby")
        .apply(|d, text| set(&mut d.cluster.config.join, list(text))),
    row("bootstrap", None, Form::Value("N"))
        .help("Found a cluster once N nodes of --join have met, and become active with no operator")
        .apply(|d, text| {
            set(
                &mut d.cluster.config.bootstrap,
                unless_empty(text).map(|it: String| number(&it)).transpose()?,
            )
        }),
    row("replicas", None, Form::Value("N"))
        .help("Further copies of each partition in a new cluster: 0, 1 or 2 (default: 0)")
        .apply(|d, text| set(&mut d.cluster.config.replicas, number(text)?)),
    row("zone", None, Form::Value("NAME"))
        .help("This node's zone; copies of a partition go to different zones where possible")
        .apply(|d, text| set(&mut d.cluster.config.zone, unless_empty(text))),
    row("failover", None, Form::Value("on|off"))
        .help("Replace a dead node with no operator (default: on)")
        .apply(|d, text| set(&mut d.cluster.config.failover, switch(text)?)),
    row("cluster_secret", None, Form::Value("SECRET"))
        .help("The secret that nodes prove to each other; required unless they are on loopback")
        .apply(|d, text| set(&mut d.cluster.secret.text, unless_empty(text))),
    row("cluster_secret_file", None, Form::Value("FILE"))
        .help("Read that secret from this file")
        .apply(|d, text| set(&mut d.cluster.secret.file, unless_empty(text))),
    row("partitions", None, Form::Value("N"))
        .help("Partitions of a new cluster: a power of two up to 16384 (default: 1024)")
        .apply(|d, text| set(&mut d.cluster.config.partitions, number(text)?)),
    row("network_limit", None, Form::Value("SIZE"))
        .help("This node's bandwidth a second, in MiB or with a unit (default: 1200)")
        .apply(|d, text| set(&mut d.cluster.config.network_bytes_per_second, size(text, MIB)?)),
    row("unpaced_migration", None, Form::Switch)
        .help("Move partitions at full speed, without giving way to clients")
        .apply(|d, text| set(&mut d.cluster.config.paced, !switch(text)?)),
    row("auto_scale", None, Form::Switch)
        .help("Rebalance, and activate and drain standbys, as the load changes")
        .apply(|d, text| set(&mut d.cluster.auto_scale, switch(text)?)),
    row("auto_scale_evict", None, Form::Switch)
        .help("Let the automatic mode evict items in order to drain a node")
        .apply(|d, text| set(&mut d.cluster.config.auto_scale_evict, switch(text)?)),
    row("auto_scale_interval", None, Form::Value("TIME"))
        .help("Time between checks of the load (default: 10s)")
        .apply(|d, text| set(&mut d.cluster.auto_scale_interval, value::time(text)?)),
];

impl ClusterConfig {
    pub(super) fn validate(&self) -> Checked {
        let fix = "nodes find each other through etcd, so give only one";
        let problem = format!("--join and --etcd exclude each other; {fix}");
        refuse_if(self.etcd.is_some() && !self.join.is_empty(), "join", problem)?;
        self.validate_addresses()?;
        self.validate_founding()?;
        if let Some(name) = &self.name {
            printable("node_name", "a node's name", name, MAX_NAME_CHARS)?;
        }
        let limit = format!("a power of two up to {MAX_PARTITIONS}, not {}", self.partitions);
        let is_wrong =
            !self.partitions.is_power_of_two() || self.partitions as usize > MAX_PARTITIONS;
        refuse_if(is_wrong, "partitions", format!("the partitions must be {limit}"))?;
        let bandwidth = Size(self.network_bytes_per_second);
        within("network_limit", "the network limit", bandwidth, Size(KIB), Size(TIB))?;
        if let Some(time) = self.auto_scale {
            let problem =
                format!("the interval must be above zero and at most 24h, not {}s", time.as_secs());
            refuse_if(time.is_zero() || time > MAX_INTERVAL, "auto_scale_interval", problem)?;
        }
        self.etcd.iter().try_for_each(EtcdConfig::validate)
    }

    fn validate_founding(&self) -> Checked {
        within("replicas", "the number of replicas", self.replicas, 0, MAX_REPLICAS)?;
        if let Some(zone) = &self.zone {
            printable("zone", "a zone's name", zone, MAX_NAME_CHARS)?;
        }
        let Some(count) = self.bootstrap else { return Ok(()) };
        within(
            "bootstrap",
            "the number of nodes",
            count,
            1,
            MAX_BOOTSTRAP.min(self.partitions.max(1)),
        )?;
        needs("bootstrap", true, "--join or --etcd", !self.join.is_empty() || self.etcd.is_some())?;
        let (replicas, needed) = (self.replicas, u32::from(self.replicas) + 1);
        let problem =
            format!("{replicas} replicas need {needed} nodes, and --bootstrap is {count}");
        refuse_if(count < needed, "replicas", problem)
    }

    fn validate_addresses(&self) -> Checked {
        let (listen, ip) = (self.listen, self.listen.ip().to_canonical());
        let problem =
            format!("other nodes cannot dial {listen}; give --cluster-advertise HOST:PORT");
        refuse_if(ip.is_unspecified() && self.advertise.is_none(), "cluster_listen", problem)?;
        let secret = self.secret.as_ref().map(Secret::expose);
        refuse_if(secret == Some(""), "cluster_secret", "the cluster secret is empty")?;
        let fix = "so it needs a secret; give --cluster-secret-file";
        let problem = format!("other hosts can reach {listen}, {fix}");
        refuse_if(secret.is_none() && !ip.is_loopback(), "cluster_listen", problem)?;
        within("join", "the number of addresses", self.join.len(), 0, MAX_ADDRESSES)?;
        self.advertise.iter().try_for_each(|address| dialable("cluster_advertise", address))?;
        self.join.iter().try_for_each(|address| dialable("join", address))
    }
}

/// Checks the form only: a name may not resolve until its host is up.
fn dialable(key: &'static str, address: &str) -> Checked {
    let is_host = |host: &str| match host.parse::<IpAddr>() {
        Ok(ip) => !ip.is_unspecified() && ip.is_ipv6() == address.starts_with('['),
        Err(_) => {
            let plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
            host != "0"
                && host.len() <= MAX_HOST_BYTES
                && address.starts_with(host)
                && host.bytes().all(plain)
        }
    };
    let is_sound = matches!(address::host_and_port(address), Ok((host, Some(1..))) if is_host(host))
        && !address.contains(char::is_whitespace);
    let fix = "write HOST:PORT, like cache1:11311 or [fd00::5]:11311";
    let problem = format!("`{}` is not a node's address; {fix}", address.escape_debug());
    refuse_if(!is_sound, key, problem)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::testing::{assert_last_is_blamed, load, node};

    #[test]
    fn settings_reach_their_fields() {
        let config = node(
        "cluster_listen=0.0.0.0:7 cluster_advertise=[::1]:8 cluster_secret=hunter2 node_name=größe \
         join=a:1,b:2 partitions=16384 network_limit=3 unpaced_migration=on auto_scale=on http_token=hunter3",
    )
    .unwrap();
        assert!(!format!("{config:?}").contains("hunter"));
        let cluster = config.cluster.unwrap();
        assert_eq!(cluster.join, ["a:1", "b:2"]);
        assert_eq!(
            (cluster.advertise.unwrap(), cluster.name.unwrap()),
            ("[::1]:8".into(), "größe".into())
        );
        assert_eq!((cluster.partitions, cluster.network_bytes_per_second), (16384, 3 << 20));
        assert_eq!((cluster.paced, cluster.auto_scale), (false, Some(Duration::from_secs(10))));
        assert_eq!(node("auto_scale_interval=1").unwrap().cluster.unwrap().auto_scale, None);
    }

    #[test]
    fn a_mistake_blames_its_setting() {
        assert_eq!(load("join=a:1").unwrap_err(), "join: this needs --cluster-listen as well");
        assert_last_is_blamed(&[
            ("etcd=a:1 join=a:1", "only one"),
            ("cluster_secret=s cluster_listen=0.0.0.0:1", "--cluster-advertise"),
            ("cluster_advertise=a:1 cluster_listen=0.0.0.0:1", "needs a secret"),
            ("cluster_listen=127.0.0.1:11211", "share"),
            ("cluster_advertise=0.0.0.0:1", "HOST:PORT"),
            ("join=a", "HOST:PORT"),
            ("join=a:0", "HOST:PORT"),
            ("replicas=3", "0 to 2"),
            ("bootstrap=3", "--join or --etcd"),
            ("join=a:1 bootstrap=0", "1 to 1024"),
            ("join=a:1 bootstrap=2 replicas=2", "need 3 nodes"),
            ("auto_scale_evict=on", "--auto-scale"),
            ("partitions=0", "power of two"),
            ("partitions=1000", "power of two"),
            ("partitions=32768", "power of two"),
            ("network_limit=0", "1 KiB to 1 TiB"),
            ("auto_scale=on auto_scale_interval=0", "above zero"),
            ("node_name=a\x1b[2J", "printable"),
            (&format!("node_name={}", "n".repeat(65)), "1 to 64"),
            ("cluster_secret_file=no-such-file", "cannot read no-such-file"),
        ]);
    }
}
