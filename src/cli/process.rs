//! The process's identity and resource limits.

use nix::errno::Errno;
use nix::sys::mman::{MlockAllFlags, mlockall, munlockall};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, rlim_t, setrlimit};
use nix::unistd::{self, Uid, User};
use tracing::warn;

use super::Failure;
use crate::config::{Config, ConfigError};

/// Descriptors for standard streams, HTTP clients and connections that are being turned away.
const SPARE_FILES: usize = 64;
/// Descriptors for one worker's runtime.
const FILES_PER_THREAD: usize = 8;
/// Address space for one thread's stack and allocator arena.
const SPARE_BYTES_PER_THREAD: u64 = 72 << 20;

/// Raises the limit on open files to cover every connection.
pub(super) fn allow_open_files(config: &Config) {
    let own = SPARE_FILES + FILES_PER_THREAD * config.threads + config.listen.len();
    let needed = (config.max_connections + own) as rlim_t;
    match raise(Resource::RLIMIT_NOFILE, needed) {
        Ok(limit) if limit >= needed => {}
        Ok(limit) => warn!(
            "{} connections need {needed} open files, but the limit is {limit}; \
             raise it (ulimit -n, LimitNOFILE) or lower -c",
            config.max_connections
        ),
        Err(error) => warn!("cannot raise the limit on open files to {needed}: {error}"),
    }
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
