//! The best placement for a table of items and a table of origins.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use serde::Serialize;

use super::MAX_ITEMS;
use crate::base::{ChunkKey, MAX_CHUNKS, is_origin_name};
use crate::coded::latency::MAX_LATENCY_MS;
use crate::coded::solver::{Solver, Valuations};
use crate::sim::Error;
use crate::sim::trace::table::{self, Cell};

/// Each column's usual names, best first.
const ITEM_COLUMNS: [&str; 3] =
    ["item key object name id", "popularity requests rate count reads", "origins chunks"];
const ORIGIN_COLUMNS: [&str; 2] = ["origin region name", "latency_ms latency ms"];
/// Keeps every sum finite.
const MAX_POPULARITY: f64 = 1e18;

/// Origins by name, each with its latency.
type Origins = HashMap<String, f64>;

struct Item<'a> {
    name: String,
    popularity: f64,
    /// The origin and the latency of each data chunk.
    chunks: Vec<(&'a str, f64)>,
}

#[derive(Serialize)]
pub(crate) struct Plan {
    capacity_chunks: usize,
    cached_chunks: usize,
    mean_ms: f64,
    uncached_mean_ms: f64,
    /// The items that have chunks cached, in the table's order.
    items: Vec<Placement>,
}

#[derive(Serialize)]
struct Placement {
    item: String,
    /// The chunks to cache, slowest first.
    keys: Vec<String>,
    wait_ms: f64,
    uncached_wait_ms: f64,
}

fn read_origins(path: &Path) -> Result<Origins, Error> {
    let mut origins = Origins::new();
    table::read(path, ORIGIN_COLUMNS, MAX_ITEMS, |[name, latency]| {
        if !is_origin_name(name.text) {
            return Err(format!("{name} is not 1 to 32 letters, digits, `_`, `-` or `.`"));
        }
        let latency = latency.number("latency in milliseconds", MAX_LATENCY_MS.into())?;
        let earlier = origins.insert(name.text.to_owned(), latency);
        earlier.map_or(Ok(()), |_| Err(format!("origin {name} is listed twice")))
    })?;
    Ok(origins)
}

fn read_items<'a>(path: &Path, origins: &'a Origins) -> Result<Vec<Item<'a>>, Error> {
    let (mut items, mut names) = (Vec::new(), HashSet::new());
    table::read(path, ITEM_COLUMNS, MAX_ITEMS, |[name, popularity, homes]| {
        let popularity = popularity.number("popularity", MAX_POPULARITY)?;
        let chunk = |home: Cell| {
            let known = origins.get_key_value(home.text).map(|(name, &ms)| (name.as_str(), ms));
            known.ok_or_else(|| format!("origin {home} is not in the latency table"))
        };
        let chunks = homes.words().map(chunk).collect::<Result<Vec<_>, _>>()?;
        if !(1..=MAX_CHUNKS).contains(&chunks.len()) {
            return Err(format!("an item has 1 to {MAX_CHUNKS} chunks, not {}", chunks.len()));
        } else if !names.insert(name.text.to_owned()) {
            return Err(format!("item {name} is listed twice"));
        }
        items.push(Item { name: name.text.to_owned(), popularity, chunks });
        Ok(())
    })?;
    Ok(items)
}

impl Item<'_> {
    fn with_slowest_cached(&self, count: usize) -> Placement {
        let mut order: Vec<_> = self.chunks.iter().enumerate().collect();
        order.sort_by(|(_, a), (_, b)| b.1.total_cmp(&a.1));
        let key = |&(index, &(origin, _)): &(usize, &(&str, f64))| {
            let (item, count) = (self.name.as_bytes(), self.chunks.len() as u8);
            let key = ChunkKey { item, index: index as u8, count, origin: Some(origin) };
            String::from_utf8_lossy(&key.to_bytes()).into_owned()
        };
        let wait = |cached: usize| order.get(cached).map_or(0.0, |(_, chunk)| chunk.1);
        Placement {
            item: self.name.clone(),
            keys: order[..count].iter().map(key).collect(),
            wait_ms: wait(count),
            uncached_wait_ms: wait(0),
        }
    }
}

impl Plan {
    pub(crate) fn new(
        popularity: &Path,
        latency: &Path,
        capacity_chunks: usize,
        solver: Solver,
        seed: u64,
    ) -> Result<Self, Error> {
        let origins = read_origins(latency)?;
        let items = read_items(popularity, &origins)?;
        let total: f64 = items.iter().map(|item| item.popularity).sum();
        if total == 0.0 {
            return Err(Error::Coded("every popularity is 0, so nothing is worth caching".into()));
        }
        let chunks = items.iter().map(|item| item.chunks.len()).max().unwrap_or(1);
        solver.check_work(items.len(), chunks, capacity_chunks).map_err(Error::Coded)?;
        let mut valuations = Valuations::new(chunks);
        for item in &items {
            let latencies: Vec<_> = item.chunks.iter().map(|chunk| chunk.1).collect();
            valuations.push_item(item.popularity, &latencies);
        }
        let counts =
            solver.solve(&valuations, capacity_chunks, &mut fastrand::Rng::with_seed(seed));
        let cached_chunks = counts.iter().map(|&count| usize::from(count)).sum();
        let (mut mean_ms, mut uncached_mean_ms, mut cached) = (0.0, 0.0, Vec::new());
        for (item, count) in items.iter().zip(counts) {
            let placement = item.with_slowest_cached(count.into());
            mean_ms += placement.wait_ms * item.popularity / total;
            uncached_mean_ms += placement.uncached_wait_ms * item.popularity / total;
            cached.extend((count > 0).then_some(placement));
        }
        Ok(Self { capacity_chunks, cached_chunks, mean_ms, uncached_mean_ms, items: cached })
    }

    pub(crate) fn table(&self) -> String {
        let Self { capacity_chunks, cached_chunks, mean_ms, uncached_mean_ms, items } = self;
        let mut text = format!(
            "Mean wait {mean_ms:.1} ms with {cached_chunks} chunks cached in room for \
             {capacity_chunks}, and {uncached_mean_ms:.1} ms with none\n  \
             wait ms  uncached  item: chunks to cache\n"
        );
        for Placement { item, keys, wait_ms, uncached_wait_ms } in items {
            let chunks: String =
                keys.iter().map(|key| format!(" {}", &key[item.len()..])).collect();
            let item = item.escape_debug();
            text += &format!("{wait_ms:>9.1} {uncached_wait_ms:>9.1}  {item}:{chunks}\n");
        }
        text
    }
}
