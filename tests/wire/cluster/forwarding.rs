//! A node that owns nothing is as good as any memcached.

use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::harness::{Cluster, MapStore};
use crate::support::{MIB, eventually, noise};
use crate::{clients, differential, turns};

#[test]
fn memccapable_passes_every_check() {
    clients::memccapable(Cluster::with_entry("").node("entry").address());
}

#[test]
fn replies_agree_with_memcached() {
    differential::agrees_with_memcached(Cluster::with_entry("").node("entry").address());
}

#[test]
fn real_clients_work() {
    let cluster = Cluster::with_entry("");
    let emptied = || {
        assert_eq!(cluster.client("entry").ask("flush_all"), "OK");
        cluster.node("entry").address()
    };
    clients::pymemcache(emptied());
    clients::dalli(emptied());
    for protocol in ["text", "binary"] {
        clients::pylibmc(emptied(), protocol);
        clients::php(emptied(), protocol);
    }
    assert_eq!(cluster.client("entry").stat("total_items"), 0);
}

#[test]
fn a_huge_multi_get_that_is_not_read_does_not_grow_any_node() {
    const ITEMS: u64 = 20;
    const ASKED: u64 = 400;
    let cluster = Cluster::with_entry("");
    let mut client = cluster.client("entry");
    (0..ITEMS).for_each(|n| client.set(&format!("large{n}"), noise(n, MIB)));
    let peaks = || cluster.nodes().map(|node| node.process.status("VmHWM") << 10);
    let before: Vec<_> = peaks().collect();

    let keys: String = (0..ASKED).map(|n| format!(" large{}", n % ITEMS)).collect();
    client.send(format!("get{keys}\r\n"));
    let hits = || cluster.nodes().map(|node| node.client().stat("get_hits")).sum::<usize>();
    eventually("the owners are asked no more", || {
        let earlier = hits();
        std::thread::sleep(Duration::from_millis(300));
        earlier > 0 && hits() == earlier
    });
    assert!(cluster.client("entry").get("large0").is_some(), "other clients are served");

    for n in 0..ASKED {
        assert!(client.item().unwrap().value == noise(n % ITEMS, MIB), "value {n}");
    }
    assert!(client.item().is_none());
    for (peak, before) in peaks().zip(before) {
        assert!(peak < before + 32 * MIB, "a node grew from {before} to {peak} bytes");
    }
}

#[test]
fn clients_that_stop_reading_hold_a_bounded_share_of_memory_and_are_dropped() {
    const STALLED: usize = 150;
    let cluster = Cluster::start(MapStore::Embedded, &["a", "entry"], "-m 32");
    let (entry, mut client) = (cluster.node("entry"), cluster.client("entry"));
    (0..10).for_each(|n| client.set(&format!("large{n}"), noise(n, MIB)));
    let before = entry.process.status("VmHWM") << 10;
    let request: String = (0..20).map(|n| format!("get large{}\r\n", n % 10)).collect();
    let stall = |_| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_recv_buffer_size(4096).unwrap();
        socket.connect(&entry.address().into()).unwrap();
        socket.send(request.as_bytes()).unwrap();
        socket
    };
    let _stalled: Vec<_> = (0..STALLED).map(stall).collect();
    client.set("small", "v");
    assert_eq!(client.get("small").unwrap(), b"v");
    eventually("some are dropped", || client.stat("slow_reader_kicks") > 10);
    entry.logged("hold the memory for forwarded values");
    eventually("a client that reads is served", || client.get("large3") == Some(noise(3, MIB)));
    let grown = (entry.process.status("VmHWM") << 10) - before;
    assert!(grown < 48 * MIB, "the node grew by {grown} bytes");
}

#[test]
fn more_large_reads_than_there_is_room_for_are_all_served_in_order() {
    let cluster = Cluster::with_entry("-m 16");
    let mut client = cluster.client("entry");
    (0..4).for_each(|n| client.set(&format!("large{n}"), noise(n, 300_000)));
    std::thread::scope(|scope| {
        for number in 0..16 {
            let mut client = cluster.client("entry");
            scope.spawn(move || {
                let own = format!("own{number}");
                client.set(&own, noise(number, 100_000));
                client.send(format!("get large0 {own} large1 large2 large3\r\ndelete {own}\r\n"));
                for (seed, bytes) in
                    [(0, 300_000), (number, 100_000), (1, 300_000), (2, 300_000), (3, 300_000)]
                {
                    assert!(client.item().unwrap().value == noise(seed, bytes));
                }
                assert!(client.item().is_none());
                assert_eq!(client.line(), "DELETED");
            });
        }
    });
    assert_eq!(cluster.client("entry").stat("get_hits"), 16 * 5);
}

#[test]
fn a_write_that_is_too_large_for_its_owner_ends_as_it_would_there() {
    let mut cluster = Cluster::start(MapStore::Embedded, &[], "");
    cluster.adopt("a", cluster.spawn("a", 0, "-I 2k"));
    cluster.join("entry");
    let large = "y".repeat(5000);
    for head in ["cas k 0 0 5000 999999", "set k 0 0 5000", "append k 0 0 5000", "add k 0 0 5000"] {
        let [direct, forwarded] = ["a", "entry"].map(|name| {
            let mut client = cluster.client(name);
            client.set("k", "old");
            (client.ask(&format!("{head}\r\n{large}")), client.get("k"))
        });
        assert_eq!(forwarded, direct, "{head}");
        assert_eq!(direct.1.is_none(), head.starts_with("set"), "{head}");
    }
}

#[test]
fn forwarded_reads_make_a_full_node_evict_nothing() {
    let cluster = Cluster::start(MapStore::Embedded, &["a", "b"], "-m 8");
    cluster.admin("a", "add b");
    let mut client = cluster.client("a");
    client.set_many("k", 0..1200, 0, 20_000);
    let found = client.get_many("k", 0..1200).len();
    assert!(found > 500 && cluster.items() == found, "{found} of {}", cluster.items());
    assert_eq!(client.get_many("k", 0..1200).len(), found);
}

#[test]
fn connections_that_share_a_frame_get_their_own_replies() {
    turns::each_gets_its_own_replies(Cluster::with_entry("").node("entry"));
}

#[test]
fn requests_in_a_shared_frame_run_once_though_its_reply_has_no_room_for_all() {
    let cluster = Cluster::with_entry("");
    let (entry, keys) = (cluster.node("entry"), cluster.keys_of("a", 20));
    let mut clients = turns::waiting_clients(entry, 40);
    // The reply has room for two values of the first size, and for none of the second.
    for value in [100_000, 300_000].map(|bytes| noise(1, bytes)) {
        clients[0].set(&keys[0], "0");
        clients[0].set(&keys[1], &value);
        turns::at_once(entry, || {
            for group in clients.chunks_mut(4) {
                group[0].send(format!("get {}\r\n", keys[1]));
                group[1..].iter_mut().for_each(|it| it.send(format!("incr {} 1\r\n", keys[0])));
            }
        });
        let mut counts = Vec::<usize>::new();
        for group in clients.chunks_mut(4) {
            assert!(group[0].item().unwrap().value == value && group[0].item().is_none());
            counts.extend(group[1..].iter_mut().map(|it| it.line().parse::<usize>().unwrap()));
        }
        counts.sort_unstable();
        assert_eq!(counts, Vec::from_iter(1..=30));
    }
}
