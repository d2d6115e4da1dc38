//! Looking into the nodes between two steps of the simulation.

use std::sync::LazyLock;

use super::schedule::{NODES, PARTITIONS, Step};
use super::world::{Process, World, host, node_at};
use crate::base::{Get, Op};
use crate::cluster::map::{Map, Move, NodeId};
use crate::cluster::ownership::PartitionState;
use crate::cluster::{FeedState, Status};
use crate::store::{Applied, Partition, partition_of};

pub(super) const PATHS: [&str; 6] =
    ["stand-in", "second stand-in", "return of saved items", "full stop", "recovery", "promotion"];

/// A key of each partition.
static PROBES: LazyLock<[String; PARTITIONS]> = LazyLock::new(|| {
    std::array::from_fn(|partition| {
        let is_in =
            |key: &String| usize::from(partition_of(key.as_bytes(), PARTITIONS)) == partition;
        (0..).map(|number| format!("probe-{number}")).find(is_in).expect("keys never run out")
    })
});

/// The nodes that have a part in one move.
pub(super) struct MoveNodes {
    pub source: usize,
    pub target: usize,
    pub coordinator: usize,
}

fn processes(world: &World) -> impl Iterator<Item = (usize, &Process)> {
    (0..NODES).filter_map(|node| Some((node, world.machines[node].process.as_ref()?)))
}

impl Process {
    fn state(&self, partition: Partition) -> Option<PartitionState> {
        self.cluster.ownership.lock().get(partition)
    }
}

/// For each partition, the node that would answer a request for it. It tries a read on each
/// store, and does not trust the ownership table that should govern them.
pub(super) fn servers(world: &World) -> Result<[Option<usize>; PARTITIONS], String> {
    let mut servers = [None; PARTITIONS];
    let peek = Op::Get(Get { peek: true, ..Get::default() });
    for (node, process @ Process { cluster, .. }) in processes(world) {
        let _clock = world.enter(node, process);
        if !cluster.membership.may_serve() {
            continue;
        }
        let mut store = cluster.local.store.batch(cluster.local.now());
        for (partition, key) in PROBES.iter().map(String::as_bytes).enumerate() {
            let hash = cluster.local.store.hash(key);
            if store.execute(&(), hash, key, &peek, |_| ()) == Applied::Done(())
                && let Some(other) = servers[partition].replace(node)
            {
                let (one, other) = (host(node), host(other));
                return Err(format!("{other} and {one} both serve partition {partition}"));
            }
        }
    }
    Ok(servers)
}

/// The newest map anywhere.
pub(super) fn newest_map(world: &World) -> Option<Map> {
    let maps: Vec<_> = processes(world).filter_map(|(_, it)| it.cluster.ownership.map()).collect();
    maps.iter().map(|it| &**it).chain(&world.etcd.map).max_by_key(|it| it.epoch).cloned()
}

/// Finds a move that is at `wanted`.
pub(super) fn find_step(world: &World, wanted: Step) -> Option<MoveNodes> {
    let newest = newest_map(world)?;
    processes(world).find_map(|(source, process)| {
        let _clock = world.enter(source, process);
        let view = process.cluster.ownership.view()?;
        let node = |id: NodeId| Some(node_at(&view.map.member(id)?.profile.address));
        let nodes = |it: &Move| {
            let (target, ours) = (node(it.to)?, process.state(it.partition)?);
            let theirs = world.machines[target].process.as_ref()?.state(it.partition)?;
            let recorded = newest.terms[usize::from(it.partition)] > ours.term;
            let feed = process.cluster.ownership.lock().feeds.state(it.partition, it.to);
            let step = match (ours.status, theirs.status) {
                // A move by way of a replica has fewer steps.
                (Status::Serving, _) if it.by_replica => match feed {
                    None => Step::BeforeCopy,
                    Some(FeedState::Filling) => Step::Copying,
                    Some(_) => Step::Unrecorded,
                },
                (Status::Yielding, _) if recorded && wanted == Step::Unacknowledged => wanted,
                (Status::Yielding, _) if recorded => Step::Recording,
                (Status::Yielding, _) => Step::GatesClosed,
                (Status::Sending, Status::Receiving(_)) => Step::Copying,
                (Status::Sending, _) => Step::BeforeCopy,
                (Status::Handed { arrived: false, .. }, Status::Receiving(_)) => Step::GatesClosed,
                (Status::Handed { arrived: false, .. }, Status::Serving) => Step::Unacknowledged,
                (Status::Handed { arrived: true, .. }, _) if recorded => Step::Recording,
                (Status::Handed { arrived: true, .. }, _) => Step::Unrecorded,
                _ => return None,
            };
            let coordinator = node(process.cluster.membership.coordinator()?)?;
            (step == wanted).then_some(MoveNodes { source, target, coordinator })
        };
        view.map.moves().iter().filter(|it| Some(it.from) == view.me).find_map(nodes)
    })
}

/// Whether the loss of any one node would be made good with no operator, and cost nothing.
pub(super) fn is_protected(world: &World) -> bool {
    let is_replicated = |map: &Map| map.partitions().all(|it| !map.in_step(it).is_empty());
    newest_map(world)
        .is_some_and(|map| map.protects_all() && map.active().count() >= 3 && is_replicated(&map))
}

/// The rarer paths that some node is on.
pub(super) fn paths(world: &World) -> Vec<&'static str> {
    let mut paths = Vec::new();
    for (_, process) in processes(world) {
        let ownership = process.cluster.ownership.lock();
        let Some(map) = &ownership.map else { continue };
        let is_sifting =
            |it: &PartitionState| it.saved && matches!(it.status, Status::Receiving(_));
        let seen = [
            !map.claims.is_empty(),
            map.claims.iter().any(|it| it.is_inherited),
            !ownership.matching(is_sifting).is_empty(),
            map.is_stopped,
            ownership.is_recovering(),
            !ownership.matching(|it| it.status == Status::Promoted).is_empty(),
        ];
        paths.extend(PATHS.into_iter().zip(seen).filter(|it| it.1).map(|it| it.0));
    }
    paths
}

/// Says what is still wrong with a cluster that has healed.
pub(super) fn check_settled(world: &World, servers: &[Option<usize>]) -> Result<(), &'static str> {
    let ensure = |holds: bool, otherwise| holds.then_some(()).ok_or(otherwise);
    let map = newest_map(world).ok_or("there is no map")?;
    ensure(map.moves().is_empty(), "moves are left")?;
    ensure(map.members.len() == processes(world).count(), "the members are not the live nodes")?;
    ensure(
        map.partitions().all(|it| map.unfilled(it).next().is_none()),
        "replicas are not filled",
    )?;
    ensure(servers.iter().all(Option::is_some), "a partition is not served")?;
    for (node, process @ Process { cluster, .. }) in processes(world) {
        let _clock = world.enter(node, process);
        let view =
            cluster.ownership.view().filter(|view| *view.map == map).ok_or("the maps differ")?;
        ensure(view.me.is_some(), "a node is not a member")?;
        ensure(cluster.control.readiness().is_ok(), "a node is not ready")?;
        ensure(view.routes == map.owners, "a route differs from the map")?;
        for (partition, tally) in (0..).zip(cluster.local.store.tallies(cluster.local.now())) {
            let at = usize::from(partition);
            let serves = servers[at] == Some(node);
            ensure(serves == (view.me == Some(map.owners[at])), "a server is not the owner")?;
            let follows = view.me.is_some_and(|me| map.in_step(partition).contains(&me));
            let status = [(serves, Status::Serving), (follows, Status::Following)]
                .into_iter()
                .find(|it| it.0);
            let is_clean = |it: PartitionState| {
                !it.leftovers && !it.saved && it.status == status.map_or(Status::Absent, |it| it.1)
            };
            ensure(
                process.state(partition).is_some_and(is_clean),
                "a partition is not as the map says",
            )?;
            ensure(status.is_some() || tally.items == 0, "a node has leftovers")?;
        }
    }
    Ok(())
}

/// Each node's state, for a failure's report.
pub(super) fn describe(world: &World) -> String {
    let mut text = format!("{:?}", newest_map(world));
    for (node, process) in processes(world) {
        let _clock = world.enter(node, process);
        let view = process.cluster.ownership.view().map(|view| (view.me, view.map.epoch));
        let states = (0..).map_while(|it| process.state(it));
        let states: Vec<_> = states.map(|it| (it.status, it.term)).collect();
        let ready = process.cluster.control.readiness();
        let (host, may_serve) = (host(node), process.cluster.membership.may_serve());
        text += &format!(
            "\n{host}: id and epoch {view:?}, may serve {may_serve}, {ready:?}, {states:?}"
        );
    }
    text
}
