//! Puts rustls's errors, many of which print as Rust values, into words for an operator.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{io, iter};

use der::DateTime;
use rustls::pki_types::UnixTime;
use rustls::{AlertDescription as Alert, CertificateError, Error, InvalidMessage};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The failure of TLS that lies behind `error`, if one does.
pub(crate) fn tls_cause(error: &(dyn std::error::Error + 'static)) -> Option<String> {
    // The `source` of an `io::Error` skips the error that it wraps.
    let mut causes = iter::successors(Some(error), |&it| match it.downcast_ref::<io::Error>() {
        Some(wrapper) => wrapper.get_ref().map(|inner| inner as _),
        None => it.source(),
    });
    causes.find_map(|it| it.downcast_ref()).map(explain)
}

pub(crate) fn in_plain_words(error: io::Error) -> io::Error {
    match tls_cause(&error) {
        Some(cause) => io::Error::new(error.kind(), cause),
        None if error.kind() == io::ErrorKind::UnexpectedEof => {
            io::Error::new(error.kind(), "it closed the connection")
        }
        None => error,
    }
}

fn explain(error: &Error) -> String {
    match error {
        Error::InvalidCertificate(fault) => return format!("its certificate {}", of_theirs(fault)),
        Error::AlertReceived(alert) => return of_alert(*alert),
        Error::NoCertificatesPresented => "it showed no certificate, and one is required",
        Error::InvalidMessage(
            InvalidMessage::InvalidContentType | InvalidMessage::UnknownProtocolVersion,
        ) => "it does not speak TLS; turn TLS on at both ends, or at neither",
        Error::PeerIncompatible(_) => NOTHING_IN_COMMON,
        Error::DecryptError => "what it sent was damaged on the way",
        Error::FailedToGetCurrentTime | Error::FailedToGetRandomBytes => {
            "this system gives no time or no random numbers, and TLS needs both"
        }
        _ => "it broke the rules of TLS; check that the port is the right one",
    }
    .to_owned()
}

const NOTHING_IN_COMMON: &str = "the two sides share no version of TLS, cipher or kind of key; \
    it needs TLS 1.3, or if that is allowed TLS 1.2 with ECDHE and AES-GCM or ChaCha20";

fn of_alert(alert: Alert) -> String {
    match alert {
        Alert::UnknownCA => "it does not trust our certificate; give it our authority",
        Alert::CertificateExpired => {
            "it finds our certificate expired; renew it, or check the clocks"
        }
        Alert::CertificateRequired => "it requires a client certificate; give one, with its key",
        Alert::BadCertificate
        | Alert::CertificateUnknown
        | Alert::CertificateRevoked
        | Alert::UnsupportedCertificate
        | Alert::DecryptError
        | Alert::AccessDenied => {
            "it refused our certificate, or wants one; check the authority, names, uses and dates"
        }
        Alert::HandshakeFailure | Alert::ProtocolVersion | Alert::InsufficientSecurity => {
            NOTHING_IN_COMMON
        }
        other => return format!("it sent TLS alert {}; its log may say why", u8::from(other)),
    }
    .to_owned()
}

/// Completes "its certificate ...".
fn of_theirs(fault: &CertificateError) -> String {
    use CertificateError::*;
    match fault {
        ExpiredContext { not_after, .. } => {
            return format!("expired at {}; renew it", date(*not_after));
        }
        NotValidYetContext { not_before, .. } => {
            return format!("is not valid before {}; check the clocks", date(*not_before));
        }
        NotValidForNameContext { expected, presented } => return wrong_name(expected, presented),
        Expired => "expired before it began; renew it",
        UnknownIssuer | BadSignature => {
            "does not come from a trusted authority; name the one that signed it \
             (ssl_ca_cert, --etcd-ca or admin's --ca), and have it send its whole chain"
        }
        InvalidPurpose | InvalidPurposeContext { .. } => {
            "is not for this use; sign it again with `openssl x509 -req -extfile FILE`, \
             where FILE holds extendedKeyUsage=serverAuth,clientAuth and keyUsage=digitalSignature"
        }
        UnsupportedSignatureAlgorithmContext { .. }
        | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "relies on an algorithm that is not supported, such as SHA-1 or P-521; sign it again \
             with `openssl x509 -req -sha256`, and with RSA, P-256, P-384 or Ed25519 keys"
        }
        Other(other) => other.0.downcast_ref().map_or(MALFORMED, of_webpki),
        _ => MALFORMED,
    }
    .to_owned()
}

const MALFORMED: &str = "is malformed, or has a critical extension that is not understood; \
    `openssl x509 -noout -text -in CERT` shows it";

fn of_webpki(fault: &webpki::Error) -> &'static str {
    use webpki::Error::*;
    match fault {
        CaUsedAsEndEntity => {
            "is self-signed or an authority's own, and is not trusted; name it as an authority \
             (ssl_ca_cert, --etcd-ca or admin's --ca)"
        }
        UnsupportedCertVersion => {
            "is of version 1, and no trusted authority signed it directly with SHA-256 or better; \
             name the one that signed it, which must be in date and allowed to sign, \
             or sign it again with `openssl x509 -req -sha256 \
             -extfile FILE`, where FILE holds basicConstraints=CA:FALSE"
        }
        EndEntityUsedAsCa | PathLenConstraintViolated | NameConstraintViolation => {
            "was signed by one that may not sign it; `openssl verify` says more"
        }
        _ => MALFORMED,
    }
}

fn wrong_name(expected: &rustls::pki_types::ServerName<'_>, presented: &[String]) -> String {
    const MOST_SHOWN: usize = 8;
    // webpki writes a name as `DnsName("a.example")` or `IpAddress(10.0.0.1)`.
    let bare = |name: &String| {
        let inner = name.strip_suffix(')').and_then(|it| it.split_once('('));
        inner.map_or(&**name, |(_, it)| it.trim_matches('"')).escape_debug().to_string()
    };
    let names: Vec<_> = presented.iter().take(MOST_SHOWN).map(bare).collect();
    let names = if names.is_empty() { "no host".to_owned() } else { names.join(", ") };
    let kind =
        if matches!(expected, rustls::pki_types::ServerName::DnsName(_)) { "DNS" } else { "IP" };
    let host = expected.to_str();
    format!(
        "names {names}, and not {host}; call it by a name that it has, or make it again with \
         `openssl req -addext subjectAltName={kind}:{host}`"
    )
}

fn date(time: UnixTime) -> String {
    let date = DateTime::from_unix_duration(Duration::from_secs(time.as_secs()));
    date.map_or_else(|_| format!("Unix time {}", time.as_secs()), |date| date.to_string())
}

/// A TLS stream whose errors are in plain words. With TLS 1.3, a caller learns that its certificate
/// was refused only when it first reads.
pub(crate) struct Explained<S>(pub S);

impl<S: AsyncRead + Unpin> AsyncRead for Explained<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer).map_err(in_plain_words)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Explained<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
