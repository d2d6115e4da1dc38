//! Finding a cluster, and founding one if there is none.
//!
//! A node with nobody to join through founds a cluster of one. Nodes with `--bootstrap` introduce
//! themselves to their seeds and to whomever those have met. Once enough have met, the one with the
//! lowest process number asks the others for their *backing*, which each gives to one node at a
//! time. With the backing of all of them it founds the cluster, with them as its members.
//!
//! A node whose snapshot says that it was in a cluster waits for that cluster instead.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::Membership;
use crate::base::BootInstant;
use crate::cluster::Message;
use crate::cluster::map::{Map, Profile};
use crate::cluster::routing::discovery;
use crate::peer::{COPY_LEASE, Unanswered};

/// How long a would-be founder listens for members of a cluster that it belonged to before.
const FOUNDING_WAIT: Duration = Duration::from_millis(1000);
// A cluster of one that starts again must outlast the leases that it gave before.
const _: () = assert!(FOUNDING_WAIT.as_millis() >= COPY_LEASE.as_millis());
/// How long a node with `--bootstrap` waits for the cluster of its snapshot.
const RETURN_PATIENCE: Duration = Duration::from_secs(60);
const BACKING: Duration = Duration::from_secs(3);
/// How long a node that has been met is passed on to others.
const REMEMBERED: Duration = Duration::from_secs(3);
const MAX_MET: usize = 4096;

pub(crate) struct Founding {
    /// Addresses of members to join through. With none and no etcd, the node founds a cluster.
    pub seeds: Vec<String>,
    /// These two count if this node founds the cluster. The partitions are a power of two.
    pub partitions: usize,
    pub replicas: u8,
}

/// The process that saved this node's snapshot, having announced its stop.
#[derive(Clone, Debug)]
pub(crate) struct FormerSelf {
    pub process: u64,
    /// The cluster's last map, if that process was the last to stop.
    pub stopped_map: Option<Map>,
    pub loaded_at: Instant,
}

/// What two nodes that have no cluster tell each other.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Introduction {
    profile: Profile,
    /// The addresses of others that it has met.
    met: Vec<String>,
    /// From the caller, whether it wants backing. From the callee, whether it gives it.
    backing: bool,
    /// Whether it waits for the cluster of its snapshot, and so backs nobody.
    is_returning: bool,
}

#[derive(Default)]
pub(super) struct Meeting {
    met: BTreeMap<String, Instant>,
    /// The process that has this node's backing, and since when.
    backed: Option<(u64, Instant)>,
}

impl Meeting {
    fn note(&mut self, address: &str) {
        self.met.retain(|_, when| when.elapsed() < REMEMBERED);
        if self.met.len() < MAX_MET {
            self.met.insert(address.to_owned(), Instant::now());
        }
    }

    /// A process that no longer `asks` for backing gives it up.
    fn back(&mut self, process: u64, asks: bool) -> bool {
        self.backed.take_if(|(backed, since)| *backed == process || since.elapsed() > BACKING);
        asks && self.backed.get_or_insert((process, Instant::now())).0 == process
    }
}

/// What one try at finding a cluster leaves to the next.
pub(super) struct Search {
    started: Instant,
    /// The nodes that others have met.
    rumoured: BTreeSet<String>,
    /// Whether it is for this node to found the cluster.
    is_founder: bool,
}

impl Search {
    pub(super) fn new() -> Self {
        Self { started: Instant::now(), rumoured: BTreeSet::new(), is_founder: false }
    }
}

enum Found {
    Cluster(Box<Map>),
    Node(Introduction),
    Nothing,
}

impl Membership {
    /// The map of a new cluster of this node and `others`.
    pub(super) fn founding_map(&self, others: &[Profile]) -> Map {
        let (profile, embedded) = (self.local.profile.clone(), self.etcd.is_none());
        let mut map = Map::found(profile.process, profile, self.founding.partitions, embedded);
        map.discovery_version = discovery::first_version(self.local.now());
        map.set_replicas(self.founding.replicas);
        if others.is_empty() { map } else { map.with_founders(others) }
    }

    fn awaits_former_cluster(&self) -> bool {
        let is_patient = |it: &FormerSelf| {
            self.local.profile.bootstrap.is_none() || it.loaded_at.elapsed() < RETURN_PATIENCE
        };
        self.former_self
            .lock()
            .as_ref()
            .is_some_and(|it| it.stopped_map.is_some() || is_patient(it))
    }

    fn introduction(&self, backing: bool) -> Introduction {
        let (is_returning, meeting) = (self.awaits_former_cluster(), self.meeting.lock());
        let met = meeting.met.iter().filter(|(_, when)| when.elapsed() < REMEMBERED);
        Introduction {
            profile: self.local.profile.clone(),
            met: met.map(|it| it.0.clone()).collect(),
            is_returning,
            backing,
        }
    }

    pub(crate) fn meet(&self, theirs: &Introduction) -> Result<Introduction, &'static str> {
        if self.ownership.map().is_some() {
            return Err("it has a cluster");
        }
        let may_back = theirs.profile.bootstrap == self.local.profile.bootstrap
            && !self.awaits_former_cluster();
        self.meeting.lock().note(&theirs.profile.address);
        let backs = self.meeting.lock().back(theirs.profile.process, theirs.backing && may_back);
        Ok(self.introduction(backs))
    }

    /// A seed may be one name for many nodes, so it is dialled anew until it is known to be one's own.
    async fn visit(&self, address: &str, asks_backing: bool) -> Result<Found, Unanswered> {
        let is_known = self.meeting.lock().met.contains_key(address);
        let link =
            if is_known { self.local.links.to(address) } else { self.local.dialer.open(address) };
        if let Some(map) = link.ask::<Option<Box<Map>>>(&Message::Map).await? {
            return Ok(Found::Cluster(map));
        } else if self.local.profile.bootstrap.is_none() {
            return Ok(Found::Nothing);
        }
        let theirs: Introduction =
            link.ask(&Message::Introduce(Box::new(self.introduction(asks_backing)))).await?;
        self.meeting.lock().note(&theirs.profile.address);
        Ok(Found::Node(theirs))
    }

    /// Makes one try at getting a first map.
    pub(super) async fn find_cluster(&self, search: &mut Search) -> Result<(), String> {
        let (us, asked) = (&self.local.profile, BootInstant::now());
        let asks_backing =
            self.meeting.lock().back(us.process, std::mem::take(&mut search.is_founder));
        let mut addresses = std::mem::take(&mut search.rumoured);
        addresses.extend(
            self.introduction(false).met.into_iter().chain(self.founding.seeds.iter().cloned()),
        );
        let visits: Vec<_> = addresses.iter().map(|it| self.visit(it, asks_backing)).collect();
        let (mut met, mut silence, mut is_in_use) = (BTreeMap::new(), Ok(()), false);
        for (address, found) in addresses.iter().zip(join_all(visits).await) {
            match found {
                Ok(Found::Cluster(map)) => self.learn_or_switch(*map, |ours| ours.is_none()),
                Ok(Found::Node(it))
                    if it.profile.process != us.process && it.profile.bootstrap.is_some() =>
                {
                    search.rumoured.extend(it.met.iter().take(MAX_MET).cloned());
                    met.insert(it.profile.process, it);
                }
                Ok(_) => {}
                Err(error) => {
                    is_in_use |= matches!(error, Unanswered::Declined(_));
                    silence = Err(format!("{address}: {error}"));
                }
            }
        }
        if self.ownership.map().is_some() {
            return Ok(());
        } else if search.started.elapsed() < FOUNDING_WAIT {
            return silence.or_else(|why| us.bootstrap.map(drop).ok_or(why));
        }
        let former = self.former_self.lock().clone();
        if let Some(FormerSelf { process, stopped_map: Some(map), loaded_at }) = former {
            // The others may have given up on this node, and founded a cluster that it has yet to meet.
            let wanted =
                us.bootstrap.map_or(0, |count| (count as usize - 1).min(map.departures.len()));
            return match met.len() >= wanted || loaded_at.elapsed() > RETURN_PATIENCE {
                true => self.resume(&map, Some(process)),
                false => {
                    Err("waiting for the other nodes of its snapshot's cluster to start".to_owned())
                }
            };
        } else if self.awaits_former_cluster() {
            let limit = if us.bootstrap.is_some() { ", for up to 60 s" } else { "" };
            return Err(format!(
                "waiting for the cluster that its snapshot is from{limit}; if that is gone for good, restart this node"
            ));
        }
        let Some(count) = us.bootstrap else {
            if self.founding.seeds.is_empty() {
                self.learn_or_switch(self.founding_map(&[]), |ours| ours.is_none());
            }
            return silence;
        };
        let others: Vec<_> = met.values().map(|it| it.profile.clone()).collect();
        check_founders(us, &others)?;
        if others.len() + 1 < count as usize {
            let cause = silence.err().map_or(String::new(), |why| format!("; {why}"));
            return Err(format!(
                "waiting until {count} nodes have met, as --bootstrap says{cause}"
            ));
        }
        if let Some(name) = met.values().find(|it| it.is_returning).map(|it| &it.profile.name) {
            return Err(format!(
                "{name} is waiting for the cluster that its snapshot is from, for up to 60 s"
            ));
        }
        search.is_founder = !is_in_use && met.keys().all(|&process| us.process < process);
        if search.is_founder
            && asks_backing
            && met.values().all(|it| it.backing)
            && asked.elapsed() < BACKING / 2
        {
            self.learn_or_switch(self.founding_map(&others), |ours| ours.is_none());
            self.announce.notify_one();
        }
        Ok(())
    }
}

fn check_founders(us: &Profile, others: &[Profile]) -> Result<(), String> {
    let mut names = BTreeMap::from([(&us.name, &us.address)]);
    for Profile { name, address, bootstrap, .. } in others {
        if let Some((theirs, ours)) =
            bootstrap.zip(us.bootstrap).filter(|(theirs, ours)| theirs != ours)
        {
            return Err(format!(
                "{name} has --bootstrap {theirs} and this node has {ours}; give all nodes the same number"
            ));
        } else if let Some(first) = names.insert(name, address) {
            return Err(format!(
                "the nodes at {first} and {address} are both named {name}; give each node its own --node-name"
            ));
        }
    }
    Ok(())
}
