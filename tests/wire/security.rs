//! Logins and TLS, on every listener.

mod certificates;
mod openssl;
mod reload;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::sync::Arc;

use nix::sys::signal::Signal;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tempfile::NamedTempFile;

use crate::clients::{PYTHON, program};
use crate::support::certificates::Certificates;
use crate::support::packet::{self, Packet};
use crate::support::server::{command, output_of};
use crate::support::{Server, eventually};

const AUTHENTICATE: u8 = 0x21;

/// As Notepad saves it.
fn users() -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, "\u{feff}ada:open sesame\r\n\r\nbob:b:o:b\r\n").unwrap();
    file
}

fn client_says(interpreter: &str, name: &str, address: SocketAddr, arguments: &[&str]) -> String {
    let mut client = Command::new(interpreter);
    client.arg(program(name)).args([address.ip().to_string(), address.port().to_string()]);
    output_of(client.args(arguments)).trim().to_owned()
}

/// What pymemcache makes of a server, trusting one authority and showing another's certificate.
fn over_tls(address: SocketAddr, trusts: &Certificates, shows: Option<&Certificates>) -> String {
    let identity = shows.into_iter().flat_map(|it| [it.path("cert"), it.path("key")]);
    let paths: Vec<_> = [trusts.path("ca")].into_iter().chain(identity).collect();
    client_says(
        PYTHON,
        "use_tls.py",
        address,
        &paths.iter().map(String::as_str).collect::<Vec<_>>(),
    )
}

#[test]
fn text_clients_get_nothing_until_they_log_in() {
    let users = users();
    let server = Server::start(&format!("-Y {}", users.path().display()));
    let mut ada = server.client();
    ada.send("set any 0 0 15\r\nada open sesame\r\nset k 0 0 1\r\nx\r\n");
    assert_eq!([ada.line(), ada.line()], ["STORED", "STORED"]);

    let mut stranger = server.client();
    for command in
        ["get k", "mg k v", "delete k", "flush_all", "stats", "version", "lru_crawler metadump all"]
    {
        assert_eq!(stranger.ask(command), "CLIENT_ERROR unauthenticated");
    }
    for wrong in ["ada open", "bob open sesame", "ada "] {
        assert_eq!(stranger.store("set k 0 0", wrong), "CLIENT_ERROR authentication failure");
    }
    assert_eq!(stranger.store("set k 0 0", "bob b:o:b"), "STORED");
    assert_eq!(stranger.get("k").unwrap(), b"x");
    assert_eq!((ada.stat("auth_cmds"), ada.stat("auth_errors")), (5, 3));

    let mut guesser = server.client();
    guesser.send("set k 0 0 3\r\na b\r\n".repeat(16));
    assert_eq!(guesser.until_closed(), b"CLIENT_ERROR authentication failure\r\n".repeat(16));
}

#[test]
fn binary_clients_log_in_with_sasl_on_the_same_port() {
    let users = users();
    let server = Server::start(&format!("-S -Y {}", users.path().display()));
    let dalli =
        |password| client_says("ruby", "use_login.rb", server.address(), &["ada", password]);
    assert_eq!([dalli("open sesame"), dalli("open")], ["passed", "refused"]);

    let mut stranger = server.client();
    let attempt = |mechanism: &str, message: &str| Packet {
        value: message.into(),
        ..Packet::new(AUTHENTICATE, mechanism)
    };
    for wrong in [
        attempt("PLAIN", "\0ada\0"),
        attempt("PLAIN", "ada"),
        attempt("CRAM-MD5", "\0ada\0open sesame"),
    ] {
        assert_eq!(stranger.call(&wrong).status, packet::status::DENIED);
    }
    assert_eq!(
        stranger.call(&Packet::new(packet::op::GET, "greeting")).status,
        packet::status::DENIED
    );
    assert_eq!(stranger.until_closed(), b"");
}

#[test]
fn real_clients_use_tls_with_a_login_and_plain_ones_are_refused() {
    let (ours, users) = (Certificates::new(), users());
    let server = Server::start(&format!("-Z {} -Y {}", ours.options(), users.path().display()));
    let dalli = |password| {
        client_says("ruby", "use_login.rb", server.address(), &["bob", password, &ours.path("ca")])
    };
    assert_eq!([dalli("b:o:b"), dalli("bob")], ["passed", "refused"]);
    let mut plain = server.client();
    plain.send("set any 0 0 9\r\nbob b:o:b\r\n");
    assert!(!plain.until_closed().starts_with(b"STORED"));
}

#[test]
fn each_listener_has_its_own_rule_for_certificates() {
    let (ours, theirs) = (Certificates::new(), Certificates::new());
    for (flags, without, untrusted) in [
        ("-l 127.0.0.1:0", "passed", "passed"),
        ("-l 127.0.0.1:0 -o ssl_verify_mode=1", "passed", "refused"),
        ("-l 127.0.0.1:0 -o ssl_verify_mode=2", "refused", "refused"),
        ("-l btls:127.0.0.1:0 -o ssl_verify_mode=2", "passed", "passed"),
        ("-l mtls:127.0.0.1:0", "refused", "refused"),
    ] {
        let flags = format!("-Z {} {flags}", ours.options());
        let server = Server::with_only(&flags.split(' ').collect::<Vec<_>>());
        let results = [Some(&ours), None, Some(&theirs)]
            .map(|shown| over_tls(server.address(), &ours, shown));
        assert_eq!(results, ["passed", without, untrusted], "{flags}");
    }
    let flags = format!("-Z {} -l notls:127.0.0.1:0", ours.options());
    assert!(Server::with_only(&flags.split(' ').collect::<Vec<_>>()).client().is_served());
}

#[test]
#[allow(deprecated, reason = "the tests are built with one provider of cryptography")]
fn a_reload_changes_the_certificate_and_drops_no_connection() {
    let ours = Certificates::new();
    let server = Server::start(&format!("-Z {}", ours.options()));
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(ours.path("ca")).unwrap()).unwrap();
    let config =
        rustls::ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    let tls =
        rustls::ClientConnection::new(Arc::new(config), server.address().ip().into()).unwrap();
    let mut old = BufReader::new(rustls::StreamOwned::new(
        tls,
        TcpStream::connect(server.address()).unwrap(),
    ));
    let mut ask = |command: &str| {
        write!(old.get_mut(), "{command}\r\n").unwrap();
        old.by_ref().lines().next().unwrap().unwrap()
    };

    std::fs::write(ours.path("key"), "half a key").unwrap();
    assert!(ask("refresh_certs").starts_with("SERVER_ERROR"));
    assert_eq!(over_tls(server.address(), &ours, None), "passed");
    ours.renew();
    assert_eq!(over_tls(server.address(), &ours, None), "refused");
    assert_eq!(ask("refresh_certs"), "OK");
    assert_eq!(over_tls(server.address(), &ours, None), "passed");
    ours.renew();
    server.process.signal(Signal::SIGHUP);
    eventually("the certificate is reloaded", || {
        over_tls(server.address(), &ours, None) == "passed"
    });
    assert_eq!(ask("mn"), "MN");
}

#[test]
fn peers_and_https_refuse_an_untrusted_certificate_and_a_missing_token() {
    let (ours, theirs) = (Certificates::new(), Certificates::new());
    let node = |name: &str, flags: String| {
        let secure = "--cluster-tls --http-tls --http-token letmein -o ssl_verify_mode=2";
        Server::start(&format!(
            "--cluster-listen 127.0.0.1:0 --http-listen 127.0.0.1:0 --node-name {name} {secure} {flags}"
        ))
    };
    let first = node("first", ours.options());
    let join = format!("--join {}", first.listener("cluster"));
    let second = node("second", format!("{join} {}", ours.options()));
    // It trusts the cluster, but the cluster does not trust it.
    let stranger =
        node("stranger", format!("{join} {} --ssl-ca-cert {}", theirs.options(), ours.path("ca")));
    let admin = |shows: &Certificates, arguments: &str| {
        let (url, ca) = (format!("https://{}", first.listener("http")), ours.path("ca"));
        let flags = [
            "admin",
            "--url",
            &url,
            "--ca",
            &ca,
            "--cert",
            &shows.path("cert"),
            "--key",
            &shows.path("key"),
        ];
        command().args(flags).args(arguments.split(' ')).output().unwrap()
    };

    assert!(admin(&ours, "--token letmein add second").status.success());
    first.client().set_many("k", 0..100, 0, 30_000);
    assert_eq!(second.client().get_many("k", 0..100).len(), 100);
    assert!(second.client().stat("curr_items") > 0);
    assert_eq!(stranger.client().get("k1"), None);
    let status = String::from_utf8(admin(&ours, "--token letmein status").stdout).unwrap();
    assert!(status.contains("second") && !status.contains("stranger"), "{status}");

    for (shows, arguments) in
        [(&ours, "status"), (&ours, "--token wrong keys"), (&theirs, "--token letmein status")]
    {
        assert!(!admin(shows, arguments).status.success(), "{arguments}");
    }
}
