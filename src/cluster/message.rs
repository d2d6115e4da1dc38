//! Every request that one node makes of another, apart from operations on keys.

use serde::{Deserialize, Serialize};

use super::map::store::raft::Call;
use super::map::{Map, NodeId};
use super::membership::founding::Introduction;
use super::membership::recovery::Recover;
use super::migration::{Begin, HandOver, Settle};
use super::rejoin::Bequest;
use super::replication::Follow;
use super::{Heartbeat, Notice};
use crate::peer::Request;
use crate::peer::message::put_json;
use crate::protocol::Output;
use crate::store::{PackedFilter, Partition};

/// Each variant says what its reply is.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// `Option<Map>`.
    Map,
    /// Says that the leader of a cluster's map has died, so that no map of its making is taken up
    /// after the reply. `Option<Map>`.
    Fence(u64, NodeId),
    /// Asks the leader to make this the next map. `Commit`.
    Commit(Box<Map>),
    /// `HeartbeatReply`.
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
    /// From one node that has no cluster to another. `Introduction`.
    Introduce(Box<Introduction>),
    /// Whatever the call asks for.
    Raft(Box<Call>),
    /// `Promise`.
    Recover(Recover),
    /// `()`.
    Bequest(Bequest),
    /// A stand-in's notes on a partition of the copy on this link. `()`.
    Sift(Partition, PackedFilter),
    /// `Followed`.
    Follow(Box<Follow>),
}

impl Request for Message {
    fn put(&self, out: &mut Output) {
        put_json(self, out);
    }

    /// The others carry an epoch or a term, or change nothing.
    fn expires(&self) -> bool {
        matches!(self, Self::Notice(_) | Self::Inspect(_) | Self::Begin(_))
    }
}
