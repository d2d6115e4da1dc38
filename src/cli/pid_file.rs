//! The file that holds the process id while the server runs.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tracing::warn;

/// Removes the file when dropped.
pub(super) struct PidFile(PathBuf);

impl PidFile {
    /// A failure is only logged: memcached starts regardless, and set-ups have come to rely on it.
    pub(super) fn write(path: PathBuf) -> Option<Self> {
        if let Err(error) = replace(&path, &contents()) {
            warn!("cannot write the pid file {}: {error}", path.display());
            return None;
        }
        Some(Self(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // A successor may already have put its own id there.
        if fs::read_to_string(&self.0).is_ok_and(|text| text == contents())
            && let Err(error) = fs::remove_file(&self.0)
        {
            warn!("cannot remove the pid file {}: {error}", self.0.display());
        }
    }
}

fn contents() -> String {
    format!("{}\n", std::process::id())
}

/// Writes beside `path` and renames, so that no reader sees a part of `text`.
pub(super) fn replace(path: &Path, text: &str) -> io::Result<()> {
    if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
        return Err(io::Error::other("something other than a regular file is there"));
    }
    let mut draft = path.as_os_str().to_owned();
    draft.push(format!(".{:08x}.tmp", fastrand::u32(..)));
    let mut file = File::create_new(&draft)?;
    file.write_all(text.as_bytes()).and_then(|()| fs::rename(&draft, path)).inspect_err(|_| {
        let _ = fs::remove_file(&draft);
    })
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileTypeExt;

    use super::*;

    #[test]
    fn it_replaces_a_stale_file_and_leaves_nothing_behind() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("pid");
        fs::write(&path, "stale").unwrap();
        let pid_file = PidFile::write(path.clone());
        assert_eq!(fs::read_to_string(&path).unwrap().trim().parse(), Ok(std::process::id()));
        drop(pid_file);
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
    }

    #[test]
    fn a_successors_file_is_kept() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("pid");
        let pid_file = PidFile::write(path.clone());
        fs::write(&path, "0\n").unwrap();
        drop(pid_file);
        assert!(path.exists());
    }

    #[test]
    fn a_special_file_is_never_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("fifo");
        nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU).unwrap();
        assert!(PidFile::write(path.clone()).is_none());
        assert!(fs::metadata(path).unwrap().file_type().is_fifo());
    }
}
