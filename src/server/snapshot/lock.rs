//! The lock that gives one server at a time the use of a snapshot, from before its load until after
//! its save. It is an `flock` on a file beside the snapshot, so it ends with its process.
//!
//! The file also lists the snapshots that have been used, so that a copy of one is not loaded again.
//! It is text: the line `tidecache used snapshots 1`, then one checksum a line, in hexadecimal.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::file::{beside, unfinished};

/// How long a start waits for another server that shows no sign of saving.
const STOP_WAIT: Duration = Duration::from_secs(15);
/// How long it waits in all.
const SAVE_WAIT: Duration = Duration::from_secs(600);
/// Release 0.1.0 takes no lock. Its unfinished file counts as abandoned once it is this old.
const ABANDONED_AFTER: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(10);

const HEADING: &str = "tidecache used snapshots 1";
/// The list keeps this many of the latest.
const MAX_USED: usize = 200;
const MAX_LIST_BYTES: u64 = 4096;

/// Held until it is dropped.
pub(crate) struct Lock {
    file: File,
    path: PathBuf,
}

pub(super) fn path_of(snapshot: &Path) -> PathBuf {
    beside(snapshot, ".lock")
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

impl Lock {
    /// Waits until no other server uses the snapshot. `None` if no lock can be had in its folder.
    pub(super) async fn take(snapshot: &Path) -> io::Result<Option<Self>> {
        let (started, name) = (Instant::now(), snapshot.display());
        let (mut saving_at, mut has_logged) = (started, false);
        loop {
            let last_write = fs::metadata(unfinished(snapshot)).and_then(|it| it.modified()).ok();
            let age = last_write.and_then(|it| it.elapsed().ok());
            if age.is_none_or(|age| age > ABANDONED_AFTER) {
                match Self::try_take(path_of(snapshot)) {
                    Ok(lock) => return Ok(Some(lock)),
                    Err(TryLockError::WouldBlock) => {}
                    Err(TryLockError::Error(error)) => {
                        let lock = path_of(snapshot);
                        tracing::warn!(
                            "cannot lock {}, so no other server may be given {name}: {error}",
                            lock.display()
                        );
                        return Ok(None);
                    }
                }
            }
            if last_write.is_some() {
                saving_at = Instant::now();
            }
            if saving_at.elapsed() > STOP_WAIT || started.elapsed() > SAVE_WAIT {
                return Err(io::Error::other(format!(
                    "another server is still using the snapshot {name} after {} s; stop that \
                     server first, or give each its own file with -e",
                    started.elapsed().as_secs()
                )));
            }
            if !std::mem::replace(&mut has_logged, true) {
                tracing::info!("waiting for another server to stop and save {name}");
            }
            sleep(POLL).await;
        }
    }

    fn try_take(path: PathBuf) -> Result<Self, TryLockError> {
        // A file that cannot be written can still be locked.
        let file = open(&path).or_else(|error| File::open(&path).map_err(|_| error));
        let file = file.map_err(TryLockError::Error)?;
        file.try_lock()?;
        // The last server may have removed the file after it was opened here.
        let inode = file.metadata().map_err(TryLockError::Error)?.ino();
        match fs::metadata(&path) {
            Ok(named) if named.ino() == inode => Ok(Self { file, path }),
            _ => Err(TryLockError::WouldBlock),
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.file.metadata().is_ok_and(|it| it.len() == 0) {
            let _ = fs::remove_file(&self.path);
        }
        // A child of a program that embeds the server may still have the file open.
        let _ = self.file.unlock();
    }
}

fn used(snapshot: &Path) -> Vec<u64> {
    let mut list = String::new();
    let _ = File::open(path_of(snapshot))
        .and_then(|file| file.take(MAX_LIST_BYTES).read_to_string(&mut list));
    list.lines().filter_map(|line| u64::from_str_radix(line, 16).ok()).collect()
}

/// Whether a server has started from the snapshot whose first block has this checksum.
pub(super) fn is_used(snapshot: &Path, checksum: u64) -> bool {
    used(snapshot).contains(&checksum)
}

/// Puts a checksum on the list, or takes it off because the same snapshot has been saved anew.
pub(super) fn set_used(snapshot: &Path, checksum: u64, is_used: bool) -> io::Result<()> {
    let mut all = used(snapshot);
    if all.contains(&checksum) == is_used {
        return Ok(());
    }
    all.retain(|&it| it != checksum);
    all.extend(is_used.then_some(checksum));
    let lines = all[all.len().saturating_sub(MAX_USED)..].iter().map(|it| format!("{it:016x}\n"));
    let list = format!("{HEADING}\n{}", lines.collect::<String>());
    // In place, because the lock is on this very file.
    let mut file = open(&path_of(snapshot))?;
    file.write_all(list.as_bytes())?;
    file.set_len(list.len() as u64)?;
    file.sync_all()
}
