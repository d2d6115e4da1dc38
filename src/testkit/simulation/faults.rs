//! Making faults happen, and making them end.

use std::time::Duration;

use super::network::Wire;
use super::observer::{MoveNodes, newest_map};
use super::schedule::{DataLoss, FAULTS, Fault, MoveRole, NODES, millis};
use super::world::{Halt, World};
use crate::cluster::map::store::MEMBER_LEASE;

#[derive(Debug)]
struct Incident {
    fault: Fault,
    victim: usize,
    /// A fault of the network affects the link to this node, or else all of the victim's.
    peer: Option<usize>,
    /// Which way a one-way partition loses packets.
    outbound: bool,
    /// Whether a partition cuts off etcd too, a crash takes the machine off the network, and a
    /// stall breaks connections.
    severe: bool,
    latency: Duration,
    from: Duration,
    until: Duration,
    struck: bool,
}

#[derive(Default)]
pub(super) struct Faults {
    incidents: Vec<Incident>,
    /// When etcd is down.
    outage: std::ops::Range<Duration>,
    data_loss: Option<DataLoss>,
}

impl Incident {
    fn new(world: &mut World, fault: Fault, victim: usize, peer: usize, from: Duration) -> Self {
        let rng = &mut world.rng;
        // Shorter than any time-out, about as long as they are, or long enough for a failover.
        let lengths = [20..500, 500..4000, 4000..8000];
        let length = rng.choice(lengths).map(|range| millis(rng, range)).unwrap_or_default();
        Self {
            fault,
            victim,
            peer: (peer != victim && rng.u8(..3) == 0).then_some(peer),
            outbound: rng.bool(),
            severe: rng.bool(),
            latency: millis(rng, 50..1500),
            from,
            until: from + length,
            struck: false,
        }
    }

    fn kills(&self) -> bool {
        matches!(self.fault, Fault::Restart | Fault::Crash | Fault::Stop)
    }

    /// `ends` are where the wire comes from and where it goes.
    fn disturb(&self, wire: &mut Wire, ends: [usize; 2]) {
        let Some(side) = ends.iter().position(|&end| end == self.victim) else { return };
        match self.fault {
            Fault::Restart | Fault::Crash if self.severe => wire.cut = true,
            _ if self.peer.is_some_and(|peer| peer != ends[1 - side]) => {}
            Fault::Delay => wire.latency = Some(self.latency),
            Fault::Hold => wire.held = true,
            Fault::Partition => wire.cut = true,
            Fault::OneWayPartition => wire.cut |= self.outbound == (side == 0),
            Fault::Stall
            | Fault::Pause
            | Fault::Suspend
            | Fault::Restart
            | Fault::Crash
            | Fault::Stop => {}
        }
    }
}

impl Faults {
    /// Starts the seed's fault case now, and plans the extra faults that follow it.
    pub(super) fn start(
        &mut self,
        world: &mut World,
        role: MoveRole,
        fault: Fault,
        nodes: &MoveNodes,
    ) {
        let victim = match role {
            MoveRole::Source => nodes.source,
            MoveRole::Target => nodes.target,
            MoveRole::Coordinator => nodes.coordinator,
        };
        let peer = if victim == nodes.source { nodes.target } else { nodes.source };
        let now = world.now;
        let first = Incident::new(world, fault, victim, peer, now);
        // A founder that starts again as it first did, with nobody to join through, must hear from a
        // member at once. Cut off from all of them it would found a second cluster: a known limit.

        world.machines[0].joins = world.schedule.extra_faults > 0 || first.severe;
        world.machines[victim].saves = world.rng.u8(..4) > 0;
        self.incidents.push(first);
        for _ in 0..world.schedule.extra_faults {
            let rng = &mut world.rng;
            let within = if rng.bool() { 100 } else { 5000 };
            let (fault, from) = (FAULTS[rng.usize(..FAULTS.len())], now + millis(rng, 0..within));
            let (victim, peer) = (rng.usize(..NODES), rng.usize(..NODES));
            self.add(Incident::new(world, fault, victim, peer, from));
        }
        world.etcd.flaky = world.rng.u8(..3) == 0 && !world.schedule.is_durable();
    }

    pub(super) fn stop_all(&mut self, world: &mut World) {
        world.machines[0].joins = true;
        let within = if world.rng.bool() { 20 } else { 1500 };
        for victim in 0..NODES {
            let from = world.now + millis(&mut world.rng, 0..within);
            self.incidents.push(Incident::new(world, Fault::Stop, victim, victim, from));
        }
    }

    /// At most two nodes are killed, so that the others remember the cluster.
    fn add(&mut self, incident: Incident) {
        if !incident.kills() || self.incidents.iter().filter(|it| it.kills()).count() < 2 {
            self.incidents.push(incident);
        }
    }

    pub(super) fn plan_outage(&mut self, world: &mut World) {
        self.data_loss = world.schedule.data_loss;
        // Any commit would restore the map in etcd, so most runs that lose data start no more plans.
        world.planning &= self.data_loss.is_none() || world.rng.u8(..4) == 0;
        // Keys can be deleted at any moment, but a restore takes a while.
        let lengths = match self.data_loss {
            None => 1000..7000,
            Some(DataLoss::Emptied) => 4..if world.rng.bool() { 8 } else { 5000 },
            Some(DataLoss::RolledBack(_)) => 3000..7000,
        };
        let from = world.now + millis(&mut world.rng, 0..5000);
        self.outage = from..from + millis(&mut world.rng, lengths);
        if self.data_loss.is_some() && world.schedule.case.is_some() {
            // A node that starts meanwhile has only etcd's word for what the map is.
            let victim = world.rng.usize(..NODES);
            let restart = Incident::new(world, Fault::Restart, victim, victim, from);
            self.add(Incident { until: self.outage.end, severe: false, ..restart });
        }
    }

    /// Makes etcd forget, if some node that is well can tell it the newest map. Without one, no
    /// design could keep that map.
    fn strike_etcd(&mut self, world: &mut World) {
        let Some(data_loss) = self.data_loss.take_if(|_| world.now >= self.outage.end) else {
            return;
        };
        let (now, newest) = (world.now, newest_map(world));
        let remembers = |node: usize| {
            let is_near = |it: &Incident| it.victim == node && it.from < now + 2 * MEMBER_LEASE;
            let map =
                world.machines[node].process.as_ref().and_then(|it| it.cluster.ownership.map());
            !self.incidents.iter().any(is_near) && map.as_deref() == newest.as_ref()
        };
        if (0..NODES).any(remembers) {
            tracing::info!("etcd: {data_loss:?}");
            world.etcd.flaky = false;
            world.etcd.forget(data_loss, now);
        }
    }

    pub(super) fn are_over(&self, now: Duration) -> bool {
        self.incidents.is_empty() && now >= self.outage.end && self.data_loss.is_none()
    }

    /// Starts and ends what is due.
    pub(super) fn advance(&mut self, world: &mut World) {
        let now = world.now;
        world.etcd.down = self.outage.contains(&now);
        world.etcd.flaky &= !self.are_over(now);
        self.strike_etcd(world);
        let is_due = |it: &Incident| now >= if it.struck { it.until } else { it.from };
        if !self.incidents.iter().any(is_due) {
            return;
        }
        for incident in self.incidents.iter_mut().filter(|it| !it.struck && it.from <= now) {
            incident.struck = true;
            tracing::info!("{incident:?}");
            if incident.kills() {
                let machine = &mut world.machines[incident.victim];
                machine.is_stopping = incident.fault == Fault::Stop && machine.up;
            }
            if incident.fault == Fault::Stall {
                let reset_at = incident.severe.then(|| now + Duration::from_millis(100));
                world.network.lock().stall(incident.victim, incident.until, reset_at);
            }
        }
        for ended in self.incidents.extract_if(.., |it| it.until <= now) {
            world.machines[ended.victim].retired |= ended.fault == Fault::Crash;
        }
        let struck = || self.incidents.iter().filter(|it| it.struck);
        world.network.lock().wires = std::array::from_fn(|from| {
            std::array::from_fn(|to| {
                let mut wire = Wire::default();
                struck().filter(|_| from != to).for_each(|it| it.disturb(&mut wire, [from, to]));
                wire
            })
        });

        for (node, machine) in world.machines.iter_mut().enumerate() {
            let own = || struck().filter(|it| it.victim == node);
            machine.cut_from_etcd =
                own().any(|it| it.severe && !matches!(it.fault, Fault::Delay | Fault::Stop));
            machine.halt = own().find_map(|it| match it.fault {
                Fault::Pause => Some(Halt::Paused),
                Fault::Suspend => Some(Halt::Suspended),
                _ => None,
            });

            machine.up = !machine.retired && !own().any(Incident::kills);
        }
    }
}
