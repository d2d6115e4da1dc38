//! The calling side of a connection to a peer. Many callers share one, and their frames go out
//! together.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use dashmap::DashMap;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::conversation::{Call, Conversation};
use super::stops::Stops;
use super::terms::{Terms, VERSION};
use super::{Kind, Network, Stream, handshake};
use crate::base::BootInstant;
use crate::protocol::Output;

const CONNECT_LIMIT: Duration = Duration::from_secs(1);
/// How long a failure to connect stands for the next attempts too.
const REDIAL_PAUSE: Duration = Duration::from_millis(20);
/// For this long after a peer fell silent, calls fail at once unless a new connection is up.
const SUSPICION: Duration = Duration::from_secs(2);

/// Why a call has no reply.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct Failure {
    pub kind: io::ErrorKind,
    /// False only if the callee cannot have got the call.
    pub was_sent: bool,
    pub cause: Arc<str>,
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self { kind: error.kind(), was_sent: true, cause: error.to_string().into() }
    }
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
    /// What all of its links have seen.
    pub stops: Arc<Stops>,
}

impl Dialer {
    pub(crate) fn new(network: Arc<dyn Network>, secret: Option<Arc<[u8]>>) -> Self {
        Self { network, secret, stops: Arc::default() }
    }

    /// Starts to connect, on the current runtime.
    pub(crate) fn open(&self, address: &str) -> Link {
        let (calls, mut queue) = mpsc::unbounded_channel();
        let link = Link { calls, progress: Arc::default(), suspicion: None };
        let (dialer, address, progress) =
            (self.clone(), address.to_owned(), Arc::clone(&link.progress));
        tokio::spawn(async move {
            let (mut conversation, mut connected_at) = (Conversation::default(), None);
            let ended = async {
                let stream = dialer.connect(&address).await?;
                progress.connected.get_or_init(|| ());
                connected_at = Some(BootInstant::now());
                conversation.run(stream, &mut queue, dialer.hello()).await
            };
            let Err(error) = ended.await else { return };
            let was_closed = error.kind() == io::ErrorKind::UnexpectedEof;
            let failure = Failure { was_sent: connected_at.is_some(), ..error.into() };
            // Callers wake when their calls are dropped, and then find this.
            progress.ended.get_or_init(|| (Instant::now(), failure));
            drop(queue);
            let Some(connected_at) = connected_at else { return };
            let probe = async {
                if was_closed {
                    dialer.stops.probe(&*dialer.network, &address).await;
                }
            };
            let has_stopped = || dialer.stops.since(connected_at, &address).is_some();
            tokio::join!(probe, conversation.wind_up(has_stopped));
        });
        link
    }

    async fn connect(&self, address: &str) -> io::Result<Box<dyn Stream>> {
        let deadline = Instant::now() + CONNECT_LIMIT;
        let silence = |why| move |_| io::Error::new(io::ErrorKind::TimedOut, why);
        let connected = timeout_at(deadline, self.network.connect(address)).await;
        let mut stream =
            connected.map_err(silence("it does not accept the connection in time"))??;
        if let Some(secret) = &self.secret {
            timeout_at(deadline, handshake::call(&mut stream, secret)).await.map_err(silence(
                "it accepts the connection and says nothing, so it is stalled, or that port is not \
                 its --cluster-listen",
            ))??;
        }
        Ok(stream)
    }

    /// The frame that asks for a hello, in a form that a callee of version 1 answers too.
    fn hello(&self) -> &'static [u8] {
        match self.secret {
            Some(_) => b"\x01\"Hello\"",
            None => &[Kind::Welcome as u8, VERSION],
        }
    }
}

impl Link {
    /// Queues `frame` at once. The future only waits for the reply.
    pub(crate) fn call(
        &self,
        frame: Output,
    ) -> impl Future<Output = Result<Bytes, Failure>> + use<> {
        self.call_with(Terms::default(), frame)
    }

    pub(crate) fn call_with(
        &self,
        terms: Terms,
        frame: Output,
    ) -> impl Future<Output = Result<Bytes, Failure>> + use<> {
        let (reply, replied) = oneshot::channel();
        let suspicion = self.suspicion.clone().filter(|_| self.progress.connected.get().is_none());
        if suspicion.is_none() {
            // If the link has ended, `reply` is dropped and the wait below fails.
            let _ = self.calls.send(Call { frame, terms, reply });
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
                .then(|| Failure { was_sent: false, ..failure.clone() });
        }
        self.by_address.retain(|_, link| {
            link.progress.ended.get().is_none_or(|(when, _)| when.elapsed() < SUSPICION)
        });
        let link = Link { suspicion, ..self.dialer.open(address) };
        self.by_address.insert(address.to_owned(), link.clone());
        link
    }
}
