//! Real clients and tools, unchanged. The programs that drive them are in `tests/clients`.
//!
//! Each check takes the address of an empty server.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::server::output_of;
use crate::support::{Client, Server, VERSION};

/// Debian's own, which sees the modules that apt installs.
pub const PYTHON: &str = "/usr/bin/python3";

pub fn memccapable(address: SocketAddr) {
    let (host, port) = (address.ip().to_string(), address.port().to_string());
    let report =
        output_of(Command::new("memccapable").args(["-h", &host, "-p", &port, "-t", "60"]));
    assert_eq!(report.matches("[pass]").count(), 54, "{report}");
}

pub fn program(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clients").join(name)
}

fn run(mut interpreter: Command, name: &str, address: SocketAddr, protocol: &str) {
    interpreter.arg(program(name));
    interpreter.args([&address.ip().to_string(), &address.port().to_string(), protocol]);
    assert_eq!(output_of(&mut interpreter), "passed\n");
}

pub fn pymemcache(address: SocketAddr) {
    run(Command::new(PYTHON), "use_pymemcache.py", address, "text");
}

pub fn pylibmc(address: SocketAddr, protocol: &str) {
    run(Command::new(PYTHON), "use_pylibmc.py", address, protocol);
}

pub fn dalli(address: SocketAddr) {
    run(Command::new("ruby"), "use_dalli.rb", address, "binary");
}

pub fn php(address: SocketAddr, protocol: &str) {
    run(Command::new("php"), "use_php.php", address, protocol);
}

pub fn memcached_tool(address: SocketAddr) {
    let tool = |mode: &str| {
        let mut tool = Command::new("/usr/share/memcached/scripts/memcached-tool");
        output_of(tool.args([&address.to_string(), mode]))
    };
    let has_row = |table: &str, wanted: &dyn Fn(&[&str]) -> bool| {
        table.lines().any(|row| wanted(&row.split_whitespace().collect::<Vec<_>>()))
    };
    let mut client = Client::connect(address);
    client.set("plain", "one");
    assert_eq!(client.store("set 50%/é 7 0", "two"), "STORED");

    let classes = tool("display");
    let is_class_of_two = |row: &[&str]| matches!(row, ["1", _, _, _, "2", _, "0", _, "0"]);
    assert!(has_row(&classes, &is_class_of_two), "{classes}");

    let stats = tool("stats");
    assert!(has_row(&stats, &|row| row == ["curr_items", "2"]), "{stats}");
    assert!(has_row(&stats, &|row| row == ["version", VERSION]), "{stats}");

    let dump = tool("dump");
    let (first, second) = ("add plain 0 0 3\r\none\r\n", "add 50%/é 7 0 3\r\ntwo\r\n");
    assert!([[first, second].concat(), [second, first].concat()].contains(&dump), "{dump}");
}

macro_rules! on_a_fresh_server {
    ($($name:ident: $check:ident($($protocol:literal)?),)+) => {
        $(#[test]
        fn $name() {
            $check(Server::start("").address() $(, $protocol)?);
        })+
    };
}

on_a_fresh_server! {
    memccapable_passes_every_check: memccapable(),
    pymemcache_works: pymemcache(),
    pylibmc_works_in_text: pylibmc("text"),
    pylibmc_works_in_binary: pylibmc("binary"),
    dalli_works: dalli(),
    php_works_in_text: php("text"),
    php_works_in_binary: php("binary"),
    memcached_tool_displays_and_dumps: memcached_tool(),
}
