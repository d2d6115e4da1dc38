//! Who the members are, which map this node follows, and whether it may serve.
//!
//! Maps spread with heartbeats and replies, so a request never waits for the map's store. A node
//! only ever takes up a map that was committed, and never goes back to an older one.

mod chores;
mod commit;
mod failover;
pub(crate) mod founding;
pub(crate) mod heartbeat;
mod join;
mod lease;
mod peers;
pub(crate) mod recovery;
mod restore;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

pub(crate) use self::commit::UpdateError;
use self::founding::Meeting;
pub(crate) use self::founding::{FormerSelf, Founding};
use self::lease::ServingLease;
use self::peers::Peers;
use super::map::store::MapStore;
use super::map::store::raft::RaftStore;
use super::map::{Map, Member, Role};
use super::{Local, Ownership, OwnershipTable, View};
use crate::telemetry::{Figures, LastingFault, report};

pub(crate) struct Membership {
    pub(super) local: Arc<Local>,
    pub(super) ownership: Arc<Ownership>,
    pub(super) founding: Founding,
    /// From its snapshot, until the node has joined.
    pub(super) former_self: Mutex<Option<FormerSelf>>,
    etcd: Option<Box<dyn MapStore>>,
    raft: RaftStore,
    /// Wakes the heartbeats, to spread a map that this node committed.
    announce: Notify,
    lease: ServingLease,
    peers: Mutex<Peers>,
    meeting: Mutex<Meeting>,
    pub(super) faults: Faults,
}

#[derive(Default)]
pub(super) struct Faults {
    pub membership: LastingFault,
    pub map_store: LastingFault,
    pub serving: LastingFault,
    recovery: LastingFault,
}

fn others(view: &View) -> impl Iterator<Item = &Member> {
    view.map.members.iter().filter(|it| view.me.is_some_and(|me| me != it.id))
}

impl Membership {
    pub(super) fn new(
        ownership: &Arc<Ownership>,
        founding: Founding,
        etcd: Option<Box<dyn MapStore>>,
    ) -> Self {
        Self {
            local: Arc::clone(&ownership.local),
            ownership: Arc::clone(ownership),
            founding,
            former_self: Mutex::default(),
            lease: ServingLease::new(etcd.is_some()),
            etcd,
            raft: RaftStore::new(&ownership.local.dialer),
            announce: Notify::new(),
            peers: Mutex::default(),
            meeting: Mutex::default(),
            faults: Faults::default(),
        }
    }

    pub(super) async fn run(self: &Arc<Self>) {
        tokio::join!(
            self.keep_membership(),
            self.keep_lease(),
            self.keep_confirmed(),
            self.send_heartbeats(),
            self.watch_peers(),
            self.call_departed_nodes(),
            self.do_chores(),
            self.raft.run(&self.ownership),
            self.keep_learning_from_raft(),
        );
    }

    /// The store that decides which map follows `map`, unless its leader does.
    fn store_of(&self, map: &Map) -> Option<&dyn MapStore> {
        self.etcd.as_deref().or(map.group.as_ref().map(|_| &self.raft as _))
    }

    /// Runs `action` unless the node has become somebody else since `view`.
    fn still(&self, view: &View, action: impl FnOnce(&mut Peers, &Map)) {
        let ownership = self.ownership.lock();
        if let Some(map) = ownership
            .map
            .as_ref()
            .filter(|map| map.cluster == view.map.cluster && ownership.me == view.me)
        {
            action(&mut self.peers.lock(), map);
        }
    }

    /// This node's role, if it is a member.
    pub(crate) fn role(&self) -> Option<Role> {
        let view = self.ownership.view()?;
        Some(view.map.member(view.me?)?.role)
    }

    fn follow(&self, ownership: &mut OwnershipTable, map: Map) {
        let me = map.member_of(self.local.profile.process).map(|it| it.id);
        let has_new_id = me != ownership.me
            || ownership.map.as_ref().is_some_and(|old| old.cluster != map.cluster);
        let services = self.local.features.services.iter();
        services.for_each(|it| it.follow(ownership.map.as_deref(), &map, has_new_id));
        if has_new_id {
            self.lease.revoke();
            let is_same_cluster =
                ownership.map.as_ref().is_some_and(|it| it.cluster == map.cluster);
            self.peers.lock().forget_all(is_same_cluster && ownership.me.is_none());
            match me {
                Some(id) => {
                    let (partitions, replicas) = (map.owners.len(), map.replicas());
                    tracing::info!(
                        id,
                        epoch = map.epoch,
                        partitions,
                        replicas,
                        "joined the cluster"
                    );
                    if self.founding.replicas > replicas {
                        tracing::warn!(
                            replicas,
                            "--replicas counts only at the founding; `admin replicas` changes the number"
                        );
                    }
                }
                None if ownership.is_leaving || ownership.me.is_none() => {}
                None => tracing::warn!(
                    epoch = map.epoch,
                    "no longer a member; dropping every item and joining again"
                ),
            }
        } else if let Some(old) = ownership.map.as_deref().filter(|_| me.is_some()) {
            join::log_changes(old, &map);
        }
        let map = Arc::new(map);
        self.peers.lock().follow(&map, me);
        self.raft.newest.follow(&map);
        let (has_leases, store, now) = (map.has_leases(), &self.local.store, self.local.now());
        ownership.follow(map, me, store, now);
        if !has_leases {
            // The gates that were open under a lease close before the lease is waived.
            ownership.enact(store, now);
        }
        self.lease.set_needed(has_leases);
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
        if !wanted(self.ownership.map().as_deref()) {
            return;
        }
        if let Err(problem) = map.check() {
            return tracing::error!(epoch = map.epoch, "ignored a cluster map: {problem}");
        }
        self.ownership.change(|ownership| {
            let is_fenced = |(cluster, id)| cluster == map.cluster && map.member(id).is_some();
            let is_too_early = ownership.is_recovering() && map.epoch < ownership.promised;
            if wanted(ownership.map.as_deref())
                && !ownership.fenced.is_some_and(is_fenced)
                && !is_too_early
            {
                self.follow(ownership, map.clone());
            }
        });
    }

    /// Takes up a committed map of our cluster, if it is newer than ours.
    pub(super) fn learn(&self, map: Map) {
        self.learn_or_switch(map, |_| false);
    }

    /// Those of the map are 0 until the node has reached its cluster.
    pub(super) fn report(&self, figures: &mut Figures) {
        let (view, silent) = (self.ownership.view(), self.unreachable());
        let (map, me) = (view.as_ref().map(|it| &it.map), view.as_ref().and_then(|it| it.me));
        let owners = || map.iter().flat_map(|map| &map.owners);
        report! { figures.gauge:
            "cluster_epoch" "The number of the newest cluster map seen." => map.map_or(0, |it| it.epoch),
            "cluster_members" "Members of the cluster, in any role." => map.map_or(0, |it| it.members.len()),
            "cluster_partitions" "Partitions in the cluster." => owners().count(),
            "cluster_partitions_owned" "Partitions that this node owns." => owners().filter(|&&it| Some(it) == me).count(),
            "cluster_moves_remaining" "Moves that the running plan has yet to make." => map.map_or(0, |it| it.moves().len()),
            "cluster_join_failing" "1 while this node cannot join its cluster." => self.faults.membership.stands(),
            "cluster_etcd_failing" "1 while this node cannot use etcd." => self.etcd.is_some() && self.faults.map_store.stands(),
            "cluster_majority_failing" "1 while this node cannot reach a majority of the voters." => self.etcd.is_none() && self.faults.map_store.stands(),
            "cluster_fails_over" "1 if a dead node would be replaced with no operator." => map.is_some_and(|it| it.protects_all()),
            "cluster_lease_lost" "1 while this node may not serve its keys." => self.faults.serving.stands(),
            "cluster_unreachable_nodes" "Members that do not answer this node." => silent.len(),
            "cluster_unreachable_partitions" "Partitions whose owner does not answer this node." => owners().filter(|it| silent.contains(it)).count(),
        }
        let (help, ours) = ("1 for this node's role, and 0 for the others.", self.role());
        for role in Role::ALL {
            figures.metric(
                "cluster_role",
                help,
                &[("role", role.name())],
                (ours == Some(role)).into(),
            );
        }
    }
}
