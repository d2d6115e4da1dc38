//! The places that hold objects, and single requests to them, each within its limits.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use super::s3;
use crate::coded::latency::Latencies;
use crate::config::{self, CodedConfig, Place};

/// The most requests out at one origin. Others wait, and that counts towards their time limit.
pub(crate) const MAX_REQUESTS: usize = 32;
const MAX_REASON_CHARS: usize = 300;
const NO_BUCKET: &str = "its bucket does not exist";

/// Why a request to an origin failed.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("not found")]
    Absent,
    #[error("{0}")]
    Damaged(String),
    #[error("{0}")]
    Failed(String),
}

impl From<object_store::Error> for Fault {
    fn from(error: object_store::Error) -> Self {
        let cause = std::iter::successors(Some(&error as &dyn Error), |&it| it.source()).last();
        let text = cause.unwrap_or(&error).to_string();
        let is_absent = matches!(error, object_store::Error::NotFound { .. });
        let text = match s3::error_code(&text) {
            None | Some((_, "NoSuchKey")) if is_absent => return Self::Absent,
            Some((_, "NoSuchBucket")) => format!("{NO_BUCKET}; create it, or correct the `url`"),
            // The rest of the reply differs from one request to the next.
            Some((status, code)) => format!("{status}{code}"),
            None => text,
        };
        // It may quote the server, whose words must not pass for lines of our log.
        Self::Failed(text.replace(char::is_control, " ").chars().take(MAX_REASON_CHARS).collect())
    }
}

/// Every origin that has a URL, in the order of the settings.
pub(crate) struct Origins {
    pub(super) all: Vec<OriginStore>,
    pub(super) latencies: Arc<Latencies>,
    pub(super) max_object_bytes: u64,
}

impl Origins {
    /// Sends no request.
    pub(crate) fn open(config: &CodedConfig, latencies: Arc<Latencies>) -> Result<Self, String> {
        let all = config.origins.iter().filter_map(|origin| {
            let opened = OriginStore::open(origin, origin.url.as_deref()?);
            Some(opened.map_err(|why| format!("origin {}: {why}", origin.name)))
        });
        let all = all.collect::<Result<_, _>>()?;
        Ok(Self { all, latencies, max_object_bytes: config.max_object_bytes })
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.all.iter().map(|origin| origin.name.as_str())
    }

    pub(super) fn named(&self, name: &str) -> Result<&OriginStore, Fault> {
        let origin = self.all.iter().find(|origin| origin.name == name);
        origin.ok_or_else(|| Fault::Failed("the settings give this origin no `url`".to_owned()))
    }
}

pub(super) struct OriginStore {
    pub name: String,
    store: Arc<dyn ObjectStore>,
    root: Path,
    folder: Option<Arc<std::path::Path>>,
    time_limit: Duration,
    turns: Arc<Semaphore>,
}

impl OriginStore {
    fn open(config: &config::Origin, url: &str) -> Result<Self, String> {
        let (store, root, folder): (Arc<dyn ObjectStore>, _, _) = match Place::parse(url)? {
            Place::Bucket { name, prefix } => {
                (Arc::new(s3::open(config, name)?), Path::parse(prefix), None)
            }
            Place::Folder(path) => {
                let store = Arc::new(LocalFileSystem::new().with_fsync(true));
                (store, Path::from_absolute_path(path), Some(std::path::Path::new(path).into()))
            }
        };
        Ok(Self {
            name: config.name.clone(),
            store,
            root: root.map_err(|error| error.to_string())?,
            folder,
            time_limit: config.timeout,
            turns: Arc::new(Semaphore::new(MAX_REQUESTS)),
        })
    }

    /// A file of at most `most` bytes, and the time that the origin took over it.
    pub(super) async fn get(&self, path: &str, most: usize) -> Result<(Bytes, Duration), Fault> {
        let folder = self.folder.clone();
        self.request(path, move |store, path| async move {
            let started = Instant::now();
            let file = match (store.get(&path).await.map_err(Fault::from), folder) {
                (Err(Fault::Absent), Some(folder)) => return Err(absence_in(folder).await),
                (file, _) => file?,
            };
            if file.meta.size > most as u64 {
                return Err(Fault::Damaged(format!("it is longer than {most} bytes")));
            }
            Ok((file.bytes().await?, started.elapsed()))
        })
        .await
    }

    pub(super) async fn put(&self, path: &str, bytes: Bytes) -> Result<(), Fault> {
        let put = self.request(path, |store, path| async move {
            store.put(&path, bytes.into()).await?;
            Ok(())
        });
        put.await.map_err(|fault| match fault {
            Fault::Absent => Fault::Failed(NO_BUCKET.to_owned()),
            other => other,
        })
    }

    pub(super) async fn delete(&self, path: &str) -> Result<(), Fault> {
        self.request(path, |store, path| async move { Ok(store.delete(&path).await?) }).await
    }

    /// Runs `work` as a task of its own, so that it goes on while its caller is busy.
    async fn request<T: Send + 'static, F: Future<Output = Result<T, Fault>> + Send + 'static>(
        &self,
        path: &str,
        work: impl FnOnce(Arc<dyn ObjectStore>, Path) -> F,
    ) -> Result<T, Fault> {
        let failed = |error: &dyn Error| Fault::Failed(error.to_string());
        let late = || Fault::Failed(format!("no answer in {} ms", self.time_limit.as_millis()));
        let path = Path::parse(format!("{}/{path}", self.root)).map_err(|it| failed(&it))?;
        let deadline = Instant::now() + self.time_limit;
        let turn = timeout_at(deadline, Arc::clone(&self.turns).acquire_owned()).await;
        let turn = turn.map_err(|_| late())?;
        let (work, is_folder) = (work(Arc::clone(&self.store), path), self.folder.is_some());
        let task = tokio::spawn(async move {
            let _turn = turn;
            // A call to a hung file system cannot be cancelled, so it keeps its turn until it ends.
            if is_folder { Some(work.await) } else { timeout_at(deadline, work).await.ok() }
        });
        let outcome = timeout_at(deadline, task).await.map_err(|_| late())?;
        outcome.map_err(|it| failed(&it))?.ok_or_else(late)?
    }
}

/// Tells a file that is missing from a folder that is.
async fn absence_in(folder: Arc<std::path::Path>) -> Fault {
    let check = tokio::task::spawn_blocking(move || match folder.is_dir() {
        true => Fault::Absent,
        false => Fault::Failed(format!(
            "its folder {} does not exist; create or mount it, or correct the `url`",
            folder.display()
        )),
    });
    check.await.unwrap_or_else(|error| Fault::Failed(error.to_string()))
}
