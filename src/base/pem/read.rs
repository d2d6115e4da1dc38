//! Reads certificates and keys as leniently as OpenSSL does. No error quotes what a file holds.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use der::asn1::ObjectIdentifier as Oid;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, alg_id};
use rustls::sign::{CertifiedKey, SigningKey};

use super::cryptography;
use super::x509::{self, CLIENT_PURPOSE, Certificate, SERVER_PURPOSE};

const BEGIN: &str = "-----BEGIN ";
const SEQUENCE_TAG: u8 = 0x30;
/// Marks the uses for which a `TRUSTED CERTIFICATE` is distrusted.
const REJECTED_USES_TAG: u8 = 0xa0;
const ANY_PURPOSE: Oid = Oid::new_unwrap("2.5.29.37.0");
/// The version that a PKCS#12 archive starts with.
const PKCS12_VERSION: &[u8] = &[0x02, 1, 3];

const ENCRYPTED_KEY: &str = "the private key is encrypted, and there is nobody to ask for its \
    passphrase; decrypt it with `openssl pkey -in KEY -out plain.key`";

/// A file's bytes as PEM text, also if they are DER.
pub(crate) fn to_text(bytes: &[u8]) -> Result<String, String> {
    let Some(parts) = x509::parts(bytes).filter(|_| bytes[0] == SEQUENCE_TAG) else {
        // Comments around the sections may be in any encoding.
        return Ok(String::from_utf8_lossy(bytes).into_owned());
    };
    let label = match parts[..] {
        [PKCS12_VERSION, ..] => {
            return Err("it is a PKCS#12 archive; \
                unpack it with `openssl pkcs12 -in FILE -nodes -out unpacked.pem`"
                .to_owned());
        }
        [[SEQUENCE_TAG, ..], _] => "ENCRYPTED PRIVATE KEY",
        [[SEQUENCE_TAG, ..], ..] => "CERTIFICATE",
        _ => "PRIVATE KEY",
    };
    let body = BASE64_STANDARD.encode(bytes);
    Ok(format!("{BEGIN}{label}-----\n{body}\n-----END {label}-----\n"))
}

/// The label and the body of each section. One with no end has no body.
fn sections(pem: &str) -> impl Iterator<Item = (&str, Option<&str>)> {
    pem.match_indices(BEGIN).filter_map(|(at, _)| {
        // It may follow the last section's end at once, but anything else on its line comments it out.
        let before = pem[..at].trim_end_matches([' ', '\t', '\u{feff}']);
        if !(before.is_empty() || before.ends_with(['\n', '\r']) || before.ends_with("-----")) {
            return None;
        }
        let (label, rest) = pem[at + BEGIN.len()..].split_once("-----")?;
        let body = rest.split_once("-----").filter(|(_, end)| end.starts_with("END "));
        Some((label, body.map(|(body, _)| body)))
    })
}

fn decode(body: Option<&str>) -> Option<Vec<u8>> {
    BASE64_STANDARD.decode(body?.split_whitespace().collect::<String>()).ok()
}

/// A certificate, with what a `TRUSTED CERTIFICATE` section says of its use for TLS.
struct Entry {
    der: CertificateDer<'static>,
    is_for_other_uses: bool,
    is_rejected: bool,
}

/// The certificates of a file of authorities, without those that it distrusts for TLS.
pub(super) fn authorities(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let (rejected, rest): (Vec<_>, Vec<_>) =
        entries(pem)?.into_iter().partition(|it| it.is_rejected);
    let is_trusted =
        |it: &Entry| !it.is_for_other_uses && rejected.iter().all(|other| other.der != it.der);
    let trusted: Vec<_> = rest.into_iter().filter(is_trusted).map(|it| it.der).collect();
    if trusted.is_empty() {
        return Err("the file's trust settings allow none of its certificates for TLS; \
            `openssl x509 -in FILE` prints a certificate without them"
            .to_owned());
    }
    Ok(trusted)
}

fn entries(pem: &str) -> Result<Vec<Entry>, String> {
    let mut found = Vec::new();
    let wanted = sections(pem).filter(|(label, _)| label.ends_with("CERTIFICATE"));
    for ((_, body), number) in wanted.zip(1..) {
        let der = decode(body).unwrap_or_default();
        let values = x509::values(&der).unwrap_or_default();
        let Some((certificate, trust)) = values.split_first() else {
            return Err(format!("certificate {number} is damaged or cut short; copy it again"));
        };
        let names_tls = |tag: u8| {
            let mut lists = trust.iter().copied().filter_map(x509::parts).flatten();
            let uses = lists.find(|part| part[0] == tag)?;
            let for_tls = [SERVER_PURPOSE, CLIENT_PURPOSE, ANY_PURPOSE];
            Some(for_tls.iter().any(|&it| x509::lists(uses, it)))
        };
        found.push(Entry {
            der: certificate.to_vec().into(),
            is_for_other_uses: names_tls(SEQUENCE_TAG) == Some(false),
            is_rejected: names_tls(REJECTED_USES_TAG) == Some(true),
        });
    }
    if !found.is_empty() {
        return Ok(found);
    }
    let fix = match sections(pem).next().map_or("", |(label, _)| label) {
        "PKCS7" => "unpack it with `openssl pkcs7 -print_certs -in FILE`",
        label if label.ends_with("REQUEST") => {
            "it is a request, which an authority must sign first"
        }
        label if label.ends_with("KEY") => "it holds a key, so the two files may be swapped",
        _ => "name a file with a `BEGIN CERTIFICATE` section",
    };
    Err(format!("the file holds no certificate; {fix}"))
}

/// A key's own bytes say what form it has. Its label is often wrong.
fn private_key(pem: &str) -> Result<PrivateKeyDer<'static>, &'static str> {
    let (label, body) = sections(pem)
        .find(|(label, _)| label.ends_with("PRIVATE KEY"))
        .ok_or("there is no private key; name the file with the `BEGIN PRIVATE KEY` section")?;
    if label.starts_with("ENCRYPTED") || body.is_some_and(|body| body.contains(",ENCRYPTED")) {
        return Err(ENCRYPTED_KEY);
    }
    if label.starts_with("OPENSSH") {
        return Err("the key is in SSH's form; convert it with `ssh-keygen -p -m pkcs8 -f KEY`");
    }
    let der = decode(body).filter(|der| x509::parts(der).is_some());
    der.and_then(|der| der.try_into().ok())
        .ok_or("the private key is damaged or cut short; copy it again")
}

/// A chain and its key. The key's own certificate may be anywhere in the chain.
pub(crate) fn identity(chain: &str, key: &str) -> Result<CertifiedKey, String> {
    let mut chain: Vec<_> = entries(chain)?.into_iter().map(|it| it.der).collect();
    let key = cryptography().key_provider.load_private_key(private_key(key)?);
    let key = key.map_err(|_| unusable_key(&chain[0]))?;
    let own = chain.iter().position(|certificate| belong_together(certificate, &key)).ok_or(
        "the private key is not this certificate's; `openssl x509 -noout -pubkey -in CERT` and \
         `openssl pkey -pubout -in KEY` print the same for a pair",
    )?;
    chain[..=own].rotate_right(1);
    Ok(CertifiedKey::new(chain, key))
}

fn belong_together(certificate: &CertificateDer<'static>, key: &Arc<dyn SigningKey>) -> bool {
    match Certificate::parse(certificate).zip(key.public_key()) {
        Some((certificate, public)) => certificate.key_info == &*public,
        None => CertifiedKey::new(vec![certificate.clone()], Arc::clone(key)).keys_match().is_ok(),
    }
}

fn unusable_key(certificate: &[u8]) -> String {
    let kind = Certificate::parse(certificate).map(|it| (it.key_algorithm, it.key));
    let (algorithm, key) = kind.unwrap_or_default();
    let named = [
        (alg_id::ECDSA_P521, "on the curve P-521"),
        (alg_id::ECDSA_P256K1, "on the curve secp256k1"),
        (alg_id::ED448, "Ed448"),
    ];
    let modulus = x509::parts(key).and_then(|parts| x509::contents(parts.first()?));
    let kind = match (named.iter().find(|(id, _)| **id == *algorithm), modulus) {
        (Some((_, name)), _) => (*name).to_owned(),
        (None, Some(modulus)) if *alg_id::RSA_ENCRYPTION == *algorithm => {
            format!("RSA of {} bits", 8 * modulus.iter().skip_while(|&&byte| byte == 0).count())
        }
        _ => "of another kind".to_owned(),
    };
    format!(
        "the key is {kind}, but must be RSA of 2048, 3072 or 4096 bits with the usual exponent, \
         ECDSA on the named curve P-256 or P-384, or Ed25519; make one with `openssl req -newkey \
         rsa:2048 -nodes -keyout new.key -out new.csr`, and have the request signed"
    )
}
