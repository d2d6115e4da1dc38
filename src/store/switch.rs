//! Changing the policy of a running store. Each shard converts its items' states a table at a time,
//! as part of its upkeep, and until then the old policy goes on looking after the rest.

use super::chunks::Chunks;
use super::{CodedOptions, Store};
use crate::base::clock::Seconds;
use crate::policy::Factory;

impl Store {
    /// Starts the change. False if the last one has not finished.
    pub(crate) fn set_policy(
        &self,
        policy: Factory,
        coded: Option<&CodedOptions>,
        now: Seconds,
    ) -> bool {
        if (0..self.shards.len()).any(|shard| self.lock(shard, now).catalog.is_switching()) {
            return false;
        }
        *self.shared.policy.lock() = policy;
        for (number, chunks) in Chunks::for_all(&self.shared, coded).into_iter().enumerate() {
            let mut shard = self.lock(number, now);
            shard.catalog.switch_to(policy());
            shard.set_chunks(chunks);
            shard.resize();
        }
        true
    }
}
