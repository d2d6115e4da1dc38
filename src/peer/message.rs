//! Requests between nodes that are not about single keys. They are JSON, so a later release can add
//! fields that this one ignores.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::link::{Failure, Link};
use super::terms::Terms;
use super::{Kind, malformed};
use crate::base::ItemLimit;
use crate::protocol::Output;

pub(crate) trait Request {
    fn put(&self, out: &mut Output);

    /// Whether it could undo something newer if it came late.
    fn expires(&self) -> bool;
}

/// What a server tells the client library.
#[derive(Serialize, Deserialize)]
pub(crate) struct Welcome<Map> {
    pub item_limit: ItemLimit,
    /// `None` from a lone server.
    pub map: Option<Map>,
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

    /// Whether the peer's address refuses connections. A firewall may do that for a live process.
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
        message: &dyn Request,
    ) -> impl Future<Output = Result<T, Unanswered>> + use<T> {
        self.ask_until(None, message)
    }

    /// The same, for a caller that will not wait beyond `given_up_at`.
    pub(crate) fn ask_until<T: DeserializeOwned>(
        &self,
        given_up_at: Option<Instant>,
        message: &dyn Request,
    ) -> impl Future<Output = Result<T, Unanswered>> + use<T> {
        let mut frame = Output::default();
        frame.put(&[Kind::Message as u8]);
        message.put(&mut frame);
        let reply = self
            .call_with(Terms { expires: message.expires(), given_up_at, value_bytes: None }, frame);
        async move {
            let reply: Result<T, String> = serde_json::from_slice(&reply.await?)
                .map_err(|error| Failure::from(malformed(error)))?;
            reply.map_err(Unanswered::Declined)
        }
    }
}
