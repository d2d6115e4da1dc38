//! Gathering the numbers behind `stats`, `/metrics` and the console from a server's parts.

use super::credentials::Credentials;
use super::node::Node;
use crate::base::Step;
use crate::telemetry::{Counter, CounterSet, Figures, Source, report};

pub(crate) fn figures(node: &Node) -> Figures {
    let (mut figures, now) = (Figures::default(), node.clock.now());
    let (store, accepts) = (node.store.stats(now), &node.net.accepts);
    let (events, total) = (store.events, |counter| node.telemetry.counters.total(counter));
    let (outages, outage_time) = accepts.outages();
    report! { figures.gauge:
        "uptime" "Seconds since the start, rounded up." => node.clock.uptime().as_secs() + 1,
        "time" "The system's time, in Unix seconds." => Step::measure().unix_time(now),
        "pid" "The id of the process." => std::process::id(),
        "pointer_size" "Bits in an address." => usize::BITS,
        "accepting_conns" "0 while new connections are turned away." => accepts.is_accepting(),
        "connection_limit_reached" "1 while clients are refused because of -c." => accepts.limit.stands(),
        "accept_failing" "1 while accepting fails, as for want of descriptors." => accepts.errors.stands(),
        "connection_structures" "The same as curr_connections." => node.net.connections.len(),
        "max_connections" "The limit on connections." => node.config.max_connections,
        "curr_connections" "Open connections." => node.net.connections.len(),
        "threads" "Worker threads." => node.config.threads,
        "limit_maxbytes" "The memory limit." => node.store.limit_bytes(),
        "used_bytes" "Memory counted against the limit." => node.store.used_bytes(),
        "bytes" "Memory in items, with their keys and headers." => store.census.bytes,
        "hash_bytes" "Memory in the index." => store.index_bytes,
        "history_bytes" "Memory in the policy's history of departed keys." => store.history_bytes,
        "curr_items" "Items held." => store.census.items,
        "evicted_time" "Seconds for which the last evicted item had gone unused." => events.evicted_idle_seconds,
    }
    Counter::ALL.iter().for_each(|&(it, name, help)| figures.counter(name, help, total(it)));
    report! { figures.counter:
        "listen_disabled_num" "Times that accepting_conns fell to 0." => outages,
        "time_in_listen_disabled_us" "Time for which accepting_conns was 0." => outage_time.as_micros(),
        "cmd_get" "Keys read." => total(Counter::GetHits) + total(Counter::GetMisses),
        "cmd_touch" "Keys touched." => total(Counter::TouchHits) + total(Counter::TouchMisses),
        "get_expired" "Requests that came upon an expired item." => events.met_expired,
        "total_items" "Items stored." => events.stored,
        "evictions" "Live items removed to make room." => events.evicted,
        "evicted_unfetched" "Evicted items that were never read." => events.evicted_unfetched,
        "evicted_nonzero" "Evicted items that had an expiry." => events.evicted_with_ttl,
        "reclaimed" "Expired items removed." => events.expired,
        "expired_unfetched" "Expired items that were never read." => events.expired_unfetched,
    }
    let version = [("version", env!("CARGO_PKG_VERSION"))];
    figures.metric("build_info", "The running version, as a label.", &version, 1.0);
    node.cluster.iter().for_each(|it| it.report(&mut figures));
    node.features.sources.iter().for_each(|it| it.report(&mut figures));
    Credentials::of(&node.config, node.net.tls.as_ref()).report(&mut figures);
    figures
}
