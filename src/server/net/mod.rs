//! How clients and peers reach the server: listeners, transports, and the workers that serve them.

pub(crate) mod connections;
mod health;
pub(super) mod listener;
pub(crate) mod peers;
pub(super) mod transport;
pub(super) mod udp;
pub(super) mod worker;

use std::sync::Arc;

use self::connections::Connections;
use self::health::AcceptHealth;
use super::session::allowance::Allowance;
use super::session::{buffers, upload};
use crate::config::tls::Tls;
use crate::store::Store;
use crate::telemetry::Warnings;

/// The state of a server's sockets.
pub(crate) struct Net {
    pub tls: Option<Arc<Tls>>,
    pub connections: Connections,
    pub accepts: AcceptHealth,
    /// The memory for large values and long lines that are still arriving.
    pub uploads: Arc<Allowance>,
    pub long_lines: Arc<Allowance>,
    pub refused_peers: Warnings,
    pub slow_readers: Warnings,
    pub failed_handshakes: Warnings,
}

impl Net {
    pub(super) fn new(tls: Option<Arc<Tls>>, store: &Arc<Store>) -> Self {
        Self {
            tls,
            connections: Connections::default(),
            accepts: AcceptHealth::default(),
            uploads: upload::allowance(store.clone()),
            long_lines: buffers::long_lines(store.clone()),
            refused_peers: Warnings::default(),
            slow_readers: Warnings::default(),
            failed_handshakes: Warnings::default(),
        }
    }
}
