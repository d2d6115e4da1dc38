//! One read of one object. The cache is not trusted: whatever comes from it is checked first.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::yield_now;
use tokio::time::timeout;

use super::{Objects, OriginCount, UNIT_BYTES, manifest_key};
use crate::base::{ChunkKey, Get, Op, Outcome, Put, Ttl, Value};
use crate::cluster::Keyspace;
use crate::coded::object::{Event, Manifest, ReadError, Reader};
use crate::memory::{Blob, PAGE_BYTES};
use crate::protocol::Output;

const MEMORY_WAIT: Duration = Duration::from_secs(30);
/// Other connections get a turn after this much has been checked or copied.
const TURN_BYTES: usize = 256 << 10;

/// A whole object, which any number of replies can send without a copy.
pub(crate) struct Object {
    pub version: u64,
    pages: Arc<Blob>,
    tail: Vec<u8>,
    _memory: Option<OwnedSemaphorePermit>,
}

impl Object {
    pub(crate) fn value(&self) -> Value<'_> {
        let (len, blob) = (self.pages.len() + self.tail.len(), Some(&self.pages));
        Value { len, blob: blob.filter(|it| it.pages() > 0), tail: &self.tail, ..Value::default() }
    }
}

pub(super) struct Flight<'a> {
    objects: &'a Objects,
    cache: &'a Keyspace,
    key: &'a [u8],
    /// The version whose manifest is in the cache.
    cached_version: Option<u64>,
    memory: Option<OwnedSemaphorePermit>,
    bytes_this_turn: usize,
}

impl<'a> Flight<'a> {
    pub(super) fn new(objects: &'a Objects, cache: &'a Keyspace, key: &'a [u8]) -> Self {
        Self { objects, cache, key, cached_version: None, memory: None, bytes_this_turn: 0 }
    }

    pub(super) async fn run(mut self) -> Result<Object, ReadError> {
        let name = self.objects.name(self.key).ok_or(ReadError::Absent)?;
        let cached = self.get(&[manifest_key(self.key)]).await.pop().flatten();
        let known = cached.and_then(|value| Manifest::parse(name, &value.into_bytes()).ok());
        self.cached_version = known.as_ref().map(|manifest| manifest.version);
        let objects = self.objects;
        let (manifest, data) = objects.origins.read(name, known, &mut self).await?;

        let (mut pages, mut tail) = (Blob::new(&objects.pages), Vec::new());
        for piece in manifest.content(&data).flat_map(|piece| piece.chunks(TURN_BYTES)) {
            // A page may span two chunks.
            let (end, rest) = piece.split_at(piece.len().min(PAGE_BYTES - tail.len()));
            tail.extend_from_slice(end);
            if tail.len() == PAGE_BYTES {
                pages.absorb(&tail);
                tail.clear();
                tail.extend_from_slice(pages.absorb(rest));
            }
            self.worked(piece.len()).await;
        }
        Ok(Object { version: manifest.version, pages: pages.into(), tail, _memory: self.memory })
    }

    /// Large values are only referred to, so that they are not copied under a shard's lock.
    async fn get(&self, keys: &[Vec<u8>]) -> Vec<Option<Output>> {
        let mut values = Vec::with_capacity(keys.len());
        let note = |outcome: &Outcome<'_>| {
            let Outcome::Found(found) = outcome else { return values.push(None) };
            let mut value = Output::default();
            value.put_value(&found.value);
            values.push(Some(value));
        };
        self.cache.apply(keys, &Op::Get(Get::default()), note).await;
        values.resize_with(keys.len(), || None);
        values
    }

    /// Stores a value if it fits. One that does not is fetched again next time.
    async fn set(&self, key: Vec<u8>, value: &[u8], ttl: Ttl) {
        if self.cache.store.item_limit().allows(key.len(), 0, value.len()) {
            let put = Op::Put(Put { ttl, value: value.into(), ..Put::default() });
            self.cache.apply(&[key], &put, |_| {}).await;
        }
    }

    fn chunk_key(&self, manifest: &Manifest, index: usize) -> Vec<u8> {
        let (count, origin) = (manifest.shape().data as u8, Some(manifest.origin(index)));
        ChunkKey { item: self.key, index: index as u8, count, origin }.to_bytes()
    }

    async fn worked(&mut self, bytes: usize) {
        self.bytes_this_turn += bytes;
        if self.bytes_this_turn >= TURN_BYTES {
            self.bytes_this_turn = 0;
            yield_now().await;
        }
    }
}

impl Reader for Flight<'_> {
    async fn begin(&mut self, manifest: &Manifest) -> Result<Vec<Option<Bytes>>, ReadError> {
        if self.cached_version.replace(manifest.version) != Some(manifest.version) {
            let lifetime = self.objects.manifest_lifetime;
            self.set(manifest_key(self.key), &manifest.to_bytes(), lifetime).await;
        }
        // Give back the memory of an earlier version first, or two flights could deadlock.
        self.memory = None;
        let units = manifest.bytes.div_ceil(UNIT_BYTES) as u32;
        let memory = Arc::clone(&self.objects.memory).acquire_many_owned(units);
        let memory = timeout(MEMORY_WAIT, memory).await.ok().and_then(Result::ok);
        self.memory = Some(memory.ok_or(ReadError::Busy)?);

        let shape = manifest.shape();
        let keys: Vec<_> = (0..shape.data).map(|index| self.chunk_key(manifest, index)).collect();
        let mut chunks = Vec::with_capacity(shape.data + shape.parity);
        for (index, value) in self.get(&keys).await.into_iter().enumerate() {
            let chunk = value.map(Output::into_bytes);
            self.worked(chunk.as_ref().map_or(0, Bytes::len)).await;
            chunks.push(chunk.filter(|chunk| manifest.vouches_for(index, chunk)));
        }
        Ok(chunks)
    }

    async fn keep(&mut self, manifest: &Manifest, index: usize, chunk: &Bytes) {
        self.set(self.chunk_key(manifest, index), chunk, Ttl::default()).await;
        self.worked(chunk.len()).await;
    }

    fn note(&self, event: Event<'_>) {
        let counter = match event {
            Event::ManifestFetch => OriginCount::ManifestFetches,
            Event::ChunkFetch => OriginCount::ChunkFetches,
            Event::Decode => OriginCount::Decodes,
            Event::Tried { origin, outage } => return self.objects.note_try(origin, outage),
            Event::Failure { origin, path, why } => {
                if !self.objects.faults.get(origin).is_some_and(|fault| fault.stands()) {
                    self.objects.failures.warn(format_args!("origin {origin}: {path}: {why}"));
                }
                OriginCount::FetchFailures
            }
        };
        self.objects.counts.add(counter, 1);
    }
}
