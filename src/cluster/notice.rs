//! Telling every member of something that must reach them all: a flush, or a block's deletion.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::Cluster;
use super::lending::LEASE;
use super::map::{Map, Member};
use super::peer::message::Message;
use crate::op::Ttl;

/// A notice that has not reached everybody in this time has failed.
pub(super) const TIME_LIMIT: Duration = Duration::from_secs(4);
const RETRY: Duration = Duration::from_millis(2);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Event {
    Flush {
        id: u64,
        delay: Ttl,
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
}

impl Cluster {
    /// Whether any member had something to delete. `None` if one that may hold items was not reached.
    pub(crate) async fn tell_all(&self, event: Event) -> Option<bool> {
        timeout(TIME_LIMIT, self.tell_members(event)).await.ok()?
    }

    async fn tell_members(&self, event: Event) -> Option<bool> {
        let (mut told, mut missed) = (Vec::new(), Vec::new());
        let (mut any_found, mut lender_is_down) = (false, false);
        loop {
            let map = self.first_map().await;
            let matters = |it: &Member| map.relies_on(it.id) || !it.profile.prefixes.is_empty();
            let members: Vec<_> = map.members.iter().filter(|it| !told.contains(&it.id)).collect();
            if members.is_empty() {
                if missed.iter().filter_map(|&id| map.member(id)).any(matters) {
                    return None;
                }
                break;
            }
            let notice = Notice { cluster: map.cluster, epoch: map.epoch, event: event.clone() };
            let replies = self.ask_all::<Heard>(&members, &Message::Notice(notice)).await;
            let mut must_wait = false;
            for (member, reply) in members.iter().zip(replies) {
                match reply {
                    Ok(Heard { found, map: newer }) => {
                        // It may have passed items to members that we did not know of.
                        newer.into_iter().for_each(|newer| self.learn(newer));
                        any_found |= found == Some(true);
                        if found.is_none() {
                            must_wait = true;
                            continue;
                        }
                    }
                    Err(error) if error.is_absent() => lender_is_down |= member.profile.lends,
                    Err(_) if matters(member) => return None,
                    Err(_) => missed.push(member.id),
                }
                told.push(member.id);
            }
            if must_wait {
                sleep(RETRY).await;
            }
        }
        if let Event::Flush { .. } = event {
            if lender_is_down {
                sleep(LEASE).await;
            }
            self.wait_out_lost_leases().await;
        }
        Some(any_found)
    }

    pub(super) fn hear_notice(&self, notice: &Notice) -> Result<Heard, &'static str> {
        if self.map().is_some_and(|map| map.cluster != notice.cluster) {
            return Err("it is in another cluster");
        }
        let found = match &notice.event {
            &Event::Flush { id, delay } => self.flush_here(id, delay).then_some(false),
            Event::DeleteBlock(key) => Some(self.delete_block_here(key)),
            Event::Sweep => {
                self.keep_blocks_out();
                Some(false)
            }
        };
        let map = self.map().filter(|map| map.epoch > notice.epoch);
        Ok(Heard { found, map: map.as_deref().cloned() })
    }
}
