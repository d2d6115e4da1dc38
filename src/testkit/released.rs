//! Bytes that released versions wrote, which every later version must still read.
//!
//! These tests take each type that travels between nodes by itself. `tests/promises` holds whole
//! conversations with a running server, and covers the types that are private to their modules.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::covers;
use crate::base::{Marks, Op, Outcome};
use crate::cluster::Message;
use crate::cluster::balance::meter::Report;
use crate::cluster::map::Map;
use crate::cluster::map::store::Commit;
use crate::cooperation::{Digest, News, id_of};
use crate::peer::{Borrow, Change, Sender, Stamp, Verdict, Welcome};
use crate::server::admin::inspect::{HotKey, Query, Scanned, Summary};
use crate::store::partition_of;

/// A line is a type, one of its values in postcard's form, and the same value with its names.
const RECORDS: &str = include_str!("../../tests/fixtures/v1/records.jsonl");
/// A line is a type, a space, and one of its values as the release wrote it.
const MESSAGES: &str = include_str!("../../tests/fixtures/v1/messages.txt");

/// No two fields of a stored record have the same value in every record, so a swap shows.
fn check_record<T: Serialize + DeserializeOwned>(stored: &Value) {
    let meant: T = serde_json::from_value(stored["means"].clone())
        .unwrap_or_else(|error| panic!("{stored}: {error}"));
    let written = json!(postcard::to_slice(&meant, &mut [0; 256]).unwrap());
    assert!(written == stored["bytes"], "{stored} is now written as {written}");
    let bytes: Vec<u8> = serde_json::from_value(written).unwrap();
    let (read, rest) = postcard::take_from_bytes::<T>(&bytes).unwrap();
    assert!(rest.is_empty() && covers(&json!(read), &stored["means"]), "{stored}");
}

#[test]
fn postcard_records_keep_their_bytes_and_their_meaning() {
    for line in RECORDS.lines() {
        let stored: Value = serde_json::from_str(line).unwrap();
        match stored["type"].as_str().unwrap() {
            "Sender" => check_record::<Sender>(&stored),
            "Op" => check_record::<Op<'_>>(&stored),
            "Borrow" => check_record::<Borrow>(&stored),
            "Verdict" => check_record::<Verdict<Outcome<'_>>>(&stored),
            "Change" => check_record::<Change>(&stored),
            "News" => check_record::<News>(&stored),
            other => panic!("no check for {other}"),
        }
    }
}

/// Reads a value and writes it again. A released peer ignores any fields that it gains.
fn check_message<T: Serialize + DeserializeOwned>(stored: &str) -> T {
    let read: T = serde_json::from_str(stored).unwrap_or_else(|error| panic!("{stored}: {error}"));
    let written = json!(read);
    assert!(covers(&written, &stored.parse().unwrap()), "{stored} is now written as {written}");
    read
}

#[test]
fn json_messages_are_read_and_lose_nothing_when_written_again() {
    for (kind, stored) in MESSAGES.lines().map(|line| line.split_once(' ').unwrap()) {
        match kind {
            "Message" => drop(check_message::<Message>(stored)),
            "Map" => assert_eq!(check_message::<Map>(stored).check(), Ok(())),
            "Commit" => drop(check_message::<Commit>(stored)),
            "Report" => drop(check_message::<Report>(stored)),
            "Welcome" => drop(check_message::<Welcome<Map>>(stored)),
            "Query" => drop(check_message::<Query>(stored)),
            "Figures" => drop(check_message::<Summary>(stored)),
            "HotKey" => drop(check_message::<HotKey>(stored)),
            "Scanned" => drop(check_message::<Scanned>(stored)),
            other => panic!("no check for {other}"),
        }
    }
}

#[test]
fn marks_keep_their_bits() {
    let marks = [Marks::FETCHED, Marks::STALE, Marks::CLAIMED, Marks::BASE64_KEY];
    assert_eq!(marks.map(|mark| mark.0), [1, 2, 4, 8]);
}

#[test]
fn keys_keep_their_partitions() {
    // A chunk goes with its item.
    let keys = ["k", "user:1234", "video", "video#2/6@tokyo"];
    assert_eq!(keys.map(|key| partition_of(key.as_bytes(), 16_384)), [10_824, 11_331, 8371, 8371]);
}

#[test]
fn a_copy_keeps_its_stamp() {
    let stamp = Stamp::new(5, [&b"val"[..], b"ue"].into_iter());
    assert_eq!(json!(stamp), json!({"cas": 5, "checksum": 9_787_868_069_444_317_424u64}));
}

#[test]
fn a_digest_keeps_its_bits() {
    let mut digest = Digest(vec![0; 16]);
    digest.insert(id_of(b"b1"), true);
    digest.insert(id_of(b"b2"), false);
    assert_eq!(digest.0, [132, 32, 8, 17, 0, 18, 0, 42, 0, 148, 0, 32, 1, 48, 2, 16]);
}
