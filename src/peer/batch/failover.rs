//! What a batch does when an owner does not answer.
//!
//! Without replicas and leases it gives up at once, since the owner's items are out of reach anyway. With them,
//! reads go to a replica, and writes that were never sent wait for the new owner. A write that may
//! have run is never sent again.

use std::io;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::RoutedBatch;
use crate::peer::link::Failure;
use crate::peer::routes::{NodeId, Routes};
use crate::store::Unacknowledged;

/// How long the client waits for a newer map when nothing listens at an owner's address.
const MAP_PATIENCE: Duration = Duration::from_millis(300);
/// How long an operation may wait for a failover, in a cluster with replicas.
pub(super) const FAILOVER_LIMIT: Duration = Duration::from_secs(6);
/// How long replies wait for the replicas. It ends before the caller takes its link for dead.
const REPLICA_LIMIT: Duration = Duration::from_secs(2);

/// Waits until the replicas have all that some replies reveal. After an error the replies must be
/// dropped, which leaves their callers in doubt.
pub(crate) async fn await_replicas(waiting: &mut Unacknowledged) -> io::Result<()> {
    match waiting.is_empty() || timeout(REPLICA_LIMIT, waiting.wait()).await == Ok(true) {
        true => Ok(()),
        false => Err(io::Error::new(io::ErrorKind::TimedOut, "a replica does not answer")),
    }
}

impl RoutedBatch<'_> {
    /// Decides for each of the `jobs` that `node` did not answer whether it is tried again.
    pub(super) fn fail(
        &mut self,
        routes: &dyn Routes,
        node: NodeId,
        jobs: &[usize],
        failure: &Failure,
    ) {
        if !(routes.is_replicated() && routes.has_leases()) {
            // A node hears of new maps by itself, but a client may have missed one.
            let awaits_map = failure.kind == io::ErrorKind::ConnectionRefused
                && self.router.node().is_none()
                && self.refused_at.get_or_insert_with(Instant::now).elapsed() < MAP_PATIENCE;
            return if !awaits_map {
                self.give_up_on(jobs)
            };
        }
        for &number in jobs {
            let job = &mut self.jobs[number];
            if failure.was_sent && job.op.may_change() {
                job.give_up(self.router);
                continue;
            }
            let partition = routes.partition(job.key);
            let replicas = routes.replicas(partition).unwrap_or_default();
            let next = replicas.iter().position(|&it| it == node).map_or(0, |at| at + 1);
            self.hints.extend(replicas.get(next).map(|&replica| (partition, replica)));
            // A replica lends nothing.
            job.ticket = None;
        }
    }

    pub(super) fn give_up_on(&mut self, jobs: &[usize]) {
        for &job in jobs {
            if self.jobs[job].is_waiting() {
                self.jobs[job].give_up(self.router);
            }
        }
    }
}
