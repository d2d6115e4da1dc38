//! Writing a plan's progress into the map, and into the log.
//!
//! Each commit stores the whole map, and etcd keeps every version until it is compacted. A source
//! therefore records its moves only when they add up to a fixed part of the plan, and when it has
//! made its last. Until then it points callers to the targets.

use std::time::Duration;

use tokio::time::timeout;

use super::Migration;
use crate::cluster::control::{PlanState, PlanStatus};
use crate::cluster::map::{Map, Move};
use crate::cluster::{OwnershipTable, Status, UpdateError};

const RETRY: Duration = Duration::from_millis(500);

/// The parts in which a plan is recorded. A map with many partitions is large, so it gets fewer.
fn parts(partitions: usize) -> usize {
    (32_768 / partitions).clamp(2, 8)
}

/// Ends this node's moves that are made or cancelled in `next`, the successor of the map that
/// `ownership` follows, unless they are not yet worth a commit.
fn record(next: &mut Map, ownership: &OwnershipTable) -> Result<(), ()> {
    // The table says how a move stands only under the map that it has followed.
    let current = ownership.map.as_ref().is_some_and(|ours| ours.epoch + 1 == next.epoch);
    let plan = next.plan.as_ref().filter(|_| current).ok_or(())?;
    let cancelled = plan.cancelled;
    let is_ours = |it: &Move| Some(it.from) == ownership.me;
    let end = |it: &Move| {
        let state = ownership.get(it.partition).filter(|_| is_ours(it))?;
        match state.status {
            // Waiting for the items to go makes the counts exact when the plan ends.
            Status::Handed { arrived: true, .. } if !state.leftovers => Some(true),
            Status::Serving | Status::Sending | Status::Clearing if cancelled => Some(false),
            _ => None,
        }
    };
    let ended = plan.moves.iter().filter_map(end).count();
    let is_last = ended == plan.moves.iter().filter(|it| is_ours(it)).count();
    let is_a_part = ended * parts(next.owners.len()) >= plan.total_moves;
    if ended == 0 || !(cancelled || is_last || is_a_part) {
        return Err(());
    }
    next.end_moves(end);
    Ok(())
}

impl Migration {
    /// Writes finished moves into the map, and drops this node's share of a cancelled plan.
    pub(super) async fn keep_recording(&self) {
        let mut views = self.ownership.subscribe();
        loop {
            views.mark_unchanged();
            let trouble =
                match self.membership.update(|next| record(next, &self.ownership.lock())).await {
                    Err(UpdateError::Unavailable(why)) if self.ownership.map().is_some() => {
                        Err(why)
                    }
                    _ => Ok(()),
                };
            // A commit changes the view too.
            match self.recording.note("record moves", trouble) {
                Some(()) => drop(views.changed().await),
                None => drop(timeout(RETRY, views.changed()).await),
            }
        }
    }

    /// Every node does this, since the one that started a plan may be gone when it ends.
    pub(super) async fn log_ends_of_plans(&self) {
        let ended = |map: &Map| {
            map.plan.as_ref().map(PlanStatus::from).filter(|it| it.state != PlanState::Running)
        };
        let mut views = self.ownership.subscribe();
        let mut logged = ended(&*self.ownership.first_map().await).map(|it| it.id);
        while views.changed().await.is_ok() {
            let Some(status) = self.ownership.map().and_then(|map| ended(&map)) else { continue };
            let PlanStatus { id: plan, purpose, moves_made, total_moves, .. } = status;
            if logged.replace(plan) == Some(plan) {
                continue;
            }
            match (status.failure, status.state) {
                (Some(why), _) => {
                    tracing::warn!(plan, purpose, moves_made, total_moves, why, "a plan failed")
                }
                (None, PlanState::Cancelled) => {
                    tracing::info!(plan, purpose, moves_made, total_moves, "a plan was cancelled")
                }
                (None, _) => tracing::info!(plan, purpose, moves_made, "a plan is done"),
            }
        }
    }
}
