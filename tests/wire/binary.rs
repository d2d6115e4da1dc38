//! Framing and faults of the binary protocol. `differential` covers what its commands mean.

use crate::support::packet::{Packet, op, status};
use crate::support::{MIB, Server, VERSION};

#[test]
fn the_version_is_a_bare_number() {
    let server = Server::start("");
    let request = Packet { opaque: 0xdead_beef, ..Packet::new(op::VERSION, "") };
    let reply = server.client().call(&request);
    assert_eq!(reply, Packet { value: VERSION.into(), ..request });
}

#[test]
fn a_key_may_hold_any_byte() {
    let server = Server::start("");
    let mut client = server.client();
    let key = b"a b\r\n\0\xff";
    assert_eq!(client.call(&Packet::set(key, "kept")).status, status::OK);
    let reply = client.call(&Packet::new(op::GETK, key));
    assert_eq!((reply.key, reply.value), (key.into(), "kept".into()));
    assert_eq!(server.client().ask("mg YSBiDQoA/w== b s"), "HD s4");
}

#[test]
fn a_value_that_is_too_large_is_swallowed_and_removes_the_old_one() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(client.call(&Packet::set("page", "old")).status, status::OK);
    assert_eq!(client.call(&Packet::set("page", vec![0x80; 3 * MIB])).status, status::TOO_LARGE);
    assert_eq!(client.call(&Packet::new(op::GET, "page")).status, status::NOT_FOUND);
}

#[test]
fn an_unknown_opcode_keeps_the_connection() {
    let server = Server::start("");
    let mut client = server.client();
    let request = Packet { value: "payload".into(), ..Packet::new(op::UNASSIGNED, "") };
    assert_eq!(client.call(&request).status, status::UNKNOWN_COMMAND);
    assert_eq!(client.call(&Packet::new(op::NOOP, "")).status, status::OK);
}

#[test]
fn a_malformed_request_gets_its_error_and_closes_the_connection() {
    let server = Server::start("");
    for request in [
        Packet::new(op::GET, ""),
        Packet::new(op::GETQ, [b'k'; 251]),
        Packet::new(op::SET, "no extras"),
        Packet::new(op::INCR, "no extras"),
        Packet::new(op::TOUCH, "no extras"),
        Packet::new(op::NOOP, "a key"),
        Packet { extras: vec![0; 4], ..Packet::new(op::DELETE, "extras") },
    ] {
        let mut client = server.client();
        assert_eq!(client.call(&request).status, status::INVALID, "{request:?}");
        assert_eq!(client.until_closed(), b"", "{request:?}");
    }
}

#[test]
fn a_connection_keeps_to_the_protocol_it_began_with() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(client.call(&Packet::new(op::NOOP, "")).status, status::OK);
    client.send("get a-key-that-fills-a-whole-header\r\n");
    assert_eq!(client.until_closed(), b"");
}

#[test]
fn quit_answers_unless_quiet_and_closes() {
    let server = Server::start("");
    let (mut loud, mut quiet) = (server.client(), server.client());
    assert_eq!(loud.call(&Packet::new(op::QUIT, "")), Packet::new(op::QUIT, ""));
    assert_eq!(loud.until_closed(), b"");
    quiet.send(Packet::new(op::QUITQ, "").encode());
    assert_eq!(quiet.until_closed(), b"");
}
