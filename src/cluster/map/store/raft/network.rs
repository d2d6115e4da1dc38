//! Raft's calls, as messages on the links between nodes.

use std::sync::Arc;
use std::time::Duration;

use openraft::error::{
    Fatal, NetworkError, RPCError, RaftError, ReplicationClosed, StreamingError,
};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetwork, RaftNetworkFactory, Snapshot, Vote};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::Types;
use super::machine::{Meta, State};
use crate::cluster::Message;
use crate::cluster::map::store::Commit;
use crate::cluster::map::{Map, NodeId};
use crate::peer::{Links, Unanswered};

/// `openraft` tries again at once after a failure, so a failure takes this long.
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Call {
    pub(super) cluster: u64,
    pub(super) group: u64,
    pub(super) to: NodeId,
    pub(super) request: Request,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Request {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<NodeId>),
    Snapshot(Vote<NodeId>, Meta, Box<State>),
    /// From any node to the leader. The reply is an [`Answer`].
    Propose(Proposal),
    /// The same, from a node that may be cut off from the leader. Another voter passes it on.
    Relay(Proposal),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Proposal {
    /// With the epoch of the member's map.
    Renew {
        member: NodeId,
        epoch: u64,
    },
    Commit {
        map: Box<Map>,
        unleased: Option<NodeId>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Answer {
    /// With the newest map, if the member lacks it.
    Renewed(Option<Box<Map>>),
    Decided(Commit),
    /// The group has ended, and here is a later map.
    Superseded(Box<Map>),
    /// Nothing was proposed. The callee may know who leads.
    NotLeader(Option<NodeId>),
}

/// Sends `request` to a voter of the group that `map` names.
pub(super) async fn send<T: DeserializeOwned>(
    links: &Links,
    map: &Map,
    to: NodeId,
    request: Request,
) -> Result<T, Unanswered> {
    let (Some(group), Some(voter)) = (&map.group, map.member(to)) else {
        return Err(Unanswered::Declined("it is not a voter".to_owned()));
    };
    let call = Call { cluster: map.cluster, group: group.id, to, request };
    let reply = links.to(&voter.profile.address).ask(&Message::Raft(Box::new(call)));
    reply.await
}

/// The way to one voter. As a factory, it makes the same for the others.
#[derive(Clone)]
pub(super) struct Route {
    pub links: Arc<Links>,
    pub map: Arc<Map>,
    pub to: NodeId,
    /// When another voter was last found to have a longer log.
    pub outdone_at: Arc<Mutex<Option<Instant>>>,
}

impl Route {
    async fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T, NetworkError> {
        let error = match send(&self.links, &self.map, self.to, request).await {
            Ok(reply) => return Ok(reply),
            Err(error) => NetworkError::new(&error),
        };
        sleep(PAUSE).await;
        Err(error)
    }
}

impl RaftNetworkFactory<Types> for Route {
    type Network = Self;

    async fn new_client(&mut self, to: NodeId, _: &EmptyNode) -> Self {
        Self { to, ..self.clone() }
    }
}

type Called<T> = Result<T, RPCError<NodeId, EmptyNode, RaftError<NodeId>>>;

impl RaftNetwork<Types> for Route {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Called<AppendEntriesResponse<NodeId>> {
        Ok(self.call(Request::Append(request)).await?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<NodeId>,
        _: RPCOption,
    ) -> Called<VoteResponse<NodeId>> {
        let ours = request.last_log_id;
        let reply: VoteResponse<NodeId> = self.call(Request::Vote(request)).await?;
        if reply.last_log_id > ours {
            *self.outdone_at.lock() = Some(Instant::now());
        }
        Ok(reply)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote<NodeId>,
        Snapshot { meta, snapshot }: Snapshot<Types>,
        _: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<NodeId>, StreamingError<Types, Fatal<NodeId>>> {
        Ok(self.call(Request::Snapshot(vote, meta, snapshot)).await?)
    }
}
