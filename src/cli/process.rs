//! The process's identity and resource limits.

use nix::errno::Errno;
use nix::sys::mman::{MlockAllFlags, mlockall, munlockall};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, rlim_t, setrlimit};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::unistd::{self, Uid, User};
use tracing::warn;

use super::Failure;
use crate::coded::object;
use crate::config::{Config, ConfigError};
use crate::server::admin;

/// Descriptors for standard streams, snapshots, reloads, etcd and clients that are being turned away.
const SPARE_FILES: usize = 64;
/// Descriptors for one worker's runtime.
const FILES_PER_THREAD: usize = 8;
/// The other nodes whose links are set aside. Any more use what the hard limit has to spare.
const PEERS_SET_ASIDE: usize = 64;
/// How far a node raises its limit unasked. It is the most that Linux allows by default.
const MANY_FILES: rlim_t = 1 << 20;
/// Address space for one thread's stack and allocator arena.
const SPARE_BYTES_PER_THREAD: u64 = 72 << 20;

/// Raises the limit on open files to cover every connection. If it cannot, it lowers the limit on
/// connections, so that clients never take the descriptors that links, HTTP and snapshots need.
pub(super) fn allow_open_files(config: &mut Config) {
    let (own, asked) = (files_beside_clients(config), config.max_connections);
    let needed = (asked + own) as rlim_t;
    if config.cluster.is_some()
        && let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE)
    {
        // A cluster can grow to any size. A failure shows in the next call.
        let _ = raise(Resource::RLIMIT_NOFILE, hard.min(MANY_FILES));
    }
    match raise(Resource::RLIMIT_NOFILE, needed) {
        Ok(limit) if limit >= needed => {}
        Ok(limit) => {
            // Under a very low limit clients keep a quarter, or the server would be of no use.
            let limit = limit as usize;
            config.max_connections = limit.saturating_sub(own).max(limit / 4).clamp(1, asked);
            warn!(
                "{asked} connections and the server's own needs take {needed} open files, but the \
                 limit is {limit}, so only {} clients may connect; raise the limit (ulimit -n, \
                 LimitNOFILE) or lower -c",
                config.max_connections
            );
        }
        Err(error) => warn!("cannot raise the limit on open files to {needed}: {error}"),
    }
}

fn files_beside_clients(config: &Config) -> usize {
    // Two nodes have a link each way for each worker, and two more.
    let links = 2 * (config.threads + 2) * PEERS_SET_ASIDE;
    let origins = config.coded.origins.iter().filter(|origin| origin.url.is_some()).count();
    SPARE_FILES
        + FILES_PER_THREAD * config.threads
        // Each listener keeps a spare descriptor for turning clients away.
        + 2 * (config.listen.len() + config.udp.len())
        + config.http_listen.map_or(0, |_| admin::MAX_CONNECTIONS)
        + config.cluster.as_ref().map_or(0, |_| links)
        + object::MAX_REQUESTS * origins
}

/// Makes a write past `ulimit -f` an error like any other. By default it ends the process unexplained.
#[allow(unsafe_code)]
pub(super) fn outlive_the_file_size_limit() {
    // SAFETY: an ignored signal runs no handler. The call fails only for a signal that does not exist.
    let _ = unsafe { signal(Signal::SIGXFSZ, SigHandler::SigIgn) };
}

pub(super) fn allow_core_files() {
    if !matches!(raise(Resource::RLIMIT_CORE, RLIM_INFINITY), Ok(1..)) {
        warn!("cannot enable core files; raise their hard limit (ulimit -c, LimitCORE)");
    }
}

/// Raises a limit to `wanted`, or as near as is allowed, and returns the limit now in force.
fn raise(resource: Resource, wanted: rlim_t) -> nix::Result<rlim_t> {
    let (soft, hard) = getrlimit(resource)?;
    if soft >= wanted {
        return Ok(soft);
    }
    if setrlimit(resource, wanted, hard.max(wanted)).is_ok() {
        return Ok(wanted);
    }
    let allowed = hard.min(wanted);
    setrlimit(resource, allowed, hard).map(|()| allowed)
}

/// Gives up root for the user `name`. Any other user stays who it is.
pub(super) fn become_user(name: &str, core_dumps: bool) -> Result<(), Failure> {
    if !Uid::current().is_root() && !Uid::effective().is_root() {
        return Ok(());
    }
    let user = User::from_name(name)
        .map_err(Failure::cannot(format!("look up the user `{name}`")))?
        .ok_or_else(|| {
            ConfigError::at("-u/--user", format!("there is no user `{name}`; name one that exists"))
        })?;
    match leave_groups() {
        // A user namespace may forbid the call outright.
        Err(Errno::EPERM) => warn!("not permitted to leave root's supplementary groups"),
        left => left.map_err(Failure::cannot("leave root's supplementary groups"))?,
    }
    unistd::setgid(user.gid)
        .and_then(|()| unistd::setuid(user.uid))
        .map_err(Failure::cannot(format!("become the user `{name}`")))?;
    if core_dumps {
        // Linux stops dumping a process that has changed its user.
        #[cfg(target_os = "linux")]
        nix::sys::prctl::set_dumpable(true).map_err(Failure::cannot("enable core files"))?;
    }
    Ok(())
}

/// nix lacks this call on macOS.
#[allow(unsafe_code)]
fn leave_groups() -> nix::Result<()> {
    // SAFETY: with a count of zero the list is never read.
    Errno::result(unsafe { libc::setgroups(0, std::ptr::null()) }).map(drop)
}

/// Keeps present and future memory out of swap, or warns and locks nothing.
pub(super) fn lock_memory(config: &Config) {
    let flags = MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE;
    // Lock pages as they are touched, so that address space that is only reserved stays free.
    #[cfg(target_os = "linux")]
    let flags = flags | MlockAllFlags::from_bits_retain(libc::MCL_ONFAULT);

    // Past the locking limit allocations fail, which would end the server once it had filled.
    let needed = config.memory_bytes + SPARE_BYTES_PER_THREAD * (config.threads as u64 + 1);
    let locked = mlockall(flags).and_then(|()| {
        let mut trial = Vec::<u8>::new();
        let reserved = trial.try_reserve_exact(usize::try_from(needed).unwrap_or(usize::MAX));
        std::hint::black_box(trial);
        reserved.or_else(|_| munlockall().and(Err(Errno::ENOMEM)))
    });
    if let Err(error) = locked {
        warn!(
            "memory is not locked ({error}); allow {} MiB or more (ulimit -l, LimitMEMLOCK)",
            needed >> 20
        );
    }
}
