//! Keeping the cache over a restart, with `-e`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use nix::sys::signal::Signal;
use nix::unistd::{Uid, User};
use tempfile::{NamedTempFile, TempDir};

use crate::support::server::{Process, command};
use crate::support::{MIB, Server, eventually, noise};

/// Saved by a server that was sent `ms plain 5 F7 E42`, `ms AAE= 2 b T4000000000`, `ms long 9000`,
/// `ms brief 1 T5`, `md plain I E43` and `mg plain`.
const VERSION_1: &[u8] = include_bytes!("../fixtures/snapshot-v1");

struct Place(TempDir);

impl Place {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn file(&self) -> PathBuf {
        self.0.path().join("snapshot")
    }

    fn start(&self, flags: &str) -> Server {
        Server::start(&format!("-e {} {flags}", self.file().display()))
    }

    /// The log of a server that must refuse to start.
    fn refusal(&self, flags: &str) -> String {
        let (log, mut server) = (NamedTempFile::new().unwrap(), command());
        server.args(["-l", "127.0.0.1:0", "-e"]).arg(self.file()).args(flags.split_whitespace());
        assert!(!Process::spawn(server.stderr(log.reopen().unwrap())).wait().success());
        fs::read_to_string(log).unwrap()
    }

    /// The flags for a server that owns the folder and is bound by its modes, as root is not.
    fn as_plain_user(&self) -> &'static str {
        if !Uid::effective().is_root() {
            return "";
        }
        let nobody = User::from_name("nobody").unwrap().unwrap();
        std::os::unix::fs::chown(self.0.path(), Some(nobody.uid.as_raw()), None).unwrap();
        "-u nobody"
    }

    fn set_modes(&self, folder: u32, file: u32) {
        let set = |path, mode| fs::set_permissions(path, Permissions::from_mode(mode));
        set(self.0.path().to_owned(), 0o700).unwrap();
        // There may be no file.
        let _ = set(self.file(), file);
        set(self.0.path().to_owned(), folder).unwrap();
    }

    /// Runs a server that sets `k`, and returns what it had before.
    fn swap(&self, flags: &str, value: &str) -> Option<String> {
        let server = self.start(flags);
        let before = server.client().get("k");
        server.client().set("k", value);
        stop(server, Signal::SIGTERM);
        before.map(|it| String::from_utf8(it).unwrap())
    }

    /// Leaves a snapshot of 20,000 items of 1 kB.
    fn with_snapshot() -> Self {
        let place = Self::new();
        let server = place.start("");
        server.client().set_many("k", 0..20_000, 0, 1000);
        stop(server, Signal::SIGTERM);
        place
    }
}

fn stop(mut server: Server, signal: Signal) {
    server.process.signal(signal);
    assert_eq!(server.process.wait().success(), signal != Signal::SIGKILL);
}

#[test]
fn items_come_back_with_their_flags_expiry_and_tokens() {
    let place = Place::new();
    for signal in [Signal::SIGTERM, Signal::SIGUSR1] {
        let server = place.start("");
        let mut client = server.client();
        client.set_many("k", 0..5000, 0, 300);
        client.store("set big 4000000000 4000000000", noise(1, MIB + 5));
        client.store("set brief 0 2", "x");
        let before = client.ask("mg big f c s");
        stop(server, signal);

        let server = place.start("-t 3 --policy lru");
        let mut client = server.client();
        assert_eq!(client.ask("mg big f c s"), before);
        assert_ne!(client.ask("mg big t"), "HD t-1");
        assert_eq!(client.get("big").unwrap(), noise(1, MIB + 5));
        assert_eq!(client.get_many("k", 0..5000).len(), 5000);
        eventually("the brief item expires", || client.get("brief").is_none());
        client.set("new", "x");
        let token = |reply: String| {
            reply.split(" c").nth(1).unwrap().split(' ').next().unwrap().parse::<u64>().unwrap()
        };
        assert!(token(client.ask("mg new c")) > token(before));
    }
}

#[test]
fn popular_items_are_still_preferred_afterwards() {
    let place = Place::new();
    let server = place.start("-m 8 --policy s3fifo");
    let mut client = server.client();
    client.set_many("hot", 0..1000, 0, 1000);
    (0..3).for_each(|_| drop(client.get_many("hot", 0..1000)));
    client.set_many("cold", 0..1000, 0, 1000);
    stop(server, Signal::SIGTERM);

    let server = place.start("-m 8 --policy s3fifo");
    let mut client = server.client();
    client.set_many("flood", 0..30_000, 0, 1000);
    assert!(client.get_many("hot", 0..1000).len() > 900);
    assert!(client.get_many("cold", 0..1000).len() < 100);
}

#[test]
fn a_snapshot_is_used_once_so_a_crash_brings_nothing_back() {
    let place = Place::with_snapshot();
    let server = place.start("");
    assert_eq!(server.client().ask("delete k1"), "DELETED");
    stop(server, Signal::SIGKILL);
    assert_eq!(place.start("").client().stat("curr_items"), 0);
}

#[test]
fn a_run_that_could_not_save_leaves_no_older_snapshot() {
    let place = Place::new();
    let flags = place.as_plain_user();
    place.swap(flags, "old");
    place.set_modes(0o500, 0o600);
    assert_eq!(place.swap(flags, "new").as_deref(), Some("old"));
    place.set_modes(0o700, 0o600);
    assert_eq!(place.swap(flags, "newer"), None);
}

#[test]
fn a_snapshot_that_could_not_be_read_is_not_left_for_a_later_start() {
    let place = Place::new();
    let flags = place.as_plain_user();
    place.swap(flags, "old");
    place.set_modes(0o700, 0);
    let server = place.start(flags);
    assert_eq!(server.client().get("k"), None);
    assert!(!place.file().exists());
    assert_eq!(server.logged("which has been removed"), 1);
}

#[test]
fn a_snapshot_that_cannot_be_used_up_stops_the_start_and_is_kept() {
    for (folder, file) in [(0o500, 0o400), (0o500, 0o200), (0, 0o600)] {
        let place = Place::new();
        let flags = place.as_plain_user();
        place.swap(flags, "old");
        place.set_modes(folder, file);
        let log = place.refusal(flags);
        assert!(log.contains("cannot remove the snapshot") && log.contains("its folder"), "{log}");
        place.set_modes(0o700, 0o600);
        assert_eq!(place.swap(flags, "new").as_deref(), Some("old"));
    }
}

#[test]
fn a_copy_of_a_used_snapshot_is_not_loaded_but_an_unchanged_cache_is() {
    let place = Place::new();
    place.swap("", "old");
    let copy = fs::read(place.file()).unwrap();
    for _ in 0..2 {
        let server = place.start("");
        assert_eq!(server.client().stat("curr_items"), 1);
        stop(server, Signal::SIGTERM);
    }
    fs::write(place.file(), &copy).unwrap();
    place.swap("", "new");
    fs::write(place.file(), &copy).unwrap();
    let server = place.start("");
    assert_eq!(server.client().get("k"), None);
    assert_eq!(server.logged("which has been removed: it is a copy"), 1);
}

#[test]
fn a_daemon_that_cannot_claim_its_snapshot_fails_aloud_and_keeps_the_pid_file() {
    let place = Place::new();
    let flags = place.as_plain_user();
    place.swap(flags, "old");
    place.set_modes(0o500, 0o400);
    let other = Place::new();
    other.as_plain_user();
    fs::write(other.file(), "another server's").unwrap();
    let log = place.refusal(&format!("{flags} -d -P {}", other.file().display()));
    place.set_modes(0o700, 0o600);
    assert!(log.contains("cannot remove the snapshot"), "{log}");
    assert_eq!(fs::read_to_string(other.file()).unwrap(), "another server's");
}

#[test]
fn a_signal_ends_the_wait_for_the_lock_and_leaves_the_snapshot() {
    let place = Place::new();
    place.swap("", "kept");
    let lock = fs::File::create(place.0.path().join("snapshot.lock")).unwrap();
    lock.lock().unwrap();
    // With a save in sight, the wait does not end by itself during the test.
    fs::write(place.0.path().join("snapshot.part"), "").unwrap();
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let server = place.start("");
        server.logged("waiting for another server");
        stop(server, signal);
    }
    lock.unlock().unwrap();
    assert_eq!(place.swap("", "next").as_deref(), Some("kept"));
}

#[test]
fn a_new_server_waits_for_the_old_ones_save() {
    let place = Place::new();
    let old = place.start("");
    old.client().set_many("k", 0..5000, 0, 1000);
    // Its listener is open while it waits.
    let new = place.start("");
    stop(old, Signal::SIGTERM);
    assert_eq!(new.client().get_many("k", 0..5000).len(), 5000);
}

#[test]
fn two_running_servers_do_not_share_a_snapshot() {
    let place = Place::new();
    let first = place.start("");
    first.client().set("k", "first");
    let log = place.refusal("");
    assert!(log.contains("another server is still using the snapshot"), "{log}");
    stop(first, Signal::SIGTERM);
    assert_eq!(place.swap("", "next").as_deref(), Some("first"));
}

#[test]
fn a_program_can_run_one_server_after_another_on_one_snapshot() {
    let place = Place::new();
    place.swap("", "kept");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    for _ in 0..2 {
        let mut config = tidecache::config::Config::default();
        config.listen.truncate(1);
        config.listen[0].address = "127.0.0.1:0".parse().unwrap();
        config.snapshot = Some(place.file());
        runtime.block_on(tidecache::Server::bind(config).unwrap().run(async {})).unwrap();
    }
    assert_eq!(place.swap("", "next").as_deref(), Some("kept"));
}

#[test]
fn a_read_of_the_longest_chunk_key_does_not_spoil_the_snapshot() {
    let place = Place::new();
    let server = place.start("--policy samplex");
    server.client().set("k", "kept");
    assert_eq!(server.client().get(&format!("{}#0/11", "n".repeat(245))), None);
    stop(server, Signal::SIGTERM);
    assert_eq!(place.swap("--policy samplex", "next").as_deref(), Some("kept"));
}

#[test]
fn a_kill_during_the_save_loses_only_the_snapshot() {
    let place = Place::new();
    let mut server = place.start("-m 512");
    server.client().set_many("k", 0..400, 0, MIB);
    server.process.signal(Signal::SIGTERM);
    let part = place.0.path().join("snapshot.part");
    eventually("the save starts", || part.exists() || place.file().exists());
    server.process.signal(Signal::SIGKILL);
    server.process.wait();
    let expected = if place.file().exists() { 400 } else { 0 };

    let server = place.start("-m 512");
    assert_eq!(server.client().stat("curr_items"), expected);
    assert!(!part.exists());
}

#[test]
fn damage_costs_only_the_items_from_there_on() {
    let whole = std::fs::read(Place::with_snapshot().file()).unwrap();
    let changed = |at: usize| [&whole[..at], &[whole[at] ^ 1], &whole[at + 1..]].concat();
    let half = whole.len() / 2;
    for (bytes, kept) in [
        (whole[..half].to_vec(), 5_000..15_000),
        (changed(half), 5_000..15_000),
        (changed(0), 0..1),
        (changed(9), 0..1),
        (changed(15), 0..1),
        (Vec::new(), 0..1),
    ] {
        let place = Place::new();
        std::fs::write(place.file(), bytes).unwrap();
        let server = place.start("");
        let items = server.client().get_many("k", 0..20_000);
        assert!(kept.contains(&items.len()), "{} items", items.len());
        assert!(items.iter().all(|item| item.value == items[0].value));
    }
}

#[test]
fn a_smaller_cache_loads_what_fits() {
    let server = Place::with_snapshot();
    let server = server.start("-m 8");
    let stats = server.client().stats("");
    assert!((6_000..8_200).contains(&stats.number("curr_items")));
    assert!(stats.number("used_bytes") <= 8 * MIB);
}

#[test]
fn a_failed_save_still_stops_cleanly_and_leaves_nothing() {
    let place = Place::new();
    let server = place.start("");
    server.client().set("k", "x");
    std::fs::create_dir(place.file()).unwrap();
    stop(server, Signal::SIGTERM);
    assert_eq!(std::fs::read_dir(place.0.path()).unwrap().count(), 1);
    assert_eq!(place.start("").client().get("k"), None);
}

#[test]
fn a_delayed_flush_is_not_escaped_by_restarting() {
    let place = Place::new();
    let server = place.start("");
    server.client().set("k", "x");
    assert_eq!(server.client().ask("flush_all 3"), "OK");
    stop(server, Signal::SIGTERM);
    let server = place.start("");
    eventually("the flush comes", || server.client().get("k").is_none());
}

#[test]
fn a_lone_server_and_a_cluster_of_one_take_each_others_items() {
    let place = Place::with_snapshot();
    for flags in ["--cluster-listen 127.0.0.1:0", "--cluster-listen 127.0.0.1:0 --partitions 8", ""]
    {
        let server = place.start(flags);
        assert_eq!(server.client().get_many("k", 0..20_000).len(), 20_000, "with {flags}");
        stop(server, Signal::SIGTERM);
    }
}

#[test]
fn a_snapshot_of_version_1_loads_whole() {
    let place = Place::new();
    std::fs::write(place.file(), VERSION_1).unwrap();
    let server = place.start("");
    let mut client = server.client();
    assert_eq!(client.stat("curr_items"), 3);
    assert_eq!(client.ask("mg plain f c s h t"), "HD f7 c43 s5 h1 t-1 Z X");
    assert_eq!(client.get("plain").unwrap(), b"hello");
    assert_eq!(client.ask("mg AAE= b k s"), "HD kAAE= b s2");
    assert_eq!(client.get("long").unwrap(), b"0123456789".repeat(900));
    assert!(
        client.list("lru_crawler metadump all").iter().any(|line| line.contains("exp=4000000000"))
    );
}
