//! Keeping the map when the external store forgets it: when it is emptied, or restored from a backup.
//!
//! Every map that a node holds was once committed, so a store that has an older one, or none, has
//! lost something, and any node puts its own back. Until then the store misleads whoever has no
//! better knowledge: a node that has just started, or has been away. Such a node therefore neither
//! serves, founds nor commits on the store's word until its [`Contact`] is trusted. It is once the
//! store has answered for a whole lease, which gives the others time, or once the members vouch
//! for the map.
//!
//! If every node with the newest map is away for longer, the others go on from an older one, and the
//! history forks. Each map has its time and names its ancestors, so the fork shows when the two meet. Either side
//! may then hold values that the other has overwritten, so the cluster empties itself.

use std::io;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Membership;
use super::lease::USABLE_LEASE;
use crate::base::{BootInstant, Step};
use crate::cluster::Message;
use crate::cluster::map::Map;
use crate::cluster::map::store::{Commit, Conditions, MEMBER_LEASE, MapStore, Stored};

/// How many members a node that is not one asks to vouch for the stored map.
const WITNESSES: usize = 4;
/// How long a commit waits for the contact to be trusted.
const TRUST_LIMIT: Duration = Duration::from_secs(MEMBER_LEASE.as_secs() + 2);

/// An unbroken run of answers from the store. A member has had a lease throughout it.
#[derive(Clone, Copy)]
pub(crate) struct Contact {
    pub since: BootInstant,
    pub until: BootInstant,
    pub is_trusted: bool,
}

impl Contact {
    /// The run after an answer to what was `asked` then.
    pub(crate) fn after(last: Option<Self>, asked: BootInstant) -> Self {
        let last = last.filter(|it| asked < it.until);
        let since = last.map_or_else(BootInstant::now, |it| it.since);
        let is_trusted = last.is_some_and(|it| it.is_trusted) || since + MEMBER_LEASE <= asked;
        Self { since, until: asked + USABLE_LEASE, is_trusted }
    }
}

impl Membership {
    /// Gets a first map from the store, or founds a cluster if the store has stayed empty.
    pub(super) async fn find_in_store(
        &self,
        store: &dyn MapStore,
        contact: &mut Option<Contact>,
    ) -> io::Result<()> {
        let asked = BootInstant::now();
        let map = match store.read(None).await? {
            Stored::Other(stored) => *stored,
            _ if !contact.insert(Contact::after(*contact, asked)).is_trusted => return Ok(()),
            _ => {
                let map = self.founding_map(&[]);
                match store.commit(&map, Conditions::default()).await? {
                    Commit::Overtaken(existing) => *existing,
                    _ => map,
                }
            }
        };
        map.check().map_err(io::Error::other)?;
        self.learn_or_switch(map, |ours| ours.is_none());
        Ok(())
    }

    /// Gives a map that is about to be committed its time.
    pub(super) fn dated(&self, map: Map) -> Map {
        let now = if map.is_in_etcd() { Step::measure().unix_time(self.local.now()) } else { 0 };
        Map { committed_at: map.committed_at.max(now), ..map }
    }

    /// How much longer than usual a request may have to wait for this node's first map.
    #[inline]
    pub(crate) fn founding_delay(&self) -> Duration {
        let is_founding = || match self.etcd {
            Some(_) => !self.faults.map_store.stands(),
            None => self.local.profile.bootstrap.is_some() && !self.faults.membership.stands(),
        };
        let may_found = self.lease.end() == BootInstant::default()
            && is_founding()
            && self.ownership.map().is_none();
        if may_found { MEMBER_LEASE } else { Duration::ZERO }
    }

    /// Brings our map and the store's into line. False if the store had lost something.
    pub(super) async fn reconcile(&self, store: &dyn MapStore, ours: &Map) -> io::Result<bool> {
        let mut conditions = Conditions::default();
        let loss = match store.read(Some((ours.cluster, ours.epoch))).await? {
            Stored::Known => return Ok(true),
            Stored::Nothing => "has lost the cluster map",
            Stored::Other(stored) => {
                stored.check().map_err(io::Error::other)?;
                let is_ours = stored.cluster == ours.cluster;
                if is_ours && stored.conflicts_with(ours) {
                    return self.end_fork(store, stored.reunite(ours)).await;
                } else if is_ours && stored.epoch < ours.epoch {
                    "has gone back to an older cluster map"
                } else if !is_ours && stored.discovery_version < ours.discovery_version {
                    // That version starts at the time of the founding.
                    conditions.replaces = Some((stored.cluster, stored.epoch));
                    "has the map of an earlier cluster"
                } else {
                    let replaces =
                        |now: Option<&Map>| now.is_none_or(|it| it.cluster == ours.cluster);
                    self.learn_or_switch(*stored, replaces);
                    return Ok(true);
                }
            }
        };
        if let Commit::Done = store.commit(ours, conditions).await? {
            tracing::warn!(epoch = ours.epoch, "etcd {loss}; stored this node's");
        }
        Ok(false)
    }

    async fn end_fork(&self, store: &dyn MapStore, reunited: Map) -> io::Result<bool> {
        if let Commit::Done = store.commit(&reunited, Conditions::default()).await? {
            tracing::error!(
                epoch = reunited.epoch,
                "the cluster went on from an older map after etcd lost data; emptying the cache, \
                 since any value in it may be stale"
            );
            self.learn(reunited);
            self.announce.notify_one();
        }
        Ok(false)
    }

    /// Whether the members of `map` have told this node, which is not one, of their newest map.
    pub(super) async fn is_vouched_for(&self, map: &Map) -> bool {
        let others =
            map.members.iter().filter(|it| it.profile.address != self.local.profile.address);
        let witnesses: Vec<_> = others.take(WITNESSES).collect();
        let (mut any_agrees, mut any_doubt) = (false, false);
        for reply in self.local.ask_all::<Option<Map>>(&witnesses, &Message::MemberMap).await {
            match reply {
                Ok(Some(theirs)) if theirs.cluster == map.cluster => {
                    any_agrees = true;
                    self.learn(theirs);
                }
                // One that is not a member either knows no more than we do.
                Ok(None) => {}
                Err(error) if error.is_absent() => {}
                _ => any_doubt = true,
            }
        }
        any_agrees && !any_doubt
    }

    /// Waits until this node may commit to the store.
    pub(super) async fn await_trust(&self) -> Result<(), String> {
        let deadline = Instant::now() + TRUST_LIMIT;
        while !self.peers.lock().contact().is_some_and(|it| it.is_trusted) {
            if let Some(cause) = self.faults.map_store.cause() {
                return Err(cause);
            } else if deadline < Instant::now() {
                return Err("this node has not been in touch with etcd for long enough".to_owned());
            }
            sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }
}
