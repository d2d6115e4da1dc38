//! The HTTP listener.

use std::process::Command;

use serde_json::json;

use crate::support::server::{Process, output_of};
use crate::support::{Client, Server, eventually, web};

fn start() -> Server {
    Server::start("--http-listen 127.0.0.1:0")
}

/// The status and body of a GET.
pub fn fetch(server: &Server, path: &str) -> (u16, String) {
    exchange(server, &format!("GET {path} HTTP/1.1\r\nHost: localhost"), "")
}

/// The status and body of the reply to a request whose `head` lacks its last line end.
pub fn exchange(server: &Server, head: &str, body: &str) -> (u16, String) {
    let mut client = Client::connect(server.listener("http"));
    client.send(format!("{head}\r\nConnection: close\r\n\r\n{body}"));
    let response = String::from_utf8(client.until_closed()).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").expect("no HTTP response");
    assert!(!head.to_lowercase().contains("access-control"), "{head}");
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
}

/// The value of one sample of `/metrics`, named without `tidecache_`.
#[track_caller]
pub fn metric(server: &Server, name: &str) -> f64 {
    let (body, start) = (fetch(server, "/metrics").1, format!("tidecache_{name} "));
    body.lines().find_map(|line| line.strip_prefix(&start)).expect(name).parse().unwrap()
}

#[test]
fn every_number_of_stats_is_a_metric() {
    let server =
        Server::start("--http-listen 127.0.0.1:0 --cluster-listen 127.0.0.1:0 --policy samplex");
    let (stats, body) = (server.client().stats(""), fetch(&server, "/metrics").1);
    let metrics = Vec::from_iter(body.lines().filter_map(|line| line.split(' ').next()));
    for (name, _) in stats.0.iter().filter(|(_, value)| value.parse::<f64>().is_ok()) {
        let stem =
            name.trim_start_matches("total_").trim_end_matches("_ms").trim_end_matches("_us");
        let forms = [name.clone(), format!("{stem}_total"), format!("{stem}_seconds_total")];
        assert!(forms.iter().any(|it| metrics.contains(&&*format!("tidecache_{it}"))), "{name}");
    }
    let used = |kind| metric(&server, &format!("rusage_{kind}_seconds_total"));
    assert!(used("user") + used("system") > 0.0);
}

#[test]
fn healthz_answers_and_unknown_paths_do_not() {
    let server = start();
    assert_eq!(fetch(&server, "/healthz").0, 200);
    assert_eq!(fetch(&server, "/nowhere").0, 404);
}

#[test]
fn a_request_that_never_ends_is_closed_and_holds_up_no_other() {
    let server = start();
    let mut stalled = Client::connect(server.listener("http"));
    stalled.send("GET /healthz HTTP/1.1\r\nHost: loc");
    assert_eq!(fetch(&server, "/healthz").0, 200);
    assert!(!stalled.until_closed().starts_with(b"HTTP/1.1 200"));
}

#[test]
fn metrics_are_current_at_each_scrape() {
    let server = start();
    let mut client = server.client();
    for count in 1..=2 {
        client.set(&format!("key{count}"), "x");
        assert_eq!(client.retrieve("get key1 key1 absent").len(), 2);
        let (status, body) = fetch(&server, "/metrics");
        assert_eq!(status, 200);
        for line in [
            "# TYPE tidecache_get_hits_total counter",
            "# TYPE tidecache_curr_items gauge",
            &format!("tidecache_get_hits_total {}", 2 * count),
            &format!("tidecache_curr_items {count}"),
        ] {
            assert!(body.lines().any(|found| found == line), "no \"{line}\" in\n{body}");
        }
        for sample in body.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            let (name, value) = sample.rsplit_once(' ').unwrap();
            assert!(name.starts_with("tidecache_") && value.parse::<f64>().is_ok(), "{sample}");
        }
    }
}

#[test]
fn prometheus_scrapes_the_metrics_and_promtool_finds_no_fault() {
    let flags = "--http-listen 127.0.0.1:0 --cluster-listen 127.0.0.1:0 --policy samplex";
    let server = Server::start(&format!("{flags} --http-token sesame"));
    server.client().set("key", "x");
    server.client().get_many("key", 0..7);
    let folder = tempfile::tempdir().unwrap();
    let scrape = "GET /metrics HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer sesame";
    std::fs::write(folder.path().join("metrics"), exchange(&server, scrape, "").1).unwrap();
    let mut check = Command::new("sh");
    check.args(["-c", "promtool check metrics <metrics 2>&1"]).current_dir(&folder);
    assert_eq!(output_of(&mut check), "");

    let job = json!({"job_name": "tidecache", "scrape_interval": "1s",
        "authorization": {"credentials": "sesame"},
        "static_configs": [{"targets": [server.listener("http")]}]});
    std::fs::write(folder.path().join("config"), json!({"scrape_configs": [job]}).to_string())
        .unwrap();
    let (address, mut prometheus) = (web::free_address(), Command::new("prometheus"));
    prometheus.args(["--config.file=config", "--storage.tsdb.path=data", "--log.level=warn"]);
    prometheus.arg(format!("--web.listen-address={address}")).current_dir(&folder);
    let _prometheus = Process::spawn(&mut prometheus);
    eventually("Prometheus has the misses", || {
        let reply = web::call(address, "GET", "/api/v1/query?query=tidecache_get_misses_total", "");
        reply.is_some_and(|reply| reply["data"]["result"][0]["value"][1] == "7")
    });
}
