//! The copy holder's side of copies, in a node or in the client: its table, and listening for recalls.
//!
//! The holder calls the owner, on a link of its own, and the owner answers when it has keys to
//! recall. So a holder needs no listener, and its next call is the acknowledgement.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

use super::{Read, Rules, Table, Ticket};
use crate::base::{BootInstant, Clock, Found, Marks, Meta, Outcome};
use crate::config::CopyScheme;
use crate::peer::{
    Borrow, Dialer, Kind, Link, Loan, LocalCopies, Reader, RoutedBatch, Routes, batch, codec,
};
use crate::protocol::Output;
use crate::telemetry::{Counts, counters};

/// A holder stops listening to an owner of which it has wanted no lease for this long.
const LINGER: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(200);

counters! {
    pub(crate) CopyCount:
    Hits "copy_hits" "Reads answered from a leased copy, with no message.",
    Confirmations "copy_confirmations" "Reads answered from a copy that its owner confirmed.",
}

pub(crate) struct CopyHolder {
    pub counts: Counts<CopyCount>,
    clock: Clock,
    id: u64,
    table: Mutex<Table>,
    /// For each owner's address, when a lease was last wanted, and whether we are listening.
    owners: Mutex<BTreeMap<String, (Instant, bool)>>,
    new_owner: Notify,
}

impl CopyHolder {
    /// `None` if the scheme is off. `id` must be random.
    pub(crate) fn new(scheme: CopyScheme, bytes: usize, id: u64, clock: Clock) -> Option<Self> {
        let lease_to = match scheme {
            CopyScheme::Off => return None,
            CopyScheme::Poll => None,
            CopyScheme::Callback => Some(id),
        };
        let table = Mutex::new(Table::within(bytes, Rules::usual(lease_to), id));
        let (counts, owners, new_owner) = Default::default();
        Some(Self { counts, clock, id, table, owners, new_owner })
    }

    /// Copies whatever it reads, so that most writes meet a copy.
    #[cfg(test)]
    pub(crate) fn eager(mut self) -> Self {
        let rules = &mut self.table.get_mut().rules;
        (rules.min_reads, rules.min_reads_per_update) = (0.0, 0.0);
        self
    }

    pub(crate) fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock()
    }

    /// Listens for ever. Ten times a second it shows `report` the memory in use.
    pub(crate) async fn run(&self, dialer: &Dialer, mut report: impl FnMut(usize)) {
        let (mut listeners, mut ticks) = (FuturesUnordered::new(), interval(RETRY / 2));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut tidied = self.clock.now();
        loop {
            tokio::select! {
                biased;
                Some(()) = listeners.next() => {}
                () = self.new_owner.notified() => {
                    for (address, (_, is_heard)) in self.owners.lock().iter_mut() {
                        if !std::mem::replace(is_heard, true) {
                            listeners.push(self.listen(dialer, address.clone()));
                        }
                    }
                }
                _ = ticks.tick() => {
                    let (mut table, now) = (self.table(), self.clock.now());
                    if std::mem::replace(&mut tidied, now) != now {
                        table.tidy(now);
                    }
                    report(table.bytes());
                }
            }
        }
    }

    async fn listen(&self, dialer: &Dialer, address: String) {
        let is_wanted =
            || self.owners.lock().get(&address).is_some_and(|it| it.0.elapsed() < LINGER);
        let mut link = dialer.open(&address);
        while is_wanted() {
            // Recalls that are lost with a link cost the writer the rest of a lease.
            if self.take_recalls(&link).await.is_err() {
                sleep(RETRY).await;
                link = dialer.open(&address);
            }
        }
        self.owners.lock().remove(&address);
    }

    async fn take_recalls(&self, link: &Link) -> io::Result<()> {
        let mut frame = Output::default();
        codec::put(&(Kind::Recalls as u8, self.id), &mut frame);
        let reply = link.call(frame).await.map_err(io::Error::other)?;
        let (mut reader, mut table) = (Reader(&reply), self.table());
        while !reader.0.is_empty() {
            table.recall(reader.key()?);
        }
        Ok(())
    }
}

impl LocalCopies for CopyHolder {
    fn consult<'a>(&'a self, batch: &mut RoutedBatch<'a>, routes: &dyn Routes) {
        let (now, instant, mut hits) = (self.clock.now(), BootInstant::now(), 0);
        // A read must not overtake an earlier operation on its key. The table is held throughout, so
        // no hit follows a read of the same key that goes to its owner.
        let (mut table, mut sent) = (None, foldhash::HashSet::default());
        for job in batch.numbers() {
            let Some((key, op)) = batch.outbound(job, routes) else { continue };
            if sent.contains(key) || !op.can_use_copy() {
                sent.insert(key);
                continue;
            }
            match table.get_or_insert_with(|| self.table()).read(key, now, instant) {
                Read::Hit(copy) if !batch.finds_room(copy.value.len()) => drop(sent.insert(key)),
                Read::Hit(copy) => {
                    let marks = copy.meta.marks.with(Marks::FETCHED, true);
                    let meta = Meta { accessed: now, marks, ..copy.meta };
                    let found = Found::without_value(meta, copy.item_bytes);
                    batch.finish(job, Outcome::Found(found), copy.value.clone());
                    hits += 1;
                }
                Read::Ask(ticket) => batch.give_ticket(job, Box::new(Question(self, ticket))),
                Read::Cold => {}
            }
        }
        self.counts.add(CopyCount::Hits, hits);
    }

    /// An owner gives leases only to those that listen to it.
    fn listen_to(&self, address: &str) {
        let mut owners = self.owners.lock();
        match owners.get_mut(address) {
            Some((wanted, _)) => *wanted = Instant::now(),
            None => {
                owners.insert(address.to_owned(), (Instant::now(), false));
                self.new_owner.notify_one();
            }
        }
    }
}

/// A ticket, and the holder whose table gave it.
struct Question<'a>(&'a CopyHolder, Ticket);

impl batch::Ticket for Question<'_> {
    fn borrow(&self) -> Borrow {
        self.1.borrow
    }

    fn settle(&self, key: &[u8], loan: Loan, outcome: &Outcome<'_>, sent: Bytes) -> Bytes {
        let Self(holder, ticket) = self;
        let confirmed = ticket.copy.as_ref().filter(|_| loan.unchanged);
        holder.counts.add(CopyCount::Confirmations, confirmed.is_some().into());
        let value = confirmed.map_or(sent, |copy| copy.value.clone());
        let item = match outcome {
            Outcome::Found(found) => Some((found, &value[..])),
            _ => None,
        };
        holder.table().fill(key, ticket, loan, item, holder.clock.now());
        value
    }
}
