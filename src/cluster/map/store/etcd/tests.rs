//! The store's contract, checked against real etcd processes.

use etcd_process::Etcd;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use super::*;
use crate::base::MAX_PARTITIONS;
use crate::cluster::map::Profile;
use crate::cluster::map::tests::profile;

/// Turns a hang into a failure.
const DEADLINE: Duration = Duration::from_secs(60);
const PLAIN: Conditions = Conditions { by: None, unleased: None, replaces: None };

/// Repeats a call until it succeeds, as the cluster does, since a busy machine may time one out.
async fn patiently<T>(mut call: impl AsyncFnMut() -> io::Result<T>) -> T {
    let start = Instant::now();
    loop {
        match call().await {
            Ok(value) => return value,
            Err(error) => assert!(start.elapsed() < DEADLINE, "{error}"),
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

async fn commit(store: &EtcdStore, map: &Map, unleased: Option<NodeId>) -> Commit {
    patiently(async || store.commit(map, Conditions { unleased, ..PLAIN }).await).await
}

async fn read(store: &EtcdStore, known: Option<(u64, u64)>) -> Stored {
    patiently(async || store.read(known).await).await
}

async fn renew(store: &EtcdStore, member: NodeId) -> bool {
    patiently(async || store.renew(member).await).await
}

/// Why a commit fails, apart from a busy machine.
async fn refusal(store: &EtcdStore, map: &Map) -> String {
    patiently(async || match store.commit(map, PLAIN).await.unwrap_err() {
        error if error.to_string().contains("in time") => Err(error),
        error => Ok(error.to_string()),
    })
    .await
}

fn store(urls: &[String], edit: impl FnOnce(&mut EtcdConfig)) -> EtcdStore {
    let mut config = EtcdConfig::new(urls.to_vec());
    edit(&mut config);
    EtcdStore::new(&config).unwrap()
}

fn start() -> (Etcd, EtcdStore) {
    let etcd = Etcd::start();
    let store = store(&[etcd.url()], |_| ());
    (etcd, store)
}

fn map(cluster: u64, epoch: u64) -> Map {
    let profile = Profile { process: u64::MAX, name: "größe \"1\"".into(), ..profile(1) };
    Map { epoch, ..Map::found(cluster, profile, MAX_PARTITIONS, false) }
}

fn rival(map: &Map) -> Map {
    Map { cas_floor: 1, ..map.clone() }
}

#[tokio::test]
async fn only_a_later_map_of_the_same_cluster_replaces_the_stored_one() {
    let (etcd, store) = start();
    assert!(matches!(read(&store, Some((16, 9))).await, Stored::Nothing));
    for epoch in [9, 10, 10, 100] {
        assert!(matches!(commit(&store, &map(16, epoch), None).await, Commit::Done));
    }
    let stored = map(16, 100);
    for loser in [rival(&stored), map(16, 99), map(15, 101), map(17, 101), map(u64::MAX, 1)] {
        let outcome = commit(&store, &loser, None).await;
        assert!(matches!(outcome, Commit::Overtaken(it) if *it == stored));
    }
    patiently(async || match store.read(Some((16, 100))).await? {
        Stored::Known => Ok(()),
        _ => Err(io::Error::other("the whole map is read every time")),
    })
    .await;
    for known in [None, Some((16, 99)), Some((17, 100))] {
        assert!(matches!(read(&store, known).await, Stored::Other(it) if *it == stored));
    }
    let neighbour = self::store(&[etcd.url()], |it| it.prefix = "/tidecache2".into());
    assert!(matches!(read(&neighbour, None).await, Stored::Nothing));
}

#[tokio::test]
async fn of_racing_commits_one_wins() {
    let (_etcd, store) = start();
    for epoch in 1..=10 {
        let (left, right) = (map(1, epoch), rival(&map(1, epoch)));
        match tokio::join!(commit(&store, &left, None), commit(&store, &right, None)) {
            (Commit::Done, Commit::Overtaken(winner)) => assert!(*winner == left),
            (Commit::Overtaken(winner), Commit::Done) => assert!(*winner == right),
            _ => panic!("epoch {epoch} has no single winner"),
        }
    }
}

#[tokio::test]
async fn a_member_is_expelled_only_once_its_lease_has_run_out() {
    let (etcd, store) = start();
    let other = self::store(&[etcd.url()], |_| ());
    commit(&store, &map(1, 1), None).await;
    renew(&store, 7).await;
    // First it goes silent, and then it has come back with a new lease but becomes member 8.
    for (epoch, successor) in [(2, None), (3, Some(8))] {
        let renewed = Instant::now();
        renew(&store, 7).await;
        patiently(async || {
            if let Some(member) = successor {
                store.renew(member).await?;
            }
            match other.commit(&map(1, epoch), Conditions { unleased: Some(7), ..PLAIN }).await? {
                Commit::Done => Ok(()),
                Commit::StillLeased => Err(io::Error::other("the lease never ends")),
                Commit::Overtaken(_) => panic!("nobody else commits"),
            }
        })
        .await;
        assert!(renewed.elapsed() >= MEMBER_LEASE);
    }
    etcd.call("kv/deleterange", json!({"key": store.member_key(8)}));
    renew(&store, 8).await;
    assert!(matches!(commit(&other, &map(1, 4), Some(8)).await, Commit::StillLeased));
}

#[tokio::test]
async fn a_member_whose_lease_was_lost_commits_nothing_until_it_has_been_told() {
    let (etcd, store) = start();
    let by_7 = Conditions { by: Some(7), ..PLAIN };
    let renew_and_commit = async |epoch| {
        store.renew(7).await?;
        store.commit(&map(1, epoch), by_7).await
    };
    assert!(matches!(patiently(async || renew_and_commit(1).await).await, Commit::Done));
    etcd.call("kv/deleterange", json!({"key": encode("/"), "range_end": encode("0")}));
    assert!(store.commit(&map(1, 2), by_7).await.is_err());
    assert!(matches!(read(&store, None).await, Stored::Nothing));
    assert!(!renew(&store, 7).await);
    assert!(matches!(patiently(async || renew_and_commit(2).await).await, Commit::Done));
}

#[tokio::test]
async fn another_clusters_map_is_replaced_only_if_it_is_the_one_named() {
    let (_etcd, store) = start();
    commit(&store, &map(5, 9), None).await;
    let over = async |epoch| {
        let conditions = Conditions { replaces: Some((5, epoch)), ..PLAIN };
        patiently(async || store.commit(&map(1, 1), conditions).await).await
    };
    assert!(matches!(over(8).await, Commit::Overtaken(it) if *it == map(5, 9)));
    assert!(matches!(over(9).await, Commit::Done));
}

#[tokio::test]
async fn an_etcd_with_its_gateway_off_is_told_how_to_turn_it_on() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let store = store(&[format!("http://{}", listener.local_addr().unwrap())], |_| ());
    // Such an etcd answers 404 on every path of the gateway.
    tokio::spawn(async { axum::serve(listener, axum::Router::new()).await });
    assert!(refusal(&store, &map(1, 1)).await.contains("enable-grpc-gateway"));
}

#[test]
fn a_repeated_commit_reports_only_what_is_certain() {
    let ours = map(1, 5);
    let repeated = |stored| {
        verdict(&ours, Some(Box::new(stored)), Conditions { unleased: Some(1), ..PLAIN }, true)
    };
    assert!(matches!(repeated(ours.clone()), Ok(Commit::Done)));
    assert!(matches!(repeated(rival(&ours)), Ok(Commit::Overtaken(_))));
    assert!(repeated(map(1, 6)).is_err());
    assert!(repeated(map(1, 4)).is_err());
}

#[tokio::test]
async fn calls_fail_during_an_outage_and_work_after_it() {
    let (mut etcd, store) = start();
    commit(&store, &map(1, 1), None).await;
    etcd.pause();
    let next = map(1, 2);
    let calls =
        async { tokio::join!(store.read(None), store.commit(&next, PLAIN), store.renew(1)) };
    let (found, committed, renewed) = tokio::time::timeout(DEADLINE, calls).await.unwrap();
    assert!(found.is_err() && committed.is_err() && renewed.is_err());
    etcd.resume();
    assert!(matches!(commit(&store, &next, None).await, Commit::Done));
    etcd.stop();
    assert!(store.read(None).await.unwrap_err().to_string().starts_with(&etcd.url()));
    etcd.restart();
    assert!(matches!(read(&store, Some((1, 2))).await, Stored::Other(it) if *it == next));
}

#[tokio::test]
async fn dead_and_silent_endpoints_are_passed_over() {
    let (etcd, mut dead) = (Etcd::start(), Etcd::start());
    dead.stop();
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let urls = [dead.url(), format!("http://{}", silent.local_addr().unwrap()), etcd.url()];
    assert!(matches!(commit(&store(&urls, |_| ()), &map(1, 1), None).await, Commit::Done));

    // The silent endpoint might have stored epoch 2, so "overtaken" could be false.
    commit(&store(&urls[2..], |_| ()), &map(1, 3), None).await;
    assert!(store(&urls, |_| ()).commit(&map(1, 2), PLAIN).await.is_err());
}

#[tokio::test]
async fn what_cannot_be_read_is_named_and_left_alone() {
    let (etcd, store) = start();
    for (value, problem) in [(r#"{"version":2}"#, "newer release"), ("theirs", "not a cluster map")]
    {
        etcd.call("kv/put", json!({"key": store.key("map"), "value": encode(value)}));
        assert!(refusal(&store, &map(1, 1)).await.contains(problem));
        let kept = etcd.call("kv/range", json!({"key": store.key("map")}));
        assert_eq!(kept["kvs"][0]["value"], encode(value));
    }
}

#[tokio::test]
async fn a_login_is_checked_and_outlasts_its_tokens() {
    let mut etcd = Etcd::with_flags(&["--bcrypt-cost", "4"]);
    let urls = [etcd.url()];
    let with = |password: &str| {
        store(&urls, |it| it.login = Some(("cache".into(), password.to_owned().into())))
    };
    let member = with("right");
    assert!(matches!(commit(&member, &map(1, 1), None).await, Commit::Done));
    let keys = json!({"permType": "READWRITE", "key": encode("/tidecache/"), "range_end": encode("/tidecache0")});
    etcd.call("auth/role/add", json!({"name": "cache"}));
    etcd.call("auth/role/grant", json!({"name": "cache", "perm": keys}));
    for name in ["root", "cache"] {
        etcd.call("auth/user/add", json!({"name": name, "password": "right"}));
        etcd.call("auth/user/grant", json!({"user": name, "role": name}));
    }
    etcd.call("auth/enable", json!({}));
    assert!(matches!(commit(&member, &map(1, 2), None).await, Commit::Done));
    etcd.restart();
    renew(&member, 1).await;
    assert!(matches!(commit(&member, &map(1, 3), Some(2)).await, Commit::Done));

    // A restored etcd keeps the lease, and never answers a token that is newer than the backup.
    let backup = etcd.back_up();
    for epoch in 4..40 {
        commit(&member, &map(1, epoch), None).await;
    }
    etcd.restart();
    renew(&member, 1).await;
    etcd.lose_data(Some(&backup));
    etcd.restart();
    renew(&member, 1).await;
    assert!(matches!(read(&member, None).await, Stored::Other(it) if it.epoch <= 3));

    let wrong = refusal(&with("mistaken"), &map(1, 4)).await;
    assert!(wrong.contains("invalid user ID or password"), "{wrong}");
    assert!(!wrong.contains("mistaken"), "{wrong}");
    let anonymous = refusal(&store(&urls, |_| ()), &map(1, 4)).await;
    assert!(anonymous.contains("--etcd-user"), "{anonymous}");
}

#[tokio::test]
async fn tls_needs_trust_in_both_directions() {
    let authority = || {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, "authority");
        CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
    };
    let (ours, stranger, host) = (authority(), authority(), Etcd::own_host());
    let issue = |authority: &CertifiedIssuer<'_, KeyPair>| {
        let (key, names) = (KeyPair::generate().unwrap(), [host.to_string()]);
        let signed = CertificateParams::new(names).unwrap().signed_by(&key, authority).unwrap();
        (signed.pem(), key.serialize_pem())
    };
    let (directory, (cert, key)) = (tempfile::tempdir().unwrap(), issue(&ours));
    let [ca, cert, key] = [("ca", ours.pem()), ("cert", cert), ("key", key)].map(|(name, text)| {
        let path = directory.path().join(name);
        std::fs::write(&path, text).unwrap();
        path.display().to_string()
    });
    let flags =
        ["--cert-file", &cert, "--key-file", &key, "--trusted-ca-file", &ca, "--client-cert-auth"];
    let etcd = Etcd::at(host, &flags);
    let client = |ca: Option<String>, identity: Option<(String, String)>| {
        let identity = identity.map(|(cert, key)| (cert, key.into()));
        store(&[etcd.tls_url()], |it| (it.ca, it.identity) = (ca, identity))
    };
    for ca in [Some(stranger.pem()), None] {
        let error = refusal(&client(ca, Some(issue(&ours))), &map(2, 1)).await;
        assert!(error.contains("does not come from a trusted authority"), "{error}");
    }
    for identity in [Some(issue(&stranger)), None] {
        refusal(&client(Some(ours.pem()), identity), &map(2, 1)).await;
    }
    let trusted = client(Some(ours.pem()), Some(issue(&ours)));
    assert!(matches!(commit(&trusted, &map(1, 1), None).await, Commit::Done));
    renew(&trusted, 1).await;
}
