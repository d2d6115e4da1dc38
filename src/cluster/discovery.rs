//! The list of nodes that ElastiCache-style clients ask for.

use std::net::IpAddr;

use super::map::Map;

/// The list's version on one line, then `host|ip|port` for each active member on the next.
pub(super) fn describe(map: &Map) -> String {
    let describe = |(host, port): &(String, u16)| {
        let ip = if host.parse::<IpAddr>().is_ok() { host } else { "" };
        format!("{host}|{ip}|{port}")
    };
    let nodes: Vec<_> =
        map.active().filter_map(|it| it.profile.client_address.as_ref()).map(describe).collect();
    format!("{}\n{}\n", map.discovery_version, nodes.join(" "))
}
