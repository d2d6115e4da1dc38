//! Which listeners use TLS, and with which files.

use std::path::PathBuf;

use super::{ConfigError, Secret, secret};
use crate::base::reload::absolute;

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
    pub chain: PathBuf,
    pub key: PathBuf,
    pub ca: Option<PathBuf>,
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
            chain: secret::read_pem("ssl_chain_cert", &self.chain)?,
            key: secret::read_pem("ssl_key", &self.key)?.into(),
            ca: self.ca.as_ref().map(|path| secret::read_pem("ssl_ca_cert", path)).transpose()?,
        })
    }
}

impl TlsConfig {
    /// TLS for clients, from PEM or DER files: a certificate chain, its key, and the authorities that
    /// clients' and peers' certificates must come from. They are read now, and at each reload.
    ///
    /// # Errors
    ///
    /// If a file cannot be read.
    pub fn read(chain: PathBuf, key: PathBuf, ca: Option<PathBuf>) -> Result<Self, ConfigError> {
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
