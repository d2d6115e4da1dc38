//! The open connections, for the limit on their number and for `stats conns`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use dashmap::DashMap;

use super::node::Node;

#[derive(Debug)]
pub(super) struct Client {
    pub id: u64,
    pub address: String,
    pub listener: Arc<str>,
    pub last_command: AtomicU32,
    /// Whether it is waiting for the client to read replies.
    pub blocked: AtomicBool,
}

#[derive(Default)]
pub(super) struct Registry {
    clients: DashMap<u64, Arc<Client>>,
    open: AtomicUsize,
    last_id: AtomicU64,
}

impl Registry {
    pub(super) fn len(&self) -> usize {
        self.open.load(Relaxed)
    }

    pub(super) fn clients(&self) -> Vec<Arc<Client>> {
        let mut clients: Vec<_> =
            self.clients.iter().map(|entry| Arc::clone(entry.value())).collect();
        clients.sort_unstable_by_key(|client| client.id);
        clients
    }
}

/// A connection's place under the limit, given up when dropped.
pub(super) struct Admission {
    pub node: Arc<Node>,
    pub client: Arc<Client>,
}

impl Admission {
    /// `None` if the server has as many connections as it may.
    pub(super) fn new(node: &Arc<Node>, address: String, listener: &Arc<str>) -> Option<Self> {
        let registry = &node.connections;
        let one_more = |open: usize| (open < node.config.max_connections).then_some(open + 1);
        registry.open.fetch_update(Relaxed, Relaxed, one_more).ok()?;
        let client = Arc::new(Client {
            id: registry.last_id.fetch_add(1, Relaxed) + 1,
            address,
            listener: Arc::clone(listener),
            last_command: node.clock.now().into(),
            blocked: false.into(),
        });
        registry.clients.insert(client.id, Arc::clone(&client));
        Some(Self { node: Arc::clone(node), client })
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.node.connections.clients.remove(&self.client.id);
        self.node.connections.open.fetch_sub(1, Relaxed);
    }
}
