//! Conversations with a released node, a released client and a released server.

mod link;
mod script;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use serde_json::Value;
use tidecache::client::{Client, Options, Write};

use self::link::{Link, Port, Released, SECRET};
use self::script::Exchange;
use crate::support::{DEADLINE, Server, eventually};

/// Today's node, as member 2 of a cluster whose founder is of the release.
struct Mixed {
    node: Server,
    founder: Released,
    /// What the node said of itself when it joined.
    profile: Arc<OnceLock<Value>>,
}

fn peer_script(file: &str, founder: SocketAddr, profile: Option<&Value>) -> Vec<Exchange> {
    let field = |name| profile.map_or("null".to_owned(), |it| it[name].to_string());
    let names = [
        ("$FOUNDER_ADDRESS", format!("\"{founder}\"")),
        ("$NODE_ADDRESS", field("address")),
        ("$NODE_PROCESS", field("process")),
    ];
    script::read(&["peer-maps.txt", file], &names)
}

impl Mixed {
    /// Returns once the node has the map that only the replies to its heartbeats carry.
    fn start(flags: &str) -> Self {
        let profile = Arc::new(OnceLock::new());
        let joined = Arc::clone(&profile);
        let founder = Released::start(Port::Peers, move |address, request| {
            let message: Value = serde_json::from_slice(&request[1..]).unwrap_or_default();
            if let Some(profile) = message.pointer("/Commit/members/1/profile") {
                joined.get_or_init(|| profile.clone());
            }
            peer_script("peer-answers.txt", address, joined.get())
        });
        let node = Server::start(&format!(
            "--node-name new --cluster-listen 127.0.0.1:0 --cluster-secret {SECRET} --join {} \
             --cooperative-prefixes b --policy lru --unpaced-migration {flags}",
            founder.address
        ));
        eventually("the node has map 10", || node.client().stat("cluster_epoch") == 10);
        Self { node, founder, profile }
    }

    fn hold(&self, kind: &str, port: Port, file: &str) {
        let conversation = peer_script(file, self.founder.address, self.profile.get());
        Link::call(self.node.listener(kind), port).unwrap().hold(&conversation);
    }

    #[track_caller]
    fn said_nothing_new(&self) {
        assert_eq!(*self.founder.unknown.lock(), [""; 0]);
    }
}

#[test]
fn a_node_asks_a_released_peer_in_its_own_terms() {
    let mixed = Mixed::start("");
    let mut client = mixed.node.client();
    eventually("a write is forwarded", || client.store("set k 5 60", "v") == "STORED");
    for (request, reply) in [
        ("mg k f c s", "HD f5 c9 s1"),
        ("incr n 2", "12"),
        ("delete k", "DELETED"),
        ("delete x", "NOT_FOUND"),
    ] {
        eventually(request, || client.ask(request) == reply);
    }
    eventually("a block is fetched", || {
        mixed.hold("cluster", Port::Peers, "peer-digest.txt");
        client.get("b9").is_some_and(|value| value == b"block")
    });
    eventually("a block is deleted", || client.ask("delete b8") == "DELETED");
    eventually("a flush is heard", || client.ask("flush_all") == "OK");
    mixed.said_nothing_new();
}

#[test]
fn a_node_answers_a_released_peer_and_trades_a_partition_with_it() {
    let mixed = Mixed::start("--copies-scheme callback");
    mixed.hold("cluster", Port::Peers, "peer-calls.txt");
    let mut client = mixed.node.client();
    eventually("it has given the partition back", || {
        client.stat("cluster_epoch") > 30 && client.stat("cluster_partitions_owned") == 0
    });
    mixed.said_nothing_new();
}

#[test]
fn a_server_answers_a_released_client() {
    let lone = Server::start("");
    let conversation = script::read(&["client-calls.txt"], &[]);
    Link::call(lone.address(), Port::Clients).unwrap().hold(&conversation);
    Mixed::start("").hold("tcp", Port::Clients, "client-calls-to-node.txt");
}

#[tokio::test]
async fn the_client_asks_a_released_server_in_its_own_terms() {
    let server = Released::start(Port::Clients, |_, _| script::read(&["client-answers.txt"], &[]));
    let mut options = Options::new([server.address.to_string()]);
    options.timeout = DEADLINE;
    let client = Client::connect(options).await.unwrap();
    client.set("k", Write::new("v").flags(5)).await.unwrap();
    let item = client.get("k").await.unwrap().unwrap();
    assert_eq!((&item.value[..], item.flags, item.cas), (&b"v"[..], 5, 9));
    assert_eq!(client.increment("n", 2).await, Ok(Some(12)));
    assert_eq!(client.delete("k").await, Ok(true));
    assert_eq!(*server.unknown.lock(), [""; 0]);
}
