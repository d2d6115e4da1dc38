//! The HTTP listener.

use crate::support::{Client, Server};

fn start() -> Server {
    Server::start("--http-listen 127.0.0.1:0")
}

/// The status and body of a GET.
pub fn fetch(server: &Server, path: &str) -> (u16, String) {
    let mut client = Client::connect(server.listener("http"));
    client.send(format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"));
    let response = String::from_utf8(client.until_closed()).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").expect("no HTTP response");
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
}

#[test]
fn healthz_answers_and_unknown_paths_do_not() {
    let server = start();
    assert_eq!(fetch(&server, "/healthz").0, 200);
    assert_eq!(fetch(&server, "/nowhere").0, 404);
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
