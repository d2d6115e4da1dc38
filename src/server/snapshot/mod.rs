//! The cache's items in a file, from a clean stop to the next start.
//!
//! A snapshot is loaded at most once, since its values are old as soon as a server has run from it.
//! `file.rs` sees to that, and `lock.rs` keeps two servers from sharing one. Each block has its own
//! checksum, so a damaged file still gives the items before the damage.
//!
//! ```text
//! file   = "tidesnap", version: u32, block ..., end
//! block  = length: u32, XXH3-64 of the records seeded with the block's number: u64, records
//! end    = a block of length 0
//! record = a postcard `Record`, then an item's value or a member's terms
//! ```
//!
//! Numbers are little-endian, and times are Unix seconds. A later version must still read this one,
//! so `Record` borrows nothing from types that may change.

mod file;
mod lock;
#[cfg(test)]
mod tests;

use std::io::{self, Read, Write};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(crate) use self::file::{claim, load, save};
use crate::base::{ChunkState, Expiry, MAX_KEY_BYTES, Marks, Meta, Seconds, Step};
use crate::cluster::LastMembership;
use crate::store::Store;

const MAGIC: &[u8; 8] = b"tidesnap";
const VERSION: u32 = 1;
const BLOCK_BYTES: usize = 1 << 20;
/// After the magic, the version and the first block's length.
const FIRST_CHECKSUM_AT: u64 = 16;

#[derive(Serialize, Deserialize)]
enum Record<'a> {
    /// The first record, after any `Member`.
    Start { last_cas: u64, flush_at: Option<u32> },
    Item {
        key: &'a [u8],
        flags: u32,
        cas: u64,
        expiry: u32,
        accessed: u32,
        marks: u8,
        popularity: Option<u8>,
        value_bytes: u32,
    },
    /// What the `samplex` policy knows of a chunk. These come before the items.
    Chunk { key: &'a [u8], popularity: f32, own_latency_ms: f32 },
    /// Starts the snapshot of a cluster's member. A 32-bit term for each partition follows.
    Member { stopped_at: u32, cluster: u64, members: u32, last_id: u32, alone: bool, terms: u16 },
}

impl Record<'_> {
    /// A record with an impossible key is skipped, in writing and in reading. The others are kept.
    fn is_sound(&self) -> bool {
        match self {
            Self::Item { key, .. } | Self::Chunk { key, .. } => {
                (1..=MAX_KEY_BYTES).contains(&key.len())
            }
            Self::Start { .. } | Self::Member { .. } => true,
        }
    }
}

/// Sees the membership that a snapshot records, if any, before any item is loaded. It may refuse.
pub(crate) type MembershipCheck<'a> =
    &'a dyn Fn(Option<LastMembership>) -> Result<(), &'static str>;

struct Writer<W> {
    file: W,
    block: Vec<u8>,
    blocks: u64,
}

impl<W: Write> Writer<W> {
    fn put<'a>(
        &mut self,
        record: &Record<'_>,
        value: impl Iterator<Item = &'a [u8]>,
    ) -> io::Result<()> {
        if !record.is_sound() {
            return Ok(());
        }
        let buffer = &mut [0; 2 * MAX_KEY_BYTES];
        self.block.extend_from_slice(postcard::to_slice(record, buffer).map_err(io::Error::other)?);
        value.for_each(|chunk| self.block.extend_from_slice(chunk));
        if self.block.len() >= BLOCK_BYTES { self.end_block() } else { Ok(()) }
    }

    fn end_block(&mut self) -> io::Result<()> {
        let checksum = xxh3_64_with_seed(&self.block, self.blocks);
        let length = self.block.len() as u32;
        self.file.write_all(&[&length.to_le_bytes()[..], &checksum.to_le_bytes()].concat())?;
        self.file.write_all(&self.block)?;
        self.block.clear();
        self.blocks += 1;
        Ok(())
    }
}

/// Writes every item of a store that nothing else is using. Returns how many there were.
pub(crate) fn write(
    store: &Store,
    membership: Option<&LastMembership>,
    mut file: impl Write,
    now: Seconds,
) -> io::Result<u64> {
    file.write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
    let mut writer = Writer { file, block: Vec::new(), blocks: 0 };
    let step = Step::measure();
    if let Some(&LastMembership { stopped_at, cluster, members, last_id, alone, ref terms }) =
        membership
    {
        let bytes: Vec<_> = terms.iter().flat_map(|term| term.to_le_bytes()).collect();
        let terms = terms.len() as u16;
        let stopped_at = step.unix_time(stopped_at);
        let member = Record::Member { stopped_at, cluster, members, last_id, alone, terms };
        writer.put(&member, std::iter::once(&bytes[..]))?;
    }
    let flush_at = store.flush_due_in(now).map(|seconds| step.unix_time(now + seconds));
    writer.put(&Record::Start { last_cas: store.last_cas(), flush_at }, std::iter::empty())?;
    for (key, ChunkState { popularity, own_latency_ms }) in store.chunk_states(&[0], 1, now) {
        writer.put(&Record::Chunk { key: &key, popularity, own_latency_ms }, std::iter::empty())?;
    }
    let mut items = 0;
    store.each_item(now, |item, popularity| {
        let Meta { flags, cas, expiry: Expiry(expiry), accessed, marks: Marks(marks) } = item.meta;
        let [expiry, accessed] = [expiry, accessed].map(|time| step.unix_time(time));
        let (key, value_bytes) = (item.key, item.value.len as u32);
        let record =
            Record::Item { key, flags, cas, expiry, accessed, marks, popularity, value_bytes };
        items += 1;
        writer.put(&record, item.value.chunks())
    })?;
    if !writer.block.is_empty() {
        writer.end_block()?;
    }
    writer.end_block().map(|()| items)
}

/// What follows the magic in a file that has `records` as its one block.
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) fn wrap(records: &[u8]) -> Vec<u8> {
    let mut writer =
        Writer { file: VERSION.to_le_bytes().to_vec(), block: records.to_vec(), blocks: 0 };
    writer.end_block().and_then(|()| writer.end_block()).expect("a vector takes anything");
    writer.file
}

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
    if version != VERSION {
        return Err(io::Error::other(format!(
            "it is of version {version}, which this release cannot read"
        )));
    }
    let (mut block, step) = (Vec::new(), Step::measure());
    for number in 0.. {
        let length = u32::from_le_bytes(read_array(&mut file)?);
        let checksum = u64::from_le_bytes(read_array(&mut file)?);
        block.clear();
        file.by_ref().take(length.into()).read_to_end(&mut block)?;
        if block.len() != length as usize || xxh3_64_with_seed(&block, number) != checksum {
            return Err(damaged(&format!("block {number} is cut short or fails its checksum")));
        }
        let mut records = &block[..];
        if number == 0 {
            check(take_membership(&mut records, step)?).map_err(io::Error::other)?;
        }
        if block.is_empty() || !load_block(store, records, step, now, items)? {
            break;
        }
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
    Ok(Some(LastMembership { stopped_at, cluster, members, last_id, alone, terms }))
}

/// False if the cache was due to be flushed by now.
fn load_block(
    store: &Store,
    mut block: &[u8],
    step: Step,
    now: Seconds,
    items: &mut u64,
) -> io::Result<bool> {
    let mut batch = store.batch(now);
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
                batch.unlock();
                store.raise_cas(last_cas);
                match flush_at.map(|at| Expiry(step.cache_time(at))) {
                    Some(at) if at.has_passed(now) => return Ok(false),
                    Some(at) => store.flush(at, now),
                    None => {}
                }
            }
            Record::Member { .. } => return Err(damaged("a record is out of place")),
            Record::Item { key, flags, cas, expiry, accessed, marks, popularity, .. } => {
                let [expiry, accessed] = [expiry, accessed].map(|time| step.cache_time(time));
                let meta =
                    Meta { flags, cas, expiry: Expiry(expiry), accessed, marks: Marks(marks) };
                *items += u64::from(!meta.expiry.has_passed(now));
                // An item that does not fit is dropped.
                let _ = batch.import(store.hash(key), key, meta, value, popularity);
            }
            Record::Chunk { key, popularity, own_latency_ms } => {
                let state = ChunkState { popularity, own_latency_ms };
                batch.import_chunk_state(store.hash(key), key, state);
            }
        }
    }
    Ok(true)
}
