//! Every key, wherever it lives, as one worker reaches it.

use std::sync::Arc;

use crate::base::{Clock, Op, Outcome};
use crate::cluster::Cluster;
use crate::peer::{Links, RoutedBatch};
use crate::store::Store;

pub(crate) struct Keyspace {
    pub store: Arc<Store>,
    pub clock: Clock,
    /// With this worker's own links to the other nodes. `None` on a lone server.
    pub cluster: Option<(Arc<Cluster>, Links)>,
}

impl Keyspace {
    /// `None` on a lone server.
    pub(crate) fn route<'a>(
        &'a self,
        operations: impl Iterator<Item = (&'a [u8], &'a Op<'a>)>,
    ) -> Option<RoutedBatch<'a>> {
        let (cluster, links) = self.cluster.as_ref()?;
        Some(RoutedBatch::new(&**cluster, links, operations))
    }

    /// Runs `op` on each key in order for the server itself, and shows each outcome, perhaps under
    /// a shard's lock.
    pub(crate) async fn apply(
        &self,
        keys: &[Vec<u8>],
        op: &Op<'_>,
        mut show: impl FnMut(&Outcome<'_>),
    ) {
        let Some(mut batch) = self.route(keys.iter().map(|key| (&key[..], op))) else {
            let mut store = self.store.batch(self.clock.now());
            for key in keys {
                let _ = store.execute(&(), self.store.hash(key), key, op, |it| show(&it));
            }
            return;
        };
        for _ in keys {
            batch.advance().await;
            batch.deliver(&mut show);
        }
    }
}
