//! Which certificates are trusted.
//!
//! rustls decides first. It refuses three things that OpenSSL's own commands make and its library
//! accepts: a version 1 certificate, an authority's certificate used as a server's or a client's,
//! and a host that is named only in the subject. Such a certificate is trusted here if the operator
//! named it, or the authority that signed it, in a file of authorities. No chain is built for it,
//! and the system's authorities never vouch for one.
//!
//! rustls would also let any certificate in that file vouch for others, so it is not given those
//! that say `CA:FALSE`.

use std::sync::Arc;

use der::asn1::ObjectIdentifier as Oid;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};

use super::x509::{
    self, BASIC_CONSTRAINTS, CLIENT_PURPOSE, Certificate, KEY_USAGE, SERVER_PURPOSE,
};
use super::{cryptography, read};

const ALTERNATIVE_NAMES: Oid = Oid::new_unwrap("2.5.29.17");
const NAME_CONSTRAINTS: Oid = Oid::new_unwrap("2.5.29.30");
const PURPOSES: Oid = Oid::new_unwrap("2.5.29.37");

// Bits of a key usage.
const DIGITAL_SIGNATURE: u8 = 0x80;
const KEY_ENCIPHERMENT: u8 = 0x20;
const KEY_AGREEMENT: u8 = 0x08;
const CERTIFICATE_SIGNING: u8 = 0x04;

#[derive(Clone, Debug)]
pub(crate) struct Authorities {
    roots: Arc<RootCertStore>,
    /// The subjects of `named`, by which a client chooses its certificate.
    subjects: Arc<[DistinguishedName]>,
    /// The certificates that an operator named, also those that may vouch for no other.
    pub(super) named: Arc<[CertificateDer<'static>]>,
}

impl Authorities {
    pub(crate) fn parse(pem: &str) -> Result<Self, String> {
        let (named, mut roots) = (read::authorities(pem)?, RootCertStore::empty());
        for (certificate, number) in named.iter().zip(1..) {
            roots.add(certificate.clone()).map_err(|_| {
                let fix = "`openssl storeutl -noout -text -certs FILE` shows them all";
                format!("certificate {number} is malformed; remove it ({fix})")
            })?;
        }
        let subjects = roots.subjects().into();
        let anchors = roots.roots.into_iter().zip(&named);
        let roots = anchors.filter(|(_, der)| !is_no_authority(der)).map(|(anchor, _)| anchor);
        Ok(Self { roots: Arc::new(roots.collect()), subjects, named: named.into() })
    }

    /// The system's, if it has any.
    pub(super) fn of_system() -> Option<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        (!roots.is_empty()).then(|| Self {
            roots: roots.into(),
            subjects: [].into(),
            named: [].into(),
        })
    }

    pub(crate) fn client_verifier(
        &self,
        required: bool,
    ) -> Result<Arc<dyn ClientCertVerifier>, String> {
        let roots = Arc::clone(&self.roots);
        let strict = WebPkiClientVerifier::builder_with_provider(roots, cryptography().into());
        let strict = (!self.roots.is_empty()).then(|| strict.build());
        let strict = strict.transpose().map_err(|error| error.to_string())?;
        Ok(Arc::new(ClientVerifier { strict, authorities: self.clone(), required }))
    }

    pub(super) fn verify_server(
        &self,
        der: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), Error> {
        let strictly = ParsedCertificate::try_from(der).and_then(|it| {
            let algorithms = algorithms().all;
            verify_server_cert_signed_by_trust_anchor(&it, &self.roots, chain, now, algorithms)?;
            verify_server_name(&it, name)
        });
        let Err(refusal) = strictly else { return Ok(()) };
        let certificate = self.verify_directly(der, SERVER_PURPOSE, now, refusal)?;
        if certificate.extension(ALTERNATIVE_NAMES).is_some() {
            return verify_server_name(&ParsedCertificate::try_from(der)?, name);
        }
        match certificate.common_name() {
            Some(own) if own.eq_ignore_ascii_case(&name.to_str()) => Ok(()),
            own => {
                let presented = own.into_iter().map(str::to_owned).collect();
                let expected = name.to_owned();
                Err(CertificateError::NotValidForNameContext { expected, presented }.into())
            }
        }
    }

    /// Looks again at a certificate that rustls met with `refusal`. It does not check the name.
    fn verify_directly<'a>(
        &self,
        der: &'a [u8],
        purpose: Oid,
        now: UnixTime,
        refusal: Error,
    ) -> Result<Certificate<'a>, Error> {
        let certificate = Certificate::parse(der).filter(|certificate| {
            let is_named = self.named.iter().any(|named| **named == *der);
            if is_for_its_form(&refusal) {
                is_named || self.named.iter().any(|named| has_issued(named, certificate, now))
            } else {
                is_named && is_no_authority(der) && certificate.issuer == certificate.subject
            }
        });
        let certificate = certificate.ok_or(refusal)?;
        let [not_before, not_after] = validity(&certificate);
        let understood = [KEY_USAGE, ALTERNATIVE_NAMES, BASIC_CONSTRAINTS, PURPOSES];
        // Any one of these satisfies OpenSSL.
        let key_usage = DIGITAL_SIGNATURE
            | KEY_AGREEMENT
            | if purpose == SERVER_PURPOSE { KEY_ENCIPHERMENT } else { 0 };
        let fault = if now < not_before {
            CertificateError::NotValidYetContext { time: now, not_before }
        } else if now > not_after {
            CertificateError::ExpiredContext { time: now, not_after }
        } else if certificate
            .extensions
            .iter()
            .any(|it| it.critical && !understood.contains(&it.oid))
        {
            CertificateError::UnhandledCriticalExtension
        } else if !certificate.extension(PURPOSES).is_none_or(|it| x509::lists(it, purpose))
            || !certificate.allows_key_usage(key_usage)
        {
            CertificateError::InvalidPurpose
        } else {
            return Ok(certificate);
        };
        Err(fault.into())
    }
}

fn validity(certificate: &Certificate<'_>) -> [UnixTime; 2] {
    [certificate.valid_from, certificate.valid_until]
        .map(|time| UnixTime::since_unix_epoch(time.unix_duration()))
}

fn is_no_authority(der: &[u8]) -> bool {
    Certificate::parse(der).is_some_and(|it| it.is_authority() == Some(false))
}

fn is_for_its_form(refusal: &Error) -> bool {
    match refusal {
        Error::InvalidCertificate(CertificateError::NotValidForNameContext { .. }) => true,
        Error::InvalidCertificate(CertificateError::Other(other)) => matches!(
            other.0.downcast_ref(),
            Some(webpki::Error::UnsupportedCertVersion | webpki::Error::CaUsedAsEndEntity)
        ),
        _ => false,
    }
}

/// An authority that is limited to some names vouches for nothing here, where limits are not checked.
fn has_issued(authority: &[u8], certificate: &Certificate<'_>, now: UnixTime) -> bool {
    let all = algorithms().all.iter().copied();
    let stated = all.filter(|it| *it.signature_alg_id() == *certificate.signature_algorithm);
    Certificate::parse(authority).is_some_and(|authority| {
        let [not_before, not_after] = validity(&authority);
        authority.subject == certificate.issuer
            && (not_before..=not_after).contains(&now)
            && (authority.is_version_1 || authority.is_authority() == Some(true))
            && authority.allows_key_usage(CERTIFICATE_SIGNING)
            && authority.extension(NAME_CONSTRAINTS).is_none()
            && authority.has_signed(certificate.signed, certificate.signature, stated)
    })
}

pub(super) fn algorithms() -> WebPkiSupportedAlgorithms {
    cryptography().signature_verification_algorithms
}

fn version_1(der: &[u8]) -> Option<Certificate<'_>> {
    Certificate::parse(der).filter(|it| it.is_version_1)
}

/// Checks that the other side of a TLS 1.2 handshake holds its certificate's key.
pub(super) fn verify_tls12_signature(
    message: &[u8],
    der: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    let Some(certificate) = version_1(der) else {
        return crypto::verify_tls12_signature(message, der, signed, &algorithms());
    };
    let of_scheme = algorithms().mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
    let stated = of_scheme.flat_map(|(_, algorithms)| algorithms.iter().copied());
    match certificate.has_signed(message, signed.signature(), stated) {
        true => Ok(HandshakeSignatureValid::assertion()),
        false => Err(CertificateError::BadSignature.into()),
    }
}

/// The same for TLS 1.3.
pub(super) fn verify_tls13_signature(
    message: &[u8],
    der: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    match version_1(der).map(|it| it.key_info.into()) {
        Some(key) => {
            crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &algorithms())
        }
        None => crypto::verify_tls13_signature(message, der, signed, &algorithms()),
    }
}

/// The methods that rustls's two kinds of verifier share.
macro_rules! handshake_signature_methods {
    () => {
        $crate::base::pem::trust::handshake_signature_methods!(verify_tls12_signature);
        $crate::base::pem::trust::handshake_signature_methods!(verify_tls13_signature);

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            $crate::base::pem::trust::algorithms().supported_schemes()
        }
    };
    ($method:ident) => {
        fn $method(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &rustls::DigitallySignedStruct,
        ) -> Result<rustls::client::danger::HandshakeSignatureValid, Error> {
            $crate::base::pem::trust::$method(message, certificate, signed)
        }
    };
}
pub(super) use handshake_signature_methods;

#[derive(Debug)]
struct ClientVerifier {
    /// `None` if no certificate may vouch for another.
    strict: Option<Arc<dyn ClientCertVerifier>>,
    authorities: Authorities,
    required: bool,
}

impl ClientCertVerifier for ClientVerifier {
    fn client_auth_mandatory(&self) -> bool {
        self.required
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.authorities.subjects
    }

    fn verify_client_cert(
        &self,
        der: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let strictly = match &self.strict {
            Some(strict) => strict.verify_client_cert(der, chain, now),
            None => Err(CertificateError::UnknownIssuer.into()),
        };
        strictly.or_else(|refusal| {
            self.authorities.verify_directly(der, CLIENT_PURPOSE, now, refusal)?;
            Ok(ClientCertVerified::assertion())
        })
    }

    handshake_signature_methods!();
}
