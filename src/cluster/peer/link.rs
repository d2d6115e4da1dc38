//! The calling side of a connection to a peer. Many callers share one, and their frames go out
//! together.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::{Buf, Bytes};
use dashmap::DashMap;
use tokio::io::AsyncWriteExt;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};

use super::frames::{Frames, shrink_if_sent};
use super::{Network, Stream, handshake, malformed};
use crate::protocol::Output;

const CONNECT_LIMIT: Duration = Duration::from_secs(1);
/// A link with calls outstanding ends after this many checks without progress. Counting
/// checks instead of time keeps a pause of our own process from being blamed on the peer.
const SILENT_CHECKS: u32 = 5;
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// How long a failure to connect stands for the next attempts too.
const REDIAL_PAUSE: Duration = Duration::from_millis(20);
/// For this long after a peer fell silent, calls fail at once unless a new connection is up.
const SUSPICION: Duration = Duration::from_secs(2);

/// Why a call has no reply.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct Failure {
    /// `ConnectionRefused` only if the call was not sent, and nothing listens at the address.
    pub kind: io::ErrorKind,
    pub cause: Arc<str>,
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self { kind: error.kind(), cause: error.to_string().into() }
    }
}

struct Call {
    frame: Output,
    reply: oneshot::Sender<Bytes>,
}

#[derive(Default)]
struct Progress {
    connected: OnceLock<()>,
    ended: OnceLock<(Instant, Failure)>,
}

/// One connection, for as long as it lasts. Calls are sent in order and never sent again.
#[derive(Clone)]
pub(crate) struct Link {
    /// Each caller waits for its replies before it calls again, which bounds this queue.
    calls: mpsc::UnboundedSender<Call>,
    progress: Arc<Progress>,
    /// What calls fail with until the connection is up, if they are not to wait for it.
    suspicion: Option<Failure>,
}

#[derive(Clone)]
pub(crate) struct Dialer {
    pub network: Arc<dyn Network>,
    /// `None` for the client library, whose network logs in by itself.
    pub secret: Option<Arc<[u8]>>,
}

impl Dialer {
    /// Starts to connect, on the current runtime.
    pub(crate) fn open(&self, address: &str) -> Link {
        let (calls, mut queue) = mpsc::unbounded_channel();
        let link = Link { calls, progress: Arc::default(), suspicion: None };
        let (dialer, address, progress) =
            (self.clone(), address.to_owned(), Arc::clone(&link.progress));
        tokio::spawn(async move {
            let mut waiting = VecDeque::new();
            let ended = async {
                let stream = timeout(CONNECT_LIMIT, dialer.connect(&address)).await??;
                progress.connected.get_or_init(|| ());
                converse(stream, &mut queue, &mut waiting).await
            };
            if let Err(error) = ended.await {
                // Callers wake when `waiting` and `queue` are dropped, and then find this.
                progress.ended.get_or_init(|| (Instant::now(), error.into()));
            }
        });
        link
    }

    async fn connect(&self, address: &str) -> io::Result<Box<dyn Stream>> {
        let mut stream = self.network.connect(address).await?;
        if let Some(secret) = &self.secret {
            handshake::call(&mut stream, secret).await?;
        }
        Ok(stream)
    }
}

/// Runs until the link fails, or until nobody can call on it and every call has its reply.
async fn converse(
    stream: Box<dyn Stream>,
    queue: &mut mpsc::UnboundedReceiver<Call>,
    waiting: &mut VecDeque<oneshot::Sender<Bytes>>,
) -> io::Result<()> {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let (mut frames, mut out) = (Frames::default(), Output::default());
    let mut checks = interval(CHECK_INTERVAL);
    checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut silent_checks, mut open, mut flushed) = (0, true, true);
    while open || !waiting.is_empty() {
        let write = async {
            match out.has_remaining() {
                true => writer.write_buf(&mut out).await.map(|_| false),
                false => writer.flush().await.map(|()| true),
            }
        };
        tokio::select! {
            biased;
            call = queue.recv(), if open => match call {
                Some(call) => {
                    out.append_frame(call.frame);
                    waiting.push_back(call.reply);
                    flushed = false;
                }
                None => open = false,
            },
            done = write, if !flushed => {
                flushed = done?;
                shrink_if_sent(&mut out);
                // A large frame takes long to send, and only then can its reply come.
                if out.has_remaining() {
                    silent_checks = 0;
                }
            }
            read = frames.fill(&mut reader) => {
                read?;
                silent_checks = 0;
                while let Some(frame) = frames.next()? {
                    // A caller that has gone needs no reply.
                    let _ = waiting.pop_front().ok_or_else(|| malformed("a reply to nothing"))?.send(frame);
                }
            }
            _ = checks.tick(), if !waiting.is_empty() => {
                silent_checks += 1;
                if silent_checks > SILENT_CHECKS {
                    return Err(io::ErrorKind::TimedOut.into());
                }
            }
        }
    }
    Ok(())
}

impl Link {
    /// Queues `frame` at once. The future only waits for the reply.
    pub(crate) fn call(
        &self,
        frame: Output,
    ) -> impl Future<Output = Result<Bytes, Failure>> + use<> {
        let (reply, replied) = oneshot::channel();
        let suspicion = self.suspicion.clone().filter(|_| self.progress.connected.get().is_none());
        if suspicion.is_none() {
            // If the link has ended, `reply` is dropped and the wait below fails.
            let _ = self.calls.send(Call { frame, reply });
        }
        let progress = Arc::clone(&self.progress);
        async move {
            replied.await.map_err(|_| {
                let failure =
                    suspicion.or_else(|| progress.ended.get().map(|(_, failure)| failure.clone()));
                failure.unwrap_or_else(|| io::Error::other("the server is stopping").into())
            })
        }
    }
}

/// One link to each address, replaced when it has ended. Each thread that calls peers has its own.
pub(crate) struct Links {
    dialer: Dialer,
    by_address: DashMap<String, Link>,
}

impl Links {
    pub(crate) fn new(dialer: Dialer) -> Self {
        Self { dialer, by_address: DashMap::new() }
    }

    pub(crate) fn to(&self, address: &str) -> Link {
        let mut suspicion = None;
        if let Some(link) = self.by_address.get(address) {
            let Some((when, failure)) = link.progress.ended.get() else {
                return link.clone();
            };
            if link.progress.connected.get().is_none() && when.elapsed() < REDIAL_PAUSE {
                return link.clone();
            }
            suspicion = (failure.kind == io::ErrorKind::TimedOut && when.elapsed() < SUSPICION)
                .then(|| failure.clone());
        }
        self.by_address.retain(|_, link| {
            link.progress.ended.get().is_none_or(|(when, _)| when.elapsed() < SUSPICION)
        });
        let link = Link { suspicion, ..self.dialer.open(address) };
        self.by_address.insert(address.to_owned(), link.clone());
        link
    }
}
