//! The cluster code under faults, on simulated machines with a simulated clock and network.
//!
//! Four nodes serve random requests while operators start and cancel plans. Everything runs on one
//! thread, in ticks, and every choice comes from the seed, so a seed gives the same run. Only
//! with Raft, which is every third seed, can two runs of a seed differ. A
//! seed picks a *fault case*: one fault that strikes the source, target or coordinator of a move at
//! one of its steps. It may add other faults, fill the nodes' memory, or have etcd lose data. The
//! map is under a leader, in Raft or in etcd, and there are up to two replicas. Most
//! seeds run with copies, which the nodes take of every key that they read.
//!
//! After each tick, no partition may have two servers. Once the faults are over the cluster must
//! settle, and what the clients saw must be linearizable. Items may be lost only if there were
//! faults or memory was full, with a replica not for one fault, and no request may fail without one.
//!
//! `TEST_SEEDS=0..600 cargo test --lib simulation` runs more seeds. A single seed also prints its log.

mod client;
mod etcd;
mod faults;
mod machines;
mod network;
mod node;
mod observer;
mod schedule;
mod world;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::{format::Writer, time::FormatTime};
use tracing_subscriber::layer::SubscriberExt;

use self::faults::Faults;
use self::machines::Machines;
use self::schedule::{FaultCase, NODES, PARTITIONS, ROUND, Schedule};
use self::world::{SharedWorld, TICK, World};
use super::linearizability::{self, Mode, Operation, Reply};
use crate::telemetry::Figures;

/// In simulated time, for the chosen step to come and for the cluster to settle.
const PATIENCE: Duration = Duration::from_secs(90);
/// How long the cluster must stay settled.
const STEADY: Duration = Duration::from_millis(500);
const SHARING: [&str; 4] =
    ["copy_hits", "copy_confirmations", "copy_recalls", "cooperative_peer_hits"];

struct Run {
    machines: Machines,
    elapsed: Duration,
    world: SharedWorld,
    faults: Faults,
    servers: [Option<usize>; PARTITIONS],
    /// Set once the fault case has struck.
    reached: Option<FaultCase>,
}

impl Run {
    fn new(seed: u64) -> Self {
        let world = Arc::new(Mutex::new(World::new(seed)));
        world.lock().machines[..NODES - 1].iter_mut().for_each(|it| it.up = true);
        let (machines, elapsed, faults, servers, reached) = Default::default();
        Self { machines, elapsed, world, faults, servers, reached }
    }

    /// Takes steps until `reached` stops giving reasons to go on.
    fn until(
        &mut self,
        mut reached: impl FnMut(&mut Self, &mut World) -> Result<(), &'static str>,
    ) -> Result<(), String> {
        let (deadline, shared) = (self.elapsed + PATIENCE, Arc::clone(&self.world));
        loop {
            self.faults.advance(&mut shared.lock());
            self.machines.step(&shared)?;
            self.elapsed += TICK;
            let (world, now) = (&mut *shared.lock(), self.elapsed);
            world.now = now;
            world.network.lock().advance(now);
            world.etcd.run_stragglers(now);
            self.servers = observer::servers(world)?;
            observer::paths(world)
                .into_iter()
                .for_each(|it| *world.paths.entry(it).or_default() += 1);
            match reached(self, world) {
                Ok(()) => return Ok(()),
                Err(why) if now > deadline => return Err(format!("after {PATIENCE:?}, {why}")),
                Err(_) => {}
            }
        }
    }

    fn until_time(&mut self, time: Duration) -> Result<(), String> {
        self.until(|_, world| (world.now >= time).then_some(()).ok_or("it is too early"))
    }

    fn play(&mut self, schedule: Schedule) -> Result<(), String> {
        self.until_time(schedule.latecomer)?;
        self.world.lock().machines[NODES - 1].up = true;
        self.until_time(schedule.calm)?;
        if let Some((role, fault, step)) = schedule.case {
            self.until(|run, world| {
                // Some chances are let pass, so that faults come late in a step too.
                let nodes = observer::find_step(world, step).filter(|_| world.rng.bool());
                let nodes =
                    nodes.filter(|_| !schedule.is_durable() || observer::is_protected(world));
                run.faults.start(world, role, fault, &nodes.ok_or("the step has not come")?);
                run.reached = Some((role, fault, step));
                Ok(())
            })?;
        }
        if schedule.stops_all {
            self.faults.stop_all(&mut self.world.lock());
        }
        if schedule.outage {
            self.faults.plan_outage(&mut self.world.lock());
        }
        self.until_time(schedule.calm * 2)?;
        self.until(|run, world| run.faults.are_over(world.now).then_some(()).ok_or("faults last"))?;
        self.world.lock().planning = false;
        self.settle()
    }

    fn settle(&mut self) -> Result<(), String> {
        let mut since = None;
        self.until(|run, world| {
            observer::check_settled(world, &run.servers).inspect_err(|_| since = None)?;
            let since = *since.get_or_insert_with(|| {
                world.machines.iter_mut().for_each(|it| it.written.fill(false));
                world.now
            });
            let served = world.machines.iter().all(|it| !it.up || it.written == [true; _]);
            (served && world.now >= since + STEADY).then_some(()).ok_or("requests still fail")
        })
    }

    fn check(&mut self) -> Result<(), String> {
        let schedule = self.world.lock().schedule;
        let played = self.play(schedule);
        let world = self.world.lock();
        let report = |problem| format!("TEST_SEEDS={}: {problem}\n{schedule:?}", schedule.seed);
        played.map_err(|problem| {
            report(format!("at {:?}: {problem}\n{}", world.now, observer::describe(&world)))
        })?;
        let mode = match schedule.case {
            _ if schedule.is_durable() => Mode::Durable,
            Some(_) => Mode::Lossy,
            None if schedule.stops_all => Mode::Lossy,
            // A partition that is changing places with its replica is closed until etcd answers.
            None if schedule.outage && schedule.replicas > 0 => Mode::Durable,
            None => Mode::Strict,
        };
        for (number, history) in world.histories.iter().enumerate() {
            let report = |problem| report(format!("{}: {problem}", client::key(number)));
            // Those that were still running at the end have not returned.
            let failed = |it: &&Operation| {
                matches!(it.reply, Reply::Unknown | Reply::Failed) && it.returned > it.invoked
            };
            if let Some(failed) = history.iter().find(failed).filter(|_| mode == Mode::Strict) {
                return Err(report(format!("an error without a fault: {failed}")));
            }
            // A block may be missed while it is there.
            let mode =
                if number < client::OWNED_KEYS && !schedule.full { mode } else { Mode::Lossy };
            linearizability::check(history, mode).map_err(report)?;
        }
        Ok(())
    }
}

struct SimulatedTime(SharedWorld);

impl FormatTime for SimulatedTime {
    fn format_time(&self, out: &mut Writer<'_>) -> std::fmt::Result {
        self.0.try_lock().map_or(Ok(()), |world| write!(out, "{:.3?}", world.now))
    }
}

#[test]
fn faults_cause_no_wrong_value_and_no_second_owner_and_the_cluster_settles() {
    let seeds = crate::base::test_seeds::seeds(0..48);
    let count = seeds.end - seeds.start;
    let (mut reached, mut failures, mut paths, mut durable) =
        (BTreeSet::new(), Vec::new(), BTreeSet::new(), 0);
    let (mut operations, mut evictions, mut shared) = (0, 0, [0; SHARING.len()]);
    for seed in seeds {
        let mut run = Run::new(seed);
        let _log = (count == 1).then(|| {
            let log = tracing_subscriber::fmt().with_timer(SimulatedTime(Arc::clone(&run.world)));
            tracing::subscriber::set_default(
                log.with_test_writer()
                    .finish()
                    .with(Targets::new().with_target("tidecache", Level::DEBUG)),
            )
        });
        if let Err(problem) = run.check() {
            println!("{problem}\n");
            failures.push(seed);
        }
        let world = run.world.lock();
        reached.extend(run.reached.map(|case| (world.schedule.keeper, case)));
        paths.extend(world.paths.keys().copied());
        durable += usize::from(world.schedule.is_durable());
        operations += world.histories.iter().map(Vec::len).sum::<usize>();
        for process in world.machines.iter().filter_map(|it| it.process.as_ref()) {
            let _clock = process.runtime.enter();
            let local = &process.cluster.local;
            evictions += local.store.stats(local.now()).events.evicted;
            let mut figures = Figures::default();
            local.features.sources.iter().for_each(|it| it.report(&mut figures));
            let value = |name| figures.stats.iter().find(|it| it.name == name).expect(name).value;
            shared.iter_mut().zip(SHARING).for_each(|(sum, name)| *sum += value(name));
        }
    }
    println!("{SHARING:?}: {shared:?}, and {evictions} evictions");
    assert!(count < 8 || !shared.contains(&0) && evictions > 0, "a path was never taken");
    println!("{operations} operations, {} cases with their stores", reached.len());
    println!("{durable} runs that may lose nothing, and these paths: {paths:?}");
    assert!(failures.is_empty(), "these seeds failed: {failures:?}");
    if count >= ROUND {
        assert_eq!(reached.len(), 3 * schedule::fault_cases().len());
        assert_eq!(paths.len(), observer::PATHS.len());
    }
}

#[test]
fn a_seed_without_raft_always_gives_the_same_run() {
    let trace = |seed| {
        let mut run = Run::new(seed);
        let result = run.check();
        let world = run.world.lock();
        format!("{result:?} {} {:?}", observer::describe(&world), world.histories)
    };
    for seed in [4, 5] {
        assert!(trace(seed) == trace(seed), "two runs of seed {seed} differ");
    }
}
