//! What a Raft group agrees on: the newest map, and when each member last renewed its lease.
//!
//! Clocks are no part of that. A voter times a lease from when it applied the renewal, which is
//! after the member asked for it. A map that expels a member names the renewal that its proposer
//! has seen run out, and takes effect only if that is still the last.

use std::collections::BTreeMap;
use std::sync::Arc;

use openraft::storage::{RaftStateMachine, Snapshot};
use openraft::{
    EmptyNode, Entry, EntryPayload, LogId, RaftSnapshotBuilder, SnapshotMeta, StorageError,
    StoredMembership,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{Newest, Types};
use crate::cluster::map::store::{Commit, MEMBER_LEASE};
use crate::cluster::map::{Map, NodeId};

pub(super) type Stored<T> = Result<T, StorageError<NodeId>>;
pub(super) type Meta = SnapshotMeta<NodeId, EmptyNode>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    Renew(Vec<NodeId>),
    Commit {
        map: Box<Map>,
        /// A member, and the index of its last renewal.
        unleased: Option<(NodeId, u64)>,
    },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct State {
    /// `None` until the group has committed one.
    map: Option<Map>,
    /// For each member, the index in the log of its last renewal.
    renewals: BTreeMap<NodeId, u64>,
}

struct Applied {
    meta: Meta,
    state: State,
    renewed_at: BTreeMap<NodeId, Instant>,
    /// Any lease that `renewed_at` lacks began before this, perhaps in an earlier group.
    known_since: Instant,
    snapshot: Option<(Meta, State)>,
}

#[derive(Clone)]
pub(super) struct Machine {
    group: u64,
    applied: Arc<Mutex<Applied>>,
    newest: Newest,
}

impl Machine {
    /// If this node's `last` machine applied the map that named this group, it saw every renewal of the
    /// group before. A member that was silent then need not be waited for again.
    pub(super) fn new(group: u64, newest: Newest, last: Option<&Self>) -> Self {
        let (meta, state, renewed_at, snapshot) = Default::default();
        let mut applied =
            Applied { meta, state, renewed_at, known_since: Instant::now(), snapshot };
        let cluster = newest.get().map(|it| it.cluster);
        let names_group = |map: &Map| Some(map.cluster) == cluster && map.epoch == group;
        if let Some(last) = last
            .map(|it| it.applied.lock())
            .filter(|it| it.state.map.as_ref().is_some_and(names_group))
        {
            (applied.renewed_at, applied.known_since) = (last.renewed_at.clone(), last.known_since);
        }
        Self { group, applied: Arc::new(Mutex::new(applied)), newest }
    }

    /// The index of a member's last renewal, or 0, unless the lease that it gave may still be running.
    pub(super) fn lapsed_renewal(&self, member: NodeId) -> Option<u64> {
        let applied = self.applied.lock();
        let renewed_at = applied.renewed_at.get(&member).unwrap_or(&applied.known_since);
        (renewed_at.elapsed() > MEMBER_LEASE).then(|| applied.state.last_renewal(member))
    }

    fn run(&self, applied: &mut Applied, index: u64, command: Command) -> Option<Commit> {
        let Applied { state, renewed_at, .. } = applied;
        let (next, unleased) = match command {
            Command::Renew(members) => {
                state.renewals.extend(members.iter().map(|&it| (it, index)));
                renewed_at.extend(members.iter().map(|&it| (it, Instant::now())));
                return None;
            }
            Command::Commit { map, unleased } => (*map, unleased),
        };
        let (epoch, group) = match &state.map {
            Some(map) => (map.epoch, map.group.as_ref().map(|it| it.id)),
            None => (self.group, Some(self.group)),
        };
        if group != Some(self.group) || next.epoch.checked_sub(1) != Some(epoch) {
            return state.map.clone().map(|newest| Commit::Overtaken(newest.into()));
        } else if unleased.is_some_and(|(member, last)| state.last_renewal(member) != last) {
            return Some(Commit::StillLeased);
        }
        state.renewals.retain(|&id, _| next.member(id).is_some());
        renewed_at.retain(|&id, _| next.member(id).is_some());
        self.newest.offer(state.map.insert(next));
        Some(Commit::Done)
    }
}

impl State {
    fn last_renewal(&self, member: NodeId) -> u64 {
        self.renewals.get(&member).copied().unwrap_or(0)
    }
}

fn snapshot_of((meta, state): &(Meta, State)) -> Snapshot<Types> {
    Snapshot { meta: meta.clone(), snapshot: Box::new(state.clone()) }
}

impl RaftSnapshotBuilder<Types> for Machine {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        let Applied { meta, state, snapshot, .. } = &mut *self.applied.lock();
        meta.snapshot_id = meta.last_log_id.map_or(0, |it| it.index).to_string();
        Ok(snapshot_of(snapshot.insert((meta.clone(), state.clone()))))
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> Stored<(Option<LogId<NodeId>>, StoredMembership<NodeId, EmptyNode>)> {
        let meta = &self.applied.lock().meta;
        Ok((meta.last_log_id, meta.last_membership.clone()))
    }

    async fn apply<I>(&mut self, entries: I) -> Stored<Vec<Option<Commit>>>
    where
        I: IntoIterator<Item = Entry<Types>> + Send,
    {
        let applied = &mut *self.applied.lock();
        let apply = |Entry { log_id, payload }: Entry<Types>| {
            applied.meta.last_log_id = Some(log_id);
            match payload {
                EntryPayload::Normal(command) => return self.run(applied, log_id.index, command),
                EntryPayload::Membership(it) => {
                    applied.meta.last_membership = StoredMembership::new(Some(log_id), it);
                }
                EntryPayload::Blank => {}
            }
            None
        };
        Ok(entries.into_iter().map(apply).collect())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<State>> {
        Ok(Box::default())
    }

    async fn install_snapshot(&mut self, meta: &Meta, state: Box<State>) -> Stored<()> {
        state.map.iter().for_each(|map| self.newest.offer(map));
        *self.applied.lock() = Applied {
            snapshot: Some((meta.clone(), State::clone(&state))),
            meta: meta.clone(),
            state: *state,
            renewed_at: BTreeMap::new(),
            known_since: Instant::now(),
        };
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        Ok(self.applied.lock().snapshot.as_ref().map(snapshot_of))
    }
}
