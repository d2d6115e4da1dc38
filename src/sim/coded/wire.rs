//! Replays a scenario against a live server, as plain look-aside readers that share a connection.
//!
//! A reader asks for an item's chunks in one `get`, and writes back those that were missing. Its
//! wait is computed from their origins, so it does not depend on the speed of the machine.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;
use std::time::{Duration, Instant};

use super::report::Row;
use super::scenario::Tally;
use super::{Mask, Scenario, Scheme};
use crate::sim::Error;
use crate::sim::report::WireFigures;
use crate::sim::wire::{Link, Target, Value};

#[derive(Clone, Copy)]
pub(crate) struct Readers {
    pub count: usize,
    pub chunk_bytes: u32,
    /// The share of its origin's latency by which a `set` is really delayed.
    pub delay_scale: f64,
    /// Whether a reader writes nothing until its slowest chunk has come.
    pub hold_sets: bool,
}

/// The server's row, and the offline optimum for as many chunks as it held at the end, if that is
/// within the solver's limit.
pub(crate) fn run(
    scenario: &Scenario,
    target: &Target,
    readers: Readers,
) -> Result<Vec<Row>, Error> {
    let failed = |cause| Error::Server { address: target.address.clone(), cause };
    let link = target.connect().map_err(failed)?;
    let mut replay = Replay { scenario, readers, link, refused_writes: 0 };
    let start = Instant::now();
    let tally = replay.all_requests().map_err(failed)?;
    let seconds = start.elapsed().as_secs_f64();
    let held = (0..scenario.items()).map(|item| Ok(replay.get(item)?.count_ones() as usize));
    let capacity_chunks = held.sum::<io::Result<_>>().map_err(failed)?;
    let (server, refused_writes) = (target.address.clone(), replay.refused_writes);
    let wire = Some(WireFigures { server, refused_writes, seconds });
    let row = Row { policy: "server".to_owned(), capacity_chunks, wire, ..tally.row(scenario) };
    Ok([row].into_iter().chain(Scheme::Optimal.run(scenario, capacity_chunks, 0)).collect())
}

/// Chunks that reach a reader together.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Arrival {
    due: Instant,
    item: usize,
    chunks: Vec<usize>,
    /// Whether the reader is then free.
    is_last: bool,
}

struct Replay<'a> {
    scenario: &'a Scenario,
    readers: Readers,
    link: Link,
    refused_writes: u64,
}

impl Replay<'_> {
    fn all_requests(&mut self) -> io::Result<Tally> {
        let (mut tally, mut pending) = (Tally::default(), BinaryHeap::<Reverse<Arrival>>::new());
        let (mut requests, mut busy) = (self.scenario.requests.iter().enumerate(), 0);
        loop {
            // A late `set` would teach the server a wrong latency, so those that are due go first.
            let is_due = pending.peek().is_some_and(|next| next.0.due <= Instant::now());
            let request = (!is_due && busy < self.readers.count).then(|| requests.next());
            if let Some((nth, &item)) = request.flatten() {
                let held = self.get(item as usize)?;
                tally.count(self.scenario, nth, held);
                let arrivals = self.fetch(item as usize, held);
                busy += usize::from(!arrivals.is_empty());
                pending.extend(arrivals.into_iter().map(Reverse));
            } else if let Some(Reverse(arrival)) = pending.pop() {
                std::thread::sleep(arrival.due.saturating_duration_since(Instant::now()));
                let chunks = self.chunks(arrival.item, arrival.chunks);
                self.refused_writes += self.link.set_many(&chunks)?;
                busy -= usize::from(arrival.is_last);
            } else {
                return Ok(tally);
            }
        }
    }

    fn get(&mut self, item: usize) -> io::Result<Mask> {
        let hits = self.link.get_many(&self.chunks(item, 0..self.scenario.chunks))?;
        Ok(hits.iter().fold(0, |mask, index| mask | 1 << index))
    }

    /// When the chunks that are not `held` will be written.
    fn fetch(&self, item: usize, held: Mask) -> Vec<Arrival> {
        let (now, mut missing) = (Instant::now(), self.scenario.arrivals(item, held));
        let Some(&slowest) = missing.last() else { return Vec::new() };
        let Readers { delay_scale, hold_sets, .. } = self.readers;
        if hold_sets {
            missing.sort_unstable();
        }
        let due = |index: usize| {
            let latency = self.scenario.latency_ms(item, if hold_sets { slowest } else { index });
            now + Duration::from_secs_f64(latency * delay_scale / 1e3)
        };
        let arrival = |chunks: &[usize]| {
            let is_last = chunks.contains(&slowest);
            Arrival { due: due(chunks[0]), item, chunks: chunks.to_vec(), is_last }
        };
        missing.chunk_by(|&a, &b| due(a) == due(b)).map(arrival).collect()
    }

    fn chunks(
        &self,
        item: usize,
        indices: impl IntoIterator<Item = usize>,
    ) -> Vec<(Vec<u8>, Value)> {
        let (scenario, bytes) = (self.scenario, self.readers.chunk_bytes);
        let name = format!("sim{}.{item}", scenario.seed);
        let chunk = |index| {
            let serial = (item * scenario.chunks + index) as u32;
            (scenario.key(&name, item, index).to_bytes(), Value { bytes, serial })
        };
        indices.into_iter().map(chunk).collect()
    }
}
