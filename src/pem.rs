//! Certificates and keys, from PEM text to what rustls takes.

use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore};

/// Certificates, as PEM text.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tls<'a> {
    /// The authorities to trust in place of the system's.
    pub ca: Option<&'a str>,
    /// Our certificate chain and its private key.
    pub identity: Option<(&'a str, &'a str)>,
}

impl Tls<'_> {
    /// The system's authorities take a while to read, so say whether they will be `needed`.
    pub(crate) fn config(self, needed: bool) -> Result<ClientConfig, String> {
        let mut roots = self.ca.map_or(Ok(RootCertStore::empty()), authorities)?;
        if needed && self.ca.is_none() {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let config = ClientConfig::builder_with_provider(Arc::new(cryptography()))
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(roots);
        Ok(match self.identity {
            Some((chain, key)) => config
                .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity(chain, key)?))),
            None => config.with_no_client_auth(),
        })
    }
}

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with only a C compiler"
)]
pub(crate) fn cryptography() -> CryptoProvider {
    ring::default_provider()
}

// PEM errors can quote a line, which may be part of a key, so they are not passed on.
fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| "the file holds no certificate in PEM form".to_owned())
}

pub(crate) fn authorities(pem: &str) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(pem)? {
        roots.add(certificate).map_err(|error| format!("a certificate is unusable: {error}"))?;
    }
    Ok(roots)
}

pub(crate) fn identity(chain: &str, key: &str) -> Result<CertifiedKey, String> {
    let chain = certificates(chain)?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
        .map_err(|_| "its key file holds no unencrypted private key in PEM form")?;
    CertifiedKey::from_der(chain, key, &cryptography())
        .map_err(|error| format!("the certificate and its key do not work together: {error}"))
}
