//! The parser, the store and each policy, without sockets: `cargo bench --features internals`.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use fastrand::Rng;
use tidecache::policy::{Departure, MAX_SAMPLES, Policy, State};
use tidecache::testkit::internals::{self, Cache};

/// Keys in a batch, as in the pipelined loads of `bench/run`.
const BATCH: usize = 32;
const VALUE: [u8; 100] = [b'v'; 100];
const ITEMS: u64 = 1_000_000;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    parser(&mut criterion);
    store(&mut criterion);
    policies(&mut criterion);
    criterion.final_summary();
}

fn parser(criterion: &mut Criterion) {
    const KEY: &str = "key:0000000000000001";
    let (value, bytes) = (String::from_utf8_lossy(&VALUE), VALUE.len());
    let text = |request: String| request.repeat(BATCH).into_bytes();
    let binary = |opcode: u8, extras: &[u8], value: &[u8]| {
        let body = [extras, KEY.as_bytes(), value].concat();
        let mut header = [0; 24];
        header[..5].copy_from_slice(&[0x80, opcode, 0, KEY.len() as u8, extras.len() as u8]);
        header[8..12].copy_from_slice(&(body.len() as u32).to_be_bytes());
        [&header[..], &body].concat().repeat(BATCH)
    };
    let mut group = criterion.benchmark_group("parser");
    group.throughput(Throughput::Elements(BATCH as u64));
    for (name, stream) in [
        ("get", text(format!("get {KEY}\r\n"))),
        ("multi-get", format!("get {}\r\n", [KEY; BATCH].join(" ")).into_bytes()),
        ("set", text(format!("set {KEY} 0 0 {bytes}\r\n{value}\r\n"))),
        ("meta get", text(format!("mg {KEY} v f t\r\n"))),
        ("meta set", text(format!("ms {KEY} {bytes} T60\r\n{value}\r\n"))),
        ("binary get", binary(0, &[], &[])),
        ("binary set", binary(1, &[0; 8], &VALUE)),
    ] {
        group.bench_function(name, |bencher| {
            bencher.iter(|| assert_eq!(internals::decode(black_box(&stream)), BATCH));
        });
    }
}

fn keys(mut next_id: impl FnMut() -> u64) -> [[u8; 20]; BATCH] {
    std::array::from_fn(|_| {
        let mut key = [b'k'; 20];
        key[12..].copy_from_slice(&next_id().to_be_bytes());
        key
    })
}

/// A cache to which the first [`ITEMS`] keys have been written.
fn filled(megabytes: usize) -> Cache {
    let (cache, mut ids) = (Cache::new(megabytes << 20), 0..);
    while ids.start < ITEMS {
        cache.set(&keys(|| ids.next().unwrap()), &VALUE);
    }
    cache
}

fn store(criterion: &mut Criterion) {
    let (roomy, full, mut random) = (filled(256), filled(64), Rng::with_seed(0));
    let mut group = criterion.benchmark_group("store");
    group.throughput(Throughput::Elements(BATCH as u64));
    group.bench_function("hit", |bencher| {
        bencher.iter(|| assert_eq!(roomy.get(&keys(|| random.u64(..ITEMS))), BATCH));
    });
    group.bench_function("miss", |bencher| {
        bencher.iter(|| assert_eq!(roomy.get(&keys(|| random.u64(ITEMS..))), 0));
    });
    group.bench_function("overwrite", |bencher| {
        bencher.iter(|| assert_eq!(roomy.set(&keys(|| random.u64(..ITEMS)), &VALUE), BATCH));
    });
    group.bench_function("evicting write", |bencher| {
        bencher.iter(|| assert_eq!(full.set(&keys(|| random.u64(ITEMS..)), &VALUE), BATCH));
    });
}

/// A policy over a full cache of equal items, with an array in place of the index.
struct Slots {
    policy: Box<dyn Policy>,
    states: Vec<State>,
    random: Rng,
}

impl Slots {
    const COUNT: usize = 1 << 16;
    const SAMPLE: usize = 32;
    const ITEM_BYTES: u32 = 128;

    fn new(mut policy: Box<dyn Policy>) -> Self {
        let mut random = Rng::with_seed(0);
        policy.resize(Self::COUNT as u64 * u64::from(Self::ITEM_BYTES));
        let mut states: Vec<_> = (0..Self::COUNT)
            .map(|_| policy.inserted(random.u64(..), Self::ITEM_BYTES, None))
            .collect();
        random.shuffle(&mut states);
        Self { policy, states, random }
    }

    fn read(&mut self) {
        let state = &mut self.states[self.random.usize(..Self::COUNT)];
        *state = self.policy.read(*state);
    }

    fn replace(&mut self) {
        let key = self.random.u64(..);
        self.policy.missed(key);
        let victim = (0..MAX_SAMPLES).find_map(|_| {
            let start = self.random.usize(..=Self::COUNT - Self::SAMPLE);
            Some(start + self.policy.choose(&mut self.states[start..][..Self::SAMPLE])?)
        });
        let state = &mut self.states[victim.unwrap_or(0)];
        self.policy.removed(*state, Departure::Evicted);
        *state = self.policy.inserted(key, Self::ITEM_BYTES, None);
    }
}

fn policies(criterion: &mut Criterion) {
    for (name, policy) in internals::policies() {
        let mut slots = Slots::new(policy);
        let mut group = criterion.benchmark_group(format!("policy/{name}"));
        group.bench_function("read and eviction", |bencher| {
            bencher.iter(|| {
                slots.read();
                slots.replace();
            });
        });
        group.bench_function("read", |bencher| bencher.iter(|| slots.read()));
    }
}
