//! Reading an object: finding its manifest, and gathering its data chunks despite losses.
//!
//! The nearest origin is asked for the manifest first, and all others if it is slow or has none.
//! Only missing data chunks are fetched. Each fetch that fails is replaced by one of a parity
//! chunk, so a healthy read decodes nothing. If too few chunks arrive, a `put` may have replaced
//! the version, and the read starts again from a newer manifest. Every chunk is checked against the
//! manifest, so the result never mixes versions.

use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout};

use super::erasure;
use super::layout::{MAX_MANIFEST_BYTES, Manifest, Name};
use super::origin::{Fault, OriginStore, Origins};

/// Beyond twice its latency, how long the nearest origin has to give a manifest before all are asked.
const PATIENCE: Duration = Duration::from_millis(250);
/// The versions that one read tries, if the object keeps being replaced under it.
const MAX_VERSIONS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ReadError {
    #[error("there is no such object")]
    Absent,
    #[error("no origin gave a sound manifest")]
    NoManifest,
    #[error("more chunks are lost than its parity can replace")]
    Lost,
    #[error("it is larger than `max_object_size`")]
    TooLarge,
    #[error("no memory came free for it")]
    Busy,
}

pub(crate) enum Event<'a> {
    ManifestFetch,
    ChunkFetch,
    Failure {
        origin: &'a str,
        path: &'a str,
        why: &'a str,
    },
    /// A request has ended. `outage` is why, if the origin itself is at fault and not one file.
    Tried {
        origin: &'a str,
        outage: Option<&'a str>,
    },
    Decode,
}

/// Whoever wants an object, and may have part of it already.
pub(crate) trait Reader: Send {
    /// Starts on a version. Returns a place for each data chunk, with any that it has verified.
    fn begin(
        &mut self,
        manifest: &Manifest,
    ) -> impl Future<Output = Result<Vec<Option<Bytes>>, ReadError>> + Send;

    /// A verified data chunk has been fetched or recovered.
    fn keep(
        &mut self,
        manifest: &Manifest,
        index: usize,
        chunk: &Bytes,
    ) -> impl Future<Output = ()> + Send;

    fn note(&self, event: Event<'_>);
}

impl Origins {
    /// An object's data chunks, all of the one version whose manifest comes with them.
    pub(crate) async fn read(
        &self,
        name: Name<'_>,
        known: Option<Manifest>,
        reader: &mut (impl Reader + Sync),
    ) -> Result<(Manifest, Vec<Bytes>), ReadError> {
        let mut manifest = match known {
            Some(manifest) => manifest,
            None => self.find(name, None, reader).await?,
        };
        for _ in 0..MAX_VERSIONS {
            if manifest.bytes > self.max_object_bytes {
                return Err(ReadError::TooLarge);
            }
            let held = reader.begin(&manifest).await?;
            if let Some(data) = self.gather(&manifest, held, reader).await {
                return Ok((manifest, data));
            }
            // A `put` removes the chunks of the version that it replaces.
            manifest = match self.find(name, Some(manifest.version), reader).await {
                Err(ReadError::NoManifest) => break,
                newer => newer?,
            };
        }
        Err(ReadError::Lost)
    }

    /// The first manifest to arrive whose version is above `after`.
    async fn find(
        &self,
        name: Name<'_>,
        after: Option<u64>,
        reader: &(impl Reader + Sync),
    ) -> Result<Manifest, ReadError> {
        let mut waiting: Vec<_> = self.all.iter().collect();
        waiting.sort_by_key(|origin| std::cmp::Reverse(self.latency(&origin.name)));
        let ask = |origin| {
            reader.note(Event::ManifestFetch);
            async move { (origin, Self::manifest_at(origin, name).await) }
        };
        let nearest = waiting.pop().ok_or(ReadError::NoManifest)?;
        let patience = PATIENCE + 2 * self.latency(&nearest.name);
        let mut asked = FuturesUnordered::from_iter([ask(nearest)]);
        let (mut absences, mut exists) = (0, false);
        while !asked.is_empty() {
            if let Ok(Some((origin, answer))) = timeout(patience, asked.next()).await {
                note_try(reader, &origin.name, &answer);
                match answer {
                    Ok(manifest) if Some(manifest.version) > after => return Ok(manifest),
                    Ok(_) => exists = true,
                    Err(Fault::Absent) => absences += 1,
                    Err(fault) => {
                        exists |= matches!(fault, Fault::Damaged(_));
                        report(reader, &origin.name, &name.manifest_path(), &fault);
                    }
                }
            }
            asked.extend(waiting.drain(..).map(ask));
        }
        let absent = !exists && absences > self.all.len() / 2;
        Err(if absent { ReadError::Absent } else { ReadError::NoManifest })
    }

    pub(super) async fn manifest_at(
        origin: &OriginStore,
        name: Name<'_>,
    ) -> Result<Manifest, Fault> {
        let (bytes, _) = origin.get(&name.manifest_path(), MAX_MANIFEST_BYTES).await?;
        Manifest::parse(name, &bytes).map_err(Fault::Damaged)
    }

    /// Zero while unknown, so that a new origin gets tried.
    fn latency(&self, origin: &str) -> Duration {
        Duration::from_secs_f32(self.latencies.estimate(origin).unwrap_or(0.0) / 1e3)
    }

    /// Fetches the data chunks that are not held, and one parity chunk for each fetch that fails.
    async fn gather(
        &self,
        manifest: &Manifest,
        mut chunks: Vec<Option<Bytes>>,
        reader: &mut impl Reader,
    ) -> Option<Vec<Bytes>> {
        let (shape, started) = (manifest.shape(), Instant::now());
        let fetch = |index| async move { (index, self.chunk(manifest, index).await) };
        let mut fetches: FuturesUnordered<_> =
            (0..shape.data).filter(|&index| chunks[index].is_none()).map(fetch).collect();
        let mut spares: Vec<_> = (shape.data..shape.data + shape.parity).collect();
        let mut failed = Vec::new();
        chunks.resize(shape.data + shape.parity, None);
        while let Some((index, outcome)) = fetches.next().await {
            reader.note(Event::ChunkFetch);
            note_try(reader, manifest.origin(index), &outcome);
            match outcome {
                Ok(chunk) if index < shape.data => {
                    reader.keep(manifest, index, chunks[index].insert(chunk)).await
                }
                Ok(chunk) => chunks[index] = Some(chunk),
                Err(fault) => {
                    report(reader, manifest.origin(index), &manifest.chunk_path(index), &fault);
                    failed.push(manifest.origin(index));
                    let nearest = (0..spares.len()).min_by_key(|&at| {
                        let origin = manifest.origin(spares[at]);
                        (failed.contains(&origin), self.latency(origin))
                    });
                    fetches.push(fetch(spares.remove(nearest?)));
                }
            }
        }
        if !failed.is_empty() {
            reader.note(Event::Decode);
            let present = chunks.clone();
            let decode = tokio::task::spawn_blocking(move || erasure::recover(shape, &present));
            let recovered = decode.await.ok()?.ok()?;
            // An origin that fails at once is not fast: its chunks cost their whole recovery.
            for origin in failed.into_iter().filter(|origin| self.named(origin).is_ok()) {
                self.latencies.measured(origin, started.elapsed().as_secs_f32() * 1e3);
            }
            for (index, chunk) in recovered {
                manifest.vouches_for(index, &chunk).then_some(())?;
                reader.keep(manifest, index, chunks[index].insert(chunk)).await;
            }
        }
        chunks.into_iter().take(shape.data).collect()
    }

    async fn chunk(&self, manifest: &Manifest, index: usize) -> Result<Bytes, Fault> {
        let origin = self.named(manifest.origin(index))?;
        let (chunk, took) =
            origin.get(&manifest.chunk_path(index), manifest.shape().chunk_bytes()).await?;
        if !manifest.vouches_for(index, &chunk) {
            return Err(Fault::Damaged("it fails its checksum".to_owned()));
        }
        self.latencies.measured(&origin.name, took.as_secs_f32() * 1e3);
        Ok(chunk)
    }
}

fn note_try<T>(reader: &impl Reader, origin: &str, result: &Result<T, Fault>) {
    let outage = if let Err(Fault::Failed(why)) = result { Some(why.as_str()) } else { None };
    reader.note(Event::Tried { origin, outage });
}

fn report(reader: &impl Reader, origin: &str, path: &str, fault: &Fault) {
    reader.note(Event::Failure { origin, path, why: &fault.to_string() });
}
