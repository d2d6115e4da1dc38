//! Takes the server from its command line to its exit.

use std::ffi::OsString;
use std::io;
use std::process::ExitCode;

use clap::ArgMatches;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

use super::daemon::{self, Side};
use super::pid_file::PidFile;
use super::{Failure, flags, footprint, port_file, process};
use crate::Server;
use crate::config::process::Process;
use crate::config::{Config, ConfigError, draft, file, variables};

pub(super) fn run(matches: &ArgMatches) -> Result<ExitCode, Failure> {
    let (mut config, mut options) = gather(matches, std::env::vars_os())?;

    // Limits come first, while we may still be root. The sockets come after, to belong to the user.
    process::allow_open_files(&mut config);
    if options.core_dumps {
        process::allow_core_files();
    }
    if let Some(user) = &options.user {
        process::become_user(user, options.core_dumps)?;
    }

    // Threads, signal handlers and memory locks do not survive a fork, so they follow it.
    let mut starter = None;
    if options.daemon {
        for path in [&mut config.unix_socket, &mut options.pid_file].into_iter().flatten() {
            *path = std::path::absolute(&path)
                .map_err(Failure::cannot("find the working directory"))?;
        }
        match daemon::fork().map_err(Failure::cannot("start the daemon"))? {
            Side::Parent(status) => return Ok(status),
            Side::Child(waiting) => starter = Some(waiting),
        }
    }
    if options.lock_memory {
        process::lock_memory(&config);
    }
    let runtime = super::runtime()?;
    let stop = {
        let _context = runtime.enter();
        stop_signal().map_err(Failure::cannot("handle signals"))?
    };

    let keep_stderr = config.verbosity > 0;
    let server = Server::bind(config).map_err(|error| Failure::System(error.to_string()))?;
    footprint::unmap_start_up_code();
    let stop = stop(server.reloader());
    let stop = async {
        tokio::select! {
            () = stop => {}
            never = footprint::keep_heap_trimmed() => match never {},
        }
    };
    let (mut pid_file, mut has_started) = (None, false);
    let announce = |config: &Config| {
        pid_file = options.pid_file.and_then(PidFile::write);
        port_file::write(config);
        if let Some(starter) = starter {
            // Core files land in the working directory, so -r stays there.
            let keep_directory = options.core_dumps;
            starter
                .release(keep_stderr, keep_directory)
                .map_err(|error| io::Error::other(format!("cannot detach the daemon: {error}")))?;
        }
        has_started = true;
        Ok(())
    };
    match runtime.block_on(server.announce_and_run(announce, stop)) {
        Ok(()) => Ok(ExitCode::SUCCESS),
        Err(error) if has_started => Err(Failure::cannot("go on serving")(error)),
        Err(error) => Err(Failure::System(error.to_string())),
    }
}

/// Reads every source of settings, and logs what they ask for in vain.
fn gather(
    matches: &ArgMatches,
    environment: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<(Config, Process), ConfigError> {
    let flags = flags::read(matches)?;
    let variables = variables::read(environment)?;
    for warning in flags.warnings.iter().chain(&variables.warnings) {
        warn!("{warning}");
    }
    let mut assignments = flags.fallbacks;
    if let Some(path) = flags.config_file.or(variables.config_file) {
        assignments.extend(file::read(&path)?);
    }
    assignments.extend(variables.assignments);
    assignments.extend(flags.assignments);
    if let Some(warning) = flags::drop_unused_tls_options(&mut assignments) {
        warn!("{warning}");
    }
    draft::build(&assignments)
}

/// Waits for a signal to stop, reloading on SIGHUP meanwhile. The handlers are in place on return.
fn stop_signal<R: Fn()>() -> io::Result<impl AsyncFnOnce(R)> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut user = signal(SignalKind::user_defined1())?;
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move |reload: R| {
        let name = loop {
            tokio::select! {
                _ = terminate.recv() => break "SIGTERM",
                _ = interrupt.recv() => break "SIGINT",
                _ = user.recv() => break "SIGUSR1",
                Some(()) = hangup.recv() => {
                    info!("SIGHUP reloads only certificates, logins and tokens; settings change at a restart");
                    reload();
                }
            }
        };
        info!("stopping on {name}");
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::command;

    #[test]
    fn flags_beat_variables_which_beat_the_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let text = "threads = 3\nconn_limit = 3\nlisten_backlog = 3\nlisten = '::1'\ndaemon = true";
        std::fs::write(&file, text).unwrap();
        let environment = [
            ("TIDECACHE_CONFIG", file.path().to_str().unwrap()),
            ("TIDECACHE_THREADS", "2"),
            ("TIDECACHE_CONN_LIMIT", "2"),
            ("TIDECACHE_PORT", "2"),
            ("TIDECACHE_DAEMON", "false"),
        ];
        let matches = command().get_matches_from(["tidecache", "-t1", "-l", "127.0.0.1"]);
        let (config, process) =
            gather(&matches, environment.map(|(name, value)| (name.into(), value.into()))).unwrap();
        assert_eq!((config.threads, config.max_connections, config.backlog), (1, 2, 3));
        assert_eq!(config.listen, [std::net::SocketAddr::from(([127, 0, 0, 1], 2)).into()]);
        assert!(!process.daemon);
    }
}
