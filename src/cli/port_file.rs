//! The file in which memcached tells test harnesses the ports that it was given.

use std::path::Path;

use crate::config::Config;

const VARIABLE: &str = "MEMCACHED_PORT_FILENAME";

/// As with memcached, a failure is only logged, and the file stays after the server has stopped.
pub(super) fn write(config: &Config) {
    let Some(path) = std::env::var_os(VARIABLE).filter(|path| !path.is_empty()) else { return };
    let tcp = config.listen.iter().map(|listen| ("TCP", listen.address));
    let udp = config.udp.iter().map(|&address| ("UDP", address));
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
