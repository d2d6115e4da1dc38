//! ElastiCache-style auto-discovery.

use super::harness::{Cluster, MapStore};
use crate::support::packet::{Packet, status};
use crate::support::{Server, eventually};

const GET_CONFIG: u8 = 0x60;

/// The list's version and its nodes, which must be the same in every form of the request.
fn discover(node: &Server) -> (u64, String) {
    let mut client = node.client();
    let body = client.get("AmazonElastiCache:cluster").expect("no list under the old key");
    for ending in ["\r\n", "\n"] {
        client.send(format!("config get cluster{ending}"));
        assert_eq!(client.line(), format!("CONFIG cluster 0 {}", body.len()));
        assert_eq!(client.block(body.len()), body);
        assert_eq!(client.line(), "END");
    }
    let reply = node.client().call(&Packet::new(GET_CONFIG, "cluster"));
    assert_eq!((reply.opcode, reply.status, &reply.value), (GET_CONFIG, status::OK, &body));

    let body = String::from_utf8(body).unwrap();
    let (version, nodes) = body.strip_suffix('\n').unwrap().split_once('\n').unwrap();
    (version.parse().unwrap(), nodes.to_owned())
}

#[test]
fn every_node_lists_the_active_nodes_under_a_rising_version() {
    let cluster = Cluster::start(MapStore::Embedded, &["a", "b", "c"], "");
    let agreed_version = |active: &[&str]| {
        let entry = |name: &&str| {
            let address = cluster.node(name).address();
            format!("{0}|{0}|{1}", address.ip(), address.port())
        };
        let expected = active.iter().map(entry).collect::<Vec<_>>().join(" ");
        let epoch = cluster.status("a").epoch;
        eventually("every node has the map", || {
            ["b", "c"].iter().all(|name| cluster.status(name).epoch >= epoch)
        });
        let (version, _) = discover(cluster.node("a"));
        cluster.nodes().for_each(|node| assert_eq!(discover(node), (version, expected.clone())));
        version
    };
    let alone = agreed_version(&["a"]);
    cluster.admin("a", "add b c");
    let grown = agreed_version(&["a", "b", "c"]);
    cluster.admin("a", "remove b");
    let shrunk = agreed_version(&["a", "c"]);
    assert!(alone < grown && grown < shrunk, "versions {alone}, {grown}, {shrunk}");
}

#[test]
fn the_version_rises_when_the_whole_cluster_starts_again() {
    let version = |changes: &[&str]| {
        let cluster = Cluster::start(MapStore::Embedded, &["a", "b"], "");
        changes.iter().for_each(|change| drop(cluster.admin("a", change)));
        discover(cluster.node("a")).0
    };
    let (before, after) = (version(&["add b", "remove b", "add b"]), version(&[]));
    assert!(before < after && after < 1 << 31, "{before}, and then {after}");
}

#[test]
fn a_node_that_is_known_by_name_is_listed_with_its_address() {
    let peer = crate::support::web::free_address();
    let advertised = format!("localhost:{}", peer.port());
    let flags = [
        "-l",
        "0.0.0.0:0",
        "--cluster-listen",
        &peer.to_string(),
        "--cluster-advertise",
        &advertised,
    ];
    let node = Server::with_only(&flags);
    let expected = format!("localhost|127.0.0.1|{}", node.address().port());
    node.logged("joined the cluster");
    eventually("the name is looked up", || {
        let list = node.client().get("AmazonElastiCache:cluster").unwrap();
        String::from_utf8(list).unwrap().lines().nth(1) == Some(&expected)
    });
}
