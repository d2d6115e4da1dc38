//! The replies to `stats` and its groups, in memcached's forms.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use super::figures::figures;
use super::net::listener::tcp_name;
use super::node::Node;
use crate::cluster::map::Role;
use crate::config::Protocol;
use crate::protocol::VERSION;
use crate::protocol::dump::CLASS;
use crate::telemetry::Rows;
use crate::telemetry::metrics::processor_times;

macro_rules! rows {
    ($($name:expr => $value:expr,)*) => { vec![$(($name.to_string(), $value.to_string()),)*] };
}

fn since_reset(node: &Node) -> Vec<(&'static str, u64)> {
    node.telemetry.since_reset(figures(node))
}

/// The reply to `stats GROUP`, or `None` for an unknown group.
pub(super) fn group(node: &Node, group: &[u8]) -> Option<Rows> {
    Some(match group {
        b"" => general(node),
        b"settings" => settings(node),
        b"items" => {
            let age = ("age", node.store.stats(node.clock.now()).oldest_idle_seconds);
            items(&since_reset(node).into_iter().chain([age]).collect())
        }
        b"slabs" => slabs(&since_reset(node).into_iter().collect()),
        b"conns" => connections(node),
        b"sizes" => {
            let census = node.store.stats(node.clock.now()).census;
            census.sizes().map(|(bytes, count)| (bytes.to_string(), count.to_string())).collect()
        }
        _ => return node.features.sources.iter().find_map(|it| it.group(group)),
    })
}

/// Any number that is added here, and not to [`figures`], is missing from `/metrics`.
fn general(node: &Node) -> Rows {
    let mut rows = rows!["version" => VERSION, "tidecache_version" => env!("CARGO_PKG_VERSION"),];
    let times = processor_times().map(|(name, _, seconds)| (name.into(), format!("{seconds:.6}")));
    rows.extend(times);
    if let Some(cluster) = &node.cluster {
        let role = cluster.membership.role().map_or("joining", Role::name);
        rows.extend(rows!["cluster_role" => role,]);
    }
    rows.extend(since_reset(node).into_iter().map(|(name, it)| (name.into(), it.to_string())));
    // Some clients take the first line for the sign of a good reply.
    rows.sort_by_key(|(name, _)| name != "pid");
    rows
}

fn settings(node: &Node) -> Rows {
    let config = &node.config;
    let yes = |on: bool| if on { "yes" } else { "no" };
    // Tools split each line at its spaces.
    let word = |text: &[u8]| text.escape_ascii().to_string().replace(' ', "%20");
    let interfaces: Vec<_> =
        config.listen.iter().map(|listen| listen.address.ip().to_string()).collect();
    let path = |path: &Option<PathBuf>| {
        path.as_ref().map_or("NULL".to_owned(), |path| word(path.as_os_str().as_encoded_bytes()))
    };
    let mut rows = rows![
        "maxbytes" => node.store.limit_bytes(),
        "maxconns" => config.max_connections,
        "tcpport" => config.listen.first().map_or(0, |listen| listen.address.port()),
        "udpport" => config.udp.first().map_or(0, |address| address.port()),
        "inter" => if interfaces.is_empty() { "NULL".to_owned() } else { interfaces.join(",") },
        "verbosity" => node.verbosity(),
        "evictions" => if config.evictions { "on" } else { "off" },
        "domain_socket" => path(&config.unix_socket),
        "umask" => format!("{:o}", config.unix_mode),
        "shutdown_command" => yes(config.allow_shutdown),
        "num_threads" => config.threads,
        "stat_key_prefix" => word(&[config.detail_delimiter]),
        "detail_enabled" => yes(node.telemetry.prefixes.is_enabled()),
        "reqs_per_event" => config.batches_per_turn,
        "cas_enabled" => yes(config.cas),
        "tcp_backlog" => config.backlog,
        "binding_protocol" => match config.protocol {
            Protocol::Auto => "auto-negotiate",
            Protocol::Ascii => "ascii",
            Protocol::Binary => "binary",
        },
        "auth_enabled_sasl" => yes(config.logins.is_some()),
        "auth_enabled_ascii" => yes(config.logins.is_some()),
        "ssl_enabled" => yes(config.tls.as_ref().is_some_and(|tls| tls.clients)),
        "item_size_max" => config.max_item_bytes,
        "maxconns_fast" => "yes",
        "flush_enabled" => yes(config.allow_flush),
        "dump_enabled" => yes(config.allow_dump),
        "idle_timeout" => config.idle_timeout.map_or(0, |limit| limit.as_secs()),
        "track_sizes" => "yes",
        "client_flags_size" => 4,
        "memory_file" => path(&config.snapshot),
        "policy" => node.policies.current(),
        "shards" => node.store.shard_count(),
    ];
    let of_tls = node.net.tls.iter().flat_map(|tls| tls.settings());
    rows.extend(of_tls.map(|(name, value)| (name.to_owned(), word(value.as_bytes()))));
    rows
}

fn items(figures: &HashMap<&str, u64>) -> Rows {
    if figures["curr_items"] == 0 {
        return Rows::new();
    }
    let renamed = [
        ("number", "curr_items"),
        ("mem_requested", "bytes"),
        ("evicted", "evictions"),
        ("outofmemory", "store_no_memory"),
    ];
    let same = [
        "age",
        "evicted_nonzero",
        "evicted_time",
        "evicted_unfetched",
        "reclaimed",
        "expired_unfetched",
    ];
    let rows = renamed.into_iter().chain(same.map(|name| (name, name)));
    rows.map(|(name, source)| (format!("items:{CLASS}:{name}"), figures[source].to_string()))
        .collect()
}

/// All items as one class, whose chunk is the mean item and whose page is a mebibyte.
fn slabs(figures: &HashMap<&str, u64>) -> Rows {
    const PAGE: u64 = 1 << 20;
    let (items, active) = (figures["curr_items"], figures["curr_items"] + figures["cmd_set"] > 0);
    let chunk_size = figures["bytes"].checked_div(items).unwrap_or(0);
    let pages = figures["bytes"].div_ceil(PAGE);
    let room = figures["limit_maxbytes"].saturating_sub(figures["used_bytes"]);
    // Tools call a class full if it has no free chunk. A cache that evicts keeps a little room.
    let free = match (pages * PAGE).checked_div(chunk_size) {
        Some(chunks) if room >= chunk_size + PAGE.min(figures["limit_maxbytes"] / 16) => {
            chunks.saturating_sub(items).max(1)
        }
        _ => 0,
    };
    let shape = [
        ("chunk_size", chunk_size),
        ("chunks_per_page", PAGE.checked_div(chunk_size).unwrap_or(0)),
        ("total_pages", pages),
        ("total_chunks", items + free),
        ("used_chunks", items),
        ("free_chunks", free),
        ("free_chunks_end", 0),
    ];
    let counts = [
        "get_hits",
        "cmd_set",
        "delete_hits",
        "incr_hits",
        "decr_hits",
        "cas_hits",
        "cas_badval",
        "touch_hits",
    ];
    let class =
        shape.into_iter().chain(counts.map(|name| (name, figures[name]))).filter(|_| active);
    let class = class.map(|(name, value)| (format!("{CLASS}:{name}"), value.to_string()));
    let totals =
        rows!["active_slabs" => u8::from(active), "total_malloced" => figures["used_bytes"],];
    class.chain(totals).collect()
}

fn connections(node: &Node) -> Rows {
    let (config, now) = (&node.config, node.clock.now());
    let unix = config.unix_socket.iter().map(|path| format!("unix:{}", path.display()));
    let streams = config.listen.iter().map(|listen| tcp_name(listen.address)).chain(unix);
    let udp = config.udp.iter().map(|&it| (tcp_name(it).replacen("tcp", "udp", 1), "conn_read"));
    let listeners: Vec<_> = streams.map(|name| (name, "conn_listening")).chain(udp).collect();
    let mut rows = Rows::new();
    for (id, (address, state)) in listeners.iter().enumerate() {
        rows.extend(rows![
            format!("{id}:addr") => address,
            format!("{id}:state") => state,
            format!("{id}:secs_since_last_cmd") => now - node.clock.started(),
        ]);
    }
    for (id, client) in node.net.connections.clients() {
        let id = listeners.len() as u64 + id;
        rows.extend(rows![
            format!("{id}:addr") => client.address,
            format!("{id}:listen_addr") => client.listener,
            format!("{id}:state") => if client.blocked.load(Relaxed) { "conn_mwrite" } else { "conn_waiting" },
            format!("{id}:secs_since_last_cmd") => now.saturating_sub(client.last_command.load(Relaxed)),
        ]);
    }
    rows
}
