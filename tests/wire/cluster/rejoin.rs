//! A member that stops with `-e`, and starts again.

use std::net::SocketAddr;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::harness::{Cluster, MapStore};
use crate::support::{Server, eventually};

const KEYS: usize = 400;

/// Nodes `a` and `b` share the keys, and `b` has stopped.
struct Away {
    cluster: Cluster,
    snapshot: String,
    port: u16,
    /// The keys that `b` had.
    keys: Vec<String>,
    _folder: TempDir,
}

impl Away {
    fn new() -> Self {
        Self::with("")
    }

    fn with(flags: &str) -> Self {
        Self::stopped(flags, |cluster| cluster.stop("b"))
    }

    fn stopped(flags: &str, stop: fn(&mut Cluster) -> SocketAddr) -> Self {
        let (mut cluster, _folder) =
            (Cluster::start(MapStore::Embedded, &["a"], flags), TempDir::new().unwrap());
        let snapshot = format!("-e {}/snapshot", _folder.path().display());
        cluster.adopt("b", cluster.spawn("b", 0, &format!("{snapshot} {}", cluster.way_in())));
        cluster.admin("a", "add b");
        cluster.client("a").set_many("k", 0..KEYS, 0, 1);
        let port = stop(&mut cluster).port();
        let left: Vec<_> = cluster.client("a").get_many("k", 0..KEYS);
        let keys = (0..KEYS).map(|n| format!("k{n}"));
        let keys: Vec<_> = keys.filter(|key| left.iter().all(|it| it.key != *key)).collect();
        assert!(keys.len() > KEYS / 4);
        Self { cluster, snapshot, port, keys, _folder }
    }

    fn start_again(&mut self) {
        let flags = format!("{} {}", self.snapshot, self.cluster.way_in());
        self.cluster.adopt("b", self.cluster.spawn("b", self.port, &flags));
    }

    /// Starts `b` again, and returns which of its keys can be read.
    fn come_back(&mut self) -> Vec<String> {
        self.start_again();
        let mut client = self.cluster.client("b");
        self.cluster
            .wait_until("b", "it has its share", |it| it.owners().len() == 2 && !it.is_moving());
        let found = client.retrieve(&format!("get {}", self.keys.join(" ")));
        eventually("only what can be read is left", || client.stat("curr_items") == found.len());
        found.into_iter().map(|item| item.key).collect()
    }
}

#[test]
fn it_keeps_its_items_but_those_that_were_changed_meanwhile() {
    let mut away = Away::new();
    let mut client = away.cluster.client("a");
    assert_eq!(client.store(&format!("replace {} 0 0", away.keys[0]), "new"), "NOT_STORED");
    assert_eq!(client.ask(&format!("delete {}", away.keys[1])), "NOT_FOUND");
    client.set(&away.keys[2], "new");
    assert_eq!(away.come_back(), away.keys[2..]);
    assert_eq!(client.get(&away.keys[2]).unwrap(), b"new");
}

#[test]
fn after_a_stop_that_it_could_not_announce_it_drops_the_keys_that_were_written_in_vain() {
    // While the leader is paused, the map cannot be changed.
    let mut away = Away::stopped("", |cluster| {
        cluster.node("a").process.signal(Signal::SIGSTOP);
        cluster.node("b").logged("a node is unreachable");
        let address = cluster.stop("b");
        cluster.node("a").process.signal(Signal::SIGCONT);
        address
    });
    let mut client = away.cluster.client("a");
    assert!(client.store(&format!("set {} 0 0", away.keys[0]), "new").starts_with("SERVER_ERROR"));
    assert!(client.ask(&format!("delete {}", away.keys[1])).starts_with("SERVER_ERROR"));
    assert_eq!(away.come_back(), away.keys[2..]);
}

#[test]
fn it_keeps_nothing_after_a_flush() {
    let mut away = Away::new();
    assert_eq!(away.cluster.client("a").ask("flush_all"), "OK");
    assert_eq!(away.come_back(), [""; 0]);
}

#[test]
fn it_keeps_nothing_once_it_has_been_removed() {
    let mut away = Away::new();
    away.cluster.admin("a", "remove b");
    away.start_again();
    eventually("it drops its items", || away.cluster.client("b").stat("curr_items") == 0);
    assert_eq!(away.cluster.status("b").owners(), ["a"]);
    away.cluster.admin("a", "add b");
    assert_eq!(away.cluster.client("b").get_many("k", 0..KEYS).len(), KEYS - away.keys.len());
}

#[test]
fn it_keeps_nothing_outside_its_cluster() {
    let away = Away::new();
    assert_eq!(Server::start(&away.snapshot).client().stat("curr_items"), 0);
}

#[test]
fn a_prefix_delete_while_it_is_away_is_not_undone() {
    let mut away = Away::with("--copies-scheme callback");
    away.cluster.admin("a", "delete-prefix k");
    assert_eq!(away.come_back(), [""; 0]);
}
