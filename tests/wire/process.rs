//! How the process starts and stops, and the flags that turn commands on and off.

use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};

use crate::support::packet::{Packet, op, status};
use crate::support::server::{Process, command};
use crate::support::{Client, Server, eventually};

#[test]
fn a_signal_to_stop_closes_connections_and_exits_with_success() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut server = Server::start("");
        let mut client = server.client();
        assert!(client.is_served());
        server.process.signal(signal);
        assert_eq!(server.process.wait().code(), Some(0), "{signal}");
        assert_eq!(client.until_closed(), b"");
    }
}

#[test]
fn shutdown_is_refused_by_default() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(client.ask("shutdown"), "SERVER_ERROR: shutdown not enabled");
    assert!(client.is_served());
}

#[test]
fn shutdown_stops_a_server_that_allows_it() {
    for request in ["shutdown\r\n", "shutdown graceful\r\n"] {
        let mut server = Server::start("-A");
        let mut client = server.client();
        client.send(request);
        assert_eq!(client.until_closed(), b"");
        assert_eq!(server.process.wait().code(), Some(0), "{request}");
    }
}

#[test]
fn flushing_can_be_forbidden() {
    let server = Server::start("-F");
    let mut client = server.client();
    client.set("kept", "x");
    assert_eq!(client.ask("flush_all"), "CLIENT_ERROR flush_all not allowed");
    assert_eq!(server.client().call(&Packet::new(op::FLUSH, "")).status, status::DENIED);
    assert_eq!(client.get("kept").unwrap(), b"x");
}

#[test]
fn without_cas_every_token_is_zero_and_no_swap_succeeds() {
    let server = Server::start("-C");
    let mut client = server.client();
    client.set("key", "x");
    assert_eq!(client.retrieve("gets key")[0].cas, Some(0));
    assert_eq!(client.ask("cas key 0 0 1 0\r\ny"), "EXISTS");
    client.stats("settings").expect("cas_enabled=no");
}

#[test]
fn flags_that_tune_memcached_internals_are_accepted() {
    let server = Server::start("-f 1.1 -n 64 -R 40 -b 512 -o modern,slab_automove=0");
    server.client().stats("settings").expect("reqs_per_event=40 tcp_backlog=512");
}

#[test]
fn a_port_in_use_is_a_failure() {
    let first = Server::start("");
    let mut second = Process::spawn(command().args(["-l", &first.address().to_string()]));
    assert!(second.wait().code().is_some_and(|code| code != 0));
}

#[test]
fn root_becomes_the_named_user_and_anyone_else_stays() {
    let server = Server::start("-u nobody");
    assert!(server.client().is_served());
    let user = match Uid::effective() {
        own if own.is_root() => User::from_name("nobody"),
        own => User::from_uid(own),
    };
    let user = user.unwrap().unwrap();
    assert_eq!(server.process.status("Uid"), user.uid.as_raw() as usize);
    assert_eq!(server.process.status("Gid"), user.gid.as_raw() as usize);
}

/// A server that is no longer our child.
struct Daemon(Pid);

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = kill(self.0, Signal::SIGKILL);
    }
}

#[test]
fn a_daemon_detaches_and_keeps_a_pid_file_while_it_runs() {
    let directory = tempfile::tempdir().unwrap();
    let [socket, pid_file] = ["socket", "pid"].map(|name| directory.path().join(name));
    let mut parent =
        Process::spawn(command().args(["-d", "-s"]).arg(&socket).arg("-P").arg(&pid_file));
    assert_eq!(parent.wait().code(), Some(0));

    let mut client = Client::connect_unix(&socket);
    let daemon = Daemon(Pid::from_raw(client.stat("pid") as i32));
    assert_ne!(daemon.0.as_raw() as u32, parent.id());
    eventually("the file names the daemon", || {
        fs::read_to_string(&pid_file).is_ok_and(|text| text.trim() == daemon.0.to_string())
    });

    kill(daemon.0, Signal::SIGTERM).unwrap();
    assert_eq!(client.until_closed(), b"");
    eventually("the file is removed", || !pid_file.exists());
    // It has gone, and its id may soon be another process's.
    std::mem::forget(daemon);
}
