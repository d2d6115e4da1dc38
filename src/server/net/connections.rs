//! The open connections, for the limit on their number and for `stats conns`.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use dashmap::DashMap;

use crate::server::node::Node;

#[derive(Debug)]
pub(crate) struct Client {
    pub address: Box<str>,
    pub listener: Arc<str>,
    pub last_command: AtomicU32,
    /// Whether it is waiting for the client to read replies.
    pub blocked: AtomicBool,
}

#[derive(Default)]
pub(crate) struct Connections {
    clients: DashMap<u64, Arc<Client>>,
    open: AtomicUsize,
    last_id: AtomicU64,
}

impl Connections {
    pub(crate) fn len(&self) -> usize {
        self.open.load(Relaxed)
    }

    pub(crate) fn clients(&self) -> Vec<(u64, Arc<Client>)> {
        let mut clients: Vec<_> =
            self.clients.iter().map(|entry| (*entry.key(), Arc::clone(entry.value()))).collect();
        clients.sort_unstable_by_key(|(id, _)| *id);
        clients
    }
}

/// A connection's place under the limit, given up when dropped.
pub(crate) struct Admission {
    pub node: Arc<Node>,
    pub client: Arc<Client>,
    id: Option<NonZeroU64>,
}

impl Admission {
    /// `None` if the server has as many connections as it may.
    pub(crate) fn new(node: &Arc<Node>, address: String, listener: &Arc<str>) -> Option<Self> {
        let connections = &node.net.connections;
        let one_more = |open: usize| (open < node.config.max_connections).then_some(open + 1);
        connections.open.fetch_update(Relaxed, Relaxed, one_more).ok()?;
        let mut admission = Self::unlisted(node, address, listener);
        let id = admission
            .id
            .insert(NonZeroU64::MIN.saturating_add(connections.last_id.fetch_add(1, Relaxed)));
        connections.clients.insert(id.get(), Arc::clone(&admission.client));
        Some(admission)
    }

    /// For a datagram, which is no connection.
    pub(super) fn unlisted(node: &Arc<Node>, address: String, listener: &Arc<str>) -> Self {
        let last_command = node.clock.now().into();
        let address = address.into();
        let client =
            Client { address, listener: Arc::clone(listener), last_command, blocked: false.into() };
        Self { node: Arc::clone(node), client: Arc::new(client), id: None }
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            self.node.net.connections.clients.remove(&id.get());
            self.node.net.connections.open.fetch_sub(1, Relaxed);
        }
    }
}
