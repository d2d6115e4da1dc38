//! The settings of a node in a cluster.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use super::etcd::EtcdPaths;
use super::settings::{Form, Setting, row, set};
use super::validate::{MAX_ADDRESSES, printable, refuse, within};
use super::value::{self, KIB, MIB, Size, TIB, list, number, size, switch, unless_empty};
use super::{ConfigError, EtcdConfig, Secret, address, secret};
use crate::base::op::MAX_PARTITIONS;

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

/// The cluster's settings so far. They count only if `listen` is given.
pub(super) struct ClusterDraft {
    listen: Option<SocketAddr>,
    config: ClusterConfig,
    secret: secret::Source,
    auto_scale: bool,
    auto_scale_interval: Duration,
    pub etcd: EtcdConfig,
    pub etcd_user: Option<String>,
    pub etcd_password_file: Option<PathBuf>,
    pub etcd_paths: EtcdPaths,
}

impl Default for ClusterDraft {
    fn default() -> Self {
        Self {
            listen: None,
            config: ClusterConfig::new(([127, 0, 0, 1], 0).into()),
            secret: secret::Source::default(),
            auto_scale: false,
            auto_scale_interval: Duration::from_secs(10),
            etcd: EtcdConfig::new(Vec::new()),
            etcd_user: None,
            etcd_password_file: None,
            etcd_paths: EtcdPaths::default(),
        }
    }
}

impl ClusterDraft {
    pub fn finish(self) -> Result<Option<ClusterConfig>, ConfigError> {
        let (clustered, with_etcd) = (self.listen.is_some(), !self.etcd.endpoints.is_empty());
        let (user, password) = (self.etcd_user.is_some(), self.etcd_password_file.is_some());
        let (cert, key) = (self.etcd_paths.cert.is_some(), self.etcd_paths.key.is_some());
        for (setting, given, needs, met) in [
            ("join", !self.config.join.is_empty(), "--cluster-listen", clustered),
            ("etcd", with_etcd, "--cluster-listen", clustered),
            ("auto_scale", self.auto_scale, "--cluster-listen", clustered),
            ("etcd_user", user, "--etcd", with_etcd),
            ("etcd_ca", self.etcd_paths.ca.is_some(), "--etcd", with_etcd),
            ("etcd_cert", cert, "--etcd", with_etcd),
            ("etcd_user", user, "--etcd-password-file", password),
            ("etcd_password_file", password, "--etcd-user", user),
            ("etcd_cert", cert, "--etcd-key", key),
            ("etcd_key", key, "--etcd-cert", cert),
        ] {
            if given && !met {
                return Err(ConfigError::of(setting, format!("this needs {needs} as well")));
            }
        }
        let Some(listen) = self.listen else { return Ok(None) };
        let any_text = |_: &str| Ok(());
        let password = self
            .etcd_password_file
            .map(|path| Secret::from_file("etcd_password_file", path, any_text));
        let etcd = EtcdConfig { login: self.etcd_user.zip(password.transpose()?), ..self.etcd };
        let etcd = etcd.with_files(self.etcd_paths)?;
        Ok(Some(ClusterConfig {
            listen,
            secret: self.secret.finish("cluster_secret_file", any_text)?,
            auto_scale: self.auto_scale.then_some(self.auto_scale_interval),
            etcd: with_etcd.then_some(etcd),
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
        .help("Join the cluster of these members, as a standby")
        .apply(|d, text| set(&mut d.cluster.config.join, list(text))),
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
    row("auto_scale_interval", None, Form::Value("TIME"))
        .help("Time between checks of the load (default: 10s)")
        .apply(|d, text| set(&mut d.cluster.auto_scale_interval, value::time(text)?)),
];

impl ClusterConfig {
    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        if self.etcd.is_some() && !self.join.is_empty() {
            let fix = "nodes find each other through etcd, so give only one";
            return refuse("join", format!("--join and --etcd exclude each other; {fix}"));
        }
        self.validate_addresses()?;
        if let Some(name) = &self.name {
            printable("node_name", "a node's name", name, MAX_NAME_CHARS)?;
        }
        if !self.partitions.is_power_of_two() || self.partitions as usize > MAX_PARTITIONS {
            let limit = format!("a power of two up to {MAX_PARTITIONS}");
            let given = self.partitions;
            return refuse("partitions", format!("the partitions must be {limit}, not {given}"));
        }
        let bandwidth = Size(self.network_bytes_per_second);
        within("network_limit", "the network limit", bandwidth, Size(KIB), Size(TIB))?;
        if let Some(time) = self.auto_scale.filter(|time| time.is_zero() || *time > MAX_INTERVAL) {
            let problem =
                format!("the interval must be above zero and at most 24h, not {}s", time.as_secs());
            return refuse("auto_scale_interval", problem);
        }
        self.etcd.iter().try_for_each(EtcdConfig::validate)
    }

    fn validate_addresses(&self) -> Result<(), ConfigError> {
        let (listen, ip) = (self.listen, self.listen.ip().to_canonical());
        if ip.is_unspecified() && self.advertise.is_none() {
            let fix = "give --cluster-advertise HOST:PORT";
            return refuse("cluster_listen", format!("other nodes cannot dial {listen}; {fix}"));
        }
        match &self.secret {
            Some(secret) if secret.expose().is_empty() => {
                return refuse("cluster_secret", "the cluster secret is empty".to_owned());
            }
            None if !ip.is_loopback() => {
                let fix = "so it needs a secret; give --cluster-secret-file";
                return refuse("cluster_listen", format!("other hosts can reach {listen}, {fix}"));
            }
            _ => {}
        }
        within("join", "the number of addresses", self.join.len(), 0, MAX_ADDRESSES)?;
        self.advertise.iter().try_for_each(|address| dialable("cluster_advertise", address))?;
        self.join.iter().try_for_each(|address| dialable("join", address))
    }
}

/// Checks the form only: a name may not resolve until its host is up.
fn dialable(key: &'static str, address: &str) -> Result<(), ConfigError> {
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
    if matches!(address::host_and_port(address), Ok((host, Some(1..))) if is_host(host))
        && !address.contains(char::is_whitespace)
    {
        return Ok(());
    }
    let fix = "write HOST:PORT, like cache1:11311 or [fd00::5]:11311";
    refuse(key, format!("`{}` is not a node's address; {fix}", address.escape_debug()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::testing::{load, node};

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
        assert_eq!(load("etcd=a:1").unwrap_err(), "etcd: this needs --cluster-listen as well");
        // The last setting of each line is the one at fault.
        for (line, fix) in [
            ("etcd=a:1 join=a:1", "only one"),
            ("cluster_secret=s cluster_listen=0.0.0.0:1", "--cluster-advertise"),
            ("cluster_advertise=a:1 cluster_listen=0.0.0.0:1", "needs a secret"),
            ("http_token= http_listen=0.0.0.0:1", "needs a token"),
            ("cluster_listen=127.0.0.1:11211", "share"),
            ("http_token=naïve", "ASCII"),
            ("http_token=a http_token_file=b", "only one"),
            ("cluster_advertise=0.0.0.0:1", "HOST:PORT"),
            ("join=a", "HOST:PORT"),
            ("join=a:0", "HOST:PORT"),
            ("partitions=0", "power of two"),
            ("partitions=1000", "power of two"),
            ("partitions=32768", "power of two"),
            ("network_limit=0", "1 KiB to 1 TiB"),
            ("auto_scale=on auto_scale_interval=0", "above zero"),
            ("node_name=a\x1b[2J", "printable"),
            (&format!("node_name={}", "n".repeat(65)), "1 to 64"),
            ("etcd=ftp://a", "http://HOST:PORT"),
            ("etcd=a:1 etcd_prefix=", "printable"),
            ("etcd=a:1 etcd_user=me", "--etcd-password-file"),
            ("etcd=a:1 etcd_cert=c", "--etcd-key"),
            ("etcd_ca=Cargo.toml etcd=http://a:1", "https://"),
            ("etcd=https://a:1 etcd_ca=Cargo.toml", "no certificate"),
            ("cluster_secret_file=no-such-file", "cannot read no-such-file"),
        ] {
            let (error, key) = (node(line).unwrap_err(), line.rsplit([' ', '=']).nth(1).unwrap());
            assert!(
                error.starts_with(&format!("{key}: ")) && error.contains(fix),
                "{line}: {error}"
            );
        }
    }
}
