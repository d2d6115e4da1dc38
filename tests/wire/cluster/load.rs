//! Clients that contend for a few keys through many nodes, and the judging of what they saw.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::support::{Client, DEADLINE, Server, eventually};
use tidecache::testkit::linearizability::{Call, Mode, Operation, Reply, check};

/// Those with an even number hold text, and the others counters.
const KEYS: usize = 64;
/// Each node has a connection for each of these numbers of requests at a time.
const DEPTHS: [usize; 2] = [1, 8];
/// These leave room for other tests, and keep the writes of unknown outcome few enough to check.
const PAUSE: Duration = Duration::from_millis(2);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

struct Shared {
    start: Instant,
    rarity: u8,
    stop: AtomicBool,
    answered: AtomicUsize,
}

/// Runs until it is finished or dropped.
pub struct Load {
    shared: Arc<Shared>,
    connections: Vec<JoinHandle<Vec<(usize, Operation)>>>,
}

impl Load {
    pub fn start<'a>(nodes: impl IntoIterator<Item = &'a Server>) -> Self {
        Self::reading(nodes, 1)
    }

    /// Makes only one call in `rarity` of the usual mix, and reads in place of the others.
    pub fn reading<'a>(nodes: impl IntoIterator<Item = &'a Server>, rarity: u8) -> Self {
        let shared = Arc::new(Shared {
            start: Instant::now(),
            rarity,
            stop: false.into(),
            answered: 0.into(),
        });
        let lanes = nodes.into_iter().flat_map(|node| DEPTHS.map(|depth| (node.address(), depth)));
        let connections = lanes.enumerate().map(|(id, (address, depth))| {
            let (connection, shared) = (Connection::open(id, address), Arc::clone(&shared));
            thread::spawn(move || connection.run(depth, &shared))
        });
        Self { connections: connections.collect(), shared }
    }

    /// Deletes the keys, since each history starts with its key absent.
    pub fn clear(client: &mut Client) {
        (0..KEYS)
            .for_each(|key| assert!(!client.ask(&format!("delete load{key}")).contains("ERROR")));
    }

    /// Waits until every key has probably been used many more times.
    pub fn let_run(&self) {
        let enough = self.shared.answered.load(Relaxed) + 30 * KEYS;
        eventually("more requests are answered", || self.shared.answered.load(Relaxed) >= enough);
    }

    pub fn finish(mut self) -> History {
        self.shared.stop.store(true, Relaxed);
        let mut by_key = vec![Vec::new(); KEYS];
        for (key, operation) in self.connections.drain(..).flat_map(|it| it.join().unwrap()) {
            by_key[key].push(operation);
        }
        History(by_key)
    }

    /// How many of the keys of a load that has finished are present.
    pub fn stored_keys(client: &mut Client) -> usize {
        client.get_many("load", 0..KEYS).len()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

/// The operations on each key.
pub struct History(Vec<Vec<Operation>>);

impl History {
    /// No error, no miss of a stored key, and nothing that one server could not have answered.
    #[track_caller]
    pub fn assert_flawless(&self) {
        self.assert_all_answered();
        self.assert_linearizable(Mode::Strict);
    }

    #[track_caller]
    fn assert_all_answered(&self) {
        let failed: Vec<_> =
            self.all().filter(|it| matches!(it.reply, Reply::Unknown | Reply::Failed)).collect();
        assert!(failed.is_empty(), "{} requests failed, such as {}", failed.len(), failed[0]);
    }

    /// Allows errors, but no lost write and no miss of a stored key.
    #[track_caller]
    pub fn assert_nothing_lost(self) {
        self.with_replicas().assert_linearizable(Mode::Strict);
    }

    /// Allows lost items, but no error.
    #[track_caller]
    pub fn assert_no_error(&self) {
        self.assert_all_answered();
        self.assert_never_wrong();
    }

    /// A replica may have a write that failed, and take over with it later.
    pub fn with_replicas(mut self) -> Self {
        let failed = self.0.iter_mut().flatten().filter(|it| it.reply == Reply::Failed);
        failed.for_each(|it| it.reply = Reply::Unknown);
        self
    }

    /// Allows errors and lost items, but no stale value and no token given out twice.
    #[track_caller]
    pub fn assert_never_wrong(&self) {
        self.assert_linearizable(Mode::Lossy);
    }

    fn all(&self) -> impl Iterator<Item = &Operation> {
        self.0.iter().flatten()
    }

    #[track_caller]
    pub fn assert_linearizable(&self, mode: Mode) {
        let failed =
            self.all().filter(|it| matches!(it.reply, Reply::Unknown | Reply::Failed)).count();
        println!("checking {} operations, of which {failed} failed", self.all().count());
        assert!(self.all().any(|it| matches!((&it.call, &it.reply), (Call::Cas(..), Reply::Done))));
        for (key, history) in self.0.iter().enumerate() {
            if let Err(problem) = check(history, mode).and_then(|()| check_tokens_rise(history)) {
                panic!("load{key}: {problem}");
            }
        }
    }
}

/// An owner that counted again from a lower token would seldom be caught repeating one exactly.
fn check_tokens_rise(history: &[Operation]) -> Result<(), String> {
    let reads = history.iter().filter_map(|it| match it.reply {
        Reply::Value(_, Some(token)) => Some((token, it)),
        _ => None,
    });
    let mut reads: Vec<_> = reads.collect();
    reads.sort_by_key(|(token, read)| (*token, read.invoked));
    let mut latest = None::<&Operation>;
    for (_, read) in reads {
        match latest {
            Some(lower) if lower.invoked > read.returned => {
                return Err(format!("the token fell:\n  {read}\n  {lower}"));
            }
            Some(lower) if lower.invoked > read.invoked => {}
            _ => latest = Some(read),
        }
    }
    Ok(())
}

/// Unlike a [`Client`], it outlives its server.
struct Connection {
    id: usize,
    stream: BufReader<TcpStream>,
    rng: Rng,
    writes: usize,
    /// The key and token of the last hit.
    last_read: Option<(usize, u64)>,
}

impl Connection {
    fn open(id: usize, address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        let (stream, rng) = (BufReader::new(stream), Rng::with_seed(id as u64));
        Self { id, stream, rng, writes: 0, last_read: None }
    }

    fn run(mut self, depth: usize, shared: &Shared) -> Vec<(usize, Operation)> {
        let (mut history, mut open) = (Vec::new(), true);
        while open && !shared.stop.load(Relaxed) {
            // Neighbouring keys, so that a pipeline often has several requests for one.
            let near = self.rng.usize(..KEYS);
            let calls: Vec<_> = (0..depth)
                .map(|_| match self.rng.u8(..shared.rarity) {
                    0 => self.choose(near),
                    _ => ((near + self.rng.usize(..4)) % KEYS, Call::Get),
                })
                .collect();
            let requests: String = calls.iter().map(|(key, call)| encode(*key, call)).collect();
            let (invoked, mut pause) = (shared.start.elapsed(), PAUSE);
            open = self.stream.get_mut().write_all(requests.as_bytes()).is_ok();
            for (key, call) in calls {
                let reply = open.then(|| self.reply(key).ok()).flatten();
                open = reply.is_some();
                let reply = reply.unwrap_or(Reply::Unknown);
                match reply {
                    Reply::Unknown | Reply::Failed => pause = PAUSE_AFTER_ERROR,
                    _ => drop(shared.answered.fetch_add(1, Relaxed)),
                }
                let (connection, returned) = (self.id, shared.start.elapsed());
                history.push((key, Operation { connection, invoked, returned, call, reply }));
            }
            thread::sleep(pause);
        }
        history
    }

    fn choose(&mut self, near: usize) -> (usize, Call) {
        let swap = self.last_read.take_if(|_| self.rng.bool());
        let key = swap.map_or_else(|| (near + self.rng.usize(..4)) % KEYS, |(key, _)| key);
        self.writes += 1;
        let (is_text, unique) = (key.is_multiple_of(2), self.writes * 100 + self.id);
        let value = if is_text { format!("<{unique}>") } else { format!("{unique}000000") };
        let call = match (swap, self.rng.u8(..12)) {
            (Some((_, token)), _) => Call::Cas(token, value),
            (_, 0) => Call::Set(value),
            (_, 1) => Call::Delete,
            (_, 2 | 3) => Call::Add(value),
            (_, 4..7) if is_text => Call::Append(value),
            (_, 4..7) => Call::Incr(1),
            _ => Call::Get,
        };
        (key, call)
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        if let Err(error) = self.stream.read_line(&mut line) {
            assert_ne!(error.kind(), io::ErrorKind::WouldBlock, "a request was never answered");
        }
        Ok(line.strip_suffix("\r\n").ok_or(io::ErrorKind::UnexpectedEof)?.to_owned())
    }

    fn reply(&mut self, key: usize) -> io::Result<Reply> {
        let line = self.line()?;
        Ok(match line.split(' ').collect::<Vec<_>>()[..] {
            ["STORED" | "DELETED"] => Reply::Done,
            ["END" | "NOT_FOUND"] => Reply::NotFound,
            ["NOT_STORED"] => Reply::NotStored,
            ["EXISTS"] => Reply::Exists,
            ["SERVER_ERROR", ..] => Reply::Failed,
            ["VALUE", name, "0", _, token] => {
                let (token, value) = (token.parse().unwrap(), self.line()?);
                assert_eq!((name, &*self.line()?), (&*format!("load{key}"), "END"));
                self.last_read = Some((key, token));
                Reply::Value(value, Some(token))
            }
            _ => Reply::Number(line.parse().expect(&line)),
        })
    }
}

fn encode(key: usize, call: &Call) -> String {
    let storage = |verb, value: &str, token: &str| {
        format!("{verb} load{key} 0 0 {}{token}\r\n{value}\r\n", value.len())
    };
    match call {
        Call::Get => format!("gets load{key}\r\n"),
        Call::Set(value) => storage("set", value, ""),
        Call::Add(value) => storage("add", value, ""),
        Call::Append(value) => storage("append", value, ""),
        Call::Cas(token, value) => storage("cas", value, &format!(" {token}")),
        Call::Incr(delta) => format!("incr load{key} {delta}\r\n"),
        Call::Delete => format!("delete load{key}\r\n"),
        Call::Flush => "flush_all\r\n".to_owned(),
    }
}
