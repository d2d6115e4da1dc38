//! Concurrent clients of a cache that is evicting all the while.

use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use fastrand::Rng;

use crate::support::client::{Item, storage};
use crate::support::{Client, MIB, Server, for_each_policy, noise};

for_each_policy!(incr_add_and_cas_are_atomic, values_are_never_torn_or_stale);

const RACERS: usize = 4;

fn start(policy: &str) -> Server {
    Server::start(&format!("-t 4 -m 16 --policy {policy}"))
}

/// Races clients against each other while another writes to a full cache.
struct Race {
    racers: Vec<Client>,
    evictor: Client,
    written: usize,
}

impl Race {
    const FILLER_BYTES: usize = 300;

    /// Few enough that a key written during a heat is sure to outlive it, which makes every
    /// outcome exact however the threads are scheduled.
    const FILLERS_PER_HEAT: usize = 80;

    /// Runs `racer` on every connection at once, passing each its number.
    fn heat<T: Send>(&mut self, racer: impl Fn(usize, &mut Client) -> T + Sync) -> Vec<T> {
        let (racer, gate) = (&racer, &Barrier::new(RACERS + 1));
        let fillers = self.written..self.written + Self::FILLERS_PER_HEAT;
        self.written = fillers.end;
        thread::scope(|scope| {
            let racers = self.racers.iter_mut().enumerate().map(|(number, client)| {
                scope.spawn(move || {
                    gate.wait();
                    racer(number, client)
                })
            });
            let racers: Vec<_> = racers.collect();
            gate.wait();
            self.evictor.set_many("filler", fillers, 0, Self::FILLER_BYTES);
            racers.into_iter().map(|racer| racer.join().unwrap()).collect()
        })
    }

    /// Every increment returns a number of its own, with none skipped.
    fn incr(&mut self, key: &str) {
        const EACH: usize = 25;
        self.evictor.set(key, "0");
        let sums = self.heat(|_, client| {
            client.send(format!("incr {key} 1\r\n").repeat(EACH));
            (0..EACH).map(|_| client.line()).collect::<Vec<_>>()
        });
        let mut sums: Vec<usize> =
            sums.concat().iter().map(|sum| sum.parse().expect(sum)).collect();
        sums.sort_unstable();
        assert_eq!(sums, Vec::from_iter(1..=RACERS * EACH));
    }

    /// Each key has one winner, whose value it holds.
    fn add(&mut self, prefix: &str) {
        const KEYS: usize = 25;
        let replies = self.heat(|racer, client| {
            let add = |n| storage(&format!("add {prefix}{n} 0 0"), &[racer as u8]);
            client.send((0..KEYS).flat_map(add).collect::<Vec<_>>());
            (0..KEYS).map(|_| client.line()).collect::<Vec<_>>()
        });
        let items = self.evictor.get_many(prefix, 0..KEYS);
        assert_eq!(items.len(), KEYS, "new keys were evicted");
        for (racer, replies) in replies.iter().enumerate() {
            for (reply, item) in replies.iter().zip(&items) {
                let expected = if item.value == [racer as u8] { "STORED" } else { "NOT_STORED" };
                assert_eq!(reply, expected, "{item:?}, racer {racer}");
            }
        }
    }

    /// No update made by reading, changing and swapping is lost.
    fn cas(&mut self, key: &str) {
        const EACH: usize = 5;
        self.evictor.set(key, "");
        self.heat(|racer, client| {
            let mut swaps = 0;
            while swaps < EACH {
                let mut item = client.retrieve(&format!("gets {key}")).pop().expect("evicted");
                item.value.push(b'0' + racer as u8);
                let (token, value) = (item.cas.unwrap(), String::from_utf8(item.value).unwrap());
                match &*client.ask(&format!("cas {key} 0 0 {} {token}\r\n{value}", value.len())) {
                    "STORED" => swaps += 1,
                    reply => assert_eq!(reply, "EXISTS"),
                }
            }
        });
        let mut marks = self.evictor.get(key).expect("evicted");
        marks.sort_unstable();
        assert_eq!(marks, Vec::from_iter((b'0'..).take(RACERS).flat_map(|mark| [mark; EACH])));
    }
}

fn incr_add_and_cas_are_atomic(policy: &str) {
    let server = start(policy);
    let mut evictor = server.client();
    let written = evictor.fill("filler", Race::FILLER_BYTES);
    let evictions = evictor.stat("evictions");
    let racers = (0..RACERS).map(|_| server.client()).collect();
    let mut race = Race { racers, evictor, written };
    for round in 0..100 {
        race.incr(&format!("sum{round}"));
        race.add(&format!("lock{round}:"));
        race.cas(&format!("list{round}"));
    }
    let evicted = race.evictor.stat("evictions") - evictions;
    assert!(evicted > (race.written - written) / 2, "only {evicted} evictions during the race");
}

/// The value that a key holds at a version. Lengths spread evenly over the powers of two.
fn versioned_value(key: usize, version: u32) -> Vec<u8> {
    let mut rng = Rng::with_seed((key as u64) << 32 | u64::from(version));
    let len = match rng.u32(0..=22) {
        21 => 0,
        22 => MIB,
        bits => rng.usize(..=1 << bits),
    };
    noise(rng.u64(..), len)
}

/// Each key has one writer, which stores rising versions and puts the version in the flags. So any
/// reader can tell a right value from a wrong one, and an old one from the latest it has seen.
fn values_are_never_torn_or_stale(policy: &str) {
    const KEYS: usize = 600;
    const WRITES_EACH: u32 = 600;
    let server = start(policy);
    let hits = AtomicUsize::new(0);
    let work = |racer: usize| {
        let (mut client, mut rng) = (server.client(), Rng::with_seed(racer as u64));
        let mut latest = [0; KEYS];
        for version in 1..=WRITES_EACH {
            let own = rng.usize(..KEYS / RACERS) * RACERS + racer;
            let head = format!("set {own} {version} 0");
            assert_eq!(client.store(&head, versioned_value(own, version)), "STORED");
            latest[own] = version;
            let first = rng.usize(..KEYS - RACERS);
            for Item { key, flags, value, .. } in client.get_many("", first..first + RACERS) {
                let key: usize = key.parse().unwrap();
                assert!(flags >= latest[key], "key {key} fell from {} to {flags}", latest[key]);
                assert!(value == versioned_value(key, flags), "key {key} is torn at {flags}");
                latest[key] = flags;
                hits.fetch_add(1, Ordering::Relaxed);
            }
        }
    };
    thread::scope(|scope| {
        for racer in 0..RACERS {
            scope.spawn(move || work(racer));
        }
    });
    assert!(hits.into_inner() > WRITES_EACH as usize, "too few hits to show anything");
    assert!(server.client().stat("evictions") > 0);
}
