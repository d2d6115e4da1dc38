//! Where the server listens, and in which protocols.

use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;

use crate::support::packet::{Packet, op, status};
use crate::support::{Client, Server};

/// Writes in text on one connection and reads in binary on another.
#[track_caller]
fn expect_one_cache(mut text: Client, mut binary: Client) {
    text.set("shared", "value");
    assert_eq!(binary.call(&Packet::new(op::GET, "shared")).value, b"value");
}

#[test]
fn ipv6() {
    let server = Server::with_only(&["-l", "[::1]:0"]);
    assert!(server.address().is_ipv6());
    expect_one_cache(server.client(), server.client());
}

#[test]
fn a_unix_socket_has_the_mode_asked_for_and_replaces_a_dead_one() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    // Killing the first server leaves its socket file in the way of the second.
    for (flags, mode) in [(&[][..], 0o700), (&["-a", "0766"], 0o766)] {
        let _server = Server::with_only(&[&["-s", path.to_str().unwrap()], flags].concat());
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, mode);
        expect_one_cache(Client::connect_unix(&path), Client::connect_unix(&path));
    }
}

#[test]
fn an_ascii_listener_reads_binary_as_a_bad_line() {
    let server = Server::start("-B ascii");
    let mut client = server.client();
    client.send(Packet::new(op::VERSION, "").encode());
    assert_eq!(client.ask(""), "ERROR");
    assert!(client.is_served());
}

#[test]
fn a_binary_listener_closes_on_text() {
    let server = Server::start("-B binary");
    let mut client = server.client();
    client.send("get a-key-that-fills-a-whole-header\r\n");
    assert_eq!(client.until_closed(), b"");
    assert_eq!(server.client().call(&Packet::new(op::NOOP, "")).status, status::OK);
}

#[test]
fn a_client_that_has_finished_sending_still_gets_its_replies() {
    let server = Server::start("");
    let mut client = server.client();
    client.send("set last 0 0 2\r\nok\r\nget last\r\n");
    client.socket().shutdown(Shutdown::Write).unwrap();
    assert_eq!(client.until_closed(), b"STORED\r\nVALUE last 0 2\r\nok\r\nEND\r\n");
}
