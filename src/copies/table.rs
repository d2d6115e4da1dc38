//! One copy holder's table: how often each key is read and updated, and the copies worth keeping.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Recent;
use crate::base::{BootInstant, Found, Meta, Seconds};
use crate::peer::{Borrow, Loan, Stamp};

/// A key's counts are in one of this many slots, where they replace those of the least read key.
const WAYS: usize = 4;
/// The victim is the worst of this many copies.
const SAMPLE: usize = 64;
/// What a copy takes beside its key and value, with the allocator's share.
const COPY_BYTES: usize = 160;

/// When a copy is worth its upkeep.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    /// The holder's id, if it asks for leases that owners recall. Otherwise it polls.
    pub lease_to: Option<u64>,
    /// The fewest [`Recent`] reads for which a key gets a copy.
    pub min_reads: f32,
    pub min_reads_per_update: f32,
}

impl Rules {
    /// A lease must serve a few reads to pay. A recall costs a writer about as much as several reads
    /// save, while an outdated copy that is polled costs nothing.
    pub(crate) fn usual(lease_to: Option<u64>) -> Self {
        let min_reads_per_update = if lease_to.is_some() { 8.0 } else { 1.0 };
        Self { lease_to, min_reads: 8.0, min_reads_per_update }
    }
}

#[derive(Debug)]
pub(crate) struct HeldCopy {
    key: Box<[u8]>,
    stamp: Stamp,
    pub value: Bytes,
    pub meta: Meta,
    /// What the item takes at its owner.
    pub item_bytes: usize,
}

impl HeldCopy {
    fn bytes(&self) -> usize {
        Table::bytes_of(self.key.len(), self.value.len())
    }
}

struct Entry {
    slot: u32,
    copy: Arc<HeldCopy>,
    leased_until: Option<BootInstant>,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    hash: u64,
    /// Changes with the key and at each recall. A reply to an earlier read then brings no lease.
    epoch: u64,
    reads: Recent,
    updates: Recent,
    /// Its place in `held`.
    held: Option<u32>,
    /// The last reply was a miss or did not fit, so a lease would probably be wasted.
    was_refused: bool,
}

impl Slot {
    fn score(&self, bytes: usize, now: Seconds) -> f32 {
        let reads = self.reads.at(now);
        reads * reads / (reads + self.updates.at(now)).max(f32::MIN_POSITIVE) / bytes as f32
    }
}

pub(crate) enum Read {
    Hit(Arc<HeldCopy>),
    /// Send [`Ticket::borrow`] with the read, and give the reply to [`Table::fill`].
    Ask(Ticket),
    /// The key is read too seldom to bother.
    Cold,
}

pub(crate) struct Ticket {
    pub borrow: Borrow,
    /// What the owner means by "unchanged".
    pub copy: Option<Arc<HeldCopy>>,
    slot: usize,
    hash: u64,
    epoch: u64,
    asked: BootInstant,
}

pub(crate) struct Table {
    pub rules: Rules,
    seed: u64,
    slots: Box<[Slot]>,
    held: Vec<Entry>,
    hand: usize,
    last_epoch: u64,
    held_bytes: usize,
    capacity: usize,
}

impl Table {
    /// Counts and copies together take at most `bytes`.
    pub(crate) fn within(bytes: usize, rules: Rules, seed: u64) -> Self {
        let keys = (bytes / 512).min(1 << 16);
        Self::new(keys, bytes - keys * size_of::<Slot>(), rules, seed)
    }

    /// With counts for about `keys` keys, and `capacity` bytes for copies.
    pub(crate) fn new(keys: usize, capacity: usize, rules: Rules, seed: u64) -> Self {
        let slots = vec![Slot::default(); keys.max(1).next_multiple_of(WAYS)].into();
        Self {
            rules,
            seed,
            slots,
            held: Vec::new(),
            hand: 0,
            last_epoch: 0,
            held_bytes: 0,
            capacity,
        }
    }

    /// What one copy takes.
    pub(crate) fn bytes_of(key_bytes: usize, value_bytes: usize) -> usize {
        COPY_BYTES + key_bytes + value_bytes
    }

    pub(crate) fn copies(&self) -> usize {
        self.held.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.held_bytes + size_of_val(&*self.slots)
    }

    /// The key's hash, and the slot that has it or else the first of its set.
    fn find(&self, key: &[u8]) -> (u64, Result<usize, usize>) {
        let hash = xxh3_64_with_seed(key, self.seed);
        let first = (hash >> 32) as usize % (self.slots.len() / WAYS) * WAYS;
        (hash, (first..first + WAYS).find(|&at| self.slots[at].hash == hash).ok_or(first))
    }

    fn pays(&self, slot: &Slot, now: Seconds) -> bool {
        slot.reads.at(now) >= self.rules.min_reads_per_update * slot.updates.at(now)
    }

    /// Counts a read. `instant` must be later than the read's arrival.
    pub(crate) fn read(&mut self, key: &[u8], now: Seconds, instant: BootInstant) -> Read {
        let (hash, found) = self.find(key);
        let at = found.unwrap_or_else(|first| {
            let reads = |&at: &usize| self.slots[at].reads.at(now).to_bits();
            let at = (first..first + WAYS).min_by_key(reads).unwrap_or(first);
            self.reset(at);
            self.slots[at] = Slot { hash, epoch: self.last_epoch, ..Slot::default() };
            at
        });
        self.slots[at].reads.add_one(now);
        let slot = &self.slots[at];
        let held = slot.held.map(|it| &self.held[it as usize]).filter(|it| *it.copy.key == *key);
        let copy = held.map(|it| Arc::clone(&it.copy));
        match copy {
            Some(copy) if held.is_some_and(|it| Some(instant) < it.leased_until) => Read::Hit(copy),
            _ if slot.reads.at(now) < self.rules.min_reads => Read::Cold,
            _ => {
                let lease_to =
                    self.rules.lease_to.filter(|_| !slot.was_refused && self.pays(slot, now));
                let borrow = Borrow { lease_to, stamp: copy.as_ref().map(|it| it.stamp) };
                let (epoch, asked) = (slot.epoch, instant);
                Read::Ask(Ticket { borrow, copy, slot: at, hash, epoch, asked })
            }
        }
    }

    /// The same, for a simulation in which no lease runs out.
    pub(crate) fn read_untimed(&mut self, key: &[u8], now: Seconds) -> Read {
        self.read(key, now, BootInstant::default())
    }

    /// Takes the owner's reply: the item and its value, or `None` for a miss.
    pub(crate) fn fill(
        &mut self,
        key: &[u8],
        ticket: &Ticket,
        loan: Loan,
        item: Option<(&Found<'_>, &[u8])>,
        now: Seconds,
    ) {
        let at = ticket.slot;
        if self.slots[at].hash != ticket.hash {
            return;
        }
        self.slots[at].updates = Recent { count: loan.updates.max(0.0), as_of: now };
        if self.slots[at].epoch != ticket.epoch {
            return;
        }
        self.release(at);
        let item = item.filter(|(_, value)| {
            let slot = self.slots[at];
            self.pays(&slot, now)
                && self.make_room(&slot, Self::bytes_of(key.len(), value.len()), now)
        });
        self.slots[at].was_refused = item.is_none();
        let Some((&Found { meta, bytes: item_bytes, .. }, value)) = item else { return };
        let (stamp, value) = match ticket.copy.as_ref().filter(|_| loan.unchanged) {
            Some(old) => (old.stamp, old.value.clone()),
            None => (Stamp::new(meta.cas, [value].into_iter()), Bytes::copy_from_slice(value)),
        };
        let copy = Arc::new(HeldCopy { key: key.into(), stamp, value, meta, item_bytes });
        let lease = Duration::from_millis(loan.lease_millis.into());
        let leased_until = ticket.borrow.lease_to.map(|_| ticket.asked + lease);
        self.held_bytes += copy.bytes();
        self.slots[at].held = Some(self.held.len() as u32);
        self.held.push(Entry { slot: at as u32, copy, leased_until });
    }

    /// Evicts copies that are worth less than one of `bytes` for `slot`. False if it does not fit.
    fn make_room(&mut self, slot: &Slot, bytes: usize, now: Seconds) -> bool {
        if bytes > self.capacity {
            return false;
        }
        while self.held_bytes + bytes > self.capacity {
            let count = self.held.len();
            self.hand = (self.hand + SAMPLE) % count;
            let sample = (0..SAMPLE.min(count)).map(|step| &self.held[(self.hand + step) % count]);
            let scored =
                |it: &Entry| (self.slots[it.slot as usize].score(it.copy.bytes(), now), it.slot);
            match sample.map(scored).min_by(|a, b| a.0.total_cmp(&b.0)) {
                Some((score, victim)) if score < slot.score(bytes, now) => {
                    self.release(victim as usize)
                }
                _ => return false,
            }
        }
        true
    }

    fn release(&mut self, slot: usize) {
        let Some(at) = self.slots[slot].held.take() else { return };
        self.held_bytes -= self.held.swap_remove(at as usize).copy.bytes();
        if let Some(moved) = self.held.get(at as usize) {
            self.slots[moved.slot as usize].held = Some(at);
        }
    }

    fn reset(&mut self, slot: usize) {
        self.release(slot);
        self.last_epoch += 1;
        self.slots[slot].epoch = self.last_epoch;
    }

    /// Drops the key's copy, and any that is on its way.
    pub(crate) fn recall(&mut self, key: &[u8]) {
        if let (_, Ok(slot)) = self.find(key) {
            self.reset(slot);
        }
    }

    /// Drops the copies that are no longer read.
    pub(crate) fn tidy(&mut self, now: Seconds) {
        for at in (0..self.held.len()).rev() {
            let slot = self.held[at].slot as usize;
            if self.slots[slot].reads.at(now) < 1.0 {
                self.release(slot);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::op::{Expiry, Marks};

    const LEASE: Duration = Duration::from_millis(900);
    const EAGER: Rules = Rules { lease_to: Some(1), min_reads: 0.0, min_reads_per_update: 0.0 };

    fn ask(table: &mut Table, key: &str, instant: BootInstant) -> Option<Ticket> {
        match table.read(key.as_bytes(), 0, instant) {
            Read::Ask(ticket) => Some(ticket),
            _ => None,
        }
    }

    fn answer(table: &mut Table, key: &str, ticket: &Ticket, updates: f32) {
        let meta =
            Meta { flags: 0, cas: 1, expiry: Expiry::NEVER, accessed: 0, marks: Marks::NONE };
        let found = Found::without_value(meta, 0);
        let loan = Loan { updates, lease_millis: LEASE.as_millis() as u16, unchanged: false };
        table.fill(key.as_bytes(), ticket, loan, Some((&found, b"v")), 0);
    }

    /// Reads a key several times, and says whether the last read was a hit.
    fn read(table: &mut Table, key: &str, times: usize, updates: f32) -> bool {
        let mut hit = false;
        for _ in 0..times {
            match table.read(key.as_bytes(), 0, BootInstant::now()) {
                Read::Hit(_) => hit = true,
                Read::Ask(ticket) => answer(table, key, &ticket, updates),
                Read::Cold => {}
            }
        }
        hit
    }

    #[test]
    fn a_lease_counts_from_the_question_and_a_recall_that_overtakes_it_cancels_it() {
        let (mut table, start) = (Table::within(1 << 20, EAGER, 0), BootInstant::now());
        let ticket = ask(&mut table, "k", start).unwrap();
        answer(&mut table, "k", &ticket, 0.0);
        assert!(ask(&mut table, "k", start + LEASE / 2).is_none());
        let ticket = ask(&mut table, "k", start + LEASE).unwrap();
        assert!(ticket.borrow.stamp.is_some());
        table.recall(b"k");
        answer(&mut table, "k", &ticket, 0.0);
        assert!(ask(&mut table, "k", start + LEASE).is_some_and(|it| it.copy.is_none()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_key_that_is_seldom_updated_displaces_one_that_is_read_more() {
        let mut table = Table::new(64, Table::bytes_of(1, 1), EAGER, 0);
        assert!(read(&mut table, "a", 10, 30.0)); // It scores 2.5.
        assert!(!read(&mut table, "b", 2, 0.0));
        assert!(read(&mut table, "b", 3, 0.0));
        assert!(!read(&mut table, "a", 2, 30.0));
        assert_eq!(table.copies(), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn cold_keys_and_often_written_ones_get_no_copy() {
        let mut table = Table::within(1 << 20, Rules::usual(Some(1)), 0);
        assert!(!read(&mut table, "cold", 7, 0.0));
        assert!(!read(&mut table, "written", 100, 50.0));
        assert!(read(&mut table, "hot", 100, 5.0));
        table.tidy(60);
        assert_eq!(table.copies(), 0);
    }

    #[test]
    fn it_keeps_within_its_memory_whatever_happens() {
        for seed in crate::base::test_seeds::seeds(0..8) {
            let (mut table, mut rng) =
                (Table::within(8 << 10, EAGER, seed), fastrand::Rng::with_seed(seed));
            for _ in 0..5000 {
                let key = "k".repeat(rng.usize(1..250));
                match rng.u8(..8) {
                    0 => table.recall(key.as_bytes()),
                    _ => drop(read(&mut table, &key, rng.usize(..4), rng.f32() * 9.0)),
                }
                assert!(table.bytes() <= 8 << 10);
                let held_bytes: usize = table.held.iter().map(|it| it.copy.bytes()).sum();
                assert_eq!(table.held_bytes, held_bytes);
                for (at, entry) in (0..).zip(&table.held) {
                    assert_eq!(table.slots[entry.slot as usize].held, Some(at));
                }
            }
        }
    }
}
