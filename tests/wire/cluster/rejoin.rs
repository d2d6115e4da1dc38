//! A member that stops with `-e`, and starts again.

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
        let (mut cluster, _folder) =
            (Cluster::start(MapStore::Embedded, &["a"], flags), TempDir::new().unwrap());
        let snapshot = format!("-e {}/snapshot", _folder.path().display());
        cluster.adopt("b", cluster.spawn("b", 0, &format!("{snapshot} {}", cluster.way_in())));
        cluster.admin("a", "add b");
        cluster.client("a").set_many("k", 0..KEYS, 0, 1);
        let port = cluster.stop("b").port();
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
        let found = client.retrieve(&format!("get {}", self.keys.join(" ")));
        eventually("only what can be read is left", || client.stat("curr_items") == found.len());
        found.into_iter().map(|item| item.key).collect()
    }
}

#[test]
fn it_keeps_its_items_but_those_that_were_written_in_vain() {
    let mut away = Away::new();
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
fn it_keeps_nothing_that_another_node_has_owned() {
    let mut away = Away::new();
    away.cluster.admin("a", "remove b --force");
    assert_eq!(away.come_back(), [""; 0]);
    away.cluster.admin("a", "add b");
    assert_eq!(away.cluster.client("b").get_many("k", 0..KEYS).len(), KEYS - away.keys.len());
}

#[test]
fn it_keeps_nothing_outside_its_cluster() {
    let away = Away::new();
    assert_eq!(Server::start(&away.snapshot).client().stat("curr_items"), 0);
}

#[test]
fn a_prefix_delete_while_it_rejoins_is_not_undone() {
    // Under call-back it waits out its old leases with its items behind closed gates.
    let mut away = Away::with("--copies-scheme callback");
    away.start_again();
    away.cluster.admin("a", "delete-prefix k");
    assert_eq!(away.cluster.client("b").get_many("k", 0..KEYS).len(), 0);
}
