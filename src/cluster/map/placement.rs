//! Choosing where the replicas go: to active members, in other zones where possible, in proportion
//! to memory, and where the items already are.

use xxhash_rust::xxh3::xxh3_64;

use super::{Map, Member, NodeId};

struct Host<'a> {
    member: &'a Member,
    replicas: f64,
    quota: f64,
}

impl Map {
    /// Each partition's owner once the plan has ended.
    pub(super) fn final_owners(&self) -> Vec<NodeId> {
        let mut owners = self.owners.clone();
        self.moves().iter().for_each(|it| owners[usize::from(it.partition)] = it.to);
        owners
    }

    pub(super) fn place_replicas(&mut self, parent: &Self) {
        let Some(replication) = &self.replication else { return };
        let inputs = |map: &Self| {
            let active: Vec<_> = map.active().map(|it| it.id).collect();
            (map.replicas(), map.awaits_return(), active, map.final_owners())
        };
        let ours = inputs(self);
        let wanted = match &ours {
            // Filling a replica elsewhere would evict items, only to be undone at the return.
            (_, true, active, owners) => {
                let stays = |(old, owner): (&Vec<NodeId>, &NodeId)| {
                    old.iter().copied().filter(|it| it != owner && active.contains(it)).collect()
                };
                replication.wanted.iter().zip(owners).map(stays).collect()
            }
            _ if ours == inputs(parent) => return,
            (.., owners) => self.placement(owners, &replication.wanted),
        };
        self.replication.iter_mut().for_each(|it| it.wanted.clone_from(&wanted));
    }

    fn placement(&self, owners: &[NodeId], old: &[Vec<NodeId>]) -> Vec<Vec<NodeId>> {
        let count = usize::from(self.replicas()).min(self.active().count().saturating_sub(1));
        let memory = |member: &Member| member.profile.memory_bytes as f64;
        let per_byte = ((count + 1) * owners.len()) as f64 / self.active().map(memory).sum::<f64>();
        // What a member owns counts too, so that changing places with a replica displaces no other.
        let owned = |member: &Member| owners.iter().filter(|&&it| it == member.id).count() as f64;
        let quota = |member| (memory(member) * per_byte - owned(member)).ceil().max(1.0);
        let host = |member| Host { member, replicas: 0.0, quota: quota(member) };
        let mut hosts: Vec<_> = self.active().map(host).collect();
        let zone = |id| self.member(id).map(|it| &it.profile.zone);
        // In this order, each owner's replicas are spread over all the others.
        let mut order: Vec<_> = self.partitions().collect();
        order.sort_by_cached_key(|it| xxh3_64(&it.to_le_bytes()));

        let mut wanted = vec![Vec::new(); owners.len()];
        for only_keeps in [true, false] {
            for &partition in &order {
                let at = usize::from(partition);
                while wanted[at].len() < count {
                    let chosen: Vec<_> =
                        wanted[at].iter().chain([&owners[at]]).map(|&id| (id, zone(id))).collect();
                    let keeps = |it: &Host<'_>| {
                        let id = it.member.id;
                        let has_items =
                            id == self.owners[at] || self.in_step(partition).contains(&id);
                        it.replicas < it.quota && (has_items || old[at].contains(&id))
                    };
                    let rank = |it: &Host<'_>| {
                        let in_zone = chosen
                            .iter()
                            .filter(|(_, zone)| *zone == Some(&it.member.profile.zone));
                        (in_zone.count(), !keeps(it), ((it.replicas + 1.0) / it.quota).to_bits())
                    };
                    let free = hosts
                        .iter_mut()
                        .filter(|it| chosen.iter().all(|(id, _)| *id != it.member.id));
                    let Some(best) =
                        free.min_by_key(|it| rank(it)).filter(|it| !only_keeps || keeps(it))
                    else {
                        break;
                    };
                    best.replicas += 1.0;
                    wanted[at].push(best.member.id);
                }
            }
        }
        wanted
    }
}
