//! Reading a snapshot. The calling thread reads and checks the blocks, while a thread for each worker
//! stores their items.

use std::io::{self, Read};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use crossbeam::channel::bounded;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{MembershipCheck, QUEUED_BLOCKS, Record, VERSION, join};
use crate::base::{ChunkState, Expiry, Marks, Meta, Seconds, Step};
use crate::cluster::LastMembership;
use crate::store::{Arriving, Store};

fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("it is damaged: {what}"))
}

fn read_array<const N: usize>(file: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    match file.read_exact(&mut bytes) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(damaged("it ends early")),
        result => result.map(|()| bytes),
    }
}

/// Loads what follows the magic, counting its unexpired items. After an error, what has been loaded
/// is still sound.
pub(crate) fn read(
    store: &Store,
    check: MembershipCheck<'_>,
    mut file: impl Read,
    now: Seconds,
    items: &mut u64,
) -> io::Result<()> {
    let version = u32::from_le_bytes(read_array(&mut file)?);
    if !(1..=VERSION).contains(&version) {
        return Err(io::Error::other(format!(
            "it is of version {version}, which this release cannot read"
        )));
    }
    let loader = Loader { store, step: Step::measure(), now, items: AtomicU64::new(0) };
    let result = loader.read_blocks(file, check);
    *items += loader.items.into_inner();
    result
}

fn read_block(file: &mut impl Read, number: u64, block: &mut Vec<u8>) -> io::Result<()> {
    let length = u32::from_le_bytes(read_array(file)?);
    let checksum = u64::from_le_bytes(read_array(file)?);
    block.clear();
    file.take(length.into()).read_to_end(block)?;
    if block.len() != length as usize || xxh3_64_with_seed(block, number) != checksum {
        return Err(damaged(&format!("block {number} is cut short or fails its checksum")));
    }
    Ok(())
}

fn take_membership(block: &mut &[u8], step: Step) -> io::Result<Option<LastMembership>> {
    let Ok((Record::Member { stopped_at, cluster, members, last_id, alone, terms }, rest)) =
        postcard::take_from_bytes(block)
    else {
        return Ok(None);
    };
    let split = rest.split_at_checked(4 * usize::from(terms));
    let (terms, rest) = split.ok_or_else(|| damaged("the terms are cut short"))?;
    *block = rest;
    let terms = terms.as_chunks().0.iter().map(|term| u32::from_le_bytes(*term)).collect();
    let stopped_at = step.cache_time(stopped_at);
    let mut farewell = None;
    if let Ok((Record::Farewell { json_bytes }, rest)) = postcard::take_from_bytes(block) {
        let split = rest.split_at_checked(json_bytes as usize);
        let (json, rest) = split.ok_or_else(|| damaged("the farewell is cut short"))?;
        farewell =
            Some(serde_json::from_slice(json).map_err(|_| damaged("the farewell is malformed"))?);
        *block = rest;
    }
    Ok(Some(LastMembership { stopped_at, cluster, members, last_id, alone, terms, farewell }))
}

struct Loader<'a> {
    store: &'a Store,
    step: Step,
    now: Seconds,
    items: AtomicU64,
}

impl Loader<'_> {
    fn read_blocks(&self, mut file: impl Read, check: MembershipCheck<'_>) -> io::Result<()> {
        // What is not an item comes first, and is loaded before the threads start.
        let (mut block, mut number) = (Vec::new(), 0);
        loop {
            read_block(&mut file, number, &mut block)?;
            let mut records = &block[..];
            if number == 0 {
                check(take_membership(&mut records, self.step)?).map_err(io::Error::other)?;
            }
            number += 1;
            if block.is_empty() || !self.load(records)? {
                return Ok(());
            } else if self.items.load(Relaxed) > 0 {
                break;
            }
        }
        thread::scope(|scope| {
            let threads = self.store.threads();
            let ((full, blocks), (used, spare)) = (bounded(QUEUED_BLOCKS), bounded(threads));
            let start = |_| {
                let (blocks, used) = (blocks.clone(), used.clone());
                thread::Builder::new().spawn_scoped(scope, move || {
                    blocks.into_iter().try_for_each(|block: Vec<u8>| {
                        self.load(&block).map(|_| drop(used.try_send(block)))
                    })
                })
            };
            let loaders = (0..threads).map(start).collect::<io::Result<Vec<_>>>()?;
            drop(blocks);
            for number in number.. {
                read_block(&mut file, number, &mut block)?;
                if block.is_empty() || full.send(block).is_err() {
                    break;
                }
                block = spare.try_recv().unwrap_or_default();
            }
            drop(full);
            loaders.into_iter().try_for_each(join)
        })
    }

    /// False if the cache was due to be flushed by now.
    fn load(&self, block: &[u8]) -> io::Result<bool> {
        let mut items = Vec::new();
        let result = self.parse(block, &mut items);
        self.items.fetch_add(items.len() as u64, Relaxed);
        self.store.import_all(&mut items, self.now);
        result
    }

    /// Collects the unexpired items, and applies the other records.
    fn parse<'a>(&self, mut block: &'a [u8], items: &mut Vec<Arriving<'a>>) -> io::Result<bool> {
        let Self { store, step, now, .. } = *self;
        while !block.is_empty() {
            let record;
            (record, block) =
                postcard::take_from_bytes(block).map_err(|_| damaged("a record is malformed"))?;
            let value_bytes = match record {
                Record::Item { value_bytes, .. } => value_bytes as usize,
                _ => 0,
            };
            let value =
                block.split_off(..value_bytes).ok_or_else(|| damaged("a value is cut short"))?;
            match record {
                _ if !record.is_sound() => {}
                Record::Start { last_cas, flush_at } => {
                    store.raise_cas(last_cas);
                    match flush_at.map(|at| Expiry(step.cache_time(at))) {
                        Some(at) if at.has_passed(now) => return Ok(false),
                        Some(at) => store.flush(at, now),
                        None => {}
                    }
                }
                Record::Member { .. } | Record::Farewell { .. } => {
                    return Err(damaged("a record is out of place"));
                }
                Record::Item { key, flags, cas, expiry, accessed, marks, popularity, .. } => {
                    let [expiry, accessed] = [expiry, accessed].map(|time| step.cache_time(time));
                    let meta =
                        Meta { flags, cas, expiry: Expiry(expiry), accessed, marks: Marks(marks) };
                    if !meta.expiry.has_passed(now) {
                        items.push(Arriving {
                            hash: store.hash(key),
                            key,
                            meta,
                            value,
                            popularity,
                        });
                    }
                }
                Record::Chunk { key, popularity, own_latency_ms } => {
                    let state = ChunkState { popularity, own_latency_ms };
                    store.batch(now).import_chunk_state(store.hash(key), key, state);
                }
            }
        }
        Ok(true)
    }
}
