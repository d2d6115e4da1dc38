//! Fuzz targets, one for each parser. `scripts/fuzz` runs them under libFuzzer.
//!
//! Each gives its input to the code that serves real traffic, with a new store behind it, and a
//! finding is a panic, a hang or unbounded memory.

mod peer;
mod seeds;

use std::io::Cursor;
use std::sync::Arc;

use tokio::io::AsyncReadExt;

use self::seeds::{META, TEXT, lines, packets, peer_frames};
use crate::base::{Clock, Op, Put};
use crate::config::{Config, Logins, Protocol};
use crate::peer::Stream;
use crate::server::{self, snapshot};
use crate::sim::trace::{self, Format};
use crate::store::{Store, StoreOptions};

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
    Target { name: "peer", run: peer, seeds: peer_frames },
    Target { name: "snapshot", run: load_snapshot, seeds: snapshots },
    Target { name: "traces", run: read_trace, seeds: traces },
];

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
    let cut = input.len() * usize::from(choice) / 255;
    serve(input, cut, |stream| server::serve_stream(config(protocol, choice), stream));
}

fn config(protocol: Protocol, choice: u8) -> Config {
    Config {
        protocol,
        threads: 1,
        memory_bytes: 1 << 20,
        max_item_bytes: 64 << 10,
        policy: if choice % 8 == 1 { "samplex" } else { "our" }.to_owned(),
        logins: choice.is_multiple_of(8).then(|| Logins::parse("u:p").expect("it is a login")),
        cas: choice % 8 != 3,
        ..Config::default()
    }
}

fn store() -> Store {
    Store::new(StoreOptions::plain(1 << 20, 64 << 10))
}

fn peer(input: &[u8]) {
    serve(input, input.len() / 2, |stream| peer::serve(Arc::new(store()), Clock::system(), stream));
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
        let _ = store.batch(NOW).execute(&(), store.hash(key), key, &Op::Put(put), |_| ());
    }
    snapshot::write(&store, None, &mut file, NOW).expect("a vector takes anything");
    let released: [&[u8]; 2] = [
        include_bytes!("../../../tests/fixtures/v1/snapshot-lone"),
        include_bytes!("../../../tests/fixtures/v1/snapshot-member"),
    ];
    let both = |file: &[u8]| [file[8..].to_vec(), file[24..file.len() - 12].to_vec()];
    released.into_iter().chain([&file[..]]).flat_map(both).collect()
}

/// The first byte chooses the format, or has it detected.
fn read_trace(input: &[u8]) {
    use Format::*;
    let Some((&choice, input)) = input.split_first() else { return };
    let format = [Keys, Csv, Twitter, Msr, OracleGeneral, Kvcache, TimeIdSize, Watch];
    let format = format.get(usize::from(choice % 16)).copied();
    let options = trace::Options { format, ..trace::Options::default() };
    if let Ok(requests) = trace::read(input, if choice % 16 == 15 { "t.csv" } else { "" }, &options)
    {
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
    use tokio::io::AsyncWriteExt;

    use super::*;

    /// Sends one input to a server as `client` does, and returns the replies.
    async fn replies(protocol: Protocol, input: &[u8]) -> Vec<u8> {
        let (mut ours, theirs) = tokio::io::duplex(1 << 20);
        ours.write_all(&input[1..]).await.unwrap();
        ours.shutdown().await.unwrap();
        server::serve_stream(config(protocol, input[0]), Box::new(theirs)).await;
        let mut replies = Vec::new();
        ours.read_to_end(&mut replies).await.unwrap();
        replies
    }

    #[tokio::test]
    async fn the_server_understands_every_clients_seed() {
        for input in [lines(TEXT), lines(META)].concat() {
            let said = replies(Protocol::Ascii, &input).await.escape_ascii().to_string();
            // These are well formed, but this server has no cluster or TLS, and may not be stopped.
            let input = input.escape_ascii().to_string();
            let is_off =
                ["config", "refresh_certs", "shutdown"].iter().any(|it| input.contains(it));
            assert!(is_off || !said.is_empty() && !said.contains("ERROR"), "{input}: {said}");
            assert!(!input.contains("tidecache_link") || said.len() > 20, "{input}: {said}");
        }
        for input in packets() {
            let said = replies(Protocol::Binary, &input).await;
            let mut rest = &said[..];
            while let Some(header) = rest.first_chunk::<24>() {
                const INVALID: u8 = 4;
                assert_ne!(header[7], INVALID, "{input:x?}");
                rest = &rest[24 + usize::from(u16::from_be_bytes([header[10], header[11]]))..];
            }
            assert_eq!(said.get(6..8), Some(&[0, 0][..]), "{input:x?}");
        }
    }

    #[tokio::test]
    async fn a_node_finds_no_peers_seed_malformed() {
        for input in seeds::peer_frames() {
            let stream = tokio::io::join(Cursor::new(input.clone()), tokio::io::sink());
            let ended = peer::serve(Arc::new(store()), Clock::system(), stream).await;
            let kind = ended.map_err(|error| error.kind());
            assert_eq!(kind, Err(std::io::ErrorKind::UnexpectedEof), "{}", input.escape_ascii());
        }
    }

    /// A little of what `scripts/fuzz` does, without its guidance.
    #[test]
    fn no_target_panics_on_its_seeds_or_on_damaged_ones() {
        for seed in crate::base::test_seeds::seeds(0..2) {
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
