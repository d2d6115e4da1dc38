//! Certificates and keys, from the files that OpenSSL takes to what rustls takes.

mod calling;
mod expiry;
mod explain;
mod read;
mod trust;
mod x509;

use rustls::crypto::{CryptoProvider, ring};

pub(crate) use self::calling::{
    Credentials, Tls, reload_system_authorities, system_authorities_reload_failed,
};
pub(crate) use self::expiry::Expiry;
pub(crate) use self::explain::{Explained, in_plain_words, tls_cause};
pub(crate) use self::read::{identity, to_text};
pub(crate) use self::trust::Authorities;

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with only a C compiler"
)]
pub(crate) fn cryptography() -> CryptoProvider {
    ring::default_provider()
}
