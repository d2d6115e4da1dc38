//! Valid inputs for the protocols' targets. A fuzzer seldom finds a whole command by itself.

use serde_json::Value;

use crate::peer::Kind;

/// The first byte of a client's input, which asks for a server with no logins.
const PLAIN: u8 = 2;
/// The same for a server with the login `u:p`, and for one with the `samplex` policy.
const WITH_LOGINS: u8 = 0;
const WITH_SAMPLEX: u8 = 1;

/// Each script is one connection, in which `|` ends a line.
pub(super) const TEXT: &[&str] = &[
    "set k 1 0 1|5|get k j|gets k|gat 9 k|gats 9 k|touch k 1|delete k noreply",
    "add k 0 0 1|1|incr k 7|decr k 9|append k 0 0 1|2|prepend k 0 -1 1|3|cas k 0 0 1 4|x",
    "set k 4294967295 4000000000 2 noreply|10|incr k 18446744073709551615 noreply|delete k 0",
    "replace k 0 0 1|1|stats|stats items|stats slabs|stats settings|stats sizes|stats conns",
    "stats detail on|get a:b|stats detail dump|stats cachedump 1 0|stats reset|version|quit",
    "set a#0/2@x 0 0 1|c|get a#0/2@x a#1/2@y|stats origins",
    "set k 0 0 0||lru_crawler metadump all|flush_all 1|flush_all noreply|verbosity 1",
    "cache_memlimit 9",
    "config get cluster|get AmazonElastiCache:cluster",
    "refresh_certs",
    "shutdown",
];
pub(super) const META: &[&str] = &[
    "ms k 1 T9 F2 c E7 Oo k q|1|mg k v f c t s h l k u R30 T5|mn|me k",
    "ma k N9 J5 D2 MD v t c|ma k MI T3 C1|md k I T4 C2 q|mg k N3 v|md k x E9",
    "ms aw== 2 b MA N5 s|ab|ms k 1 I C1 MR|x|mg aw== b k v Pa Lb|ms k 0 ME|",
    "ms k 1 MP N0|x|ms k 1 MS|y|md k I|mg k v c|mg k v c|md k q|mg k q|mn",
];

/// Each script for each kind of server, a large value, and a client library's link.
pub(super) fn lines(scripts: &[&str]) -> Vec<Vec<u8>> {
    let large = format!("set l 0 0 20000|{}|append l 0 0 1|x|mg l v", "v".repeat(20_000));
    let starts = [(PLAIN, ""), (WITH_SAMPLEX, ""), (WITH_LOGINS, "set login 0 0 3|u p|")];
    let each = |script| {
        starts.map(|(choice, login)| {
            [&[choice], format!("{login}{script}|").replace('|', "\r\n").as_bytes()].concat()
        })
    };
    let link = |frame: Vec<u8>| [&[PLAIN], &b"tidecache_link 1\r\n"[..], &frame].concat();
    let frames = operations(0).chain([frame(Kind::Welcome, &[])]);
    scripts.iter().copied().chain([&*large]).flat_map(each).chain(frames.map(link)).collect()
}

/// Opcodes that take the same extras, key and value.
type Shape = (&'static [u8], &'static [u8], &'static str, &'static str);

const FLAGS_AND_EXPIRY: &[u8] = &[0, 0, 0, 7, 0, 0, 0, 60];
const BINARY: [Shape; 11] = [
    // Reads and deletes.
    (&[0x00, 0x09, 0x0c, 0x0d, 0x04, 0x14], &[], "k", ""),
    // Set, add and replace.
    (&[0x01, 0x02, 0x03, 0x11, 0x12, 0x13], FLAGS_AND_EXPIRY, "k", "12"),
    // Increment and decrement, with a delta, a first value and an expiry.
    (&[0x05, 0x06, 0x15, 0x16], b"\0\0\0\0\0\0\0\x02\0\0\0\0\0\0\0\x05\0\0\0\x3c", "k", ""),
    // Append and prepend.
    (&[0x0e, 0x0f, 0x19, 0x1a], &[], "k", "3"),
    // Touch, and reads that touch.
    (&[0x1c, 0x1d, 0x1e, 0x23, 0x24], &[0, 0, 0, 60], "k", ""),
    // Quit, flush, no-op, version and stats.
    (&[0x07, 0x17, 0x08, 0x18, 0x0a, 0x0b, 0x10], &[], "", ""),
    // A flush with a delay.
    (&[0x08, 0x18], &[0, 0, 0, 5], "", ""),
    (&[0x10], &[], "settings", ""),
    (&[0x10], &[], "reset", ""),
    // The list of SASL mechanisms, and a login.
    (&[0x20], &[], "", ""),
    (&[0x21, 0x22], &[], "PLAIN", "\0u\0p"),
];

fn packet(opcode: u8, extras: &[u8], key: &str, value: &str) -> Vec<u8> {
    let body = [extras, key.as_bytes(), value.as_bytes()].concat();
    let lengths = [0, key.len() as u8, extras.len() as u8, 0, 0, 0, 0, 0, 0, body.len() as u8];
    [&[0x80, opcode][..], &lengths, &[0; 12], &body].concat()
}

/// Each request after a login, and on a server without logins after its key has been set.
pub(super) fn packets() -> Vec<Vec<u8>> {
    let starts = [
        (PLAIN, packet(0x01, FLAGS_AND_EXPIRY, "k", "1")),
        (WITH_LOGINS, packet(0x21, &[], "PLAIN", "\0u\0p")),
    ];
    let requests = BINARY.into_iter().flat_map(|(opcodes, extras, key, value)| {
        opcodes.iter().map(move |&opcode| packet(opcode, extras, key, value))
    });
    let each =
        |it: Vec<u8>| starts.clone().map(|(choice, first)| [vec![choice], first, it.clone()]);
    requests.flat_map(each).map(|parts| parts.concat()).collect()
}

fn frame(kind: Kind, body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 1).to_le_bytes()[..], &[kind as u8], body].concat()
}

/// A frame for each operation that the guards have stored, from a sender in this cluster.
fn operations(cluster: u8) -> impl Iterator<Item = Vec<u8>> {
    let lines = include_str!("../../../tests/fixtures/v1/records.jsonl").lines();
    let records = lines.map(|line| line.parse::<Value>().expect("a stored record is JSON"));
    records.filter(|it| it["type"] == "Op").map(move |record| {
        let op: Vec<u8> = serde_json::from_value(record["bytes"].clone()).expect("it has bytes");
        let value: &[u8] = if record["means"].get("Put").is_some() { b"\x0212" } else { b"" };
        let set_then_key = b"\x01k\x01\0\0\0\0\0\0\0\0\x011\x01k";
        frame(Kind::Operations, &[&[cluster, 1][..], set_then_key, &op, value].concat())
    })
}

/// Whole conversations, and then each message and operation of the release.
pub(super) fn peer_frames() -> Vec<Vec<u8>> {
    let lines = include_str!("../../../tests/fixtures/v1/messages.txt").lines();
    let messages = lines.filter_map(|line| line.strip_prefix("Message "));
    let messages = messages.map(|json| frame(Kind::Message, json.as_bytes()));
    super::peer::seeds().into_iter().chain(messages).chain(operations(1)).collect()
}
