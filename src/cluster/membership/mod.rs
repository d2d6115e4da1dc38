//! Who the members are, which map this node follows, and whether it may serve.
//!
//! Maps spread with heartbeats and replies, so a request never waits for the map's store. A node
//! only ever takes up a map that was committed, and never goes back to an older one.

mod commit;
mod join;
pub(crate) mod liveness;
mod peers;
mod restore;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

pub(crate) use self::commit::UpdateError;
use self::liveness::ServingLease;
use self::peers::Peers;
use super::map::store::MapStore;
use super::map::{Map, Role};
use super::{Local, Ownership, OwnershipTable};
use crate::telemetry::{Figures, LastingFault, report};

pub(crate) struct Membership {
    pub(super) local: Arc<Local>,
    pub(super) ownership: Arc<Ownership>,
    seeds: Vec<String>,
    map_store: Option<Box<dyn MapStore>>,
    pub(super) founding_partitions: usize,
    /// Wakes the heartbeats, to spread a map that this node committed.
    announce: Notify,
    lease: ServingLease,
    peers: Mutex<Peers>,
    faults: Faults,
}

#[derive(Default)]
struct Faults {
    membership: LastingFault,
    map_store: LastingFault,
    serving: LastingFault,
}

impl Membership {
    pub(super) fn new(
        ownership: &Arc<Ownership>,
        seeds: Vec<String>,
        map_store: Option<Box<dyn MapStore>>,
        founding_partitions: usize,
    ) -> Self {
        Self {
            local: Arc::clone(&ownership.local),
            ownership: Arc::clone(ownership),
            lease: ServingLease::new(map_store.is_some()),
            seeds,
            map_store,
            founding_partitions,
            announce: Notify::new(),
            peers: Mutex::default(),
            faults: Faults::default(),
        }
    }

    pub(super) async fn run(self: &Arc<Self>) {
        tokio::join!(
            self.keep_membership(),
            self.keep_lease(),
            self.send_heartbeats(),
            self.watch_peers()
        );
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
                Some(id) => tracing::info!(id, epoch = map.epoch, "joined the cluster"),
                None => tracing::warn!(
                    epoch = map.epoch,
                    "no longer a member; dropping every item and joining again"
                ),
            }
        } else if let Some(old) = ownership.map.as_deref().filter(|_| me.is_some()) {
            join::log_changes(old, &map);
        }
        ownership.follow(Arc::new(map), me, &self.local.store, self.local.now());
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
            if wanted(ownership.map.as_deref()) && !ownership.fenced.is_some_and(is_fenced) {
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
        let (view, silent) = (self.ownership.view(), self.peers.lock().unreachable());
        let (map, me) = (view.as_ref().map(|it| &it.map), view.as_ref().and_then(|it| it.me));
        let owners = || map.iter().flat_map(|map| &map.owners);
        report! { figures.gauge:
            "cluster_epoch" "The number of the newest cluster map seen." => map.map_or(0, |it| it.epoch),
            "cluster_members" "Members of the cluster, in any role." => map.map_or(0, |it| it.members.len()),
            "cluster_partitions" "Partitions in the cluster." => owners().count(),
            "cluster_partitions_owned" "Partitions that this node owns." => owners().filter(|&&it| Some(it) == me).count(),
            "cluster_moves_remaining" "Moves that the running plan has yet to make." => map.map_or(0, |it| it.moves().len()),
            "cluster_join_failing" "1 while this node cannot join its cluster." => self.faults.membership.stands(),
            "cluster_etcd_failing" "1 while this node cannot use etcd." => self.faults.map_store.stands(),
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
