//! What a caller must know of a cluster to send each key to its owner.

use super::codec::Sender;
use crate::base::MAX_PARTITIONS;
use crate::store::{Partition, partition_of};

/// The layout of the cluster's map as JSON. A new field with a default does not change it.
pub(crate) const MAP_VERSION: u32 = 1;

/// Never reused, so a process that restarts or is expelled comes back as somebody else.
pub(crate) type NodeId = u32;

pub(crate) trait Routes: Send + Sync {
    /// The map that these routes come from.
    fn sender(&self) -> Sender;
    /// Whom to ask for each partition.
    fn owners(&self) -> &[NodeId];
    fn address(&self, node: NodeId) -> Option<&str>;
    /// The caller's own id, if it is a member.
    fn me(&self) -> Option<NodeId>;
    /// The nodes that have all of a partition besides its owner, if the cluster keeps replicas.
    fn replicas(&self, partition: Partition) -> Option<&[NodeId]>;

    /// Without leases, no replica answers a read or takes over by itself.
    fn has_leases(&self) -> bool;

    fn is_replicated(&self) -> bool {
        self.replicas(0).is_some()
    }

    #[inline]
    fn partition(&self, key: &[u8]) -> Partition {
        partition_of(key, self.owners().len())
    }
}

/// Checks what every reader of a map relies on.
pub(crate) fn check_layout(version: u32, partitions: usize) -> Result<(), &'static str> {
    if version != MAP_VERSION {
        Err("the map was written by a newer release")
    } else if !partitions.is_power_of_two() || partitions > MAX_PARTITIONS {
        Err("the map has an impossible number of partitions")
    } else {
        Ok(())
    }
}
