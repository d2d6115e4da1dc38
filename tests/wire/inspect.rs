//! The admin commands about keys and the policy, on a lone server and on a cluster.

use serde_json::Value;

use crate::support::Server;
use crate::support::packet::Packet;
use crate::support::server::{command, output_of};

const HTTP: &str = "--http-listen 127.0.0.1:0";

pub fn admin(server: &Server, arguments: &str) -> std::process::Command {
    let mut admin = command();
    admin
        .args(["admin", "--url", &format!("http://{}", server.listener("http"))])
        .args(arguments.split(' '));
    admin
}

fn json(server: &Server, arguments: &str) -> Value {
    serde_json::from_str(&output_of(admin(server, arguments).arg("--json"))).unwrap()
}

/// Runs `check` on a lone server, and on a cluster of two.
fn alone_and_in_a_cluster(check: impl Fn(&[Server])) {
    check(&[Server::start(HTTP)]);
    let flags = format!("{HTTP} --cluster-listen 127.0.0.1:0");
    let first = Server::start(&flags);
    let second =
        Server::start(&format!("{flags} --node-name second --join {}", first.listener("cluster")));
    output_of(&mut admin(&first, "add second"));
    check(&[first, second]);
}

#[test]
fn keys_are_listed_and_deleted_by_prefix() {
    alone_and_in_a_cluster(|servers| {
        let (server, mut client) = (&servers[0], servers[0].client());
        client.set_many("user:", 0..25_000, 0, 10);
        client.set_many("page:", 0..3_000, 0, 10);
        server.client().call(&Packet::set("odd \x1b[2J\r\n%", "x"));

        let mut listed: Vec<_> = output_of(&mut admin(server, "keys --prefix user:"))
            .lines()
            .map(str::to_owned)
            .collect();
        listed.sort_by_key(|key| key[5..].parse::<u32>().unwrap());
        assert_eq!(listed, (0..25_000).map(|number| format!("user:{number}")).collect::<Vec<_>>());
        assert_eq!(
            json(server, "keys --prefix odd%20")["keys"],
            serde_json::json!(["odd%20%1B[2J%0D%0A%25"])
        );

        assert_eq!(json(server, "delete-prefix user: --dry-run")["deleted"], 25_000);
        for words in ["delete-prefix", "delete-prefix --dry-run"] {
            assert!(!admin(server, words).arg("").output().unwrap().status.success(), "{words}");
        }
        assert_eq!(json(server, "delete-prefix user:")["deleted"], 25_000);
        assert_eq!(client.get_many("page:", 0..3_000).len(), 3_000);
        assert_eq!(servers.iter().map(|it| it.client().stat("curr_items")).sum::<usize>(), 3_001);
    });
}

#[test]
fn the_hottest_keys_come_first() {
    alone_and_in_a_cluster(|servers| {
        let mut client = servers[0].client();
        for round in 0..40 {
            client.retrieve(&format!("get{}{}", " hottest".repeat(60), " second".repeat(20)));
            client.get_many("other", round * 100..round * 100 + 100);
        }
        let hot = json(&servers[0], "hot-keys --limit 2");
        assert_eq!([&hot["results"][0]["key"], &hot["results"][1]["key"]], ["hottest", "second"]);
        assert!(output_of(&mut admin(&servers[0], "hot-keys")).contains("hottest"));
    });
}

#[test]
fn a_hot_key_that_has_moved_is_one_row_under_its_owner() {
    let flags = format!("{HTTP} --cluster-listen 127.0.0.1:0");
    let first = Server::start(&flags);
    let second =
        Server::start(&format!("{flags} --node-name second --join {}", first.listener("cluster")));
    let mut client = first.client();
    let mut heat = || (0..200).for_each(|_| drop(client.get_many("k", 0..16)));
    heat();
    output_of(&mut admin(&first, "add second"));
    heat();
    let hot = json(&first, "hot-keys");
    let rows = hot["results"].as_array().unwrap();
    assert_eq!(rows.len(), 16, "{hot}");
    client.set_many("k", 0..16, 0, 1);
    let moved = rows.iter().filter(|row| row["node"] == "second").count();
    assert_eq!(moved, second.client().stat("curr_items"));
}

#[test]
fn a_dry_run_of_a_deletion_is_refused_just_where_the_deletion_is() {
    for (flag, prefix, allowed) in [("-F", "k", false), ("-X", "k", true), ("", "", false)] {
        let server = Server::start(&format!("{HTTP} {flag}"));
        server.client().set("k", "x");
        for path in ["keys?deleting", "delete-prefix"] {
            let body = format!(r#"{{"prefix": "{prefix}"}}"#);
            let head = format!(
                "POST /api/v1/{path} HTTP/1.1\r\nHost: localhost\r\n\
                 Content-Type: application/json\r\nContent-Length: {}",
                body.len()
            );
            let (status, reply) = crate::http::exchange(&server, &head, &body);
            assert_eq!(status == 200, allowed, "{flag} {path}: {reply}");
            assert_eq!(reply.contains(r#""keys":[],"deleted":1"#), allowed, "{reply}");
        }
    }
}

#[test]
fn switching_the_policy_loses_no_item_and_eviction_goes_on() {
    alone_and_in_a_cluster(|servers| {
        let mut client = servers[0].client();
        client.set_many("k", 0..60_000, 0, 100);
        for policy in ["lru", "s3fifo", "samplex", "our"] {
            crate::support::eventually("the last switch has ended", || {
                admin(&servers[0], &format!("policy {policy}")).output().unwrap().status.success()
            });
            assert!(
                servers.iter().all(|it| it.client().stats("settings").text("policy") == policy)
            );
            assert_eq!(client.get_many("k", 0..60_000).len(), 60_000);
        }
        client.set_many("big", 0..300, 0, 1 << 20);
        assert!(client.get("big299").is_some());
        assert!(!admin(&servers[0], "policy fifo").output().unwrap().status.success());
    });
}

#[test]
fn the_flags_that_guard_listing_and_flushing_guard_these_too() {
    let server = Server::start(&format!("{HTTP} -X -F"));
    server.client().set("k", "x");
    for arguments in ["keys", "hot-keys", "delete-prefix k"] {
        assert!(!admin(&server, arguments).output().unwrap().status.success(), "{arguments}");
    }
    assert!(server.client().get("k").is_some());
}
