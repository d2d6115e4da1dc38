//! Servers whose host has its clock set, or is suspended.

use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::support::server::{command, output_of};
use crate::support::{Client, Server, eventually, unix_time};

const HOUR: i64 = 3600;
/// What a slow machine may take off a lifetime before the test reads it.
const SLACK: i64 = 300;

/// The clocks that one server sees.
struct Host(TempDir);

impl Host {
    fn with_clock_ahead_by(seconds: i64) -> Self {
        let host = Self(tempfile::tempdir().unwrap());
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/wire/support/moved_clocks.c");
        output_of(Command::new("cc").args(["-shared", "-fPIC", source, "-o"]).arg(host.path("so")));
        host.move_clocks(seconds, 0);
        host
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn move_clocks(&self, wall: i64, boot: i64) {
        std::os::unix::fs::symlink(format!("{wall} {boot}"), self.path("next")).unwrap();
        std::fs::rename(self.path("next"), self.path("clocks")).unwrap();
    }

    fn serve(&self, flags: &str) -> Server {
        let mut command = command();
        command.env("LD_PRELOAD", self.path("so")).env("MOVED_CLOCKS", self.path("clocks"));
        let flags = format!("-l 127.0.0.1:0 -t 2 {flags}");
        let server = Server::from_command(&mut command, &Vec::from_iter(flags.split_whitespace()));
        assert!(server.client().is_served());
        server
    }
}

fn in_seconds(seconds: i64) -> i64 {
    unix_time() as i64 + seconds
}

#[track_caller]
fn expect_lifetime(client: &mut Client, key: &str, seconds: i64) {
    let reply = client.ask(&format!("mg {key} t"));
    let left = reply.strip_prefix("HD t").and_then(|left| left.parse().ok());
    assert!((seconds - SLACK..=seconds + 3).contains(&left.unwrap_or(0)), "{key}: {reply}");
}

#[test]
fn unix_times_follow_a_corrected_clock_and_lifetimes_stay() {
    for error in [HOUR, -HOUR] {
        let host = Host::with_clock_ahead_by(error);
        let server = host.serve("");
        let mut client = server.client();
        client.store("set earlier 0 1000", "x");
        host.move_clocks(0, 0);

        let date = in_seconds(1000);
        client.store(&format!("set dated 0 {date}"), "x");
        client.store(&format!("set past 0 {}", in_seconds(-10)), "x");
        client.store("set later 0 1000", "x");
        client.set("touched", "x");
        client.ask(&format!("touch touched {date}"));
        for key in ["earlier", "dated", "later", "touched"] {
            expect_lifetime(&mut client, key, 1000);
        }
        assert_eq!(client.get("past"), None);
        assert!((client.stat("time") as i64 - in_seconds(0)).abs() < SLACK);
        assert!(
            client.list("stats cachedump 1 0").contains(&format!("ITEM dated [1 b; {date} s]"))
        );
        assert_eq!(client.ask(&format!("flush_all {date}")), "OK");
        assert!(client.get("later").is_some());
        assert_eq!(server.logged("the system's clock was set"), 1);
    }
}

#[test]
fn a_suspend_counts_towards_lifetimes() {
    let host = Host::with_clock_ahead_by(0);
    let server = host.serve("");
    let mut client = server.client();
    client.store("set short 0 1000", "x");
    client.store(&format!("set long 0 {}", HOUR + 1000), "x");
    host.move_clocks(HOUR, HOUR);
    assert_eq!(client.get("short"), None);
    expect_lifetime(&mut client, "long", 1000);
}

#[test]
fn nodes_whose_clocks_differed_agree_on_lifetimes() {
    let flags = "--http-listen 127.0.0.1:0 --cluster-listen 127.0.0.1:0";
    let (first, host) = (Server::start(flags), Host::with_clock_ahead_by(HOUR));
    let second = host.serve(&format!("{flags} --node-name b --join {}", first.listener("cluster")));
    host.move_clocks(0, 0);
    let mut clients = [first.client(), second.client()];
    eventually("both nodes serve", || clients[1].store("set a 0 0", "x") == "STORED");
    clients[0].set_many("moved", 0..20, 1000, 1);
    output_of(&mut crate::inspect::admin(&first, "add b"));
    clients[0].set_many("dated", 0..20, in_seconds(1000) as u32, 1);
    assert!(clients[1].stat("curr_items") > 0);
    for client in &mut clients {
        for key in (0..20).flat_map(|n| [format!("moved{n}"), format!("dated{n}")]) {
            expect_lifetime(client, &key, 1000);
        }
    }
}

#[test]
fn a_snapshot_made_after_a_correction_keeps_lifetimes() {
    for error in [HOUR, -HOUR] {
        let host = Host::with_clock_ahead_by(error);
        let flags = format!("-e {}", host.path("snapshot").display());
        let mut server = host.serve(&flags);
        server.client().store("set k 0 1000", "x");
        host.move_clocks(0, 0);
        server.process.signal(Signal::SIGTERM);
        assert!(server.process.wait().success());
        expect_lifetime(&mut host.serve(&flags).client(), "k", 1000);
    }
}
