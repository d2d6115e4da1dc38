use super::*;
use crate::base::Expiry;
use crate::store::tests::NOW;
use crate::store::tests::fresh::Site;
use crate::store::{Store, StoreOptions};

#[test]
fn a_record_with_an_impossible_key_costs_no_other() {
    let item = |key| Record::Item {
        key,
        flags: 0,
        cas: 1,
        expiry: Expiry::NEVER.0,
        accessed: NOW,
        marks: 0,
        popularity: None,
        value_bytes: 2,
    };
    let long = [b'k'; MAX_KEY_BYTES + 1];
    let chunk = Record::Chunk { key: &long, popularity: 1.0, own_latency_ms: 1.0 };
    let mut block = Vec::new();
    for record in [chunk, item(b"first"), item(&long), item(b""), item(b"last")] {
        block.extend_from_slice(postcard::to_slice(&record, &mut [0; 512]).unwrap());
        block.extend(matches!(record, Record::Item { .. }).then_some(b"ok").into_iter().flatten());
    }
    let store = Store::new(StoreOptions::plain(8 << 20, 1 << 20));
    read(&store, &|_| Ok(()), &wrap(&block)[..], NOW, &mut 0).unwrap();
    assert_eq!(store.stats(NOW).census.items, 2);
}

#[test]
fn sessions_keep_their_protection_through_a_snapshot() {
    let (mut before, mut after) = (Site::new(4000, 0), Site::new(4000, 0));
    before.serve_until(1.5);
    before.store.fill("session", 100, 50_000, 0, NOW);
    let mut file = Vec::new();
    write(&before.store, None, &mut file, NOW).unwrap();
    read(&after.store, &|_| Ok(()), &file[8..], NOW, &mut 0).unwrap();
    after.serve_until(0.3);
    assert_eq!(after.store.count_present("session", 100), 100);
}
