//! Starting a cluster, changing it, and asking how it stands.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;
use std::sync::atomic::{AtomicU8, Ordering};

use parking_lot::{Condvar, Mutex};
use serde::Deserialize;

use crate::support::etcd::Etcd;
use crate::support::server::{command, output_of};
use crate::support::{Client, Server, eventually};

pub const SECRET: &str = "the-secret-of-the-test-cluster";

/// Flags under which half of the ballast takes about six seconds to move.
pub const SLOW: &str = "--network-limit 1m";
pub const BALLAST_ITEMS: usize = 2000;
const BALLAST_VALUE_BYTES: usize = 4096;

/// More clusters than this at once could starve a node of the processor for a whole lease.
const MOST_CLUSTERS: usize = 3;
static RUNNING: Mutex<usize> = Mutex::new(0);
static ENDED: Condvar = Condvar::new();

/// The right to run a cluster.
pub struct Turn;

impl Turn {
    pub fn wait() -> Self {
        let mut running = RUNNING.lock();
        ENDED.wait_while(&mut running, |running| *running >= MOST_CLUSTERS);
        *running += 1;
        Self
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        *RUNNING.lock() -= 1;
        ENDED.notify_one();
    }
}

/// A loopback address for one cluster alone, so that nothing else takes the port of a dead node.
pub fn own_host() -> Ipv4Addr {
    static NEXT: AtomicU8 = AtomicU8::new(2);
    let [low, high, ..] = std::process::id().to_le_bytes();
    Ipv4Addr::new(127, high, low, NEXT.fetch_add(1, Ordering::Relaxed))
}

#[derive(Clone, Copy)]
pub enum MapStore {
    Embedded,
    Etcd,
}

#[derive(Debug, Deserialize)]
pub struct Status {
    pub epoch: u64,
    pub coordinator: Option<String>,
    pub nodes: Vec<NodeStatus>,
    pub plan: Option<Plan>,
    pub fails_over: bool,
}

#[derive(Debug, Deserialize)]
pub struct NodeStatus {
    pub name: String,
    pub partitions: usize,
    pub reachable: bool,
}

#[derive(Debug, Deserialize)]
pub struct Plan {
    pub state: String,
    pub moves_made: usize,
    pub total_moves: usize,
}

impl Status {
    pub fn node(&self, name: &str) -> Option<&NodeStatus> {
        self.nodes.iter().find(|node| node.name == name)
    }

    /// The names of the nodes that own a partition, sorted.
    pub fn owners(&self) -> Vec<&str> {
        let owners = self.nodes.iter().filter(|node| node.partitions > 0);
        let mut names: Vec<_> = owners.map(|node| node.name.as_str()).collect();
        names.sort_unstable();
        names
    }

    pub fn is_moving(&self) -> bool {
        self.plan.as_ref().is_some_and(|plan| plan.state == "running")
    }
}

pub struct Cluster {
    nodes: BTreeMap<&'static str, Server>,
    etcd: Option<Etcd>,
    host: Ipv4Addr,
    flags: String,
    _turn: Turn,
}

impl Cluster {
    /// Starts nodes that all have `flags`. The first owns everything and the rest are standbys.
    pub fn start(store: MapStore, names: &[&'static str], flags: &str) -> Self {
        let _turn = Turn::wait();
        let etcd = matches!(store, MapStore::Etcd).then(Etcd::start);
        let flags = format!("--cluster-secret {SECRET} {flags}");
        let mut cluster = Self { nodes: BTreeMap::new(), etcd, host: own_host(), flags, _turn };
        names.iter().for_each(|name| cluster.join(name));
        cluster
    }

    /// Two owners, `a` and `b`, and a node `entry` that owns nothing.
    pub fn with_entry(flags: &str) -> Self {
        let cluster = Self::start(MapStore::Embedded, &["a", "b", "entry"], flags);
        cluster.admin("a", "add b");
        assert_eq!(cluster.status("entry").owners(), ["a", "b"]);
        cluster
    }

    /// Starts a process without waiting for it to become a member. Port 0 is any.
    pub fn spawn(&self, name: &str, peer_port: u16, flags: &str) -> Server {
        let Self { host, flags: common, .. } = self;
        Server::start(&format!(
            "--node-name {name} --cluster-listen {host}:{peer_port} --http-listen 127.0.0.1:0 \
             {common} {flags}"
        ))
    }

    /// The flags that lead a new process to this cluster.
    pub fn way_in(&self) -> String {
        match (&self.etcd, self.nodes.values().next()) {
            (Some(etcd), _) => format!("--etcd {}", etcd.url()),
            (None, Some(member)) => format!("--join {}", member.listener("cluster")),
            (None, None) => String::new(),
        }
    }

    pub fn join(&mut self, name: &'static str) {
        self.adopt(name, self.spawn(name, 0, &self.way_in()));
    }

    /// Takes charge of a process, and waits until every node knows it and can reach it.
    pub fn adopt(&mut self, name: &'static str, node: Server) {
        self.nodes.insert(name, node);
        for asked in self.nodes.keys() {
            self.wait_until(asked, "the node is a member", |status| {
                status.node(name).is_some_and(|node| node.reachable)
            });
        }
    }

    /// Ends a node with SIGKILL, and returns where its peers knew it.
    pub fn kill(&mut self, name: &str) -> SocketAddr {
        self.nodes.remove(name).expect("no such node").listener("cluster")
    }

    /// Stops a node with SIGTERM, and returns where its peers knew it.
    pub fn stop(&mut self, name: &str) -> SocketAddr {
        let mut node = self.nodes.remove(name).expect("no such node");
        node.process.signal(nix::sys::signal::Signal::SIGTERM);
        assert!(node.process.wait().success());
        node.listener("cluster")
    }

    pub fn etcd(&mut self) -> &mut Etcd {
        self.etcd.as_mut().expect("the map is embedded")
    }

    pub fn node(&self, name: &str) -> &Server {
        &self.nodes[name]
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Server> {
        self.nodes.values()
    }

    pub fn client(&self, name: &str) -> Client {
        self.node(name).client()
    }

    /// The sum of every node's `curr_items`.
    pub fn items(&self) -> usize {
        self.total("curr_items")
    }

    pub fn total(&self, stat: &str) -> usize {
        self.nodes().map(|node| node.client().stat(stat)).sum()
    }

    fn admin_command(&self, through: &str, arguments: &str) -> Command {
        let mut admin = command();
        admin.args(["admin", "--url", &format!("http://{}", self.node(through).listener("http"))]);
        admin.args(arguments.split(' '));
        admin
    }

    /// Runs `tidecache admin`, which must succeed.
    #[track_caller]
    pub fn admin(&self, through: &str, arguments: &str) -> String {
        output_of(&mut self.admin_command(through, arguments))
    }

    #[track_caller]
    pub fn status(&self, through: &str) -> Status {
        self.wait_until(through, "the node has a map", |_| true)
    }

    /// Polls a node until its status is as wanted, and returns that status.
    #[track_caller]
    pub fn wait_until(
        &self,
        through: &str,
        what: &str,
        wanted: impl Fn(&Status) -> bool,
    ) -> Status {
        let (mut found, mut admin) = (None, self.admin_command(through, "status --json"));
        eventually(what, || {
            let output = admin.output().unwrap();
            let status = output.status.success().then(|| serde_json::from_slice(&output.stdout));
            found = status.transpose().unwrap().filter(&wanted);
            found.is_some()
        });
        found.unwrap()
    }

    /// Stores `count` keys, and returns those that `owner` holds.
    pub fn keys_of(&self, owner: &str, count: usize) -> Vec<String> {
        let mut client = self.client(owner);
        client.set_many("owned", 0..count, 0, 1);
        client.send("lru_crawler mgdump all\r\n");
        let lines = std::iter::repeat_with(|| client.line()).take_while(|line| line != "EN");
        lines
            .filter_map(|line| Some(line.strip_prefix("mg ")?.to_owned()))
            .filter(|key| key.starts_with("owned"))
            .collect()
    }

    /// Stores items that are never written again.
    pub fn store_ballast(&self, through: &str) {
        self.client(through).set_many("ballast", 0..BALLAST_ITEMS, 0, BALLAST_VALUE_BYTES);
    }

    /// How many items of the ballast can be read.
    #[track_caller]
    pub fn ballast(&self, through: &str) -> usize {
        let items = self.client(through).get_many("ballast", 0..BALLAST_ITEMS);
        assert!(items.iter().all(|item| item.value == [b'v'; BALLAST_VALUE_BYTES]));
        items.len()
    }

    /// Starts a plan, and returns when some of its moves have been made and others have not.
    #[track_caller]
    pub fn get_halfway(&self, through: &str, change: &str) {
        self.admin(through, &format!("{change} --no-wait"));
        let status = self.wait_until(through, "a partition has moved", |status| {
            status.plan.as_ref().is_some_and(|plan| plan.moves_made > 0)
        });
        assert!(status.is_moving(), "the plan ended too soon: {status:?}");
    }

    /// Waits until nothing is moving, and returns the plan that has ended.
    #[track_caller]
    pub fn finish_plan(&self, through: &str) -> Plan {
        self.wait_until(through, "the plan ends", |status| !status.is_moving()).plan.unwrap()
    }
}
