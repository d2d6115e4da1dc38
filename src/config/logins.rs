//! The users who may log in, and the files that list them.

use std::collections::HashSet;
use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::{ConfigError, secret};
use crate::base::reload::{Reloadable, absolute};

/// A file with a mistake on every line must not flood the log.
const MAX_WARNINGS: usize = 20;

/// The users who may log in. Only digests are kept, so looking one up tells nothing by its timing.
#[derive(Clone)]
pub struct Logins {
    digests: Reloadable<Digests>,
    file: Option<Arc<File>>,
}

type Digests = HashSet<[u8; 32]>;

/// How memcached would read a file.
#[derive(Default)]
pub(super) struct Dialect {
    /// With `-S`, the host's name. SASL adds it to a user's name that has no `@`.
    pub realm: Option<Vec<u8>>,
    /// The file of `MEMCACHED_SASL_PWDB`. A password in it may be followed by more fields, a line
    /// that is no login is passed over, and a change counts from the next login.
    pub is_sasl_database: bool,
}

struct File {
    path: PathBuf,
    dialect: Dialect,
    last_read: Mutex<Option<Stamp>>,
}

// The stamp is only ever replaced whole.
impl std::panic::RefUnwindSafe for File {}

/// A file's inode, size, and time of change in seconds and nanoseconds.
type Stamp = (u64, u64, i64, i64);

fn stamp(path: &Path) -> Option<Stamp> {
    path.metadata().ok().map(|it| (it.ino(), it.size(), it.ctime(), it.ctime_nsec()))
}

impl Logins {
    /// Reads `user:password` lines. Blank lines and those that start with `#` are passed over, and
    /// a password may hold colons. A line that looks like a slip gets a warning in the log.
    ///
    /// # Errors
    ///
    /// If a line has no colon, or there is no user. The message does not repeat the line.
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        let digests = Dialect::default().parse_aloud(text.as_bytes(), "the logins")?;
        Ok(Self { digests: Reloadable::new(digests), file: None })
    }

    pub(super) fn read(path: PathBuf, dialect: Dialect) -> Result<Self, ConfigError> {
        let file = File { path: absolute(path), dialect, last_read: Mutex::default() };
        Ok(Self { digests: Reloadable::new(file.read()?), file: Some(file.into()) })
    }

    /// Reads the file again, if there is one, and says whether it was usable.
    pub(crate) fn reload(&self) -> Option<bool> {
        self.file.as_ref().map(|file| self.digests.reload("logins", file.read()))
    }

    pub(crate) fn reload_failed(&self) -> bool {
        self.digests.failed()
    }

    pub(crate) fn admit(&self, user: &[u8], password: &[u8]) -> bool {
        if let Some(file) = self.file.as_ref().filter(|file| file.dialect.is_sasl_database)
            && stamp(&file.path) != *file.last_read.lock()
        {
            self.reload();
        }
        self.digests.get().contains(&digest(user, password))
    }
}

impl File {
    fn read(&self) -> Result<Digests, ConfigError> {
        let before = stamp(&self.path);
        let read = secret::read_bytes("auth_file", &self.path)
            .and_then(|bytes| self.dialect.parse_aloud(&bytes, self.path.display()));
        *self.last_read.lock() = before;
        read
    }
}

impl Dialect {
    fn parse_aloud(&self, text: &[u8], name: impl fmt::Display) -> Result<Digests, ConfigError> {
        let mut warnings = Vec::new();
        let parsed = self.parse(text, &mut warnings);
        for (number, warning) in warnings.iter().take(MAX_WARNINGS) {
            tracing::warn!("line {number} of {name} {warning}");
        }
        parsed.map_err(|problem| ConfigError::of("auth_file", format!("{name}: {problem}")))
    }

    fn parse(
        &self,
        text: &[u8],
        warnings: &mut Vec<(usize, &'static str)>,
    ) -> Result<Digests, String> {
        if text.contains(&0) {
            return Err("it is not text; a sasldb2 database cannot be read, \
                        so write its users as `user:password` lines"
                .to_owned());
        }
        let lines = text
            .split(|&byte| byte == b'\n')
            .flat_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\r'));
        let mut digests = Digests::new();
        for (line, number) in lines.zip(1..).filter(|(line, _)| !line.trim_ascii().is_empty()) {
            let is_comment = line.trim_ascii().starts_with(b"#");
            let warning = match memchr::memchr(b':', line) {
                Some(_) if is_comment => Some("is a comment here; memcached takes it for a login"),
                None if is_comment => None,
                Some(colon) => self.add(&line[..colon], &line[colon + 1..], &mut digests),
                None if self.is_sasl_database => Some("is not `user:password`, and is ignored"),
                None => {
                    return Err(format!("line {number} is not `user:password`; mend or remove it"));
                }
            };
            warnings.extend(warning.map(|warning| (number, warning)));
        }
        if digests.is_empty() {
            return Err("it names no user; write `user:password` lines".to_owned());
        }
        Ok(digests)
    }

    /// Adds every way to log in that one line allows, and returns a warning if the line deserves one.
    fn add(&self, name: &[u8], password: &[u8], digests: &mut Digests) -> Option<&'static str> {
        let user = name.trim_ascii();
        if user.is_empty() || password.trim_ascii().is_empty() {
            return Some("lacks a user or a password, and is ignored");
        }
        let realm = self.realm.as_deref().zip(memchr::memrchr(b'@', user));
        let local =
            realm.filter(|&(realm, at)| user[at + 1..] == *realm).map(|(_, at)| &user[..at]);
        let field_end =
            memchr::memchr(b':', password).filter(|&at| self.is_sasl_database && at > 0);
        let passwords = [password, password.trim_ascii()];
        for password in passwords.into_iter().chain(field_end.map(|at| &password[..at])) {
            digests.extend([user].into_iter().chain(local).map(|user| digest(user, password)));
        }
        if user != name || passwords[0] != passwords[1] {
            Some("has white space around the user or the password, which clients need not send")
        } else if user.contains(&b' ') {
            Some("has a space in the user's name, so only binary clients can use it")
        } else if memchr::memmem::find(password, b" #").is_some() {
            Some("has ` #` in its password; a comment needs a line of its own")
        } else if realm.is_some() && local.is_none() {
            Some(
                "has a name whose `@` part is not this host's name, so clients must send all of it",
            )
        } else {
            None
        }
    }
}

fn digest(user: &[u8], password: &[u8]) -> [u8; 32] {
    Sha256::new()
        .chain_update(user.len().to_le_bytes())
        .chain_update(user)
        .chain_update(password)
        .finalize()
        .into()
}

impl PartialEq for Logins {
    fn eq(&self, other: &Self) -> bool {
        self.digests.get() == other.digests.get()
    }
}

impl fmt::Debug for Logins {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Logins({})", self.digests.get().len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks that exactly these `user=password` pairs may log in, and returns the lines warned of.
    fn admits(dialect: &Dialect, text: &[u8], pairs: &[&[u8]]) -> Vec<usize> {
        let expected = pairs.iter().map(|pair| {
            let at = memchr::memchr(b'=', pair).unwrap();
            digest(&pair[..at], &pair[at + 1..])
        });
        let mut warnings = Vec::new();
        assert_eq!(dialect.parse(text, &mut warnings).unwrap(), expected.collect());
        warnings.into_iter().map(|(line, _)| line).collect()
    }

    #[test]
    fn logins_are_read_with_any_line_ends_and_matched_whole() {
        let text = b"ada:open: sesame\r\n\r\nbob:x\rcy@host:caf\xe9";
        let pairs: [&[u8]; _] = [b"ada=open: sesame", b"bob=x", b"cy@host=caf\xe9"];
        assert_eq!(admits(&Dialect::default(), text, &pairs), [0; 0]);
        assert_ne!(digest(b"bob", b"x"), digest(b"bo", b"bx"));
    }

    #[test]
    fn slips_of_the_hand_are_warned_of_and_lock_nobody_out() {
        let text = b"# users\r\nada:one \r\n #bob:two\r\n cy :3\r\ndi:\r\n:x\r\ne f:4\r\ng:5 # old";
        let pairs: [&[u8]; _] = [b"ada=one", b"ada=one ", b"cy=3", b"e f=4", b"g=5 # old"];
        assert_eq!(admits(&Dialect::default(), text, &pairs), [2, 3, 4, 5, 6, 7, 8]);
    }

    #[test]
    fn a_sasl_database_has_realms_and_further_fields() {
        let dialect = Dialect { realm: Some(b"here".to_vec()), is_sasl_database: true };
        let text = b"a@here:1\nb@there:2\njunk\nc:3:note";
        let pairs: [&[u8]; _] = [b"a=1", b"a@here=1", b"b@there=2", b"c=3", b"c=3:note"];
        assert_eq!(admits(&dialect, text, &pairs), [2, 3]);
    }

    #[test]
    fn a_bad_file_is_explained_and_not_repeated() {
        for (text, cause) in
            [("a:b\nhunter2", "line 2"), ("#a:hunter2\n", "no user"), ("a:hunter2\0", "sasldb2")]
        {
            let error = Logins::parse(text).unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
        }
    }
}
