//! The source's side of a migration: which partitions go next, and what follows if they cannot.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::pace::Pace;
use super::{Migration, admission};
use crate::cluster::map::{Map, Member, Move, NodeId};
use crate::cluster::{OwnershipTable, Status, UpdateError};
use crate::peer::Unanswered;
use crate::store::Partition;

/// Partitions are copied and handed over in groups of at most this many, and of about this many frames.
const GROUP_PARTITIONS: usize = 64;
const GROUP_FRAMES: usize = 128;
pub(super) const RETRY: Duration = Duration::from_millis(100);
/// The shortest pause before a target that is making room is asked again.
const LEAST_WAIT: Duration = Duration::from_millis(20);

/// Partitions that go to one target together.
pub(super) struct Group {
    pub map: Arc<Map>,
    pub from: NodeId,
    pub target: Member,
    /// In order.
    pub partitions: Vec<Partition>,
}

impl Group {
    /// Whether the plan in `map` is the group's, and still wants moves to its target.
    pub(super) fn is_wanted(&self, map: &Map) -> bool {
        let id = self.map.plan.as_ref().map(|plan| plan.id);
        map.plan.as_ref().is_some_and(|plan| Some(plan.id) == id && !plan.cancelled)
            && map.member(self.target.id).is_some()
    }
}

/// Why a group did not move.
pub(super) enum Setback {
    /// The target is making room.
    Wait,
    /// The target could take a smaller group.
    Split,
    /// Going on would lose items, so the plan must fail.
    NoRoom(&'static str),
    /// It may work at the next try.
    Fault(String),
}

impl From<&str> for Setback {
    fn from(why: &str) -> Self {
        match why {
            admission::WAIT => Self::Wait,
            admission::SPLIT => Self::Split,
            admission::CANNOT_MAKE_ROOM => Self::NoRoom(admission::CANNOT_MAKE_ROOM),
            why => Self::Fault(why.to_owned()),
        }
    }
}

impl From<Unanswered> for Setback {
    fn from(error: Unanswered) -> Self {
        error.to_string().as_str().into()
    }
}

/// What a source has learnt of its targets during one plan.
#[derive(Default)]
struct Targets {
    last: NodeId,
    /// The most partitions in a group, for each that has asked for fewer.
    group_limits: BTreeMap<NodeId, usize>,
    /// Why the last try failed, for each for which it did.
    faults: BTreeMap<NodeId, String>,
}

impl Targets {
    /// The next group, for the first target after the last, so that one that is down holds up no other.
    fn next_group(&mut self, ownership: &OwnershipTable, most_bytes: u64) -> Option<Group> {
        let (map, from) = (ownership.map.clone()?, ownership.me?);
        let ready = |it: &&Move| {
            // A follower that is still fed may be answering reads.
            it.from == from
                && !it.by_replica
                && !ownership.is_leaving
                && ownership.all_are(&[it.partition], Status::Serving)
                && ownership.feeds.of(it.partition).is_empty()
        };
        let mut moves: Vec<_> = map.moves().iter().filter(ready).collect();
        self.faults.retain(|&target, _| moves.iter().any(|it| it.to == target));
        let to = moves.iter().map(|it| it.to).min_by_key(|&to| (to <= self.last, to))?;
        let target = map.member(to)?.clone();
        moves.retain(|it| it.to == to);
        moves.sort_unstable_by_key(|it| it.partition);
        let (mut partitions, mut bytes) = (Vec::new(), 0);
        for it in moves.iter().take(*self.group_limits.get(&to).unwrap_or(&GROUP_PARTITIONS)) {
            partitions.push(it.partition);
            bytes += it.bytes;
            if bytes >= most_bytes {
                break;
            }
        }
        self.last = to;
        Some(Group { map, from, target, partitions }).filter(|it| it.is_wanted(&it.map))
    }
}

impl Migration {
    pub(super) async fn send_partitions(&self) {
        let (mut views, mut targets) = (self.ownership.subscribe(), Targets::default());
        let mut pace = Pace::new(self.local.profile.network_bytes_per_second);
        let mut copy = super::first_copy(self.local.profile.process);
        let note = |targets: &Targets| {
            let fault = targets.faults.values().next();
            self.sending.note("move partitions", fault.map_or(Ok(()), Err));
        };
        loop {
            views.mark_unchanged();
            let most_bytes = (pace.frame_bytes() * GROUP_FRAMES) as u64;
            let group = targets.next_group(&self.ownership.lock(), most_bytes);
            let Some(group) = group else {
                targets = Targets::default();
                note(&targets);
                let _ = views.changed().await;
                continue;
            };
            copy = copy.wrapping_add(1);
            let started = Instant::now();
            let sent = self.send_group(&group, copy, &mut pace).await;
            self.ownership.change(|ownership| {
                ownership.shift(&group.partitions, Status::Sending, Status::Serving)
            });

            let (to, name) = (group.target.id, &group.target.profile.name);
            let (mut fault, mut pause) = (None, None);
            match sent {
                Ok(()) => {}
                // A large map takes long to offer, and is offered less often.
                Err(Setback::Wait) => {
                    pause = Some((started.elapsed() * 4).clamp(LEAST_WAIT, RETRY * 5))
                }
                Err(Setback::Split) => {
                    targets.group_limits.insert(to, group.partitions.len().div_ceil(2));
                }
                Err(Setback::NoRoom(why)) => {
                    let why = format!("{name} cannot take its partitions: {why}");
                    fault = self.fail_plan(&group, &why).await.err();
                }
                Err(Setback::Fault(why)) => fault = Some(format!("{name}: {why}")),
            }
            match fault.filter(|_| self.ownership.map().is_some_and(|map| group.is_wanted(&map))) {
                Some(why) => {
                    targets.faults.insert(to, why);
                    pause = Some(RETRY);
                }
                None => drop(targets.faults.remove(&to)),
            }
            note(&targets);
            if let Some(pause) = pause {
                sleep(pause).await;
            }
        }
    }

    /// Stops the whole plan, since other moves may count on the room that this one would have made.
    async fn fail_plan(&self, group: &Group, why: &str) -> Result<(), String> {
        let failed = self.membership.update(|map| {
            let is_running = group.is_wanted(map) && !map.moves().is_empty();
            let plan = map.plan.as_mut().filter(|_| is_running).ok_or(())?;
            plan.cancelled = true;
            plan.failure = Some(match &plan.failure {
                Some(earlier) => format!("{earlier}, and {why}"),
                None => why.to_owned(),
            });
            Ok(())
        });
        match failed.await {
            Ok(_) | Err(UpdateError::Refused(())) => Ok(()),
            Err(UpdateError::Unavailable(_)) => Err(why.to_owned()),
        }
    }
}
