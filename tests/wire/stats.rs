//! What monitoring tools read. All items are reported as slab class 1.

use std::collections::BTreeSet;

use crate::support::certificates::Certificates;
use crate::support::{Client, MIB, Server, VERSION, eventually, unix_time};

/// Has each kind of command hit and miss, and leaves two small items.
fn exercise(client: &mut Client) {
    client.set("text", "x");
    client.set("sum", "5");
    client.set("doomed", "x");
    let token = client.retrieve("gets text")[0].cas.unwrap();
    assert_eq!(client.retrieve("get text sum absent").len(), 2);
    for key in ["text", "text", "text", "absent"] {
        client.ask(&format!("cas {key} 0 0 1 {token}\r\ny"));
    }
    for command in ["incr sum 1", "incr sum 1", "decr sum 1", "touch sum 0", "delete doomed"] {
        client.ask(command);
    }
    for command in ["incr absent 1", "decr absent 1", "touch absent 0", "delete absent"] {
        assert_eq!(client.ask(command), "NOT_FOUND");
    }
}

/// What [`exercise`] counts both in `stats` and in `stats slabs`. `cmd_set` includes `cas`.
const BY_CLASS: &str = "get_hits=3 cmd_set=7 delete_hits=1 incr_hits=2 decr_hits=1 cas_hits=1 cas_badval=2 touch_hits=1";

/// What it counts in `stats` alone.
const OVERALL: &str = "cmd_get=4 get_misses=1 cmd_touch=2 touch_misses=1 delete_misses=1 \
                       incr_misses=1 decr_misses=1 cas_misses=1 curr_items=2 evictions=0";

#[test]
fn counters_are_true_in_text_and_binary() {
    let server = Server::start("");
    let mut client = server.client();
    exercise(&mut client);
    let (text, binary) = (client.stats(""), server.client().binary_stats(""));
    assert!(text.0.keys().eq(binary.0.keys()));
    for stats in [text, binary] {
        stats.expect(BY_CLASS);
        stats.expect(OVERALL);
        for name in ["bytes", "bytes_read", "bytes_written", "total_items", "total_connections"] {
            assert!(stats.number(name) > 0, "{name}");
        }
    }
}

#[test]
fn stats_describe_the_process() {
    let server = Server::start("-m 32 -t 3");
    let stats = server.client().stats("");
    let (pid, limit) = (server.process.id(), 32 * MIB);
    stats.expect(&format!("pid={pid} version={VERSION} threads=3 limit_maxbytes={limit}"));
    stats.expect("curr_items=0 bytes=0 accepting_conns=1");
    assert!(unix_time().abs_diff(stats.number("time") as u64) < 60);
    assert!((1..3000).contains(&stats.number("uptime")));
    for name in ["rusage_user", "rusage_system"] {
        let (_, decimals) = stats.text(name).split_once('.').expect(name);
        assert_eq!(decimals.len(), 6, "{name}");
    }
    assert_eq!(stats.0.keys().find(|name| name.contains(':')), None);
    assert_eq!(stats.text("tidecache_version"), env!("CARGO_PKG_VERSION"));
}

#[test]
fn settings_reflect_the_flags() {
    let server = Server::start("-m 32 -c 200 -t 3 -I 1m -o idle_timeout=900");
    for settings in [server.client().stats("settings"), server.client().binary_stats("settings")] {
        settings.expect("maxbytes=33554432 maxconns=200 num_threads=3 item_size_max=1048576");
        settings.expect("idle_timeout=900 evictions=on cas_enabled=yes flush_enabled=yes");
        for (name, value) in &settings.0 {
            assert!(!name.contains(':') && !value.contains(' '), "{name} {value}");
        }
    }
}

#[test]
fn items_and_slabs_report_one_class() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(client.list("stats items"), [""; 0]);
    exercise(&mut client);

    let items = client.stats("items");
    items.expect("items:1:number=2 items:1:evicted=0 items:1:outofmemory=0");
    assert!(items.0.keys().all(|name| name.starts_with("items:1:")), "{items:?}");

    let slabs = client.stats("slabs");
    slabs.expect("active_slabs=1 1:used_chunks=2");
    BY_CLASS.split(' ').for_each(|pair| slabs.expect(&format!("1:{pair}")));
    for name in ["total_malloced", "1:chunk_size", "1:total_pages", "1:total_chunks"] {
        assert!(slabs.number(name) > 0, "{name}");
    }
    assert!(slabs.0.keys().eq(server.client().binary_stats("slabs").0.keys()));

    eventually("the items age", || client.stats("items").number("items:1:age") >= 2);
    client.set("large", vec![0; MIB]);
    client.stats("items").expect("items:1:number=3");
}

#[test]
fn sizes_count_every_item() {
    let server = Server::start("");
    let mut client = server.client();
    client.set_many("small", 0..3, 0, 10);
    client.set_many("large", 0..2, 0, 5000);
    let sizes = client.stats("sizes");
    let buckets = sizes.0.keys().filter_map(|name| Some((name.parse().ok()?, sizes.number(name))));
    let buckets = Vec::from_iter(buckets.collect::<BTreeSet<(usize, usize)>>());
    assert!(matches!(buckets[..], [(10..200, 3), (5000..10_000, 2)]), "{sizes:?}");
}

#[test]
fn conns_follow_connections_as_they_come_and_go() {
    let server = Server::start("");
    let (mut client, mut other) = (server.client(), server.client());
    assert!(other.is_served());
    let address = format!("tcp:{}", other.socket().local_addr().unwrap().as_socket().unwrap());
    let conns = client.stats("conns");
    let (name, _) = conns.0.iter().find(|(_, value)| **value == address).expect("not listed");
    let id = name.strip_suffix(":addr").unwrap();
    assert!(conns.text(&format!("{id}:state")).starts_with("conn_"));
    assert!(conns.number(&format!("{id}:secs_since_last_cmd")) < 60);
    assert_eq!(client.stat("curr_connections"), 2);

    drop(other);
    eventually("it is no longer counted", || client.stat("curr_connections") == 1);
    eventually("it is no longer listed", || {
        !client.stats("conns").0.values().any(|v| *v == address)
    });
}

#[test]
fn detail_counts_by_prefix_while_on() {
    let server = Server::start("");
    let mut client = server.client();
    client.set("early:1", "x");
    assert_eq!(client.ask("stats detail on"), "OK");
    client.set("user:1", "x");
    client.retrieve("get user:1 user:2 user:3");
    client.ask("delete user:1");
    assert_eq!(client.ask("stats detail off"), "OK");
    client.set("user:4", "x");
    assert_eq!(client.list("stats detail dump"), ["PREFIX user get 3 hit 1 set 1 del 1"]);
}

#[test]
fn reset_clears_counters_and_keeps_items() {
    let server = Server::start("");
    let mut client = server.client();
    exercise(&mut client);
    let bytes = client.stat("bytes");
    assert_eq!(client.ask("stats reset"), "RESET");
    let stats = client.stats("");
    stats.expect("cmd_get=0 cmd_set=0 get_hits=0 get_misses=0 cas_badval=0 total_items=0");
    stats.expect(&format!("curr_items=2 bytes={bytes}"));
}

#[test]
fn cachedump_lists_class_one_and_no_other() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(client.list("stats cachedump 1 0"), [""; 0]);
    client.set_many("key", 0..3, 0, 4);
    let mut lines = client.list("stats cachedump 1 0");
    lines.sort();
    assert_eq!(lines, [0, 1, 2].map(|n| format!("ITEM key{n} [4 b; 0 s]")));
    assert_eq!(client.list("stats cachedump 1 2").len(), 2);
    // PHP walks this far, and memcached's own classes stop at 63.
    for class in (0..200).filter(|&class| class != 1) {
        assert_eq!(client.list(&format!("stats cachedump {class} 0")), [""; 0]);
    }
}

/// memcached 1.6.45 begins with an `OK` that 1.6.18 does not send. Tools take either.
fn metadump(client: &mut Client) -> Vec<String> {
    client.list("lru_crawler metadump all").into_iter().skip_while(|line| line == "OK").collect()
}

#[test]
fn metadump_describes_an_item() {
    let server = Server::start("");
    let mut client = server.client();
    let date = unix_time() + 5000;
    assert_eq!(client.store(&format!("set a/b%c 0 {date}"), "x"), "STORED");
    let token = client.retrieve("gets a/b%c")[0].cas.unwrap();
    let [line] = &metadump(&mut client)[..] else { panic!("expected one item") };
    assert!(line.starts_with(&format!("key=a%2Fb%25c exp={date} la=")), "{line}");
    assert!(line.contains(&format!(" cas={token} fetch=yes cls=1 size=")), "{line}");
}

#[test]
fn metadump_lists_each_live_key_once() {
    const COUNT: usize = 20_000;
    let server = Server::start("");
    let mut client = server.client();
    client.set_many("key", 0..COUNT, 0, 1);
    assert_eq!(client.store("set expired 0 -1", "x"), "STORED");
    let lines = metadump(&mut client);
    assert_eq!(lines.len(), COUNT);
    let listed = BTreeSet::from_iter(lines.iter().map(|line| line.split_once(" la=").unwrap().0));
    assert_eq!((0..COUNT).find(|n| !listed.contains(&*format!("key=key{n} exp=-1"))), None);
    assert!(client.is_served());
}

#[test]
fn a_cache_is_full_only_once_it_evicts() {
    for value_len in [100, 5000, 60_000] {
        let server = Server::start("-m 16");
        let mut client = server.client();
        client.set_many("first", 0..3, 0, value_len);
        let slabs = client.stats("slabs");
        let free = slabs.number("1:free_chunks");
        assert!(free > 0 && slabs.number("1:total_chunks") == 3 + free, "{slabs:?}");
        client.fill("more", value_len);
        let slabs = client.stats("slabs");
        assert_eq!(slabs.number("1:total_chunks"), slabs.number("1:used_chunks"), "{slabs:?}");
    }
}

#[test]
fn conns_list_the_udp_listener() {
    let server = Server::start("-U -1");
    let (conns, name) = (server.client().stats("conns"), format!("udp:{}", server.listener("udp")));
    assert!(conns.0.values().any(|value| *value == name), "{conns:?}");
}

#[test]
fn tls_and_the_snapshot_have_their_figures() {
    let files = Certificates::new();
    let [ca, cert, key, snapshot] = ["ca", "cert", "key", "snapshot"].map(|name| files.path(name));
    let listeners = "-l notls:127.0.0.1:0 --http-listen 127.0.0.1:0 -Z";
    let flags = format!("{listeners} -e {snapshot} {}", files.options());
    let server = Server::with_only(&Vec::from_iter(flags.split(' ')));
    let mut client = server.client();
    let settings = client.stats("settings");
    settings.expect(&format!("ssl_chain_cert={cert} ssl_key={key} ssl_ca_cert={ca}"));
    settings.expect(&format!("ssl_verify_mode=0 ssl_min_version=tlsv1.2 memory_file={snapshot}"));
    client.stats("").expect("ssl_new_sessions=0 time_in_listen_disabled_us=0");
    eventually("the certificate ages", || {
        client.stat("time_since_server_cert_refresh") >= 2 && client.stat("uptime") >= 4
    });
    assert_eq!(client.ask("refresh_certs"), "OK");
    let stats = client.stats("");
    assert!(stats.number("time_since_server_cert_refresh") + 2 <= stats.number("uptime"));
    assert!(crate::http::metric(&server, "tls_certificate_expiry_seconds") > 0.0);
    assert_eq!(crate::http::metric(&server, "reload_failing"), 0.0);
}
