//! Many nodes as one cache.
//!
//! Keys hash to partitions, and the [`map`] gives each partition one owner. Any node [`route`]s any
//! key to its owner. What a node itself serves is in [`holdings`], which is where to start reading
//! for why there are never two owners; [`liveness`] has the other half of that argument.
//!
//! Nothing here touches a socket or the time except through [`Network`] and Tokio's clock, so the
//! same code runs in a seeded simulation.

pub(crate) mod balance;
pub(crate) mod control;
pub(crate) mod counts;
pub(crate) mod execute;
pub(crate) mod map;
pub(crate) mod membership;
pub(crate) mod migration;
pub(crate) mod notices;
pub(crate) mod ownership;
pub(crate) mod rejoin;
pub(crate) mod routing;
pub(crate) mod serve;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use self::balance::meter::Meter;
use self::counts::{Counts, Faults};
use self::map::store::{Commit, Conditions, MapStore};
use self::map::{Map, NodeId, Profile};
use self::membership::liveness::{Licence, Peers};
use self::notices::flush::RecentFlushes;
use self::ownership::{Holdings, View};
use self::rejoin::FailedWrites;
use self::routing::client_replicas::ReplicaWatch;
use self::routing::discovery::Addresses;
use crate::base::clock::Clock;
use crate::base::op::ItemLimit;
use crate::cooperation::node::Cooperation;
use crate::copies::holder::Borrower;
use crate::copies::owner::Lending;
use crate::peer::Network;
use crate::peer::batch::reply_room::ReplyRoom;
use crate::peer::link::Dialer;
pub(crate) use crate::peer::link::Links;
use crate::peer::message::{Message, Unanswered};
use crate::store::Store;

/// Changes tried in a row while other changes keep coming first.
const COMMIT_ATTEMPTS: usize = 50;
const MAY_YET_COMMIT: &str = "the change may still take effect, so check `tidecache admin status`";

pub(crate) struct Options {
    pub profile: Profile,
    /// Addresses of members to join through. With none and no `map_store`, the node founds a cluster.
    pub seeds: Vec<String>,
    pub map_store: Option<Box<dyn MapStore>>,
    /// The number of partitions, if this node founds the cluster. A power of two.
    pub partitions: usize,
    pub secret: Vec<u8>,
    pub paced: bool,
    pub network: Arc<dyn Network>,
    /// With none, this node keeps no copies.
    pub borrower: Option<Borrower>,
    pub gossip_interval: Duration,
}

/// What a server tells the client library.
#[derive(Serialize, Deserialize)]
pub(crate) struct Welcome {
    pub item_limit: ItemLimit,
    /// `None` from a lone server.
    pub map: Option<Map>,
}

/// Why the map was not changed, or may not have been.
#[derive(Debug, thiserror::Error)]
pub(crate) enum UpdateError<E> {
    /// The edit said no.
    #[error("{0}")]
    Refused(E),
    #[error("the cluster map cannot be changed now: {0}")]
    Unavailable(String),
}

type Inspector = dyn Fn(Value) -> Result<Value, String> + Send + Sync;

/// This node's part in a cluster.
pub(crate) struct Cluster {
    pub store: Arc<Store>,
    pub clock: Clock,
    pub profile: Profile,
    pub seeds: Vec<String>,
    pub map_store: Option<Box<dyn MapStore>>,
    pub founding_partitions: usize,
    pub paced: bool,
    pub dialer: Dialer,
    /// For messages. Workers have their own links for operations.
    pub links: Links,
    pub holdings: Mutex<Holdings>,
    pub view: watch::Sender<Option<Arc<View>>>,
    /// Wakes the heartbeats, to spread a map that this node committed.
    pub announce: Notify,
    pub licence: Licence,
    pub peers: Mutex<Peers>,
    pub meter: Mutex<Meter>,
    pub flushes: Mutex<RecentFlushes>,
    pub failed_writes: Mutex<FailedWrites>,
    /// Taken before `holdings`.
    pub lending: Mutex<Lending>,
    pub borrower: Option<Borrower>,
    pub cooperation: Cooperation,
    pub counts: Counts,
    pub faults: Faults,
    pub reply_room: ReplyRoom,
    pub addresses: Addresses,
    pub replica_watch: ReplicaWatch,
    /// How the server around this node counts its own clients' changes of items.
    pub changes_by_clients: OnceLock<Box<dyn Fn() -> u64 + Send + Sync>>,
    /// How the server around this node answers operators' questions that other nodes pass on.
    pub inspector: OnceLock<Box<Inspector>>,
}

impl Cluster {
    /// The store serves nothing from now until the node has been given partitions.
    pub(crate) fn new(options: Options, store: Arc<Store>, clock: Clock) -> Arc<Self> {
        store.partition(1, clock.now());
        let dialer = Dialer { network: options.network, secret: Some(options.secret.into()) };
        let Profile { memory_bytes, process, ref prefixes, .. } = options.profile;
        if !prefixes.is_empty() {
            store.shelve(prefixes, clock.now());
        }
        Arc::new(Self {
            reply_room: ReplyRoom::new(Arc::clone(&store)),
            store,
            clock,
            profile: options.profile,
            seeds: options.seeds,
            licence: Licence::new(options.map_store.is_some()),
            map_store: options.map_store,
            founding_partitions: options.partitions,
            paced: options.paced,
            links: Links::new(dialer.clone()),
            dialer,
            holdings: Mutex::default(),
            view: watch::Sender::new(None),
            announce: Notify::new(),
            peers: Mutex::default(),
            meter: Mutex::new(Meter::new(Instant::now())),
            flushes: Mutex::default(),
            failed_writes: Mutex::default(),
            lending: Mutex::default(),
            borrower: options.borrower,
            cooperation: Cooperation::new(options.gossip_interval, memory_bytes, process),
            counts: Counts::default(),
            faults: Faults::default(),
            addresses: Addresses::default(),
            replica_watch: ReplicaWatch::default(),
            changes_by_clients: OnceLock::new(),
            inspector: OnceLock::new(),
        })
    }

    /// Joins, and then does this node's share of the work for ever. Peers' links must be passed to
    /// [`Self::serve_peer`] meanwhile.
    pub(crate) async fn run(self: Arc<Self>) {
        tokio::join!(
            self.keep_membership(),
            self.keep_lease(),
            self.send_heartbeats(),
            self.watch_peers(),
            self.measure(),
            self.send_partitions(),
            self.record_moves(),
            self.clear_leftovers(),
            self.tidy_loans(),
            self.keep_copies(),
            self.cooperate(),
            self.look_up_members(),
        );
    }

    async fn keep_copies(&self) {
        if let Some(borrower) = &self.borrower {
            let mut charge = self.store.side_charge();
            borrower.run(&self.dialer, self.clock, |bytes| charge.set(bytes)).await;
        }
    }

    pub(crate) fn lent_keys(&self) -> usize {
        self.lending.lock().lent_keys()
    }

    /// Links for one thread to route over.
    pub(crate) fn new_links(&self) -> Links {
        Links::new(self.dialer.clone())
    }

    pub(crate) fn view(&self) -> Option<Arc<View>> {
        self.view.borrow().clone()
    }

    /// The newest map that this node has seen.
    pub(crate) fn map(&self) -> Option<Arc<Map>> {
        self.view.borrow().as_ref().map(|view| Arc::clone(&view.map))
    }

    /// The same, once there is one.
    pub(crate) async fn first_map(&self) -> Arc<Map> {
        let mut views = self.view.subscribe();
        loop {
            if let Some(map) = self.map() {
                return map;
            }
            let _ = views.changed().await;
        }
    }

    /// Changes the holdings, and makes the store and the routes follow.
    fn hold<T>(&self, change: impl FnOnce(&mut Holdings) -> T) -> T {
        let mut holdings = self.holdings.lock();
        let result = change(&mut holdings);
        self.view.send_replace(holdings.enact(&self.store, self.clock.now()).map(Arc::new));
        result
    }

    fn follow(&self, holdings: &mut Holdings, map: Map) {
        let me = map.member_of(self.profile.process).map(|it| it.id);
        let is_somebody_else = me != holdings.me
            || holdings.map.as_ref().is_some_and(|old| old.cluster != map.cluster);
        self.check_cooperation(&map, is_somebody_else);
        if is_somebody_else {
            self.licence.revoke();
            let is_same_cluster = holdings.map.as_ref().is_some_and(|it| it.cluster == map.cluster);
            self.peers.lock().forget_all(is_same_cluster && holdings.me.is_none());
            match me {
                Some(id) => tracing::info!(id, epoch = map.epoch, "joined the cluster"),
                None => tracing::warn!(
                    epoch = map.epoch,
                    "no longer a member; dropping every item and joining again"
                ),
            }
        } else if let Some(old) = holdings.map.as_deref().filter(|_| me.is_some()) {
            membership::join::log_changes(old, &map);
        }
        holdings.follow(Arc::new(map), me, &self.store, self.clock.now());
    }

    /// Takes up a committed map if it is newer than ours, or if `replaces` says that ours, of another
    /// cluster or missing, must give way.
    pub(crate) fn learn_or_switch(&self, map: Map, replaces: impl Fn(Option<&Map>) -> bool) {
        let wanted = |ours: Option<&Map>| match ours {
            Some(ours) if ours.cluster == map.cluster => {
                ours.epoch < map.epoch && !ours.conflicts_with(&map)
            }
            _ => replaces(ours),
        };
        if !wanted(self.map().as_deref()) {
            return;
        }
        if let Err(problem) = map.check() {
            return tracing::error!(epoch = map.epoch, "ignored a cluster map: {problem}");
        }
        self.hold(|holdings| {
            let is_fenced = |(cluster, id)| cluster == map.cluster && map.member(id).is_some();
            if wanted(holdings.map.as_deref()) && !holdings.fenced.is_some_and(is_fenced) {
                self.follow(holdings, map.clone());
            }
        });
    }

    /// Takes up a committed map of our cluster, if it is newer than ours.
    fn learn(&self, map: Map) {
        self.learn_or_switch(map, |_| false);
    }

    /// Commits the map that `edit` makes of the newest one. `edit` may be called several times.
    pub(crate) async fn update<E>(
        &self,
        mut edit: impl FnMut(&mut Map) -> Result<(), E>,
    ) -> Result<Arc<Map>, UpdateError<E>> {
        let unavailable = |why: &str| UpdateError::Unavailable(why.to_owned());
        for _ in 0..COMMIT_ATTEMPTS {
            let base = self
                .map()
                .ok_or_else(|| unavailable("this node has not reached its cluster yet"))?;
            let next = self.dated(base.successor(&mut edit).map_err(UpdateError::Refused)?);
            if let Commit::Done =
                self.commit(&base, &next, None).await.map_err(UpdateError::Unavailable)?
            {
                return Ok(Arc::new(next));
            }
        }
        Err(unavailable("other changes kept coming first"))
    }

    /// Tries once to make `next` the successor of `base`, and learns whichever map won.
    async fn commit(
        &self,
        base: &Map,
        next: &Map,
        unleased: Option<NodeId>,
    ) -> Result<Commit, String> {
        next.check()?;
        let holder = base.holder.and_then(|id| base.member(id));
        let result = match (&self.map_store, holder) {
            (Some(store), _) => {
                self.await_trust().await?;
                match self.view().ok_or("this node has not reached its cluster yet")? {
                    // A store that has gone back would not know that `base` is out of date.
                    view if (view.map.cluster, view.map.epoch) != (base.cluster, base.epoch) => {
                        Commit::Overtaken(Box::new(Map::clone(&view.map)))
                    }
                    view => {
                        let conditions = Conditions { by: view.me, unleased, replaces: None };
                        let committed = store.commit(next, conditions).await;
                        committed.map_err(|error| format!("{error}; {MAY_YET_COMMIT}"))?
                    }
                }
            }
            (None, Some(holder)) if holder.profile.process == self.profile.process => {
                self.commit_as_holder(next.clone())?
            }
            (None, Some(holder)) => {
                let asked = self
                    .ask(&holder.profile.address, &Message::Commit(Box::new(next.clone())))
                    .await;
                asked.map_err(|error| {
                    let cause =
                        format!("its holder, {}, does not answer: {error}", holder.profile.name);
                    if error.is_absent() { cause } else { format!("{cause}; {MAY_YET_COMMIT}") }
                })?
            }
            (None, None) => {
                return Err("this cluster keeps it in etcd; start the node with --etcd".to_owned());
            }
        };
        match &result {
            Commit::Done => {
                self.learn(next.clone());
                self.announce.notify_one();
            }
            Commit::Overtaken(newest) => self.learn(Map::clone(newest)),
            Commit::StillLeased => {}
        }
        Ok(result)
    }

    fn commit_as_holder(&self, next: Map) -> Result<Commit, &'static str> {
        next.check()?;
        self.hold(|holdings| {
            match holdings.map.as_deref().filter(|ours| ours.cluster == next.cluster) {
                Some(ours) if ours.epoch >= next.epoch => {
                    Ok(Commit::Overtaken(Box::new(ours.clone())))
                }
                Some(ours)
                    if ours.holder.is_some()
                        && ours.holder == holdings.me
                        && ours.epoch + 1 == next.epoch =>
                {
                    self.follow(holdings, next);
                    self.announce.notify_one();
                    Ok(Commit::Done)
                }
                _ => Err("it does not hold the map yet"),
            }
        })
    }

    fn ask<T: serde::de::DeserializeOwned>(
        &self,
        address: &str,
        message: &Message,
    ) -> impl Future<Output = Result<T, Unanswered>> + use<T> {
        self.links.to(address).ask(message)
    }

    /// Passes an operator's question to a member's inspector.
    pub(crate) fn inspect(
        &self,
        member: &map::Member,
        query: Value,
    ) -> impl Future<Output = Result<Value, String>> + use<> {
        let reply = self.ask(&member.profile.address, &Message::Inspect(query));
        async { reply.await.map_err(|error| error.to_string()) }
    }

    /// Sends one message to many members at once, and collects the replies in the same order.
    async fn ask_all<T: serde::de::DeserializeOwned>(
        &self,
        members: &[&map::Member],
        message: &Message,
    ) -> Vec<Result<T, Unanswered>> {
        let asked: Vec<_> =
            members.iter().map(|it| self.ask(&it.profile.address, message)).collect();
        let mut replies = Vec::with_capacity(asked.len());
        for reply in asked {
            replies.push(reply.await);
        }
        replies
    }
}
