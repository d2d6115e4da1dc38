//! Random commands go to the server and to a real memcached, and the replies must agree.
//!
//! The oracle may be any memcached from 1.6.18 to 1.6.45, so `generate` leaves out what those two
//! answer differently. `text.rs` pins the newer answers.
//!
//! - Flags that 1.6.18 lacks: `E`, `mg C`, `ms N`, `ms s` and `md x`.
//! - The wording of the error for a missing argument, a one-letter line or a bad flag of `md`.
//! - Whether a malformed storage line swallows its data, and the reply to `get` of a 251-byte key.
//! - Whether `q` hides the reply of an `ma` that creates its counter.
//! - Counters of 2^63 and above, which 1.6.18 sometimes takes for negative.
//! - An `ms` with too much data, after which 1.6.45 gives the next write an old CAS token.
//! - A leading space, and `delete` with a time other than 0.

mod compare;
pub mod generate;

use std::net::SocketAddr;
use std::process::Command;

use fastrand::Rng;

use crate::support::packet::{Packet, op};
use crate::support::server::Process;
use crate::support::{Client, Server, seeds, show};
use compare::{Comparison, Reply, Side};
use generate::{Generator, Request};

const BATCHES_PER_SEED: usize = 400;
const MOST_REQUESTS_PER_BATCH: usize = 12;

#[test]
fn replies_agree_with_memcached() {
    agrees_with_memcached(Server::start("").address());
}

/// Compares the server at `address`, which has the default item size limit, with memcached.
pub fn agrees_with_memcached(address: SocketAddr) {
    let directory = tempfile::tempdir().unwrap();
    let socket = directory.path().join("oracle");
    let program = std::env::var_os("TEST_ORACLE_BIN").unwrap_or("memcached".into());
    // Only root heeds -u. Without its background threads memcached is deterministic.
    let flags = "-u root -t 1 -m 256 -I 2m -o no_lru_maintainer,no_lru_crawler -s".split(' ');
    let _oracle = Process::spawn(Command::new(program).args(flags).arg(&socket));
    for seed in seeds() {
        println!("TEST_SEEDS={seed}");
        run(
            seed,
            Peer::new(|| Client::connect(address)),
            Peer::new(|| Client::connect_unix(&socket)),
        );
    }
}

fn run(seed: u64, mut server: Peer, mut oracle: Peer) {
    let mut rng = Rng::with_seed(seed);
    let mut generator = Generator::new(rng.fork());
    let mut comparison = Comparison::new();
    for _ in 0..BATCHES_PER_SEED {
        let binary = rng.u8(..3) == 0;
        let requests: Vec<_> = (0..rng.usize(1..=MOST_REQUESTS_PER_BATCH))
            .map(|_| if binary { generator.binary() } else { generator.text() })
            .collect();
        let [ours, theirs] =
            [(&mut server, Side::Server), (&mut oracle, Side::Oracle)].map(|(peer, side)| {
                let encode = |request: &Request| request.encode(comparison.token(request, side));
                let bytes = requests.iter().map(encode).collect::<Vec<_>>().concat();
                peer.exchange(binary, bytes, &mut rng)
            });
        if let Err(difference) = comparison.check(&ours, &theirs) {
            for request in &requests {
                println!(
                    "sent     {}",
                    show(&request.encode(comparison.token(request, Side::Server)))
                );
            }
            ours.iter().for_each(|reply| println!("server   {reply}"));
            theirs.iter().for_each(|reply| println!("oracle   {reply}"));
            panic!("TEST_SEEDS={seed}: {difference}");
        }
    }
}

/// Two connections to one server, since a connection keeps to one protocol.
struct Peer {
    text: Client,
    binary: Client,
}

impl Peer {
    fn new(connect: impl Fn() -> Client) -> Self {
        let mut text = connect();
        assert_eq!(text.ask("flush_all"), "OK");
        Self { text, binary: connect() }
    }

    /// Sends requests and a no-op, cut at random, and returns the replies before the no-op's.
    fn exchange(&mut self, binary: bool, mut bytes: Vec<u8>, rng: &mut Rng) -> Vec<Reply> {
        let (client, read): (_, fn(&mut Client) -> Option<Reply>) = if binary {
            bytes.extend(Packet::new(op::NOOP, "").encode());
            (&mut self.binary, Reply::read_binary)
        } else {
            bytes.extend(b"mn\r\n");
            (&mut self.text, Reply::read_text)
        };
        let mut cuts: Vec<_> = (0..rng.usize(..6)).map(|_| rng.usize(..bytes.len())).collect();
        cuts.sort_unstable();
        client.send_in_pieces(&bytes, &cuts, |client| std::iter::from_fn(|| read(client)).collect())
    }
}
