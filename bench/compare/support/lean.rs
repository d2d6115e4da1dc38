//! A closed-loop load that spends less on a request than a server does.
//!
//! Without pipelining, memtier_benchmark leaves a server idle between requests, so that what it
//! measures is mostly the cost of waking. This load spins on its own core. All its keys are equally
//! long, which lets it make a request by changing a few digits, and check a reply by comparing it.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::Bench;
use super::client::{Client, Keys, batches};
use super::procfs::CpuTime;

pub const VALUE_BYTES: usize = 100;
pub const GETS_PER_SET: u32 = 10;
pub const STORED: &[u8] = b"STORED\r\n";

const KEYS: Keys = Keys { prefix: "lean-id:", digits: 6 };
pub const MAX_KEYS: u64 = 10_u64.pow(KEYS.digits as u32);
/// `get ` and `set ` are equally long.
const REQUEST_DIGITS: Range<usize> = digits_after("get ");
const HIT_DIGITS: Range<usize> = digits_after("VALUE ");

const ROUND: Duration = Duration::from_secs(1);
const DEADLINE: Duration = Duration::from_secs(30);
/// More than one thread can make in a round, so that the list of their times never grows.
const MAX_REQUESTS: usize = 1 << 22;

const fn digits_after(word: &str) -> Range<usize> {
    let start = word.len() + KEYS.prefix.len();
    start..start + KEYS.digits
}

fn first_key() -> String {
    format!("{}{}", KEYS.prefix, "0".repeat(KEYS.digits))
}

/// The reply to a get of the first key.
pub fn hit() -> Vec<u8> {
    format!("VALUE {} 0 {VALUE_BYTES}\r\n{}\r\nEND\r\n", first_key(), "v".repeat(VALUE_BYTES))
        .into_bytes()
}

/// The keys that a sharding client sends to one address: every `step`th, from `first`.
#[derive(Clone, Copy)]
struct Shard {
    address: SocketAddr,
    first: u64,
    step: u64,
    count: u64,
}

impl Shard {
    fn id(&self, nth: u64) -> u64 {
        self.first + nth * self.step
    }
}

/// What one round made of a target.
pub struct Round {
    pub per_cpu_second: f64,
    pub per_second: f64,
    pub median_us: f64,
    pub p99_us: f64,
}

/// Servers that share the keys, and are measured as one.
pub struct Target {
    pub name: &'static str,
    shards: Vec<Shard>,
    pids: Vec<u32>,
}

impl Target {
    /// Takes each server's address and process id.
    pub fn new(name: &'static str, servers: &[(SocketAddr, u32)], keys: u64) -> Self {
        let step = servers.len() as u64;
        assert!((step..=MAX_KEYS).contains(&keys));
        let shards = servers.iter().zip(0..).map(|(&(address, _), first)| Shard {
            address,
            first,
            step,
            count: (keys - first).div_ceil(step),
        });
        Self { name, shards: shards.collect(), pids: servers.iter().map(|it| it.1).collect() }
    }

    /// Stores every key through the address that the load will ask for it.
    pub fn fill(&self) -> Result<()> {
        for shard in &self.shards {
            let mut client = Client::connect(shard.address)?.with_keys(KEYS);
            for batch in batches(0..shard.count, VALUE_BYTES) {
                let refused = client.set(batch.map(|nth| shard.id(nth)), VALUE_BYTES, 0)?;
                ensure!(refused == 0, "{} had no memory for {refused} writes", self.name);
            }
        }
        Ok(())
    }

    /// Loads it for a second, over `connections` that are dealt out among its addresses.
    pub fn round(&self, bench: &Bench, connections: usize) -> Result<Round> {
        let measure = || {
            bench.cores.join_load()?;
            let mut load = Load::connect(&self.shards, connections)?;
            let (cpu_before, started) = (self.cpu()?, Instant::now());
            let mut times = load.run()?;
            let (elapsed, cpu) = (started.elapsed(), self.cpu()? - cpu_before);
            let requests = times.len();
            let mut percentile = |percent: usize| {
                times.select_nth_unstable(requests * percent / 100).1.as_secs_f64() * 1e6
            };
            Ok(Round {
                per_cpu_second: requests as f64 / cpu.as_secs_f64(),
                per_second: requests as f64 / elapsed.as_secs_f64(),
                median_us: percentile(50),
                p99_us: percentile(99),
            })
        };
        thread::scope(|scope| scope.spawn(measure).join())
            .map_err(|_| anyhow!("the load panicked"))?
    }

    fn cpu(&self) -> Result<Duration> {
        self.pids.iter().map(|&pid| Ok(CpuTime::of(pid)?.total)).sum()
    }
}

/// The messages that all connections share.
struct Script {
    random: fastrand::Rng,
    get: Vec<u8>,
    set: Vec<u8>,
    hit: Vec<u8>,
}

impl Script {
    fn new() -> Self {
        let (key, value) = (first_key(), "v".repeat(VALUE_BYTES));
        Self {
            random: fastrand::Rng::new(),
            get: format!("get {key}\r\n").into_bytes(),
            set: format!("set {key} 0 0 {VALUE_BYTES}\r\n{value}\r\n").into_bytes(),
            hit: hit(),
        }
    }
}

struct Connection {
    stream: TcpStream,
    shard: Shard,
    asked_at: Instant,
    is_setting: bool,
    /// Longer than any right reply, so that one with too many bytes is seen.
    reply: [u8; 2 * VALUE_BYTES],
    received: usize,
}

impl Connection {
    fn open(shard: Shard) -> Result<Self> {
        let stream = TcpStream::connect_timeout(&shard.address, DEADLINE)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(DEADLINE))?;
        let (asked_at, reply) = (Instant::now(), [0; 2 * VALUE_BYTES]);
        Ok(Self { stream, shard, asked_at, is_setting: false, reply, received: 0 })
    }

    fn ask(&mut self, script: &mut Script, now: Instant) -> Result<()> {
        self.is_setting = script.random.u32(0..GETS_PER_SET + 1) == 0;
        let mut id = self.shard.id(script.random.u64(0..self.shard.count));
        let request = if self.is_setting { &mut script.set } else { &mut script.get };
        for digit in request[REQUEST_DIGITS].iter_mut().rev() {
            *digit = b'0' + (id % 10) as u8;
            id /= 10;
        }
        (self.asked_at, self.received) = (now, 0);
        Ok(self.stream.write_all(request)?)
    }

    /// Reads once, and tells whether the reply is now whole.
    fn receive(&mut self, script: &Script) -> Result<bool> {
        let count = self.stream.read(&mut self.reply[self.received..])?;
        ensure!(count > 0, "the server closed the connection");
        self.received += count;
        // A hit may name any key, because the no-work server always names the first.
        if self.reply[0] == b'V' {
            self.reply[HIT_DIGITS].copy_from_slice(&[b'0'; KEYS.digits]);
        }
        let reply = &self.reply[..self.received];
        let (wanted, what) =
            if self.is_setting { (STORED, "set") } else { (&script.hit[..], "get") };
        ensure!(wanted.starts_with(reply), "{what}: {}", reply.escape_ascii());
        Ok(reply.len() == wanted.len())
    }
}

struct Load {
    epoll: Epoll,
    script: Script,
    connections: Vec<Connection>,
}

impl Load {
    /// Has a request answered on each connection, so that accepting it is no part of the round.
    fn connect(shards: &[Shard], count: usize) -> Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let (mut script, mut connections) = (Script::new(), Vec::new());
        for (&shard, token) in shards.iter().cycle().take(count).zip(0..) {
            let mut connection = Connection::open(shard)?;
            connection.ask(&mut script, Instant::now())?;
            while !connection.receive(&script)? {}
            epoll.add(&connection.stream, EpollEvent::new(EpollFlags::EPOLLIN, token))?;
            connections.push(connection);
        }
        Ok(Self { epoll, script, connections })
    }

    /// Asks for the length of a round, takes the last replies, and returns every request's time.
    fn run(&mut self) -> Result<Vec<Duration>> {
        let Self { epoll, script, connections } = self;
        let mut times = Vec::with_capacity(MAX_REQUESTS);
        let mut events = vec![EpollEvent::empty(); connections.len()];
        let last_ask = Instant::now() + ROUND;
        let give_up = last_ask + DEADLINE;
        for connection in connections.iter_mut() {
            connection.ask(script, Instant::now())?;
        }
        let mut in_flight = connections.len();
        while in_flight > 0 {
            let ready = epoll.wait(&mut events, EpollTimeout::ZERO)?;
            ensure!(ready > 0 || Instant::now() < give_up, "{in_flight} requests had no reply");
            for event in &events[..ready] {
                let connection = &mut connections[event.data() as usize];
                if !connection.receive(script)? {
                    continue;
                }
                let now = Instant::now();
                times.push(now - connection.asked_at);
                if now < last_ask {
                    connection.ask(script, now)?;
                } else {
                    in_flight -= 1;
                }
            }
        }
        Ok(times)
    }
}
