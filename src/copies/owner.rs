//! The owner's side of call-back: who holds a lease on which key, and recalling those.
//!
//! The store refuses to change a key that is lent. The change bounces, which starts a recall, and is
//! sent again until every holder has given its copy up or has run out of lease. So no reader can see
//! the new value while another may still see the old. A flush and a hand-over wait likewise. A lost
//! owner can recall nothing, so its keys' new owners wait out a lease before they serve: see
//! `OwnershipTable::follow`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::leases;
use crate::base::{Clock, Found, Marks, Outcome, Seconds, Value};
use crate::cluster::{Lender, Offer};
use crate::peer::{Borrow, COPY_LEASE, Loan, codec};
use crate::protocol::Output;
use crate::store::{Batch, KeyHash, Store};
use crate::telemetry::Figures;

/// A holder counts on less of it, in case its clock runs slow.
const USABLE_LEASE_MILLIS: u16 = COPY_LEASE.as_millis() as u16 * 9 / 10;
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
    recalls: u64,
    leases: usize,
    paused_until: Option<Instant>,
}

/// The recalls last sent on one link, with their holder. Its next frame acknowledges them.
#[derive(Default)]
pub(crate) struct UnackedRecalls(u64, Vec<Recall>);

impl Lending {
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
            leases::take_back(store, hash);
        }
        is_back
    }
}

pub(super) struct Owner {
    store: Arc<Store>,
    clock: Clock,
    lends: bool,
    lending: Mutex<Lending>,
}

impl Owner {
    pub(super) fn new(store: &Arc<Store>, clock: Clock, lends: bool) -> Arc<Self> {
        Arc::new(Self { store: Arc::clone(store), clock, lends, lending: Mutex::default() })
    }

    pub(super) fn report(&self, figures: &mut Figures) {
        let lending = self.lending.lock();
        let help = "Keys of this node on which others hold a lease.";
        figures.gauge("copy_lent_keys", help, lending.lent.len() as u64);
        figures.counter("copy_recalls", "Times that a lent key was recalled.", lending.recalls);
    }

    /// Records a lease on a watched key, if one can be given. Read the item afterwards. The caller
    /// must hold no shard.
    pub(crate) fn lend(&self, holder: u64, hash: KeyHash, key: &[u8]) -> bool {
        let (lending, now) = (&mut *self.lending.lock(), Instant::now());
        let is_free = |it: &Lent| !it.is_recalled && *it.key == *key;
        let may = self.lends
            && lending.paused_until < Some(now)
            && lending.leases < MAX_LEASES
            && lending.mailboxes.get(&holder).is_some_and(|it| now - it.heard < COPY_LEASE)
            && lending.lent.get(&hash).is_none_or(is_free)
            && leases::lend(&mut self.store.batch(self.clock.now()), hash);
        if may {
            lending.loans_made += 1;
            let (number, holders) = (lending.loans_made, BTreeMap::new());
            let new = || Lent { number, key: key.into(), holders, is_recalled: false };
            let old = lending
                .lent
                .entry(hash)
                .or_insert_with(new)
                .holders
                .insert(holder, now + COPY_LEASE);
            lending.leases += usize::from(old.is_none());
        }
        may
    }

    /// True if the key is back.
    fn recall_from(&self, lending: &mut Lending, hash: KeyHash) -> bool {
        let is_back = lending.prune(hash, &mut self.store.batch(self.clock.now()), |_, _| false);
        if let Some(lent) = lending.lent.get_mut(&hash).filter(|it| !it.is_recalled) {
            lent.is_recalled = true;
            lending.recalls += 1;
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

    /// Takes a holder's word that it has dropped the copies in `acked`, waits a while for further
    /// recalls, and writes and returns them.
    pub(super) async fn tell_recalls(
        &self,
        holder: u64,
        acked: UnackedRecalls,
        out: &mut Output,
    ) -> UnackedRecalls {
        let bell = {
            let (mut lending, UnackedRecalls(was, recalls)) = (self.lending.lock(), acked);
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
        let recalls = self
            .lending
            .lock()
            .mailboxes
            .get_mut(&holder)
            .map(|it| std::mem::take(&mut it.recalls));
        recalls.iter().flatten().for_each(|recall| codec::put_key(&recall.key, out));
        UnackedRecalls(holder, recalls.unwrap_or_default())
    }

    /// Forgets leases that have run out, and holders that have gone.
    pub(crate) async fn tidy(&self) {
        loop {
            sleep(COPY_LEASE).await;
            let mut lending = self.lending.lock();
            lending.mailboxes.retain(|_, it| it.heard.elapsed() < 2 * COPY_LEASE);
            let mut store = self.store.batch(self.clock.now());
            for hash in lending.lent.keys().copied().collect::<Vec<_>>() {
                lending.prune(hash, &mut store, |_, _| false);
            }
        }
    }
}

impl Lender for Owner {
    fn offer(&self, store: &mut Batch<'_>, hash: KeyHash, key: &[u8], borrow: Borrow) -> Offer {
        let updates = leases::watch(store, hash).unwrap_or(f32::MAX);
        let lent = borrow.lease_to.is_some_and(|holder| {
            store.unlock();
            self.lend(holder, hash, key)
        });
        Offer { borrow, updates, lent_until: lent.then(|| self.store.next_flush(store.now)) }
    }

    fn close(&self, offer: Offer, outcome: &mut Outcome<'_>, now: Seconds) -> Loan {
        let mut loan = Loan { updates: offer.updates, lease_millis: 0, unchanged: false };
        if let Outcome::Found(Found { meta, value, created: false, .. }) = outcome {
            loan.unchanged =
                offer.borrow.stamp.is_some_and(|it| it.is_of(meta.cas, value.chunks()));
            if loan.unchanged {
                *value = Value::default();
            }
            // Reading a stale item can change it. This second may be all but over.
            let is_steady = !meta.marks.has(Marks::STALE);
            let end = offer.lent_until.map(|flush| flush.min(meta.expiry));
            if is_steady && end.is_some_and(|end| !end.has_passed(now.saturating_add(1))) {
                loan.lease_millis = USABLE_LEASE_MILLIS;
            }
        }
        loan
    }

    fn recall(&self, hash: KeyHash) {
        if self.lends {
            self.recall_from(&mut self.lending.lock(), hash);
        }
    }

    fn unless_lent(&self, matters: &dyn Fn(KeyHash, &[u8]) -> bool, action: &mut dyn FnMut()) {
        let mut lending = self.lending.lock();
        let out = lending.lent.iter().filter(|(hash, it)| matters(**hash, &it.key));
        let mut out: Vec<_> = out.map(|(hash, _)| *hash).collect();
        out.retain(|&hash| !self.recall_from(&mut lending, hash));
        lending.paused_until = (!out.is_empty()).then(|| Instant::now() + PAUSE);
        out.is_empty().then(action);
    }
}
