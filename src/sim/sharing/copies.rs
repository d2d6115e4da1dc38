//! The experiment of the OUR paper: copy holders cache one server's objects while those change.
//!
//! Each copy holder is the server's [`Table`]. As in the paper, counts never fade, a lease never
//! ends, objects are of one size, and any key may be copied. LFU is the same table, told of no
//! updates.

use foldhash::HashMap;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use serde::Serialize;

use crate::base::{Expiry, Found, Marks, Meta};
use crate::copies::{Loan, Read, Rules, Table};
use crate::sim::{Action, Error, Request, Requests, Workload};

/// The paper's costs of a request or an acknowledgement, and of an object.
const MESSAGE_COST: u64 = 60;
const OBJECT_COST: u64 = 600;
/// Each copy holder counts the reads of this many keys, as a node does at most.
const COUNTED_KEYS: usize = 1 << 16;

/// Reads and updates with a Zipf law each, and unrelated ranks.
#[derive(Clone, Copy)]
pub(crate) struct Objects {
    pub count: u32,
    pub requests: u64,
    pub read_exponent: f64,
    pub update_exponent: f64,
    pub update_ratio: f64,
}

impl Objects {
    fn generate(self, seed: u64) -> Requests<'static> {
        let law = |exponent| {
            rand_distr::Zipf::new(f64::from(self.count), exponent)
                .expect("the command line checks it")
        };
        let (reads, updates) = (law(self.read_exponent), law(self.update_exponent));
        let (mut rng, mut by_updates) =
            (SmallRng::seed_from_u64(seed), Vec::from_iter(1..=self.count));
        by_updates.shuffle(&mut rng);
        Box::new((0..self.requests).map(move |_| {
            let (action, key) = match rng.random_bool(self.update_ratio) {
                true => (Action::Write, by_updates[rng.sample(updates) as usize - 1].into()),
                false => (Action::Read, rng.sample(reads) as u64),
            };
            Ok(Request { action, key, ..Request::default() })
        }))
    }
}

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Row {
    pub policy: &'static str,
    pub scheme: &'static str,
    pub capacity_items: u64,
    pub reads: u64,
    /// Of reads that a current copy answered.
    pub effective_hit_ratio: f64,
    pub miss_ratio: f64,
    /// In the paper's units. Recalls are left out, as they are there.
    pub cost_per_read: f64,
    /// Copy holders told to drop a copy.
    pub recalls_per_read: f64,
}

#[derive(Default)]
struct Object {
    updates: u64,
    lent_to: Vec<usize>,
}

/// One policy under one scheme.
struct Run {
    row: Row,
    /// One for each copy holder.
    tables: Vec<Table>,
    objects: HashMap<u64, Object>,
    hits: u64,
    cost: u64,
    recalls: u64,
}

impl Run {
    /// `row` names the policy, the scheme and the capacity.
    fn new(row: Row, copy_holders: usize) -> Self {
        let item_bytes = Table::bytes_of(size_of::<u64>(), 0);
        let bytes = (row.capacity_items as usize).saturating_mul(item_bytes);
        let table = |copy_holder| {
            let lease_to = (row.scheme == "callback").then_some(copy_holder as u64);
            let rules = Rules { lease_to, min_reads: 0.0, min_reads_per_update: 0.0 };
            Table::new((COUNTED_KEYS * 20 / copy_holders).min(COUNTED_KEYS), bytes, rules, 0)
        };
        let tables = (0..copy_holders).map(table).collect();
        Self { row, tables, objects: HashMap::default(), hits: 0, cost: 0, recalls: 0 }
    }

    fn update(&mut self, id: u64) {
        let object = self.objects.entry(id).or_default();
        object.updates += 1;
        self.recalls += object.lent_to.len() as u64;
        for copy_holder in object.lent_to.drain(..) {
            self.tables[copy_holder].recall(&id.to_le_bytes());
        }
    }

    fn read(&mut self, id: u64, copy_holder: usize) {
        let (key, table) = (id.to_le_bytes(), &mut self.tables[copy_holder]);
        self.row.reads += 1;
        let Read::Ask(ticket) = table.read_untimed(&key, 0) else { return self.hits += 1 };
        let object = self.objects.entry(id).or_default();
        if ticket.borrow.lease_to.is_some() && !object.lent_to.contains(&copy_holder) {
            object.lent_to.push(copy_holder);
        }
        let unchanged =
            ticket.borrow.stamp.is_some_and(|it| it.is_of(object.updates, [].into_iter()));
        self.hits += u64::from(unchanged);
        self.cost += MESSAGE_COST + if unchanged { MESSAGE_COST } else { OBJECT_COST };
        let updates = if self.row.policy == "our" { object.updates as f32 } else { 0.0 };
        let meta = Meta {
            flags: 0,
            cas: object.updates,
            expiry: Expiry::NEVER,
            accessed: 0,
            marks: Marks::NONE,
        };
        let item = Some((&Found::without_value(meta, 0), &[][..]));
        table.fill(&key, &ticket, Loan { updates, lease_millis: 1, unchanged }, item, 0);
    }

    fn finish(self) -> Row {
        let per_read = |count| count as f64 / self.row.reads as f64;
        Row {
            effective_hit_ratio: per_read(self.hits),
            miss_ratio: 1.0 - per_read(self.hits),
            cost_per_read: per_read(self.cost),
            recalls_per_read: per_read(self.recalls),
            ..self.row
        }
    }
}

/// Replays `objects`, or without them the workload. A random copy holder makes each read.
pub(crate) fn run(
    workload: &Workload,
    objects: Option<Objects>,
    copy_holders: usize,
    capacities: &[u64],
) -> Result<Vec<Row>, Error> {
    let kinds = [("our", "callback"), ("lfu", "callback"), ("our", "poll"), ("lfu", "poll")];
    let mut runs = Vec::new();
    for &capacity_items in capacities {
        let row = |(policy, scheme)| Row { policy, scheme, capacity_items, ..Row::default() };
        runs.extend(kinds.map(|kind| Run::new(row(kind), copy_holders)));
    }
    let requests = objects
        .map_or_else(|| workload.requests("Simulating"), |it| Ok(it.generate(workload.seed)))?;
    let mut rng = fastrand::Rng::with_seed(workload.seed);
    for request in requests {
        let (Request { action, key, .. }, copy_holder) = (request?, rng.usize(..copy_holders));
        for run in &mut runs {
            match action {
                Action::Read => run.read(key, copy_holder),
                Action::Write | Action::Delete => run.update(key),
            }
        }
    }
    if runs.iter().any(|run| run.row.reads == 0) {
        return Err(Error::NoReads);
    }
    Ok(runs.into_iter().map(Run::finish).collect())
}

pub(crate) fn table(rows: &[Row]) -> String {
    let mut text =
        "     items  policy  scheme    effective hits  cost a read  recalls a read\n".to_owned();
    for row @ Row { policy, scheme, capacity_items, .. } in rows {
        text += &format!("{capacity_items:>10}  {policy:<6}  {scheme:<8}");
        text += &format!("  {:>14.4}", row.effective_hit_ratio);
        text += &format!("  {:>11.1}  {:>14.4}\n", row.cost_per_read, row.recalls_per_read);
    }
    text
}

pub(crate) fn chart(rows: &[Row]) -> String {
    let point = |it: &Row| {
        (format!("{}, {}", it.policy, it.scheme), it.capacity_items, it.effective_hit_ratio)
    };
    super::chart("Copies of keys that change", "Effective hit ratio", rows.iter().map(point))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::{Overrides, Source};

    fn rows(update_ratio: f64) -> Vec<Row> {
        let objects = Objects {
            count: 400,
            requests: 200_000,
            read_exponent: 0.2,
            update_exponent: 0.6,
            update_ratio,
        };
        let source = Source::Trace("unused".into(), Default::default());
        run(&Workload::new(source, Overrides::default(), 1), Some(objects), 4, &[40]).unwrap()
    }

    #[test]
    fn our_wastes_fewer_copies_than_lfu_and_equals_it_when_nothing_changes() {
        let [our, lfu, our_polled, lfu_polled] = &rows(1.0 / 3.0)[..] else { panic!() };
        assert!(our.recalls_per_read < 0.95 * lfu.recalls_per_read);
        assert!(our_polled.effective_hit_ratio > 1.02 * lfu_polled.effective_hit_ratio);
        assert!(our.cost_per_read < our_polled.cost_per_read);
        let unchanging = rows(0.0);
        assert_eq!(unchanging[0].effective_hit_ratio, unchanging[1].effective_hit_ratio);
    }
}
