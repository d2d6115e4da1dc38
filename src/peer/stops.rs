//! Knowing that a peer's process has ended.
//!
//! A refused connection does not prove it, since a firewall refuses too. But a firewall resets a
//! connection that is open, while the system of a process that ends closes it in good order. So a
//! process has *stopped* if it closed a link, and its address refused the very next connection.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::Network;
use crate::base::BootInstant;

const PROBE_LIMIT: Duration = Duration::from_millis(500);
/// A process that is ending may close its listener a moment after its links.
const SECOND_PROBE: Duration = Duration::from_millis(20);
const REMEMBERED: Duration = Duration::from_secs(60);

/// For each address, when it last closed a link and when it had then refused a connection.
#[derive(Default)]
pub(crate) struct Stops(Mutex<HashMap<String, (BootInstant, BootInstant)>>);

impl Stops {
    /// The process at `address` has just closed a link.
    pub(super) async fn probe(&self, network: &dyn Network, address: &str) {
        let closed = BootInstant::now();
        for _ in 0..2 {
            match timeout(PROBE_LIMIT, network.connect(address)).await {
                Ok(Err(error)) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    let mut stops = self.0.lock();
                    stops.retain(|_, (_, refused)| refused.elapsed() < REMEMBERED);
                    stops.insert(address.to_owned(), (closed, BootInstant::now()));
                    return;
                }
                other => drop(other),
            }
            sleep(SECOND_PROBE).await;
        }
    }

    /// A time by which the process that was at `address` at `then` had stopped, if it is known to have.
    pub(crate) fn since(&self, then: BootInstant, address: &str) -> Option<BootInstant> {
        self.0
            .lock()
            .get(address)
            .filter(|(closed, _)| then <= *closed)
            .map(|(_, refused)| *refused)
    }
}
