//! The target's side of a migration.

use std::io;

use super::{Begin, HandOver, Settle};
use crate::cluster::Cluster;
use crate::cluster::holdings::Status;
use crate::cluster::peer::codec::{Change, Reader, Skew};
use crate::cluster::peer::malformed;
use crate::op::Expiry;
use crate::store::{FlushMark, Partition};

/// A copy coming in on one link. Dropping it discards whatever was not handed over.
pub(in crate::cluster) struct Intake<'a> {
    cluster: &'a Cluster,
    /// In order.
    partitions: Vec<Partition>,
    total_partitions: usize,
    status: Status,
    flush_mark: FlushMark,
}

impl<'a> Intake<'a> {
    pub(in crate::cluster) fn begin(
        cluster: &'a Cluster,
        begin: Begin,
    ) -> Result<Self, &'static str> {
        let Begin { map: theirs, from, to, partitions, recent_flushes, flush_in } = begin;
        let their_cluster = theirs.cluster;
        cluster.learn(*theirs);
        cluster.hold(|holdings| {
            let map = holdings
                .map
                .clone()
                .filter(|map| map.cluster == their_cluster && holdings.me == Some(to));
            let map = map.ok_or("it is no longer the node that the plan names")?;
            let planned = map.moves().iter().filter(|it| {
                (it.from, it.to) == (from, to) && partitions.binary_search(&it.partition).is_ok()
            });
            if !partitions.is_sorted() || planned.count() != partitions.len() {
                return Err("those moves are not in its plan");
            }
            // The source has given up on any earlier copy, though its link may linger.
            for &partition in &partitions {
                if let Some(earlier @ Status::Receiving(_)) =
                    holdings.get(partition).map(|it| it.status)
                {
                    holdings.shift(&[partition], earlier, Status::Absent);
                }
            }
            if !partitions.iter().all(|&it| {
                holdings.get(it).is_some_and(|it| it.status == Status::Absent && !it.leftovers)
            }) {
                return Err("it is still clearing away an earlier copy");
            }
            let (store, now) = (&cluster.store, cluster.clock.now());
            let flush_is_near = flush_in.is_some_and(|seconds| seconds <= 2);
            if flush_is_near
                || !cluster.flushes.lock().ids(false).all(|id| recent_flushes.contains(&id))
            {
                return Err("a flush is under way");
            }
            if let Some(seconds) = flush_in.filter(|_| store.flush_due_in(now).is_none()) {
                store.flush(Expiry(now.saturating_add(seconds)), now);
            }
            let status = holdings.new_copy();
            holdings.shift(&partitions, Status::Absent, status);
            Ok(Self {
                cluster,
                partitions,
                total_partitions: map.owners.len(),
                status,
                flush_mark: store.flush_mark(now),
            })
        })
    }

    /// Applies a frame of changes. False if the copy has been called off.
    pub(in crate::cluster) fn receive(&self, mut reader: Reader<'_>) -> io::Result<bool> {
        let (store, now) = (&self.cluster.store, self.cluster.clock.now());
        let skew = Skew::between(now, reader.record()?);
        // Held throughout, so that no item lands after its partition has been cleared.
        let holdings = self.cluster.holdings.lock();
        if !holdings.all_are(&self.partitions, self.status) {
            return Ok(false);
        }
        let mut batch = store.batch(now);
        while !reader.0.is_empty() {
            let key = reader.key()?;
            let hash = store.hash(key);
            if self.partitions.binary_search(&hash.partition(self.total_partitions)).is_err() {
                return Err(malformed("an item of another partition"));
            }
            match reader.record()? {
                Change::Put { meta, popularity, value_bytes } => {
                    batch.import(
                        hash,
                        key,
                        skew.meta(meta),
                        reader.bytes(value_bytes)?,
                        popularity,
                    );
                }
                Change::Chunk(state) => batch.import_chunk_state(hash, key, state),
                Change::Forget => batch.forget(hash, key),
            }
        }
        Ok(true)
    }

    pub(in crate::cluster) fn take_over(self, hand_over: &HandOver) -> Result<(), &'static str> {
        let Cluster { store, clock, meter, .. } = self.cluster;
        self.cluster.hold(|holdings| {
            if !holdings.all_are(&self.partitions, self.status)
                || store.flush_mark(clock.now()) != self.flush_mark
            {
                return Err("the copy was called off");
            }
            store.raise_cas(hand_over.last_cas);
            holdings.shift(&self.partitions, self.status, Status::Serving);
            Ok(())
        })?;
        let mut meter = meter.lock();
        self.partitions
            .iter()
            .zip(&hand_over.bytes_per_second)
            .for_each(|(&partition, &rate)| meter.adopt(partition, rate));
        Ok(())
    }
}

impl Drop for Intake<'_> {
    fn drop(&mut self) {
        self.cluster.hold(|holdings| holdings.shift(&self.partitions, self.status, Status::Absent));
    }
}

impl Cluster {
    /// Whether a hand-over arrived. If not, its copy is called off, so it never will.
    pub(in crate::cluster) fn settle(&self, settle: &Settle) -> Result<bool, &'static str> {
        self.hold(|holdings| {
            let is_us = holdings.me == Some(settle.to)
                && holdings.map.as_ref().is_some_and(|map| map.cluster == settle.cluster);
            let holding = holdings
                .get(settle.partition)
                .filter(|_| is_us)
                .ok_or("it is no longer the node that the plan names")?;
            if let Status::Receiving(_) = holding.status {
                let copy = holdings.matching(|it| it.status == holding.status);
                holdings.shift(&copy, holding.status, Status::Absent);
            }
            Ok(holding.term > settle.term)
        })
    }
}
