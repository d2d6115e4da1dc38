//! The protocol between nodes, and all that the client library needs of it.
//!
//! After a [`handshake`], one side sends frames and the other answers each in order, and but for
//! [`Kind::Recalls`] at once. A frame is a 32-bit length, a [`Kind`] and a body. Operations and
//! items are in postcard's binary form, and the rarer [`message`]s are JSON. The client library
//! sends some of the same frames to the port for clients. Version 2 adds [`terms`] to a frame.

pub(crate) mod batch;
pub(crate) mod codec;
mod conversation;
mod frames;
pub(crate) mod handshake;
pub(crate) mod link;
pub(crate) mod loans;
pub(crate) mod message;
pub(crate) mod routes;
mod stops;
pub(crate) mod terms;

use std::io;

use async_trait::async_trait;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};

pub(crate) use self::batch::reply_room::ReplyRoom;
pub(crate) use self::batch::{
    BOUNCE_LIMIT, Done, FRAME_BYTES, LocalCopies, LocalNode, RoutedBatch, Router, await_replicas,
};
pub(crate) use self::codec::{Change, Operation, Reader, Sender, Skew, Verdict};
pub(crate) use self::frames::{Frames, REPLY_BYTES};
pub(crate) use self::link::{Dialer, Failure, Link, Links};
pub(crate) use self::loans::{Borrow, COPY_LEASE, Loan, Stamp};
pub(crate) use self::message::{Request, TOO_LATE, Unanswered, Welcome};
pub(crate) use self::routes::{MAP_VERSION, NodeId, Routes};
pub(crate) use self::terms::{Envelope, Hello};

pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// How a node reaches others. Tests put a faulty network here.
#[async_trait]
pub(crate) trait Network: Send + Sync {
    /// A name is looked up again at each call.
    async fn connect(&self, address: &str) -> io::Result<Box<dyn Stream>>;
}

pub(crate) struct Tcp;

#[async_trait]
impl Network for Tcp {
    async fn connect(&self, address: &str) -> io::Result<Box<dyn Stream>> {
        let mut found: Vec<_> = lookup_host(address).await?.collect();
        // One name may stand for many nodes, and each call should have a chance of each.
        let prefers_v4 = found.first().is_some_and(|it| it.is_ipv4());
        fastrand::shuffle(&mut found);
        found.sort_by_key(|it| it.is_ipv4() != prefers_v4);
        let stream = TcpStream::connect(&found[..]).await?;
        stream.set_nodelay(true)?;
        Ok(Box::new(stream) as Box<dyn Stream>)
    }
}

/// The first byte of a request frame. A reply has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Message = 1,
    Operations = 2,
    Items = 3,
    /// A copy holder's id. The reply is the keys whose copies it must drop, and may be a while in coming.
    Recalls = 4,
    Blocks = 5,
    /// Only from the client library. The reply is a [`Welcome`](message::Welcome) as JSON. If a version
    /// follows the kind, it is the reply to a request for a [`Hello`](terms::Hello) instead.
    Welcome = 6,
    /// An [`Envelope`](terms::Envelope), and then a frame of another kind.
    Envelope = 7,
    /// An owner's changes, for a replica.
    Changes = 8,
}

pub(crate) fn malformed(what: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("malformed peer frame: {what}"))
}
