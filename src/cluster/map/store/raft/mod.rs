//! The map and the members' leases in Raft, among the members themselves.
//!
//! The map names its [group](crate::cluster::map::Group) of voters. Any node sends its renewals and
//! commits to that group's leader. The consensus is `openraft`'s: this folder gives it a log, a
//! state machine and a network.

mod log;
mod machine;
mod network;
mod voter;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use self::machine::{Command, State};
pub(crate) use self::network::Call;
use self::network::{Answer, Proposal, Request};
use self::voter::Voter;
use super::{Commit, Conditions, MapStore, Stored};
use crate::cluster::map::{Map, NodeId};
use crate::cluster::{Ownership, View};
use crate::peer::{Dialer, Links, Unanswered};

/// For a whole commit or renewal. An election is shorter.
const TIME_LIMIT: Duration = Duration::from_secs(2);
/// For one try at one voter.
const ATTEMPT_LIMIT: Duration = Duration::from_millis(900);
const RETRY: Duration = Duration::from_millis(25);
/// How long a call waits for this node to hear of the group that it is for.
const START_LIMIT: Duration = Duration::from_millis(200);
/// A group that has ended runs on for this long, so that its last commit gets its reply.
const LINGER: Duration = Duration::from_millis(500);

openraft::declare_raft_types!(
    pub(crate) Types:
        D = Command,
        R = Option<Commit>,
        NodeId = NodeId,
        Node = openraft::EmptyNode,
        SnapshotData = State,
);

/// The newest map of this node's cluster that is known to have been committed.
#[derive(Clone, Default)]
pub(crate) struct Newest(watch::Sender<Option<Arc<Map>>>);

impl Newest {
    pub(crate) fn get(&self) -> Option<Arc<Map>> {
        self.0.borrow().clone()
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<Option<Arc<Map>>> {
        self.0.subscribe()
    }

    /// The node has taken up `map`, which may be of another cluster.
    pub(crate) fn follow(&self, map: &Arc<Map>) {
        self.0.send_if_modified(|newest| {
            newest.take_if(|it| it.cluster != map.cluster || it.epoch < map.epoch);
            let is_new = newest.is_none();
            newest.get_or_insert_with(|| Arc::clone(map));
            is_new
        });
    }

    fn offer(&self, map: &Map) {
        self.0.send_if_modified(|newest| {
            let older =
                newest.as_mut().filter(|it| it.cluster == map.cluster && it.epoch < map.epoch);
            older.filter(|_| map.check().is_ok()).map(|it| *it = Arc::new(map.clone())).is_some()
        });
    }
}

pub(crate) struct RaftStore {
    pub newest: Newest,
    dialer: Dialer,
    /// For proposals, whose replies take a while and would hold other messages up.
    links: Links,
    voter: watch::Sender<Option<Arc<Voter>>>,
    /// The voter to try next.
    leader: Mutex<Option<NodeId>>,
    /// A group, and a voter of it that has failed to answer. Others are asked to relay to it.
    silent: Mutex<Option<(u64, NodeId)>>,
}

/// Ends a voter when it is dropped.
struct Seat<'a>(&'a RaftStore, Arc<Voter>);

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.0.voter.send_replace(None);
        let raft = self.1.raft.clone();
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(async move {
                sleep(LINGER).await;
                raft.shutdown().await
            });
        }
    }
}

impl RaftStore {
    pub(crate) fn new(dialer: &Dialer) -> Self {
        let (newest, voter, leader, silent) = Default::default();
        Self {
            newest,
            dialer: dialer.clone(),
            links: Links::new(dialer.clone()),
            voter,
            leader,
            silent,
        }
    }

    /// Votes in each group that the map makes this node a voter of.
    pub(crate) async fn run(&self, ownership: &Ownership) {
        let place = |view: Option<&View>| {
            let View { map, me, .. } = view?;
            let (group, me) =
                map.group.as_ref().zip(*me).filter(|(it, me)| it.voters.contains(me))?;
            Some((map.cluster, group.clone(), me))
        };
        let (mut views, mut last) = (ownership.subscribe(), None);
        loop {
            let view = views.borrow_and_update().clone();
            let ours = place(view.as_deref());
            let voting = async {
                if let Some((view, (_, group, me))) = view.as_ref().zip(ours.clone()) {
                    let links = Links::new(self.dialer.clone());
                    match Voter::start(&view.map, group, me, links, &self.newest, last.as_ref())
                        .await
                    {
                        Ok(voter) => {
                            last = Some(voter.machine.clone());
                            let seat = Seat(self, Arc::new(voter));
                            self.voter.send_replace(Some(Arc::clone(&seat.1)));
                            seat.1.run().await;
                        }
                        Err(error) => tracing::error!("cannot vote on the cluster map: {error}"),
                    }
                }
                std::future::pending::<()>().await
            };
            let ended = async { views.wait_for(|it| place(it.as_deref()) != ours).await.map(drop) };
            tokio::select! {
                biased;
                _ = ended => {}
                () = voting => {}
            }
        }
    }

    pub(crate) async fn answer(&self, call: Call) -> Result<Value, String> {
        let Call { cluster, group, to, request } = call;
        let has_ended = |map: &Arc<Map>| {
            map.cluster == cluster
                && map.epoch > group
                && map.group.as_ref().is_none_or(|it| it.id != group)
        };
        if let Some(later) = self.newest.get().filter(has_ended) {
            let is_proposal = matches!(request, Request::Propose(_) | Request::Relay(_));
            let answer = is_proposal.then(|| json!(Answer::Superseded(Map::clone(&later).into())));
            return answer.ok_or_else(|| "that group has ended".to_owned());
        }
        match self.voter_in(cluster, group, to).await {
            Some(voter) => voter.answer(request, &self.links).await,
            None => Err("it is not that voter".to_owned()),
        }
    }

    async fn voter_in(&self, cluster: u64, group: u64, id: NodeId) -> Option<Arc<Voter>> {
        let mut voters = self.voter.subscribe();
        let is_wanted = |it: &Arc<Voter>| (it.cluster, it.group.id, it.id) == (cluster, group, id);
        let started = voters.wait_for(|it| it.as_ref().is_some_and(is_wanted));
        timeout(START_LIMIT, started).await.ok()?.ok()?.clone()
    }

    /// Tries one voter of the group that `map` names. An error says whether the proposal may have been made.
    async fn attempt(&self, map: &Map, proposal: Proposal) -> Result<Answer, bool> {
        let group = map.group.as_ref().ok_or(false)?;
        let own = self.voter.borrow().clone().filter(|it| it.group == *group);
        let known = own.as_ref().and_then(|it| it.raft.metrics().borrow().current_leader);
        let hinted = self.leader.lock().or(known);
        let at = group.voters.iter().position(|&it| Some(it) == hinted).unwrap_or(0);
        let to = group.voters[at];
        let silent = self.silent.lock().filter(|it| it.0 == group.id).map(|it| it.1);
        let asked = async {
            let request = match own.as_ref().filter(|it| it.id == to) {
                Some(own) => return own.propose(proposal).await.map_err(|_| true),
                None if silent.is_some() => Request::Relay(proposal),
                None => Request::Propose(proposal),
            };
            let sent = network::send(&self.links, map, to, request).await;
            sent.map_err(|error| !matches!(error, Unanswered::Link(it) if !it.was_sent))
        };
        // A group that has ended decides nothing more, and its leader may take long to say so.
        let mut maps = self.newest.subscribe();
        let has_ended =
            |newest: &Option<Arc<Map>>| newest.as_ref().is_some_and(|it| it.group != map.group);
        let answer = tokio::select! {
        biased;
        answer = timeout(ATTEMPT_LIMIT, asked) => answer.unwrap_or(Err(true)),
        _ = async { maps.wait_for(has_ended).await.map(drop) } => {
        *self.leader.lock() = None;
        return Err(true);
        }
        };
        if answer.is_err() && silent.is_none() {
            *self.silent.lock() = Some((group.id, to));
        }
        let next = match &answer {
            Ok(Answer::Renewed(newer)) => {
                newer.iter().for_each(|it| self.newest.offer(it));
                own.iter().for_each(|it| it.note_leader());
                Some(to)
            }
            Ok(Answer::Superseded(later)) => {
                self.newest.offer(later);
                None
            }
            Ok(Answer::Decided(_)) => Some(to),
            Ok(Answer::NotLeader(Some(leader)))
                if silent != Some(*leader) || own.as_ref().is_none_or(|it| it.id != to) =>
            {
                Some(*leader)
            }
            _ => Some(group.voters[(at + 1) % group.voters.len()]),
        };
        *self.leader.lock() = next;
        if matches!(answer, Ok(Answer::NotLeader(_)) | Err(_)) {
            sleep(RETRY).await;
        }
        answer
    }
}

fn no_majority() -> io::Error {
    io::Error::other(
        "most of the nodes that vote on the cluster map do not answer; start them, or if they are \
         stopped for good, run `tidecache admin remove --force` with their names",
    )
}

#[async_trait]
impl MapStore for RaftStore {
    /// A newer map comes through [`RaftStore::newest`] instead.
    async fn read(&self, _: Option<(u64, u64)>) -> io::Result<Stored> {
        Ok(Stored::Known)
    }

    async fn commit(
        &self,
        map: &Map,
        Conditions { unleased, .. }: Conditions,
    ) -> io::Result<Commit> {
        let (deadline, mut is_in_doubt) = (Instant::now() + TIME_LIMIT, false);
        while let Some(newest) = self.newest.get().filter(|_| Instant::now() < deadline) {
            if newest.epoch >= map.epoch {
                return match *newest == *map {
                    true => Ok(Commit::Done),
                    false if is_in_doubt && newest.epoch > map.epoch => {
                        Err(io::Error::other("the leader did not answer in time"))
                    }
                    false => Ok(Commit::Overtaken(Map::clone(&newest).into())),
                };
            }
            match self
                .attempt(&newest, Proposal::Commit { map: map.clone().into(), unleased })
                .await
            {
                Ok(Answer::Decided(Commit::Overtaken(later))) => self.newest.offer(&later),
                Ok(Answer::Decided(Commit::StillLeased)) if is_in_doubt => break,
                Ok(Answer::Decided(commit)) => return Ok(commit),
                Ok(_) => {}
                Err(may_have_arrived) => is_in_doubt |= may_have_arrived,
            }
        }
        Err(no_majority())
    }

    async fn renew(&self, member: NodeId) -> io::Result<bool> {
        let deadline = Instant::now() + TIME_LIMIT;
        let can_renew = |map: &Arc<Map>| map.group.is_some() && map.member(member).is_some();
        while let Some(map) =
            self.newest.get().filter(|it| can_renew(it) && Instant::now() < deadline)
        {
            let renewal = Proposal::Renew { member, epoch: map.epoch };
            if let Ok(Answer::Renewed(_)) = self.attempt(&map, renewal).await {
                return Ok(true);
            }
        }
        Err(no_majority())
    }

    fn can_lose_data(&self) -> bool {
        false
    }
}
