//! Making faults happen, and making them end.

use std::time::Duration;

use turmoil::Sim;

use super::observer::{Cast, newest_map};
use super::schedule::{FAULTS, Fault, NODES, Part, millis};
use super::world::{Shared, TICK, USUAL_MAX_LATENCY, World, host, node_at};

#[derive(Debug)]
struct Incident {
    fault: Fault,
    victim: usize,
    /// A fault of the network affects the link to this node, or else all of the victim's.
    peer: Option<usize>,
    /// Which way a one-way partition loses packets.
    outbound: bool,
    /// Whether a partition cuts off etcd too, and a crash takes the machine off the network.
    severe: bool,
    latency: Duration,
    from: Duration,
    until: Duration,
    struck: bool,
}

/// The state of the link between two machines.
#[derive(Clone, Copy, Default, PartialEq)]
struct Wire {
    latency: Option<Duration>,
    held: bool,
    /// From the lower to the higher, and back.
    cut: [bool; 2],
}

#[derive(Default)]
pub(super) struct Faults {
    incidents: Vec<Incident>,
    /// When etcd is down.
    outage: std::ops::Range<Duration>,
    wires: [[Wire; NODES]; NODES],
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
        matches!(self.fault, Fault::Restart | Fault::Crash)
    }

    fn disturb(&self, wire: &mut Wire, ends: [usize; 2]) {
        let Some(side) = ends.iter().position(|&end| end == self.victim) else { return };
        match self.fault {
            _ if self.kills() && self.severe => wire.cut = [true; 2],
            _ if self.peer.is_some_and(|peer| peer != ends[1 - side]) => {}
            Fault::Delay => wire.latency = Some(self.latency),
            Fault::Hold => wire.held = true,
            Fault::Partition => wire.cut = [true; 2],
            Fault::OneWayPartition => wire.cut[if self.outbound { side } else { 1 - side }] = true,
            Fault::Pause | Fault::Restart | Fault::Crash => {}
        }
    }
}

impl Faults {
    /// Plans the aimed fault for now, and its aftershocks.
    pub(super) fn aim(&mut self, world: &mut World, part: Part, fault: Fault, cast: &Cast) {
        let (victim, now) = (cast.node(part), world.now);
        let peer = if victim == cast.source { cast.target } else { cast.source };
        let aimed = Incident::new(world, fault, victim, peer, now);
        // A founder that starts again as it first did, with nobody to join through, must hear from a
        // member at once. Cut off from all of them it would found a second cluster: a known limit.
        let holds_map = holder(world) == Some(0);
        world.machines[0].joins = world.schedule.aftershocks > 0 || aimed.severe || !holds_map;
        self.incidents.push(aimed);
        for _ in 0..world.schedule.aftershocks {
            let rng = &mut world.rng;
            let within = if rng.bool() { 100 } else { 5000 };
            let (fault, from) = (FAULTS[rng.usize(..FAULTS.len())], now + millis(rng, 0..within));
            let (victim, peer) = (rng.usize(..NODES), rng.usize(..NODES));
            // Two nodes stay, so that somebody remembers the cluster.
            let incident = Incident::new(world, fault, victim, peer, from);
            if !incident.kills() || self.incidents.iter().filter(|it| it.kills()).count() < 2 {
                self.incidents.push(incident);
            }
        }
        world.etcd.flaky = world.rng.u8(..3) == 0;
    }

    pub(super) fn plan_outage(&mut self, world: &mut World) {
        let from = world.now + millis(&mut world.rng, 0..2000);
        self.outage = from..from + millis(&mut world.rng, 1000..7000);
    }

    pub(super) fn are_over(&self, now: Duration) -> bool {
        self.incidents.is_empty() && now >= self.outage.end
    }

    /// Starts and ends what is due.
    pub(super) fn advance(&mut self, sim: &mut Sim<'_>, shared: &Shared) {
        let mut switched = Vec::new();
        {
            let world = &mut *shared.lock();
            let now = world.now;
            world.etcd.down = self.outage.contains(&now);
            world.etcd.flaky &= !self.are_over(now);
            // The map can pass to a node that has just gone for good.
            let strands_map = world.machines.iter().any(|it| it.retired)
                && holder(world).is_some_and(|it| world.machines[it].retired);
            if !strands_map
                && !self
                    .incidents
                    .iter()
                    .any(|it| now >= if it.struck { it.until } else { it.from })
            {
                return;
            }
            for incident in self.incidents.iter_mut().filter(|it| !it.struck && it.from <= now) {
                incident.struck = true;
                tracing::info!("{incident:?}");
            }
            for ended in self.incidents.extract_if(.., |it| it.until <= now) {
                // Nothing takes over from the holder of an embedded map, so that must come back.
                let retires = ended.fault == Fault::Crash && holder(world) != Some(ended.victim);
                world.machines[ended.victim].retired |= retires;
            }
            self.rewire(sim, world);
            let needed = holder(world);
            for (node, machine) in world.machines.iter_mut().enumerate() {
                let own = || self.incidents.iter().filter(|it| it.struck && it.victim == node);
                machine.cut_from_etcd = own().any(|it| it.severe && it.fault != Fault::Delay);
                machine.paused = own().any(|it| it.fault == Fault::Pause);
                machine.sleepers.drain(..).for_each(std::task::Waker::wake);
                machine.retired &= needed != Some(node);
                let up = !machine.retired && !own().any(Incident::kills);
                if up != machine.up {
                    switched.push((node, up));
                }
            }
        }
        switched.into_iter().for_each(|(node, up)| switch(sim, shared, node, up));
    }

    fn rewire(&mut self, sim: &Sim<'_>, world: &mut World) {
        for (low, high) in (0..NODES).flat_map(|high| (0..high).map(move |low| (low, high))) {
            let mut wire = Wire::default();
            let struck = self.incidents.iter().filter(|it| it.struck);
            struck.for_each(|it| it.disturb(&mut wire, [low, high]));
            if std::mem::replace(&mut self.wires[low][high], wire) == wire {
                continue;
            }
            let (a, b) = (sim.lookup(host(low)), sim.lookup(host(high)));
            sim.set_link_latency(a, b, wire.latency.unwrap_or(TICK));
            sim.set_link_max_message_latency(a, b, wire.latency.unwrap_or(USUAL_MAX_LATENCY));
            if wire.held {
                sim.hold(a, b)
            } else {
                sim.release(a, b)
            }
            for (cut, (from, to)) in wire.cut.into_iter().zip([(low, high), (high, low)]) {
                world.machines[from].cut_to[to] = cut;
                if cut {
                    sim.partition_oneway(host(from), host(to));
                }
            }
        }
    }
}

/// Starts or kills a machine's process.
pub(super) fn switch(sim: &mut Sim<'_>, shared: &Shared, node: usize, up: bool) {
    {
        let machine = &mut shared.lock().machines[node];
        (machine.up, machine.process) = (up, None);
    }
    sim.bounce(host(node));
}

fn holder(world: &World) -> Option<usize> {
    let map = newest_map(world)?;
    Some(node_at(&map.member(map.holder?)?.profile.address))
}
