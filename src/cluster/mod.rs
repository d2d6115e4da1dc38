//! Many nodes as one cache.
//!
//! Keys hash to partitions, and the [`map`] gives each partition one owner. Any node answers for
//! any key, by [`routing`] it to that owner. What a node itself serves is in [`ownership`], which is
//! where to start reading for why there are never two owners. [`membership`] has the other half of
//! that argument.
//!
//! A [`Cluster`] is only its parts. Each owns its state and its locks, and refers only to parts that
//! are listed before it. `docs/architecture.md` has the lock order.
//!
//! Nothing here touches a socket or the time except through [`Network`] and Tokio's clock, so the
//! same code runs in a seeded simulation.

pub(crate) mod balance;
pub(crate) mod control;
pub(crate) mod execute;
pub(crate) mod feature;
pub(crate) mod local;
pub(crate) mod map;
mod membership;
pub(crate) mod message;
mod migration;
mod notices;
pub(crate) mod ownership;
mod rejoin;
mod replication;
mod router;
pub(crate) mod routing;
mod serve;

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::runtime::Handle;

use self::balance::meter::Meter;
use self::control::Control;
pub(crate) use self::execute::{Host, LinkState};
pub(crate) use self::feature::{
    Features, Lender, LinkMemory, Offer, ReadThrough, Resolver, Service,
};
pub(crate) use self::local::Local;
use self::map::Profile;
use self::map::store::MapStore;
use self::membership::Founding;
pub(crate) use self::membership::heartbeat::Heartbeat;
pub(crate) use self::membership::{Membership, UpdateError};
pub(crate) use self::message::Message;
use self::migration::Migration;
pub(crate) use self::notices::{Event, Notice, Notices, TIME_LIMIT};
pub(crate) use self::ownership::{
    FeedState, Ownership, OwnershipTable, PartitionState, Status, View,
};
pub(crate) use self::rejoin::{LastMembership, Loaded, Rejoin};
use self::replication::Replication;
pub(crate) use self::routing::Keyspace;
use self::routing::Routing;
use crate::base::Clock;
use crate::peer::{Dialer, Links, Network};
use crate::store::Store;
use crate::telemetry::{Counts, Figures, Source, report};

pub(crate) struct Options {
    pub profile: Profile,
    /// Addresses of members to join through. With none and no `map_store`, the node founds a cluster.
    pub seeds: Vec<String>,
    pub map_store: Option<Box<dyn MapStore>>,
    /// The number of partitions, if this node founds the cluster. A power of two.
    pub partitions: usize,
    /// The further copies of each partition, if this node founds the cluster.
    pub replicas: u8,
    pub secret: Vec<u8>,
    pub paced: bool,
    pub network: Arc<dyn Network>,
    /// A count that rises with each change that this node's own clients ask for.
    pub changes_by_clients: Box<dyn Fn() -> u64 + Send + Sync>,
}

#[cfg(any(test, feature = "fuzzing"))]
impl Options {
    /// For a node that joins nobody.
    pub(crate) fn plain(profile: Profile, partitions: usize, network: Arc<dyn Network>) -> Self {
        let (seeds, secret, changes_by_clients) = (Vec::new(), Vec::new(), Box::new(|| 0));
        Self {
            profile,
            seeds,
            map_store: None,
            partitions,
            replicas: 0,
            secret,
            paced: false,
            network,
            changes_by_clients,
        }
    }
}

/// This node's part in a cluster.
pub(crate) struct Cluster {
    pub local: Arc<Local>,
    pub ownership: Arc<Ownership>,
    pub membership: Arc<Membership>,
    pub rejoin: Arc<Rejoin>,
    pub notices: Arc<Notices>,
    meter: Arc<Meter>,
    migration: Migration,
    replication: Arc<Replication>,
    pub control: Control,
    pub routing: Routing,
}

impl Cluster {
    /// The store serves nothing from now until the node has been given partitions.
    pub(crate) fn new(
        options: Options,
        store: Arc<Store>,
        clock: Clock,
        features: Arc<Features>,
    ) -> Arc<Self> {
        let Options {
            profile, seeds, map_store, partitions, replicas, secret, paced, network, ..
        } = options;
        store.partition(1, clock.now());
        let dialer = Dialer::new(network, Some(secret.into()));
        let (links, counts) = (Links::new(dialer.clone()), Counts::default());
        let local = Arc::new(Local { store, clock, profile, dialer, links, features, counts });
        let ownership = Arc::new(Ownership::new(&local));
        let membership = Arc::new(Membership::new(
            &ownership,
            Founding { seeds, partitions, replicas },
            map_store,
        ));
        let rejoin = Arc::new(Rejoin::new(&membership));
        let notices = Arc::new(Notices::new(&membership, &rejoin, options.changes_by_clients));
        let meter = Arc::new(Meter::new(&membership));
        let migration = Migration::new(&membership, &rejoin, &notices, &meter, paced);
        let replication = Arc::new(Replication::new(&membership, &notices, &meter, paced));
        let (control, routing) =
            (Control::new(&membership, &rejoin, &meter), Routing::new(&ownership));
        Arc::new(Self {
            local,
            ownership,
            membership,
            rejoin,
            notices,
            meter,
            migration,
            replication,
            control,
            routing,
        })
    }

    /// Joins, and then does this node's share of the work for ever. Peers' links must be passed to
    /// [`Self::serve_peer`] meanwhile. Changes go to replicas from the `workers`, of which there is
    /// at least one.
    pub(crate) async fn run(self: Arc<Self>, workers: Vec<Handle>) {
        tokio::join!(
            self.membership.run(),
            self.meter.run(),
            self.migration.run(),
            self.replication.run(&workers),
            self.rejoin.keep_restoring(),
            self.control.heal(),
            join_all(self.local.features.services.iter().map(|it| it.run(&self))),
            self.routing.run(),
        );
    }

    pub(crate) fn host(&self) -> Host<'_> {
        let Local { store, features, .. } = &*self.local;
        Host { store, features, cluster: Some(self), now: self.local.now() }
    }

    /// Runs `delete` unless a value with this prefix could escape it: as a copy, or behind a gate
    /// that is about to open. The caller should then try again soon.
    pub(crate) fn unless_out_of_reach<T>(
        &self,
        prefix: &[u8],
        delete: impl FnOnce() -> T,
    ) -> Option<T> {
        self.replication.note_sweep();
        if self.ownership.lock().is_opening() {
            return None;
        }
        self.local.features.unless_lent(|_, key| key.starts_with(prefix), delete)
    }
}

impl Source for Cluster {
    fn report(&self, figures: &mut Figures) {
        self.membership.report(figures);
        self.replication.report(figures);
        report! { figures.gauge:
            "cluster_moves_failing" "1 while this node cannot send its partitions." => self.migration.sending.stands(),
            "cluster_recording_failing" "1 while moves cannot be put in the map." => self.migration.recording.stands(),
            "cluster_auto_scale_failing" "1 while the automatic mode cannot act." => self.control.auto_scaling.stands(),
            "cluster_client_replicas_seen" "1 once a client has seemed to keep replicas of its own." => self.routing.client_replicas.were_seen(),
        }
        figures.counts(&self.local.counts);
    }
}
