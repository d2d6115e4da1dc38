//! A connection that sends random requests through its node, and records what it sees.

use std::sync::Arc;

use fastrand::Rng;
use tokio::time::sleep;

use super::schedule::{PARTITIONS, millis};
use super::world::Uplink;
use crate::base::{Count, Delete, Get, Mode, Op, Outcome, Put, Refusal, Ttl};
use crate::cluster::Cluster;
use crate::peer::{Links, RoutedBatch};
use crate::store::partition_of;
use crate::testkit::linearizability::{Call, Operation, Reply};

/// The keys from this number on are blocks.
pub(super) const OWNED_KEYS: usize = 32;
pub(super) const KEYS: usize = OWNED_KEYS + 2;
pub(super) const BLOCK_PREFIX: &str = "block-";
/// These first keys are also read on their own, so that copies of them get used.
const HOT_KEYS: usize = 4;

pub(super) fn key(number: usize) -> String {
    format!("{}{number}", if number < OWNED_KEYS { "key-" } else { BLOCK_PREFIX })
}

pub(super) struct Client {
    uplink: Uplink,
    cluster: Arc<Cluster>,
    links: Links,
    rng: Rng,
    connection: usize,
    /// The last token that it read for each key.
    tokens: [Option<u64>; KEYS],
}

impl Client {
    pub(super) fn new(uplink: Uplink, cluster: Arc<Cluster>) -> Self {
        let (rng, connection) = {
            let mut world = uplink.world.lock();
            world.connections += 1;
            (world.rng.fork(), world.connections)
        };
        let links = cluster.local.new_links();
        Self { uplink, cluster, links, rng, connection, tokens: [None; KEYS] }
    }

    pub(super) async fn run(mut self) {
        loop {
            let answered = match self.rng.u32(..1000) {
                0 => self.flush().await,
                1..60 => self.add_ballast().await,
                60..200 => self.pipeline(6).await,
                200..600 => self.pipeline(1).await,
                600..900 => self.read_hot_key().await,
                _ => self.use_block().await,
            };
            if !answered {
                self.uplink.world.lock().machines[self.uplink.node].written.fill(false);
            }
            sleep(millis(&mut self.rng, if answered { 1..30 } else { 50..250 })).await;
        }
    }

    /// Records a call as unanswered, which is how it stays if the process dies.
    fn invoke(&self, key: usize, call: Call) -> usize {
        let mut world = self.uplink.world.lock();
        let (connection, invoked) = (self.connection, world.stamp());
        let history = &mut world.histories[key];
        let reply = Reply::Unknown;
        history.push(Operation { connection, invoked, returned: invoked, call, reply });
        history.len() - 1
    }

    fn answer(&self, key: usize, entry: usize, reply: Reply) {
        let mut world = self.uplink.world.lock();
        let returned = world.stamp();
        let operation = &mut world.histories[key][entry];
        (operation.returned, operation.reply) = (returned, reply);
    }

    async fn flush(&self) -> bool {
        let entries: [_; KEYS] = std::array::from_fn(|key| self.invoke(key, Call::Flush));
        let done = self.cluster.notices.flush(Ttl(0), false).await;
        for (key, entry) in entries.into_iter().enumerate() {
            self.answer(key, entry, if done { Reply::Done } else { Reply::Unknown });
        }
        done
    }

    /// Writes an item that is there only to make copies longer.
    async fn add_ballast(&mut self) -> bool {
        let full = self.uplink.world.lock().schedule.full;
        let (number, bytes) = if full { (self.rng.u8(..), 9000) } else { (self.rng.u8(..64), 900) };
        // These are chunks, to `samplex`.
        let (key, value) = (format!("ballast-{}#{}/4", number / 4, number % 4), vec![0; bytes]);
        let op = Op::Put(Put { value: value[..].into(), ..Put::default() });
        self.send_one(&key, &op).await == Reply::Done
    }

    async fn send_one(&self, key: &str, op: &Op<'_>) -> Reply {
        let operation = std::iter::once((key.as_bytes(), op));
        next_reply(&mut RoutedBatch::new(&*self.cluster, &self.links, operation)).await
    }

    /// Even keys hold counters and odd ones text. No value is written twice.
    fn choose(&mut self, key: usize) -> Call {
        let (unique, counter) = (self.rng.u64(1..1 << 32), key.is_multiple_of(2));
        let value = if counter { format!("{unique}000") } else { format!("v{unique:x}") };
        match (self.rng.u8(..16), self.tokens[key]) {
            (0..2, _) => Call::Set(value),
            (2, _) => Call::Add(value),
            (3, _) => Call::Delete,
            (4..6, Some(token)) => Call::Cas(token, value),
            (6..10, _) if counter => Call::Incr(1),
            (6..10, _) => Call::Append(format!("+{unique:x}")),
            _ => Call::Get,
        }
    }

    /// Sends requests at once, on few keys so that their order matters.
    async fn pipeline(&mut self, length: usize) -> bool {
        let first = self.rng.usize(..OWNED_KEYS);
        let numbers: Vec<_> =
            (0..length).map(|_| (first + self.rng.usize(..3)) % OWNED_KEYS).collect();
        let calls = numbers.iter().map(|&number| self.choose(number)).collect();
        self.send(numbers, calls).await
    }

    async fn read_hot_key(&mut self) -> bool {
        let number = self.rng.usize(..HOT_KEYS);
        self.send(vec![number], vec![Call::Get]).await
    }

    /// A block has one value, and is seldom written, so that one that outlives its deletion is
    /// noticed. A deletion reaches the nodes one by one, like a flush.
    async fn use_block(&mut self) -> bool {
        let (number, choice) = (self.rng.usize(OWNED_KEYS..KEYS), self.rng.u8(..24));
        let (recorded, call) = match choice {
            0 => (Call::Flush, Call::Delete),
            1 => (Call::Set("block".into()), Call::Set("block".into())),
            _ => (Call::Get, Call::Get),
        };
        let entry = self.invoke(number, recorded);
        let reply = match self.send_one(&key(number), &op(&call)).await {
            Reply::Value(value, _) => Reply::Value(value, None),
            Reply::NotFound if call == Call::Delete => Reply::Done,
            Reply::Failed => Reply::Unknown,
            reply => reply,
        };
        self.answer(number, entry, reply);
        true
    }

    async fn send(&mut self, numbers: Vec<usize>, calls: Vec<Call>) -> bool {
        let entries: Vec<_> =
            numbers.iter().zip(&calls).map(|(&key, call)| self.invoke(key, call.clone())).collect();
        let requests: Vec<_> =
            numbers.iter().zip(&calls).map(|(&number, call)| (key(number), op(call))).collect();
        let operations = requests.iter().map(|(key, op)| (key.as_bytes(), op));
        let mut batch = RoutedBatch::new(&*self.cluster, &self.links, operations);
        let mut answered = true;
        for ((number, entry), (key, _)) in numbers.into_iter().zip(entries).zip(&requests) {
            let reply = next_reply(&mut batch).await;
            match reply {
                Reply::Value(_, token) => self.tokens[number] = token,
                Reply::Failed => answered = false,
                Reply::Done => {
                    let partition = usize::from(partition_of(key.as_bytes(), PARTITIONS));
                    self.uplink.world.lock().machines[self.uplink.node].written[partition] = true;
                }
                _ => {}
            }
            // A replica may have a failed write, and take over with it later.
            let is_open = reply == Reply::Failed && self.uplink.world.lock().schedule.replicas > 0;
            self.answer(number, entry, if is_open { Reply::Unknown } else { reply });
        }
        answered
    }
}

fn op(call: &Call) -> Op<'_> {
    fn put(mode: Mode, compare: Option<u64>, value: &str) -> Op<'_> {
        Op::Put(Put { mode, compare, value: value.as_bytes().into(), ..Put::default() })
    }
    match call {
        Call::Get => Op::Get(Get::default()),
        Call::Set(value) => put(Mode::Set, None, value),
        Call::Add(value) => put(Mode::Add, None, value),
        Call::Append(value) => put(Mode::Append, None, value),
        Call::Cas(token, value) => put(Mode::Set, Some(*token), value),
        Call::Incr(delta) => Op::Count(Count { delta: *delta, ..Count::default() }),
        Call::Delete => Op::Delete(Delete::default()),
        Call::Flush => unreachable!("a flush has no key"),
    }
}

async fn next_reply(batch: &mut RoutedBatch<'_>) -> Reply {
    batch.advance().await;
    let mut reply = Reply::Unknown;
    batch.deliver(|outcome| {
        reply = match outcome {
            Outcome::Found(found) => {
                let value = found.value.chunks().map(String::from_utf8_lossy).collect();
                Reply::Value(value, Some(found.meta.cas))
            }
            Outcome::Stored { .. } | Outcome::Deleted => Reply::Done,
            Outcome::Counted(counted) => Reply::Number(counted.value),
            Outcome::Refused(Refusal::NotFound) => Reply::NotFound,
            Outcome::Refused(Refusal::NotStored) => Reply::NotStored,
            Outcome::Refused(Refusal::Exists) => Reply::Exists,
            Outcome::Refused(Refusal::NotNumeric) => Reply::NotNumeric,
            Outcome::Refused(Refusal::Unavailable) => Reply::Failed,
            Outcome::Refused(other) => panic!("a small request was refused as {other:?}"),
        }
    });
    reply
}
