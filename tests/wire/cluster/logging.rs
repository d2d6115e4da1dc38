//! What a node tells its operator, in the log and in its figures.

use super::harness::{Cluster, MapStore};
use crate::support::eventually;
use crate::support::packet::Packet;

const SET_QUIETLY: u8 = 0x11;
const NO_OP: u8 = 0x0a;

#[test]
fn a_dead_node_is_logged_once_and_counted_until_it_is_back() {
    let mut cluster = Cluster::with_entry("--failover off");
    let (mut client, owned) =
        (cluster.client("a"), cluster.client("b").stat("cluster_partitions_owned"));
    cluster.node("a").logged("a node has joined node=\"b\"");
    let key = cluster.keys_of("b", 50).remove(0);
    let address = cluster.kill("b");
    eventually("its partitions count", || client.stat("cluster_unreachable_partitions") == owned);
    assert!(client.ask(&format!("delete {key}")).starts_with("SERVER_ERROR"));
    assert!(client.stat("cluster_unavailable") > 0 && client.stat("cluster_unreachable_nodes") > 0);
    let line =
        format!("refused (os error 111) node=\"b\" address=\"{address}\" partitions={owned}");
    assert_eq!(cluster.node("a").logged(&line), 1);

    cluster.adopt("b", cluster.spawn("b", address.port(), &cluster.way_in()));
    eventually("nobody is missed", || client.stat("cluster_unreachable_nodes") == 0);
    assert_eq!(cluster.node("a").logged(&line), 1);
    cluster.node("a").logged("no longer a member node=\"b\"");
}

#[test]
fn an_outage_of_etcd_and_the_loss_of_the_lease_are_logged_and_counted() {
    let mut cluster = Cluster::start(MapStore::Etcd, &["a", "b"], "");
    let mut client = cluster.client("a");
    cluster.etcd().stop();
    eventually("etcd is missed", || client.stat("cluster_etcd_failing") == 1);
    cluster.kill("b");
    eventually("the lease ends", || client.stat("cluster_lease_lost") == 1);
    cluster.node("a").logged("cannot serve its keys");
    cluster.etcd().restart();
    eventually("both end", || {
        client.stat("cluster_etcd_failing") + client.stat("cluster_lease_lost") == 0
    });
    cluster.node("a").logged("can reach etcd again");
    cluster.node("a").logged("can serve its keys again");
}

#[test]
fn joining_through_another_kind_of_port_names_the_right_one() {
    let cluster = Cluster::start(MapStore::Embedded, &["a"], "");
    for kind in ["tcp", "http"] {
        let node = cluster.spawn("b", 0, &format!("--join {}", cluster.node("a").listener(kind)));
        node.logged("not at the one for memcached clients or for HTTP");
        assert_eq!(node.client().stat("cluster_join_failing"), 1);
    }
}

#[test]
fn a_client_with_replicas_of_its_own_is_warned_of_and_other_quiet_writers_are_not() {
    let cluster = Cluster::start(MapStore::Embedded, &["a", "entry"], "");
    let (mut binary, mut watcher) = (cluster.client("entry"), cluster.client("entry"));
    let mut set_quietly = |key: &str| {
        binary.send(Packet { opcode: SET_QUIETLY, ..Packet::set(key, "session") }.encode());
        binary.call(&Packet::new(NO_OP, ""));
    };
    ["own", "own"].into_iter().for_each(&mut set_quietly);
    assert_eq!(watcher.stat("cluster_client_replicas_seen"), 0);
    let mut keys = (0..).map(|n| format!("k{n}"));
    eventually("the pattern is seen", || {
        let key = keys.next().unwrap();
        cluster.client("a").set(&key, "session");
        set_quietly(&key);
        watcher.stat("cluster_client_replicas_seen") == 1
    });
    assert_eq!(cluster.node("entry").logged("sess_number_of_replicas"), 1);
}
