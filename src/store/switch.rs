//! Changing the policy of a running store. Each shard converts its items' states a table at a time,
//! as part of its upkeep, and until then the old policy goes on looking after the rest.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::extension::Extension;
use super::shard::Shard;
use crate::base::Seconds;
use crate::policy::{self, Factory};

/// A policy under its name, with the evictors that come with it.
#[derive(Clone)]
pub(crate) struct Eviction {
    pub name: String,
    pub policy: Factory,
    pub evictors: Option<Arc<NewEvictors>>,
}

/// Makes one extension for each shard of a store, in order.
type NewEvictors = dyn Fn(&Store) -> Vec<Box<dyn Extension>> + Send + Sync;

impl Eviction {
    pub(crate) fn new(name: &str, policy: Factory) -> Self {
        Self { name: name.to_owned(), policy, evictors: None }
    }

    pub(crate) fn built_in(name: &str) -> Option<Self> {
        Some(Self::new(name, policy::factory(name)?))
    }
}

impl Store {
    /// Starts the change. False if the last one has not finished.
    pub(crate) fn set_policy(&self, eviction: &Eviction, now: Seconds) -> bool {
        if self.each_locked(now).any(|shard| shard.catalog.is_switching()) {
            return false;
        }
        *self.shared.policy.lock() = eviction.policy;
        self.attach_evictors(eviction, now, |shard| shard.catalog.switch_to((eviction.policy)()));
        true
    }

    /// Replaces the evictors of the last policy, each under the same lock as `switch`. The new ones
    /// know nothing of the items that are here until those are rewritten.
    pub(super) fn attach_evictors(
        &self,
        eviction: &Eviction,
        now: Seconds,
        switch: impl Fn(&mut Shard),
    ) {
        let mut evictors =
            eviction.evictors.as_ref().map_or(Vec::new(), |new| new(self)).into_iter();
        for mut shard in self.each_locked(now) {
            switch(&mut shard);
            shard.extensions.retain(|it| !it.belongs_to_policy());
            shard.extensions.extend(evictors.next());
            self.shared.weights.pooled[shard.number].store(0, Relaxed);
            shard.resize();
        }
    }
}
