//! The right to serve.
//!
//! With the map in etcd or Raft, a node serves its partitions only under a [`ServingLease`]. Either
//! of two things extends that: a renewal of its lease in the store, or a confirmation from every
//! other member. So an outage of the store alone costs nothing. Both bring the node any newer map
//! first. [`super::failover`] says how a lease is made to end.
//!
//! A lease in etcd counts only while etcd is trusted to have forgotten nothing: see [`super::restore`].
//!
//! Under a single leader nobody is expelled while it owns anything, and it may always serve.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::Membership;
use super::peers::UNREACHABLE_AFTER;
use super::restore::Contact;
use crate::base::BootInstant;
use crate::cluster::View;
use crate::cluster::map::store::{MEMBER_LEASE, MapStore};

pub(super) const RENEWAL: Duration = Duration::from_millis(500);
/// How often the confirmations are counted.
const COUNT_INTERVAL: Duration = Duration::from_millis(125);
/// A node counts on less of each lease than was granted, in case its clock runs slow.
pub(super) const USABLE_LEASE: Duration =
    Duration::from_millis(MEMBER_LEASE.as_millis() as u64 * 9 / 10);

/// Until when this node may serve. It is kept up even while it is not needed.
pub(super) struct ServingLease {
    is_needed: AtomicBool,
    nanos: AtomicU64,
}

impl ServingLease {
    pub(super) fn new(is_needed: bool) -> Self {
        Self { is_needed: is_needed.into(), nanos: AtomicU64::new(0) }
    }

    pub(super) fn set_needed(&self, is_needed: bool) {
        self.is_needed.store(is_needed, SeqCst);
    }

    pub(super) fn revoke(&self) {
        self.nanos.store(0, SeqCst);
    }

    #[inline]
    pub(super) fn end(&self) -> BootInstant {
        BootInstant(self.nanos.load(SeqCst))
    }
}

impl Membership {
    /// Whether this node may serve its partitions. Ask after a request has arrived, not before.
    #[inline]
    pub(crate) fn may_serve(&self) -> bool {
        !self.lease.is_needed.load(SeqCst) || !self.lease.end().has_passed()
    }

    /// Whether this node has lost its lease and cannot get another, so that no wait would help a request.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.faults.serving.stands() && self.faults.map_store.stands() && !self.may_serve()
    }

    /// During a recovery the node refuses newer maps, so no answer proves that it is up to date.
    fn extend_lease(&self, view: &View, until: BootInstant) {
        let ownership = self.ownership.lock();
        let is_same = ownership.map.as_ref().is_some_and(|it| it.cluster == view.map.cluster);
        if is_same && view.me.is_some() && ownership.me == view.me && !ownership.is_recovering() {
            self.lease.nanos.fetch_max(until.0, SeqCst);
        }
    }

    pub(super) async fn keep_lease(&self) {
        let (mut views, fault) = (self.ownership.subscribe(), &self.faults.map_store);
        let task = if self.etcd.is_some() { "reach etcd" } else { "renew its lease" };
        let place = |view: &View| (view.me, view.map.group.as_ref().map(|it| it.id));
        loop {
            let view = views.borrow_and_update().clone();
            let store = view.as_ref().and_then(|it| {
                self.store_of(&it.map).filter(|store| store.can_lose_data() || it.me.is_some())
            });
            let Some((view, store)) = view.zip(store) else {
                if self.etcd.is_none() {
                    fault.note(task, Ok::<_, &str>(()));
                }
                let _ = views.changed().await;
                continue;
            };
            let renewed = self.renew(store, &view).await;
            let has_moved = |new: Option<&View>| new.is_some_and(|new| place(new) != place(&view));
            if renewed.is_ok() || !has_moved(self.ownership.view().as_deref()) {
                // A try at Raft fails only when its own time is up.
                let is_prompt = fault.note(task, renewed).is_none() && !store.can_lose_data();
                let pause = if is_prompt { RENEWAL / 5 } else { RENEWAL };
                let _ =
                    timeout(pause, views.wait_for(|new| has_moved(new.as_deref()))).await.map(drop);
            }
        }
    }

    async fn renew(&self, store: &dyn MapStore, view: &View) -> io::Result<()> {
        let asked = BootInstant::now();
        let renewed = match view.me {
            Some(me) => store.renew(me).await,
            None => Ok(true),
        };
        self.learn_from_raft();
        if !renewed? {
            self.still(view, |peers, _| peers.contact = None);
        }
        // The lease may be a new one, and we may have been expelled while we had none.
        let is_intact = self.reconcile(store, &view.map).await?;
        let mut renewed = None;
        self.still(view, |peers, _| {
            let mut contact = Contact::after(peers.contact.filter(|_| is_intact), asked);
            contact.is_trusted |= Some(asked) < peers.trusted_start.take() && is_intact;
            contact.is_trusted |= !store.can_lose_data();
            (peers.contact, renewed) = (Some(contact), Some(contact));
        });
        match renewed {
            Some(contact) if contact.is_trusted => self.extend_lease(view, contact.until),
            Some(_) if view.me.is_none() && self.is_vouched_for(&view.map).await => {
                self.still(view, |peers, _| {
                    peers.contact.iter_mut().for_each(|it| it.is_trusted = true)
                });
            }
            _ => {}
        }
        Ok(())
    }

    /// Extends the lease by the other members' confirmations.
    pub(super) async fn keep_confirmed(&self) {
        let mut served = Instant::now();
        loop {
            sleep(COUNT_INTERVAL).await;
            let Some(view) = self.ownership.view() else {
                served = Instant::now();
                continue;
            };
            let mut confirmed = None;
            self.still(&view, |peers, map| {
                // Members are those of the newest map, since any of them might expel us.
                let others = map.members.iter().filter(|it| Some(it.id) != view.me);
                let trusted = others.map(|it| peers.peer(it.id).trusted_until).min();
                confirmed = trusted
                    .unwrap_or(Some(BootInstant::now() + USABLE_LEASE))
                    .filter(|_| view.me.is_some());
                // A member that had a newer map would have sent it with its confirmation.
                if let Some((contact, until)) = peers.contact.as_mut().zip(confirmed) {
                    contact.is_trusted |= contact.since + USABLE_LEASE <= until;
                }
            });
            confirmed.into_iter().for_each(|until| self.extend_lease(&view, until));
            if view.me.is_none() || self.may_serve() {
                served = Instant::now();
            }
            let cause = match self.etcd {
                Some(_) => "it has neither a lease from etcd nor the word of every other node",
                None => "it cannot reach a majority of the nodes that vote on the cluster map",
            };
            let is_lost = served.elapsed() > UNREACHABLE_AFTER;
            self.faults.serving.note("serve its keys", if is_lost { Err(cause) } else { Ok(()) });
        }
    }
}
