//! Nodes in network namespaces, cut apart by firewalls.
//!
//! Each test runs itself again in namespaces of its own, so it needs no privilege and leaves nothing
//! behind. Clients and etcd are on the bridge. `TEST_CUTS=all` tries every cut, and not a few.

use std::net::Ipv4Addr;
use std::process::Command;
use std::time::Duration;

use super::fleet::Fleet;
use crate::cluster::harness::{MapStore, Turn};
use crate::cluster::load::Load;
use crate::support::server::{command, output_of};

const IS_INSIDE: &str = "TEST_INSIDE_NAMESPACES";
const BRIDGE: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 254);
/// Long enough for a failover, and for writes to the new owners.
const CUT_TIME: Duration = Duration::from_secs(6);

#[derive(Clone, Copy, Debug)]
enum Firewall {
    Drops,
    Rejects,
    /// Packets from the first side are lost, and the others arrive.
    DropsOneWay,
    /// The first side cannot connect to the second, which can connect to it.
    RejectsOneWay,
}

/// Pairs of sides that cannot reach each other.
type Cut = Vec<(Vec<usize>, Vec<usize>)>;

fn host(node: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 77, 0, 1 + node as u8)
}

fn shell(script: &str) {
    output_of(Command::new("sh").args(["-ec", &format!("PATH=$PATH:/usr/sbin; {script}")]));
}

fn launcher(node: usize) -> Command {
    let mut launcher = Command::new("ip");
    launcher.args(["netns", "exec", &format!("n{node}")]).arg(command().get_program());
    launcher
}

fn lay_network(count: usize) {
    shell(&format!(
        "mount -t tmpfs none /run; ip link set lo up; ip link add hub up type bridge; ip address add {BRIDGE}/24 dev hub"
    ));
    for n in 0..count {
        shell(&format!(
            "ip netns add n{n}; ip link add v{n} up master hub type veth peer name eth netns n{n}
            ip -n n{n} address add {}/24 dev eth; ip -n n{n} link set eth up; ip -n n{n} link set lo up",
            host(n)
        ));
    }
}

/// Each shape that a cut can have, from both of its sides.
fn cuts(count: usize) -> Vec<Cut> {
    let split = |side: &[usize]| {
        (side.to_vec(), (0..count).filter(|it| !side.contains(it)).collect::<Vec<_>>())
    };
    let mut cuts: Vec<Cut> = (0..count).map(|it| vec![split(&[it])]).collect();
    cuts.push(vec![(vec![0], vec![1])]);
    // No side has a majority.
    cuts.push(vec![split(&[0]), split(&Vec::from_iter(1..=count / 2))]);
    if count == 5 {
        cuts.extend([vec![split(&[0, 1])], vec![split(&[3, 4])], vec![(vec![0, 1], vec![3, 4])]]);
    }
    cuts
}

fn raise(cut: &Cut, firewall: Firewall, cuts_etcd: bool) {
    let rule = |node: usize, rule: String| {
        shell(&format!(
            "ip netns exec n{node} nft 'add table ip cut; add chain ip cut in {{ type filter hook input priority 0; }}; add rule ip cut in {rule}'"
        ));
    };
    for (first, second) in cut {
        for (&a, &b) in first.iter().flat_map(|a| second.iter().map(move |b| (a, b))) {
            let (action, is_mutual) = match firewall {
                Firewall::Drops => ("drop", true),
                Firewall::Rejects => ("ip protocol tcp reject with tcp reset", true),
                Firewall::DropsOneWay => ("drop", false),
                Firewall::RejectsOneWay => ("tcp dport 7000 reject with tcp reset", false),
            };
            let ways = [(a, b), (b, a)].into_iter().take(1 + usize::from(is_mutual));
            ways.for_each(|(from, to)| rule(to, format!("ip saddr {} {action}", host(from))));
        }
    }
    for &node in cut[0].0.iter().filter(|_| cuts_etcd) {
        rule(node, format!("ip saddr {BRIDGE} ct direction reply drop"));
    }
}

fn survive_cuts(store: MapStore, count: usize, flags: &str) {
    if std::env::var_os(IS_INSIDE).is_none() {
        let (_turn, thread) = (Turn::wait(), std::thread::current());
        let mut again = Command::new("unshare");
        again
            .args(["--user", "--map-root-user", "--net", "--mount"])
            .arg(std::env::current_exe().unwrap());
        let output =
            again.args(["--exact", thread.name().unwrap()]).env(IS_INSIDE, "1").output().unwrap();
        let [stdout, stderr] =
            [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
        return assert!(output.status.success() && stdout.contains("1 passed"), "{stdout}{stderr}");
    }
    lay_network(count);
    let fleet = Fleet::start_on((0..count).map(host).collect(), BRIDGE, launcher, store, flags);
    let firewalls =
        [Firewall::Drops, Firewall::Rejects, Firewall::DropsOneWay, Firewall::RejectsOneWay];
    let mut cases: Vec<_> =
        cuts(count).into_iter().flat_map(|cut| firewalls.map(|it| (cut.clone(), it))).collect();
    fastrand::Rng::with_seed(flags.len() as u64 + store as u64).shuffle(&mut cases);
    cases.truncate(if std::env::var_os("TEST_CUTS").is_some() { usize::MAX } else { 3 });
    for (number, (cut, firewall)) in cases.iter().enumerate() {
        println!("{firewall:?} between {cut:?}");
        Load::clear(&mut fleet.client(0));
        // Clients reach every node throughout, so a second owner would show as a stale value.
        let load = Load::start(fleet.except(&[]));
        load.let_run();
        raise(cut, *firewall, matches!(store, MapStore::Etcd) && number % 3 < 2);
        std::thread::sleep(CUT_TIME);
        fleet.all().for_each(|it| shell(&format!("ip netns exec n{it} nft flush ruleset")));
        fleet.await_health();
        fleet.all().for_each(|it| fleet.await_writes(it));
        load.let_run();
        let history = load.finish();
        if flags.is_empty() { history } else { history.with_replicas() }.assert_never_wrong();
    }
}

for_each_store!(
    three_nodes_never_have_two_owners_and_heal,
    five_nodes_with_a_replica_never_have_two_owners_and_heal
);

fn three_nodes_never_have_two_owners_and_heal(store: MapStore) {
    survive_cuts(store, 3, "");
}

fn five_nodes_with_a_replica_never_have_two_owners_and_heal(store: MapStore) {
    survive_cuts(store, 5, "--replicas 1");
}
