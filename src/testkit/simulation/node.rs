//! What runs on each machine: the cluster code, some clients, and an operator.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::client::{BLOCK_PREFIX, Client};
use super::etcd::EtcdClient;
use super::network::Socket;
use super::schedule::{NODES, PARTITIONS, Schedule, millis};
use super::world::{Process, Uplink, address, host, node_at};
use crate::base::Clock;
use crate::cluster::map::{Map, Move, Profile, Role};
use crate::cluster::{Cluster, Features, Options};
use crate::coded;
use crate::config::CopyScheme;
use crate::cooperation::Cooperation;
use crate::copies::{self, CopyHolder};
use crate::server::policies::Policies;
use crate::store::{Store, StoreOptions};

const CLIENTS: usize = 2;

/// It ends only if something panics.
pub(super) async fn run(uplink: Uplink) {
    let (cluster, mut tasks) = (start(&uplink), JoinSet::new());
    tasks.spawn(Arc::clone(&cluster).run());
    tasks.spawn(operate(uplink.clone(), Arc::clone(&cluster)));
    for _ in 0..CLIENTS {
        tasks.spawn(Client::new(uplink.clone(), Arc::clone(&cluster)).run());
    }
    loop {
        tokio::select! {
            biased;
            Some(ended) = tasks.join_next() => ended.expect("no task panics"),
            stream = Socket::accept(&uplink.network, uplink.node) => {
                let cluster = Arc::clone(&cluster);
                tasks.spawn(async move {
                    if let Err(error) = cluster.serve_peer(stream, &|_| Err(String::new())).await {
                        assert_ne!(error.kind(), std::io::ErrorKind::InvalidData, "{error}");
                    }
                });
            }
        }
    }
}

fn start(uplink: &Uplink) -> Arc<Cluster> {
    let (world, node) = (&mut *uplink.world.lock(), uplink.node);
    let (machine, Schedule { full, policy, .. }) = (&mut world.machines[node], world.schedule);
    let clock = Clock::starting_at(Duration::from_secs(1_800_000_000) + world.now);
    let memory_bytes = if full { 320 << 10 } else { 8 << 20 };
    let mut features = Features::default();
    let samplex =
        coded::install(&mut features, &Default::default(), clock).expect("it has no origins");
    let (_, eviction) = Policies::new(vec![samplex], None, policy);
    let plain = StoreOptions::plain(memory_bytes, 32 << 10);
    let store = Arc::new(Store::new(StoreOptions { eviction, seed: world.rng.u64(..), ..plain }));
    let is_seed = |&other: &usize| other != node && machine.joins && !world.schedule.etcd;
    let etcd = EtcdClient { uplink: uplink.clone(), lease: Default::default() };
    let profile = Profile {
        process: world.rng.u64(..),
        name: host(node),
        address: address(node),
        client_address: None,
        memory_bytes: memory_bytes as u64,
        // So little that a copy takes several frames.
        network_bytes_per_second: if full { 1_000_000 } else { 100_000 },
        lends: world.schedule.copies == CopyScheme::Callback,
        prefixes: vec![BLOCK_PREFIX.to_owned()],
    };
    let options = Options {
        seeds: (0..NODES).filter(is_seed).map(address).collect(),
        map_store: world.schedule.etcd.then(|| Box::new(etcd) as _),
        secret: b"secret".to_vec(),
        paced: world.schedule.paced,
        ..Options::plain(profile, PARTITIONS, Arc::new(uplink.clone()))
    };
    let (profile, interval) = (&options.profile, Duration::from_millis(250));
    let holder = CopyHolder::new(world.schedule.copies, 64 << 10, world.rng.u64(..), clock);
    copies::install(&mut features, &store, clock, profile.lends, holder.map(CopyHolder::eager));
    Cooperation::install(&mut features, &store, clock, profile, interval);
    let cluster = Cluster::new(options, store, clock, Arc::new(features));
    machine.process = Some(Process { cluster: Arc::clone(&cluster), runtime: Handle::current() });
    cluster
}

/// Starts and cancels plans, and without etcd removes members that are gone for good.
async fn operate(uplink: Uplink, cluster: Arc<Cluster>) {
    let mut rng = uplink.world.lock().rng.fork();
    loop {
        sleep(millis(&mut rng, 50..600)).await;
        let edited = cluster.membership.update(|map| {
            let world = uplink.world.lock();
            let gone = map.members.iter().find(|it| {
                !world.schedule.etcd && world.machines[node_at(&it.profile.address)].retired
            });
            match gone.map(|it| it.id) {
                Some(id) => map.fail_over(id).then_some(()),
                None if !world.planning => None,
                None if map.moves().is_empty() => plan(map, &mut rng),
                None => {
                    map.plan.as_mut().filter(|_| rng.u8(..6) == 0).map(|it| it.cancelled = true)
                }
            }
            .ok_or(())
        });
        // An operator who is refused tries something else later.
        let _ = edited.await;
    }
}

/// Drains one member, or gives one a share.
fn plan(map: &mut Map, rng: &mut Rng) -> Option<()> {
    let chosen = rng.choice(&map.members)?.id;
    let others: Vec<_> = map.active().map(|it| it.id).filter(|&id| id != chosen).collect();
    let remove = map.owners.contains(&chosen) && rng.bool();
    let moves = (0..).zip(&map.owners).filter_map(|(partition, &from)| {
        let to = match remove {
            true => *rng.choice(&others).filter(|_| from == chosen)?,
            false => (from != chosen && rng.u8(..3) == 0).then_some(chosen)?,
        };
        Some(Move { partition, from, to, bytes: rng.u64(..100_000) })
    });
    let moves = Some(moves.collect::<Vec<_>>()).filter(|moves| !moves.is_empty())?;
    map.member_mut(chosen)?.role = if remove { Role::Draining } else { Role::Active };
    map.start_plan(if remove { "remove" } else { "add" }.to_owned(), moves);
    Some(())
}
