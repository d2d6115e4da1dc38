//! The list of nodes that ElastiCache-style clients ask for.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::net::lookup_host;
use tokio::time::{Instant, timeout, timeout_at};

use super::Routing;
use crate::base::{Expiry, Found, Marks, Meta, Outcome, Seconds};
use crate::cluster::map::Map;
use crate::peer::Done;

/// How often the members' names are looked up again.
const REFRESH: Duration = Duration::from_secs(30);
const LOOKUP_LIMIT: Duration = Duration::from_secs(5);

/// The list's version for a cluster that is founded `now`.
///
/// Some clients ignore a list whose version is not above the last that they saw, even after the whole
/// cluster has been restarted. So it starts at the quarter-seconds since 2026, which outrun any
/// cluster's changes, and fit the 31 bits that some clients read until 2043.
pub(crate) fn first_version(now: Seconds) -> u64 {
    const START_OF_2026: Seconds = 1_767_225_600;
    1 + 4 * u64::from(now.saturating_sub(START_OF_2026))
}

/// The addresses of the members that give their clients a name. Many clients dial only the address.
#[derive(Default)]
pub(crate) struct Addresses(Mutex<BTreeMap<String, Option<IpAddr>>>);

impl Addresses {
    /// The list's version on one line, then `host|ip|port` for each active member on the next. A
    /// name with no known address stands in for it, since most clients can dial that too.
    pub(crate) fn describe(&self, map: &Map) -> String {
        let known = self.0.lock();
        let describe = |(host, port): &(String, u16)| match known.get(host).copied().flatten() {
            Some(ip) => format!("{host}|{ip}|{port}"),
            None => format!("{host}|{host}|{port}"),
        };
        let nodes = map.active().filter_map(|it| it.profile.client_address.as_ref());
        format!(
            "{}\n{}\n",
            map.discovery_version,
            nodes.map(describe).collect::<Vec<_>>().join(" ")
        )
    }
}

impl Routing {
    /// The outcome of a read of the key that lists the nodes, once there is a map.
    pub(crate) async fn list_nodes(&self) -> Done {
        let (map, accessed) = (self.ownership.first_map().await, self.ownership.local.now());
        let (text, cas) = (self.addresses.describe(&map), map.discovery_version);
        let meta = Meta { flags: 0, cas, expiry: Expiry::NEVER, accessed, marks: Marks::NONE };
        (Outcome::Found(Found::without_value(meta, text.len())), text.into())
    }

    /// Keeps the members' addresses current.
    pub(crate) async fn run(&self) {
        let (mut views, mut refresh_at) = (self.ownership.subscribe(), Instant::now());
        loop {
            views.mark_unchanged();
            let (map, known) = (self.ownership.first_map().await, self.addresses.0.lock().clone());
            let is_due = refresh_at <= Instant::now();
            let hosts = map.members.iter().filter_map(|it| it.profile.client_address.as_ref());
            let names = hosts.map(|(host, _)| host).filter(|host| host.parse::<IpAddr>().is_err());
            let lookups = names.map(async |name| {
                let address = match known.get(name) {
                    Some(&address) if !is_due => address,
                    old => look_up(name).await.or(old.copied().flatten()),
                };
                (name.clone(), address)
            });
            let found = join_all(lookups.collect::<Vec<_>>()).await;
            *self.addresses.0.lock() = found.into_iter().collect();
            if is_due {
                refresh_at = Instant::now() + REFRESH;
            }
            let _ = timeout_at(refresh_at, views.changed()).await;
        }
    }
}

/// An IPv4 address if there is one, which is all that some clients can read.
async fn look_up(name: &str) -> Option<IpAddr> {
    let found = timeout(LOOKUP_LIMIT, lookup_host((name, 0))).await.ok()?.ok()?;
    found.map(|it| it.ip()).min_by_key(|ip| (ip.is_ipv6(), *ip))
}
