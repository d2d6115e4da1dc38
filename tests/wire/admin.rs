//! `tidecache admin`, the API behind it, and the automatic mode.

use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::http::{exchange, fetch};
use crate::support::server::{command, output_of};
use crate::support::{Server, eventually};

const REFUSED: i32 = 69;

/// Nodes with these names and flags. The first founds the cluster, and the others are joining it.
fn cluster<const N: usize>(names: [&str; N], flags: &str) -> [Server; N] {
    let mut join = String::new();
    names.map(|name| {
        let listeners = "--cluster-listen 127.0.0.1:0 --http-listen 127.0.0.1:0";
        let node = Server::start(&format!("{listeners} --node-name {name} {join} {flags}"));
        if join.is_empty() {
            join = format!("--join {}", node.listener("cluster"));
        }
        node
    })
}

fn admin(node: &Server, arguments: &str) -> Command {
    let mut admin = command();
    admin.env("TIDECACHE_ADMIN_URL", format!("http://{}", node.listener("http")));
    admin.arg("admin").args(arguments.split(' '));
    admin
}

#[track_caller]
fn ask(node: &Server, arguments: &str) -> Value {
    serde_json::from_str(&output_of(admin(node, arguments).arg("--json"))).unwrap()
}

#[track_caller]
fn assert_refused(node: &Server, arguments: &str, code: i32, reason: &str) {
    let output = admin(node, arguments).arg("--json").output().unwrap();
    let reply: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(code), "{reply}");
    assert!(reply["error"].as_str().unwrap().contains(reason), "{reply}");
    assert!(String::from_utf8_lossy(&output.stderr).contains(reason));
}

/// One field of every node, in the order of their names.
#[track_caller]
fn column(node: &Server, field: &str) -> Value {
    let mut nodes = ask(node, "status")["nodes"].as_array().unwrap().clone();
    nodes.sort_by_key(|it| it["name"].to_string());
    nodes.iter().map(|it| it[field].clone()).collect()
}

fn post(node: &Server, path: &str, headers: &str, body: &str) -> (u16, String) {
    let length = body.len();
    exchange(
        node,
        &format!("POST /api/v1/{path} HTTP/1.1\r\n{headers}Content-Length: {length}"),
        body,
    )
}

#[test]
fn nodes_are_added_and_removed_by_name_or_address_through_any_member() {
    let [a, b] = cluster(["a", "b"], "");
    let dry = ask(&b, "--dry-run add b");
    assert_eq!((&dry["total_moves"], &dry["plan"]), (&json!(512), &Value::Null));
    assert_eq!(column(&a, "role"), json!(["active", "standby"]));
    assert_eq!(ask(&a, "remove b")["total_moves"], 0);

    assert_eq!(ask(&b, &format!("add {}", b.listener("cluster")))["plan"]["state"], "done");
    assert_eq!(column(&a, "partitions"), json!([512, 512]));
    for again in ["add b", "rebalance", "rebalance --scheme static", "cancel"] {
        assert_eq!(ask(&a, again)["plan"], Value::Null, "{again}");
    }

    a.client().set_many("key", 0..2000, 0, 10);
    assert!(output_of(&mut admin(&a, "remove a")).contains("is done: moved 512 of 512"));
    drop(a);
    assert_eq!(column(&b, "role"), json!(["removed", "active"]));
    assert_eq!(column(&b, "items"), json!([0, 2000]));
    let table = output_of(&mut admin(&b, "status"));
    for part in ["coordinator b", "PARTITIONS", "2,000", "a is unreachable"] {
        assert!(table.contains(part), "{table}");
    }
}

#[test]
fn impossible_requests_are_refused_with_the_reason() {
    let [a, b, c] = cluster(["a", "b", "c"], "--partitions 2");
    eventually("all have joined", || column(&a, "reachable") == json!([true, true, true]));
    assert_refused(&a, "add nobody", REFUSED, "no member has the name");

    assert_refused(&a, "remove a --force", REFUSED, "last active node");
    let both = format!("add {} {}", b.listener("cluster"), c.listener("cluster"));
    assert_refused(&a, &both, REFUSED, "has 2 partitions");
    assert_refused(&a, "cancel --dry-run", 64, "only for add");
    assert_refused(&a, "status --url ftp://x", 64, "not a server's URL");
    let alone = Server::start("--http-listen 127.0.0.1:0");
    assert_refused(&alone, "status", REFUSED, "not in a cluster");
}

#[test]
fn a_running_plan_excludes_another_and_cancelling_fails_its_waiter() {
    let [a, b] = cluster(["a", "b"], "--network-limit 16k");
    eventually("b has joined", || column(&b, "reachable") == json!([true, true]));
    a.client().set_many("key", 0..2000, 0, 4000);
    let waiter = admin(&a, "add b --json").stdout(Stdio::piped()).spawn().unwrap();
    eventually("the plan runs", || ask(&b, "status")["plan"]["state"] == "running");
    assert_refused(&b, "rebalance", REFUSED, "another plan is running (add b)");
    assert!(a.client().stat("cluster_moves_remaining") > 0);

    assert_eq!(ask(&b, "cancel")["plan"]["state"], "cancelled");
    let output = waiter.wait_with_output().unwrap();
    let reply: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        (output.status.code(), &reply["plan"]["state"]),
        (Some(REFUSED), &json!("cancelled"))
    );
    assert_eq!(b.client().get_many("key", 0..2000).len(), 2000);
}

#[test]
fn a_full_cluster_grows_freely_and_shrinks_only_by_force() {
    let [a, b] = cluster(["a", "b"], "-m 8");
    eventually("b has joined", || column(&b, "reachable") == json!([true, true]));
    a.client().fill("first", 1000);
    assert_eq!(ask(&a, "add b")["evicted_items"], 0);
    a.client().fill("second", 1000);
    let dry = ask(&a, "remove b --dry-run");
    assert!(dry["evicted_bytes"].as_u64() > Some(4 << 20), "{dry}");
    assert_refused(&a, "remove b", REFUSED, &format!("{} items", dry["evicted_items"]));
    assert_eq!(ask(&a, "remove b --force")["plan"]["state"], "done");
}

#[test]
fn an_unreachable_node_blocks_plans_until_it_is_removed_by_force() {
    let [a, b, _c] = cluster(["a", "b", "c"], "--failover off");
    ask(&a, "add b c");
    drop(b);
    assert_refused(&a, "remove b", REFUSED, "b is unreachable");
    assert_refused(&a, "remove a b c --force", REFUSED, "last active node");
    assert_eq!(ask(&a, "remove b --force --dry-run")["expelled"], json!(["b"]));
    assert_eq!(column(&a, "reachable"), json!([true, false, true]));
    assert_eq!(ask(&a, "remove b c --force")["expelled"], json!(["b"]));
    assert_eq!(column(&a, "partitions"), json!([1024, 0]));
}

#[test]
fn a_returning_voter_goes_on_without_a_silent_member_when_told_to() {
    let [a, b, c] = cluster(["a", "b", "c"], "");
    ask(&a, "add b c");
    let address = a.listener("cluster");
    c.process.signal(Signal::SIGSTOP);
    drop(a);
    let a = Server::start(&format!(
        "--cluster-listen {address} --http-listen 127.0.0.1:0 --node-name a --join {}",
        b.listener("cluster")
    ));
    eventually("a has the map", || a.client().stat("cluster_members") == 3);
    a.client().stats("").expect("cluster_role=joining");
    assert_eq!(ask(&a, "remove c --force")["expelled"], json!(["c"]));
    assert_eq!(column(&a, "partitions"), json!([512, 512]));
}

#[test]
fn the_token_guards_everything_but_the_health_check_and_the_empty_console() {
    let [a] = cluster(["a"], "--http-token sesame");
    let statuses =
        ["/healthz", "/", "/metrics", "/api/v1/status", "/nowhere"].map(|it| fetch(&a, it).0);
    assert_eq!(statuses, [200, 200, 401, 401, 401]);
    assert_refused(&a, "status --token sesam", REFUSED, "token");
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "sesame\r\n").unwrap();
    output_of(admin(&a, "status --token-file").arg(file.path()).env("TIDECACHE_HTTP_TOKEN", "no"));
    output_of(admin(&a, "status").env("TIDECACHE_HTTP_TOKEN", "sesame"));
    let named = "GET /metrics HTTP/1.1\r\nHost: cache.example\r\nAuthorization: bearer sesame";
    assert_eq!(exchange(&a, named, "").0, 200);
}

#[test]
fn other_origins_and_bad_bodies_get_json_errors() {
    let [a] = cluster(["a"], "");
    let json = "Content-Type: application/json; charset=utf-8\r\n";
    let ours = format!("Host: localhost:1\r\n{json}");
    let cases = [
        ("rebalance", format!("{ours}Origin: http://localhost:1\r\n"), "", 200),
        ("rebalance", format!("Host: [::1]:1\r\n{json}"), "{}", 200),
        ("rebalance", format!("{ours}Origin: http://localhost:2\r\n"), "", 403),
        ("rebalance", format!("{ours}Origin: null\r\n"), "", 403),
        ("rebalance", format!("Host: localhost.example\r\n{json}"), "", 403),
        ("rebalance", "Host: localhost\r\nContent-Type: text/plain\r\n".to_owned(), "{}", 415),
        ("rebalance", ours.clone(), r#"{"dryrun": true}"#, 400),
        ("rebalance", ours.clone(), r#"{"nodes": ["a"]}"#, 400),
        ("rebalance", ours.clone(), "[]", 400),
        ("add", ours.clone(), "{}", 400),
        ("add", ours.clone(), &" ".repeat((256 << 10) + 1), 413),
        ("remove", ours.clone(), r#"{"nodes": ["a"]}"#, 409),
        ("status", ours.clone(), "", 405),
        ("nowhere", ours.clone(), "", 404),
    ];
    for (path, headers, body, expected) in cases {
        let (status, reply) = post(&a, path, &headers, body);
        assert_eq!(status, expected, "{path} {headers} {reply}");
        let reply: Value = serde_json::from_str(&reply).unwrap();
        assert_eq!(reply["error"].is_string(), status != 200);
    }
}

#[test]
fn figures_appear_in_stats_metrics_and_the_partition_list() {
    let [a] = cluster(["a"], "--partitions 4");
    ask(&a, "status");
    a.client().set_many("key", 0..100, 0, 10);
    a.client().stats("").expect("cluster_role=active cluster_members=1 cluster_partitions_owned=4");
    let metrics = fetch(&a, "/metrics").1;
    for line in ["tidecache_cluster_role{role=\"active\"} 1", "tidecache_cluster_epoch 1"] {
        assert!(metrics.lines().any(|it| it == line), "{metrics}");
    }
    let status: Value =
        serde_json::from_str(&fetch(&a, "/api/v1/status?partitions=true").1).unwrap();
    let partitions = status["partition_details"].as_array().unwrap();
    assert!(partitions.len() == 4 && partitions.iter().all(|it| it["owner"] == 1));
    assert_eq!(partitions.iter().filter_map(|it| it["items"].as_u64()).sum::<u64>(), 100);
}

#[test]
fn the_automatic_mode_activates_a_standby_under_load_and_drains_it_afterwards() {
    let [a, b] = cluster(["a", "b"], "--auto-scale --auto-scale-interval 1s --network-limit 256k");
    eventually("b has joined", || column(&b, "reachable") == json!([true, true]));
    let mut client = a.client();
    client.set_many("key", 0..100, 0, 100);
    eventually("b is active", || {
        assert_eq!(client.get_many("key", 0..100).len(), 100);
        b.client().stat("cluster_partitions_owned") > 0
    });
    assert_eq!(column(&a, "automatic"), json!([false, true]));
    eventually("b is a standby again", || column(&a, "role") == json!(["active", "standby"]));
    assert_eq!(client.get_many("key", 0..100).len(), 100);
}
