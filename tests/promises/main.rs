//! The two promises to users of a release: what it offered keeps working, and what it stored or
//! sends is still read. `docs/testing.md` says how to add to them.
//!
//! With `TEST_SERVER_BIN` set to a released program, every test but `library` runs against that.

mod command_line;
mod library;
mod names;
mod peer;
mod stored;
#[allow(dead_code, unused_imports, unused_macros, reason = "`tests/wire` uses the rest")]
#[path = "../wire/support/mod.rs"]
mod support;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use socket2::{Domain, Socket, Type};

use crate::support::etcd::Etcd;

fn fixture_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1").join(name)
}

fn fixture(name: &str) -> String {
    std::fs::read_to_string(fixture_path(name)).expect(name)
}

/// A loopback port that refuses connections, and that nothing else can take while this lasts.
struct ClosedPort(Socket);

impl ClosedPort {
    fn new() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from((Etcd::own_host(), 0)).into()).unwrap();
        Self(socket)
    }

    fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap().as_socket().unwrap()
    }
}
