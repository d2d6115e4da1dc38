//! Whether this node has everything that it is to hold, so that the next may be stopped.

use super::Control;
use crate::cluster::map::{Map, Member};
use crate::cluster::{OwnershipTable, Status};

impl Control {
    /// Says why not. Once a member has been ready, only its own faults count.
    pub(crate) fn readiness(&self) -> Result<(), String> {
        let (ownership, faults) = (self.ownership.lock(), &self.membership.faults);
        if ownership.is_leaving {
            return Err("it is stopping".to_owned());
        }
        let Some((map, me)) =
            ownership.map.as_ref().and_then(|map| Some((map, map.member(ownership.me?)?)))
        else {
            let cause = faults.membership.cause().or_else(|| faults.map_store.cause());
            return Err(format!(
                "it has not joined a cluster{}",
                cause.map_or(String::new(), |it| format!(": {it}"))
            ));
        };
        let mut ready_as = self.ready_as.lock();
        if *ready_as != Some(me.id) {
            self.first_readiness(&ownership, map, me)?;
            *ready_as = Some(me.id);
        }
        faults
            .serving
            .cause()
            .map_or(Ok(()), |cause| Err(format!("it may not serve its keys, because {cause}")))
    }

    fn first_readiness(
        &self,
        ownership: &OwnershipTable,
        map: &Map,
        me: &Member,
    ) -> Result<(), &'static str> {
        let silent = self.membership.unreachable();
        let is_filling = |partition| {
            !silent.contains(&map.owner(partition))
                && map.unfilled(partition).any(|it| !silent.contains(&it))
        };
        if !self.membership.may_serve() {
            Err("it has no lease yet")
        } else if self.rejoin.is_vetting()
            || map.claims.iter().any(|it| it.process == me.profile.process)
        {
            Err("it is bringing its snapshot's items back into use")
        } else if me.wants_share
            || !map.due_to(me).is_empty()
            || map.moves().iter().any(|it| it.to == me.id)
        {
            Err("it has yet to receive its partitions")
        } else if !ownership
            .matching(|it| matches!(it.status, Status::Clearing | Status::Promoted))
            .is_empty()
        {
            Err("it is about to open its partitions")
        } else if map.partitions().any(is_filling) {
            Err("replicas are being filled")
        } else {
            Ok(())
        }
    }
}
