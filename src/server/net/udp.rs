//! memcached's UDP framing. Each datagram is served as a very short connection.
//!
//! A datagram starts with four 16-bit numbers: the request's id, its place in the message, the
//! message's number of datagrams, and zero. A request must fit in one.

use std::io::{self, Cursor};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncWrite, Join, join};
use tokio::net::UdpSocket;
use tokio::sync::Semaphore;

use super::connections::Admission;
use super::transport::Transport;
use crate::server::node::Node;
use crate::server::session::connection::Connection;

const HEADER_BYTES: usize = 8;
const PAYLOAD_BYTES: usize = 1400 - HEADER_BYTES;
/// Room for one item of the default size.
const MAX_REPLY_BYTES: usize = (2 << 20) + 1024;
/// Requests being served on one socket. Further ones wait in its buffer, or are lost.
const MAX_REQUESTS: usize = 16;

/// Keeps what a connection writes, to be sent when it has ended.
struct Reply(Vec<u8>);

impl Transport for Join<Cursor<Bytes>, Reply> {
    const IS_STREAM: bool = false;
}

impl AsyncWrite for Reply {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.0.len() + bytes.len() > MAX_REPLY_BYTES {
            self.0 = b"SERVER_ERROR the reply is too long for UDP\r\n".to_vec();
            return Poll::Ready(Err(io::ErrorKind::StorageFull.into()));
        }
        self.0.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Must run on worker number `worker`.
pub(crate) async fn serve(
    socket: std::net::UdpSocket,
    node: Arc<Node>,
    worker: usize,
) -> io::Result<()> {
    let (socket, room) =
        (Arc::new(UdpSocket::from_std(socket)?), Arc::new(Semaphore::new(MAX_REQUESTS)));
    let (name, mut buffer) = (format!("udp:{}", socket.local_addr()?).into(), vec![0; 1 << 16]);
    loop {
        let place = Arc::clone(&room).acquire_owned().await;
        let Ok((length @ HEADER_BYTES.., peer)) = socket.recv_from(&mut buffer).await else {
            continue;
        };
        let mut request = Bytes::copy_from_slice(&buffer[..length]);
        let [id, _, datagrams, _] = [(); 4].map(|()| request.get_u16());
        // Answering with an error could start an endless exchange with another server.
        if datagrams != 1 || request.starts_with(b"ERROR") || request.starts_with(b"CLIENT_ERROR") {
            continue;
        }
        let admission = Admission::unlisted(&node, format!("udp:{peer}"), &name);
        let stream = join(Cursor::new(request), Reply(Vec::new()));
        let mut connection = Connection::new(stream, node.config.protocol, admission, worker);
        let socket = Arc::clone(&socket);
        tokio::spawn(async move {
            connection.serve().await;
            // UDP promises nothing, so a reply that cannot be sent is just lost.
            let _ = send(&socket, peer, id, &connection.stream.writer().0).await;
            drop(place);
        });
    }
}

async fn send(socket: &UdpSocket, peer: SocketAddr, id: u16, reply: &[u8]) -> io::Result<()> {
    let total = reply.len().div_ceil(PAYLOAD_BYTES) as u16;
    for (payload, number) in reply.chunks(PAYLOAD_BYTES).zip(0..) {
        let header = [id, number, total, 0].map(u16::to_be_bytes);
        socket.send_to(&[header.as_flattened(), payload].concat(), peer).await?;
    }
    Ok(())
}
