//! Start-up: putting a server together from its settings. Each feature is wired in here, and
//! nowhere else in the server.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::Notify;

use super::net::Net;
use super::net::peers::OverTls;
use super::node::Node;
use super::policies::Policies;
use crate::base::{Clock, ItemLimit, random_seed};
use crate::cluster::map::store::etcd::EtcdStore;
use crate::cluster::map::{Profile, RELEASE};
use crate::cluster::{Cluster, Features, Keyspace, Options};
use crate::coded;
use crate::config::tls::Tls;
use crate::config::{ClusterConfig, Config, CopyScheme};
use crate::cooperation::Cooperation;
use crate::copies::{self, CopyHolder};
use crate::peer::Tcp;
use crate::policy::Factory;
use crate::store::{Eviction, Store, StoreOptions};
use crate::telemetry::Telemetry;

/// `config` must have been validated, and its ports filled in.
pub(super) fn assemble(
    config: Config,
    tls: Option<Arc<Tls>>,
    own_policy: Option<(String, Factory)>,
) -> io::Result<Node> {
    let (clock, mut features) = (Clock::system(), Features::default());
    let samplex = coded::install(&mut features, &config.coded, clock).map_err(io::Error::other)?;
    let own_policy = own_policy.map(|(name, policy)| Eviction::new(&name, policy));
    let (policies, eviction) = Policies::new(vec![samplex], own_policy, &config.policy);
    tracing::info!(
        version = env!("CARGO_PKG_VERSION"),
        megabytes = config.memory_bytes >> 20,
        threads = config.threads,
        policy = eviction.name,
        "serving"
    );
    let store = Arc::new(Store::new(StoreOptions {
        memory_bytes: usize::try_from(config.memory_bytes).unwrap_or(usize::MAX),
        item_limit: ItemLimit { bytes: config.max_item_bytes as usize, cas: config.cas },
        evictions: config.evictions,
        threads: config.threads,
        eviction,
        seed: random_seed(),
    }));
    let telemetry = Arc::new(Telemetry::new(&config));
    let options = |it| cluster_options(&config, it, tls.as_ref(), Arc::clone(&telemetry));
    let options = config.cluster.as_ref().map(options).transpose()?;
    let (scheme, cooperative) = (config.copies.scheme, &config.cooperative);
    if let Some(Options { profile, .. }) = &options {
        let holder =
            CopyHolder::new(scheme, config.bytes_for_copies() as usize, random_seed(), clock);
        copies::install(&mut features, &store, clock, profile.lends, holder);
        Cooperation::install(&mut features, &store, clock, profile, cooperative.gossip_interval);
    } else {
        copies::install_alone(&mut features, &store, clock);
        if scheme != CopyScheme::Off || !cooperative.prefixes.is_empty() {
            tracing::warn!(
                "copies and cooperative prefixes have no effect without --cluster-listen"
            );
        }
    }
    let features = Arc::new(features);
    let cluster = options.map(|it| Cluster::new(it, store.clone(), clock, features.clone()));
    let keyspace = |_| {
        let cluster = cluster.as_ref().map(|it| (Arc::clone(it), it.local.new_links()));
        Arc::new(Keyspace { store: Arc::clone(&store), clock, cluster })
    };
    Ok(Node {
        keyspaces: (0..config.threads).map(keyspace).collect(),
        net: Net::new(tls, &store),
        shutdown: Notify::new(),
        config,
        clock,
        store,
        cluster,
        features,
        policies,
        telemetry,
    })
}

fn cluster_options(
    config: &Config,
    cluster: &ClusterConfig,
    tls: Option<&Arc<Tls>>,
    telemetry: Arc<Telemetry>,
) -> io::Result<Options> {
    let address = cluster.advertise.clone().unwrap_or_else(|| cluster.listen.to_string());
    let own_host = address.rsplit_once(':').map_or("", |(host, _)| host).trim_matches(['[', ']']);
    let client_address = |address: SocketAddr| match address.ip() {
        ip if ip.is_unspecified() => (own_host.to_owned(), address.port()),
        ip => (ip.to_string(), address.port()),
    };
    // Clients elsewhere need an address that is not loopback, if there is one.
    let listener = config.listen.iter().min_by_key(|it| it.address.ip().is_loopback());
    let etcd = cluster.etcd.as_ref().map(EtcdStore::new).transpose()?;
    let mut prefixes = config.cooperative.prefixes.clone();
    prefixes.sort_unstable();
    prefixes.dedup();
    Ok(Options {
        profile: Profile {
            process: random_seed(),
            name: cluster.name.clone().unwrap_or_else(|| address.clone()),
            client_address: listener.map(|it| client_address(it.address)),
            address,
            memory_bytes: config.memory_bytes,
            network_bytes_per_second: cluster.network_bytes_per_second,
            lends: config.copies.scheme == CopyScheme::Callback,
            prefixes,
            release: RELEASE,
            zone: cluster.zone.clone().unwrap_or_default(),
            failover_off: !cluster.failover,
            bootstrap: cluster.bootstrap,
            founds: cluster.join.is_empty() && cluster.etcd.is_none(),
        },
        replicas: cluster.replicas,
        changes_by_clients: Box::new(move || telemetry.counters.changes()),
        seeds: cluster.join.clone(),
        map_store: etcd.map(|store| Box::new(store) as _),
        partitions: cluster.partitions as usize,
        secret: cluster.secret.as_ref().map_or(Vec::new(), |secret| secret.expose().into()),
        paced: cluster.paced,
        network: match tls.filter(|tls| tls.config.peers) {
            Some(tls) => Arc::new(OverTls(Arc::clone(tls))),
            None => Arc::new(Tcp),
        },
    })
}
