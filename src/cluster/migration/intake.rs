//! The target's side of a migration.

use std::cell::Cell;
use std::io;

use super::admission::Share;
use super::{Begin, HandOver, Migration, Receipt, Settle, is_later};
use crate::base::{Expiry, Refusal, Seconds};
use crate::cluster::map::Map;
use crate::cluster::{Local, Status};
use crate::peer::{Change, Reader, Skew, malformed};
use crate::policy::Departure;
use crate::store::{BATCH_KEYS, FlushMark, KeyFilter, PackedFilter, Partition};

/// Small items take up to about this many times their bytes in a frame.
const STORED_PER_SENT_BYTE: usize = 2;

/// A copy coming in on one link. Dropping it discards whatever was not handed over.
pub(in crate::cluster) struct Intake<'a> {
    migration: &'a Migration,
    /// In order.
    partitions: Vec<Partition>,
    total_partitions: usize,
    status: Status,
    flush_mark: FlushMark,
    /// When a delayed flush that the source is waiting for is due.
    flush_at: Option<Expiry>,
    /// Our time and the source's, from the frame that came fastest.
    clocks: Cell<Option<(Seconds, Seconds)>>,
    allowed_overdraft_bytes: usize,
    /// The partitions with saved items whose notes have yet to come.
    unsifted: Vec<Partition>,
}

impl<'a> Intake<'a> {
    pub(in crate::cluster) fn begin(
        migration: &'a Migration,
        begin: Begin,
    ) -> Result<Self, &'static str> {
        let Begin {
            map: theirs,
            from,
            to,
            partitions,
            recent_flushes,
            flush_in,
            copy,
            now: their_now,
            noted,
        } = begin;
        let plan_id = |map: &Map| map.plan.as_ref().map(|plan| plan.id);
        let (their_cluster, their_plan) = (theirs.cluster, plan_id(&theirs));
        migration.membership.learn(*theirs);
        migration.ownership.change(|ownership| {
            let map = ownership.map.clone().filter(|map| {
                map.cluster == their_cluster && ownership.me == Some(to) && !ownership.is_leaving
            });
            let map = map.ok_or("it is no longer the node that the plan names")?;
            let planned = map.moves().iter().filter(|it| {
                (it.from, it.to) == (from, to) && partitions.binary_search(&it.partition).is_ok()
            });
            if plan_id(&map) != their_plan
                || !partitions.is_sorted()
                || planned.count() != partitions.len()
            {
                return Err("those moves are not in its plan");
            }
            let is_superseded = |&partition: &Partition| {
                matches!(ownership.get(partition).map(|it| it.status),
                    Some(Status::Receiving(open)) if is_later(open, copy))
            };
            if partitions.iter().any(is_superseded) {
                return Err("a later copy has begun");
            }
            // The source has given up on any earlier copy, though its link may linger.
            for &partition in &partitions {
                if let Some(earlier @ Status::Receiving(_)) =
                    ownership.get(partition).map(|it| it.status)
                {
                    ownership.shift(&[partition], earlier, Status::Absent);
                }
                if !noted.contains(&partition) {
                    ownership.lose_saved_items(partition);
                }
            }
            if !partitions.iter().all(|&it| {
                ownership.get(it).is_some_and(|it| it.status == Status::Absent && !it.leftovers)
            }) {
                return Err("it is still clearing away an earlier copy");
            }
            let (store, now) = (&migration.local.store, migration.local.now());
            let flush_is_near = flush_in.is_some_and(|seconds| seconds <= 2);
            if flush_is_near
                || !migration
                    .notices
                    .flushes
                    .lock()
                    .ids(false)
                    .all(|id| recent_flushes.contains(&id))
            {
                return Err("a flush is under way");
            }
            migration.admit(ownership, &partitions, copy.is_some())?;
            let status = copy.map_or_else(|| ownership.new_copy(), Status::Receiving);
            ownership.shift(&partitions, Status::Absent, status);
            Ok(Self {
                unsifted: noted,
                migration,
                partitions,
                total_partitions: map.owners.len(),
                status,
                flush_mark: store.flush_mark(now),
                flush_at: flush_in.map(|seconds| Expiry(now.saturating_add(seconds))),
                clocks: Cell::new(their_now.map(|theirs| (now, theirs))),
                allowed_overdraft_bytes: migration.allowed_overdraft(Share::of(ownership)),
            })
        })
    }

    /// The time that a frame spent on its way is no difference between the clocks. Taken for one, it
    /// would lengthen the items' lives.
    fn skew(&self, ours: Seconds, theirs: Seconds) -> Skew {
        let lead = |&(ours, theirs): &(Seconds, Seconds)| ours.wrapping_sub(theirs) as i32;
        let latest = (ours, theirs);
        let fastest = std::cmp::min_by_key(self.clocks.get().unwrap_or(latest), latest, lead);
        self.clocks.set(Some(fastest));
        Skew::between(fastest.0, fastest.1)
    }

    /// Takes the source's notes on a partition.
    pub(in crate::cluster) async fn sift(&mut self, partition: Partition, notes: &PackedFilter) {
        if self.partitions.binary_search(&partition).is_ok() {
            self.migration.rejoin.sift(partition, self.status, &KeyFilter::unpack(notes, 1)).await;
            self.unsifted.retain(|&it| it != partition);
        }
    }

    /// Applies a frame of changes.
    pub(in crate::cluster) fn receive(&self, mut reader: Reader<'_>) -> io::Result<Receipt> {
        let (store, now) = (&self.migration.local.store, self.migration.local.now());
        let skew = self.skew(now, reader.record()?);
        // Held throughout, so that no item lands after its partition has been cleared.
        let mut ownership = self.migration.ownership.lock();
        if !ownership.all_are(&self.partitions, self.status) {
            return Ok(Receipt::CalledOff);
        }
        store.clear_the_way(reader.0.len() * STORED_PER_SENT_BYTE, now);
        let receipt = self.apply(reader, skew, now);
        store.tighten_overdraft();
        if !matches!(receipt, Ok(Receipt::Stored)) {
            // The hand-over may be on its way already. Dropping the intake wakes the clearing.
            ownership.shift(&self.partitions, self.status, Status::Absent);
        }
        receipt
    }

    fn apply(&self, mut reader: Reader<'_>, skew: Skew, now: Seconds) -> io::Result<Receipt> {
        let store = &self.migration.local.store;
        let mut batch = store.batch(now);
        let mut changes = Vec::new();
        while !reader.0.is_empty() {
            let (key, change) = (reader.key()?, reader.record()?);
            let hash = store.hash(key);
            if self.partitions.binary_search(&hash.partition(self.total_partitions)).is_err() {
                return Err(malformed("an item of another partition"));
            }
            let value = match change {
                Change::Put { value_bytes, .. } => reader.bytes(value_bytes)?,
                _ => &[],
            };
            changes.push((hash, key, change, value));
            if changes.len() < BATCH_KEYS && !reader.0.is_empty() {
                continue;
            }
            batch.prefetch(&mut changes.iter().map(|it| it.0).collect());
            for (hash, key, change, value) in changes.drain(..) {
                match change {
                    Change::Put { meta, popularity, .. } => {
                        batch.overdraw(key.len() + value.len(), self.allowed_overdraft_bytes);
                        let stored = batch.import(hash, key, skew.meta(meta), value, popularity);
                        match stored.or_else(|why| batch.count_dropped(hash, why)) {
                            Ok(()) => {}
                            Err(Refusal::TooLarge) => return Ok(Receipt::TooLarge),
                            Err(_) => return Ok(Receipt::NoMemory),
                        }
                    }
                    Change::Chunk(state) => {
                        batch.overdraw(key.len(), self.allowed_overdraft_bytes);
                        batch.import_chunk_state(hash, key, state);
                    }
                    Change::Forget => _ = batch.remove(hash, key, Departure::Moved),
                }
            }
        }
        Ok(Receipt::Stored)
    }

    pub(in crate::cluster) fn take_over(self, hand_over: &HandOver) -> Result<(), &'static str> {
        let Local { store, clock, .. } = &*self.migration.local;
        self.migration.ownership.change(|ownership| {
            let now = clock.now();
            if !ownership.all_are(&self.partitions, self.status)
                || ownership.is_leaving
                || !self.unsifted.is_empty()
                || store.flush_mark(now) != self.flush_mark
                || self.flush_at.is_some_and(|at| at.has_passed(now))
            {
                return Err("the copy was called off");
            }
            // Not at the beginning, which may have come long after that flush was over.
            if let Some(at) = self.flush_at.filter(|_| store.flush_due_in(now).is_none()) {
                store.flush(at, now);
            }
            store.raise_cas(hand_over.last_cas);
            ownership.shift(&self.partitions, self.status, Status::Serving);
            Ok(())
        })?;
        let mut meter = self.migration.meter.rates.lock();
        self.partitions
            .iter()
            .zip(&hand_over.bytes_per_second)
            .for_each(|(&partition, &rate)| meter.adopt(partition, rate));
        Ok(())
    }
}

impl Drop for Intake<'_> {
    fn drop(&mut self) {
        self.migration
            .ownership
            .change(|ownership| ownership.shift(&self.partitions, self.status, Status::Absent));
    }
}

impl Migration {
    /// Whether a hand-over arrived. If not, its copy is called off, so it never will.
    pub(in crate::cluster) fn settle(&self, settle: &Settle) -> Result<bool, &'static str> {
        self.ownership.change(|ownership| {
            let is_us = ownership.me == Some(settle.to)
                && ownership.map.as_ref().is_some_and(|map| map.cluster == settle.cluster);
            let state = ownership
                .get(settle.partition)
                .filter(|_| is_us)
                .ok_or("it is no longer the node that the plan names")?;
            if let Status::Receiving(open) = state.status
                && state.term == settle.term
                && !is_later(open, settle.copy)
            {
                let copy = ownership.matching(|it| it.status == state.status);
                ownership.shift(&copy, state.status, Status::Absent);
            }
            Ok(state.term > settle.term)
        })
    }
}
