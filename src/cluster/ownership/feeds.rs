//! Which followers get the changes of each partition that this node owns.
//!
//! No change to a partition is revealed until each of its *feeds* has acknowledged it. A feed
//! therefore begins before the map puts its follower in step, and ends only after the follower
//! knows that it no longer is.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::base::Seconds;
use crate::cluster::map::{Map, NodeId};
use crate::store::{Journal, Partition, Store};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FeedState {
    Filling,
    /// The follower is in step, or may be put in step.
    Filled,
    /// It is to end as soon as that is safe.
    Dropped,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Feed {
    pub to: NodeId,
    pub state: FeedState,
}

#[derive(Default)]
pub(crate) struct Feeds {
    by_partition: Vec<Vec<Feed>>,
    /// A follower keeps its journal for as long as both nodes are members.
    journals: BTreeMap<NodeId, Arc<Journal>>,
    /// Rises before the store sees a feed begin or end. It can be read without the table's lock.
    pub version: Arc<AtomicU64>,
    /// For each owner that this node follows, the number of its latest session.
    pub sessions: BTreeMap<NodeId, u64>,
    has_changed: bool,
    /// Journals that the store has yet to lose.
    ended: Vec<Arc<Journal>>,
    /// Journals whose waiting replies must fail.
    abandoned: Vec<Arc<Journal>>,
}

impl Feeds {
    pub(crate) fn of(&self, partition: Partition) -> &[Feed] {
        self.by_partition.get(usize::from(partition)).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn state(&self, partition: Partition, to: NodeId) -> Option<FeedState> {
        self.of(partition).iter().find(|it| it.to == to).map(|it| it.state)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = (Partition, Feed)> {
        (0..)
            .zip(&self.by_partition)
            .flat_map(|(partition, feeds)| feeds.iter().map(move |it| (partition, *it)))
    }

    pub(crate) fn journals(&self) -> &BTreeMap<NodeId, Arc<Journal>> {
        &self.journals
    }

    pub(crate) fn begin(&mut self, partition: Partition, to: NodeId, state: FeedState) {
        self.journals.entry(to).or_default();
        self.by_partition[usize::from(partition)].push(Feed { to, state });
        self.has_changed = true;
    }

    /// Gives each feed the state that `next` says, or ends it.
    pub(crate) fn revise(&mut self, mut next: impl FnMut(Partition, Feed) -> Option<FeedState>) {
        for (partition, feeds) in (0..).zip(&mut self.by_partition) {
            let count = feeds.len();
            feeds.retain_mut(|it| next(partition, *it).map(|state| it.state = state).is_some());
            self.has_changed |= feeds.len() < count;
        }
    }

    /// `is_new` if the partition has become ours with this map. The last map was that of `old_epoch`.
    pub(super) fn follow(
        &mut self,
        map: &Map,
        old_epoch: u64,
        partition: Partition,
        is_ours: bool,
        is_new: bool,
    ) {
        let feeds = &mut self.by_partition[usize::from(partition)];
        let count = feeds.len();
        feeds.retain(|it| is_ours && !is_new && map.member(it.to).is_some());
        self.has_changed |= feeds.len() < count;
        // In a map that this node has missed, a follower may have been told to drop its items.
        let is_in_doubt = |to| {
            old_epoch + 1 < map.epoch && map.member(to).is_some_and(|it| it.dropped_at > old_epoch)
        };
        let stands = |to| {
            map.in_step(partition).contains(&to)
                || (map.unfilled(partition).any(|it| it == to) && !is_in_doubt(to))
        };
        for feed in feeds.iter_mut().filter(|it| !stands(it.to)) {
            feed.state = FeedState::Dropped;
        }
        for &to in map.in_step(partition).iter().filter(|_| is_new) {
            self.begin(partition, to, FeedState::Filled);
        }
        for to in map.unfilled(partition).filter(|_| is_ours) {
            self.has_changed |= !self.journals.contains_key(&to);
            self.journals.entry(to).or_default();
        }
    }

    /// The partition's items are lost, so the replies that wait for its feeds must not be sent.
    pub(super) fn abandon(&mut self, partition: Partition) {
        let feeds = &self.by_partition[usize::from(partition)];
        self.abandoned.extend(feeds.iter().filter_map(|it| self.journals.get(&it.to)).cloned());
    }

    /// This node has become somebody else.
    pub(super) fn end_all(&mut self, partitions: usize) {
        self.abandoned.extend(self.journals.values().cloned());
        self.ended.extend(std::mem::take(&mut self.journals).into_values());
        self.by_partition = vec![Vec::new(); partitions];
        self.sessions.clear();
    }

    pub(super) fn forget_former_members(&mut self, map: &Map) {
        let gone = self.journals.iter().filter(|(id, _)| map.member(**id).is_none());
        self.ended.extend(gone.map(|(_, journal)| Arc::clone(journal)));
        self.journals.retain(|&id, _| map.member(id).is_some());
        self.sessions.retain(|&id, _| map.member(id).is_some());
    }

    /// Call it once the gates of the partitions that were lost are closed.
    pub(super) fn enact(&mut self, store: &Store, now: Seconds) {
        self.abandoned.drain(..).for_each(|it| it.abandon());
        if !std::mem::take(&mut self.has_changed) && self.ended.is_empty() {
            return;
        }
        self.version.fetch_add(1, SeqCst);
        let (ids, journals): (Vec<NodeId>, Vec<_>) = self.journals.clone().into_iter().unzip();
        let places = |feeds: &Vec<Feed>| {
            feeds.iter().filter_map(|it| ids.binary_search(&it.to).ok()).collect()
        };
        let followers = self.by_partition.iter().filter(|_| !journals.is_empty()).map(places);
        store.set_journals(&journals, &followers.collect(), now);
        self.ended.drain(..).for_each(|it| it.acknowledge(u64::MAX));
    }
}
