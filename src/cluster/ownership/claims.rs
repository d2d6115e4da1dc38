//! This node's side of the map's [claims](crate::cluster::map::Claim): its notes as a stand-in, and
//! its saved items as a claimant.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{OwnershipTable, PartitionState, Status};
use crate::base::Seconds;
use crate::cluster::map::Map;
use crate::store::{KeyFilter, PackedFilter, Partition, Store};

/// The notes on all partitions would take this part of the memory limit, up to [`MAX_BYTES`].
const MEMORY_SHARE: usize = 32;
const MAX_BYTES: usize = 32 << 20;

#[derive(Default)]
pub(crate) struct Notes {
    /// For each partition that this node stands in for, the keys that clients have tried to change.
    filters: Vec<Option<Arc<KeyFilter>>>,
    /// From earlier stand-ins, each with the cluster and the term that it is for.
    inherited: BTreeMap<Partition, (u64, u32, PackedFilter)>,
    has_changed: bool,
}

impl Notes {
    pub(crate) fn on(&self, partition: Partition) -> Option<&Arc<KeyFilter>> {
        self.filters.get(usize::from(partition))?.as_ref()
    }

    pub(crate) fn inherit(
        &mut self,
        cluster: u64,
        partition: Partition,
        term: u32,
        notes: PackedFilter,
    ) {
        // Notes that come late must not replace those for a later term.
        if self.inherited.get(&partition).is_none_or(|it| it.0 != cluster || it.1 <= term) {
            self.inherited.insert(partition, (cluster, term, notes));
        }
    }

    pub(crate) fn discard(&mut self, partition: Partition) {
        self.has_changed |= self.filters[usize::from(partition)].take().is_some();
    }

    pub(super) fn start_afresh(&mut self, partitions: usize) {
        self.filters = vec![None; partitions];
    }

    /// `is_new` if the partition has become ours with this map.
    pub(super) fn follow(
        &mut self,
        map: &Map,
        partition: Partition,
        is_ours: bool,
        is_new: bool,
        memory_bytes: usize,
    ) {
        let is_due = |it: &(u64, u32, _)| it.0 != map.cluster || it.1 <= map.term(partition);
        let is_due = self.inherited.get(&partition).is_some_and(is_due);
        let inherited = is_due.then(|| self.inherited.remove(&partition)).flatten();
        let claim = map.claim(partition).filter(|_| is_ours);
        if claim.is_none() || is_new {
            self.discard(partition);
        }
        let Some(claim) = claim.filter(|_| is_new) else { return };
        let bytes = (memory_bytes / MEMORY_SHARE).min(MAX_BYTES) / self.filters.len();
        let filter = match inherited.filter(|it| (it.0, it.1) == (map.cluster, claim.term)) {
            _ if !claim.is_inherited => KeyFilter::new(bytes),
            Some((.., notes)) => KeyFilter::unpack(&notes, bytes),
            // The claimant will find that there are no notes, and drop its items.
            None => return,
        };
        (self.filters[usize::from(partition)], self.has_changed) = (Some(Arc::new(filter)), true);
    }

    pub(super) fn enact(&mut self, store: &Store, now: Seconds) {
        if std::mem::take(&mut self.has_changed) {
            let has_any = self.filters.iter().any(Option::is_some);
            store.set_filters(&self.filters.iter().filter(|_| has_any).cloned().collect(), now);
        }
    }
}

impl PartitionState {
    pub(super) fn lose_saved_items(&mut self) {
        (self.saved, self.leftovers) = (false, true);
        if let Status::Receiving(_) = self.status {
            self.status = Status::Absent;
        }
    }
}

impl OwnershipTable {
    /// Keeps the loaded items of the partitions that `process` has a claim on. Returns their number.
    pub(crate) fn keep_claimed_items(&mut self, process: u64) -> usize {
        let claims = self.map.iter().flat_map(|map| &map.claims).filter(|it| it.process == process);
        let keep = |state: &mut PartitionState| (state.saved, state.leftovers) = (true, false);
        claims.map(|it| keep(&mut self.all[usize::from(it.partition)])).count()
    }

    pub(crate) fn lose_saved_items(&mut self, partition: Partition) {
        let state = self.all.get_mut(usize::from(partition)).filter(|it| it.saved);
        state.into_iter().for_each(PartitionState::lose_saved_items);
    }
}
