//! A voter's log and vote. They are in memory, since a voter ends with its process.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::RangeBounds;
use std::sync::Arc;

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{Entry, EntryPayload, LogId, LogState, Membership, RaftLogReader, Vote};
use parking_lot::Mutex;

use super::Types;
use super::machine::Stored;
use crate::cluster::map::NodeId;

#[derive(Default)]
struct Contents {
    vote: Option<Vote<NodeId>>,
    purged: Option<LogId<NodeId>>,
    entries: BTreeMap<u64, Entry<Types>>,
}

#[derive(Clone)]
pub(super) struct Log(Arc<Mutex<Contents>>);

impl Log {
    /// Every voter starts with the same first entry, which names them all.
    pub(super) fn new(voters: &[NodeId]) -> Self {
        let voters = Membership::new(vec![voters.iter().copied().collect()], ());
        let first = Entry { log_id: LogId::default(), payload: EntryPayload::Membership(voters) };
        Self(Arc::new(Mutex::new(Contents { entries: [(0, first)].into(), ..Contents::default() })))
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> Stored<Vec<Entry<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        Ok(self.0.lock().entries.range(range).map(|(_, it)| it.clone()).collect())
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Stored<LogState<Types>> {
        let Contents { purged, entries, .. } = &*self.0.lock();
        let last = entries.values().next_back().map(|it| it.log_id);
        Ok(LogState { last_purged_log_id: *purged, last_log_id: last.or(*purged) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<NodeId>) -> Stored<()> {
        self.0.lock().vote = Some(*vote);
        Ok(())
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote<NodeId>>> {
        Ok(self.0.lock().vote)
    }

    async fn append<I>(&mut self, entries: I, callback: LogFlushed<Types>) -> Stored<()>
    where
        I: IntoIterator<Item = Entry<Types>> + Send,
    {
        self.0.lock().entries.extend(entries.into_iter().map(|it| (it.log_id.index, it)));
        callback.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId<NodeId>) -> Stored<()> {
        self.0.lock().entries.split_off(&from.index);
        Ok(())
    }

    async fn purge(&mut self, through: LogId<NodeId>) -> Stored<()> {
        let Contents { purged, entries, .. } = &mut *self.0.lock();
        *entries = entries.split_off(&(through.index + 1));
        *purged = Some(through);
        Ok(())
    }
}
