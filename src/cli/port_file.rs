//! The file in which memcached tells test harnesses the ports that it was given.

use std::path::Path;

use crate::Server;

const VARIABLE: &str = "MEMCACHED_PORT_FILENAME";

/// As with memcached, a failure is only logged, and the file stays after the server has stopped.
pub(super) fn write(server: &Server) {
    let Some(path) = std::env::var_os(VARIABLE).filter(|path| !path.is_empty()) else { return };
    let tcp = server.addresses().map(|address| ("TCP", address));
    let udp = server.udp_addresses().iter().map(|&address| ("UDP", address));
    let lines = tcp.chain(udp).map(|(transport, address)| {
        let family = if address.is_ipv6() { "INET6" } else { "INET" };
        format!("{transport} {family}: {}\n", address.port())
    });
    let (path, text) = (Path::new(&path), lines.collect::<String>());
    if !text.is_empty()
        && let Err(error) = super::pid_file::replace(path, &text)
    {
        tracing::warn!("cannot write {}, which {VARIABLE} names: {error}", path.display());
    }
}
