//! A target, and frames that reach it late, out of order, or when it has no room.

use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::base::{Clock, Expiry, Marks, Meta};
use crate::cluster::map::Move;
use crate::cluster::map::tests::profile;
use crate::cluster::{Cluster, Options};
use crate::peer::{Change, Reader, Tcp, codec};
use crate::protocol::Output;
use crate::store::{Eviction, Store, StoreOptions};

const MIB: usize = 1 << 20;
const HAND_OVER: HandOver = HandOver { last_cas: 0, bytes_per_second: Vec::new() };

/// Member 2, which is due to take the only partition from member 1.
struct Target(Arc<Cluster>);

impl Target {
    fn new(evictions: bool) -> Self {
        let target = Self::without_plan(evictions);
        target.start_plan();
        target
    }

    fn without_plan(evictions: bool) -> Self {
        let eviction = Eviction::built_in("lru").unwrap();
        let store =
            Store::new(StoreOptions { evictions, eviction, ..StoreOptions::plain(4 * MIB, MIB) });
        let options = Options::plain(profile(2), 1, Arc::new(Tcp));
        let cluster = Cluster::new(options, Arc::new(store), Clock::system(), Arc::default());
        let mut map = Map::found(1, profile(1), 1, true);
        map.join(profile(2), None).unwrap();
        cluster.membership.learn_or_switch(map, |_| true);
        Self(cluster)
    }

    fn start_plan(&self) {
        let mut map = self.map();
        map.epoch += 1;
        map.start_plan(
            "add".to_owned(),
            vec![Move { partition: 0, from: 1, to: 2, bytes: 1, by_replica: false }],
        );
        self.0.membership.learn(map);
    }

    /// Stores items that have no claim to the overdraft, as clients' writes have none.
    fn write(&self, prefix: &str, count: usize) {
        let (store, accessed) = (self.store(), self.now());
        let meta = Meta { flags: 0, cas: 1, expiry: Expiry::NEVER, accessed, marks: Marks::NONE };
        for key in (0..count).map(|n| format!("{prefix}{n}").into_bytes()) {
            store.batch(accessed).import(store.hash(&key), &key, meta, &[0; 4000], None).unwrap();
        }
    }

    fn store(&self) -> &Store {
        &self.0.local.store
    }

    fn map(&self) -> Map {
        Map::clone(&self.0.ownership.map().unwrap())
    }

    fn now(&self) -> Seconds {
        self.0.local.now()
    }

    /// The message that opens the source's copy with this count.
    fn offer(&self, count: u64) -> Begin {
        Begin {
            noted: Vec::new(),
            map: Box::new(self.map()),
            from: 1,
            to: 2,
            partitions: vec![0],
            recent_flushes: Vec::new(),
            flush_in: None,
            copy: Some(first_copy(1) + count),
            now: Some(self.now()),
        }
    }

    fn begin(&self, count: u64) -> Result<Intake<'_>, &'static str> {
        Intake::begin(&self.0.migration, self.offer(count))
    }

    fn settle(&self, count: u64) -> bool {
        let (cluster, copy) = (self.map().cluster, Some(first_copy(1) + count));
        self.0.migration.settle(&Settle { cluster, to: 2, partition: 0, term: 1, copy }).unwrap()
    }

    fn items_and_evictions(&self) -> (u64, u64) {
        let stats = self.store().stats(self.now());
        (stats.census.items, stats.events.evicted)
    }
}

fn send(intake: &Intake<'_>, sent_at: Seconds, key: &str, bytes: usize, expiry: Expiry) -> Receipt {
    let mut frame = Output::default();
    let meta = Meta { flags: 0, cas: 1, expiry, accessed: sent_at, marks: Marks::NONE };
    codec::put(&sent_at, &mut frame);
    codec::put_key(key.as_bytes(), &mut frame);
    codec::put(&Change::Put { meta, popularity: None, value_bytes: bytes as u32 }, &mut frame);
    frame.put(&vec![0; bytes]);
    intake.receive(Reader(&frame.into_bytes())).unwrap()
}

#[test]
fn a_late_beginning_or_question_leaves_a_later_copy_alone() {
    let target = Target::new(true);
    let intake = target.begin(2).unwrap();
    assert_eq!(target.begin(1).err(), Some("a later copy has begun"));
    assert!(!target.settle(1));
    assert_eq!(intake.take_over(&HAND_OVER), Ok(()));
    assert!(target.settle(2));
    assert!(target.begin(1).is_err());
}

#[test]
fn late_items_and_a_late_hand_over_of_a_copy_that_was_given_up_change_nothing() {
    let give_ups: [fn(&Target); 2] = [|it| assert!(!it.settle(1)), |it| drop(it.begin(2))];
    for give_up in give_ups {
        let target = Target::new(true);
        let intake = target.begin(1).unwrap();
        give_up(&target);
        assert_eq!(send(&intake, target.now(), "k", 1, Expiry::NEVER), Receipt::CalledOff);
        assert!(intake.take_over(&HAND_OVER).is_err());
        assert_eq!(target.items_and_evictions(), (0, 0));
    }
}

#[test]
fn a_beginning_from_an_earlier_plan_is_refused() {
    let target = Target::new(true);
    let mut offer = target.offer(1);
    offer.map.plan.as_mut().unwrap().id -= 1;
    let refusal = Intake::begin(&target.0.migration, offer).err();
    assert_eq!(refusal, Some("those moves are not in its plan"));
}

#[test]
fn the_delayed_flush_of_a_source_comes_only_with_the_hand_over() {
    let target = Target::new(true);
    let offer = Begin { flush_in: Some(9000), ..target.offer(1) };
    let intake = Intake::begin(&target.0.migration, offer).unwrap();
    assert_eq!(target.store().flush_due_in(target.now()), None);
    intake.take_over(&HAND_OVER).unwrap();
    assert!((8000..=9000).contains(&target.store().flush_due_in(target.now()).unwrap()));
}

#[test]
fn a_late_frame_brings_no_expired_item_back() {
    let target = Target::new(true);
    let (intake, sent_at) = (target.begin(1).unwrap(), target.now() - 9000);
    assert_eq!(send(&intake, sent_at, "k", 1, Expiry(sent_at + 1000)), Receipt::Stored);
    assert_eq!(target.items_and_evictions(), (0, 0));
}

#[test]
fn an_item_that_a_target_drops_counts_as_evicted() {
    let target = Target::new(true);
    let intake = target.begin(1).unwrap();
    assert_eq!(send(&intake, target.now(), "large", MIB, Expiry::NEVER), Receipt::Stored);
    assert_eq!(target.items_and_evictions(), (0, 1));
    for n in 0..2000 {
        send(&intake, target.now(), &n.to_string(), 4000, Expiry::NEVER);
    }
    let (items, evictions) = target.items_and_evictions();
    assert_eq!(items + evictions, 2001);
    assert!(target.store().used_bytes() <= 4 * MIB + target.store().max_overdraft_bytes());
}

#[test]
fn a_target_that_may_not_evict_takes_over_all_items_or_none() {
    for (bytes, refusal) in [(4000, Receipt::NoMemory), (MIB, Receipt::TooLarge)] {
        let target = Target::new(false);
        let intake = target.begin(1).unwrap();
        let mut receipts =
            (0..2000).map(|n| send(&intake, target.now(), &n.to_string(), bytes, Expiry::NEVER));
        assert_eq!(receipts.find(|&it| it != Receipt::Stored), Some(refusal));
        assert!(intake.take_over(&HAND_OVER).is_err());
        assert_eq!(target.items_and_evictions().1, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn only_evictions_since_the_plan_began_have_its_overdraft_repaid_by_eviction() {
    let target = Target::without_plan(true);
    let repay = || tokio::time::timeout(Duration::from_secs(1), target.0.migration.keep_repaying());
    target.write("before", 2000);
    let (items, evictions) = target.items_and_evictions();
    assert!(evictions > 0);

    target.start_plan();
    let intake = target.begin(1).unwrap();
    for n in 0..20 {
        send(&intake, target.now(), &n.to_string(), 4000, Expiry::NEVER);
    }
    intake.take_over(&HAND_OVER).unwrap();
    repay().await.unwrap_err();
    assert_eq!(target.items_and_evictions(), (items + 20, evictions));
    assert!(target.store().overdraft_bytes() > 0);

    target.write("after", 40);
    repay().await.unwrap_err();
    assert_eq!(target.store().overdraft_bytes(), 0);
}
