//! TLS for the side that opens a connection. A reload affects only connections made after it.

use std::sync::{Arc, LazyLock};

use rustls::client::danger::{ServerCertVerified, ServerCertVerifier};
use rustls::client::{ResolvesClientCert, Resumption};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, ClientConfig, Error, SignatureScheme, SupportedProtocolVersion};

use super::trust::handshake_signature_methods;
use super::{Authorities, Expiry, cryptography, identity};
use crate::base::reload::Reloadable;

/// `None` until a caller needs them, and on a system that has none.
static SYSTEM_AUTHORITIES: LazyLock<Reloadable<Option<Authorities>>> =
    LazyLock::new(|| Reloadable::new(None));

/// Reads the system's authorities again, if they are in use, and says whether that worked.
pub(crate) fn reload_system_authorities() -> Option<bool> {
    SYSTEM_AUTHORITIES.get().is_some().then(|| {
        let found = Authorities::of_system().map(Some);
        let found = found.ok_or("there are none; check SSL_CERT_FILE and SSL_CERT_DIR");
        SYSTEM_AUTHORITIES.reload("authorities of the system", found)
    })
}

pub(crate) fn system_authorities_reload_failed() -> bool {
    SYSTEM_AUTHORITIES.failed()
}

/// Certificates, as PEM text.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tls<'a> {
    /// The authorities to trust in place of the system's.
    pub ca: Option<&'a str>,
    /// Our certificate chain and its private key.
    pub identity: Option<(&'a str, &'a str)>,
    /// Takes the place of both, where they come from files that may be read again.
    pub reloadable: Option<&'a Reloadable<Credentials>>,
}

impl Tls<'_> {
    /// The system's authorities take a while to read, so say whether they will be `needed`.
    pub(crate) fn config(self, needed: bool) -> Result<ClientConfig, String> {
        if needed
            && self.ca.is_none()
            && let Some(found) = Authorities::of_system()
        {
            SYSTEM_AUTHORITIES.set(Some(found));
        }
        self.config_for(rustls::DEFAULT_VERSIONS)
    }

    pub(crate) fn config_for(
        self,
        versions: &[&'static SupportedProtocolVersion],
    ) -> Result<ClientConfig, String> {
        let caller = Arc::new(Caller(match self.reloadable {
            Some(reloadable) => reloadable.clone(),
            None => Reloadable::new(self.credentials()?),
        }));
        let mut config = ClientConfig::builder_with_provider(cryptography().into())
            .with_protocol_versions(versions)
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(caller.clone())
            .with_client_cert_resolver(caller);
        // A resumed session would go on with the certificates from before a reload.
        config.resumption = Resumption::disabled();
        Ok(config)
    }

    pub(crate) fn credentials(self) -> Result<Credentials, String> {
        let authorities = self.ca.map(Authorities::parse).transpose()?;
        let identity = self.identity.map(|(chain, key)| identity(chain, key)).transpose()?;
        let expiry = Expiry::first_of(identity.as_ref(), authorities.as_ref());
        Ok(Credentials { authorities, identity: identity.map(Arc::new), expiry })
    }
}

/// Whom a caller trusts, and what it shows.
#[derive(Debug)]
pub(crate) struct Credentials {
    /// `None` is the system's.
    authorities: Option<Authorities>,
    identity: Option<Arc<CertifiedKey>>,
    pub expiry: Option<Expiry>,
}

#[derive(Debug)]
struct Caller(Reloadable<Credentials>);

impl ServerCertVerifier for Caller {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let (own, system) = (self.0.get(), SYSTEM_AUTHORITIES.get());
        let authorities = own.authorities.as_ref().or((*system).as_ref());
        authorities.ok_or(CertificateError::UnknownIssuer)?.verify_server(der, chain, name, now)?;
        Ok(ServerCertVerified::assertion())
    }

    handshake_signature_methods!();
}

impl ResolvesClientCert for Caller {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.0.get().identity.clone()
    }

    fn has_certs(&self) -> bool {
        self.0.get().identity.is_some()
    }
}
