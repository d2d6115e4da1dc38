//! This node as a voter of one Raft group.
//!
//! Raft's own timers are off. The members' renewals are the leader's heartbeat, so an idle cluster
//! sends nothing more. And a voter stands for election only if it cannot renew its own lease either,
//! so one that is merely slow to be called does not unseat a leader that works.

use std::sync::Arc;
use std::time::Duration;

use openraft::raft::AppendEntriesResponse;
use openraft::{Config, Raft, RaftMetrics, Snapshot, SnapshotPolicy};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::log::Log;
use super::machine::{Command, Machine};
use super::network::{Answer, Proposal, Request, Route, send};
use super::{Newest, Types};
use crate::cluster::map::store::Commit;
use crate::cluster::map::{Group, Map, NodeId};
use crate::peer::{Links, Unanswered};

/// A voter refuses candidates for this long after it has heard from a leader.
const LOYALTY: Duration = Duration::from_millis(600);
/// The first voter stands after this long with no sign of a leader, and each other a step later.
const PATIENCE: Duration = Duration::from_millis(700);
const STEP: Duration = Duration::from_millis(150);
/// A voter that cannot win, since another has a longer log, leaves the others this long to stand.
/// Otherwise its ever higher terms could keep them from winning too.
const DEFERENCE: Duration = Duration::from_secs(3);
/// How long a voter waits for its leader on another node's behalf.
const RELAY_LIMIT: Duration = Duration::from_millis(400);
/// A leader that has lost its majority stops adding to its log at this many entries.
const MAX_UNCOMMITTED: u64 = 64;
/// How long the leader waits for a majority to take an entry.
const WRITE_LIMIT: Duration = Duration::from_millis(700);
/// With more members than this, renewals are gathered for [`GATHERING`] and logged together.
const FEW_MEMBERS: usize = 8;
const GATHERING: Duration = Duration::from_millis(300);
const NO_MAJORITY: &str = "the leader cannot reach a majority of the voters";

pub(super) struct Voter {
    pub cluster: u64,
    pub group: Group,
    pub id: NodeId,
    pub raft: Raft<Types>,
    pub machine: Machine,
    newest: Newest,
    /// When there was last a sign that the group has a leader, or is choosing one.
    last_sign: Mutex<Instant>,
    outdone_at: Arc<Mutex<Option<Instant>>>,
    /// Each member waits for its renewal, or for [`WRITE_LIMIT`], which bounds this list.
    renewals: Mutex<Vec<(NodeId, oneshot::Sender<()>)>>,
    renewal_came: Notify,
}

impl Voter {
    /// `group` is that of `map`.
    pub(super) async fn start(
        map: &Arc<Map>,
        group: Group,
        id: NodeId,
        links: Links,
        newest: &Newest,
        last: Option<&Machine>,
    ) -> Result<Self, String> {
        let loyalty = LOYALTY.as_millis() as u64;
        let config = Config {
            enable_tick: false,
            // This is also the time limit of a call to another voter.
            heartbeat_interval: loyalty - 100,
            election_timeout_min: loyalty,
            election_timeout_max: loyalty + 1,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(256),
            max_in_snapshot_log_to_keep: 32,
            max_payload_entries: 16,
            ..Config::default()
        };
        let outdone_at = Arc::default();
        let route = Route {
            links: Arc::new(links),
            map: Arc::clone(map),
            to: id,
            outdone_at: Arc::clone(&outdone_at),
        };
        let (log, machine) =
            (Log::new(&group.voters), Machine::new(group.id, newest.clone(), last));
        let raft = Raft::new(id, Arc::new(config), route, log, machine.clone()).await;
        Ok(Self {
            cluster: map.cluster,
            raft: raft.map_err(|error| error.to_string())?,
            newest: newest.clone(),
            last_sign: Mutex::new(Instant::now()),
            outdone_at,
            renewals: Mutex::default(),
            renewal_came: Notify::new(),
            group,
            id,
            machine,
        })
    }

    pub(super) async fn run(&self) {
        tokio::join!(self.stand_when_needed(), self.log_renewals());
    }

    pub(super) fn note_leader(&self) {
        *self.last_sign.lock() = Instant::now();
    }

    async fn stand_when_needed(&self) {
        let rank = self.group.voters.iter().position(|&it| it == self.id).unwrap_or(0);
        let due = || {
            let due = *self.last_sign.lock() + PATIENCE + STEP * rank as u32;
            self.outdone_at.lock().map_or(due, |it| due.max(it + DEFERENCE))
        };
        let mut is_due = rank == 0;
        loop {
            if is_due {
                self.note_leader();
                // A leader ignores this.
                let _ = self.raft.trigger().elect().await;
            }
            sleep_until(due()).await;
            if due() + STEP < Instant::now() {
                // This process was held up, and has yet to read what came meanwhile.
                sleep(STEP).await;
            }
            is_due = due() <= Instant::now();
        }
    }

    async fn log_renewals(&self) {
        loop {
            self.renewal_came.notified().await;
            let (members, waiting): (Vec<_>, Vec<_>) = self.renewals.lock().drain(..).unzip();
            if !members.is_empty() && self.write(Command::Renew(members)).await.is_ok() {
                waiting.into_iter().for_each(|it| _ = it.send(()));
            }
            if self.newest.get().is_some_and(|map| map.members.len() > FEW_MEMBERS) {
                sleep(GATHERING).await;
            }
        }
    }

    /// After an error, the command may still take effect.
    async fn write(&self, command: Command) -> Result<Option<Commit>, &'static str> {
        let backlog = |it: &RaftMetrics<_, _>| {
            it.last_log_index.unwrap_or(0).saturating_sub(it.last_applied.map_or(0, |it| it.index))
        };
        if backlog(&self.raft.metrics().borrow()) > MAX_UNCOMMITTED {
            return Err(NO_MAJORITY);
        }
        let written = timeout(WRITE_LIMIT, self.raft.client_write(command)).await;
        written.ok().and_then(Result::ok).map(|it| it.data).ok_or(NO_MAJORITY)
    }

    pub(super) async fn propose(&self, proposal: Proposal) -> Result<Answer, &'static str> {
        let leader = self.raft.metrics().borrow().current_leader;
        if leader != Some(self.id) {
            return Ok(Answer::NotLeader(leader));
        }
        match proposal {
            Proposal::Renew { member, epoch } => {
                let (done, renewed) = oneshot::channel();
                self.renewals.lock().push((member, done));
                self.renewal_came.notify_one();
                renewed.await.map_err(|_| NO_MAJORITY)?;
                let newest = self.newest.get().ok_or(NO_MAJORITY)?;
                let copy = || Box::new(Map::clone(&newest));
                Ok(match newest.group.as_ref() == Some(&self.group) {
                    true => Answer::Renewed((newest.epoch > epoch).then(copy)),
                    false => Answer::Superseded(copy()),
                })
            }
            Proposal::Commit { map, unleased } => {
                map.check()?;
                let lapsed = unleased.map(|it| Some((it, self.machine.lapsed_renewal(it)?)));
                if lapsed == Some(None) {
                    return Ok(Answer::Decided(Commit::StillLeased));
                }
                let decided =
                    self.write(Command::Commit { map, unleased: lapsed.flatten() }).await?;
                decided.map(Answer::Decided).ok_or("that map follows none of this group's")
            }
        }
    }

    async fn relay(&self, proposal: Proposal, links: &Links) -> Result<Answer, &'static str> {
        let leader = self.raft.metrics().borrow().current_leader.filter(|&it| it != self.id);
        let map = self.newest.get().filter(|it| it.group.as_ref() == Some(&self.group));
        let Some((leader, map)) = leader.zip(map) else { return self.propose(proposal).await };
        match timeout(RELAY_LIMIT, send(links, &map, leader, Request::Propose(proposal))).await {
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(Unanswered::Link(failure))) if !failure.was_sent => Ok(Answer::NotLeader(None)),
            _ => Err("the leader does not answer"),
        }
    }

    /// `links` are for proposals.
    pub(super) async fn answer(&self, request: Request, links: &Links) -> Result<Value, String> {
        let text = |error: &dyn std::error::Error| error.to_string();
        let (reply, is_sign) = match request {
            Request::Propose(proposal) => (json!(self.propose(proposal).await?), false),
            Request::Relay(proposal) => (json!(self.relay(proposal, links).await?), false),
            Request::Append(request) => {
                let reply = self.raft.append_entries(request).await.map_err(|it| text(&it))?;
                (json!(reply), !matches!(reply, AppendEntriesResponse::HigherVote(_)))
            }
            Request::Vote(request) => {
                let reply = self.raft.vote(request).await.map_err(|it| text(&it))?;
                (json!(reply), reply.vote_granted)
            }
            Request::Snapshot(vote, meta, snapshot) => {
                let reply =
                    self.raft.install_full_snapshot(vote, Snapshot { meta, snapshot }).await;
                (json!(reply.map_err(|it| text(&it))?), true)
            }
        };
        if is_sign {
            self.note_leader();
            *self.outdone_at.lock() = None;
        }
        Ok(reply)
    }
}
