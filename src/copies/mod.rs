//! Copies of hot keys, kept away from their owners by nodes and by the client library.
//!
//! A *copy holder* counts its own reads of each key, and the owner tells it the key's updates. Its
//! [`Table`] keeps the copies with the highest reads² / (reads + updates) per byte, which is OUR's rule
//! as published: a copy may be refused, since its item is safe elsewhere. The table does no I/O, so
//! `sim` runs it too.
//!
//! A copy is served only when the owner has just said that it stands (poll-each-read), or under a
//! lease during which the owner changes nothing without recalling it (call-back). [`holder`] and
//! [`owner`] are the two sides, and [`leases`] is the owner's state in each shard.

mod holder;
mod leases;
mod owner;
mod table;

use std::io;
use std::sync::Arc;

use async_trait::async_trait;

pub(crate) use self::holder::{CopyCount, CopyHolder};
use self::owner::Owner;
pub(crate) use self::table::{Read, Rules, Table, Ticket};
use crate::base::{Clock, Seconds};
use crate::cluster::{Cluster, Features, LinkMemory, Service};
pub(crate) use crate::peer::loans::Loan;
use crate::peer::{Kind, Reader};
use crate::protocol::Output;
use crate::store::Store;
use crate::telemetry::{Counts, Figures, Source, report};

const HALF_LIFE_SECONDS: f32 = 4.0;

/// A count of events in which the old ones fade.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Recent {
    count: f32,
    as_of: Seconds,
}

impl Recent {
    pub(crate) fn at(self, now: Seconds) -> f32 {
        match now.saturating_sub(self.as_of) {
            0 => self.count,
            seconds => self.count * (-(seconds as f32) / HALF_LIFE_SECONDS).exp2(),
        }
    }

    fn add_one(&mut self, now: Seconds) {
        *self = Self { count: self.at(now) + 1.0, as_of: self.as_of.max(now) };
    }
}

/// One server's part in copies.
struct Copies {
    owner: Arc<Owner>,
    holder: Option<Arc<CopyHolder>>,
}

/// Hooks copies into a lone server, which only says whether a client's copy stands.
pub(crate) fn install_alone(features: &mut Features, store: &Arc<Store>, clock: Clock) {
    features.lender = Some(Owner::new(store, clock, false));
}

/// Hooks copies into a member, which gives leases if it `lends`.
pub(crate) fn install(
    features: &mut Features,
    store: &Arc<Store>,
    clock: Clock,
    lends: bool,
    holder: Option<CopyHolder>,
) {
    let (owner, holder) = (Owner::new(store, clock, lends), holder.map(Arc::new));
    features.lender = Some(owner.clone());
    features.copies = holder.clone().map(|it| it as _);
    let copies = Arc::new(Copies { owner, holder });
    features.sources.push(copies.clone());
    features.services.push(copies);
}

#[async_trait]
impl Service for Copies {
    async fn run(&self, cluster: &Cluster) {
        let hold = async {
            let Some(holder) = &self.holder else { return };
            let mut charge = cluster.local.store.side_charge();
            holder.run(&cluster.local.dialer, |bytes| charge.set(bytes)).await;
        };
        tokio::join!(self.owner.tidy(), hold);
    }

    fn frame_kind(&self) -> Kind {
        Kind::Recalls
    }

    async fn answer(
        &self,
        _: &Cluster,
        mut frame: Reader<'_>,
        memory: &mut LinkMemory,
        out: &mut Output,
    ) -> io::Result<()> {
        let unacked = memory.take().and_then(|it| it.downcast().ok()).unwrap_or_default();
        *memory = Some(Box::new(self.owner.tell_recalls(frame.record()?, *unacked, out).await));
        Ok(())
    }
}

impl Source for Copies {
    fn report(&self, figures: &mut Figures) {
        let holder = self.holder.as_deref();
        report! { figures.gauge:
            "copy_items" "Copies held of other nodes' keys." => holder.map_or(0, |it| it.table().copies()),
            "copy_bytes" "Memory in copies, and in counts of reads." => holder.map_or(0, |it| it.table().bytes()),
        }
        figures.counts(holder.map_or(&Counts::default(), |it| &it.counts));
        self.owner.report(figures);
    }
}
