//! Requests that reach a node after their sender has reported them as failed.

use nix::sys::signal::Signal;

use super::harness::{Cluster, MapStore};
use crate::support::eventually;

/// Sends `request` through a node while the owner of `k` is paused, and lets the owner read it once
/// the client has its error.
fn has_no_effect(request: &str) {
    let cluster = Cluster::start(MapStore::Embedded, &["owner", "entry"], "");
    let (mut entry, mut owner) = (cluster.client("entry"), cluster.client("owner"));
    eventually("the request comes late", || {
        // Both links must be open, with a fresh reading of the owner's clock.
        assert_eq!(entry.ask("flush_all"), "OK");
        entry.set("k", "1");
        let late = owner.stat("cluster_late_frames");
        cluster.node("owner").process.signal(Signal::SIGSTOP);
        let reply = entry.ask(request);
        cluster.node("owner").process.signal(Signal::SIGCONT);
        assert!(reply.starts_with("SERVER_ERROR"), "{reply}");
        eventually("the owner serves again", || entry.ask("touch other 0") == "NOT_FOUND");
        assert_eq!(owner.get("k").as_deref(), Some(&b"1"[..]), "after `{request}`");
        owner.stat("cluster_late_frames") > late
    });
}

#[test]
fn a_failed_set_does_not_land_later() {
    has_no_effect("set k 0 0 1\r\n2");
}

#[test]
fn a_failed_incr_does_not_land_later() {
    has_no_effect("incr k 1");
}

#[test]
fn a_failed_flush_does_not_land_later() {
    has_no_effect("flush_all");
}
