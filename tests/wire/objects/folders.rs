//! Read-through, with folders as the origins.

use std::fs;
use std::net::TcpListener;

use super::{LOST, Site};
use crate::support::packet::{Packet, op, status};
use crate::support::{MIB, eventually, noise};

#[test]
fn objects_of_any_size_are_read_and_then_cached() {
    let site = Site::with_folders(3);
    let server = site.serve("");
    let mut client = server.client();
    for bytes in [0, 1, 8191, 8192, 8193, 100_003, 6 * MIB - 1] {
        let content = noise(1, bytes);
        site.put(&format!("n{bytes}"), &content);
        for _ in 0..2 {
            assert!(client.get(&format!("o:n{bytes}")).unwrap() == content, "{bytes}");
        }
    }
    client.stats("").expect("origin_chunk_fetches=42 get_hits=14 get_misses=0");
}

#[test]
fn every_protocol_reads_objects_in_order_among_other_keys() {
    let site = Site::with_folders(3);
    site.put("x", b"object");
    let server = site.serve("");
    let mut client = server.client();
    client.set("a", "plain");
    let items = client.retrieve("gets a o:x o:none a o:x");
    let values: Vec<_> = items.iter().map(|item| str::from_utf8(&item.value).unwrap()).collect();
    assert_eq!(values, ["plain", "object", "plain", "object"]);

    client.send("mg o:none v q\r\nmg o:x s v\r\nms o:x 1\r\n!\r\nmg o:none v\r\nmg a v\r\nmn\r\n");
    for line in ["VA 6 s6", "object", "NS", "EN", "VA 5", "plain", "MN"] {
        assert_eq!(client.line(), line);
    }
    assert_eq!(client.store("set o:x 0 0", vec![0; MIB]), "NOT_STORED");

    let mut binary = server.client();
    binary.send(["o:x", "o:none", "a"].map(|key| Packet::new(op::GETKQ, key).encode()).concat());
    assert_eq!([binary.packet().value, binary.packet().value], [&b"object"[..], b"plain"]);
    assert_eq!(binary.call(&Packet::new(op::GET, "o:none")).status, status::NOT_FOUND);
}

#[test]
fn an_error_ends_its_get_line_and_leaves_the_connection_in_step() {
    let site = Site::with_folders(3);
    site.put("x", b"object");
    site.put("big", &[0; 1025]);
    (0..4).for_each(|index| fs::remove_file(site.chunk(index % 3, "x", index)).unwrap());
    let server = site.serve("--max-object-size 1k");
    let mut client = server.client();
    client.set("a", "1");
    client.send("get a o:x a o:x\r\nmg o:x v q\r\nget o:big\r\nmn\r\n");
    let too_large = "SERVER_ERROR object is larger than max_object_size";
    for line in ["VALUE a 0 1", "1", LOST, LOST, too_large, "MN"] {
        assert_eq!(client.line(), line);
    }
    assert_eq!(server.client().call(&Packet::new(op::GETQ, "o:x")).status, 0x84);
    client.stats("").expect("object_errors=4");
}

#[test]
fn a_folder_that_is_gone_is_a_fault_until_it_is_back() {
    let site = Site::with_folders(1);
    site.put("x --allow-fragile", b"object");
    let server = site.serve("--http-listen 127.0.0.1:0");
    let mut client = server.client();
    let failing = || crate::http::metric(&server, r#"origin_failing{origin="o0"}"#);
    assert_eq!((client.get("o:none"), failing()), (None, 0.0));
    fs::rename(site.path("o0"), site.path("away")).unwrap();
    for _ in 0..5 {
        assert_eq!(client.ask("get o:x"), "SERVER_ERROR no origin gave the object's manifest");
    }
    assert_eq!((client.stat("origins_failing"), failing()), (1, 1.0));
    fs::rename(site.path("away"), site.path("o0")).unwrap();
    assert_eq!((client.get("o:x").unwrap(), failing()), (b"object".to_vec(), 0.0));
    assert_eq!(server.logged("can read from origin o0 again"), 1);
    assert_eq!(server.logged("does not exist"), 1);
}

#[test]
fn junk_in_the_cache_is_fetched_again() {
    let (site, content) = (Site::with_folders(3), noise(1, 6 * 64));
    site.put("x", &content);
    let server = site.serve("");
    let mut client = server.client();
    assert_eq!(client.get("o:x").unwrap(), content);
    client.set("o:x#0/6@o0", &content[64..128]);
    client.set("o:x#1/6@o1", "short");
    client.set("o:x#manifest", "junk");
    assert_eq!(client.get("o:x").unwrap(), content);
    client.stats("").expect("origin_chunk_fetches=8 origin_failures=0");
    assert_eq!(client.get("o:x#0/6@o0").unwrap(), content[..64]);
}

#[test]
fn a_replaced_object_is_wholly_old_or_wholly_new() {
    let (site, versions) = (Site::with_folders(3), [1, 2, 3, 4].map(|seed| noise(seed, 999)));
    site.put("x", &versions[0]);
    let server = site.serve("--manifest-lifetime 1h");
    let mut client = server.client();
    assert_eq!(client.get("o:x").unwrap(), versions[0]);
    site.put("x", &versions[1]);
    assert_eq!(client.get("o:x").unwrap(), versions[0]);
    assert_eq!(client.ask("delete o:x#5/6@o2"), "DELETED");
    assert_eq!(client.get("o:x").unwrap(), versions[1]);
    site.put("x", &versions[2]);
    assert_eq!(client.ask("delete o:x"), "DELETED");
    assert_eq!(client.get("o:x").unwrap(), versions[2]);

    let server = site.serve("--manifest-lifetime 1");
    let mut client = server.client();
    assert_eq!(client.get("o:x").unwrap(), versions[2]);
    site.put("x", &versions[3]);
    eventually("the manifest expires", || client.get("o:x").unwrap() == versions[3]);
}

#[test]
fn a_key_that_leads_out_of_the_origin_is_a_miss_without_a_fetch() {
    let site = Site::with_folders(1);
    site.put("x --allow-fragile", b"outside");
    site.configure([format!("url = 'file://{}'", site.path("o0/inner").display())]);
    let server = site.serve("");
    let mut client = server.client();
    let absolute = site.path("o0/x").display().to_string();
    for name in ["../x", "a/../../x", "%2e%2e/x", "..%2fx", "..\\x", &absolute, "", "../x\0"] {
        let reply = client.call(&Packet::new(op::GET, format!("o:{name}")));
        assert_eq!(reply.status, status::NOT_FOUND, "{name}");
    }
    server.client().stats("").expect("origin_manifest_fetches=0 origin_chunk_fetches=0");
}

#[test]
fn objects_take_turns_in_a_small_memory_and_large_chunks_are_not_cached() {
    let site = Site::with_folders(3);
    (0..4).for_each(|n| site.put(&format!("n{n}"), &noise(n, 60_000)));
    let server = site.serve("-I 4k --max-object-size 64k --read-through-memory 64k");
    let mut clients: Vec<_> = (0..4).map(|_| server.client()).collect();
    clients.iter_mut().zip(0..).for_each(|(client, n)| client.send(format!("get o:n{n}\r\n")));
    for (client, n) in clients.iter_mut().zip(0..) {
        assert!(client.item().unwrap().value == noise(n, 60_000));
    }
    server.client().stats("").expect("curr_items=4");
}

#[test]
fn in_a_cluster_chunks_go_to_their_owner() {
    let (site, content) = (Site::with_folders(3), noise(1, 3 * MIB));
    site.put("x", &content);
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let owner = site.serve(&format!("--cluster-listen {address}"));
    let standby = site.serve(&format!("--cluster-listen 127.0.0.1:0 --join {address}"));
    let (mut owner, mut standby) = (owner.client(), standby.client());
    eventually("the standby forwards", || standby.store("set a 0 0", "1") == "STORED");
    for client in [&mut standby, &mut owner] {
        let items = client.retrieve("get a o:x a o:x");
        assert!(items.iter().map(|item| &item.value[..]).eq([b"1", &content[..]].repeat(2)));
    }
    standby.stats("").expect("origin_chunk_fetches=6 curr_items=0");
    owner.stats("").expect("origin_chunk_fetches=0 curr_items=8");
}
