//! Secrets, and the files that hold them. No error here repeats what a file holds.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use super::{ConfigError, file};
use crate::base::reload::{Reloadable, absolute};

/// Text that is never printed.
#[derive(Clone)]
pub struct Secret {
    text: String,
    file: Option<Arc<SecretFile>>,
}

struct SecretFile {
    key: &'static str,
    path: PathBuf,
    /// What a new text must pass.
    check: Check,
    text: Reloadable<String>,
}

type Check = fn(&str) -> Result<(), ConfigError>;

impl Secret {
    /// The text as it was at the start.
    pub(crate) fn expose(&self) -> &str {
        &self.text
    }

    /// The text as it was at the last reload.
    pub(crate) fn current(&self) -> Arc<String> {
        self.file.as_ref().map_or_else(|| self.text.clone().into(), |file| file.text.get())
    }

    /// The one line of the file that the setting `key` names, now and at each reload.
    pub(super) fn from_file(
        key: &'static str,
        path: PathBuf,
        check: Check,
    ) -> Result<Self, ConfigError> {
        let Self { text, .. } = read_line(key, &path)?;
        let file =
            SecretFile { key, path: absolute(path), check, text: Reloadable::new(text.clone()) };
        Ok(Self { text, file: Some(file.into()) })
    }

    /// Reads the file again, if there is one, and says whether it was usable.
    pub(crate) fn reload(&self, what: &str) -> Option<bool> {
        let SecretFile { key, path, check, text } = self.file.as_deref()?;
        let read = read_line(key, path).and_then(|new| check(&new.text).map(|()| new.text));
        Some(text.reload(what, read))
    }

    pub(crate) fn reload_failed(&self) -> bool {
        self.file.as_ref().is_some_and(|file| file.text.failed())
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self { text, file: None }
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for Secret {}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// A secret that may be given as text or as a file.
#[derive(Default)]
pub(super) struct Source {
    pub text: Option<Secret>,
    pub file: Option<PathBuf>,
}

impl Source {
    /// `key` is the setting that names the file.
    pub fn finish(self, key: &'static str, check: Check) -> Result<Option<Secret>, ConfigError> {
        match (self.text, self.file) {
            (Some(_), Some(_)) => {
                let other = key.trim_end_matches("_file");
                Err(ConfigError::of(key, format!("`{other}` is set too; give only one")))
            }
            (None, Some(path)) => Secret::from_file(key, path, check).map(Some),
            (text, None) => Ok(text),
        }
    }
}

fn unreadable(key: &'static str, path: &Path, why: impl fmt::Display) -> ConfigError {
    ConfigError::of(key, format!("cannot read {}: {why}", path.display()))
}

/// The bytes of the file that the setting `key` names.
pub(super) fn read_bytes(key: &'static str, path: &Path) -> Result<Vec<u8>, ConfigError> {
    File::open(path).and_then(file::read_bounded).map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => {
            let user = nix::unistd::Uid::effective();
            unreadable(key, path, format!("{error}; let the user with id {user} read it"))
        }
        _ => unreadable(key, path, error),
    })
}

/// A file of certificates or a key, as PEM text.
pub(crate) fn read_pem(key: &'static str, path: &Path) -> Result<String, ConfigError> {
    crate::base::pem::to_text(&read_bytes(key, path)?).map_err(|why| unreadable(key, path, why))
}

/// A file's one line, without the white space around it, as a flag would give it.
pub(crate) fn read_line(key: &'static str, path: &Path) -> Result<Secret, ConfigError> {
    let text = String::from_utf8(read_bytes(key, path)?)
        .map_err(|_| unreadable(key, path, "it is not text; write binary data as hex or base64"))?;
    let problem = match text.trim() {
        "" => "is empty",
        text if text.contains(['\r', '\n']) => "has more than one line",
        line => return Ok(line.to_owned().into()),
    };
    Err(ConfigError::of(key, format!("{} {problem}; put the secret on one line", path.display())))
}

#[cfg(test)]
mod tests {
    use crate::config::testing::node;

    #[test]
    fn a_secret_file_is_read_as_editors_save_it_and_never_quoted() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let read = |bytes: &[u8]| {
            std::fs::write(&file, bytes).unwrap();
            node(&format!("cluster_secret_file={}", file.path().display()))
        };
        let wide: Vec<_> =
            "\u{feff}hunter2\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [&b"hunter2"[..], b"hunter2\n", b"\xef\xbb\xbfhunter2\r\n\r\n", &wide] {
            assert_eq!(read(saved), node("cluster_secret=hunter2"));
        }
        for (saved, problem) in
            [(&b"\n"[..], "empty"), (b"hunter2\nb", "one line"), (b"hunter2\xff", "not text")]
        {
            let error = read(saved).unwrap_err();
            assert!(error.contains(problem) && !error.contains("hunter2"), "{error}");
        }
    }
}
