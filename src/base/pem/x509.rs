//! The fields of a certificate that rustls keeps to itself, also of version 1, which it cannot read.
//!
//! ```text
//! certificate = { signed, algorithm, signature }
//! signed      = { [0] version?, serial, algorithm, issuer, { from, until }, subject,
//!                 { key's algorithm, key }, [1] id?, [2] id?, [3] { extension* }? }
//! extension   = { oid, critical?, value }
//! ```

use der::asn1::{AnyRef, GeneralizedTime, ObjectIdentifier as Oid, UtcTime};
use der::{DateTime, Decode, Reader, SliceReader};
use rustls::pki_types::SignatureVerificationAlgorithm as Algorithm;

const COMMON_NAME: Oid = Oid::new_unwrap("2.5.4.3");
pub(super) const KEY_USAGE: Oid = Oid::new_unwrap("2.5.29.15");
pub(super) const BASIC_CONSTRAINTS: Oid = Oid::new_unwrap("2.5.29.19");
pub(super) const SERVER_PURPOSE: Oid = Oid::new_unwrap("1.3.6.1.5.5.7.3.1");
pub(super) const CLIENT_PURPOSE: Oid = Oid::new_unwrap("1.3.6.1.5.5.7.3.2");
const BOOLEAN_TAG: u8 = 0x01;
const VERSION_TAG: u8 = 0xa0;
const EXTENSIONS_TAG: u8 = 0xa3;

pub(super) struct Certificate<'a> {
    pub signed: &'a [u8],
    pub signature_algorithm: &'a [u8],
    pub signature: &'a [u8],
    pub is_version_1: bool,
    pub issuer: &'a [u8],
    pub subject: &'a [u8],
    pub valid_from: DateTime,
    pub valid_until: DateTime,
    /// The key with its algorithm, as DER.
    pub key_info: &'a [u8],
    pub key_algorithm: &'a [u8],
    pub key: &'a [u8],
    pub extensions: Vec<Extension<'a>>,
}

pub(super) struct Extension<'a> {
    pub oid: Oid,
    pub critical: bool,
    pub value: &'a [u8],
}

impl<'a> Certificate<'a> {
    pub(super) fn parse(der: &'a [u8]) -> Option<Self> {
        let [signed, algorithm, signature] = parts(der)?[..] else { return None };
        let fields = parts(signed)?;
        let is_version_1 = fields.first()?.first() != Some(&VERSION_TAG);
        let [_serial, inner_algorithm, issuer, validity, subject, key_info, ref rest @ ..] =
            fields[usize::from(!is_version_1)..]
        else {
            return None;
        };
        let ([from, until], [key_algorithm, key]) = (pair(validity)?, pair(key_info)?);
        let extensions = match rest.iter().find(|field| field.first() == Some(&EXTENSIONS_TAG)) {
            Some(field) => parts(contents(field)?)?,
            None => Vec::new(),
        };
        (inner_algorithm == algorithm).then_some(Self {
            signed,
            signature_algorithm: contents(algorithm)?,
            signature: bits(signature)?,
            is_version_1,
            issuer,
            subject,
            valid_from: time(from)?,
            valid_until: time(until)?,
            key_info,
            key_algorithm: contents(key_algorithm)?,
            key: bits(key)?,
            extensions: extensions.into_iter().map(extension).collect::<Option<_>>()?,
        })
    }

    pub(super) fn extension(&self, oid: Oid) -> Option<&'a [u8]> {
        self.extensions.iter().find(|it| it.oid == oid).map(|it| it.value)
    }

    /// `CA:TRUE` or `CA:FALSE`, if it says either.
    pub(super) fn is_authority(&self) -> Option<bool> {
        let fields = parts(self.extension(BASIC_CONSTRAINTS)?).unwrap_or_default();
        Some(matches!(fields[..], [[BOOLEAN_TAG, 1, 1..=u8::MAX], ..]))
    }

    /// Whether it has no key usage, or one with any of `bits` in its first byte.
    pub(super) fn allows_key_usage(&self, bits: u8) -> bool {
        self.extension(KEY_USAGE)
            .is_none_or(|it| matches!(contents(it), Some([_, first, ..]) if first & bits != 0))
    }

    pub(super) fn common_name(&self) -> Option<&'a str> {
        let attributes = parts(self.subject)?.into_iter().filter_map(parts).flatten();
        let [_, name] =
            attributes.filter_map(pair).rfind(|[oid, _]| Oid::from_der(oid) == Ok(COMMON_NAME))?;
        str::from_utf8(contents(name)?).ok()
    }

    /// Whether this certificate's key made `signature`, by the one of `algorithms` that suits the key.
    pub(super) fn has_signed(
        &self,
        message: &[u8],
        signature: &[u8],
        algorithms: impl IntoIterator<Item = &'static dyn Algorithm>,
    ) -> bool {
        let suited = |it: &&dyn Algorithm| *it.public_key_alg_id() == *self.key_algorithm;
        let algorithm = algorithms.into_iter().find(suited);
        algorithm.is_some_and(|it| it.verify_signature(self.key, message, signature).is_ok())
    }
}

/// The DER values that stand one after another in `bytes`, each with its tag and length.
pub(super) fn values(bytes: &[u8]) -> Option<Vec<&[u8]>> {
    let (mut reader, mut values) = (SliceReader::new(bytes).ok()?, Vec::new());
    while !reader.is_finished() {
        values.push(reader.tlv_bytes().ok()?);
    }
    Some(values)
}

/// Whether a sequence of identifiers holds `oid`.
pub(super) fn lists(der: &[u8], oid: Oid) -> bool {
    parts(der).into_iter().flatten().any(|it| Oid::from_der(it) == Ok(oid))
}

/// The members of a sequence or a set.
pub(super) fn parts(der: &[u8]) -> Option<Vec<&[u8]>> {
    values(contents(der)?)
}

fn pair(der: &[u8]) -> Option<[&[u8]; 2]> {
    parts(der)?.try_into().ok()
}

pub(super) fn contents(der: &[u8]) -> Option<&[u8]> {
    AnyRef::from_der(der).ok().map(AnyRef::value)
}

/// A bit string of whole bytes.
fn bits(der: &[u8]) -> Option<&[u8]> {
    contents(der)?.strip_prefix(&[0])
}

fn time(der: &[u8]) -> Option<DateTime> {
    let short = UtcTime::from_der(der).map(|it| it.to_date_time());
    short.or_else(|_| GeneralizedTime::from_der(der).map(|it| it.to_date_time())).ok()
}

fn extension(der: &[u8]) -> Option<Extension<'_>> {
    let (oid, critical, value) = match parts(der)?[..] {
        [oid, value] => (oid, false, value),
        [oid, critical, value] => (oid, contents(critical)? != [0], value),
        _ => return None,
    };
    Some(Extension { oid: Oid::from_der(oid).ok()?, critical, value: contents(value)? })
}
