//! TCP between the simulated machines.
//!
//! Each connection delivers its bytes in order, but connections do not wait for each other. As on a
//! real network, bytes that were written still arrive after the writer has closed its socket.

use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::schedule::{NODES, millis};

pub(super) type SharedNetwork = Arc<Mutex<Network>>;

/// The way from one machine to another.
#[derive(Clone, Copy, Default)]
pub(super) struct Wire {
    pub latency: Option<Duration>,
    /// Nothing passes for now.
    pub held: bool,
    /// The same, and what a socket has not delivered when it is closed is lost.
    pub cut: bool,
}

enum Packet {
    Open,
    Opened,
    Data(Vec<u8>),
    Close,
}

#[derive(Default)]
struct End {
    node: usize,
    /// What is on its way here, and when it is due.
    coming: VecDeque<(Duration, Packet)>,
    received: VecDeque<u8>,
    is_open: bool,
    has_ended: bool,
    is_dropped: bool,
    waker: Option<Waker>,
}

#[derive(Default)]
struct Connection {
    /// The caller's and the callee's.
    ends: [End; 2],
    stalled_until: Duration,
    /// When the caller is told that the connection has broken, though it may still deliver.
    reset_at: Option<Duration>,
}

pub(super) struct Network {
    now: Duration,
    rng: Rng,
    pub wires: [[Wire; NODES]; NODES],
    connections: BTreeMap<u64, Connection>,
    last_id: u64,
    /// For each machine with a process, the connections that await it.
    backlogs: [Option<(VecDeque<u64>, Option<Waker>)>; NODES],
}

impl Network {
    pub(super) fn new(rng: Rng) -> Self {
        let (wires, connections, backlogs) = Default::default();
        Self { now: Duration::ZERO, rng, wires, connections, last_id: 0, backlogs }
    }

    /// Closes the sockets of a machine's last process, and says whether it has a new one.
    pub(super) fn listen(&mut self, node: usize, listens: bool) {
        self.backlogs[node] = listens.then(Default::default);
        // In a fixed order, which that of a dying runtime's tasks is not.
        for id in self.connections.keys().copied().collect::<Vec<_>>() {
            for side in 0..2 {
                let end = &self.connections[&id].ends[side];
                if end.node == node && (side == 0 || end.is_open) {
                    self.close(id, side);
                }
            }
        }
    }

    /// Holds up the present connections of `node`, while new ones work.
    pub(super) fn stall(&mut self, node: usize, until: Duration, reset_at: Option<Duration>) {
        for connection in self.connections.values_mut() {
            if connection.ends[0].is_open && connection.ends.iter().any(|end| end.node == node) {
                (connection.stalled_until, connection.reset_at) = (until, reset_at);
            }
        }
    }

    fn send(&mut self, id: u64, side: usize, packet: Packet) {
        let Some(Connection { ends, .. }) = self.connections.get_mut(&id) else { return };
        let latency = self.wires[ends[side].node][ends[1 - side].node].latency;
        let due = self.now + latency.unwrap_or_else(|| millis(&mut self.rng, 0..16));
        ends[1 - side].coming.push_back((due, packet));
    }

    fn close(&mut self, id: u64, side: usize) {
        let Some(Connection { ends, .. }) = self.connections.get_mut(&id) else { return };
        if std::mem::replace(&mut ends[side].is_dropped, true) {
            return;
        }
        if !self.wires[ends[side].node][ends[1 - side].node].cut {
            return self.send(id, side, Packet::Close);
        }
        ends[1 - side].coming.clear();
        // The other side has no socket yet, so it has none to drop.
        ends[1].is_dropped |= !ends[1].is_open;
    }

    /// Delivers what is due.
    pub(super) fn advance(&mut self, now: Duration) {
        self.now = now;
        let mut answers = Vec::new();
        self.connections.retain(|_, it| !it.ends.iter().all(|end| end.is_dropped));
        for (&id, Connection { ends, stalled_until, reset_at }) in &mut self.connections {
            if reset_at.take_if(|at| *at <= now).is_some() {
                ends[0].has_ended = true;
                ends[0].waker.take().into_iter().for_each(Waker::wake);
            }
            for side in (0..2).filter(|_| *stalled_until <= now) {
                let wire = self.wires[ends[1 - side].node][ends[side].node];
                let end = &mut ends[side];
                while !(wire.held || wire.cut) && end.coming.front().is_some_and(|it| it.0 <= now) {
                    let (_, packet) = end.coming.pop_front().expect("it is there");
                    match (packet, &mut self.backlogs[end.node]) {
                        (Packet::Open, Some((backlog, waker))) => {
                            end.is_open = true;
                            backlog.push_back(id);
                            waker.take().into_iter().for_each(Waker::wake);
                            answers.push((id, side, Packet::Opened));
                        }
                        (Packet::Opened, _) => end.is_open = true,
                        (Packet::Close, _) => end.has_ended = true,
                        (Packet::Data(_), _) if end.has_ended => {}
                        (Packet::Data(bytes), _) if !end.is_dropped => end.received.extend(bytes),
                        (Packet::Open | Packet::Data(_), _) => {
                            end.is_dropped = true;
                            answers.push((id, side, Packet::Close));
                        }
                    }
                    end.waker.take().into_iter().for_each(Waker::wake);
                }
            }
        }
        answers.into_iter().for_each(|(id, side, packet)| self.send(id, side, packet));
    }
}

pub(super) struct Socket {
    network: SharedNetwork,
    id: u64,
    side: usize,
}

impl Socket {
    pub(super) async fn connect(
        network: &SharedNetwork,
        from: usize,
        to: usize,
    ) -> io::Result<Self> {
        let id = {
            let network = &mut *network.lock();
            network.last_id += 1;
            let ends = [from, to].map(|node| End { node, ..End::default() });
            network.connections.insert(network.last_id, Connection { ends, ..Default::default() });
            network.send(network.last_id, 0, Packet::Open);
            network.last_id
        };
        let socket = Self { network: Arc::clone(network), id, side: 0 };
        let outcome = |end: &mut End| match end.is_open {
            true => Some(Ok(())),
            false => end.has_ended.then(|| Err(io::Error::from(io::ErrorKind::ConnectionRefused))),
        };
        poll_fn(|context| socket.poll(context, outcome)).await.map(|()| socket)
    }

    pub(super) async fn accept(network: &SharedNetwork, node: usize) -> Self {
        let id = poll_fn(|context| {
            let network = &mut *network.lock();
            let (backlog, waker) = network.backlogs[node].as_mut().expect("the machine listens");
            *waker = Some(context.waker().clone());
            backlog.pop_front().map_or(Poll::Pending, Poll::Ready)
        });
        Self { id: id.await, network: Arc::clone(network), side: 1 }
    }

    fn poll<T>(&self, context: &Context<'_>, ready: impl FnOnce(&mut End) -> Option<T>) -> Poll<T> {
        let network = &mut *self.network.lock();
        let end = &mut network.connections.get_mut(&self.id).expect("it is in use").ends[self.side];
        end.waker = Some(context.waker().clone());
        ready(end).map_or(Poll::Pending, Poll::Ready)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll(context, |end| {
            (end.has_ended || !end.received.is_empty()).then(|| {
                let room = buffer.initialize_unfilled_to(buffer.remaining().min(16 << 10));
                let count = io::Read::read(&mut end.received, room)?;
                buffer.advance(count);
                Ok(())
            })
        })
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.network.lock().send(self.id, self.side, Packet::Data(bytes.to_vec()));
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.network.lock().close(self.id, self.side);
    }
}
