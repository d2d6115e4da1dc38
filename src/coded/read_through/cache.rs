//! The cache as read-through uses it: ordinary operations on ordinary keys, wherever they live.

use std::sync::Arc;

use crate::base::op::{Op, Outcome, Put, Ttl};
use crate::peer::batch::Batch;
use crate::server::node::Node;

/// For use on one worker.
pub(crate) struct Cache {
    pub node: Arc<Node>,
    pub worker: usize,
}

impl Cache {
    /// Runs `op` on each key in order, and shows each outcome.
    pub(crate) async fn apply(
        &self,
        keys: &[Vec<u8>],
        op: &Op<'_>,
        mut show: impl FnMut(&Outcome<'_>),
    ) {
        let Some((cluster, links)) = self.node.cluster_for(self.worker) else {
            let mut batch = self.node.store.batch(self.node.clock.now());
            for key in keys {
                batch.apply(self.node.store.hash(key), key, op).iter().for_each(&mut show);
            }
            return;
        };
        let mut batch = Batch::new(cluster, links, keys.iter().map(|key| (&key[..], op)));
        for _ in keys {
            batch.advance().await;
            batch.deliver(&mut show);
        }
    }

    /// Stores a value if it fits. One that does not is fetched again next time.
    pub(super) async fn set(&self, key: Vec<u8>, value: &[u8], ttl: Ttl) {
        if self.node.item_limit.allows(key.len(), 0, value.len()) {
            let put = Op::Put(Put { ttl, value: value.into(), ..Put::default() });
            self.apply(&[key], &put, |_| {}).await;
        }
    }
}

/// It is not of a chunk's form, and no object's name has a `#`.
pub(crate) fn manifest_key(object_key: &[u8]) -> Vec<u8> {
    [object_key, b"#manifest"].concat()
}
