//! Changing the policy of a running store. Each shard converts its items' states a table at a time,
//! as part of its upkeep, and until then the old policy goes on looking after the rest.

use super::chunks::Chunks;
use super::{CodedOptions, Store};
use crate::clock::Seconds;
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
        for number in 0..self.shards.len() {
            let mut shard = self.lock(number, now);
            shard.catalog.switch_to(policy());
            // Chunks that are here already count as ordinary keys until they are written again.
            shard.chunks = coded.map(|options| Box::new(Chunks::new(options, number as u64)));
            shard.resize();
        }
        // A new ledger takes memory.
        self.make_room(0, now);
        true
    }
}
