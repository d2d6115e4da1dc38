use super::*;
use crate::store::StoreOptions;

#[test]
fn a_record_with_an_impossible_key_costs_no_other() {
    const NOW: Seconds = 1_800_000_000;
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
