//! The UDP listener.

use std::net::UdpSocket;

use crate::support::packet::{self, Packet};
use crate::support::{DEADLINE, Server, noise};

fn ask(socket: &UdpSocket, id: u8, request: &[u8]) -> Vec<u8> {
    socket.send(&[&[0, id, 0, 0, 0, 1, 0, 0], request].concat()).unwrap();
    let (mut reply, mut buffer) = (Vec::new(), [0; 2000]);
    for number in 0.. {
        let length = socket.recv(&mut buffer).unwrap();
        assert!(length <= 1400);
        assert_eq!(buffer[..4], [0, id, 0, number]);
        reply.extend_from_slice(&buffer[8..length]);
        if number + 1 == buffer[5] {
            break;
        }
    }
    reply
}

#[test]
fn requests_and_long_replies_travel_in_numbered_datagrams() {
    let server = Server::start("-U -1");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(server.listener("udp")).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    let (mut client, value) = (server.client(), noise(1, 20_000));
    client.set("long", &value);

    // None of these is answered or does harm: too short, in two parts, and a value cut short.
    for junk in [
        &b"abc"[..],
        b"\0\x01\0\0\0\x02\0\0delete long\r\n",
        b"\0\x01\0\0\0\x01\0\0set long 0 0 9\r\nx",
    ] {
        socket.send(junk).unwrap();
    }
    assert_eq!(ask(&socket, 2, b"set short 0 0 2\r\nhi\r\n"), b"STORED\r\n");
    assert_eq!(
        ask(&socket, 3, b"get long\r\n"),
        [&b"VALUE long 0 20000\r\n"[..], &value, b"\r\nEND\r\n"].concat()
    );
    assert!(ask(&socket, 4, &Packet::new(packet::op::GET, "short").encode()).ends_with(b"hi"));
    client.set("huge", noise(2, 1 << 20));
    assert!(ask(&socket, 5, b"get huge huge huge\r\n").starts_with(b"SERVER_ERROR"));
    assert_eq!(client.stat("curr_connections"), 1);
}

#[test]
fn udp_is_off_unless_asked_for() {
    assert_eq!(Server::start("").client().stats("settings").number("udpport"), 0);
}
