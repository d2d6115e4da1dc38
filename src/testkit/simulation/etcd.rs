//! A map store in memory that behaves as etcd does.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::schedule::{DataLoss, millis};
use super::world::{TICK, Uplink};
use crate::cluster::map::store::{Commit, Conditions, MEMBER_LEASE, MapStore, Stored};
use crate::cluster::map::{Map, NodeId};

type Request = Box<dyn FnOnce(&mut Etcd, Duration) + Send>;

#[derive(Default)]
pub(super) struct Etcd {
    pub map: Option<Map>,
    /// The maps before it.
    backups: Vec<Map>,
    /// The number of each member's lease, and when it runs out.
    leases: BTreeMap<NodeId, (u64, Duration)>,
    leases_granted: u64,
    pub down: bool,
    /// Whether some calls are slow, and some requests and replies are lost.
    pub flaky: bool,
    /// Requests that were reported as failed, and when they take effect after all.
    stragglers: Vec<(Duration, Request)>,
}

impl Etcd {
    pub(super) fn forget(&mut self, data_loss: DataLoss, now: Duration) {
        let kept = match data_loss {
            DataLoss::Emptied => 0,
            DataLoss::RolledBack(maps) => (self.backups.len() + 1).saturating_sub(maps),
        };
        self.backups.truncate(kept);
        self.map = self.backups.pop();
        // Restored leases start afresh.
        let members = self.map.iter().flat_map(|map| &map.members);
        self.leases = members.map(|it| (it.id, (0, now + MEMBER_LEASE))).collect();
        self.stragglers.clear();
    }

    fn lease_of(&self, member: NodeId, now: Duration) -> Option<u64> {
        self.leases.get(&member).filter(|(_, end)| now < *end).map(|(number, _)| *number)
    }

    pub(super) fn run_stragglers(&mut self, now: Duration) {
        while let Some(at) = self.stragglers.iter().position(|(due, _)| *due <= now) {
            self.stragglers.remove(at).1(self, now);
        }
    }
}

impl Uplink {
    /// Takes a request or a reply across. False if it is lost.
    async fn travel(&self) -> bool {
        let (delay, lost) = {
            let world = &mut *self.world.lock();
            let mut mishap = || world.etcd.flaky && world.rng.u8(..8) == 0;
            let (slow, lost) = (mishap(), mishap());
            (TICK + millis(&mut world.rng, 0..if slow { 900 } else { 8 }), lost)
        };
        sleep(delay).await;
        let world = self.world.lock();
        !(lost || world.etcd.down || world.machines[self.node].cut_from_etcd)
    }

    async fn call<T>(
        &self,
        request: impl FnOnce(&mut Etcd, Duration) -> T + Send + 'static,
    ) -> io::Result<T> {
        if self.travel().await {
            let reply = {
                let world = &mut *self.world.lock();
                request(&mut world.etcd, world.now)
            };
            if self.travel().await {
                return Ok(reply);
            }
        } else {
            let world = &mut *self.world.lock();
            if world.rng.u8(..4) == 0 {
                let due = world.now + millis(&mut world.rng, 0..3000);
                world.etcd.stragglers.push((due, Box::new(|etcd, now| drop(request(etcd, now)))));
            }
        }
        let patience = millis(&mut self.world.lock().rng, 0..1000);
        sleep(patience).await;
        Err(io::ErrorKind::TimedOut.into())
    }
}

/// One process's way to etcd.
pub(super) struct EtcdClient {
    pub uplink: Uplink,
    /// The number of the lease that it last renewed.
    pub lease: Mutex<Option<u64>>,
}

#[async_trait]
impl MapStore for EtcdClient {
    async fn read(&self, _: Option<(u64, u64)>) -> io::Result<Stored> {
        let read = |etcd: &mut Etcd, _| {
            etcd.map.clone().map(Box::new).map_or(Stored::Nothing, Stored::Other)
        };
        self.uplink.call(read).await
    }

    async fn commit(&self, map: &Map, conditions: Conditions) -> io::Result<Commit> {
        let (map, lease, Conditions { by, unleased, replaces }) =
            (map.clone(), *self.lease.lock(), conditions);
        let commit = self.uplink.call(move |etcd, now| match &etcd.map {
            Some(stored)
                if (stored.cluster != map.cluster || stored.epoch >= map.epoch)
                    && replaces != Some((stored.cluster, stored.epoch)) =>
            {
                Ok(Commit::Overtaken(Box::new(stored.clone())))
            }
            _ if unleased.is_some_and(|id| etcd.lease_of(id, now).is_some()) => {
                Ok(Commit::StillLeased)
            }
            _ if by.is_some_and(|id| lease.is_none() || etcd.lease_of(id, now) != lease) => {
                Err(io::Error::other("the lease has ended"))
            }
            _ => {
                etcd.backups.extend(etcd.map.replace(map));
                Ok(Commit::Done)
            }
        });
        commit.await?
    }

    async fn renew(&self, member: NodeId) -> io::Result<bool> {
        let renewal = self.uplink.call(move |etcd, now| {
            etcd.leases_granted += 1;
            let number = etcd.lease_of(member, now).unwrap_or(etcd.leases_granted);
            etcd.leases.insert(member, (number, now + MEMBER_LEASE));
            number
        });
        let number = renewal.await?;
        Ok(self.lease.lock().replace(number) == Some(number))
    }
}
