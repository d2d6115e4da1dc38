//! Requests between nodes that are not about single keys. They are JSON, so a later release can add
//! fields that this one ignores.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::link::{Failure, Link};
use super::terms::Terms;
use super::{Kind, malformed};
use crate::cluster::map::Map;
use crate::cluster::membership::liveness::Heartbeat;
use crate::cluster::migration::{Begin, HandOver, Settle};
use crate::cluster::notices::Notice;
use crate::protocol::Output;

/// Each variant says what its reply is.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// `Option<Map>`.
    Map,
    /// Says that the holder of a cluster's map has died, so that no map of its making is taken up
    /// after the reply. `Option<Map>`.
    Fence(u64, crate::cluster::map::NodeId),
    /// Asks the holder to make this the next map. `Commit`.
    Commit(Box<Map>),
    /// `Pulse`.
    Heartbeat(Heartbeat),
    /// `Report`.
    Report,
    /// `Heard`.
    Notice(Notice),
    /// Opens a copy on this link. `()`.
    Begin(Begin),
    /// Ends the copy on this link by passing ownership. `()`.
    HandOver(HandOver),
    /// Asks whether a hand-over arrived, and makes sure that it cannot later. `bool`.
    Settle(Settle),
    /// An operator's question for the server. Any JSON.
    Inspect(serde_json::Value),
    /// Asks which keys the callee has lately failed to write. A list, or null if it cannot say.
    FailedWrites { seconds: u32 },
    /// Asks for the callee's version and clock. `Hello`.
    Hello,
    /// The callee's map, if it is a member. `Option<Map>`.
    MemberMap,
}

impl Message {
    /// Whether it could undo something newer if it came late. The others carry an epoch or a term,
    /// or change nothing.
    fn expires(&self) -> bool {
        matches!(self, Self::Notice(_) | Self::Inspect(_) | Self::Begin(_))
    }
}

/// Why a message had no useful reply.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Unanswered {
    /// The peer may or may not have acted on it.
    #[error(transparent)]
    Link(#[from] Failure),
    /// The peer did not act on it.
    #[error("{0}")]
    Declined(String),
}

/// Why a message that has expired is declined.
pub(crate) const TOO_LATE: &str = "the request reached it too late";

impl Unanswered {
    /// Whether the message expired on its way, and may be sent again.
    pub(crate) fn was_late(&self) -> bool {
        matches!(self, Self::Declined(why) if why == TOO_LATE)
    }

    /// Whether nothing listens at the peer's address.
    pub(crate) fn is_absent(&self) -> bool {
        matches!(self, Self::Link(failure) if failure.kind == std::io::ErrorKind::ConnectionRefused)
    }
}

pub(crate) fn put_json(value: &impl Serialize, out: &mut Output) {
    out.put(&serde_json::to_vec(value).expect("messages are plain data"));
}

impl Link {
    /// Queues `message` at once. The future only waits for the reply.
    pub(crate) fn ask<T: DeserializeOwned>(
        &self,
        message: &Message,
    ) -> impl Future<Output = Result<T, Unanswered>> + use<T> {
        self.ask_until(None, message)
    }

    /// The same, for a caller that will not wait beyond `given_up_at`.
    pub(crate) fn ask_until<T: DeserializeOwned>(
        &self,
        given_up_at: Option<Instant>,
        message: &Message,
    ) -> impl Future<Output = Result<T, Unanswered>> + use<T> {
        let mut frame = Output::default();
        frame.put(&[Kind::Message as u8]);
        put_json(message, &mut frame);
        let reply = self
            .call_with(Terms { expires: message.expires(), given_up_at, value_bytes: None }, frame);
        async move {
            let reply: Result<T, String> = serde_json::from_slice(&reply.await?)
                .map_err(|error| Failure::from(malformed(error)))?;
            reply.map_err(Unanswered::Declined)
        }
    }
}
