//! How a batch reads from copies, and takes new ones.

use bytes::Bytes;

use super::{Batch, Job};
use crate::base::boot_clock::BootInstant;
use crate::base::op::{Found, Marks, Meta, Outcome};
use crate::cluster::counts::Count;
use crate::cluster::ownership::View;
use crate::copies::{Loan, Read};
use crate::store::partition_of;

impl Batch<'_> {
    /// Answers what reads it can from copies, before anything has been sent.
    pub(super) fn try_copies(&mut self, view: &View) {
        let Some(borrower) = self.router.borrower().filter(|_| !self.has_tried_copies) else {
            return;
        };
        self.has_tried_copies = true;
        let (now, instant, mut hits) = (self.router.now(), BootInstant::now(), 0);
        // A read must not overtake an earlier operation on its key. The table is held throughout, so
        // no hit follows a read of the same key that goes to its owner.
        let (mut table, mut sent) = (None, foldhash::HashSet::default());
        for number in self.next..self.jobs.len() {
            let job = &self.jobs[number];
            let owner = view.routes[usize::from(partition_of(job.key, view.routes.len()))];
            if !job.is_waiting() || job.is_block || Some(owner) == view.me || sent.contains(job.key)
            {
                continue;
            }
            if !job.op.can_use_copy() {
                sent.insert(job.key);
                continue;
            }
            let key = job.key;
            match table.get_or_insert_with(|| borrower.table()).read(key, now, instant) {
                Read::Hit(copy) if !self.finds_room(copy.value.len()) => drop(sent.insert(key)),
                Read::Hit(copy) => {
                    let marks = copy.meta.marks.with(Marks::FETCHED, true);
                    let found = Found::without_value(
                        Meta { accessed: now, marks, ..copy.meta },
                        copy.item_bytes,
                    );
                    self.finish(number, Outcome::Found(found), copy.value.clone());
                    hits += 1;
                }
                Read::Ask(ticket) => self.jobs[number].ticket = Some(Box::new(ticket)),
                Read::Cold => {}
            }
        }
        self.router.counts().add(Count::CopyHits, hits);
    }

    /// Gives the table the owner's word on a copy, and returns the value that was read.
    pub(super) fn settle_copy(
        &self,
        job: &Job<'_>,
        loan: Loan,
        outcome: &Outcome<'_>,
        sent: Bytes,
    ) -> Bytes {
        let Some((borrower, ticket)) = self.router.borrower().zip(job.ticket.as_deref()) else {
            return sent;
        };
        let confirmed = ticket.copy.as_ref().filter(|_| loan.unchanged);
        self.router.counts().add(Count::CopyConfirmations, confirmed.is_some().into());
        let value = confirmed.map_or(sent, |copy| copy.value.clone());
        let item = match outcome {
            Outcome::Found(found) => Some((found, &value[..])),
            _ => None,
        };
        borrower.table().fill(job.key, ticket, loan, item, self.router.now());
        value
    }
}
