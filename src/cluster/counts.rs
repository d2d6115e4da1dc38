//! Counts of what a node does for and with the others, and of the faults that stand.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Cluster;
use crate::telemetry::counters::counters;
use crate::telemetry::lasting_fault::LastingFault;

counters! {
    pub(crate) Count COUNTS:
    PeerReads "peer_reads" "Keys read here for other nodes.",
    Bounces "cluster_bounces" "Operations sent again, because their partition had moved or their key was lent.",
    LateFrames "cluster_late_frames" "Frames that were not run because they had expired on their way here.",
    CopyHits "copy_hits" "Reads answered from a leased copy, with no message.",
    CopyConfirmations "copy_confirmations" "Reads answered from a copy that its owner confirmed.",
    Recalls "copy_recalls" "Times that a lent key was recalled.",
    LocalHits "cooperative_local_hits" "Blocks read and found here.",
    PeerHits "cooperative_peer_hits" "Blocks read and fetched from another node.",
    Misses "cooperative_misses" "Blocks read and found nowhere.",
    FailedFetches "cooperative_failed_fetches" "Fetches from a node that lacked the block or was silent.",
    Remarked "cooperative_remarked" "Evicted originals whose mark passed to a duplicate.",
    Relocated "cooperative_relocated" "Evicted originals that another node took in.",
    Dropped "cooperative_dropped" "Evicted originals that no node wanted.",
    Resolved "cooperative_resolved" "Originals that became duplicates because another node had one.",
}

#[derive(Default)]
pub(crate) struct Counts([AtomicU64; COUNTS.len()]);

impl Counts {
    pub(crate) fn add(&self, count: Count, amount: usize) {
        if amount > 0 {
            self.0[count as usize].fetch_add(amount as u64, Relaxed);
        }
    }

    pub(crate) fn get(&self, count: Count) -> u64 {
        self.0[count as usize].load(Relaxed)
    }
}

/// The tasks of a node that can fail for a long time.
#[derive(Default)]
pub(crate) struct Faults {
    pub membership: LastingFault,
    pub map_store: LastingFault,
    pub serving: LastingFault,
    pub moves: LastingFault,
    pub recording: LastingFault,
    pub auto_scale: LastingFault,
}

impl Cluster {
    /// Each gauge's name, help text and value.
    pub(crate) fn gauges(&self) -> Vec<(&'static str, &'static str, u64)> {
        let Faults { membership, map_store, serving, moves, recording, auto_scale } = &self.faults;
        let failing = [
            ("cluster_join_failing", "1 while this node cannot join its cluster.", membership),
            ("cluster_etcd_failing", "1 while this node cannot use etcd.", map_store),
            ("cluster_lease_lost", "1 while this node may not serve its keys.", serving),
            ("cluster_moves_failing", "1 while this node cannot send its partitions.", moves),
            ("cluster_recording_failing", "1 while moves cannot be put in the map.", recording),
            ("cluster_auto_scale_failing", "1 while the automatic mode cannot act.", auto_scale),
        ];
        let (map, silent) = (self.map(), self.peers.lock().unreachable());
        let owners = map.iter().flat_map(|map| &map.owners);
        let others = [
            (
                "cluster_unreachable_nodes",
                "Members that do not answer this node.",
                silent.len() as u64,
            ),
            (
                "cluster_unreachable_partitions",
                "Partitions whose owner does not answer this node.",
                owners.filter(|it| silent.contains(it)).count() as u64,
            ),
            (
                "cluster_prefixes_differ",
                "1 while an owner declares other cooperative prefixes than this node.",
                map.as_deref().and_then(|map| self.dissenter(map)).is_some().into(),
            ),
            (
                "cluster_client_replicas_seen",
                "1 once a client has seemed to keep replicas of its own.",
                self.replica_watch.has_seen.load(Relaxed).into(),
            ),
        ];
        let failing = failing.map(|(name, help, fault)| (name, help, fault.stands().into()));
        failing.into_iter().chain(others).collect()
    }
}
