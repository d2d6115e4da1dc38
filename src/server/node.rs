//! What all of a server's threads share.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::net::connections::Registry;
use super::net::listener::AcceptHealth;
use super::net::peers;
use super::session::buffers::{self, Allowance};
use super::session::upload;
use super::snapshot;
use super::stats::Baseline;
use crate::base::clock::{Clock, Seconds};
use crate::base::op::{DISCOVERY_KEY, ItemLimit};
use crate::base::seed::random_seed;
use crate::cluster::rejoin::Standing;
use crate::cluster::{Cluster, Links};
use crate::coded::latency::Latencies;
use crate::coded::read_through::Objects;
use crate::config::tls::Tls;
use crate::config::{Config, CopyScheme};
use crate::policy;
use crate::store::{CodedOptions, Store, StoreOptions};
use crate::telemetry::latency::Latency;
use crate::telemetry::prefixes::Prefixes;
use crate::telemetry::requests::AllCounters;
pub(crate) use crate::telemetry::warnings::{FlappingFault, Warnings};

pub(crate) struct Node {
    pub config: Config,
    pub clock: Clock,
    pub store: Arc<Store>,
    pub cluster: Option<Arc<Cluster>>,
    /// For each worker, its links to the other nodes.
    links: Box<[Links]>,
    pub(super) accepts: AcceptHealth,
    pub(super) refused_peers: Warnings,
    pub(super) slow_readers: Warnings,
    pub failed_handshakes: Warnings,
    pub tls: Option<Arc<Tls>>,
    /// The name of the policy, which an operator can change.
    pub(super) policy: Mutex<String>,
    coded: CodedOptions,
    pub latency: Latency,
    pub item_limit: ItemLimit,
    pub latencies: Arc<Latencies>,
    pub(super) objects: Option<Arc<Objects>>,
    pub counters: AllCounters,
    pub(super) baseline: Baseline,
    pub(super) connections: Registry,
    pub(super) prefixes: Prefixes,
    pub(super) uploads: Arc<Allowance>,
    pub(super) long_lines: Arc<Allowance>,
    pub(super) verbosity: AtomicU8,
    pub(super) shutdown: Notify,
}

impl Node {
    /// `config` must have been validated.
    pub(super) fn new(
        config: Config,
        tls: Option<Arc<Tls>>,
        own_policy: Option<(String, policy::Factory)>,
    ) -> io::Result<Self> {
        let is_coded = own_policy.is_none() && config.policy == policy::SAMPLEX;
        let built_in = || policy::factory(&config.policy).expect("the policy's name was validated");
        let (name, policy) = own_policy.unwrap_or_else(|| (config.policy.clone(), built_in()));
        let item_limit = ItemLimit { bytes: config.max_item_bytes as usize, cas: config.cas };
        let memory_bytes = usize::try_from(config.memory_bytes).unwrap_or(usize::MAX);
        let clock = Clock::system();
        let coded = CodedOptions::new(&config.coded, clock);
        let latencies = Arc::clone(&coded.ledger.latencies);
        let objects = Objects::new(&config.coded, &latencies).map_err(io::Error::other)?;
        let store = Store::new(StoreOptions {
            memory_bytes,
            item_limit,
            evictions: config.evictions,
            threads: config.threads,
            policy,
            coded: is_coded.then(|| coded.clone()),
            seed: random_seed(),
        });
        tracing::info!(
            version = env!("CARGO_PKG_VERSION"),
            megabytes = config.memory_bytes >> 20,
            threads = config.threads,
            policy = name,
            "serving"
        );
        if config.cluster.is_none()
            && (config.copies.scheme != CopyScheme::Off || !config.cooperative.prefixes.is_empty())
        {
            tracing::warn!(
                "copies and cooperative prefixes have no effect without --cluster-listen"
            );
        }
        let store = Arc::new(store);
        let options = config
            .cluster
            .as_ref()
            .map(|cluster| peers::options(&config, cluster, tls.as_ref()))
            .transpose()?;
        let cluster = options.map(|options| Cluster::new(options, Arc::clone(&store), clock));
        Ok(Self {
            links: cluster
                .iter()
                .flat_map(|it| (0..config.threads).map(|_| it.new_links()))
                .collect(),
            cluster,
            accepts: AcceptHealth::default(),
            refused_peers: Warnings::default(),
            slow_readers: Warnings::default(),
            failed_handshakes: Warnings::default(),
            tls,
            policy: Mutex::new(name),
            coded,
            latency: Latency::default(),
            clock,
            uploads: upload::allowance(Arc::clone(&store)),
            long_lines: buffers::long_lines(Arc::clone(&store)),
            store,
            item_limit,
            latencies,
            objects,
            counters: AllCounters::new(config.threads),
            baseline: Baseline::default(),
            connections: Registry::default(),
            prefixes: Prefixes::new(config.detail, config.detail_delimiter),
            verbosity: AtomicU8::new(config.verbosity),
            shutdown: Notify::new(),
            config,
        })
    }

    pub(super) fn load_snapshot(&self) {
        let Some(path) = &self.config.snapshot else { return };
        let judge = |standing: Option<Standing>| match &self.cluster {
            Some(cluster) => cluster.expect_items(standing),
            None if standing.is_none_or(|it| it.alone) => Ok(()),
            None => Err("it is a share of a cluster, which may have gone on without it"),
        };
        snapshot::load(&self.store, &judge, path, self.clock.now());
    }

    /// Call it once nothing is running.
    pub(super) fn save_snapshot(&self, stopped_at: Seconds) {
        let Some(path) = &self.config.snapshot else { return };
        match self.cluster.as_ref().map(|cluster| cluster.standing(stopped_at)) {
            Some(None) => tracing::warn!("saved nothing: this node is not a member of a cluster"),
            standing => {
                snapshot::save(&self.store, standing.flatten().as_ref(), path, self.clock.now())
            }
        }
    }

    /// Switches the eviction policy, keeping every item.
    pub(super) fn set_policy(&self, name: &str) -> Result<(), &'static str> {
        let (factory, mut current) =
            (policy::factory(name).ok_or("it has no such policy")?, self.policy.lock());
        if *current != name {
            let coded = (name == policy::SAMPLEX).then_some(&self.coded);
            if !self.store.set_policy(factory, coded, self.clock.now()) {
                return Err("the last switch is still under way; try again in a moment");
            }
            tracing::info!(policy = name, "switched the policy");
            name.clone_into(&mut current);
        }
        Ok(())
    }

    pub(crate) fn cluster_for(&self, worker: usize) -> Option<(&Cluster, &Links)> {
        self.cluster.as_deref().zip(self.links.get(worker))
    }

    /// Whether `key` names an object to read through.
    #[inline]
    pub(super) fn is_object(&self, key: &[u8]) -> bool {
        self.objects.as_ref().is_some_and(|objects| objects.name(key).is_some())
    }

    /// Whether `key` may be answered from somewhere other than its owner's store.
    #[inline]
    pub(super) fn is_virtual(&self, key: &[u8]) -> bool {
        self.cluster.as_ref().is_some_and(|it| key == DISCOVERY_KEY || it.is_block(key))
            || self.is_object(key)
    }

    #[inline]
    pub(super) fn verbosity(&self) -> u8 {
        self.verbosity.load(Relaxed)
    }
}
