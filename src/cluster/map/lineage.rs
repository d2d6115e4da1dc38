//! Telling whether two maps of a cluster belong to one history. They always do, unless the store
//! that orders them has lost data.

use xxhash_rust::xxh3::xxh3_64;

use super::{CAS_WINDOW, LOSS_TERMS, Map};

/// How many epochs back a map names its ancestors. Anything older is judged by its time.
const ANCESTORS: u64 = 16;
/// A node of the first release drops a map's time, so the next may be from a clock that is behind.
const SKEW_SECONDS: u32 = 2;

impl Map {
    /// Of fields that every release keeps, so that it stays the same through any node.
    fn fingerprint(&self) -> u32 {
        let members: Vec<_> = self.members.iter().map(|it| (it.id, it.profile.process)).collect();
        let moves: Vec<_> = self.moves().iter().map(|it| (it.partition, it.to)).collect();
        let plan = self.plan.as_ref().map(|it| (it.id, it.cancelled));
        let content = (members, &self.owners, &self.terms, moves, plan, self.cas_ceiling);
        xxh3_64(&serde_json::to_vec(&content).expect("it is plain data")) as u32
    }

    pub(super) fn descend_from(&mut self, parent: &Self) {
        self.lineage.extend(&parent.lineage);
        self.lineage.push((parent.epoch, parent.fingerprint()));
        self.lineage.retain(|(epoch, _)| self.epoch.saturating_sub(*epoch) <= ANCESTORS);
        self.lineage.sort_unstable();
        self.lineage.dedup();
    }

    /// Whether neither of two maps of a cluster is the other, or was made from it.
    pub(crate) fn conflicts_with(&self, other: &Self) -> bool {
        let (older, newer) = if self.epoch <= other.epoch { (self, other) } else { (other, self) };
        if older.epoch == newer.epoch {
            return older.fingerprint() != newer.fingerprint();
        }
        if newer.lineage.iter().any(|(epoch, _)| *epoch == older.epoch) {
            return !newer.lineage.contains(&(older.epoch, older.fingerprint()));
        }
        // An ancestor cannot have been committed later.
        newer.committed_at != 0
            && older.committed_at > newer.committed_at.saturating_add(SKEW_SECONDS)
    }

    /// A successor of both this map and a conflicting one. It has this one's members, and every
    /// partition starts empty.
    pub(crate) fn reunite(&self, other: &Self) -> Self {
        let base = Self { epoch: self.epoch.max(other.epoch), ..self.clone() };
        let Ok(mut next) = base.successor(|map| {
            map.end_moves(|_| Some(false));
            if let Some(plan) = map.plan.as_mut().filter(|_| !self.moves().is_empty()) {
                plan.failure = Some("etcd lost data while partitions were moving".to_owned());
            }
            for (partition, theirs) in map.partitions().zip(&other.terms) {
                let behind = theirs.saturating_sub(map.term(partition));
                map.reassign(partition, map.owner(partition), behind + LOSS_TERMS);
            }
            map.committed_at = self.committed_at.max(other.committed_at);
            map.last_id = self.last_id.max(other.last_id);
            map.cas_floor = self.cas_ceiling.max(other.cas_ceiling);
            map.cas_ceiling = map.cas_floor + CAS_WINDOW;
            map.discovery_version = self.discovery_version.max(other.discovery_version) + 1;
            Ok::<_, std::convert::Infallible>(())
        });
        next.lineage.clear();
        next.descend_from(self);
        next.descend_from(other);
        next
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::profile;
    use super::*;

    fn joined(map: &Map, number: u64) -> Map {
        map.successor(|map| map.join(profile(number), None)).unwrap()
    }

    #[test]
    fn branches_conflict_until_they_are_reunited_empty() {
        let root = Map::found(9, profile(1), 4, false);
        let (left, right) = (joined(&root, 2), joined(&root, 3));
        let further = joined(&right, 4);
        assert!(left.conflicts_with(&right) && left.conflicts_with(&further));
        assert!(further.conflicts_with(&left));
        assert!(!root.conflicts_with(&further) && !right.conflicts_with(&further));

        let reunited = left.reunite(&further);
        reunited.check().unwrap();
        for old in [root, left, right, further] {
            assert!(old.epoch < reunited.epoch && !old.conflicts_with(&reunited));
            assert!(old.terms[0] + 1 < reunited.terms[0] && old.cas_ceiling <= reunited.cas_floor);
        }
    }

    #[test]
    fn a_branch_from_a_much_older_map_is_known_by_its_time() {
        let root = Map { committed_at: 100, ..Map::found(9, profile(1), 4, false) };
        let live = (2..40).fold(root.clone(), |map, number| joined(&map, number));
        let live = Map { committed_at: 200, ..live };
        let branch = Map { committed_at: 300, ..joined(&root, 50) };
        assert!(!root.conflicts_with(&live) && branch.conflicts_with(&live));
        let reunited = branch.reunite(&live);
        assert!(!reunited.conflicts_with(&branch) && !reunited.conflicts_with(&live));
    }

    #[test]
    fn a_map_that_has_passed_through_the_first_release_conflicts_with_none() {
        let root = Map::found(9, profile(1), 4, false);
        let next = joined(&root, 2);
        let stripped = Map { lineage: Vec::new(), ..next.clone() };
        assert!(!stripped.conflicts_with(&next) && !stripped.conflicts_with(&root));
    }
}
