//! Writing an object: its chunks, then its manifests, and last the removal of what it replaces.
//! Whichever manifest a reader finds on the way, that version is whole or has a successor.

use std::time::SystemTime;

use futures_util::future::join_all;

use super::erasure;
use super::layout::{Manifest, Name, Shape};
use super::origin::{Fault, Origins};

/// Chunks are dealt to `origins` in turn, data first.
pub(crate) struct Placement<'a> {
    pub shape: Shape,
    pub origins: &'a [&'a str],
}

impl Placement<'_> {
    /// The most chunks that the loss of one origin takes with it.
    pub(crate) fn worst_loss(&self) -> usize {
        (self.shape.data + self.shape.parity).div_ceil(self.origins.len())
    }
}

impl Origins {
    /// Calls `progress` for each chunk written. Returns warnings about what was left undone.
    pub(crate) async fn write(
        &self,
        name: Name<'_>,
        content: Vec<u8>,
        placement: &Placement<'_>,
        progress: impl Fn(),
    ) -> Result<Vec<String>, String> {
        let chunks = erasure::encode(placement.shape, content).map_err(|it| it.to_string())?;
        let old = join_all(self.all.iter().map(|origin| Self::manifest_at(origin, name))).await;
        let mut old: Vec<_> = old.into_iter().flatten().collect();
        old.sort_by_key(|manifest| manifest.version);
        old.dedup_by_key(|manifest| manifest.version);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
        let version = now.max(old.last().map_or(0, |newest| newest.version.saturating_add(1)));
        let homes = placement.origins.iter().copied().cycle();
        let manifest = &Manifest::new(name, version, placement.shape, homes.zip(&chunks));

        let progress = &progress;
        let uploads = chunks.iter().enumerate().map(|(index, chunk)| async move {
            let origin = self.named(manifest.origin(index))?;
            origin.put(&manifest.chunk_path(index), chunk.clone()).await.map(|()| progress())
        });
        let mut uploads = join_all(uploads).await.into_iter().enumerate();
        if let Some((index, Err(why))) = uploads.find(|(_, outcome)| outcome.is_err()) {
            self.remove_chunks(manifest).await;
            return Err(format!("origin {}: {why}; nothing is replaced", manifest.origin(index)));
        }

        let (path, bytes) = (name.manifest_path(), manifest.to_bytes());
        let copies = join_all(self.all.iter().map(|origin| origin.put(&path, bytes.clone()))).await;
        let mut warnings = Vec::new();
        for (origin, copy) in self.names().zip(copies) {
            let Err(why) = copy else { continue };
            let problem = format!("origin {origin} did not take the manifest: {why}");
            if (0..chunks.len()).any(|index| manifest.origin(index) == origin) {
                return Err(format!("{problem}; until a put succeeds, either version may be read"));
            }
            warnings.push(format!("{problem}; put the object again once it is back"));
        }
        for replaced in old.iter().filter(|old| old.version != version) {
            warnings.extend(self.remove_chunks(replaced).await);
        }
        Ok(warnings)
    }

    /// Returns a line for each chunk that stays.
    async fn remove_chunks(&self, manifest: &Manifest) -> Vec<String> {
        let shape = manifest.shape();
        let removals = (0..shape.data + shape.parity).map(|index| async move {
            let (origin, path) = (manifest.origin(index), manifest.chunk_path(index));
            match async { self.named(origin)?.delete(&path).await }.await {
                Ok(()) | Err(Fault::Absent) => None,
                Err(why) => Some(format!("origin {origin} keeps the unused {path}: {why}")),
            }
        });
        join_all(removals).await.into_iter().flatten().collect()
    }
}
