//! The figures behind `stats` and `/metrics`.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeVal;
use parking_lot::Mutex;

use super::net::listener::tcp_name;
use super::node::Node;
use crate::base::clock::Step;
use crate::cluster::Cluster;
use crate::cluster::counts::COUNTS;
use crate::cluster::map::Role;
use crate::coded::ledger::Totals;
use crate::config::Protocol;
use crate::config::tls::Tls;
use crate::copies::holder::Borrower;
use crate::protocol::VERSION;
use crate::protocol::dump::CLASS;
use crate::telemetry::requests::{COUNTERS, Counter};

type Rows = Vec<(String, String)>;

macro_rules! rows {
    ($($name:expr => $value:expr,)*) => { vec![$(($name.to_string(), $value.to_string()),)*] };
}

/// One number, under memcached's name for it where there is one.
pub(crate) struct Figure {
    pub name: &'static str,
    pub help: &'static str,
    /// Whether it only ever rises.
    pub is_counter: bool,
    pub value: u64,
}

impl Figure {
    fn gauge((name, help, value): (&'static str, &'static str, u64)) -> Self {
        Self { name, help, is_counter: false, value }
    }

    fn counter(parts: (&'static str, &'static str, u64)) -> Self {
        Self { is_counter: true, ..Self::gauge(parts) }
    }
}

#[derive(Default)]
pub(super) struct Baseline {
    /// Each counter's value at the last `stats reset`. Prometheus goes on seeing the full counts.
    at_reset: Mutex<HashMap<&'static str, u64>>,
    /// A chunk's miss takes back some of what the hits before it saved, but a counter must not fall.
    most_saved_ms: AtomicU64,
}

pub(crate) fn figures(node: &Node) -> Vec<Figure> {
    let now = node.clock.now();
    let store = node.store.stats(now);
    let (events, total) = (store.events, |counter| node.counters.total(counter));
    let (accepts, (outages, outage_time)) = (&node.accepts, node.accepts.outages());
    let failing_origins = origin_faults(node).filter(|&(_, stands)| stands);
    let gauges = [
        ("uptime", "Seconds since the start, rounded up.", node.clock.uptime().as_secs() + 1),
        ("time", "The system's time, in Unix seconds.", Step::measure().unix_time(now).into()),
        ("pid", "The id of the process.", std::process::id().into()),
        ("pointer_size", "Bits in an address.", usize::BITS.into()),
        (
            "accepting_conns",
            "0 while new connections are turned away.",
            accepts.is_accepting().into(),
        ),
        (
            "connection_limit_reached",
            "1 while clients are refused because of -c.",
            accepts.limit.stands().into(),
        ),
        (
            "accept_failing",
            "1 while accepting fails, as for want of descriptors.",
            accepts.errors.stands().into(),
        ),
        ("origins_failing", "Origins that cannot be read from.", failing_origins.count() as u64),
        ("connection_structures", "The same as curr_connections.", node.connections.len() as u64),
        ("max_connections", "The limit on connections.", node.config.max_connections as u64),
        ("curr_connections", "Open connections.", node.connections.len() as u64),
        ("threads", "Worker threads.", node.config.threads as u64),
        ("limit_maxbytes", "The memory limit.", node.store.limit_bytes() as u64),
        ("used_bytes", "Memory counted against the limit.", node.store.used_bytes() as u64),
        ("bytes", "Memory in items, with their keys and headers.", store.census.bytes),
        ("hash_bytes", "Memory in the index.", store.index_bytes),
        ("history_bytes", "Memory in the policy's history of departed keys.", store.history_bytes),
        ("curr_items", "Items held.", store.census.items),
        (
            "evicted_time",
            "Seconds for which the last evicted item had gone unused.",
            events.evicted_idle_seconds,
        ),
    ];
    let counters = [
        ("listen_disabled_num", "Times that accepting_conns fell to 0.", outages),
        (
            "time_in_listen_disabled_us",
            "Time for which accepting_conns was 0.",
            outage_time.as_micros() as u64,
        ),
        ("cmd_get", "Keys read.", total(Counter::GetHits) + total(Counter::GetMisses)),
        ("cmd_touch", "Keys touched.", total(Counter::TouchHits) + total(Counter::TouchMisses)),
        ("get_expired", "Requests that came upon an expired item.", events.met_expired),
        ("total_items", "Items stored.", events.stored),
        ("evictions", "Live items removed to make room.", events.evicted),
        ("evicted_unfetched", "Evicted items that were never read.", events.evicted_unfetched),
        ("evicted_nonzero", "Evicted items that had an expiry.", events.evicted_with_ttl),
        ("reclaimed", "Expired items removed.", events.expired),
        ("expired_unfetched", "Expired items that were never read.", events.expired_unfetched),
    ];
    let counted = COUNTERS.iter().map(|&(counter, name, help)| (name, help, total(counter)));
    let sharing = node.cluster.iter().flat_map(|cluster| sharing(node, cluster));
    let gauges =
        gauges.into_iter().chain(node.cluster.as_deref().into_iter().flat_map(cluster_gauges));
    let coded = store.chunks.into_iter().flat_map(|(totals, bytes)| coded(node, totals, bytes));
    let tls = node.tls.as_deref().into_iter().flat_map(tls_figures);
    let counters = counted.chain(counters).map(Figure::counter);
    gauges.map(Figure::gauge).chain(counters).chain(coded).chain(sharing).chain(tls).collect()
}

fn tls_figures(tls: &Tls) -> [Figure; 2] {
    let (age, sessions) = (tls.seconds_since_refresh(), tls.new_sessions());
    [
        Figure::gauge((
            "time_since_server_cert_refresh",
            "Seconds since the certificate was read.",
            age,
        )),
        Figure::counter(("ssl_new_sessions", "TLS sessions that were not resumed ones.", sessions)),
    ]
}

/// Each origin that is read through, and whether it is failing.
pub(crate) fn origin_faults(node: &Node) -> impl Iterator<Item = (&str, bool)> {
    node.objects.iter().flat_map(|it| &it.faults).map(|(name, fault)| (&**name, fault.stands()))
}

/// The name and meaning of each kind of processor time, and the seconds to six places.
pub(crate) fn processor_times() -> impl Iterator<Item = (&'static str, &'static str, String)> {
    let seconds = |time: TimeVal| format!("{}.{:06}", time.tv_sec(), time.tv_usec());
    getrusage(UsageWho::RUSAGE_SELF).into_iter().flat_map(move |usage| {
        [
            ("rusage_user", "Processor time outside the kernel.", seconds(usage.user_time())),
            ("rusage_system", "Processor time in the kernel.", seconds(usage.system_time())),
        ]
    })
}

/// The figures of copies and cooperation.
fn sharing(node: &Node, cluster: &Cluster) -> Vec<Figure> {
    let copies = cluster.borrower.as_ref().map(Borrower::table).map(|it| (it.copies(), it.bytes()));
    let ((copies, copy_bytes), blocks) =
        (copies.unwrap_or_default(), node.store.shelf_totals(node.clock.now()));
    let gauges = [
        ("copy_items", "Copies held of other nodes' keys.", copies as u64),
        ("copy_bytes", "Memory in copies, and in counts of reads.", copy_bytes as u64),
        (
            "copy_lent_keys",
            "Keys of this node on which others hold a lease.",
            cluster.lent_keys() as u64,
        ),
        ("cooperative_items", "Blocks held.", blocks.blocks),
        ("cooperative_originals", "Blocks held as the original.", blocks.originals),
        ("cooperative_dead", "Blocks held that have gone unread for their lifetime.", blocks.dead),
        ("cooperative_bytes", "Memory in blocks.", blocks.bytes),
        (
            "cooperative_digest_bytes",
            "Memory in other nodes' digests.",
            cluster.digest_bytes() as u64,
        ),
    ];
    let counted = COUNTS.iter().map(|&(count, name, help)| (name, help, cluster.counts.get(count)));
    gauges.map(Figure::gauge).into_iter().chain(counted.map(Figure::counter)).collect()
}

/// All are 0 until the node has reached its cluster.
fn cluster_gauges(cluster: &Cluster) -> Vec<(&'static str, &'static str, u64)> {
    let (epoch, counts) = cluster.view().map_or((0, [0; 4]), |view| {
        let map = &view.map;
        let owned = map.owners.iter().filter(|&&owner| Some(owner) == view.me).count();
        (map.epoch, [map.members.len(), map.owners.len(), owned, map.moves().len()])
    });
    let [members, partitions, owned, moves] = counts.map(|count| count as u64);
    let of_map = [
        ("cluster_epoch", "The number of the newest cluster map seen.", epoch),
        ("cluster_members", "Members of the cluster, in any role.", members),
        ("cluster_partitions", "Partitions in the cluster.", partitions),
        ("cluster_partitions_owned", "Partitions that this node owns.", owned),
        ("cluster_moves_remaining", "Moves that the running plan has yet to make.", moves),
    ];
    of_map.into_iter().chain(cluster.gauges()).collect()
}

/// The node's role, if it is a member of a cluster.
pub(crate) fn role(cluster: &Cluster) -> Option<Role> {
    let view = cluster.view()?;
    Some(view.map.member(view.me?)?.role)
}

/// The figures of the `samplex` policy.
fn coded(node: &Node, totals: Totals, bytes: u64) -> [Figure; 5] {
    let saved = totals.saved_ms.round() as u64;
    let saved = node.baseline.most_saved_ms.fetch_max(saved, Relaxed).max(saved);
    let waited = totals.waited_ms.round() as u64;
    [
        ("coded_bytes", "Memory in chunks of erasure-coded items.", false, bytes),
        ("coded_requests", "Requests for erasure-coded items.", true, totals.requests),
        ("coded_saved_ms", "Waiting that cached chunks saved.", true, saved),
        ("coded_waited_ms", "Waiting for missing chunks.", true, waited),
        ("coded_decisions", "Times that the solver shared out room.", true, totals.decisions),
    ]
    .map(|(name, help, is_counter, value)| Figure { name, help, is_counter, value })
}

pub(super) fn reset(node: &Node) {
    let counters = figures(node).into_iter().filter(|figure| figure.is_counter);
    *node.baseline.at_reset.lock() = counters.map(|figure| (figure.name, figure.value)).collect();
}

fn since_reset(node: &Node) -> Vec<(&'static str, u64)> {
    let figures = figures(node);
    let baseline = node.baseline.at_reset.lock();
    let before = |name| baseline.get(name).copied().unwrap_or(0);
    figures
        .iter()
        .map(|figure| (figure.name, figure.value.saturating_sub(before(figure.name))))
        .collect()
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
        b"origins" => {
            let row = |(name, ms)| (format!("{name}:latency_ms"), format!("{ms:.3}"));
            node.latencies.all().into_iter().map(row).collect()
        }
        b"sizes" => {
            let census = node.store.stats(node.clock.now()).census;
            census.sizes().map(|(bytes, count)| (bytes.to_string(), count.to_string())).collect()
        }
        _ => return None,
    })
}

/// Any number that is added here, and not to [`figures`], is missing from `/metrics`.
fn general(node: &Node) -> Rows {
    let mut rows = rows!["version" => VERSION, "tidecache_version" => env!("CARGO_PKG_VERSION"),];
    rows.extend(processor_times().map(|(name, _, seconds)| (name.to_owned(), seconds)));
    if let Some(cluster) = &node.cluster {
        rows.extend(rows!["cluster_role" => role(cluster).map_or("joining", Role::name),]);
    }
    rows.extend(
        since_reset(node).into_iter().map(|(name, value)| (name.to_owned(), value.to_string())),
    );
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
        "detail_enabled" => yes(node.prefixes.is_enabled()),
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
        "policy" => node.policy.lock(),
        "shards" => node.store.shard_count(),
    ];
    let of_tls = node.tls.iter().flat_map(|tls| tls.settings());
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
    let (pages, room) = (
        figures["bytes"].div_ceil(PAGE),
        figures["limit_maxbytes"].saturating_sub(figures["used_bytes"]),
    );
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
    class
        .chain(
            rows!["active_slabs" => u8::from(active), "total_malloced" => figures["used_bytes"],],
        )
        .collect()
}

fn connections(node: &Node) -> Rows {
    let (config, now) = (&node.config, node.clock.now());
    let unix = config.unix_socket.iter().map(|path| format!("unix:{}", path.display()));
    let streams = config.listen.iter().map(|listen| tcp_name(listen.address)).chain(unix);
    let udp = config
        .udp
        .iter()
        .map(|&address| (tcp_name(address).replacen("tcp", "udp", 1), "conn_read"));
    let listeners: Vec<_> = streams.map(|name| (name, "conn_listening")).chain(udp).collect();
    let mut rows = Rows::new();
    for (id, (address, state)) in listeners.iter().enumerate() {
        rows.extend(rows![
            format!("{id}:addr") => address,
            format!("{id}:state") => state,
            format!("{id}:secs_since_last_cmd") => now - node.clock.started(),
        ]);
    }
    for (id, client) in node.connections.clients() {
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
