//! Where each item's chunks live, and the order in which items are read.

use foldhash::HashMap;

use super::Mask;
use super::report::Row;
use crate::base::ChunkKey;
use crate::sim::{Action, Error, Workload, mix};

/// Six AWS regions and their latencies in milliseconds, as the papers measured them from Victoria.
pub(super) const ORIGINS: [(&str, f64); 6] = [
    ("oregon", 128.3),
    ("california", 179.3),
    ("ohio", 345.5),
    ("tokyo", 479.3),
    ("ireland", 686.3),
    ("sao-paulo", 803.9),
];
const LEAST_SERVERS_PER_ORIGIN: usize = 3;
pub(crate) const MAX_ITEMS: usize = 1_000_000;
const MAX_REQUESTS: usize = 100_000_000;

/// How items are stored. Each chunk of an item is on a different server.
#[derive(Clone, Copy)]
pub(crate) struct Storage {
    /// From 1 to `MAX_CHUNKS`.
    pub data: usize,
    pub parity: usize,
    /// Servers are numbered from 0, and dealt to the origins in turn.
    pub failed_server: Option<usize>,
}

impl Storage {
    fn servers(self) -> usize {
        let needed = (self.data + self.parity).div_ceil(ORIGINS.len());
        ORIGINS.len() * needed.max(LEAST_SERVERS_PER_ORIGIN)
    }

    fn check(self) -> Result<(), Error> {
        let last = self.servers() - 1;
        match self.failed_server {
            Some(_) if self.parity == 0 => Err("a failed server needs a parity chunk".to_owned()),
            Some(server) if server > last => Err(format!("the servers are numbered 0 to {last}")),
            _ => Ok(()),
        }
        .map_err(Error::Coded)
    }

    /// The origin that serves each data chunk. The nearest parity stands in for a lost one.
    fn place(self, seed: u64) -> impl Iterator<Item = u8> {
        let mut servers: Vec<_> = (0..self.servers()).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut servers);
        let origin = |server: usize| (server % ORIGINS.len()) as u8;
        let nearest = servers[self.data..][..self.parity].iter().copied().map(origin).min();
        servers.into_iter().take(self.data).map(move |server| {
            nearest.filter(|_| Some(server) == self.failed_server).unwrap_or(origin(server))
        })
    }
}

pub(crate) struct Scenario {
    /// Data chunks in each item.
    pub(super) chunks: usize,
    pub(super) seed: u64,
    /// For each chunk of each item, an index into [`ORIGINS`], which run from near to far.
    origins: Vec<u8>,
    pub(super) requests: Vec<u32>,
    /// The first requests, which are not counted.
    warm_up: usize,
}

impl Scenario {
    /// Each key that `workload` reads is an item. `warm_up` is a share of the reads, below 1.
    pub(crate) fn new(workload: &Workload, storage: Storage, warm_up: f64) -> Result<Self, Error> {
        storage.check()?;
        let (mut numbers, mut origins, mut requests) = (HashMap::default(), Vec::new(), Vec::new());
        for request in workload.requests("Reading")? {
            let request = request?;
            if request.action != Action::Read {
                continue;
            }
            let next = numbers.len() as u32;
            requests.push(*numbers.entry(request.key).or_insert_with(|| {
                origins.extend(storage.place(mix(request.key, workload.seed)));
                next
            }));
            if numbers.len() > MAX_ITEMS || requests.len() > MAX_REQUESTS {
                let most = "a coded workload has at most 1,000,000 items and 100,000,000 reads";
                return Err(Error::Coded(most.to_owned()));
            }
        }
        if requests.is_empty() {
            return Err(Error::NoReads);
        }
        let warm_up = (requests.len() as f64 * warm_up) as usize;
        Ok(Self { chunks: storage.data, seed: workload.seed, origins, requests, warm_up })
    }

    pub(super) fn items(&self) -> usize {
        self.origins.len() / self.chunks
    }

    fn origins(&self, item: usize) -> &[u8] {
        &self.origins[item * self.chunks..][..self.chunks]
    }

    pub(super) fn latency_ms(&self, item: usize, index: usize) -> f64 {
        ORIGINS[usize::from(self.origins(item)[index])].1
    }

    /// The chunks that are not among `held`, in the order in which they would arrive.
    pub(super) fn arrivals(&self, item: usize, held: Mask) -> Vec<usize> {
        let mut missing: Vec<_> = (0..self.chunks).filter(|index| held >> index & 1 == 0).collect();
        missing.sort_by_key(|&index| self.origins(item)[index]);
        missing
    }

    pub(super) fn key<'a>(&self, name: &'a str, item: usize, index: usize) -> ChunkKey<'a> {
        let origin = Some(ORIGINS[usize::from(self.origins(item)[index])].0);
        ChunkKey { item: name.as_bytes(), index: index as u8, count: self.chunks as u8, origin }
    }

    /// How often each item is read after the warm-up.
    pub(super) fn popularity(&self) -> Vec<f64> {
        let mut counts = vec![0.0; self.items()];
        self.requests[self.warm_up..].iter().for_each(|&item| counts[item as usize] += 1.0);
        counts
    }

    /// Replays the requests. `read` takes an item and says which of its chunks were cached.
    pub(super) fn measure(&self, mut read: impl FnMut(usize) -> Mask) -> Row {
        let mut tally = Tally::default();
        for (nth, &item) in self.requests.iter().enumerate() {
            tally.count(self, nth, read(item as usize));
        }
        tally.row(self)
    }
}

/// The outcomes of the requests that count.
#[derive(Default)]
pub(super) struct Tally {
    /// Requests that did not wait, and then those that waited for each origin.
    waits: [u64; ORIGINS.len() + 1],
    chunk_hits: u64,
}

impl Tally {
    /// The `nth` request found the chunks `held`.
    pub(super) fn count(&mut self, scenario: &Scenario, nth: usize, held: Mask) {
        if nth >= scenario.warm_up {
            let origins = scenario.origins(scenario.requests[nth] as usize).iter().enumerate();
            let missing = origins.filter(|(index, _)| held >> index & 1 == 0);
            self.waits[missing.map(|(_, &origin)| usize::from(origin) + 1).max().unwrap_or(0)] += 1;
            self.chunk_hits += u64::from(held.count_ones());
        }
    }

    pub(super) fn row(&self, scenario: &Scenario) -> Row {
        let requests: u64 = self.waits.iter().sum();
        let waits = || [0.0].into_iter().chain(ORIGINS.map(|origin| origin.1)).zip(self.waits);
        let mut quicker = 0;
        let p95 = waits().find(|(_, count)| {
            quicker += count;
            quicker * 100 >= requests * 95
        });
        Row {
            requests,
            mean_ms: waits().map(|(ms, count)| ms * count as f64).sum::<f64>() / requests as f64,
            p95_ms: p95.map_or(0.0, |(ms, _)| ms),
            hit_ratio: self.chunk_hits as f64 / (requests * scenario.chunks as u64) as f64,
            ..Row::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_waits_for_its_slowest_missing_chunk() {
        let requests = vec![0; 21];
        let scenario =
            Scenario { chunks: 3, seed: 0, origins: vec![5, 0, 3], requests, warm_up: 1 };
        let mut found = [0b000, 0b110, 0b001].into_iter();
        let row = scenario.measure(|_| found.next().unwrap_or(0b111));
        assert_eq!((row.requests, row.p95_ms, row.hit_ratio), (20, 479.3, 57.0 / 60.0));
        assert!((row.mean_ms - (803.9 + 479.3) / 20.0).abs() < 1e-9);
        assert_eq!(scenario.arrivals(0, 0b100), [1, 0]);
    }

    #[test]
    fn a_failure_moves_at_most_one_chunk_of_an_item() {
        let sound = Storage { data: 6, parity: 3, failed_server: None };
        let failed = Storage { failed_server: Some(5), ..sound };
        let moved = |seed| sound.place(seed).zip(failed.place(seed)).filter(|(a, b)| a != b);
        assert!((0..300).all(|seed| moved(seed).count() <= 1));
        assert!((0..300).flat_map(moved).all(|(from, _)| from == 5));
        assert!((70..130).contains(&(0..300).flat_map(moved).count()));
        assert_eq!(Storage { data: 32, ..sound }.servers(), 36);
    }
}
