//! Origins that speak S3.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;

use nix::sys::signal::Signal;

use super::{LOST, Site};
use crate::support::s3::S3;
use crate::support::{Client, MIB, Server, eventually, noise};

/// The servers are slow to start, so the steps share them. Each holds one chunk of 1 MiB.
#[test]
fn an_object_outlives_corruption_and_as_many_origins_as_it_has_parity() {
    let (mut origins, site) = (S3::start(5), Site::with_folders(0));
    site.configure(origins.iter().map(S3::settings));
    let content = noise(1, 3 * MIB);
    site.put("a/b -k 3 -r 2", &content);
    site.put("größe?+&= -k 3 -r 2", b"odd name");
    assert!(site.get("a/b") == content);
    let server = site.serve("--manifest-lifetime 1h");
    let mut client = server.client();
    let read = |client: &mut Client, counts| {
        assert_eq!(client.ask("stats reset"), "RESET");
        assert!(client.get("o:a/b").unwrap() == content);
        client.stats("").expect(counts);
    };
    let forget = |client: &mut Client| assert_eq!(client.ask("flush_all"), "OK");

    read(&mut client, "origin_chunk_fetches=3 origin_failures=0 object_decodes=0");
    read(&mut client, "origin_chunk_fetches=0 origin_manifest_fetches=0");
    assert_eq!(client.ask("delete o:a/b#1/3@o1"), "DELETED");
    read(&mut client, "origin_chunk_fetches=1");
    assert_eq!(client.get("o:größe?+&=").unwrap(), b"odd name");
    assert_eq!(client.get("o:a"), None);

    forget(&mut client);
    readers_share_one_fetch_from_a_frozen_origin(&server, &origins[2], &content);

    let manifest = origins[1].request("GET", "/pre/fix/a/b/@manifest", b"");
    let json = manifest.split(|&byte| byte == b'\n').next().unwrap();
    let version = &serde_json::from_slice::<serde_json::Value>(json).unwrap()["version"];
    let path = format!("/pre/fix/a/b/@{version}.1");
    let mut chunk = origins[1].request("GET", &path, b"");
    assert!(chunk == content[MIB..2 * MIB]);
    chunk[12345] ^= 1;
    origins[1].request("PUT", &path, &chunk);
    forget(&mut client);
    read(&mut client, "origin_chunk_fetches=4 origin_failures=1 object_decodes=1");
    assert!(client.get("o:a/b#1/3@o1").unwrap() == content[MIB..2 * MIB]);
    assert_eq!(chunk_reads(&origins[4]), 0, "the nearer parity is enough");

    origins.drain(..2);
    forget(&mut client);
    read(&mut client, "origin_chunk_fetches=5 object_decodes=1");
    assert!(site.get("a/b") == content);
    assert_eq!(client.get("o:a"), None);

    origins.pop();
    read(&mut client, "origin_chunk_fetches=0");
    forget(&mut client);
    assert_eq!(client.ask("get o:a/b"), LOST);
    site.refuses("get a/b", 71, "more chunks are lost");

    origins.clear();
    assert_eq!(client.ask("get o:a"), "SERVER_ERROR no origin gave the object's manifest");
}

#[test]
fn a_missing_bucket_is_a_fault_until_it_is_made() {
    let (origin, site) = (S3::start(1).remove(0), Site::with_folders(0));
    site.configure([origin.settings().replace("s3://bucket", "s3://bucket2")]);
    let server = site.serve("");
    let mut client = server.client();
    for _ in 0..3 {
        assert_eq!(client.ask("get o:x"), "SERVER_ERROR no origin gave the object's manifest");
    }
    client.stats("").expect("origins_failing=1 origin_failures=3");
    origin.request("PUT", "2", b"");
    assert_eq!(client.get("o:x"), None);
    client.stats("").expect("origins_failing=0");
    assert_eq!(server.logged("can read from origin o0 again"), 1);
    assert_eq!(server.logged("its bucket does not exist"), 1);
}

fn readers_share_one_fetch_from_a_frozen_origin(server: &Server, origin: &S3, content: &[u8]) {
    let mut other = server.client();
    assert_eq!(other.ask("stats reset"), "RESET");
    origin.process.signal(Signal::SIGSTOP);
    let mut readers: Vec<_> = (0..8).map(|_| server.client()).collect();
    for reader in &mut readers {
        assert_eq!(reader.ask("mn\r\nget o:a/b"), "MN");
    }
    eventually("the others answer", || other.stat("origin_chunk_fetches") == 2);
    // Connections go to the two workers in turn.
    for mut client in [server.client(), server.client()] {
        client.set("plain", "served");
    }
    origin.process.signal(Signal::SIGCONT);
    for reader in &mut readers {
        assert!(reader.item().unwrap().value == content);
    }
    other.stats("").expect("origin_chunk_fetches=3 get_hits=8");
}

fn chunk_reads(origin: &S3) -> usize {
    let is_chunk_read = |line: &&str| line.contains("GET /bucket/") && !line.contains("manifest");
    origin.log().lines().filter(is_chunk_read).count()
}

#[test]
fn a_silent_origin_is_asked_unsigned_and_then_replaced_by_parity() {
    let (site, content) = (Site::with_folders(3), noise(2, 5000));
    site.put("x -k 2 -r 1", &content);
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let settings = format!(
        "url = 's3://bucket/p'\nendpoint = 'http://{}'\nallow_http = true\ntimeout_ms = 1000",
        silent.local_addr().unwrap()
    );
    site.configure([settings, site.folder(1), site.folder(2)]);
    let server = site.serve("");
    let mut client = server.client();
    assert!(client.get("o:x").unwrap() == content);
    client.stats("").expect("origin_chunk_fetches=3 object_decodes=1");

    silent.set_nonblocking(true).unwrap();
    let lines = BufReader::new(silent.accept().unwrap().0).lines().map(Result::unwrap);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    assert_eq!(head[0], "GET /bucket/p/x/%40manifest HTTP/1.1");
    assert!(!head.concat().to_lowercase().contains("authorization"), "{head:?}");
}
