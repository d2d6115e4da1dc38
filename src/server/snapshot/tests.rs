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

#[test]
fn several_threads_save_and_load_every_item_and_stop_when_the_file_fails() {
    let store =
        |threads| Store::new(StoreOptions { threads, ..StoreOptions::plain(128 << 20, 1 << 20) });
    let (before, mut file) = (store(3), Vec::new());
    before.fill("key", 60_000, 200, 0, NOW);
    assert_eq!(write(&before, None, &mut file, NOW).unwrap(), 60_000);
    for threads in [1, 4] {
        let (after, mut items) = (store(threads), 0);
        read(&after, &|_| Ok(()), &file[8..], NOW, &mut items).unwrap();
        assert_eq!((items, after.count_present("key", 60_000)), (60_000, 60_000));
    }

    let (half, after, mut items) = (file.len() / 2, store(4), 0);
    assert!(read(&after, &|_| Ok(()), &file[8..half], NOW, &mut items).is_err());
    assert!((20_000..30_000).contains(&items), "{items}");
    assert_eq!(after.count_present("key", 60_000) as u64, items);
    let full_disk = write(&before, None, &mut file[..half], NOW).unwrap_err();
    assert_eq!(full_disk.kind(), std::io::ErrorKind::WriteZero);
}
