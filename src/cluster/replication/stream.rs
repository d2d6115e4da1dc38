//! The owner's side of the stream to one follower: its sessions, and what follows when it is silent.
//!
//! One round of changes is on its way at a time, and the next gathers meanwhile. A round is sent
//! until the follower has accepted it, or none of its keys is fed to that follower any more.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::fill::Fill;
use super::{Follow, Followed, NEEDS_MAP, Replication};
use crate::cluster::map::{Map, Member, NodeId};
use crate::cluster::{FeedState, Message, OwnershipTable, View};
use crate::peer::{Link, Unanswered};
use crate::store::{FlushMark, HashedKey, Journal, KeyHash, Partition};

/// After this long without an answer, writes are put off instead of being left in doubt.
const STALL: Duration = Duration::from_millis(250);
/// After this long, the follower is dropped.
const BREAK: Duration = Duration::from_millis(1500);
const RETRY: Duration = Duration::from_millis(10);
/// How long news that nothing waits for is gathered: reads, and keys that have become stable.
const GATHERING: Duration = Duration::from_millis(100);
/// How long a follower that was dropped is left alone.
const REFILL_PAUSE: Duration = Duration::from_secs(1);

/// The follower has not taken what was sent.
pub(super) struct Setback;

pub(super) struct Stream {
    pub node: Arc<Replication>,
    pub follower: Member,
    pub journal: Arc<Journal>,
    cluster: u64,
    me: NodeId,
    views: watch::Receiver<Option<Arc<View>>>,
    /// The version of the table's feeds that `fed` is from, and the present one.
    feeds_version: (u64, Arc<AtomicU64>),
    /// For each partition, whether the follower gets its changes.
    pub fed: Vec<bool>,
    has_ended: bool,
    pub link: Option<Link>,
    /// While there is a session, the flushes that it was opened after.
    pub session: Option<FlushMark>,
    sessions: u64,
    /// How long the follower has kept the stream waiting. A pause of this process does not count.
    waited: Duration,
    /// Keys to send with the next round, though they have not changed.
    pub due: Vec<HashedKey>,
    /// Keys that the follower holds as unstable.
    pub unstable: Vec<HashedKey>,
    pub fill: Option<Fill>,
    /// When to look for partitions to fill, if there may be any.
    pub next_fill: Option<Instant>,
}

impl Stream {
    pub(super) fn new(
        node: &Arc<Replication>,
        view: &View,
        to: NodeId,
        journal: &Arc<Journal>,
    ) -> Option<Self> {
        Some(Self {
            node: Arc::clone(node),
            follower: view.map.member(to)?.clone(),
            journal: Arc::clone(journal),
            cluster: view.map.cluster,
            me: view.me?,
            views: node.ownership.subscribe(),
            feeds_version: (0, Arc::clone(&node.ownership.lock().feeds.version)),
            fed: vec![false; view.routes.len()],
            has_ended: false,
            link: None,
            session: None,
            sessions: 0,
            waited: Duration::ZERO,
            due: Vec::new(),
            unstable: Vec::new(),
            fill: None,
            next_fill: Some(Instant::now()),
        })
    }

    pub(super) async fn run(mut self) {
        for number in 1.. {
            let round =
                self.node.local.store.take_round(&self.journal, number, self.node.local.now());
            // The feeds are read after the keys, so that they cover them all.
            while self.refresh() && self.deliver(&round).await.is_err() {
                self.session = None;
                sleep(RETRY).await;
                self.note_wait(RETRY);
            }
            if self.has_ended {
                return;
            }
            self.journal.acknowledge(number);
            self.journal.is_stalled.store(false, SeqCst);
            self.waited = Duration::ZERO;
            self.advance_fill().await;
            self.idle().await;
        }
    }

    async fn idle(&mut self) {
        let has_news = !self.unstable.is_empty()
            || !self.due.is_empty()
            || self.journal.wants_reads.load(SeqCst);
        let fill_at = self.fill.as_ref().map(|_| self.node.pace.lock().1).or(self.next_fill);
        let wake_at = has_news.then(|| Instant::now() + GATHERING).into_iter().chain(fill_at).min();
        // A timer would round the wait up to a millisecond.
        if fill_at.is_some_and(|it| it <= Instant::now() + Duration::from_millis(1))
            && self.fill.is_some()
        {
            return yield_now().await;
        }
        let noted = self.journal.noted.notified();
        match wake_at {
            Some(time) => drop(timeout_at(time, noted).await),
            None => noted.await,
        }
        if self.views.borrow_and_update().has_changed() {
            self.next_fill.get_or_insert_with(Instant::now);
        }
    }

    pub(super) fn has_journal(&self, ownership: &OwnershipTable) -> bool {
        ownership
            .feeds
            .journals()
            .get(&self.follower.id)
            .is_some_and(|it| Arc::ptr_eq(it, &self.journal))
    }

    /// Brings `fed` up to date. False once the stream has ended.
    pub(super) fn refresh(&mut self) -> bool {
        if self.feeds_version.0 != self.feeds_version.1.load(SeqCst) {
            let ownership = self.node.ownership.lock();
            let feeds = &ownership.feeds;
            (self.feeds_version.0, self.has_ended) =
                (feeds.version.load(SeqCst), !self.has_journal(&ownership));
            for (partition, is_fed) in (0..).zip(&mut self.fed) {
                let was_fed =
                    std::mem::replace(is_fed, feeds.state(partition, self.follower.id).is_some());
                // The follower of a partition that was another's may have keys to ask about.
                self.session.take_if(|_| *is_fed && !was_fed);
            }
        }
        !self.has_ended
    }

    #[inline]
    pub(super) fn feeds(&self, hash: KeyHash) -> bool {
        self.fed[usize::from(hash.partition(self.fed.len()))]
    }

    /// Gives each of this stream's feeds the state that `next` says, or ends it.
    pub(super) fn revise(&self, next: impl Fn(Partition, FeedState) -> Option<FeedState>) {
        self.node.ownership.change(|ownership| {
            if self.has_journal(ownership) {
                let is_ours = |to| to == self.follower.id;
                ownership.feeds.revise(|partition, it| {
                    if is_ours(it.to) { next(partition, it.state) } else { Some(it.state) }
                });
            }
        });
    }

    fn note_wait(&mut self, time: Duration) {
        let before = self.waited;
        self.waited += time;
        self.journal.is_stalled.store(self.waited >= STALL, SeqCst);
        let has_stopped = self.node.membership.stopped_at(&self.follower).is_some();
        let is_broken =
            self.waited.div_duration_f32(BREAK) as u32 > before.div_duration_f32(BREAK) as u32;
        if (has_stopped || is_broken) && self.refresh() && self.fed.contains(&true) {
            if before < BREAK {
                tracing::warn!(
                    node = self.follower.profile.name,
                    "dropping a replica that does not answer"
                );
            }
            // One that has stopped can neither answer a read nor take over.
            self.revise(|_, state| {
                (!has_stopped && state != FeedState::Filling).then_some(FeedState::Dropped)
            });
            (self.fill, self.next_fill) = (None, Some(Instant::now() + REFILL_PAUSE));
        }
    }

    /// Waits for a reply, unless the last feed ends first.
    pub(super) async fn reply<T, E: Into<Unanswered>>(
        &mut self,
        reply: impl Future<Output = Result<T, E>>,
    ) -> Result<Result<T, String>, Setback> {
        let mut reply = pin!(reply);
        loop {
            match timeout(STALL / 2, &mut reply).await.map(|it| it.map_err(E::into)) {
                Ok(Ok(reply)) => return Ok(Ok(reply)),
                Ok(Err(Unanswered::Declined(why))) => return Ok(Err(why)),
                Ok(Err(Unanswered::Link(_))) => break,
                Err(_) => self.note_wait(STALL / 2),
            }
            if !self.refresh() || (self.waited >= BREAK && !self.fed.contains(&true)) {
                break;
            }
        }
        (self.link, self.session) = (None, None);
        Err(Setback)
    }

    /// Opens a session. Returns those of the partitions to `fill` that the follower is ready for.
    pub(super) async fn open_session(
        &mut self,
        mut fill: Vec<Partition>,
    ) -> Result<Vec<Partition>, Setback> {
        let (node, mut sends_map) = (Arc::clone(&self.node), false);
        let store = &node.local.store;
        self.session = None;
        let (followed, flush_mark, partitions) = loop {
            let partitions: Vec<_> =
                (0..).zip(&self.fed).filter(|it| *it.1).map(|it| it.0).collect();
            let (follow, flush_mark) =
                self.follow(partitions.clone(), fill.clone(), sends_map).ok_or(Setback)?;
            let link = self
                .link
                .get_or_insert_with(|| node.local.dialer.open(&self.follower.profile.address));
            let asked = link.ask::<Followed>(&Message::Follow(follow.into()));
            match self.reply(asked).await? {
                Ok(followed) => break (followed, flush_mark, partitions),
                Err(why) if why == NEEDS_MAP && !sends_map => sends_map = true,
                Err(_) => return Err(Setback),
            }
        };
        let Followed { missing, unstable, flushes, map } = followed;
        map.into_iter().for_each(|map| node.membership.learn(*map));
        let is_missing = |partition: &Partition| missing.binary_search(partition).is_ok();
        if partitions.iter().any(is_missing) {
            self.revise(|it, state| match is_missing(&it) {
                true => (state != FeedState::Filling).then_some(FeedState::Dropped),
                false => Some(state),
            });
        }
        self.due.extend(unstable.into_iter().map(|key| (store.hash(&key), key)));
        if !node.notices.catch_up(&flushes) || store.flush_mark(node.local.now()) != flush_mark {
            return Err(Setback);
        }
        let is_complete = self.fed.iter().filter(|it| **it).count() <= partitions.len();
        self.session = is_complete.then_some(flush_mark);
        fill.retain(|it| !is_missing(it));
        Ok(fill)
    }

    fn follow(
        &mut self,
        partitions: Vec<Partition>,
        fill: Vec<Partition>,
        sends_map: bool,
    ) -> Option<(Follow, FlushMark)> {
        // Under this lock no flush comes between the markers and the mark.
        let ownership = self.node.ownership.lock();
        let (map, store, now) =
            (ownership.map.as_ref()?, &self.node.local.store, self.node.local.now());
        self.sessions += 1;
        let follow = Follow {
            cluster: self.cluster,
            epoch: map.epoch,
            map: sends_map.then(|| Map::clone(map).into()),
            from: self.me,
            to: self.follower.id,
            session: self.sessions,
            partitions,
            fill,
            flushes: self.node.notices.flush_markers(),
            flush_in: store.flush_due_in(now),
        };
        Some((follow, store.flush_mark(now)))
    }
}
