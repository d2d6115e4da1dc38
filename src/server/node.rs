//! What all of a server's threads share. [`super::start`] puts it together.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::Notify;

use super::net::Net;
use super::policies::Policies;
use super::snapshot;
use crate::base::{Clock, Seconds};
use crate::cluster::{Cluster, Features, Keyspace, LastMembership};
use crate::config::Config;
use crate::store::Store;
use crate::telemetry::Telemetry;

/// A server is its parts, each of which owns its state.
pub(crate) struct Node {
    pub config: Config,
    pub clock: Clock,
    pub store: Arc<Store>,
    pub cluster: Option<Arc<Cluster>>,
    /// One for each worker.
    pub keyspaces: Box<[Arc<Keyspace>]>,
    pub features: Arc<Features>,
    pub policies: Policies,
    pub net: Net,
    pub telemetry: Arc<Telemetry>,
    pub shutdown: Notify,
}

impl Node {
    pub(super) fn load_snapshot(&self) {
        let Some(path) = &self.config.snapshot else { return };
        let judge = |membership: Option<LastMembership>| match &self.cluster {
            Some(cluster) => cluster.rejoin.expect_items(membership),
            None if membership.is_none_or(|it| it.alone) => Ok(()),
            None => Err("it is a share of a cluster, which may have gone on without it"),
        };
        snapshot::load(&self.store, &judge, path, self.clock.now());
    }

    /// Call it once nothing is running.
    pub(super) fn save_snapshot(&self, stopped_at: Seconds) {
        let Some(path) = &self.config.snapshot else { return };
        match self.cluster.as_ref().map(|cluster| cluster.rejoin.last_membership(stopped_at)) {
            Some(None) => tracing::warn!("saved nothing: this node is not a member of a cluster"),
            membership => {
                snapshot::save(&self.store, membership.flatten().as_ref(), path, self.clock.now())
            }
        }
    }

    #[inline]
    pub(super) fn is_read_through(&self, key: &[u8]) -> bool {
        self.features.read_through.as_ref().is_some_and(|it| it.has(key))
    }

    #[inline]
    pub(super) fn verbosity(&self) -> u8 {
        self.telemetry.verbosity.load(Relaxed)
    }
}
