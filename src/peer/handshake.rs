//! The start of a link: both sides name the protocol's version, and prove that they know the
//! cluster's secret without sending it.
//!
//! ```text
//! caller → magic, version, nonce
//! callee → magic, version, nonce
//! caller → HMAC-SHA256(secret, "caller", both greetings)
//! callee → HMAC-SHA256(secret, "callee", both greetings)
//! ```
//!
//! The callee proves itself last, so a stranger who calls gets nothing to guess the secret against.

use std::io;

use hmac::{Hmac, Mac};
use sha2::Sha256;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Stream;

const MAGIC: &[u8; 8] = b"tidepeer";
/// Of the handshake. What follows it has a version of its own: see [`super::terms`].
const VERSION: u16 = 1;

type Greeting = [u8; 8 + 2 + 22];

fn refused(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, why)
}

fn hung_up(error: io::Error) -> io::Error {
    match error.kind() {
        kind @ io::ErrorKind::UnexpectedEof => io::Error::new(
            kind,
            "the other side hung up before the handshake; check that the port is its \
             --cluster-listen, and that both nodes or neither use TLS between them",
        ),
        _ => error,
    }
}

async fn greet(stream: &mut impl Stream) -> io::Result<Greeting> {
    let mut greeting = [0; _];
    getrandom::fill(&mut greeting).map_err(|error| io::Error::other(error.to_string()))?;
    greeting[..8].copy_from_slice(MAGIC);
    greeting[8..10].copy_from_slice(&VERSION.to_le_bytes());
    // Ending a line makes a port for clients or for HTTP answer at once, so the mistake can be named.
    greeting[30..].copy_from_slice(b"\r\n");
    send(stream, &greeting).await?;
    Ok(greeting)
}

async fn send(stream: &mut impl Stream, bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

async fn be_greeted(stream: &mut impl Stream) -> io::Result<Greeting> {
    let mut greeting: Greeting = [0; _];
    let (magic, rest) = greeting.split_at_mut(MAGIC.len());
    for (byte, expected) in magic.iter_mut().zip(MAGIC) {
        *byte = stream.read_u8().await.map_err(hung_up)?;
        if byte != expected {
            return Err(refused(
                "the other side does not speak the peer protocol; nodes meet at the port of \
                 --cluster-listen, not at the one for memcached clients or for HTTP",
            ));
        }
    }
    stream.read_exact(rest).await.map_err(hung_up)?;
    Ok(greeting)
}

fn proof(secret: &[u8], side: &[u8; 6], greetings: [&Greeting; 2]) -> Hmac<Sha256> {
    let mac = Hmac::new_from_slice(secret).expect("HMAC takes a key of any length");
    Hmac::chain_update(mac, side).chain_update(greetings[0]).chain_update(greetings[1])
}

async fn verify(stream: &mut impl Stream, expected: Hmac<Sha256>) -> io::Result<()> {
    let mut given = [0; 32];
    stream.read_exact(&mut given).await?;
    expected.verify_slice(&given).map_err(|_| refused("the cluster secrets differ"))
}

pub(super) async fn call(stream: &mut impl Stream, secret: &[u8]) -> io::Result<()> {
    let greetings = [&greet(stream).await?, &be_greeted(stream).await?];
    send(stream, &proof(secret, b"caller", greetings).finalize().into_bytes()).await?;
    verify(stream, proof(secret, b"callee", greetings)).await.map_err(|error| match error.kind() {
        // The callee hangs up on a wrong proof.
        io::ErrorKind::UnexpectedEof => refused(
            "it hung up during the handshake, so it is stopping, or the cluster secrets differ",
        ),
        _ => error,
    })
}

pub(crate) async fn answer(stream: &mut impl Stream, secret: &[u8]) -> io::Result<()> {
    let greetings = [&be_greeted(stream).await?, &greet(stream).await?];
    verify(stream, proof(secret, b"caller", greetings)).await?;
    send(stream, &proof(secret, b"callee", greetings).finalize().into_bytes()).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_caller_that_gives_up_is_not_said_to_have_another_secret() {
        let (mut caller, mut callee) = tokio::io::duplex(64);
        greet(&mut caller).await.unwrap();
        tokio::io::AsyncWriteExt::shutdown(&mut caller).await.unwrap();
        let error = answer(&mut callee, b"").await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::UnexpectedEof, "{error}");
    }

    #[tokio::test]
    async fn only_equal_secrets_pass() {
        for (theirs, passes) in [(&b"secret"[..], true), (b"Secret", false), (b"", false)] {
            let (mut caller, mut callee) = tokio::io::duplex(64);
            let answered = async move { answer(&mut callee, b"secret").await };
            let (called, answered) = tokio::join!(call(&mut caller, theirs), answered);
            assert_eq!((called.is_ok(), answered.is_ok()), (passes, passes));
        }
    }
}
