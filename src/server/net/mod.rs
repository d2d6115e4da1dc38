//! How clients and peers reach the server: listeners, transports, and the workers that serve them.

pub(crate) mod connections;
pub(crate) mod health;
pub(crate) mod listener;
pub(crate) mod peers;
pub(crate) mod transport;
pub(crate) mod udp;
pub(crate) mod worker;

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
        let (uploads, long_lines) =
            (upload::allowance(store.clone()), buffers::long_lines(store.clone()));
        let (connections, accepts, refused_peers, slow_readers, failed_handshakes) =
            Default::default();
        Self {
            tls,
            connections,
            accepts,
            uploads,
            long_lines,
            refused_peers,
            slow_readers,
            failed_handshakes,
        }
    }
}
