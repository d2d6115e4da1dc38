//! Announcing a stop, so that others take over at once and no request fails.
//!
//! The node shuts its gates, lets its replicas catch up, and commits a map without itself. Requests
//! bounce meanwhile, and it stays long enough to point them to the new owners.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::{Bequest, Rejoin};
use crate::cluster::map::{LOSS_TERMS, Leave, Map, NodeId};
use crate::cluster::{Message, OwnershipTable, Status};
use crate::store::{PackedFilter, Partition};

/// For replicas that are being filled, and then for replicas and targets to answer.
const FILL_LIMIT: Duration = Duration::from_secs(3);
const DRAIN_LIMIT: Duration = Duration::from_secs(1);
/// For the commit, while the map does not change and in all.
const STANDSTILL_LIMIT: Duration = Duration::from_secs(5);
const COMMIT_LIMIT: Duration = Duration::from_secs(15);
/// For requests that were sent before their nodes heard of the stop.
const LINGER: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_millis(20);
const NOTES_PER_MESSAGE: usize = 64;

/// What a member that has announced its stop adds to its snapshot.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Farewell {
    pub(super) process: u64,
    /// If it was the last member, the map and its notes as a stand-in.
    pub(super) stopped_map: Option<Map>,
    pub(super) notes: Vec<(Partition, u32, PackedFilter)>,
}

async fn wait_while(limit: Duration, mut is_busy: impl FnMut() -> bool) {
    let deadline = Instant::now() + limit;
    while is_busy() && Instant::now() < deadline {
        sleep(RETRY).await;
    }
}

/// How the partitions stand. `saves` if there will be a snapshot.
fn inventory(ownership: &OwnershipTable, map: &Map, saves: bool) -> Leave {
    let mut leave = Leave::default();
    for (partition, state) in map.partitions().filter_map(|it| Some((it, ownership.get(it)?))) {
        let has_items = state.saved
            || state.status.is_served()
            || matches!(state.status, Status::Promoted | Status::Yielding);
        leave.arrived.extend((state.term > map.term(partition)).then_some(partition));
        leave.handed.extend(matches!(state.status, Status::Handed { .. }).then_some(partition));
        leave.saved.extend((saves && has_items).then_some(partition));
        leave.noted.extend(ownership.notes.on(partition).map(|_| partition));
    }
    leave
}

impl Rejoin {
    /// Call it while the cluster runs and peers are still served. `saves` if there will be a snapshot.
    pub(crate) async fn leave(&self, saves: bool) {
        let Some((map, me)) = self.ownership.view().and_then(|it| Some((it.map.clone(), it.me?)))
        else {
            return self.ownership.change(|ownership| ownership.is_leaving = true);
        };
        let is_worthwhile = match map.members.len() - 1 {
            // Alone, the map matters only if it outlives this process and others may wait for it.
            0 => map.is_in_etcd() || (saves && !map.departures.is_empty()),
            others => self.membership.unreachable().len() < others,
        };
        if !(is_worthwhile && map.is_upgraded() && self.membership.can_commit()) {
            return;
        }
        wait_while(FILL_LIMIT, || self.is_filling_first_replicas(me)).await;
        *self.shut_at.lock() = Some(Instant::now());
        self.ownership.change(|ownership| ownership.is_leaving = true);
        let _ =
            timeout(DRAIN_LIMIT, self.local.store.unacknowledged(self.local.now()).wait()).await;
        let is_in_doubt = |status| matches!(status, Status::Handed { arrived: false, .. });
        wait_while(DRAIN_LIMIT, || {
            !self.ownership.lock().matching(|it| is_in_doubt(it.status)).is_empty()
        })
        .await;
        match self.commit_departure(me, saves).await {
            Ok(()) => self.bid_farewell().await,
            Err(why) => tracing::warn!(
                "stopping unannounced, since the cluster map cannot be changed: {why}"
            ),
        }
    }

    fn is_filling_first_replicas(&self, me: NodeId) -> bool {
        let (Some(map), silent) = (self.ownership.map(), self.membership.unreachable()) else {
            return false;
        };
        let mut bare =
            map.partitions().filter(|&it| map.owner(it) == me && map.in_step(it).is_empty());
        bare.any(|it| map.unfilled(it).any(|follower| !silent.contains(&follower)))
    }

    async fn commit_departure(&self, me: NodeId, saves: bool) -> Result<(), String> {
        let (started, mut standstill) = (Instant::now(), (0, Instant::now()));
        let mut trouble = "other changes kept coming first".to_owned();
        loop {
            let (base, leave) = {
                let ownership = self.ownership.lock();
                let base =
                    ownership.map.clone().filter(|it| ownership.me == Some(me) && !it.is_stopped);
                let Some(base) = base else { return Ok(()) };
                let leave = inventory(&ownership, &base, saves);
                (base, leave)
            };
            if standstill.0 != base.epoch {
                standstill = (base.epoch, Instant::now());
            }
            if standstill.1.elapsed() > STANDSTILL_LIMIT || started.elapsed() > COMMIT_LIMIT {
                return Err(trouble);
            }
            let Ok(next) = self.membership.successor(&base, |map| {
                map.leave(me, &leave);
                Ok::<_, Infallible>(())
            });
            self.bequeath_notes(&next).await;
            if let Err(why) = self.membership.commit(&base, &next, None).await {
                trouble = why;
                sleep(RETRY).await;
            }
        }
    }

    /// This node's notes for the claims that `map` passes on, with the stand-in's term.
    fn notes_for(&self, map: &Map) -> Vec<(Partition, u32, PackedFilter)> {
        let ownership = self.ownership.lock();
        let inherited = map.claims.iter().filter(|it| it.is_inherited);
        inherited
            .filter_map(|it| {
                Some((it.partition, it.term, ownership.notes.on(it.partition)?.pack()))
            })
            .collect()
    }

    /// An heir that does not get them has no notes, which costs the claimant its items.
    async fn bequeath_notes(&self, next: &Map) {
        let mut by_heir = BTreeMap::<_, Vec<_>>::new();
        for notes in self.notes_for(next).into_iter().filter(|_| !next.is_stopped) {
            by_heir.entry(next.owner(notes.0)).or_default().push(notes);
        }
        let mut replies = Vec::new();
        for (heir, notes) in
            by_heir.iter().filter_map(|(&id, notes)| Some((next.member(id)?, notes)))
        {
            for notes in notes.chunks(NOTES_PER_MESSAGE) {
                let bequest =
                    Message::Bequest(Bequest { cluster: next.cluster, notes: notes.to_vec() });
                replies.push(timeout(
                    DRAIN_LIMIT,
                    self.local.ask::<()>(&heir.profile.address, &bequest),
                ));
            }
        }
        join_all(replies).await;
    }

    async fn bid_farewell(&self) {
        let Some(map) = self.ownership.map() else { return };
        let (process, mut notes) = (self.local.profile.process, Vec::new());
        let stopped_map =
            (map.is_stopped && map.member_of(process).is_some()).then(|| Map::clone(&map));
        if stopped_map.is_some() {
            notes = self.notes_for(&map);
            notes.iter_mut().for_each(|(_, term, _)| *term += LOSS_TERMS);
        }
        // A flush finds the claims that it must end by asking the members.
        if stopped_map.is_some() || self.membership.spread(&map).await {
            *self.farewell.lock() = Some(Farewell { process, stopped_map, notes });
        }
        tracing::info!(epoch = map.epoch, "left the cluster");
        sleep(LINGER).await;
    }
}
