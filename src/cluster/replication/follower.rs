//! The follower's side of a stream.

use std::io;

use super::{Entry, Follow, Followed, NEEDS_MAP, Receipt, Replication};
use crate::base::Expiry;
use crate::cluster::map::{Map, NodeId};
use crate::cluster::{OwnershipTable, Status};
use crate::peer::{Change, Reader, Skew, codec};
use crate::policy::Departure;
use crate::protocol::Output;
use crate::store::{BATCH_KEYS, FlushMark, Partition};

/// With more of its memory than this in use, a follower is taken to be evicting.
const FULL: f64 = 0.9;

/// What a follower remembers of the [`Follow`] on one link.
pub(crate) struct Session {
    cluster: u64,
    from: NodeId,
    to: NodeId,
    number: u64,
    flush_mark: FlushMark,
}

impl Session {
    /// The map, unless the session is over.
    fn map<'a>(&self, ownership: &'a OwnershipTable) -> Option<&'a Map> {
        let is_open = ownership.me == Some(self.to)
            && ownership.feeds.sessions.get(&self.from) == Some(&self.number);
        ownership.map.as_deref().filter(|map| is_open && map.cluster == self.cluster)
    }

    fn follows(&self, ownership: &OwnershipTable, map: &Map, partition: Partition) -> bool {
        ownership.all_are(&[partition], Status::Following) && map.owner(partition) == self.from
    }

    /// Readies a partition for a fill. False if it is not ready yet, or is not to be filled.
    fn begin_fill(&self, ownership: &mut OwnershipTable, map: &Map, partition: Partition) -> bool {
        if !map.partitions().contains(&partition)
            || map.owner(partition) != self.from
            || map.unfilled(partition).all(|it| it != self.to)
        {
            return false;
        }
        ownership.shift(&[partition], Status::Following, Status::Absent);
        let is_empty = ownership
            .get(partition)
            .is_some_and(|it| it.status == Status::Absent && !it.leftovers && !it.saved);
        if is_empty {
            ownership.shift(&[partition], Status::Absent, Status::Following);
        }
        is_empty
    }
}

impl Replication {
    pub(crate) fn follow(
        &self,
        follow: Follow,
        open: &mut Option<Session>,
    ) -> Result<Followed, &'static str> {
        let Follow {
            cluster,
            epoch,
            map,
            from,
            to,
            session: number,
            partitions,
            fill,
            flushes,
            flush_in,
        } = follow;
        *open = None;
        map.into_iter().for_each(|map| self.membership.learn(*map));
        let is_us = |ownership: &OwnershipTable| {
            let map = ownership
                .map
                .clone()
                .filter(|it| it.cluster == cluster)
                .ok_or("it is in another cluster")?;
            match ownership.me {
                _ if map.epoch < epoch => Err(NEEDS_MAP),
                me if me == Some(to) && map.member(from).is_some() => Ok(map),
                _ => Err("one of the two nodes is no longer a member"),
            }
        };
        is_us(&self.ownership.lock())?;
        if !self.notices.catch_up(&flushes) {
            return Err("a flush is under way");
        }
        self.ownership.change(|ownership| {
            let (map, store, now) = (is_us(ownership)?, &self.local.store, self.local.now());
            let latest = ownership.feeds.sessions.entry(from).or_default();
            *latest = Some(number).filter(|it| it > latest).ok_or("a later session has begun")?;
            if let Some(seconds) =
                flush_in.filter(|&it| it > 2 && store.flush_due_in(now).is_none())
            {
                store.flush(Expiry(now.saturating_add(seconds)), now);
            }
            let session = open.insert(Session {
                cluster,
                from,
                to,
                number,
                flush_mark: store.flush_mark(now),
            });
            let (followed, mut missing): (Vec<_>, Vec<_>) =
                partitions.iter().partition(|&&it| session.follows(ownership, &map, it));
            missing.extend(fill.iter().filter(|&&it| !session.begin_fill(ownership, &map, it)));
            missing.sort_unstable();
            Ok(Followed {
                missing,
                unstable: store
                    .unstable_keys(&followed, now)
                    .into_iter()
                    .map(|(_, key)| key)
                    .collect(),
                flushes: self.notices.flush_markers(),
                map: (map.epoch > epoch).then(|| Map::clone(&map).into()),
            })
        })
    }

    /// Applies a frame of changes, and writes the reply.
    pub(crate) fn receive(
        &self,
        session: Option<&Session>,
        reader: Reader<'_>,
        out: &mut Output,
    ) -> io::Result<()> {
        let (store, mut wanted) = (&self.local.store, Vec::new());
        let is_accepted = session.map_or(Ok(false), |it| self.apply(it, reader, &mut wanted))?;
        let is_evicting = store.used_bytes() as f64 > FULL * store.limit_bytes() as f64;
        codec::put(&Receipt { is_accepted, is_evicting }, out);
        if !wanted.is_empty() && self.may_ask_for_items() {
            wanted.into_iter().for_each(|key| codec::put_key(key, out));
        }
        Ok(())
    }

    fn apply<'a>(
        &self,
        session: &Session,
        mut reader: Reader<'a>,
        wanted: &mut Vec<&'a [u8]>,
    ) -> io::Result<bool> {
        let (store, now) = (&self.local.store, self.local.now());
        let (skew, last_cas) = (Skew::between(now, reader.record()?), reader.record()?);
        // Held throughout, so that no change lands after a flush, a promotion or a clearing.
        let ownership = self.ownership.lock();
        let Some(map) =
            session.map(&ownership).filter(|_| store.flush_mark(now) == session.flush_mark)
        else {
            return Ok(false);
        };
        store.raise_cas(last_cas);
        let (mut batch, mut entries) = (store.batch(now), Vec::with_capacity(BATCH_KEYS));
        while !reader.0.is_empty() {
            let (key, entry) = (reader.key()?, reader.record()?);
            let hash = store.hash(key);
            if !session.follows(&ownership, map, hash.partition(map.owners.len())) {
                return Ok(false);
            }
            let value = match entry {
                Entry::Changed { change: Change::Put { value_bytes, .. }, .. } => {
                    reader.bytes(value_bytes)?
                }
                _ => &[],
            };
            entries.push((hash, key, entry, value));
            if entries.len() < BATCH_KEYS && !reader.0.is_empty() {
                continue;
            }
            batch.prefetch(&mut entries.iter().map(|it| it.0).collect());
            for (hash, key, entry, value) in entries.drain(..) {
                match entry {
                    Entry::Stable => batch.set_stable(hash, key, true),
                    Entry::Read => wanted.extend((!batch.import_read(hash, key)).then_some(key)),
                    Entry::Changed { change: Change::Chunk(state), .. } => {
                        batch.import_chunk_state(hash, key, state)
                    }
                    Entry::Changed { change, is_stable } => {
                        // From here the shard stays locked, so a read sees no half of the change.
                        batch.hold(hash);
                        batch.set_stable(hash, key, is_stable);
                        if let Change::Put { meta, popularity, .. } = change {
                            // What does not fit is absent, as if it had been evicted.
                            let _ = batch.import(hash, key, skew.meta(meta), value, popularity);
                        } else {
                            batch.remove(hash, key, Departure::Deleted);
                        }
                    }
                }
            }
        }
        Ok(true)
    }
}
