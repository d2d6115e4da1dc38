//! SIGHUP reads every certificate, login and token again, and a bad file leaves the old ones in force.

use std::fs;

use serde_json::json;

use super::AUTHENTICATE;
use super::openssl::{Folder, expect_log, reload};
use crate::support::etcd::Etcd;
use crate::support::packet::Packet;
use crate::support::{Client, Server, eventually};

/// The reply to a GET of `/metrics`, with its head.
fn scrape(server: &Server, token: &str) -> String {
    let mut client = Client::connect(server.listener("http"));
    client.send(format!("GET /metrics HTTP/1.0\r\nAuthorization: Bearer {token}\r\n\r\n"));
    String::from_utf8(client.until_closed()).unwrap()
}

fn metric(server: &Server, name: &str) -> f64 {
    let (reply, name) = (scrape(server, ""), format!("tidecache_{name} "));
    reply.lines().find_map(|line| line.strip_prefix(&name)).expect(&name).parse().unwrap()
}

#[test]
fn a_revoked_password_stops_working() {
    let folder = Folder::new();
    fs::write(folder.path("users"), "app:old \n#bob:x\n").unwrap();
    let server = folder.server("-Y users --http-listen 127.0.0.1:0");
    let admitted = || {
        ["app old", "app new", "#bob x"]
            .map(|login| server.client().store("set k 0 0", login) == "STORED")
    };
    expect_log(&server, "users has white space");
    expect_log(&server, "users is a comment");
    assert_eq!(admitted(), [true, false, false]);

    fs::write(folder.path("users"), "app:new\nhalf a li").unwrap();
    reload(&server, "kept the old logins");
    assert_eq!((admitted(), metric(&server, "reload_failing")), ([true, false, false], 1.0));
    fs::write(folder.path("users"), "app:new\n").unwrap();
    reload(&server, "reloaded the logins");
    assert_eq!((admitted(), metric(&server, "reload_failing")), ([false, true, false], 0.0));
}

#[test]
fn the_sasl_file_has_this_hosts_realm_and_needs_no_signal() {
    let (folder, host) = (Folder::new(), nix::unistd::gethostname().unwrap());
    let host = host.to_str().unwrap();
    fs::write(folder.path("users"), format!("app@{host}:old\nfar@x{host}:old\n")).unwrap();
    let server = folder.server_with(&[("MEMCACHED_SASL_PWDB", "users")], "-S");
    let admits = |user: &str, password: &str| {
        let value = format!("\0{user}\0{password}").into_bytes();
        let login = Packet { value, ..Packet::new(AUTHENTICATE, "PLAIN") };
        server.client().call(&login).status == 0
    };
    assert!(admits("app", "old") && admits(&format!("app@{host}"), "old") && !admits("far", "old"));
    fs::write(folder.path("users"), format!("app@{host}:new\n")).unwrap();
    assert!(admits("app", "new") && !admits("app", "old"));
}

#[test]
fn the_http_token_follows_its_file() {
    let folder = Folder::new();
    fs::write(folder.path("token"), "old\n").unwrap();
    let server = folder.server("--http-listen 127.0.0.1:0 --http-token-file token");
    let admitted = || ["old", "new"].map(|token| scrape(&server, token).contains(" 200 OK"));
    for unusable in ["", "two words"] {
        fs::write(folder.path("token"), unusable).unwrap();
        reload(&server, "kept the old HTTP token");
        assert_eq!(admitted(), [true, false]);
    }
    fs::write(folder.path("token"), "new\n").unwrap();
    reload(&server, "reloaded the HTTP token");
    assert_eq!(admitted(), [false, true]);
}

#[test]
fn the_time_to_a_certificates_expiry_is_a_metric() {
    let folder = Folder::new();
    let server =
        folder.server("-Z -o ssl_chain_cert=root.crt,ssl_key=root.key --http-listen 127.0.0.1:0");
    let days = || (metric(&server, "tls_certificate_expiry_seconds") / 86_400.0).round();
    assert_eq!(days(), 99.0);
    folder.self_signed("root", "-days 200");
    reload(&server, "reloaded the certificates");
    assert_eq!(days(), 200.0);
}

const NODE: &str = "--cluster-listen 127.0.0.1:0 --http-listen 127.0.0.1:0";

fn wait_until_active(node: &Server) {
    let mut client = node.client();
    eventually("the node serves", || client.store("set k 0 0", "v") == "STORED");
}

#[test]
fn etcd_is_reached_once_its_new_certificates_are_reloaded() {
    // The authority is named by a flag, or is among the system's.
    for authority in ["--etcd-ca old/root.crt", ""] {
        let (folder, host) = (Folder::new(), Etcd::own_host());
        let renew = || {
            folder.self_signed("root", "");
            folder.issue("a", "root", 50, &format!("subjectAltName=IP:{host}"));
        };
        renew();
        folder.shell("mkdir old; cp *.crt *.key old");
        renew();
        let [ca, cert, key] = ["root.crt", "a.crt", "a.key"].map(|name| folder.path(name));
        let flags = ["--cert-file", &cert, "--key-file", &key, "--trusted-ca-file", &ca];
        let etcd = Etcd::at(host, &[&flags[..], &["--client-cert-auth"]].concat());
        let files = format!("{authority} --etcd-cert old/a.crt --etcd-key old/a.key");
        let flags = format!("{NODE} --etcd {} {files}", etcd.tls_url());
        let node = folder.server_with(&[("SSL_CERT_FILE", "old/root.crt")], &flags);
        expect_log(&node, "does not come from a trusted authority");

        folder.shell("cp a.crt old");
        reload(&node, "kept the old certificates for etcd");
        assert_eq!(metric(&node, "reload_failing"), 1.0);
        folder.shell("cp *.crt *.key old");
        reload(&node, "reloaded the certificates for etcd");
        wait_until_active(&node);
        assert_eq!((metric(&node, "etcd_certificate_expiry_seconds") / 86_400.0).round(), 50.0);
    }
}

#[test]
fn etcd_is_reached_once_its_new_password_is_reloaded() {
    let (folder, etcd) = (Folder::new(), Etcd::with_flags(&["--bcrypt-cost", "4"]));
    etcd.call("auth/role/add", json!({"name": "root"}));
    etcd.call("auth/user/add", json!({"name": "root", "password": "new"}));
    etcd.call("auth/user/grant", json!({"user": "root", "role": "root"}));
    etcd.call("auth/enable", json!({}));
    fs::write(folder.path("password"), "old").unwrap();
    let flags = format!("--etcd {} --etcd-user root --etcd-password-file password", etcd.url());
    let node = folder.server(&format!("{NODE} {flags}"));
    expect_log(&node, "invalid user ID or password");
    fs::write(folder.path("password"), "new").unwrap();
    reload(&node, "reloaded the password for etcd");
    wait_until_active(&node);
}
