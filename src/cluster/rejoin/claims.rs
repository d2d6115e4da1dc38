//! Bringing saved items back into use, less the keys that their stand-ins have noted.

use serde::{Deserialize, Serialize};
use tokio::task::yield_now;

use super::Rejoin;
use crate::base::MAX_PARTITIONS;
use crate::cluster::map::Map;
use crate::cluster::{PartitionState, Status, UpdateError};
use crate::store::{KeyFilter, PackedFilter, Partition, ScanCursor};

/// A stand-in's notes, for the next stand-in.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Bequest {
    pub(super) cluster: u64,
    /// Each with the term in which the next stand-in will need it.
    pub(super) notes: Vec<(Partition, u32, PackedFilter)>,
}

impl Rejoin {
    pub(crate) fn inherit(&self, Bequest { cluster, notes }: Bequest) {
        let mut ownership = self.ownership.lock();
        for (partition, term, notes) in
            notes.into_iter().filter(|it| usize::from(it.0) < MAX_PARTITIONS)
        {
            ownership.notes.inherit(cluster, partition, term, notes);
        }
    }

    /// Drops the saved items whose keys may be among the `notes`, unless the partition leaves `status`.
    pub(crate) async fn sift(&self, partition: Partition, status: Status, notes: &KeyFilter) {
        let store = &self.local.store;
        let mut cursor = (!notes.is_empty()).then(ScanCursor::default);
        while let Some(from) = cursor {
            {
                let ownership = self.ownership.lock();
                if !ownership.get(partition).is_some_and(|it| it.saved && it.status == status) {
                    return;
                }
                let mut keys;
                (keys, cursor) = store.keys_of(&[partition], from, self.local.now());
                keys.retain(|(_, key)| notes.may_contain(key));
                store.forget(&keys, self.local.now());
            }
            yield_now().await;
        }
    }

    /// Opens the saved partitions that have come to this node without a move.
    pub(crate) async fn keep_restoring(&self) {
        let mut views = self.ownership.subscribe();
        let is_due = |it: &PartitionState| it.saved && it.status == Status::Clearing;
        loop {
            views.mark_unchanged();
            let due = {
                let ownership = self.ownership.lock();
                let due = ownership.matching(|it| is_due(it) && !ownership.is_leaving).into_iter();
                due.map(|it| (it, ownership.notes.on(it).cloned())).collect::<Vec<_>>()
            };
            if due.is_empty() {
                let _ = views.changed().await;
                continue;
            }
            for (partition, notes) in &due {
                if let Some(notes) = notes {
                    self.sift(*partition, Status::Clearing, notes).await;
                }
            }
            self.membership.wait_out_other_servers().await;
            self.ownership.change(|ownership| {
                for (partition, notes) in due {
                    if ownership.is_leaving
                        || !ownership.get(partition).is_some_and(|it| is_due(&it))
                    {
                        continue;
                    } else if notes.is_some() {
                        ownership.cleared(&[partition]);
                    } else {
                        ownership.lose_saved_items(partition);
                    }
                    if ownership.get(partition).is_some_and(|it| !it.saved) {
                        ownership.notes.discard(partition);
                    }
                }
            });
        }
    }

    /// Makes every snapshot's items void, as a flush or a deletion by prefix must. False if the map
    /// could not be changed.
    pub(crate) async fn end_claims(&self) -> bool {
        let end = |map: &mut Map| {
            if std::mem::take(&mut map.claims).is_empty() { Err(()) } else { Ok(()) }
        };
        self.ownership.map().is_none_or(|map| map.claims.is_empty())
            || !matches!(self.membership.update(end).await, Err(UpdateError::Unavailable(_)))
    }
}
