//! Copying one group of partitions to its target, and handing it over.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::future::{BoxFuture, try_join_all};
use tokio::task::yield_now;
use tokio::time::{Instant, sleep};

use super::pace::Pace;
use super::source::{Group, RETRY, Setback};
use super::{Begin, HandOver, Migration, Receipt, Settle};
use crate::base::MAX_KEY_BYTES;
use crate::cluster::map::Map;
use crate::cluster::{Local, Message, OwnershipTable, Status};
use crate::peer::{Change, Failure, Kind, Link, Unanswered, codec};
use crate::protocol::Output;
use crate::store::{
    Cursor, FlushMark, Gap, HashedKey, KeyHash, PARTS_AHEAD, Partition, ScanCursor,
};

/// Frames sent and not yet acknowledged.
const WINDOW_FRAMES: usize = 8;
/// Changes are chased, unpaced, until fewer than this remain or the rounds run out. What is left
/// then is sent while requests wait.
const SETTLED_KEYS: usize = 32;
const CATCH_UP_ROUNDS: usize = 8;
const FLUSHED: &str = "the cache was flushed meanwhile";

impl Migration {
    pub(super) async fn send_group(
        &self,
        group: &Group,
        number: u64,
        pace: &mut Pace,
    ) -> Result<(), Setback> {
        let now = self.local.now();
        let (begin, changes, flush_mark, notes) = self.ownership.change(|ownership| {
            ownership.shift(&group.partitions, Status::Serving, Status::Sending);
            let changes = self.local.store.follow(&group.partitions, group.map.owners.len(), now);
            let recent_flushes = self.notices.flushes.lock().ids(true).collect();
            let is_claimed = |&&it: &&Partition| {
                group.map.claim(it).is_some_and(|it| it.process == group.target.profile.process)
            };
            let noted = |&it: &Partition| Some((it, Arc::clone(ownership.notes.on(it)?)));
            let notes: Vec<_> =
                group.partitions.iter().filter(is_claimed).filter_map(noted).collect();
            let begin = Begin {
                noted: notes.iter().map(|it| it.0).collect(),
                map: Box::new(Map::clone(&group.map)),
                from: group.from,
                to: group.target.id,
                partitions: group.partitions.clone(),
                recent_flushes,
                flush_in: self.local.store.flush_due_in(now),
                copy: Some(number),
                now: Some(now),
            };
            (begin, changes, self.local.store.flush_mark(now), notes)
        });
        let link = self.local.dialer.open(&group.target.profile.address);
        link.ask::<()>(&Message::Begin(begin)).await?;
        // Keys that are noted from now on reach the target as changes.
        try_join_all(
            notes
                .iter()
                .map(|(it, notes)| link.ask::<()>(&Message::Sift(*it, notes.pack())))
                .collect::<Vec<_>>(),
        )
        .await?;
        let mut copy = Transfer {
            migration: self,
            changes,
            group,
            number,
            link,
            flush_mark,
            pace,
            acks: VecDeque::new(),
            frame: Output::default(),
            resumed: Instant::now(),
        };

        copy.send_chunk_states().await?;
        let mut cursor = Some(ScanCursor::default());
        while let Some(from) = cursor {
            let (keys, next) = self.local.store.keys_of(&group.partitions, from, self.local.now());
            copy.send(&keys, self.paced).await?;
            copy.send(&copy.changed()?, self.paced).await?;
            cursor = next;
            yield_now().await;
        }
        for _ in 0..CATCH_UP_ROUNDS {
            let changed = copy.changed()?;
            copy.send(&changed, false).await?;
            copy.drain().await?;
            if changed.len() < SETTLED_KEYS {
                break;
            }
        }
        copy.hand_over().await
    }

    /// Asks the target what became of a hand-over, until it answers or the map has moved on.
    async fn ask_if_arrived(&self, group: &Group, copy: u64) -> Option<bool> {
        let (to, partition) = (group.target.id, group.partitions[0]);
        let settle = Message::Settle(Settle {
            cluster: group.map.cluster,
            to,
            partition,
            term: group.map.terms[usize::from(partition)],
            copy: Some(copy),
        });
        while self
            .ownership
            .lock()
            .all_are(&group.partitions, Status::Handed { to, arrived: false })
        {
            match self.local.ask(&group.target.profile.address, &settle).await {
                Ok(arrived) => return Some(arrived),
                Err(why) => {
                    let why = format!("{}: {why}", group.target.profile.name);
                    self.sending.note("move partitions", Err::<(), _>(why));
                    sleep(RETRY).await;
                }
            }
        }
        None
    }
}

/// One group's stream of changes.
struct Transfer<'a> {
    migration: &'a Migration,
    group: &'a Group,
    number: u64,
    link: Link,
    changes: Cursor<'a>,
    flush_mark: FlushMark,
    pace: &'a mut Pace,
    acks: VecDeque<BoxFuture<'static, Result<Bytes, Failure>>>,
    frame: Output,
    /// When the last pause was due to end.
    resumed: Instant,
}

impl Transfer<'_> {
    fn changed(&self) -> Result<Vec<HashedKey>, &'static str> {
        self.changes.read(self.migration.local.now()).map_err(|gap| match gap {
            Gap::Flushed => FLUSHED,
            Gap::Overflowed => "keys change faster than they can be sent",
        })
    }

    /// Whether there is still reason to go on.
    fn check(&self, ownership: &OwnershipTable) -> Result<(), &'static str> {
        let Local { store, clock, .. } = &*self.migration.local;
        if !ownership.map.as_ref().is_some_and(|map| self.group.is_wanted(map))
            || !ownership.all_are(&self.group.partitions, Status::Sending)
            || ownership.is_leaving
        {
            return Err("the plan has changed");
        }
        if store.flush_mark(clock.now()) != self.flush_mark {
            return Err(FLUSHED);
        }
        Ok(())
    }

    /// Adds the present state of keys to the frame until it is full, and returns the rest.
    fn fill<'k>(&mut self, mut keys: &'k [HashedKey]) -> &'k [HashedKey] {
        let (out, now) = (&mut self.frame, self.migration.local.now());
        let mut store = self.migration.local.store.batch(now);
        while let Some((hash, key)) =
            keys.first().filter(|_| out.remaining() < self.pace.frame_bytes())
        {
            if !out.has_remaining() {
                *out = Output::with_capacity(self.pace.frame_bytes() + (16 << 10));
                codec::put(&(Kind::Items as u8, now), out);
            }
            if keys.len().is_multiple_of(PARTS_AHEAD) {
                store.prefetch_whole(&keys[..PARTS_AHEAD]);
            }
            codec::put_key(key, out);
            match store.export(*hash, key) {
                Some((item, popularity)) => {
                    codec::put(
                        &Change::Put {
                            meta: item.meta,
                            popularity,
                            value_bytes: item.value.len as u32,
                        },
                        out,
                    );
                    out.put_value(&item.value);
                }
                None => codec::put(&Change::Forget, out),
            }
            keys = &keys[1..];
        }
        keys
    }

    /// These go first, so that the target knows what the chunks are worth when they come.
    async fn send_chunk_states(&mut self) -> Result<(), Setback> {
        let (group, now) = (self.group, self.migration.local.now());
        let states =
            self.migration.local.store.chunk_states(&group.partitions, group.map.owners.len(), now);
        for states in states.chunks(1024) {
            codec::put(&(Kind::Items as u8, now), &mut self.frame);
            for (key, state) in states.iter().filter(|(key, _)| key.len() <= MAX_KEY_BYTES) {
                codec::put_key(key, &mut self.frame);
                codec::put(&Change::Chunk(*state), &mut self.frame);
            }
            self.drain().await?;
        }
        Ok(())
    }

    fn send_frame(&mut self) {
        if self.frame.has_remaining() {
            self.acks.push_back(Box::pin(self.link.call(std::mem::take(&mut self.frame))));
        }
    }

    async fn send(&mut self, mut keys: &[HashedKey], paced: bool) -> Result<(), Setback> {
        loop {
            keys = self.fill(keys);
            let bytes = self.frame.remaining();
            if bytes < self.pace.frame_bytes() {
                return Ok(());
            }
            self.check(&self.migration.ownership.lock())?;
            self.send_frame();
            yield_now().await;
            self.await_acks(WINDOW_FRAMES - 1).await?;
            if paced {
                let (now, clients) =
                    (Instant::now(), self.migration.meter.rates.lock().recent_bytes_per_second);
                let pause = self.pace.pause_after(
                    bytes,
                    now.saturating_duration_since(self.resumed),
                    clients,
                );
                // Timers tick in milliseconds, so shorter pauses are saved up.
                self.resumed = self.resumed.max(now) + pause;
                if self.resumed > now + Duration::from_millis(2) {
                    tokio::time::sleep_until(self.resumed).await;
                }
            }
        }
    }

    async fn await_acks(&mut self, leaving: usize) -> Result<(), Setback> {
        while self.acks.len() > leaving {
            let Some(ack) = self.acks.pop_front() else { break };
            match ack.await.map_err(Unanswered::from)?[..] {
                [it] if it == Receipt::Stored as u8 => {}
                [it] if it == Receipt::NoMemory as u8 => {
                    return Err(Setback::NoRoom("it is full, and may not evict (-M)"));
                }
                [it] if it == Receipt::TooLarge as u8 => {
                    return Err(Setback::NoRoom(
                        "an item is over its -I, and it may not evict (-M)",
                    ));
                }
                _ => return Err("the copy was called off".into()),
            }
        }
        Ok(())
    }

    async fn drain(&mut self) -> Result<(), Setback> {
        self.send_frame();
        self.await_acks(0).await
    }

    fn shut_gates(&self) -> Result<(), &'static str> {
        let handed = Status::Handed { to: self.group.target.id, arrived: false };
        self.migration.ownership.change(|ownership| {
            self.check(ownership)
                .map(|()| ownership.shift(&self.group.partitions, Status::Sending, handed))
        })
    }

    async fn hand_over(mut self) -> Result<(), Setback> {
        let (migration, group) = (self.migration, self.group);
        let handed = |arrived| Status::Handed { to: group.target.id, arrived };
        let is_moving = |hash: KeyHash, _: &[u8]| {
            group.partitions.binary_search(&hash.partition(group.map.owners.len())).is_ok()
        };
        while migration
            .local
            .features
            .unless_lent(is_moving, || self.shut_gates())
            .transpose()?
            .is_none()
        {
            sleep(Duration::from_millis(1)).await;
        }
        // The gates are shut, so these are the last changes. Nothing waits until they are queued.
        let result = match self.changed() {
            Ok(changed) => {
                let mut keys = &changed[..];
                while !keys.is_empty() {
                    keys = self.fill(keys);
                    self.send_frame();
                }
                let bytes_per_second = group
                    .partitions
                    .iter()
                    .map(|&it| migration.meter.rates.lock().rate(it))
                    .collect();
                self.link
                    .ask::<()>(&Message::HandOver(HandOver {
                        last_cas: migration.local.store.last_cas(),
                        bytes_per_second,
                    }))
                    .await
            }
            Err(why) => Err(Unanswered::Declined(why.to_owned())),
        };
        let arrived = match &result {
            Ok(()) => Some(true),
            Err(Unanswered::Declined(_)) => Some(false),
            Err(Unanswered::Link(_)) => migration.ask_if_arrived(group, self.number).await,
        };
        if let Some(arrived) = arrived {
            let next = if arrived { handed(true) } else { Status::Serving };
            migration
                .ownership
                .change(|ownership| ownership.shift(&group.partitions, handed(false), next));
        }
        if let Err(Unanswered::Declined(_)) = result {
            // The receipts of the last changes may say why.
            self.await_acks(0).await?;
        }
        Ok(result?)
    }
}
