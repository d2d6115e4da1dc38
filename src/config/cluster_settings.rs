//! The rows for the cluster and its HTTP API, and how they become a [`ClusterConfig`].

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::etcd_files::EtcdPaths;
use super::settings::{Form, Setting, set};
use super::value::{self, MIB, number, optional, size, switch};
use super::{ClusterConfig, ConfigError, EtcdConfig, Secret, listen, secret};

/// The cluster's settings so far. They count only if `listen` is given.
pub(super) struct ClusterDraft {
    listen: Option<SocketAddr>,
    config: ClusterConfig,
    secret: secret::Source,
    auto_scale: bool,
    auto_scale_interval: Duration,
    etcd: EtcdConfig,
    etcd_user: Option<String>,
    etcd_password_file: Option<PathBuf>,
    etcd_paths: EtcdPaths,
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

fn unless_empty<T: From<String>>(text: &str) -> Option<T> {
    optional(text).map(|text| text.to_owned().into())
}

pub(super) fn list(text: &str) -> Vec<String> {
    text.split(',').map(str::trim).filter_map(unless_empty).collect()
}

pub(super) static ROWS: &[Setting] = &[
    Setting {
        key: "http_token",
        short: None,
        form: Form::Value("TOKEN"),
        help: "The token that the HTTP API asks for; required unless it is on loopback",
        apply: |d, text| set(&mut d.http_token.text, unless_empty(text)),
    },
    Setting {
        key: "http_token_file",
        short: None,
        form: Form::Value("FILE"),
        help: "Read that token from this file",
        apply: |d, text| set(&mut d.http_token.file, unless_empty(text)),
    },
    Setting {
        key: "cluster_listen",
        short: None,
        form: Form::Value("ADDR:PORT"),
        help: "Be a node of a cluster, and listen for other nodes here",
        apply: |d, text| {
            set(&mut d.cluster.listen, optional(text).map(listen::one_address).transpose()?)
        },
    },
    Setting {
        key: "cluster_advertise",
        short: None,
        form: Form::Value("HOST:PORT"),
        help: "Where other nodes reach this one (default: where it listens)",
        apply: |d, text| set(&mut d.cluster.config.advertise, unless_empty(text)),
    },
    Setting {
        key: "node_name",
        short: None,
        form: Form::Value("NAME"),
        help: "This node's name in `tidecache admin` (default: its cluster address)",
        apply: |d, text| set(&mut d.cluster.config.name, unless_empty(text)),
    },
    Setting {
        key: "join",
        short: None,
        form: Form::List("HOST:PORT"),
        help: "Join the cluster of these members, as a standby",
        apply: |d, text| set(&mut d.cluster.config.join, list(text)),
    },
    Setting {
        key: "cluster_secret",
        short: None,
        form: Form::Value("SECRET"),
        help: "The secret that nodes prove to each other; required unless they are on loopback",
        apply: |d, text| set(&mut d.cluster.secret.text, unless_empty(text)),
    },
    Setting {
        key: "cluster_secret_file",
        short: None,
        form: Form::Value("FILE"),
        help: "Read that secret from this file",
        apply: |d, text| set(&mut d.cluster.secret.file, unless_empty(text)),
    },
    Setting {
        key: "partitions",
        short: None,
        form: Form::Value("N"),
        help: "Partitions of a new cluster: a power of two up to 16384 (default: 1024)",
        apply: |d, text| set(&mut d.cluster.config.partitions, number(text)?),
    },
    Setting {
        key: "network_limit",
        short: None,
        form: Form::Value("SIZE"),
        help: "This node's bandwidth a second, in MiB or with a unit (default: 1200)",
        apply: |d, text| set(&mut d.cluster.config.network_bytes_per_second, size(text, MIB)?),
    },
    Setting {
        key: "unpaced_migration",
        short: None,
        form: Form::Switch,
        help: "Move partitions at full speed, without giving way to clients",
        apply: |d, text| set(&mut d.cluster.config.paced, !switch(text)?),
    },
    Setting {
        key: "auto_scale",
        short: None,
        form: Form::Switch,
        help: "Rebalance, and activate and drain standbys, as the load changes",
        apply: |d, text| set(&mut d.cluster.auto_scale, switch(text)?),
    },
    Setting {
        key: "auto_scale_interval",
        short: None,
        form: Form::Value("TIME"),
        help: "Time between checks of the load (default: 10s)",
        apply: |d, text| {
            set(&mut d.cluster.auto_scale_interval, value::timeout(text)?.unwrap_or_default())
        },
    },
    Setting {
        key: "etcd",
        short: None,
        form: Form::List("URL"),
        help: "Keep the cluster map in the etcd at these URLs, and fail over by itself",
        apply: |d, text| set(&mut d.cluster.etcd.endpoints, list(text)),
    },
    Setting {
        key: "etcd_prefix",
        short: None,
        form: Form::Value("KEY"),
        help: "What this cluster's keys in etcd start with (default: /tidecache)",
        apply: |d, text| set(&mut d.cluster.etcd.prefix, text.to_owned()),
    },
    Setting {
        key: "etcd_user",
        short: None,
        form: Form::Value("USER"),
        help: "Log in to etcd as this user",
        apply: |d, text| set(&mut d.cluster.etcd_user, unless_empty(text)),
    },
    Setting {
        key: "etcd_password_file",
        short: None,
        form: Form::Value("FILE"),
        help: "Read that user's password from this file",
        apply: |d, text| set(&mut d.cluster.etcd_password_file, unless_empty(text)),
    },
    Setting {
        key: "etcd_ca",
        short: None,
        form: Form::Value("FILE"),
        help: "Trust the authorities in this PEM file for etcd (default: the system's)",
        apply: |d, text| set(&mut d.cluster.etcd_paths.ca, unless_empty(text)),
    },
    Setting {
        key: "etcd_cert",
        short: None,
        form: Form::Value("FILE"),
        help: "Show etcd the client certificate in this PEM file",
        apply: |d, text| set(&mut d.cluster.etcd_paths.cert, unless_empty(text)),
    },
    Setting {
        key: "etcd_key",
        short: None,
        form: Form::Value("FILE"),
        help: "That certificate's private key, in PEM",
        apply: |d, text| set(&mut d.cluster.etcd_paths.key, unless_empty(text)),
    },
];
