//! The server's certificate and whom it trusts, for every listener. A reload affects only
//! connections made after it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use rustls::pki_types::ServerName;
use rustls::server::WebPkiClientVerifier;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use super::security::Pem;
use super::{ClientCertificates, TlsConfig};
use crate::pem::{authorities, cryptography, identity};

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);

#[derive(Debug)]
struct Contexts {
    anonymous: Arc<ServerConfig>,
    /// Only with an authority to check against.
    checking: Option<Checking>,
}

#[derive(Debug)]
struct Checking {
    optional: Arc<ServerConfig>,
    required: Arc<ServerConfig>,
    calling: Arc<ClientConfig>,
}

impl Contexts {
    fn new(pem: &Pem, allow_tls12: bool) -> Result<Self, Box<dyn std::error::Error>> {
        let versions = if allow_tls12 { rustls::ALL_VERSIONS } else { &[&rustls::version::TLS13] };
        let ours = Arc::new(SingleCertAndKey::from(identity(&pem.chain, pem.key.expose())?));
        let serving = |verifier| {
            let builder = ServerConfig::builder_with_provider(cryptography().into())
                .with_protocol_versions(versions)?;
            Ok::<_, rustls::Error>(Arc::new(
                builder.with_client_cert_verifier(verifier).with_cert_resolver(ours.clone()),
            ))
        };
        let mut contexts =
            Self { anonymous: serving(WebPkiClientVerifier::no_client_auth())?, checking: None };
        if let Some(ca) = &pem.ca {
            let roots = Arc::new(authorities(ca)?);
            let verifier = || {
                WebPkiClientVerifier::builder_with_provider(
                    Arc::clone(&roots),
                    cryptography().into(),
                )
            };
            let calling = ClientConfig::builder_with_provider(cryptography().into())
                .with_protocol_versions(versions)?;
            contexts.checking = Some(Checking {
                optional: serving(verifier().allow_unauthenticated().build()?)?,
                required: serving(verifier().build()?)?,
                calling: Arc::new(
                    calling
                        .with_root_certificates(Arc::clone(&roots))
                        .with_client_cert_resolver(ours.clone()),
                ),
            });
        }
        Ok(contexts)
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
    contexts: RwLock<Contexts>,
}

impl Tls {
    pub(crate) fn new(config: &TlsConfig) -> Result<Self, String> {
        let contexts =
            Contexts::new(&config.pem, config.allow_tls12).map_err(|error| error.to_string())?;
        Ok(Self { config: config.clone(), contexts: RwLock::new(contexts) })
    }

    /// Reads the files again. If they are unusable, the old certificate stays.
    pub(crate) fn reload(&self) -> bool {
        let read = self.config.files.read().map_err(Into::into);
        match read.and_then(|pem| Contexts::new(&pem, self.config.allow_tls12)) {
            Ok(contexts) => {
                *self.contexts.write() = contexts;
                tracing::info!("reloaded the certificates");
                true
            }
            Err(error) => {
                tracing::error!("kept the old certificates: {error}");
                false
            }
        }
    }

    pub(crate) async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
        rule: ClientCertificates,
    ) -> io::Result<server::TlsStream<S>> {
        let context = match rule {
            ClientCertificates::None => Arc::clone(&self.contexts.read().anonymous),
            ClientCertificates::Optional => Arc::clone(&self.contexts.read().checking()?.optional),
            ClientCertificates::Required => Arc::clone(&self.contexts.read().checking()?.required),
        };
        timeout(HANDSHAKE_LIMIT, TlsAcceptor::from(context).accept(stream)).await?
    }

    /// Calls a node at `host:port`, whose certificate must name that host.
    pub(crate) async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
        address: &str,
    ) -> io::Result<client::TlsStream<S>> {
        let name = name_of_host(address)?;
        let context = Arc::clone(&self.contexts.read().checking()?.calling);
        TlsConnector::from(context).connect(name, stream).await
    }
}

/// What the certificate at `host:port` must name.
pub(crate) fn name_of_host(address: &str) -> io::Result<ServerName<'static>> {
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
    ServerName::try_from(host.to_owned()).map_err(io::Error::other)
}
