//! What every part of a cluster's node shares: the store, the clock, and the way to the others.

use std::sync::Arc;

use serde_json::Value;

use super::map::{Member, Profile};
use super::{Features, Message};
use crate::base::{Clock, Seconds};
use crate::peer::{Dialer, Links, Unanswered};
use crate::store::Store;
use crate::telemetry::{Counts, counters};

counters! {
    pub(crate) Count:
    PeerReads "peer_reads" "Keys read here for other nodes.",
    Bounces "cluster_bounces" "Operations sent again, because their partition had moved or their key was lent.",
    LateFrames "cluster_late_frames" "Frames that were not run because they had expired on their way here.",
}

pub(crate) struct Local {
    pub store: Arc<Store>,
    pub clock: Clock,
    pub profile: Profile,
    pub dialer: Dialer,
    /// For messages. Workers have their own links for operations.
    pub links: Links,
    pub features: Arc<Features>,
    pub counts: Counts<Count>,
}

impl Local {
    pub(crate) fn now(&self) -> Seconds {
        self.clock.now()
    }

    /// Links for one thread or task to use by itself.
    pub(crate) fn new_links(&self) -> Links {
        Links::new(self.dialer.clone())
    }

    pub(super) fn ask<T: serde::de::DeserializeOwned>(
        &self,
        address: &str,
        message: &Message,
    ) -> impl Future<Output = Result<T, Unanswered>> + use<T> {
        self.links.to(address).ask(message)
    }

    /// Sends one message to many members at once, and collects the replies in the same order.
    pub(super) async fn ask_all<T: serde::de::DeserializeOwned>(
        &self,
        members: &[&Member],
        message: &Message,
    ) -> Vec<Result<T, Unanswered>> {
        let asked: Vec<_> =
            members.iter().map(|it| self.ask(&it.profile.address, message)).collect();
        let mut replies = Vec::with_capacity(asked.len());
        for reply in asked {
            replies.push(reply.await);
        }
        replies
    }

    /// Passes an operator's question to a member's inspector.
    pub(crate) fn inspect(
        &self,
        member: &Member,
        query: Value,
    ) -> impl Future<Output = Result<Value, String>> + use<> {
        let reply = self.ask(&member.profile.address, &Message::Inspect(query));
        async { reply.await.map_err(|error| error.to_string()) }
    }
}
