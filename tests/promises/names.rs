//! The names in stats, metrics and JSON, which scripts and dashboards depend on.
//!
//! Each test gathers lines like `lone stats items: number` from the running product. Every line of
//! its stored list must be among them.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use crate::fixture;
use crate::support::server::{command, output_of};
use crate::support::{DEADLINE, Server, eventually};

const TOKEN: &str = "the-token-of-the-test";

#[derive(Default)]
struct Names(BTreeSet<String>);

impl Names {
    fn add(&mut self, place: &str, name: &str) {
        self.0.insert(format!("{place}: {name}"));
    }

    /// The path and type of each value. A null has only its path.
    fn add_json(&mut self, place: &str, path: &str, value: &Value) {
        match value {
            Value::Object(fields) => fields
                .iter()
                .for_each(|(name, field)| self.add_json(place, &format!("{path}.{name}"), field)),
            Value::Array(values) if !values.is_empty() => {
                values.iter().for_each(|it| self.add_json(place, &format!("{path}[]"), it));
            }
            Value::Array(_) => self.add(place, &format!("{path}[]")),
            Value::Null => self.add(place, path),
            Value::Bool(_) => self.add(place, &format!("{path} (boolean)")),
            Value::Number(_) => self.add(place, &format!("{path} (number)")),
            Value::String(_) => self.add(place, &format!("{path} (string)")),
        }
    }

    /// Leaves today's list in `target/tmp`, for the next release to take.
    #[track_caller]
    fn must_include(&self, list: &str) {
        let today: String = self.0.iter().map(|name| format!("{name}\n")).collect();
        fs::write(Path::new(env!("CARGO_TARGET_TMPDIR")).join(list), today).unwrap();
        // What was null or empty may now have a type, or fields.
        let is_kept = |old: &str| {
            let extends = |new: &String| {
                new.strip_prefix(old).is_some_and(|rest| rest.starts_with([' ', '.', '[']))
            };
            self.0.contains(old) || self.0.iter().any(extends)
        };
        let released = fixture(list);
        let lost: Vec<_> = released.lines().filter(|old| !is_kept(old)).collect();
        assert!(!released.is_empty() && lost.is_empty(), "gone from {list}:\n{}", lost.join("\n"));
    }
}

/// The status and the body.
fn http(server: &Server, request: &str, body: &str) -> (u16, String) {
    let (mut stream, mut reply) =
        (TcpStream::connect(server.listener("http")).unwrap(), String::new());
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    let head = format!(
        "{request} HTTP/1.0\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\n\
         Content-Type: application/json\r\nContent-Length: {}",
        body.len()
    );
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).unwrap();
    stream.read_to_string(&mut reply).unwrap();
    (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.to_owned())
}

fn start(flags: &str) -> Server {
    Server::start(&format!("--http-listen 127.0.0.1:0 --http-token {TOKEN} {flags}"))
}

fn start_node(name: &str, flags: &str) -> Server {
    let server = start(&format!(
        "--node-name {name} --cluster-listen 127.0.0.1:0 --partitions 4 --unpaced-migration {flags}"
    ));
    eventually("the node is a member", || {
        server.client().stats("").text("cluster_role") != "joining"
    });
    server
}

/// A lone server, one with `samplex` and an origin, and a node. Each has an item.
fn each_kind_of_server(mut gather: impl FnMut(&str, &Server)) {
    let config = tempfile::NamedTempFile::new().unwrap();
    fs::write(&config, "policy = 'samplex'\n[origins.near]\nlatency_ms = 1\n").unwrap();
    let samplex = start(&format!("--config {}", config.path().display()));
    for (kind, server) in [("lone", start("")), ("samplex", samplex), ("node", start_node("a", ""))]
    {
        eventually("it serves", || server.client().store("set k 0 0", "v") == "STORED");
        gather(kind, &server);
    }
}

#[test]
fn no_stat_is_lost() {
    let mut names = Names::default();
    each_kind_of_server(|kind, server| {
        for group in ["", "settings", "items", "slabs", "conns", "origins", "sizes"] {
            for name in server.client().stats(group).0.keys() {
                // Connections, classes and sizes go by numbers that may change.
                let parts = name.split(':').map(|it| it.parse::<u64>().map_or(it, |_| "N"));
                let name = parts.collect::<Vec<_>>().join(":");
                names.add(format!("{kind} stats {group}").trim_end(), &name);
            }
        }
        let mut client = server.client();
        assert_eq!(client.ask("stats detail on"), "OK");
        client.get("a:b");
        assert_eq!(client.list("stats detail dump"), ["PREFIX a get 1 hit 0 set 0 del 0"]);
        assert_eq!(client.ask("stats reset"), "RESET");
    });
    names.must_include("stats.txt");
}

#[test]
fn no_metric_or_label_is_lost() {
    let mut names = Names::default();
    each_kind_of_server(|kind, server| {
        for line in http(server, "GET /metrics", "").1.lines() {
            if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
                names.add(kind, name_and_type);
            } else if let Some((name, rest)) = line.split_once('{').filter(|_| &line[..1] != "#") {
                for label in rest.rsplit_once('}').unwrap().0.split(',') {
                    let label = if label.starts_with("version=") { "version" } else { label };
                    names.add(kind, &format!("{name}{{{label}}}"));
                }
            }
        }
    });
    names.must_include("metrics.txt");
}

/// Two nodes of which the first owns everything, and a key that is hot.
fn cluster() -> [Server; 2] {
    let a = start_node("a", "");
    let b = start_node("b", &format!("--join {}", a.listener("cluster")));
    let mut client = a.client();
    eventually("it serves", || client.store("set k 0 0", "v") == "STORED");
    [a, b]
}

fn heat_a_key(server: &Server) {
    eventually("the key is hot", || {
        server.client().retrieve(&format!("get{}", " k".repeat(2000)));
        http(server, "GET /api/v1/hot-keys", "").1.contains("\"k\"")
    });
}

fn is_settled(server: &Server) -> bool {
    let status = http(server, "GET /api/v1/status", "").1;
    !status.contains("\"running\"") && !status.contains("\"reachable\":false")
}

#[test]
fn no_route_or_field_of_the_api_is_lost() {
    let ([a, b], mut names) = (cluster(), Names::default());
    for path in ["/", "/healthz", "/metrics"] {
        assert_eq!(http(&a, &format!("GET {path}"), "").0, 200, "{path}");
    }
    let mut call = |method: &str, route: &str, body: &str| {
        let request = format!("{method} /api/v1/{route}");
        let (status, reply) = http(&a, &request, body);
        names.add_json(&format!("{request} {status}"), "", &reply.parse().expect(&request));
    };
    heat_a_key(&a);
    call("GET", "hot-keys?limit=5", "");
    for (method, route, body) in [
        ("POST", "add", r#"{"nodes": ["b"], "dry_run": false, "force": true}"#),
        ("GET", "status?partitions=true", ""),
        ("GET", "stats", ""),
        ("POST", "rebalance", r#"{"scheme": "hotspot", "dry_run": true, "force": true}"#),
        ("POST", "rebalance", r#"{"scheme": "static", "dry_run": true}"#),
        ("POST", "keys", r#"{"prefix": "k", "cursor": null}"#),
        ("POST", "delete-prefix", r#"{"prefix": "k", "cursor": null}"#),
        ("POST", "policy", r#"{"policy": "lru"}"#),
        ("POST", "remove", r#"{"nodes": ["b"], "dry_run": false, "force": true}"#),
        ("POST", "remove", r#"{"nodes": ["nobody"]}"#),
        ("POST", "cancel", "{}"),
    ] {
        eventually("nothing is moving", || is_settled(&a) && is_settled(&b));
        call(method, route, body);
    }
    drop(b);
    call("GET", "stats", "");
    names.must_include("api.txt");
}

#[test]
fn no_field_that_a_command_prints_is_lost() {
    let ([a, b], mut names, folder) = (cluster(), Names::default(), TempDir::new().unwrap());
    let path = |name| folder.path().join(name);
    fs::write(path("token"), TOKEN).unwrap();
    fs::write(path("items.csv"), "item,popularity,origins\nfilm,1,near\n").unwrap();
    fs::write(path("origins.csv"), "origin,latency_ms\nnear,5\n").unwrap();
    let mut run = |place: &str, flags: &str| {
        let mut command = command();
        command.args(place.split(' ')).args(flags.split_whitespace()).arg("--json");
        command.env("TIDECACHE_ADMIN_URL", format!("http://{}", a.listener("http")));
        match place {
            "admin status" => command.env("TIDECACHE_HTTP_TOKEN_FILE", path("token")),
            _ => command.env("TIDECACHE_HTTP_TOKEN", TOKEN),
        };
        names.add_json(place, "", &output_of(command.current_dir(&folder)).parse().expect(place));
    };
    heat_a_key(&a);
    for (place, flags) in [
        ("admin hot-keys", ""),
        ("admin add", "b"),
        ("admin status", ""),
        ("admin rebalance", "--dry-run"),
        ("admin keys", ""),
        ("admin delete-prefix", "k"),
        ("admin policy", "lru"),
        ("admin remove", "b"),
        ("admin cancel", ""),
    ] {
        run(place, flags);
        eventually("nothing is moving", || is_settled(&a) && is_settled(&b));
    }
    let lone = Server::start("");
    let (small, wire) = ("--keys 50 --requests 400", format!("--server {}", lone.address()));
    run("sim", &format!("--workload zipf {small} --capacity-items 10"));
    run("sim", &format!("--workload zipf {small} --capacity-bytes 2k"));
    run("sim", &format!("--workload zipf {small} {wire}"));
    run("sim --coded", &format!("{small} --capacity-chunks 12"));
    run("sim --coded", &format!("{small} --chunk-bytes 100 --flush {wire}"));
    run("sim --copies", &format!("{small} --capacity-items 10"));
    run("sim --cooperative", &format!("{small} --peers 2 --capacity-items 10"));
    run("coded plan", "--popularity items.csv --latency origins.csv --capacity-chunks 1");
    names.must_include("printed.txt");
}
