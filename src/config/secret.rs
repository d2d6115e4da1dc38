//! Secrets, and the files that hold them. No error here repeats what a file holds.

use std::fmt;
use std::fs::File;
use std::path::{Path, PathBuf};

use super::{ConfigError, file};

/// Text that is never printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub(crate) fn expose(&self) -> &str {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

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
    pub fn finish(self, file_key: &'static str) -> Result<Option<Secret>, ConfigError> {
        match (self.text, self.file) {
            (Some(_), Some(_)) => {
                let other = file_key.trim_end_matches("_file");
                Err(ConfigError::of(file_key, format!("`{other}` is set too; give only one")))
            }
            (None, Some(path)) => read_line(file_key, &path).map(Some),
            (text, None) => Ok(text),
        }
    }
}

/// The text of the file that the setting `key` names.
pub(crate) fn read(key: &'static str, path: &Path) -> Result<String, ConfigError> {
    let unreadable =
        |why: String| ConfigError::of(key, format!("cannot read {}: {why}", path.display()));
    let bytes = File::open(path).and_then(file::read_bounded);
    String::from_utf8(bytes.map_err(|error| unreadable(error.to_string()))?)
        .map_err(|_| unreadable("it is not text; write binary data as hex or base64".to_owned()))
}

/// A file's one line, without the white space around it, as a flag would give it.
pub(crate) fn read_line(key: &'static str, path: &Path) -> Result<Secret, ConfigError> {
    let problem = match read(key, path)?.trim() {
        "" => "is empty",
        text if text.contains(['\r', '\n']) => "has more than one line",
        line => return Ok(line.to_owned().into()),
    };
    Err(ConfigError::of(key, format!("{} {problem}; put the secret on one line", path.display())))
}
