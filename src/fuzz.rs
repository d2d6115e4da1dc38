//! Fuzz targets, one for each parser. `scripts/fuzz` runs them under libFuzzer.
//!
//! Each gives its input to the code that serves real traffic, with a new store behind it, and a
//! finding is a panic, a hang or unbounded memory.

use std::io::Cursor;
use std::sync::Arc;

use tokio::io::AsyncReadExt;

use crate::clock::Clock;
use crate::cluster::peer::Stream;
use crate::config::{Config, Logins, Protocol};
use crate::op::{ItemLimit, Op, Put};
use crate::sim::trace::{self, Format};
use crate::store::{Store, StoreOptions};
use crate::{cluster, server, snapshot};

const NOW: u32 = 1_800_000_000;

/// Something to fuzz.
pub struct Target {
    /// As `scripts/fuzz` takes it.
    pub name: &'static str,
    /// Runs one input.
    pub run: fn(&[u8]),
    /// Sound inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Every target.
pub const TARGETS: [Target; 6] = [
    Target { name: "text", run: |it| client(Protocol::Ascii, it), seeds: || lines(TEXT) },
    Target { name: "meta", run: |it| client(Protocol::Ascii, it), seeds: || lines(META) },
    Target { name: "binary", run: |it| client(Protocol::Binary, it), seeds: packets },
    Target { name: "peer", run: peer, seeds: cluster::fuzz::seeds },
    Target { name: "snapshot", run: load_snapshot, seeds: snapshots },
    Target { name: "traces", run: read_trace, seeds: traces },
];

const TEXT: &str = "set k 1 0 1|5|get k j|gets k|gat 9 k|gats 9 k|touch k 1|delete k noreply;\
    add k 0 0 1|1|incr k 7|decr k 9|append k 0 0 1|2|prepend k 0 -1 1|3|cas k 0 0 1 4|x;\
    replace k 0 0 1|1|stats|stats items|stats slabs|stats settings|stats sizes|stats conns;\
    stats detail on|get a:b|stats detail dump|stats cachedump 1 0|stats reset|version|quit;\
    set a#0/2@x 0 0 1|c|get a#0/2@x a#1/2@y|lru_crawler metadump all|flush_all 1|verbosity 1;\
    set login 0 0 3|u p|cache_memlimit 9|config get cluster|refresh_certs|shutdown";
const META: &str = "ms k 1 T9 F2 c E7 Oo k q|1|mg k v f c t s h l k u R30 T5|mn|me k;\
    ma k N9 J5 D2 MD v t c C1|ma k MI T3|md k I T4 C2 q|mg k N3 v|md k x E9;\
    ms aw== 2 b MA N5 s|ab|ms k 1 I C1 MR|x|mg aw== b k v Pa Lb|ms k 0 ME|";

/// One input for each part of `script`, in which `|` ends a line.
fn lines(script: &str) -> Vec<Vec<u8>> {
    let input = |part: &str| format!("\x02{}\r\n", part.replace('|', "\r\n")).into_bytes();
    let large = format!("set l 0 0 20000|{}|append l 0 0 1|x|mg l v", "v".repeat(20_000));
    let link = "tidecache_link 1|\x01\0\0\0\x06\x09\0\0\0\x02\0\0\x01k\0\0\0\0";
    script.split(';').chain([&*large, link]).map(input).collect()
}

/// One input for each opcode, with each length of extras that some opcode takes.
fn packets() -> Vec<Vec<u8>> {
    let packet = |opcode: u8, extras: u8, value: &[u8]| {
        let body = extras + 1 + value.len() as u8;
        let header = [0x80, opcode, 0, 1, extras, 0, 0, 0, 0, 0, 0, body];
        [&header[..], &[0; 12], &vec![0; extras.into()], b"k", value].concat()
    };
    let shapes = [(0, &b""[..]), (0, b"1"), (4, b""), (8, b"1"), (20, b"")];
    let each = |opcode| shapes.map(|(extras, value)| packet(opcode, extras, value)).into_iter();
    (0..0x25).flat_map(each).map(|it| [&[2], &packet(1, 8, b"1")[..], &it].concat()).collect()
}

/// Serves a stream that holds `input`, split at `cut`, and discards the replies.
fn serve<F: Future>(input: &[u8], cut: usize, with: impl FnOnce(Box<dyn Stream>) -> F) {
    thread_local! {
        static RUNTIME: tokio::runtime::Runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .expect("a runtime without I/O needs nothing");
    }
    let (first, rest) = input.split_at(cut.min(input.len()));
    let reader = Cursor::new(first.to_vec()).chain(Cursor::new(rest.to_vec()));
    let stream = Box::new(tokio::io::join(reader, tokio::io::sink()));
    RUNTIME.with(|runtime| drop(runtime.block_on(async { with(stream).await })));
}

/// The first byte chooses the server's settings, and where the first read ends.
fn client(protocol: Protocol, input: &[u8]) {
    let Some((&choice, input)) = input.split_first() else { return };
    let config = Config {
        protocol,
        threads: 1,
        memory_bytes: 1 << 20,
        max_item_bytes: 64 << 10,
        policy: if choice % 8 == 1 { "samplex" } else { "our" }.to_owned(),
        logins: (choice % 8 == 0).then(|| Logins::parse("u:p").expect("it is a login")),
        cas: choice % 8 != 3,
        ..Config::default()
    };
    let cut = input.len() * usize::from(choice) / 255;
    serve(input, cut, |stream| server::serve_stream(config, stream));
}

fn store() -> Store {
    Store::new(StoreOptions {
        memory_bytes: 1 << 20,
        item_limit: ItemLimit { bytes: 64 << 10, cas: true },
        evictions: true,
        threads: 1,
        policy: crate::policy::factory("our").expect("the default policy exists"),
        coded: None,
        seed: 0,
    })
}

fn peer(input: &[u8]) {
    serve(input, input.len() / 2, |stream| {
        cluster::fuzz::serve(Arc::new(store()), Clock::system(), stream)
    });
}

/// The input is tried as a whole file, and as records, which get the checksum that they need.
fn load_snapshot(input: &[u8]) {
    for file in [input, &snapshot::wrap(input)] {
        let store = store();
        let _ = snapshot::read(&store, &|_| Ok(()), file, NOW, &mut 0);
        snapshot::write(&store, None, std::io::sink(), NOW).expect("a sink takes anything");
    }
}

fn snapshots() -> Vec<Vec<u8>> {
    let (store, mut file) = (store(), Vec::new());
    for (key, bytes) in [(b"a", 0), (b"b", 3), (b"c", 9000)] {
        let put = Put { flags: 7, value: [1; 9000][..bytes].into(), ..Put::default() };
        store.batch(NOW).apply(store.hash(key), key, &Op::Put(put));
    }
    snapshot::write(&store, None, &mut file, NOW).expect("a vector takes anything");
    vec![file[8..].to_vec(), file[24..file.len() - 12].to_vec()]
}

/// The first byte chooses the format, or has it detected.
fn read_trace(input: &[u8]) {
    use Format::*;
    let Some((&choice, input)) = input.split_first() else { return };
    let format = [Keys, Csv, Twitter, Msr, OracleGeneral].get(usize::from(choice % 8)).copied();
    let options = trace::Options { format, ..trace::Options::default() };
    if let Ok(requests) = trace::read(input, if choice % 8 == 7 { "t.csv" } else { "" }, &options) {
        // A few compressed bytes can stand for any number of requests.
        requests.take(10_000).for_each(drop);
    }
}

fn traces() -> Vec<Vec<u8>> {
    let table = "time,key,size,op,ttl\n1,\"a,b\",10,get,0\r\n2,c,5,set,60\n";
    let utf16 = "\u{feff}key;size\na;1\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let packed = zstd::encode_all(table.as_bytes(), 1).expect("a vector takes anything");
    let others =
        ["a\nb\n", table, "0,key,3,9,1,get,0\n", "128166372003061629,hm,1,Read,38,4096,1\n"];
    let all = others.map(Vec::from).into_iter().chain([utf16, packed, vec![1; 48]]);
    all.flat_map(|trace| (0..8).map(move |choice| [&[choice], &trace[..]].concat())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A little of what `scripts/fuzz` does, without its guidance.
    #[test]
    fn no_target_panics_on_its_seeds_or_on_damaged_ones() {
        for seed in crate::test_seeds::seeds(0..2) {
            let mut rng = fastrand::Rng::with_seed(seed);
            for target in TARGETS {
                let seeds = (target.seeds)();
                assert!(!seeds.is_empty(), "{}", target.name);
                for mut input in seeds {
                    for _ in 0..6 {
                        (target.run)(&input);
                        let at = rng.usize(..input.len());
                        input[at] = rng.u8(..);
                    }
                }
            }
        }
    }
}
