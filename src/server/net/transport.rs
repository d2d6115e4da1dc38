//! The streams that a connection can run over.

use std::io::{self, IoSliceMut};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};

pub(crate) trait Transport: AsyncRead + AsyncWrite + Unpin + Send + 'static {
    /// False for a datagram.
    const IS_STREAM: bool = true;
    /// True for a [`Socket`].
    const PARKS: bool = false;

    /// Reads into several buffers with one system call, where the stream can. `buffers` is not empty.
    fn poll_read_vectored(
        &mut self,
        cx: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut first = ReadBuf::new(&mut buffers[0]);
        Pin::new(self).poll_read(cx, &mut first).map_ok(|()| first.filled().len())
    }
}

/// A stream with no buffer of its own, whose connection can therefore be parked.
pub(crate) trait Socket: Transport {
    /// If it is pending, the waker is called when there is something to read.
    fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>>;
}

macro_rules! socket_transport {
    ($stream:ty) => {
        impl Socket for $stream {
            #[inline]
            fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
                self.poll_read_ready(cx)
            }
        }

        impl Transport for $stream {
            const PARKS: bool = true;

            fn poll_read_vectored(
                &mut self,
                cx: &mut Context<'_>,
                buffers: &mut [IoSliceMut<'_>],
            ) -> Poll<io::Result<usize>> {
                loop {
                    ready!(self.poll_read_ready(cx))?;
                    match self.try_read_vectored(buffers) {
                        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                        result => return Poll::Ready(result),
                    }
                }
            }
        }
    };
}

impl Transport for tokio_rustls::server::TlsStream<TcpStream> {}

socket_transport!(TcpStream);
socket_transport!(UnixStream);

#[cfg(any(test, feature = "fuzzing"))]
impl Transport for Box<dyn crate::peer::Stream> {}
