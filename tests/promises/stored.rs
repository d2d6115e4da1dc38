//! Snapshots, maps in etcd and coded objects, as the release wrote them.

use std::collections::BTreeMap;
use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::etcd::Etcd;
use crate::support::server::{command, output_of};
use crate::support::{Client, Server, eventually, unix_time, web};
use crate::{ClosedPort, fixture, fixture_path};
use tidecache::testkit::covers;

/// Starts a server on a copy of a snapshot, since a load uses the file up.
fn load(snapshot: &str, flags: &str) -> (Server, TempDir) {
    let folder = TempDir::new().unwrap();
    let copy = folder.path().join("snapshot");
    fs::copy(fixture_path(snapshot), &copy).unwrap();
    (Server::start(&format!("-e {} {flags}", copy.display())), folder)
}

/// Both snapshots are of a server that was sent `ms plain 5 F7 E42`, `ms AAE= 2 b T4000000000`,
/// `ms long 9000`, `ms brief 1 T600`, `ms stale 3`, `md stale I E43` and `mg plain`.
fn check_items(client: &mut Client) {
    assert_eq!(client.ask("mg plain f c t h"), "HD f7 c42 t-1 h1");
    assert_eq!(client.get("plain").unwrap(), b"hello");
    assert_eq!(client.get("long").unwrap(), b"0123456789".repeat(900));
    assert_eq!(client.get("brief"), None);
    let stale = client.ask("mg stale c s h");
    assert!(stale.starts_with("HD c43 s3 h0") && stale.contains(" X"), "{stale}");
    let reply = client.ask("mg AAE= b t");
    let left: u64 = reply.strip_prefix("HD t").expect(&reply).parse().unwrap();
    assert!((left + unix_time()).abs_diff(4_000_000_000) < 3600, "{reply}");
}

/// It also has a chunk, what `samplex` knew of that, and a flush that is due in 2099.
#[test]
fn a_lone_servers_snapshot_is_loaded() {
    for policy in ["samplex", "our"] {
        let (server, _folder) = load("snapshot-lone", &format!("--policy {policy}"));
        check_items(&mut server.client());
        assert_eq!(server.client().get("video#0/2@tokyo").unwrap(), b"chunk");
    }
}

/// Fills etcd as the release left it, and returns the map. Only the members' addresses change, to
/// ports that the test holds. Their keys get leases that run out, as a dead member's do.
fn restore(etcd: &Etcd, dump: &str, members: &[SocketAddr]) -> Value {
    let mut dump = fixture(dump);
    for (id, address) in (1..).zip(members) {
        dump = dump.replace(&format!("\"127.0.0.1:700{id}\""), &format!("\"{address}\""));
    }
    for line in dump.lines() {
        let (key, value) = line.split_once(' ').unwrap_or((line, ""));
        let [key, value] = [key, value].map(|text| BASE64_STANDARD.encode(text));
        let mut put = json!({"key": key, "value": value});
        if value.is_empty() {
            put["lease"] = etcd.call("lease/grant", json!({"TTL": 3}))["ID"].take();
        }
        etcd.call("kv/put", put);
    }
    contents(etcd)["/tidecache/map"].parse().unwrap()
}

fn contents(etcd: &Etcd) -> BTreeMap<String, String> {
    let text = |field: &Value| {
        String::from_utf8(BASE64_STANDARD.decode(field.as_str().unwrap_or("")).unwrap()).unwrap()
    };
    let reply = etcd.call("kv/range", json!({"key": "AA==", "range_end": "AA=="}));
    let entries = reply["kvs"].as_array().unwrap();
    entries.iter().map(|entry| (text(&entry["key"]), text(&entry["value"]))).collect()
}

#[test]
fn a_members_snapshot_is_kept_when_it_returns_to_its_cluster() {
    let (etcd, port) = (Etcd::start(), ClosedPort::new());
    let address = port.address();
    restore(&etcd, "etcd-idle.txt", &[address]);
    drop(port);
    let flags = format!("--node-name a --cluster-listen {address} --etcd {}", etcd.url());
    let (server, _folder) = load("snapshot-member", &flags);
    let mut client = server.client();
    eventually("the items are served", || client.ask("mg long u") == "HD");
    check_items(&mut client);
}

#[test]
fn a_node_takes_over_a_released_cluster_and_writes_what_the_release_reads() {
    for dump in ["etcd-idle.txt", "etcd-moving.txt"] {
        let (etcd, ports) = (Etcd::start(), [ClosedPort::new(), ClosedPort::new()]);
        let old = restore(&etcd, dump, &ports.each_ref().map(ClosedPort::address));
        let server = Server::start(&format!(
            "--node-name new --cluster-listen 127.0.0.1:0 --http-listen 127.0.0.1:0 --etcd {}",
            etcd.url()
        ));
        let (id, mut client) = (old["last_id"].as_u64().unwrap() + 1, server.client());
        eventually("it owns everything", || client.stat("cluster_partitions_owned") == 8);
        eventually("it serves", || client.store("set k 0 0", "v") == "STORED");
        let cas = client.retrieve("gets k").first().and_then(|item| item.cas);
        assert!(cas.is_none_or(|cas| cas >= old["cas_ceiling"].as_u64().unwrap()), "{cas:?}");
        let status = web::call(server.listener("http"), "GET", "/api/v1/status", "").unwrap();
        for field in ["id", "purpose", "total_moves", "total_bytes"] {
            assert_eq!(status["plan"][field], old["plan"][field], "{field}");
        }

        let member_key = format!("/tidecache/members/{id}");
        eventually("it has a lease", || contents(&etcd).contains_key(&member_key));
        let now = contents(&etcd);
        let new: Value = now["/tidecache/map"].parse().unwrap();
        let [cluster, epoch] = ["cluster", "epoch"].map(|field| new[field].as_u64().unwrap());
        assert_eq!(now["/tidecache/epoch"], format!("{cluster:016x}:{epoch:020}"));
        assert!(epoch > old["epoch"].as_u64().unwrap());
        let expected =
            json!({"version": 1, "cluster": old["cluster"], "owners": vec![id; 8], "holder": null});
        assert!(covers(&new, &expected), "{new}");
    }
}

/// Three origins with `films/one`, from `coded put FILE films/one -k 4 -r 2`.
fn origins(folder: &Path, lost: Option<usize>) -> String {
    let mut config = "read_through_prefix = 'o:'\n".to_owned();
    for number in 0..3 {
        let origin = folder.join(format!("o{number}"));
        fs::create_dir_all(origin.join("films/one")).unwrap();
        let files = fs::read_dir(fixture_path(&format!("coded/o{number}/films/one"))).unwrap();
        for file in files.map(Result::unwrap).filter(|_| lost != Some(number)) {
            fs::copy(file.path(), origin.join("films/one").join(file.file_name())).unwrap();
        }
        config += &format!("[origins.o{number}]\nurl = 'file://{}'\n", origin.display());
    }
    let path = folder.join("config.toml");
    fs::write(&path, config).unwrap();
    path.display().to_string()
}

#[test]
fn a_coded_object_is_read_whichever_origin_is_lost() {
    let content: String = (0..200).map(|number| format!("{number} ")).collect();
    for lost in [None, Some(0), Some(1), Some(2)] {
        let folder = TempDir::new().unwrap();
        let config = origins(folder.path(), lost);
        let copy = output_of(command().args(["coded", "get", "films/one", "--config", &config]));
        assert_eq!(copy, content);
        let server = Server::start(&format!("--config {config}"));
        assert_eq!(server.client().get("o:films/one").unwrap(), content.as_bytes());
    }
}
