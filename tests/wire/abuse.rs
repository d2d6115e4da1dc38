//! Clients that are broken or greedy must harm neither the server nor its other clients.

use std::io::{ErrorKind, Write};
use std::net::Shutdown;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::differential::generate::Generator;
use crate::support::packet::{HEADER_BYTES, Packet, op};
use crate::support::{Client, MIB, Server, eventually, noise, seeds};

/// A field of `/proc/PID/status` that must stay near where it began.
struct Memory<'a> {
    server: &'a Server,
    field: &'static str,
    start_kib: usize,
}

impl<'a> Memory<'a> {
    /// The most that the process has had resident.
    const PEAK: &'static str = "VmHWM";
    /// All that it has allocated, touched or not.
    const RESERVED: &'static str = "VmData";

    fn watch(server: &'a Server, field: &'static str) -> Self {
        Self { server, field, start_kib: server.process.status(field) }
    }

    #[track_caller]
    fn expect_steady(&self) {
        let grown_kib = self.server.process.status(self.field).saturating_sub(self.start_kib);
        assert!(grown_kib < 32 * 1024, "{} grew by {grown_kib} KiB", self.field);
    }
}

/// Many round trips, so that a server with one worker has also turned to every other connection.
#[track_caller]
fn expect_service(server: &Server) {
    let mut client = server.client();
    for n in 0..200 {
        client.set("bystander", n.to_string());
        assert_eq!(client.get("bystander"), Some(n.to_string().into()));
    }
}

#[test]
fn a_length_announced_but_never_sent_reserves_nothing() {
    let server = Server::start("-t 1 -m 16");
    let mut client = server.client();
    client.set_many("kept", 0..1000, 0, 8000);
    let memory = [Memory::PEAK, Memory::RESERVED].map(|field| Memory::watch(&server, field));
    let binary = Packet::set("kept2", vec![0; MIB]).encode();
    let openings = [
        format!("set kept0 0 0 {MIB}\r\nthe start").into_bytes(),
        format!("ms kept1 {MIB}\r\n").into_bytes(),
        binary[..HEADER_BYTES + 20].to_vec(),
        b"add huge 0 0 2000000000\r\n".to_vec(),
    ];
    let stalled = Vec::from_iter(openings.iter().cycle().take(240).map(|opening| {
        let mut client = server.client();
        client.send(opening);
        client
    }));
    expect_service(&server);
    memory.iter().for_each(Memory::expect_steady);
    drop(stalled);
    expect_service(&server);
    assert_eq!(client.stat("evictions"), 0);
    let items = client.get_many("kept", 0..1000);
    assert_eq!(items.iter().filter(|item| item.value == [b'v'; 8000]).count(), 1000);
}

#[test]
fn a_client_that_never_reads_is_held_back() {
    let server = Server::start("-t 1");
    server.client().set("small", [b's'; 500]);
    server.client().set("large", noise(0, MIB));
    let memory = Memory::watch(&server, Memory::PEAK);
    for request in [
        b"get small\r\n".to_vec(),
        b"mg large v\r\n".to_vec(),
        b"stats\r\n".to_vec(),
        Packet::new(op::GET, "small").encode(),
    ] {
        let deaf = server.client();
        deaf.socket().set_write_timeout(Some(Duration::from_millis(300))).unwrap();
        let burst = request.repeat(MIB / 16 / request.len());
        let stall = (0..2048).find_map(|_| {
            memory.expect_steady();
            deaf.socket().write_all(&burst).err()
        });
        assert_eq!(stall.expect("the server never stopped reading").kind(), ErrorKind::WouldBlock);
        expect_service(&server);
        memory.expect_steady();
    }
}

#[test]
fn a_multi_get_of_gigabytes_is_streamed() {
    const DISTINCT: usize = 8;
    let server = Server::start("-t 1");
    let mut greedy = server.client();
    let values = Vec::from_iter((0..DISTINCT).map(|n| noise(n as u64, MIB)));
    for (n, value) in values.iter().enumerate() {
        greedy.set(&n.to_string(), value);
    }
    let memory = Memory::watch(&server, Memory::PEAK);
    let keys: String = (0..4000).map(|n| format!(" {}", n % DISTINCT)).collect();
    greedy.send(format!("get{keys}\r\n"));
    for n in 0..200 {
        if n % 100 == 0 {
            expect_service(&server);
        }
        assert!(greedy.item().unwrap().value == values[n % DISTINCT], "value {n} is wrong");
    }
    drop(greedy);
    expect_service(&server);
    memory.expect_steady();
}

#[test]
fn a_get_may_name_ten_thousand_keys() {
    let server = Server::start("");
    let mut client = server.client();
    let prefix = "long-".repeat(40);
    client.set_many(&prefix, 2500..7500, 0, 10);
    let found = client.get_many(&prefix, 0..10_000).into_iter().map(|item| item.key);
    assert!(found.eq((2500..7500).map(|n| format!("{prefix}{n}"))));
}

#[test]
fn a_line_without_end_is_not_buffered() {
    let server = Server::start("-t 1");
    let memory = Memory::watch(&server, Memory::PEAK);
    let client = server.client();
    let error = (0..128).find_map(|_| client.socket().write_all(&[b'x'; MIB]).err());
    let error = error.expect("the server kept the connection").kind();
    assert!([ErrorKind::BrokenPipe, ErrorKind::ConnectionReset].contains(&error), "{error}");
    memory.expect_steady();
    expect_service(&server);
}

/// Valid requests of one protocol, damaged at random.
fn garbage(rng: &mut Rng) -> Vec<u8> {
    let mut generator = Generator::new(rng.fork());
    let request = if rng.bool() { Generator::text } else { Generator::binary };
    let mut bytes = Vec::new();
    for _ in 0..20 {
        let mut piece = request(&mut generator).encode(rng.u64(..50));
        piece.truncate(4000);
        let at = rng.usize(..piece.len().min(48));
        match rng.u8(..10) {
            0 => piece.truncate(at),
            1 => piece = noise(rng.u64(..), rng.usize(..300)),
            2 => drop(piece.splice(at..at, *b"99999999999999999999")),
            3 => piece[at] = *rng.choice(b"\0 \r\n-\x80\xff").unwrap(),
            4 => piece[at] = rng.u8(..),
            _ => {}
        }
        bytes.extend(piece);
    }
    bytes
}

#[test]
fn garbage_harms_no_other_key() {
    // Some of the garbage is a well-formed flush.
    let server = Server::start("-F -m 256");
    let mut client = server.client();
    client.set_many("innocent-bystander-", 0..500, 0, 50);
    for seed in seeds() {
        println!("TEST_SEEDS={seed}");
        let mut rng = Rng::with_seed(seed);
        for _ in 0..200 {
            let (mut vandal, bytes) = (server.client(), garbage(&mut rng));
            // The server may close the connection at any point.
            let _ = vandal.socket().write_all(&bytes);
            let _ = vandal.socket().shutdown(Shutdown::Write);
            vandal.until_closed();
        }
        let items = client.get_many("innocent-bystander-", 0..500);
        assert_eq!(items.iter().filter(|item| item.value == [b'v'; 50]).count(), 500);
    }
}

#[test]
fn connections_beyond_the_limit_are_refused_and_the_others_kept() {
    let server = Server::start("-c 100");
    let connect = || Some(server.client()).and_then(|mut new| new.is_served().then_some(new));
    let mut clients: Vec<Client> = std::iter::from_fn(connect).take(101).collect();
    // memcached counts its own descriptors against the limit.
    assert!((70..=100).contains(&clients.len()), "{} were accepted", clients.len());
    assert_eq!(server.client().until_closed(), b"ERROR Too many open connections\r\n");
    assert!(clients.iter_mut().all(Client::is_served));
    clients[0].stats("").expect("rejected_connections=2 max_connections=100");
    clients[0]
        .stats("")
        .expect("connection_limit_reached=1 accepting_conns=0 listen_disabled_num=1");
    assert_eq!(server.logged("the limit of 100 connections is reached"), 1);
    clients.pop();
    assert_eq!(server.logged("can admit more clients again"), 1);
    eventually("the fault ends", || clients[0].stat("accepting_conns") == 1);
    assert!(clients[0].stat("time_in_listen_disabled_us") > 0);
    eventually("the freed place can be taken", || connect().is_some());
}

#[test]
fn running_out_of_descriptors_refuses_new_connections_and_keeps_the_others() {
    let server = Server::start("--http-listen 127.0.0.1:0");
    server.client().set("kept", "x");
    let limit = ["--nofile=60:60", "--pid", &server.process.id().to_string()];
    crate::support::server::output_of(std::process::Command::new("prlimit").args(limit));
    let connect = || Some(server.client()).and_then(|mut new| new.is_served().then_some(new));
    let mut clients: Vec<Client> = std::iter::from_fn(connect).take(60).collect();
    assert!((20..60).contains(&clients.len()), "{} were accepted", clients.len());
    for _ in 0..20 {
        assert!(connect().is_none());
    }
    assert!(clients.iter_mut().all(|client| client.get("kept").is_some()));
    assert!(server.logged("raise the limit on open files") > 0);
    clients[0].stats("").expect("accept_failing=1 accepting_conns=0");
    clients.truncate(10);
    eventually("the fault ends", || clients[0].stat("accept_failing") == 0);
    assert!(server.logged("can accept connections again") > 0);
    eventually("the freed descriptors can be used", || connect().is_some());
    assert_eq!(crate::http::fetch(&server, "/healthz").0, 200);
}

#[test]
fn idle_connections_are_closed_and_busy_ones_kept() {
    let server = Server::start("-o idle_timeout=3");
    let start = Instant::now();
    let (mut busy, mut idle) = (server.client(), server.client());
    assert!(idle.is_served());
    eventually("a connection is closed for idleness", || busy.stat("idle_kicks") == 1);
    assert!(start.elapsed() >= Duration::from_secs(2), "closed early");
    assert_eq!(idle.until_closed(), b"");
    assert!(busy.is_served());
}
