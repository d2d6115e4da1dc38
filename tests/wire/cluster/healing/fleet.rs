//! Nodes that all have the same command line, but for their names and addresses.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::cluster::harness::{MapStore, SECRET, Turn, own_host};
use crate::support::etcd::Etcd;
use crate::support::server::command;
use crate::support::{Client, Server, eventually};

pub const ITEMS: usize = 3000;
pub const PEER_PORT: u16 = 7000;
const VALUE_BYTES: usize = 100;

/// Makes the command that runs a node, given its number.
type Launcher = fn(usize) -> Command;

pub struct Fleet {
    nodes: Vec<Option<Server>>,
    hosts: Vec<Ipv4Addr>,
    etcd: Option<Etcd>,
    /// `FOLDER` and `NUMBER` in them stand for the node's own.
    flags: String,
    launcher: Launcher,
    folder: TempDir,
    _turn: Turn,
}

/// The status and the body of a reply.
fn get(node: &Server, path: &str, headers: &str) -> (u16, String) {
    let (mut stream, mut reply) =
        (TcpStream::connect(node.listener("http")).unwrap(), String::new());
    stream.write_all(format!("GET {path} HTTP/1.0\r\n{headers}\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut reply).unwrap();
    (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.to_owned())
}

/// It is asked without the token.
pub fn readiness(node: &Server) -> (u16, String) {
    get(node, "/readyz", "")
}

impl Fleet {
    /// Starts the nodes on loopback, waits until they are ready, and stores [`ITEMS`] items.
    pub fn start(store: MapStore, count: usize, flags: &str) -> Self {
        let hosts = (0..count).map(|_| own_host()).collect();
        Self::start_on(hosts, Etcd::own_host(), |_| command(), store, flags)
    }

    pub fn start_on(
        hosts: Vec<Ipv4Addr>,
        etcd_host: Ipv4Addr,
        launcher: Launcher,
        store: MapStore,
        flags: &str,
    ) -> Self {
        let _turn = Turn::wait();
        let etcd = matches!(store, MapStore::Etcd).then(|| Etcd::at(etcd_host, &[]));
        let (nodes, folder) = (hosts.iter().map(|_| None).collect(), TempDir::new().unwrap());
        let mut fleet =
            Self { nodes, hosts, etcd, flags: flags.to_owned(), launcher, folder, _turn };
        fleet.all().for_each(|number| fleet.launch(number));
        fleet.await_health();
        fleet.client(0).set_many("item", 0..ITEMS, 0, VALUE_BYTES);
        fleet
    }

    pub fn all(&self) -> std::ops::Range<usize> {
        0..self.hosts.len()
    }

    /// Starts a node's process, and does not wait for it to join.
    pub fn launch(&mut self, number: usize) {
        let seeds: Vec<_> = self.hosts.iter().map(|host| format!("{host}:{PEER_PORT}")).collect();
        let way_in = self
            .etcd
            .as_ref()
            .map_or(format!("--join {}", seeds.join(",")), |it| format!("--etcd {}", it.url()));
        let (host, count) = (self.hosts[number], self.hosts.len());
        let own = self
            .flags
            .replace("FOLDER", self.folder.path().to_str().unwrap())
            .replace("NUMBER", &number.to_string());
        let flags = format!(
            "-l {host}:0 -t 2 --node-name n{number} --cluster-listen {host}:{PEER_PORT} --http-listen {host}:0 \
            --http-token {SECRET} --cluster-secret {SECRET} --partitions 64 --bootstrap {count} {way_in} {own}"
        );
        let flags: Vec<_> = flags.split_whitespace().collect();
        self.nodes[number] = Some(Server::from_command(&mut (self.launcher)(number), &flags));
    }

    /// For nodes that start from now on.
    pub fn set_flags(&mut self, flags: &str) {
        flags.clone_into(&mut self.flags);
    }

    /// The node's next start is at an address that it has not had.
    pub fn relocate(&mut self, number: usize) {
        self.hosts[number] = own_host();
    }

    pub fn kill(&mut self, number: usize) {
        self.nodes[number] = None;
    }

    /// Stops nodes cleanly, all at once.
    pub fn stop(&mut self, numbers: impl Iterator<Item = usize>) {
        let mut nodes: Vec<_> = numbers.map(|it| self.nodes[it].take().unwrap()).collect();
        nodes.iter().for_each(|it| it.process.signal(Signal::SIGTERM));
        nodes.iter_mut().for_each(|it| assert!(it.process.wait().success()));
    }

    pub fn node(&self, number: usize) -> &Server {
        self.nodes[number].as_ref().expect("it is not running")
    }

    /// The running nodes but some.
    pub fn except(&self, numbers: &[usize]) -> Vec<&Server> {
        let others = self.all().filter(|it| !numbers.contains(it));
        others.filter_map(|it| self.nodes[it].as_ref()).collect()
    }

    pub fn client(&self, number: usize) -> Client {
        self.node(number).client()
    }

    /// Runs `tidecache admin`, which may fail, and returns its JSON.
    pub fn admin(&self, through: usize, arguments: &str) -> Value {
        let url = format!("http://{}", self.node(through).listener("http"));
        let mut admin = command();
        admin
            .args(["admin", "--json", "--url", &url, "--token", SECRET])
            .args(arguments.split(' '));
        serde_json::from_slice(&admin.output().unwrap().stdout).unwrap()
    }

    pub fn partition_status(&self) -> Value {
        let token = format!("Authorization: Bearer {SECRET}\r\n");
        get(self.node(0), "/api/v1/status?partitions=true", &token).1.parse().unwrap()
    }

    pub fn await_ready(&self, number: usize) {
        eventually(&format!("n{number} is ready"), || readiness(self.node(number)).0 == 200);
    }

    /// Waits until `nodes` are the cluster, are all active, and have every replica that they can.
    pub fn await_cluster_of(&self, nodes: &[&Server]) {
        let is_well = |node: &&Server| {
            let stats = node.client().stats("");
            let has_room = stats.number("cluster_replicas") < nodes.len();
            stats.number("cluster_members") == nodes.len()
                && stats.text("cluster_role") == "active"
                && stats.number("cluster_moves_remaining")
                    + stats.number("cluster_unreachable_nodes")
                    == 0
                && (stats.number("cluster_partitions_short_of_replicas") == 0 || !has_room)
                && readiness(node).0 == 200
        };
        let epoch = |node: &&Server| node.client().stat("cluster_epoch");
        eventually("the cluster is whole", || {
            nodes.iter().all(is_well) && nodes.iter().all(|it| epoch(it) == epoch(&nodes[0]))
        });
    }

    pub fn await_health(&self) {
        self.await_cluster_of(&self.except(&[]));
    }

    /// Waits until a node can write to every partition.
    pub fn await_writes(&self, through: usize) {
        const PROBES: usize = 1000;
        let mut client = self.client(through);
        let deletes: String = (0..PROBES).map(|n| format!("delete probe{n}\r\n")).collect();
        eventually("every write succeeds", || {
            client.send_in_pieces(deletes.as_bytes(), &[], |client| {
                (0..PROBES).filter(|_| client.line() == "NOT_FOUND").count() == PROBES
            })
        });
    }

    /// How many of the items from the start can be read.
    pub fn items(&self, through: usize) -> usize {
        let items = self.client(through).get_many("item", 0..ITEMS);
        assert!(items.iter().all(|it| it.value == [b'v'; VALUE_BYTES]));
        items.len()
    }
}
