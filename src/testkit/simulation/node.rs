//! What runs on each machine: the cluster code, some clients, and an operator.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::client::{BLOCK_PREFIX, Client};
use super::etcd::EtcdClient;
use super::network::Socket;
use super::schedule::{MapKeeper, NODES, PARTITIONS, Schedule, millis};
use super::world::{Process, TICK, Uplink, address, host, node_at};
use crate::base::Clock;
use crate::cluster::map::{Map, Member, Move, Profile, RELEASE, Role};
use crate::cluster::{Cluster, Features, Options};
use crate::coded;
use crate::config::CopyScheme;
use crate::cooperation::Cooperation;
use crate::copies::{self, CopyHolder};
use crate::server::policies::Policies;
use crate::server::snapshot;
use crate::store::{Store, StoreOptions};

const CLIENTS: usize = 2;

/// It ends only if the machine is told to stop, or something panics.
pub(super) async fn run(uplink: Uplink) {
    let (cluster, mut tasks) = (start(&uplink), JoinSet::new());
    let saves = uplink.world.lock().machines[uplink.node].saves;
    let mut leaving = pin!(async {
        while !uplink.world.lock().machines[uplink.node].is_stopping {
            sleep(4 * TICK).await;
        }
        cluster.rejoin.leave(saves).await;
    });
    tasks.spawn(Arc::clone(&cluster).run(vec![Handle::current()]));
    tasks.spawn(operate(uplink.clone(), Arc::clone(&cluster)));
    for _ in 0..CLIENTS {
        tasks.spawn(Client::new(uplink.clone(), Arc::clone(&cluster)).run());
    }
    loop {
        tokio::select! {
            biased;
            () = &mut leaving => break,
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
    tasks.shutdown().await;
    let now = cluster.local.now();
    let snapshot = cluster.rejoin.last_membership(now).filter(|_| saves).map(|membership| {
        let mut file = Vec::new();
        snapshot::write(&cluster.local.store, Some(&membership), &mut file, now)
            .expect("a vector takes anything");
        file
    });
    let machine = &mut uplink.world.lock().machines[uplink.node];
    (machine.snapshot, machine.has_stopped, machine.process) = (snapshot, true, None);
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
    let (has_etcd, bootstrap) = (world.schedule.has_etcd(), world.schedule.bootstrap);
    let is_seed = |&other: &usize| !has_etcd && (bootstrap || (other != node && machine.joins));
    let seeds: Vec<_> = (0..NODES).filter(is_seed).map(address).collect();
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
        release: RELEASE,
        zone: (node / (2 + world.schedule.seed as usize % 5)).to_string(),
        failover_off: world.schedule.keeper == MapKeeper::Leader,
        bootstrap: bootstrap.then_some(NODES as u32 - 1),
        founds: seeds.is_empty() && !has_etcd,
    };
    let options = Options {
        seeds,
        replicas: world.schedule.replicas,
        map_store: has_etcd.then(|| Box::new(etcd) as _),
        secret: b"secret".to_vec(),
        paced: world.schedule.paced,
        ..Options::plain(profile, PARTITIONS, Arc::new(uplink.clone()))
    };
    let (profile, interval) = (&options.profile, Duration::from_millis(250));
    let holder = CopyHolder::new(world.schedule.copies, 64 << 10, world.rng.u64(..), clock);
    copies::install(&mut features, &store, clock, profile.lends, holder.map(CopyHolder::eager));
    Cooperation::install(&mut features, &store, clock, profile, interval);
    let cluster = Cluster::new(options, store, clock, Arc::new(features));
    if let Some(file) = machine.snapshot.take() {
        let check = |membership| cluster.rejoin.expect_items(membership);
        snapshot::read(&cluster.local.store, &check, &file[8..], clock.now(), &mut 0)
            .expect("it is sound");
    }
    machine.process = Some(Process { cluster: Arc::clone(&cluster), runtime: Handle::current() });
    cluster
}

/// Starts and cancels plans, changes the replicas, and without etcd removes members that are gone for good.
async fn operate(uplink: Uplink, cluster: Arc<Cluster>) {
    let (mut rng, schedule) = {
        let mut world = uplink.world.lock();
        (world.rng.fork(), world.schedule)
    };
    let gone = |map: &Map| -> Vec<_> {
        let is_retired = |it: &&Member| {
            !schedule.has_etcd()
                && uplink.world.lock().machines[node_at(&it.profile.address)].retired
        };
        map.members.iter().filter(is_retired).map(|it| it.id).collect()
    };
    loop {
        sleep(millis(&mut rng, 50..600)).await;
        let Some(map) = cluster.ownership.map() else { continue };
        let lost = gone(&map);
        if !lost.is_empty() && cluster.membership.needs_recovery(&map, &lost) {
            let _ = cluster.membership.recover(&lost).await;
            continue;
        }
        let edited = cluster.membership.update(|map| {
            match gone(map).first().filter(|_| !map.protects_all()) {
                Some(&id) => map.fail_over(id).then_some(()),
                None if !uplink.world.lock().planning || map.is_stopped => None,
                None if !map.moves().is_empty() => {
                    map.plan.as_mut().filter(|_| rng.u8(..6) == 0).map(|it| it.cancelled = true)
                }
                // Most nodes that come back get their turn first.
                None if (map.awaits_return() || !map.claims.is_empty()) && rng.u8(..16) > 0 => None,
                None if schedule.replicas > 0 && !schedule.is_durable() && rng.u8(..16) == 0 => {
                    map.set_replicas(rng.u8(..3));
                    Some(())
                }
                None => plan(map, &mut rng, if schedule.is_durable() { 3 } else { 1 }),
            }
            .ok_or(())
        });
        // An operator who is refused tries something else later.
        let _ = edited.await;
    }
}

/// Drains one member, or gives one a share. It takes the active members to no fewer than `least`.
fn plan(map: &mut Map, rng: &mut Rng, least: usize) -> Option<()> {
    let chosen = rng.choice(&map.members)?.id;
    let others: Vec<_> = map.active().map(|it| it.id).filter(|&id| id != chosen).collect();
    let remove = map.owners.contains(&chosen) && rng.bool();
    let moves = (0..).zip(&map.owners).filter_map(|(partition, &from)| {
        let to = match remove {
            true => *rng.choice(&others).filter(|_| from == chosen)?,
            false => (from != chosen && rng.u8(..3) == 0).then_some(chosen)?,
        };
        Some(Move::new(partition, from, to, rng.u64(..100_000)))
    });
    let moves = Some(moves.collect::<Vec<_>>()).filter(|moves| !moves.is_empty())?;
    let mut owners = map.owners.clone();
    moves.iter().for_each(|it| owners[usize::from(it.partition)] = it.to);
    if owners.iter().collect::<BTreeSet<_>>().len() < least.min(map.active().count()) {
        return None;
    }
    map.member_mut(chosen)?.role = if remove { Role::Draining } else { Role::Active };
    map.start_plan(if remove { "remove" } else { "add" }.to_owned(), moves);
    Some(())
}
