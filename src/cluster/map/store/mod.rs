//! Where the map is kept. Requests never wait on it: nodes work from their own copy, and pass newer
//! ones to each other.
//!
//! It is in [`etcd`] if the nodes are given one, and otherwise in [`raft`] among the members. With
//! too few members for that, or with failover off, one member is the *leader*, and decides alone.

pub(crate) mod etcd;
pub(crate) mod raft;

use std::io;
use std::time::Duration;

use async_trait::async_trait;

use super::{Map, NodeId};

/// How long a lease, or a peer's confirmation in its place, lasts.
pub(crate) const MEMBER_LEASE: Duration = Duration::from_secs(3);

#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub(crate) enum Commit {
    Done,
    /// Another map has that epoch or a later one, and here is the newest.
    Overtaken(Box<Map>),
    /// The member that had to be without a lease has one.
    StillLeased,
}

/// What a commit depends on, besides the epoch.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Conditions {
    /// The committing member, which must still have the lease that it last renewed. A store that has
    /// lost that lease may have lost maps and others' leases too.
    pub by: Option<NodeId>,
    /// A member that must have no lease.
    pub unleased: Option<NodeId>,
    /// The cluster and epoch of another cluster's map, which must be the stored one, and gives way.
    pub replaces: Option<(u64, u64)>,
}

/// A linearizable store with leases. Every call must end within a few seconds.
#[async_trait]
pub(crate) trait MapStore: Send + Sync {
    /// The stored map, unless there is none, or it was the last one read and its cluster and epoch
    /// are those of `known`.
    async fn read(&self, known: Option<(u64, u64)>) -> io::Result<Stored>;

    /// Stores `map` if there is none or the stored one has a lower epoch, and if the conditions
    /// hold, all in one step. After an error it may still take effect.
    async fn commit(&self, map: &Map, conditions: Conditions) -> io::Result<Commit>;

    /// Makes sure that `member` has a lease, for at least [`MEMBER_LEASE`] from the start of this call.
    /// False if that is not the lease of the last renewal.
    async fn renew(&self, member: NodeId) -> io::Result<bool>;

    /// Whether it can go back to an earlier state, as when it is restored from a backup.
    fn can_lose_data(&self) -> bool {
        true
    }
}

#[derive(Debug)]
pub(crate) enum Stored {
    Nothing,
    Known,
    Other(Box<Map>),
}
