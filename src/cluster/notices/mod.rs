//! Telling every member of something that must reach them all: a flush, or a block's deletion.

mod flush;

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout_at};

pub(super) use self::flush::FlushMarker;
use self::flush::RecentFlushes;
use super::map::{Map, Member};
use super::{Local, Membership, Message, Ownership, Rejoin};
use crate::base::{BootInstant, Ttl};
use crate::peer::{COPY_LEASE, Unanswered};

/// A notice that has not reached everybody in this time has failed.
pub(crate) const TIME_LIMIT: Duration = Duration::from_secs(4);
pub(super) const RETRY: Duration = Duration::from_millis(2);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Event {
    Flush {
        id: u64,
        delay: Ttl,
        /// Whether its client wants no reply.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        quiet: bool,
    },
    DeleteBlock(Box<[u8]>),
    /// Blocks are being deleted node by node, so none may move for a while.
    Sweep,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Notice {
    cluster: u64,
    epoch: u64,
    event: Event,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Heard {
    /// Whether there was something to delete. `None` if the member must be told again.
    found: Option<bool>,
    /// Sent if it is newer than the notice's.
    map: Option<Map>,
    /// Whether a quiet flush of the member's own has yet to reach every node.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_flushing: bool,
}

/// What any member said.
#[derive(Default)]
pub(super) struct Replies {
    found: bool,
    /// Of the others.
    pub is_flushing: bool,
}

pub(crate) struct Notices {
    local: Arc<Local>,
    ownership: Arc<Ownership>,
    membership: Arc<Membership>,
    rejoin: Arc<Rejoin>,
    pub(super) flushes: Mutex<RecentFlushes>,
    changes_by_clients: Box<dyn Fn() -> u64 + Send + Sync>,
}

impl Notices {
    pub(super) fn new(
        membership: &Arc<Membership>,
        rejoin: &Arc<Rejoin>,
        changes_by_clients: Box<dyn Fn() -> u64 + Send + Sync>,
    ) -> Self {
        Self {
            local: Arc::clone(&membership.local),
            ownership: Arc::clone(&membership.ownership),
            membership: Arc::clone(membership),
            rejoin: Arc::clone(rejoin),
            flushes: Mutex::default(),
            changes_by_clients,
        }
    }

    /// Whether any member had something to delete. `None` if one that may hold items was not reached.
    pub(crate) async fn tell_all(&self, event: Event) -> Option<bool> {
        Some(self.spread(&event).await?.found)
    }

    pub(super) async fn spread(&self, event: &Event) -> Option<Replies> {
        let (started, given_up_at) = (BootInstant::now(), Instant::now() + TIME_LIMIT);
        let told = timeout_at(given_up_at, self.tell_members(event, given_up_at)).await.ok()?;
        // The timer does not count a suspend.
        told.filter(|_| started.elapsed() <= TIME_LIMIT)
    }

    async fn tell_members(&self, event: &Event, given_up_at: Instant) -> Option<Replies> {
        let (mut told, mut missed) = (Vec::new(), Vec::new());
        let (mut said, mut lender_is_down) = (Replies::default(), false);
        let is_flush = matches!(event, Event::Flush { .. });
        // A member that has stopped may have left with claims, of which the others have heard since.
        let (mut has_met_stop, mut has_asked_again) = (false, false);
        loop {
            let map = self.ownership.first_map().await;
            let matters = |it: &Member| map.relies_on(it.id) || !it.profile.prefixes.is_empty();
            let members: Vec<_> = map.members.iter().filter(|it| !told.contains(&it.id)).collect();
            if members.is_empty() {
                if missed.iter().filter_map(|&id| map.member(id)).any(matters) {
                    return None;
                } else if is_flush && !map.claims.is_empty() {
                    self.rejoin.end_claims().await.then_some(())?;
                    continue;
                } else if is_flush
                    && has_met_stop
                    && map.is_upgraded()
                    && !std::mem::replace(&mut has_asked_again, true)
                {
                    told.clear();
                    continue;
                }
                break;
            }
            let notice = Notice { cluster: map.cluster, epoch: map.epoch, event: event.clone() };
            let notice = Message::Notice(notice);
            let ask = |it: &&Member| {
                self.local.links.to(&it.profile.address).ask_until(Some(given_up_at), &notice)
            };
            let replies = join_all(members.iter().map(ask)).await;
            let mut pause = Duration::ZERO;
            for (member, reply) in members.iter().zip(replies) {
                match reply {
                    Ok(Heard { found, map: newer, is_flushing }) => {
                        // It may have passed items to members that we did not know of.
                        newer.into_iter().for_each(|newer| self.membership.learn(newer));
                        said.found |= found == Some(true);
                        said.is_flushing |=
                            is_flushing && member.profile.process != self.local.profile.process;
                        if found.is_none() {
                            pause = pause.max(RETRY);
                            continue;
                        }
                    }
                    Err(error) if error.was_late() => continue,
                    Err(_) if self.membership.stopped_at(member).is_some() => {
                        (has_met_stop, lender_is_down) =
                            (true, lender_is_down || member.profile.lends);
                    }
                    // It may be about to leave the map, or to be found stopped. A firewall looks the same.
                    Err(Unanswered::Link(failure))
                        if matters(member) && failure.kind != ErrorKind::TimedOut =>
                    {
                        pause = pause.max(10 * RETRY);
                        continue;
                    }
                    Err(_) if matters(member) => return None,
                    Err(_) => missed.push(member.id),
                }
                told.push(member.id);
            }
            if !pause.is_zero() {
                sleep(pause).await;
            }
        }
        if is_flush {
            if lender_is_down {
                sleep(COPY_LEASE).await;
            }
            self.ownership.wait_out_lost_leases().await;
        }
        Some(said)
    }

    pub(super) fn hear(&self, notice: &Notice) -> Result<Heard, &'static str> {
        if self.ownership.map().is_some_and(|map| map.cluster != notice.cluster) {
            return Err("it is in another cluster");
        }
        let found = match &notice.event {
            &Event::Flush { id, delay, quiet } => {
                self.flush_here(id, delay, quiet).then_some(false)
            }
            event => Some(self.local.features.hear(event)),
        };
        let map = self.ownership.map().filter(|map| map.epoch > notice.epoch);
        let is_flushing = self.flushes.lock().spreading > 0;
        Ok(Heard { found, map: map.as_deref().cloned(), is_flushing })
    }
}
