//! Long requests that arrive slowly and side by side.

use crate::support::client::storage;
use crate::support::{Client, MIB, Server, eventually, noise};

const NO_MEMORY: &str = "SERVER_ERROR out of memory storing object";

/// Each client sends the first half of its request. Once `ready` returns, it sends the rest.
fn send_in_halves(server: &Server, requests: &[Vec<u8>], ready: impl FnOnce()) -> Vec<String> {
    let gate = std::sync::RwLock::new(());
    std::thread::scope(|scope| {
        let closed = gate.write().unwrap();
        let send = |request: &Vec<u8>| {
            let (mut client, (first, second)) =
                (server.client(), request.split_at(request.len() / 2));
            client.send(first);
            drop(gate.read());
            client.send(second);
            client.line()
        };
        let senders = Vec::from_iter(requests.iter().map(|it| scope.spawn(move || send(it))));
        ready();
        drop(closed);
        senders.into_iter().map(|sender| sender.join().unwrap()).collect()
    })
}

fn await_bytes(server: &Server, bytes: usize) {
    let mut client = server.client();
    eventually("the server has read them", || client.stat("bytes_read") >= bytes);
}

fn set_request(number: usize) -> Vec<u8> {
    storage(&format!("set k{number} 0 0"), &noise(number as u64, MIB))
}

fn get_line(keys: usize) -> Vec<u8> {
    format!("get{}\r\n", format!(" {}", "k".repeat(249)).repeat(keys)).into_bytes()
}

#[test]
fn writers_that_pause_are_served_while_there_is_memory() {
    let server = Server::start("-m 64");
    let replies = send_in_halves(&server, &Vec::from_iter((0..50).map(set_request)), || {
        await_bytes(&server, 25 * MIB);
        std::thread::sleep(std::time::Duration::from_secs(1));
    });
    assert_eq!(replies, ["STORED"; 50]);
    let mut client = server.client();
    assert!((0..50).all(|n| client.get(&format!("k{n}")).unwrap() == noise(n, MIB)));
}

#[test]
fn writers_that_need_more_than_the_memory_take_turns() {
    let server = Server::start("-m 8 -I 2m");
    let replies = send_in_halves(&server, &Vec::from_iter((0..40).map(set_request)), || ());
    assert_eq!(replies, ["STORED"; 40]);

    let server = Server::start("-m 32 -I 16m");
    let largest = vec![storage("set k 0 0", &noise(0, 15 * MIB)); 6];
    assert_eq!(send_in_halves(&server, &largest, || ()), ["STORED"; 6]);
}

#[test]
fn stalled_writers_give_way_and_get_a_reply() {
    let server = Server::start("-m 8 -I 2m");
    let mut client = server.client();
    let stall = |number| {
        let (mut client, mut request) = (server.client(), set_request(number));
        let rest = request.split_off(MIB - 100_000);
        client.send(request);
        (client, rest)
    };
    let stalled: Vec<(Client, _)> = (0..8).map(stall).collect();
    await_bytes(&server, 8 * (MIB - 100_000));
    client.set("healthy", noise(0, MIB));
    let finish = |(mut client, rest): (Client, Vec<u8>)| {
        client.send(rest);
        let reply = client.line();
        assert!([NO_MEMORY, "STORED"].contains(&&*reply) && client.is_served(), "{reply}");
        reply
    };
    assert!(stalled.into_iter().map(finish).filter(|reply| reply == NO_MEMORY).count() > 0);
}

#[test]
fn long_gets_that_need_more_than_their_allowance_take_turns() {
    let server = Server::start("-m 64");
    let lines = vec![get_line(8000); 60];
    assert_eq!(send_in_halves(&server, &lines, || await_bytes(&server, 20 * MIB)), ["END"; 60]);
}

#[test]
fn the_longest_get_grows_with_the_memory_and_a_longer_one_gets_a_reply() {
    let server = Server::start("-m 64");
    let (mut client, line) = (server.client(), get_line(20 * MIB / 250));
    client.send(&line);
    assert_eq!(client.line(), "SERVER_ERROR the line is too long; send fewer keys");
    assert_eq!(client.ask("cache_memlimit 512"), "OK");
    client.send(&line);
    assert_eq!(client.line(), "END");
    client.stats("").expect("get_lines_refused=1");
}
