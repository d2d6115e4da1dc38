//! A cache without values: the server's catalog over a table of sizes.

use std::collections::BTreeSet;

use slab::Slab;

use super::{Action, Request, Unit, mix};
use crate::policy::{Departure, Factory};
use crate::store::catalog::Catalog;
use crate::store::{HISTORY_SHARE, KeyHash, Keys, Location, Position};

const NEVER: u64 = u64::MAX;

struct Resident {
    hash: KeyHash,
    size: u32,
    expires: u64,
}

/// An item's location is its place here, so memory follows the capacity and not the trace.
struct Residents(Slab<Resident>);

impl Keys for Residents {
    fn hash_at(&self, location: Location) -> KeyHash {
        self.0[location as usize].hash
    }

    fn prefetch(&self, _: Location) {}
}

pub(super) struct Cache {
    catalog: Catalog,
    residents: Residents,
    deadlines: BTreeSet<(u64, Location)>,
    capacity: u64,
    used: u64,
    seed: u64,
    pub misses: u64,
}

impl Cache {
    pub(super) fn new(policy: Factory, capacity: u64, unit: Unit, seed: u64) -> Self {
        let mut catalog = Catalog::new(policy());
        let max_history_bytes = match unit {
            Unit::Items => usize::MAX,
            Unit::Bytes => capacity as usize / HISTORY_SHARE,
        };
        catalog.resize(capacity, max_history_bytes);
        let residents = Residents(Slab::new());
        Self { catalog, residents, deadlines: BTreeSet::new(), capacity, used: 0, seed, misses: 0 }
    }

    /// `size` is the item's, in the unit of the capacity.
    pub(super) fn apply(&mut self, request: &Request, size: u32) {
        while let Some(&(_, location)) = self.deadlines.first().filter(|due| due.0 <= request.time)
        {
            let found = self.find(self.residents.hash_at(location));
            self.remove(found.expect("only residents have deadlines"), Departure::Expired);
        }
        let hash = KeyHash(mix(request.key, self.seed));
        let expires = match request.ttl {
            0 => NEVER,
            ttl => request.time.saturating_add(ttl.into()),
        };
        let item = Resident { hash, size, expires };
        match (request.action, self.find(hash)) {
            (Action::Read, Some((at, _))) => self.catalog.hit(at),
            (Action::Read, None) => {
                self.misses += 1;
                self.catalog.missed(hash);
                self.insert(item);
            }
            (Action::Write, None) => self.insert(item),
            (Action::Write, Some((at, location))) if self.can_hold(&item) => {
                self.catalog.updated(at, size);
                self.release(location);
                // The slab hands out the place that it freed last, so the index stays right.
                let reused = self.keep(item);
                debug_assert_eq!(reused, location);
                self.make_room(0);
            }
            // As in the server, a write that is too large takes the old value with it.
            (Action::Write | Action::Delete, Some(found)) => self.remove(found, Departure::Deleted),
            (Action::Delete, None) => {}
        }
    }

    fn find(&self, hash: KeyHash) -> Option<(Position, Location)> {
        self.catalog.find(hash, |location| self.residents.hash_at(location) == hash)
    }

    fn can_hold(&self, item: &Resident) -> bool {
        u64::from(item.size) <= self.capacity
    }

    fn insert(&mut self, item: Resident) {
        if self.can_hold(&item) {
            let Resident { hash, size, .. } = item;
            self.make_room(size);
            let location = self.keep(item);
            self.catalog.insert(hash, location, size, &self.residents);
        }
    }

    fn make_room(&mut self, size: u32) {
        while self.used + u64::from(size) > self.capacity
            && let Some(victim) = self.catalog.victim()
        {
            self.remove(victim, Departure::Evicted);
        }
    }

    fn remove(&mut self, (at, location): (Position, Location), why: Departure) {
        self.catalog.remove(at, self.residents.hash_at(location), why, &self.residents);
        self.release(location);
    }

    fn keep(&mut self, item: Resident) -> Location {
        self.used += u64::from(item.size);
        let expires = item.expires;
        let location = self.residents.0.insert(item) as Location;
        if expires != NEVER {
            self.deadlines.insert((expires, location));
        }
        location
    }

    fn release(&mut self, location: Location) {
        let item = self.residents.0.remove(location as usize);
        self.used -= u64::from(item.size);
        self.deadlines.remove(&(item.expires, location));
    }
}
