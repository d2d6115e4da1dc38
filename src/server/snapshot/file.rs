//! A snapshot's life on disk.
//!
//! Once a server has served, the snapshot that it found holds old values. So a start makes that
//! snapshot unusable, durably and before it serves, whether or not it loads it. If it cannot, it does
//! not serve.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, ErrorKind, Seek, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Instant;

use super::lock::{self, Lock};
use super::{FIRST_CHECKSUM_AT, MAGIC, MembershipCheck, read, write};
use crate::base::Seconds;
use crate::cluster::LastMembership;
use crate::store::Store;

/// Replaces the magic of a snapshot that has been used and cannot be removed.
const USED_MAGIC: &[u8; 8] = b"tideused";
const WRITE_BEHIND_BYTES: i64 = 8 << 20;

pub(super) fn beside(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

pub(super) fn unfinished(path: &Path) -> PathBuf {
    beside(path, ".part")
}

fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new(".")))?
        .sync_all()
}

fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).and_then(|()| sync_folder(path))
}

/// Eight bytes of a file, or `None` if it ends before them.
fn word_at(file: &File, offset: u64) -> io::Result<Option<[u8; 8]>> {
    let mut bytes = [0; 8];
    match file.read_exact_at(&mut bytes, offset) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
        result => result.map(|()| Some(bytes)),
    }
}

/// Tells one snapshot from another, since the first block has the last CAS token.
fn first_checksum(file: &File) -> Option<u64> {
    word_at(file, FIRST_CHECKSUM_AT).ok().flatten().map(u64::from_le_bytes)
}

/// Has the disk start on what has been written, so that the sync at the end has little to wait for.
struct WriteBehind<'a> {
    file: &'a File,
    written: i64,
    started: i64,
}

impl Write for WriteBehind<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.file.write(bytes)?;
        self.written += count as i64;
        if self.written - self.started >= WRITE_BEHIND_BYTES {
            // Linux takes this advice by starting to write the dirty pages. It drops only those
            // of the range that are on the disk already.
            #[cfg(target_os = "linux")]
            let _ = nix::fcntl::posix_fadvise(
                self.file,
                self.started as _,
                (self.written - self.started) as _,
                nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED,
            );
            self.started = self.written;
        }
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Saves the cache and logs how that went. The file appears whole or not at all.
pub(crate) fn save(store: &Store, membership: Option<&LastMembership>, path: &Path, now: Seconds) {
    let (started, name, part) = (Instant::now(), path.display(), unfinished(path));
    let saved = (|| {
        let _ = fs::remove_file(&part);
        let file =
            OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(&part)?;
        let items =
            write(store, membership, WriteBehind { file: &file, written: 0, started: 0 }, now)?;
        file.sync_all()?;
        first_checksum(&file).map_or(Ok(()), |it| lock::set_used(path, it, false))?;
        fs::rename(&part, path)?;
        sync_folder(path).map(|()| items)
    })();
    match saved {
        Ok(items) => {
            let seconds = started.elapsed().as_secs_f32();
            tracing::info!(items, seconds, "saved the cache to {name}");
        }
        Err(error) => {
            let _ = fs::remove_file(&part);
            // Any snapshot that has come here since the start is older than this run's writes.
            if matches!(find(path), Ok(Found::Snapshot(_))) {
                let _ = use_up(path);
            }
            tracing::error!(
                "cannot save the cache to {name}, so the next start will be empty: {error}"
            );
        }
    }
}

/// What is at a snapshot's path.
enum Found {
    Nothing,
    /// Something that no start would load, and why.
    Other(&'static str),
    Snapshot(File),
}

fn find(path: &Path) -> io::Result<Found> {
    match fs::metadata(path) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(Found::Nothing);
        }
        Ok(found) if !found.is_file() => return Ok(Found::Other("it is not a file")),
        other => other?,
    };
    let file = File::open(path)?;
    Ok(match word_at(&file, 0)?.as_ref() {
        Some(MAGIC) => Found::Snapshot(file),
        Some(USED_MAGIC) => Found::Other("a server has run since it was saved"),
        _ => Found::Other(
            "it is not a snapshot of tidecache's, and will be replaced at the next stop",
        ),
    })
}

/// Sees to it that no later start loads the snapshot. It can still be read where it is open.
fn use_up(path: &Path) -> io::Result<()> {
    // Opened first, in case the name goes and the folder then cannot be synced.
    let writable = OpenOptions::new().write(true).open(path);
    remove(path).or_else(|error| {
        let marked =
            writable.and_then(|it| it.write_all_at(USED_MAGIC, 0).and_then(|()| it.sync_all()));
        marked.map_err(|_| error)
    })
}

/// Opens the snapshot, just after its magic, and uses it up. `None` if there is none.
fn open_once(path: &Path) -> io::Result<Option<File>> {
    let mut file = match find(path) {
        Ok(Found::Nothing) => return Ok(None),
        Ok(Found::Other(why)) => return Err(io::Error::other(why)),
        Ok(Found::Snapshot(file)) => file,
        Err(error) => {
            // A later start might be able to read it.
            let _ = remove(path);
            return Err(error);
        }
    };
    use_up(path)?;
    if let Some(checksum) = first_checksum(&file) {
        if lock::is_used(path, checksum) {
            return Err(io::Error::other(format!(
                "it is a copy of a snapshot that a server has already run from, so its values may \
                 be old; to load such a copy anyway, remove {} before the start",
                lock::path_of(path).display()
            )));
        }
        if let Err(error) = lock::set_used(path, checksum, true) {
            tracing::warn!("cannot note that {} has been used: {error}", path.display());
        }
    }
    file.seek_relative(MAGIC.len() as i64)?;
    Ok(Some(file))
}

/// Takes the snapshot at `path` for one run of a server, and has `load` call [`load`]. Keep the
/// result until after [`save`]. After an error the server must not serve. It waits only for the
/// lock, so dropping the future leaves the snapshot as it was.
pub(crate) async fn claim(path: Option<&Path>, load: impl FnOnce()) -> io::Result<Option<Lock>> {
    let Some(path) = path else { return Ok(None) };
    let lock = Lock::take(path).await?;
    load();
    let left = match find(path) {
        Ok(Found::Snapshot(_)) => use_up(path),
        found => found.map(drop),
    };
    left.map(|()| lock).map_err(|error| {
        io::Error::other(format!(
            "cannot remove the snapshot {}, so a later start could bring old values back: {error}; \
             let the server's user write to its folder, or remove it, or start without -e",
            path.display()
        ))
    })
}

/// Uses up the snapshot at `path`, if there is one, and logs how that went.
pub(crate) fn load(store: &Store, check: MembershipCheck<'_>, path: &Path, now: Seconds) {
    let (started, name, part) = (Instant::now(), path.display(), unfinished(path));
    let _ = fs::remove_file(&part);
    let was_there = path.exists();
    let opened = open_once(path);
    let fate = if was_there && !path.exists() { ", which has been removed" } else { "" };
    if let Err(error) = File::create_new(&part).and_then(|_| fs::remove_file(&part)) {
        tracing::error!("the cache will not be saved, because {name} cannot be written: {error}");
    }
    let file = match opened {
        Ok(Some(file)) => BufReader::new(file),
        Ok(None) => return tracing::info!("there is no snapshot at {name}; starting empty"),
        Err(error) => return tracing::warn!("starting empty, without {name}{fate}: {error}"),
    };
    let mut saved = 0;
    let result = read(store, check, file, now, &mut saved);
    let items = store.stats(now).census.items;
    match result {
        Err(error) if items == 0 => tracing::warn!("starting empty, without {name}{fate}: {error}"),
        Err(error) => tracing::warn!(items, "loaded only the start of {name}: {error}"),
        Ok(()) if items < saved => tracing::warn!(
            items,
            saved,
            "loaded {name}; the rest do not fit the memory or item size limit"
        ),
        Ok(()) => tracing::info!(items, seconds = started.elapsed().as_secs_f32(), "loaded {name}"),
    }
}
