//! Who may connect, and how: TLS and logins.

use std::collections::HashSet;
use std::fmt;
use std::path::PathBuf;

use sha2::{Digest, Sha256};

use super::{ConfigError, Secret, secret};

/// The certificate of a server, and which listeners use it. Begin from [`TlsConfig::read`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct TlsConfig {
    /// Whether TCP clients must use TLS, on listeners that do not say otherwise.
    pub clients: bool,
    /// Whether nodes use TLS between them, each showing its certificate. It needs an authority.
    pub peers: bool,
    /// Whether the HTTP listener is HTTPS.
    pub http: bool,
    /// What is asked of clients, also on the HTTP listener. Anything but `None` needs an authority.
    pub client_certificates: ClientCertificates,
    /// Whether TLS 1.2 is accepted beside 1.3.
    pub allow_tls12: bool,
    pub(crate) files: TlsFiles,
    pub(crate) pem: Pem,
}

/// Whether clients must show a certificate. One that is shown must always be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClientCertificates {
    /// None is asked for.
    None,
    /// One is asked for.
    Optional,
    /// A client without one is refused.
    Required,
}

/// How one listener differs from the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ListenTls {
    /// No TLS.
    Off,
    /// TLS, with this rule for clients' certificates.
    On(ClientCertificates),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TlsFiles {
    chain: PathBuf,
    key: PathBuf,
    ca: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pem {
    pub chain: String,
    pub key: Secret,
    pub ca: Option<String>,
}

impl TlsFiles {
    pub(crate) fn read(&self) -> Result<Pem, ConfigError> {
        Ok(Pem {
            chain: secret::read("ssl_chain_cert", &self.chain)?,
            key: secret::read("ssl_key", &self.key)?.into(),
            ca: self.ca.as_ref().map(|path| secret::read("ssl_ca_cert", path)).transpose()?,
        })
    }
}

impl TlsConfig {
    /// TLS for clients, from PEM files: a certificate chain, its key, and the authorities that
    /// clients' and peers' certificates must come from. They are read now, and at each reload.
    ///
    /// # Errors
    ///
    /// If a file cannot be read.
    pub fn read(chain: PathBuf, key: PathBuf, ca: Option<PathBuf>) -> Result<Self, ConfigError> {
        // A daemon leaves its directory, and must still find them.
        let absolute = |path: PathBuf| std::path::absolute(&path).unwrap_or(path);
        let files = TlsFiles { chain: absolute(chain), key: absolute(key), ca: ca.map(absolute) };
        let client_certificates = ClientCertificates::None;
        Ok(Self {
            clients: true,
            peers: false,
            http: false,
            client_certificates,
            allow_tls12: true,
            pem: files.read()?,
            files,
        })
    }
}

/// The users who may log in. Only digests are kept, so looking one up tells nothing by its timing.
#[derive(Clone, PartialEq)]
pub struct Logins(HashSet<[u8; 32]>);

fn digest(user: &[u8], password: &[u8]) -> [u8; 32] {
    Sha256::new()
        .chain_update(user.len().to_le_bytes())
        .chain_update(user)
        .chain_update(password)
        .finalize()
        .into()
}

impl Logins {
    /// Reads `user:password` lines. Blank lines are passed over, and a password may hold colons.
    ///
    /// # Errors
    ///
    /// If a line is not of that form, or there is none. The message does not repeat the line.
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        let refuse = |problem: String| ConfigError::of("auth_file", problem);
        let mut logins = HashSet::new();
        for (line, number) in text
            .lines()
            .flat_map(|line| line.split('\r'))
            .zip(1..)
            .filter(|(line, _)| !line.trim().is_empty())
        {
            match line.split_once(':') {
                Some((user, password))
                    if !user.is_empty()
                        && !user.contains(char::is_whitespace)
                        && !password.is_empty() =>
                {
                    logins.insert(digest(user.as_bytes(), password.as_bytes()));
                }
                _ => {
                    return Err(refuse(format!(
                        "line {number} is not `user:password`, with no space in the user's name"
                    )));
                }
            }
        }
        if logins.is_empty() {
            Err(refuse("the file names no user; write `user:password` lines".to_owned()))
        } else {
            Ok(Self(logins))
        }
    }

    pub(crate) fn admit(&self, user: &[u8], password: &[u8]) -> bool {
        self.0.contains(&digest(user, password))
    }
}

impl fmt::Debug for Logins {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Logins({})", self.0.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn logins_are_read_with_any_line_ends_and_matched_whole() {
        let logins = Logins::parse("ada:open: sesame\r\n\r\nbob:x\rcy:y").unwrap();
        assert!(
            logins.admit(b"ada", b"open: sesame")
                && logins.admit(b"bob", b"x")
                && logins.admit(b"cy", b"y")
        );
        assert!(
            !logins.admit(b"ada", b"open")
                && !logins.admit(b"bo", b"bx")
                && !logins.admit(b"bob", b"y")
        );
    }

    #[test]
    fn a_bad_line_is_named_and_not_repeated() {
        for text in ["a:b\nhunter2", "a:b\n:hunter2", "a:b\na b:hunter2", "a:b\nhunter2:"] {
            let error = Logins::parse(text).unwrap_err().to_string();
            assert!(error.contains("line 2") && !error.contains("hunter2"), "{error}");
        }
        assert!(Logins::parse("\n").is_err());
    }
}
