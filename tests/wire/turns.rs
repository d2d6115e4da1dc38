//! Connections that are ready at once, and so are served in one turn of a worker.

use nix::sys::signal::Signal;

use crate::support::client::{Client, storage};
use crate::support::server::Server;
use crate::support::{MIB, noise, seeds};

/// Connections that have been served, and so wait with the worker.
pub fn waiting_clients(server: &Server, count: usize) -> Vec<Client> {
    let mut clients: Vec<_> = (0..count).map(|_| server.client()).collect();
    clients.iter_mut().for_each(|client| assert!(client.is_served()));
    clients
}

/// Has the server find everything that `send` sends at the same moment.
pub fn at_once(server: &Server, send: impl FnOnce()) {
    server.process.signal(Signal::SIGSTOP);
    send();
    server.process.signal(Signal::SIGCONT);
}

/// Many clients each write and read a key of their own. Some requests arrive in two turns, and some
/// clients hang up before their reply.
pub fn each_gets_its_own_replies(server: &Server) {
    for seed in seeds() {
        let (mut random, mut clients) =
            (fastrand::Rng::with_seed(seed), waiting_clients(server, 150));
        let mut value = |n| {
            let most = [10, 200, 5000, 20_000][random.usize(..4)];
            noise(seed + n as u64, random.usize(..most))
        };
        let values: Vec<_> = (0..clients.len()).map(&mut value).collect();
        let mut rests = Vec::new();
        at_once(server, || {
            for (n, client) in clients.iter_mut().enumerate() {
                let mut request = storage(&format!("set key{n} {n} 0"), &values[n]);
                let cut = if random.bool() { random.usize(..request.len()) } else { request.len() };
                rests.push(request.split_off(cut));
                client.send(request);
            }
        });
        clients.iter_mut().zip(rests).for_each(|(client, rest)| client.send(rest));
        clients.iter_mut().for_each(|client| assert_eq!(client.line(), "STORED", "seed {seed}"));

        let mut readers: Vec<_> = clients.into_iter().enumerate().collect();
        at_once(server, || {
            readers.iter_mut().for_each(|(n, client)| client.send(format!("get key{n}\r\n")));
            readers.retain(|_| random.usize(..5) > 0);
        });
        let _newcomers = waiting_clients(server, 30);
        for (n, mut client) in readers {
            let item = client.item().unwrap();
            assert_eq!((item.key, item.flags), (format!("key{n}"), n as u32), "seed {seed}");
            assert!(item.value == values[n] && client.item().is_none(), "seed {seed}");
        }
    }
}

#[test]
fn connections_that_share_a_turn_get_their_own_replies() {
    each_gets_its_own_replies(&Server::start("-t 1"));
}

#[test]
fn a_greedy_or_stalled_connection_delays_the_others_by_one_turn_at_most() {
    const ONE_TURN: usize = 2 * 64;
    let server = Server::start("-t 1 -R 2");
    let mut clients = waiting_clients(&server, 12);
    clients[0].set("count", "0");
    clients[0].set("large", noise(1, MIB));
    let [stalled, greedy, others @ ..] = &mut clients[..] else { unreachable!() };
    at_once(&server, || {
        stalled.send("get large\r\n".repeat(100));
        greedy.send("incr count 1 noreply\r\n".repeat(10 * ONE_TURN));
        others.iter_mut().for_each(|other| other.send("incr count 0\r\n"));
    });
    for other in others {
        let served_first: usize = other.line().parse().unwrap();
        assert!(served_first <= ONE_TURN, "{served_first}");
    }
    assert_eq!(greedy.ask("incr count 0"), (10 * ONE_TURN).to_string());
}

#[test]
fn a_connection_that_was_busy_keeps_no_buffer_while_it_is_idle() {
    const CLIENTS: usize = 500;
    let server = Server::start("-t 1 -R 1");
    let (mut clients, pipeline) =
        (waiting_clients(&server, CLIENTS), "delete k noreply\r\n".repeat(3000));
    let before = server.process.status("RssAnon") << 10;
    for client in &mut clients {
        client.send(format!("{pipeline}mn\r\n"));
        assert_eq!(client.line(), "MN");
    }
    let grown = (server.process.status("RssAnon") << 10).saturating_sub(before);
    assert!(grown < CLIENTS * pipeline.len() / 4, "{grown}");
}
