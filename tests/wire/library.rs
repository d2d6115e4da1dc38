//! The library's own client.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::signal::Signal;
use tidecache::client::{Cas, Client, Error, Options, Tls, Write};
use tidecache::config::CopyScheme;
use tokio::task::{JoinSet, spawn_blocking};

use crate::cluster::harness::{Cluster, MapStore};
use crate::support::certificates::Certificates;
use crate::support::server::Memcached;
use crate::support::{DEADLINE, MIB, Server, noise};

fn options(server: &Server) -> Options {
    let mut options = Options::new([server.address().to_string()]);
    options.timeout = DEADLINE;
    options
}

async fn connect(server: &Server) -> Client {
    Client::connect(options(server)).await.unwrap()
}

async fn value(client: &Client, key: &str) -> Option<Vec<u8>> {
    client.get(key).await.unwrap().map(|item| item.value.into())
}

fn keys(count: usize) -> Vec<String> {
    (0..count).map(|n| format!("k{n}")).collect()
}

#[tokio::test]
async fn every_call_means_what_it_does_to_other_clients() {
    let server = Server::start("");
    let (client, mut other) = (connect(&server).await, server.client());
    client
        .set("k", Write::new("5").flags(9).lifetime(Duration::from_secs(40 * 86_400)))
        .await
        .unwrap();
    assert!(other.ask("mg k f t").starts_with("HD f9 t345"));
    assert_eq!(client.add("k", "6").await, Ok(false));
    assert_eq!(client.replace("absent", "6").await, Ok(false));
    assert_eq!(client.append("k", "0").await, Ok(true));
    assert_eq!(client.prepend("k", "1").await, Ok(true));
    assert_eq!(client.increment("k", 5).await, Ok(Some(155)));
    assert_eq!(client.decrement("absent", 5).await, Ok(None));
    let item = client.touch("k", None).await.unwrap().unwrap();
    assert_eq!(
        (&item.value[..], item.flags, other.ask("mg k t").as_str()),
        (&b"155"[..], 9, "HD t-1")
    );
    for (key, expected) in [("k", Cas::Stored), ("k", Cas::Changed), ("absent", Cas::NotFound)] {
        assert_eq!(client.cas(key, item.cas, "x").await, Ok(expected));
    }
    assert_eq!(client.increment("k", 1).await, Err(Error::NotNumeric));
    assert_eq!([client.delete("k").await, client.delete("k").await], [Ok(true), Ok(false)]);
    client.set("k", Write::new("x").lifetime(Duration::ZERO)).await.unwrap();
    assert_eq!(value(&client, "k").await, None);
    other.stats("").expect("incr_hits=1 cas_badval=1 delete_hits=1");
}

#[tokio::test]
async fn large_values_pass_and_bad_input_is_an_error() {
    let server = Server::start("");
    let (client, keys) = (connect(&server).await, keys(12));
    for (n, key) in (0..).zip(&keys) {
        client.set(key, noise(n, 2 * MIB - 100)).await.unwrap();
    }
    for (n, item) in (0..).zip(client.get_many(&keys).await.unwrap()) {
        assert!(item.unwrap().value == noise(n, 2 * MIB - 100));
    }
    assert_eq!(client.cas("k0", 1, vec![0; 3 * MIB]).await, Err(Error::TooLarge));
    assert!(value(&client, "k0").await.is_some());
    assert_eq!(client.set("k0", vec![0; 3 * MIB]).await, Err(Error::TooLarge));
    assert_eq!(value(&client, "k0").await, None);
    assert_eq!(
        [client.get("").await, client.get([0; 251]).await],
        [Err(Error::Key), Err(Error::Key)]
    );
    assert_eq!(client.get_many(&[""; 0]).await, Ok(Vec::new()));
}

#[test]
fn a_malformed_or_forbidden_frame_closes_only_its_own_link() {
    let server = Server::start("--cluster-listen 127.0.0.1:0");
    for frame in [&b"\x06\0\0\0\x01\"Map\""[..], b"\x02\0\0\0\x02\xff", b"\0\0\0\x01", b"\0\0\0\0"]
    {
        let mut link = server.client();
        assert_eq!(link.ask("tidecache_link 7"), "LINK 1");
        link.send(frame);
        assert_eq!(link.until_closed(), b"");
    }
    assert!(server.client().is_served());
}

#[tokio::test]
async fn it_logs_in_over_tls_and_says_why_it_is_refused() {
    let (ours, theirs, users) =
        (Certificates::new(), Certificates::new(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&users, "bob:sesame\n").unwrap();
    let flags = format!("-Z {} -o ssl_verify_mode=2 -Y {}", ours.options(), users.path().display());
    let cluster = Cluster::start(MapStore::Embedded, &["a", "b"], &flags);
    let attempt = async |trusts: &Certificates, password: Option<&str>| {
        let read = |from: &Certificates, name| std::fs::read_to_string(from.path(name)).unwrap();
        let (mut options, mut tls) = (options(cluster.node("b")), Tls::default());
        tls.ca = Some(read(trusts, "ca"));
        tls.set_identity(read(&ours, "cert"), read(&ours, "key"));
        options.tls = Some(tls);
        password.into_iter().for_each(|password| options.set_login("bob", password));
        Client::connect(options).await.map_err(|error| error.to_string())
    };
    let client = attempt(&ours, Some("sesame")).await.unwrap();
    client.set("k", "v").await.unwrap();
    assert_eq!(value(&client, "k").await.unwrap(), b"v");
    assert!(attempt(&ours, Some("wrong")).await.unwrap_err().contains("authentication failure"));
    assert!(attempt(&ours, None).await.unwrap_err().contains("unauthenticated"));
    assert!(attempt(&theirs, Some("sesame")).await.unwrap_err().contains("certificate"));
}

#[tokio::test]
async fn a_password_is_not_sent_unasked_and_memcached_is_named_as_such() {
    let (server, memcached) = (Server::start(""), Memcached::start(""));
    let mut options = options(&server);
    options.set_login("bob", "sesame");
    Client::connect(options).await.unwrap();
    assert_eq!(server.client().stat("cmd_set"), 0);
    let refused = Client::connect(Options::new([memcached.address.to_string()])).await;
    assert!(refused.unwrap_err().to_string().contains("not a tidecache"));
}

#[tokio::test]
async fn a_silent_server_is_an_error_and_the_client_recovers() {
    let server = Server::start("");
    let mut options = options(&server);
    options.timeout = Duration::from_millis(500);
    let client = Client::connect(options).await.unwrap();
    server.process.signal(Signal::SIGSTOP);
    assert_eq!(client.get("k").await, Err(Error::TimedOut));
    server.process.signal(Signal::SIGCONT);
    let recovered = async { while client.set("k", "v").await.is_err() {} };
    tokio::time::timeout(DEADLINE, recovered).await.unwrap();
    drop(server);
    assert!(matches!(client.get("k").await, Err(Error::Unavailable | Error::TimedOut)));
}

#[tokio::test]
async fn it_takes_one_hop_and_loses_no_request_through_a_scale_out() {
    const TASKS: usize = 8;
    let cluster =
        Arc::new(Cluster::start(MapStore::Embedded, &["a", "b", "c"], "--network-limit 8m"));
    cluster.store_ballast("a");
    let (client, keys, stop) =
        (connect(cluster.node("c")).await, keys(200), Arc::new(AtomicBool::new(false)));
    for key in &keys {
        client.set(key, "0").await.unwrap();
    }
    let mut tasks = JoinSet::new();
    for _ in 0..TASKS {
        let (client, keys, stop) = (client.clone(), keys.clone(), Arc::clone(&stop));
        tasks.spawn(async move {
            let mut passes = 0;
            while !stop.load(Relaxed) {
                for key in &keys {
                    client.increment(key, 1).await.unwrap().expect("a counter was lost");
                }
                passes += 1;
            }
            passes
        });
    }
    let operator = Arc::clone(&cluster);
    spawn_blocking(move || operator.admin("a", "add b c")).await.unwrap();
    stop.store(true, Relaxed);
    let sum = tasks.join_all().await.into_iter().sum::<u64>().to_string();
    for item in client.get_many(&keys).await.unwrap() {
        assert_eq!(item.unwrap().value, sum);
    }

    let (bounces, before) =
        (client.stats().bounces, ["a", "b", "c"].map(|it| cluster.client(it).stat("cmd_get")));
    assert!(bounces > 0, "no request met a moved partition");
    client.get_many(&keys).await.unwrap();
    assert_eq!((client.stats().bounces, cluster.total("peer_reads")), (bounces, 0));
    let reads = std::iter::zip(["a", "b", "c"], before)
        .map(|(it, before)| cluster.client(it).stat("cmd_get") - before);
    let reads: Vec<_> = reads.collect();
    assert!(reads.iter().sum::<usize>() == keys.len() && !reads.contains(&0), "{reads:?}");
}

#[tokio::test]
async fn it_finds_the_new_owner_of_a_node_that_left_while_it_was_idle() {
    let mut cluster = Cluster::start(MapStore::Embedded, &["a", "b"], "");
    let client = connect(cluster.node("a")).await;
    client.set("k", "v").await.unwrap();
    cluster.admin("a", "add b");
    cluster.admin("a", "remove a");
    cluster.stop("a");
    // The runtime has been blocked, and must first see that the connection has closed.
    tokio::time::sleep(Duration::from_millis(100)).await;
    assert_eq!(value(&client, "k").await.unwrap(), b"v");
}

#[tokio::test]
async fn copies_in_the_process_are_never_out_of_date() {
    let cluster = Cluster::start(MapStore::Embedded, &["a"], "--copies-scheme callback");
    let lone = Server::start("");
    for (server, scheme, is_leased) in [
        (cluster.node("a"), CopyScheme::Callback, true),
        (cluster.node("a"), CopyScheme::Poll, false),
        (&lone, CopyScheme::Callback, false),
    ] {
        let mut options = options(server);
        options.copies = scheme;
        let (reader, writer) = (Client::connect(options).await.unwrap(), connect(server).await);
        for version in 0..10 {
            writer.set("hot", noise(version, 5000)).await.unwrap();
            let used = || {
                if is_leased { reader.stats().copy_hits } else { reader.stats().copy_confirmations }
            };
            let (before, started) = (used(), std::time::Instant::now());
            while used() < before + 50 {
                assert!(value(&reader, "hot").await.unwrap() == noise(version, 5000));
                assert!(started.elapsed() < DEADLINE, "no copy is used under {scheme:?}");
            }
        }
        assert_eq!(reader.stats().copy_hits > 0, is_leased);
    }
}

#[tokio::test]
async fn it_reads_and_deletes_blocks_wherever_they_are() {
    let cluster = Cluster::start(MapStore::Embedded, &["a", "b"], "--cooperative-prefixes blk:");
    cluster.client("b").set("blk:1", "one");
    let client = connect(cluster.node("a")).await;
    client.set("other", "two").await.unwrap();
    let found =
        async { while client.get_many(&["blk:1", "other"]).await.unwrap().contains(&None) {} };
    tokio::time::timeout(DEADLINE, found).await.unwrap();
    assert_eq!(client.delete("blk:1").await, Ok(true));
    assert_eq!(cluster.items(), 1);
}

#[tokio::test]
async fn a_lone_server_at_a_former_members_address_is_not_taken_for_it() {
    let mut cluster = Cluster::start(MapStore::Embedded, &["a", "b"], "");
    let (client, address) = (connect(cluster.node("b")).await, cluster.node("a").address());
    client.set("k", "v").await.unwrap();
    cluster.admin("a", "add b");
    cluster.admin("a", "remove a");
    cluster.stop("a");
    let lone = Server::with_only(&["-l", &address.to_string()]);
    lone.client().set("k", "another");
    tokio::time::sleep(Duration::from_millis(100)).await;
    assert_eq!(value(&client, "k").await.unwrap(), b"v");
}

#[tokio::test]
async fn an_embedded_server_runs_a_policy_of_ones_own() {
    use tidecache::policy::{Departure, Memo, Policy, State};

    /// Evicts the largest item.
    struct Largest;
    impl Policy for Largest {
        fn resize(&mut self, _: u64) {}
        fn inserted(&mut self, _: u64, size: u32, _: Option<Memo>) -> State {
            size
        }
        fn read(&mut self, state: State) -> State {
            state
        }
        fn updated(&mut self, _: State, size: u32) -> State {
            size
        }
        fn removed(&mut self, _: State, _: Departure) -> Option<Memo> {
            None
        }
        fn choose(&mut self, sample: &mut [State]) -> Option<usize> {
            (0..sample.len()).max_by_key(|&at| sample[at])
        }
    }

    let mut config = tidecache::config::Config::default();
    config.listen[0].address.set_port(0);
    (config.memory_bytes, config.threads) = (4 << 20, 1);
    let mut server = tidecache::Server::bind(config).unwrap();
    server.set_policy("largest", || Box::new(Largest));
    let options = Options::new(server.addresses().map(|it| it.to_string()));
    tokio::spawn(server.run(std::future::pending()));
    let client = Client::connect(options).await.unwrap();
    client.set("large", vec![0; 200_000]).await.unwrap();
    for key in keys(200) {
        value(&client, "large").await;
        client.set(key, vec![0; 100_000]).await.unwrap();
    }
    assert_eq!(value(&client, "large").await, None, "it is read most, so other policies keep it");
}

#[tokio::test]
async fn its_requests_are_in_the_prefix_counts_and_the_verbose_log() {
    let server = Server::start("-vv -D :");
    let client = connect(&server).await;
    client.set("user:1", "v").await.unwrap();
    client.get_many(&["user:1", "user:2"]).await.unwrap();
    assert_eq!(server.client().list("stats detail dump"), ["PREFIX user get 2 hit 1 set 1 del 0"]);
    assert_eq!([server.logged("store user:1"), server.logged("get user:2")], [1, 1]);
}

#[tokio::test]
async fn a_write_that_has_timed_out_is_never_made() {
    let server = Server::start("");
    let mut options = options(&server);
    options.timeout = Duration::from_millis(500);
    let client = Client::connect(options).await.unwrap();
    let stored = async { while client.set("k", "old").await.is_err() {} };
    tokio::time::timeout(DEADLINE, stored).await.unwrap();
    server.process.signal(Signal::SIGSTOP);
    assert!(client.set("k", "late").await.is_err());
    server.process.signal(Signal::SIGCONT);
    let read = async {
        loop {
            if let Ok(item) = client.get("k").await {
                return item.unwrap().value;
            }
        }
    };
    assert_eq!(tokio::time::timeout(DEADLINE, read).await.unwrap(), "old");
}
