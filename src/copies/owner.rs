//! The owner's side of call-back: who holds a lease on which key, and recalling those.
//!
//! The store refuses to change a key that is lent. The change bounces, which starts a recall, and is
//! sent again until every holder has given its copy up or has run out of lease. So no reader can see
//! the new value while another may still see the old. A flush and a hand-over wait likewise. A lost
//! owner can recall nothing, so its heirs wait out a lease before they serve: see `Holdings::follow`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::cluster::Cluster;
use crate::cluster::counts::Count;
use crate::peer::codec;
use crate::protocol::Output;
use crate::store::{Batch, KeyHash};

/// The longest that a silent holder delays a write.
pub(crate) const LEASE: Duration = Duration::from_secs(1);
/// A holder counts on less of it, in case its clock runs slow.
pub(crate) const USABLE_LEASE_MILLIS: u16 = LEASE.as_millis() as u16 * 9 / 10;
/// A holder's wait for recalls is answered after this long even if there are none.
const LISTENING: Duration = Duration::from_millis(400);
/// How long lending stops after each attempt to get many keys back.
const PAUSE: Duration = Duration::from_millis(500);
const MAX_HOLDERS: usize = 1 << 14;
/// For all keys and holders together.
const MAX_LEASES: usize = 1 << 18;

struct Lent {
    /// Tells a late answer about an earlier loan from one about this.
    number: u64,
    key: Arc<[u8]>,
    holders: BTreeMap<u64, Instant>,
    is_recalled: bool,
}

struct Recall {
    hash: KeyHash,
    number: u64,
    key: Arc<[u8]>,
}

struct Mailbox {
    recalls: Vec<Recall>,
    bell: Arc<Notify>,
    heard: Instant,
}

#[derive(Default)]
pub(crate) struct Lending {
    lent: BTreeMap<KeyHash, Lent>,
    mailboxes: BTreeMap<u64, Mailbox>,
    loans_made: u64,
    leases: usize,
    paused_until: Option<Instant>,
}

/// The recalls last sent on one link, with their holder. Its next frame acknowledges them.
#[derive(Default)]
pub(crate) struct Told(u64, Vec<Recall>);

impl Lending {
    pub(crate) fn lent_keys(&self) -> usize {
        self.lent.len()
    }

    /// Ends the leases on a key that have run out or that `ended` picks. True if none is left.
    fn prune(
        &mut self,
        hash: KeyHash,
        store: &mut Batch<'_>,
        ended: impl Fn(u64, u64) -> bool,
    ) -> bool {
        let Some(lent) = self.lent.get_mut(&hash) else { return true };
        let (before, now) = (lent.holders.len(), Instant::now());
        lent.holders.retain(|&holder, until| now < *until && !ended(holder, lent.number));
        self.leases -= before - lent.holders.len();
        let is_back = lent.holders.is_empty();
        if is_back {
            self.lent.remove(&hash);
            store.take_back(hash);
        }
        is_back
    }
}

impl Cluster {
    /// Records a lease on a watched key, if one can be given. Read the item afterwards. The caller
    /// must hold no shard.
    pub(crate) fn lend(&self, holder: u64, hash: KeyHash, key: &[u8]) -> bool {
        let (lending, now) = (&mut *self.lending.lock(), Instant::now());
        let is_free = |it: &Lent| !it.is_recalled && *it.key == *key;
        let may = self.profile.lends
            && lending.paused_until < Some(now)
            && lending.leases < MAX_LEASES
            && lending.mailboxes.get(&holder).is_some_and(|it| now - it.heard < LEASE)
            && lending.lent.get(&hash).is_none_or(is_free)
            && self.store.batch(self.clock.now()).lend(hash);
        if may {
            lending.loans_made += 1;
            let (number, holders) = (lending.loans_made, BTreeMap::new());
            let new = || Lent { number, key: key.into(), holders, is_recalled: false };
            let old =
                lending.lent.entry(hash).or_insert_with(new).holders.insert(holder, now + LEASE);
            lending.leases += usize::from(old.is_none());
        }
        may
    }

    /// Starts to get a key back, if it is lent. The caller must hold no shard.
    pub(crate) fn recall(&self, hash: KeyHash) {
        if self.profile.lends {
            self.recall_from(&mut self.lending.lock(), hash);
        }
    }

    /// True if the key is back.
    fn recall_from(&self, lending: &mut Lending, hash: KeyHash) -> bool {
        let is_back = lending.prune(hash, &mut self.store.batch(self.clock.now()), |_, _| false);
        if let Some(lent) = lending.lent.get_mut(&hash).filter(|it| !it.is_recalled) {
            lent.is_recalled = true;
            self.counts.add(Count::Recalls, 1);
            for holder in lent.holders.keys() {
                if let Some(mailbox) = lending.mailboxes.get_mut(holder) {
                    mailbox.recalls.push(Recall {
                        hash,
                        number: lent.number,
                        key: Arc::clone(&lent.key),
                    });
                    mailbox.bell.notify_one();
                }
            }
        }
        is_back
    }

    /// Runs `action` if no key that `matters` is lent, and lends none meanwhile. Otherwise it recalls
    /// those keys, and the caller should try again soon.
    pub(crate) fn unless_lent<T>(
        &self,
        matters: impl Fn(KeyHash, &[u8]) -> bool,
        action: impl FnOnce() -> T,
    ) -> Option<T> {
        let mut lending = self.lending.lock();
        let out = lending.lent.iter().filter(|(hash, it)| matters(**hash, &it.key));
        let mut out: Vec<_> = out.map(|(hash, _)| *hash).collect();
        out.retain(|&hash| !self.recall_from(&mut lending, hash));
        lending.paused_until = (!out.is_empty()).then(|| Instant::now() + PAUSE);
        out.is_empty().then(action)
    }

    /// Runs `delete` unless a value with this prefix could escape it: as a copy, or behind a gate
    /// that is about to open. The caller should then try again soon.
    pub(crate) fn unless_out_of_reach<T>(
        &self,
        prefix: &[u8],
        delete: impl FnOnce() -> T,
    ) -> Option<T> {
        if self.holdings.lock().is_opening() {
            return None;
        }
        self.unless_lent(|_, key| key.starts_with(prefix), delete)
    }

    /// Waits until no lease that a lost owner gave can still be running.
    pub(crate) async fn wait_out_lost_leases(&self) {
        let lost_leases_end = || self.holdings.lock().lost_leases_end();
        while let Some(end) = lost_leases_end() {
            sleep_until(end).await;
        }
    }

    /// Takes a holder's word that it has dropped what it was last `told`, waits a while for further
    /// recalls, and writes their keys.
    pub(crate) async fn tell_recalls(&self, holder: u64, told: &mut Told, out: &mut Output) {
        let bell = {
            let (mut lending, Told(was, recalls)) = (self.lending.lock(), std::mem::take(told));
            let mut store = self.store.batch(self.clock.now());
            for recall in recalls {
                lending.prune(recall.hash, &mut store, |it, number| {
                    (it, number) == (was, recall.number)
                });
            }
            let may_listen =
                lending.mailboxes.len() < MAX_HOLDERS || lending.mailboxes.contains_key(&holder);
            may_listen.then(|| {
                let heard = Instant::now();
                let new = || Mailbox { recalls: Vec::new(), bell: Arc::default(), heard };
                let mailbox = lending.mailboxes.entry(holder).or_insert_with(new);
                mailbox.heard = heard;
                Arc::clone(&mailbox.bell)
            })
        };
        let _ = timeout(LISTENING, bell.unwrap_or_default().notified()).await;
        if let Some(mailbox) = self.lending.lock().mailboxes.get_mut(&holder) {
            *told = Told(holder, std::mem::take(&mut mailbox.recalls));
            told.1.iter().for_each(|recall| codec::put_key(&recall.key, out));
        }
    }

    /// Forgets leases that have run out, and holders that have gone.
    pub(crate) async fn tidy_loans(&self) {
        loop {
            sleep(LEASE).await;
            let mut lending = self.lending.lock();
            lending.mailboxes.retain(|_, it| it.heard.elapsed() < 2 * LEASE);
            let mut store = self.store.batch(self.clock.now());
            for hash in lending.lent.keys().copied().collect::<Vec<_>>() {
                lending.prune(hash, &mut store, |_, _| false);
            }
        }
    }
}
