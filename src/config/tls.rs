//! The server's certificate and whom it trusts, for every listener. A reload affects only
//! connections made after it.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustls::pki_types::ServerName;
use rustls::server::WebPkiClientVerifier;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, HandshakeKind, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use super::security::Pem;
use super::{ClientCertificates, ConfigError, TlsConfig};
use crate::base::pem::{self, Authorities, Expiry, Explained, cryptography, in_plain_words};
use crate::base::reload::Reloadable;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);

#[derive(Debug)]
struct Contexts {
    anonymous: Arc<ServerConfig>,
    /// Only with an authority to check against.
    checking: Option<Checking>,
    expiry: Option<Arc<Expiry>>,
    read_at: Instant,
}

#[derive(Debug)]
struct Checking {
    optional: Arc<ServerConfig>,
    required: Arc<ServerConfig>,
    calling: Arc<ClientConfig>,
}

impl Contexts {
    fn new(config: &TlsConfig, Pem { chain, key, ca }: &Pem) -> Result<Self, ConfigError> {
        let blame = |key, path: &Path, problem| {
            ConfigError::of(key, format!("{}: {problem}", path.display()))
        };
        let in_chain = |problem| blame("ssl_chain_cert", &config.files.chain, problem);
        let in_ca = |problem| {
            blame("ssl_ca_cert", config.files.ca.as_deref().unwrap_or("".as_ref()), problem)
        };
        let identity = pem::identity(chain, key.expose()).map_err(in_chain)?;
        let authorities = ca.as_deref().map(Authorities::parse).transpose().map_err(in_ca)?;
        let expiry = Expiry::first_of(Some(&identity), authorities.as_ref()).map(Arc::new);

        let versions =
            if config.allow_tls12 { rustls::ALL_VERSIONS } else { &[&rustls::version::TLS13] };
        let ours = Arc::new(SingleCertAndKey::from(identity));
        let serving = |verifier| {
            let builder = ServerConfig::builder_with_provider(cryptography().into())
                .with_protocol_versions(versions)
                .expect("ring has cipher suites for both versions");
            Arc::new(builder.with_client_cert_verifier(verifier).with_cert_resolver(ours.clone()))
        };
        let checking = authorities.map(|authorities| {
            let identity = Some((&**chain, key.expose()));
            let calling = pem::Tls { ca: ca.as_deref(), identity, reloadable: None };
            Ok(Checking {
                optional: serving(authorities.client_verifier(false)?),
                required: serving(authorities.client_verifier(true)?),
                calling: calling.config_for(versions)?.into(),
            })
        });
        Ok(Self {
            anonymous: serving(WebPkiClientVerifier::no_client_auth()),
            checking: checking.transpose().map_err(in_ca)?,
            expiry,
            read_at: Instant::now(),
        })
    }

    fn checking(&self) -> io::Result<&Checking> {
        self.checking
            .as_ref()
            .ok_or_else(|| io::Error::other("there is no authority to check certificates against"))
    }
}

#[derive(Debug)]
pub(crate) struct Tls {
    pub config: TlsConfig,
    contexts: Reloadable<Contexts>,
    new_sessions: AtomicU64,
}

impl Tls {
    pub(crate) fn new(config: &TlsConfig) -> Result<Self, ConfigError> {
        let contexts = Reloadable::new(Contexts::new(config, &config.pem)?);
        Ok(Self { config: config.clone(), contexts, new_sessions: AtomicU64::new(0) })
    }

    /// Reads the files again. If they are unusable, the old certificate stays.
    pub(crate) fn reload(&self) -> bool {
        let read = self.config.files.read().and_then(|pem| Contexts::new(&self.config, &pem));
        self.contexts.reload("certificates", read)
    }

    pub(crate) fn reload_failed(&self) -> bool {
        self.contexts.failed()
    }

    pub(crate) fn expiry(&self) -> Option<Arc<Expiry>> {
        self.contexts.get().expiry.clone()
    }

    pub(crate) fn seconds_since_refresh(&self) -> u64 {
        self.contexts.get().read_at.elapsed().as_secs()
    }

    /// The handshakes accepted that did not resume an earlier session.
    pub(crate) fn new_sessions(&self) -> u64 {
        self.new_sessions.load(Relaxed)
    }

    /// For `stats settings`, as memcached spells them.
    pub(crate) fn settings(&self) -> Vec<(&'static str, String)> {
        let TlsConfig { files, client_certificates, allow_tls12, .. } = &self.config;
        let shown = |path: &Path| path.to_string_lossy().replace(char::is_control, "?");
        // OpenSSL's flags, and not the numbers that the option takes.
        let verify_mode = match client_certificates {
            ClientCertificates::None => "0",
            ClientCertificates::Optional => "1",
            ClientCertificates::Required => "3",
        };
        vec![
            ("ssl_chain_cert", shown(&files.chain)),
            ("ssl_key", shown(&files.key)),
            ("ssl_verify_mode", verify_mode.to_owned()),
            ("ssl_ca_cert", files.ca.as_deref().map_or("NULL".to_owned(), shown)),
            ("ssl_min_version", if *allow_tls12 { "tlsv1.2" } else { "tlsv1.3" }.to_owned()),
        ]
    }

    pub(crate) async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
        rule: ClientCertificates,
    ) -> io::Result<server::TlsStream<S>> {
        let context = match rule {
            ClientCertificates::None => Arc::clone(&self.contexts.get().anonymous),
            ClientCertificates::Optional => Arc::clone(&self.contexts.get().checking()?.optional),
            ClientCertificates::Required => Arc::clone(&self.contexts.get().checking()?.required),
        };
        let late = |_| io::Error::new(io::ErrorKind::TimedOut, "its handshake took too long");
        let accepted = timeout(HANDSHAKE_LIMIT, TlsAcceptor::from(context).accept(stream)).await;
        let stream = accepted.map_err(late)?.map_err(in_plain_words)?;
        if stream.get_ref().1.handshake_kind() != Some(HandshakeKind::Resumed) {
            self.new_sessions.fetch_add(1, Relaxed);
        }
        Ok(stream)
    }

    /// Calls a node at `host:port`, whose certificate must name that host.
    pub(crate) async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
        address: &str,
    ) -> io::Result<Explained<client::TlsStream<S>>> {
        let name = name_of_host(address)?;
        let context = Arc::clone(&self.contexts.get().checking()?.calling);
        TlsConnector::from(context)
            .connect(name, stream)
            .await
            .map(Explained)
            .map_err(in_plain_words)
    }
}

/// What the certificate at `host:port` must name.
pub(crate) fn name_of_host(address: &str) -> io::Result<ServerName<'static>> {
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
    ServerName::try_from(host.to_owned()).map_err(io::Error::other)
}
