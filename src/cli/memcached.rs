//! The flags and `-o` options of memcached 1.6 that are not settings here.
//!
//! One that only tunes memcached's internals is accepted and reported. One that promises security
//! or keeps data is refused, since starting without it would break that promise unseen.

use crate::config::settings;
use crate::config::value::did_you_mean;

const NO_DISK: &str =
    "tidecache keeps no items on disk; remove this option and size -m to hold them";
const NO_PROXY: &str = "tidecache has no Lua proxy; keep memcached for this role";
const NO_SANDBOX: &str = "tidecache does not filter its system calls; remove this option and let the service manager do so";
const NO_MARK: &str =
    "tidecache does not mark its sockets; remove this option and have the firewall match the port";

/// A flag that has no effect.
pub(super) struct Flag {
    pub short: char,
    pub long: &'static str,
    pub takes_value: bool,
}

pub(super) const FLAGS: &[Flag] = &[
    Flag { short: 'f', long: "slab-growth-factor", takes_value: true },
    Flag { short: 'n', long: "slab-min-size", takes_value: true },
    Flag { short: 'L', long: "enable-largepages", takes_value: false },
    Flag { short: 'N', long: "napi-ids", takes_value: true },
    Flag { short: 'W', long: "disable-watch", takes_value: false },
];

/// All of memcached's long flags. Our settings have a short flag only where memcached has it.
pub(super) fn long_flags() -> impl Iterator<Item = String> {
    // `-D` has no long form there.
    let shared = settings::all().filter(|setting| setting.short.is_some_and(|short| short != 'D'));
    let others =
        FLAGS.iter().map(|flag| flag.long).chain(["extended", "help", "license", "version"]);
    shared.map(settings::Setting::long).chain(others.map(str::to_owned))
}

/// The `-o` options that are settings, under the same name.
pub(super) const SETTING_OPTIONS: &[&str] = &[
    "idle_timeout",
    "ssl_chain_cert",
    "ssl_key",
    "ssl_ca_cert",
    "ssl_verify_mode",
    "ssl_min_version",
];

/// The `ext_*` ones are here because, in memcached too, they do nothing without `ext_path`.
const TUNING_OPTIONS: &str = "
    modern no_modern maxconns_fast no_maxconns_fast inline_ascii_resp no_inline_ascii_resp
    hashpower hash_algorithm no_hashexpand tail_repair_time track_sizes no_chunked_items
    slab_reassign no_slab_reassign slab_automove no_slab_automove slab_automove_ratio
    slab_automove_window slab_automove_freeratio slab_sizes slab_chunk_max
    lru_crawler no_lru_crawler lru_crawler_sleep lru_crawler_tocrawl lru_maintainer
    no_lru_maintainer hot_lru_pct warm_lru_pct hot_max_factor warm_max_factor temporary_ttl
    watcher_logbuf_size worker_logbuf_size read_buf_mem_limit resp_obj_mem_limit
    no_drop_privileges relaxed_privileges
    ssl_keyformat ssl_ciphers ssl_wbuf_size ssl_session_cache ssl_kernel_tls
    ext_page_size ext_wbuf_size ext_threads ext_io_depth ext_item_size ext_item_age ext_low_ttl
    ext_recache_rate ext_compact_under ext_drop_under ext_max_sleep ext_max_frag ext_drop_unread";

/// Accepts the `-o` option `name` if it can be ignored. Otherwise says why not, with the fix.
pub(super) fn check_ignorable(name: &str) -> Result<(), String> {
    let tuning = || TUNING_OPTIONS.split_whitespace();
    let reason = match name {
        "ext_path" => NO_DISK,
        "drop_privileges" => NO_SANDBOX,
        "sock_cookie_id" => NO_MARK,
        _ if name.starts_with("proxy_") => NO_PROXY,
        _ if tuning().any(|known| known == name) => return Ok(()),
        _ => {
            let fix = did_you_mean(name, tuning().chain(SETTING_OPTIONS.iter().copied()));
            &format!("there is no such option; {}", fix.as_deref().unwrap_or("remove it"))
        }
    };
    Err(reason.to_owned())
}
