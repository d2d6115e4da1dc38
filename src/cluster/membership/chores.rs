//! Small changes to the map that nothing waits for.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{Membership, others};
use crate::cluster::View;
use crate::cluster::map::Map;

const INTERVAL: Duration = Duration::from_millis(250);
/// How long after a clean stop a node's replicas are made elsewhere.
const AWAITED_FOR: Duration = Duration::from_secs(30);
/// How long after a clean stop others cease to stand in for a node, so that its snapshot is void.
const CLAIMED_FOR: Duration = Duration::from_secs(15 * 60);

impl Membership {
    pub(super) async fn do_chores(&self) {
        // When this node first saw each departure.
        let mut departed = BTreeMap::new();
        loop {
            sleep(INTERVAL).await;
            let Some(view) =
                self.ownership.view().filter(|it| it.me.is_some() && !it.map.is_stopped)
            else {
                continue;
            };
            departed
                .retain(|process, _| view.map.departures.iter().any(|it| it.process == *process));
            for it in &view.map.departures {
                departed.entry(it.process).or_insert_with(Instant::now);
            }
            self.restore_profile(&view).await;
            let map = &view.map;
            let may_have_work = !map.unaware.is_empty()
                || !map.claims.is_empty()
                || map.departures.iter().any(|it| it.is_awaited);
            if may_have_work && view.me == self.coordinator() {
                let _ = self.update(|map| self.tidy(map, &departed).then_some(()).ok_or(())).await;
            }
        }
    }

    /// A node of the first release strips what it does not know from every member's profile. Once no
    /// such node is left, each member puts its own back, and that turns the newer features on.
    async fn restore_profile(&self, view: &View) {
        let us = &self.local.profile;
        let is_stripped = view.map.member_of(us.process).is_some_and(|it| it.profile != *us);
        if is_stripped && others(view).all(|it| self.peers.lock().peer(it.id).is_upgraded) {
            let restore = |map: &mut Map| {
                let is_same = map.last_id == view.map.last_id;
                view.me
                    .filter(|_| is_same)
                    .and_then(|me| map.member_mut(me))
                    .map(|it| it.profile = us.clone())
                    .ok_or(())
            };
            let _ = self.update(restore).await;
        }
    }

    /// False if there is nothing to do.
    fn tidy(&self, map: &mut Map, departed: &BTreeMap<u64, Instant>) -> bool {
        let size = |map: &Map| {
            map.unaware.len()
                + map.claims.len()
                + map.departures.iter().filter(|it| it.is_awaited).count()
        };
        let (before, group) = (size(map), map.group.as_ref().map_or(0, |it| it.id));
        let me = map.member_of(self.local.profile.process).map(|it| it.id);
        map.unaware.retain(|&id| Some(id) != me && self.peers.lock().peer(id).epoch < group);
        let is_within =
            |process, limit| departed.get(&process).is_none_or(|it: &Instant| it.elapsed() < limit);
        map.departures
            .iter_mut()
            .for_each(|it| it.is_awaited &= is_within(it.process, AWAITED_FOR));
        map.claims.retain(|it| is_within(it.process, CLAIMED_FOR));
        size(map) < before
    }
}
