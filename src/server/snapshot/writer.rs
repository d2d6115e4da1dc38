//! Writing a snapshot. A thread for each worker copies items into blocks, while the calling thread
//! writes the blocks to the file.

use std::io::{self, Write};
use std::thread;

use crossbeam::channel::{Receiver, Sender, bounded};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{BLOCK_BYTES, MAGIC, QUEUED_BLOCKS, Record, VERSION, join};
use crate::base::{ChunkState, Expiry, MAX_KEY_BYTES, Marks, Meta, Seconds, Step};
use crate::cluster::LastMembership;
use crate::store::Store;

struct Writer<W> {
    file: W,
    blocks: u64,
}

impl<W: Write> Writer<W> {
    fn block(&mut self, records: &[u8]) -> io::Result<()> {
        let (length, checksum) = (records.len() as u32, xxh3_64_with_seed(records, self.blocks));
        self.blocks += 1;
        self.file.write_all(&[&length.to_le_bytes()[..], &checksum.to_le_bytes()].concat())?;
        self.file.write_all(records)
    }
}

fn put<'a>(
    block: &mut Vec<u8>,
    record: &Record<'_>,
    value: impl Iterator<Item = &'a [u8]>,
) -> io::Result<()> {
    if record.is_sound() {
        let buffer = &mut [0; 2 * MAX_KEY_BYTES];
        block.extend_from_slice(postcard::to_slice(record, buffer).map_err(io::Error::other)?);
        value.for_each(|chunk| block.extend_from_slice(chunk));
    }
    Ok(())
}

/// Writes every item of a store that nothing else is using. Returns how many there were.
pub(crate) fn write(
    store: &Store,
    membership: Option<&LastMembership>,
    mut file: impl Write,
    now: Seconds,
) -> io::Result<u64> {
    let farewell = membership.and_then(|it| it.farewell.as_ref());
    file.write_all(&[&MAGIC[..], &farewell.map_or(1, |_| VERSION).to_le_bytes()].concat())?;
    let (mut writer, mut head, step) = (Writer { file, blocks: 0 }, Vec::new(), Step::measure());
    if let Some(&LastMembership {
        stopped_at, cluster, members, last_id, alone, ref terms, ..
    }) = membership
    {
        let bytes: Vec<_> = terms.iter().flat_map(|term| term.to_le_bytes()).collect();
        let terms = terms.len() as u16;
        let stopped_at = step.unix_time(stopped_at);
        let member = Record::Member { stopped_at, cluster, members, last_id, alone, terms };
        put(&mut head, &member, std::iter::once(&bytes[..]))?;
    }
    if let Some(json) = farewell.map(serde_json::to_vec).transpose()? {
        put(
            &mut head,
            &Record::Farewell { json_bytes: json.len() as u32 },
            std::iter::once(&json[..]),
        )?;
    }
    let flush_at = store.flush_due_in(now).map(|seconds| step.unix_time(now + seconds));
    put(&mut head, &Record::Start { last_cas: store.last_cas(), flush_at }, std::iter::empty())?;
    for (key, ChunkState { popularity, own_latency_ms }) in store.chunk_states(&[0], 1, now) {
        put(
            &mut head,
            &Record::Chunk { key: &key, popularity, own_latency_ms },
            std::iter::empty(),
        )?;
        if head.len() >= BLOCK_BYTES {
            writer.block(&std::mem::take(&mut head))?;
        }
    }
    let items = thread::scope(|scope| {
        let threads = store.threads();
        let ((full, blocks), (used, spare)) = (bounded(QUEUED_BLOCKS), bounded(threads));
        let start = |first| {
            let copier = Copier { store, now, step, full: full.clone(), spare: spare.clone() };
            let shards = (first..store.shard_count()).step_by(threads);
            thread::Builder::new().spawn_scoped(scope, move || copier.copy(shards))
        };
        let copiers = (0..threads).map(start).collect::<io::Result<Vec<_>>>()?;
        drop(full);
        for mut block in blocks {
            // With items in it, the first block's checksum tells this snapshot from others.
            block.splice(..0, head.drain(..));
            writer.block(&block)?;
            block.clear();
            let _ = used.try_send(block);
        }
        copiers.into_iter().map(join).sum::<io::Result<u64>>()
    })?;
    if !head.is_empty() {
        writer.block(&head)?;
    }
    writer.block(&[]).map(|()| items)
}

struct Copier<'a> {
    store: &'a Store,
    now: Seconds,
    step: Step,
    full: Sender<Vec<u8>>,
    spare: Receiver<Vec<u8>>,
}

impl Copier<'_> {
    fn copy(&self, shards: impl Iterator<Item = usize>) -> io::Result<u64> {
        let (mut block, mut items) = (Vec::new(), 0);
        for shard in shards {
            self.store.each_item(shard, self.now, |item, popularity| {
                let Meta { flags, cas, expiry: Expiry(expiry), accessed, marks: Marks(marks) } =
                    item.meta;
                let [expiry, accessed] = [expiry, accessed].map(|time| self.step.unix_time(time));
                let (key, value_bytes) = (item.key, item.value.len as u32);
                let record = Record::Item {
                    key,
                    flags,
                    cas,
                    expiry,
                    accessed,
                    marks,
                    popularity,
                    value_bytes,
                };
                items += 1;
                put(&mut block, &record, item.value.chunks())?;
                if block.len() >= BLOCK_BYTES { self.pass_on(&mut block) } else { Ok(()) }
            })?;
        }
        if block.is_empty() { Ok(items) } else { self.pass_on(&mut block).map(|()| items) }
    }

    /// It fails only if the writer has, whose error is the one reported.
    fn pass_on(&self, block: &mut Vec<u8>) -> io::Result<()> {
        self.full.send(std::mem::take(block)).map_err(io::Error::other)?;
        *block = self.spare.try_recv().unwrap_or_default();
        Ok(())
    }
}

/// What follows the magic in a file that has `records` as its one block.
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) fn wrap(records: &[u8]) -> Vec<u8> {
    let mut writer = Writer { file: VERSION.to_le_bytes().to_vec(), blocks: 0 };
    writer.block(records).and_then(|()| writer.block(&[])).expect("a vector takes anything");
    writer.file
}
